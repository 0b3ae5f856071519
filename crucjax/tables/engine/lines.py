"""One method's fit to standardized sums, as arrays with a last row for an unknown group."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import crucjax as cj
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.rehearsal import rehearse
from crucjax.selection import sized
from crucjax.tables.design.products import block_length, blocks
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine import general, kept_rows
from crucjax.tables.engine.compiling import key_of
from crucjax.tables.engine.methods import FINE_AUTO, ROUGH_AUTO, Task, as_stats
from crucjax.tables.engine.packing import pack
from crucjax.tables.engine.padding import padded_shape, padded_stats

BY_GROUP = ("coef", "covariance", "noise_var", "unidentified")
# Above this many, settling Σ takes minutes, so steps end at a thousandth of a standard error.
_WIDE = 24
# Above this many groups, `auto` does so by default.
_MANY = 2**16

Arrays = dict[str, Any]  # fields of `Estimates`, and a "status"


def fit_lines(task: Task, table: Standard, seed: int, size: float) -> Arrays:
    """The fit, and what predictions need."""
    plain = task.method in ("collective", "individual") and not task.common
    if table.kept is None and plain:
        return _in_blocks(task, table)
    data = data_of(task, table)
    given = np.int64(seed), data, np.float64(size), general.padded_traits(table, data.n_groups)
    del data
    arrays: Arrays = {}
    n_groups, d = len(table.rows), table.width - 1
    if task.method == "auto":  # which runs as stages of its own
        if not table.own:  # without an intercept its stages drop the context, and change shape
            rehearse(_clustered, task, *given)
        fit, known = _clustered(task, *given)
    elif task.clustered:
        fit, known = _clustered_at_once(task, *given)
    elif isinstance(given[1], cj.Observations):
        fit, known, unknown = _exactly(task, table, given[1])
    else:
        fit, known, unknown = _unclustered(task, *given[:3])
    del given
    covariances = known.pop("_covariances", None)
    _store(arrays, known, 0, n_groups + 1, d)
    if not task.clustered:
        _store(arrays, unknown, n_groups, n_groups + 1, d)
    arrays["status"] = max(arrays["status"], int(fit.status))
    if task.method == "auto" and arrays["status"] != cj.Status.NOT_FINITE:
        weights = np.asarray(fit.weights)
        arrays |= {"description": fit.describe(), "model_weights": weights[weights > 0]}
    if task.clustered:
        n_clusters = task.count or int(fit.n_clusters)
        shares = getattr(fit, "responsibilities", None)
        shares = np.eye(n_clusters)[np.asarray(fit.labels)] if shares is None else shares
        shares = np.array(shares)[: n_groups + 1, :n_clusters]
        centers = np.array(fit.centers)[:n_clusters, : len(table.layout.labels)]
        centers[~shares[:-1].any(0)] = np.nan
        arrays |= {"centers": centers, "membership": shares}
        if hasattr(fit, "covariance"):
            n_terms = centers.shape[1]
            arrays["member_covariance"] = np.array(fit.covariance)[:n_terms, :n_terms]
        if covariances is not None or (task.method, task.noise) == ("mixed", "group"):
            general.add_estimates(arrays, fit, covariances, centers.shape[1])
    if table.kept is not None:
        arrays |= kept_rows.measure(table, arrays, task.common)
        arrays.get("noise_var", np.empty(0))[:] = 0
    return arrays


def data_of(task: Task, table: Standard, folds: Any = None) -> Any:
    """What the method is given: sums; or the rows, perhaps of some folds, or their expansion."""
    if table.kept is None:
        return padded_stats(task, table, task.clustered)
    rows = kept_rows.observed(table, task.clustered, folds)
    exact = task.method in ("collective", "individual")
    return rows if exact or task.clustered else sized.working_sums(rows)


def _fields(result: Any) -> Arrays:
    names = (*BY_GROUP, "status", "_covariances")
    return {name: getattr(result, name) for name in names if hasattr(result, name)}


def _store(arrays: Arrays, known: Arrays, start: int, n_rows: int, d: int) -> None:
    """Pack some groups' results into their rows, without the padding, and free them."""
    arrays["status"] = max(arrays.get("status", 0), int(known.pop("status")))
    for name in sorted(known, reverse=True):
        values = np.asarray(known.pop(name))[: n_rows - start]
        values = values[:, *[slice(d)] * (values.ndim - 1)]
        for block in blocks(len(values), values.shape[-1] if values.ndim > 1 else 1):
            part = pack(values[block]) if values.ndim == 3 else values[block]
            if name not in arrays:
                arrays[name] = np.zeros((n_rows, *part.shape[1:]))
            if part.any() or arrays[name][start:][block].any():  # untouched zeros take no memory
                arrays[name][start:][block] = part


def _clustered(task: Task, seed: Any, stats: Any, size: Any, traits: Any) -> tuple[Any, Arrays]:
    """A group with no rows changes no clustering, and gets the population's answer."""
    tol = FINE_AUTO if task.method == "auto" else None
    if (task.random_slopes and stats.n_features > _WIDE) or (tol and stats.n_groups > _MANY):
        tol = ROUGH_AUTO
    fit = task.run(key_of(seed), stats, size, tol, traits)
    return fit, _fields(cj.uncertainty(fit, stats))


_clustered_at_once = program("task")(_clustered)


@program("task")
def _unclustered(task: Task, seed: Any, stats: cj.Stats, size: Any) -> tuple[Any, Arrays, Arrays]:
    """The fit, the results for its groups, and those for an unknown group."""
    split = task.separate(stats)
    nobody = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[:1]), stats)
    unknown = split.apply(nobody) if split else None
    if split and unknown:
        stats, nobody = split.stats, unknown.stats
    fit = task.run(jax.random.key(seed), stats, size, None)
    # Groups that are fitted alone say nothing of another, so it gets the fit on all rows.
    population = cj.collective(stats) if task.method == "individual" else fit
    parts: list[Any]
    if fit.has_uncertainty:
        parts = [cj.uncertainty(fit, stats), cj.uncertainty(population, stats, nobody)]
    else:
        parts = [fit, cj.new_groups(population, stats, nobody)]
    if split and unknown:
        parts = [split.restore(parts[0]), unknown.restore(parts[1])]
    names = BY_GROUP if fit.has_uncertainty else ("coef",)
    status = {"status": parts[0].status}
    known, other = ({name: getattr(part, name) for name in names} | status for part in parts)
    return cj.Fit(fit.coef, fit.status), known, other


def _exactly(task: Task, table: Standard, rows: cj.Observations) -> tuple[Any, Arrays, Arrays]:
    """`_unclustered`, for `collective` and `individual` on rows."""
    if task.method == "collective":
        fit = kept_rows.unpooled(rows, "collective")
        return fit, _fields(fit), _fields(fit)
    common = task.common
    fit = sized.alone_but_for(common, rows) if common else kept_rows.unpooled(rows, "individual")
    return fit, _fields(fit), kept_rows.for_a_new_group(table, fit, common)


def _in_blocks(task: Task, table: Standard) -> Arrays:
    """`collective` needs only the total, and `individual` only a few groups at a time."""
    n_groups, d = len(table.rows), table.width - 1
    pooled: Arrays = {}
    _store(pooled, _pooled(as_stats(*table.total())), 0, 1, d)
    if task.method == "collective":
        arrays = {name: np.zeros((n_groups + 1, *pooled[name].shape[1:])) for name in BY_GROUP}
        for name in BY_GROUP:
            if pooled[name].any():
                arrays[name][:] = pooled[name]
        return arrays | {"status": pooled["status"]}

    arrays, errors, freedom = {}, 0.0, 0.0
    length = min(padded_shape(task, n_groups, d)[0], block_length(len(table.scaling.kept)))
    for block, products, weights in table.blocks():
        spare = (0, length - len(weights))  # so that the last block needs no program of its own
        stats = as_stats(np.pad(products, (spare, (0, 0), (0, 0))), np.pad(weights, spare))
        known, more = _alone(stats)
        _store(arrays, known, block.start, n_groups + 1, d)
        errors, freedom = errors + float(more[0]), freedom + float(more[1])
    for name in "covariance", "noise_var":
        arrays[name] *= errors / (freedom or 1)
    if not freedom:  # the noise is unknown, and so is everything else
        arrays["unidentified"][:] = pack(np.eye(d))
    for name in BY_GROUP:
        arrays[name][-1] = pooled[name][0]
    return arrays


@program()
def _pooled(total: cj.Stats) -> Arrays:
    return _fields(cj.uncertainty(cj.collective(total), total))


@program()
def _alone(stats: cj.Stats) -> tuple[Arrays, tuple[Array, Array]]:
    """The groups' own fits at a noise variance of 1, and their errors and degrees of freedom."""
    nobody = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[:1]), stats)
    unit = dataclasses.replace(nobody, energy=nobody.energy + 1, count=nobody.count + 1)
    known = cj.uncertainty(cj.individual(unit), unit, stats)
    rank = stats.n_features - jnp.round(jnp.trace(known.unidentified, axis1=1, axis2=2))
    freedom = jnp.maximum(stats.count - rank, 0)
    return _fields(known), (cj.sse(stats, known.coef).sum(), freedom.sum())
