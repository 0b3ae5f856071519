"""The fit that a model keeps: on all rows, in full, with what its predictions need."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import crucjax as cj
from crucjax.jaxutil.pytrees import join
from crucjax.tables.design.columns import Floats
from crucjax.tables.design.scaling import Scaling
from crucjax.tables.design.sums import Sums
from crucjax.tables.engine.compiling import compiled, float64, one_lapack_thread
from crucjax.tables.engine.methods import MAX_STEPS, Task, as_stats
from crucjax.tables.engine.results import Estimates
from crucjax.tables.messages import option
from crucjax.tables.options import Settings

# Above this many, settling Σ takes minutes, so steps end at a thousandth of a standard error.
_WIDE = 24
_BY_GROUP = ("coef", "covariance", "noise_var", "unidentified")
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


def estimate(sums: Sums, settings: Settings, curve: Floats | None) -> Estimates:
    """Fit all rows, at the size in `settings`."""
    task, products = Task.of(sums.layout, settings, settings.size), sums.products.sum(0)
    with float64(), one_lapack_thread():
        stats = as_stats(Scaling.of(sums.layout, products).products(products))
        arguments = np.int64(settings.seed), stats, np.float64(settings.size or 0)
        fit, arrays = jax.device_get(compiled(final, *stats.moment.shape)(task, *arguments))
        status = cj.Status(int(fit.status))
        if status == cj.Status.NOT_FINITE or not np.isfinite(arrays["coef"]).all():
            raise ValueError(_PROBLEMS[cj.Status.NOT_FINITE])
        if hasattr(fit, "describe"):
            arrays |= {"description": fit.describe(), "model_weights": fit.weights[fit.weights > 0]}
    if task.clustered:
        n_clusters = task.count or int(fit.n_clusters)
        shares = getattr(fit, "responsibilities", None)
        shares = np.eye(n_clusters)[fit.labels] if shares is None else shares
        shares, centers = shares[:-1, :n_clusters], np.array(fit.centers[:n_clusters])
        centers[:, task.own] = centers[~shares.any(0)] = np.nan
        arrays |= {"centers": centers, "membership": shares}
    return Estimates(**arrays, problem=_PROBLEMS.get(status), curve=curve)


def final(task: Task, seed: Array, stats: cj.Stats, size: Array) -> tuple[Any, dict[str, Array]]:
    """The fit, and what predictions need, with a last row for an unknown group.

    A clustering has that last group too.
    """
    key, split = jax.random.key(seed), task.separate(stats)
    nobody = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[:1]), stats)
    unknown = split.apply(nobody) if split else None
    if split and unknown:
        stats, nobody = split.stats, unknown.stats

    parts: list[Any]
    if task.clustered:
        # A group with no rows changes no clustering, and gets the population's answer from it.
        everybody, wide = join(stats, nobody), task.random_slopes and stats.n_features > _WIDE
        fit = task.run(key, everybody, size, 1e-3 if wide else None)
        known = dataclasses.replace(cj.uncertainty(fit, everybody), center_std_error=None)
        parts = [
            dataclasses.replace(known, **{name: getattr(known, name)[rows] for name in _BY_GROUP})
            for rows in (slice(-1), slice(-1, None))
        ]
    else:
        fit = task.run(key, stats, size, None)
        # Groups that are fitted alone say nothing of another, so it gets the fit on all rows.
        population = cj.collective(stats) if task.method == "individual" else fit
        if fit.has_uncertainty:
            parts = [cj.uncertainty(fit, stats), cj.uncertainty(population, stats, nobody)]
        else:
            parts = [fit, cj.new_groups(population, stats, nobody)]
    if split and unknown:
        parts = [split.restore(parts[0]), unknown.restore(parts[1])]
    fields = _BY_GROUP if fit.has_uncertainty else ("coef",)
    fit = dataclasses.replace(fit, status=jnp.maximum(fit.status, parts[0].status))
    return fit, {name: jnp.concatenate([getattr(part, name) for part in parts]) for name in fields}
