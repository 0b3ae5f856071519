"""Refuse a table with too many features at a glance, since typing each column takes long."""

from collections.abc import Sequence
from contextlib import closing

import polars as pl

from crucjax.tables.design.groups import join
from crucjax.tables.read import limits
from crucjax.tables.read.table import Chunk, Table

_SAMPLE_CELLS = 50_000
_LEAST_ROWS = 20
_BATCH = 5_000
# No table has more row ids than this.
_MOST_ROW_IDS = 20
# Cells like these may be numbers, dates or missing values, in some spelling.
_NO_CATEGORY = r"\d\D+\d|\d{4}|^\W*\d|^\W*$|(?i)^\W*(n.?a|nan|null)\W*$"


def refuse_wide(table: Table, group: Sequence[str], names: Sequence[str], named: bool) -> None:
    """Raise if the first rows already prove that these columns make too many terms.

    Unless the columns are `named`, those that are constant, row ids or names for the group will be
    left out. So a column counts only if the rows show that it is none of these.
    """
    if named:
        limits.check_features(len(names), "at least ")
    if len(names) * limits.CATEGORIES <= limits.COEFFICIENTS:
        return
    sure = unsure = 0
    for start in range(0, len(names), _BATCH):
        batch = names[start : start + _BATCH]
        with closing(table.chunks([*group, *batch])) as chunks:
            if (chunk := next(chunks, None)) is None:
                return
        lengths = {min(max(_SAMPLE_CELLS // len(batch), _LEAST_ROWS), len(chunk.places))}
        # Columns that are mostly zero need more rows to show that they vary.
        if len(names) > limits.COEFFICIENTS:
            lengths.add(len(chunk.places))
        for n_rows in sorted(lengths):
            more, maybe = _count(chunk, group, batch, n_rows, named)
            limits.check_features(sure + more + max(unsure + maybe - _MOST_ROW_IDS, 0), "at least ")
        sure, unsure = sure + more, unsure + maybe


def _count(
    chunk: Chunk, group: Sequence[str], names: Sequence[str], n_rows: int, named: bool
) -> tuple[int, int]:
    """The terms that some first rows prove, and the columns of numbers that may be row ids."""
    sample = {name: _text(raw.head(n_rows)) for name, raw in chunk.columns.items()}
    cell, place = pl.col("cell"), pl.int_range(pl.len())
    cells = pl.DataFrame({"cell": pl.concat(sample[name] for name in names)}).select(
        cell.str.strip_chars().str.normalize("NFC").str.to_lowercase(),
        column=place // n_rows,
        group=pl.lit(join([sample[name] for name in group])).gather(place % n_rows),
    )
    number = cell.str.replace(",", ".").cast(pl.Float64, strict=False).fill_nan(None).drop_nulls()
    words = cell.filter(~cell.str.contains(_NO_CATEGORY))
    columns = cells.group_by("column").agg(
        numeric=number.len() > words.len(),
        worded=2 * words.len() > n_rows,
        n_numbers=number.n_unique(),
        n_words=words.n_unique(),
        # A row id is whole, and hardly ever repeats.
        measures=(number != number.floor()).any() | (2 * number.n_unique() <= number.len()),
        repeats=2 * words.n_unique() <= words.len(),
        n_groups=pl.col("group").n_unique(),
        n_pairs=pl.struct("group", "cell").n_unique(),
    )
    terms = (
        pl.when("numeric", pl.col("n_numbers") > 1, pl.col("measures") | named)
        .then(1)
        .when("worded", "repeats", pl.col("n_words") > 1, pl.col("n_pairs") > pl.col("n_groups"))
        .then("n_words")
    )
    doubtful = (terms.is_null() & pl.col("numeric") & (pl.col("n_numbers") > 1)).sum()
    sure, unsure = columns.select(sure=terms.sum(), unsure=doubtful).row(0)
    return sure, unsure


def _text(raw: pl.Series) -> pl.Series:
    if raw.dtype.is_numeric() or raw.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Boolean):
        return raw.cast(pl.String)
    return pl.Series([None] * len(raw), dtype=pl.String)
