"""Error against SNR for all seven methods and `auto`, the best T, and EM's outage.

EM and KM are given the true K, SVT uses its default budget, and LoR and CW are shown at the one
T that is best at each noise level. "EM plain" is the paper's: one random start, no further moves.
Writes noise_sweep.png and best_neighbors.png from noise_sweep.csv, and em_outage.png and .csv.
"""

from common.options import run
from common.report import Row, cell, distinct, select, show, write_csv
from common.simulation import Model
from snr.figures import draw_best_neighbors, draw_errors, draw_outage
from snr.options import parse
from snr.sweep import sweep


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
    options = parse(__doc__)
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
