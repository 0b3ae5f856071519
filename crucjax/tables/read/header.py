"""Tables laid out for people, in text files and sheets: titles, empty rows and totals."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import polars as pl
from numpy.typing import NDArray

from crucjax.tables.messages import option, plural, quote
from crucjax.tables.read.table import Places, Table, fold_name

# The header is looked for among this many rows.
HEAD_ROWS = 100
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


@dataclass(frozen=True)
class Records:
    """Rows of any length from 1 up, with their cells end to end."""

    cells: pl.Series
    lengths: NDArray[np.int64]
    places: Places

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[str]], places: Sequence[int]) -> "Records":
        cells = pl.Series(list(chain.from_iterable(rows)), dtype=pl.String)
        return cls(cells, np.array([len(row) for row in rows], int), np.array(places, int))


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """The index of the header, and how many of the wanted names it holds.

    It is the row with the most wanted names; of equals, the first that is as full as most.
    """
    names = set(map(fold_name, wanted))
    usual = Counter(filter(None, map(_filled, rows))).most_common(1)
    # A frame's index is written under an empty name, so a header may be one short.
    full = max(usual[0][0] - 1, 2) if usual else 0
    scores = [(len(names & set(map(fold_name, row))), min(_filled(row), full)) for row in rows]
    best = scores.index(max(scores))
    return best, scores[best][0]


class Grid(Table):
    """A table whose cells are all text, under a header that may have other rows above it."""

    has_nulls = False

    def __init__(self, name: str, header: Sequence[str]) -> None:
        header = list(header)
        while header and not header[-1].strip():
            header.pop()
        if not header:
            raise ValueError(f"{name} is empty.")
        super().__init__(name, header)

    @abstractmethod
    def records(self) -> Iterator[Records]:
        """Yield the rows below the header."""

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        blocks = (block for block in map(self._rows, self.records()) if len(block[1]))
        following = next(blocks, None)
        while following is not None:
            (cells, starts, places), following = following, next(blocks, None)
            if following is None and self._ends_in_total(cells, starts, places):
                starts, places = starts[:-1], places[:-1]
            yield [cells.gather(starts + position) for position in positions], places

    def _rows(self, records: Records) -> tuple[pl.Series, NDArray[np.int64], Places]:
        """The cells, and the start and place of each row that is not empty."""
        lengths, width = records.lengths, len(self.columns)
        starts = np.cumsum(lengths) - lengths
        filled = (records.cells.str.strip_chars() != "").to_numpy()
        ends = np.maximum.reduceat(np.where(filled, np.arange(1, len(filled) + 1), 0), starts)
        kept = ends > 0
        ragged = kept & ((lengths < width) | (ends - starts > width))
        if ragged.any():
            row = int(ragged.argmax())
            raise self.error(records.places[row], self.ragged(records, starts[row], lengths[row]))
        return records.cells, starts[kept], records.places[kept]

    def ragged(self, records: Records, start: int, length: int) -> str:
        """What to say of a row that does not match the header."""
        remedy = "Complete the row, or delete it if it is a note."
        if length > len(self.columns):
            remedy = "Give every column a name"
            if self.unit == "line":
                remedy += f", quote values that hold the separator, or set {option('separator')}"
            remedy += "."
        return (
            f"the row that starts with {quote(records.cells[int(start)])} has "
            f"{plural(length, 'field')}, but the header has {len(self.columns)}. {remedy}"
        )

    def _ends_in_total(self, cells: pl.Series, starts: NDArray[np.int64], places: Places) -> bool:
        last = cells.slice(int(starts[-1]), len(self.columns))
        position, label = next((i, cell) for i, cell in enumerate(last) if cell.strip())
        # A label that rows above have too is a value like any other.
        if not _TOTAL.fullmatch(label.strip()) or label in cells.gather(starts[:-1] + position):
            return False
        self.note(f"Left out {self.unit} {places[-1]}, {quote(label)}: it is a row of totals.")
        return True
