"""The search for a clustering's best optimum: several starts, then moves from the best of them.

A start places every center. A move places anew the one that is missed least, so it merges that
cluster into its neighbors and splits another.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from crucjax.core.observations import Data, check_data
from crucjax.iterate.fixed_point import Run, Stopping, stopping
from crucjax.iterate.squarem import Point, improvement, unscored
from crucjax.jaxutil import checks, loops
from crucjax.jaxutil.pytrees import record, select
from crucjax.linalg.partial_out import Columns, check_columns
from crucjax.methods.mixture.excess_error import Packed
from crucjax.methods.mixture.penalty import penalties
from crucjax.methods.mixture.seeding import CANDIDATES, place, seed
from crucjax.methods.mixture.state import Mixture, in_order, merge_twins, mixture

Descent = Run[Point[Mixture]]

# Starts are compared at this tolerance, and only the winner goes on to the caller's.
SEARCH_TOL = 1e-4
# The gain, in nats, for which a move counts as a success and earns more moves.
_PROGRESS = 0.1
_GOLDEN = (5**0.5 - 1) / 2


@record
class Plan:
    """How to search. Centers past `n_active` take no part, so one compilation serves every K."""

    key: Array
    n_active: Int[Array, ""]
    init: Float[Array, "K d"] | None
    stop: Stopping
    ridge: Float[Array, ""]
    n_clusters: int = dataclasses.field(metadata={"static": True})
    n_starts: int = dataclasses.field(metadata={"static": True})
    refine: bool = dataclasses.field(metadata={"static": True})
    greedy: bool = dataclasses.field(metadata={"static": True})
    common: Columns = dataclasses.field(metadata={"static": True})
    # Moves in a row that may fail before the search ends.
    patience: int = dataclasses.field(default=4, metadata={"static": True})
    # If given there is no search, but just this many steps from `init`.
    n_steps: int | None = dataclasses.field(default=None, metadata={"static": True})

    def penalties(self, size: int) -> Float[Array, " d"]:
        """The ridge on each of a center's `size` coefficients."""
        return penalties(self.ridge, self.common, self.n_clusters, size)

    def loosened(self) -> "Plan":
        """The same plan, at the tolerance at which fits are compared."""
        stop = Stopping(jnp.maximum(self.stop.tol, SEARCH_TOL), self.stop.max_steps)
        return dataclasses.replace(self, stop=stop)

    def with_steps(self, n_steps: Any) -> "Plan":
        """The same plan with the caller's `n_steps`, checked."""
        if n_steps is None:
            return self
        if self.init is None:
            raise ValueError("n_steps needs init, the centers from which the steps are taken.")
        return dataclasses.replace(self, n_steps=checks.count("n_steps", n_steps))


def make_plan(
    key: Any,
    stats: Data,
    n_clusters: int,
    n_starts: int,
    refine: bool,
    init: Any,
    seeding: str,
    tol: Any,
    max_steps: Any,
    common: Any,
    ridge: Any = 0.0,
) -> Plan:
    """The arguments of a clustering method, checked."""
    key = checks.key(key)
    check_data(stats)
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
    ridge = checks.setting("ridge", ridge, stats.dtype)
    return Plan(
        key, n_active, init, stop, ridge, n_clusters, n_starts, bool(refine), greedy, common
    )


@record
class _Progress:
    best: Descent
    start_objectives: Float[Array, " starts"]
    n_trials: Int[Array, ""]
    n_failures: Int[Array, ""]
    finished: Array


def search(
    descend: Callable[[Packed, Any, Stopping, Array], Any],
    data: Packed,
    plan: Plan,
    *,
    persistent: bool = False,
    begin: Callable[[Mixture, Array], Mixture] = lambda state, _: state,
) -> tuple[Run[Any], Float[Array, " starts"]]:
    """The best run of `descend`, in canonical order, and the objective that each start reached.

    Trials run one after another in a single loop, whose last turn finishes the winner. So `descend`
    is compiled once, memory does not grow with the starts, and none waits for a slower one. Its
    last argument is the best objective so far, which lets it give up on a hopeless trial.

    If most starts miss the best optimum so far, there are many optima, and a better one is likely.
    A `persistent` search then has the plan's patience for each cluster, and not for all together.
    `begin` turns a start, given its trial's number, into the state that `descend` takes.
    """
    data, plan = lax.stop_gradient((data, plan))
    dtype = data.spread.dtype
    active = jnp.arange(plan.n_clusters, dtype=jnp.int32) < plan.n_active

    draws = _draws(plan).astype(dtype)
    if plan.init is None:
        seeds, excess = seed(data, draws[:-1, : plan.n_clusters], plan.n_active, plan.greedy)
    else:
        seeds = plan.init[None]
        excess = jnp.where(active[:, None], data.excess(plan.init), jnp.inf).min(0).sum()[None]
    # The sooner a good optimum is known, the sooner the other starts can give up.
    order = jnp.argsort(excess)

    def trial(progress: _Progress) -> _Progress:
        best, number = progress.best, progress.n_trials
        starting, which = number < plan.n_starts, order[number % plan.n_starts]
        patience: Array | int = plan.patience
        if persistent:
            agreeing = progress.start_objectives < best.state.objective + _PROGRESS
            patience *= jnp.where(2 * agreeing.sum() < plan.n_starts, plan.n_active, 1)
        most_moves = patience * (3 if persistent else 1) + 3 * plan.n_active if plan.refine else 0
        stuck = (progress.n_failures >= patience) | (number >= plan.n_starts + most_moves)
        stuck |= plan.n_active == 1
        finishing = ~starting & stuck

        def move() -> tuple[Array, Array]:
            state = best.state.state
            centers = state.centers(data)
            excess = data.excess(centers)
            slot = _least_missed(data, excess, state.alive, active, progress.n_failures)
            kept = active & (jnp.arange(len(active)) != slot)
            excess = jnp.where(kept[:, None], excess, jnp.inf).min(0)
            # Past the last row the draws come round again, shifted by the golden ratio.
            lap, row = jnp.divmod(number + 1 - plan.n_starts, draws.shape[1])
            luck = (draws[-1, row] + lap.astype(dtype) * _GOLDEN) % 1
            center, excess = place(data, excess, luck, True)
            return centers.at[slot].set(center), excess.sum()

        first = seeds[which], excess[which]
        if plan.refine:
            first = loops.cond(starting | finishing, lambda: first, move)
        fresh = unscored(begin(mixture(data, first[0], active.astype(dtype), first[1]), number))
        run = select(finishing, _resume(data, best), fresh)
        stop = select(finishing, plan.stop, plan.loosened().stop)
        rival = jnp.where(finishing, jnp.inf, best.state.objective)
        run = descend(data, run, stop, rival)

        gain = improvement(best.state, run.state)
        objectives = progress.start_objectives
        return _Progress(
            best=select(finishing | (number == 0) | (gain > 1e-6), run, best),
            start_objectives=jnp.where(
                starting & (jnp.arange(plan.n_starts) == which), run.state.objective, objectives
            ),
            n_trials=number + 1,
            n_failures=jnp.where(starting | (gain > _PROGRESS), 0, progress.n_failures + 1),
            finished=finishing | ~jnp.isfinite(data.spread),
        )

    blank = jnp.zeros((plan.n_clusters, len(data.origin)), dtype)
    nothing = unscored(
        begin(Mixture(blank, active.astype(dtype), jnp.ones((), dtype)), jnp.int32(0))
    )
    objectives = jnp.full(plan.n_starts, jnp.nan, dtype)
    progress = _Progress(nothing, objectives, jnp.int32(0), jnp.int32(0), jnp.array(False))
    progress = loops.while_loop(lambda progress: ~progress.finished, trial, progress)
    best = progress.best
    point = dataclasses.replace(best.state, state=in_order(best.state.state))
    return dataclasses.replace(best, state=point), progress.start_objectives


def _draws(plan: Plan) -> Float[Array, "starts+1 rows candidates"]:
    """Uniform numbers: a row for each center of each start, and then a row for each move."""
    shape = (3 * plan.n_clusters + plan.patience + 1, CANDIDATES)
    # Drawn in float32, so that a key gives the same starts at either precision.
    return jax.vmap(
        lambda number: jax.random.uniform(jax.random.fold_in(plan.key, number), shape, jnp.float32)
    )(jnp.arange(plan.n_starts + 1, dtype=jnp.uint32))


def _resume(data: Packed, run: Descent) -> Descent:
    """The run with twin centers merged; if there were any, it has not converged yet."""
    state = merge_twins(data, run.state.state)
    merged = (state.alive != run.state.state.alive).any()
    point = dataclasses.replace(run.state, state=state)
    return Run(point, jnp.where(merged, jnp.inf, run.change), run.n_steps)


def _least_missed(data: Packed, excess: Array, alive: Array, active: Array, skip: Array) -> Array:
    """The cluster whose groups lose least by going elsewhere, after skipping `skip` of them."""
    excess = jnp.where(alive[:, None], excess, jnp.inf)
    members = jnp.arange(len(active))[:, None] == excess.argmin(0)[None]
    loss = jnp.where(members, jnp.inf, excess).min(0) - excess.min(0)
    loss = jnp.where(members, jnp.minimum(loss, data.energy)[None], 0).sum(1)
    return jnp.argsort(jnp.where(active, loss, jnp.inf))[skip % active.sum(dtype=jnp.int32)]
