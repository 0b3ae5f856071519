"""The curves that all groups share."""

import numpy as np
from matplotlib.figure import Figure

from crucjax.tables.engine.results import Fitted
from crucjax.tables.write.figures.canvas import BLUE, as_dates, grid, lettered, literal, new_figure

_MOST_CURVES = 12


def curves(model: Fitted) -> Figure:
    """What each feature's shared curve adds to the line of every group."""
    found, layout = model.curves(), model.sums.layout
    if not found:
        raise ValueError("The model has no curves. Fit with --curves (curves=True in Python).")
    # Of very many, those that bend most are shown.
    largest = sorted(found, key=lambda name: -np.ptp(found[name][:, 1]))[:_MOST_CURVES]
    shown = [column for column in layout.curves if column.name in largest]
    n_rows, n_columns = grid(len(shown))
    figure = new_figure(max(6.5, 3.4 * n_columns), 1 + 2.7 * n_rows)
    for index, column in enumerate(shown):
        axes = figure.add_subplot(
            n_rows, n_columns, index + 1, sharey=next(iter(figure.axes), None)
        )
        values, heights, errors = found[column.name].T
        knots = np.array(column.knots)
        if column.kind == "date":
            values, knots = as_dates(axes, values), as_dates(axes, knots)
        axes.axhline(0, color="0.7", linewidth=0.8)
        axes.plot(values, heights, color=BLUE)
        band = heights - 2 * errors, heights + 2 * errors
        axes.fill_between(values, *band, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(knots, np.zeros(len(knots)), "k|", transform=axes.get_xaxis_transform(), ms=9)
        axes.set_xlabel(literal(column.name))
        if index % n_columns == 0:
            axes.set_ylabel(f"added to {literal(layout.target)}")
    which = "Shared curves" if len(shown) == len(found) else f"The {len(shown)} largest curves"
    figure.suptitle(f"{which}, ±2 standard errors, with their knots")
    return lettered(figure)
