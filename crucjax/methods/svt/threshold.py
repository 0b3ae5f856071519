"""Singular value thresholding, with derivatives that are finite at repeated singular values."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.iterate.root import root
from crucjax.jaxutil.arrays import identity_like, matmul, ratio
from crucjax.jaxutil.batching import one_at_a_time
from crucjax.jaxutil.sharding import n_shards


def _triangle(matrix: Float[Array, "M d"]) -> Float[Array, "d d"]:
    """R of the QR factorization, which has the same singular values and right vectors."""
    matrix = jnp.pad(matrix, ((0, max(0, matrix.shape[1] - len(matrix))), (0, 0)))
    return jnp.linalg.qr(matrix, mode="r")


_triangles = one_at_a_time(_triangle)


@one_at_a_time
def _right_singular(matrix: Float[Array, "M d"]) -> tuple[Array, Array]:
    """All d singular values and right vectors. `GᵀG` would lose the small ones."""
    triangle = _triangle(matrix)
    # LAPACK's SVD may never return on infinities. They reach the result by way of `matrix`.
    _, values, vectors = jnp.linalg.svd(jnp.where(jnp.isfinite(triangle), triangle, 0))
    return values, vectors.T


def _decompose(matrix: Array) -> tuple[Array, Array]:
    """The singular values and the right vectors, with no derivative."""
    matrix, size = lax.stop_gradient(matrix), matrix.shape[1]
    if (n_parts := n_shards(matrix)) > 1:  # each device reduces its own groups to d rows
        matrix = _triangles(matrix.reshape(n_parts, -1, size)).reshape(-1, size)
    values, vectors = _right_singular(matrix[None])
    return values[0], vectors[0]


def shrink(matrix: Float[Array, "M d"], threshold: Array) -> tuple[Array, Int[Array, ""]]:
    """Lower each singular value by `threshold`, stopping at zero; also count those that are left.

    The result is `G·(I − R)`, where `G·R` is the nearest matrix with no singular value above the
    threshold. The threshold is taken for a constant.
    """
    (values, vectors), threshold = _decompose(matrix), lax.stop_gradient(threshold)
    kept, unit = values > threshold, jnp.where(threshold == 0, 1, threshold)
    shares = jnp.where(kept, ratio(threshold, values), 1)  # R's eigenvalues
    # On the right vectors, and in units of the threshold, `GᵀG` keeps its small eigenvalues.
    rotated, level, sizes = matmul(matrix, vectors) / unit, threshold / unit, values / unit
    square, identity = matmul(rotated.T, rotated), identity_like(vectors)

    # Each direction is either left whole in `G·R`, or has no room left below the threshold.
    def residual(taken: Array) -> Array:
        room = level**2 * identity - matmul(taken, matmul(square, taken))
        return matmul(identity - taken, room) + matmul(room, identity - taken)

    def pairs(each: Array) -> Array:
        return each[:, None] + each[None]

    room = jnp.where(kept, 0, (level - sizes) * (level + sizes))
    slopes = pairs(room) + pairs(1 - shares) * pairs(shares * sizes * sizes)
    taken = root(residual, jnp.diag(shares), lambda rhs: -rhs * ratio(1, slopes))
    factor = matmul(matmul(vectors, identity - taken), vectors.T)
    return matmul(matrix, factor), kept.sum(dtype=jnp.int32)
