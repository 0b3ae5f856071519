"""A fitted table: its predictions, its results in the user's units, and its update."""

import functools
import os
from collections import defaultdict
from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from crucjax.tables.design.columns import Floats, add_levels, codes, encode, in_order
from crucjax.tables.design.infer import Survey
from crucjax.tables.design.scaling import Scaling
from crucjax.tables.design.sums import Sums, gather, merge
from crucjax.tables.engine.results import Estimates
from crucjax.tables.messages import FitWarning, listing, option, plural, progress, quote, warn
from crucjax.tables.options import COUNTED, METHODS, ReadOptions, Settings
from crucjax.tables.read.open import open_table
from crucjax.tables.write import storage
from crucjax.tables.write.export import make_frame
from crucjax.tables.write.report import Listing, Report, describe_rows, describe_size, facts_of_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A row is outside what a group's rows span if this share of its squared length is.
_OUTSIDE = 1e-12
_MOST_CENTERS_SHOWN = 8


class Model:
    """What `fit` returns and `load` reads. It holds each group's sums, and none of its rows.

    Results come as Polars frames, or as pandas ones with `pandas=True`.

    Attributes:
        method: The method's name.
        size: The size that was given or chosen, or None if the method has none.
        group: The name of the group column.
        target: The name of the target.
        features: The names of the features.
        terms: The names of the coefficients: "(intercept)", features, and "feature[category]".
        groups: The groups' ids, as text, in the order of every result.
    """

    def __init__(self, sums: Sums, settings: Settings, estimates: Estimates) -> None:
        self._sums, self._settings, self._estimates = sums, settings, estimates
        self._scaling = Scaling.of(sums.layout, sums.products[0])
        layout = sums.layout
        self.method, self.size = settings.method, settings.size
        self.group, self.target, self.groups = layout.group, layout.target, sums.groups
        self.features = tuple(column.name for column in layout.features)
        terms = (name if level is None else f"{name}[{level}]" for name, level in layout.free_terms)
        self.terms = ("(intercept)", *terms)

    def predict(self, table: Any, *, interval: float | None = None, **reading: Any) -> Floats:
        """One prediction for each row, in order. Columns are matched by name.

        A group that the model has not seen gets the population's coefficients. A row with a missing
        feature, or a category that the model has not seen, gets NaN. Each case is warned of.

        Args:
            table: A frame or a path, as for `fit`. It needs the group and the features.
            interval: A probability such as 0.9. The result then has three columns: the
                prediction, and the lower and upper ends of an interval for the row's target.
            **reading: As for `fit`.
        """
        chunks = [
            values for _, values in self._predictions(table, interval, ReadOptions(**reading))
        ]
        values = np.concatenate([np.empty((0, 1 if interval is None else 3)), *chunks])
        return values[:, 0] if interval is None else values

    def _predictions(
        self, source: Any, level: float | None, options: ReadOptions
    ) -> Iterator[tuple[pl.Series, Floats]]:
        """Yield the ids of each chunk, and its predictions with any bounds as columns."""
        if level is not None:
            self._need("covariance", "intervals")
            if not 0 < level < 1:
                raise ValueError(f"The interval is a probability between 0 and 1, not {level!r}.")
        columns, known = self._sums.layout.features, pl.Enum(self.groups)
        new_groups: set[str] = set()
        new_levels: dict[str, set[str]] = defaultdict(set)
        n_blank = 0
        with open_table(source, [self.group, *self.features], options) as table:
            measured = [column.name for column in columns if column.kind != "category"]
            for rows in encode(Survey(table, None, measured, options), self.group, columns):
                # The index of an unknown group, −1, is that of the population's row.
                index = codes(rows.ids, known)
                new_groups.update(rows.ids.filter(index < 0).fill_null("").unique())
                for name, levels in rows.unknown.items():
                    new_levels[name].update(levels)
                x = self._scaling.features(rows.values, self._sums.shift)
                incomplete = np.isnan(rows.values).any(1)
                n_blank += int(incomplete.sum())
                yield rows.ids, self._evaluate(x, index, level, incomplete)
        for notice in table.notices:
            warn(notice)
        if new_groups:
            warn(
                f"Used the population's coefficients for {plural(len(new_groups), 'group')} that "
                f"the model has not seen: {listing(in_order(new_groups))}."
            )
        for name, unseen in new_levels.items():
            if unseen:
                warn(
                    f"Gave no prediction where {quote(name)} is {listing(in_order(unseen))}: the "
                    "model has not seen such a category. Update it with rows that have it."
                )
        if n_blank:
            cause = "missing or has such a category" if any(new_levels.values()) else "missing"
            warn(f"Gave no prediction for {plural(n_blank, 'row')}, where a feature is {cause}.")

    def _evaluate(self, x: Floats, index: Any, level: float | None, incomplete: Any) -> Floats:
        fitted = self._estimates
        values = np.where(incomplete, np.nan, np.einsum("ni,ni->n", x, fitted.coef[index]))[:, None]
        if level is not None:
            variance = _quadratic(x, self._need("covariance", "intervals"), index).clip(0)
            variance += self._need("noise_var", "intervals")[index]
            outside = _quadratic(x, self._need("unidentified", "intervals"), index)
            variance[outside > _OUTSIDE * (x**2).sum(1)] = np.inf
            half = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)[:, None]
            values = np.hstack([values, values - half, values + half])
        return values * self._scaling.scale[-1] + (self._scaling.mean[-1] + self._sums.shift[-1])

    def update(self, table: Any, **reading: Any) -> "Model":
        """A new model, equal to a fit on the old rows and these with the same method and size.

        The rows may bring new groups and new categories. They need the same columns.
        """
        old, options = self._sums, ReadOptions(**reading)
        names = [column.name for column in old.layout.features + old.layout.outcomes]
        with open_table(table, [self.group, *names], options) as opened:
            survey = Survey(opened, self.group, names, options)
            layout = add_levels(old.layout, survey)
            more = gather(survey, layout, shift=old.over(layout, old.groups[:1])[0])
        if not more.groups:
            warn(f"{opened.name} has no complete row, so the fit is as it was.")
        return refit(merge(old, more), self._settings, self._estimates.curve)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, for `load`. A failure leaves an earlier file whole."""
        storage.write(path, self._sums, self._settings, self._estimates)

    def _need(self, field: str, purpose: str) -> Floats:
        if (array := getattr(self._estimates, field)) is None:
            methods = "auto, mixed, em or kmeans"
            if field not in ("centers", "membership"):
                methods = f"collective, individual, {methods}"
            raise ValueError(f"The method {self.method} gives no {purpose}. Fit with {methods}.")
        return array

    def _in_units(self, coef: Floats) -> Floats:
        matrix, offset = self._scaling.to_units(self._sums.shift)
        # The NaN of a center that has no intercept must not spread to its slopes.
        return np.where(np.isnan(coef), np.nan, np.nan_to_num(coef) @ matrix + offset)

    def _by_term(self, first: tuple[str, Any], values: Floats, pandas: bool) -> Any:
        return make_frame([first, *zip(self.terms, values.T, strict=True)], pandas)

    def coefficients(self, *, pandas: bool = False) -> Any:
        """Each group's coefficients, in the user's units. That of a date is for one day."""
        values = self._in_units(self._estimates.coef[:-1])
        return self._by_term((self.group, list(self.groups)), values, pandas)

    def std_errors(self, *, pandas: bool = False) -> Any:
        """The standard errors of `coefficients`; infinite where the rows say nothing."""
        matrix, _ = self._scaling.to_units(self._sums.shift)
        variance, outside = (
            np.einsum("it,mit->mt", matrix, self._need(field, "standard errors")[:-1] @ matrix)
            for field in ("covariance", "unidentified")
        )
        unknown = (outside > _OUTSIDE * (matrix**2).sum(0)) | ~self._scaling.varies[:-1]
        values = np.where(unknown, np.inf, np.sqrt(variance.clip(0)))
        return self._by_term((self.group, list(self.groups)), values, pandas)

    def centers(self, *, pandas: bool = False) -> Any:
        """Each cluster's coefficients, in the user's units. Clusters are numbered from 1."""
        values = self._in_units(self._need("centers", "clusters"))
        return self._by_term(("cluster", np.arange(len(values)) + 1), values, pandas)

    def membership(self, *, pandas: bool = False) -> Any:
        """Each group's likeliest cluster, and its probability of each."""
        shares = self._need("membership", "clusters")
        columns = [(f"p{number}", column) for number, column in enumerate(shares.T, 1)]
        first = [(self.group, list(self.groups)), ("cluster", shares.argmax(1) + 1)]
        return make_frame(first + columns, pandas)

    @functools.cached_property
    def _training_error(self) -> float:
        products = self._sums.products[0]
        error = self._scaling.squared_error(self._estimates.coef[:-1], products)
        return float(error / products[:, 0, 0].sum())

    def summary(self) -> Report:
        """What was fitted and what it found, as text that notebooks show as HTML."""
        fitted, settings = self._estimates, self._settings
        method = f"Method: {self.method}"
        if self.size is not None:
            chosen = "" if fitted.curve is None else ", chosen by cross-validation"
            method += f" with {describe_size(self.method, self.size)}{chosen}"
        if settings.group_intercepts:
            method += "; each group has its own intercept"
        if settings.common:
            method += f"; common to all groups: {listing(settings.common)}"
        parts: list[str | Listing] = [*describe_rows(self._sums)]
        parts.append(method + (", an average of" if fitted.description else "."))
        parts += [f" {line}" for line in (fitted.description or "").splitlines()]
        parts.append(f"Mean squared error on the training rows: {self._training_error:.4g}.")
        if fitted.problem:
            parts.append(f"Warning: {fitted.problem}")

        coef = self._in_units(fitted.coef)
        columns = [coef[-1], *np.quantile(coef[:-1], [0.1, 0.5, 0.9], axis=0)]
        rows = list(zip(self.terms, *columns, strict=True))
        header = ["", "new group", "10%", "median", "90%"]
        parts.append(Listing("Coefficients, and their range over the groups", header, rows))
        parts += [
            f"{quote(column.name)} is measured against {quote(column.levels[0])}."
            if column.kind == "category"
            else f"{quote(column.name)} is in days since 1970-01-01."
            for column in self._sums.layout.features
            if column.kind != "number"
        ]
        if fitted.centers is not None and len(fitted.centers) > 1:
            parts += self._describe_clusters()
        return Report(parts)

    def _describe_clusters(self) -> list[Listing]:
        centers = self._in_units(self._need("centers", "clusters"))
        labels = self._need("membership", "clusters").argmax(1)
        members = [np.flatnonzero(labels == k) for k in range(len(centers))]
        largest = np.argsort([-len(indices) for indices in members], kind="stable")
        shown = np.sort(largest[:_MOST_CENTERS_SHOWN])
        title = "Centers" if len(shown) == len(centers) else "Centers of the largest clusters"
        rows = list(zip(self.terms, *centers[shown], strict=True))
        named = [
            (k, plural(len(indices), "group"), listing([self.groups[i] for i in indices], 3))
            for k, indices in enumerate(members, 1)
        ]
        whose = " of the heaviest model" if self.method == "auto" else ""
        return [
            Listing(f"Clusters{whose}", ["cluster", "size", "members"], named, n_left=3),
            Listing(title, ["cluster", *(str(k + 1) for k in shown)], rows),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The summary and every result, in types that JSON has."""
        fitted, coef = self._estimates, self._in_units(self._estimates.coef)
        facts = facts_of_rows(self._sums) | {
            "method": self.method,
            "size": self.size,
            "description": fitted.description,
            "warning": fitted.problem,
            "training_error": self._training_error,
            "terms": list(self.terms),
            "groups": list(self.groups),
            "coefficients": coef[:-1].tolist(),
            "population": coef[-1].tolist(),
            "centers": None if fitted.centers is None else self._in_units(fitted.centers).tolist(),
        }
        arrays = {"membership": fitted.membership, "curve": fitted.curve}
        return facts | {name: None if a is None else a.tolist() for name, a in arrays.items()}

    def plot_clusters(self) -> "Figure":
        """The groups, by the two coefficients in which they differ most, with any centers."""
        from crucjax import plots

        return plots.clusters(self)

    def plot_membership(self) -> "Figure":
        """Each group's probability of each cluster."""
        from crucjax import plots

        return plots.membership(self)

    def plot_sizes(self) -> "Figure":
        """Held-out error against size; for `auto`, the weights of the models that it averaged."""
        from crucjax import plots

        return plots.sizes(self)

    def __repr__(self) -> str:
        groups = plural(len(self.groups), "group")
        return f"<Model of {quote(self.target)} by {self.method}, {groups} by {quote(self.group)}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _quadratic(x: Floats, matrices: Floats, index: Any) -> Floats:
    """`xᵀ A x` for each row and its group's A, without a copy of A for each row."""
    parts = (x[:, j] * np.einsum("ni,ni->n", matrices[index, j], x) for j in range(x.shape[1]))
    return sum(parts, np.zeros(len(x)))


def refit(sums: Sums, settings: Settings, curve: Floats | None) -> Model:
    """Fit the sums at the size in `settings`, and warn of whatever is doubtful."""
    n_groups, n_rows = len(sums.groups), int(sums.rows.sum())
    if METHODS[settings.method] in COUNTED and (size := settings.size or 0) > n_groups:
        raise ValueError(
            f"{describe_size(settings.method, size)} are more than the table's "
            f"{plural(n_groups, 'group')}. Lower {option('size')}."
        )
    if n_groups == n_rows > 1:
        warn(f"Every group has one row. Is {quote(sums.layout.group)} the right group column?")
    if (total := sums.products[:, :, 0, 0].sum()) < n_rows / 2:
        warn(
            f"Weights count as repetitions, so these {n_rows:,} rows count as only {total:.3g}. If "
            "the weights are relative, scale them to a mean of 1."
        )
    varies = Scaling.of(sums.layout, sums.products[0]).varies[1:-1]
    terms = zip(sums.layout.free_terms, varies, strict=True)
    if constant := [name for (name, _), changes in terms if not changes]:
        warn(f"These features are constant, and get the coefficient 0: {listing(constant)}.")
    from crucjax.tables.engine.estimate import estimate

    progress(f"Fitting {settings.method} to {plural(n_groups, 'group')}")
    estimates = estimate(sums, settings, curve)
    if estimates.problem:
        warn(estimates.problem, FitWarning)
    return Model(sums, settings, estimates)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote. The file holds data only, and nothing in it is run.

    Raises:
        ValueError: The file is cut short, is not a model, or comes from a newer release.
        OSError: It cannot be opened.
    """
    return Model(*storage.read(path))
