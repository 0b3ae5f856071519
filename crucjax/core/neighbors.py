"""Exact nearest neighbors in blocks, and sums of statistics over them."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.core.arrays import ratio
from crucjax.core.batching import map_blocks, redo
from crucjax.core.pytrees import add, take
from crucjax.core.stats import Stats

T = TypeVar("T")


def rows_per_block(n_groups: int) -> int:
    """How many groups to compare with all the others at a time."""
    return max(8, min(128, 2**18 // n_groups // 8 * 8))


def squared_distances(some: Float[Array, "B d"], points: Float[Array, "M d"]) -> Array:
    """All (B, M) of them, from differences: expanding the square would cancel for close points."""
    columns = points.T
    if points.shape[1] <= 32:  # written out, the sum fuses into one vectorized pass
        return sum(
            ((some[:, j, None] - column[None]) ** 2 for j, column in enumerate(columns)),
            jnp.zeros((), points.dtype),
        )
    return lax.scan(
        lambda sums, pair: (sums + (pair[0][:, None] - pair[1][None]) ** 2, None),
        jnp.zeros((len(some), len(points)), points.dtype),
        (some.T, columns),
    )[0]


def nearest(points: Float[Array, "M d"], n_neighbors: int, n_known: int = 0) -> Int[Array, "M T"]:
    """Each point's nearest points: itself first, then by distance, then by index.

    A point that is not finite is the farthest from all the others. With `n_known`, the result is
    for the points after that many, and only the known ones are their neighbors.
    """
    points = lax.stop_gradient(points)
    finite = jnp.isfinite(points).all(1)
    points = jnp.where(finite[:, None], points, 0)
    # Scaling by a power of two keeps squares in range, and changes no comparison.
    points *= ratio(1, jnp.ldexp(jnp.ones((), points.dtype), jnp.frexp(jnp.abs(points).max())[1]))
    index = jnp.arange(len(points), dtype=jnp.int32)
    eligible = finite & (index < n_known) if n_known else finite

    def closeness(rows: Array) -> Array:
        distances = jnp.where(eligible[None], squared_distances(points[rows], points), jnp.inf)
        return jnp.where(rows[:, None] == index[None], 1, -distances)

    return map_blocks(
        lambda rows: _largest(closeness(rows), n_neighbors),
        rows_per_block(len(points)),
        index[n_known:],
    )


def _largest(scores: Float[Array, "B M"], count: int) -> Int[Array, "B T"]:
    """The places of each row's largest scores, in order."""
    if scores.dtype == jnp.float32:
        return lax.top_k(scores, count)[1]
    # `top_k` is some 40 times faster in float32. Rounding keeps the order except where it makes
    # a tie, so only rows with a tie are done again in full precision.
    rounded, places = lax.top_k(scores.astype(jnp.float32), min(count + 1, scores.shape[1]))
    rounded, places = lax.optimization_barrier((rounded, places))  # a slice would make it a sort
    tied = (rounded[:, 1:] == rounded[:, :-1]).any(1)
    return redo(tied, lambda row: lax.top_k(scores[row], count)[1], places[:, :count])


def pool(stats: Stats, neighbors: Int[Array, "M T"]) -> Stats:
    """Each group's statistics summed over its neighbors."""
    return pool_path(lambda pooled, size: None, stats, neighbors)[0]


def pool_path(
    function: Callable[[Stats, Array], T], stats: Stats, neighbors: Int[Array, "M T"]
) -> tuple[Stats, T]:
    """Add one neighbor at a time, and stack `function(sums so far, their number)`.

    One running sum serves every size, so memory is that of `stats` plus the results.
    """

    def add_next(pooled: Stats, column: tuple[Array, Array]) -> tuple[Stats, T]:
        members, size = column
        pooled = add(pooled, take(stats, members))
        return pooled, function(pooled, size)

    sizes = jnp.arange(1, neighbors.shape[1] + 1, dtype=jnp.int32)
    nothing = jax.tree.map(jnp.zeros_like, take(stats, neighbors[:, 0]))
    return lax.scan(add_next, nothing, (neighbors.T, sizes))
