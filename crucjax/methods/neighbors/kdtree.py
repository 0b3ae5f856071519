"""Exact nearest neighbors from SciPy's k-d tree. It is the one part of the core on the host."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# Neighbors looked up in one call of the tree, which bounds the memory of a query.
_QUERY_NUMBERS = 2**20


def is_faster(n_points: int, n_features: int, n_neighbors: int) -> bool:
    """Whether a tree beats comparing all pairs. The part of it that a query visits grows as 2^d."""
    return n_points >= max(2**14, 2 ** (n_features + 5), 128 * n_neighbors)


def nearest(
    points: Float[Array, "M d"], eligible: Bool[Array, " M"], n_neighbors: int, first: int
) -> Int[Array, "queries T"]:
    """For points within the unit cube, from `first` on: itself, then by distance, then by index."""
    result = jax.ShapeDtypeStruct((len(points) - first, n_neighbors), jnp.int32)
    search = functools.partial(_search, np.dtype(points.dtype), n_neighbors, first)
    # As bits: the callback's thread does not see `jax.enable_x64`, and would round to float32.
    bits = lax.bitcast_convert_type(points, jnp.uint32).reshape(len(points), -1)
    return jax.pure_callback(search, result, bits, eligible, vmap_method="sequential")


def _search(dtype: np.dtype, count: int, first: int, bits: Array, eligible: Array) -> np.ndarray:
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    points = np.ascontiguousarray(bits).view(dtype).astype(np.float64)
    known = np.where(np.asarray(eligible)[:, None], points, 4.0 * points.shape[1])
    # Only the first few copies of a point can be chosen, and a tree would visit all of them.
    order = np.lexsort(known.T)
    surplus = (known[order[count:]] == known[order[:-count]]).all(1)
    kept = np.concatenate([order[:count], order[count:][~surplus]])
    tree = KDTree(known[kept])

    def query(rows: np.ndarray, size: int) -> np.ndarray:
        distances, places = tree.query(points[rows], range(1, min(size, len(kept)) + 1), workers=-1)
        found = kept[places]
        found = np.take_along_axis(found, np.lexsort((found, distances))[:, :count], axis=1)
        # Where a tie reaches the last place, more points may share in it.
        if size < len(kept) and (tied := distances[:, count - 1] == distances[:, -1]).any():
            found[tied] = in_parts(rows[tied], 2 * size)
        return found

    def in_parts(rows: np.ndarray, size: int) -> np.ndarray:
        parts = np.array_split(rows, min(len(rows), 1 + len(rows) * size // _QUERY_NUMBERS))
        return np.concatenate([query(part, size) for part in parts])

    # In the tree's own order, one query leaves in the cache what the next one needs.
    rows = np.concatenate([kept[tree.indices], order[count:][surplus]])
    rows = rows[rows >= first]
    found = in_parts(rows, count + 1)
    itself_last = np.argsort(found == rows[:, None], axis=1, kind="stable")
    neighbors = np.empty((len(rows), count), np.int32)
    neighbors[rows - first, 0] = rows
    neighbors[rows - first, 1:] = np.take_along_axis(found, itself_last[:, :-1], axis=1)
    return neighbors
