"""Time and peak memory as each size grows, and each method on a million groups, in float64.

growth: one of M, N, d, K and T varies at a time, and the first value of each is the usual one. Only
  `summarize` reads rows, so only it depends on N. Memory is what the compiled program holds at its
  peak, inputs included. Writes scaling.png from scaling.csv.
million: from rows to coefficients in a new process, whose whole peak is reported, with the rows
  and the compiler in it. The time includes compilation. Writes scaling_million.csv.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from common.figures import curve, log_x, panels, save
from common.fresh import in_new_process, peak_mb
from common.methods import ALL, SUMMARIZE, Method
from common.options import Options, Parser, count, run
from common.report import Row, count_statuses, distinct, progress, select, show, write_csv
from common.simulation import Model
from common.timing import clock

import crucjax as cj

WORDS = {"M": "groups", "N": "rows per group", "d": "features", "K": "clusters", "T": "neighbors"}
METHODS = [name for name in ALL if name != "soft_local"]
PARTS = ["growth", "million"]
NOISE_STD = 0.3


def parse() -> Options:
    parser = Parser(__doc__)
    parser.option("--parts", str, PARTS, "what to measure", choices=PARTS)
    parser.option("--methods", str, METHODS, "methods to run", choices=METHODS)
    sizes = {
        "M": [1000, 10_000, 100_000],
        "N": [70, 700, 7000],
        "d": [6, 20, 64],
        "K": [5, 16, 64],
        "T": [9, 30, 100],
    }
    for name, values in sizes.items():
        parser.option(f"--{name}", count, values, f"{WORDS[name]} to try")
    parser.option("--groups", count, 1_000_000, "groups in the part called million")
    parser.option("--repeats", count, 3, "timed runs at each size")
    small = {"M": [50, 500], "N": [10, 100], "d": [2], "K": [2], "T": [2, 20]}
    return parser.parse(methods=["LoR"], groups=20_000, **small)


def grow(method: Method, sizes: dict[str, int], options: Options) -> Row:
    key = jax.random.key(options.seed)
    model = Model(sizes["M"], sizes["N"], sizes["d"], sizes["K"])
    sim = model.simulate(key, NOISE_STD)
    data = (sim.x, sim.y) if method is SUMMARIZE else cj.summarize(sim.x, sim.y)
    function = partial(method.fit, size=sizes.get(method.size_name))
    program = jax.jit(function).lower(key, data).compile()
    fit = jax.block_until_ready(program(key, data))  # or the first timed run would wait for it
    low, median, high = np.quantile(
        [clock(program, key, data)[1] for _ in range(options.repeats)], [0, 0.5, 1]
    )
    memory: Any = program.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    row: Row = {"seconds": median, "seconds_low": low, "seconds_high": high}
    row |= {"mb": held / 1e6, "mb_se": 0.0}
    return row | {"statuses": count_statuses(getattr(fit, "status", 0))}


def growth(options: Options) -> list[Row]:
    usual = {name: getattr(options, name)[0] for name in WORDS}
    jobs = [
        (method, varied, usual | {varied: size})
        for method in [SUMMARIZE, *(ALL[name] for name in options.methods)]
        for varied in WORDS
        if varied in ("M", "d", "N" if method is SUMMARIZE else method.size_name)
        for size in getattr(options, varied)
    ]
    rows: list[Row] = []
    for method, varied, sizes in progress(jobs, "Sizes"):
        done = select(rows, method=method.name, **sizes)
        row = done[0] if done else {"method": method.name} | sizes | grow(method, sizes, options)
        rows.append(row | {"varied": varied})
    return rows


def draw(rows: list[Row], options: Options) -> None:
    varied = [name for name in WORDS if select(rows, varied=name)]
    figure, grid = panels(2, len(varied), sharey="row")
    figure.set_figwidth(max(7, 2.7 * len(varied)))
    for column, name in zip(grid.T, varied, strict=True):
        part = select(rows, varied=name)
        for axes, measure in zip(column, ("seconds", "mb"), strict=True):
            for method in distinct(part, "method"):
                curve(axes, select(part, method=method), name, measure, method)
            axes.set(xlabel=f"{name}, {WORDS[name]}", yscale="log")
            log_x(axes, distinct(part, name))
    grid[0, 0].set_ylabel("seconds, warm")
    grid[1, 0].set_ylabel("peak memory of the program, MB")
    usual = ", ".join(f"{name}={getattr(options, name)[0]}" for name in WORDS)
    save(figure, options.out / "scaling.png", f"Growth from {usual}. Bands: range over repeats.")


def many_groups(name: str, n_groups: int, seed: int) -> Row:
    """Five clusters, d=6 and 10 rows a group. Run it in a process of its own."""
    jax.config.update("jax_enable_x64", True)
    rng, method = np.random.default_rng(seed), ALL[name]
    truth = rng.normal(size=(5, 6))[rng.integers(5, size=n_groups)] / np.sqrt(6)
    x = rng.standard_normal((n_groups, 10, 6))
    y = (x @ truth[..., None])[..., 0] + NOISE_STD * rng.standard_normal((n_groups, 10))
    size = {"K": 5, "T": 9}.get(method.size_name)
    fit, seconds = clock(lambda: method.fit(jax.random.key(seed), cj.summarize(x, y), size))
    error = ((np.asarray(fit.coef) - truth) ** 2).sum(1).mean()
    row = {"method": name, "groups": n_groups, "seconds": seconds, "peak_mb": peak_mb()}
    return row | {"error": error, "statuses": count_statuses(fit.status)}


def main() -> None:
    options = parse()
    if "million" in options.parts:  # first, while this process is still small
        rows = []
        for name in progress(options.methods, "Methods"):
            rows.append(in_new_process(many_groups, name, options.groups, options.seed))
            write_csv(options.out / "scaling_million.csv", rows)  # the next may take long
        show("From rows to coefficients, in a new process", rows)
    if "growth" in options.parts:
        write_csv(options.out / "scaling.csv", rows := growth(options))
        draw(rows, options)
        show("Growth", rows, ["method", "varied", *WORDS, "seconds", "mb", "statuses"])


if __name__ == "__main__":
    run(main)
