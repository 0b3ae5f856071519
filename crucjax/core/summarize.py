"""The one pass over the rows."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core import gram
from crucjax.core.stats import Stats
from crucjax.core.tiles import Tiles, order_on_host, sort_rows
from crucjax.jaxutil import checks, loops
from crucjax.jaxutil.batching import shortcut
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.platforms import by_platform

# The most rows in a tile.
_LONGEST_TILE = 512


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
    return _summarize(x, y, groups, order_on_host(groups, n_groups), weights, n_groups)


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
        n_groups = checks.count(
            "The number of groups", int(jax.device_get(groups.max(initial=0))) + 1
        )
    return x, y, groups, n_groups, weights


def _check_weights(weights: Any, rows: tuple[int, ...]) -> Array:
    weights = checks.array("weights", weights)
    checks.shape("weights", weights, rows, "one value for each row of x")
    if checks.is_readable(weights):
        values = np.asarray(jax.device_get(weights))
        invalid = np.argwhere(~(np.isfinite(values) & (values >= 0)))
        if len(invalid):
            raise ValueError(
                "weights must be finite and at least 0, but "
                f"weights{invalid[0].tolist()} is {values[tuple(invalid[0])]}."
            )
    return weights


def working_dtype(*arrays: Array) -> jnp.dtype:
    """The widest of their floating-point types, but at least float32."""
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    widest = max((dtype.itemsize for dtype in floats), default=8)
    return jax.dtypes.canonicalize_dtype(jnp.float64 if widest == 8 else jnp.float32)


@program("n_groups")
def _summarize(
    x: Array,
    y: Array,
    groups: Array | None,
    order: Any,
    weights: Array | None,
    n_groups: int,
) -> Stats:
    dtype = working_dtype(x, y)
    x, y = x.astype(dtype), y.astype(dtype)
    if weights is not None:
        weights = weights.astype(dtype)
        weights = jnp.where(weights < 0, jnp.nan, weights)
    if groups is None:
        return gram.sums(x, y, weights)
    return _sum_long(x, y, groups, order, weights, n_groups)


def _sum_long(
    x: Array, y: Array, groups: Array, order: Array | None, weights: Array | None, n_groups: int
) -> Stats:
    """Deal the rows into equal tiles of one group each, and add up the tiles' sums."""
    if len(y) == 0:
        return gram.sums(x.reshape(n_groups, 0, x.shape[-1]), y.reshape(n_groups, 0), None)
    order, counts, spoiled = sort_rows(groups, order, weights, n_groups)
    stats = shortcut(by_platform(_sum_in_blocks, _sum_at_once), _sum_at_once)(
        x, y, weights, order, counts
    )
    # A row with a wrong index belonged to some group, and there is no telling which.
    return jax.tree.map(lambda leaf: jnp.where(spoiled, jnp.nan, leaf), stats)


def _sum_at_once(x: Array, y: Array, weights: Array | None, order: Array, counts: Array) -> Stats:
    """For derivatives. With tiles of half an average group, memory is of the order of the rows'."""
    tiles = Tiles(order, counts, -(-len(y) // (2 * len(counts))))
    numbers = jnp.arange(tiles.most, dtype=jnp.int32)
    owners, sums = _sum_tiles(gram.plain_sums, tiles, numbers, x, y, weights)
    return jax.tree.map(
        lambda leaf: jax.ops.segment_sum(leaf, owners, len(counts), indices_are_sorted=True), sums
    )


def _sum_in_blocks(x: Array, y: Array, weights: Array | None, order: Array, counts: Array) -> Stats:
    """A few tiles at a time, which stay in the cache; most groups fit in one tile."""
    average, size = -(-len(y) // len(counts)), x.shape[1]
    tiles = Tiles(order, counts, min(average + math.isqrt(average), _LONGEST_TILE))
    block = min(tiles.most, max(1, gram.BLOCK_NUMBERS // (size * (tiles.length + size))))

    def add_block(number: Array, stats: Stats) -> Stats:
        numbers = number * block + jnp.arange(block, dtype=jnp.int32)
        owners, sums = _sum_tiles(gram.block_sums, tiles, numbers, x, y, weights)
        return jax.tree.map(lambda whole, part: whole.at[owners].add(part), stats, sums)

    shapes = (size, size), (size,), (), ()
    nothing = Stats(*(jnp.zeros((len(counts), *shape), x.dtype) for shape in shapes))
    return loops.fori_loop(jnp.int32(0), -(-tiles.used // block), add_block, nothing)


def _sum_tiles(
    add_up: Callable[..., Stats],
    tiles: Tiles,
    numbers: Array,
    x: Array,
    y: Array,
    weights: Array | None,
) -> tuple[Array, Stats]:
    """The groups of these tiles, and the tiles' sums."""
    owners, rows, filled = tiles.rows(numbers)
    x, y, weights = jax.tree.map(
        lambda values: values.at[rows].get(mode="promise_in_bounds"), (x, y, weights)
    )
    if weights is not None:
        return owners, add_up(x, y, jnp.where(filled, weights, 0))
    sums = add_up(jnp.where(filled[..., None], x, 0), jnp.where(filled, y, 0), None)
    return owners, dataclasses.replace(sums, count=filled.sum(1).astype(y.dtype))
