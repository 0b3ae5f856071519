"""The one pass over the rows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core import checks
from crucjax.core.arrays import dot, matmul
from crucjax.core.stats import Stats


def summarize(
    x: Float[ArrayLike, "... d"],
    y: Float[ArrayLike, "..."],
    groups: Int[ArrayLike, " rows"] | None = None,
    *,
    n_groups: int | None = None,
    weights: Float[ArrayLike, "..."] | None = None,
) -> Stats:
    """Reduce each group's rows to the sums that every method works from.

    No intercept is added: append a column of ones for one.

    Args:
        x: Padded, (groups, rows, features); or long, (rows, features), with `groups`.
        y: The target, shaped like `x` without its last axis.
        groups: For long data, each row's group, from 0 to `n_groups` − 1, in any order.
        n_groups: By default, the largest index plus one. Needed when `groups` is traced.
        weights: How many times each row counts. A row of weight 0 is padding, whatever it holds.

    A negative weight or an index out of range raises an error. Under `jit` it gives NaN sums,
    which every fit reports in its status.

    >>> stats = summarize([[1.0], [2.0], [3.0]], [2.0, 4.0, -3.0], [0, 0, 1])
    >>> stats.count.tolist(), stats.moment.tolist()
    ([2.0, 1.0], [[10.0], [-9.0]])
    """
    x, y, groups, n_groups, weights = check_rows(x, y, groups, n_groups, weights)
    return _summarize(x, y, groups, weights, n_groups)


def check_rows(
    x: Any, y: Any, groups: Any, n_groups: int | None, weights: Any
) -> tuple[Array, Array, Array | None, int, Array | None]:
    """The arguments of `summarize`, checked, with `n_groups` filled in."""
    x, y = checks.array("x", x), checks.array("y", y)
    if n_groups is not None:
        n_groups = checks.count("n_groups", n_groups)
    if groups is None:
        layout = "(groups, rows, features); for (rows, features), pass `groups`"
        checks.shape("x", x, (n_groups, None, None), layout)
    else:
        checks.shape("x", x, (None, None), "(rows, features) when `groups` is given")
    checks.count("The number of features in x", x.shape[-1])
    checks.shape("y", y, x.shape[:-1], "one value for each row of x")
    if weights is not None:
        weights = _check_weights(weights, x.shape[:-1])
    if groups is None:
        return x, y, None, checks.count("The number of groups in x", len(x)), weights

    groups = checks.group_indices(groups, len(x), n_groups, weights)
    if n_groups is None:
        if checks.is_traced(groups):
            raise ValueError("n_groups is needed when `groups` is traced, as under jit or vmap.")
        n_groups = checks.count("The number of groups", int(groups.max(initial=0)) + 1)
    return x, y, groups, n_groups, weights


def _check_weights(weights: Any, rows: tuple[int, ...]) -> Array:
    weights = checks.array("weights", weights)
    checks.shape("weights", weights, rows, "one value for each row of x")
    if not checks.is_traced(weights):
        values = np.asarray(weights)
        invalid = np.argwhere(~(np.isfinite(values) & (values >= 0)))
        if len(invalid):
            raise ValueError(
                "weights must be finite and at least 0, but "
                f"weights{invalid[0].tolist()} is {values[tuple(invalid[0])]}."
            )
    return weights


@functools.partial(jax.jit, static_argnames="n_groups")
def _summarize(
    x: Array, y: Array, groups: Array | None, weights: Array | None, n_groups: int
) -> Stats:
    floats = [a.dtype for a in (x, y) if jnp.issubdtype(a.dtype, jnp.floating)]
    widest = max((dtype.itemsize for dtype in floats), default=8)
    dtype = jax.dtypes.canonicalize_dtype(jnp.float64 if widest == 8 else jnp.float32)
    x, y = x.astype(dtype), y.astype(dtype)
    if weights is not None:
        weights = weights.astype(dtype)
        weights = jnp.where(weights < 0, jnp.nan, weights)
    if groups is None:
        return _sum_padded(x, y, weights)
    return _sum_long(x, y, groups, weights, n_groups)


def _sum_padded(x: Array, y: Array, weights: Array | None) -> Stats:
    if weights is None:
        weighted_x, weighted_y, count = x, y, jnp.full(len(y), y.shape[1], y.dtype)
    else:
        # Padding may hold NaN, and 0·NaN is NaN, in values and in gradients alike.
        padding = weights == 0
        x, y = jnp.where(padding[..., None], 0, x), jnp.where(padding, 0, y)
        weighted_x, weighted_y = weights[..., None] * x, weights * y
        count = jnp.where(padding, 0, weights).sum(-1)
    moment = matmul(weighted_y[:, None, :], x)[:, 0]
    return Stats(matmul(weighted_x.mT, x), moment, dot(weighted_y, y), count)


def _sum_long(x: Array, y: Array, groups: Array, weights: Array | None, n_groups: int) -> Stats:
    """Deal the rows into equal tiles of one group each, and add up the tiles' sums.

    A tile holds about half of an average group, so there are at most three tiles for each group
    however ragged they are, and memory is of the order of the input plus the result.
    """
    n_rows = len(y)
    if n_rows == 0:
        return _sum_padded(x.reshape(n_groups, 0, x.shape[-1]), y.reshape(n_groups, 0), None)
    weights = jnp.ones_like(y) if weights is None else weights
    groups = groups.astype(int)
    outside = (groups < 0) | (groups >= n_groups)
    rows, owners = _deal(jnp.where(outside, 0, groups).astype(jnp.int32), n_groups)

    def gather(values: Array) -> Array:
        return values.at[rows].get(mode="fill", fill_value=0)

    tiles = _sum_padded(gather(x), gather(y), gather(weights))
    # A row with a wrong index belonged to some group, and there is no telling which.
    spoiled = jnp.any(outside & (weights != 0))

    def add_up(leaf: Array) -> Array:
        sums = jax.ops.segment_sum(leaf, owners, n_groups, indices_are_sorted=True)
        return jnp.where(spoiled, jnp.nan, sums)

    return jax.tree.map(add_up, tiles)


def _deal(groups: Array, n_groups: int) -> tuple[Int[Array, "tiles size"], Int[Array, " tiles"]]:
    """The rows of each tile, with an index past the end in unused places, and each tile's group."""
    n_rows = len(groups)
    size = -(-n_rows // (2 * n_groups))
    n_tiles = (n_rows + n_groups * (size - 1)) // size
    counts = jnp.bincount(groups, length=n_groups)
    tiles = -(-counts // size)
    row_ends, tile_ends = jnp.cumsum(counts), jnp.cumsum(tiles)
    owners = jnp.searchsorted(tile_ends, jnp.arange(n_tiles), side="right")
    owners = jnp.minimum(owners, n_groups - 1)
    first = (row_ends - counts)[owners] + (jnp.arange(n_tiles) - (tile_ends - tiles)[owners]) * size
    places = first[:, None] + jnp.arange(size)[None]
    order = stable_order(groups, n_groups)
    return jnp.where(places < row_ends[owners][:, None], order[places], n_rows), owners


def stable_order(groups: Array, n_groups: int) -> Array:
    """The rows' indices, by group and then by position."""
    n_rows = len(groups)
    wide = jax.dtypes.canonicalize_dtype(jnp.uint64)
    if n_groups * n_rows > jnp.iinfo(wide).max:
        return jnp.argsort(groups).astype(jnp.int32)
    # Sorting one integer that packs group and row is several times faster than `argsort`.
    packed = groups.astype(wide) * n_rows + jnp.arange(n_rows, dtype=wide)
    return (lax.sort(packed, is_stable=False) % n_rows).astype(jnp.int32)
