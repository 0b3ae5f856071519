"""K-means (KM): hard clusters of groups, by the squared error of their rows."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from crucjax.core.fit import LinkedFit, deviance
from crucjax.core.observations import Data, Observations
from crucjax.core.population import Population, noise_var_from, shares_of_groups
from crucjax.core.stats import Stats
from crucjax.core.status import worst
from crucjax.iterate.fixed_point import Stopping, iterate
from crucjax.iterate.squarem import Point, is_hopeless
from crucjax.jaxutil.arrays import at_least, dot
from crucjax.jaxutil.batching import when
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.partial_out import joint_least_squares
from crucjax.methods.general import fitting
from crucjax.methods.general.problem import Spec
from crucjax.methods.mixture.em import starts_for
from crucjax.methods.mixture.excess_error import Packed, pack
from crucjax.methods.mixture.restarts import Descent, Plan, make_plan, search
from crucjax.methods.mixture.state import (
    ClusteredFit,
    Mixture,
    cluster_status,
    group_shares,
    mixture,
    objective_rounding,
)
from crucjax.methods.mixture.transfers import transfer


@record
class KMeansFit(ClusteredFit):
    """The result of `kmeans`; `coef` is `centers[labels]`.

    Attributes:
        sse: The squared error of all rows, or for binomial and Poisson rows their deviance.
        start_objectives: The squared error that each start reached, or at which it was cut short.
        ridge: As given. Its penalty counts in `start_objectives`, but not in `sse`.
    """

    sse: Float[Array, ""]
    start_objectives: Float[Array, " starts"]
    ridge: Float[Array, ""]

    def _population(self, stats: Stats) -> Population:
        shares = jnp.zeros_like(self.centers[:, 0]).at[self.labels].add(shares_of_groups(stats))
        return Population.of_copies(self.centers, shares, noise_var_from(stats, self.sse))


def kmeans(
    key: PRNGKeyArray,
    stats: Data,
    n_clusters: int,
    *,
    n_starts: int | None = None,
    refine: bool = True,
    init: Float[ArrayLike, "K d"] | None = None,
    seeding: str = "greedy",
    common: Sequence[int] = (),
    ridge: ArrayLike = 0.0,
    tol: ArrayLike | None = None,
    max_steps: int = 2000,
) -> KMeansFit:
    """Give each group to the center with the least squared error, refit, and repeat (KM).

    The arguments are those of `em`. With `refine` and Gaussian rows, a stalled alternation also
    moves single groups, until no such move lowers the error. Where the starts disagree, the search
    goes on longer. For `Observations` the error is the deviance.

    Gradients hold the labels fixed. They are right even if `max_steps` cuts the fit short, so
    there is no `n_steps`.
    """
    n_starts = starts_for(stats, n_starts)
    plan = make_plan(
        key, stats, n_clusters, n_starts, refine, init, seeding, tol, max_steps, common, ridge
    )
    return planned_kmeans(stats, plan)


def planned_kmeans(stats: Data, plan: Plan) -> KMeansFit:
    """`kmeans`, with its arguments checked."""
    if isinstance(stats, Stats):
        return run_kmeans(stats, plan)
    return _of_rows(stats, plan.ridge, fitting.fit(stats, None, plan, Spec(hard=True)))


@program()
def _of_rows(rows: Observations, ridge: Array, found: fitting.Result) -> KMeansFit:
    error = deviance(rows, LinkedFit(found.groups.coef, found.labels[0], family=rows.family)).sum()
    starts = lax.stop_gradient(error + 2 * (found.log_likelihood - found.start_objectives))
    fields: Any = found.of_clustering() | {"_parts": None}
    return KMeansFit(**fields, sse=error, start_objectives=starts, ridge=ridge)


@program()
def run_kmeans(stats: Stats, plan: Plan) -> KMeansFit:
    """`kmeans` on sums."""
    data = pack(stats, plan.common, plan.penalties(stats.n_features))
    run, start_objectives = search(functools.partial(_descend, plan), data, plan, persistent=True)
    state = run.state.state

    labels = jnp.where(data.present, state.excess(data).argmin(0), state.proportions.argmax())
    labels = labels.astype(jnp.int32)
    pooled = data.pool(jax.nn.one_hot(labels, plan.n_clusters, dtype=stats.dtype, axis=0))
    solution = joint_least_squares(data.unpack(pooled), plan.common)
    status = cluster_status(data, state, labels, plan.n_active)
    excess = dot(data.terms(solution.coef), pooled).sum() - data.penalty(solution.coef)
    return KMeansFit(
        coef=solution.coef[labels],
        status=worst(run.status(plan.stop), solution.status, status),
        n_steps=run.n_steps,
        centers=solution.coef,
        labels=labels,
        _common=plan.common,
        ridge=plan.ridge,
        sse=at_least(data.rss + excess, 0),
        start_objectives=lax.stop_gradient(
            data.spread * jnp.exp(2 * start_objectives / data.count)
        ),
    )


def _descend(plan: Plan, data: Packed, run: Descent, stop: Stopping, rival: Array) -> Descent:
    def step(old: Point[Mixture]) -> tuple[Point[Mixture], Array]:
        new, change = _step(plan, data, old.state, jnp.isinf(rival))
        return new, jnp.where(is_hopeless(old, new, rival), 0, change)

    # The search settles for the likeliest moves, so its winner has not stalled for good yet.
    if plan.refine:
        run = dataclasses.replace(run, change=jnp.where(run.change == 0, jnp.inf, run.change))
    return iterate(step, run, stop)


def _step(
    plan: Plan, data: Packed, state: Mixture, thorough: Array
) -> tuple[Point[Mixture], Array]:
    excess = state.excess(data)
    labels = excess.argmin(0)
    members = jax.nn.one_hot(labels, len(excess), dtype=excess.dtype, axis=0)
    pooled = data.pool(members)
    clusters = data.unpack(pooled)
    solution = joint_least_squares(clusters, data.common)
    centers = solution.coef
    error = dot(data.terms(centers), pooled)
    if plan.refine:
        stalled = data.change(clusters, state.centers(data), solution) == 0
        active = jnp.arange(len(centers), dtype=jnp.int32) < plan.n_active
        centers = when(
            stalled,
            lambda _: transfer(
                data, labels, data.excess(solution.coef), pooled, solution, active, thorough
            ),
            centers,
        )

    following = mixture(data, centers, group_shares(data, members), error.sum())
    # In nats, as the likelihood of the partition, so that the search treats it like EM's.
    objective = data.count * jnp.log(following.scaled_noise)
    point = Point(following, objective, objective_rounding(data, following), solution.status)
    moved = dataclasses.replace(solution, coef=centers)
    return point, data.change(clusters, state.centers(data), moved)
