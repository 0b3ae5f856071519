"""One untuned call: a hierarchical model, averaged over its numbers of clusters."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from crucjax.core.fit import Fit
from crucjax.core.intervals import Uncertainty
from crucjax.core.stats import Stats, check_stats
from crucjax.core.status import Status, flag, worst
from crucjax.iterate.fixed_point import Stopping, stopping
from crucjax.jaxutil import checks, stages
from crucjax.jaxutil.arrays import diagonal, identity_like
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import put, record, select, take
from crucjax.methods.hierarchical.estimates import Estimate, Moments, evaluate, for_caller, moments
from crucjax.methods.hierarchical.problem import Problem, Roles, check_roles, prepare
from crucjax.methods.hierarchical.state import Kind, State
from crucjax.methods.mixture.state import ClusteredFit, canonical_order
from crucjax.selection.candidates import MAX_CLUSTERS, N_MODELS, Candidate, fit_candidates, weigh


@record
class _Models:
    """The models behind an `AutoFit`, heaviest first."""

    roles: Roles = dataclasses.field(metadata={"static": True})
    kinds: Kind
    states: State
    sizes: Int[Array, " models"]
    cautious_weights: Float[Array, " models"]
    n_used: Int[Array, ""]
    order: Int[Array, " K"]  # of the first one's clusters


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
    _models: _Models = dataclasses.field(repr=False)

    def describe(self) -> str:
        """Say which models were averaged, and with what weights. Call it outside `jit`."""
        if self.weights.ndim != 1:
            raise ValueError("describe takes one fit: index a batch with jax.tree.map first.")
        models = (a.tolist() for a in (self.weights, self._models.sizes, self._models.kinds.varies))
        return "\n".join(
            f"{weight:6.1%}  {_name(size, varies)}"
            for weight, size, varies in zip(*models, strict=False)
            if weight != 0
        )

    def for_new_groups(self, stats: Stats, new_stats: Stats) -> Fit:
        problem = prepare(stats, self._models.roles)
        return _new_groups(self, problem, _mix(self, problem, new_stats, None)[0])

    def with_uncertainty(self, stats: Stats, new_stats: Stats | None) -> Uncertainty:
        problem = prepare(stats, self._models.roles)
        coef = self.coef if new_stats is None else self.for_new_groups(stats, new_stats).coef
        return _uncertainty(self, problem, coef, *_mix(self, problem, new_stats, coef))


def _name(n_clusters: int, varies: bool) -> str:
    """The prefix is the method that comes nearest to the model."""
    clusters = "1 cluster" if n_clusters == 1 else f"{n_clusters} clusters"
    if varies:
        return f"mixed: {clusters} of groups that vary"
    return f"{'collective' if n_clusters == 1 else 'em'}: {clusters} of identical groups"


def auto(
    key: PRNGKeyArray,
    stats: Stats,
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

    Args:
        key: Draws the sample on which more than 65,536 groups are searched, and nothing else.
        stats: From `summarize`.
        common: The columns whose coefficients are the same in all groups.
        penalized: Blocks of further such columns, as for the basis of a curve. A block's
            coefficients are shrunk to 0 alike, by as much as the data calls for.
        tol: Stop at this relative change of the model's variances. By default 1e-9, or 1e-5 in
            float32.
        max_steps: The most steps for any one model.
    """
    key = checks.key(key)
    check_stats(stats)
    stop = stopping(tol, max_steps, stats.dtype)
    problem = prepare(stats, check_roles(stats.n_features, common, penalized))
    chosen, n_used = fit_candidates(key, *_without_gradient((problem, stop)))
    n_turns = stages.at_most(n_used, len(chosen.size))
    total = stages.repeat(n_turns, _add_model, _no_models(problem, chosen), problem, chosen, stop)
    return _fit(problem, chosen, n_used, total, stop)


def _without_gradient(tree: tuple) -> tuple:
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if checks.is_traced(leaf) else leaf, tree
    )


@record
class _Total:
    """The models that have been added. Their odds are against the search's best evidence."""

    coef: Float[Array, "M D"]
    odds: Float[Array, ""]
    log_evidence: Float[Array, " models"]
    states: State
    centers: Float[Array, "K D"]  # this and the rest are the first model's
    proportions: Float[Array, " K"]
    memberships: Float[Array, "M K"]


@program()
def _no_models(problem: Problem, chosen: Candidate) -> _Total:
    states, width = chosen.run.state.state, len(problem.frame.intercept)
    roots = jnp.zeros_like(states.scaled_local.roots[0])
    coef, centers = (jnp.zeros((n, width), roots.dtype) for n in roots.shape)
    return _Total(coef, roots[0, 0], chosen.log_evidence, states, centers, roots[0], roots)


def _add_model(
    slot: Array, total: _Total, problem: Problem, chosen: Candidate, stop: Stopping
) -> _Total:
    return _add(
        slot, total, chosen.log_evidence, evaluate(problem, *_pick(slot, chosen, stop), stop)
    )


@program()
def _pick(slot: Array, chosen: Candidate, stop: Stopping) -> tuple[Kind, State, Bool[Array, ""]]:
    model = take(chosen, slot)
    return model.kind, model.run.state.state, model.run.status(stop) == 0


@program()
def _add(slot: Array, total: _Total, ranked: Array, model: Estimate) -> _Total:
    counts, found, width = (
        (slot == 0) | jnp.isfinite(ranked[slot]),
        model.found,
        model.coef.shape[1],
    )
    log_evidence = jnp.where(counts, model.log_evidence, -jnp.inf)
    # Where rounding swamps the evidence, the two evaluations of it may be far apart.
    log_odds = jnp.where(counts, ranked[slot] - ranked[0], -jnp.inf)
    change = model.log_evidence - lax.stop_gradient(model.log_evidence)
    odds = jnp.exp(log_odds + change)
    offsets = jnp.pad(found.offsets, ((0, 0), (0, width - found.offsets.shape[1])))
    first = found.mean[None, :width] + offsets, found.proportions, model.memberships
    return _Total(
        total.coef + odds * model.coef,
        total.odds + odds,
        total.log_evidence.at[slot].set(jnp.where(counts, ranked[slot] + change, log_evidence)),
        put(total.states, slot, model.state),
        *select(slot == 0, first, (total.centers, total.proportions, total.memberships)),
    )


def _widen(clusters: Array, order: Array, n_places: int) -> Array:
    """The last axis, which is over clusters, in canonical order and at its public length."""
    padding = [(0, 0)] * (clusters.ndim - 1) + [(0, n_places - len(order))]
    return jnp.pad(clusters[..., order], padding)


@program()
def _fit(
    problem: Problem, chosen: Candidate, n_used: Array, total: _Total, stop: Stopping
) -> AutoFit:
    roles = dataclasses.replace(problem.frame.roles, has_context=True)  # as under `jit`
    alive = total.proportions != 0
    order = canonical_order(total.centers[:, roles.places], alive).astype(jnp.int32)
    widen = functools.partial(_widen, order=order, n_places=min(MAX_CLUSTERS, len(total.coef)))
    coef, memberships = for_caller(problem, total.coef / total.odds), widen(total.memberships)
    weights, cautious = (weigh(total.log_evidence, chosen.kind, tilt) for tilt in (False, True))
    spare = (0, N_MODELS - len(weights))
    statuses = jax.vmap(lambda run: run.status(stop))(chosen.run)
    return AutoFit(
        coef=coef,
        status=worst(problem.status, statuses, flag(~jnp.isfinite(coef), Status.NOT_FINITE)),
        n_steps=chosen.run.n_steps[0],
        centers=widen(jnp.where(alive[:, None], for_caller(problem, total.centers), 0).T).T,
        labels=memberships.argmax(1).astype(jnp.int32),
        _common=roles.shared,
        n_clusters=alive.sum(dtype=jnp.int32),
        responsibilities=memberships,
        proportions=widen(total.proportions),
        weights=jnp.pad(weights, spare),
        bic=jnp.pad(jnp.where(weights != 0, -2 * total.log_evidence, 0), spare),
        _models=_Models(roles, chosen.kind, total.states, chosen.size, cautious, n_used, order),
    )


def _mix(
    fit: AutoFit, problem: Problem, new_stats: Stats | None, about: Array | None
) -> tuple[Moments, Array]:
    """The models' mean, or their second moments `about` it; and the first's centers' variances."""
    n_turns = stages.at_most(fit._models.n_used, len(fit._models.sizes))
    given = fit._models, fit.weights, problem, new_stats, about
    return stages.repeat(n_turns, _add_moments, _no_moments(*given), *given)


@program()
def _no_moments(
    models: _Models, weights: Array, problem: Problem, new_stats: Stats | None, about: Array | None
) -> tuple[Moments, Array]:
    zeros = functools.partial(jnp.zeros, dtype=weights.dtype)
    n_groups = len((new_stats or problem.groups).count)
    width, n_clusters = models.roles.n_features, len(models.order)
    covariance = None if about is None else zeros((n_groups, width, width))
    blank = Moments(
        zeros((n_groups, width)), zeros((n_groups, n_clusters)), covariance, zeros(n_groups)
    )
    return blank, zeros((n_clusters, width))


@program()
def _add_moments(
    slot: Array,
    total: tuple[Moments, Array],
    models: _Models,
    weights: Array,
    problem: Problem,
    new_stats: Stats | None,
    about: Array | None,
) -> tuple[Moments, Array]:
    kind, state = take((models.kinds, models.states), slot)
    found, one = moments(problem, kind, state, new_stats, about is not None)
    (old, variances), frame = total, problem.frame
    places, units, cautious = frame.roles.places, frame.to_caller, models.cautious_weights[slot]
    coef, covariance = for_caller(problem, one.coef), None
    if about is not None and one.covariance is not None:
        square = one.covariance[:, places][:, :, places] if frame.roles.shared else one.covariance
        square *= units[None, :, None] * units[None, None, :]
        square += (coef - about)[:, :, None] * (coef - about)[:, None, :]
        covariance = old.covariance + cautious * square

    size = frame.roles.n_varying
    of_shared = diagonal(found.covariance)[None, size : len(frame.intercept)]
    of_centers = jnp.concatenate(
        [diagonal(found.center_covariance[..., :size]), of_shared.repeat(len(variances), 0)], 1
    )
    first = one.memberships, of_centers[:, places] * units[None] ** 2
    memberships, variances = select(slot == 0, first, (old.memberships, variances))
    noise_var = old.noise_var + cautious * one.noise_var / frame.factors[-1] ** 2
    return Moments(old.coef + weights[slot] * coef, memberships, covariance, noise_var), variances


@program()
def _new_groups(fit: AutoFit, problem: Problem, mean: Moments) -> _NewGroups:
    memberships = _widen(mean.memberships, fit._models.order, len(fit.proportions))
    return _NewGroups(mean.coef, flag(~jnp.isfinite(mean.coef), Status.NOT_FINITE), memberships)


@program()
def _uncertainty(
    fit: AutoFit, problem: Problem, coef: Array, second: Moments, variances: Array
) -> Uncertainty:
    assert second.covariance is not None
    unseen = identity_like(second.covariance) * (problem.frame.to_caller == 0)[None, None]
    variances = _widen(variances.T, fit._models.order, len(fit.proportions)).T
    return Uncertainty(
        coef=coef,
        status=flag(~jnp.isfinite(second.noise_var), Status.NOT_FINITE),
        covariance=second.covariance,
        noise_var=second.noise_var,
        unidentified=jnp.broadcast_to(unseen, second.covariance.shape),
        center_std_error=jnp.where(fit.proportions[:, None] != 0, jnp.sqrt(variances), 0),
    )
