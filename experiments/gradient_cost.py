"""The cost of a gradient: value and gradient over the value alone, both warm, in float64.

Each program goes from rows to the mean squared error on other rows, through `summarize`, a method
with its default options, and `predict`. The gradient is in the fitted rows' x and y. Runs alternate
between the two programs, and compilation is timed apart. The target is a ratio of at most 5.
Writes gradient_cost.png and gradient_cost.csv.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common.figures import panels, save
from common.methods import ALL, Method
from common.options import Options, Parser, count, decibels, positive, run
from common.report import Row, count_statuses, distinct, progress, select, show, write_csv
from common.simulation import Model, noise_std
from common.timing import Timer
from jax import Array

import crucjax as cj

TARGET = 5
METHODS = {name: method for name, method in ALL.items() if name not in ("mixed", "auto")}
SIZES = {"tiny": Model(24, 30, 3, 3), "paper": Model(), "large": Model(5000, 70, 20, 20)}


def parse() -> Options:
    parser = Parser(__doc__)
    parser.option("--sizes", str, ["paper", "large"], "sizes to run", choices=list(SIZES))
    parser.option("--methods", str, list(METHODS), "methods to run", choices=list(METHODS))
    parser.option("--snr", decibels, 0, "noise level in dB")
    parser.option("--repeats", count, 7, "the least number of timed runs of each program")
    parser.option("--seconds", positive, 0.5, "the least time to spend on each pair of programs")
    return parser.parse(sizes=["tiny"], repeats=3, seconds=0.02)


def measure(model: Model, method: Method, options: Options) -> Row:
    n, sigma = model.n_rows, noise_std(options.snr)
    data_key, key = jax.random.split(jax.random.key(options.seed))
    sim = dataclasses.replace(model, n_rows=n + n // 4).simulate(data_key, sigma)
    inputs = (sim.x[:, :n], sim.y[:, :n]), sim.x[:, n:], sim.y[:, n:], key
    size = {
        "K": model.n_clusters,
        "T": min(20, model.n_groups // model.n_clusters),
        "b": sigma * np.sqrt(model.n_features / n),  # the typical error of a group's own estimate
    }.get(method.size_name)

    def value(rows: Any, other_x: Array, other_y: Array, key: Array) -> tuple[Array, Array]:
        fit = method.fit(key, cj.summarize(*rows), size)
        return jnp.mean((cj.predict(fit, other_x) - other_y) ** 2), fit.status

    both = jax.value_and_grad(value, has_aux=True)
    value_timer, both_timer = Timer(), Timer()
    # These first runs compile and warm the caches, and are not counted.
    value_timer(value, *inputs)
    ((_, status), gradient), _ = both_timer(both, *inputs)
    pairs: list[tuple[float, float]] = []
    while len(pairs) < options.repeats or np.sum(pairs) < options.seconds:
        pairs.append((value_timer(value, *inputs)[1], both_timer(both, *inputs)[1]))
    alone, together = np.transpose(pairs)
    low, median, high = np.quantile(together / alone, [0.25, 0.5, 0.75])
    return {
        "sizes": str(model),
        "method": method.name,
        "setting": "" if size is None else f"{method.size_name}={size:.3g}",
        "value_ms": 1000 * np.median(alone),
        "both_ms": 1000 * np.median(together),
        "ratio": median,
        "ratio_low": low,
        "ratio_high": high,
        "within_target": bool(median <= TARGET),
        "value_compile_s": value_timer.compile_seconds,
        "both_compile_s": both_timer.compile_seconds,
        "gradient_norm": np.sqrt(sum(np.sum(np.square(part)) for part in gradient)),
        "statuses": count_statuses(status),
    }


def draw(rows: list[Row], options: Options) -> None:
    sizes = distinct(rows, "sizes")
    figure, (grid,) = panels(1, len(sizes), sharex=True, sharey=True)
    for axes, size in zip(grid, sizes, strict=True):
        own = select(rows, sizes=size)
        low, ratio, high = ([row[f"ratio{end}"] for row in own] for end in ("_low", "", "_high"))
        spread = np.abs(np.subtract([low, high], ratio))
        axes.barh([row["method"] for row in own], ratio, xerr=spread, color="0.7", capsize=4)
        axes.axvline(TARGET, color="k", linestyle="--", label="target")
        axes.set(title=size, xlabel="time of value and gradient / time of value")
    grid[0].invert_yaxis()
    title = "The cost of a gradient, compilation apart\nMedians and quartiles over repeats."
    save(figure, options.out / "gradient_cost.png", title)


def main() -> None:
    options = parse()
    jobs = [(SIZES[size], METHODS[name]) for size in options.sizes for name in options.methods]
    rows = [measure(model, method, options) for model, method in progress(jobs, "Programs")]
    write_csv(options.out / "gradient_cost.csv", rows)
    draw(rows, options)
    show("Value and gradient beside the value alone", rows)
    if broken := [row["method"] for row in rows if not np.isfinite(row["gradient_norm"])]:
        raise ValueError(f"these times are of gradients that are not finite: {', '.join(broken)}")


if __name__ == "__main__":
    run(main)
