"""The first pass over a table: what each column holds, and how its values are spelled."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from crucjax.tables.design import cells
from crucjax.tables.messages import listing, option, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read import limits
from crucjax.tables.read.table import Places, Table

_ID_NAME = re.compile(
    r"(?i:unnamed.*|column \d+|_*index.*|idx|row.?(names?|number|no)?|obs|n[or]\.?|#|(.*[\W_])?id)"
    r"|.*[a-z]I[dD]"
)

Cell = tuple[int, str]


@dataclass
class Tally:
    """What one column has held so far, in memory that does not grow with the rows."""

    name: str
    date_format: str | None
    dtype: pl.DataType = field(default_factory=pl.Null)
    n_values: int = 0
    n_numbers: int = 0
    levels: set[str] = field(default_factory=set)  # all of them, or over the limit
    distinct_share: float = 0.0  # in the first chunk that has values
    whole: bool = True
    least: float = np.inf
    most: float = -np.inf
    marks: Counter[str] = field(default_factory=Counter)  # cells that need each decimal mark
    two_ways: Cell | None = None
    currencies: set[str] = field(default_factory=set)
    dates: Counter[str] = field(default_factory=Counter)  # cells that fit each format
    first_date: Cell | None = None

    def add(self, raw: pl.Series, places: Places) -> None:
        """Take in a chunk."""
        self.dtype = raw.dtype
        if not self.usable:
            return
        if len(self.levels) <= 2 * limits.CATEGORIES:
            seen = cells.labels(raw.unique(), literal=True).drop_nulls().unique()
            self.levels.update(seen.head(2 * limits.CATEGORIES + 1))
        present = ~cells.is_missing(raw)
        raw, places = raw.filter(present), places[present.to_numpy()]
        if not self.n_values and len(raw):
            self.distinct_share = raw.n_unique() / len(raw)
        self.n_values += len(raw)
        numbers = cells.numbers(raw, ".")
        if raw.dtype == pl.String:
            numbers = self._add_text(raw, numbers, places)
        found = numbers.drop_nulls().to_numpy()
        self.n_numbers += len(found)
        self.whole &= bool((found == np.floor(found)).all())
        self.least = found.min(initial=self.least)
        self.most = found.max(initial=self.most)

    def _add_text(self, raw: pl.Series, point: pl.Series, places: Places) -> pl.Series:
        numbers = point
        # Once the point is proven, a chunk of plain numbers has nothing more to tell.
        if point.null_count() or not self.marks["."] or self.marks[","]:
            comma = cells.numbers(raw, ",")
            self.marks["."] += int((point.is_not_null() & comma.is_null()).sum())
            self.marks[","] += int((comma.is_not_null() & point.is_null()).sum())
            if self.two_ways is None and (differ := (point != comma).arg_true()).len():
                self.two_ways = places[differ[0]], raw[differ[0]]
            numbers = point.fill_null(comma)
            signs = raw.filter(numbers.is_not_null()).str.extract(cells.CURRENCY, 0)
            self.currencies.update(signs.drop_nulls().unique())
        words = numbers.is_null()
        text, places = raw.filter(words), places[words.to_numpy()]
        for day in {*cells.date_formats(text.unique()), self.date_format} - {None}:
            if (fits := cells.dates(text, day).is_not_null().arg_true()).len():
                self.dates[str(day)] += len(fits)
                self.first_date = self.first_date or (places[fits[0]], text[fits[0]])
        return numbers

    @property
    def usable(self) -> bool:
        """Whether each cell is a single value, and not a list or an object."""
        return not (self.dtype.is_nested() or self.dtype in (pl.Object, pl.Binary))

    @property
    def kind(self) -> str:
        """What most of the cells are. The others are then errors, and not categories."""
        if self.dtype in (pl.Boolean, pl.Categorical, pl.Enum):
            return "category"
        if self.dtype in (pl.Date, pl.Datetime):
            return "date"
        if 2 * max(self.dates.values(), default=0) > self.n_values:
            return "date"
        return "number" if 2 * self.n_numbers >= self.n_values > 0 else "category"

    @property
    def is_plain(self) -> bool:
        """Whether the column is proven to hold numbers with a decimal point, and no categories."""
        proven = self.marks["."] > 0 and not self.marks[","] and not self.dates
        return proven and self.n_numbers == self.n_values and len(self.levels) > limits.CATEGORIES

    def is_constant(self, literal: bool) -> bool:
        """Whether the column has at most one value. If `literal`, "NA" is a category."""
        if self.kind == "number" and self.n_numbers == self.n_values:
            return self.least == self.most
        return len(self.categories(literal)) < 2

    def categories(self, literal: bool) -> set[str]:
        """The distinct values, or more of them than the limit."""
        return set(cells.labels(pl.Series([*self.levels], dtype=pl.String), literal).drop_nulls())

    @property
    def is_row_id(self) -> bool:
        """Whether the column tells rows apart, and measures nothing."""
        if self.distinct_share < 0.9 or not self.whole or self.kind == "date":
            return False
        if _ID_NAME.fullmatch(self.name):
            return True
        if self.kind == "category":
            return self.n_values >= 10
        # A short run that does not start at 0 or 1 is more likely years.
        counts = self.distinct_share == 1 and self.most - self.least + 1 == self.n_values
        return counts and self.n_values >= (10 if self.least in (0, 1) else 200)


class Survey:
    """The tallies of some columns, and the ids of the groups."""

    def __init__(
        self, table: Table, group: str | None, names: Sequence[str], options: ReadOptions
    ) -> None:
        self.table, self._options = table, options
        self.tallies = {name: Tally(name, options.date_format) for name in names}
        self.groups: set[str] = set()
        self.n_rows = 0
        # For each column of words, its value in each group, for as long as there is only one.
        self._per_group: dict[str, dict[str, str]] = {name: {} for name in names}
        wanted = [*names] if group is None else [group, *names]
        for chunk in table.chunks(wanted) if wanted else ():
            self.n_rows += len(chunk.places)
            for name, tally in self.tallies.items():
                tally.add(chunk.columns[name], chunk.places)
            table.plain = {name for name, tally in self.tallies.items() if tally.is_plain}
            if group is not None:
                self._add_groups(group_ids(table, group, chunk.columns[group]), chunk.columns)

    def _add_groups(self, ids: pl.Series, columns: dict[str, pl.Series]) -> None:
        self.groups.update(ids.drop_nulls().unique())
        for name, known in list(self._per_group.items()):
            tally = self.tallies[name]
            if tally.usable and tally.kind == "category":
                pairs = pl.DataFrame({"id": ids, "value": cells.labels(columns[name], False)})
                rows = pairs.drop_nulls().unique().iter_rows()
                if all(known.setdefault(id_, value) == value for id_, value in rows):
                    continue
            del self._per_group[name]

    def names_groups(self, name: str) -> bool:
        """Whether a column of words is only another name for the group."""
        known = self._per_group.get(name, {})
        return len(set(known.values())) == len(known) == len(self.groups) > 1

    def decimal(self, name: str) -> str:
        """A column's decimal mark: the one it needs, or else the one its neighbors need."""
        tally = self.tallies[name]
        if len(tally.currencies) > 1:
            raise ValueError(
                f"{self.table.name}: the column {quote(name)} mixes the currencies "
                f"{listing(sorted(tally.currencies))}. Convert it to one."
            )
        if self._options.decimal:
            return self._options.decimal
        if tally.marks.total():
            return "," if tally.marks[","] > tally.marks["."] else "."
        if tally.two_ways is None:
            return "."
        numeric = [other for other in self.tallies.values() if other.kind == "number"]
        needed = {mark for other in numeric for mark in +other.marks}
        place, cell = tally.two_ways
        if len(needed) == 1:
            return needed.pop()
        if self.table.favors_point and "." in cell and not needed:
            return "."
        raise self.table.error(
            place,
            f"{quote(cell)} in the column {quote(name)} could have decimals or thousands, and no "
            f"other number settles it. Give the decimal mark with {option('decimal')}.",
        )

    def date_format(self, name: str) -> str | None:
        """The format that most of a column's dates fit."""
        tally = self.tallies[name]
        if self._options.date_format in tally.dates or tally.first_date is None:
            return self._options.date_format
        best = sorted(day for day, n in tally.dates.items() if n == max(tally.dates.values()))
        if len(best) > 1:
            place, cell = tally.first_date
            raise self.table.error(
                place,
                f"{quote(cell)} in the column {quote(name)} could have the day or the month first, "
                f"and no other settles it. Set {option('date_format')} to {' or '.join(best)}.",
            )
        return best[0]


def group_ids(table: Table, name: str, raw: pl.Series) -> pl.Series:
    """The cells of the group column, as text."""
    if raw.dtype.is_nested() or raw.dtype in (pl.Object, pl.Binary):
        raise ValueError(f"{table.name}: the group column {quote(name)} holds {raw.dtype}.")
    return cells.ids(raw)
