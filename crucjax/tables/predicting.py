"""Predictions for the rows of a table, a chunk at a time. They need no JAX."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from crucjax.tables.design.columns import Floats, codes, encode, in_order
from crucjax.tables.design.curves import expand
from crucjax.tables.design.infer import Survey
from crucjax.tables.engine.results import Fitted
from crucjax.tables.messages import listing, plural, quote, warn
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.open import open_table


def predictions(
    fitted: Fitted, source: Any, level: float | None, options: ReadOptions
) -> Iterator[tuple[pl.Series, Floats]]:
    """Yield the ids of each chunk, and its predictions with any bounds as columns."""
    if level is not None:
        fitted.need("covariance", "intervals")
        if not 0 < level < 1:
            raise ValueError(f"The interval is a probability between 0 and 1, not {level!r}.")
    group, columns = fitted.sums.layout.group, fitted.sums.layout.features
    known = pl.Enum(fitted.sums.groups)
    new_groups: set[str] = set()
    new_levels: dict[str, set[str]] = defaultdict(set)
    n_blank = 0
    with open_table(source, [group, *(column.name for column in columns)], options) as table:
        measured = [column.name for column in columns if column.kind != "category"]
        for rows in encode(Survey(table, None, measured, options), group, columns):
            # The index of an unknown group, −1, is that of the population's row.
            index = codes(rows.ids, known)
            new_groups.update(rows.ids.filter(index < 0).fill_null("").unique())
            for name, levels in rows.unknown.items():
                new_levels[name].update(levels)
            x = fitted.scaling.features(expand(fitted.sums.layout, rows.values), index)
            incomplete = np.isnan(rows.values).any(1)
            n_blank += int(incomplete.sum())
            yield rows.ids, _evaluate(fitted, x, index, level, incomplete)
    for notice in table.notices:
        warn(notice)
    if new_groups:
        warn(
            f"Used the population's coefficients for {plural(len(new_groups), 'group')} that "
            f"the model has not seen: {listing(in_order(new_groups))}."
        )
    for name, unseen in new_levels.items():
        if unseen:
            warn(
                f"Gave no prediction where {quote(name)} is {listing(in_order(unseen))}: the "
                "model has not seen such a category. Update it with rows that have it."
            )
    if n_blank:
        cause = "missing or has such a category" if any(new_levels.values()) else "missing"
        warn(f"Gave no prediction for {plural(n_blank, 'row')}, where a feature is {cause}.")


def _evaluate(
    fitted: Fitted, x: Floats, index: Any, level: float | None, incomplete: Any
) -> Floats:
    coef, scaling = fitted.estimates.coef, fitted.scaling
    values = np.where(incomplete, np.nan, np.einsum("ni,ni->n", x, coef[index]))[:, None]
    if level is not None:
        variance = fitted.variance(x, index) + fitted.need("noise_var", "intervals")[index]
        half = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)[:, None]
        values = np.hstack([values, values - half, values + half])
    return values * scaling.scale[-1] + (scaling.mean[-1] + scaling.anchors[index, -1:])
