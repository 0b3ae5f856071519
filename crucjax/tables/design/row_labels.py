"""Columns that only label the rows: ids, and the index that a frame was saved with."""

import re
from collections.abc import Sequence

from crucjax.tables.design.tally import Tally

_ID_NAME = re.compile(
    r"(?i:unnamed.*|column \d+|_*index.*|idx|row.?(names?|number|no)?|obs|n[or]\.?|#|(.*[\W_])?id)"
    r"|.*[a-z]I[dD]"
)
# What pandas, Arrow, R and SAS call an index. A suffix comes from saving and reading it again.
_INDEX = re.compile(
    r"(?i)(unnamed\W*0(_level_\d+)?|unnamed_+0|x?\.\.\.1|__index_level_\d+__|_?row.?names?_?|_n_)"
    r"([._]\d+|_[xy]|\.[xy])*"
)
# What a column without a name is called, wherever it stands.
_UNNAMED = re.compile(r"(?i)column \d+|unnamed\W*\d+.*|\.\.\.\d+|_duplicated_\d+")
# What R's fread, Stata, SAS, Spark and others call a column without a name, if it is the first.
_MADE_UP = re.compile(
    r"X(\.\d+|\.[xy])+|[Vv]1|(?i:var1|_c0|field1|column_?0*[01]|level_\d|index_[xy])"
)
# Names that an index may get, and that people also give to features.
_DOUBTFUL = re.compile(r"X|X_?1|F1|(?i:index|idx|row.?(n[or]|num|number|id|index))")
_POSSIBLE = _INDEX, _UNNAMED, _MADE_UP, _DOUBTFUL


def is_row_id(tally: Tally) -> bool:
    """Whether the column tells rows apart, and measures nothing."""
    if tally.distinct_share < 0.9 or tally.n_fractions or tally.kind == "date":
        return False
    if _ID_NAME.fullmatch(tally.name):
        return True
    if tally.kind == "category":
        return tally.n_values >= 10
    # A short run that does not start at 0 or 1 is more likely years.
    counts = tally.distinct_share == 1 and tally.most - tally.least + 1 == tally.n_values
    return counts and tally.n_values >= (10 if tally.least in (0, 1) else 200)


def _leads(name: str, columns: Sequence[str]) -> bool:
    """Whether only other indices come before a column."""
    before = columns[: columns.index(name)] if name in columns else columns
    return all(any(p.fullmatch(other) for p in _POSSIBLE) for other in before)


def _in_a_series(name: str, columns: Sequence[str], features: Sequence[str]) -> bool:
    """Whether the name is one of several, as V1 is beside V2, and X beside Y."""
    if name == "X":
        return "Y" in features
    numbered = re.fullmatch(r"(.*[^.\d])(\d+)", name)
    if numbered is None or name.startswith("level_"):
        return False
    return f"{numbered[1]}{int(numbered[2]) + 1:0{len(numbered[2])}}" in columns


def is_named_as_index(name: str, columns: Sequence[str]) -> bool:
    """Whether the name alone shows a saved index, whatever its cells are."""
    if _INDEX.fullmatch(name):
        return True
    # A table without any names has no index, and "Column 1" is what a person would write.
    if all(map(_UNNAMED.fullmatch, columns)) or name.startswith("Col"):
        return False
    return _UNNAMED.fullmatch(name) is not None and _leads(name, columns)


def may_be_index(tally: Tally, columns: Sequence[str], features: Sequence[str]) -> bool:
    """Whether the column has a name that an index may get, and cells that could label rows."""
    name = tally.name
    if not any(p.fullmatch(name) for p in _POSSIBLE) or _in_a_series(name, columns, features):
        return False
    if tally.kind != "number":
        return tally.kind == "date" and _leads(name, columns)
    if tally.least < 0 or tally.most - tally.least < 3:
        return False
    if tally.n_fractions:
        # R names the rows that a sample repeats 12, 12.1 and 12.2.
        resampled = 3 * tally.n_fractions < 2 * tally.n_values and tally.distinct_share == 1
        return resampled and _leads(name, columns)
    return _leads(name, columns) or tally.distinct_share == 1 or _runs(tally)


def acts_as_index(tally: Tally, columns: Sequence[str]) -> bool:
    """Whether such cells are in order, as in a subset or a stack, or stand where an index would."""
    unlikely = tally.kind == "date" or tally.distinct_share == 1 or _MADE_UP.fullmatch(tally.name)
    return _runs(tally) or (bool(unlikely) and _leads(tally.name, columns))


def _runs(tally: Tally) -> bool:
    steps = max(tally.n_values - 1, 1)
    return tally.n_rises >= 0.85 * steps or (tally.least <= 1 and tally.n_counts >= 0.7 * steps)
