"""The results of fits on a table, as plain arrays that need no JAX."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from crucjax.tables.design.columns import Floats
from crucjax.tables.design.scaling import Scaling
from crucjax.tables.design.sums import Sums
from crucjax.tables.options import Settings

# Errors this close to the least always tie with it, and those farther than the second never do.
_ALWAYS_TIED, _NEVER_TIED = 0.001, 0.02


@dataclass(frozen=True, eq=False)
class Estimates:
    """Coefficients are for standardized columns. The last of M + 1 rows is for an unknown group.

    Attributes:
        coef: (M + 1, d).
        problem: What is doubtful about the fit, and the remedy.
        description: For `auto`, the models that it averaged, one a line.
        model_weights: Their weights.
        covariance: Of the coefficients, (M + 1, d, d), for methods that have intervals.
        noise_var: (M + 1,).
        unidentified: Projectors onto the directions that the rows say nothing of, (M + 1, d, d).
        centers: (K, d), for methods that cluster.
        membership: Each group's probability of each cluster, (M, K).
        curve: Rows of (size, held-out error, its standard error), if the size was chosen.
    """

    coef: Floats
    problem: str | None = None
    description: str | None = None
    model_weights: Floats | None = None
    covariance: Floats | None = None
    noise_var: Floats | None = None
    unidentified: Floats | None = None
    centers: Floats | None = None
    membership: Floats | None = None
    curve: Floats | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that a model is, and all that is saved, summarized and drawn."""

    sums: Sums
    settings: Settings
    estimates: Estimates

    @cached_property
    def scaling(self) -> Scaling:
        """How the columns were standardized."""
        return Scaling.of(self.sums.layout, self.sums.products[0])

    @cached_property
    def training_error(self) -> float:
        """The mean squared error on the rows that were fitted."""
        products = self.sums.products[0]
        coef = self.scaling.restore(self.estimates.coef[:-1], products.shape[1] - 1)
        residual = np.column_stack([-coef, np.ones(len(coef))])
        error = np.einsum("mi,mij,mj->", residual, products, residual)
        return float(max(error, 0) / products[:, 0, 0].sum())

    def need(self, field: str, purpose: str) -> Floats:
        """An array of the estimates that only some methods give."""
        if (array := getattr(self.estimates, field)) is None:
            methods = "auto, mixed, em or kmeans"
            if field not in ("centers", "membership"):
                methods = f"collective, individual, {methods}"
            method = self.settings.method
            raise ValueError(f"The method {method} gives no {purpose}. Fit with {methods}.")
        return array

    def in_units(self, coef: Floats) -> Floats:
        """Standardized coefficients in the user's units."""
        matrix, offset = self.scaling.to_units(self.sums.shift)
        # The NaN of a center that has no intercept must not spread to its slopes.
        return np.where(np.isnan(coef), np.nan, np.nan_to_num(coef) @ matrix + offset)


@dataclass(frozen=True, eq=False)
class Score:
    """How one method did.

    Attributes:
        error: The mean squared error on held-out rows.
        std_error: Its standard error, from the spread of the folds.
        size: The median of the sizes that were chosen for the folds.
        seconds: The time of all its fits, while it shared the processor with other methods.
        compile_seconds: The time to compile it, likewise.
        converged: Whether the fits that were scored all converged.
        fold_errors: Each fold's mean squared error.
        fold_sizes: The size chosen for each fold, without that fold's rows.
        curve: Rows of (size, error, standard error) in the searches, on less data than `error`.
    """

    method: str
    error: float
    std_error: float
    size: float | None
    seconds: float
    compile_seconds: float
    converged: bool
    fold_errors: list[float]
    fold_sizes: list[float] | None
    curve: Floats | None


def ties(error: float, least: float, fold_gaps: ArrayLike) -> bool:
    """Whether an error is within a standard error of the least, given their gap in each fold."""
    gaps = np.asarray(fold_gaps, float)
    gaps = gaps[np.isfinite(gaps)]
    noise = gaps.std(ddof=1) / np.sqrt(len(gaps)) if len(gaps) > 1 else 0
    return bool(error - least <= np.clip(noise, _ALWAYS_TIED * least, _NEVER_TIED * least))
