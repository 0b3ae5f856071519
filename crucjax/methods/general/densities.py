"""What each group's rows say about one cluster: their density under it, and its derivatives."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.observations import Data, Likelihood, Observations
from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.iterate.newton import Local, ascend, newton_point
from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import dot, eps, identity_like, matmul, matvec
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.gauss_jordan import invert
from crucjax.methods.mixed.posterior import believe, expected_errors, posterior_means, times
from crucjax.methods.mixed.sqrt_stats import Reduced, reduce

Source = Likelihood | Reduced


def source_of(data: Data, origin: Float[Array, " d"]) -> Source:
    """The rows as densities take them. Sums lose least if `origin` is near their fit."""
    return Likelihood.of(data) if isinstance(data, Observations) else reduce(data, origin)


@record
class Clusters:
    """The parameters that the densities depend on."""

    centers: Float[Array, "K d"]
    noise_var: Float[Array, " K"]  # 1 unless the rows are Gaussian
    factor: Float[Array, "d r"] | None  # L, unless all members equal their center
    alive: Array


@record
class Terms:
    """For each group under one cluster, or with a leading axis under each.

    The gradient of `density` is `score` in the center, and
    `(score·scoreᵀ − skew·skewᵀ − information)·L` in L.
    """

    density: Float[Array, " M"]  # its logarithm
    magnitude: Float[Array, " M"]  # of what cancels in it
    score: Float[Array, "M d"]
    information: Float[Array, "M d d"]  # about the center
    curvature: Float[Array, "M d d"]  # about the group's own coefficients
    skew: Float[Array, "M d"]
    coef: Float[Array, "M d"]  # the likeliest coefficients
    errors: Float[Array, " M"]  # the expected squared error, if the rows are Gaussian
    modes: Float[Array, "M r"] | None = None  # the likeliest u, where that takes a search


def evaluate(source: Source, clusters: Clusters, modes: Float[Array, "K M r"] | None) -> Terms:
    """The terms of every cluster. The search for each u begins at `modes`, or else at 0."""
    centers, variances, factor = clusters.centers, clusters.noise_var, clusters.factor
    if isinstance(source, Reduced):
        each = _gaussian_copies if factor is None else functools.partial(_gaussian, factor)
        return jax.vmap(functools.partial(each, source))(centers, variances)
    if factor is None:
        return jax.vmap(functools.partial(_copies, source))(centers)
    if modes is None:
        modes = jnp.zeros((len(centers), len(source.constant), factor.shape[1]), factor.dtype)
    laplace = jax.jit(_laplace)  # traced once for its shapes and for the loop
    if len(centers) == 1:
        return jax.tree.map(lambda a: a[None], laplace(source, centers[0], factor, modes[0]))
    shapes = jax.eval_shape(laplace, source, centers[0], factor, modes[0])

    # One at a time, so that memory holds one cluster's rows and a spare cluster costs nothing.
    def one(_: None, cluster: tuple[Array, ...]) -> tuple[None, Terms]:
        center, start, alive = cluster
        blank = functools.partial(jax.tree.map, jnp.zeros_like, shapes)
        return None, loops.cond(alive, lambda: laplace(source, center, factor, start), blank)

    return loops.scan(one, None, (centers, modes, clusters.alive))[1]


def pool(source: Source, clusters: Clusters, terms: Terms, weights: Float[Array, "K M"]) -> Stats:
    """Each cluster's information and score, as the sums whose least squares is Newton's step."""
    if isinstance(source, Likelihood) and clusters.factor is None:
        # Straight from the rows it is a few large products, and `terms` need not hold them.
        rows = source.at(source.offset[None] + source.columns(clusters.centers))
        shares, x = source.to_tiles(weights.T).T[..., None], source.x.reshape(len(source.x), -1)
        score = matmul((shares * rows.mean).reshape(len(weights), -1), x.T)
        gram = lax.map(
            lambda row_weights: matmul(x * row_weights[None], x.T),
            lax.stop_gradient(shares * rows.variance).reshape(len(weights), -1),
        )
    else:
        score, gram = weighted_sum(weights, terms.score), weighted_sum(weights, terms.information)
    return Stats(lax.stop_gradient(gram), score, jnp.zeros_like(score[:, 0]), weights.sum(1))


def weighted_sum(weights: Float[Array, "K M"], values: Float[Array, "K M ..."]) -> Array:
    """Each cluster's sum over the groups."""
    flat = matmul(weights[:, None], values.reshape(*weights.shape, -1))
    return flat.reshape(len(weights), *values.shape[2:])


def shrinkage(curvature: Float[Array, "M d d"], factor: Array) -> tuple[Array, Array, Array]:
    """`A·L`; the covariance of u, `(I + Lᵀ·A·L)⁻¹`; and the log-determinant of its inverse."""
    image = times(curvature, factor)
    inner = times(image.mT, factor)
    return image, *invert(inner + identity_like(inner))


def _gaussian_copies(rows: Reduced, center: Array, variance: Array) -> Terms:
    residuals = rows.target - matvec(rows.root, (center - rows.origin)[None])
    errors, gram = rows.rss + dot(residuals, residuals), matmul(rows.root.mT, rows.root) / variance
    score, constant = matvec(rows.root.mT, residuals), rows.count * jnp.log(2 * jnp.pi * variance)
    magnitude = (errors + jnp.abs(residuals * rows.target).sum(1)) / variance + jnp.abs(constant)
    density, coef = -(errors / variance + constant) / 2, jnp.broadcast_to(center, score.shape)
    return Terms(density, magnitude, score / variance, gram, gram, 0 * score, coef, errors)


def _gaussian(factor: Array, rows: Reduced, center: Array, variance: Array) -> Terms:
    square = jnp.pad(factor, ((0, 0), (0, len(factor) - factor.shape[1])))
    one = Population(center[None], jnp.ones_like(center[:1]), square, variance, 0 * variance)
    belief = believe(rows, one, jnp.full_like(rows.count, variance))
    marginal, residuals = belief.marginal, belief.residuals[..., 0]
    root = matmul(marginal.white.matrix, marginal.root)
    score, reach = matvec(root.mT, residuals), jnp.abs(marginal.target).sum(1)
    return Terms(
        density=-(dot(residuals, residuals) + marginal.constant) / 2,
        magnitude=(marginal.conditioning + reach) * (1 + jnp.abs(residuals).sum(1))
        + jnp.abs(marginal.constant),
        score=score,
        information=matmul(root.mT, root),
        curvature=matmul(marginal.root.mT, marginal.root),
        skew=0 * score,
        coef=posterior_means(rows, one, belief),
        errors=expected_errors(rows, belief),
    )


def _copies(rows: Likelihood, center: Array) -> Terms:
    each = rows.at(rows.offset + rows.columns(center[None])[0])
    density, gram = rows.total(each.value), rows.gram(each.variance)
    score = rows.total(rows.x * each.mean[None])
    coef, magnitude = jnp.broadcast_to(center, score.shape), _magnitude(rows, density)
    return Terms(
        density + rows.constant, magnitude, score, gram, gram, 0 * score, coef, 0 * density
    )


def _magnitude(rows: Likelihood, density: Array) -> Float[Array, " M"]:
    return jnp.abs(density) + rows.size


def _laplace(rows: Likelihood, center: Array, factor: Array, start: Array) -> Terms:
    """Laplace's approximation: the integrand at its mode, over the root of its curvature there."""
    seen = rows.along(center, factor)
    fixed, start = lax.stop_gradient((seen, start))
    modes = newton_point(_toward_mode, seen, ascend(functools.partial(_look, fixed), start)[0])
    each = rows.at(seen.linear(modes))
    fit, slope = rows.total(each.value), rows.total(rows.x * each.mean[None])
    curvature = rows.gram(each.variance)
    image, doubt, logdet = shrinkage(curvature, factor)
    gain = matmul(image, doubt)

    # The curvature moves with the mode, and so does its determinant.
    tiles = jnp.moveaxis(rows.to_tiles(doubt), 0, -1)[..., None]
    leverage = (seen.x[:, None] * seen.x[None] * tiles).sum((0, 1))
    tilt = -rows.total(rows.x * (each.skew * leverage)[None]) / 2
    skew = tilt - matvec(gain, matmul(tilt, factor))
    # At the mode `Lᵀ·slope = u`, and what rounding leaves of that is taken out.
    slope -= matvec(gain, matmul(slope, factor) - modes)
    return Terms(
        density=fit + rows.constant - (dot(modes, modes) + logdet) / 2,
        magnitude=_magnitude(rows, fit),
        score=slope + skew,
        information=curvature - matmul(gain, image.mT),
        curvature=curvature,
        skew=skew,
        coef=center[None] + matmul(modes, factor.T),
        errors=0 * fit,
        modes=modes,
    )


def _look(rows: Likelihood, modes: Array) -> Local:
    each = rows.at(rows.linear(modes))
    fit, slope = rows.total(each.value), rows.total(rows.x * each.mean[None]) - modes
    curvature = rows.gram(each.variance)
    step = matvec(invert(curvature + identity_like(curvature))[0], slope)
    rounding = 8 * eps(fit.dtype) * _magnitude(rows, fit)
    # The last step squares what is left.
    settled = ~(dot(step, slope) > eps(fit.dtype) ** (2 / 3) + 64 * eps(fit.dtype) * rounding)
    return Local(fit - dot(modes, modes) / 2, rounding, step, settled)


def _toward_mode(rows: Likelihood, modes: Array) -> Array:
    return modes + _look(rows, modes).step
