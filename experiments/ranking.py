"""The paper's real-data protocol, on a LETOR or SVMlight ranking file.

A group is a query, a row a document, and the target a relevance grade. Reports each method's test
MSE, classification error and run time (from training rows to coefficients, at the chosen size),
and the classification error of its binomial fit to whether a grade is above the cut. Then checks
whether the features are clustered. Writes ranking.png from ranking.csv and ranking_features.csv,
and ranking_splits.csv.
"""

from pathlib import Path

import numpy as np
from common.figures import leave_out_outliers, panels, save
from common.options import Options, Parser, at_least, count, finite, positive, run
from common.report import Row, distinct, select, show, write_csv
from letor import protocol, queries
from letor.spectrum import check_features

import crucjax as cj

WHERE = """name a ranking file, plain or gzipped, with lines like `2 qid:7 1:0.5 3:0.25`.
The paper's is set 1 of the Yahoo Learning to Rank Challenge (Webscope data set C14), which needs
a licence from Yahoo. Microsoft Research gives out LETOR 3.0 and 4.0 (OHSUMED, MQ2007, MQ2008; use
--cut 1.5) and MSLR-WEB10K:
  https://www.microsoft.com/en-us/research/project/letor-learning-rank-information-retrieval/
  https://www.microsoft.com/en-us/research/project/mslr/"""
TUNING = {
    "train": "T, K and SVT's budget chosen by cross-validation on training rows",
    "test": "T, K and SVT's budget chosen on the TEST rows, as in the paper: errors are optimistic",
}
NEIGHBORHOOD = 10
PAPER_EIGENVALUE = 0.23


def parse() -> Options:
    parser = Parser(__doc__)
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a ranking file")
    queries.add_protocol_options(parser)
    parser.option("--cut", finite, 2.5, "grades and predictions above this count as relevant")
    words = "rows on which sizes are chosen; the paper uses the test rows"
    parser.option("--tune", str, "train", words, choices=list(TUNING))
    parser.option("--folds", at_least(2), 5, "folds of cross-validation")
    parser.option("--max-neighbors", count, 100, "the largest T tried")
    parser.option("--max-clusters", count, 8, "the largest K tried")
    parser.option("--tol", positive, 1e-4, "tolerance of EM and KM within cross-validation")
    parser.add_argument("--no-binomial", action="store_true", help="leave out the binomial fits")
    options = parser.parse(splits=2, projection=3, folds=2, max_neighbors=10, max_clusters=2)
    if options.file is None:
        parser.error(WHERE)
    return options


def measure(data: queries.Queries, options: Options) -> tuple[list[Row], list[Row]]:
    protocol.warn_of_empty_class(data.rows.y, options.cut)
    runs = protocol.evaluate(data, options)
    stats = cj.summarize(*queries.split(data, options, 0)[0], n_groups=len(data.ids))
    neighbors = cj.local(stats, min(NEIGHBORHOOD, len(data.ids))).neighbors
    return runs, check_features(data, np.asarray(neighbors), options.seed)


def draw(table: list[Row], spectra: list[Row], title: str, options: Options) -> None:
    figure, grid = panels(2, 2)
    labels = {
        "mse": "test MSE",
        "classification_error": f"classification error at a cut of {options.cut:g}",
        "seconds": "seconds per fit",
    }
    for axes, (name, label) in zip(grid.flat, labels.items(), strict=False):
        values, errors = np.array([(row[name], row[f"{name}_se"]) for row in table]).T
        axes.errorbar(distinct(table, "method"), values, 2 * errors, fmt="ko", ms=4, capsize=4)
        axes.set(xlabel="method", ylabel=label, yscale="log" if name == "seconds" else "linear")
    if not options.no_binomial:
        values, errors = np.array([(r["binomial_error"], r["binomial_error_se"]) for r in table]).T
        look = {"fmt": "s", "color": "#D55E00", "ms": 4, "capsize": 4, "label": "binomial fit"}
        grid[0, 1].errorbar(np.arange(len(table)) + 0.2, values, 2 * errors, **look)
    leave_out_outliers(grid[0, 0], list(range(len(table))), [row["mse"] for row in table])
    values = [row["second_eigenvalue"] for row in spectra]
    grid[1, 1].hist(values, bins=100, range=(0, 1), color="0.5")
    grid[1, 1].axvline(PAPER_EIGENVALUE, color="k", ls="--", label="the paper's largest eigenvalue")
    grid[1, 1].set(xlabel="second eigenvalue in a query's neighborhood", ylabel="queries")
    save(figure, options.out / "ranking.png", f"{title}\nBars: ±2 standard errors over splits.")


def main() -> None:
    options = parse()
    data = queries.load(options)
    runs, spectra = measure(data, options)
    table = [protocol.average(select(runs, method=name)) for name in distinct(runs, "method")]
    write_csv(options.out / "ranking.csv", table)
    write_csv(options.out / "ranking_splits.csv", runs)
    write_csv(options.out / "ranking_features.csv", spectra)
    title = f"{options.file.name}: {data}, {options.splits} splits\n{TUNING[options.tune]}"
    draw(table, spectra, title, options)
    hidden = ("classification_error_se", "binomial_error_se", "seconds_se", "tuned_on")
    show(title, table, [name for name in table[0] if name not in hidden])
    values = [row["second_eigenvalue"] for row in spectra]
    print(
        f"\nAre the features clustered? Second eigenvalue over a query's {NEIGHBORHOOD} nearest:"
        f" median {np.nanmedian(values):.3f}, largest {np.nanmax(values):.3f}."
        f"\nClusters would bring it near 1; the paper's largest was {PAPER_EIGENVALUE}."
    )


if __name__ == "__main__":
    run(main)
