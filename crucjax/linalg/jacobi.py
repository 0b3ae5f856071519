"""Eigenvectors of many small symmetric matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import eps, ratio
from crucjax.jaxutil.batching import flat_batch, map_blocks
from crucjax.jaxutil.platforms import by_platform

# Above this size LAPACK, one matrix at a time, is the faster.
_LARGEST_ROTATED = 8
_BLOCK = 128
# Convergence is quadratic, and takes about six sweeps at the largest size.
_MOST_SWEEPS = 30


@flat_batch
def eigh(matrix: Float[Array, "B d d"]) -> tuple[Float[Array, "B d d"], Float[Array, "B d"]]:
    """The eigenvectors as columns, and the eigenvalues, in no order. It has no gradient.

    Small eigenvalues survive bad scaling. An entry that is not finite counts as 0.
    """
    return by_platform(_eigh_on_cpu, jax.vmap(_by_lapack))(matrix)


def _eigh_on_cpu(matrix: Array) -> tuple[Array, Array]:
    if matrix.shape[-1] > _LARGEST_ROTATED:
        return lax.map(_by_lapack, matrix)
    return map_blocks(_by_rotations, _BLOCK, matrix)


def _finite(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _by_lapack(matrix: Array) -> tuple[Array, Array]:
    order = jnp.argsort(-jnp.diag(matrix))  # LAPACK needs the largest features first
    vectors, values = lax.linalg.eigh(_finite(matrix)[order][:, order])
    return vectors[order.argsort()], values


def _by_rotations(matrix: Array) -> tuple[Array, Array]:
    """Jacobi's method, with the batch as the last axis, and disjoint pairs rotated at once."""
    size = matrix.shape[-1]
    places = np.arange(size, dtype=np.int32)
    identity = np.eye(size, dtype=bool)[..., None]

    def pick(table: Array, *index: Array | np.ndarray) -> Array:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def rotate(carry: tuple[Array, Array], partners: Array) -> tuple[tuple[Array, Array], None]:
        table, vectors = carry
        low, high = jnp.minimum(places, partners), jnp.maximum(places, partners)
        side = jnp.sign(partners - places).astype(table.dtype)[:, None]
        between = 2 * pick(table, low, high)
        cotangent = ratio(pick(table, high, high) - pick(table, low, low), between)
        root = jnp.copysign(jnp.sqrt(1 + cotangent**2), cotangent)
        tangent = jnp.where(between == 0, 0, side) / (cotangent + root)
        cosine = 1 / jnp.sqrt(1 + tangent**2)

        def turn(own: Array, partner: Array) -> Array:
            return own - tangent[:, None] * partner

        # In this form, XLA turns rows and columns in one vectorized pass.
        flat, across = table.reshape(size * size, -1), partners[None]
        beside = turn(*(pick(flat, rows[:, None] * size + across) for rows in (places, partners)))
        table = turn(table, pick(table, partners)) - tangent[None] * beside
        cleared = (places[:, None] == across)[..., None] & ~identity
        table *= jnp.where(cleared, 0, cosine[:, None]) * cosine[None]
        return (table, cosine[:, None] * turn(vectors, pick(vectors, partners))), None

    def unfinished(carry: tuple[Array, tuple[Array, Array]]) -> Array:
        n_sweeps, (table, _) = carry
        roots = jnp.sqrt(jnp.abs(pick(table, places, places)))
        large = jnp.abs(table) > eps(table.dtype) * roots[:, None] * roots[None]
        return (large & ~identity).any() & (n_sweeps < _MOST_SWEEPS)

    table = jnp.moveaxis(_finite(matrix), 0, -1)
    start = table, jnp.broadcast_to(identity.astype(table.dtype), table.shape)
    table, vectors = loops.while_loop(
        unfinished,
        lambda carry: (carry[0] + 1, loops.scan(rotate, carry[1], jnp.asarray(_rounds(size)))[0]),
        (jnp.int32(0), start),
    )[1]
    return vectors.T, pick(table, places, places).T


def _rounds(size: int) -> np.ndarray:
    """Each place's partner in each round of a tournament; itself, where it sits out."""
    odd = size - 1 + size % 2
    partners = (np.arange(odd)[:, None] - np.arange(odd)) % odd
    if size > odd:  # the last place meets the one that would sit out
        idle = partners == np.arange(odd)
        partners = np.column_stack([np.where(idle, odd, partners), idle.argmax(1)])
    return partners.astype(np.int32)
