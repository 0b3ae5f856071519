"""The three figures of the noise sweep, each with one column for a design of cluster sizes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common.figures import BAND, curve, panels, save
from common.report import Row, distinct, select
from common.simulation import Model
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

_ERROR = "error, mean of ‖ĥ − h‖²"
_REFERENCE = {"color": "0.8", "linewidth": 5, "zorder": 1}


def _layout(rows: list[Row], n_rows: int) -> tuple[Figure, Any]:
    return panels(n_rows, len(distinct(rows, "design")), sharex=True, sharey="row")


def _columns(grid: Any, rows: list[Row]) -> Iterator[tuple[Any, list[Row]]]:
    for design, column in zip(distinct(rows, "design"), grid.T, strict=True):
        column[0].set_title(f"{design} cluster sizes")
        column[-1].set_xlabel("SNR (dB)")
        yield column, select(rows, design=design)


def draw_errors(rows: list[Row], model: Model, path: Path) -> None:
    figure, grid = _layout(rows, 2)
    for (top, bottom), part in _columns(grid, rows):
        snr, asymptote = zip(*sorted({(r["snr_db"], r["asymptote"]) for r in part}), strict=True)
        top.plot(snr, asymptote, label="asymptote σ²d/(TN), T=M/K₀", **_REFERENCE)
        bottom.axhline(1, **_REFERENCE)
        for name in distinct(part, "method"):
            own = select(part, method=name)
            # The plain variant belongs to the outage figure.
            if name != "EM plain":
                ratios = [
                    r | {k: r[k] / r["asymptote"] for k in ("error", "error_se")} for r in own
                ]
                curve(top, own, "snr_db", "error", name)
                curve(bottom, ratios, "snr_db", "error", name)
    # CR's ratio grows without bound, and would flatten the differences that this panel is for.
    ceiling = 2 * max(row["error"] / row["asymptote"] for row in select(rows, method="IR"))
    floor = 0.6 * min(1, *(row["error"] / row["asymptote"] for row in rows))
    grid[0, 0].set(yscale="log", ylabel=_ERROR)
    grid[1, 0].set(yscale="log", ylabel="error / asymptote", ylim=(floor, ceiling))
    save(figure, path, f"Error against noise: {model}\nLoR and CW at their best T. {BAND}")


def draw_best_neighbors(rows: list[Row], model: Model, path: Path) -> None:
    figure, grid = _layout(rows, 1)
    for (axes,), part in _columns(grid, rows):
        axes.axhline(model.n_groups / model.n_clusters, label="M/K₀", **_REFERENCE)
        for name in ("CW", "LoR"):
            curve(axes, select(part, method=name), "snr_db", "best_T", name)
    grid[0, 0].set(ylabel="T with the least error", ylim=(0, None))
    save(figure, path, f"The best neighborhood size: {model}\nBands: 95% bootstrap intervals.")


def draw_outage(
    rows: list[Row], errors: list[Row], model: Model, radius: float, path: Path
) -> None:
    labels = {
        "wrong_optimum": "runs at a wrong optimum",
        "far_from_truth": f"runs with a center over {radius:g} off",
        "error_all": "error, all runs",
        "error_right": "error, runs at the right optimum",
        "error_close": "error, runs close to the truth",
    }
    figure, grid = _layout(rows, len(labels))
    figure.set_figheight(14)
    for column, part in _columns(grid, rows):
        local = select(errors, design=part[0]["design"], method="LoR")
        for axes, (measure, label) in zip(column, labels.items(), strict=True):
            for name in distinct(part, "method"):
                curve(axes, select(part, method=name), "snr_db", measure, name)
            if measure.startswith("error"):
                curve(axes, local, "snr_db", "error", "LoR")
                axes.set(yscale="log", ylabel=label)
            else:
                axes.set(ylim=(-0.05, 1.05), ylabel=label)
                axes.yaxis.set_major_formatter(PercentFormatter(1))
    save(figure, path, f"EM's outage: {model}\nLoR is at its best T, over all runs. {BAND}")
