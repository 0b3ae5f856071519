"""Read learning-to-rank files: one `grade qid:ID index:value ... # comment` a line."""

import io
import math
import os
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.sparse import csr_array

from crucjax.tables.read.streams import likely_encoding, unpacked
from crucjax.tables.read.table import Places, Table, fold_name, slices

# Parsing a block at a time keeps the work in C, and the text of a large file out of memory.
_BLOCK_PAIRS = 1 << 15
# Indices are parsed as float64, which holds every integer below this exactly.
_INDEX_LIMIT = 2**53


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
        has_ids: Whether the ids come from the file.
    """

    x: csr_array
    y: NDArray[np.float64]
    groups: NDArray[np.int32]
    query_ids: tuple[str, ...]
    has_ids: bool = True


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
    return RankingData(x, y, np.arange(len(sizes), dtype=np.int32).repeat(sizes), names, False)


def _malformed(path: Path, number: int, problem: str) -> ValueError:
    return ValueError(f"{path}, line {number}: {problem}")


def _quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that holds more than a comment."""
    number = 0

    def damaged(cause: Exception) -> ValueError:
        problem = f"the file is cut short or damaged ({cause}); fetch it again"
        return _malformed(path, number + 1, problem)

    with unpacked(path, damaged) as stream:
        head = stream.peek(512)
        if head.startswith((b"PK\x03\x04", b"Rar!")) or head[257:262] == b"ustar":
            raise ValueError(f"{path}: this is an archive; unpack it and name a file from it")
        # A comment may be in any code page. A replaced byte elsewhere is refused, below.
        lines = io.TextIOWrapper(stream, likely_encoding(head), "replace")
        for number, line in enumerate(lines, 1):
            # Files that were concatenated have a byte-order mark at each seam.
            text = line.partition("#")[0].lstrip("\ufeff").strip()
            if "\ufffd" in text or "\0" in text:
                problem = f"found bytes that are not Unicode text in {_quote(text)}"
                raise _malformed(path, number, f"{problem}; save the file as UTF-8")
            if text:
                yield number, text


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


class Ranking(Table):
    """A ranking file, as the columns qid, grade, and f1, f2 and so on by the features' indices."""

    unit = "data line"
    default_roles = "qid", "grade"

    def __init__(self, path: Path, name: str) -> None:
        self._data = read_ranking(path)
        # Renumbering the features that occur keeps one huge index from costing memory.
        used, inverse = np.unique(self._data.x.indices, return_inverse=True)
        super().__init__(name, ["qid", "grade", *(f"f{index}" for index in used)])
        x = self._data.x
        self._x = type(x)((x.data, inverse, x.indptr), shape=(x.shape[0], len(used) + 1))
        self._ids = pl.Series(self._data.query_ids)

    def serve(self, kinds: Mapping[str, str], unused: Sequence[str], groups: Sequence[str]) -> None:
        super().serve(kinds, unused, groups)
        if not self._data.has_ids:
            first = 1 + max((int(id_) for id_ in groups if id_.isdecimal()), default=0)
            self._ids = pl.Series([str(first + query) for query in range(len(self._ids))])
            self.note(
                f"The queries of {self.name} have no ids, so they are new groups, numbered from "
                f"{first}. To match them with the model's, give each line a qid."
            )

    def find(self, name: str) -> int:
        folded = fold_name(name)
        if folded in ("query", "group"):
            return 0
        if folded in ("relevance", "label", "target", "y"):
            return 1
        if (index := re.fullmatch(r"f?(\d+)", folded)) is None:
            return super().find(name)
        # A feature that no line mentions is zero throughout, as is the spare last column.
        return next(iter(self._matches(f"f{int(index[1])}")), len(self.columns))

    def spelled(self, name: str) -> str:
        position = self.find(name)
        return self.columns[position] if position < len(self.columns) else name

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        for start, length, places in slices(len(self._data.y), len(self.columns)):
            rows = slice(start, start + length)
            fixed = [self._ids.gather(self._data.groups[rows]), pl.Series(self._data.y[rows])]
            x = self._x[rows].toarray()
            yield [fixed[p] if p < 2 else pl.Series(x[:, p - 2]) for p in positions], places
