"""Singular value thresholding, with a derivative that is finite at repeated singular values."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Float, Int

from crucjax.jaxutil.arrays import first_order_only, matmul, ratio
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


def _decompose(matrix: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """The singular values, the right vectors, and the d×d matrix that shrinks from the right."""
    matrix, size = lax.stop_gradient(matrix), matrix.shape[1]
    if (n_parts := n_shards(matrix)) > 1:  # each device reduces its own groups to d rows
        matrix = _triangles(matrix.reshape(n_parts, -1, size)).reshape(-1, size)
    values, vectors = (part[0] for part in _right_singular(matrix[None]))
    kept = ratio(jnp.maximum(values - threshold, 0), values)
    return values, vectors, matmul(vectors * kept[None], vectors.T)


@jax.custom_jvp
def shrink(matrix: Float[Array, "M d"], threshold: Array) -> tuple[Array, Int[Array, ""]]:
    """Lower each singular value by `threshold`, stopping at zero; also count those that are left.

    The threshold is taken for a constant.
    """
    values, _, factor = _decompose(matrix, threshold)
    return matmul(matrix, factor), (values > threshold).sum(dtype=jnp.int32)


@shrink.defjvp
def _shrink_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The factor is a function of `GᵀG`, so its derivative is one of divided differences."""
    matrix, threshold, tangent = first_order_only(primals[0]), primals[1], tangents[0]
    values, vectors, factor = _decompose(matrix, threshold)
    high = jnp.maximum(values[:, None], values[None])
    low = jnp.minimum(values[:, None], values[None])
    both = ratio(ratio(threshold, low), high * (high + low))  # with `high − low` cancelled by hand
    one = ratio(ratio(high - threshold, high), (high - low) * (high + low))
    differences = jnp.where(low > threshold, both, jnp.where(high > threshold, one, 0))

    rotated = matmul(matrix, vectors)
    d_square = matmul(matmul(rotated.T, tangent), vectors)
    d_factor = matmul(differences * (d_square + d_square.T), vectors.T)
    result = matmul(matrix, factor), (values > threshold).sum(dtype=jnp.int32)
    no_tangent = zero_from_primal(result[1])
    return result, (matmul(tangent, factor) + matmul(rotated, d_factor), no_tangent)
