"""Open whatever the user gave as a `Table`. A file's format is told by its content."""

import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from crucjax.tables.messages import printable
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.delimited import Delimited
from crucjax.tables.read.frame import Frame
from crucjax.tables.read.parquet import Parquet
from crucjax.tables.read.ranking import Ranking
from crucjax.tables.read.streams import check_limits, read_head
from crucjax.tables.read.table import Table

_RANKING_LINE = re.compile(r"\S+\s+(qid:|\d+:\S+\s+\d+:)|[-+.\d]+\s+\d+:[^\s:]+\s*(#|$)", re.I)


@contextmanager
def open_table(source: Any, wanted: Sequence[str], options: ReadOptions) -> Iterator[Table]:
    """Open a path, a binary stream or a frame. `wanted` names help to find the header."""
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            path, name = Path(source).expanduser(), printable(str(source))
            if not path.is_file():
                path = _spool(stack.enter_context(path.open("rb")), stack)
        elif isinstance(source, io.BufferedIOBase):
            path, name = _spool(source, stack), "The input"
        else:
            yield Frame(source)
            return
        yield _open_file(path, name, wanted, options)


def _spool(stream: Any, stack: ExitStack) -> Path:
    """A table is read more than once, and a pipe cannot be."""
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "input")
    with copy.open("wb") as file:
        shutil.copyfileobj(stream, file)
    return copy


def _open_file(path: Path, name: str, wanted: Sequence[str], options: ReadOptions) -> Table:
    with path.open("rb") as file:
        magic = file.read(5)
    if magic.startswith(b"PAR1") and not magic[4:].isalnum():
        return Parquet(path, name)
    if magic.startswith(b"PK\x03\x04"):
        # openpyxl is slow to import, and few runs need it.
        from crucjax.tables.read.workbook import Workbook

        return Workbook(path, name, wanted, options)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    lines = (line.strip() for line in read_head(path, name).splitlines())
    if _RANKING_LINE.match(next((line for line in lines if line and line[0] != "#"), "")):
        check_limits(path, name)
        return Ranking(path, name)
    return Delimited(path, name, wanted, options)
