"""Tables whose columns have types: frames, Parquet files and ranking files."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from crucjax.tables.read.ranking import read_ranking
from crucjax.tables.read.table import Places, Table, fold_name

CHUNK_CELLS = 1 << 20


def _slices(n_rows: int, n_columns: int) -> Iterator[tuple[int, int, Places]]:
    """The start, length and row numbers of each chunk."""
    step = max(CHUNK_CELLS // n_columns, 1)
    for start in range(0, n_rows, step):
        stop = min(start + step, n_rows)
        yield start, stop - start, np.arange(start, stop) + 1


def _from_objects(values: Sequence[Any]) -> pl.Series:
    """Python values of mixed types, as the text that a file would hold."""

    def text(value: Any) -> str | None:
        if isinstance(value, float | np.floating):
            return None if np.isnan(value) else repr(float(value)).removesuffix(".0")
        return None if value is None else str(value)

    return pl.Series([text(value) for value in values], dtype=pl.String)


def _from_pandas(column: Any) -> pl.Series:
    """Polars' own conversion needs pyarrow, which pandas users may not have."""
    missing = column.isna().to_numpy()
    if column.dtype.kind in "iub":
        values = column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype), na_value=0)
        return pl.Series(values).scatter(np.flatnonzero(missing), None)
    if column.dtype.kind == "f":
        return pl.Series(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind in "Mm":
        return pl.Series(column.to_numpy(f"{column.dtype.kind}8[us]"))
    series = _from_objects(column.to_numpy(object, copy=True, na_value=None).tolist())
    return series.cast(pl.Categorical) if column.dtype.name == "category" else series


def _to_series(column: Any) -> pl.Series:
    if isinstance(column, pl.Series):
        return column
    if hasattr(column, "iloc"):
        return _from_pandas(column)
    # NumPy would turn a list of words and NaN into words alone.
    values = np.asarray(column, object if isinstance(column, list | tuple) else None)
    if values.ndim != 1:
        raise ValueError(f"A column must have one dimension, but one has shape {values.shape}.")
    if values.dtype.kind in "Mm":
        return pl.Series(values.astype(f"{values.dtype.kind}8[us]"))
    return pl.Series(values) if values.dtype.kind in "iufbU" else _from_objects(values.tolist())


class Frame(Table):
    """A pandas or Polars frame, an Arrow table, or a mapping from names to columns."""

    def __init__(self, frame: Any) -> None:
        pandas = sys.modules.get("pandas")
        if isinstance(frame, Mapping) or (pandas and isinstance(frame, pandas.DataFrame)):
            pairs = list(frame.items())
        elif isinstance(frame, pl.LazyFrame):
            pairs = list(frame.collect().to_dict().items())
        elif hasattr(frame, "__arrow_c_stream__") and hasattr(frame, "columns"):
            pairs = list(pl.DataFrame(frame).to_dict().items())
        else:
            raise TypeError(
                "The table must be a path, a pandas or Polars frame, or a dict of columns, but got "
                f"{type(frame).__name__}."
            )
        super().__init__("The table", [str(name) for name, _ in pairs])
        self._columns = [column for _, column in pairs]

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        columns = [_to_series(self._columns[position]) for position in positions]
        if len(lengths := {len(column) for column in columns}) > 1:
            raise ValueError(f"The table's columns differ in length: {sorted(lengths)}.")
        for start, length, places in _slices(len(columns[0]), len(columns)):
            yield [column.slice(start, length) for column in columns], places


class Parquet(Table):
    """A Parquet file. Only a slice of the columns in use is in memory at a time."""

    def __init__(self, path: Path, name: str) -> None:
        self.name = name
        with self._reading():
            self._scan = pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)
            self._n_rows = self._scan.select(pl.len()).collect().item()
            super().__init__(name, self._scan.collect_schema().names())

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"{self.name} is cut short or damaged ({cause}).") from error

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        columns = self._scan.select(pl.nth(p).alias(str(i)) for i, p in enumerate(positions))
        for start, length, places in _slices(self._n_rows, len(positions)):
            with self._reading():
                chunk = columns.slice(start, length).collect()
            yield chunk.get_columns(), places


class Ranking(Table):
    """A ranking file, as the columns qid, grade, and f1, f2 and so on by the features' indices."""

    unit = "data line"

    def __init__(self, path: Path, name: str) -> None:
        self._data = read_ranking(path)
        # Renumbering the features that occur keeps one huge index from costing memory.
        used, inverse = np.unique(self._data.x.indices, return_inverse=True)
        super().__init__(name, ["qid", "grade", *(f"f{index}" for index in used)])
        x = self._data.x
        self._x = type(x)((x.data, inverse, x.indptr), shape=(x.shape[0], len(used) + 1))

    def default_roles(self) -> tuple[str, str]:
        return "qid", "grade"

    def find(self, name: str) -> int:
        folded = fold_name(name)
        if folded in ("query", "group"):
            return 0
        if folded in ("relevance", "label", "target", "y"):
            return 1
        if (index := re.fullmatch(r"f?(\d+)", folded)) is None:
            return super().find(name)
        # A feature that no line mentions is zero throughout, as is the spare last column.
        column = f"f{int(index[1])}"
        return self.columns.index(column) if column in self.columns else len(self.columns)

    def spelled(self, name: str) -> str:
        position = self.find(name)
        return self.columns[position] if position < len(self.columns) else name

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        ids = pl.Series(self._data.query_ids)
        for start, length, places in _slices(len(self._data.y), len(self.columns)):
            rows = slice(start, start + length)
            fixed = [ids.gather(self._data.groups[rows]), pl.Series(self._data.y[rows])]
            x = self._x[rows].toarray()
            yield [fixed[p] if p < 2 else pl.Series(x[:, p - 2]) for p in positions], places
