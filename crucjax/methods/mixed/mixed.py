"""Clusters whose members vary: a mixture of random-slopes models."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from crucjax.core.observations import Data
from crucjax.core.population import Population
from crucjax.core.stats import Stats
from crucjax.core.status import Status, flag, worst
from crucjax.iterate.fixed_point import Run, fixed_point
from crucjax.iterate.squarem import Point, improvement, unscored
from crucjax.jaxutil import checks, loops
from crucjax.jaxutil.arrays import eps, identity_like, matmul, matvec
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record, select
from crucjax.linalg.partial_out import subtract
from crucjax.methods.general import fitting
from crucjax.methods.general.membership import check_membership
from crucjax.methods.general.problem import Spec
from crucjax.methods.mixed import step, wide_axes
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixed.posterior import believe, integrate
from crucjax.methods.mixed.sqrt_stats import lost_moments
from crucjax.methods.mixed.step import Problem, State, Variant
from crucjax.methods.mixture.criteria import criteria
from crucjax.methods.mixture.em import EMFit, check_noise, descend_em, starts_for
from crucjax.methods.mixture.excess_error import pack
from crucjax.methods.mixture.restarts import Plan, make_plan, search
from crucjax.methods.mixture.state import empty_status
from crucjax.methods.mixture.subsample import is_many, sample

_FORMS = ("full", "diagonal", "scalar")


@record
class MixedFit(EMFit):
    """The result of `mixed`; `coef` is each group's posterior mean.

    For binomial and Poisson rows, the posterior mode within each cluster stands in for that mean.

    With a noise variance for each group, `log_likelihood` is a variational lower bound.
    `start_objectives` has one entry for each way of starting. Above 65,536 groups, starts are
    compared on a sample of 32,768, and these are its log-likelihoods.

    Attributes:
        covariance: Σ, of the groups' coefficients about their center.
        group_noise_var: Each group's noise variance; all equal to `noise_var` if it is shared.
        noise_dispersion: 1/ν, if each group's variance is shrunk as if by ν rows; otherwise 0.
    """

    covariance: Float[Array, "d d"]
    group_noise_var: Float[Array, " M"]
    noise_dispersion: Float[Array, ""]
    # It holds a factor of Σ, which keeps the small variances that Σ loses beside a huge one.
    _model: Population | None = dataclasses.field(repr=False)

    # Each round cuts the error of a group's noise variance to at most d/(ν + n) of what it was.
    _noise_rounds = 20

    def _population(self, stats: Stats) -> Population:
        assert self._model is not None
        return dataclasses.replace(self._model, centers=self.centers)


def mixed(
    key: PRNGKeyArray,
    stats: Data,
    n_clusters: int,
    *,
    covariance: str = "full",
    noise: str = "shared",
    membership: Float[ArrayLike, "M q"] | None = None,
    n_starts: int | None = None,
    refine: bool = True,
    init: Float[ArrayLike, "K d"] | None = None,
    common: Sequence[int] = (),
    ridge: ArrayLike = 0.0,
    tol: ArrayLike | None = None,
    max_steps: int = 2000,
    n_steps: int | None = None,
) -> MixedFit:
    """Fit `h_m ~ Σ_k p_k N(μ_k, Σ)` by maximum likelihood.

    Σ = 0 is the model of `em`, and one cluster is the random-slopes model of lme4. Gradients are
    those of the optimum that was found, and are NaN if the fit did not converge.

    Args:
        key: Draws the starts; one cluster needs none.
        stats: From `summarize`, or from `observe` for Laplace's approximation to the binomial or
            Poisson likelihood.
        n_clusters: K, from 1 to the number of groups.
        covariance: The form of Σ: "full", "diagonal" or "scalar".
        noise: "shared" for one variance, "cluster" for one in each cluster, or "group" for one in
            each group, shrunk to a common one.
        membership: Columns that set each group's prior odds of each cluster, as in `em`.
        n_starts: The starts of the `em` fit that the centers begin from. With another family,
            membership or a variance for each cluster, starts and moves are just as in `em`.
        refine: Whether to try `em`'s moves, and three more sets of centers, found in the metrics of
            the groups' total covariance, of its widest axes alone, and of the best Σ so far.
        init: Centers to start from. There is then one start.
        common: The columns whose coefficients are the same in all groups.
        ridge: Adds `ridge·‖μ_k‖²` to the squared error for each center, as in `em`.
        tol: Stop when a step is this small, in units of a group's standard errors. By default
            1e-9, or 1e-5 in float32.
        max_steps: The most steps from any one start.
        n_steps: Take exactly this many plain steps from `init`, as in `em`.
    """
    n_starts = starts_for(stats, n_starts, membership, noise)
    plan = make_plan(
        key, stats, n_clusters, n_starts, refine, init, "greedy", tol, max_steps, common, ridge
    )
    form = Covariance[checks.option("covariance", covariance, _FORMS).upper()]
    noise = check_noise(noise, stats, ("shared", "cluster", "group"))
    columns = check_membership(membership, stats.n_groups, stats.dtype)
    return planned_mixed(stats, plan.with_steps(n_steps), form, noise, columns)


def planned_mixed(
    stats: Data, plan: Plan, form: Covariance, noise: str, columns: Array | None
) -> MixedFit:
    """`mixed`, with its arguments checked."""
    if isinstance(stats, Stats) and columns is None and noise != "cluster":
        return run_mixed(stats, plan, Variant.of(form, noise == "group"))
    if noise == "group":
        raise ValueError('membership needs noise="shared" or noise="cluster", and not "group".')
    spec = Spec(form, noise == "cluster")
    found = fitting.fit(stats, columns, plan, spec)
    return MixedFit(
        **found.of_mixture(spec),
        ridge=plan.ridge,
        covariance=found.covariance,
        group_noise_var=found.group_noise_var,
        noise_dispersion=found.noise_dispersion,
        _model=None,
    )


@program()
def run_mixed(stats: Stats, plan: Plan, variant: Variant) -> MixedFit:
    """`mixed` on sums, with neither membership nor a variance for each cluster."""
    problem = step.prepare(stats, plan.common, plan.penalties(stats.n_features))
    if plan.n_steps is None:
        run, start_objectives = _fit(*lax.stop_gradient((stats, problem, plan, variant)))
        state, converged = run.state.state.in_order(), run.status(plan.stop) == 0
        state = fixed_point(step.update, (problem, variant), state, converged, plan.stop)
    else:
        assert plan.init is not None
        run = step.take_steps(problem, variant, plan.init, plan.n_steps)
        state, start_objectives = run.state.state, run.state.objective[None]
    status = run.status(plan.stop)

    population = state.population(problem, variant)
    coef, memberships, log_likelihood = state.outcome(problem, variant)
    labels = memberships.argmax(1).astype(jnp.int32)
    empty = empty_status(problem.data, labels, plan.n_clusters, plan.n_active)
    n_parameters = variant.n_parameters(problem.data.dimensions, state.mixture.alive.sum())
    rounded = _rounding_status(*lax.stop_gradient((stats, problem, population, coef)))
    return MixedFit(
        coef=coef,
        status=worst(status, run.state.status, empty, rounded),
        n_steps=run.n_steps,
        centers=jnp.where(state.mixture.alive[:, None], population.centers, 0),
        labels=labels,
        _common=plan.common,
        ridge=plan.ridge,
        responsibilities=memberships,
        proportions=population.proportions,
        noise_var=population.noise_var,
        log_likelihood=log_likelihood,
        start_objectives=-start_objectives,
        covariance=population.covariance,
        group_noise_var=population.noise_var * jnp.exp(state.log_ratios(problem)),
        noise_dispersion=population.noise_dispersion,
        _model=population,
        **criteria(log_likelihood, n_parameters, memberships.T, problem.data.present),
    )


def _rounding_status(stats: Stats, problem: Problem, population: Population, coef: Array) -> Array:
    """Report a noise that is lost in the rounding of `yᵀy`, unless the rows are fitted exactly.

    `Xᵀy` keeps twice the digits, so it still shows whether `coef` misses the groups' own fits.
    Also report if what nearly collinear groups lost would move the fit by 3% of a standard error.
    """
    data, rows, rounding = problem.data, problem.rows, eps(coef.dtype)
    lost = population.noise_var * data.count < 20 * rounding * data.energy
    misfit = ((rows.target - matvec(rows.root, coef - rows.origin[None])) ** 2).sum()
    exact = misfit <= rounding**1.5 * data.energy + data.jitter * data.inflation
    scores = lost_moments(stats, rows, coef) / population.noise_var
    doubt = population.noise_var * problem.inverse + population.covariance
    moved = (scores * matmul(scores, doubt)).sum() > 1e-3
    return flag((lost & ~exact) | moved, Status.ILL_CONDITIONED)


def _fit(
    stats: Stats, problem: Problem, plan: Plan, variant: Variant
) -> tuple[Run[Point[State]], Array]:
    """`_search`; but among very many groups it runs on a sample, and only its winner on all."""
    if plan.init is not None or plan.n_clusters == 1 or not is_many(stats.n_groups):
        return _search(stats, problem, plan, variant)
    few = sample(plan.key, stats, problem.data.offsets / problem.data.spread, problem.data.present)
    smaller = step.prepare(few, plan.common, problem.data.penalties)
    run, objectives = _search(few, smaller, plan.loosened(), variant)
    first = step.start_from_sample(problem, variant, run.state.state.population(smaller, variant))
    return step.descend(problem, variant, unscored(first), plan.stop), objectives


def _search(
    stats: Stats, problem: Problem, plan: Plan, variant: Variant
) -> tuple[Run[Point[State]], Array]:
    """The best run, and the objective that each start reached."""
    origin, loose = problem.data.origin, plan.loosened().stop
    active = (jnp.arange(plan.n_clusters, dtype=jnp.int32) < plan.n_active).astype(origin.dtype)
    centers = jnp.broadcast_to(origin, (plan.n_clusters, len(origin)))
    if plan.n_clusters == 1:
        first = step.start(problem, variant, centers if plan.init is None else plan.init, active)
        run = step.descend(problem, variant, unscored(first), plan.stop)
        return run, run.state.objective[None]
    n_trials = 5 if plan.refine else 2

    def from_init(source: State, _: Array) -> State:
        assert plan.init is not None
        model, shares = source.population(problem, variant), active / active.sum()
        variances = model.noise_var * jnp.exp(source.log_ratios(problem))
        given = dataclasses.replace(model, centers=plan.init, proportions=shares)
        labels = believe(problem.rows, given, variances).memberships.argmax(0)
        u = wide_axes.deviations(problem, model, variances)
        factor = wide_axes.within(problem, model, u, labels)
        return step.start(problem, variant, plan.init, shares).with_factor(problem, variant, factor)

    def from_em(source: State, turn: Array) -> State:
        model = source.population(problem, variant)
        factor, variances = model.factor, model.noise_var * jnp.exp(source.log_ratios(problem))
        if plan.refine:
            u = wide_axes.deviations(problem, model, variances)
            factor = jnp.where(turn == 3, wide_axes.wide_part(problem, factor, u), factor)
        seen = integrate(problem.rows, factor, variances).sums(identity_like(factor))
        as_rows = turn == min(2, n_trials - 1)
        seen = select(as_rows, subtract(stats, origin), seen)
        penalties = problem.data.penalties / jnp.where(as_rows, 1, model.noise_var)
        data = pack(seen, plan.common, penalties)
        rough = dataclasses.replace(plan, key=jax.random.fold_in(plan.key, turn), stop=loose)
        found = search(descend_em, data, rough)[0].state.state
        shares = (found.proportions + active / data.n_present) / (1 + active.sum() / data.n_present)
        state = step.start(problem, variant, origin[None] + found.centers(data), shares)
        if not plan.refine:
            return state
        factor = wide_axes.within(problem, model, u, found.excess(data).argmin(0))
        return select(turn == 3, state.with_factor(problem, variant, factor), state)

    restart = from_em if plan.init is None else from_init

    # Turn 0 fits one cluster, whose Σ is the total covariance. Turn 1 starts from `init`; or turns
    # 1 to 4 from `em`: in that metric, in that of the rows, in that of its wide axes, and in that
    # of the best fit. The last finishes the winner.
    def trial(carry: tuple[Run[Point[State]], State], turn: Array) -> tuple[Any, Array]:
        (best, whole), finishing = carry, turn == n_trials
        source = select(turn == 4, best.state.state, whole)
        run = loops.cond(
            (turn == 0) | finishing, lambda: best, lambda: unscored(restart(source, turn))
        )
        run = step.descend(problem, variant, run, select(finishing, plan.stop, loose))
        better = finishing | (turn <= 1) | (improvement(best.state, run.state) > 1e-6)
        whole = select(turn == 0, run.state.state, whole)
        return (select(better, run, best), whole), run.state.objective

    one = step.start(problem, variant, centers, jnp.zeros_like(active).at[0].set(1))
    turns = jnp.arange(n_trials + 1, dtype=jnp.int32)
    (best, _), objectives = loops.scan(trial, (unscored(one), one), turns)
    return best, objectives[1:-1]
