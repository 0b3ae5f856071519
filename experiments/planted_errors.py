"""Find rows with planted errors, by the gradient of the validation error in the rows' weights.

Raising a wrong row's weight should raise the error on clean validation rows, so one gradient ranks
all rows, by its value or by its size. The rivals rank them by the size of their residuals, under
the fit itself or under a fit to the clean rows alone.
Each ranking then drops as many rows as were planted, and EM is fitted again.

Three kinds of error are planted in turn:
  units   the first feature is multiplied by --factor, as by a slipped decimal point
  biased  the target moves by --shift, up or down with the sign of the first feature
  random  the target moves by --shift, up or down at random
Writes planted_errors.png from planted_errors_curves.csv, and planted_errors.csv.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from common.figures import panels, save, style
from common.options import (
    Options,
    Parser,
    add_size_options,
    at_least,
    count,
    decibels,
    fraction,
    positive,
    run,
)
from common.report import Row, count_statuses, distinct, mean_and_se, select, show, write_csv
from common.simulation import Model, noise_std
from jax import Array
from scipy.stats import rankdata

import crucjax as cj

KINDS = ["units", "biased", "random"]


def parse() -> Options:
    parser = Parser(__doc__)
    add_size_options(parser)
    parser.option("--validation-rows", count, 30, "clean rows in each group")
    parser.option("--snr", decibels, 6, "noise level in dB")
    parser.option("--share", fraction, 0.1, "share of the rows that are wrong")
    parser.option("--factor", positive, 10, "factor on a wrong feature")
    parser.option("--shift", positive, 3, "shift of a wrong target, in units of the noise's σ")
    parser.option("--realizations", at_least(2), 20, "data sets")
    options = parser.parse(groups=24, rows=30, features=3, clusters=3, realizations=5)
    options.n_wrong = round(options.share * options.groups * options.rows)
    if not 0 < options.n_wrong < options.groups * options.rows:
        raise ValueError(f"--share {options.share} must leave some rows wrong and some right")
    return options


@partial(jax.jit, static_argnames="n_clusters")
def influence(
    weights: Array, key: Array, x: Array, y: Array, validation: cj.Stats, n_clusters: int
) -> tuple[Array, cj.Fit]:
    """Return the gradient of the validation error in the weights, and the fit."""

    def error(weights: Array) -> tuple[Array, cj.Fit]:
        fit = cj.em(key, cj.summarize(x, y, weights=weights), n_clusters)
        return cj.sse(validation, fit.coef).sum() / validation.count.sum(), fit

    return jax.grad(error, has_aux=True)(weights)


def trial(number: int, kind: str, options: Options) -> list[Row]:
    n, sigma = options.rows, noise_std(options.snr)
    model = Model(options.groups, n + options.validation_rows, options.features, options.clusters)
    data_key, key = jax.random.split(jax.random.fold_in(jax.random.key(options.seed), number))
    sim = jax.device_get(model.simulate(data_key, sigma))
    x, y, validation = sim.x[:, :n], sim.y[:, :n], cj.summarize(sim.x[:, n:], sim.y[:, n:])

    rng = np.random.default_rng([options.seed, number])
    wrong = rng.permutation(y.size).reshape(y.shape) < options.n_wrong
    if kind == "units":
        x = x.copy()
        x[wrong, 0] *= options.factor
    else:
        signs = rng.choice([-1, 1], y.shape) if kind == "random" else np.sign(x[..., 0])
        y = y + wrong * signs * options.shift * sigma

    every_x, every_y = np.concatenate([x, sim.x[:, n:]], 1), np.concatenate([y, sim.y[:, n:]], 1)

    def refit(kept: Any, clean: bool = False) -> tuple[Array, cj.Fit]:
        # Weights choose the rows, so that every fit has one shape and compiles once.
        weights = np.concatenate([kept, np.full((len(y), options.validation_rows), clean)], 1)
        slopes, fit = influence(1.0 * weights, key, every_x, every_y, validation, options.clusters)
        return slopes[:, :n], fit

    gradient, fit = refit(np.ones_like(y))
    if not np.isfinite(gradient).all():
        raise ValueError(f"data set {number} has no gradient. {cj.explain(fit)}")
    scores = {
        "gradient": gradient,
        "gradient size": np.abs(gradient),
        "residual": np.abs(y - cj.predict(fit, x)),
        "clean residual": np.abs(y - cj.predict(refit(np.zeros_like(y), clean=True)[1], x)),
        "oracle": wrong,
    }
    rows = []
    for name, score in scores.items():
        order = np.argsort(-np.ravel(score).astype(float))
        ranks = rankdata(np.ravel(score))[wrong.ravel()]
        _, cleaned = refit(np.argsort(order).reshape(y.shape) >= options.n_wrong)
        found = np.cumsum(wrong.ravel()[order]) / options.n_wrong
        rows.append(
            {"errors": kind, "ranking": name, "curve": found, "found": found[options.n_wrong - 1]}
            | {"auc": (ranks.mean() - (options.n_wrong + 1) / 2) / np.sum(~wrong)}
            | {"coef_error_before": np.sum((fit.coef - sim.coef) ** 2, 1).mean()}
            | {"coef_error_after": np.sum((cleaned.coef - sim.coef) ** 2, 1).mean()}
            | {"status": max(fit.status, cleaned.status)}
        )
    return rows


def measure(options: Options) -> tuple[list[Row], list[Row]]:
    numbers = range(options.realizations)
    trials = [row for kind in KINDS for number in numbers for row in trial(number, kind, options)]
    rows: list[Row] = []
    points: list[Row] = []
    for kind in KINDS:
        for name in distinct(trials, "ranking"):
            row: Row = {"errors": kind, "ranking": name}
            own = select(trials, **row)
            found = np.mean([one["curve"] for one in own], axis=0)
            places = np.unique(np.linspace(0, len(found) - 1, 101).astype(int))
            points += [row | {"inspected": (i + 1) / len(found), "found": found[i]} for i in places]
            for column in ("auc", "found", "coef_error_before", "coef_error_after"):
                row |= mean_and_se(column, [one[column] for one in own])
            rows.append(row | {"statuses": count_statuses([one["status"] for one in own])})
    return rows, points


def draw(points: list[Row], title: str, options: Options) -> None:
    figure, (grid,) = panels(1, len(KINDS), sharey=True)
    looks = {"gradient": "EM", "gradient size": "KM", "residual": "LoR", "clean residual": "SVT"}
    for axes, kind in zip(grid, KINDS, strict=True):
        for name, look in looks.items():
            own = select(points, errors=kind, ranking=name)
            xs, ys = [row["inspected"] for row in own], [row["found"] for row in own]
            axes.plot(xs, ys, label=name, markevery=10, **style(look))
        axes.plot([0, 1], [0, 1], color="0.6", lw=1, label="chance")
        axes.set(title=f"errors: {kind}", xlabel="share of rows inspected")
    grid[0].set(ylabel="share of wrong rows found")
    save(figure, options.out / "planted_errors.png", title)


def main() -> None:
    options = parse()
    model = Model.from_options(options, "equal")
    rows, points = measure(options)
    write_csv(options.out / "planted_errors.csv", rows)
    write_csv(options.out / "planted_errors_curves.csv", points)
    title = f"Errors planted in {options.share:.0%} of the rows: {model}, {options.snr:g} dB"
    draw(points, title, options)
    show(title, rows)


if __name__ == "__main__":
    run(main)
