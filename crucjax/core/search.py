"""The search for a clustering's best optimum: several starts, then moves from the best of them.

Starts and moves share one routine, which fills vacant centers by greedy k-means++ on excess
squared error. A start vacates every center. A move vacates the one that is missed least, so it
merges that cluster into its neighbors and splits another.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.core import checks
from crucjax.core.devices import n_shards
from crucjax.core.driver import Run, Stopping, stopping
from crucjax.core.mixture import Mixture, in_order, merge_twins, mixture
from crucjax.core.packed import Packed
from crucjax.core.partial import Columns, check_columns
from crucjax.core.pytrees import record, select
from crucjax.core.squarem import Point, improvement, unscored
from crucjax.core.stats import Stats, check_stats

Descent = Run[Point[Mixture]]

# Groups tried as each new center.
_CANDIDATES = 8
# Starts are compared at this tolerance, and only the winner goes on to the caller's.
SEARCH_TOL = 1e-4
# The gain, in nats, for which a move counts as a success and earns more moves.
_PROGRESS = 0.1


@record
class Plan:
    """How to search. Centers past `n_active` take no part, so one compilation serves every K."""

    key: Array
    n_active: Int[Array, ""]
    init: Float[Array, "K d"] | None
    stop: Stopping
    n_clusters: int = dataclasses.field(metadata={"static": True})
    n_starts: int = dataclasses.field(metadata={"static": True})
    refine: bool = dataclasses.field(metadata={"static": True})
    greedy: bool = dataclasses.field(metadata={"static": True})
    common: Columns = dataclasses.field(metadata={"static": True})
    # Moves in a row that may fail before the search ends.
    patience: int = dataclasses.field(default=4, metadata={"static": True})


def make_plan(
    key: Any,
    stats: Stats,
    n_clusters: int,
    n_starts: int,
    refine: bool,
    init: Any,
    seeding: str,
    tol: Any,
    max_steps: Any,
    common: Any,
) -> Plan:
    """The arguments of a clustering method, checked."""
    key = checks.key(key)
    check_stats(stats)
    n_clusters = checks.count("n_clusters", n_clusters, n_groups=stats.n_groups)
    n_starts = checks.count("n_starts", n_starts)
    greedy = checks.option("seeding", seeding, ("greedy", "random")) == "greedy"
    if init is not None:
        init = checks.array("init", init).astype(stats.dtype)
        checks.shape("init", init, (n_clusters, stats.n_features), "(n_clusters, features)")
        n_starts, refine = 1, False
    stop = stopping(tol, max_steps, stats.dtype)
    n_active = checks.array("n_clusters", n_clusters).astype(jnp.int32)
    common = check_columns("common", common, stats.n_features)
    return Plan(key, n_active, init, stop, n_clusters, n_starts, bool(refine), greedy, common)


@record
class _Progress:
    best: Descent
    start_objectives: Float[Array, " starts"]
    n_trials: Int[Array, ""]
    n_failures: Int[Array, ""]
    finished: Array


def search(
    descend: Callable[[Packed, Descent, Stopping], Descent], data: Packed, plan: Plan
) -> tuple[Descent, Float[Array, " starts"]]:
    """The best run of `descend`, in canonical order, and the objective that each start reached.

    Trials run one after another in a single loop, whose last turn finishes the winner. So `descend`
    is compiled once, memory does not grow with the starts, and none waits for a slower one.
    """
    data, plan = lax.stop_gradient((data, plan))
    dtype = data.spread.dtype
    slots = jnp.arange(plan.n_clusters, dtype=jnp.int32)
    active = slots < plan.n_active
    most_trials = plan.n_starts + (plan.patience + 3 * plan.n_active if plan.refine else 0)

    def trial(progress: _Progress) -> _Progress:
        best, number = progress.best, progress.n_trials
        starting = number < plan.n_starts
        stuck = (
            (progress.n_failures >= plan.patience) | (number >= most_trials) | (plan.n_active == 1)
        )
        finishing = ~starting & stuck

        if plan.init is not None and not plan.refine:
            centers = plan.init
        else:
            centers, vacant = best.state.state.centers(data), active
            if plan.init is not None:  # grow a smaller fit: only the last center is new
                centers = jnp.where(starting, plan.init, centers)
                vacant = slots == plan.n_active - 1
            if plan.refine:
                spare = _least_missed(data, best.state.state, active, progress.n_failures)
                vacant = jnp.where(starting, vacant, slots == spare)
            key, greedy = jax.random.fold_in(plan.key, number), plan.greedy | ~starting
            centers = _fill(key, data, centers, active & ~vacant, vacant & ~finishing, greedy)

        run = select(finishing, _resume(data, best), _start(data, centers, active))
        tol = jnp.where(finishing, plan.stop.tol, jnp.maximum(plan.stop.tol, SEARCH_TOL))
        run = descend(data, run, Stopping(tol, plan.stop.max_steps))

        objective = run.state.objective
        gain = improvement(best.state, run.state)
        return _Progress(
            best=select(finishing | (number == 0) | (gain > 1e-6), run, best),
            start_objectives=progress.start_objectives.at[number].set(objective, mode="drop"),
            n_trials=number + 1,
            n_failures=jnp.where(starting | (gain > _PROGRESS), 0, progress.n_failures + 1),
            finished=finishing | ~jnp.isfinite(data.spread),
        )

    blank = jnp.zeros((plan.n_clusters, len(data.origin)), dtype)
    nothing = unscored(Mixture(blank, active.astype(dtype), jnp.ones((), dtype)))
    objectives = jnp.full(plan.n_starts, jnp.nan, dtype)
    progress = _Progress(nothing, objectives, jnp.int32(0), jnp.int32(0), jnp.array(False))
    progress = lax.while_loop(lambda progress: ~progress.finished, trial, progress)
    best = progress.best
    point = dataclasses.replace(best.state, state=in_order(best.state.state))
    return dataclasses.replace(best, state=point), progress.start_objectives


def _start(data: Packed, centers: Array, active: Array) -> Descent:
    """Equal proportions, and the noise of giving each group its best center."""
    excess = jnp.where(active[:, None], data.excess(centers), jnp.inf).min(0).sum()
    return unscored(mixture(data, centers, active.astype(centers.dtype), excess))


def _resume(data: Packed, run: Descent) -> Descent:
    """The run with twin centers merged; if there were any, it has not converged yet."""
    state = merge_twins(data, run.state.state)
    merged = (state.alive != run.state.state.alive).any()
    point = dataclasses.replace(run.state, state=state)
    return Run(point, jnp.where(merged, jnp.inf, run.change), run.n_steps)


def _least_missed(data: Packed, state: Mixture, active: Array, skip: Array) -> Array:
    """The cluster whose groups lose least by going elsewhere, after skipping `skip` of them."""
    excess = state.excess(data)
    members = jnp.arange(len(active))[:, None] == excess.argmin(0)[None]
    loss = jnp.where(members, jnp.inf, excess).min(0) - excess.min(0)
    loss = jnp.where(members, jnp.minimum(loss, data.energy)[None], 0).sum(1)
    return jnp.argsort(jnp.where(active, loss, jnp.inf))[skip % active.sum(dtype=jnp.int32)]


def _fill(
    key: Array, data: Packed, centers: Array, placed: Array, vacant: Array, greedy: Array
) -> Float[Array, "K d"]:
    """Put a group's own estimate in each vacant place.

    If `greedy`, draw several groups in proportion to their excess error, and keep the one that
    lowers the total most. Otherwise draw one, uniformly from those that no center fits yet.
    """
    # Drawn in float32, so that a key gives the same starts at either precision.
    draws = jax.random.uniform(key, (len(centers), _CANDIDATES), jnp.float32).astype(centers.dtype)

    def place_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centers, vacant, excess = carry
        slot = vacant.argmax()
        weighted = greedy & jnp.isfinite(excess[0])  # the first center is drawn uniformly
        unfit = data.present & (excess > data.floor / len(excess))
        odds = jnp.where(unfit, jnp.where(weighted, excess, 1), 0)
        candidates = data.own[_draw(odds, draws[slot], n_shards(data.own))]
        outcomes = jnp.minimum(excess[None], data.excess(candidates))
        best = jnp.where(weighted, outcomes.sum(1).argmin(), 0)
        return centers.at[slot].set(candidates[best]), vacant.at[slot].set(False), outcomes[best]

    excess = jnp.where(placed[:, None], data.excess(centers), jnp.inf).min(0)
    return lax.while_loop(lambda carry: carry[1].any(), place_next, (centers, vacant, excess))[0]


def _draw(odds: Float[Array, " M"], draws: Float[Array, " n"], n_parts: int) -> Int[Array, " n"]:
    """Turn uniform draws into indices with these odds. Each device adds up its own part of them."""
    running = odds.reshape(n_parts, -1).cumsum(1)
    ends = running[:, -1].cumsum()
    running = (running + jnp.pad(ends[:-1], (1, 0))[:, None]).ravel()
    picks = (running[None] <= (draws * ends[-1])[:, None]).sum(1, dtype=jnp.int32)
    return jnp.minimum(picks, len(odds) - 1)
