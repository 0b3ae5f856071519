"""The methods with their size as a traced value, so that one compilation serves a whole search."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from crucjax.core.fit import Fit
from crucjax.core.intervals import Uncertainty
from crucjax.core.observations import Data, Observations
from crucjax.core.stats import Stats
from crucjax.linalg.lstsq import least_squares, residual_sse
from crucjax.methods.general.alone import fit_alone
from crucjax.methods.general.expansion import as_sums
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixed.mixed import planned_mixed
from crucjax.methods.mixture.em import planned_em
from crucjax.methods.mixture.kmeans import planned_kmeans
from crucjax.methods.mixture.restarts import Plan, make_plan
from crucjax.methods.neighbors.curds_whey import run_curds_whey
from crucjax.methods.neighbors.local import run_local
from crucjax.methods.neighbors.metrics import nearness
from crucjax.methods.svt.svt import svt

# Each takes the data and the plan, and as far as it has them the form of Σ, noise and membership.
CLUSTERINGS: dict[str, Callable[[Data, Plan, Covariance, str, Array | None], Fit]] = {
    "em": lambda stats, plan, _, *more: planned_em(stats, plan, *more),
    "kmeans": lambda stats, plan, *_: planned_kmeans(stats, plan),
    "mixed": planned_mixed,
}
# Candidates that are only ranked get fewer starts and moves than a fit that is kept.
_STARTS, _PATIENCE = 2, 2


def rough_plan(key: Array, stats: Data, most: int, init: Array | None, **options: Any) -> Plan:
    """A short search for up to `most` clusters. `options` are `tol`, `max_steps` and `common`."""
    plan = make_plan(key, stats, most, _STARTS, True, init, "greedy", **options)
    return dataclasses.replace(plan, patience=_PATIENCE)


def with_clusters(
    method: str,
    stats: Data,
    plan: Plan,
    count: Array,
    form: str = "full",
    noise: str = "shared",
    membership: Array | None = None,
) -> Fit:
    """`em`, `kmeans` or `mixed`, with `count` of the plan's clusters in use."""
    plan = dataclasses.replace(plan, n_active=count)
    return CLUSTERINGS[method](stats, plan, Covariance[form.upper()], noise, membership)


def working_sums(rows: Data) -> Stats:
    """The sums that the neighbor methods and `svt` fit. One expansion serves all their sizes."""
    return as_sums(rows)[0]


def alone_but_for(common: tuple[int, ...], rows: Observations) -> Uncertainty:
    """`individual` on rows, with the `common` coefficients equal in all groups."""
    return fit_alone(rows, jnp.zeros((), rows.dtype), False, common)


def with_neighbors(method: str, stats: Stats, most: int, count: Array) -> Fit:
    """`local` or `curds_whey`, on `count` of the `most` nearest groups."""
    near = nearness("coefficients", shrink=False)
    if method == "local":
        return run_local(stats, jnp.zeros((), stats.dtype), near, most, 0, count)
    return run_curds_whey(stats, near, most, 0, count)


def budget(stats: Stats, slack: ArrayLike) -> Array:
    """The squared error of `individual`, plus `slack` for each coefficient that it fits."""
    own = least_squares(stats)
    return residual_sse(stats, own).sum() + slack * own.rank.sum().astype(stats.dtype)


def with_slack(stats: Stats, slack: Array, **options: Any) -> Fit:
    """`svt` at a slack, which unlike a budget carries over to more or fewer rows."""
    return svt(stats, budget(stats, slack), **options)
