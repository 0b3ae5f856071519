"""Error against SNR for all seven methods and `auto`, the best T, and EM's outage.

EM and KM are given the true K, SVT uses its default budget, and LoR and CW are shown at the one
T that is best at each noise level. "EM plain" is the paper's: one random start, no further moves.
Writes noise_sweep.png and best_neighbors.png from noise_sweep.csv, and em_outage.png and .csv.
"""

import jax
from common.options import run
from common.report import Row, cell, distinct, select, show, write_csv
from common.simulation import Model
from snr.figures import draw_best_neighbors, draw_errors, draw_outage
from snr.options import parse
from snr.sweep import contenders, tabulate

import crucjax as cj


def show_errors(errors: list[Row]) -> None:
    """Print a few levels side by side, in 80 columns. The files have all the others."""
    levels, table = distinct(errors, "snr_db"), []
    for name in distinct(errors, "method"):
        table.append({"method": name})
        for design in distinct(errors, "design"):
            for snr in dict.fromkeys([levels[0], levels[len(levels) // 2], levels[-1]]):
                (row,) = select(errors, design=design, snr_db=snr, method=name)
                table[-1][f"{design}\n{snr:g} dB"] = cell(row["error"], 3)
    show("Mean error, by cluster sizes and SNR; LoR and CW at their best T", table)
    if flagged := distinct([row for row in errors if row["statuses"]], "method"):
        print(f"The CSV file counts fits whose status was not OK: {', '.join(flagged)}")


def main() -> None:
    options = parse(__doc__)
    methods, errors, outages = contenders(options), [], []
    for design in options.designs:
        model = Model.from_options(options, design)
        result = cj.sweep(
            jax.random.key(options.seed),
            methods,
            snr_db=options.snr,
            n_realizations=options.realizations,
            simulate=model.simulate,
            chunk_size=options.chunk,
        )
        new_errors, new_outages = tabulate(result, model, options.close)
        errors += new_errors
        outages += new_outages
    write_csv(options.out / "noise_sweep.csv", errors)
    write_csv(options.out / "em_outage.csv", outages)
    draw_errors(errors, model, options.out / "noise_sweep.png")
    draw_best_neighbors(errors, model, options.out / "best_neighbors.png")
    draw_outage(outages, errors, model, options.close, options.out / "em_outage.png")
    show_errors(errors)


if __name__ == "__main__":
    run(main)
