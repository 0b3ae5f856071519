"""Which sizes a table tries, and each method's score by nested cross-validation."""

import functools
import statistics
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

import crucjax as cj
from crucjax.jaxutil.progress import stage
from crucjax.jaxutil.threads import new_pool
from crucjax.jaxutil.waiting import as_completed
from crucjax.selection.search import Search, Walk
from crucjax.tables.design.columns import Floats
from crucjax.tables.design.holdout import Trial
from crucjax.tables.design.standard import standardize
from crucjax.tables.design.sums import N_FOLDS, Sums
from crucjax.tables.engine.compiling import one_lapack_thread
from crucjax.tables.engine.methods import Task, as_stats
from crucjax.tables.engine.results import Score, ties
from crucjax.tables.engine.rough_fit import RoughCurves, rough_method
from crucjax.tables.engine.row_search import RowSearch
from crucjax.tables.messages import progress
from crucjax.tables.options import COUNTED, METHODS, Settings

# Each grid runs from the most pooling to the least, so that a tie goes to the simpler model.
_GRIDS: dict[str | None, Sequence[float]] = {
    None: [0],
    "clusters": [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20],
    "neighbors": [200, 120, 70, 45, 30, 20, 14, 10, 7, 5, 3, 2, 1],
    "bandwidth": [1e6, 1e3, 100, 10, 3, 2, 1, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01],
    "slack": [8, 4, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4, 1e-6],
}
# A search ends after this many sizes in a row that are worse than the best. Dear fits get fewer.
_PATIENCE = {"mixed": 1, "em": 2, "kmeans": 2}
_USUAL_PATIENCE = 3
# Each step passes over the rows once for each cluster that there is room for.
_MOST_CLUSTERS_OF_ROWS = 8
# So that the threads end together. `kmeans` and `em` come after `mixed`, which compiles `em`.
_SLOWEST_FIRST = list(
    dict.fromkeys(["auto", "mixed", "curds_whey", "svt", "local", "kmeans", "em", *METHODS])
)


def choose_size(sums: Sums, settings: Settings) -> tuple[float, Floats]:
    """The size with the least held-out error, and (size, error, spread) for those tried."""
    sums = _tame(sums, settings)
    with stage(f"Choosing the {METHODS[settings.method]}"):
        search = _search(sums, settings, RoughCurves(), threading.Event())
        return _choose(search, settings.method, _sizes(sums, settings.method), range(N_FOLDS))


def score_methods(
    entries: Sequence[tuple[str, Sums]], settings: Settings, trials: Sequence[Trial]
) -> list[Score]:
    """The score of each method on its sums, in the order given."""
    tame = {sums: _tame(sums, settings) for sums in {sums for _, sums in entries}}
    curves, halt, jobs = RoughCurves(), threading.Event(), {}
    # The time goes to compiling and to small serial loops, neither of which fills the cores.
    pool = new_pool()  # not as a context, which would wait for it after Ctrl-C
    with one_lapack_thread(), stage("Comparing", len(entries)) as shown:
        try:
            for method, sums in sorted(entries, key=lambda entry: _SLOWEST_FIRST.index(entry[0])):
                given = tame[sums], replace(settings, method=method), trials, curves, halt
                jobs[method, sums] = pool.submit(_score, *given)
            names = {
                job: m + " with curves" * bool(s.layout.curves) for (m, s), job in jobs.items()
            }
            for job in as_completed(names):
                job.result()
                shown.advance()
                progress(f"[{shown.done}/{len(jobs)}] {names[job]}")
        finally:
            halt.set()
            pool.shutdown(wait=False, cancel_futures=True)
    return [jobs[entry].result() for entry in entries]


def _tame(sums: Sums, settings: Settings) -> Sums:
    """Without the groups that are fitted alone, since one of their rows would be all the error."""
    wild = standardize(sums, settings.group_intercepts).wild
    return sums.over(sums.layout, [*compress(sums.groups, ~wild)]) if wild.any() else sums


def _sizes(sums: Sums, method: str) -> list[float]:
    most = len(sums.groups) if METHODS[method] in COUNTED else np.inf
    if sums.kept is not None and METHODS[method] == "clusters":
        most = min(most, _MOST_CLUSTERS_OF_ROWS)
    return list(dict.fromkeys(min(size, most) for size in _GRIDS[METHODS[method]]))


def _search(sums: Sums, settings: Settings, curves: RoughCurves, halt: threading.Event) -> Walk:
    task = Task.of(sums.layout, settings, max(_sizes(sums, settings.method)))
    if sums.kept is not None:
        return RowSearch(task, sums, settings.seed, halt)
    method = rough_method(task, sums, settings, curves)

    def unless_halted(stats: cj.Stats, size: float) -> cj.Fit:
        if halt.is_set():
            raise InterruptedError
        return method(stats, size)

    return Search(unless_halted, as_stats(sums.products))


def _choose(
    search: Walk, method: str, sizes: list[float], folds: Sequence[int], *left_out: int
) -> tuple[float, Floats]:
    """`choose_size` by the error on `folds`. The rows of the folds `left_out` take no part."""
    clusters, patience = METHODS[method] == "clusters", _PATIENCE.get(method, _USUAL_PATIENCE)
    # Heavy pooling gives the same fit at several sizes, and that is no reason to stop.
    best, errors = search.walk(sizes, folds, *left_out, patience=patience, plateaus=not clusters)
    weights = search.weights[list(folds)]
    rows = [(size, *_mean_and_error(e, weights)) for size, e in zip(sizes, errors, strict=False)]
    if clusters:
        # A spare cluster costs little error, but would be reported as a finding.
        gaps = _by_fold(errors - errors[best], weights)
        best = next((i for i in range(best) if ties(rows[i][1], rows[best][1], gaps[i])), best)
    return sizes[best], np.array(sorted(rows))


def _score(
    sums: Sums,
    settings: Settings,
    trials: Sequence[Trial],
    bends: RoughCurves,
    halt: threading.Event,
) -> Score:
    """Score a method in each trial, at a size that was chosen without the rows that it hides."""
    began, method = time.perf_counter(), settings.method
    search = _search(sums, settings, bends, halt)
    ready, sized = time.perf_counter(), METHODS[method] is not None
    chosen = {
        t.hidden: _choose(search, method, _sizes(sums, method), t.validation, *t.hidden)
        for t in (trials if sized else ())
    }
    tests = [(chosen[t.hidden][0] if sized else 0.0, t) for t in trials]
    errors = np.array([search.error(size, t.test, *t.hidden) for size, t in tests])
    sizes, weights = [size for size, _ in tests], search.weights[[t.test for t in trials]]
    return Score(
        method,
        *_mean_and_error(errors, weights),
        size=statistics.median(sizes) if sized else None,
        seconds=time.perf_counter() - ready,
        compile_seconds=ready - began,
        converged=all(search.converged[size, frozenset(t.hidden)] for size, t in tests),
        fold_errors=_by_fold(errors, weights).tolist(),
        fold_sizes=sizes if sized else None,
        curve=_mean_curve([curve for _, curve in chosen.values()]) if sized else None,
    )


def _by_fold(errors: Floats, weights: Floats) -> Floats:
    """Each fold's mean error, from its sum; NaN if it has no rows."""
    return errors / np.where(weights > 0, weights, np.nan)


def _mean_and_error(errors: Floats, weights: Floats) -> tuple[float, float]:
    """The mean error of all folds, and its standard error, from each fold's sum."""
    by_fold = errors[weights > 0] / weights[weights > 0]
    spread = by_fold.std(ddof=1) / np.sqrt(len(by_fold)) if len(by_fold) > 1 else np.nan
    return float(errors.sum() / (weights.sum() or np.nan)), float(spread)


def _mean_curve(curves: list[Floats]) -> Floats:
    """The searches' mean error and its standard error, at the sizes that they all tried."""
    if len(curves) == 1:
        return curves[0]
    sizes = functools.reduce(np.intersect1d, (curve[:, 0] for curve in curves))
    errors = np.array([curve[np.isin(curve[:, 0], sizes), 1] for curve in curves])
    spread = errors.std(0, ddof=1) / np.sqrt(len(curves))
    return np.column_stack([sizes, errors.mean(0), spread])
