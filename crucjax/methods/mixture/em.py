"""Expectation maximization (EM): a mixture of regressions, one cluster for each whole group."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from crucjax.core.observations import Data, check_data
from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.core.status import worst
from crucjax.iterate import squarem
from crucjax.iterate.fixed_point import Stopping, fixed_point
from crucjax.iterate.squarem import Point
from crucjax.iterate.unrolled import unroll
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import dot, matmul
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.partial_out import joint_least_squares
from crucjax.methods.general import fitting
from crucjax.methods.general.membership import check_membership
from crucjax.methods.general.problem import Spec
from crucjax.methods.mixture.criteria import criteria
from crucjax.methods.mixture.excess_error import Packed, pack
from crucjax.methods.mixture.restarts import SEARCH_TOL, Descent, Plan, make_plan, search
from crucjax.methods.mixture.state import (
    ClusteredFit,
    Mixture,
    at_centers,
    cluster_status,
    group_shares,
    mixture,
    objective_rounding,
    posterior,
)


@record
class EMFit(ClusteredFit):
    """The result of `em`; `coef` is `responsibilities @ centers`.

    Attributes:
        responsibilities: γ, the probability that each group belongs to each cluster.
        proportions: p, the clusters' prior probabilities; with membership, their mean.
        noise_var: σ², or the mean over the rows of the clusters' own; 1 unless they are Gaussian.
        log_likelihood: Of all rows, constants included.
        start_objectives: The log-likelihood that each start reached, before any moves. A start
            that is hopelessly behind another is cut short.
        n_parameters: The free parameters, counting the features' rank and the clusters in use.
        aic: `−2·log_likelihood + 2·n_parameters`. For all three criteria, lower is better.
        bic: `−2·log_likelihood + n_parameters·log M`, where M counts the groups with rows.
        icl: `bic`, plus twice the entropy of the responsibilities.
        ridge: As given. Its penalty counts in `noise_var` and `start_objectives`, but not in
            `log_likelihood` or the criteria.
        cluster_noise_var: Each cluster's σ², or None if they share one.
        membership_coef: Each cluster's log-odds against the first: an intercept, and a coefficient
            for each column of `membership`. None if there is none.
    """

    responsibilities: Float[Array, "M K"]
    proportions: Float[Array, " K"]
    noise_var: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    start_objectives: Float[Array, " starts"]
    n_parameters: Int[Array, ""]
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    icl: Float[Array, ""]
    ridge: Float[Array, ""]
    _: dataclasses.KW_ONLY
    cluster_noise_var: Float[Array, " K"] | None = None
    membership_coef: Float[Array, "K q"] | None = None

    def _population(self, stats: Stats) -> Population:
        return Population.of_copies(self.centers, self.proportions, self.noise_var)


def em(
    key: PRNGKeyArray,
    stats: Data,
    n_clusters: int,
    *,
    noise: str = "shared",
    membership: Float[ArrayLike, "M q"] | None = None,
    n_starts: int | None = None,
    refine: bool = True,
    init: Float[ArrayLike, "K d"] | None = None,
    seeding: str = "greedy",
    common: Sequence[int] = (),
    ridge: ArrayLike = 0.0,
    tol: ArrayLike | None = None,
    max_steps: int = 2000,
    n_steps: int | None = None,
) -> EMFit:
    """Fit a mixture of regressions by maximum likelihood (EM).

    It alternates `γ_mk ∝ p_k·exp(−SSE_m(h_k) / 2σ²)` with `h_k = (Σ γ_mk A_m)⁻¹ Σ γ_mk b_m`. The
    paper's plain variant is `n_starts=1, refine=False, seeding="random"`. Gradients are those of
    the optimum that was found, and are NaN if the fit did not converge.

    Args:
        key: Draws the starts.
        stats: From `summarize`, or from `observe` for the exact binomial or Poisson likelihood.
        n_clusters: K, from 1 to the number of groups.
        noise: "shared" for one variance, or "cluster" for one in each cluster.
        membership: A row of columns for each group, on which its prior odds of each cluster depend
            by a multinomial logit. An intercept is added.
        n_starts: How many starts to try. By default 8; or for small data with another family,
            membership or a variance for each cluster, 48.
        refine: Whether the best start is followed by moves that drop one center and add another.
        init: Centers to start from. There is then one start, and no moves.
        seeding: "greedy" for k-means++ on excess squared error, or "random" for the estimates of
            groups drawn uniformly.
        common: The columns whose coefficients are the same in all clusters.
        ridge: Adds `ridge·‖h_k‖²` to the squared error for each center, and for a common
            coefficient once. One cluster then gives `collective` with that ridge.
        tol: Stop at this relative change of the centers. By default 1e-9, or 1e-5 in float32.
        max_steps: The most steps from any one start or move.
        n_steps: Take exactly this many plain steps from `init`, whatever `tol` and `max_steps`.
            Gradients are then those of the steps, converged or not, and reach `init` too.
    """
    n_starts = starts_for(stats, n_starts, membership, noise)
    plan = make_plan(
        key, stats, n_clusters, n_starts, refine, init, seeding, tol, max_steps, common, ridge
    )
    columns = check_membership(membership, stats.n_groups, stats.dtype)
    noise = check_noise(noise, stats, ("shared", "cluster"))
    return planned_em(stats, plan.with_steps(n_steps), noise, columns)


def planned_em(stats: Data, plan: Plan, noise: str, columns: Array | None) -> EMFit:
    """`em`, with its arguments checked."""
    spec = Spec(cluster_noise=noise == "cluster")
    if isinstance(stats, Stats) and columns is None and not spec.cluster_noise:
        return run_em(stats, plan)
    return EMFit(**fitting.fit(stats, columns, plan, spec).of_mixture(spec), ridge=plan.ridge)


def starts_for(
    stats: Data, given: int | None, membership: object = None, noise: str = "shared"
) -> int:
    """The number of starts, if none is `given`."""
    if given is not None:
        return given
    check_data(stats)
    plain = isinstance(stats, Stats) and membership is None and noise != "cluster"
    return 8 if plain else fitting.usual_starts(stats)


def check_noise(noise: str, stats: Data, allowed: Sequence[str]) -> str:
    """`noise`, if it is allowed and the rows have a variance to choose."""
    if checks.option("noise", noise, allowed) != "shared" and not isinstance(stats, Stats):
        raise ValueError(f"noise={noise!r} is for Gaussian rows, but these are {stats.family}.")
    return noise


@program()
def run_em(stats: Stats, plan: Plan) -> EMFit:
    """`em` with one variance and no membership, on sums."""
    data = pack(stats, plan.common, plan.penalties(stats.n_features))
    if plan.n_steps is None:
        run, start_objectives = search(descend_em, data, plan)
        state = fixed_point(_update, data, run.state.state, run.status(plan.stop) == 0, plan.stop)
    else:
        assert plan.init is not None
        run = unroll(functools.partial(_step, data), at_centers(data, plan.init), plan.n_steps)
        state, start_objectives = run.state.state, run.state.objective[None]
    status = run.status(plan.stop)

    responsibilities, objective = _expect(data, state, data.excess(state.centers(data)))
    labels = responsibilities.argmax(0).astype(jnp.int32)
    constant = data.count / 2 * jnp.log(2 * jnp.pi * data.spread / data.count)
    penalty = data.penalty(state.centers(data)) / (2 * state.noise_var(data))
    log_likelihood = penalty - objective - constant
    n_parameters = data.dimensions.of(state.alive.sum())
    return EMFit(
        coef=matmul(responsibilities.T, state.centers(data)),
        status=worst(status, run.state.status, cluster_status(data, state, labels, plan.n_active)),
        n_steps=run.n_steps,
        centers=state.centers(data),
        labels=labels,
        _common=plan.common,
        ridge=plan.ridge,
        responsibilities=responsibilities.T,
        proportions=state.proportions,
        noise_var=state.noise_var(data),
        log_likelihood=log_likelihood,
        start_objectives=jax.lax.stop_gradient(-start_objectives - constant),
        **criteria(log_likelihood, n_parameters, responsibilities, data.present),
    )


def _expect(
    data: Packed, state: Mixture, excess: Float[Array, "K M"]
) -> tuple[Float[Array, "K M"], Float[Array, ""]]:
    """The responsibilities, and minus the penalized log-likelihood up to a constant."""
    noise_var = state.noise_var(data)
    scores = -excess / (2 * noise_var)
    responsibilities, evidence = posterior(state.proportions, scores)
    normalizer = data.count / 2 * jnp.log(noise_var * data.count / data.spread)
    error = data.rss + data.penalty(state.centers(data))
    return responsibilities, normalizer + error / (2 * noise_var) - evidence.sum()


def _step(
    data: Packed, state: Mixture, roughly: Array | None = None
) -> tuple[Point[Mixture], Array]:
    centers, noise_var = state.centers(data), state.noise_var(data)
    rounding = objective_rounding(data, state)
    if roughly is None or data.copies is None:
        responsibilities, objective = _expect(data, state, data.excess(centers))
        pooled = data.pool(responsibilities)
    else:
        scored, error = data.rough_excess(centers, jnp.where(roughly, noise_var, 0))
        responsibilities, objective = _expect(data, state, scored)
        pooled = data.pool(responsibilities)
        # The pooled sums are exact, and take the first order of that error out of the objective.
        exact = dot(data.terms(centers), pooled).sum() - data.penalty(centers)
        objective += (exact - (responsibilities * scored).sum()) / (2 * noise_var)
        rounding += data.n_present * (error / noise_var) ** 2 / 8
    clusters = data.unpack(pooled)
    solution = joint_least_squares(clusters, data.common)
    excess = dot(data.terms(solution.coef), pooled).sum()
    following = mixture(data, solution.coef, group_shares(data, responsibilities), excess)
    point = Point(following, objective, rounding, solution.status)
    return point, data.change(clusters, centers, solution)


def _update(data: Packed, state: Mixture) -> Mixture:
    return _step(data, state)[0].state


def descend_em(data: Packed, run: Descent, stop: Stopping, rival: Array) -> Descent:
    """Accelerated EM steps from `run`."""
    return squarem.descend(
        functools.partial(_step, data, roughly=stop.tol >= SEARCH_TOL), run, stop, rival
    )
