"""The paper's methods in `cj.sweep`, and its tables. To add a method, extend `contenders`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common.options import Options
from common.report import Row, count_statuses, mean_and_se
from common.simulation import Model, noise_std
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

import crucjax as cj

# A run is at a wrong optimum if it ends this far below EM started from the true centers.
WRONG_NATS = 2.0


def contenders(options: Options) -> dict[str, cj.Contender]:
    """Return the methods by name. Those that keep `_optimum` enter the table of outages too."""
    size, most, tol = options.clusters, options.max_neighbors, options.tol
    costly = partial(cj.Contender, n_realizations=options.costly)
    em = partial(cj.em, n_clusters=size, tol=tol)
    # From T=d on, the neighbors' estimates span everything, and CW is LoR: see `_errors`.
    narrow = max(min(most, options.features - 1), 1)
    entered = {
        "IR": cj.Contender(lambda key, stats: cj.individual(stats)),
        "CR": cj.Contender(lambda key, stats: cj.collective(stats)),
        "EM": costly(em, keep=_optimum),
        "KM": costly(partial(cj.kmeans, n_clusters=size, tol=tol)),
        "SVT": costly(lambda key, stats: cj.svt(stats, tol=tol)),
        "CW": cj.Contender(lambda key, stats: cj.curds_whey_path(stats, narrow)),
        "LoR": cj.Contender(lambda key, stats: cj.local_path(stats, most)),
        "auto": costly(partial(cj.auto, tol=tol), run="threads"),
        "EM from truth": cj.Contender(
            lambda key, stats, data: em(key, stats, init=data.centers), keep=_optimum
        ),
        "EM plain": cj.Contender(
            partial(em, n_starts=1, refine=False, seeding="random"), keep=_optimum
        ),
    }
    return {name: one for name, one in entered.items() if name != "auto" or not options.no_auto}


def _optimum(fit: Any, data: Any) -> tuple[jax.Array, jax.Array]:
    """Return the log-likelihood, and the distance from each true center to each fitted one."""
    return fit.log_likelihood, jnp.linalg.norm(data.centers[:, None] - fit.centers[None], axis=-1)


def _errors(result: cj.Sweep, name: str, level: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each realization's error, for a path at every T; and its status."""
    errors = result.paths.get(name, result.errors[name])[level]
    statuses = result.statuses[name][level]
    if name == "CW" and "LoR" in result.paths:
        local, local_statuses = _errors(result, "LoR", level)
        errors = np.hstack([errors, local[:, errors.shape[1] :]])
        statuses = np.maximum(statuses, local_statuses)
    return errors, statuses


def _error_columns(errors: NDArray[Any], statuses: NDArray[Any]) -> Row:
    best = int(np.argmin(errors.mean(axis=0))) + 1 if errors.ndim == 2 else None
    return {
        **mean_and_se("error", errors if best is None else errors[:, best - 1]),
        "best_T": best,
        **_best_t_range(errors),
        "realizations": len(errors),
        "statuses": count_statuses(statuses),
    }


def _best_t_range(errors: NDArray[np.float64]) -> Row:
    """Return the range of the best T over 95% of bootstrap samples of the realizations."""
    if errors.ndim == 1:
        return {"best_T_low": None, "best_T_high": None}
    n = len(errors)
    repeats = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), 400)
    best = np.argmin(repeats @ errors, axis=1) + 1
    low, high = np.quantile(best, [0.025, 0.975], method="nearest")
    return {"best_T_low": int(low), "best_T_high": int(high)}


def _has_close_matching(distances: NDArray[np.float64], radius: float) -> bool:
    """Tell whether each true center can be given its own fitted center within the radius."""
    far = ~(distances <= radius)
    return not far[linear_sum_assignment(far)].any()


def _outage_columns(result: cj.Sweep, name: str, level: int, radius: float) -> Row:
    errors, (reached, distances) = result.errors[name][level], result.kept[name]
    right = reached[level] >= result.kept["EM from truth"][0][level, : len(errors)] - WRONG_NATS
    close = np.array([_has_close_matching(run, radius) for run in distances[level]])
    return {
        **mean_and_se("wrong_optimum", ~right),
        **mean_and_se("far_from_truth", ~close),
        **mean_and_se("error_all", errors),
        **mean_and_se("error_right", errors[right]),
        **mean_and_se("error_close", errors[close]),
        "realizations": len(errors),
    }


def tabulate(result: cj.Sweep, model: Model, radius: float) -> tuple[list[Row], list[Row]]:
    """Return the table of errors, and that of EM's outage."""
    errors, outages = [], []
    for level, snr in enumerate(result.snr_db.tolist()):
        snr = int(snr) if snr.is_integer() else snr
        variance = noise_std(snr) ** 2
        asymptote = variance * model.n_features * model.n_clusters / model.n_groups / model.n_rows
        for name in result.errors:
            place = {"design": model.design, "snr_db": snr, "method": name}
            columns = _error_columns(*_errors(result, name, level))
            errors.append(place | columns | {"asymptote": asymptote})
            if name in result.kept:
                outages.append(place | _outage_columns(result, name, level, radius))
    return errors, outages
