"""The paper's open problem: clusters of groups that share a non-linear function.

Each model's settings are chosen on the validation rows of the first data set. On every data set,
validation rows also choose when training stops. Errors are mean squared distances from the true
function, whose variance is 1, on test rows of known groups and of new groups.
Writes nonlinear.png from nonlinear.csv, with nonlinear_runs.csv and nonlinear_tuning.csv.
"""

from typing import Any

import numpy as np
from common.figures import panels, save
from common.options import Options, Parser, at_least, count, positive, require_at_most, run
from common.report import (
    Row,
    count_statuses,
    distinct,
    mean_and_se,
    progress,
    select,
    show,
    write_csv,
)
from curved.data import Exam, Task, simulate
from curved.models import Model, models
from curved.network import N_STRETCHES
from curved.predictors import Predictor


def parse() -> Options:
    parser = Parser(__doc__)
    parser.option("--groups", at_least(2), 100, "known groups, and as many new ones")
    parser.option("--rows", at_least(2), 30, "training rows in each known group")
    parser.option("--validation-rows", at_least(2), 10, "validation rows in each known group")
    parser.option("--new-rows", count, [5, 10, 20], "rows that a new group brings")
    parser.option("--inputs", count, 4, "inputs in each row")
    parser.option("--clusters", count, 4, "the true number of clusters")
    parser.option("--noise", positive, 0.5, "standard deviation of the noise")
    parser.option("--data-sets", count, 5, "data sets, each with functions of its own")
    parser.option("--steps", count, 600, f"steps of training, a multiple of {N_STRETCHES}")
    parser.option("--K", count, None, "clusters to try in EM (default: the true number)", nargs="+")
    parser.option("--T", count, [1, 5, 10, 15, 20, 30, 50], "neighborhood sizes to try in LoR")
    parser.option("--rates", positive, [0.01, 0.03, 0.1], "learning rates to try")
    parser.option("--decays", positive, [0.1, 0.3, 1], "weight decays to try")
    parser.option("--penalties", positive, [3, 20, 100, 500], "pulls of heads to their mean to try")
    parser.option("--fourier", count, [128], "numbers of random features to try")
    parser.option("--frequencies", positive, [0.6, 0.8, 1.1], "their frequencies to try")
    parser.option("--ridges", positive, [0.02, 0.1], "their ridges, for each group, to try")
    parser.option("--models", str, None, "run only models whose names hold these words", nargs="+")
    options = parser.parse(
        **{"groups": 24, "inputs": 2, "clusters": 2, "data_sets": 2, "new_rows": [5, 20]},
        **{"steps": 150, "rates": [0.03], "decays": [0.3], "penalties": [1, 10]},
        **{"T": [10], "fourier": [5], "frequencies": [1.0], "ridges": [0.003]},
    )
    options.K, options.new_rows = options.K or [options.clusters], sorted(set(options.new_rows))
    require_at_most("--K", max(options.K), options.groups, "the number of groups")
    if options.steps % N_STRETCHES:
        raise ValueError(f"--steps must be a multiple of {N_STRETCHES}, not {options.steps}")
    return options


def wanted(options: Options) -> list[Model]:
    every = models(options)
    for word in options.models or ():
        if not any(word in model.name for model in every):
            raise ValueError(f"--models {word} is in none of: {'; '.join(m.name for m in every)}")
    return [m for m in every if any(word in m.name for word in options.models or [""])]


def stop_early(model: Model, task: Task, setting: Row) -> tuple[float, Predictor]:
    """Return the least validation error along the way, and the predictor that had it."""
    scored = [(p.error(task.validation), p) for p in model.candidates(task, **setting)]
    return min(scored, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))


def describe(setting: Row) -> str:
    return " ".join(f"{name}={value:g}" for name, value in setting.items())


def examine(predictor: Predictor, exam: Exam, options: Options) -> Row:
    row: Row = {"known": predictor.error(exam.known)}
    statuses = [predictor.status]
    for n_rows in options.new_rows:
        coef, status = predictor.adapt(exam.first_rows.first(n_rows))
        row[f"new_{n_rows}"] = predictor.error(exam.new, coef)
        statuses.append(status)
    notes = {"stopped_at": predictor.steps, "skipped": predictor.skipped}
    return row | notes | {"statuses": count_statuses(statuses)}


def measure(options: Options) -> tuple[list[Row], list[Row]]:
    data_sets = [simulate(number, options) for number in range(options.data_sets)]
    tuning: list[Row] = []
    runs: list[Row] = []
    for model in progress(wanted(options), "Models"):
        trials = [(s, *stop_early(model, data_sets[0][0], s)) for s in model.settings()]
        setting, _, first = min(trials, key=lambda trial: np.nan_to_num(trial[1], nan=np.inf))
        tuning += [
            {"model": model.name, "setting": describe(s), "validation": error, "best": s == setting}
            for s, error, _ in trials
        ]
        for number, (task, exam) in enumerate(data_sets):
            predictor = stop_early(model, task, setting)[1] if number else first
            names = {"model": model.name, "setting": describe(setting), "data_set": number}
            runs.append(names | examine(predictor, exam, options))
    return tuning, runs


def summary(runs: list[Row], columns: list[str]) -> list[Row]:
    rows = []
    for name in distinct(runs, "model"):
        own = select(runs, model=name)
        row: Row = {"model": name}
        for column in columns:
            row |= mean_and_se(column, [run[column] for run in own])
        statuses = "; ".join(run["statuses"] for run in own if run["statuses"])
        notes = {"skipped": sum(run["skipped"] for run in own), "statuses": statuses}
        rows.append(row | {"setting": own[0]["setting"]} | notes)
    return rows


def draw(rows: list[Row], runs: list[Row], titles: dict[str, str], options: Options) -> None:
    figure, (grid,) = panels(1, len(titles), sharex=True, sharey=True)
    figure.set_size_inches(2.2 + 2.1 * len(titles), 3.8)
    for axes, (column, title) in zip(grid, titles.items(), strict=True):
        axes.barh(distinct(rows, "model"), [row[column] for row in rows], color="0.75")
        points: Any = [run[column] for run in runs], [run["model"] for run in runs]
        axes.plot(*points, "k.", markersize=4)
        axes.set(xlabel="squared error")
        axes.set_title(title, fontsize=10)
    grid[0].invert_yaxis()
    sizes = f"M={options.groups}, N={options.rows}, {options.inputs} inputs, K₀={options.clusters}"
    title = f"Distance from the true non-linear function: {sizes}\nBars: means. Dots: data sets."
    save(figure, options.out / "nonlinear.png", title)


def main() -> None:
    options = parse()
    tuning, runs = measure(options)
    titles = {"known": "known groups"}
    titles |= {f"new_{n_rows}": f"new groups, {n_rows} rows" for n_rows in options.new_rows}
    rows = summary(runs, list(titles))
    write_csv(options.out / "nonlinear.csv", rows)
    write_csv(options.out / "nonlinear_runs.csv", runs)
    write_csv(options.out / "nonlinear_tuning.csv", tuning)
    draw(rows, runs, titles, options)
    show("Squared distance from the true function, with standard errors over data sets", rows)


if __name__ == "__main__":
    run(main)
