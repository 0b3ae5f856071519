"""Measured growth of run time in M, N, T and K, beside the paper's complexity table.

One size varies at a time. The rows are read once, by `summarize`, which is timed on its own; the
methods start from its statistics. As in the paper, EM, KM and SVT are timed per iteration: here,
the time of one start divided by its steps. An exponent is the slope of log time against log size,
and the paper's is the highest power in its bound. Writes complexity.png from complexity.csv, and
complexity_exponents.csv.
"""

from typing import Any

import jax
import numpy as np
from common.figures import curve, log_x, panels, save
from common.methods import SEVEN, SUMMARIZE, Method
from common.options import Options, Parser, count, require_at_most, run
from common.report import Row, count_statuses, distinct, progress, select, show, write_csv
from common.simulation import Model
from common.timing import Timer
from scipy.stats import linregress

import crucjax as cj

PAPER = {
    "IR": ("O(MN)", {"M": 1, "N": 1}),
    "CR": ("O(MN)", {"M": 1, "N": 1}),
    "EM": ("O(MNK²)", {"M": 1, "N": 1, "K": 2}),
    "KM": ("O(MNK)", {"M": 1, "N": 1, "K": 1}),
    "SVT": ("O(M²N)", {"M": 2, "N": 1}),
    "CW": ("O(M²T + MNT³)", {"M": 2, "N": 1, "T": 3}),
    "LoR": ("O(M²T + MNT)", {"M": 2, "N": 1, "T": 1}),
}
WORDS = {"M": "groups", "N": "rows per group", "T": "neighbors", "K": "clusters"}
# At this noise level the iterations last long enough to outweigh their set-up.
NOISE_STD = 3.0


def parse() -> Options:
    parser = Parser(__doc__)
    words = "{} to try; the second stays fixed while other sizes vary"
    parser.option("--M", count, [500, 1000, 2000, 4000], words.format("groups"))
    parser.option("--N", count, [35, 70, 280, 1120], words.format("rows per group"))
    parser.option("--T", count, [8, 16, 32, 64], words.format("neighbors"))
    parser.option("--K", count, [4, 8, 16, 32], words.format("clusters"))
    parser.option("--features", count, 6, "d, the features in each row")
    parser.option("--repeats", count, 9, "timed runs at each size")
    options = parser.parse(M=[20, 200], N=[10, 40], T=[2, 4], K=[2, 4], features=2, repeats=3)
    for name in WORDS:
        setattr(options, name, sorted(set(getattr(options, name))))
        if len(getattr(options, name)) < 2:
            parser.error(f"--{name} needs two different sizes or more, to measure growth")
    for name in "TK":
        sizes = getattr(options, name)
        require_at_most(f"--{name}", sizes[1], options.M[0], "the least --M")
        require_at_most(f"--{name}", sizes[-1], options.M[1], "the second --M")
    return options


def time_method(method: Method, sizes: dict[str, int], timer: Timer, options: Options) -> Row:
    data_key, key = jax.random.split(jax.random.key(options.seed))
    model = Model(sizes["M"], sizes["N"], options.features, min(5, sizes["M"]))
    sim = model.simulate(data_key, NOISE_STD)
    data = (sim.x, sim.y) if method is SUMMARIZE else cj.summarize(sim.x, sim.y)
    plain: dict[str, Any] = {"n_starts": 1, "refine": False, "seeding": "random"}
    more = plain if method.size_name == "K" else {}
    size = sizes.get(method.size_name)
    # The first run is not counted: it pays for cold caches.
    runs = [method.timed(timer, key, data, size, **more) for _ in range(options.repeats + 1)][1:]
    fit = runs[0][0]
    steps = max(int(getattr(fit, "n_steps", 1)), 1)
    low, median, high = np.quantile([seconds / steps for _, seconds in runs], [0.25, 0.5, 0.75])
    return {
        "seconds": median,
        "seconds_low": low,
        "seconds_high": high,
        "steps": steps,
        "statuses": count_statuses(getattr(fit, "status", 0)),
    }


def measure(options: Options) -> list[Row]:
    base = {name: getattr(options, name)[1] for name in WORDS}
    jobs = [
        (method, varied, base | {varied: size})
        for method in [SUMMARIZE, *SEVEN]
        for varied in WORDS
        if varied in ("M", "N", method.size_name)
        for size in getattr(options, varied)
    ]
    timer = Timer()
    return [
        {"method": method.name, "varied": varied}
        | sizes
        | time_method(method, sizes, timer, options)
        for method, varied, sizes in progress(jobs, "Sizes")
    ]


def exponents(rows: list[Row]) -> list[Row]:
    table = []
    for name in distinct(rows, "method"):
        bound, powers = PAPER.get(name, ("", {}))
        line: Row = {"method": name, "paper_bound": bound}
        for varied in WORDS:
            points = np.log(
                [(r[varied], r["seconds"]) for r in select(rows, method=name, varied=varied)]
            )
            line[f"{varied}_paper"] = powers.get(varied)
            line[f"{varied}_measured"] = (
                round(linregress(*points.T).slope, 2) if points.size else None
            )
        table.append(line)
    return table


def draw(rows: list[Row], options: Options) -> None:
    figure, grid = panels(2, 2)
    for axes, (varied, words) in zip(grid.flat, WORDS.items(), strict=True):
        part = select(rows, varied=varied)
        for name in distinct(part, "method"):
            curve(axes, select(part, method=name), varied, "seconds", name)
        axes.set(
            xlabel=f"{varied}, {words}", ylabel="seconds (per step, if iterative)", yscale="log"
        )
        log_x(axes, distinct(part, varied))
    base = ", ".join(f"{name}={getattr(options, name)[1]}" for name in WORDS)
    title = f"Run time around {base}, d={options.features}\nMedians, with bands between quartiles."
    save(figure, options.out / "complexity.png", title)


def main() -> None:
    options = parse()
    rows = measure(options)
    write_csv(options.out / "complexity.csv", rows)
    write_csv(options.out / "complexity_exponents.csv", table := exponents(rows))
    draw(rows, options)
    if flagged := [row for row in rows if row["statuses"]]:
        show("Fits whose status was not OK", flagged, ["method", *WORDS, "steps", "statuses"])
    show("Exponents of growth", table)


if __name__ == "__main__":
    run(main)
