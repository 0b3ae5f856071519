"""A fixed number of steps, differentiated as they are."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from crucjax.iterate.fixed_point import Run
from crucjax.iterate.squarem import Point
from crucjax.jaxutil import loops

S = TypeVar("S")


def unroll(step: Callable[[S], tuple[Point[S], Array]], start: S, n_steps: int) -> Run[Point[S]]:
    """Take `n_steps`. The run counts as converged unless a step's change was NaN.

    `step` must have an exact derivative everywhere, and not only at its fixed point. A gradient
    keeps each step's state, and works the rest out again.
    """

    @jax.checkpoint
    def turn(state: S, _: None) -> tuple[S, Any]:
        point, change = step(state)
        return point.state, lax.stop_gradient((replace(point, state=None), change))  # type: ignore[arg-type]

    state, (points, changes) = loops.scan(turn, start, length=n_steps)
    last = jax.tree.map(lambda leaf: leaf[-1], points)
    change = jnp.where(jnp.isnan(changes), changes, 0).sum()
    return Run(replace(last, state=state, status=points.status.max()), change, jnp.int32(n_steps))
