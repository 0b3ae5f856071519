"""Trained models, ready to predict for known groups and for new ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import crucjax as cj
from curved.data import Floats, Rows, Task

# Multiples of the heads' covariance that are tried as the prior of a new head.
_PRIOR_SCALES = np.logspace(-2, 3, 16)


@dataclass(frozen=True)
class Predictor:
    """Features, and coefficients for each known group. This one ignores new groups' rows."""

    features: Callable[[Any], Any]
    coef: Any
    steps: int = 0  # of training
    skipped: int = 0  # of those
    status: int = 0

    def error(self, rows: Rows, coef: Any = None) -> float:
        coef = np.asarray(self.coef if coef is None else coef)
        predictions = np.sum(np.asarray(self.features(rows.x)) * coef[:, None], axis=-1)
        return float(np.mean((predictions - rows.y) ** 2))

    def adapt(self, rows: Rows) -> tuple[Any, int]:
        """Return coefficients for new groups with these rows, and a status."""
        return self.coef, 0


@dataclass(frozen=True, kw_only=True)
class Pooled(Predictor):
    """A crucjax fit on the features."""

    fit: cj.Fit
    stats: cj.Stats

    def adapt(self, rows: Rows) -> tuple[Any, int]:
        new = cj.new_groups(self.fit, self.stats, cj.summarize(self.features(rows.x), rows.y))
        return new.coef, int(new.status)


@dataclass(frozen=True, kw_only=True)
class Heads(Predictor):
    """A head for each group. A new head is the posterior mean under a Gaussian fitted to those."""

    task: Task

    def adapt(self, rows: Rows) -> tuple[Any, int]:
        x, y = self.task.validation
        half = y.shape[1] // 2
        given, rest = self.task.validation.first(half), Rows(x[:, half:], y[:, half:])
        scale = min(_PRIOR_SCALES, key=lambda s: self.error(rest, self._posterior(given, s)))
        return self._posterior(rows, scale), 0

    def _posterior(self, rows: Rows, scale: float) -> Floats:
        z, heads = np.asarray(self.features(rows.x)), np.asarray(self.coef, float)
        mean, prior = heads.mean(0), scale * np.cov(heads, rowvar=False)
        residuals = (rows.y - z @ mean)[..., None]
        weights = np.linalg.solve(z @ prior @ z.mT + np.eye(z.shape[1]), residuals)
        return mean + (prior @ z.mT @ weights)[..., 0]
