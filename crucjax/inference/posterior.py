"""The model `h_m ~ Σ_k p_k N(μ_k, Σ)` at parameters that the caller gives."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats, check_stats, total
from crucjax.core.status import Status, flag, worst
from crucjax.inference.conditioning import SLACK, condition
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import at_least, dot, eps, matmul, matvec
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares


@record
class Posterior(Fit):
    """The result of `posterior`. `coef` holds each group's posterior mean.

    Attributes:
        log_likelihood: The log-density of each group's targets, constants included, with its
            cluster and its coefficients integrated out. It is 0 for a group with no rows.
        responsibilities: The probability that each group belongs to each cluster.
    """

    log_likelihood: Float[Array, " M"]
    responsibilities: Float[Array, "M K"]


def posterior(
    stats: Stats,
    centers: Float[ArrayLike, "*M K d"],
    noise_var: Float[ArrayLike, " *M"],
    *,
    proportions: Float[ArrayLike, "*M K"] | None = None,
    covariance: Float[ArrayLike, "*M d d"] | None = None,
) -> Posterior:
    """Each group's density, memberships and coefficients, at given parameters.

    The model is that of `mixed`, and without `covariance` that of `em`. Nothing is fitted, so a
    sampler or a network can supply the parameters. Each may have a leading axis of groups, to give
    every group a prior of its own. The result has derivatives of any order in every argument.

    Args:
        stats: From `summarize`.
        centers: μ, the clusters' mean coefficients.
        noise_var: σ², above 0.
        proportions: p, equal by default. They are divided by their sum, and some may be 0.
        covariance: Σ, that of a group's coefficients about its center. It may be singular.

    >>> import crucjax as cj
    >>> stats = cj.summarize([[1.0], [1.0]], [3.0, 0.0], [0, 1])
    >>> posterior(stats, [[-3.0], [3.0]], 0.1).responsibilities.round(2).tolist()
    [[0.0, 1.0], [0.5, 0.5]]
    """
    check_stats(stats)
    d = stats.n_features
    centers = _checked("centers", centers, stats, (None, d), "(clusters, features)")
    size = checks.count("The number of centers", centers.shape[-2])
    noise_var = _checked("noise_var", noise_var, stats, (), "one number")
    if checks.is_readable(noise_var) and not (np.asarray(noise_var) > 0).all():
        raise ValueError(f"noise_var must be above 0, but got {np.min(noise_var)}.")
    if proportions is not None:
        proportions = _checked("proportions", proportions, stats, (size,), "one for each center")
        if checks.is_readable(proportions) and not _are_shares(np.asarray(proportions)).all():
            raise ValueError("proportions must be at least 0, and not all 0.")
    if covariance is not None:
        covariance = _checked("covariance", covariance, stats, (d, d), "(features, features)")
        if checks.is_readable(covariance):
            _check_covariance(np.asarray(covariance))
    return _posterior(stats, centers, noise_var, proportions, covariance)


@program()
def _posterior(
    stats: Stats, centers: Array, noise_var: Array, shares: Array | None, covariance: Array | None
) -> Posterior:
    n_groups, size = stats.n_groups, centers.shape[-2]
    centers = jnp.broadcast_to(centers, (n_groups, *centers.shape[-2:])).mT
    noise_var = jnp.broadcast_to(jnp.where(noise_var > 0, noise_var, jnp.nan), (n_groups,))
    scaled = Stats(
        stats.gram / noise_var[:, None, None],
        stats.moment / noise_var[:, None],
        stats.energy / noise_var,
        stats.count,
    )
    if covariance is None:
        (shared, distances), means, status = _errors(scaled, centers), centers, jnp.int32(0)
    else:
        found = condition(scaled, centers, covariance.reshape(-1, *stats.gram.shape[1:]))
        shared, distances, means = found.shared, found.distances, found.means
        # A direction that rounding hides in all groups' sums is missing from their square roots.
        status = least_squares(lax.stop_gradient(total(stats))).status

    shares = jnp.ones(size, stats.dtype) if shares is None else shares
    memberships, evidence = _bayes(jnp.broadcast_to(shares, distances.shape), -distances / 2)
    log_likelihood = evidence - (shared + stats.count * jnp.log(2 * jnp.pi * noise_var)) / 2
    coef = matvec(means, memberships)
    finite = jnp.isfinite(log_likelihood) & jnp.isfinite(coef).all(1)
    status = worst(status, flag(~finite, Status.NOT_FINITE))
    return Posterior(coef, status, log_likelihood, memberships)


def _errors(stats: Stats, centers: Float[Array, "M d K"]) -> tuple[Array, Float[Array, "M K"]]:
    """Each group's squared error under its best center, and how much the others add to it.

    Expanded about that center, a large signal cancels once, and does not sway the memberships.
    """
    rough = (centers * (matmul(stats.gram, centers) - 2 * stats.moment[..., None])).sum(1)
    best = jnp.take_along_axis(centers, rough.argmin(1)[:, None, None], axis=2)
    best = lax.stop_gradient(best)
    shifts, left = centers - best, stats.moment[..., None] - matmul(stats.gram, best)
    error = stats.energy - dot(best[..., 0], stats.moment + left[..., 0])
    return at_least(error, 0), (shifts * (matmul(stats.gram, shifts) - 2 * left)).sum(1)


def _bayes(shares: Float[Array, "M K"], scores: Float[Array, "M K"]) -> tuple[Array, Array]:
    """Memberships and log-evidence. With no logarithm of a share, one of 0 has derivatives too."""
    shares = jnp.where(_are_shares(shares)[:, None], shares, jnp.nan)
    shares /= shares.sum(1, keepdims=True)
    top = lax.stop_gradient((scores + jnp.log(shares)).max(1, keepdims=True))
    # Only a share of about 0 lets its cluster's score exceed `top` by this much.
    most = math.log(jnp.finfo(scores.dtype).max)
    ceiling = jnp.where(shares == 0, most / 2, jnp.full_like(shares, most - 1))
    odds = shares * jnp.exp(jnp.minimum(scores - top, ceiling))
    sums = odds.sum(1, keepdims=True)
    return odds / sums, (top + jnp.log(sums))[:, 0]


def _are_shares(shares: Any) -> Any:
    return (shares >= 0).all(-1) & (shares > 0).any(-1)


def _checked(name: str, value: Any, stats: Stats, shape: tuple[Any, ...], meaning: str) -> Any:
    """A finite parameter of the sums' dtype, for all groups or for each."""
    value = checks.array(name, value)
    if value.ndim == len(shape) + 1:
        checks.shape(name, value, (stats.n_groups, *shape), f"{meaning}, for each group")
    else:
        checks.shape(name, value, shape, f"{meaning}; it may have a leading axis of groups")
    value = value.astype(stats.dtype)
    if checks.is_readable(value) and not np.isfinite(jax.device_get(value)).all():
        raise ValueError(f"{name} must be finite.")
    return value


def _check_covariance(covariance: np.ndarray) -> None:
    variances = np.abs(np.diagonal(covariance, 0, -2, -1)).astype(float)
    rounding = 16 * eps(covariance.dtype) * variances.max(-1, keepdims=True)
    scales = np.sqrt(variances + rounding / SLACK + np.finfo(float).tiny)
    correlations = covariance / scales[..., None] / scales[..., None, :]
    if not np.abs(correlations - correlations.mT).max() <= SLACK:
        raise ValueError("covariance must be symmetric. From a Cholesky factor L, pass L @ L.T.")
    if np.linalg.eigvalsh(correlations).min() < -SLACK:
        raise ValueError(
            "covariance must be positive semi-definite, but has a negative eigenvalue."
        )
