"""Each group's rows under normal priors `N(μ_k, Σ)`, with derivatives of any order.

The answer is smooth in Σ and in `XᵀX` even where they are singular, but their square roots are
not. So square roots give only the values, which they keep exact beside a huge Σ. The derivatives
are written in terms of those values, and JAX differentiates that rule again for higher orders.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from crucjax.core.stats import Stats
from crucjax.jaxutil.arrays import diagonal, eps, identity_like, inner, matmul
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.whiten import whiten
from crucjax.methods.mixed.sqrt_stats import factor_of, reduce

# By how much, as a correlation, a covariance may miss being symmetric and positive semi-definite.
SLACK = 1e-3


@record
class Conditioned:
    """With unit noise, `−2·log-density` is `shared + distances`, plus `n·log 2π`.

    A is `XᵀX`. The last four fields serve the derivatives.
    """

    shared: Float[Array, " M"]
    distances: Float[Array, "M K"]
    means: Float[Array, "M d K"]  # h = μ + Σ·u
    scores: Float[Array, "M d K"]  # u = Xᵀ(y − X·h)
    retained: Float[Array, "M d d"]  # H = (I + Σ·A)⁻¹, the prior's part in h
    variance: Float[Array, "M d d"]  # V = H·Σ, that of the coefficients
    precision: Float[Array, "M d d"]  # W = A·H, that of the group's own estimate


@jax.custom_jvp
def condition(
    stats: Stats, centers: Float[Array, "M d K"], covariance: Float[Array, "#M d d"]
) -> Conditioned:
    """`stats` are in units of the noise. A Σ that is no covariance gives NaN."""
    rows = reduce(stats, jnp.zeros(stats.n_features, stats.dtype))
    factor = jnp.broadcast_to(jax.vmap(_factor)(covariance), stats.gram.shape)
    loadings = matmul(rows.root, factor)
    white = whiten(loadings)
    root = matmul(white.matrix, rows.root)
    residuals = matmul(white.matrix, rows.target[..., None] - matmul(rows.root, centers))
    gain = matmul(factor, white.loadings.mT)
    means = centers + matmul(gain, residuals)
    # A large Σ magnifies the rounding in that. What it leaves of the rows shows by how much.
    slip = rows.target[..., None] - matmul(rows.root, means) - matmul(white.matrix.mT, residuals)
    spread = matmul(whiten(loadings.mT).matrix, factor.mT)
    return Conditioned(
        shared=rows.rss + white.logdet,
        distances=(residuals**2).sum(1),
        means=means + matmul(gain, matmul(white.matrix, slip)),
        scores=matmul(root.mT, residuals),
        retained=identity_like(root) - matmul(gain, root),
        variance=matmul(spread.mT, spread),
        precision=matmul(root.mT, root),
    )


@condition.defjvp
def _condition_jvp(
    primals: tuple[Stats, Array, Array], tangents: tuple[Stats, Array, Array]
) -> tuple[Conditioned, Conditioned]:
    out, (d_stats, d_centers, d_covariance) = condition(*primals), tangents
    h, u, keep, v, w = out.means, out.scores, out.retained, out.variance, out.precision
    d_gram, d_moment = (d_stats.gram + d_stats.gram.mT) / 2, d_stats.moment[..., None]
    d_covariance = jnp.broadcast_to((d_covariance + d_covariance.mT) / 2, d_gram.shape)
    by_rows, by_prior = d_moment - matmul(d_gram, h), d_centers + matmul(d_covariance, u)
    # Only the sum of `shared` and a distance has a meaning, so its change may be split at will.
    return out, Conditioned(
        shared=d_stats.energy + inner(v, d_gram) + inner(w, d_covariance),
        distances=-(h * (d_moment + by_rows) + u * (d_centers + by_prior)).sum(1),
        means=matmul(v, by_rows) + matmul(keep, by_prior),
        scores=matmul(keep.mT, by_rows) - matmul(w, by_prior),
        retained=-_product(keep, d_covariance, w) - _product(v, d_gram, keep),
        variance=_product(keep, d_covariance, keep.mT) - _product(v, d_gram, v),
        precision=_product(keep.mT, d_gram, keep) - _product(w, d_covariance, w),
    )


def _product(left: Array, middle: Array, right: Array) -> Array:
    return matmul(matmul(left, middle), right)


def _factor(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    variances = jnp.maximum(diagonal(covariance), 0)
    scales = jnp.sqrt(variances[:, None] * variances[None])
    factor = factor_of(jnp.where(scales == 0, 0, (covariance + covariance.T) / 2))
    allowed = 2 * SLACK * scales + 32 * eps(covariance.dtype) * variances.max()
    valid = (jnp.abs(matmul(factor, factor.T) - covariance) <= allowed).all()
    return jnp.where(valid, factor, jnp.nan)
