"""Newton's method on many concave problems at once, and the derivative of where it ends."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from crucjax.iterate.fixed_point import Run, Stopping, begin, iterate
from crucjax.jaxutil.pytrees import record

P = TypeVar("P")

_MOST_STEPS = 200


@record
class Local:
    """What each problem looks like at one point."""

    value: Float[Array, " B"]
    rounding: Float[Array, " B"]  # the error of the value
    step: Float[Array, "B n"]
    settled: Bool[Array, " B"]  # whether that step is the last that is needed


@record
class _Search:
    point: Float[Array, "B n"]
    least: Float[Array, " B"]  # the value that the next point must reach
    step: Float[Array, "B n"]
    settled: Bool[Array, " B"]


def ascend(look: Callable[[Array], Local], start: Float[Array, "B n"]) -> tuple[Array, Array]:
    """The maxima, and whether each was reached. A step that loses is cut to a quarter."""

    def turn(old: _Search) -> tuple[_Search, Array]:
        trial = old.point + old.step
        seen = look(trial)
        gained = (seen.value >= old.least) | (old.least == -jnp.inf)
        new = _Search(
            jnp.where(gained[:, None], trial, old.point),
            jnp.where(gained, seen.value - seen.rounding, old.least),
            jnp.where(gained[:, None], seen.step, old.step / 4),
            jnp.where(gained, seen.settled | jnp.isnan(seen.value), old.settled),
        )
        return new, (~new.settled.all()).astype(start.dtype)

    nothing = jnp.full_like(start[:, 0], -jnp.inf)
    first = _Search(start, nothing, jnp.zeros_like(start), jnp.zeros_like(nothing, bool))
    stop = Stopping(jnp.zeros((), start.dtype), jnp.int32(_MOST_STEPS))
    run: Run[_Search] = iterate(turn, begin(first, start.dtype), stop)
    last = run.state
    return last.point + jnp.where(last.settled[:, None], last.step, 0), last.settled


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def newton_point(update: Callable[[P, Array], Array], params: P, solution: Array) -> Array:
    """Return `solution`, with the derivative that it has as the end of Newton's `update`.

    There a Newton step does not depend on where it starts, so unlike `fixed_point` this solves
    nothing. `update` may close over no arrays.
    """
    return solution


@newton_point.defjvp
def _newton_point_jvp(
    update: Callable[[Any, Array], Array], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    solution = newton_point(update, *primals)  # called again, so that higher derivatives work
    return solution, jax.jvp(lambda p: update(p, solution), primals[:1], tangents[:1])[1]
