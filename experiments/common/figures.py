"""Figures that read in grey: each series has its own marker and dashes as well as its color."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from common.report import Row, note

BAND = "Bands: ±2 standard errors."

# Markers are hollow and differ in size, so that curves which coincide all stay visible.
_STYLES = {
    "IR": ("#555555", "v", 6, ":"),
    "CR": ("#999999", "^", 6, "-."),
    "EM": ("#D55E00", "o", 9, "-"),
    "KM": ("#E69F00", "x", 6, "--"),
    "SVT": ("#009E73", "D", 5, (0, (5, 1, 1, 1, 1, 1))),
    "CW": ("#56B4E9", "+", 10, (0, (2, 2))),
    "LoR": ("#0072B2", "s", 6, "-"),
    "EM from truth": ("#000000", ".", 5, (0, (1, 3))),
    "mixed": ("#882255", "h", 7, (0, (4, 1))),
    "summarize": ("#000000", "1", 9, "-"),
    "EM plain": ("#CC79A7", "p", 7, (0, (6, 2))),
}
_OTHER = ("#332288", "*", 8, "-")


def style(name: str) -> dict[str, Any]:
    color, marker, size, dashes = _STYLES.get(name, _OTHER)
    return {"color": color, "marker": marker, "ms": size, "ls": dashes, "mfc": "none", "lw": 1.3}


def panels(n_rows: int, n_columns: int, **sharing: Any) -> tuple[Figure, Any]:
    """Return a figure and its two-dimensional array of axes. No display is needed."""
    size = (max(4.8 * n_columns, 7), 3.4 * n_rows + 1)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(n_rows, n_columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, grid


def curve(axes: Axes, rows: Sequence[Row], x: str, y: str, name: str) -> None:
    """Draw column `y` against `x`, in a band from `y_low` to `y_high`, or of twice `y_se`."""
    rows = sorted(rows, key=lambda row: row[x])

    def column(key: str) -> Any:
        return np.array([row[key] for row in rows], float)

    if f"{y}_low" in rows[0]:
        low, high = column(f"{y}_low"), column(f"{y}_high")
    else:
        low, high = column(y) - 2 * column(f"{y}_se"), column(y) + 2 * column(f"{y}_se")
    axes.plot(column(x), column(y), label=name, **style(name))
    axes.fill_between(column(x), low, high, color=style(name)["color"], alpha=0.2, linewidth=0)


def log_x(axes: Axes, ticks: Sequence[int]) -> None:
    """Make the x axis logarithmic, and mark it at the sizes that were tried."""
    axes.set_xscale("log")
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())


def leave_out_outliers(axes: Axes, x: Sequence[float], y: Sequence[float]) -> None:
    """Scale the y axis to the values below twice the median, and write the others at its top."""
    values = np.asarray(y)
    shown = values <= 2 * np.nanmedian(values)
    if shown.all() or not shown.any():
        return
    low, high = values[shown].min(), values[shown].max()
    margin = 0.15 * (high - low) + 0.02 * high
    axes.set_ylim(low - margin, high + margin)
    for place in np.unique(np.asarray(x)[~shown]):
        text = "\n".join(f"↑{value:.3g}" for value in values[~shown & (np.asarray(x) == place)])
        axes.annotate(text, (place, 0.98), xycoords=axes.get_xaxis_transform(), va="top", size=8)


def save(figure: Figure, path: Path, title: str) -> None:
    """Add the title and one legend for all panels, and write the PNG."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        layout = {"ncols": min(len(entries), 5), "handlelength": 3.5, "frameon": False}
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", **layout)
    figure.suptitle(title, fontsize=11, wrap=True)
    figure.savefig(path, dpi=130)
    note(f"wrote {path}")
