"""Cross-validation on demand, for fits that are too dear to make at every candidate.

It takes the method and the folds of `cross_validate`, but runs on the host. So a search can stop
once the error rises, and nested searches share their fits.
"""

import abc
from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import NDArray

from crucjax.core.fit import Fit
from crucjax.core.stats import Stats
from crucjax.core.status import Status
from crucjax.selection.cross_validation import Method

# Errors that differ by less than this share are equal: the fits are no more exact.
_TIE = 1e-6

Errors = NDArray[np.float64]


class Walk(abc.ABC):
    """The held-out errors of a method. Each fit is made once, when it is first needed.

    Attributes:
        weights: The total weight of each fold's rows.
        converged: For each candidate and set of folds left out, whether that fit converged.
    """

    def __init__(self, weights: Errors) -> None:
        self._errors: dict[tuple[float, frozenset[int]], dict[int, float]] = {}
        self.weights = weights
        self.converged: dict[tuple[float, frozenset[int]], bool] = {}

    @abc.abstractmethod
    def fit(self, folds: list[int], candidate: float) -> Fit:
        """The fit to the rows of these folds."""

    @abc.abstractmethod
    def score(self, fit: Fit, fold: int) -> float:
        """Its total error on the rows of one fold."""

    def error(self, candidate: float, fold: int, *also_left_out: int) -> float:
        """The error on `fold` of a fit that has seen neither it nor the others given."""
        left_out = frozenset((fold, *also_left_out))
        if (candidate, left_out) not in self._errors:
            kept = [number for number in range(len(self.weights)) if number not in left_out]
            fit = self.fit(kept, candidate)
            self.converged[candidate, left_out] = int(fit.status) != Status.NOT_CONVERGED
            self._errors[candidate, left_out] = {f: self.score(fit, f) for f in left_out}
        return self._errors[candidate, left_out][fold]

    def walk(
        self,
        candidates: Sequence[float],
        folds: Sequence[int],
        *left_out: int,
        patience: int,
        plateaus: bool = False,
    ) -> tuple[int, Errors]:
        """Try the candidates in order, until `patience` of them in a row fail to beat the best.

        Returns the position of the best, or the first of equals, and the error on `folds`
        of each that was tried. The rows of the folds `left_out` take no part. With `plateaus`, the
        walk also goes on while the error equals the best.
        """
        errors: list[list[float]] = []
        for candidate in candidates:
            errors.append([self.error(candidate, fold, *left_out) for fold in folds])
            totals = np.nan_to_num(np.sum(errors, 1), nan=np.inf)
            best = int(np.argmax(totals <= totals.min() * (1 + _TIE)))
            level = plateaus and totals[-1] <= totals[best] * (1 + _TIE)
            if len(errors) > best + patience and not level:
                break
        return best, np.array(errors)


class Search(Walk):
    """The squared errors of a method on sums."""

    def __init__(self, method: Method, folds: Stats) -> None:
        self._method, self._folds = method, jax.device_get(folds)
        super().__init__(self._folds.count.sum(1))

    def fit(self, folds: list[int], candidate: float) -> Fit:
        training = jax.tree.map(lambda leaf: sum(leaf[f] for f in folds), self._folds)
        return self._method(training, candidate)

    def score(self, fit: Fit, fold: int) -> float:
        return self._sse(fit.coef, fold)

    def _sse(self, coef: jax.Array, fold: int) -> float:
        """By NumPy, since on a small table a call into JAX would take as long as the fit."""
        sums, h = self._folds, np.asarray(coef)
        slope = np.einsum("mij,mj->mi", sums.gram[fold], h) - 2 * sums.moment[fold]
        return max((sums.energy[fold] + np.einsum("mi,mi->m", h, slope)).sum(), 0.0)
