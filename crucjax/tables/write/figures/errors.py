"""How a size or a method was chosen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from crucjax.tables.design.columns import Floats
from crucjax.tables.engine.links import error_name
from crucjax.tables.engine.results import Fitted, Score
from crucjax.tables.messages import option
from crucjax.tables.options import METHODS
from crucjax.tables.write.figures.canvas import (
    BLUE,
    ORANGE,
    lettered,
    literal,
    new_figure,
)


def sizes(model: Fitted) -> Figure:
    """Held-out error against size; for `auto`, the weights of the models that it averaged."""
    fitted, figure = model.estimates, new_figure(7, 3.8)
    axes = figure.subplots()
    if fitted.description is not None and fitted.model_weights is not None:
        names = [line.split(maxsplit=1)[1] for line in fitted.description.splitlines()]
        axes.barh(range(len(names)), fitted.model_weights, 0.6, color=BLUE)
        axes.set_yticks(range(len(names)), [name.replace(", a", ",\na") for name in names], size=8)
        axes.set(xlabel="weight", xlim=(0, 1), ylim=(max(len(names), 3) - 0.5, -0.5))
        axes.set_title("The models that auto averaged")
    elif fitted.curve is not None:
        _curve(axes, model.settings.method, fitted.curve, model.settings.size)
        layout = model.sums.layout
        axes.set_ylabel(f"{error_name(layout.family)} of {literal(layout.target)}")
        axes.set_title(f"Held-out error of {model.settings.method}, ±1 standard error")
        axes.legend(frameon=False)
    else:
        raise ValueError(
            f"No size was chosen. Fit a method that has one, and leave out {option('size')}."
        )
    return lettered(figure)


def _curve(axes: Axes, method: str, curve: Floats, chosen: float | None) -> None:
    size, error, spread = curve.T
    axes.plot(size, error, "o-", color=BLUE, markersize=4)
    axes.fill_between(size, error - spread, error + spread, color=BLUE, alpha=0.2, linewidth=0)
    if chosen is not None:
        axes.axvline(chosen, color=ORANGE, linestyle="--", label=f"chosen: {chosen:g}")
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


def comparison(scores: Sequence[Score], best: str, family: str, target: str, tested: str) -> Figure:
    """Each method's error, and error against size for those that have one."""
    curves = [(s.method, s.curve, s.size) for s in scores if s.curve is not None]
    n_columns = min(len(curves), 4) or 1
    n_rows = -(-len(curves) // n_columns)
    figure = new_figure(max(7, 2.6 * n_columns), 3.2 + 2.3 * n_rows)
    grid = figure.add_gridspec(n_rows + 1, n_columns, height_ratios=[1.4] + [1] * n_rows)
    top = figure.add_subplot(grid[0, :])
    for row, score in enumerate(scores):
        color, marker = (ORANGE, "D") if score.method == best else (BLUE, "o")
        top.errorbar(score.error, row, xerr=score.std_error, color=color, marker=marker)
    top.set_yticks(range(len(scores)), [score.method for score in scores])
    top.set_ylim(len(scores) - 0.5, -0.5)
    top.grid(axis="y", color="0.92")
    _log_if_wide(top.set_xscale, [score.error for score in scores])
    top.set_xlabel(f"{error_name(family)} of {literal(target)} on {tested}, ±1 standard error")
    top.set_title(f"Use {best}")
    for index, (method, curve, size) in enumerate(curves):
        axes = figure.add_subplot(grid[1 + index // n_columns, index % n_columns])
        _curve(axes, method, curve, size)
        axes.set_title(f"{method}, chosen: {size:g}", fontsize=10)
        if index % n_columns == 0:
            axes.set_ylabel("error in the search")
    return lettered(figure)
