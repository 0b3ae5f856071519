"""A fitted table: its predictions, its results in the user's units, and its update."""

import io
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from crucjax.tables.design.columns import Floats, add_levels, survey_again
from crucjax.tables.design.remarks import on_dispersion, remarks
from crucjax.tables.design.standard import standardize
from crucjax.tables.design.sums import Sums, gather
from crucjax.tables.engine.findings.examine import examine
from crucjax.tables.engine.findings.records import Findings
from crucjax.tables.engine.results import Fitted
from crucjax.tables.messages import FitWarning, option, plural, progress, quote, warn
from crucjax.tables.options import COUNTED, METHODS, ReadOptions, Settings, names
from crucjax.tables.predicting import predictions, sample
from crucjax.tables.read import limits
from crucjax.tables.read.open import open_table
from crucjax.tables.write import old_models, storage, summary
from crucjax.tables.write.export import make_frame
from crucjax.tables.write.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """What `fit` returns and `load` reads. It holds each group's sums, and none of its rows.

    Results come as Polars frames, or as pandas ones with `pandas=True`.

    Attributes:
        method: The method's name.
        size: The size that was given or chosen, or None if the method has none.
        group: The name of the group column, or a tuple of several.
        target: The name of the target.
        features: The names of the columns that the terms are made of.
        family: "gaussian", "binomial" or "poisson".
        formula: Its text, or None.
        terms: The names of the coefficients: "(intercept)", features, and "feature[category]".
        groups: The groups' ids, as text, in the order of every result. Those from several columns
            are joined, as in "north:12".
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, layout = fitted, fitted.sums.layout
        self.method, self.size = fitted.settings.method, fitted.settings.size
        self.group = layout.group_parts or layout.group
        self.target, self.groups = layout.target, fitted.sums.groups
        self.features, self.terms = layout.feature_names, layout.labels
        self.family, self.formula = layout.family, layout.formula.text if layout.formula else None

    def predict(self, table: Any, *, interval: float | None = None, **reading: Any) -> Floats:
        """One prediction for each row, in order. Columns are matched by name.

        A group that the model has not seen gets the population's coefficients. A row with a missing
        feature, or a category that the model has not seen, gets NaN. Each case is warned of,
        as are rows far beyond a curve's knots.

        A binomial model predicts the probability of a success, and a Poisson model the expected
        count; an interval is then for that. With membership, a new group gets what its columns
        imply.

        Args:
            table: A frame or a path, as for `fit`. It needs the group, the features and any
                offset.
            interval: A probability such as 0.9. The result then has three columns: the
                prediction, and the lower and upper ends of an interval for the row's target.
            **reading: As for `fit`.
        """
        options = ReadOptions.given_to(self.predict, reading)
        chunks = (v for _, v in predictions(self._fitted, table, interval, options))
        values = np.concatenate([np.empty((0, 1 if interval is None else 3)), *chunks])
        return values[:, 0] if interval is None else values

    def update(self, table: Any, **reading: Any) -> "Model":
        """A new model, equal to a fit on the old rows and these with the same method and size.

        The rows may bring new groups and new categories. They need the same columns. Curves
        keep their knots, and so stay flat beyond the range of the first fit. Rows far beyond it
        can spoil the whole model, and are warned of: fit again on all rows. Relative weights
        must be on the scale of the earlier ones. A formula keeps the knots, polynomials and means
        that it first learned. Only a Gaussian model can be updated.
        """
        old, options = self._fitted.sums, ReadOptions.given_to(self.update, reading)
        if self.family != "gaussian":
            raise ValueError(
                f"A {self.family} model cannot be updated: its fit needs all the rows again, and "
                "a model keeps none. Fit anew, on the old rows and the new ones together."
            )
        with open_table(table, [*old.layout.kinds(outcomes=True)], options) as opened:
            survey = survey_again(opened, old.layout, old.groups, True, options)
            layout = add_levels(old.layout, survey)
            n_groups = len(survey.groups.union(old.groups))
            limits.check_sums(n_groups, len(layout.slots), 1, self._fitted.settings.copies)
            sums = gather(survey, layout, old=old)
        if sums.rows.sum() == old.rows.sum():
            warn(f"{opened.name} has no complete row, so the fit is as it was.")
        return refit(sums.settled(), self._fitted.settings, self._fitted.estimates.curve)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, for `load`. A failure leaves an earlier file whole."""
        storage.write(path, self._fitted)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the saved format, and so outlasts changes to the classes."""
        storage.dump(file := io.BytesIO(), self._fitted)
        return {"saved": file.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "saved" in state:
            fitted = storage.parse(io.BytesIO(state["saved"]), "The pickled model")
        else:
            fitted = old_models.from_pickle(state)
        Model.__init__(self, fitted)

    def _ids(self) -> list[tuple[str, Any]]:
        return self._fitted.sums.layout.id_columns(self.groups)

    def _by_term(self, first: list[tuple[str, Any]], values: Floats, pandas: bool) -> Any:
        return make_frame([*first, *zip(self.terms, values.T, strict=True)], pandas)

    def coefficients(self, *, pandas: bool = False) -> Any:
        """Each group's coefficients, in the user's units. That of a date is for one day.

        With curves, a prediction is the group's line plus what `curves` gives for each feature.
        """
        values = self._fitted.coefficients()[:-1]
        return self._by_term(self._ids(), values, pandas)

    def std_errors(self, *, pandas: bool = False) -> Any:
        """The standard errors of `coefficients`; infinite where the rows say nothing."""
        return self._by_term(self._ids(), self._fitted.std_errors(), pandas)

    @cached_property
    def _findings(self) -> Findings:
        return examine(self._fitted)

    @property
    def log_likelihood(self) -> float | None:
        """In the table's units and with every constant, as R's `logLik` gives it.

        For `auto` it is that of the `mixed` or `em` model at the heaviest model's centers and
        variances. It is None for a method with no likelihood, and for an exact fit.
        """
        return likelihood.value if (likelihood := self._findings.likelihood) else None

    @property
    def bic(self) -> float | None:
        """`−2·log_likelihood + parameters·log(rows)`, as R's `BIC` gives it. Lower is better."""
        return likelihood.bic if (likelihood := self._findings.likelihood) else None

    def population(self, *, pandas: bool = False) -> Any:
        """The coefficients that a new group gets, with a row for each `term`.

        Beside the `estimate` are its `std_error`, and its `spread`, which is the standard deviation
        between groups.
        """
        values = self._fitted.coefficients()[-1], self._findings.std_errors, self._findings.spread
        columns = zip(("estimate", "std_error", "spread"), values, strict=True)
        return make_frame([("term", list(self.terms)), *columns], pandas)

    def curves(self, *, pandas: bool = False) -> Any:
        """What each feature's shared curve adds to the line of every group.

        The columns are `feature`, `value` (for a date, in days since 1970), `curve` and
        `std_error`. Beyond its first and last value a curve is flat. Without curves, it is empty.
        """
        curves = self._fitted.curves()
        names = np.array([name for name, rows in curves.items() for _ in rows], str)
        values = np.vstack([np.empty((0, 3)), *curves.values()]).T
        columns = zip(("value", "curve", "std_error"), values, strict=True)
        return make_frame([("feature", names), *columns], pandas)

    def centers(self, *, pandas: bool = False) -> Any:
        """Each cluster's coefficients, in the user's units. Clusters are numbered from 1."""
        values = self._fitted.centers()
        return self._by_term([("cluster", np.arange(len(values)) + 1)], values, pandas)

    def membership(self, *, pandas: bool = False) -> Any:
        """Each group's likeliest cluster, and its probability of each."""
        shares = self._fitted.need("membership", "clusters")
        columns = [(f"p{number}", column) for number, column in enumerate(shares.T, 1)]
        first = [*self._ids(), ("cluster", shares.argmax(1) + 1)]
        return make_frame(first + columns, pandas)

    def odds(self, *, pandas: bool = False) -> Any:
        """How the membership columns move each cluster's log-odds against the first cluster.

        There is a row for each `cluster` and `term`, with the `estimate` and its `std_error`.
        """
        rows = summary.odds_rows(self._fitted)
        kinds = zip(summary.ODDS, (int, str, float, float), strict=True)
        columns: list[tuple[str, Any]] = [
            (name, np.array([r[j] for r in rows], kind)) for j, (name, kind) in enumerate(kinds)
        ]
        return make_frame(columns, pandas)

    def summary(self) -> Report:
        """What was fitted and what it found, as text that notebooks show as HTML."""
        return summary.of_model(self._fitted, self._findings)

    def to_dict(self) -> dict[str, Any]:
        """The summary and every result, in types that JSON has."""
        return summary.facts_of_model(self._fitted, self._findings)

    def plot_groups(self, terms: Sequence[str] | None = None) -> "Figure":
        """Each group's estimate and interval in order, beside what its own rows alone would give.

        There is a panel for each of the `terms`; by default for the six that differ most.
        """
        from crucjax.tables.write import figures

        return figures.groups(self._fitted, None if terms is None else names(terms))

    def plot_lines(
        self, table: Any, terms: Sequence[str] | None = None, **reading: Any
    ) -> "Figure":
        """A table's rows with the groups' lines over them, colored by cluster.

        There is a panel for each of the `terms`; by default for the four numbers or dates that
        matter most. The other features are held at their means, and the rows are moved to match.
        """
        from crucjax.tables.write import figures

        rows = sample(self._fitted, table, ReadOptions.given_to(self.plot_lines, reading))
        return figures.lines(self._fitted, rows, None if terms is None else names(terms))

    def plot_residuals(self, table: Any, **reading: Any) -> "Figure":
        """A table's residuals against the predictions, and against a normal distribution."""
        from crucjax.tables.write import figures

        rows = sample(self._fitted, table, ReadOptions.given_to(self.plot_residuals, reading))
        return figures.residuals(self._fitted, rows)

    def plot_clusters(self) -> "Figure":
        """The groups, by the two coefficients in which they differ most, with any centers."""
        from crucjax.tables.write import figures

        return figures.clusters(self._fitted)

    def plot_membership(self) -> "Figure":
        """Each group's probability of each cluster; with only one, the figure of `plot_groups`."""
        from crucjax.tables.write import figures

        return figures.membership(self._fitted)

    def plot_sizes(self) -> "Figure":
        """Held-out error against size; for `auto`, the weights of the models that it averaged."""
        from crucjax.tables.write import figures

        return figures.sizes(self._fitted)

    def plot_curves(self) -> "Figure":
        """What each feature's shared curve adds to the line of every group."""
        from crucjax.tables.write import figures

        return figures.curves(self._fitted)

    def __repr__(self) -> str:
        groups, group = plural(len(self.groups), "group"), self._fitted.sums.layout.group
        return f"<Model of {quote(self.target)} by {self.method}, {groups} by {quote(group)}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def refit(sums: Sums, settings: Settings, curve: Floats | None) -> Model:
    """Fit the sums at the size in `settings`, and warn of whatever is doubtful."""
    n_groups, n_rows = len(sums.groups), int(sums.rows.sum())
    if METHODS[settings.method] in COUNTED and (size := settings.size or 0) > n_groups:
        raise ValueError(
            f"{summary.describe_size(settings.method, size)} are more than the table's "
            f"{plural(n_groups, 'group')}. Lower {option('size')}."
        )
    if n_groups == n_rows > 1 and not sums.layout.by_row:
        warn(f"Every group has one row. Is {quote(sums.layout.group)} the right group column?")
    table = standardize(sums, settings.group_intercepts)
    said = remarks(table, sums, settings.group_intercepts)
    for remark in said:
        warn(remark)
    from crucjax.tables.engine.final_fit import estimate  # late, since it loads JAX

    progress(f"Fitting {settings.method} to {plural(n_groups, 'group')}")
    estimates = estimate(table, settings, curve)
    if estimates.problem:
        warn(estimates.problem, FitWarning)
    for remark in (more := on_dispersion(sums, estimates.measures or {})):
        warn(remark)
    sums, said = sums.without_rows(), (*said, *more)
    return Model(Fitted(sums, settings, table.scaling, estimates, said))


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote. The file holds data only, and nothing in it is run.

    Raises:
        ValueError: The file is cut short, is not a model, or comes from a newer release.
        OSError: It cannot be opened.
    """
    return Model(storage.read(path))
