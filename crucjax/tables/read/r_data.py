"""R's rds and rda files. rdata parses them, and only the vectors of a data frame are taken."""

import warnings
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from crucjax.tables.messages import listing, option, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.extras import need, parsing
from crucjax.tables.read.formats import Format
from crucjax.tables.read.frame import to_series
from crucjax.tables.read.labelled import Coded, Labelled
from crucjax.tables.read.stat_files import since
from crucjax.tables.read.table import fold_name

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
_UTF8, _LATIN1 = 1 << 3, 1 << 2  # among the flags of a string


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of a pair list, which holds attributes and an rda file's objects."""
    while node is not None and node.info.type.name == "LIST":
        value, rest = node.value
        if node.tag is not None:
            symbol = node.tag.referenced_object or node.tag
            yield symbol.value.value.decode(errors="replace"), value
        node = rest


class RData(Labelled):
    """The data frame of an rds file, or the one in an rda file that has the wanted columns."""

    def __init__(self, path: Path, name: str, wanted: Sequence[str], options: ReadOptions) -> None:
        library, self.name = need("rdata", name, Format.R.value), name
        with parsing(name, Format.R.value), warnings.catch_warnings(action="ignore"):
            parsed = library.parser.parse_data(path.read_bytes())
            self._encoding = options.encoding or parsed.extra.encoding or "utf-8"
            objects = dict(_pairs(parsed.object)) or {"": parsed.object}
            found = {key: self._split(node) for key, node in objects.items()}
            frames = {key: columns for key, columns in found.items() if columns is not None}
            if not frames:
                kinds = [self._kind(node) for node in objects.values()]
                raise ValueError(
                    f"{name} is an R data file with no data frame, only {listing(kinds)}. Save the "
                    "table itself, as in saveRDS(as.data.frame(x), file)."
                )
        title = self._choose(frames, wanted, options.sheet if "" not in frames else None)
        self._nodes = [node for _, node in frames[title]]
        label = f"{name}, data frame {quote(title)}" if len(frames) > 1 else name
        super().__init__(label, [column for column, _ in frames[title]])
        self._n_rows = self._count_rows(objects[title])

    def _choose(self, frames: dict[str, Any], wanted: Sequence[str], title: str | None) -> str:
        if title is not None and title not in frames:
            raise ValueError(
                f"{self.name} has no data frame {quote(title)}, only {listing([*frames], 12)}."
            )
        names = set(map(fold_name, wanted))
        matches = {key: len(names & {fold_name(n) for n, _ in frames[key]}) for key in frames}
        rivals = [key for key in frames if matches[key] == max(matches.values())]
        if title is None and len(rivals) > 1:
            raise ValueError(
                f"{self.name} has the data frames {listing(rivals, 12)}. Choose one with "
                f"{option('sheet')}."
            )
        return title or rivals[0]

    def _kind(self, node: Any) -> str:
        plain = "list" if node.info.type.name == "VEC" else "vector or matrix"
        return next(iter(self._attribute(node, "class")), plain)

    def _count_rows(self, frame: Any) -> int:
        names = self._attribute(frame, "row.names")
        # R stores the row names 1 to n as NA and −n.
        return abs(names[1]) if len(names) == 2 and names[0] is None else len(names)

    def _split(self, node: Any) -> list[tuple[str, Any]] | None:
        if "data.frame" not in self._attribute(node, "class"):
            return None
        names = (name or "" for name in self._attribute(node, "names"))
        return list(zip(names, node.value, strict=True))

    def _attribute(self, node: Any, name: str) -> list[Any]:
        found = dict(_pairs(node.attributes)).get(name)
        values = None if found is None else self._vector(found)
        return [] if values is None else values.to_list()

    def _vector(self, node: Any) -> pl.Series | None:
        if node.info.type.name == "STR":
            return pl.Series([self._string(text) for text in node.value], dtype=pl.String)
        return to_series(node.value) if node.info.type.name in ("LGL", "INT", "REAL") else None

    def _string(self, node: Any) -> str | None:
        flags = node.info.gp
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self._encoding
        try:
            return None if node.value is None else node.value.decode(encoding)
        except (UnicodeError, LookupError):
            raise ValueError(
                f"{self.name} is an R data file whose text is not {encoding}. Name its encoding "
                f"with {option('encoding')}."
            ) from None

    def load(self, positions: Sequence[int]) -> list[Coded]:
        with parsing(self.name, Format.R.value):
            return [self._column(self._nodes[position]) for position in positions]

    def _column(self, node: Any) -> Coded:
        values, classes = self._vector(node), self._attribute(node, "class")
        if values is None or len(values) != self._n_rows:
            # A list or a matrix, with several values in a row.
            return pl.Series(dtype=pl.List(pl.Null)).extend_constant(None, self._n_rows), {}
        if "factor" in classes:
            levels = pl.Series(self._attribute(node, "levels"), dtype=pl.String)
            return levels.gather(values - 1).cast(pl.Categorical), {}
        if "Date" in classes or "POSIXct" in classes:
            return since(datetime(1970, 1, 1), values, 86_400 if "Date" in classes else 1), {}
        if "difftime" in classes:
            unit = _SECONDS[self._attribute(node, "units")[0]]
            micro = (values.cast(pl.Float64) * unit * 1e6).round().cast(pl.Int64, strict=False)
            return micro.cast(pl.Duration("us")), {}
        if "integer64" in classes:
            bits = np.asarray(node.value, float).view(np.int64)
            return to_series(np.ma.masked_equal(bits, np.iinfo(np.int64).min)), {}
        return self._with_labels(node, values)

    def _with_labels(self, node: Any, values: pl.Series) -> Coded:
        """A vector with the value labels and declared missing values that haven attaches."""
        missing = values.is_in(
            pl.Series(self._attribute(node, "na_values")).cast(values.dtype).implode()
        )
        if ends := self._attribute(node, "na_range"):
            missing |= values.is_between(*ends)
        codes = dict(_pairs(node.attributes)).get("labels")
        names = [] if codes is None else self._attribute(codes, "names")
        labels = dict(zip(self._attribute(node, "labels"), names, strict=False))
        return pl.select(pl.when(~missing).then(values)).to_series(), labels
