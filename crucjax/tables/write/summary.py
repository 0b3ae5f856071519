"""What a summary says of the rows and of a model, in words and for JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crucjax.tables.design.sums import Sums, describe_missing
from crucjax.tables.engine import links
from crucjax.tables.engine.findings.records import Clusters, Findings
from crucjax.tables.engine.results import Fitted
from crucjax.tables.messages import listing, option, plural, quote
from crucjax.tables.options import COUNTED, METHODS
from crucjax.tables.write.report import Listing, Report, number
from crucjax.tables.write.verdict import percent, probabilities, verdict

_MOST_CENTERS_SHOWN = 6
ODDS = ("cluster", "term", "estimate", "std_error")

# A group's noise is worth naming from this many times the typical one.
_LOUD = 5


def describe_size(method: str, size: float) -> str:
    """As in "3 clusters" and "bandwidth 0.5"."""
    meaning = METHODS[method] or "size"
    return plural(int(size), meaning[:-1]) if meaning in COUNTED else f"{meaning} {size:g}"


def describe_rows(sums: Sums, remarks: Sequence[str]) -> list[str]:
    """What was predicted from what, on which rows, and what was left out."""
    layout = sums.layout
    features = listing(layout.feature_names, 8) or "an intercept alone"
    weighted = "" if layout.weights is None else f", weighted by {quote(layout.weights)}"
    weighted += ", scaled to a mean of 1" if layout.relative_weights else ""
    groups = f" in {plural(len(sums.groups), 'group')} by {quote(layout.group)}"
    target = quote(layout.target) + (f" of {quote(layout.trials)}" if layout.trials else "")
    target += "" if layout.family == "gaussian" else f" ({layout.family})"
    offset = f", with the offset {quote(layout.offset)}" if layout.offset else ""
    lines = [
        f"{target} from {features}{offset}: {plural(int(sums.rows.sum()), 'row')}"
        f"{', each a group of its own' if layout.by_row else groups}{weighted}."
    ]
    if layout.formula:
        lines.append(f"Formula: {' '.join(layout.formula.text.split())}")
    if sums.n_left_out:
        rows = plural(sums.n_left_out, "row")
        lines.append(f"Left out {rows} with missing values ({describe_missing(sums)}).")
    return [*lines, *sums.notices, *remarks]


def facts_of_rows(sums: Sums, remarks: Sequence[str]) -> dict[str, Any]:
    """`describe_rows` for JSON."""
    return {
        "group": list(sums.layout.group_parts) or sums.layout.group,
        "target": sums.layout.target,
        "features": list(sums.layout.feature_names),
        "formula": sums.layout.formula and sums.layout.formula.text,
        "family": sums.layout.family,
        "trials": sums.layout.trials,
        "offset": sums.layout.offset,
        "membership_columns": [column.name for column in sums.layout.membership],
        "weights": sums.layout.weights,
        "relative_weights": sums.layout.relative_weights,
        "n_groups": len(sums.groups),
        "n_rows": int(sums.rows.sum()),
        "n_rows_left_out": sums.n_left_out,
        "missing": dict(sums.missing),
        "notices": [*sums.notices, *remarks],
    }


def of_model(model: Fitted, found: Findings) -> Report:
    """What was found, and then what was fitted and the numbers."""
    fitted, settings = model.estimates, model.settings
    method = f"Method: {settings.method}"
    if settings.size is not None:
        chosen = "" if fitted.curve is None else ", chosen by cross-validation"
        method += f" with {describe_size(settings.method, settings.size)}{chosen}"
    if settings.group_intercepts:
        method += "; each group has its own intercept"
    if settings.common:
        method += f"; common to all groups: {listing(settings.common)}"
    parts: list[str | Listing] = [*verdict(model, found)]
    if fitted.problem:
        parts.append(f"Warning: {fitted.problem}")
    parts += ["", *describe_rows(model.sums, model.remarks)]
    parts += [f"{method}.", *_describe_average(fitted.description)]
    if curved := [column.name for column in model.sums.layout.curves]:
        parts.append(
            f"Predictions include curves that all groups share, in {listing(curved, 8)}. "
            "The coefficients give only the straight part; their errors take the curves as known."
        )
    parts += _describe_population(model, found)
    if found.clusters and len(found.clusters.shares) > 1:
        parts += _describe_clusters(model, found.clusters)
    if fitted.odds is not None and len(fitted.odds) > 1:
        title = "Membership: each cluster's log-odds against cluster 1"
        parts.append(
            Listing(title, ["cluster", "", "estimate", "std. error"], odds_rows(model), n_left=2)
        )
    return Report([*parts, "", *_describe_fit(model, found)])


def _describe_average(description: str | None) -> list[str]:
    lines = (description or "").splitlines()
    if len(lines) > 1:
        title = "The fit is an average of these models, and the numbers below go by the first:"
        return [title, *(f" {line}" for line in lines)]
    return [f"The fit is one model: {line.split(maxsplit=1)[1]}." for line in lines]


def _describe_population(model: Fitted, found: Findings) -> list[str | Listing]:
    coef, layout = model.coefficients(), model.sums.layout
    columns = [
        coef[-1],
        found.std_errors,
        found.spread,
        *np.quantile(coef[:-1], [0.1, 0.9], axis=0),
    ]
    header = ["", "estimate", "std. error", "spread", "10%", "90%"]
    key = [
        "Spread is the standard deviation between groups; 10% and 90% are quantiles of their "
        "estimates."
        if found.clusters
        else "Spread, 10% and 90% are the standard deviation and quantiles of the estimates."
    ]
    if model.settings.method == "collective" and not found.own:
        columns, header, key = columns[:2], header[:3], []
    rows = list(zip(layout.labels, *columns, strict=True))
    against = {first for first, *rest in layout.products if first.is_category and not rest}
    # Under a link a new group gets the mean of the clusters' predictions, not that of their lines.
    mixes = layout.family != "gaussian" and found.clusters and len(found.clusters.shares) > 1
    whose = "" if mixes or layout.membership else ", which a new group gets"
    return [
        Listing(f"The population's coefficients{whose}", header, rows),
        *key,
        *(
            [f"Coefficients are for the {links.SCALES[layout.family]}."]
            if layout.family != "gaussian"
            else []
        ),
        *(
            f"{quote(column.name)} is measured against {quote(column.levels[0])}."
            if column.kind == "category"
            else f"{quote(column.name)} is in days since 1970-01-01."
            for column in layout.features
            if column.kind == "date" or column.factor in against
        ),
    ]


def _describe_clusters(model: Fitted, clusters: Clusters) -> list[str | Listing]:
    centers, groups, named = model.centers(), model.sums.groups, []
    for k, certainty in enumerate(clusters.certainty):
        members = np.flatnonzero(clusters.labels == k)
        names = listing([groups[i] for i in members], 3)
        sure = percent(certainty) if len(members) else "-"
        named.append((k + 1, plural(len(members), "group"), sure, names))
    shown = np.sort(np.argsort(-clusters.sizes, kind="stable")[:_MOST_CENTERS_SHOWN])
    header = ["cluster", *(str(k + 1) for k in shown)]
    columns: list[Any] = [map(_with_error, centers[k], clusters.std_errors[k]) for k in shown]
    if (clusters.spread > 0).any():
        header, columns = [*header, "spread within"], [*columns, clusters.spread]
    title = "Centers" if len(shown) == len(centers) else "Centers of the largest clusters"
    rows = list(zip(model.sums.layout.labels, *columns, strict=True))
    if clusters.noise is not None:
        rows.append(("noise", *clusters.noise[shown], *[""] * (len(columns) - len(shown))))
    caveat = "These errors take each group's cluster as known, so the true ones are larger."
    return [
        Listing("Clusters", ["cluster", "size", "certainty", "members"], named, n_left=4),
        "Certainty is the mean probability that a cluster's members belong to it.",
        Listing(f"{title}, with standard errors", header, rows),
        *([] if clusters.doubted else [caveat]),
    ]


def odds_rows(model: Fitted) -> list[tuple[str, str, float, float]]:
    """(cluster, term, estimate, standard error) for each cluster with members but the first."""
    found, terms = model.estimates, ("(intercept)", *model.sums.layout.trait_labels)
    if found.odds is None or found.odds_errors is None:
        raise ValueError(f"The model has no odds. Fit it with {option('membership')}.")
    used = model.need("membership", "clusters").any(0)
    return [
        (str(k + 1), term, float(found.odds[k, j]), float(found.odds_errors[k, j]))
        for k in np.flatnonzero(used)[1:]
        for j, term in enumerate(terms)
    ]


def _with_error(value: float, error: float) -> str:
    return number(value) if np.isnan(error) else f"{number(value)} ({number(error, 2)})"


def _describe_fit(model: Fitted, found: Findings) -> list[str]:
    error = links.error_name(model.sums.layout.family).capitalize()
    lines = [f"{error} on the training rows: {model.training_error:.4g}."]
    if np.isfinite(found.noise):
        lines.insert(0, f"Noise about a group's line: standard deviation {number(found.noise)}.")
        lines[0] += "" if found.n_alone else _on_loudest(model)
    if likelihood := found.likelihood:
        lines.append(
            f"Log-likelihood: {likelihood.value:.2f}, with "
            f"{plural(likelihood.n_parameters, 'parameter')}. BIC: {likelihood.bic:.2f}"
        )
        if found.one_line and found.one_line.n_parameters < likelihood.n_parameters:
            simple = "one set of slopes" if found.own else "one line"
            lines[-1] += f", against {found.one_line.bic:.2f} for {simple}; lower is better"
        lines[-1] += "."
    return lines


def _on_loudest(model: Fitted) -> str:
    """A sentence if groups have their own noise, and one has so much that the mean misleads."""
    if model.estimates.noise_var is None:
        return ""
    each = model.scaling.scale[-1] * np.sqrt(model.estimates.noise_var[:-1])
    if not each.max() > _LOUD * (typical := float(np.median(each))):
        return ""
    return (
        f" That is over all rows: a typical group has {number(typical)}, and "
        f"{quote(model.sums.groups[each.argmax()])} has {number(each.max())}."
    )


def facts_of_model(model: Fitted, found: Findings) -> dict[str, Any]:
    """`of_model` for JSON, with every result."""
    fitted, coef, likelihood = model.estimates, model.coefficients(), found.likelihood
    differ, clustered = probabilities(found) if found.candidates else (None, None)
    facts = facts_of_rows(model.sums, model.remarks) | {
        "verdict": " ".join(verdict(model, found)),
        "probability_groups_differ": differ,
        "probability_of_clusters": clustered,
        "p_value_groups_differ": found.difference and _listed(found.difference.p_value),
        "method": model.settings.method,
        "size": model.settings.size,
        "description": fitted.description,
        "warning": fitted.problem,
        "training_error": model.training_error,
        "noise": _listed(found.noise),
        "log_likelihood": likelihood and likelihood.value,
        "n_parameters": likelihood and likelihood.n_parameters,
        "bic": likelihood and likelihood.bic,
        "dispersion": model.measures.get("dispersion"),
        "likelihood_ratio": {k[5:]: v for k, v in model.measures.items() if k[:5] == "test_"}
        or None,
        "odds": None
        if fitted.odds is None
        else [dict(zip(ODDS, (int(k), *rest), strict=True)) for k, *rest in odds_rows(model)],
        "terms": list(model.sums.layout.labels),
        "groups": list(model.sums.groups),
        "coefficients": coef[:-1].tolist(),
        "population": coef[-1].tolist(),
        "population_std_errors": _listed(found.std_errors),
        "spread": _listed(found.spread),
        "centers": None if fitted.centers is None else model.centers().tolist(),
        "clusters": found.clusters and _facts_of_clusters(found.clusters),
        "curves": {
            name: dict(zip(("value", "curve", "std_error"), rows.T.tolist(), strict=True))
            for name, rows in model.curves().items()
        },
    }
    arrays = {"membership": fitted.membership, "curve": fitted.curve}
    return facts | {name: None if a is None else a.tolist() for name, a in arrays.items()}


def _facts_of_clusters(clusters: Clusters) -> dict[str, Any]:
    names = "shares", "certainty", "std_errors", "spread"
    arrays = {name: _listed(getattr(clusters, name)) for name in names}
    arrays["noise"] = None if clusters.noise is None else _listed(clusters.noise)
    return {"sizes": clusters.sizes.tolist(), **arrays, "allows_for_doubt": clusters.doubted}


def _listed(values: Any) -> Any:
    """Numbers as Python's own, with None for NaN, so that equal results compare equal."""
    return np.where(np.isnan(values), np.array(None), values).tolist()
