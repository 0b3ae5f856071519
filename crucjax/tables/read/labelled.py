"""Columns of codes with value labels, as Stata, SPSS, SAS and R's haven keep them."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from crucjax.tables.messages import option, quote
from crucjax.tables.read.table import Places, Table, slices

# A column's values, with null for any that is declared missing, and the label of each code.
Coded = tuple[pl.Series, Mapping[Any, str]]


def _code(value: Any) -> str:
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


class Labelled(Table):
    """A table whose columns are loaded whole, when they are first asked for.

    Codes become their labels if all have one. Otherwise they are numbers, like an age with a label
    for "90 or over". The role of a column comes first: a target is a number, and a group is not.
    """

    def __init__(self, name: str, columns: Sequence[str]) -> None:
        super().__init__(name, columns)
        self._loaded: dict[int, Coded] = {}

    @abstractmethod
    def load(self, positions: Sequence[int]) -> list[Coded]:
        """These columns, with their labels."""

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        if fresh := sorted({*positions} - self._loaded.keys()):
            self._loaded.update(zip(fresh, self.load(fresh), strict=True))
        columns = [self._decode(position, *self._loaded[position]) for position in positions]
        for start, length, places in slices(len(columns[0]), len(columns)):
            yield [column.slice(start, length) for column in columns], places

    def _decode(self, position: int, values: pl.Series, labels: Mapping[Any, str]) -> pl.Series:
        kind = self._kinds.get(position)
        labels = {code: label for code, label in labels.items() if label and label.strip()}
        if not labels or kind in ("number", "date"):
            return values
        if not (values.dtype.is_numeric() or values.dtype == pl.String):
            return values
        if values.dtype.is_float():
            values = values.fill_nan(None)
        codes = [code for code in values.drop_nulls().unique().sort() if code != ""]
        named = [code for code in codes if code in labels]
        if not named:
            return values
        if len(named) < len(codes) and kind is None and values.dtype != pl.String:
            self.note(
                f"Read {quote(self.columns[position])} as numbers, since only some of its values "
                f"have labels, such as {_code(named[-1])}, {quote(labels[named[-1]])}. If they are "
                f"codes, list it in {option('categorical')}."
            )
            return values
        # Two codes stay apart, even if they share a label or one's label is the other's code.
        uses = Counter([*labels.values(), *(_code(code) for code in codes if code not in labels)])
        texts = [labels.get(code, _code(code)) for code in codes]
        texts = [
            f"{text} ({_code(code)})" if code in labels and uses[text] > 1 else text
            for code, text in zip(codes, texts, strict=True)
        ]
        return values.replace_strict(codes, texts, default=None).cast(pl.Categorical)
