"""Error against SNR for all seven methods, the best T, and EM's outage.

EM and KM are given the true K, SVT uses its default budget, and LoR and CW are shown at the one
T that is best at each noise level. "EM plain" is the paper's: one random start, no further moves.
Writes noise_sweep.png and best_neighbors.png from noise_sweep.csv, and em_outage.png and .csv.
"""

from common.options import Options, Parser, count, decibels, positive, require_at_most, run
from common.report import Row, cell, distinct, select, show, write_csv
from common.simulation import DESIGNS, Model, add_size_options
from common.sweep import sweep
from common.sweep_figures import draw_best_neighbors, draw_errors, draw_outage


def parse() -> Options:
    parser = Parser(__doc__)
    add_size_options(parser)
    parser.option("--snr", decibels, [30, 20, 10, 0, -10, -20, -30], "noise levels in dB")
    parser.option("--designs", str, DESIGNS, "cluster sizes", choices=DESIGNS)
    parser.option("--realizations", count, 600, "data sets at each noise level")
    parser.option("--costly", count, 100, "how many of them EM, KM and SVT are run on")
    parser.option("--chunk", count, None, "data sets fitted at once (default: up to 10)")
    parser.option("--max-neighbors", count, None, "the largest T tried (default: M)")
    parser.option("--tol", positive, 1e-4, "tolerance of EM, KM and SVT")
    parser.option("--close", positive, 0.25, "distance within which a center is close to the truth")
    options = parser.parse(
        groups=24, rows=30, features=3, clusters=3, snr=[30, 0, -30], realizations=30, costly=10
    )
    options.snr, options.designs = sorted(set(options.snr))[::-1], sorted(set(options.designs))
    options.costly = min(options.costly, options.realizations)
    options.max_neighbors = options.max_neighbors or options.groups
    numbers = options.groups * options.features * (options.rows + options.max_neighbors)
    options.chunk = min(options.chunk or max(1, min(10, 2**24 // numbers)), options.realizations)
    require_at_most(
        "--max-neighbors", options.max_neighbors, options.groups, "the number of groups"
    )
    return options


def show_errors(errors: list[Row], design: str) -> None:
    table = []
    for snr in distinct(errors, "snr_db"):
        rows = select(errors, design=design, snr_db=snr)
        table.append({"SNR dB": snr, "asymptote": cell(rows[0]["asymptote"], 3)})
        for row in rows:
            best = f" ({row['best_T']})" if row["best_T"] else ""
            table[-1][row["method"]] = cell(row["error"], 3) + best
    show(f"Error with {design} cluster sizes (best T)", table)


def main() -> None:
    options = parse()
    model = Model.from_options(options, options.designs[0])
    errors, outages = sweep(options)
    write_csv(options.out / "noise_sweep.csv", errors)
    write_csv(options.out / "em_outage.csv", outages)
    draw_errors(errors, model, options.out / "noise_sweep.png")
    draw_best_neighbors(errors, model, options.out / "best_neighbors.png")
    draw_outage(outages, errors, model, options.close, options.out / "em_outage.png")
    show("EM's outage", outages, [name for name in outages[0] if not name.endswith("_se")])
    if flagged := [row for row in errors if row["statuses"]]:
        columns = ["design", "snr_db", "method", "realizations", "statuses"]
        show("Fits whose status was not OK; they count in the errors", flagged, columns)
    for design in options.designs:
        show_errors(errors, design)


if __name__ == "__main__":
    run(main)
