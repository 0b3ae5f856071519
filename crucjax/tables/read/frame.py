"""Tables in memory: pandas and Polars frames, Arrow tables and dicts of columns."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from crucjax.tables.read.table import Places, Table, slices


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
        for start, length, places in slices(len(columns[0]), len(columns)):
            yield [column.slice(start, length) for column in columns], places
