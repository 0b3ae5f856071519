"""Figures of a model or a comparison. They need no display, and leave pyplot's state alone."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from crucjax.tables.design.columns import Floats
from crucjax.tables.engine.results import Fitted, Score
from crucjax.tables.messages import option, plural, printable
from crucjax.tables.options import METHODS

_MARKERS = "os^DvP<X>ph"
_MOST_NAMES = 100
_MOST_CURVES = 12
_BLUE, _ORANGE = "#0072B2", "#D55E00"


class _Figure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def _figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained")


def _literal(text: str) -> str:
    """The user's text, which Matplotlib would otherwise typeset between dollar signs."""
    return printable(text, 40).replace("$", r"\$")


def clusters(model: Fitted) -> Figure:
    """The groups, by the two coefficients in which they differ most, with any centers."""
    fitted, scaling, layout = model.estimates, model.scaling, model.sums.layout
    # At the features' means, the intercept is a group's level, and does not just mirror its slopes.
    size, center = len(layout.labels), scaling.anchors[:, -1] + scaling.mean[-1]
    units = scaling.scale[-1] / scaling.scale[:size]
    names = [f"{_literal(layout.target)} at the features' means"]
    names += [f"coefficient of {_literal(term)}" for term in layout.labels[1:]]
    spread = fitted.coef[:-1, :size].std(0)
    if model.settings.group_intercepts:
        spread[0] = -1
    pair = np.sort(np.argsort(-spread, kind="stable")[:2])[::-1]

    def place(coef: Floats, level: Floats, height: Any) -> list[Any]:
        values = (coef[:, :size] * units + level[:, None] * np.eye(1, size))[:, pair].T
        return [*values] if len(pair) == 2 else [values[0], height]

    figure = _figure(7, 4.8)
    axes = figure.subplots()
    labels = np.zeros(len(model.sums.groups), int)
    if fitted.membership is not None:
        labels = fitted.membership.argmax(1)
    x, y = place(fitted.coef[:-1], center[:-1], model.sums.rows)
    for k in np.unique(labels):
        members = labels == k
        name = plural(int(members.sum()), "group")
        style = {"color": colormaps["tab10"](k % 10), "marker": _MARKERS[k % len(_MARKERS)]}
        name = name if fitted.centers is None else f"cluster {k + 1}: {name}"
        axes.scatter(x[members], y[members], 24, alpha=0.7, linewidths=0, label=name, **style)
    if fitted.centers is not None:
        centers = place(fitted.centers, center[-1:], np.full(len(fitted.centers), np.nan))
        if np.isfinite(centers).all(0).any():
            ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.8}
            axes.scatter(centers[0], centers[1], 130, label="center", **ring)
    axes.set_xlabel(names[pair[0]])
    axes.set_ylabel(names[pair[1]] if len(pair) == 2 else "rows")
    axes.set_title(f"Each {_literal(layout.group)}'s coefficients, by {model.settings.method}")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return figure


def membership(model: Fitted) -> Figure:
    """Each group's probability of each cluster, with the groups of a cluster together."""
    shares, groups = model.need("membership", "clusters"), model.sums.groups
    order = np.lexsort((-shares.max(1), shares.argmax(1)))
    n_groups, n_clusters = shares.shape
    named = n_groups <= _MOST_NAMES
    figure = _figure(6.5, max(3.5, 1.2 + 0.11 * n_groups) if named else 6)
    axes = figure.subplots()
    extent = (0.5, n_clusters + 0.5, n_groups - 0.5, -0.5)
    image = axes.imshow(
        shares[order],
        "Blues",
        aspect="auto",
        interpolation="nearest",
        vmin=0,
        vmax=1,
        extent=extent,
    )
    figure.colorbar(image, label="probability", shrink=min(1, 3.5 / figure.get_figheight()))
    if named:
        axes.set_yticks(range(n_groups), [_literal(groups[i]) for i in order], fontsize=7)
    axes.set_xticks(range(1, n_clusters + 1))
    axes.set_xlabel("cluster")
    axes.set_ylabel(
        _literal(model.sums.layout.group) + ("" if named else ", counted in order of cluster")
    )
    axes.set_title(f"Membership, by {model.settings.method}")
    return figure


def curves(model: Fitted) -> Figure:
    """What each feature's shared curve adds to the line of every group."""
    found, layout = model.curves(), model.sums.layout
    if not found:
        raise ValueError("The model has no curves. Fit with --curves (curves=True in Python).")
    # Of very many, those that bend most are shown.
    largest = sorted(found, key=lambda name: -np.ptp(found[name][:, 1]))[:_MOST_CURVES]
    shown = [column for column in layout.curves if column.name in largest]
    n_columns = min(len(shown), 3 if len(shown) != 4 else 2)
    n_rows = -(-len(shown) // n_columns)
    figure = _figure(max(6.5, 3.4 * n_columns), 1 + 2.7 * n_rows)
    for index, column in enumerate(shown):
        axes = figure.add_subplot(
            n_rows, n_columns, index + 1, sharey=next(iter(figure.axes), None)
        )
        values, heights, errors = found[column.name].T
        knots = np.array(column.knots)
        if column.kind == "date":
            values, knots = ((days * 86_400e3).astype("datetime64[ms]") for days in (values, knots))
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.axhline(0, color="0.7", linewidth=0.8)
        axes.plot(values, heights, color=_BLUE)
        band = heights - 2 * errors, heights + 2 * errors
        axes.fill_between(values, *band, color=_BLUE, alpha=0.2, linewidth=0)
        axes.plot(knots, np.zeros(len(knots)), "k|", transform=axes.get_xaxis_transform(), ms=9)
        axes.set_xlabel(_literal(column.name))
        if index % n_columns == 0:
            axes.set_ylabel(f"added to {_literal(layout.target)}")
    which = "Shared curves" if len(shown) == len(found) else f"The {len(shown)} largest curves"
    figure.suptitle(f"{which}, ±2 standard errors, with their knots")
    return figure


def sizes(model: Fitted) -> Figure:
    """Held-out error against size; for `auto`, the weights of the models that it averaged."""
    fitted, figure = model.estimates, _figure(7, 3.8)
    axes = figure.subplots()
    if fitted.description is not None and fitted.model_weights is not None:
        names = [line.split(maxsplit=1)[1] for line in fitted.description.splitlines()]
        axes.barh(range(len(names)), fitted.model_weights, 0.6, color=_BLUE)
        axes.set_yticks(range(len(names)), [name.replace(", a", ",\na") for name in names], size=8)
        axes.set(xlabel="weight", xlim=(0, 1), ylim=(max(len(names), 3) - 0.5, -0.5))
        axes.set_title("The models that auto averaged")
    elif fitted.curve is not None:
        _curve(axes, model.settings.method, fitted.curve, model.settings.size)
        axes.set_ylabel(f"mean squared error of {_literal(model.sums.layout.target)}")
        axes.set_title(f"Held-out error of {model.settings.method}, ±1 standard error")
        axes.legend(frameon=False)
    else:
        raise ValueError(
            f"No size was chosen. Fit a method that has one, and leave out {option('size')}."
        )
    return figure


def _curve(axes: Axes, method: str, curve: Floats, chosen: float | None) -> None:
    size, error, spread = curve.T
    axes.plot(size, error, "o-", color=_BLUE, markersize=4)
    axes.fill_between(size, error - spread, error + spread, color=_BLUE, alpha=0.2, linewidth=0)
    if chosen is not None:
        axes.axvline(chosen, color=_ORANGE, linestyle="--", label=f"chosen: {chosen:g}")
    axes.set_xlabel(METHODS[method] or "")
    if METHODS[method] == "clusters":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_locator(NullLocator())
    _log_if_wide(axes.set_yscale, error)


def _log_if_wide(set_scale: Any, errors: Any) -> None:
    finite = np.asarray(errors)[np.isfinite(errors)]
    if finite.size and finite.max() > 10 * finite.min() > 0:
        set_scale("log")


def comparison(scores: Sequence[Score], best: str, target: str) -> Figure:
    """Each method's error, and error against size for those that have one."""
    curves = [(s.method, s.curve, s.size) for s in scores if s.curve is not None]
    n_columns = min(len(curves), 4) or 1
    n_rows = -(-len(curves) // n_columns)
    figure = _figure(max(7, 2.6 * n_columns), 3.2 + 2.3 * n_rows)
    grid = figure.add_gridspec(n_rows + 1, n_columns, height_ratios=[1.4] + [1] * n_rows)
    top = figure.add_subplot(grid[0, :])
    for row, score in enumerate(scores):
        color, marker = (_ORANGE, "D") if score.method == best else (_BLUE, "o")
        top.errorbar(score.error, row, xerr=score.std_error, color=color, marker=marker)
    top.set_yticks(range(len(scores)), [score.method for score in scores])
    top.set_ylim(len(scores) - 0.5, -0.5)
    top.grid(axis="y", color="0.92")
    _log_if_wide(top.set_xscale, [score.error for score in scores])
    top.set_xlabel(f"held-out mean squared error of {_literal(target)}, ±1 standard error")
    top.set_title(f"Use {best}")
    for index, (method, curve, size) in enumerate(curves):
        axes = figure.add_subplot(grid[1 + index // n_columns, index % n_columns])
        _curve(axes, method, curve, size)
        axes.set_title(f"{method}, chosen: {size:g}", fontsize=10)
        if index % n_columns == 0:
            axes.set_ylabel("error in the search")
    return figure
