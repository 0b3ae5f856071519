"""SQUAREM (Varadhan and Roland, 2008): speed up an iteration that lowers an objective.

After two plain steps it leaps along their curve, and keeps the leap only if the objective has not
risen. Unlike Anderson's method it moves away from saddle points, which mixtures are full of.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from crucjax.iterate.fixed_point import Run, Stopping, begin, iterate
from crucjax.jaxutil.arrays import ratio
from crucjax.jaxutil.pytrees import record, select

S = TypeVar("S")

# A run gives up once its rival leads by this many nats, plus this many times its latest gain.
_LEAD, _STEPS_TO_CATCH_UP = 10, 1000
# A step that may overshoot is halved if it loses this many nats, but only so often in a row.
_SETBACK, _MOST_HALVINGS = 1e-4, 4


@record
class Point(Generic[S]):
    """A state, with what the step that made it found out."""

    state: S
    objective: Float[Array, ""]  # to be minimized, in nats
    rounding: Float[Array, ""]  # the error of the objective
    status: Int[Array, ""]
    findings: Any = None  # whatever else the caller wants of the last step


def unscored(state: S) -> Run[Point[S]]:
    """A run that is about to start from `state`."""
    zero = jnp.zeros((), jax.tree.leaves(state)[0].dtype)
    return begin(Point(state, zero + jnp.inf, zero, jnp.int32(0)), zero.dtype)


def improvement(old: Point[S], new: Point[S]) -> Float[Array, ""]:
    """By how many nats `new` is better, beyond rounding. Anything finite improves on NaN."""
    return (
        jnp.where(jnp.isnan(old.objective), jnp.inf, old.objective) - new.objective - new.rounding
    )


def is_hopeless(old: Point[S], new: Point[S], rival: Array | float) -> Array:
    """Whether a step gained so little that the objective `rival` is out of reach."""
    gain = jnp.abs(old.objective - new.objective) + new.rounding
    return new.objective - rival > _LEAD + _STEPS_TO_CATCH_UP * gain


@record
class _Cycle(Generic[S]):
    """Three steps make a cycle. Each is one turn of the loop, so that `step` compiles once."""

    safe: Point[S]  # the last result that is known to be no worse
    change: Float[Array, ""]
    trial: S  # where the next step starts
    origin: S  # where the cycle began
    phase: Int[Array, ""]
    longest: Float[Array, ""]
    anchor: S | None = None  # where the step to `safe` started, if steps may overshoot
    halvings: Int[Array, ""] | None = None


def _norm(state: object) -> Array:
    # Leaf by leaf: joining them would move those that are spread over devices.
    return jnp.sqrt(sum((leaf**2).sum() for leaf in jax.tree.leaves(state)))


def descend(
    step: Callable[[S], tuple[Point[S], Array]],
    run: Run[Point[S]],
    stop: Stopping,
    rival: Array | float = jnp.inf,
    *,
    slack: float = 0.0,
    may_overshoot: bool = False,
    norm: Callable[[S], Array] = _norm,
) -> Run[Point[S]]:
    """Drive `step` to its fixed point, or until it has no hope of reaching the objective `rival`.

    The leaves of the state should be of comparable size, and `step` must accept any real values.
    A leap is kept even if it raises the objective by `slack`.
    If it `may_overshoot`, as Newton's does, one that raises the objective is shortened.
    """

    def turn(cycle: _Cycle[S]) -> tuple[_Cycle[S], Array]:
        point, change = step(cycle.trial)
        no_worse = point.objective <= cycle.safe.objective + cycle.safe.rounding + slack
        rejected = (cycle.phase == 2) & ~(no_worse & jnp.isfinite(change))
        safe, change = select(rejected, (cycle.safe, cycle.change), (point, change))
        change = jnp.where(~rejected & is_hopeless(cycle.safe, point, rival), 0, change)

        velocity = jax.tree.map(jnp.subtract, cycle.trial, cycle.origin)
        bend = jax.tree.map(lambda a, b, c: a - b - c, safe.state, cycle.trial, velocity)
        length = ratio(norm(velocity), norm(bend))
        leaping = cycle.phase == 1
        longest = jnp.where(leaping & (length > cycle.longest), 4, 1) * cycle.longest
        longest = jnp.where(rejected, jnp.maximum(longest / 8, 1), longest)
        # A length below 1 means that the steps overshoot, and lands between them. Otherwise they
        # could swing to and fro for ever.
        length = jnp.where(length < 0.25, 1, jnp.minimum(length, cycle.longest))
        leap = jax.tree.map(
            lambda a, b, c: a + 2 * length * b + length**2 * c, cycle.origin, velocity, bend
        )
        trial = select(leaping, leap, safe.state)
        following = _Cycle(safe, change, trial, cycle.trial, (cycle.phase + 1) % 3, longest)
        if not may_overshoot:
            return following, change

        assert cycle.halvings is not None
        anchor, zero = select(rejected, cycle.anchor, cycle.trial), jnp.int32(0)
        following = replace(following, anchor=anchor, halvings=zero)
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, cycle.anchor, cycle.trial)
        shorter = replace(cycle, safe=replace(cycle.safe, state=halfway), trial=halfway)
        shorter = replace(shorter, phase=zero, halvings=cycle.halvings + 1)
        loss = point.objective - cycle.safe.objective - cycle.safe.rounding
        overshot = (cycle.phase != 2) & (loss > _SETBACK)
        following = select(overshot & (cycle.halvings < _MOST_HALVINGS), shorter, following)
        return following, following.change

    state = run.state.state
    cycle = _Cycle(run.state, run.change, state, state, jnp.int32(0), jnp.ones_like(run.change))
    if may_overshoot:
        cycle = replace(cycle, anchor=state, halvings=jnp.int32(0))
    done = iterate(turn, Run(cycle, run.change, run.n_steps), stop)
    return Run(done.state.safe, done.change, done.n_steps)
