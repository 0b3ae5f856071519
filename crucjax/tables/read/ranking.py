"""Read learning-to-rank files: one `grade qid:ID index:value ... # comment` a line."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import zlib
from array import array
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

# Parsing a block at a time keeps the work in C, and the text of a large file out of memory.
_BLOCK_PAIRS = 1 << 15
# Indices are parsed as float64, which holds every integer below this exactly.
_INDEX_LIMIT = 2**53
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}


@dataclass(frozen=True, eq=False)
class RankingData:
    """The rows of a ranking file, in the file's order.

    Attributes:
        x: Sparse features, (rows, largest index + 1). Column j is the feature written as `j:`,
            so column 0 of a 1-based file is empty and no file's columns ever shift. A feature
            that a line leaves out is 0; one written as `NULL` or `nan` is NaN.
        y: Relevance grades, (rows,).
        groups: Each row's query, (rows,), numbered from 0 in order of first appearance.
        query_ids: The id of each group as written, so `007` and `7` differ. Queries that come
            from a side file have no ids, and are named "1", "2", and so on.
    """

    x: csr_array
    y: NDArray[np.float64]
    groups: NDArray[np.int32]
    query_ids: tuple[str, ...]


def read_ranking(path: str | os.PathLike[str]) -> RankingData:
    """Read a LETOR or SVMlight ranking file.

    The file may be compressed by gzip, bzip2 or xz, whatever its name, and encoded in UTF-8,
    UTF-16 or UTF-32. Indices may come in any order, and a query's rows need not be adjacent.
    If no line has a `qid`, the rows per query are read from `FILE.query` or `FILE.group`, one
    count a line, as LightGBM and XGBoost write them.

    Raises:
        ValueError: The file is malformed. The message names the line and what was found there.
        OSError: The file cannot be opened.
    """
    path = Path(path)
    features = _Features(path)
    grades: list[float] = []
    groups: list[int] = []
    codes: dict[str, int] = {}
    first_with = first_without = 0

    for number, text in _lines(path):
        fields = text.split()
        grades.append(_grade(fields[0], path, number))
        if len(fields) > 1 and fields[1][:4].lower() == "qid:":
            if fields[1][4:] == "":
                raise _malformed(path, number, "found 'qid:' with no id after the colon")
            groups.append(codes.setdefault(fields[1][4:], len(codes)))
            first_with = first_with or number
            features.add(number, fields[2:])
        else:
            first_without = first_without or number
            features.add(number, fields[1:])
        if first_with and first_without:
            problem = f"no qid follows the grade, though line {first_with} has one"
            raise _malformed(path, first_without, f"{problem}; give every line a qid")

    if not grades:
        raise ValueError(f"{path}: the file has no data lines")
    x, y = features.matrix(), np.array(grades)
    if codes:
        return RankingData(x, y, np.array(groups, np.int32), tuple(codes))
    sizes = _query_sizes(path, len(y), first_without)
    names = tuple(str(query + 1) for query in range(len(sizes)))
    return RankingData(x, y, np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), names)


def _malformed(path: Path, number: int, problem: str) -> ValueError:
    return ValueError(f"{path}, line {number}: {problem}")


def _quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # A file starts in ASCII, so without a mark the zero bytes give UTF-16 away.
    if head[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if head[0:4:2] == b"\0\0" else "utf-8"


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that holds more than a comment."""
    number = 0
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        try:
            for magic, decompress in _DECOMPRESSORS.items():
                if stream.peek(8).startswith(magic):
                    stream = stack.enter_context(decompress(stream))
            head = stream.peek(512)
            if head.startswith((b"PK\x03\x04", b"Rar!")) or head[257:262] == b"ustar":
                raise ValueError(f"{path}: this is an archive; unpack it and name a file from it")
            # A comment may be in any code page. A replaced byte elsewhere is refused, below.
            lines = stack.enter_context(io.TextIOWrapper(stream, _encoding(head), "replace"))
            for number, line in enumerate(lines, 1):
                # Files that were concatenated have a byte-order mark at each seam.
                text = line.partition("#")[0].lstrip("\ufeff").strip()
                if "\ufffd" in text or "\0" in text:
                    problem = f"found bytes that are not Unicode text in {_quote(text)}"
                    raise _malformed(path, number, f"{problem}; save the file as UTF-8")
                if text:
                    yield number, text
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            problem = f"the file is cut short or damaged ({error}); fetch it again"
            raise _malformed(path, number + 1, problem) from error


def _grade(text: str, path: Path, number: int) -> float:
    try:
        # float() also takes 1_0, for ten.
        grade = math.nan if "_" in text else float(text)
    except ValueError:
        grade = math.nan
    if not math.isfinite(grade):
        problem = f"expected one finite number as the grade, found {_quote(text)}"
        raise _malformed(path, number, problem)
    return grade


def _parse_pairs(pairs: list[str]) -> NDArray[np.float64] | None:
    """Return a row of (index, value) for each `index:value`, or None if any is malformed."""
    if not pairs:
        return np.empty((0, 2))
    try:
        table = np.loadtxt(pairs, delimiter=":", comments=None, ndmin=2)
    except ValueError:
        # NumPy knows a missing value only as nan. Most files have none, and skip this pass.
        renamed = [pair[:-4] + "nan" if pair[-5:].upper() == ":NULL" else pair for pair in pairs]
        return None if renamed == pairs else _parse_pairs(renamed)
    if table.shape[1] != 2:
        return None
    index, value = table.T
    valid = (index >= 0) & (index < _INDEX_LIMIT) & (index == np.floor(index)) & ~np.isinf(value)
    return table if valid.all() else None


@dataclass
class _Features:
    """Gathers the `index:value` pairs of successive lines into a sparse matrix."""

    path: Path
    pending: list[tuple[int, list[str]]] = field(default_factory=list)
    row_ends: list[int] = field(default_factory=lambda: [0])
    indices: list[NDArray[np.integer]] = field(default_factory=list)
    # An array grows in place, where joining blocks would hold every value twice.
    values: "array[float]" = field(default_factory=lambda: array("d"))

    def add(self, number: int, pairs: list[str]) -> None:
        self.pending.append((number, pairs))
        self.row_ends.append(self.row_ends[-1] + len(pairs))
        if self.row_ends[-1] - len(self.values) >= _BLOCK_PAIRS:
            self._parse_pending()

    def matrix(self) -> csr_array:
        self._parse_pending()
        width = 1 + max(int(block.max(initial=0)) for block in self.indices)
        dtype = np.int32 if max(width, len(self.values)) < 2**31 else np.int64
        indices = np.concatenate(self.indices, dtype=dtype, casting="unsafe")
        parts = np.frombuffer(self.values), indices, np.array(self.row_ends, dtype)
        return csr_array(parts, shape=(len(self.row_ends) - 1, width))

    def _parse_pending(self) -> None:
        block: list[str] = []
        for _, pairs in self.pending:
            block += pairs
        table = _parse_pairs(block)
        if table is None:
            raise self._first_malformed_pair()
        lengths = [len(pairs) for _, pairs in self.pending]
        numbers = np.repeat([number for number, _ in self.pending], lengths)
        same_line = np.diff(numbers) == 0
        if np.any(same_line & (np.diff(table[:, 0]) <= 0)):
            table = table[np.lexsort((table[:, 0], numbers))]
            if (repeats := np.flatnonzero(same_line & (np.diff(table[:, 0]) == 0))).size:
                problem = f"feature {int(table[repeats[0], 0])} appears twice; keep one value"
                raise _malformed(self.path, numbers[repeats[0]], problem)
        self.indices.append(table[:, 0].astype(np.min_scalar_type(int(table[:, 0].max(initial=0)))))
        self.values.frombytes(table[:, 1].tobytes())
        self.pending.clear()

    def _first_malformed_pair(self) -> ValueError:
        number, pairs = next(line for line in self.pending if _parse_pairs(line[1]) is None)
        pair = next(pair for pair in pairs if _parse_pairs([pair]) is None)
        expected = "index:value (a whole number from 0, then a finite number or NULL)"
        problem = f"expected {expected}, found {_quote(pair)}"
        if pair.lower().startswith("qid:"):
            problem = (
                f"found {_quote(pair)} among the features; a line has one qid, after the grade"
            )
        return _malformed(self.path, number, problem)


def _query_sizes(path: Path, n_rows: int, first_line: int) -> list[int]:
    """Read the rows per query from the side file of a ranking file that has no qid."""
    stems = [path, path.with_suffix("")] if path.suffix in (".gz", ".bz2", ".xz") else [path]
    sides = [Path(f"{stem}{suffix}") for stem in stems for suffix in (".query", ".group")]
    side = next((side for side in sides if side.is_file()), None)
    if side is None:
        remedy = f"put qid:ID after each grade, or list the rows per query in {sides[0].name}"
        raise _malformed(path, first_line, f"no line has a qid; {remedy}")
    sizes = []
    for number, text in _lines(side):
        if not text.isdecimal() or int(text) == 0:
            raise _malformed(side, number, f"expected a positive row count, found {_quote(text)}")
        sizes.append(int(text))
    if sum(sizes) != n_rows:
        raise ValueError(f"{side}: the counts add up to {sum(sizes)}, but {path} has {n_rows} rows")
    return sizes
