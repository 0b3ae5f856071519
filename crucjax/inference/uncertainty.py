"""How far to trust a fit: standard errors, and intervals for coefficients and predictions."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from crucjax.core.fit import Fit, predict
from crucjax.core.stats import Stats, total
from crucjax.core.status import Status, flag, worst
from crucjax.inference.center_errors import center_std_error
from crucjax.inference.models import belief, check_fit, populations, reduce_near
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, matvec
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record, take
from crucjax.linalg.lstsq import degrees_of_freedom, least_squares, residual_sse
from crucjax.methods.collective import CollectiveFit
from crucjax.methods.individual import IndividualFit
from crucjax.methods.mixed.posterior import Belief, Population, doubt, fit_centers
from crucjax.methods.mixed.sqrt_stats import Reduced
from crucjax.methods.mixture.state import ClusteredFit


@record
class Interval:
    """Lower and upper bounds, of one shape."""

    lower: Array
    upper: Array


@record
class Uncertainty(Fit):
    """A normal approximation to what is known about each group's coefficients.

    Attributes:
        covariance: The expected square of the error of `coef`.
        noise_var: The variance of a new row about its group's line.
        unidentified: Its range is the directions about which the rows say nothing and the method
            borrows nothing. Intervals are infinite along them.
        center_std_error: The standard errors of the fit's centers; None if it has none.
    """

    covariance: Float[Array, "M d d"]
    noise_var: Float[Array, " M"]
    unidentified: Float[Array, "M d d"]
    center_std_error: Float[Array, "K d"] | None

    def coef_interval(self, level: ArrayLike = 0.9) -> Interval:
        """An interval for each coefficient of each group, (M, d)."""
        unknown = diagonal(self.unidentified) > eps(self.coef.dtype) ** 0.75
        return _interval(self.coef, jnp.where(unknown, jnp.inf, diagonal(self.covariance)), level)

    def prediction_interval(
        self,
        x: Float[ArrayLike, "... d"],
        groups: Int[ArrayLike, " rows"] | None = None,
        level: ArrayLike = 0.9,
    ) -> Interval:
        """An interval for the target of each new row; `x` and `groups` are as in `predict`."""
        mean = predict(self, x, groups)
        groups = None if groups is None else jnp.asarray(groups)
        return _interval(mean, _row_variances(self, jnp.asarray(x, mean.dtype), groups), level)


def _interval(mean: Array, variance: Array, level: ArrayLike) -> Interval:
    level = checks.setting("level", level, mean.dtype, zero=False)
    if not checks.is_traced(level) and level >= 1:
        raise ValueError(f"level must be below 1, such as 0.9 for 90%, but got {level}.")
    margin = jax.scipy.special.ndtri((1 + level) / 2) * jnp.sqrt(jnp.maximum(variance, 0))
    return Interval(mean - margin, mean + margin)


@program()
def _row_variances(known: Uncertainty, x: Array, groups: Array | None) -> Array:
    def variance(row_and_group: tuple[Array, Array]) -> Array:
        row, group = row_and_group
        outside = matvec(known.unidentified[group], row)
        unknown = dot(outside, outside) > eps(x.dtype) ** 0.75 * dot(row, row)
        spread = dot(row, matvec(known.covariance[group], row)) + known.noise_var[group]
        return jnp.where(unknown, jnp.inf, spread)

    owners = jnp.repeat(jnp.arange(len(x)), x.shape[1]) if groups is None else groups
    rows = x.reshape(-1, x.shape[-1])
    # In batches, since all rows at once would gather rows×d×d numbers.
    return lax.map(variance, (rows, owners), batch_size=256).reshape(x.shape[:-1])


def uncertainty(fit: Fit, stats: Stats, new_stats: Stats | None = None) -> Uncertainty:
    """The uncertainty of a fit of `individual`, `collective`, `em`, `kmeans`, `mixed` or `auto`.

    It allows for doubt about each group's cluster, for the error of the centers and, for `auto`,
    for doubt about the model. It takes the method's model for true, and Σ and the noise for known.

    Args:
        fit: The result of one of those methods.
        stats: What the fit was made from.
        new_stats: If given, the result is for these groups, as in `new_groups`.
    """
    check_fit(fit, stats, new_stats)
    if isinstance(fit, ClusteredFit):
        return _of_clusters(fit, stats, new_stats)
    if isinstance(fit, IndividualFit | CollectiveFit):
        return _of_least_squares(fit, stats, new_stats)
    raise TypeError(
        f"A {type(fit).__name__} has no probability model to give intervals from. "
        "Use auto, mixed, em, kmeans, individual or collective."
    )


@program()
def _of_least_squares(
    fit: IndividualFit | CollectiveFit, stats: Stats, new_stats: Stats | None
) -> Uncertainty:
    """Classical intervals, with one noise variance; a ridge is read as a prior."""
    groups = stats if new_stats is None else new_stats
    fitted = total(stats) if isinstance(fit, CollectiveFit) else stats
    plain = least_squares(fitted)
    freedom = degrees_of_freedom(fitted, plain).sum()
    noise_var = residual_sse(fitted, plain).sum() / jnp.where(freedom == 0, 1, freedom)
    solution = least_squares(fitted if isinstance(fit, CollectiveFit) else groups, fit.ridge)
    return Uncertainty(
        coef=jnp.broadcast_to(solution.coef, groups.moment.shape),
        status=worst(fit.status, solution.status),
        covariance=jnp.broadcast_to(noise_var * solution.inverse, groups.gram.shape),
        noise_var=jnp.full_like(groups.count, noise_var),
        # With no degrees of freedom the noise is unknown, and so is everything else.
        unidentified=jnp.broadcast_to(
            jnp.where(freedom == 0, identity_like(solution.null), solution.null), groups.gram.shape
        ),
        center_std_error=None,
    )


@program()
def _of_clusters(fit: ClusteredFit, stats: Stats, new_stats: Stats | None) -> Uncertainty:
    weights, models = populations(fit, stats)
    known = reduce_near(fit, stats)
    rows = known if new_stats is None else reduce_near(fit, new_stats)
    groups = stats if new_stats is None else new_stats

    def moments(model: Population) -> tuple[Array, Array, Array]:
        trained = belief(fit, known, model)
        posterior = trained if new_stats is None else belief(fit, rows, model)
        center_covariance = fit_centers(known, trained, fit._common)[0].inverse
        covariance = _covariance(rows, model, posterior, center_covariance)
        return posterior.coef, covariance, _expected_noise(rows, model, posterior)

    coefs, covariances, noises = lax.map(moments, models)

    def average(values: Array) -> Array:
        return jnp.tensordot(weights, values, 1, precision=lax.Precision.HIGHEST)

    coef = fit.coef if new_stats is None else average(coefs)
    apart = coefs - coef[None]
    heaviest = take(models, 0)
    return Uncertainty(
        coef=coef,
        status=worst(fit.status, flag(~jnp.isfinite(coefs), Status.NOT_FINITE)),
        covariance=average(covariances + apart[..., :, None] * apart[..., None, :]),
        noise_var=average(noises),
        unidentified=jnp.zeros_like(groups.gram),
        center_std_error=center_std_error(
            known, heaviest, belief(fit, known, heaviest), fit._common
        ),
    )


def _covariance(
    rows: Reduced, model: Population, posterior: Belief, center_covariance: Float[Array, "K d d"]
) -> Float[Array, "M d d"]:
    """The prior's spread that the rows leave, plus the noise that they let in (Joseph's form)."""
    memberships, spread = posterior.memberships, model.covariance[None]
    centers = matmul(memberships.T, center_covariance.reshape(len(memberships), -1))
    prior = (
        spread
        + doubt(memberships, model.centers - rows.origin[None])
        + centers.reshape(rows.root.shape)
    )
    left = identity_like(spread) - matmul(spread, posterior.marginal.stats.gram)
    gain = matmul(spread, posterior.marginal.weighted_root.mT)
    return matmul(matmul(left, prior), left.mT) + matmul(gain, gain.mT)


def _expected_noise(rows: Reduced, model: Population, posterior: Belief) -> Float[Array, " M"]:
    """The posterior mean of each group's noise variance, which exceeds 1 / its mean precision."""
    narrowing = 1 + model.noise_dispersion * rows.count
    return posterior.variances * narrowing / (narrowing - 2 * model.noise_dispersion)
