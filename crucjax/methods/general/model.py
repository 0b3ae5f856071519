"""A fitted model, and what it says of any groups: their coefficients, and how sure those are."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from crucjax.core.family import GAUSSIAN
from crucjax.core.fit import LinkedFit, Parts
from crucjax.core.intervals import Uncertainty
from crucjax.core.observations import Data, family_of
from crucjax.core.status import Status, flag
from crucjax.jaxutil.arrays import diagonal, identity_like, matmul
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.partial_out import Columns
from crucjax.methods.general import membership
from crucjax.methods.general.densities import Clusters, evaluate, shrinkage, source_of, weighted_sum
from crucjax.methods.general.step import Belief, believe
from crucjax.methods.mixture.information import Covariances, covariances


@record
class Groups(LinkedFit):
    """The posterior of some groups."""

    responsibilities: Float[Array, "M K"]


@record
class Known(Uncertainty):
    """With the covariances from which tables work out standard errors in their own units."""

    _: dataclasses.KW_ONLY
    _covariances: Covariances = dataclasses.field(repr=False)


@record
class Model:
    """The parameters, in the data's units."""

    clusters: Clusters
    proportions: Float[Array, " K"]
    penalties: Float[Array, " d"]
    odds: Float[Array, "K q"] | None  # for the traits, less those of the first cluster
    standardizer: Float[Array, "q q"] | None
    traits: Float[Array, "M q"] | None
    new_traits: Float[Array, "N q"] | None
    common: Columns = dataclasses.field(metadata={"static": True})
    hard: bool = dataclasses.field(metadata={"static": True})

    @property
    def membership_coef(self) -> Float[Array, "K q"] | None:
        """The odds for an intercept and the caller's columns."""
        if self.odds is None or self.standardizer is None:
            return None
        return matmul(self.odds, self.standardizer.T)

    def told(self, columns: Any, n_groups: int) -> Self:
        """The model, with the membership columns of so many new groups."""
        if self.standardizer is None:
            if columns is not None:
                raise ValueError("membership is only for a fit that was made with membership.")
            return self
        if columns is None:
            raise ValueError("The fit has membership, so pass the new groups' as membership.")
        columns = membership.check_membership(columns, n_groups, self.standardizer.dtype)
        if (size := len(self.standardizer) - 1) != columns.shape[1]:
            raise ValueError(f"membership has {columns.shape[1]} columns, but the fit had {size}.")
        return dataclasses.replace(self, new_traits=_standardize(columns, self.standardizer))

    def belief(self, rows: Data, new: bool) -> Belief:
        """The E-step of the groups that were fitted, or of `new` ones."""
        origin = lax.stop_gradient(matmul(self.proportions, self.clusters.centers))
        terms, log_priors = evaluate(source_of(rows, origin), self.clusters, None), None
        if self.odds is not None:
            traits = self.new_traits if new else self.traits
            assert traits is not None
            log_priors = membership.log_priors(self.odds, traits, self.clusters.alive)
        return believe(terms, self.proportions, log_priors, self.hard and not new)

    def new_groups(self, rows: Data) -> Groups:
        """The posterior of groups that the model has not seen."""
        return _new_groups(self, rows)

    def uncertainty(self, rows: Data, new_rows: Data | None) -> Known:
        """That of the fitted groups, or of `new_rows`. It takes Σ and the noise for known."""
        return _uncertainty(self, rows, new_rows)


_standardize = program()(membership.standardize)


def posterior_of(belief: Belief, family: str) -> Groups:
    """Each group's expected coefficients."""
    weights, each = belief.memberships, belief.terms.coef
    coef = (weights[..., None] * each).sum(0)
    linked = family != GAUSSIAN and len(weights) > 1
    parts = Parts(weights.T, jnp.moveaxis(each, 0, 1)) if linked else None
    status = flag(~jnp.isfinite(coef) | ~jnp.isfinite(belief.log_likelihood), Status.NOT_FINITE)
    return Groups(coef, status, weights.T, family=family, _parts=parts)


@program()
def _new_groups(model: Model, rows: Data) -> Groups:
    return posterior_of(model.belief(rows, True), family_of(rows))


@program()
def _uncertainty(model: Model, rows: Data, new_rows: Data | None) -> Known:
    clusters, trained = model.clusters, model.belief(rows, False)
    belief = trained if new_rows is None else model.belief(new_rows, True)
    weights = jnp.where((rows.count != 0)[None], trained.memberships, 0)
    precisions = model.penalties[None] * (clusters.alive / clusters.noise_var)[:, None]
    grams = weighted_sum(weights, trained.terms.information) + jax.vmap(jnp.diag)(precisions)
    found = covariances(
        clusters.centers,
        trained.terms.score,
        grams,
        weights,
        trained.priors,
        model.traits,
        model.common,
    )
    groups, shares = posterior_of(belief, family_of(rows)), belief.memberships

    def about_center(curvature: Array, coef: Array, center: Array) -> Array:
        """The spread about a known center, plus what the rows leave of the doubt about it."""
        miss = coef - groups.coef
        square = miss[:, :, None] * miss[:, None]
        if clusters.factor is None:
            return square + center[None]
        factor = jnp.broadcast_to(clusters.factor, (len(coef), *clusters.factor.shape))
        spread = matmul(matmul(factor, shrinkage(curvature, clusters.factor)[1]), factor.mT)
        left = identity_like(curvature) - matmul(spread, curvature)
        return square + spread + matmul(matmul(left, center[None]), left.mT)

    each = jax.vmap(about_center)(belief.terms.curvature, belief.terms.coef, found.known_centers)
    covariance = (shares[..., None, None] * each).sum(0)
    unseen = identity_like(covariance) * (diagonal(grams).sum(0) == 0)[None, None]
    noise = matmul(clusters.noise_var, shares) * (groups.family == GAUSSIAN)
    if model.standardizer is not None:
        odds = matmul(matmul(model.standardizer[None], found.odds), model.standardizer.T[None])
        found = dataclasses.replace(found, odds=odds)
    errors = found.std_errors(found.centers), found.std_errors(found.odds)
    return Known(
        coef=groups.coef,
        status=groups.status,
        covariance=covariance,
        noise_var=noise,
        unidentified=jnp.broadcast_to(unseen, covariance.shape),
        center_std_error=errors[0],
        membership_std_error=None if model.odds is None else errors[1].at[0].set(0),
        family=groups.family,
        _parts=groups._parts,
        _covariances=found,
    )
