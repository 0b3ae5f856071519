"""One untuned call: fit many models, and average them by how well the data supports each."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from crucjax.core import varying
from crucjax.core.arrays import matmul
from crucjax.core.criteria import bic
from crucjax.core.devices import with_any_mesh
from crucjax.core.driver import Run, fixed_point
from crucjax.core.mixture import ClusteredFit
from crucjax.core.population import Population
from crucjax.core.pytrees import record, take
from crucjax.core.search import Plan, make_plan
from crucjax.core.squarem import Point
from crucjax.core.stats import Stats, check_stats
from crucjax.core.status import Status, flag, worst
from crucjax.core.varying import Covariance, State, Variant
from crucjax.selection.candidates import fit_candidates, weigh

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


@jax.jit
@with_any_mesh
def _auto(stats: Stats, plan: Plan) -> AutoFit:
    problem = varying.prepare(stats, plan.common, standardized=True)
    candidates = fit_candidates(*lax.stop_gradient((problem, plan)))
    # The weights depend on the first slot's BIC even where that model has none.
    rough = weigh(problem, candidates.bic)
    slots = jnp.argsort(-rough.at[0].set(2))[:_N_MODELS]
    used = (rough[slots] != 0) | (slots == 0)
    chosen = take(candidates, jnp.where(used, slots, 0))

    def evaluate(
        model: tuple[Variant, Run[Point[State]]],
    ) -> tuple[Array, Array, Array, Population, Array]:
        variant, run = model
        status, state = run.status(plan.stop), run.state.state.in_order()
        state = fixed_point(varying.update, (problem, variant), state, status == 0, plan.stop)
        belief = state.belief(problem, variant)
        n_parameters = variant.n_parameters(problem.data.dimensions, state.mixture.alive.sum())
        score = bic(belief.log_likelihood, n_parameters, problem.data.present)
        status = worst(status, run.state.status)
        return belief.coef, score, status, state.population(problem, variant), belief.memberships

    coef, scores, statuses, populations, memberships = lax.map(
        evaluate, (chosen.variant, chosen.run)
    )
    # Weighed again among themselves, so that no weight depends on a fit that has no gradient.
    among = jnp.full_like(candidates.bic, jnp.inf).at[slots].set(jnp.where(used, scores, jnp.inf))
    weights = weigh(problem, among)[slots]
    order = jnp.argsort(-weights)
    best, memberships = take(populations, order[0]), memberships[order[0]]
    alive = best.proportions != 0
    return AutoFit(
        coef=matmul(weights, coef.reshape(len(coef), -1)).reshape(coef.shape[1:]),
        status=worst(statuses, flag(~jnp.isfinite(weights), Status.NOT_FINITE)),
        n_steps=chosen.run.n_steps[order[0]],
        centers=jnp.where(alive[:, None], best.centers, 0),
        labels=memberships.argmax(0).astype(jnp.int32),
        _common=plan.common,
        n_clusters=alive.sum(dtype=jnp.int32),
        responsibilities=memberships.T,
        proportions=best.proportions,
        weights=weights[order],
        bic=jnp.where(weights != 0, scores, 0)[order],
        _populations=take(populations, order),
        _variants=take(chosen.variant, order),
    )
