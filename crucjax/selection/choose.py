"""Choose T, K, the bandwidth and the SVT budget by the error on held-out folds."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats, sse
from crucjax.core.status import Status, flag, worst
from crucjax.iterate.fixed_point import Stopping, stopping
from crucjax.jaxutil import checks
from crucjax.jaxutil.arrays import dot, matvec, ratio
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.lstsq import degrees_of_freedom, least_squares, residual_sse
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixed.mixed import run_mixed
from crucjax.methods.mixed.step import Variant
from crucjax.methods.mixture.em import run_em
from crucjax.methods.mixture.kmeans import run_kmeans
from crucjax.methods.mixture.restarts import Plan, make_plan
from crucjax.methods.neighbors.curds_whey import curds_whey_path
from crucjax.methods.neighbors.local import local_path
from crucjax.methods.neighbors.metrics import Nearness, nearness
from crucjax.methods.neighbors.soft_local import soft_local
from crucjax.methods.svt.svt import run_svt
from crucjax.selection.folds import check_folds, map_folds

_PATHS: dict[str, Callable[..., Fit]] = {
    "local": local_path,
    "curds_whey": curds_whey_path,
}
_CLUSTERINGS: dict[str, Callable[[Stats, Plan], Fit]] = {
    "em": run_em,
    "kmeans": run_kmeans,
    "mixed": lambda stats, plan: run_mixed(stats, plan, Variant.of(Covariance.FULL)),
}


@record
class Choice:
    """A setting chosen by cross-validation. It carries no gradient.

    Attributes:
        best: The candidate with the least error; of equals, the first.
        candidates: The values tried.
        errors: Each one's mean squared error on held-out rows.
        fold_errors: The same, fold by fold.
        status: The worst status of the best candidate's fits.
    """

    best: Array
    candidates: Array
    errors: Float[Array, " candidates"]
    fold_errors: Float[Array, "folds candidates"]
    status: Int[Array, ""]


def choose_n_neighbors(
    folds: Stats,
    max_neighbors: int,
    *,
    method: str = "local",
    distance: str = "coefficients",
    shrink: bool = False,
) -> Choice:
    """Choose T from 1 to `max_neighbors`, for "local" or "curds_whey", whose options these are."""
    n_groups = check_folds(folds).n_groups
    max_neighbors = checks.count("max_neighbors", max_neighbors, n_groups=n_groups)
    method = checks.option("method", method, _PATHS)
    return _choose_n_neighbors(folds, nearness(distance, shrink), max_neighbors, method)


@program("max_neighbors", "method")
def _choose_n_neighbors(folds: Stats, near: Nearness, max_neighbors: int, method: str) -> Choice:
    def fit_all(training: Stats) -> Fit:
        path = _PATHS[method](training, max_neighbors, distance=near.distance, shrink=near.shrink)
        return Fit(path.coef, jnp.full(max_neighbors, path.status))

    return _cross_validate(fit_all, folds, jnp.arange(1, max_neighbors + 1, dtype=jnp.int32))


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

    def fit_all(training: Stats) -> Fit:
        return lax.map(lambda bandwidth: soft_local(training, bandwidth, ridge=ridge), bandwidths)

    return _cross_validate(fit_all, folds, bandwidths)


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
    return _choose_n_clusters(folds, plan, checks.option("method", method, _CLUSTERINGS))


@program("method")
def _choose_n_clusters(folds: Stats, plan: Plan, method: str) -> Choice:
    sizes = jnp.arange(1, plan.n_clusters + 1, dtype=jnp.int32)

    def fit_one(training: Stats, size: Array) -> Fit:
        fit = _CLUSTERINGS[method](training, dataclasses.replace(plan, n_active=size))
        return Fit(fit.coef, fit.status)

    return _cross_validate(
        lambda data: lax.map(functools.partial(fit_one, data), sizes), folds, sizes
    )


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
    def tightest(stats: Stats) -> tuple[Array, Array, Array]:
        own = least_squares(stats)
        rank = own.rank.sum().astype(stats.dtype)
        return residual_sse(stats, own).sum(), rank, degrees_of_freedom(stats, own).sum()

    whole = jax.tree.map(lambda leaf: lax.stop_gradient(leaf).sum(0), folds)
    rss, rank, freedom = tightest(whole)
    loosest = ratio(whole.energy.sum() - rss, rank)
    high = jnp.where(freedom > 0, jnp.minimum(8 * ratio(rss, freedom), loosest), loosest)
    steps = jnp.linspace(-1, 0, n_budgets, dtype=whole.dtype)
    slacks = high * jnp.where(freedom > 0, 128**steps, 1000**steps)

    def fit_all(training: Stats) -> Fit:
        rss, rank, _ = tightest(training)

        def fit_one(slack: Array) -> Fit:
            fit = run_svt(training, rss + slack * rank, tau, stop)
            return Fit(fit.coef, fit.status)

        return lax.map(fit_one, slacks)

    return _cross_validate(fit_all, folds, rss + slacks * rank)


def _cross_validate(fit_all: Callable[[Stats], Fit], folds: Stats, candidates: Array) -> Choice:
    """Compare the fits, one for each candidate, that `fit_all` makes from each training set."""

    def score(training: Stats, held_out: Stats) -> tuple[Array, Array, Array]:
        fits = fit_all(training)
        # Candidates are compared by their difference from the last, in which `yᵀy` does not occur.
        last = fits.coef[-1]
        slope = matvec(held_out.gram, last) - held_out.moment

        def difference(coef: Array) -> Array:
            return dot(coef - last, matvec(held_out.gram, coef - last) + 2 * slope).sum()

        return sse(held_out, last).sum(), lax.map(difference, fits.coef), fits.status

    folds = lax.stop_gradient(folds)
    base, differences, statuses = map_folds(score, folds)
    overall = differences.sum(0)
    best = jnp.where(jnp.isnan(overall), jnp.inf, overall).argmin()
    errors, rows = jnp.maximum(base[:, None] + differences, 0), folds.count.sum(1)
    return Choice(
        best=candidates[best],
        candidates=candidates,
        errors=ratio(errors.sum(0), rows.sum()),
        fold_errors=errors / rows[:, None],
        status=worst(statuses[:, best], flag(~jnp.isfinite(errors[:, best]), Status.NOT_FINITE)),
    )
