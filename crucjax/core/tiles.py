"""Rows in any order, dealt into runs of one length that each belong to one group."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int


class Tiles:
    """Each group's rows, cut into runs of one length. A tile past the last one has no rows."""

    def __init__(self, order: Array, counts: Array, length: int) -> None:
        self._order, self.length = order, length
        self.most = (len(order) + len(counts) * (length - 1)) // length
        tiles = -(-counts // length)
        self._row_ends, tile_ends = jnp.cumsum(counts), jnp.cumsum(tiles)
        self.used, self._tile_ends = tile_ends[-1].astype(jnp.int32), tile_ends
        self._row_starts, self._tile_starts = self._row_ends - counts, tile_ends - tiles

    def rows(
        self, numbers: Int[Array, " T"]
    ) -> tuple[Int[Array, " T"], Int[Array, "T L"], Bool[Array, "T L"]]:
        """The groups of these tiles, their rows, and which of those places are filled."""
        owners = jnp.searchsorted(self._tile_ends[:-1], numbers, side="right")
        first = self._row_starts[owners] + (numbers - self._tile_starts[owners]) * self.length
        places = first[:, None] + jnp.arange(self.length, dtype=first.dtype)[None]
        rows = self._order.at[places].get(mode="clip")
        return owners, rows, places < self._row_ends[owners][:, None]


def order_on_host(groups: Array | np.ndarray | None, n_groups: int) -> np.ndarray | None:
    """`stable_order`, if the groups are known."""
    if not isinstance(groups, np.ndarray):
        return None
    # On 16-bit integers NumPy has a radix sort, which is many times faster than XLA's sort.
    narrow = np.maximum(groups, 0).astype(np.min_scalar_type(n_groups))
    return np.argsort(narrow, kind="stable").astype(np.int32)


def sort_rows(
    groups: Array, order: Array | None, weights: Array | None, n_groups: int
) -> tuple[Array, Array, Bool[Array, ""]]:
    """The rows' order, each group's number of rows, and whether a row has a wrong index."""
    groups = groups.astype(int)
    outside = (groups < 0) | (groups >= n_groups)
    groups = jnp.where(outside, 0, groups).astype(jnp.int32)
    order = stable_order(groups, n_groups) if order is None else order
    counts = jnp.bincount(groups, length=n_groups).astype(jnp.int32)
    return order, counts, jnp.any(outside if weights is None else outside & (weights != 0))


def stable_order(groups: Array, n_groups: int) -> Array:
    """The rows' indices, by group and then by position."""
    n_rows = len(groups)
    wide = jax.dtypes.canonicalize_dtype(jnp.uint64)
    if n_groups * n_rows > jnp.iinfo(wide).max:
        return jnp.argsort(groups).astype(jnp.int32)
    # Sorting one integer that packs group and row is several times faster than `argsort`.
    packed = groups.astype(wide) * n_rows + jnp.arange(n_rows, dtype=wide)
    return (lax.sort(packed, is_stable=False) % n_rows).astype(jnp.int32)
