"""What every source of rows offers: named columns, read a chunk at a time, as often as needed."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from crucjax.tables.messages import listing, quote
from crucjax.tables.options import nearest
from crucjax.tables.read import limits

CHUNK_CELLS = 1 << 20
_UNMEANT = re.compile(r"[\s_\ufeff]+")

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
    return _UNMEANT.sub("", unicodedata.normalize("NFKC", name)).casefold()


class Table(ABC):
    """A file or a frame.

    Attributes:
        name: What messages call it.
        columns: The names of its columns. The levels of an index can be asked for by name too,
            and come after these.
        plain: Columns of text whose spelling no longer matters. A chunk of one may come as floats,
            if it holds only numbers with a decimal point. That is many times faster.
        notices: What was assumed or skipped in reading it.
    """

    unit = "row"
    # Whether a missing value has a mark of its own, so that the text "NA" is only text.
    has_nulls = True
    # Whether a lone "1.234" is surely a little over one.
    favors_point = True
    # The group and the target, if the format fixes them.
    default_roles: tuple[str | None, str | None] = None, None

    def __init__(self, name: str, columns: Sequence[str], index: Sequence[str] = ()) -> None:
        limits.check_columns(name, len(columns))
        self.name = name
        self._names = [
            unicodedata.normalize("NFC", column).strip() or f"column {position + 1}"
            for position, column in enumerate([*columns, *index])
        ]
        self.columns = self._names[: len(columns)]
        self.notices: list[str] = []
        self.plain: set[str] = set()
        self._kinds: dict[int, str] = {}
        self._positions = defaultdict(list)
        for position, column in enumerate(self._names):
            self._positions[fold_name(column)].append(position)

    @abstractmethod
    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        """Yield these columns, a chunk at a time."""

    def chunks(self, names: Sequence[str]) -> Generator[Chunk, None, None]:
        """Yield the named columns, under the names asked for."""
        for columns, places in self.read([self.find(name) for name in names]):
            yield Chunk(dict(zip(names, columns, strict=True)), places)

    def expect(self, kinds: Mapping[str, str]) -> None:
        """Say which columns must be a "number" or a "category". A labelled code can be either."""
        self._kinds |= {self.find(name): kind for name, kind in kinds.items()}

    def serve(self, kinds: Mapping[str, str], unused: Sequence[str], groups: Sequence[str]) -> None:
        """Prepare to be read for a model.

        Args:
            kinds: The columns that will be read, as for `expect`.
            unused: The model's other columns, which the table need not have.
            groups: The ids that the model knows.
        """
        claims = defaultdict(list)
        for name in [*kinds, *unused]:
            if len(matches := self._matches(name)) == 1:
                claims[matches[0]].append(name)
        for position, names in claims.items():
            loose = [name for name in names if name in kinds and name != self._names[position]]
            if len(names) > 1 and loose:
                other = next(name for name in names if name != loose[0])
                raise ValueError(
                    f"{self.name} has no column {quote(loose[0])}. Its "
                    f"{quote(self._names[position])} cannot stand in, since the model has both "
                    f"{quote(loose[0])} and {quote(other)}."
                )
        self.expect(kinds)

    def _matches(self, name: str) -> list[int]:
        alike = self._positions.get(fold_name(name), [])
        matches = [position for position in alike if self._names[position] == name] or alike
        return [position for position in matches if position < len(self.columns)] or matches

    def has(self, name: str) -> bool:
        """Whether just one column goes by this name."""
        return len(self._matches(name)) == 1

    def find(self, name: str) -> int:
        """The position of a column. An exact match wins over one in another case or spacing."""
        if len(matches := self._matches(name)) == 1:
            return matches[0]
        if matches:
            raise ValueError(
                f"{self.name}: columns {matches[0] + 1} and {matches[1] + 1} are both named "
                f"{quote(name)}. Rename one."
            )
        close = nearest(name, self._names)
        guess = f" Did you mean {' or '.join(map(quote, close))}?" if close else ""
        parts = [part.strip() for part in re.split("[,;+]" if "," in name else r"[\s;+]+", name)]
        if len(parts) > 1 and sum(bool(self._matches(part)) for part in parts) >= len(parts) / 2:
            guess = (
                f" For several columns, give a list in Python, as in {parts!r}, or put commas "
                "between them on the command line."
            )
        raise ValueError(
            f"{self.name} has no column {quote(name)}.{guess} "
            f"Its columns are {listing(self._names, 12)}."
        )

    def spelled(self, name: str) -> str:
        """A column's name as the table has it."""
        return self._names[self.find(name)]

    def note(self, notice: str) -> None:
        """Keep a notice, once, however many passes come upon it."""
        if notice not in self.notices:
            self.notices.append(notice)

    def error(self, place: int, problem: str) -> ValueError:
        """An error that says where it is."""
        return ValueError(f"{self.name}, {self.unit} {place}: {problem}")
