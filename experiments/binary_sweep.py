"""The paper's figure of error against noise, for targets that are yes or no.

A target says whether x·h plus logistic noise is above 0, and the methods fit the binomial family.
EM and KM are given the true K, and LoR is shown at its best T. "EM, least squares" fits targets of
±1 as if they were Gaussian, which finds the direction of h but not its length.
Writes binary_sweep.png from binary_sweep.csv.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common.figures import BAND, curve, panels, save
from common.options import Options, Parser, add_size_options, count, decibels, positive, run
from common.report import Row, count_statuses, distinct, mean_and_se, select, show, write_csv
from common.simulation import Model
from jax import Array
from matplotlib.ticker import PercentFormatter

import crucjax as cj

LEAST_SQUARES = "EM, least squares"
_CEILING = 50


def parse() -> Options:
    parser = Parser(__doc__)
    add_size_options(parser)
    parser.option("--snr", decibels, [-20, -10, 0, 10, 20], "signal-to-noise ratios, in dB")
    parser.option("--realizations", count, 10, "data sets at each level")
    parser.option("--tol", positive, 1e-4, "tolerance of EM, KM and SVT")
    return parser.parse(groups=24, rows=200, features=3, clusters=2, snr=[0, 5], realizations=6)


def simulate(model: Model, key: Array, noise_std: Array) -> dict[str, Array]:
    """The features are in units of the noise's scale, so the logistic coefficients are h itself."""
    for_features, for_noise = jax.random.split(key)
    sim = model.simulate(for_features, 0.0)
    scale = noise_std * np.sqrt(3) / np.pi
    above = sim.y + scale * jax.random.logistic(for_noise, sim.y.shape) > 0
    return {"x": sim.x / scale, "y": jnp.where(above, 1.0, -1.0), "coef": sim.coef}


def disagreement(fit: cj.Fit, data: dict[str, Array]) -> Array:
    """The share of new rows that a fit classifies otherwise than the truth: their angle over π."""
    lengths = jnp.linalg.norm(fit.coef, axis=-1) * jnp.linalg.norm(data["coef"], axis=-1)
    cosines = jnp.where(lengths == 0, 0, (fit.coef * data["coef"]).sum(-1) / lengths)
    return jnp.arccos(cosines.clip(-1, 1)).mean(-1) / np.pi


def contenders(options: Options) -> dict[str, cj.Contender]:
    def binomial(method: Callable[[Array, Any], cj.Fit]) -> cj.Contender:
        def on_rows(key: Array, stats: cj.Stats, data: dict[str, Array]) -> cj.Fit:
            return method(key, cj.observe(data["x"], data["y"] > 0, family="binomial"))

        # Called plainly, SVT and LoR share the program that expands the likelihood.
        return cj.Contender(on_rows, keep=disagreement, run="plain")

    sized = {"n_clusters": options.clusters, "tol": options.tol}
    return {
        "IR": binomial(lambda key, rows: cj.individual(rows)),
        "CR": binomial(lambda key, rows: cj.collective(rows)),
        "EM": binomial(partial(cj.em, **sized)),
        "KM": binomial(partial(cj.kmeans, **sized)),
        "SVT": binomial(lambda key, rows: cj.svt(rows, tol=options.tol)),
        "LoR": binomial(lambda key, rows: cj.local_path(rows, options.groups)),
        LEAST_SQUARES: cj.Contender(partial(cj.em, **sized), keep=disagreement),
    }


def tabulate(result: cj.Sweep) -> list[Row]:
    rows = []
    for level, snr in enumerate(result.snr_db.tolist()):
        for name, errors in result.errors.items():
            shares, size = result.kept[name][level], None
            if name in result.best_sizes:
                size = int(result.best_sizes[name][level])
                shares = shares[:, size - 1]
            rows.append(
                {"snr_db": snr, "method": name}
                | mean_and_se("error", [] if name == LEAST_SQUARES else errors[level])
                | mean_and_se("disagreement", shares)
                | {"best_T": size, "statuses": count_statuses(result.statuses[name][level])}
            )
    return rows


def draw(rows: list[Row], model: Model, options: Options) -> None:
    figure, ((left, right),) = panels(1, 2, sharex=True)
    # Separated groups make an error explode. It leaves the panel, and its band would fill it.
    rows = [row | {"error_se": np.nan} if row["error"] > _CEILING else row for row in rows]
    for name in distinct(rows, "method"):
        curve(left, select(rows, method=name), "snr_db", "error", name)
        curve(right, select(rows, method=name), "snr_db", "disagreement", name)
    left.set(xlabel="SNR (dB)", ylabel="error, mean of ‖ĥ − h‖²", yscale="log")
    errors = [row["error"] for row in rows]
    left.set_ylim(np.nanmin(errors) / 2, min(2 * np.nanmax(errors), _CEILING))
    right.set(xlabel="SNR (dB)", ylabel="rows classified unlike the truth", yscale="log")
    right.yaxis.set_major_formatter(PercentFormatter(1, 0))
    title = f"Error against noise, for yes/no targets: {model}\nLoR at its best T. {BAND}"
    save(figure, options.out / "binary_sweep.png", title)


def main() -> None:
    options = parse()
    model = Model.from_options(options, "equal")
    result = cj.sweep(
        jax.random.key(options.seed),
        contenders(options),
        snr_db=options.snr,
        n_realizations=options.realizations,
        simulate=partial(simulate, model),
    )
    write_csv(options.out / "binary_sweep.csv", rows := tabulate(result))
    draw(rows, model, options)
    show("Yes/no targets", rows)


if __name__ == "__main__":
    run(main)
