"""Learn the bandwidth and the ridge of soft_local by gradient, beside a grid search.

Both minimize one cross-validation error. Gradient descent starts near each of the grid's four
corners. So does `train`, which draws other held-out rows at every step.
Writes learn_bandwidth.png from learn_bandwidth_grid.csv, and learn_bandwidth.csv.
"""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common.figures import panels, save
from common.options import Options, Parser, add_size_options, at_least, count, decibels, run
from common.report import Row, count_statuses, show, write_csv
from common.simulation import Model, noise_std
from jax import Array

import crucjax as cj

N_FOLDS = 4
# The grid's least and greatest bandwidth and ridge. Both are searched as logarithms.
LOW, HIGH = np.log([0.05, 0.03]), np.log([3.0, 100.0])


def parse() -> Options:
    parser = Parser(__doc__)
    add_size_options(parser)
    parser.option("--snr", decibels, -5, "noise level in dB")
    parser.option("--grid", at_least(2), 25, "grid points along each axis")
    parser.option("--steps", count, 150, "steps of Adam")
    return parser.parse(groups=24, rows=40, features=3, clusters=3, grid=15)


def method(key: Any, stats: cj.Stats, point: Array) -> cj.Fit:
    return cj.soft_local(stats, jnp.exp(point[0]), ridge=jnp.exp(point[1]))


@jax.jit
def cross_validate(point: Array, folds: cj.Stats) -> Array:
    def error(held: cj.Stats) -> Array:
        others = jax.tree.map(lambda every, one: every.sum(0) - one, folds, held)
        return cj.sse(held, method(None, others, point).coef).sum()

    return jax.lax.map(error, folds).sum() / folds.count.sum()


@partial(jax.jit, static_argnames=("optimizer", "n_steps"))
def descend(start: Array, folds: cj.Stats, optimizer: Any, n_steps: int) -> Array:
    """Return the points visited, from the start on."""

    def step(state: tuple[Array, Any], _: None) -> tuple[Any, Array]:
        point, opt_state = state
        update, opt_state = optimizer.update(jax.grad(cross_validate)(point, folds), opt_state)
        return (point + update, opt_state), point

    return jax.lax.scan(step, (start, optimizer.init(start)), length=n_steps + 1)[1]


def measure(model: Model, options: Options) -> tuple[list[Row], list[Row], list[Any]]:
    data_key, fold_key, train_key = jax.random.split(jax.random.key(options.seed), 3)
    sim = model.simulate(data_key, noise_std(options.snr))
    stats = cj.summarize(sim.x, sim.y)
    folds = cj.summarize_folds(fold_key, sim.x, sim.y, n_folds=N_FOLDS)

    def report(point: Any) -> Row:
        point = np.asarray(point)
        fit, error = method(None, stats, point), float(cross_validate(point, folds))
        row = {"bandwidth": np.exp(point[0]), "ridge": np.exp(point[1]), "cv_error": error}
        row["coef_error"] = np.sum((np.asarray(fit.coef) - np.asarray(sim.coef)) ** 2, 1).mean()
        return row | {"statuses": count_statuses(fit.status)}

    grid = [report(p) for p in itertools.product(*np.linspace(LOW, HIGH, options.grid).T)]
    rows = [{"search": "grid", "start": "", **min(grid, key=lambda row: row["cv_error"])}]
    # A short memory lets Adam cross the plateaus, where gradients are far smaller than before.
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, options.steps), b1=0.7, b2=0.9)
    settings: Row = {"method": method, "optimizer": optimizer, "n_steps": options.steps}
    paths = []
    for corner in itertools.product((0.2, 0.8), repeat=2):
        start = LOW + np.array(corner) * (HIGH - LOW)
        paths.append(descend(start, folds, optimizer, options.steps))
        result = cj.train(train_key, inputs, start, sim.x, sim.y, held_out=1 / N_FOLDS, **settings)
        name = "bandwidth {:.2g}, ridge {:.2g}".format(*np.exp(start))
        rows.append({"search": "gradient", "start": name, **report(paths[-1][-1])})
        rows.append({"search": "train", "start": name, **report(result.params)})
    return sorted(rows, key=lambda row: row["search"]), grid, paths


def inputs(point: Array, x: Array) -> Array:
    return x


def draw(rows: list[Row], grid: list[Row], paths: list[Any], title: str, options: Options) -> None:
    figure, ((axes,),) = panels(1, 1)
    bandwidth, ridge, error = (
        np.reshape([row[name] for row in grid], (options.grid, -1))
        for name in ("bandwidth", "ridge", "cv_error")
    )
    levels = np.unique(np.quantile(error, np.linspace(0, 1, 12) ** 2))
    shades = axes.contourf(bandwidth, ridge, error, levels, cmap="Greys", alpha=0.6)
    figure.colorbar(shades, label="cross-validation error", format="%.3f")
    for path in paths:
        axes.plot(*np.exp(path).T, "o-", markevery=[0], lw=1, color="#0072B2", label="descent")
    marks = {"gradient": ("+", "#0072B2"), "grid": ("s", "black"), "train": ("x", "#D55E00")}
    for row in rows:
        marker, color = marks[row["search"]]
        look = {"color": color, "ms": 11, "mew": 1.5, "mfc": "none", "label": row["search"]}
        axes.plot(row["bandwidth"], row["ridge"], marker, **look)
    axes.set(xscale="log", yscale="log", xlabel="bandwidth", ylabel="ridge")
    axes.grid(False)
    save(figure, options.out / "learn_bandwidth.png", title)


def main() -> None:
    options = parse()
    model = Model.from_options(options, "random")
    rows, grid, paths = measure(model, options)
    write_csv(options.out / "learn_bandwidth.csv", rows)
    write_csv(options.out / "learn_bandwidth_grid.csv", grid)
    title = f"Where each search ends: {model}, {options.snr:g} dB"
    draw(rows, grid, paths, title, options)
    show(title, rows)


if __name__ == "__main__":
    run(main)
