"""Tables in memory: pandas and Polars frames, Arrow tables and dicts of columns."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from crucjax.tables.messages import quote
from crucjax.tables.read.byte_cells import text_of
from crucjax.tables.read.table import Places, Table, slices


def _from_objects(values: Sequence[Any]) -> pl.Series:
    """Python values of mixed types, as the text that a file would hold."""

    def text(value: Any) -> str | None:
        if isinstance(value, float | np.floating):
            return None if np.isnan(value) else repr(float(value)).removesuffix(".0")
        if isinstance(value, bytes) and (plain := text_of(value)) is not None:
            return plain
        return None if value is None or value is np.ma.masked else str(value)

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


def _from_masked(column: Any) -> pl.Series:
    series, kept = to_series(np.asarray(column)), pl.Series(~np.ma.getmaskarray(column))
    return pl.select(pl.when(kept).then(series)).to_series()


def to_series(column: Any) -> pl.Series:
    """A column of any library as one of Polars."""
    if isinstance(column, pl.Series):
        return column
    if hasattr(column, "iloc"):
        return _from_pandas(column)
    if np.ma.isMaskedArray(column):
        return _from_masked(column)
    # NumPy would turn a list of words and NaN into words alone.
    values = np.asarray(column, object if isinstance(column, list | tuple) else None)
    if values.ndim != 1:
        raise ValueError(f"A column must have one dimension, but one has shape {values.shape}.")
    if values.dtype.kind in "Mm":
        return pl.Series(values.astype(f"{values.dtype.kind}8[us]"))
    return pl.Series(values) if values.dtype.kind in "iufbU" else _from_objects(values.tolist())


class Frame(Table):
    """A pandas or Polars frame, an Arrow table, or a mapping from names to columns."""

    def __init__(self, frame: Any, name: str = "The table") -> None:
        pandas, levels = sys.modules.get("pandas"), []
        if isinstance(frame, Mapping):
            pairs = list(frame.items())
        elif pandas and isinstance(frame, pandas.DataFrame):
            pairs = list(frame.items())
            levels = [
                (level, pandas.Series(frame.index.get_level_values(j), index=frame.index))
                for j, level in enumerate(frame.index.names)
                if level is not None
            ]
        elif isinstance(frame, pl.LazyFrame):
            pairs = list(frame.collect().to_dict().items())
        elif hasattr(frame, "__arrow_c_stream__") and hasattr(frame, "columns"):
            pairs = list(pl.DataFrame(frame).to_dict().items())
        else:
            raise TypeError(
                "The table must be a path, a pandas or Polars frame, or a dict of columns, but got "
                f"{type(frame).__name__}."
            )
        super().__init__(name, [str(key) for key, _ in pairs], [str(key) for key, _ in levels])
        self._columns = [column for _, column in pairs + levels]

    def _aligned(self, positions: Sequence[int]) -> list[Any]:
        """The columns, with the rows of pandas Series paired by their labels."""
        columns = [self._columns[position] for position in positions]
        indexed = [j for j, column in enumerate(columns) if hasattr(column, "iloc")]
        odd = [j for j in indexed[1:] if not columns[j].index.equals(columns[indexed[0]].index)]
        if not odd:
            return columns
        first, other = (quote(self._names[positions[j]]) for j in (indexed[0], odd[0]))
        problem = f"The Series {first} and {other} differ in their index"
        if len(indexed) < len(columns) or not all(column.index.is_unique for column in columns):
            cause = "other columns have none" if len(indexed) < len(columns) else "labels repeat"
            raise ValueError(
                f"{problem}, and {cause}, so their rows cannot be paired. Put them in one "
                "DataFrame, or pass arrays to pair them by position."
            )
        self.note(f"{problem}, so their rows were paired by label, as in a DataFrame.")
        # A gap would turn whole numbers into floats, which long ids do not survive.
        exact = (c.convert_dtypes() if c.dtype.kind in "iub" else c for c in columns)
        return [c for _, c in sys.modules["pandas"].DataFrame(dict(enumerate(exact))).items()]

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        columns = [to_series(column) for column in self._aligned(positions)]
        if len(lengths := {len(column) for column in columns}) > 1:
            raise ValueError(f"The table's columns differ in length: {sorted(lengths)}.")
        for start, length, places in slices(len(columns[0]), len(columns)):
            yield [column.slice(start, length) for column in columns], places
