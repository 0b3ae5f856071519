"""Figures that set a model beside the rows of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from crucjax.tables.design.columns import Column, Floats
from crucjax.tables.design.curves import expand
from crucjax.tables.design.formulas.expressions import Operands
from crucjax.tables.design.formulas.terms import values as term_values
from crucjax.tables.engine import links
from crucjax.tables.engine.results import Fitted, Sample
from crucjax.tables.messages import plural
from crucjax.tables.write.figures import canvas
from crucjax.tables.write.figures.groups import choose_terms

_MOST_PANELS, _MOST_LINES, _MOST_AVERAGED, _STEPS = 4, 150, 1000, 40
_RIM = [withStroke(linewidth=4.5, foreground="white")]
_ROWS_IN_A_BIN, _MOST_BINS = 15, 15


def _dots(n_rows: int) -> dict[str, Any]:
    return {"s": 12 if n_rows < 1000 else 5, "alpha": 0.5 if n_rows < 1000 else 0.3, "lw": 0}


def _some(sample: Sample) -> str:
    n_shown, n_new = len(sample.index), int((sample.index < 0).sum())
    some = f"\n{n_shown:,} of {sample.n_rows:,} rows, at random" * (n_shown < sample.n_rows)
    return some + f"\n{plural(n_new, 'row')} of groups that the model has not seen" * (n_new > 0)


def _in_units(model: Fitted, heights: Floats, index: Any) -> Floats:
    scaling = model.scaling
    linear = heights * scaling.scale[-1] + scaling.mean[-1] + scaling.anchors[index, -1]
    return links.mean(model.sums.layout.family, linear)


@dataclass(frozen=True)
class _Along:
    """Groups' predictions along one term, with all others held at their means."""

    model: Fitted
    sample: Sample
    term: int

    @property
    def place(self) -> int:
        """The term's column among a sample's values."""
        return self.model.scaling.kept[self.term] - 1

    @property
    def x(self) -> Floats:
        return self.sample.values[:, self.place]

    @property
    def column(self) -> Column | None:
        """None unless the term is a plain number or date."""
        return self.model.sums.layout.measured.get(self.place + 1)

    @property
    def labels(self) -> tuple[str, str]:
        """What is on the axis, and how the rest is held."""
        labels = self.model.sums.layout.labels
        return labels[self.term], ", other features at their means" * (len(labels) > 2)

    def __call__(self, x: Floats, index: Any) -> Floats:
        layout, scaling = self.model.sums.layout, self.model.scaling
        values = np.zeros((len(x), len(layout.terms)))
        values[:, self.place] = x
        name = layout.terms[self.place][0]
        bases = (
            j for column, places in layout.curves.items() if column.name == name for j in places
        )
        moving = [0, self.term, *bases]
        u = scaling.features(expand(layout, values), index)[:, moving]
        heights = (u * self.model.estimates.coef[index[:, None], moving]).sum(1)
        return _in_units(self.model, heights, index)


@dataclass(frozen=True)
class _Through:
    """Groups' predictions along a column, through all of a formula's terms that read it.

    Other numbers are held at their medians, and categories at their commonest.
    """

    model: Fitted
    sample: Sample
    column: Column

    @property
    def x(self) -> Floats:
        return self.sample.cells[:, self.model.sums.layout.features.index(self.column)]

    @property
    def labels(self) -> tuple[str, str]:
        several = len(self.model.sums.layout.features) > 1
        return self.column.name, ", other features at typical values" * several

    def __call__(self, x: Floats, index: Any) -> Floats:
        layout, scaling, numbers, codes = self.model.sums.layout, self.model.scaling, {}, {}
        for column, cells in zip(layout.features, self.sample.cells.T, strict=True):
            if column.is_category:
                codes[column.name] = np.full(len(x), np.bincount(cells.astype(int)).argmax(), float)
            else:
                numbers[column.name] = np.full(len(x), np.quantile(cells, 0.5, method="lower"))
        rows = Operands(
            numbers | {self.column.name: x}, codes, layout.levels, np.zeros(len(x), bool)
        )
        u = scaling.features(expand(layout, term_values(layout.products, rows)), index)
        heights = (u * self.model.estimates.coef[index]).sum(1)
        return _in_units(self.model, heights, index)


def _choose(model: Fitted, sample: Sample, terms: Sequence[str] | None) -> list[_Along | _Through]:
    """With a formula, the lines run along columns, unless a term is named that is none."""
    layout, size = model.sums.layout, len(model.sums.layout.labels)
    numbers = {c.name: c for c in layout.features if layout.formula and not c.is_category}
    named = [*numbers][:_MOST_PANELS] if terms is None else terms
    if named and all(name in numbers for name in named):
        return [_Through(model, sample, numbers[name]) for name in named]
    effects = 1 + np.abs(model.estimates.coef[:, :size]).mean(0)
    varies = model.scaling.varies[:size]
    numeric = varies & np.array([False, *(level is None for _, level in layout.free_terms)])
    merit = effects * (numeric if numeric.any() else varies)
    merit[0] = 0
    return [_Along(model, sample, j) for j in choose_terms(model, terms, merit, _MOST_PANELS) if j]


def lines(model: Fitted, sample: Sample, terms: Sequence[str] | None) -> Figure:
    """The rows and the groups' lines by cluster; by default along the terms that matter most."""
    layout = model.sums.layout
    if not (shown := _choose(model, sample, terms)):
        raise ValueError("There is no feature that varies to draw lines along. Use plot_groups.")
    n_rows, n_columns = canvas.grid(len(shown), 2)
    figure = canvas.new_figure(max(7, 4.8 * n_columns), 1.2 + 3.6 * n_rows)
    for place, along in enumerate(shown):
        axes = figure.add_subplot(n_rows, n_columns, place + 1)
        _panel(axes, along, sample)
        name, held = along.labels
        axes.set_xlabel(canvas.literal(name))
        each = " for each trial" * bool(layout.trials)
        each += " at an offset of 0" * bool(layout.offset and layout.family == "poisson")
        axes.set_ylabel(canvas.literal(layout.target) + each + held)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    group, method = canvas.literal(layout.group), model.settings.method
    few = f"\nLines of {_MOST_LINES} groups" * (len(np.unique(sample.index)) > _MOST_LINES)
    title = f"Each {group}'s line by {method}, and their mean{_some(sample)}{few}"
    figure.suptitle(
        f"The rows and their lines by {method}{_some(sample)}" if layout.by_row else title
    )
    return canvas.lettered(figure)


def _panel(axes: Axes, along: _Along | _Through, sample: Sample) -> None:
    labels, names = canvas.cluster_labels(along.model)
    x, clusters = along.x, np.append(labels, -1)[sample.index]
    heights = along(x, sample.index) + sample.residuals
    if (family := along.model.sums.layout.family) != "gaussian":
        heights = heights.clip(0, 1 if family == "binomial" else None)
    column = along.column
    present = np.unique(sample.index)
    drawn = np.random.default_rng(0).permutation(present)[:_MOST_LINES]

    def on_axis(values: Floats) -> Any:
        return canvas.as_dates(axes, values) if column and column.kind == "date" else values

    def line(rows: Any, **style: Any) -> None:
        """The mean line of these rows' groups, as far as the rows reach."""
        steps = np.linspace(x[rows].min(), x[rows].max(), _STEPS)
        members = np.unique(sample.index[rows])
        members = members[:: -(-len(members) // _MOST_AVERAGED)]
        each = along(np.tile(steps, len(members)), members.repeat(_STEPS))
        axes.plot(on_axis(steps), each.reshape(-1, _STEPS).mean(0), **style)

    for k, name in (names | {-1: "new groups"}).items():
        if not (mine := clusters == k).any():
            continue
        style = canvas.cluster_style(k) if k >= 0 else {"color": "0.4", "marker": "o"}
        axes.scatter(on_axis(x[mine]), heights[mine], **style, **_dots(len(x)))
        for group in np.intersect1d(drawn, sample.index[mine]):
            line(sample.index == group, color=style["color"], linewidth=0.6, alpha=0.45)
        line(mine, color=style["color"], linewidth=2.6, label=name, zorder=3, path_effects=_RIM)
    if column is None and np.isin(x, (0, 1)).all():
        axes.set_xticks([0, 1])


def residuals(model: Fitted, sample: Sample) -> Figure:
    """Residuals against predictions, which shows bends and uneven noise; and their quantiles."""
    figure, target = canvas.new_figure(9.5, 4.3), canvas.literal(model.sums.layout.target)
    against, quantiles = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    predicted, missed, n_rows = sample.predictions, sample.residuals, len(sample.index)
    missed, kind = (missed, "") if sample.pearson is None else (sample.pearson, "Pearson ")
    against.scatter(predicted, missed, color=canvas.BLUE, **_dots(n_rows))
    against.axhline(0, color="0.3", linewidth=0.8)
    if (n_bins := min(n_rows // _ROWS_IN_A_BIN, _MOST_BINS)) > 1:
        bins = np.array_split(np.argsort(predicted), n_bins)
        x, mean, spread = np.array(
            [(predicted[rows].mean(), missed[rows].mean(), missed[rows].std()) for rows in bins]
        ).T
        against.plot(x, mean, color=canvas.ORANGE, label="local mean")
        band: dict[str, Any] = {"color": canvas.ORANGE, "linewidth": 0.8, "linestyle": "--"}
        against.plot(x, mean + spread, label="± standard deviation", **band)
        against.plot(x, mean - spread, **band)
        against.legend(frameon=False, fontsize=9)
    against.set(xlabel=f"predicted {target}", ylabel=f"{kind}residual of {target}")

    normal = np.array([NormalDist().inv_cdf((i + 0.5) / n_rows) for i in range(n_rows)])
    quantiles.scatter(normal, np.sort(missed), color=canvas.BLUE, **_dots(n_rows))
    ends = normal[[0, -1]]
    quantiles.plot(
        ends, missed.mean() + missed.std() * ends, color=canvas.ORANGE, label="if normal"
    )
    quantiles.legend(frameon=False, fontsize=9)
    quantiles.set_xlabel("normal quantile")
    figure.suptitle(f"Residuals of {model.settings.method}{_some(sample)}")
    return canvas.lettered(figure)
