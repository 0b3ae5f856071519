"""Binomial and Poisson rows as the methods take them, and what is measured on them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import crucjax as cj
from crucjax.jaxutil.compile import program
from crucjax.tables.design.columns import Floats
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine import links

# A group's own standardized coefficient says nothing if its variance is above this.
_VAGUE = 100


def observed(table: Standard, n_empty: int = 0, folds: Any = None) -> cj.Observations:
    """The rows, or those of some folds, followed by `n_empty` groups that have none."""
    kept = table.kept
    assert kept is not None
    weights = kept.weights if folds is None else kept.weights * np.isin(kept.fold, list(folds))
    return _observe(
        table, table.scaling.features(kept.z, kept.index), kept.offset, weights, n_empty
    )


def _observe(table: Standard, x: Floats, offset: Any, weights: Floats, n_empty: int) -> Any:
    kept = table.kept
    assert kept is not None
    given: Any = {"family": table.layout.family, "n_groups": len(table.rows) + n_empty}
    offset = np.zeros(len(x)) if offset is None else offset
    given |= {"weights": weights, "trials": kept.trials, "offset": offset}
    return cj.observe(x, kept.target, kept.index, **given)


def _apart_from(table: Standard, coef: Floats, held: Any) -> cj.Observations:
    """The rows, with the `held` columns moved into the offset at these coefficients."""
    kept = table.kept
    assert kept is not None
    x, offset = table.scaling.features(kept.z, kept.index), kept.offset
    offset = x @ (coef * held) + (0 if offset is None else offset)
    return _observe(table, x * ~held, offset, kept.weights, 0)


def _is_telling(alone: cj.Uncertainty) -> Any:
    """Which of the groups' own coefficients their rows pin down."""
    variances, unknown = (
        np.diagonal(a, 0, 1, 2) for a in map(np.asarray, (alone.covariance, alone.unidentified))
    )
    return (variances < _VAGUE) & (unknown < 1e-9)


def for_a_new_group(
    table: Standard, fit: cj.Uncertainty, common: tuple[int, ...]
) -> dict[str, Any]:
    """Beside groups that are fitted alone, it gets the fit on all rows, as unsure as they vary."""
    coef, held = np.asarray(fit.coef), np.isin(np.arange(fit.coef.shape[1]), common)
    whole = unpooled(_apart_from(table, coef[0], held), "collective")
    center = np.where(held, coef[0], np.asarray(whole.coef)[0])
    unknown = np.asarray(whole.unidentified)[0] * np.outer(~held, ~held)
    free = ~held & (unknown.diagonal() < 1e-9)
    telling = _is_telling(fit) & free
    apart = np.where(telling, coef - center, 0) / np.sqrt(telling.sum(0).clip(1))
    covariance = np.asarray(whole.covariance)[0] + apart.T @ apart
    covariance += np.asarray(fit.covariance)[0] * np.outer(held, held)
    unknown += np.diag(free & (telling.sum(0) < 2))
    parts = {"coef": center, "covariance": covariance, "unidentified": unknown}
    return {n: a[None] for n, a in parts.items()} | {"noise_var": np.zeros(1), "status": fit.status}


def measure(table: Standard, arrays: dict[str, Any], common: tuple[int, ...]) -> dict[str, Any]:
    """What a summary and the figures need of the rows, which the model will not keep."""
    kept = table.kept
    assert kept is not None
    family, x = table.layout.family, table.scaling.features(kept.z, kept.index)
    offset = np.zeros(len(x)) if kept.offset is None else kept.offset
    trials = 1.0 if kept.trials is None else kept.trials
    weights = arrays.get("part_weights", np.ones((len(arrays["coef"]), 1)))
    parts = arrays.get("part_coef", arrays["coef"][:, None])
    mean = links.mixed_mean(family, weights, parts, x, kept.index, offset)

    held = np.isin(np.arange(x.shape[1]), common)
    alone = unpooled(_apart_from(table, arrays["coef"][-1], held), "individual")
    whole, unknown = unpooled(observed(table), "collective"), np.asarray(alone.unidentified)
    one_line = links.mean(family, x @ np.asarray(whole.coef)[0] + offset)
    rank = round(x.shape[1] - np.asarray(whole.unidentified)[0].trace())

    count = kept.weights.sum()
    residuals = links.pearson(family, kept.target, trials, mean)
    measures = {
        "deviance": links.deviance(family, kept.target, trials, mean) @ kept.weights / count,
        "dispersion": residuals**2 @ kept.weights / max(count - rank, 1),
        "saturated": links.best_log_density(family, kept.target, trials) @ kept.weights,
        "checksum": kept.target @ (kept.index + 1),
        "one_line_parameters": rank,
        "own_parameters": np.round((1 - unknown.diagonal(0, 1, 2)).sum()) + held.sum(),
    }
    if int(whole.status) not in (cj.Status.NOT_CONVERGED, cj.Status.NOT_FINITE):
        deviances = links.deviance(family, kept.target, trials, one_line)
        measures["one_line_deviance"] = deviances @ kept.weights / count
    return {
        "alone": np.where(_is_telling(alone), alone.coef, np.nan),
        "measures": arrays.get("measures", {}) | {k: float(v) for k, v in measures.items()},
    }


def unpooled(rows: cj.Observations, method: str) -> cj.Uncertainty:
    """The fit of `individual` or `collective`, with its covariance."""
    return _unpooled(rows, cj.IndividualFit if method == "individual" else cj.CollectiveFit)


@program("kind")
def _unpooled(rows: cj.Observations, kind: Any) -> cj.Uncertainty:
    # Their uncertainty is worked out from the rows alone, so a blank fit saves compiling one.
    blank = jnp.zeros((rows.n_groups, rows.n_features)), jnp.int32(0), jnp.zeros(())
    return cj.uncertainty(kind(*blank, family=rows.family), rows)


@program()
def held_out_deviance(rows: cj.Observations, fit: cj.Fit) -> Array:
    """That of all these rows."""
    return cj.deviance(rows, fit).sum()
