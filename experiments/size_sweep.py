"""Error and run time against T (LoR, CW) and against K (EM, KM).

Without FILE the data are simulated, and the error is ‖ĥ − h‖² averaged over groups. With a ranking
file it is the test MSE of ranking.py's protocol. Times run from the groups' statistics to the
coefficients, and leave out compilation. Writes size_sweep.png and size_sweep.csv.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
from common.figures import BAND, curve, leave_out_outliers, log_x, panels, save
from common.methods import SEVEN
from common.options import (
    DESIGNS,
    Options,
    Parser,
    add_size_options,
    count,
    decibels,
    require_at_most,
    run,
)
from common.report import (
    Row,
    count_statuses,
    distinct,
    mean_and_se,
    progress,
    select,
    show,
    write_csv,
)
from common.simulation import Model, noise_std
from common.timing import Timer
from jax import Array
from letor import queries

import crucjax as cj

# Statistics to fit, and the error of given coefficients.
Problem = tuple[Any, Callable[[Array], Array]]


def parse() -> Options:
    parser = Parser(__doc__)
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a ranking file")
    parser.option("--T", count, [], "neighborhood sizes, by default from 1 to 100")
    parser.option("--K", count, [], "numbers of clusters, by default from 1 to 10")
    add_size_options(parser)
    parser.option("--snr", decibels, 0, "noise level of simulated data in dB")
    parser.option("--design", str, "equal", "simulated cluster sizes", choices=DESIGNS)
    parser.option("--realizations", count, 50, "simulated data sets")
    queries.add_protocol_options(parser)
    return parser.parse(
        groups=24, rows=30, features=3, clusters=3, realizations=5, splits=2, projection=3
    )


def held_out_mse(test: Any, coef: Array) -> Array:
    return cj.sse(test, coef).sum() / test.count.sum()


def make_problems(options: Options) -> tuple[list[Problem], str]:
    if options.file is None:
        model, sigma = Model.from_options(options, options.design), noise_std(options.snr)
        keys = jax.random.split(jax.random.key(options.seed), options.realizations)
        draws = [model.realize(key, sigma) for key in keys]
        title = f"{model}, {options.design} cluster sizes, {options.snr:g} dB"
        return [(data.stats, data.error) for data in draws], title
    data = queries.load(options)
    problems: list[Problem] = []
    for number in range(options.splits):
        parts = queries.split(data, options, number)
        train, test = (cj.summarize(*rows, n_groups=len(data.ids)) for rows in parts)
        problems.append((train, partial(held_out_mse, test)))
    return problems, f"{options.file.name}: {data}"


def measure(problems: list[Problem], options: Options) -> list[Row]:
    n_groups = len(problems[0][0].count)
    sizes = {"T": [1, 2, 3, 5, 9, 14, 20, 30, 50, 100], "K": [1, 2, 3, 4, 5, 7, 10]}
    if options.quick:
        sizes = {"T": [1, 8], "K": [1, 3]}
    for name, defaults in sizes.items():
        sizes[name] = sorted(set(getattr(options, name) or [min(s, n_groups) for s in defaults]))
        require_at_most(f"--{name}", sizes[name][-1], n_groups, "the number of groups")
    jobs = [(method, size) for method in SEVEN for size in sizes.get(method.size_name, [])]
    keys = jax.random.split(jax.random.key(options.seed), len(problems))
    rows = []
    for method, size in progress(jobs, "Sizes"):
        timer, runs = Timer(), []
        # The first run of a program pays for cold caches, and is not counted.
        method.timed(timer, keys[0], problems[0][0], size)
        for key, (stats, error) in zip(keys, problems, strict=True):
            fit, seconds = method.timed(timer, key, stats, size)
            runs.append((error(fit.coef), seconds, fit.status))
        errors, times, statuses = zip(*runs, strict=True)
        rows.append(
            {"method": method.name, "size_name": method.size_name, "size": size}
            | mean_and_se("error", errors)
            | mean_and_se("seconds", times)
            | {"compile_seconds": timer.compile_seconds, "runs": len(runs)}
            | {"statuses": count_statuses(statuses)}
        )
    return rows


def draw(rows: list[Row], title: str, options: Options) -> None:
    figure, grid = panels(2, 2, sharex="col")
    error = "test MSE" if options.file else "error, mean of ‖ĥ − h‖²"
    for (top, bottom), size_name, words in zip(
        grid.T, "TK", ["neighbors", "clusters"], strict=True
    ):
        part = select(rows, size_name=size_name)
        for name in distinct(part, "method"):
            curve(top, select(part, method=name), "size", "error", name)
            curve(bottom, select(part, method=name), "size", "seconds", name)
        top.set(ylabel=error, yscale="linear" if options.file else "log")
        if options.file:
            leave_out_outliers(top, [row["size"] for row in part], [row["error"] for row in part])
        bottom.set(ylabel="seconds per fit", yscale="log", xlabel=f"{size_name}, {words}")
        log_x(bottom, distinct(part, "size"))
    save(figure, options.out / "size_sweep.png", f"{title}\n{BAND}")


def main() -> None:
    options = parse()
    problems, title = make_problems(options)
    rows = measure(problems, options)
    write_csv(options.out / "size_sweep.csv", rows)
    draw(rows, title, options)
    show(title, rows)


if __name__ == "__main__":
    run(main)
