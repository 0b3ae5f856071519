"""One untuned call: a hierarchical model, averaged over its numbers of clusters."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from crucjax.core.fit import Fit
from crucjax.core.intervals import Uncertainty
from crucjax.core.observations import Data, Observations, check_data
from crucjax.core.status import Status, flag, worst
from crucjax.iterate.fixed_point import stopping
from crucjax.jaxutil import checks, stages
from crucjax.jaxutil.arrays import diagonal, identity_like
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record, take
from crucjax.methods.general.fitting import Result
from crucjax.methods.hierarchical.moments import Moments
from crucjax.methods.hierarchical.posterior import resize
from crucjax.methods.hierarchical.problem import Problem, Roles, check_roles, prepare
from crucjax.methods.mixture.state import ClusteredFit, canonical_order
from crucjax.methods.mixture.subsample import is_many
from crucjax.selection import by_criterion
from crucjax.selection.averaging import Average, Models, fit_in_full, mix
from crucjax.selection.candidates import MAX_CLUSTERS, N_MODELS, best_first, search, weigh

# About the sampling error of a variance that a million groups measure.
_TOL_OF_MANY = 1e-3


@record
class _NewGroups(Fit):
    responsibilities: Float[Array, "M K"]


@record
class AutoFit(ClusteredFit):
    """The result of `auto`; `coef` is the weighted mean of several models' coefficients.

    The clusters described are those of the heaviest model. Their arrays have room for 32 clusters,
    or one for each group, and are zero after the first `n_clusters`.

    Attributes:
        n_clusters: The heaviest model's K.
        responsibilities: The probability that each group belongs to each of its clusters.
        proportions: Its clusters' prior probabilities.
        weights: The models' posterior probabilities, heaviest first. `describe` names the models.
        bic: Minus twice their log-evidence, which is what BIC approximates; 0 where the weight is.
    """

    n_clusters: Int[Array, ""]
    responsibilities: Float[Array, "M K"]
    proportions: Float[Array, " K"]
    weights: Float[Array, " models"]
    bic: Float[Array, " models"]
    _roles: Roles = dataclasses.field(metadata={"static": True}, repr=False)
    _models: Models = dataclasses.field(repr=False)
    _order: Int[Array, " K"] = dataclasses.field(repr=False)  # of the heaviest one's clusters

    def describe(self) -> str:
        """Say which models were averaged, and with what weights. Call it outside `jit`."""
        if self.weights.ndim != 1:
            raise ValueError("describe takes one fit: index a batch with jax.tree.map first.")
        lines = (f"{w:6.1%}  {_name(*kind)}" for w, *kind in self._kinds() if w != 0)
        return "\n".join(lines)

    def _kinds(self) -> list[tuple[float, Any, Any]]:
        if isinstance(self._general, by_criterion.Averaged):
            return self._general.kinds()
        models = jax.device_get(self._models)
        order = np.argsort(-models.log_evidence, kind="stable")
        sizes, varies = np.count_nonzero(models.found.proportions, axis=1), models.kind.varies
        return list(zip(self.weights.tolist(), sizes[order], varies[order], strict=False))

    def for_new_groups(self, stats: Any, new_stats: Any) -> Fit | None:
        if self._general is not None:
            return super().for_new_groups(stats, new_stats)
        problem = prepare(stats, self._roles)
        return _new_groups(self, mix(self._models, problem, new_stats, None))

    def with_uncertainty(self, stats: Any, new_stats: Any) -> Uncertainty | None:
        if self._general is not None:
            return super().with_uncertainty(stats, new_stats)
        problem = prepare(stats, self._roles)
        coef = self.coef if new_stats is None else mix(self._models, problem, new_stats, None).coef
        return _uncertainty(self, problem, coef, mix(self._models, problem, new_stats, coef))


def _name(n_clusters: int, varies: bool) -> str:
    """The prefix is the method that comes nearest to the model."""
    clusters = "1 cluster" if n_clusters == 1 else f"{n_clusters} clusters"
    if varies:
        return f"mixed: {clusters} of groups that vary"
    return f"{'collective' if n_clusters == 1 else 'em'}: {clusters} of identical groups"


def auto(
    key: PRNGKeyArray,
    stats: Data,
    *,
    common: Sequence[int] = (),
    penalized: Sequence[Sequence[int]] = (),
    tol: ArrayLike | None = None,
    max_steps: int = 2000,
) -> AutoFit:
    """Fit a hierarchical model with each number of clusters, and average by their evidence.

    Each group has a noise variance of its own, and members may lie far from their center, so one
    wild group does the others no harm. It needs no setting and no test data, and does not depend on
    the features' units. With an intercept, it does best if the other features are centered.
    Gradients hold the set of models fixed, and flow through their fits and their weights.

    For `Observations` the models are those of `em` and `mixed`, with up to 8 clusters, and BIC
    stands in for their evidence.

    Args:
        key: Draws the sample on which more than 65,536 groups are searched, and nothing else.
        stats: From `summarize` or `observe`.
        common: The columns whose coefficients are the same in all groups.
        penalized: Blocks of further such columns, as for the basis of a curve. A block's
            coefficients are shrunk to 0 alike, by as much as the data calls for.
        tol: Stop at this relative change of the model's variances. By default 1e-9, or 1e-5 in
            float32, or 1e-3 for more than 65,536 groups, where each step takes seconds.
        max_steps: The most steps for any one model.
    """
    key = checks.key(key)
    check_data(stats)
    roles = check_roles(stats.n_features, common, penalized)
    if tol is None and is_many(stats.n_groups):
        tol = _TOL_OF_MANY
    stop = stopping(tol, max_steps, stats.dtype)
    if isinstance(stats, Observations):
        if len(penalized):
            raise ValueError(f"penalized is for Gaussian rows, but these are {stats.family}.")
        return _of_rows(*by_criterion.fit(key, stats, roles.shared, stop))
    problem = prepare(stats, roles)
    stop = stages.without_gradient(stop)
    shortlist = search(key, stages.without_gradient(problem), stop)
    return _fit(problem, fit_in_full(problem, shortlist, stop))


def _widen(clusters: Array, order: Array, n_places: int) -> Array:
    """The last axis, which is over clusters, in canonical order and at its public length."""
    return by_criterion.widen(clusters[..., order], n_places)


@program()
def _of_rows(averaged: by_criterion.Averaged, found: Result) -> AutoFit:
    widen = functools.partial(by_criterion.widen, n_places=min(MAX_CLUSTERS, len(found.labels)))
    ranked = best_first(-averaged.bic, len(averaged.bic))
    weights = averaged.weights[ranked]
    fields: Any = found.of_clustering() | dict.fromkeys(["_roles", "_models", "_order"])
    fields |= {"centers": widen(found.centers.T).T, "_general": averaged}
    return AutoFit(
        **fields,
        n_clusters=(found.model.proportions != 0).sum(dtype=jnp.int32),
        responsibilities=widen(found.groups.responsibilities),
        proportions=widen(found.model.proportions),
        weights=by_criterion.widen(weights, N_MODELS),
        bic=by_criterion.widen(jnp.where(weights != 0, averaged.bic[ranked], 0), N_MODELS),
    )


@program()
def _fit(problem: Problem, average: Average) -> AutoFit:
    models, roles = average.models, problem.frame.roles
    whole = dataclasses.replace(roles, has_context=True)  # so that all fits have one structure
    found, width = take(models.found, models.log_evidence.argmax()), average.coef.shape[1]
    centers = found.mean[None, :width] + jnp.pad(found.offsets, ((0, 0), (0, len(roles.shared))))
    alive = found.proportions != 0
    order = canonical_order(centers[:, roles.places], alive).astype(jnp.int32)
    widen = functools.partial(_widen, order=order, n_places=min(MAX_CLUSTERS, len(average.coef)))
    coef, memberships = problem.for_caller(average.coef), widen(average.memberships)
    ranked = best_first(models.log_evidence, len(models.log_evidence))
    weights, spare = weigh(models.log_evidence, models.kind)[ranked], (0, N_MODELS - len(ranked))
    return AutoFit(
        coef=coef,
        status=worst(problem.status, average.status, flag(~jnp.isfinite(coef), Status.NOT_FINITE)),
        n_steps=average.n_steps,
        centers=widen(jnp.where(alive[:, None], problem.for_caller(centers), 0).T).T,
        labels=memberships.argmax(1).astype(jnp.int32),
        _common=roles.shared,
        n_clusters=alive.sum(dtype=jnp.int32),
        responsibilities=memberships,
        proportions=widen(found.proportions),
        weights=jnp.pad(weights, spare),
        bic=jnp.pad(jnp.where(weights != 0, -2 * models.log_evidence[ranked], 0), spare),
        _roles=whole,
        _models=dataclasses.replace(models, found=resize(models.found, whole)),
        _order=order,
    )


@program()
def _new_groups(fit: AutoFit, mean: Moments) -> _NewGroups:
    memberships = _widen(mean.memberships, fit._order, len(fit.proportions))
    return _NewGroups(mean.coef, flag(~jnp.isfinite(mean.coef), Status.NOT_FINITE), memberships)


@program()
def _uncertainty(fit: AutoFit, problem: Problem, coef: Array, second: Moments) -> Uncertainty:
    assert second.covariance is not None
    frame, found = problem.frame, take(fit._models.found, fit._models.log_evidence.argmax())
    size, units = frame.roles.n_varying, frame.to_caller[None]
    shared = diagonal(found.covariance)[None, size : len(frame.intercept)].repeat(
        len(fit._order), 0
    )
    variances = jnp.concatenate([diagonal(found.center_covariance[..., :size]), shared], 1)
    errors = jnp.sqrt(variances[:, frame.roles.places]) * units
    errors = _widen(errors.T, fit._order, len(fit.proportions)).T
    unseen = identity_like(second.covariance) * (units == 0)[None]
    return Uncertainty(
        coef=coef,
        status=flag(~jnp.isfinite(second.noise_var), Status.NOT_FINITE),
        covariance=second.covariance,
        noise_var=second.noise_var,
        unidentified=jnp.broadcast_to(unseen, second.covariance.shape),
        center_std_error=jnp.where(fit.proportions[:, None] != 0, errors, 0),
    )
