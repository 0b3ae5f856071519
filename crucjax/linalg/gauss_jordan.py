"""The fast kernel: solve and invert many small positive definite systems at once."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import diagonal, identity_like, matmul
from crucjax.jaxutil.batching import flat_batch, in_cache
from crucjax.jaxutil.platforms import by_platform

# Above this size LAPACK, one matrix at a time, is the faster.
_LARGEST_ELIMINATED = 24
# For one matrix in a long loop, waking LAPACK's threads costs more than it saves up to this size.
_LARGEST_ALONE = 96
# Numbers in a block: the kernel passes over them d times, so they should stay in cache.
_BLOCK_NUMBERS = 52_000


def block_size(n_features: int) -> int:
    """How many systems to give `eliminate` in one call."""
    if n_features > _LARGEST_ELIMINATED:
        return 8
    return max(48, min(256, _BLOCK_NUMBERS // n_features**2 // 8 * 8))


def eliminate(
    matrix: Float[Array, "B d d"], rhs: Float[Array, "B d"]
) -> tuple[Float[Array, "B d"], Float[Array, "B d d"], Float[Array, "B d"]]:
    """The solutions, the inverses and the pivots, whose product is the determinant.

    A system that is not positive definite has a pivot that is not positive. Call this only
    inside `flat_batch`, which keeps `vmap` from batching the LAPACK calls.
    """
    return by_platform(_eliminate_on_cpu, jax.vmap(_by_cholesky))(matrix, rhs)


def _eliminate_on_cpu(matrix: Array, rhs: Array) -> tuple[Array, Array, Array]:
    if matrix.shape[-1] > (_LARGEST_ALONE if len(matrix) == 1 else _LARGEST_ELIMINATED):
        return lax.map(lambda system: _unless_identity(*system), (matrix, rhs))
    return _by_sweeps(matrix, rhs)


@jax.custom_jvp
def invert(matrix: Float[Array, "B d d"]) -> tuple[Float[Array, "B d d"], Float[Array, " B"]]:
    """The inverses and log-determinants of matrices that are known to be positive definite."""
    return _invert_batch(matrix)


@invert.defjvp
def _invert_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, logdet = invert(*primals)
    d_logdet = (inverse * tangents[0]).sum((1, 2))
    return (inverse, logdet), (-matmul(matmul(inverse, tangents[0]), inverse), d_logdet)


@flat_batch
def _invert_batch(matrix: Array) -> tuple[Array, Array]:
    def invert_block(block: Array) -> tuple[Array, Array]:
        _, inverse, pivots = eliminate(block, jnp.zeros_like(block[:, 0]))
        return inverse, jnp.log(pivots).sum(1)

    return in_cache(invert_block, block_size(matrix.shape[-1]), matrix)


def _by_sweeps(matrix: Array, rhs: Array) -> tuple[Array, Array, Array]:
    """Symmetric Gauss–Jordan, with the batch as the last axis: each operation is a vector one.

    The pivots are Cholesky's, squared. Written as a loop, it compiles in the same time at any d.
    """
    size = matrix.shape[-1]
    places = jnp.arange(size + 1)[:, None]

    # A turn takes out the row for the next one, so that the table can be updated in place.
    def sweep(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, pivots, row, scaled = carry
        crossed = (places[:size, None] == j) | (places[None] == j)
        table = jnp.where(crossed, 0, table) - row[:size, None] * scaled[None]
        row = lax.dynamic_index_in_dim(table, j + 1, 0, False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j + 1, 0, allow_negative_indices=False)
        row = jnp.where(places == j + 1, -1, row)
        return table, jnp.where(places[:size] == j + 1, pivot, pivots), row, row / pivot

    table = jnp.moveaxis(jnp.concatenate([matrix, rhs[..., None]], axis=-1), 0, -1)
    blank = jnp.zeros_like(table[0])
    start: tuple[Array, ...] = table, jnp.ones_like(rhs.T), blank, blank
    table, pivots, *_ = loops.fori_loop(-1, size, sweep, start)
    return table[:, size].T, -jnp.moveaxis(table[:, :size], -1, 0), pivots.T


def _by_cholesky(matrix: Array, rhs: Array) -> tuple[Array, Array, Array]:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    solve = functools.partial(jax.scipy.linalg.cho_solve, (factor, True))
    return solve(rhs), solve(identity_like(matrix)), diagonal(factor) ** 2


def _unless_identity(matrix: Array, rhs: Array) -> tuple[Array, Array, Array]:
    """Empty groups and unused clusters arrive as the identity."""
    trivial = (matrix == identity_like(matrix)).all()
    return loops.cond(trivial, lambda a, b: (b, a, jnp.ones_like(b)), _by_cholesky, matrix, rhs)
