"""Open whatever the user gave as a `Table`. A file's format is told by its content."""

import io
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from crucjax.tables.messages import printable
from crucjax.tables.options import ReadOptions
from crucjax.tables.read import archive, columnar, limits, records
from crucjax.tables.read.delimited import Delimited
from crucjax.tables.read.formats import Format, identify, refuse_binary
from crucjax.tables.read.frame import Frame
from crucjax.tables.read.r_data import RData
from crucjax.tables.read.ranking import Ranking
from crucjax.tables.read.stat_files import StatFile
from crucjax.tables.read.streams import as_text, check_limits, open_bytes, read_head
from crucjax.tables.read.table import Table

_RANKING_LINE = re.compile(r"\S+\s+(qid:|\d+:\S+\s+\d+:)|[-+.\d]+\s+\d+:[^\s:]+\s*(#|$)", re.I)


@contextmanager
def open_table(source: Any, wanted: Sequence[str], options: ReadOptions) -> Iterator[Table]:
    """Open a path, a binary stream or a frame. `wanted` names help to find the header."""
    with ExitStack() as stack:
        opener = _Opener(wanted, options, stack)
        if isinstance(source, str | os.PathLike):
            yield opener.path(Path(source).expanduser(), printable(str(source)))
        elif isinstance(source, io.BufferedIOBase):
            yield opener.file(opener.spool(source), "The input")
        else:
            yield Frame(source)


@dataclass(frozen=True)
class _Opener:
    """Picks the reader. Its temporary files last as long as `stack`."""

    wanted: Sequence[str]
    options: ReadOptions
    stack: ExitStack
    in_archive: bool = False

    def path(self, path: Path, name: str) -> Table:
        if path.is_file():
            return self.file(path, name)
        parts = columnar.find_parts(path, name)
        if len(parts) == 1 and not path.is_dir() and not parts[0].keys:
            return self.file(parts[0].path, printable(str(parts[0].path)))
        if parts:
            return columnar.Columnar(parts, name)
        with path.open("rb") as pipe:
            return self.file(self.spool(pipe), name)

    def file(self, path: Path, name: str) -> Table:
        head = read_head(path, name)
        if (form := identify(head, name)) is None:
            return self._text(path, name, as_text(head, self.options.encoding))
        with path.open("rb") as file:
            packed = file.read(len(head)) != head
        if packed:
            with open_bytes(path, name) as stream:
                path = self.spool(stream, name, path.stat().st_size)
        if form is Format.ZIP and not archive.is_workbook(path, name, self.in_archive):
            folder = self._folder()
            path, name, sheet = archive.extract_table(path, name, self.options.sheet, folder)
            inner = replace(self, options=replace(self.options, sheet=sheet), in_archive=True)
            return inner.file(path, name)
        if form in (Format.ZIP, Format.XLS):
            from crucjax.tables.read.workbook import Workbook  # late, since few runs need it

            return Workbook(path, name, self.wanted, self.options)
        if form in columnar.FORMATS:
            return columnar.Columnar([columnar.Part(path, {})], name)
        if form is Format.R:
            return RData(path, name, self.wanted, self.options)
        return StatFile(path, name, form, self.options)

    def _text(self, path: Path, name: str, head: str) -> Table:
        refuse_binary(head, name)
        if records.is_json(head):
            return records.read_json(path, name, self.wanted, self.options)
        lines = (line.strip() for line in head.splitlines())
        if _RANKING_LINE.match(next((line for line in lines if line and line[0] != "#"), "")):
            check_limits(path, name)
            return Ranking(path, name)
        return Delimited(path, name, self.wanted, self.options)

    def _folder(self) -> Path:
        return Path(self.stack.enter_context(tempfile.TemporaryDirectory()))

    def spool(self, stream: Any, name: str = "", packed: int | None = None) -> Path:
        """A plain file with what a pipe or a decompressor gives, since neither can go back."""
        with (copy := self._folder() / "input").open("wb") as file:
            while block := stream.read(1 << 20):
                file.write(block)
                if packed is not None:
                    limits.check_unpacked(name, file.tell(), packed)
        return copy
