"""Tables laid out for people, in text files and sheets: titles, empty rows and totals."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np
import polars as pl

from crucjax.jaxutil.waiting import result_of
from crucjax.tables.messages import option, plural, quote
from crucjax.tables.read.table import Places, Table, fold_name

# The header is looked for among this many rows.
HEAD_ROWS = 100
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)

# Rows that are not empty, with a column for each name in the header, and where each stands.
Block = tuple[pl.DataFrame, Places]


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, map(str.strip, row)))


def _folded(row: Sequence[str]) -> set[str]:
    # One call for the row is much faster than one for each of its cells.
    return set(fold_name("\0".join(row)).split("\0"))


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """The index of the header, and how many of the wanted names it holds.

    It is the row with the most wanted names; of equals, the first that is as full as most.
    """
    names, filled = set(map(fold_name, wanted)), list(map(_filled, rows))
    usual = Counter(filter(None, filled)).most_common(1)
    # A frame's index is written under an empty name, so a header may be one short.
    full = max(usual[0][0] - 1, 2) if usual else 0
    scores = []
    for row, count in zip(rows, filled, strict=True):
        scores.append((len(names & _folded(row)), min(count, full)))
        if scores[-1] == (len(names), full):
            break
    best = scores.index(max(scores))
    return best, scores[best][0]


def refuse_late_header(
    name: str, unit: str, later: Iterable[tuple[int, Sequence[str]]], wanted: Sequence[str]
) -> None:
    """Raise if one of the numbered rows past the limit has all the wanted names."""
    names = set(map(fold_name, wanted))
    for place, row in later if names else ():
        if names <= _folded(row):
            raise ValueError(
                f"{name}, {unit} {place}: this looks like the header, but it must be among the "
                f"first {HEAD_ROWS} {unit}s. Delete the {unit}s above it."
            )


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
    def blocks(self) -> Iterator[Block]:
        """Yield the rows below the header."""

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        blocks = (block for block in self.blocks() if len(block[1]))
        following = next(blocks, None)
        # Polars parses without the GIL, so one block is parsed while another is being used.
        with ThreadPoolExecutor(1) as reader:
            ahead = reader.submit(next, blocks, None)
            while following is not None:
                (frame, places), following = following, result_of(ahead)
                if following is not None:
                    ahead = reader.submit(next, blocks, None)
                elif self._ends_in_total(frame, places):
                    frame, places = frame[:-1], places[:-1]
                yield [frame.to_series(position) for position in positions], places

    def tabulate(self, rows: Sequence[Sequence[str]], places: Sequence[int]) -> Block:
        """Rows of any length from 1 up as a block, if they match the header."""
        cells = pl.Series(list(chain.from_iterable(rows)), dtype=pl.String)
        lengths, width = np.array([len(row) for row in rows]), len(self.columns)
        starts = np.cumsum(lengths) - lengths
        filled = (cells.str.strip_chars() != "").to_numpy()
        ends = np.maximum.reduceat(np.where(filled, np.arange(1, len(filled) + 1), 0), starts)
        kept = ends > 0
        ragged = kept & ((lengths < width) | (ends - starts > width))
        if ragged.any():
            row = int(ragged.argmax())
            raise self.error(places[row], self._ragged(rows[row]))
        cells, n_rows = cells.gather((starts[kept] + np.arange(width)[:, None]).ravel()), kept.sum()
        columns = {str(j): cells.slice(j * n_rows, n_rows) for j in range(width)}
        return pl.DataFrame(columns), np.array(places)[kept]

    def _ragged(self, row: Sequence[str]) -> str:
        remedy = "Complete the row, or delete it if it is a note."
        if len(row) > len(self.columns):
            remedy = "Give every column a name"
            if self.unit == "line":
                remedy += f", quote values that hold the separator, or set {option('separator')}"
            remedy += "."
        return (
            f"the row that starts with {quote(row[0])} has {plural(len(row), 'field')}, but the "
            f"header has {len(self.columns)}. {remedy}"
        )

    def _ends_in_total(self, frame: pl.DataFrame, places: Places) -> bool:
        last = ("" if cell is None else str(cell) for cell in frame.row(-1))
        position, label = next(((i, cell) for i, cell in enumerate(last) if cell.strip()), (0, ""))
        # A label that rows above have too is a value like any other.
        if not _TOTAL.fullmatch(label.strip()) or label in frame.to_series(position)[:-1]:
            return False
        self.note(f"Left out {self.unit} {places[-1]}, {quote(label)}: it is a row of totals.")
        return True
