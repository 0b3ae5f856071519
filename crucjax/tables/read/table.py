"""What every source of rows offers: named columns, read a chunk at a time, as often as needed."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from crucjax.tables.messages import listing, quote
from crucjax.tables.options import nearest
from crucjax.tables.read import limits

CHUNK_CELLS = 1 << 20

Places = NDArray[np.int64]


@dataclass(frozen=True)
class Chunk:
    """Successive rows of some columns, and the line or row on which each row stands."""

    columns: dict[str, pl.Series]
    places: Places


def slices(n_rows: int, n_columns: int) -> Iterator[tuple[int, int, Places]]:
    """The start, length and row numbers of each chunk."""
    step = max(CHUNK_CELLS // n_columns, 1)
    for start in range(0, n_rows, step):
        stop = min(start + step, n_rows)
        yield start, stop - start, np.arange(start, stop) + 1


def fold_name(name: str) -> str:
    """A name without the differences that people do not mean: case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


class Table(ABC):
    """A file or a frame.

    Attributes:
        name: What messages call it.
        columns: The names of its columns.
        notices: What was assumed or skipped in reading it.
    """

    unit = "row"
    # Whether a missing value has a mark of its own, so that the text "NA" is only text.
    has_nulls = True
    # Whether a lone "1.234" is surely a little over one.
    favors_point = True
    # The group and the target, if the format fixes them.
    default_roles: tuple[str | None, str | None] = None, None

    def __init__(self, name: str, columns: Sequence[str]) -> None:
        if len(columns) > limits.COLUMNS:
            raise ValueError(
                f"{name} has {len(columns):,} columns, and the limit is {limits.COLUMNS:,}."
            )
        self.name = name
        self.columns = [
            unicodedata.normalize("NFC", column).strip() or f"column {position + 1}"
            for position, column in enumerate(columns)
        ]
        self.notices: list[str] = []
        self._positions = defaultdict(list)
        for position, column in enumerate(self.columns):
            self._positions[fold_name(column)].append(position)

    @abstractmethod
    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        """Yield these columns, a chunk at a time."""

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """Yield the named columns, under the names asked for."""
        for columns, places in self.read([self.find(name) for name in names]):
            yield Chunk(dict(zip(names, columns, strict=True)), places)

    def find(self, name: str) -> int:
        """The position of a column. An exact match wins over one in another case or spacing."""
        alike = self._positions.get(fold_name(name), [])
        matches = [position for position in alike if self.columns[position] == name] or alike
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(
                f"{self.name}: columns {matches[0] + 1} and {matches[1] + 1} are both named "
                f"{quote(name)}. Rename one."
            )
        close = nearest(name, self.columns)
        guess = f" Did you mean {' or '.join(map(quote, close))}?" if close else ""
        raise ValueError(
            f"{self.name} has no column {quote(name)}.{guess} "
            f"Its columns are {listing(self.columns, 12)}."
        )

    def spelled(self, name: str) -> str:
        """A column's name as the table has it."""
        return self.columns[self.find(name)]

    def note(self, notice: str) -> None:
        """Keep a notice, once, however many passes come upon it."""
        if notice not in self.notices:
            self.notices.append(notice)

    def error(self, place: int, problem: str) -> ValueError:
        """An error that says where it is."""
        return ValueError(f"{self.name}, {self.unit} {place}: {problem}")
