"""A table's method as `selection` takes it. Candidates are only ranked, so they fit roughly."""

import dataclasses
import hashlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import crucjax as cj
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.rehearsal import rehearse
from crucjax.selection import sized
from crucjax.tables.design.columns import Floats
from crucjax.tables.design.standard import Standard, standardize
from crucjax.tables.design.sums import Sums
from crucjax.tables.engine.compiling import key_of, running
from crucjax.tables.engine.general import padded_traits
from crucjax.tables.engine.methods import ROUGH_AUTO, Task
from crucjax.tables.engine.padding import padded_shape, padded_stats
from crucjax.tables.options import Settings

# For each standardized row. It gives all but the minimum-norm solution, at a tenth of the cost, so
# candidates get it where the method counts no degrees of freedom.
_FAINT_RIDGE = 1e-9
_BLIND_TO_RANK = ("em", "kmeans", "local", "curds_whey", "soft_local")


class RoughCurves:
    """The fit of `auto` with curves to each training set, made once for all methods and sizes."""

    def __init__(self) -> None:
        self._fits: dict[bytes, tuple[Floats, Any]] = {}
        self._lock = threading.Lock()

    def fit(self, task: Task, table: Standard, seed: int) -> tuple[Floats, Any]:
        """The coefficients and the status."""
        name = hashlib.sha256(table.products.data).digest()
        with self._lock:
            if name not in self._fits:
                self._fits[name] = _fit(task.for_curves(table.layout), table, seed, 0)
        return self._fits[name][0].copy(), self._fits[name][1]


def rough_method(
    task: Task, sums: Sums, settings: Settings, curves: RoughCurves
) -> Callable[..., cj.Fit]:
    """`method(stats, size)`, compiled. It standardizes each training set on its own rows."""
    layout, n_terms = sums.layout, len(sums.layout.labels)
    if task.method != "auto":
        _prepare(task, len(sums.groups), n_terms, sums.traits)
    elif not settings.group_intercepts:  # as in `fit_lines`
        _prepare(task.for_curves(layout), len(sums.groups), len(layout.kept) - 1, None)

    def straight(table: Standard, size: float) -> tuple[Floats, Any]:
        coef, status = _fit(task, table, settings.seed, size)
        if not task.clustered and (empty := table.products[:, 0, 0] == 0).any():
            coef[empty] = _population(task, coef[~empty], table.total()[0][0])
        return coef, status

    def method(stats: Any, size: float) -> cj.Fit:
        moment, energy = stats.moment[:, None], stats.energy[:, None, None]
        products = np.ascontiguousarray(np.block([[stats.gram, moment.mT], [moment, energy]]))
        table = standardize(sums, settings.group_intercepts, products)
        with running():
            if not layout.curves:
                coef, status = straight(table, size)
            else:
                coef, status = curves.fit(task, table, settings.seed)
                if task.method != "auto":
                    coef[:, :n_terms], status = straight(table.less(coef[0, n_terms:]), size)
        coef[:, 0] *= not table.own
        coef[np.ix_(stats.count == 0, table.local[:-1])] = table.trend[:-1][table.local[:-1]]
        restored: Any = table.scaling.restore(coef, sums.origins)
        return cj.Fit(restored, status)

    return method


def _fit(task: Task, table: Standard, seed: int, size: float) -> tuple[Floats, Any]:
    stats = padded_stats(task, table, task.clustered)
    traits = padded_traits(table, stats.n_groups)
    fit = candidate(task, np.int64(seed), stats, np.float64(size), traits)
    return np.array(fit.coef)[: len(table.rows), : table.width - 1], fit.status


def _prepare(task: Task, n_groups: int, n_columns: int, traits: Any) -> None:
    """Compile ahead, so that the time for it is known apart."""
    m, d = padded_shape(task, n_groups + task.clustered, n_columns)
    shapes = (m, d, d), (m, d), (m,), (m,)
    with running():
        blanks: list[Any] = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        stats = cj.Stats(*blanks)
        traits = None if traits is None else np.zeros((m, traits.shape[1]))
        rehearse(candidate, task, np.int64(0), stats, np.float64(0), traits)


def _population(task: Task, coef: Floats, total: Floats) -> Floats:
    """As in `predict`, for a group with no training rows. Clustering does this itself."""
    if task.method == "svt" and len(coef):
        return coef.mean(0)
    return np.linalg.lstsq(total[:-1, :-1], total[:-1, -1], rcond=1e-12)[0].astype(float)


def candidate(task: Task, seed: Any, stats: Any, size: Any, traits: Any) -> cj.Fit:
    """One rough fit. `auto` runs outside `jit`, as stages of its own."""
    if task.method == "auto":
        return task.run(key_of(seed), stats, size, ROUGH_AUTO)
    start, plain = None, isinstance(stats, cj.Stats) and traits is None and task.noise == "shared"
    if plain and task.method in ("mixed", "kmeans"):  # these begin from `em`, and compile no search
        start = trial(dataclasses.replace(task, method="em"), seed, stats, size, None, None)[1]
    return trial(task, seed, stats, size, start, traits)[0]


@program("task")
def trial(
    task: Task, seed: Array, stats: Any, size: Array, start: Array | None, traits: Array | None
) -> tuple[cj.Fit, Array | None]:
    """As much of one candidate's fit as predicting needs, and any centers."""
    key, is_sums = jax.random.key(seed), isinstance(stats, cj.Stats)
    split = task.separate(stats) if is_sums else None
    stats = split.stats if split else stats
    if is_sums and task.method in _BLIND_TO_RANK:
        ridge = _FAINT_RIDGE * stats.count[:, None, None] * jnp.eye(stats.n_features)[None]
        stats = dataclasses.replace(stats, gram=stats.gram + ridge)
    tol, count = 1e-2 if task.random_slopes else 1e-3, size.astype(jnp.int32)
    if task.count is None:
        fit = task.run(key, stats, size, tol)
    elif task.clustered:
        options = {"tol": tol, "max_steps": task.max_steps, "common": task.common}
        plan = sized.rough_plan(key, stats, task.count, start, **options)
        model = task.covariance_form(stats), task.noise, traits
        fit = sized.with_clusters(task.method, stats, plan, count, *model)
    else:
        fit = sized.with_neighbors(task.method, stats, task.count, count)
    centers = getattr(fit, "centers", None)
    fit = cj.Fit(fit.coef, fit.status) if is_sums else fit
    return split.restore(fit) if split else fit, centers
