"""Parquet and Feather: one file, or the parts of a table in a folder or under a pattern."""

import errno
import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import polars as pl

from crucjax.tables.messages import listing, printable, quote
from crucjax.tables.read.extras import parsing
from crucjax.tables.read.formats import Format, identify, unread
from crucjax.tables.read.table import Places, Table, slices

FORMATS = Format.PARQUET, Format.FEATHER, Format.ARROW_STREAM
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    """A file, and the columns that folders such as `year=2024` give to all of its rows."""

    path: Path
    keys: dict[str, str | None]


def _naturally(path: Path) -> list[str | int]:
    """A key by which part-2 comes before part-10."""
    return [int(s) if j % 2 else s for j, s in enumerate(re.split(r"(\d+)", str(path)))]


def find_parts(path: Path, name: str) -> list[Part]:
    """The files in a folder or under a pattern, in order. Any other path has none."""
    if path.exists() and not path.is_dir():
        return []
    roots = [path] if path.is_dir() else [*map(Path, glob.glob(str(path), recursive=True))]
    base = next((folder for folder in (path, *path.parents) if folder.is_dir()), Path())
    for log, kind in ("_delta_log", "a Delta table"), (".hoodie", "a Hudi table"):
        if (base / log).is_dir() and roots:
            # Its folder also keeps the files of rows that have since been deleted.
            raise unread(name, kind, "Load it with Polars and pass the frame.")
    found = {file for root in roots for file in (root, *root.rglob("*")) if file.is_file()}
    parts = []
    for file in sorted(found, key=_naturally):
        steps = file.relative_to(base).parts
        # Writers keep their own records under such names, as in _SUCCESS and .part-0.crc.
        if not any(step.startswith((".", "_")) and "=" not in step for step in steps):
            pairs = (step.split("=", 1) for step in steps[:-1] if "=" in step)
            keys = {unquote(k): None if value == _NO_KEY else unquote(value) for k, value in pairs}
            parts.append(Part(file, keys))
    if path.is_dir() and not any(_format(part.path) for part in parts):
        problem = "Is a directory with no Parquet or Feather file. Name one table in it"
        raise IsADirectoryError(errno.EISDIR, problem, str(path))
    return parts


def _format(path: Path) -> Format | None:
    with path.open("rb") as file:
        try:
            form = identify(file.read(16), "")
        except ValueError:
            return None
    return form if form in FORMATS else None


def _scan(part: Part, name: str) -> pl.LazyFrame:
    path, form = part.path.absolute(), _format(part.path)
    if form is Format.PARQUET:
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    elif form is Format.FEATHER:
        scan = pl.scan_ipc(path, glob=False, hive_partitioning=False)
    elif form is Format.ARROW_STREAM:
        scan = pl.read_ipc_stream(path).lazy()
    else:
        raise ValueError(
            f"{name} is not a Parquet or Feather file, and only those can be parts of one table. "
            "Name one file, or a pattern such as '*.parquet'."
        )
    own = scan.collect_schema()
    keys = (pl.lit(v, pl.String).alias(key) for key, v in part.keys.items() if key not in own)
    return scan.with_columns(keys)


class Columnar(Table):
    """Files whose columns are matched by name. Only a slice of those in use is in memory."""

    def __init__(self, parts: Sequence[Part], name: str) -> None:
        self._parts: list[tuple[str, pl.LazyFrame, int]] = []
        empty: list[pl.DataFrame] = []
        for part in parts:
            label = name if len(parts) == 1 else printable(str(part.path))
            with parsing(label, "a Parquet or Feather file"):
                scan = _scan(part, label)
                self._parts.append((label, scan, scan.select(pl.len()).collect().item()))
                empty.append(pl.DataFrame(schema=scan.collect_schema()))
            if odd := sorted(set(empty[0].columns) ^ set(empty[-1].columns)):
                raise ValueError(
                    f"{label} and {self._parts[0][0]} are not parts of one table, since only one "
                    f"of them has {listing(odd)}."
                )
        super().__init__(name, empty[0].columns)
        self._schemas = [frame.schema for frame in empty]
        self._order = [{name: j for j, name in enumerate(frame.columns)} for frame in empty]

    def _common_type(self, column: str) -> pl.DataType:
        """A type that holds the column of every part, as a float does an integer."""
        types = {schema[column] for schema in self._schemas} - {pl.Null()} or {pl.Null()}
        if len(types) == 1:
            return types.pop()
        texts = (pl.String, pl.Categorical, pl.Enum)
        if all(dtype in texts for dtype in types):
            return pl.String()
        if len({(dtype.is_numeric(), dtype.is_temporal()) for dtype in types}) > 1:
            raise ValueError(
                f"{self.name}: the parts differ in the type of the column {quote(column)}, which "
                f"is {' or '.join(sorted(map(str, types)))}."
            )
        frames = (pl.DataFrame(schema={column: dtype}) for dtype in types)
        return pl.concat(frames, how="vertical_relaxed").dtypes[0]

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        every = self._schemas[0].names()
        names = [every[position] for position in positions]
        with parsing(self.name, "a Parquet or Feather file"):
            types = [self._common_type(name) for name in names]
        ends = np.cumsum([n_rows for _, _, n_rows in self._parts])
        for start, length, places in slices(int(ends[-1]), len(positions)):
            first, last = np.searchsorted(ends, [start, start + length - 1], "right")
            pieces = []
            for j in range(first, last + 1):
                label, scan, n_rows = self._parts[j]
                skipped = max(start - int(ends[j]) + n_rows, 0)
                taken = min(start + length - int(ends[j]) + n_rows, n_rows) - skipped
                # By position, since Polars takes some names for patterns.
                own = self._order[j]
                pairs = enumerate(zip(names, types, strict=True))
                columns = (pl.nth(own[n]).cast(dtype).alias(str(i)) for i, (n, dtype) in pairs)
                with parsing(label, "a Parquet or Feather file"):
                    pieces.append(scan.slice(skipped, taken).select(columns).collect())
            yield pl.concat(pieces).get_columns(), places
