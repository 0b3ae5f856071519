"""`auto` on designs that it was not built on: its error, and the coverage of its 90% intervals.

The rival is the better of LoR at its best T and EM at the true K, both of which need the truth.
Coverage is of the groups' coefficients, of their test rows, and of the rows of new groups that
are seen through 5 rows. Writes auto_designs.png and auto_designs.csv.
"""

from itertools import product
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common.figures import BAND, curve, panels, save
from common.options import Options, Parser, count, decibels, run
from common.report import Row, count_statuses, mean_and_se, progress, select, show, write_csv
from common.simulation import noise_std
from jax import Array
from snr.designs import DESIGNS, Design

import crucjax as cj

_TOL = 1e-4


def parse() -> Options:
    parser = Parser(__doc__)
    names = [design.name for design in DESIGNS]
    parser.option("--designs", str, names, "which to try", choices=names, metavar="NAME")
    parser.option("--snr", decibels, [20, 10, 0, -10, -20], "noise levels in dB")
    parser.option("--groups", count, 100, "M, the number of groups")
    parser.option("--features", count, 6, "d, the features in each row")
    parser.option("--realizations", count, 30, "data sets in each cell")
    return parser.parse(designs=["paper"], snr=[10, 0], groups=24, features=3, realizations=4)


def covered(interval: cj.Interval, truth: Array) -> Array:
    return jnp.mean((interval.lower <= truth) & (truth <= interval.upper))


def measure(key: Array, design: Design, n_groups: int, data: tuple[Any, ...]) -> Row:
    """Fit the first `n_groups` groups of `data`; the others are the new ones."""
    x, y, coef = (part[:n_groups] for part in data[:3])
    new_x, new_y = (part[n_groups:] for part in data[:2])
    stats = cj.summarize(x[:, :-10], y[:, :-10])
    fit = cj.auto(key, stats, tol=_TOL)
    known = cj.uncertainty(fit, stats)
    new = cj.uncertainty(fit, stats, cj.summarize(new_x[:, :5], new_y[:, :5]))

    def error(estimate: Array) -> Any:
        return ((np.asarray(estimate) - coef) ** 2).sum(-1).mean(-1)

    return {
        "auto": error(fit.coef),
        "EM": error(cj.em(key, stats, design.size(n_groups), tol=_TOL).coef),
        "LoR": error(cj.local_path(stats, n_groups).coef),
        "coefficients": covered(known.coef_interval(), coef),
        "test rows": covered(known.prediction_interval(x[:, -10:]), y[:, -10:]),
        "new groups": covered(new.prediction_interval(new_x[:, -5:]), new_y[:, -5:]),
        "status": fit.status,
    }


def cell(design: Design, snr: float, options: Options) -> Row:
    runs = []
    for number in range(options.realizations):
        random = np.random.default_rng([options.seed, number])
        data = design.draw(random, 2 * options.groups, options.features, noise_std(snr))
        runs.append(measure(jax.random.key(number), design, options.groups, data))
    table = {name: np.array([one[name] for one in runs]) for name in runs[0]}
    table["LoR"] = table["LoR"][:, table["LoR"].mean(0).argmin()]
    rival = min(table["LoR"], table["EM"], key=np.mean)
    ratio = table["auto"].mean() / rival.mean()
    row = {"design": design.name, "snr_db": snr} | {
        name: table[name].mean() for name in ("LoR", "EM", "auto")
    }
    row |= mean_and_se("ratio", ratio + (table["auto"] - ratio * rival) / rival.mean())
    for name in ("coefficients", "test rows", "new groups"):
        row |= mean_and_se(name, table[name])
    return row | {"statuses": count_statuses(table["status"])}


def draw(rows: list[Row], names: list[str], path: Path) -> None:
    n_columns = min(3, len(names))
    figure, grid = panels(-(-len(names) // n_columns), n_columns, sharex=True, sharey=True)
    for axes, name in zip(grid.flat, names, strict=False):
        curve(axes, select(rows, design=name), "snr_db", "ratio", "auto")
        axes.axhline(1, color="0.3", linewidth=1)
        axes.set(title=name, xlabel="SNR (dB)", ylabel="error / the better of LoR and EM")
    save(figure, path, f"auto, untuned, against LoR at its best T and EM at the true K. {BAND}")


def main() -> None:
    options = parse()
    designs = [design for design in DESIGNS if design.name in options.designs]
    cells = list(product(designs, sorted(set(options.snr), reverse=True)))
    rows = [cell(design, snr, options) for design, snr in progress(cells, "Designs")]
    write_csv(options.out / "auto_designs.csv", rows)
    draw(rows, [design.name for design in designs], options.out / "auto_designs.png")
    show(
        "Error, and coverage of 90% intervals",
        rows,
        [name for name in rows[0] if not name.endswith("_se")],
    )


if __name__ == "__main__":
    run(main)
