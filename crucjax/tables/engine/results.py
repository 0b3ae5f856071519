"""The results of fits on a table, as plain arrays that need no JAX."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crucjax.tables.design.columns import Floats
from crucjax.tables.design.curves import basis
from crucjax.tables.design.scaling import Scaling
from crucjax.tables.design.sums import Sums
from crucjax.tables.engine import packing
from crucjax.tables.options import Settings

# Errors this close to the least always tie with it, and those farther than the second never do.
_ALWAYS_TIED, _NEVER_TIED = 0.001, 0.02
# A row is outside what a group's rows span if this share of its squared length is.
_OUTSIDE = 1e-12
# A curve is given at this many values from one knot to the next.
_STEPS = 12


@dataclass(frozen=True, eq=False)
class Estimates:
    """Coefficients are for standardized columns. The last of M + 1 rows is for an unknown group.

    Attributes:
        coef: (M + 1, d), for the terms and then for the curves' bases.
        problem: What is doubtful about the fit, and the remedy.
        description: For `auto`, the models that it averaged, one a line.
        model_weights: Their weights.
        covariance: Of the coefficients, M + 1 packed matrices, for methods that have intervals.
        noise_var: (M + 1,).
        unidentified: Projectors onto the directions that the rows say nothing of, likewise.
        centers: (K, terms), for methods that cluster.
        membership: Each group's probability of each cluster, (M, K).
        curve: Rows of (size, held-out error, its standard error), if the size was chosen.
        bend_covariance: That of the coefficients of the curves' bases, whatever the method.
        member_covariance: Σ, of the groups' terms about their center, if the method gives it.
        measures: Numbers that the sums cannot give again; docs/model-format.md lists them.
        center_covariance: Of each center and then of their mean, where the sums cannot give it.
        cluster_noise_var: (K,), if each cluster has its own.
        odds: Each cluster's log-odds against the first, for an intercept and the traits.
        odds_errors: Their standard errors.
        cluster_coef: With those, the centers as predictions need them, with no NaN.
        part_weights: Through a link, the probabilities of the coefficients that a group may have.
        part_coef: Those coefficients, (M + 1, C, d).
        alone: Through a link, each group's coefficients from its own rows, or NaN.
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
    bend_covariance: Floats | None = None
    member_covariance: Floats | None = None
    measures: dict[str, float] | None = None
    center_covariance: Floats | None = None
    cluster_noise_var: Floats | None = None
    odds: Floats | None = None
    odds_errors: Floats | None = None
    cluster_coef: Floats | None = None
    part_weights: Floats | None = None
    part_coef: Floats | None = None
    alone: Floats | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that a model is, and all that is saved, summarized and drawn.

    Attributes:
        remarks: Notices that are about this fit, and so do not outlast an update.
    """

    sums: Sums
    settings: Settings
    scaling: Scaling
    estimates: Estimates
    remarks: tuple[str, ...] = ()

    @property
    def measures(self) -> dict[str, float]:
        """Those of the estimates, if any."""
        return self.estimates.measures or {}

    @cached_property
    def training_error(self) -> float:
        """The mean squared error, or the mean deviance, on the rows that were fitted."""
        if "deviance" in self.measures:
            return self.measures["deviance"]
        products = self.sums.products[0]
        coef = self.scaling.restore(self.estimates.coef[:-1], self.sums.origins)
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

    def coefficients(self) -> Floats:
        """The terms' coefficients in the user's units, with a last row for an unknown group."""
        return self._in_units(self.estimates.coef, self.scaling.anchors)

    def centers(self) -> Floats:
        """The clusters' coefficients in the user's units."""
        centers = self.need("centers", "clusters")
        bends = np.tile(self.estimates.coef[-1, centers.shape[1] :], (len(centers), 1))
        return self._in_units(np.hstack([centers, bends]), self.scaling.anchors[-1:])

    def _in_units(self, coef: Floats, anchors: Floats) -> Floats:
        scaling, center = self.scaling, anchors + self.scaling.mean
        values = scaling.scale[-1] * coef * scaling.factors[:-1]
        values[:, 0] += center[:, -1] - (values[:, 1:] * center[:, 1:-1]).sum(1)
        return values[:, : len(self.sums.layout.labels)]

    def variance(self, x: Floats, index: Any) -> Floats:
        """The variance of `x·coef` for rows of u and their groups; infinite if nothing is known."""
        spread, outside = (
            packing.quadratic(x, self.need(field, "intervals"), index)
            for field in ("covariance", "unidentified")
        )
        return np.where(outside > _OUTSIDE * (x**2).sum(1), np.inf, spread.clip(0))

    def std_errors(self) -> Floats:
        """Those of the known groups' `coefficients`."""
        scaling, size = self.scaling, len(self.sums.layout.labels)
        packed = self.need("covariance", "standard errors")
        diagonal = packing.slots(packed, self.estimates.coef.shape[1]).diagonal()[:size]
        spread, outside = (self.need(f, "")[:-1, diagonal] for f in ("covariance", "unidentified"))
        variances = np.where(outside > _OUTSIDE, np.inf, spread.clip(0)) / scaling.scale[:size] ** 2
        # The intercept is the prediction for a row of zeros.
        index, zero = np.arange(len(spread)), np.eye(1, self.sums.origins.shape[1])
        variances[:, 0] = self.variance(scaling.features(zero, index), index)
        return np.where(scaling.varies[:size], scaling.scale[-1] * np.sqrt(variances), np.inf)

    def curves(self) -> dict[str, Floats]:
        """For each feature with a curve, rows of (value, what the curve adds, standard error)."""
        found, scaling, curves = self.estimates, self.scaling, {}
        for column, places in self.sums.layout.curves.items():
            steps = np.linspace(0, len(column.knots) - 1, _STEPS * (len(column.knots) - 1) + 1)
            values = np.interp(steps, range(len(column.knots)), column.knots)
            x = basis(column, values) * scaling.scale[-1] * scaling.factors[places]
            own = np.array(places) - len(self.sums.layout.labels)
            covariance = self.need("bend_covariance", "curves")[np.ix_(own, own)]
            errors = np.sqrt(np.einsum("ni,ij,nj->n", x, covariance, x).clip(0))
            errors = errors if scaling.varies[places].any() else np.full(len(x), np.inf)
            curves[column.name] = np.column_stack([values, x @ found.coef[-1, places], errors])
        return curves


@dataclass(frozen=True, eq=False)
class Sample:
    """Some complete rows of a table, with a model's predictions.

    Attributes:
        index: Each one's group, or −1 for a new one.
        values: A column for each term.
        residuals: On the target's scale, for one trial, and for a count at an offset of 0.
        pearson: Those over the deviation that a binomial or Poisson family expects.
        n_rows: How many complete rows they were drawn from.
        cells: A column for each feature, with a category as its place among the levels.
    """

    index: Any
    values: Floats
    predictions: Floats
    residuals: Floats
    n_rows: int
    cells: Floats
    pearson: Floats | None = None


@dataclass(frozen=True, eq=False)
class Score:
    """How one method did.

    Attributes:
        error: The mean squared error on held-out rows, or for other families the mean deviance.
        std_error: Its standard error, from the spread of the folds.
        size: The median of the sizes that were chosen for the folds.
        seconds: The time of all its fits, while it shared the processor with other methods.
        compile_seconds: The time to compile it, likewise.
        converged: Whether the fits that were scored all converged.
        fold_errors: Each fold's.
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
