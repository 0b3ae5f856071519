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
    n_blank, beyond = 0, Beyond(layout)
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
            yield written, _evaluate(fitted, z, index, level, incomplete) + offset[:, None]
    for notice in table.notices:
        warn(notice)
    for outside in beyond.describe():
        warn(
            f"{outside}. The curve is held flat there, and intervals do not allow for its bending."
        )
    if new_groups:
        warn(
            f"Used the population's coefficients for {plural(len(new_groups), 'group')} that "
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
    If each row is a group, a row is known if it has the number and the target of a fitted one.
    """
    layout, groups, rng = fitted.sums.layout, fitted.sums.groups, np.random.default_rng(0)
    known, n_terms, n_rows = pl.Enum(groups), len(layout.terms), 0
    # Each row's lot, group, target, offset, terms and features.
    kept = np.empty((0, 4 + n_terms + len(layout.features)))
    unweighted = dataclasses.replace(layout, weights=None)
    with open_table(source, [*unweighted.kinds(outcomes=True)], options) as table:
        survey = survey_again(
            table, unweighted, () if same or layout.by_row else groups, True, options
        )
        for rows in encode(survey, unweighted):
            assert rows.target is not None
            offset = np.zeros(len(rows.ids)) if rows.offset is None else rows.offset
            index = codes(rows.ids, known)
            if layout.by_row:
                summed = rows.target - offset * (layout.family == "gaussian")
                index = np.where(np.isclose(fitted.sums.origins[index, -1], summed), index, -1)
            first = rng.random(len(rows.ids)), index, rows.target, offset
            sides = rows.cells.numbers, rows.cells.codes
            cells = (sides[column.is_category][column.name] for column in layout.features)
            new = np.column_stack([*first, rows.values, *cells])
            new = new[~np.isnan(new).any(1) & rows.ids.is_not_null().to_numpy()]
            kept, n_rows = np.vstack([kept, new]), n_rows + len(new)
            kept = kept[np.sort(np.argsort(kept[:, 0])[:_MOST_SAMPLED])]
    for notice in () if same else table.notices:
        warn(notice)
    if not n_rows:
        raise ValueError(f"{table.name} has no complete row that the model can predict.")
    index, values = kept[:, 1].astype(np.int64), kept[:, 4 : 4 + n_terms]
    predicted = _evaluate(fitted, expand(layout, values), index, None, False)[:, 0] + kept[:, 3]
    return Sample(index, values, predicted, kept[:, 2] - predicted, n_rows, kept[:, 4 + n_terms :])


def _evaluate(
    fitted: Fitted, z: Floats, index: Any, level: float | None, incomplete: Any
) -> Floats:
    coef, scaling = fitted.estimates.coef, fitted.scaling
    x = scaling.features(z, index)
    values = np.where(incomplete, np.nan, np.einsum("ni,ni->n", x, coef[index]))[:, None]
    if level is not None:
        variance = fitted.variance(x, index) + fitted.need("noise_var", "intervals")[index]
        variance[_leaves_a_constant(fitted, z, index)] = np.inf
        half = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)[:, None]
        values = np.hstack([values, values - half, values + half])
    return values * scaling.scale[-1] + (scaling.mean[-1] + scaling.anchors[index, -1:])


def _leaves_a_constant(fitted: Fitted, z: Floats, index: Any) -> Any:
    """The rows of known groups with a new value of a term that was dropped for not varying."""
    scaling = fitted.scaling
    dropped = np.flatnonzero(~scaling.varies[: len(fitted.sums.layout.labels)])
    own = scaling.anchors[index[:, None], dropped] + scaling.mean[dropped]
    gaps = np.abs(z[:, np.array(scaling.kept)[dropped]] - own)
    return (index >= 0) & (gaps > _SAME * np.abs(own)).any(1)
