"""Choose T, K, the bandwidth and the SVT budget by the error on held-out folds."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats
from crucjax.iterate.fixed_point import Stopping, stopping
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import ratio
from crucjax.jaxutil.compile import program
from crucjax.linalg.lstsq import degrees_of_freedom, least_squares, residual_sse
from crucjax.methods.mixture.restarts import Plan, make_plan
from crucjax.methods.neighbors.curds_whey import curds_whey_path
from crucjax.methods.neighbors.local import local_path
from crucjax.methods.neighbors.metrics import Nearness, nearness
from crucjax.methods.neighbors.soft_local import soft_local
from crucjax.selection import sized
from crucjax.selection.cross_validation import Choice, cross_validate, cross_validate_path
from crucjax.selection.folds import check_folds

_PATHS: dict[str, Callable[..., Fit]] = {"local": local_path, "curds_whey": curds_whey_path}


def choose_n_neighbors(
    folds: Stats,
    max_neighbors: int,
    *,
    method: str = "local",
    distance: str = "coefficients",
    shrink: bool = False,
    tree: bool = True,
) -> Choice:
    """Choose T from 1 to `max_neighbors`, for "local" or "curds_whey", whose options these are."""
    n_groups = check_folds(folds).n_groups
    max_neighbors = checks.count("max_neighbors", max_neighbors, n_groups=n_groups)
    method = checks.option("method", method, _PATHS)
    return _choose_n_neighbors(folds, nearness(distance, shrink, tree), max_neighbors, method)


@program("max_neighbors", "method")
def _choose_n_neighbors(folds: Stats, near: Nearness, max_neighbors: int, method: str) -> Choice:
    def fit_all(training: Stats) -> Fit:
        path = _PATHS[method](training, max_neighbors, **dataclasses.asdict(near))
        return Fit(path.coef, jnp.full(max_neighbors, path.status))

    return cross_validate_path(fit_all, folds, jnp.arange(1, max_neighbors + 1, dtype=jnp.int32))


def choose_bandwidth(folds: Stats, *, ridge: ArrayLike = 0.0, n_bandwidths: int = 16) -> Choice:
    """Choose the bandwidth of `soft_local`.

    The candidates are spaced evenly in logarithm, from 1/100 to 10 times the median distance of the
    groups' own estimates from their median.
    """
    ridge = checks.setting("ridge", ridge, check_folds(folds).dtype)
    return _choose_bandwidth(folds, ridge, checks.count("n_bandwidths", n_bandwidths, least=2))


@program("n_bandwidths")
def _choose_bandwidth(folds: Stats, ridge: Array, n_bandwidths: int) -> Choice:
    whole, ridge = lax.stop_gradient((jax.tree.map(lambda leaf: leaf.sum(0), folds), ridge))
    points = jnp.where((whole.count != 0)[:, None], least_squares(whole, ridge).coef, jnp.nan)
    distances = jnp.linalg.norm(points - jnp.nanmedian(points, 0, keepdims=True), axis=1)
    bandwidths = jnp.nanmedian(distances) * jnp.logspace(-2, 1, n_bandwidths, dtype=whole.dtype)
    return cross_validate(functools.partial(soft_local, ridge=ridge), folds, bandwidths)


def choose_n_clusters(
    key: PRNGKeyArray,
    folds: Stats,
    max_clusters: int,
    *,
    method: str = "em",
    n_starts: int = 8,
    refine: bool = True,
    common: Sequence[int] = (),
    tol: ArrayLike | None = 1e-5,
    max_steps: int = 2000,
) -> Choice:
    """Choose K from 1 to `max_clusters`, for "em", "kmeans" or "mixed", whose options these are."""
    first = check_folds(folds)
    max_clusters = checks.count("max_clusters", max_clusters, n_groups=first.n_groups)
    plan = make_plan(
        key, first, max_clusters, n_starts, refine, None, "greedy", tol, max_steps, common
    )
    return _choose_n_clusters(folds, plan, checks.option("method", method, sized.CLUSTERINGS))


@program("method")
def _choose_n_clusters(folds: Stats, plan: Plan, method: str) -> Choice:
    def fit(training: Stats, count: Array) -> Fit:
        return sized.with_clusters(method, training, plan, jnp.asarray(count, jnp.int32))

    return cross_validate(fit, folds, jnp.arange(1, plan.n_clusters + 1, dtype=jnp.int32))


def choose_max_sse(
    folds: Stats,
    *,
    tau: ArrayLike = float("inf"),
    n_budgets: int = 16,
    tol: ArrayLike | None = 1e-5,
    max_steps: int = 2000,
) -> Choice:
    """Choose the budget of `svt`. The candidates are budgets for the rows of all folds together.

    What carries over from a fold is the slack above the error of `individual`, for each
    coefficient that it fits. Slacks are spaced evenly in logarithm, from 1/16 of the default to 8
    times it; or, if there is no default, from 1/1000 of the slack that allows G = 0 to all of it.
    """
    dtype = check_folds(folds).dtype
    tau = checks.setting("tau", tau, dtype, zero=False, infinite=True)
    stop = stopping(tol, max_steps, dtype)
    return _choose_max_sse(folds, tau, stop, checks.count("n_budgets", n_budgets, least=2))


@program("n_budgets")
def _choose_max_sse(folds: Stats, tau: Array, stop: Stopping, n_budgets: int) -> Choice:
    whole = jax.tree.map(lambda leaf: lax.stop_gradient(leaf).sum(0), folds)
    own = least_squares(whole)
    rss, freedom = residual_sse(whole, own).sum(), degrees_of_freedom(whole, own).sum()
    rank = own.rank.sum().astype(whole.dtype)
    loosest = ratio(whole.energy.sum() - rss, rank)
    high = jnp.where(freedom > 0, jnp.minimum(8 * ratio(rss, freedom), loosest), loosest)
    steps = jnp.linspace(-1, 0, n_budgets, dtype=whole.dtype)
    slacks = high * jnp.where(freedom > 0, 128**steps, 1000**steps)
    fit = functools.partial(sized.with_slack, tau=tau, tol=stop.tol, max_steps=stop.max_steps)
    choice, budgets = cross_validate(fit, folds, slacks), rss + slacks * rank
    best = budgets[(slacks == choice.best).argmax()]
    return dataclasses.replace(choice, best=best, candidates=budgets)
