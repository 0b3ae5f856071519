"""Predictions for the rows of a table, a chunk at a time. They need no JAX."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from crucjax.tables.design.columns import Floats, codes, encode, in_order
from crucjax.tables.design.curves import Beyond, expand
from crucjax.tables.design.infer import Survey
from crucjax.tables.engine.results import Fitted
from crucjax.tables.messages import listing, plural, quote, warn
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.open import open_table

# Values that differ by less than this share of their size differ by rounding.
_SAME = 1e-13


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
    n_blank, beyond = 0, Beyond(fitted.sums.layout)
    with open_table(source, [group, *(column.name for column in columns)], options) as table:
        unused = [column.name for column in fitted.sums.layout.outcomes]
        table.serve(fitted.sums.layout.kinds(outcomes=False), unused, fitted.sums.groups)
        measured = [column.name for column in columns if column.kind != "category"]
        for rows in encode(Survey(table, None, measured, options), group, columns):
            # The index of an unknown group, −1, is that of the population's row.
            index = codes(rows.ids, known)
            new_groups.update(rows.ids.filter(index < 0).fill_null("").unique())
            for name, levels in rows.unknown.items():
                new_levels[name].update(levels)
            z = expand(fitted.sums.layout, rows.values)
            incomplete = np.isnan(rows.values).any(1)
            n_blank += int(incomplete.sum())
            beyond.add(rows.values[~incomplete])
            yield rows.ids, _evaluate(fitted, z, index, level, incomplete)
    for notice in table.notices:
        warn(notice)
    for outside in beyond.describe():
        warn(
            f"{outside}. The curve is held flat there, and intervals do not allow for its bending."
        )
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
