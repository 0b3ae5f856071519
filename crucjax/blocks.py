"""The pieces of which the methods are made, for writing a new one.

Local regression, for example, is `least_squares`, `nearest`, `pool` and `least_squares` again.
All of them work under `jit`, `vmap` and `grad`, and keep the dtype of their input.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats, check_stats
from crucjax.iterate import fixed_point as loop
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import matmul, ratio
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg import lstsq
from crucjax.methods.neighbors import knn, pooling

__all__ = [
    "FixedPoint",
    "Solution",
    "fixed_point",
    "least_squares",
    "nearest",
    "pool",
    "pool_weighted",
]

S = TypeVar("S")


@record
class Solution(Fit):
    """The result of `least_squares`, which a method can return as its fit.

    Attributes:
        inverse: The pseudo-inverse of each `XᵀX + ridge·I`.
        rank: The rank of that matrix.
    """

    inverse: Float[Array, "M d d"]
    rank: Int[Array, " M"]


def least_squares(stats: Stats, *, ridge: ArrayLike = 0.0) -> Solution:
    """Minimize each group's squared error plus `ridge·‖h‖²`, with the least norm if that is a tie.

    Unlike `jnp.linalg.solve`, it gives singular groups finite values and derivatives.
    """
    check_stats(stats)
    return _least_squares(stats, checks.setting("ridge", ridge, stats.dtype))


@program()
def _least_squares(stats: Stats, ridge: Array) -> Solution:
    found = lstsq.least_squares(stats, ridge)
    return Solution(found.coef, found.status, found.inverse, found.rank)


def nearest(points: Float[ArrayLike, "M p"], n_neighbors: int) -> Int[Array, "M T"]:
    """The indices of each point's nearest points: itself, and then by Euclidean distance.

    A point that is not finite is the farthest from all others.

    >>> nearest([[0.0], [5.0], [1.0]], 2).tolist()
    [[0, 2], [1, 2], [2, 0]]
    """
    points = checks.array("points", points)
    checks.shape("points", points, (None, None), "(groups, coordinates)")
    checks.count("The number of coordinates", points.shape[1])
    return _nearest(points, checks.count("n_neighbors", n_neighbors, n_groups=len(points)))


@program("n_neighbors")
def _nearest(points: Array, n_neighbors: int) -> Array:
    return knn.nearest(points if points.dtype == jnp.float32 else points.astype(float), n_neighbors)


def pool(stats: Stats, members: Int[ArrayLike, "B T"]) -> Stats:
    """For each row of `members`, such as `nearest` gives, the sums of those groups together.

    An index out of range raises an error, or under `jit` gives NaN sums for its row.
    """
    check_stats(stats)
    members = checks.array("members", members)
    checks.shape("members", members, (None, None), "(pools, groups in each)")
    checks.count("The number of groups in a pool", members.shape[1])
    if not jnp.issubdtype(members.dtype, jnp.integer):
        raise TypeError(
            f"members must hold indices of groups, but has dtype {members.dtype}. For weights or "
            "a mask, use pool_weighted."
        )
    if checks.is_readable(members) and not _are_groups(np.asarray(members), stats).all():
        raise ValueError(f"members must lie from 0 to {stats.n_groups - 1}.")
    return _pool(stats, members)


@program()
def _pool(stats: Stats, members: Array) -> Stats:
    valid = _are_groups(members.astype(int), stats).all(1)
    pooled = pooling.pool(stats, jnp.where(valid[:, None], members, 0).astype(jnp.int32))
    return jax.tree.map(lambda leaf: jnp.where(_along(valid, leaf), leaf, jnp.nan), pooled)


def pool_weighted(stats: Stats, weights: Float[ArrayLike, "B M"]) -> Stats:
    """For each row of `weights`, the sums of all groups, each counted that many times.

    With `responsibilities.T` for weights, these are the clusters' sums.
    """
    check_stats(stats)
    weights = checks.array("weights", weights)
    checks.shape("weights", weights, (None, stats.n_groups), "(pools, groups)")
    if checks.is_readable(weights) and (np.asarray(weights) < 0).any():
        raise ValueError("weights must be at least 0.")
    return _pool_weighted(stats, weights)


@program()
def _pool_weighted(stats: Stats, weights: Array) -> Stats:
    weights = jnp.where(weights < 0, jnp.nan, weights.astype(stats.dtype))

    def add_up(leaf: Array) -> Array:
        return matmul(weights, leaf.reshape(len(leaf), -1)).reshape(len(weights), *leaf.shape[1:])

    return jax.tree.map(add_up, stats)


def _are_groups(members: Any, stats: Stats) -> Any:
    return (members >= 0) & (members < stats.n_groups)


def _along(values: Array, leaf: Array) -> Array:
    return lax.expand_dims(values, range(1, leaf.ndim))


@record
class FixedPoint(Generic[S]):
    """The result of `fixed_point`.

    Attributes:
        value: The state after the last step.
        status: 0 if it converged. Pass it on as the fit's status.
        n_steps: The steps taken.
    """

    value: S
    status: Int[Array, ""]
    n_steps: Int[Array, ""]


def fixed_point(
    update: Callable[[S], S], init: S, *, tol: ArrayLike | None = None, max_steps: int = 2000
) -> FixedPoint[S]:
    """Repeat `state = update(state)` from `init`, until the state stays as it is.

    Derivatives with respect to whatever `update` closes over are those of the solution. They come
    from one linear system, so memory does not grow with the steps, and they are NaN if the loop did
    not converge.

    Args:
        update: Gives a state of the same shapes and dtypes as it takes.
        init: A pytree of floats.
        tol: Stop when no array changes by more than this share of its largest entry. An array that
            falls to 0 is judged by its size in the first step. By default 1e-9, or 1e-5 in float32.
        max_steps: The most steps to take.

    >>> def root(square):
    ...     return fixed_point(lambda z: (z + square / z) / 2, 1.0).value
    >>> float(root(4.0)), float(jax.grad(root)(4.0))
    (2.0, 0.25)
    """
    checks.call("update", update, "state")
    init = _like_result(update, jax.tree.map(jnp.asarray, init))
    dtype = min((leaf.dtype for leaf in jax.tree.leaves(init)), key=lambda kind: kind.itemsize)
    stop = loop.stopping(tol, max_steps, dtype)

    # The implicit derivative needs the arrays that `update` closes over as arguments.
    traced, structure = jax.make_jaxpr(update)(init), jax.tree.structure(init)
    jaxpr, closed_over = traced.jaxpr, traced.consts

    def apply(arrays: list[Any], state: S) -> S:
        leaves = jaxpr_as_fun(ClosedJaxpr(jaxpr, arrays))(*jax.tree.leaves(state))
        return jax.tree.unflatten(structure, leaves)

    arrays, start = lax.stop_gradient((closed_over, init))
    first = apply(arrays, start)

    def step(state: S) -> tuple[S, Array]:
        following = apply(arrays, state)
        changes = jax.tree.leaves(jax.tree.map(_change, state, following, first))
        return following, jnp.stack([change.astype(dtype) for change in changes]).max()

    run = loop.iterate(step, loop.begin(start, dtype), stop)
    status = run.status(stop)
    value = loop.fixed_point(apply, closed_over, run.state, status == 0, stop)
    return FixedPoint(value, status, run.n_steps)


def _change(old: Array, new: Array, first: Array) -> Array:
    moved, size, at_first = (jnp.abs(leaf).max(initial=0) for leaf in (new - old, new, first))
    return ratio(moved, jnp.maximum(size, jnp.finfo(new.dtype).eps * at_first))


def _like_result(update: Callable[[S], S], init: S) -> S:
    """`init` in the dtypes that `update` gives, once it is known to have the same shapes."""
    result = jax.eval_shape(update, init)
    shapes = [jax.tree.map(lambda leaf: str(leaf.shape), tree) for tree in (init, result)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(f"update must keep the state's shapes, {shapes[0]}, but gave {shapes[1]}.")
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(result)]
    if not dtypes or not all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
        raise TypeError("The state must hold floats only. Work out labels from it inside update.")
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), init, result)
