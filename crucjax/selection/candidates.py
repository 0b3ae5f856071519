"""The models that `auto` fits."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.iterate.fixed_point import Run, Stopping
from crucjax.iterate.squarem import Point, unscored
from crucjax.jaxutil.pytrees import put, record, repeat, select, take
from crucjax.methods.mixed import step
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixed.step import Problem, State, Variant
from crucjax.methods.mixture.criteria import bic
from crucjax.methods.mixture.em import descend_em
from crucjax.methods.mixture.restarts import Plan, search
from crucjax.methods.mixture.state import Mixture
from crucjax.selection.weights import ONE_CLUSTER, model_weights

# Sizes past the best so far that `em` still tries.
_LOOK_AHEAD = 2

# The slots, in the order of fitting: the models with one cluster; `em` at its best sizes; the best
# `mixed` model with more clusters, for as long as that helps; and that model with other forms of Σ.
_N_EXACT = 3
_MORE_CLUSTERS = (2, 3, 4, 5, 6, 8, 11, 16)
_OTHER_FORMS = (Covariance.DIAGONAL, Covariance.SCALAR, Covariance.NONE)
_FIRST_GROWN = len(ONE_CLUSTER) + _N_EXACT
_AT_EM_SIZE = _FIRST_GROWN + len(_MORE_CLUSTERS)
_N_CANDIDATES = _AT_EM_SIZE + 1 + len(_OTHER_FORMS)


@record
class Candidate:
    """One fitted model, or a stack of them. A model that was not fitted has an infinite BIC."""

    variant: Variant
    run: Run[Point[State]]
    size: Int[Array, ""]
    bic: Float[Array, ""]


def weigh(problem: Problem, scores: Float[Array, " slots"]) -> Float[Array, " slots"]:
    """The weight of each slot."""
    return model_weights(scores, problem.data.dimensions, problem.data.present.sum())


def weigh_among(problem: Problem, slots: Array, scores: Array) -> Array:
    """The weights of these slots, if no others were fitted."""
    return weigh(problem, jnp.full(_N_CANDIDATES, jnp.inf, scores.dtype).at[slots].set(scores))[
        slots
    ]


def score_of(problem: Problem, variant: Variant, state: State, log_likelihood: Array) -> Array:
    """A model's BIC."""
    n_parameters = variant.n_parameters(problem.data.dimensions, state.mixture.alive.sum())
    return bic(log_likelihood, n_parameters, problem.data.present)


def refit(problem: Problem, smaller: Problem, models: Candidate, stop: Stopping) -> Candidate:
    """Fit all groups, from the centers of models of a sample. Those with no BIC take no step."""

    def finish(model: Candidate) -> Candidate:
        first = step.start_from_sample(problem, model.variant, smaller, model.run.state.state)
        limited = Stopping(stop.tol, jnp.where(jnp.isfinite(model.bic), stop.max_steps, 0))
        run = step.descend(problem, model.variant, unscored(first), limited)
        score = score_of(problem, model.variant, run.state.state, -run.state.objective)
        return Candidate(model.variant, run, model.size, score)

    return lax.map(finish, models)


def fit_candidates(problem: Problem, plan: Plan) -> Candidate:
    """Fit every candidate loosely, and then finish those that have any weight.

    One loop does both, so the iteration is compiled once for all sizes and variants.
    """
    path, path_scores = _em_path(problem, plan.loosened())

    def fit_next(turn: Array, table: Candidate) -> Candidate:
        slot, finishing = turn % _N_CANDIDATES, turn >= _N_CANDIDATES
        variant, size, wanted = _propose(slot, table, path_scores)
        clusters = take(path, size - 1)
        state = step.start(problem, variant, clusters.centers(problem.data), clusters.proportions)
        fresh = Candidate(variant, unscored(state), size, table.bic[slot])
        model = select(finishing, take(table, slot), fresh)
        wanted = jnp.where(finishing, (slot == 0) | (weigh(problem, table.bic)[slot] > 0), wanted)

        stop = select(finishing, plan.stop, plan.loosened().stop)
        stop = Stopping(stop.tol, jnp.where(wanted, stop.max_steps, 0))
        run = step.descend(problem, model.variant, model.run, stop)
        score = score_of(problem, model.variant, run.state.state, -run.state.objective)
        # A fit that lost a cluster is a smaller model, which has a place of its own.
        valid = jnp.where(finishing, jnp.isfinite(model.bic), wanted)
        valid &= (run.state.state.mixture.alive.sum() == model.size) & ~jnp.isnan(score)
        return put(
            table, slot, Candidate(model.variant, run, model.size, jnp.where(valid, score, jnp.inf))
        )

    exact, first = Variant.of(Covariance.NONE), take(path, 0)
    state = step.start(problem, exact, first.centers(problem.data), first.proportions)
    blank = Candidate(exact, unscored(state), jnp.int32(0), jnp.full_like(path_scores[0], jnp.inf))
    return lax.fori_loop(0, 2 * _N_CANDIDATES, fit_next, repeat(blank, _N_CANDIDATES))


def _propose(slot: Array, table: Candidate, path_scores: Array) -> tuple[Variant, Array, Array]:
    """The variant and the size for this slot, and whether it is worth fitting."""
    ranking = jnp.argsort(path_scores.at[0].set(jnp.inf)).astype(jnp.int32) + 1
    best = take(
        table, jnp.where(table.variant.covariance == Covariance.NONE, jnp.inf, table.bic).argmin()
    )
    form, noise = best.variant.covariance, best.variant.group_noise
    slots = [
        *[(form, noise, 1) for form, noise in ONE_CLUSTER],
        *[(Covariance.NONE, False, ranking[min(i, len(ranking) - 1)]) for i in range(_N_EXACT)],
        *[(form, noise, size) for size in (*_MORE_CLUSTERS, ranking[0])],
        *[(other, noise, best.size) for other in _OTHER_FORMS],
    ]
    form, noise, size = (jnp.array(column, jnp.int32)[slot] for column in zip(*slots, strict=True))
    variant = Variant(form, noise != 0)

    same = (table.variant.covariance == form) & (table.variant.group_noise == variant.group_noise)
    repeated = (same & (table.size == size) & jnp.isfinite(table.bic)).any()
    reached = (size <= len(ranking)) & jnp.isfinite(path_scores[size - 1])
    growing = (slot >= _FIRST_GROWN) & (slot < _AT_EM_SIZE)
    promising = (size > 1) & ~repeated & (~growing | (2 * size <= 3 * best.size + 3))
    return variant, size, reached & ((slot < len(ONE_CLUSTER)) | promising)


def _em_path(problem: Problem, plan: Plan) -> tuple[Mixture, Float[Array, " K"]]:
    """`em` for K = 1, 2, … while BIC improves, each fit grown from the last; and those BICs."""
    data, dtype = problem.data, problem.data.spread.dtype

    def promising(carry: tuple[Array, Mixture, Array]) -> Array:
        done, _, scores = carry
        return (done < plan.n_clusters) & (done <= scores.argmin() + _LOOK_AHEAD)

    def grow(carry: tuple[Array, Mixture, Array]) -> tuple[Array, Mixture, Array]:
        done, path, scores = carry
        step = dataclasses.replace(
            plan,
            key=jax.random.fold_in(plan.key, done),
            n_active=done + 1,
            init=take(path, done - 1).centers(data),
            patience=2,
        )
        found = search(descend_em, data, step)[0].state
        score = bic(-found.objective, problem.data.dimensions.of(done + 1), data.present)
        score = jnp.where(jnp.isnan(score), jnp.inf, score)
        return done + 1, put(path, done, found.state), scores.at[done].set(score)

    blank = jnp.zeros((plan.n_clusters, len(data.origin)), dtype)
    path = repeat(Mixture(blank, blank[:, 0], jnp.ones((), dtype)), plan.n_clusters)
    scores = jnp.full(plan.n_clusters, jnp.inf, dtype)
    return lax.while_loop(promising, grow, (jnp.int32(0), path, scores))[1:]
