"""Predictions for the rows of a table, a chunk at a time. They need no JAX."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from crucjax.tables.design.columns import Floats, codes, in_order, survey_again
from crucjax.tables.design.curves import Beyond, expand
from crucjax.tables.design.rows import encode
from crucjax.tables.design.spellings import hint
from crucjax.tables.engine import links
from crucjax.tables.engine.results import Fitted, Sample
from crucjax.tables.messages import listing, plural, quote, warn
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.open import open_table

# Values that differ by less than this share of their size differ by rounding.
_SAME = 1e-13
# More dots than this make a figure slower, and no clearer.
_MOST_SAMPLED = 5000


def predictions(
    fitted: Fitted, source: Any, level: float | None, options: ReadOptions
) -> Iterator[tuple[list[pl.Series], Floats]]:
    """Yield the group's columns of each chunk, and its predictions with any bounds as columns."""
    if level is not None:
        fitted.need("covariance", "intervals")
        if not 0 < level < 1:
            raise ValueError(f"The interval is a probability between 0 and 1, not {level!r}.")
    layout, groups = fitted.sums.layout, fitted.sums.groups
    known = pl.Enum(groups)
    new_groups: set[str] = set()
    new_levels: dict[str, set[str]] = defaultdict(set)
    n_blank, n_new, n_unplaced, beyond = 0, 0, 0, Beyond(layout)
    with open_table(source, [*layout.kinds(outcomes=False)], options) as table:
        for rows in encode(survey_again(table, layout, groups, False, options), layout, False):
            # The index of an unknown group, −1, is that of the population's row.
            index = codes(rows.ids, known)
            if not layout.by_row:
                new_groups.update(rows.ids.filter(index < 0).fill_null("").unique())
            for name, levels in rows.unknown.items():
                new_levels[name].update(levels)
            z = expand(layout, rows.values)
            offset = np.zeros(len(index)) if rows.offset is None else rows.offset
            incomplete = np.isnan(rows.values).any(1) | np.isnan(offset)
            n_blank += int(incomplete.sum())
            beyond.add(rows.values[~incomplete])
            written = [] if layout.by_row else rows.written
            n_new += int((index < 0).sum())
            n_unplaced += int((np.isnan(rows.traits).any(1) & (index < 0)).sum())
            values = _evaluate(fitted, z, index, level, offset, rows.traits)
            yield written, np.where(incomplete[:, None], np.nan, values)
    for notice in table.notices:
        warn(notice)
    for outside in beyond.describe():
        warn(
            f"{outside}. The curve is held flat there, and intervals do not allow for its bending."
        )
    if n_unplaced:
        warn(
            f"Used the clusters' overall shares for {plural(n_unplaced, 'row')} of new groups, "
            f"where {listing([c.name for c in layout.membership])} is absent, missing or an unseen "
            "category."
        )
    if new_groups:
        placed = layout.membership and n_unplaced < n_new
        whose = "the membership columns" if placed else "the population's coefficients"
        warn(
            f"Used {whose} for {plural(len(new_groups), 'group')} that "
            f"the model has not seen: {listing(in_order(new_groups))}.{hint(new_groups, groups)}"
        )
    for column in layout.inputs:
        if column.is_category and (unseen := new_levels[column.name]):
            warn(
                f"Gave no prediction where {quote(column.name)} is {listing(in_order(unseen))}: "
                "the model has not seen such a category. Update it with rows that have it."
                f"{hint(unseen, column.levels)}"
            )
    if n_blank:
        cause = "missing or has such a category" if any(new_levels.values()) else "missing"
        what = "a feature" if layout.offset is None else "a feature or the offset"
        warn(f"Gave no prediction for {plural(n_blank, 'row')}, where {what} is {cause}.")


def sample(fitted: Fitted, source: Any, options: ReadOptions, *, same: bool = False) -> Sample:
    """A table's complete rows with their residuals, or if they are many, a random few of them.

    If it is the `same` table that was fitted, its groups are the model's even if they have no ids.
    If each row is a group, a row is known if it has the number and the target of a fitted one. A
    binomial or Poisson model has no targets, and knows only a checksum of them all.
    """
    layout, groups, rng = fitted.sums.layout, fitted.sums.groups, np.random.default_rng(0)
    known, n_terms, n_rows, checksum = pl.Enum(groups), len(layout.terms), 0, 0.0
    # Each row's lot, group, target, offset, trials, terms, features and traits.
    ends = np.cumsum([5, n_terms, len(layout.features), len(layout.trait_labels)])
    kept = np.empty((0, ends[-1]))
    unweighted = dataclasses.replace(layout, weights=None)
    with open_table(source, [*unweighted.kinds(outcomes=True)], options) as table:
        survey = survey_again(
            table, unweighted, () if same or layout.by_row else groups, True, options
        )
        for rows in encode(survey, unweighted):
            assert rows.target is not None
            offset = np.zeros(len(rows.ids)) if rows.offset is None else rows.offset
            trials = np.ones(len(rows.ids)) if rows.trials is None else rows.trials
            index = codes(rows.ids, known)
            if layout.by_row and layout.family == "gaussian":
                summed = rows.target - offset
                index = np.where(np.isclose(fitted.sums.origins[index, -1], summed), index, -1)
            checksum += float((rows.target * (index + 1))[rows.used].sum())
            first = rng.random(len(rows.ids)), index, rows.target, offset, trials
            sides = rows.cells.numbers, rows.cells.codes
            cells = (sides[column.is_category][column.name] for column in layout.features)
            new = np.column_stack([*first, rows.values, *cells, rows.traits])
            new = new[~np.isnan(new).any(1) & (trials > 0) & rows.ids.is_not_null().to_numpy()]
            kept, n_rows = np.vstack([kept, new]), n_rows + len(new)
            kept = kept[np.sort(np.argsort(kept[:, 0])[:_MOST_SAMPLED])]
    for notice in () if same else table.notices:
        warn(notice)
    if not n_rows:
        raise ValueError(f"{table.name} has no complete row that the model can predict.")
    heads, values, columns, traits = np.split(kept, ends[:-1], 1)
    index, (target, offset, trials) = heads[:, 1].astype(np.int64), heads[:, 2:].T
    if layout.by_row and not np.isclose(checksum, fitted.measures.get("checksum", checksum)):
        index[:] = -1
    predicted = _evaluate(fitted, expand(layout, values), index, None, offset, traits)[:, 0]
    residuals, pearson = target / trials - predicted, None
    if layout.family != "gaussian":
        pearson = links.pearson(layout.family, target, trials, predicted)
        residuals /= np.exp(offset) if layout.family == "poisson" else 1
    return Sample(index, values, predicted, residuals, n_rows, columns, pearson)


def _evaluate(
    fitted: Fitted, z: Floats, index: Any, level: float | None, offset: Floats, traits: Floats
) -> Floats:
    """The predictions, and with a `level` the two ends of their intervals, as columns."""
    found, scaling, family = fitted.estimates, fitted.scaling, fitted.sums.layout.family
    x = scaling.features(z, index)
    values = np.einsum("ni,ni->n", x, found.coef[index])
    placed, shares = _shares(fitted, index, traits)
    widening: Any = 0.0
    if found.cluster_coef is not None:
        # What the rows' own shares change, beside the overall ones that the population's row has.
        heights = x[placed, : found.cluster_coef.shape[1]] @ found.cluster_coef.T
        overall = fitted.need("membership", "clusters").mean(0)
        own, usual = (shares * heights).sum(1), heights @ overall
        noise = 0 if found.cluster_noise_var is None else found.cluster_noise_var
        values[placed] += own - usual
        widening = ((shares - overall) * (heights**2 + noise)).sum(1) - own**2 + usual**2
    ends: Floats = values[:, None]
    if level is not None:
        variance = fitted.variance(x, index) + fitted.need("noise_var", "intervals")[index]
        variance[placed] = (variance[placed] + widening).clip(0)
        variance[_leaves_a_constant(fitted, z, index)] = np.inf
        half = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)[:, None]
        ends = np.hstack([ends, ends - half, ends + half])
    ends = ends * scaling.scale[-1] + (scaling.mean[-1] + scaling.anchors[index, -1:])
    ends = links.mean(family, ends + offset[:, None])
    if found.part_weights is not None and found.part_coef is not None:
        ends[:, 0] = links.mixed_mean(family, found.part_weights, found.part_coef, x, index, offset)
        if placed.any():
            means = links.mean(family, heights + offset[placed, None])
            ends[placed, 0] = (shares * np.where(shares == 0, 0, means)).sum(1)
        if level is not None:  # the mean of a skewed mixture can lie beyond both ends
            ends[:, 1], ends[:, 2] = ends.min(1), ends.max(1)
    return ends


def _shares(fitted: Fitted, index: Any, traits: Floats) -> tuple[Any, Floats]:
    """The rows of new groups that have membership columns, and their chances of each cluster."""
    if (odds := fitted.estimates.odds) is None:
        return np.zeros(len(index), bool), np.empty((0, 0))
    placed = (index < 0) & ~np.isnan(traits).any(1)
    used = fitted.need("membership", "clusters").any(0)
    logits = np.where(used, odds[:, 0] + traits[placed] @ odds[:, 1:].T, -np.inf)
    return placed, np.exp(logits - np.logaddexp.reduce(logits, 1, keepdims=True))


def _leaves_a_constant(fitted: Fitted, z: Floats, index: Any) -> Any:
    """The rows of known groups with a new value of a term that was dropped for not varying."""
    scaling = fitted.scaling
    dropped = np.flatnonzero(~scaling.varies[: len(fitted.sums.layout.labels)])
    own = scaling.anchors[index[:, None], dropped] + scaling.mean[dropped]
    gaps = np.abs(z[:, np.array(scaling.kept)[dropped]] - own)
    return (index >= 0) & (gaps > _SAME * np.abs(own)).any(1)
