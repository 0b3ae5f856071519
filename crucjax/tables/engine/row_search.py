"""Cross-validation by deviance, for the families that keep their rows."""

import threading
from typing import Any

import numpy as np

import crucjax as cj
from crucjax.jaxutil.rehearsal import rehearse
from crucjax.selection.search import Walk
from crucjax.tables.design.standard import standardize
from crucjax.tables.design.sums import Sums
from crucjax.tables.engine import kept_rows
from crucjax.tables.engine.compiling import running
from crucjax.tables.engine.general import padded_traits
from crucjax.tables.engine.lines import data_of
from crucjax.tables.engine.methods import Task
from crucjax.tables.engine.rough_fit import candidate


class RowSearch(Walk):
    """A fold is left out by weights of 0, so all folds share one program.

    The features are standardized once, on all rows. That tells a fit nothing of any target.
    """

    def __init__(self, task: Task, sums: Sums, seed: int, halt: threading.Event) -> None:
        super().__init__(sums.products[:, :, 0, 0].sum(1))
        self._task, self._table, self._halt = task, standardize(sums, False), halt
        self._seed, self._sizes = np.int64(seed), sums.products[:, :, 0, 0]
        self._expansions: dict[tuple[int, ...], cj.Stats] = {}
        with running():  # compile ahead, so that the time for it is known apart
            data = data_of(task, self._table)
            traits = padded_traits(self._table, data.n_groups)
            rehearse(candidate, task, self._seed, data, np.float64(0), traits)

    def fit(self, folds: list[int], size: float) -> cj.Fit:
        if self._halt.is_set():
            raise InterruptedError
        task, table = self._task, self._table
        with running():
            data = self._expansions.get(tuple(folds)) or data_of(task, table, folds)
            if isinstance(data, cj.Stats):
                self._expansions[tuple(folds)] = data
            fit = candidate(
                task, self._seed, data, np.float64(size), padded_traits(table, data.n_groups)
            )
            if task.clustered or not (empty := self._sizes[folds].sum(0) == 0).any():
                return fit
            # As in `predict`, a group with no training rows gets the population's coefficients.
            coef: Any = np.array(fit.coef)
            whole = cj.collective(data).coef
            coef[empty] = coef[~empty].mean(0) if task.method == "svt" else np.asarray(whole)[0]
        return cj.Fit(coef, fit.status)

    def score(self, fit: cj.Fit, fold: int) -> float:
        with running():
            rows = kept_rows.observed(self._table, self._task.clustered, [fold])
            return float(kept_rows.held_out_deviance(rows, fit))
