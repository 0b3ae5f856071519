"""Whiten many small sets of rows whose covariance is `S = I + K·Kᵀ`.

S is never formed where that would lose digits: a K of 10⁸ rounds the I away. The rows of `[K, I]`
are made orthonormal instead, which gives `[W·K, W]` with `W·S·Wᵀ = I`.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import diagonal, eps, identity_like, matmul
from crucjax.jaxutil.batching import flat_batch, map_blocks
from crucjax.jaxutil.platforms import by_platform
from crucjax.jaxutil.pytrees import record

# Above this many numbers in `[K, I]`, LAPACK, one matrix at a time, is the faster.
_LARGEST_SWEPT = 600
# Numbers in a block: the kernel passes over them once for each row, so they should stay in cache.
# With more, XLA also spreads each pass over threads, which costs more than the pass.
_BLOCK_NUMBERS = 12_000
# Sums of up to this many terms are written out, which XLA vectorizes better than a reduction.
_LONGEST_WRITTEN = 36


@record
class Whitening:
    """W is fixed only up to a rotation, so use it only in what no rotation of it changes."""

    matrix: Float[Array, "B r r"]  # W
    loadings: Float[Array, "B r d"]  # W·K, more exact than that product
    logdet: Float[Array, " B"]  # of S


@jax.custom_jvp
def whiten(loadings: Float[Array, "B r d"]) -> Whitening:
    """The whitening of each K."""
    return _whiten_batch(loadings)


@whiten.defjvp
def _whiten_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Whitening, Whitening]:
    """The change of W that does not rotate it, `−½·W·dS·Wᵀ·W`, in terms of the outputs alone."""
    out = whiten(*primals)
    moved = matmul(out.matrix, tangents[0])
    half = matmul(moved, out.loadings.mT)
    turn = (half + half.mT) / 2
    d_loadings = moved - matmul(turn, out.loadings)
    return out, Whitening(-matmul(turn, out.matrix), d_loadings, 2 * diagonal(half).sum(1))


@flat_batch
def _whiten_batch(loadings: Array) -> Whitening:
    return by_platform(_whiten_on_cpu, _by_lapack)(loadings)


def _whiten_on_cpu(loadings: Array) -> Whitening:
    _, n_rows, size = loadings.shape
    numbers = n_rows * (n_rows + size)
    if numbers > _LARGEST_SWEPT:
        return lax.map(_by_lapack, loadings)
    return map_blocks(_by_gram_schmidt, min(256, _BLOCK_NUMBERS // numbers // 8 * 8), loadings)


def _by_gram_schmidt(loadings: Array) -> Whitening:
    """Modified Gram–Schmidt, with the batch as the last axis: each operation is a vector one."""
    count, n_rows, size = loadings.shape
    identity = jnp.broadcast_to(jnp.eye(n_rows, dtype=loadings.dtype), (count, n_rows, n_rows))
    places = jnp.arange(n_rows)[:, None]

    # A turn prepares the row and its multiples for the next, so that the table is updated in place.
    def clear_later_rows(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, row, shares = carry
        table -= shares[:, None] * row
        row = lax.dynamic_index_in_dim(table, j, 0, allow_negative_indices=False)
        overlaps = _overlaps(table, row)
        square = lax.dynamic_index_in_dim(overlaps, j, 0, allow_negative_indices=False)
        return table, row, jnp.where(places > j, overlaps / square, 0)

    table = jnp.moveaxis(jnp.concatenate([loadings, identity], axis=-1), 0, -1)
    start: tuple[Array, ...] = table, jnp.zeros_like(table[:1]), jnp.zeros_like(table[:, 0])
    table = loops.fori_loop(0, n_rows, clear_later_rows, start)[0]
    squares = _overlaps(table, table)
    table = jnp.moveaxis(table * lax.rsqrt(squares)[:, None], -1, 0)
    return Whitening(table[..., size:], table[..., :size], jnp.log(squares).sum(0))


def _overlaps(a: Float[Array, "r n B"], b: Float[Array, "#r n B"]) -> Float[Array, "r B"]:
    if a.shape[1] > _LONGEST_WRITTEN:
        return (a * b).sum(1)
    terms = map(lax.mul, lax.split(a, [1] * a.shape[1], 1), lax.split(b, [1] * a.shape[1], 1))
    return functools.reduce(lax.add, terms)[:, 0]


def _by_lapack(loadings: Float[Array, "... r d"]) -> Whitening:
    square = matmul(loadings, loadings.mT)
    identity, size = jnp.broadcast_to(identity_like(square), square.shape), loadings.shape[-1]

    def by_cholesky() -> Whitening:
        factor = lax.linalg.cholesky(square + identity, symmetrize_input=False)
        matrix = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        return Whitening(matrix, matmul(matrix, loadings), 2 * jnp.log(diagonal(factor)).sum(-1))

    def by_householder() -> Whitening:
        rows, triangle = jnp.linalg.qr(jnp.concatenate([loadings.mT, identity], -2))
        logdet = jnp.log(diagonal(triangle) ** 2).sum(-1)
        return Whitening(rows.mT[..., size:], rows.mT[..., :size], logdet)

    mild = diagonal(square).max() < eps(square.dtype) ** (-1 / 3)
    return loops.cond(mild, by_cholesky, by_householder)
