"""Each group's products of columns, summed over its rows."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.stats import Stats
from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import dot, matmul
from crucjax.jaxutil.batching import apart, flat_batch, map_blocks
from crucjax.jaxutil.platforms import by_platform

# Products are written out for at least this many groups, of at most this many rows and columns.
_MANY, _ROWS, _COLUMNS = 32, 96, 32
# Sums that are kept apart until the end, so that an addition need not wait for the one before.
_CHAINS = 4
# The numbers in a block of groups, whose rows should stay in the cache.
BLOCK_NUMBERS = 2**18


def plain_sums(x: Float[Array, "M N d"], y: Float[Array, "M N"], weights: Array | None) -> Stats:
    """By matrix products alone, which have quick derivatives."""
    return _sums(x, y, weights, written_out=False)


def block_sums(x: Float[Array, "M N d"], y: Float[Array, "M N"], weights: Array | None) -> Stats:
    """For a loop's body, or `apart`. Fused with its uses, it would make XLA store every term."""
    return _sums(x, y, weights, written_out=_is_small(x))


@jax.custom_jvp
def sums(x: Float[Array, "M N d"], y: Float[Array, "M N"], weights: Array | None) -> Stats:
    """The statistics of padded rows."""
    return loops.vary_alike(_sums_of_batch(x, y, weights))


@sums.defjvp
def _sums_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Stats, Stats]:
    return sums(*primals), jax.jvp(
        lambda *rows: loops.vary_alike(plain_sums(*rows)), primals, tangents
    )[1]


@flat_batch
def _sums_of_batch(x: Array, y: Array, weights: Array | None) -> Stats:
    return by_platform(_in_blocks, plain_sums)(x, y, weights)


def _in_blocks(x: Array, y: Array, weights: Array | None) -> Stats:
    if weights is not None and x.size > 4 * BLOCK_NUMBERS:  # weighted rows are copies
        return map_blocks(block_sums, max(1, BLOCK_NUMBERS // x[0].size), x, y, weights)
    if not _is_small(x):
        return plain_sums(x, y, weights)
    return apart(block_sums, x, y, weights)


def _is_small(x: Array) -> bool:
    n_groups, n_rows, size = x.shape
    return n_groups >= _MANY and 1 <= n_rows <= _ROWS and size <= _COLUMNS


def _sums(x: Array, y: Array, weights: Array | None, written_out: bool) -> Stats:
    if weights is None:
        weighted_x, weighted_y, count = x, y, jnp.full(len(y), y.shape[1], y.dtype)
    else:
        # Padding may hold NaN, and 0·NaN is NaN, in values and in gradients alike.
        padding = weights == 0
        x, y = jnp.where(padding[..., None], 0, x), jnp.where(padding, 0, y)
        weighted_x, weighted_y = weights[..., None] * x, weights * y
        count = jnp.where(padding, 0, weights).sum(-1)
    if written_out:
        gram = _row_by_row(weighted_x, x)
    else:
        gram = _square(x) if weights is None else matmul(weighted_x.mT, x)
    return Stats(gram, matmul(weighted_y[:, None, :], x)[:, 0], dot(weighted_y, y), count)


def _row_by_row(left: Array, right: Array) -> Array:
    """`left.mT @ right` as one vectorized loop, which all cores share.

    XLA runs a batched `dot` on one core, and starts each small product anew.
    """
    n_groups, n_rows, size = left.shape

    def spread(columns: Array, axis: int) -> list[Array]:
        rows = (lax.squeeze(row, [1]) for row in lax.split(columns, [1] * n_rows, axis=1))
        return [lax.broadcast_in_dim(row, (n_groups, size, size), (0, axis)) for row in rows]

    terms = list(map(lax.mul, spread(left, 1), spread(right, 2)))
    chains = (terms[first::_CHAINS] for first in range(min(_CHAINS, n_rows)))
    return functools.reduce(lax.add, (functools.reduce(lax.add, chain) for chain in chains))


@jax.custom_jvp
def _square(x: Array) -> Array:
    """`x.mT @ x`, whose derivative takes one product and not two."""
    return matmul(x.mT, x)


@_square.defjvp
def _square_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = matmul(tangents[0].mT, primals[0])
    return _square(primals[0]), half + half.mT
