"""What a summary says of the rows and of a model, in words and for JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crucjax.tables.design.standard import standardize
from crucjax.tables.design.sums import Sums, describe_missing
from crucjax.tables.engine.results import Fitted
from crucjax.tables.messages import listing, plural, quote
from crucjax.tables.options import COUNTED, METHODS
from crucjax.tables.write.report import Listing, Report

_MOST_CENTERS_SHOWN = 8


def describe_size(method: str, size: float) -> str:
    """As in "3 clusters" and "bandwidth 0.5"."""
    meaning = METHODS[method] or "size"
    return plural(int(size), meaning[:-1]) if meaning in COUNTED else f"{meaning} {size:g}"


def describe_rows(sums: Sums, remarks: Sequence[str]) -> list[str]:
    """What was predicted from what, on which rows, and what was left out."""
    layout = sums.layout
    features = listing([column.name for column in layout.features], 8) or "an intercept alone"
    weighted = "" if layout.weights is None else f", weighted by {quote(layout.weights)}"
    weighted += ", scaled to a mean of 1" if layout.relative_weights else ""
    lines = [
        f"{quote(layout.target)} from {features}: {plural(int(sums.rows.sum()), 'row')} in "
        f"{plural(len(sums.groups), 'group')} by {quote(layout.group)}{weighted}."
    ]
    if sums.n_left_out:
        rows = plural(sums.n_left_out, "row")
        lines.append(f"Left out {rows} with missing values ({describe_missing(sums)}).")
    return [*lines, *sums.notices, *remarks]


def facts_of_rows(sums: Sums, remarks: Sequence[str]) -> dict[str, Any]:
    """`describe_rows` for JSON."""
    return {
        "group": list(sums.layout.group_parts) or sums.layout.group,
        "target": sums.layout.target,
        "features": [column.name for column in sums.layout.features],
        "weights": sums.layout.weights,
        "relative_weights": sums.layout.relative_weights,
        "n_groups": len(sums.groups),
        "n_rows": int(sums.rows.sum()),
        "n_rows_left_out": sums.n_left_out,
        "missing": dict(sums.missing),
        "notices": [*sums.notices, *remarks],
    }


def of_model(model: Fitted) -> Report:
    """What was fitted and what it found."""
    fitted, settings = model.estimates, model.settings
    method = f"Method: {settings.method}"
    if settings.size is not None:
        chosen = "" if fitted.curve is None else ", chosen by cross-validation"
        method += f" with {describe_size(settings.method, settings.size)}{chosen}"
    if settings.group_intercepts:
        method += "; each group has its own intercept"
    if settings.common:
        method += f"; common to all groups: {listing(settings.common)}"
    parts: list[str | Listing] = [*describe_rows(model.sums, model.remarks)]
    parts += [f"{method}.", *_describe_average(fitted.description)]
    if curved := [column.name for column in model.sums.layout.curves]:
        parts.append(
            f"Predictions include curves that all groups share, in {listing(curved, 8)}. "
            "The coefficients give only the straight part."
        )
    parts.append(f"Mean squared error on the training rows: {model.training_error:.4g}.")
    if fitted.problem:
        parts.append(f"Warning: {fitted.problem}")

    coef = model.coefficients()
    columns = [coef[-1], *np.quantile(coef[:-1], [0.1, 0.5, 0.9], axis=0)]
    rows = list(zip(model.sums.layout.labels, *columns, strict=True))
    header = ["", "new group", "10%", "median", "90%"]
    parts.append(Listing("Coefficients, and their range over the groups", header, rows))
    parts += [
        f"{quote(column.name)} is measured against {quote(column.levels[0])}."
        if column.kind == "category"
        else f"{quote(column.name)} is in days since 1970-01-01."
        for column in model.sums.layout.features
        if column.kind != "number"
    ]
    if fitted.centers is not None and len(fitted.centers) > 1:
        parts += _describe_clusters(model)
    return Report(parts)


def _describe_average(description: str | None) -> list[str]:
    lines = (description or "").splitlines()
    if len(lines) > 1:
        return ["The fit is an average of these models:", *(f" {line}" for line in lines)]
    return [f"The fit is one model: {line.split(maxsplit=1)[1]}." for line in lines]


def _fitted_alone(model: Fitted) -> Any:
    """The groups that joined no pool, found from the sums as the fit found them."""
    sums, own = model.sums, model.settings.group_intercepts
    if not model.remarks:  # such groups earn one, and format version 1 has neither
        return np.zeros(len(sums.groups), bool)
    return standardize(sums.layout, sums.origins, sums.products[0], own).wild


def _describe_clusters(model: Fitted) -> list[Listing]:
    centers = model.centers()
    labels = np.where(_fitted_alone(model), -1, model.need("membership", "clusters").argmax(1))
    members = [np.flatnonzero(labels == k) for k in range(len(centers))]
    largest = np.argsort([-len(indices) for indices in members], kind="stable")
    shown = np.sort(largest[:_MOST_CENTERS_SHOWN])
    title = "Centers" if len(shown) == len(centers) else "Centers of the largest clusters"
    rows = list(zip(model.sums.layout.labels, *centers[shown], strict=True))
    named = [
        (k, plural(len(indices), "group"), listing([model.sums.groups[i] for i in indices], 3))
        for k, indices in enumerate(members, 1)
    ]
    whose = " of the heaviest model" if model.settings.method == "auto" else ""
    return [
        Listing(f"Clusters{whose}", ["cluster", "size", "members"], named, n_left=3),
        Listing(title, ["cluster", *(str(k + 1) for k in shown)], rows),
    ]


def facts_of_model(model: Fitted) -> dict[str, Any]:
    """`of_model` for JSON, with every result."""
    fitted, coef = model.estimates, model.coefficients()
    facts = facts_of_rows(model.sums, model.remarks) | {
        "method": model.settings.method,
        "size": model.settings.size,
        "description": fitted.description,
        "warning": fitted.problem,
        "training_error": model.training_error,
        "terms": list(model.sums.layout.labels),
        "groups": list(model.sums.groups),
        "coefficients": coef[:-1].tolist(),
        "population": coef[-1].tolist(),
        "centers": None if fitted.centers is None else model.centers().tolist(),
        "curves": {
            name: dict(zip(("value", "curve", "std_error"), rows.T.tolist(), strict=True))
            for name, rows in model.curves().items()
        },
    }
    arrays = {"membership": fitted.membership, "curve": fitted.curve}
    return facts | {name: None if a is None else a.tolist() for name, a in arrays.items()}
