"""Each group's sums of products, gathered on the host a chunk at a time."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.sparse import csr_array

from crucjax.tables.design.columns import Floats, Layout, codes, encode, in_order
from crucjax.tables.design.infer import Survey
from crucjax.tables.messages import listing, option, plural, progress, quote, warn
from crucjax.tables.read import limits

N_FOLDS = 5
_ROWS_BETWEEN_REPORTS = 2_000_000

Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Sums:
    """All that a model keeps of its rows.

    Attributes:
        groups: The ids of the groups that have rows, in order.
        shift: Taken from every row z = (1, terms, target), so that large values lose no digits.
        products: The sum of `weight·z·zᵀ` over the shifted rows, (folds, groups, len(z), len(z)).
        rows: How many rows each group has.
        n_left_out: The rows that had a missing value.
        missing: How many cells of each column were missing.
        notices: What was assumed or left out in reading.
    """

    layout: Layout
    groups: tuple[str, ...]
    shift: Floats
    products: Floats
    rows: Integers
    n_left_out: int
    missing: dict[str, int]
    notices: tuple[str, ...]

    def over(self, layout: Layout, groups: Sequence[str]) -> tuple[Floats, Floats, Integers]:
        """The shift, products and rows for other categories and groups; new ones hold zeros."""
        own = {term: index for index, term in enumerate(self.layout.terms, 1)}
        terms = np.array([0, *(own.get(term, -1) for term in layout.terms), len(own) + 1])
        index = codes(pl.Series(groups, dtype=pl.String), pl.Enum(self.groups))
        products = self.products[:, index[:, None, None], terms[:, None], terms]
        products[:, index < 0] = products[:, :, terms < 0] = products[..., terms < 0] = 0
        shift, rows = self.shift[terms], self.rows[index]
        return np.where(terms < 0, 0, shift), products, np.where(index < 0, 0, rows)


def describe_missing(sums: Sums) -> str:
    """As in "'price' 12, 'sales' 3"."""
    return ", ".join(f"{quote(name)} {n:,}" for name, n in Counter(sums.missing).most_common(5))


def gather(
    survey: Survey, layout: Layout, n_folds: int = 1, seed: int = 0, shift: Floats | None = None
) -> Sums:
    """Add up the complete rows of a surveyed table, and warn of all that was left out."""
    table, groups, width = survey.table, in_order(survey.groups), len(layout.terms) + 2
    limits.check_sums(len(groups), width, n_folds)
    products = np.zeros((n_folds, len(groups), width, width))
    counts, known = np.zeros(len(groups), np.int64), pl.Enum(groups)
    missing: Counter[str] = Counter()
    n_left_out = n_read = 0
    for rows in encode(survey, layout.group, layout.features + layout.outcomes):
        weights = np.ones(len(rows.ids)) if layout.weights is None else rows.values[:, -1]
        if (weights < 0).any():
            row = (weights < 0).argmax()
            problem = f"the weight {weights[row]:g} in {quote(layout.weights)} is negative."
            raise table.error(rows.places[row], problem)
        missing += Counter({name: int(mask.sum()) for name, mask in rows.missing.items()})
        incomplete = np.logical_or.reduce([*rows.missing.values()])
        n_left_out += int(incomplete.sum())
        if (kept := ~incomplete & (weights > 0)).any():
            index = codes(rows.ids, known)[kept]
            z = np.column_stack([np.ones(len(index)), rows.values[kept, : width - 1]])
            if index.min() < 0 or np.isnan(z).any():
                raise ValueError(f"{table.name} changed while it was being read.")
            shift = _typical(z, layout) if shift is None else shift
            cells = _deal(index, counts, n_folds, seed) * len(groups) + index
            _add_products(products.reshape(-1, width, width), cells, z - shift, weights[kept])
            np.add.at(counts, index, 1)
        if (n_read + len(kept)) // _ROWS_BETWEEN_REPORTS > n_read // _ROWS_BETWEEN_REPORTS:
            progress(f"Summed {n_read + len(kept):,} of {survey.n_rows:,} rows")
        n_read += len(kept)

    _note_lookalikes(survey, groups)
    for notice in table.notices:
        warn(notice)
    shift = np.zeros(width) if shift is None else shift
    notices = tuple(table.notices)
    sums = Sums(layout, groups, shift, products, counts, n_left_out, dict(missing), notices)
    if counts.any() and n_left_out > counts.sum():
        warn(
            f"Left out {plural(n_left_out, 'row')} of {n_read:,} for missing values "
            f"({describe_missing(sums)}). To keep them, leave a column out of {option('features')}."
        )
    return _without_empty(sums)


def _note_lookalikes(survey: Survey, groups: Sequence[str]) -> None:
    ids = pl.Series(groups, dtype=pl.String)
    alike = ids.filter(ids.str.strip_chars().str.to_lowercase().is_duplicated())
    if len(alike):
        survey.table.note(
            f"Kept apart groups whose ids differ only in spaces or case: {listing([*alike])}."
        )


def _typical(z: Floats, layout: Layout) -> Floats:
    """A value that occurs, unlike the mean, leaves whole numbers and constants exact."""
    measured = [False, *(level is None for _, level in layout.terms), True]
    return np.where(measured, np.quantile(z, 0.5, axis=0, method="lower"), 0)


def _deal(index: Integers, dealt: Integers, n_folds: int, seed: int) -> Integers:
    """Each row's fold. Every `n_folds` successive rows of a group go to all folds, shuffled.

    The shuffle is a hash of the group and the turn, so it does not depend on where chunks end.
    """
    if n_folds == 1:
        return np.zeros_like(index)
    within = pl.DataFrame({"group": index}).select(pl.int_range(pl.len()).over("group"))
    turn, seat = np.divmod(dealt[index] + within.to_series().to_numpy(), n_folds)
    state = np.full(len(index), seed, np.uint64)
    for part in (index, turn, turn):
        state = (state + np.uint64(0x9E3779B97F4A7C15)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(31))) + part.astype(np.uint64)
    orders = np.array(list(itertools.permutations(range(n_folds))))
    return orders[(state >> np.uint64(20)) % np.uint64(len(orders)), seat]


def _add_products(products: Floats, cells: Integers, z: Floats, weights: Floats) -> None:
    """Add each row's `weight·z·zᵀ` to its cell, without ever holding them all."""
    used, local = np.unique(cells, return_inverse=True)
    members = csr_array((weights, (local, np.arange(len(z)))), shape=(len(used), len(z)))
    for j in range(z.shape[1]):
        block = members @ (z[:, j:] * z[:, j, None])
        products[used, j, j:] += block
        products[used, j + 1 :, j] += block[:, 1:]


def _without_empty(sums: Sums) -> Sums:
    """Drop the groups and categories that only incomplete rows had."""
    totals = dict(zip(sums.layout.terms, sums.products[:, :, 0, 1:-1].sum((0, 1)), strict=True))
    layout = sums.layout.with_levels(
        {
            column.name: [level for level in column.levels if totals[column.name, level] > 0]
            for column in sums.layout.features
        }
    )
    if layout == sums.layout and sums.rows.all():
        return sums
    groups = tuple(itertools.compress(sums.groups, sums.rows))
    shift, products, rows = sums.over(layout, groups)
    return Sums(layout, groups, shift, products, rows, sums.n_left_out, sums.missing, sums.notices)


def merge(old: Sums, new: Sums) -> Sums:
    """The sums of both sets of rows, which must have been taken about the same shift."""
    pairs = zip(old.layout.features, new.layout.features, strict=True)
    layout = old.layout.with_levels({a.name: a.levels + b.levels for a, b in pairs})
    groups = in_order(old.groups + new.groups)
    limits.check_sums(len(groups), len(layout.terms) + 2, 1)
    shift, products, rows = old.over(layout, groups)
    if new.groups:
        _, more_products, more_rows = new.over(layout, groups)
        products, rows = products + more_products, rows + more_rows
    missing = dict(Counter(old.missing) + Counter(new.missing))
    notices = tuple(dict.fromkeys(old.notices + new.notices))
    n_left_out = old.n_left_out + new.n_left_out
    return Sums(layout, groups, shift, products, rows, n_left_out, missing, notices)
