"""Which rows a comparison tests on, and which of the others may choose a size."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import polars as pl

from crucjax.tables.design.columns import Column, Layout, codes, in_order, read_cells
from crucjax.tables.design.infer import Survey
from crucjax.tables.design.rows import encode
from crucjax.tables.design.sums import N_FOLDS, Integers, Sums
from crucjax.tables.messages import listing, option, plural, quote, warn


@dataclass(frozen=True)
class Trial:
    """One test of a method.

    Attributes:
        test: The fold that is scored.
        validation: The folds whose error chooses the size.
        hidden: The folds that neither a fit nor a choice may see, with the test among them.
    """

    test: int
    validation: tuple[int, ...]
    hidden: tuple[int, ...]


# Validating on the folds beside the test lets each fit without two of them serve both.
CROSSED = tuple(Trial(f, ((f - 1) % N_FOLDS, (f + 1) % N_FOLDS), (f,)) for f in range(N_FOLDS))
# In time there is one split. Its latest rows make several folds, by group, only to give an error.
_EARLY, _LATER, _LATEST = 0, 1, tuple(range(2, 2 + N_FOLDS))
FORWARD = tuple(Trial(fold, (_LATER,), _LATEST) for fold in _LATEST)
N_FORWARD_FOLDS = 2 + N_FOLDS


def _shuffled(n_groups: int, seed: int) -> Integers:
    return np.random.default_rng(seed).permutation(n_groups) % N_FOLDS


def by_groups(sums: Sums, seed: int) -> Sums:
    """The sums with each group whole in one fold. The given ones must not be used again."""
    if (n_groups := len(sums.groups)) < N_FOLDS:
        raise ValueError(
            f"Holding out groups needs at least {N_FOLDS} of them, and the table has "
            f"{plural(n_groups, 'group')}."
        )
    whole, products = sums.all_folds, sums.products
    products[:] = 0
    products[folds := _shuffled(n_groups, seed), np.arange(n_groups)] = whole
    kept = sums.kept and dataclasses.replace(sums.kept, fold=folds[sums.kept.index])
    return dataclasses.replace(sums, products=products, kept=kept)


def by_time(survey: Survey, layout: Layout, time: str, seed: int) -> Integers:
    """The fold of every row, for `FORWARD`. Rows of a group that share a time stay together."""
    table, time = survey.table, survey.table.spelled(time)
    if time in (*layout.group_columns, layout.target):
        raise ValueError(f"{quote(time)} is the group or the target, so it cannot be the time too.")
    known, index, complete = pl.Enum(in_order(survey.groups)), [], []
    for rows in encode(survey, layout):
        complete.append(rows.used)
        index.append(codes(rows.ids, known))
    kept = np.concatenate(complete)
    frame = pl.DataFrame(
        {"group": np.concatenate(index), "time": _times(survey, layout, time, kept)}
    ).filter(kept)

    latest = _last(frame, N_FOLDS)
    if not latest.any():
        raise ValueError(
            f"No group of {table.name} has complete rows at two values of {quote(time)}, so there "
            "is no later row to test on."
        )
    folds = np.where(
        latest, _LATEST[0] + _shuffled(len(survey.groups), seed)[frame["group"]], _EARLY
    )
    folds[~latest] = np.where(_last(frame.filter(~latest), N_FOLDS - 1), _LATER, _EARLY)
    if not (folds == _LATER).any():
        warn(
            f"No group has three values of {quote(time)}, so no rows are left to choose a size by. "
            "Methods that have one got the size that pools most."
        )
    every = np.zeros(len(kept), np.int64)
    every[kept] = folds
    return every


def _times(survey: Survey, layout: Layout, time: str, needed: np.ndarray) -> np.ndarray:
    table = survey.table
    if time not in survey.tallies:
        table.expect({time: "number"})
        survey = Survey(table, layout.group_columns, [time], survey.options)
    tally = survey.tallies[time]
    if not tally.usable or tally.kind == "category":
        raise ValueError(
            f"{table.name}: the time column {quote(time)} must hold numbers or dates, but holds "
            f"{listing(sorted(tally.levels), 3) or tally.dtype}. For dates that were not "
            f"recognized, set {option('date_format')}."
        )
    times, start = np.empty(len(needed)), 0
    for rows in read_cells(survey, [Column(time, tally.kind)]):
        part = slice(start, start := start + len(rows.ids))
        times[part] = rows.numbers[time]
        if (lacking := rows.missing[time] & needed[part]).any():
            problem = f"the time in {quote(time)} is missing. Fill it in, or remove the row."
            raise table.error(rows.places[lacking.argmax()], problem)
    return times


def _last(frame: pl.DataFrame, n_parts: int) -> np.ndarray:
    """The rows in the last of each group's parts, rounded up; but never those at its first time."""
    time = pl.col("time")
    late = time.rank("max").cast(pl.Int64) * n_parts > pl.len().cast(pl.Int64) * (n_parts - 1)
    return frame.select((late & (time > time.min())).over("group")).to_series().to_numpy()
