"""One untuned call: fit many models, and average them by how well the data supports each."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from crucjax.core.population import Population
from crucjax.core.stats import Stats, check_stats
from crucjax.core.status import Status, flag, worst
from crucjax.iterate.fixed_point import fixed_point
from crucjax.jaxutil.arrays import matmul
from crucjax.jaxutil.batching import shortcut
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record, take
from crucjax.methods.mixed import step
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixed.step import Problem, Variant
from crucjax.methods.mixture.restarts import Plan, make_plan
from crucjax.methods.mixture.state import ClusteredFit
from crucjax.methods.mixture.subsample import is_many, sample
from crucjax.selection.candidates import (
    Candidate,
    fit_candidates,
    refit,
    score_of,
    weigh,
    weigh_among,
)

MAX_CLUSTERS = 32
# The models that enter the average, at most.
_N_MODELS = 10


@record
class AutoFit(ClusteredFit):
    """The result of `auto`; `coef` is the weighted mean of several models' coefficients.

    The clusters described are those of the heaviest model. Their arrays have room for 32 clusters,
    or one for each group, and are zero after the first `n_clusters`.

    Attributes:
        n_clusters: The heaviest model's K.
        responsibilities: The probability that each group belongs to each of its clusters.
        proportions: Its clusters' prior probabilities.
        weights: The models' weights, heaviest first. `describe` names the models.
        bic: Their BIC; 0 where the weight is. The weights follow it only in part.
    """

    n_clusters: Int[Array, ""]
    responsibilities: Float[Array, "M K"]
    proportions: Float[Array, " K"]
    weights: Float[Array, " models"]
    bic: Float[Array, " models"]
    _populations: Population = dataclasses.field(repr=False)
    _variants: Variant = dataclasses.field(repr=False)

    _noise_rounds = 20  # as for `mixed`

    def _population(self, stats: Stats) -> Population:
        return take(self._populations, 0)

    def _ensemble(self, stats: Stats) -> tuple[Array, Population]:
        return self.weights, self._populations

    def describe(self) -> str:
        """Say which models were averaged, and with what weights. Call it outside `jit`."""
        if self.weights.ndim != 1:
            raise ValueError("describe takes one fit: index a batch with jax.tree.map first.")
        sizes = np.count_nonzero(self._populations.proportions, axis=1)
        forms, noises = (
            np.asarray(self._variants.covariance),
            np.asarray(self._variants.group_noise),
        )
        return "\n".join(
            f"{weight:6.1%}  {_name(size, Covariance(form), noise)}"
            for weight, size, form, noise in zip(
                self.weights.tolist(), sizes, forms, noises, strict=True
            )
            if weight != 0
        )


def _name(n_clusters: int, form: Covariance, group_noise: bool) -> str:
    clusters = "1 cluster" if n_clusters == 1 else f"{n_clusters} clusters"
    noise = "a noise variance for each group" if group_noise else "one noise variance"
    if form == Covariance.NONE and group_noise:  # no method of its own fits this one
        return f"{clusters} of groups with identical coefficients, {noise}"
    if form == Covariance.NONE:
        return f"{'collective' if n_clusters == 1 else 'em'}: {clusters} of identical groups"
    return f"mixed: {clusters}, {form.name.lower()} covariance, {noise}"


def auto(
    key: PRNGKeyArray,
    stats: Stats,
    *,
    common: Sequence[int] = (),
    tol: ArrayLike | None = None,
    max_steps: int = 2000,
) -> AutoFit:
    """Average `em` and `mixed` over their sizes and variants, with weights based on BIC.

    It needs no setting and no test data, and does not depend on the features' units. With an
    intercept, it does best if the other features are centered. The options are those of `mixed`.
    Gradients hold the set of models fixed, and flow through their fits and their weights.
    """
    check_stats(stats)
    size = min(MAX_CLUSTERS, stats.n_groups)
    return _auto(
        stats, make_plan(key, stats, size, 1, True, None, "greedy", tol, max_steps, common)
    )


@program()
def _auto(stats: Stats, plan: Plan) -> AutoFit:
    problem = step.prepare(stats, plan.common, standardized=True)
    slots, used, chosen = _choose(*lax.stop_gradient((stats, problem, plan)))

    def evaluate(carry: tuple[Array, Array], item: tuple[Candidate, Array]) -> tuple[Any, Any]:
        model, weight = item
        variant, run = model.variant, model.run
        status, state = run.status(plan.stop), run.state.state.in_order()
        state = fixed_point(step.update, (problem, variant), state, status == 0, plan.stop)
        coef, memberships, log_likelihood = state.outcome(problem, variant)
        score = score_of(problem, variant, state, log_likelihood)
        results = coef, score, worst(status, run.state.status), state.population(problem, variant)
        return (carry[0] + weight * coef, memberships), results

    def weights_at(scores: Array) -> Array:
        # Among themselves, so that no weight depends on a fit that has no gradient.
        return weigh_among(problem, slots, jnp.where(used, scores, jnp.inf))

    # The heaviest model comes last, and only its memberships are kept.
    blank = jnp.zeros_like(stats.moment), jnp.zeros((stats.n_groups, plan.n_clusters), stats.dtype)
    (mean, memberships), (coefs, scores, statuses, populations) = lax.scan(
        evaluate, blank, (chosen, weights_at(chosen.bic)), reverse=True
    )
    weights = weights_at(chosen.bic + (scores - lax.stop_gradient(scores)))
    best = take(populations, 0)
    alive = best.proportions != 0
    return AutoFit(
        coef=_average(mean, weights, coefs),
        status=worst(statuses, flag(~jnp.isfinite(weights), Status.NOT_FINITE)),
        n_steps=chosen.run.n_steps[0],
        centers=jnp.where(alive[:, None], best.centers, 0),
        labels=memberships.argmax(1).astype(jnp.int32),
        _common=plan.common,
        n_clusters=alive.sum(dtype=jnp.int32),
        responsibilities=memberships,
        proportions=best.proportions,
        weights=weights,
        bic=jnp.where(weights != 0, scores, 0),
        _populations=populations,
        _variants=chosen.variant,
    )


def _weighted_mean(_: Array, weights: Array, coefs: Array) -> Array:
    return matmul(weights, coefs.reshape(len(coefs), -1)).reshape(coefs.shape[1:])


# The running mean is the value. Only a derivative makes XLA keep every model's coefficients.
_average = shortcut(lambda mean, *_: mean, _weighted_mean)


def _choose(stats: Stats, problem: Problem, plan: Plan) -> tuple[Array, Array, Candidate]:
    """The slots of the models to average, heaviest first; which of them count; and their fits.

    Among very many groups the models are chosen on a sample, and then fitted and weighed on all.
    """
    searched = problem
    if is_many(stats):
        few = sample(plan.key, stats, problem.data)
        searched = step.prepare(few, plan.common, standardized=True)
    candidates = fit_candidates(searched, plan.loosened() if is_many(stats) else plan)
    # The weights depend on the first slot's BIC even where that model has none.
    rough = weigh(searched, candidates.bic)
    slots = jnp.argsort(-rough.at[0].set(2))[:_N_MODELS]
    used = (rough[slots] != 0) | (slots == 0)
    chosen = take(candidates, slots)
    chosen = dataclasses.replace(chosen, bic=jnp.where(used, chosen.bic, jnp.inf))
    if is_many(stats):
        chosen = refit(problem, searched, chosen, plan.stop)
    order = jnp.argsort(-weigh_among(problem, slots, chosen.bic))
    # The first model stands in for those that do not count.
    return slots[order], used[order], take(chosen, jnp.where(used[order], order, 0))
