"""Each group's sums of products, gathered on the host a chunk at a time."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.sparse import csr_array

from crucjax.tables.design.columns import Floats, Layout, codes, in_order
from crucjax.tables.design.curves import Beyond, expand
from crucjax.tables.design.infer import Survey
from crucjax.tables.design.kept import Integers, Kept
from crucjax.tables.design.outliers import Extremes
from crucjax.tables.design.products import blocks, moments, moved
from crucjax.tables.design.rows import Rows, encode
from crucjax.tables.design.spellings import note_lookalikes
from crucjax.tables.design.traits import check_constant, recoded
from crucjax.tables.messages import option, plural, progress, quote, warn

N_FOLDS = 5
_ROWS_BETWEEN_REPORTS = 2_000_000
# With more products than this in a cell, a matrix product for each is faster than one sparse sum.
_WORK_OF_A_CALL = 20_000


@dataclass(frozen=True, eq=False)
class Sums:
    """All that a model keeps of its rows.

    Attributes:
        groups: The ids of the groups that have rows, in order.
        origins: Taken from each row z of a group, so that no digits are lost, (groups, len(z)).
        products: The sum of `weight·z·zᵀ` about the origins, (folds, groups, len(z), len(z)).
        rows: How many rows each group has.
        n_left_out: The rows that had a missing value.
        missing: How many cells of each column were missing.
        notices: What was assumed or left out in reading.
        weight_unit: What the table's weights were divided by: their mean, if they are relative.
        log_weights: If so, the sum of their logarithms before that, which the likelihood needs.
        traits: Each group's values for `Layout.trait_labels`, if there are membership columns.
        kept: The rows, while a family other than the Gaussian is being fitted. Its `products` are
            those of the target as it is, while a Gaussian target has any offset taken from it.
    """

    layout: Layout
    groups: tuple[str, ...]
    origins: Floats
    products: Floats
    rows: Integers
    n_left_out: int
    missing: dict[str, int]
    notices: tuple[str, ...]
    weight_unit: float = 1.0
    log_weights: float = 0.0
    traits: Floats | None = None
    kept: Kept | None = None

    def over(self, layout: Layout, groups: Sequence[str]) -> "Sums":
        """A copy for other categories and groups, or without curves. New ones hold zeros."""
        own = {slot: index for index, slot in enumerate(self.layout.slots)}
        slots = np.array([own.get(slot, -1) for slot in layout.slots])
        index = codes(pl.Series(groups, dtype=pl.String), pl.Enum(self.groups))
        products = self.products[:, index[:, None, None], slots[:, None], slots]
        products[:, index < 0] = products[:, :, slots < 0] = products[..., slots < 0] = 0
        traits, kept = self.traits, self.kept
        if traits is not None:
            traits = np.where(index[:, None] < 0, 0, recoded(traits, self.layout, layout)[index])
        if kept is not None:
            places = codes(pl.Series(self.groups, dtype=pl.String), pl.Enum(groups))
            kept = kept.over(places, slots[:-1])
        return dataclasses.replace(
            self,
            traits=traits,
            kept=kept,
            layout=layout,
            groups=tuple(groups),
            origins=np.where(slots < 0, 0, self.origins[index[:, None], slots]),
            products=np.ascontiguousarray(products),
            rows=np.where(index < 0, 0, self.rows[index]),
        )

    @property
    def all_folds(self) -> Floats:
        """The products of all rows, (groups, len(z), len(z)). With one fold it is not a copy."""
        return self.products[0] if len(self.products) == 1 else self.products.sum(0)

    @property
    def rows_per_weight(self) -> Floats:
        """How many rows a unit of weight is in each group. Relative weights repeat no row."""
        if not self.layout.relative_weights:
            return np.ones(len(self.groups))
        return self.rows / self.products[:, :, 0, 0].sum(0)

    def without_rows(self) -> "Sums":
        """What a model keeps. If the rows were needed, the sums do no more than count them."""
        if self.kept is None:
            return self
        products = np.zeros_like(self.products)
        products[..., 0, 0] = self.products[..., 0, 0]
        traits = None if self.traits is None else np.zeros_like(self.traits)
        origins = np.zeros_like(self.origins)
        return dataclasses.replace(
            self, origins=origins, products=products, traits=traits, kept=None
        )

    def settled(self) -> "Sums":
        """The sums in one fold, about the groups' means. This one must not be used again.

        The first origins are actual rows, which a saved model must not hold.
        """
        products, origins = self.all_folds, self.origins.copy()
        origins += moments(products, origins)[0] * _shifted(self.layout)
        for block in blocks(*origins.shape):
            products[block] = moved(products[block], self.origins[block], origins[block])
        kept = self.kept and dataclasses.replace(self.kept, fold=np.zeros_like(self.kept.fold))
        return dataclasses.replace(self, origins=origins, products=products[None], kept=kept)


def _shifted(layout: Layout) -> NDArray[np.bool_]:
    """The entries of z that have an origin: the plain numbers, the curves' bases and the target."""
    shifted = np.ones(len(layout.slots), bool)
    shifted[: len(layout.terms) + 1] = [False, *(level is None for _, level in layout.terms)]
    return shifted


def describe_missing(sums: Sums) -> str:
    """As in "'price' 12, 'sales' 3"."""
    return ", ".join(f"{quote(name)} {n:,}" for name, n in Counter(sums.missing).most_common(5))


def gather(
    survey: Survey,
    layout: Layout,
    n_folds: int = 1,
    seed: int = 0,
    old: Sums | None = None,
    folds: Integers | None = None,
) -> Sums:
    """Add up a surveyed table's complete rows, with any `old` ones, and warn of all that is odd.

    Rows are dealt into the folds at random, unless `folds` gives that of every row of the table.
    """
    table, width = survey.table, len(layout.slots)
    groups = in_order([*survey.groups, *(old.groups if old else ())], len(layout.group_parts) or 1)
    if old:
        start = old.over(layout, groups)
        start.products[...] *= old.weight_unit
    else:
        zeros = np.zeros((len(groups), width)), np.zeros((n_folds, len(groups), width, width))
        start = Sums(layout, groups, *zeros, np.zeros(len(groups), np.int64), 0, {}, ())
        if layout.membership:
            traits = np.zeros((len(groups), len(layout.trait_labels)))
            start = dataclasses.replace(start, traits=traits)
    origins, products, counts = start.origins, start.products, start.rows
    known, shifted, extremes = pl.Enum(groups), _shifted(layout), Extremes(layout, len(groups))
    beyond = Beyond(layout)
    missing: Counter[str] = Counter()
    n_left_out = n_read = n_kept = 0
    log_weights = start.log_weights
    seen = {name: set(old.layout.levels[name] if old else ()) for name in layout.levels}
    chunks: list[Kept] = []
    is_binary = not old and layout.family == "gaussian"
    for rows in encode(survey, layout):
        missing += Counter({name: int(mask.sum()) for name, mask in rows.missing.items()})
        n_left_out += int(np.logical_or.reduce([*rows.missing.values()]).sum())
        if (kept := rows.used).any():
            assert rows.target is not None
            index, values = codes(rows.ids, known)[kept], rows.values[kept]
            target, weights = rows.target[kept], rows.weights[kept]
            z = np.column_stack([expand(layout, values), target])
            is_binary = is_binary and bool(((target == 0) | (target == 1)).all())
            if rows.offset is not None and layout.family == "gaussian":
                z[:, -1] -= rows.offset[kept]
            if index.min() < 0 or np.isnan(z).any():
                raise ValueError(f"{table.name} changed while it was being read.")
            extremes.add(index, z, rows.places[kept])
            beyond.add(values)
            # A value that occurs, unlike a mean, leaves whole numbers and constants exact.
            fresh = np.flatnonzero(counts[index] == 0)
            first = fresh[np.unique(index[fresh], return_index=True)[1]]
            origins[index[first]] = z[first] * shifted
            if start.traits is not None:
                start.traits[index[first]] = rows.traits[kept][first]
                check_constant(table, layout, rows, start.traits, index)
            for name, found in _levels_used(layout, rows).items():
                seen[name] |= found
            if folds is None:
                fold = _deal(index, counts, n_folds, seed)
            else:
                fold = folds[n_read : n_read + len(kept)][kept]
            if layout.family != "gaussian":
                trials, offset = (a if a is None else a[kept] for a in (rows.trials, rows.offset))
                chunks.append(Kept(index, z[:, :-1].copy(), target, weights, trials, offset, fold))
            z -= origins[index]
            _add_products(
                products.reshape(-1, width, width), fold * len(groups) + index, z, weights
            )
            np.add.at(counts, index, 1)
            n_kept += len(index)
            log_weights += float(np.log(weights).sum()) if layout.relative_weights else 0
        if (n_read + len(kept)) // _ROWS_BETWEEN_REPORTS > n_read // _ROWS_BETWEEN_REPORTS:
            progress(f"Summed {n_read + len(kept):,} of {survey.n_rows:,} rows")
        n_read += len(kept)

    unit = 1.0
    if layout.relative_weights and counts.any():
        products /= (unit := float(products[:, :, 0, 0].sum() / counts.sum()))
    whole = Kept.joined(chunks) if chunks else None
    chunks.clear()
    sums = dataclasses.replace(
        start,
        kept=whole and dataclasses.replace(whole, weights=whole.weights / unit),
        n_left_out=n_left_out,
        missing=dict(missing),
        weight_unit=unit,
        log_weights=log_weights,
    )
    _note_lookalikes(survey, layout, groups)
    if n_kept:
        extremes.note(table, groups, origins, sums.all_folds)
    if is_binary and n_kept and (products[..., -1, -1].any() or np.ptp(origins[counts > 0, -1])):
        table.note(
            f"The target {quote(layout.target)} is always 0 or 1, and a line can predict values "
            f"outside that range. For probabilities, set {option('family')} to binomial."
        )
    for outside in beyond.describe() if old else ():
        table.note(
            f"In an update, {outside}. The curve is held flat there, so the lines bend to make up "
            "for it, which can spoil predictions even inside that range. Fit again on all rows."
        )
    for notice in table.notices:
        warn(notice)
    if n_left_out > n_kept > 0:
        warn(
            f"Left out {plural(n_left_out, 'row')} of {n_read:,} for missing values "
            f"({describe_missing(sums)}). To keep them, leave a column out of {option('features')}."
        )
    sums = dataclasses.replace(
        sums,
        n_left_out=start.n_left_out + n_left_out,
        missing=dict(Counter(start.missing) + missing),
        notices=tuple(dict.fromkeys([*start.notices, *table.notices])),
    )
    return _without_empty(sums, seen) if sums.rows.any() else dataclasses.replace(sums, groups=())


def _levels_used(layout: Layout, rows: Rows) -> dict[str, set[str]]:
    counts = {
        name: np.bincount(places[rows.used].astype(np.int64))
        for name, places in rows.cells.codes.items()
    }
    return {name: set(itertools.compress(layout.levels[name], n)) for name, n in counts.items()}


def _note_lookalikes(survey: Survey, layout: Layout, groups: Sequence[str]) -> None:
    table, day = survey.table, survey.options.date_format
    for name, ids in () if layout.by_row else layout.id_columns(groups):
        what = f"groups whose ids in {quote(name)}" if layout.group_parts else "groups whose ids"
        note_lookalikes(table, what, list(dict.fromkeys(ids)), day)
    for name, levels in layout.levels.items():
        note_lookalikes(table, f"categories of {quote(name)} that", levels, day)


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
    if len(z) * z.shape[1] ** 2 > _WORK_OF_A_CALL * len(used):
        ends = np.cumsum(np.bincount(local))[:-1]
        for cell, rows in zip(used, np.split(np.argsort(local, kind="stable"), ends), strict=True):
            product = z[rows].T @ (weights[rows, None] * z[rows])
            products[cell] += (product + product.T) / 2
        return
    members = csr_array((weights, (local, np.arange(len(z)))), shape=(len(used), len(z)))
    for j in range(z.shape[1]):
        block = members @ (z[:, j:] * z[:, j, None])
        products[used, j, j:] += block
        products[used, j + 1 :, j] += block[:, 1:]


def _without_empty(sums: Sums, levels: dict[str, set[str]]) -> Sums:
    """Drop the groups and categories that only incomplete rows had."""
    layout = sums.layout.with_levels(levels)
    if layout == sums.layout and sums.rows.all():
        return sums
    return sums.over(layout, tuple(itertools.compress(sums.groups, sums.rows)))
