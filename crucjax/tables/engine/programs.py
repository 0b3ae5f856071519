"""The methods as tables call them: one JAX program each, on standardized sums."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

import crucjax as cj
from crucjax.core.stats import feature_norms
from crucjax.core.status import worst
from crucjax.jaxutil.arrays import identity_like
from crucjax.jaxutil.pytrees import join
from crucjax.linalg.lstsq import least_squares, residual_sse
from crucjax.methods.mixed.covariance import Covariance
from crucjax.methods.mixed.mixed import run_mixed
from crucjax.methods.mixed.step import Variant
from crucjax.methods.mixture.em import run_em
from crucjax.methods.mixture.kmeans import run_kmeans
from crucjax.methods.mixture.restarts import make_plan
from crucjax.methods.neighbors.knn import nearest
from crucjax.methods.neighbors.pooling import pool_first
from crucjax.methods.neighbors.span import least_squares_within, span

CLUSTERED = ("em", "kmeans", "mixed", "auto")
# Above this many coefficients, a full covariance has more entries than most tables can support.
_FULL_COVARIANCE = 8
# Above this many, settling Σ takes minutes, so steps end at a thousandth of a standard error.
_WIDE = 24
# Candidates are only ranked, so they get fewer digits, starts and moves than the fit that is kept.
_STARTS = 2
_PATIENCE = 2
# For each standardized row. It gives all but the minimum-norm solution, at a tenth of the cost, so
# candidates get it where the method counts no degrees of freedom.
_FAINT_RIDGE = 1e-9
_BLIND_TO_RANK = ("em", "kmeans", "local", "curds_whey", "soft_local")


@dataclass(frozen=True)
class Task:
    """All that a program is compiled for, beside the shape of the sums.

    Attributes:
        count: The number of clusters or neighbors; in a search, the most that will be asked for.
        own: The columns with a free coefficient in each group.
        common: The columns with one coefficient for all groups.
    """

    method: str
    count: int | None
    own: tuple[int, ...]
    common: tuple[int, ...]
    max_steps: int

    @property
    def joint(self) -> tuple[int, ...]:
        """The common columns that the method itself estimates."""
        return self.common if self.method in CLUSTERED else ()


def _separate(task: Task, stats: cj.Stats) -> Any:
    common = () if task.joint else task.common
    return cj.separate(stats, own=task.own, common=common) if task.own or common else None


def _covariance(stats: cj.Stats) -> str:
    return "full" if stats.n_features <= _FULL_COVARIANCE else "diagonal"


def _ranking_tol(task: Task) -> float:
    """That of `mixed` and `auto` is in standard errors, and the others' is relative."""
    return 1e-2 if task.method in ("mixed", "auto") else 1e-3


def _run(task: Task, key: Array, stats: cj.Stats, size: Array, tol: float | None) -> Any:
    """The method of `task`. A count comes from the task, and any other size from `size`."""
    count, stop = task.count or 1, {"tol": tol, "max_steps": task.max_steps}
    clustering: dict[str, Any] = {"common": task.joint, **stop}

    def svt() -> cj.Fit:
        own = least_squares(stats)
        budget = residual_sse(stats, own).sum() + size * own.rank.sum()
        return cj.svt(stats, budget, tol=tol, max_steps=task.max_steps)

    calls: dict[str, Callable[[], cj.Fit]] = {
        "collective": lambda: cj.collective(stats),
        "individual": lambda: cj.individual(stats),
        "auto": lambda: cj.auto(key, stats, **clustering),
        "mixed": lambda: cj.mixed(key, stats, count, covariance=_covariance(stats), **clustering),
        "em": lambda: cj.em(key, stats, count, **clustering),
        "kmeans": lambda: cj.kmeans(key, stats, count, **clustering),
        "local": lambda: cj.local(stats, count),
        "curds_whey": lambda: cj.curds_whey(stats, count),
        "soft_local": lambda: cj.soft_local(stats, size),
        "svt": svt,
    }
    return calls[task.method]()


def _run_counted(
    task: Task, key: Array, stats: cj.Stats, most: int, count: Array, start: Array | None
) -> cj.Fit:
    """`_run` for a traced count up to `most`, so that one compilation serves a whole search."""
    if task.method in CLUSTERED:
        stop = _ranking_tol(task), task.max_steps
        plan = make_plan(key, stats, most, _STARTS, True, start, "greedy", *stop, task.joint)
        plan = dataclasses.replace(plan, n_active=count, patience=_PATIENCE)
        if task.method == "mixed":
            form = jnp.int32(Covariance[_covariance(stats).upper()])
            return run_mixed(stats, plan, Variant(form, jnp.array(False)))
        return (run_em if task.method == "em" else run_kmeans)(stats, plan)
    own = least_squares(stats).coef
    neighbors = nearest(own, most)
    pooled = pool_first(stats, neighbors, count)
    if task.method == "local":
        return cj.individual(pooled)
    return least_squares_within(pooled, span(own, neighbors, feature_norms(stats)), count)


def trial(
    task: Task, seed: Array, stats: cj.Stats, size: Array, start: Array | None
) -> tuple[Array, Array, Array | None]:
    """The coefficients, the status and any centers of one candidate in cross-validation.

    `mixed` and `kmeans` begin from `start`, the centers of `em`, and so compile no search.
    """
    key, split = jax.random.key(seed), _separate(task, stats)
    stats = split.stats if split else stats
    if task.method in _BLIND_TO_RANK:
        ridge = _FAINT_RIDGE * stats.count[:, None, None] * identity_like(stats.gram)
        stats = dataclasses.replace(stats, gram=stats.gram + ridge)
    if task.count is None:
        fit = _run(task, key, stats, size, _ranking_tol(task))
    else:
        fit = _run_counted(task, key, stats, task.count, size.astype(jnp.int32), start)
    fit, centers = cj.Fit(fit.coef, fit.status), getattr(fit, "centers", None)
    fit = split.restore(fit) if split else fit
    return fit.coef, fit.status, centers


def final(task: Task, seed: Array, stats: cj.Stats, size: Array) -> tuple[Any, dict[str, Array]]:
    """The fit that is kept, and what predictions need, with a last row for an unknown group.

    A clustering has that last group too.
    """
    split = _separate(task, stats)
    nobody = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[:1]), stats)
    unknown = split.apply(nobody) if split else None
    if split and unknown:
        stats, nobody = split.stats, unknown.stats
    key, fields = jax.random.key(seed), ["coef", "covariance", "noise_var", "unidentified"]

    parts: list[Any]
    if task.method in CLUSTERED:
        # A group with no rows changes no clustering, and gets the population's answer from it.
        everybody = join(stats, nobody)
        wide = task.method in ("mixed", "auto") and stats.n_features > _WIDE
        fit = _run(task, key, everybody, size, 1e-3 if wide else None)
        known = dataclasses.replace(cj.uncertainty(fit, everybody), center_std_error=None)
        parts = [
            dataclasses.replace(known, **{name: getattr(known, name)[rows] for name in fields})
            for rows in (slice(-1), slice(-1, None))
        ]
    else:
        fit = _run(task, key, stats, size, None)
        # Groups that are fitted alone say nothing of another, so it gets the fit on all rows.
        population = cj.collective(stats) if task.method == "individual" else fit
        if task.method in ("individual", "collective"):
            parts = [cj.uncertainty(fit, stats), cj.uncertainty(population, stats, nobody)]
        else:
            fields, parts = ["coef"], [fit, cj.new_groups(population, stats, nobody)]
    if split and unknown:
        parts = [split.restore(parts[0]), unknown.restore(parts[1])]
    fit = dataclasses.replace(fit, status=worst(fit.status, parts[0].status))
    return fit, {name: jnp.concatenate([getattr(part, name) for part in parts]) for name in fields}
