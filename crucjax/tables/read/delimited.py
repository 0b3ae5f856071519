"""CSV and its relatives."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
import polars as pl

from crucjax.tables.messages import option, plural, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.dialect import SEPARATORS, comment_pattern, find_dialect
from crucjax.tables.read.header import HEAD_ROWS, Block, Grid, refuse_late_header
from crucjax.tables.read.streams import find_encoding, open_bytes

BLOCK_CHARACTERS = 1 << 22
# Comments do not count toward the rows among which the header must be, up to this many.
_HEAD_COMMENTS = 2_000
# Where values start with "#", only one with a space after it starts a comment.
_SPACED_COMMENT = re.compile(r" *#+\s")


class Delimited(Grid):
    """A text file with a separator between fields. Only a block of it is in memory at a time.

    Polars parses each block that is regular: one full row on every line. Any other goes through
    the csv module, which is many times slower, but can say what is wrong and where.
    """

    unit = "line"

    def __init__(self, path: Path, name: str, wanted: Sequence[str], options: ReadOptions) -> None:
        self._path, self.name = path, name
        self._encoding, guess = find_encoding(path, name, options.encoding)
        self._comment = comment_pattern(options.comment)
        with self._open() as stream:
            lines = self._head(stream)
            dialect = find_dialect(lines, options.separator, self._comment, wanted)
            if dialect.matches < len(set(wanted)):
                marks = f"[{re.escape(options.separator or SEPARATORS)}]"
                later = enumerate(stream.readlines(1 << 20), len(lines) + 1)
                rows = ((n, re.split(marks, s.replace('"', "")) + s.split()) for n, s in later)
                refuse_late_header(name, self.unit, rows, wanted)
        super().__init__(name, [""] * dialect.has_row_names + dialect.header)
        if len(self.columns) == 1:
            raise self.error(
                dialect.lines.start + 1,
                f"found only the column {quote(self.columns[0])}. The header must be among the "
                f"first {HEAD_ROWS} lines. If the fields are not separated by commas, semicolons, "
                f"tabs, bars or spaces, set {option('separator')}.",
            )
        if guess:
            self.note(guess)
        if dialect.has_row_names:
            self.note(
                f"The header of {name} is one field short, so the first field of each row was "
                "taken as its name, as R writes it."
            )
        self._separator, self._skipped = dialect.separator, dialect.lines.stop
        self.favors_point = dialect.separator != ";"
        body = lines[self._skipped :]
        # Where a space follows every separator, it is no part of the values, not even of an id.
        sample = "".join(line for line in body if not self._comment.match(line)) or "".join(body)
        spaced = sample.count(self._separator + " ")
        self._spaced = self._separator == " " or 2 * spaced > sample.count(self._separator)
        self._marker, self._guessing = options.comment or "#", options.comment is None
        if self._guessing and any(map(self._comment.match, body)):
            self._keep_marked_values()

    def serve(self, kinds: Mapping[str, str], unused: Sequence[str], groups: Sequence[str]) -> None:
        super().serve(kinds, unused, groups)
        if self._guessing and any(id_.startswith("#") for id_ in groups):
            self._comment = _SPACED_COMMENT

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        with (
            open_bytes(self._path, self.name) as raw,
            io.TextIOWrapper(raw, self._encoding) as text,
        ):
            yield text

    def _head(self, stream: TextIO) -> list[str]:
        lines, n_plain = [], 0
        for line in islice(stream, HEAD_ROWS + _HEAD_COMMENTS):
            lines.append(line)
            if (n_plain := n_plain + (not self._comment.match(line))) == HEAD_ROWS:
                break
        return lines

    def _keep_marked_values(self) -> None:
        """If most rows start as "#12" and "#ff8800" do, that is how the first column is written."""
        n_marked = n_plain = 0
        with self._open() as stream:
            for line in islice(stream, self._skipped, None):
                if self._comment.match(line):
                    n_marked += self._separator in line and not line.lstrip()[1].isspace()
                else:
                    n_plain += not line.isspace()
        if n_marked > n_plain:
            self._comment = _SPACED_COMMENT
            if n_plain:
                self.note(
                    f"Most rows of {self.name} start with '#', so they were read as data. If they "
                    f"are comments, set {option('comment')} to '#'."
                )

    def blocks(self) -> Iterator[Block]:
        comments: list[int] = []
        with self._open() as stream:
            done = sum(1 for _ in islice(stream, self._skipped))
            while text := stream.read(BLOCK_CHARACTERS) + stream.readline():
                text = self._tidy(text if text.endswith("\n") else text + "\n")
                n_lines = text.count("\n")
                if (frame := self._parse_regular(text, n_lines)) is not None:
                    yield frame, done + 1 + np.arange(n_lines)
                else:
                    block, n_lines = self._parse(text, n_lines, stream, done, comments)
                    yield block
                done += n_lines
        if comments:
            self.note(
                f"Left out {plural(len(comments), 'line')} of {self.name} commented out with "
                f"{quote(self._marker)}, from line {comments[0]}. If that is how a value starts, "
                f"set {option('comment')} to none."
            )

    def _tidy(self, text: str) -> str:
        """The same rows, as nearly as can be in the plain form of CSV."""
        if self._separator == " ":
            text = text.replace("\t", " ")
        if '"' in text:
            # R's write.table puts a backslash before a quote in a field, where others double it.
            if '\\"' in text and not self._is_well_quoted(text):
                doubled = text.replace('\\"', '""')
                return doubled if self._is_well_quoted(doubled) else text
        elif self._spaced:
            mark = rf"\x{{{ord(self._separator):x}}}"
            ends = "(?m)^ +| +$" if self._separator == " " else "(?m)^ +"
            bare = pl.Series([text]).str.replace_all(ends, "")
            return bare.str.replace_all(f"({mark}) +", "$1")[0]
        return text

    def _is_well_quoted(self, text: str) -> bool:
        """Whether quotes only ever enclose a whole field, within one line."""
        mark = rf"\x{{{ord(self._separator):x}}}"
        field = rf'(?:"(?:[^"\n]|"")*"|[^"\n{mark}]*)'
        return pl.Series([text]).str.contains(rf"^(?:{field}(?:{mark}{field})*\n)*$")[0]

    def _parse_regular(self, text: str, n_lines: int) -> pl.DataFrame | None:
        """The block as Polars reads it, unless it has anything that Polars would let pass."""
        mark, names = self._separator, [str(j) for j in range(len(self.columns))]
        if (
            not mark.isascii()
            or (self._marker in text and any(map(self._comment.match, text.split("\n"))))
            or ('"' in text and not self._is_well_quoted(text))
            or (self._spaced and any(gap in "\n" + text for gap in (mark + " ", "\n ")))
        ):
            return None
        # Under a header of its own, no first cell is taken for a sign of compression.
        source = f"{mark * (len(names) - 1)}\n{text}".encode()
        numbers = {names[self.find(name)] for name in self.plain}
        for floats in (numbers, set()) if numbers else (numbers,):
            with suppress(pl.exceptions.PolarsError):
                frame = pl.read_csv(
                    source,
                    separator=mark,
                    has_header=False,
                    skip_lines=1,
                    schema={name: pl.Float64 if name in floats else pl.String for name in names},
                    null_values=dict.fromkeys(floats, "NA") or None,
                    empty_string_is_null=False,
                )
                return frame if len(frame) == n_lines and self._is_full(frame, text) else None
        return None

    def _is_full(self, frame: pl.DataFrame, text: str) -> bool:
        """Whether no row is empty or short. Polars itself refuses one that is too long."""

        def filled(column: pl.Series) -> pl.Series:
            if column.dtype == pl.String:
                return column.str.contains(r"\S").fill_null(False)
            return column.is_not_null()

        if (some := filled(frame.to_series(-1))).all():
            return True
        if '"' in text:
            text = pl.Series([text]).str.replace_all('"[^"]*"', "")[0]
        if text.count(self._separator) != frame.height * (frame.width - 1):
            return False
        return any((some := some | filled(column)).all() for column in frame)

    def _parse(
        self, text: str, n_lines: int, rest: TextIO, done: int, comments: list[int]
    ) -> tuple[Block, int]:
        """Parse a block, and as many lines after it as an open quote needs."""
        rows: list[list[str]] = []
        places: list[int] = []

        def lines() -> Iterator[str]:
            for place, line in enumerate(chain(io.StringIO(text), rest), done + 1):
                # Within a quoted field, the marker is only text.
                if place == places[-1] and self._comment.match(line):
                    comments.append(place)
                    line = "\n"
                yield line.rstrip(" \n") + "\n" if self._separator == " " else line

        reader = csv.reader(
            lines(), delimiter=self._separator, skipinitialspace=self._spaced, strict=True
        )
        try:
            while reader.line_num < n_lines:
                places.append(done + reader.line_num + 1)
                rows.append(next(reader) or [""])
        except csv.Error as error:
            remedy = "Close each quoted field, and double any quote inside one."
            raise self.error(places[-1], f"cannot read the row ({error}). {remedy}") from None
        return self.tabulate(rows, places), reader.line_num
