"""CSV and its relatives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
import polars as pl

from crucjax.tables.messages import option, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.header import HEAD_ROWS, Grid, Records, find_header
from crucjax.tables.read.streams import find_encoding, open_bytes

BLOCK_CHARACTERS = 1 << 22
_SEPARATORS = "\t;,|"


@dataclass(frozen=True)
class _Reading:
    """The top of a file, as one separator would have it."""

    separator: str
    header: list[str]
    lines: range  # those of the header, from 0
    merit: tuple[int, bool, float, int]


def _try_separator(lines: list[str], separator: str, wanted: Sequence[str]) -> _Reading:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [[""]], [0]
    # Whatever is malformed here is met again, and reported, when the rows are read.
    with suppress(csv.Error):
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    index, matches = find_header(rows, wanted)
    header = rows[index]
    widths = Counter(len(row) for row in rows[index:] if row)
    merit = matches, len(header) > 1, widths[len(header)] / widths.total(), len(header)
    return _Reading(separator, header, range(ends[max(index - 1, 0)], ends[index]), merit)


class Delimited(Grid):
    """A text file with a separator between fields. Only a block of it is in memory at a time."""

    unit = "line"

    def __init__(self, path: Path, name: str, wanted: Sequence[str], options: ReadOptions) -> None:
        self._path, self.name = path, name
        self._encoding, guess = find_encoding(path, name, options.encoding)
        with self._open() as stream:
            lines = list(islice(stream, HEAD_ROWS))
        declared = re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0]) if lines else None
        separators = options.separator or (declared[1] if declared else _SEPARATORS)
        readings = [_try_separator(lines, separator, wanted) for separator in separators]
        best = max(readings, key=lambda reading: reading.merit)
        super().__init__(name, best.header)
        if len(self.columns) == 1:
            raise self.error(
                best.lines.start + 1,
                f"found only the column {quote(self.columns[0])}. If the fields are not separated "
                f"by commas, semicolons, tabs or bars, set {option('separator')}.",
            )
        if guess:
            self.note(guess)
        self._separator, self._skipped = best.separator, best.lines.stop
        self.favors_point = best.separator != ";"
        # Where a space follows every separator, it is no part of the values, not even of an id.
        sample = "".join(lines[best.lines.stop :])
        spaced = sample.count(best.separator + " ")
        self._spaced = best.separator == " " or 2 * spaced > sample.count(best.separator)

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        with (
            open_bytes(self._path, self.name) as raw,
            io.TextIOWrapper(raw, self._encoding) as text,
        ):
            yield text

    def records(self) -> Iterator[Records]:
        with self._open() as stream:
            done = sum(1 for _ in islice(stream, self._skipped))
            while text := stream.read(BLOCK_CHARACTERS) + stream.readline():
                text = text.removesuffix("\n")
                if '"' in text or self._spaced:
                    records, n_lines = self._parse(text, stream, done)
                else:
                    records, n_lines = self._split(text, done)
                yield records
                done += n_lines

    def _split(self, text: str, done: int) -> tuple[Records, int]:
        """Without quotes a line is a row, and Polars splits them several times faster than csv."""
        lines = pl.Series([text]).str.split("\n")[0]
        lengths = lines.str.count_matches(self._separator, literal=True).cast(pl.Int64) + 1
        cells = pl.Series([text.replace("\n", self._separator)]).str.split(self._separator)[0]
        return Records(cells, lengths.to_numpy(), done + 1 + np.arange(len(lines))), len(lines)

    def _parse(self, text: str, rest: TextIO, done: int) -> tuple[Records, int]:
        """Parse a block, and as many lines after it as an open quote needs."""
        reader = csv.reader(
            chain(io.StringIO(text + "\n"), rest),
            delimiter=self._separator,
            skipinitialspace=self._spaced,
            strict=True,
        )
        rows, places, n_lines = [], [], text.count("\n") + 1
        try:
            while reader.line_num < n_lines:
                places.append(done + reader.line_num + 1)
                rows.append(next(reader) or [""])
        except csv.Error as error:
            remedy = "Close each quoted field, and double any quote inside one."
            raise self.error(places[-1], f"cannot read the row ({error}). {remedy}") from None
        return Records.from_rows(rows, places), reader.line_num
