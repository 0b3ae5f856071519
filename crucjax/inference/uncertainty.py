"""How far to trust a fit: standard errors, and intervals for coefficients and predictions."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from crucjax.core.fit import Fit
from crucjax.core.intervals import Uncertainty
from crucjax.core.observations import Data, family_of
from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.core.status import Status, flag, gravest, worst
from crucjax.inference.center_errors import center_std_error
from crucjax.inference.models import as_given_to, check_answer, check_fit, condition
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import identity_like, matmul
from crucjax.jaxutil.compile import program
from crucjax.linalg.partial_out import joint_least_squares
from crucjax.linalg.whiten import whiten
from crucjax.methods.mixed.basis import Basis, basis_for
from crucjax.methods.mixed.posterior import Belief, pool, posterior_means, times, with_prior
from crucjax.methods.mixed.sqrt_stats import Reduced
from crucjax.methods.mixture.penalty import penalties


def uncertainty(
    fit: Fit,
    stats: Data,
    new_stats: Data | None = None,
    *,
    membership: Float[ArrayLike, "N q"] | None = None,
) -> Uncertainty:
    """The uncertainty of a fit of `individual`, `collective`, `em`, `kmeans`, `mixed` or `auto`.

    It allows for doubt about each group's cluster, for the error of the centers and, for `auto`,
    for doubt about the model. It takes the method's model for true, and Σ and the noise for known.
    A ridge is read as a prior.

    Args:
        fit: The result of one of those methods, or a `Fit` that defines `with_uncertainty`.
        stats: What the fit was made from.
        new_stats: If given, the result is for these groups, as in `new_groups`.
        membership: Their columns, if the fit has membership.
    """
    check_fit(fit, stats, new_stats)
    if not fit.has_uncertainty:
        raise TypeError(
            f"A {type(fit).__name__} has no probability model to give intervals from. Use auto, "
            "mixed, em, kmeans, individual or collective, or a Fit that defines with_uncertainty."
        )
    if new_stats is not None:
        fit = fit._with_membership(membership, new_stats.n_groups)
    elif membership is not None:
        raise ValueError("membership is for new_stats. The fit knows that of its own groups.")
    sums, new_sums = as_given_to(fit, stats, new_stats)
    known = fit.with_uncertainty(sums, new_sums)
    if known is None and type(fit)._population is not Fit._population:
        return _from_population(fit, sums, new_sums)
    groups = new_stats or stats
    check_answer(fit, "with_uncertainty", known, Uncertainty, groups)
    assert known is not None
    shapes = {"gram": (groups.n_groups, *[groups.n_features] * 2), "count": (groups.n_groups,)}
    for field, like in (("covariance", "gram"), ("unidentified", "gram"), ("noise_var", "count")):
        checks.shape(field, getattr(known, field), shapes[like], f"that of the groups' {like}")
    status = _gravest(fit.status, known.status)
    return dataclasses.replace(known, status=status, family=family_of(stats))


_gravest = program()(gravest)


@program()
def _from_population(fit: Any, stats: Stats, new_stats: Stats | None) -> Uncertainty:
    model = fit._population(stats)
    known, trained = condition(fit, model, stats)
    rows, posterior = (known, trained) if new_stats is None else condition(fit, model, new_stats)
    coef = fit.coef if new_stats is None else posterior_means(rows, model, posterior)

    basis = basis_for(known, model)
    clusters = pool(known, trained.marginal.sums(basis.matrix), trained.memberships, basis)
    precisions = penalties(fit.ridge, fit._common, *model.centers.shape) / model.noise_var
    clusters = with_prior(clusters, precisions, known.origin, basis)
    center_covariance = joint_least_squares(clusters, fit._common).inverse
    unseen = jnp.where(known.has_column.any(0)[None, None], 0, identity_like(rows.root))
    return Uncertainty(
        coef=coef,
        status=worst(fit.status, flag(~jnp.isfinite(coef), Status.NOT_FINITE)),
        covariance=_covariance(model, posterior, basis, center_covariance),
        noise_var=_expected_noise(rows, model, posterior),
        unidentified=jnp.broadcast_to(unseen, rows.root.shape),
        center_std_error=center_std_error(known, model, trained, fit._common, clusters.gram),
    )


def _covariance(
    model: Population, posterior: Belief, basis: Basis, center_covariance: Float[Array, "K d d"]
) -> Float[Array, "M d d"]:
    """The spread about a known center, plus what the rows leave of the doubt about that center.

    `center_covariance` is in the basis. Each term is a square, so nothing large cancels.
    """
    memberships, root, white = (
        posterior.memberships.T,
        posterior.marginal.root,
        posterior.marginal.white,
    )
    spread = times(whiten(times(root, model.factor).mT).matrix, model.factor.T)

    centers = basis.coordinates(model.centers).T
    apart = centers[None] - matmul(memberships, centers.T)[..., None]
    doubt = matmul(apart * memberships[:, None], apart.mT)
    doubt += matmul(memberships, center_covariance.reshape(centers.shape[1], -1)).reshape(
        root.shape
    )
    seen = matmul(white.matrix, times(root, basis.matrix))
    left = basis.matrix[None] - times(matmul(seen.mT, white.loadings), model.factor.T).mT
    return matmul(spread.mT, spread) + matmul(matmul(left, doubt), left.mT)


def _expected_noise(rows: Reduced, model: Population, posterior: Belief) -> Float[Array, " M"]:
    """The posterior mean of each group's noise variance, which exceeds 1 / its mean precision."""
    narrowing = 1 + model.noise_dispersion * rows.count
    return posterior.variances * narrowing / (narrowing - 2 * model.noise_dispersion)
