"""The first pass over a table: what each column holds, and how its values are spelled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from crucjax.tables.design import cells, dates, spellings
from crucjax.tables.design.groups import Grouping
from crucjax.tables.design.tally import Tally
from crucjax.tables.messages import listing, option, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.byte_cells import decoded
from crucjax.tables.read.table import Chunk, Table

# Two-digit years that span more days than this have probably wrapped around.
_WRAPPED = 70 * 365


@dataclass(frozen=True)
class Known:
    """What a model brings to a new table: its ids, and each column's categories and date format."""

    groups: Sequence[str] = ()
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    date_formats: Mapping[str, str | None] = field(default_factory=dict)


class Survey:
    """The tallies of some columns, and the ids of the groups."""

    def __init__(
        self,
        table: Table,
        group: Sequence[str],
        names: Sequence[str],
        options: ReadOptions,
        known: Known | None = None,
    ) -> None:
        self.table, self.options, self._known = table, options, known or Known()
        self.tallies = {
            name: Tally(name, options.date_format or self._known.date_formats.get(name))
            for name in names
        }
        self.grouping = Grouping(table, group, self._known.groups, options.date_format)
        self.n_rows = 0
        # For each column of words, its value in each group, for as long as there is only one.
        self._per_group: dict[str, dict[str, str]] = {} if known else {name: {} for name in names}
        for chunk in self.chunks(names):
            self.n_rows += len(chunk.places)
            for name, tally in self.tallies.items():
                tally.add(chunk.columns[name], chunk.places)
            table.plain = {n for n, tally in self.tallies.items() if tally.is_plain} - {*group}
            self._add_groups(self.grouping.add(chunk.columns), chunk.columns)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """Yield the group's columns and these."""
        wanted = list(dict.fromkeys([*self.grouping.columns, *names])) or self.table.columns[:1]
        for chunk in self.grouping.numbered(self.table.chunks(wanted)):
            columns = {name: decoded(raw) for name, raw in chunk.columns.items()}
            yield Chunk(columns, chunk.places)

    @property
    def groups(self) -> set[str]:
        """The ids of the table's groups, spelled as the model knows them."""
        return self.grouping.ids

    def respelling(self, name: str, literal: bool) -> dict[str, str | None]:
        """The categories that stand for one that the model knows, or for a missing value."""
        tally, known = self.tallies[name], set(self._known.levels.get(name, ()))
        found, day = tally.categories(literal), self.options.date_format
        typed = tally.dtype.is_numeric()
        matches = spellings.respell(self.table, name, found, known, typed, day)
        text = pl.Series([*found - known], dtype=pl.String)
        marks = set(text.filter(cells.is_no_code(text)))
        doubtful = set(text.filter(cells.is_missing(text)))
        if doubtful and spellings.are_codes((found | known) - doubtful, day):
            spellings.note_placeholders(self.table, name, doubtful - marks)
            return {**matches, **dict.fromkeys(marks)}
        spellings.note_placeholders(self.table, name, marks & {".", "?"})
        # A model from a frame takes words literally, but a text file has no other way to say NA.
        if known and not self.table.has_nulls and (nulls := marks - tally.categories(False)):
            self.table.note(f"Took {listing(sorted(nulls))} in {quote(name)} for a missing value.")
            return {**matches, **dict.fromkeys(nulls)}
        return {**matches}

    def _add_groups(self, ids: pl.Series, columns: dict[str, pl.Series]) -> None:
        for name, known in list(self._per_group.items()):
            tally = self.tallies[name]
            if tally.usable and tally.kind == "category":
                pairs = pl.DataFrame({"id": ids, "value": cells.labels(columns[name], False)})
                rows = pairs.drop_nulls().unique().iter_rows()
                if all(known.setdefault(id_, value) == value for id_, value in rows):
                    continue
            del self._per_group[name]

    def names_groups(self, name: str) -> bool:
        """Whether a column of words is only another name for the group."""
        known = self._per_group.get(name, {})
        return len(set(known.values())) == len(known) == len(self.grouping.written) > 1

    def decimal(self, name: str) -> str:
        """A column's decimal mark: the one it needs, or else the one its neighbors need."""
        tally = self.tallies[name]
        if len(tally.currencies) > 1:
            raise ValueError(
                f"{self.table.name}: the column {quote(name)} mixes the currencies "
                f"{listing(sorted(tally.currencies))}. Convert it to one."
            )
        if self.options.decimal:
            return self.options.decimal
        if tally.marks.total():
            return "," if tally.marks[","] > tally.marks["."] else "."
        if tally.two_ways is None:
            return "."
        numeric = [other for other in self.tallies.values() if other.kind == "number"]
        needed = {mark for other in numeric for mark in +other.marks}
        place, cell = tally.two_ways
        if len(needed) == 1:
            return needed.pop()
        if self.table.favors_point and "." in cell and not needed:
            return "."
        raise self.table.error(
            place,
            f"{quote(cell)} in the column {quote(name)} could have decimals or thousands, and no "
            f"other number settles it. Give the decimal mark with {option('decimal')}.",
        )

    def date_format(self, name: str) -> str | None:
        """The format that most of a column's dates fit, with a notice if it leaves a doubt."""
        tally = self.tallies[name]
        day = self._likeliest_format(tally)
        if day is None or day not in tally.dates or tally.first_date is None:
            return day
        cell, (first, last) = tally.first_date[1], tally.spans[day]
        if day != tally.date_format and dates.may_lack_a_year(cell):
            self.table.note(
                f"Read {quote(cell)} in the column {quote(name)} as a month and a year. If it is "
                f"not, add the year, or list the column in {option('categorical')}."
            )
        elif dates.has_short_year(cell, day) and last - first > _WRAPPED:
            self.table.note(
                f"Read the two-digit years in the column {quote(name)} as 1970 to 2069, which "
                "puts some over 70 years apart. If that is wrong, write the years in full."
            )
        return day

    def _likeliest_format(self, tally: Tally) -> str | None:
        if tally.date_format in tally.dates or tally.first_date is None:
            return tally.date_format
        best = sorted(day for day, n in tally.dates.items() if n == max(tally.dates.values()))
        if len(best) > 1:
            place, cell = tally.first_date
            raise self.table.error(
                place,
                f"{quote(cell)} in the column {quote(tally.name)} could have the day or the month "
                f"first, and no other settles it. Set {option('date_format')} to "
                f"{' or '.join(best)}.",
            )
        return best[0]
