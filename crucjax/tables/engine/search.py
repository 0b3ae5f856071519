"""Cross-validation of one method on a table's folds.

The loop runs on the host, unlike that of the `choose_` functions. So each training set is
standardized on its own rows, a search can stop early, and nested searches share their fits.
"""

import dataclasses
import functools
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from crucjax.core.status import Status
from crucjax.tables.design.columns import Floats
from crucjax.tables.design.scaling import Scaling
from crucjax.tables.design.sums import N_FOLDS, Sums
from crucjax.tables.engine import estimate, programs
from crucjax.tables.engine.compiling import compiled
from crucjax.tables.engine.results import Score, ties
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
# Errors that differ by less than this share are equal: the fits are no more exact.
_TIE = 1e-6


def _mean_and_error(errors: Floats, weights: Floats) -> tuple[float, float]:
    """The mean squared error of all folds, and its standard error, from each fold's sum."""
    by_fold = errors[weights > 0] / weights[weights > 0]
    spread = by_fold.std(ddof=1) / np.sqrt(len(by_fold)) if len(by_fold) > 1 else np.nan
    return float(errors.sum() / (weights.sum() or np.nan)), float(spread)


@functools.lru_cache(32)
def _compile(task: programs.Task, n_groups: int, n_terms: int) -> Callable[..., Any]:
    """`programs.trial`, as a function of the seed, the sums and the size."""
    follows = task.method in ("mixed", "kmeans")
    with estimate.float64():
        stats = estimate.as_stats(np.zeros((n_groups, n_terms + 1, n_terms + 1)))
        start = np.zeros((task.count or 1, n_terms)) if follows else None
        arguments = np.int64(0), stats, np.float64(0), start
        program = compiled(programs.trial, n_groups, n_terms).lower(task, *arguments).compile()
    if not follows:
        return lambda *given: program(*given, None)
    em = _compile(dataclasses.replace(task, method="em"), n_groups, n_terms)
    return lambda *given: program(*given, em(*given)[2])


class Search:
    """One compiled program, and the errors of the fits that it has made.

    Attributes:
        weights: The total weight of each fold's rows.
        compile_seconds: The time taken to compile the program, or to fetch it from a cache.
        converged: For each size and set of folds left out, whether that fit converged.
    """

    def __init__(self, sums: Sums, settings: Settings, halt: threading.Event | None = None) -> None:
        self._sums, self._seed, self._halt = sums, np.int64(settings.seed), halt
        self._meaning = METHODS[settings.method]
        self._sizes = list(_GRIDS[self._meaning])
        if self._meaning in COUNTED:
            self._sizes = list(dict.fromkeys(min(size, len(sums.groups)) for size in self._sizes))
        self._task = estimate.make_task(sums.layout, settings, max(self._sizes))
        self.weights = sums.products[:, :, 0, 0].sum(1)
        self.converged: dict[tuple[float, frozenset[int]], bool] = {}
        self._errors: dict[tuple[float, frozenset[int]], dict[int, float]] = {}
        start = time.perf_counter()
        self._program = _compile(self._task, len(sums.groups), len(sums.layout.free_terms) + 1)
        self.compile_seconds = time.perf_counter() - start

    def error(self, size: float, fold: int, *also_left_out: int) -> float:
        """The squared error on `fold` of a fit that has seen neither it nor the others given."""
        left_out = frozenset((fold, *also_left_out))
        if (size, left_out) not in self._errors:
            self._errors[size, left_out] = self._fit(size, left_out)
        return self._errors[size, left_out][fold]

    def _fit(self, size: float, left_out: frozenset[int]) -> dict[int, float]:
        if self._halt is not None and self._halt.is_set():
            raise InterruptedError
        folds = self._sums.products
        products = sum(
            (p for f, p in enumerate(folds) if f not in left_out), np.zeros_like(folds[0])
        )
        scaling = Scaling.of(self._sums.layout, products)
        products = scaling.products(products)
        with estimate.float64():
            coef, status, _ = self._program(
                self._seed, estimate.as_stats(products), np.float64(size)
            )
        coef = np.array(coef)
        if self._task.method not in programs.CLUSTERED and (empty := products[:, 0, 0] == 0).any():
            coef[empty] = self._population(coef[~empty], products.sum(0))
        self.converged[size, left_out] = int(status) != Status.NOT_CONVERGED
        return {fold: scaling.squared_error(coef, folds[fold]) for fold in left_out}

    def _population(self, coef: Floats, total: Floats) -> Floats:
        """As in `predict`, for a group with no training rows. Clustering does this itself."""
        if self._task.method == "svt" and len(coef):
            return coef.mean(0)
        return np.linalg.lstsq(total[:-1, :-1], total[:-1, -1], rcond=1e-12)[0].astype(float)

    def choose(self, folds: Sequence[int], *left_out: int) -> tuple[float, Floats]:
        """The size with the least error on `folds`, and (size, error, spread) for those tried.

        The rows of the folds `left_out` take no part.
        """
        patience, rows = _PATIENCE.get(self._task.method, _USUAL_PATIENCE), []
        weights, by_fold = self.weights[list(folds)], []
        for size in self._sizes:
            errors = np.array([self.error(size, fold, *left_out) for fold in folds])
            rows.append((size, *_mean_and_error(errors, weights)))
            by_fold.append(errors[weights > 0] / weights[weights > 0])
            means = np.nan_to_num([row[1] for row in rows], nan=np.inf)
            best = int(np.argmax(means <= means.min() * (1 + _TIE)))
            # Heavy pooling gives the same fit at several sizes, and that is no reason to stop.
            level = self._meaning != "clusters" and means[-1] <= means[best] * (1 + _TIE)
            if len(rows) > best + patience and not level:
                break
        if self._meaning == "clusters":
            # A spare cluster costs little error, but would be reported as a finding.
            fewer = (
                i for i in range(best) if ties(means[i], means[best], by_fold[i] - by_fold[best])
            )
            best = next(fewer, best)
        return self._sizes[best], np.array(sorted(rows))


def score_method(sums: Sums, settings: Settings, halt: threading.Event) -> Score:
    """Score a method on each fold, at a size that was chosen without that fold."""
    search = Search(sums, settings, halt)
    start, folds, sized = time.perf_counter(), range(N_FOLDS), METHODS[settings.method] is not None
    sizes, curves = [0.0] * N_FOLDS, []
    for fold in folds if sized else ():
        sizes[fold], curve = search.choose(_validation_folds(fold), fold)
        curves.append(curve)
    errors = np.array([search.error(size, fold) for fold, size in enumerate(sizes)])
    return Score(
        settings.method,
        *_mean_and_error(errors, search.weights),
        size=statistics.median(sizes) if sized else None,
        seconds=time.perf_counter() - start,
        compile_seconds=search.compile_seconds,
        converged=all(search.converged[size, frozenset([f])] for f, size in enumerate(sizes)),
        fold_errors=(errors / np.where(search.weights > 0, search.weights, np.nan)).tolist(),
        fold_sizes=sizes if sized else None,
        curve=_mean_curve(curves) if sized else None,
    )


def _validation_folds(fold: int) -> list[int]:
    """The two folds beside `fold`. Each fit without two adjacent folds then serves both."""
    return [(fold - 1) % N_FOLDS, (fold + 1) % N_FOLDS]


def _mean_curve(curves: list[Floats]) -> Floats:
    """The searches' mean error and its standard error, at the sizes that they all tried."""
    sizes = functools.reduce(np.intersect1d, (curve[:, 0] for curve in curves))
    errors = np.array([curve[np.isin(curve[:, 0], sizes), 1] for curve in curves])
    spread = errors.std(0, ddof=1) / np.sqrt(len(curves))
    return np.column_stack([sizes, errors.mean(0), spread])
