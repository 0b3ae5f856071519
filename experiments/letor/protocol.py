"""Tune, fit and score the seven methods on the splits of a ranking file."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from common.methods import SEVEN, Method
from common.options import Options
from common.report import Row, count_statuses, distinct, mean_and_se, note, progress, select
from common.timing import Timer
from jax import Array

import crucjax as cj
from letor.queries import Queries, Rows, split


class Split(NamedTuple):
    key: Array
    train: Any
    folds: Any
    test: Rows
    test_stats: Any
    summary_seconds: float
    rows: Rows


def warn_of_empty_class(grades: Any, cut: float) -> None:
    if (relevant := grades > cut).all() or not relevant.any():
        note(
            f"warning: --cut {cut:g} leaves the class {'below' if relevant.all() else 'above'} it"
            f" empty, so the classification error means nothing. Grades run from {grades.min():g}"
            f" to {grades.max():g}; choose a cut between two of them."
        )


def _prepare(queries: Queries, options: Options, number: int, timer: Timer) -> Split:
    train, test = split(queries, options, number)
    n_groups = len(queries.ids)
    fold_key, key = jax.random.split(jax.random.fold_in(jax.random.key(options.seed), number))
    stats, seconds = timer(cj.summarize, *train, n_groups=n_groups)
    folds = cj.summarize_folds(fold_key, *train, n_folds=options.folds, n_groups=n_groups)
    test_stats = cj.summarize(*test, n_groups=n_groups)
    return Split(key, stats, folds, test, test_stats, seconds, train)


def _cross_validate(key: Array, folds: Any, *, name: str, most: int, tol: float) -> Any:
    if name == "SVT":
        return cj.choose_max_sse(folds)
    method = {"EM": "em", "KM": "kmeans", "CW": "curds_whey", "LoR": "local"}[name]
    if name in ("EM", "KM"):
        return cj.choose_n_clusters(key, folds, most, method=method, tol=tol)
    return cj.choose_n_neighbors(folds, most, method=method)


def _path_errors(train: Any, test: Any, *, name: str, most: int) -> Any:
    path = (cj.local_path if name == "LoR" else cj.curds_whey_path)(train, most)
    return jax.lax.map(lambda coef: cj.sse(test, coef).sum(), path.coef), path.status


def _tune(method: Method, data: Split, options: Options, timer: Timer) -> tuple[Any, float, Any]:
    """Return the method's size for this split, the seconds spent choosing it, and the statuses."""
    if not method.size_name:
        return None, 0.0, []
    most = options.max_neighbors if method.size_name == "T" else options.max_clusters
    which = {"name": method.name, "most": min(most, len(data.train.count))}
    if options.tune == "train":
        choice, seconds = timer(_cross_validate, data.key, data.folds, tol=options.tol, **which)
        return choice.best.item(), seconds, np.ravel(choice.status)
    if method.size_name == "T":
        (errors, status), seconds = timer(_path_errors, data.train, data.test_stats, **which)
        return int(np.nanargmin(errors)) + 1, seconds, np.ravel(status)
    sizes = list(range(1, which["most"] + 1)) if method.size_name == "K" else _budgets(data.train)
    runs = [method.timed(timer, data.key, data.train, size) for size in sizes]
    errors = [cj.sse(data.test_stats, fit.coef).sum() for fit, _ in runs]
    return sizes[np.nanargmin(errors)], sum(s for _, s in runs), [fit.status for fit, _ in runs]


def _budgets(train: Any) -> list[float]:
    """Return budgets between IR's error, the least possible, and that of predicting 0."""
    least = float(cj.sse(train, cj.individual(train).coef).sum())
    return (least + (float(train.energy.sum()) - least) * np.geomspace(0.003, 0.9, 24)).tolist()


def _classify(method: Method, data: Split, size: Any, options: Options) -> Row:
    """Fit whether each grade is above the cut, with the T or K that least squares chose."""
    (x, y, groups), n_groups = data.rows, len(data.train.count)
    rows = cj.observe(x, y > options.cut, groups, family="binomial", n_groups=n_groups)
    search = {"n_starts": 2, "refine": False, "tol": options.tol} if method.size_name == "K" else {}
    fit = method.fit(data.key, rows, None if method.size_name == "budget" else size, **search)
    x, y, groups = data.test
    wrong = (np.asarray(cj.predict(fit, x, groups)) > 0.5) != (y > options.cut)
    return {"binomial_error": wrong.mean(), "binomial_status": int(fit.status)}


def evaluate(queries: Queries, options: Options) -> list[Row]:
    """Return a row for each split and method."""
    timers: dict[str, Timer] = defaultdict(Timer)
    rows = []
    for number, method in progress(list(product(range(options.splits), SEVEN)), "Fits"):
        if method is SEVEN[0]:
            data = _prepare(queries, options, number, timers["summarize"])
        timer, compiled = timers[method.name], timers[method.name].compile_seconds
        size, tune_seconds, tune_statuses = _tune(method, data, options, timer)
        fit, seconds = method.timed(timer, data.key, data.train, size)
        x, y, groups = data.test
        predicted = np.asarray(cj.predict(fit, x, groups))
        rows.append(
            {
                "method": method.name,
                "split": number + 1,
                "tuned_on": options.tune if method.size_name else "",
                "size_name": method.size_name,
                "size": size,
                "mse": np.mean((predicted - y) ** 2),
                "classification_error": np.mean((predicted > options.cut) != (y > options.cut)),
                "seconds": data.summary_seconds + seconds,
                "tune_seconds": tune_seconds,
                "compile_seconds": timer.compile_seconds - compiled,
                "status": int(fit.status),
                "tune_status": int(next((code for code in tune_statuses if code), 0)),
            }
            | ({} if options.no_binomial else _classify(method, data, size, options))
        )
    _warn_of_limits(rows, options, len(queries.ids))
    return rows


def _warn_of_limits(rows: list[Row], options: Options, n_queries: int) -> None:
    for size_name, flag, most in [
        ("T", "--max-neighbors", options.max_neighbors),
        ("K", "--max-clusters", options.max_clusters),
    ]:
        if most < n_queries and (hits := select(rows, size_name=size_name, size=most)):
            names = " and ".join(distinct(hits, "method"))
            note(f"note: {names} chose {flag} {most} itself {len(hits)} times; more may be better")


def average(runs: Sequence[Row]) -> Row:
    """Summarize one method's splits."""
    column = {name: [run[name] for run in runs] for name in runs[0]}
    binomial = {}
    if "binomial_error" in column:
        binomial = mean_and_se("binomial_error", column["binomial_error"])
        binomial["binomial_statuses"] = count_statuses(column["binomial_status"])
    return {
        "method": runs[0]["method"],
        **mean_and_se("mse", column["mse"]),
        **mean_and_se("classification_error", column["classification_error"]),
        **mean_and_se("seconds", column["seconds"]),
        "tune_seconds": np.mean(column["tune_seconds"]),
        "compile_seconds": sum(column["compile_seconds"]),
        "tuned_on": runs[0]["tuned_on"],
        "size_name": runs[0]["size_name"],
        "median_size": np.median(column["size"]) if runs[0]["size_name"] else None,
        "statuses": count_statuses(column["status"]),
        "tune_statuses": count_statuses(column["tune_status"]),
        **binomial,
    }
