"""K-means (KM): hard clusters of groups, by the squared error of their rows."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from crucjax.core.population import Population, noise_var_from, shares_of_groups
from crucjax.core.stats import Stats
from crucjax.core.status import worst
from crucjax.iterate.fixed_point import Stopping, iterate
from crucjax.iterate.squarem import Point, is_hopeless
from crucjax.jaxutil.arrays import at_least, dot, eps, ratio
from crucjax.jaxutil.batching import when
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import least_squares
from crucjax.linalg.partial_out import joint_least_squares
from crucjax.linalg.top_k import largest_of_all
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

# Groups whose move to another cluster is worked out exactly, each time the alternation stalls.
_MOVES_TRIED = 16


@record
class KMeansFit(ClusteredFit):
    """The result of `kmeans`; `coef` is `centers[labels]`.

    Attributes:
        sse: The squared error of all rows.
        start_objectives: The squared error that each start reached, or at which it was cut short.
    """

    sse: Float[Array, ""]
    start_objectives: Float[Array, " starts"]

    def _population(self, stats: Stats) -> Population:
        shares = jnp.zeros_like(self.centers[:, 0]).at[self.labels].add(shares_of_groups(stats))
        return Population.of_copies(self.centers, shares, noise_var_from(stats, self.sse))


def kmeans(
    key: PRNGKeyArray,
    stats: Stats,
    n_clusters: int,
    *,
    n_starts: int = 8,
    refine: bool = True,
    init: Float[ArrayLike, "K d"] | None = None,
    seeding: str = "greedy",
    common: Sequence[int] = (),
    tol: ArrayLike | None = None,
    max_steps: int = 2000,
) -> KMeansFit:
    """Give each group to the center with the least squared error, refit, and repeat (KM).

    The arguments are those of `em`. With `refine` and no `common` columns, a stalled alternation
    also moves single groups, where refitting both clusters lowers the error.
    Gradients hold the labels fixed.
    """
    plan = make_plan(
        key, stats, n_clusters, n_starts, refine, init, seeding, tol, max_steps, common
    )
    return run_kmeans(stats, plan)


@program()
def run_kmeans(stats: Stats, plan: Plan) -> KMeansFit:
    """`kmeans`, with its arguments checked."""
    data = pack(stats, plan.common)
    run, start_objectives = search(functools.partial(_descend, plan.refine), data, plan)
    state = run.state.state

    labels = jnp.where(data.present, state.excess(data).argmin(0), state.proportions.argmax())
    labels = labels.astype(jnp.int32)
    pooled = data.pool(jax.nn.one_hot(labels, plan.n_clusters, dtype=stats.dtype, axis=0))
    solution = joint_least_squares(data.unpack(pooled), plan.common)
    status = cluster_status(data, state, labels, plan.n_active)
    return KMeansFit(
        coef=solution.coef[labels],
        status=worst(run.status(plan.stop), solution.status, status),
        n_steps=run.n_steps,
        centers=solution.coef,
        labels=labels,
        _common=plan.common,
        sse=at_least(data.rss + dot(data.terms(solution.coef), pooled).sum(), 0),
        start_objectives=lax.stop_gradient(
            data.spread * jnp.exp(2 * start_objectives / data.count)
        ),
    )


def _descend(refine: bool, data: Packed, run: Descent, stop: Stopping, rival: Array) -> Descent:
    def step(old: Point[Mixture]) -> tuple[Point[Mixture], Array]:
        new, change = _step(refine, data, old.state)
        return new, jnp.where(is_hopeless(old, new, rival), 0, change)

    return iterate(step, run, stop)


def _step(refine: bool, data: Packed, state: Mixture) -> tuple[Point[Mixture], Array]:
    excess = state.excess(data)
    labels = excess.argmin(0)
    members = jax.nn.one_hot(labels, len(excess), dtype=excess.dtype, axis=0)
    pooled = data.pool(members)
    clusters = data.unpack(pooled)
    solution = joint_least_squares(clusters, data.common)
    centers = solution.coef
    error = dot(data.terms(centers), pooled)
    if refine and not data.common:
        stalled = data.change(clusters, state.centers(data), solution) == 0
        move = functools.partial(_move_one_group, data, excess, labels, pooled, error)
        centers = when(stalled, move, centers)

    following = mixture(data, centers, group_shares(data, members), error.sum())
    # In nats, as the likelihood of the partition, so that the search treats it like EM's.
    objective = data.count * jnp.log(following.scaled_noise)
    point = Point(following, objective, objective_rounding(data, following), solution.status)
    moved = dataclasses.replace(solution, coef=centers)
    return point, data.change(clusters, state.centers(data), moved)


def _move_one_group(
    data: Packed,
    excess: Float[Array, "K M"],
    labels: Int[Array, " M"],
    pooled: Float[Array, "K sums"],
    error: Float[Array, " K"],
    centers: Float[Array, "K d"],
) -> Float[Array, "K d"]:
    """The centers after the best move of one group to its second choice, if any move gains.

    The alternation ignores that a group pulls its center toward itself. Hartigan's correction for
    that, exact if all groups had one design, ranks the moves; the first few are then solved.
    """
    elsewhere = jnp.where(jnp.arange(len(centers))[:, None] == labels[None], jnp.inf, excess)
    targets, rows, sizes = elsewhere.argmin(0), data.table[-1], pooled[:, -1]
    relief = excess.min(0) * ratio(sizes[labels], sizes[labels] - rows)
    promise = relief - elsewhere.min(0) * ratio(sizes[targets], sizes[targets] + rows)
    promise = jnp.where(data.present, promise / data.spread, -jnp.inf).astype(jnp.float32)
    movers = largest_of_all(promise, min(_MOVES_TRIED, len(labels)))

    source, target, moved = labels[movers], targets[movers], data.table[:, movers].T
    left = pooled[source] - moved
    left = jnp.where(jnp.abs(left) <= 8 * eps(left.dtype) * jnp.abs(moved), 0, left)
    changed = jnp.concatenate([left, pooled[target] + moved])
    solution = least_squares(data.unpack(changed))
    after = jnp.where(solution.doubtful, jnp.inf, dot(data.terms(solution.coef), changed))
    gain = error[source] + error[target] - after.reshape(2, -1).sum(0)
    gain = jnp.where(jnp.isfinite(gain) & jnp.isfinite(promise[movers]), gain, -jnp.inf)

    best = gain.argmax()
    pair = jnp.stack([source[best], target[best]])
    after_move = centers.at[pair].set(solution.coef.reshape(2, len(movers), -1)[:, best])
    return jnp.where(gain[best] > data.floor / 4, after_move, centers)
