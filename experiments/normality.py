"""The claim that LoR's error is normal: √(TN)(ĥ − h) → N(0, σ²I).

Groups of one data set pool the same rows, so each data set gives one sample, from a random group.
Errors are divided by σ: under the claim they are standard normal, with the identity as covariance.
Writes normality.png from normality_quantiles.csv and normality_covariance.csv, and normality.csv.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from common.figures import panels, save
from common.options import (
    DESIGNS,
    Options,
    Parser,
    add_size_options,
    at_least,
    count,
    decibels,
    require_at_most,
    run,
)
from common.report import Row, count_statuses, mean_and_se, select, show, write_csv
from common.simulation import Model, noise_std
from jax import Array
from numpy.typing import NDArray
from scipy import stats

import crucjax as cj


class Sampled(NamedTuple):
    """A fit, and the group whose error is recorded."""

    coef: Array
    status: Array
    group: Array


def parse() -> Options:
    parser = Parser(__doc__)
    add_size_options(parser)
    parser.option("--snr", decibels, [20, 0, -10], "noise levels in dB")
    parser.option("--design", str, "equal", "cluster sizes", choices=DESIGNS)
    parser.option("--T", count, None, "neighborhood size (default: M/K₀)")
    parser.option("--realizations", at_least(2), 2000, "data sets at each noise level")
    options = parser.parse(
        groups=24, rows=30, features=3, clusters=3, snr=[40, -10], realizations=200
    )
    options.snr = sorted(set(options.snr))[::-1]
    options.T = options.T or max(options.groups // options.clusters, 1)
    require_at_most("--T", options.T, options.groups, "the number of groups")
    return options


def quantiles(z: NDArray[np.float64], snr: float) -> list[Row]:
    """Return up to 200 points of the Q-Q plot of all coordinates, and the claim's 95% band."""
    n, ordered = z.size, np.sort(z, axis=None)
    spread = stats.norm.cdf(np.linspace(-1, 1, 200) * stats.norm.isf(0.5 / n))
    return [
        {
            "snr_db": snr,
            "normal": stats.norm.ppf((rank + 0.5) / n),
            "observed": ordered[rank],
            "low": stats.norm.ppf(stats.beta.ppf(0.025, rank + 1, n - rank)),
            "high": stats.norm.ppf(stats.beta.ppf(0.975, rank + 1, n - rank)),
        }
        for rank in np.unique((spread * n).astype(int))
    ]


def measure(model: Model, options: Options) -> tuple[list[Row], list[Row], list[Row]]:
    def local(key: Array, sums: Any) -> Sampled:
        fit = cj.local(sums, options.T)
        return Sampled(fit.coef, fit.status, jax.random.randint(key, (), 0, model.n_groups))

    result = cj.sweep(
        jax.random.key(options.seed),
        {"LoR": cj.Contender(local, keep=lambda fit, data: (fit.coef - data.coef)[fit.group])},
        snr_db=options.snr,
        n_realizations=options.realizations,
        simulate=model.simulate,
    )
    summary: list[Row] = []
    points: list[Row] = []
    entries: list[Row] = []
    for level, snr in enumerate(options.snr):
        error, statuses = result.kept["LoR"][level], result.statuses["LoR"][level]
        z = np.sqrt(options.T * model.n_rows) * error / noise_std(snr)
        covariance = np.atleast_2d(np.cov(z, rowvar=False))
        points += quantiles(z, snr)
        entries += [
            {"snr_db": snr, "i": i + 1, "j": j + 1, "covariance": value}
            for (i, j), value in np.ndenumerate(covariance)
        ]
        summary.append(
            {"snr_db": snr, **mean_and_se("mean_square", np.mean(z**2, axis=1))}
            | {"largest_off_diagonal": np.abs(np.triu(covariance, 1)).max()}
            | {"excess_kurtosis": stats.kurtosis(z, axis=None)}
            | {"ks_p_value": stats.kstest(z.ravel(), "norm").pvalue}
            | {"realizations": len(z), "statuses": count_statuses(statuses)}
        )
    return summary, points, entries


def draw(points: list[Row], entries: list[Row], title: str, options: Options) -> None:
    figure, grid = panels(2, len(options.snr))
    d = options.features
    for (top, bottom), snr in zip(grid.T, options.snr, strict=True):
        normal, observed, low, high = (
            [row[name] for row in select(points, snr_db=snr)]
            for name in ("normal", "observed", "low", "high")
        )
        top.fill_between(normal, low, high, color="0.75", label="95% pointwise band of N(0, 1)")
        top.plot(normal, observed, "k.", markersize=3, label="observed")
        top.set(title=f"{snr:g} dB", xlabel="normal quantile", ylabel="quantile of √(TN)(ĥ − h)/σ")
        covariance = np.reshape([row["covariance"] for row in select(entries, snr_db=snr)], (d, d))
        image = bottom.imshow(covariance, "Greys", vmin=0, extent=(0.5, d + 0.5, d + 0.5, 0.5))
        figure.colorbar(image, label="covariance")
        bottom.set(xlabel="coordinate", ylabel="coordinate")
        bottom.locator_params(integer=True)
        bottom.grid(False)
        for (i, j), value in np.ndenumerate(covariance) if d <= 8 else ():
            color = "white" if value > covariance.max() / 2 else "black"
            bottom.text(j + 1, i + 1, f"{value:.2f}", color=color, ha="center", va="center", size=8)
    save(figure, options.out / "normality.png", title)


def main() -> None:
    options = parse()
    model = Model.from_options(options, options.design)
    summary, points, entries = measure(model, options)
    write_csv(options.out / "normality.csv", summary)
    write_csv(options.out / "normality_quantiles.csv", points)
    write_csv(options.out / "normality_covariance.csv", entries)
    title = f"√(TN)(ĥ − h)/σ for LoR at T={options.T}: {model}, {model.design} cluster sizes"
    draw(points, entries, title, options)
    show(title, summary)


if __name__ == "__main__":
    run(main)
