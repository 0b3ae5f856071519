"""Peak memory of `fit` on CSV and Parquet files, as their rows grow and their groups do not.

Each fit runs in a fresh process. Its peer reads the whole file into a Polars frame first, and
their coefficients are compared; time_ratio is the time in chunks over the time whole. Writes
streaming_memory.png from streaming_memory.csv. The files go in a temporary folder under --out, one
at a time; 20 million rows take about 1 GB as CSV.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from common.figures import panels, save
from common.fresh import in_new_process, peak_mb
from common.options import Options, Parser, at_least, count, run
from common.report import Row, progress, select, show, write_csv

import crucjax as cj

READERS: dict[str, Callable[[Path], pl.DataFrame]] = {
    "csv": pl.read_csv,
    "parquet": pl.read_parquet,
}
BLOCK_ROWS = 250_000


def parse() -> Options:
    parser = Parser(__doc__)
    millions = [2_000_000, 5_000_000, 10_000_000, 20_000_000]
    parser.option("--rows", at_least(100), millions, "rows in each file")
    parser.option("--groups", count, 1000, "groups in every file")
    parser.option("--features", count, 5, "features in every file")
    parser.option("--formats", str, list(READERS), "file formats", choices=READERS)
    return parser.parse(rows=[50_000, 200_000], groups=20, features=2)


def write_file(path: Path, n_rows: int, options: Options) -> None:
    rng = np.random.default_rng(options.seed)
    coef = rng.normal(size=(options.groups, options.features))

    def block(length: int) -> pl.DataFrame:
        groups = rng.integers(options.groups, size=length)
        x = rng.normal(size=(length, options.features)).round(4)
        y = ((x * coef[groups]).sum(1) + rng.normal(size=length)).round(4)
        return pl.DataFrame({"group": groups, "y": y} | {f"x{j}": c for j, c in enumerate(x.T)})

    frame = pl.concat(
        block(min(BLOCK_ROWS, n_rows - done)) for done in range(0, n_rows, BLOCK_ROWS)
    )
    (frame.write_csv if path.suffix == ".csv" else frame.write_parquet)(path)


def fit_file(path: Path, whole: bool) -> tuple[Any, float, float]:
    """Return the coefficients, the seconds taken, and this process's peak memory in MB."""
    start = time.perf_counter()
    table = READERS[path.suffix[1:]](path) if whole else path
    coef = cj.fit(table, "group", "y", method="individual").coefficients().drop("group").to_numpy()
    return coef, time.perf_counter() - start, peak_mb()


def measure(form: str, n_rows: int, options: Options) -> Row:
    with tempfile.TemporaryDirectory(dir=options.out) as folder:
        path = Path(folder, f"rows.{form}")
        in_new_process(write_file, path, n_rows, options)
        coef, seconds, peak = in_new_process(fit_file, path, False)
        peer_coef, peer_seconds, peer_peak = in_new_process(fit_file, path, True)
        return (
            {"format": form, "rows": n_rows, "file_mb": path.stat().st_size / 1e6}
            | {"peak_mb": peak, "whole_peak_mb": peer_peak}
            | {"seconds": seconds, "whole_seconds": peer_seconds}
            | {"time_ratio": seconds / peer_seconds}
            | {"largest_difference": float(np.abs(coef - peer_coef).max())}
        )


def draw(rows: list[Row], title: str, options: Options) -> None:
    figure, grid = panels(1, len(options.formats), sharey=True)
    for axes, form in zip(grid.flat, options.formats, strict=True):
        chosen = select(rows, format=form)
        millions = [row["rows"] / 1e6 for row in chosen]
        for column, line, name in ("peak_mb", "o-", "in chunks"), ("whole_peak_mb", "s--", "whole"):
            axes.plot(millions, [row[column] for row in chosen], line, label=f"read {name}")
        axes.set(title=form, xlabel="millions of rows", ylabel="peak memory of the process, MB")
    grid[0, 0].set_ylim(0, 1.1 * max(max(row["peak_mb"], row["whole_peak_mb"]) for row in rows))
    save(figure, options.out / "streaming_memory.png", title)


def main() -> None:
    options = parse()
    cases = [(form, n_rows) for form in options.formats for n_rows in sorted(set(options.rows))]
    rows = [measure(form, n_rows, options) for form, n_rows in progress(cases, "Files")]
    write_csv(options.out / "streaming_memory.csv", rows)
    title = f"Fitting a file of {options.groups:,} groups and {options.features} features"
    draw(rows, title, options)
    show(title, rows)


if __name__ == "__main__":
    run(main)
