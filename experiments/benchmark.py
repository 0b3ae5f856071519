"""crucjax beside NumPy, cvxpy, flexmix, lme4 and glmmTMB. A peer not installed is left out.

warm: from rows to coefficients, compilation apart. Both sides get the same rows, precision, starts,
  tolerance and cores, and their answers must agree. Writes benchmark.png and benchmark.csv.
families: binomial and Poisson fits and the test for another cluster, warm, beside R. crucjax must
  reach the peer's likelihood. Writes benchmark_families.csv.
processes: jobs that are run once, compilation included. Writes benchmark_processes.csv.
waiting: whole `crucjax` commands, with stored programs and without, over a process that only
  imports jax and polars and runs one operation. Writes benchmark_waiting.csv.
first: each method's first call, as the features grow. Writes benchmark_first.csv.
gradients: what gradient_cost.py measures, with its default options.
million: what scaling.py measures of EM, mixed and auto on a million groups.
chunks: what streaming_memory.py measures of CSV files.
"""

import importlib.metadata
import os
import platform
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
from common import r
from common.figures import panels, save
from common.methods import ALL
from common.options import Options, Parser, count, positive, run
from common.report import Row, distinct, note, progress, select, show, write_csv
from speed import families, first_calls, waiting, warm
from speed.cases import TOL, cases

# The parts that another script measures, and its arguments.
SCRIPTS = {
    "gradients": "gradient_cost.py",
    "million": "scaling.py --parts million --methods EM mixed auto",
    "chunks": "streaming_memory.py --formats csv",
}
PARTS = ["warm", "families", "processes", "waiting", "first", *SCRIPTS]


def parse() -> Options:
    parser = Parser(__doc__)
    parser.option("--parts", str, PARTS, "what to measure", choices=PARTS)
    parser.option("--dtypes", str, list(TOL), "precisions of the warm part", choices=list(TOL))
    parser.option("--repeats", count, 7, "turns that each warm program gets")
    parser.option("--turn", positive, 0.4, "the least seconds in a turn")
    parser.option("--methods", str, list(ALL), "methods of the first calls", choices=list(ALL))
    parser.option("--features", count, [6, 20, 50, 200], "d, in the first calls")
    return parser.parse(
        parts=["warm", "first"],
        dtypes=["float64"],
        repeats=2,
        turn=0.002,
        methods=["IR"],
        features=[3],
    )


def describe_machine() -> str:
    processor, versions = platform.processor() or platform.machine(), []
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    for name in "crucjax", "jax", "numpy", "scipy", "cvxpy":
        with suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    in_r = "flexmix", "lme4", "glmmTMB"
    versions += [f"{name} {r.version(name)}" for name in in_r if r.version(name)]
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores, {system}\n{', '.join(versions)}"


def draw(rows: list[Row], path: Path) -> None:
    dtypes, jobs = distinct(rows, "dtype"), distinct(rows, "job")
    figure, (grid,) = panels(1, len(dtypes), sharex=True, sharey=True)
    for axes, dtype in zip(grid, dtypes, strict=True):
        own = select(rows, dtype=dtype)
        places = [jobs.index(row["job"]) for row in own]
        low, ratio, high, target = (
            np.array([row[name] for row in own], float)
            for name in ("speedup_low", "speedup", "speedup_high", "target")
        )
        axes.errorbar(ratio, places, xerr=[ratio - low, high - ratio], fmt="ko", label="measured")
        axes.plot(target, places, "|", color="#D55E00", markersize=16, label="target")
        axes.axvline(1, color="0.3", linewidth=1)
        axes.set(title=dtype, xscale="log", xlabel="peer's time / crucjax's time")
    labels = [f"{job} ({select(rows, job=job)[0]['peer'].split(',')[0]})" for job in jobs]
    grid[0].set_yticks(range(len(jobs)), labels)
    grid[0].invert_yaxis()
    save(
        figure, path, "Speed beside peers, compilation apart\nMedians, with the range over repeats."
    )


def warm_part(options: Options) -> list[str]:
    """Return the jobs in which the answers differ."""
    jobs = [(case, dtype) for dtype in options.dtypes for case in cases(options, dtype)]
    rows = [warm.measure(case, dtype, options) for case, dtype in progress(jobs, "Warm jobs")]
    write_csv(options.out / "benchmark.csv", rows)
    draw(rows, options.out / "benchmark.png")
    show("Warm", rows)
    return [f"{row['job']} in {row['dtype']}" for row in rows if not row["agree"]]


def main() -> None:
    options = parse()
    if "OPENBLAS_CORETYPE" in os.environ:
        note("warning: OPENBLAS_CORETYPE is set and may slow NumPy; unset it for a fair ratio")
    print(describe_machine())
    wrong = warm_part(options) if "warm" in options.parts else []
    for part, measure, title in [
        ("families", families.measure, "Other families, and the bootstrap"),
        ("processes", first_calls.by_process, "Run once, compilation included"),
        ("waiting", waiting.measure, "Whole commands"),
        ("first", first_calls.by_method, "First calls on 100 groups"),
    ]:
        if part in options.parts and (rows := measure(options)):
            write_csv(options.out / f"benchmark_{part}.csv", rows)
            show(title, rows)
            wrong += [row["job"] for row in rows if part == "families" and not row["agree"]]
    for script, *arguments in (SCRIPTS[part].split() for part in SCRIPTS if part in options.parts):
        sys.stdout.flush()
        flags = ["--out", options.out, "--seed", str(options.seed), *["--quick"] * options.quick]
        command = [sys.executable, Path(__file__).with_name(script), *arguments, *flags]
        if subprocess.run(command, check=False).returncode != 0:
            raise ValueError(f"{script} failed")
    if wrong:
        raise ValueError(f"the answers differ from the peer's in: {'; '.join(wrong)}")


if __name__ == "__main__":
    run(main)
