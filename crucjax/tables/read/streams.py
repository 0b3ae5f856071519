"""The bytes of a text file: unpacked, measured against the limits, and given an encoding."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from crucjax.tables.messages import option
from crucjax.tables.read import limits

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}


@contextmanager
def unpacked(path: Path, damaged: Callable[[Exception], ValueError]) -> Iterator[Any]:
    """Open a file, through gzip, bzip2 or xz if its first bytes say so."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        try:
            for magic, decompress in _DECOMPRESSORS.items():
                if stream.peek(8).startswith(magic):
                    stream = stack.enter_context(decompress(stream))
            yield stream
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise damaged(error) from error


def open_bytes(path: Path, name: str) -> AbstractContextManager[Any]:
    """`unpacked`, with the usual words for damage."""
    return unpacked(path, lambda cause: ValueError(f"{name} is cut short or damaged ({cause})."))


def likely_encoding(head: bytes) -> str:
    """The form of Unicode that the first bytes of a file suggest."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # A file starts in ASCII, so without a mark the zero bytes give UTF-16 away.
    if head[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if head[0:4:2] == b"\0\0" else "utf-8"


def read_head(path: Path, name: str) -> bytes:
    """The start of a file, unpacked."""
    with open_bytes(path, name) as stream:
        return stream.read(1 << 16)


def as_text(head: bytes, encoding: str | None) -> str:
    """The start of a file as text, near enough to tell its format by."""
    with suppress(UnicodeError):
        return head.decode(encoding or likely_encoding(head), "replace").lstrip("\ufeff")
    return ""


def _blocks(path: Path, name: str, lined: bool = True) -> Iterator[tuple[bytes, int]]:
    """Yield blocks of bytes, each with the number of the line on which it starts.

    Unless the format is `lined`, a line may be of any length.
    """
    packed, n_bytes, line, unbroken = path.stat().st_size, 0, 1, 0
    with open_bytes(path, name) as stream:
        # Blocks are no longer than a line may be, so a line that is too long spans two.
        while block := stream.read(limits.LINE_BYTES):
            n_bytes += len(block)
            limits.check_unpacked(name, n_bytes, packed)
            end = b"\n" if b"\n" in block else b"\r"
            first, last = block.find(end), block.rfind(end)
            if lined and unbroken + (first if first >= 0 else len(block)) > limits.LINE_BYTES:
                raise ValueError(
                    f"{name}, line {line}: the line is longer than the limit of "
                    f"{limits.LINE_BYTES:,} bytes. Is this a table?"
                )
            unbroken = len(block) - last - 1 + (unbroken if last < 0 else 0)
            yield block, line
            line += block.count(end)


def check_limits(path: Path, name: str) -> None:
    """Read the file through, and refuse it if it is past a limit."""
    for _ in _blocks(path, name):
        pass


def _first_undecodable(path: Path, name: str, encoding: str, lined: bool) -> int | None:
    """The first line that is not text in this encoding, if there is one."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    try:
        for block, line in _blocks(path, name, lined):
            if (nul := (text := decoder.decode(block)).find("\0")) >= 0:
                return line + text.count("\n", 0, nul)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return line + error.object.count(b"\n", 0, error.start)
    except UnicodeError:
        return line
    return None


def find_encoding(
    path: Path, name: str, given: str | None, lined: bool = True
) -> tuple[str, str | None]:
    """An encoding in which the whole file is text, and a notice if it is a guess."""
    head = read_head(path, name)
    encoding = given or likely_encoding(head)
    marked = head.startswith(codecs.BOM_UTF8)
    line = _first_undecodable(path, name, encoding, lined)
    if line is None:
        return "utf-8-sig" if encoding == "utf-8" else encoding, None
    if given is None and encoding == "utf-8" and not marked:
        # Reading UTF-8 with one bad byte as Windows-1252 would garble all its other accents.
        partly = any(
            not text.decode("utf-8", "ignore").isascii() for text, _ in _blocks(path, name, lined)
        )
        if not partly and _first_undecodable(path, name, "cp1252", lined) is None:
            guess = f"Read {name} as Windows-1252, since line {line} is not UTF-8."
            return "cp1252", f"{guess} If letters look wrong, set {option('encoding')}."
    raise ValueError(
        f"{name}, line {line}: found bytes that are not {encoding} text, or a NUL. Save the table "
        f"as CSV in UTF-8, or name its encoding with {option('encoding')}."
    )
