"""The fit that a model keeps: on all rows, in full, with what its predictions need."""

import dataclasses
from typing import Any

import numpy as np

import crucjax as cj
from crucjax.jaxutil.progress import stage
from crucjax.tables.design.columns import Floats
from crucjax.tables.design.outliers import NOTICED, stand_out
from crucjax.tables.design.products import blocks
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine.cluster_test import test_clusters
from crucjax.tables.engine.compiling import one_lapack_thread, running
from crucjax.tables.engine.lines import BY_GROUP, Arrays, fit_lines
from crucjax.tables.engine.methods import MAX_STEPS, Task
from crucjax.tables.engine.packing import pack, slots
from crucjax.tables.engine.results import Estimates
from crucjax.tables.messages import option
from crucjax.tables.options import Settings

_PROBLEMS = {
    cj.Status.EMPTY_CLUSTER: (
        "At least one cluster is empty: the groups support fewer than were asked for. The "
        f"predictions are valid. Lower {option('size')}, or leave it out to have it chosen."
    ),
    cj.Status.NOT_CONVERGED: (
        f"The fit did not converge, so its coefficients may be off. Raise {option('max_steps')}, "
        f"which is {MAX_STEPS:,} by default, or use fewer features or clusters."
    ),
    cj.Status.ILL_CONDITIONED: (
        "Some features are so nearly collinear, overall or within a group, that rounding may have "
        f"changed their coefficients. Leave one of them out of {option('features')}."
    ),
    cj.Status.NOT_FINITE: "The fit is not finite. Try another method, or fewer features.",
}


def _problem(status: cj.Status, table: Standard, settings: Settings) -> str | None:
    if status != cj.Status.UNBOUNDED:
        return _PROBLEMS.get(status)
    linked = table.layout.family != "gaussian"
    causes = {
        "the targets of a group or a cluster are all alike or perfectly separated": linked,
        "the membership columns separate the clusters": table.traits is not None,
        "a cluster's variance would collapse": settings.noise == "cluster",
    }
    return (
        "The likelihood has no maximum, so a guard set some values: "
        f"{', or '.join(cause for cause, possible in causes.items() if possible)}. Predictions are "
        "finite, but the extreme estimates and their errors mean little. Pool more, or use fewer "
        "clusters or columns."
    )


def estimate(table: Standard, settings: Settings, curve: Floats | None) -> Estimates:
    """Fit all rows, at the size in `settings`."""
    layout, tame, size = table.layout, table.only(~table.wild), settings.size or 0
    task, n_terms = Task.of(layout, settings, size), len(layout.labels)
    task = dataclasses.replace(task, count=task.count and min(task.count, len(tame.rows)))

    def fit(task: Task, groups: Standard, like: Any) -> Arrays:
        if curved is None:
            return fit_lines(task, groups, settings.seed, size)
        lines = fit_lines(task, groups.less(curved["coef"][-1, n_terms:]), settings.seed, size)
        return _with_curves(lines, curved, like)

    with running(), one_lapack_thread(), stage(f"Fitting {task.method}"):
        curved = None
        if layout.curves:
            curved = _finite(fit_lines(task.for_curves(layout), tame, settings.seed, 0))
            places = slots(curved["covariance"], table.width - 1)[n_terms:, n_terms:]
            curved["bend_covariance"] = curved["covariance"][-1, places]
        rows = np.arange(len(tame.rows) + 1)
        arrays = curved if curved and task.method == "auto" else fit(task, tame, rows)
        if table.wild.any():
            alone = Task("individual", None, (), task.max_steps)
            wild = fit(alone, table.only(table.wild), np.full(table.wild.sum() + 1, -1))
            _insert(arrays, wild, table)
        if settings.likelihood_ratio:
            left = tame if curved is None else tame.less(curved["coef"][-1, n_terms:])
            found = test_clusters(task, left, settings, _finite(arrays))
            arrays["measures"] = arrays.get("measures", {}) | found
    _finish(_finite(arrays), table)
    return Estimates(problem=_problem(arrays.pop("status"), table, settings), curve=curve, **arrays)


def _finite(arrays: Arrays) -> Arrays:
    if arrays["status"] == cj.Status.NOT_FINITE or not np.isfinite(arrays["coef"]).all():
        raise ValueError(_PROBLEMS[cj.Status.NOT_FINITE])
    return arrays


def _with_curves(lines: Arrays, curved: Arrays, like: Any) -> Arrays:
    """Lines that were fitted to what the curves left, joined to those curves.

    The error of the curves moves each line as it moves that of the group `like` in `curved`.
    """
    n_terms, d = lines["coef"].shape[1], curved["coef"].shape[1]
    joined = lines | {
        "coef": np.hstack([lines["coef"], curved["coef"][like, n_terms:]]),
        "bend_covariance": curved["bend_covariance"],
        "status": max(lines["status"], curved["status"]),
    }
    if "covariance" in lines:
        width, places = lines["covariance"].shape[1], slots(curved["covariance"], d)[:, n_terms:]
        norms = np.sqrt(curved["bend_covariance"].diagonal().clip(1e-300))
        inverse = np.linalg.pinv(curved["bend_covariance"] / norms / norms[:, None], 1e-12, True)
        for name in "covariance", "unidentified":
            joined[name] = np.zeros((len(like), curved[name].shape[1]))
            joined[name][:, :width] = lines[name]
        for block in blocks(len(like), d):
            cross = curved["covariance"][like[block, None, None], places] / norms
            joined["covariance"][block] += pack(cross @ inverse @ cross.mT)
    return joined


def _insert(arrays: Arrays, wild: Arrays, table: Standard) -> None:
    """Put the groups that were fitted alone among the others. Their cluster is anyone's guess."""
    places = np.flatnonzero(table.wild) - np.arange(table.wild.sum())
    for name in arrays.keys() & BY_GROUP:
        arrays[name] = np.insert(arrays[name], places, wild[name][:-1], 0)
    if "membership" in arrays:
        arrays["membership"] = np.insert(arrays["membership"], places, arrays["membership"][-1], 0)


def _finish(arrays: Arrays, table: Standard) -> None:
    """Add what standardizing settled: own intercepts, and an unknown group's local features."""
    coef, scaling, local = arrays["coef"], table.scaling, table.local[:-1]
    unexplained = (coef[-1, local] ** 2).sum()
    coef[-1, local] = table.trend[:-1][local]
    coef[:, 0] *= not table.own
    if "centers" in arrays:
        arrays["membership"] = arrays["membership"][:-1]
        if table.own or local.any():
            arrays["centers"][:, 0] = np.nan
    if "covariance" not in arrays:
        return
    covariance, unidentified = arrays["covariance"], arrays["unidentified"]
    places = slots(covariance, coef.shape[1])
    covariance[-1, places[local]] = unidentified[-1, places[local]] = 0
    arrays["noise_var"][-1] += unexplained
    if table.own:
        covariance[:, places[0]] = unidentified[:, places[0]] = 0
        unidentified[:, 0] = (table.counts <= 1 + 1e-9).all()  # no row is left for the noise
        covariance[:-1, 0] = arrays["noise_var"][:-1] / table.products[:, 0, 0]
        gaps = (scaling.anchors[:-1] - scaling.anchors[-1])[~table.wild] * scaling.factors
        levels = np.abs(gaps[:, -1] - gaps[:, :-1] @ coef[-1])
        covariance[-1, 0] = np.mean(levels[~stand_out(levels, *NOTICED)] ** 2)
        if (absorbed := pack(table.absorbed)).any():
            unidentified[:-1, : len(absorbed)] += absorbed
