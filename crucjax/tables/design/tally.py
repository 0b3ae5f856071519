"""What one column holds, counted a chunk at a time."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from crucjax.tables.design import cells, dates
from crucjax.tables.read import limits
from crucjax.tables.read.table import Places

Cell = tuple[int, str]

_BAND, _MOST_BANDS = re.compile(r"\d+ ?\+|(?:[<>]=?|[≤≥]) ?\d+|\d+ ?[-–] ?\d+"), 12


@dataclass
class Tally:
    """What one column has held so far, in memory that does not grow with the rows."""

    name: str
    date_format: str | None
    dtype: pl.DataType = field(default_factory=pl.Null)
    usable: bool = True  # each cell is a single value
    n_values: int = 0
    n_numbers: int = 0
    levels: set[str] = field(default_factory=set)  # all of them, or over the limit
    distinct_share: float = 0.0  # in the first chunk that has values
    n_fractions: int = 0
    least: float = np.inf
    most: float = -np.inf
    n_rises: int = 0  # numbers above the one before
    n_counts: int = 0  # those that are above it by 1
    marks: Counter[str] = field(default_factory=Counter)  # cells that need each decimal mark
    two_ways: Cell | None = None
    currencies: set[str] = field(default_factory=set)
    dates: Counter[str] = field(default_factory=Counter)  # cells that fit each format
    first_date: Cell | None = None
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)  # of days, by format

    def add(self, raw: pl.Series, places: Places) -> None:
        """Take in a chunk."""
        if self.usable:
            self.dtype, self.usable = raw.dtype, cells.is_single(raw)
        if not self.usable:
            return
        if len(self.levels) <= 2 * limits.CATEGORIES:
            seen = cells.labels(raw.unique(), literal=True).drop_nulls().unique()
            self.levels.update(seen.head(2 * limits.CATEGORIES + 1))
        if raw.dtype == pl.String and not dates.looks_like_numbers(self.date_format):
            # Whole numbers say nothing about spelling, and are much quicker to count than text.
            whole = raw.cast(pl.Int64, strict=False)
            if cells.is_missing(raw.filter(whole.is_null()).unique()).all():
                raw = whole
        present = ~cells.is_missing(raw)
        raw, places = raw.filter(present), places[present.to_numpy()]
        if not self.n_values and len(raw):
            self.distinct_share = raw.n_unique() / len(raw)
        self.n_values += len(raw)
        numbers = cells.numbers(raw, ".")
        if raw.dtype == pl.String:
            numbers = self._add_text(raw, numbers, places)
        elif raw.dtype.is_numeric() and dates.looks_like_numbers(self.date_format):
            self._add_dates(raw, places, str(self.date_format))
        found = numbers.drop_nulls().to_numpy()
        self.n_rises += int((found[1:] > found[:-1]).sum())
        self.n_counts += int((found[1:] == found[:-1] + 1).sum())
        self.n_numbers += len(found)
        self.n_fractions += int((found != np.floor(found)).sum())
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
        text, where = raw.filter(words), places[words.to_numpy()]
        for day in dates.formats(text.unique()) if len(text) else ():
            if day != self.date_format:
                self._add_dates(text, where, day)
        if dates.looks_like_numbers(self.date_format):
            text, where = raw, places
        if self.date_format is not None and len(text):
            self._add_dates(text, where, self.date_format)
        return numbers

    def _add_dates(self, raw: pl.Series, places: Places, day: str) -> None:
        days = dates.dates(raw, day)
        if (fits := days.is_not_null().arg_true()).len():
            self.dates[day] += len(fits)
            self.first_date = self.first_date or (places[fits[0]], str(raw[fits[0]]))
            ends = np.r_[days.drop_nulls().to_numpy(), self.spans.get(day, ())]
            self.spans[day] = ends.min(), ends.max()

    @property
    def is_binary(self) -> bool:
        """Whether any numbers in it are 0 or 1, so that true and false may be their spellings."""
        return not self.n_fractions and self.least >= 0 and self.most <= 1

    @property
    def kind(self) -> str:
        """What most of the cells are. The others are then errors, and not categories."""
        if self.dtype in (pl.Boolean, pl.Categorical, pl.Enum):
            return "category"
        if self.dtype in (pl.Date, pl.Datetime):
            return "date"
        if 2 * max(self.dates.values(), default=0) > self.n_values:
            return "date"
        numeric = 2 * self.n_numbers >= self.n_values > 0
        return "number" if numeric and not self._is_banded else "category"

    @property
    def _is_banded(self) -> bool:
        """Whether it is a short scale with ranges among its steps, such as 0, 1, 2 and 3+."""
        if self.n_numbers == self.n_values or self.n_fractions or len(self.levels) > _MOST_BANDS:
            return False
        words = [level for level in self.categories(False) if not level.strip().isdigit()]
        return bool(words) and all(_BAND.fullmatch(word.strip()) for word in words)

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
