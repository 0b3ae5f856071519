"""SQUAREM (Varadhan and Roland, 2008): speed up an iteration that lowers an objective.

After two plain steps it leaps along their curve, and keeps the leap only if the objective has not
risen. Unlike Anderson's method it moves away from saddle points, which mixtures are full of.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from crucjax.core.arrays import ratio
from crucjax.core.driver import Run, Stopping, begin, iterate
from crucjax.core.pytrees import record, select

S = TypeVar("S")


@record
class Point(Generic[S]):
    """A state, with what the step that made it found out."""

    state: S
    objective: Float[Array, ""]  # to be minimized, in nats
    rounding: Float[Array, ""]  # the error of the objective
    status: Int[Array, ""]


def unscored(state: S) -> Run[Point[S]]:
    """A run that is about to start from `state`."""
    zero = jnp.zeros((), jax.tree.leaves(state)[0].dtype)
    return begin(Point(state, zero + jnp.inf, zero, jnp.int32(0)), zero.dtype)


def improvement(old: Point[S], new: Point[S]) -> Float[Array, ""]:
    """By how many nats `new` is better, beyond rounding. Anything finite improves on NaN."""
    return (
        jnp.where(jnp.isnan(old.objective), jnp.inf, old.objective) - new.objective - new.rounding
    )


@record
class _Cycle(Generic[S]):
    """Three steps make a cycle. Each is one turn of the loop, so that `step` compiles once."""

    safe: Point[S]  # the last result that is known to be no worse
    change: Float[Array, ""]
    trial: Float[Array, " n"]  # where the next step starts
    origin: Float[Array, " n"]  # where the cycle began
    phase: Int[Array, ""]
    longest: Float[Array, ""]


def descend(
    step: Callable[[S], tuple[Point[S], Array]], run: Run[Point[S]], stop: Stopping
) -> Run[Point[S]]:
    """Drive `step` to its fixed point.

    The leaves of the state should be of comparable size, and `step` must accept any real values.
    """
    flat, unravel = ravel_pytree(run.state.state)

    def turn(cycle: _Cycle[S]) -> tuple[_Cycle[S], Array]:
        point, change = step(unravel(cycle.trial))
        no_worse = point.objective <= cycle.safe.objective + cycle.safe.rounding
        rejected = (cycle.phase == 2) & ~(no_worse & jnp.isfinite(change))
        safe, change = select(rejected, (cycle.safe, cycle.change), (point, change))
        image = ravel_pytree(safe.state)[0]

        velocity = cycle.trial - cycle.origin
        bend = image - cycle.trial - velocity
        length = ratio(jnp.linalg.norm(velocity), jnp.linalg.norm(bend))
        leaping = cycle.phase == 1
        longest = jnp.where(leaping & (length > cycle.longest), 4, 1) * cycle.longest
        longest = jnp.where(rejected, jnp.maximum(longest / 8, 1), longest)
        length = jnp.clip(length, 1, cycle.longest)
        trial = jnp.where(leaping, cycle.origin + 2 * length * velocity + length**2 * bend, image)
        return _Cycle(safe, change, trial, cycle.trial, (cycle.phase + 1) % 3, longest), change

    cycle = _Cycle(run.state, run.change, flat, flat, jnp.int32(0), jnp.ones_like(run.change))
    done = iterate(turn, Run(cycle, run.change, run.n_steps), stop)
    return Run(done.state.safe, done.change, done.n_steps)
