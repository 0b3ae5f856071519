"""Parquet files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from crucjax.tables.read.table import Places, Table, slices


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
        for start, length, places in slices(self._n_rows, len(positions)):
            with self._reading():
                chunk = columns.slice(start, length).collect()
            yield chunk.get_columns(), places
