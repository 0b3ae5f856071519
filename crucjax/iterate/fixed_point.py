"""The one loop behind every iterative method, and the derivative of where it ends."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from crucjax.core.status import Status, flag, worst
from crucjax.iterate import krylov
from crucjax.jaxutil import checks, loops
from crucjax.jaxutil.pytrees import record

S = TypeVar("S")
P = TypeVar("P")

# The products that a derivative may take, even if the fit was allowed fewer steps.
_LEAST_PRODUCTS = 1000


@record
class Stopping:
    """When a loop ends."""

    tol: Float[Array, ""]
    max_steps: Int[Array, ""]


def stopping(tol: Any, max_steps: Any, dtype: DTypeLike) -> Stopping:
    """The caller's `tol` and `max_steps`, checked; `tol=None` suits the precision."""
    if tol is None:
        tol = 1e-5 if dtype == jnp.float32 else 1e-9
    if not checks.is_traced(max_steps):
        max_steps = min(checks.count("max_steps", max_steps), jnp.iinfo(jnp.int32).max)
    steps = checks.array("max_steps", max_steps).astype(jnp.int32)
    return Stopping(checks.setting("tol", tol, dtype), steps)


@record
class Run(Generic[S]):
    """Where a loop stands."""

    state: S
    change: Float[Array, ""]  # relative, in the last step
    n_steps: Int[Array, ""]

    def status(self, stop: Stopping) -> Int[Array, ""]:
        """Why the loop ended."""
        return worst(
            flag(~(self.change <= stop.tol), Status.NOT_CONVERGED),
            flag(jnp.isnan(self.change), Status.NOT_FINITE),
        )


def begin(state: S, dtype: DTypeLike) -> Run[S]:
    """A run that has taken no step."""
    return Run(state, jnp.array(jnp.inf, dtype), jnp.int32(0))


def iterate(step: Callable[[S], tuple[S, Array]], run: Run[S], stop: Stopping) -> Run[S]:
    """Repeat `step`, which gives the next state and its relative change, until that is small.

    A change of NaN ends the loop at once, so under `vmap` a broken lane holds no other back.
    Nothing that `step` reads may carry a gradient: `fixed_point` supplies that afterwards.
    """

    def unfinished(run: Run[S]) -> Array:
        return (run.change > stop.tol) & (run.n_steps < stop.max_steps)

    return loops.while_loop(unfinished, lambda run: Run(*step(run.state), run.n_steps + 1), run)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_point(
    update: Callable[[P, S], S], params: P, solution: S, converged: Array, stop: Stopping
) -> S:
    """Return `solution`, with the derivative that `solution = update(params, solution)` implies.

    The tangent solves `dz = ∂update/∂z·dz + ∂update/∂params·dparams` by products alone, so memory
    does not depend on the number of steps. It is NaN unless both the fit and that solve converged.
    `update` may close over no arrays, and the leaves of the state should be of comparable size.
    """
    return solution


@fixed_point.defjvp
def _fixed_point_jvp(
    update: Callable[[Any, Any], Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    params, _, converged, stop = primals
    solution = fixed_point(update, *primals)  # called again, so that higher derivatives work
    flat, unravel = ravel_pytree(solution)

    def flat_update(params: Any, flat: Array) -> Array:
        return ravel_pytree(update(params, unravel(flat)))[0]

    _, push = jax.jvp(lambda params: flat_update(params, flat), (params,), (tangents[0],))
    _, jacobian = jax.linearize(lambda flat: flat_update(params, flat), flat)
    solve = functools.partial(krylov.solve, max_steps=jnp.maximum(stop.max_steps, _LEAST_PRODUCTS))
    tangent = lax.custom_linear_solve(lambda v: v - jacobian(v), push, solve, solve)
    return solution, unravel(tangent * jnp.where(converged, jnp.ones_like(flat), jnp.nan))
