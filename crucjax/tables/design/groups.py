"""The group of each row, from one column or several."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from crucjax.tables.design import cells, spellings
from crucjax.tables.messages import listing, quote
from crucjax.tables.options import names
from crucjax.tables.read.table import Chunk, Table

# Between the parts of an id, as in lme4. A part that holds one is quoted, as in a CSV file.
JOINT = ":"
# What the group is called if each row is one.
ROW = "row"


def _split_name(name: str) -> list[str]:
    return [part.strip() for part in name.split(",") if part.strip()] or [name]


def possible_columns(group: object) -> list[str]:
    """Every name that `group` may mean, before the table is there to settle it."""
    given = () if group is None else names(group)
    return list(dict.fromkeys(part for name in given for part in (name, *_split_name(name))))


def group_columns(table: Table, group: object) -> tuple[str, ...]:
    """The columns that `group` names: one, a list, or several with commas between them."""
    # A column of pandas may have a tuple for its name, and any may have a comma in it.
    given = [str(group)] if table.has(str(group)) else names(group)
    if not given:
        raise ValueError("The list of group columns is empty. Name at least one.")
    parts = (part for name in given for part in ([name] if table.has(name) else _split_name(name)))
    return tuple(map(table.spelled, parts))


def join(parts: Sequence[pl.Series]) -> pl.Series:
    """One id for each row, which is missing if any part is."""
    if len(parts) == 1:
        return parts[0]
    quoted = (
        ('"' + part.str.replace_all('"', '""') + '"').zip_with(
            part.str.contains(f'[{JOINT}"]').fill_null(False), part
        )
        for part in parts
    )
    return pl.select(pl.concat_str([*quoted], separator=JOINT)).to_series()


def split(ids: Iterable[str], n_parts: int) -> list[pl.Series]:
    """The parts that `join` made these ids from."""
    text = pl.Series(ids if isinstance(ids, pl.Series) else list(ids), dtype=pl.String)
    if n_parts == 1:
        return [text]
    fields = text.str.extract_all(f'"(?:[^"]|"")*"|[^{JOINT}"]+')
    if (fields.list.len() != n_parts).any():
        raise ValueError(f"its groups' ids do not have {n_parts} parts")
    parts = (fields.list.get(j).str.replace(r'(?s)^"(.*)"$', "$1") for j in range(n_parts))
    return [part.str.replace_all('""', '"') for part in parts]


class Grouping:
    """The ids in a table, spelled as a model knows them. Add every chunk before asking for any.

    Without columns, each row is a group. Its id is its number, counted on from the known ones.
    """

    def __init__(
        self, table: Table, columns: Sequence[str], known: Sequence[str], day: str | None
    ) -> None:
        self.columns, self._table, self._known, self._day = tuple(columns), table, known, day
        self._keys = self.columns or ("",)  # no column has that name
        self.written: set[str] = set()
        self._typed = dict.fromkeys(columns, False)

    def numbered(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Yield the chunks, with the rows' numbers if those are the ids."""
        last = 0 if self.columns else max(map(int, self._known), default=0)
        for chunk in chunks:
            if not self.columns:
                numbers = np.arange(last, last := last + len(chunk.places)) + 1
                chunk.columns[""] = pl.Series(numbers)
            yield chunk

    def parts(self, chunk: Mapping[str, pl.Series]) -> list[pl.Series]:
        """The cells of each group column, as the table has them."""
        for name in self.columns:
            if not cells.is_single(raw := chunk[name]):
                raise ValueError(
                    f"{self._table.name}: the group column {quote(name)} holds {raw.dtype}."
                )
        return [cells.ids(chunk[name]).alias(name) for name in self._keys]

    def add(self, chunk: Mapping[str, pl.Series]) -> pl.Series:
        """Take in a chunk, and give its ids as they are written."""
        ids = join(self.parts(chunk))
        self.written.update(ids.drop_nulls().unique().to_list())
        self._typed = {name: chunk[name].dtype.is_numeric() for name in self.columns}
        return ids

    def matched(self, parts: Sequence[pl.Series]) -> list[pl.Series]:
        """These parts, as the model spells them."""
        changes = zip(parts, self._respellings, strict=True)
        return [cells.replaced(part, change) for part, change in changes]

    @cached_property
    def ids(self) -> set[str]:
        """The groups that the table has."""
        if not any(self._respellings):
            return self.written
        return set(join(self.matched(split(self.written, len(self.columns)))).drop_nulls())

    @cached_property
    def _respellings(self) -> list[dict[str, str | None]]:
        if not self.columns:
            return [{}]
        sides = (split(ids, len(self.columns)) for ids in (self.written, self._known))
        return [self._respell(*column) for column in zip(self.columns, *sides, strict=True)]

    def _respell(self, name: str, written: pl.Series, old: pl.Series) -> dict[str, str | None]:
        found, known = set(written.to_list()), set(old.to_list())
        table, day = self._table, self._day
        matches = spellings.respell(table, name, found, known, self._typed[name], day)
        marks = set(written.filter(cells.is_no_code(written))) - known
        if not marks or not spellings.are_codes(others := (found | known) - marks, day):
            return {**matches}
        # Ids that are text on purpose may include NA.
        if table.has_nulls or any(map(spellings.is_padded, others)):
            spellings.note_placeholders(table, name, marks)
            return {**matches}
        table.note(f"Took {listing(sorted(marks))} in {quote(name)} for a missing id.")
        return {**matches, **dict.fromkeys(marks)}
