"""Sums of statistics weighted by a Gaussian kernel, in blocks."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.stats import Stats
from crucjax.jaxutil.arrays import dot, eps, matmul
from crucjax.jaxutil.batching import in_small_or_large
from crucjax.linalg.packed import fold, unfold
from crucjax.methods.neighbors.knn import squared_distances


def kernel_pool(stats: Stats, points: Float[Array, "M d"], bandwidth: Array) -> Stats:
    """For each m, `Σ_j exp(−‖points_m − points_j‖² / 2b²)·stats_j`.

    A group whose point is not finite takes no part in the others' sums, and its own are NaN.
    """
    n_groups, size = points.shape
    finite = jnp.isfinite(points).all(1, keepdims=True)
    columns = [fold(stats.gram), stats.moment, stats.energy[:, None], stats.count[:, None]]
    table = jnp.where(finite, jnp.concatenate(columns, axis=1), 0)
    points = jnp.where(finite, points, 0)
    # Measure in units of the largest coordinate, so that no square leaves the range of the dtype.
    unit = lax.stop_gradient(jnp.abs(points).max())
    unit = jnp.where(unit == 0, 1, unit)
    # Below this width the sharpness or its derivative overflows, and meets a distance of 0.
    narrowest = 2 * float(jnp.finfo(points.dtype).max) ** (-1 / 3)
    points, sharpness = points / unit, jnp.maximum(bandwidth / unit, narrowest) ** -2 / 2
    index = jnp.arange(n_groups, dtype=jnp.int32)

    @jax.checkpoint  # otherwise the backward pass would keep every block's weights, M×M in all
    def pool_block(rows: Array) -> Array:
        weights = jnp.exp(-sharpness * _distances(points[rows], points))
        weights = jnp.where((weights < eps(table.dtype)) | (bandwidth == 0), 0, weights)
        return matmul(jnp.where(rows[:, None] == index[None], 1, weights), table)

    def in_blocks(n_rows: int) -> Array:
        n_blocks = -(-n_groups // max(16, n_rows))
        blocks = jnp.pad(index, (0, -n_groups % n_blocks)).reshape(n_blocks, -1)
        return lax.map(pool_block, blocks).reshape(blocks.size, -1)[:n_groups]

    sums = in_small_or_large(in_blocks, min(256, 2**21 // n_groups), n_groups, n_groups)
    sums = jnp.where(finite, sums, jnp.nan)
    return Stats(unfold(sums, size), sums[:, -size - 2 : -2], sums[:, -2], sums[:, -1])


@jax.custom_jvp
def _distances(some: Float[Array, "B d"], points: Float[Array, "M d"]) -> Float[Array, "B M"]:
    return squared_distances(some, points)


@_distances.defjvp
def _distances_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The expanded square, whose derivative is two matmuls and not d passes over the block."""
    middle = lax.stop_gradient(primals[1]).mean(0, keepdims=True)
    (some, points), (d_some, d_points) = (part - middle for part in primals), tangents
    own = dot(some, d_some)[:, None] + dot(points, d_points)[None]
    return _distances(*primals), 2 * (own - matmul(d_some, points.T) - matmul(some, d_points.T))
