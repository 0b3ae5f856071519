"""Each group as d equivalent rows: the square root of its statistics."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from crucjax.core.stats import Stats, feature_norms
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, matvec, ratio
from crucjax.jaxutil.batching import in_parts_if_huge
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.jacobi import eigh
from crucjax.linalg.lstsq import rank_cutoff
from crucjax.linalg.partial_out import rounding_scale, subtract


@record
class Reduced:
    """`SSE_m(origin + h) = rss_m + ‖root_m·h − target_m‖²`.

    Likelihoods in this form add squares, where those written with `XᵀX` subtract large terms.
    """

    root: Float[Array, "M d d"]
    target: Float[Array, "M d"]
    rss: Float[Array, " M"]
    count: Float[Array, " M"]
    rank: Float[Array, " M"]
    has_column: Bool[Array, "M d"]
    origin: Float[Array, " d"]
    typical_norms: Float[Array, " d"]  # of the features in one group

    @property
    def freedom(self) -> Float[Array, " M"]:
        """The degrees of freedom of `rss`."""
        return jnp.where(self.count <= self.rank, 0, self.count - self.rank)


def reduce(stats: Stats, origin: Float[Array, " d"]) -> Reduced:
    """Reduce the rows of `y − X·origin`, differentiably, although `eigh` is not."""
    squares = lax.stop_gradient(diagonal(stats.gram))
    has_column = squares != 0
    norms = jnp.where(has_column, jnp.sqrt(squares), feature_norms(stats)[None])
    reduce_part = functools.partial(_reduce, origin, has_column.any(0, keepdims=True))
    root, target, rss, rank, rounding = in_parts_if_huge(reduce_part, stats, norms)
    # An error that rounding could have caused is none. But if the groups' errors together stand
    # out from it, to drop the small ones would bias the noise.
    real = (rss.sum() > rounding.sum()) & (stats.count > rank)
    rss = jnp.where(rss <= jnp.where(real, 0, rounding), 0, rss)
    typical_norms = feature_norms(stats) / stats.n_groups**0.5
    return Reduced(root, target, rss, stats.count, rank, has_column, origin, typical_norms)


def square_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """An L with `L·Lᵀ = matrix`, differentiable while the rank stays the same."""
    zeros = jnp.zeros_like(matrix[:1])
    return reduce(Stats(matrix[None], zeros, zeros[:, 0], zeros[:, 0]), zeros[0]).root[0].T


def _reduce(origin: Array, used: Array, stats: Stats, norms: Array) -> tuple[Array, ...]:
    rounding, shifted = eps(stats.dtype), subtract(stats, origin)
    gram = stats.gram / norms[:, :, None] / norms[:, None, :]
    moment = shifted.moment / norms

    vectors, values = eigh(lax.stop_gradient(gram))
    kept = values > rank_cutoff(stats.dtype) * values.max(1, keepdims=True)
    # Any fixed map of the rows onto their span loses nothing. This one whitens them at the present
    # value; a series for (I + error)^(-1/2), where the error is 0, keeps them white nearby.
    whiten = vectors.mT * ratio(1, jnp.sqrt(jnp.where(kept, values, 0)))[:, :, None]
    identity = identity_like(gram)
    error = matmul(matmul(whiten, gram), whiten.mT) - jnp.where(kept[:, None], identity, 0)
    whiten = matmul(identity - error / 2 + 3 / 8 * matmul(error, error), whiten)
    root, target = matmul(whiten, gram), matvec(whiten, moment)

    rss = shifted.energy - dot(target, target)
    size = rounding_scale(stats, origin) + (matvec(whiten.mT, target) ** 2).sum(1)

    # A change of X can give Xᵀy a part outside the span. Rows of negligible weight, with a target
    # that is 0 but for its derivative, stand in the unused places and carry that part.
    spare = ~kept & (stats.count != 0)[:, None]
    outside = matvec(vectors.mT, moment - matvec(root.mT, target))
    target = jnp.where(spare, (outside - lax.stop_gradient(outside)) / rounding, target)
    root = jnp.where(spare[:, :, None], rounding * vectors.mT, root)
    root *= jnp.where(used, norms, 0)[:, None, :]
    return root, target, rss, kept.sum(1).astype(stats.dtype), 4 * rounding * size
