"""Exact nearest neighbors: from all distances in blocks, from a screen of them, or from a tree."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import dot, eps, matmul, ratio
from crucjax.jaxutil.batching import PLAIN_PART, map_blocks, when
from crucjax.jaxutil.platforms import by_platform
from crucjax.linalg.top_k import FOLD, largest, largest_of_many
from crucjax.methods.neighbors import kdtree

# Candidates that the screen passes beyond those that are wanted.
_SPARE = 6


def squared_distances(some: Float[Array, "B d"], points: Float[Array, "M d"]) -> Array:
    """All (B, M) of them, from differences: expanding the square would cancel for close points."""
    columns = points.T
    if points.shape[1] <= 32:  # written out, the sum fuses into one vectorized pass
        return sum(
            ((some[:, j, None] - column[None]) ** 2 for j, column in enumerate(columns)),
            jnp.zeros((), points.dtype),
        )
    return loops.scan(
        lambda sums, pair: (sums + (pair[0][:, None] - pair[1][None]) ** 2, None),
        jnp.zeros((len(some), len(points)), points.dtype),
        (some.T, columns),
    )[0]


def nearest(
    points: Float[Array, "M d"], n_neighbors: int, n_known: int = 0, tree: bool = True
) -> Int[Array, "M T"]:
    """Each point's nearest points: itself first, then by distance, then by index.

    A point that is not finite is the farthest from all the others. With `n_known`, the result is
    for the points after that many, and only the known ones are their neighbors. Without `tree`,
    the search never leaves the device.
    """
    points = lax.stop_gradient(points)
    finite = jnp.isfinite(points).all(1)
    points = jnp.where(finite[:, None], points, 0)
    # Scaling by a power of two keeps squares in range, and changes no comparison.
    points *= ratio(1, jnp.ldexp(jnp.ones((), points.dtype), jnp.frexp(jnp.abs(points).max())[1]))
    index = jnp.arange(len(points), dtype=jnp.int32)
    eligible = finite & (index < n_known) if n_known else finite
    on_cpu: Callable[..., Array] = functools.partial(_search_on_cpu, n_neighbors, n_known)
    if tree and kdtree.is_faster(len(points) - n_known, points.shape[1], n_neighbors):
        by_tree = functools.partial(kdtree.nearest, n_neighbors=n_neighbors, first=n_known)
        from crucjax.jaxutil.exporting import unless_exported

        on_cpu = functools.partial(unless_exported, by_tree, on_cpu)
    return by_platform(on_cpu, functools.partial(_search, n_neighbors, n_known))(points, eligible)


def _closeness(points: Array, eligible: Array, rows: Int[Array, " B"]) -> Float[Array, "B M"]:
    distances = jnp.where(eligible[None], squared_distances(points[rows], points), jnp.inf)
    itself = rows[:, None] == jnp.arange(len(points), dtype=jnp.int32)[None]
    return jnp.where(itself, 1, -distances)


def _search(n_neighbors: int, n_known: int, points: Array, eligible: Array) -> Array:
    def compare_all(rows: Array) -> Array:
        return lax.top_k(_closeness(points, eligible, rows), n_neighbors)[1]

    rows = jnp.arange(n_known, len(points), dtype=jnp.int32)
    return map_blocks(compare_all, max(8, PLAIN_PART // len(points)), rows)


def _search_on_cpu(n_neighbors: int, n_known: int, points: Array, eligible: Array) -> Array:
    index = jnp.arange(len(points), dtype=jnp.int32)

    def compare_all(rows: Array) -> Array:
        return largest(_closeness(points, eligible, rows), n_neighbors)

    def in_blocks(rows: Array) -> Array:
        return map_blocks(compare_all, max(8, min(128, 2**18 // len(points) // 8 * 8)), rows)

    if len(points) < max(2048, 4 * FOLD * (n_neighbors + _SPARE)) or n_known:
        return in_blocks(index[n_known:])
    screen = _screen(points, eligible, n_neighbors)

    def screened(rows: Array) -> Array:
        neighbors, certain = screen(rows)
        return when(~certain, lambda _: in_blocks(rows), neighbors)

    return map_blocks(screened, max(8, min(256, 2**21 // len(points) // 8 * 8)), index)


def _screen(
    points: Float[Array, "M d"], eligible: Bool[Array, " M"], count: int
) -> Callable[[Array], tuple[Array, Array]]:
    """A search that bounds all distances from below by one float32 matmul, and measures a few.

    It also tells whether the bounds prove that none of the other points is as near.
    """
    centered = (points - points.mean(0, keepdims=True)).astype(jnp.float32)
    slack = (2 * points.shape[1] + 16) * eps(jnp.float32)
    squares = (1 - slack) * dot(centered, centered)[:, None] - 1e-30
    ones, far = jnp.ones_like(squares), jnp.finfo(jnp.float32).max / 4
    queries = jnp.hstack([2 * centered, -squares, -ones])
    others = jnp.hstack([centered, ones, jnp.where(eligible[:, None], squares, far)])
    padding = jnp.zeros((-len(points) % FOLD, others.shape[1]), jnp.float32).at[:, -1].set(far)
    others = jnp.vstack([others, padding]).T

    def search(rows: Array) -> tuple[Array, Array]:
        closeness, found = largest_of_many(matmul(queries[rows], others), count + _SPARE)
        gaps = points[found] - points[rows][:, None]
        distances = jnp.where(found == rows[:, None], -1, dot(gaps, gaps))
        distances, found = lax.sort((distances, found), num_keys=2)
        bound = -closeness[:, -1].astype(points.dtype)
        certain = (distances[:, count - 1] < bound) & (bound < far / 2) & (found[:, 0] == rows)
        return found[:, :count], certain.all()

    return search
