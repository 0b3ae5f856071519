"""Destinations that are no file to replace: open streams, pipes, devices and terminals."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from crucjax.tables.messages import printable

_DESCRIPTOR = re.compile(r"/(?:dev|proc/(\d+)(?:/task/\d+)?)/fd/(\d+)")
_MOST_LINKS = 40


def find_stream(path: Path) -> int | Path | None:
    """What to write to in place, if `path` is such a destination.

    A name like /dev/stdout leads to whatever file the shell opened. Opening that anew would empty
    it, so the result is the descriptor itself, wherever this process has it.
    """
    link = path.absolute()
    for _ in range(_MOST_LINKS):
        link = Path(os.path.realpath(link.parent), link.name)
        if found := _DESCRIPTOR.fullmatch(link.as_posix()):
            return int(found[2]) if found[1] in (None, str(os.getpid())) else link
        if not link.is_symlink():
            break
        link = link.parent / link.readlink()
    for descriptor in 1, 2:
        with suppress(OSError):
            if path.stat().st_ino and os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return path if path.exists() and not path.is_file() else None


def open_stream(stream: int | Path) -> BinaryIO:
    """Open what `find_stream` found, to write after all that it has been given so far."""
    if isinstance(stream, Path):
        return stream.open("ab")
    for earlier in filter(None, (sys.stdout, sys.stderr)):
        earlier.flush()
    return open(stream, "wb", closefd=False)


@contextmanager
def held_back(stream: BinaryIO) -> Iterator[BinaryIO]:
    """A file whose content goes to `stream` once it is complete, and cannot steer a terminal."""
    # A program downstream must not take the rows before an error for the whole result.
    with tempfile.SpooledTemporaryFile(1 << 24) as spool:
        yield spool  # type: ignore[misc]
        spool.seek(0)
        if stream.isatty():
            for line in spool:
                text = line.removesuffix(b"\n").decode(errors="backslashreplace")
                stream.write(printable(text).encode() + b"\n")
        else:
            shutil.copyfileobj(spool, stream)
