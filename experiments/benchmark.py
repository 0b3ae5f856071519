"""crucjax beside a NumPy version of the sweep and of EM, in float64.

Both get the same rows, starts and tolerance, and their answers must agree. Runs alternate between
the two. Where there are several peers, the fastest is reported. Compilation is timed apart.
Writes benchmark.png and benchmark.csv.
"""

import os
from typing import Any

import jax
import numpy as np
from common.cases import Case, cases
from common.figures import panels, save
from common.options import Options, Parser, count, positive, run
from common.report import Row, count_statuses, note, progress, show, write_csv
from common.timing import Timer, clock


def parse() -> Options:
    parser = Parser(__doc__)
    parser.option("--repeats", count, 7, "timed runs of each program")
    parser.option("--tol", positive, 1e-9, "tolerance of EM")
    parser.option("--agree", positive, 1e-5, "largest relative difference allowed between answers")
    return parser.parse(repeats=3)


def difference(case: Case, ours: Any, theirs: Any) -> float:
    scale = np.abs(theirs) if case.elementwise else np.abs(theirs).max()
    return float(np.max(np.abs(np.asarray(ours) - theirs) / scale))


def measure(case: Case, options: Options) -> Row:
    inputs, timer = case.inputs(), Timer()
    on_device = jax.device_put(inputs)
    # These first runs check the answers and warm the caches, and are not timed.
    (answer, statuses), _ = timer(case.ours, *on_device)
    gaps = {name: difference(case, answer, peer(*inputs)) for name, peer in case.peers.items()}
    ours, peers = [], {name: np.empty(options.repeats) for name in case.peers}
    for repeat in range(options.repeats):
        ours.append(timer(case.ours, *on_device)[1])
        for name, peer in case.peers.items():
            peers[name][repeat] = clock(peer, *inputs)[1]
    fastest = min(peers, key=lambda name: np.median(peers[name]))
    low, median, high = np.quantile(peers[fastest] / ours, [0, 0.5, 1])
    return {
        "case": case.name,
        "sizes": case.sizes,
        "peer": fastest,
        "seconds": np.median(ours),
        "peer_seconds": np.median(peers[fastest]),
        "speedup": median,
        "speedup_low": low,
        "speedup_high": high,
        "compile_seconds": timer.compile_seconds,
        "difference": np.max(list(gaps.values())),
        "statuses": count_statuses(statuses),
    }


def draw(rows: list[Row], options: Options) -> None:
    figure, ((axes,),) = panels(1, 1)
    figure.set_size_inches(9, 1.8 + 0.6 * len(rows))
    labels = [f"{row['case']}\n{row['sizes']}" for row in rows]
    low, median, high = np.array(
        [(r["speedup_low"], r["speedup"], r["speedup_high"]) for r in rows]
    ).T
    axes.barh(labels, median, xerr=[median - low, high - median], color="0.7", capsize=4)
    axes.axvline(1, color="k", linestyle="--")
    axes.set(xlabel="peer's time / crucjax's time (above 1, crucjax is faster)", ylabel="job")
    axes.invert_yaxis()
    title = "Speed beside NumPy, compilation apart\nMedians, with the range over repeats."
    save(figure, options.out / "benchmark.png", title)


def main() -> None:
    options = parse()
    if "OPENBLAS_CORETYPE" in os.environ:
        note("warning: OPENBLAS_CORETYPE is set and may slow NumPy; unset it for a fair ratio")
    rows = [measure(case, options) for case in progress(cases(options), "Cases")]
    write_csv(options.out / "benchmark.csv", rows)
    draw(rows, options)
    show("Speed beside NumPy", rows)
    if wrong := [row["sizes"] for row in rows if not row["difference"] <= options.agree]:
        raise ValueError(f"answers differ by over --agree {options.agree:g} at {'; '.join(wrong)}")


if __name__ == "__main__":
    run(main)
