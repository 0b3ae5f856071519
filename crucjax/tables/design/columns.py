"""Which columns a model uses, and their cells as numbers."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from crucjax.tables.design import cells, dates, groups, row_labels
from crucjax.tables.design.infer import Known, Survey
from crucjax.tables.design.width import refuse_wide
from crucjax.tables.messages import listing, option, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read import limits
from crucjax.tables.read.table import Chunk, Table

Floats = NDArray[np.float64]
Term = tuple[str, str | None]  # a column's name, and one of its categories or None

# Squares of larger numbers, summed, come near to overflow.
_LARGEST = 1e100


@dataclass(frozen=True)
class Column:
    """A column as a model remembers it.

    Attributes:
        kind: "number", "date" or "category".
        levels: The categories, in order. The first is the baseline.
        literal: Whether "NA" and the like are categories, and not missing values.
        knots: Those of its curve, if it has one.
        basis: The height of each of the curve's basis functions at each knot, (knots, knots − 2).
        date_format: The one that was given for it, if a new table would not reveal it.
    """

    name: str
    kind: str
    levels: tuple[str, ...] = ()
    literal: bool = False
    knots: tuple[float, ...] = ()
    basis: tuple[tuple[float, ...], ...] = ()
    date_format: str | None = None

    @property
    def terms(self) -> list[Term]:
        """One for a number or a date, and one for each category."""
        if self.kind == "category":
            return [(self.name, level) for level in self.levels]
        return [(self.name, None)]


@dataclass(frozen=True)
class Layout:
    """The part that each column plays, in a row z = (1, terms, the curves' bases, target).

    Attributes:
        group: The name of the group column, or those of several, as in "region:store".
        group_parts: The names of those several.
        relative_weights: Whether the weights are scaled to a mean of 1.
    """

    group: str
    target: str
    features: tuple[Column, ...]
    weights: str | None
    group_parts: tuple[str, ...] = ()
    relative_weights: bool = False

    @property
    def group_columns(self) -> tuple[str, ...]:
        """The one or more columns that say which group a row is in."""
        return self.group_parts or (self.group,)

    def id_columns(self, ids: Sequence[str]) -> list[tuple[str, list[str]]]:
        """These groups' ids, as named columns of a frame."""
        parts = groups.split(ids, len(self.group_columns))
        return [(name, p.to_list()) for name, p in zip(self.group_columns, parts, strict=True)]

    @property
    def terms(self) -> list[Term]:
        """The features' terms, with baselines."""
        return [term for column in self.features for term in column.terms]

    @property
    def free_terms(self) -> list[Term]:
        """The terms that get a coefficient: all but the baselines."""
        return [term for c in self.features for term in c.terms[c.kind == "category" :]]

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        terms = (name if level is None else f"{name}[{level}]" for name, level in self.free_terms)
        return ("(intercept)", *terms)

    @property
    def curves(self) -> dict[Column, range]:
        """The features that have a curve, and the places of its coefficients after `labels`."""
        curves, start = {}, len(self.labels)
        for column in self.features:
            if column.knots:
                curves[column] = range(start, start := start + len(column.knots) - 2)
        return curves

    @property
    def slots(self) -> list[Any]:
        """A name for each entry of z, by which two layouts are matched."""
        bases = ((c.name, i) for c, places in self.curves.items() for i in range(len(places)))
        return ["1", *self.terms, *bases, "target"]

    @property
    def kept(self) -> list[int]:
        """The places in z of all but the baselines."""
        baselines = set(self.terms) - set(self.free_terms)
        return [j for j, slot in enumerate(self.slots) if slot not in baselines]

    @property
    def measured(self) -> dict[int, Column]:
        """The numbers and dates, by their place in z. The target is the last."""
        owners = (column for column in self.features for _ in column.terms)
        features = {j: column for j, column in enumerate(owners, 1) if column.kind != "category"}
        return features | {len(self.slots) - 1: self.outcomes[0]}

    @property
    def straight(self) -> "Layout":
        """This layout without its curves."""
        features = (dataclasses.replace(column, knots=(), basis=()) for column in self.features)
        return dataclasses.replace(self, features=tuple(features))

    @property
    def outcomes(self) -> tuple[Column, ...]:
        """The columns that fitting needs and predicting does not: the target, and any weights."""
        names = [self.target] if self.weights is None else [self.target, self.weights]
        return tuple(Column(name, "number") for name in names)

    def kinds(self, outcomes: bool) -> dict[str, str]:
        """The kind of each column that is read, with or without the outcomes."""
        columns = self.features + self.outcomes if outcomes else self.features
        return dict.fromkeys(self.group_columns, "category") | {c.name: c.kind for c in columns}

    def with_levels(self, levels: dict[str, Iterable[str]]) -> "Layout":
        """This layout with other categories in some columns."""
        features = (
            dataclasses.replace(c, levels=in_order(levels[c.name])) if c.name in levels else c
            for c in self.features
        )
        return dataclasses.replace(self, features=tuple(features))


def in_order(labels: Iterable[str], n_parts: int = 1) -> tuple[str, ...]:
    """Numbers by value, then words, and part by part. The order of the rows has no part in it."""
    text = pl.Series("label", list(labels), dtype=pl.String).unique()
    parts = groups.split(text, n_parts)
    keys = (key for p in parts for key in (p.cast(pl.Float64, strict=False).fill_nan(None), p))
    return tuple(text.to_frame().sort([*keys], nulls_last=True)["label"])


def codes(labels: pl.Series, known: pl.Enum) -> NDArray[np.int64]:
    """Each label's index among those known, and −1 for any other."""
    return labels.cast(known, strict=False).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()


def choose_layout(
    table: Table,
    group: Any,
    target: str,
    features: Sequence[str] | None,
    weights: str | None,
    categorical: Sequence[str],
    options: ReadOptions,
) -> tuple[Layout, Survey]:
    """Type the columns. Unless `features` are named, leave out those that cannot help."""
    parts = groups.group_columns(table, group)
    several = parts if len(parts) > 1 else ()
    layout = Layout(groups.JOINT.join(parts), table.spelled(target), (), None, several)
    if weights is not None:
        layout = dataclasses.replace(layout, weights=table.spelled(weights))
    outcomes = [column.name for column in layout.outcomes]
    roles = [*parts, *outcomes]
    forced = {table.spelled(name) for name in categorical}
    if features is None:
        candidates = [name for name in table.columns if name not in roles]
    else:
        candidates = [table.spelled(name) for name in features]
    for name in candidates:
        table.find(name)
    if len({*roles, *candidates}) < len(roles) + len(candidates):
        used = roles + candidates
        raise ValueError(
            f"The column {quote(next(name for name in used if used.count(name) > 1))} is named "
            "twice among the group, the target, the weights and the features."
        )

    table.expect(dict.fromkeys(forced, "category") | layout.kinds(outcomes=True))
    refuse_wide(table, parts, candidates, named=features is not None)
    survey = Survey(table, parts, outcomes + candidates, options)
    if not survey.n_rows:
        raise ValueError(f"{table.name} has no rows.")
    columns = []
    for name in candidates:
        tally = survey.tallies[name]
        if not tally.usable and features is not None:
            raise ValueError(f"{table.name}: the feature {quote(name)} holds {tally.dtype}.")
        free = features is None and name not in forced
        if free and (reason := _saved_index(survey, name, candidates) or _useless(survey, name)):
            table.note(f"Left out the column {quote(name)}: {reason}.")
        elif name in forced or tally.kind == "category":
            columns.append(Column(name, "category", literal=table.has_nulls or name in forced))
        else:
            given = options.date_format if options.date_format in tally.dates else None
            needed = tally.kind == "date" and not dates.is_detected(given)
            columns.append(Column(name, tally.kind, date_format=given if needed else None))
    if dates.looks_like_numbers(options.date_format) and all(c.kind != "date" for c in columns):
        table.note(f"No feature holds dates in the format {options.date_format}.")
    return add_levels(dataclasses.replace(layout, features=tuple(columns)), survey), survey


def _saved_index(survey: Survey, name: str, candidates: Sequence[str]) -> str | None:
    """Why to leave a column out as an index. One that only may be gets a notice, and stays."""
    table, tally = survey.table, survey.tallies[name]
    reason = f"it looks like a saved index. To use it, list it in {option('features')}"
    if not (tally.usable and tally.n_values):
        return None
    if row_labels.is_named_as_index(name, table.columns):
        return reason
    if row_labels.may_be_index(tally, table.columns, candidates):
        # The only column that there is to predict from was meant for that.
        if len(candidates) > 1 and row_labels.acts_as_index(tally, table.columns):
            return reason
        if not row_labels.is_row_id(tally):
            table.note(
                f"Took the column {quote(name)} for a feature, though a saved index may get that "
                f"name. To settle it, list the features in {option('features')}."
            )
    return None


def _useless(survey: Survey, name: str) -> str | None:
    tally = survey.tallies[name]
    if not tally.usable:
        return f"it holds {tally.dtype}"
    if not tally.n_values:
        return "it is empty"
    if tally.is_constant(survey.table.has_nulls):
        return "it is constant"
    if row_labels.is_row_id(tally):
        return "it looks like a row id"
    return "it is another name for the group" if survey.names_groups(name) else None


def survey_again(
    table: Table, layout: Layout, ids: Sequence[str], outcomes: bool, options: ReadOptions
) -> Survey:
    """The first pass over new rows for a model with these groups, with or without `outcomes`."""
    columns = layout.features + (layout.outcomes if outcomes else ())
    unused = [] if outcomes else [column.name for column in layout.outcomes]
    table.serve(layout.kinds(outcomes), unused, ids)
    known = Known(
        ids, {c.name: c.levels for c in columns}, {c.name: c.date_format for c in columns}
    )
    survey = Survey(table, layout.group_columns, [c.name for c in columns], options, known)
    for name, tally in survey.tallies.items():
        if not tally.usable:
            raise ValueError(f"{table.name}: the column {quote(name)} holds {tally.dtype}.")
    return survey


def add_levels(layout: Layout, survey: Survey) -> Layout:
    """The layout, with the surveyed table's categories beside those that it has."""
    levels: dict[str, Iterable[str]] = {}
    for column in layout.features:
        if column.kind == "category":
            written = survey.tallies[column.name].categories(column.literal)
            new = written - survey.respelling(column.name, column.literal).keys()
            found = {*column.levels, *new}
            if len(found) > limits.CATEGORIES:
                raise ValueError(
                    f"{survey.table.name}: the column {quote(column.name)} has more than the limit "
                    f"of {limits.CATEGORIES} categories, such as {listing(sorted(found)[:3])}. "
                    f"Merge some, or leave it out of {option('features')}."
                )
            levels[column.name] = found
    return layout.with_levels(levels)


@dataclass(frozen=True)
class Rows:
    """A chunk as numbers.

    Attributes:
        ids: Each row's group, as the model spells it.
        written: The group's columns, as the table spells them.
        values: A column for each term, with NaN where a cell is missing or an unknown category.
        missing: For each column, which of its cells are missing.
        unknown: For each column of categories, those that the layout lacks.
    """

    ids: pl.Series
    written: list[pl.Series]
    values: Floats
    missing: dict[str, NDArray[np.bool_]]
    unknown: dict[str, list[str]]
    places: NDArray[np.int64]


def encode(survey: Survey, columns: Sequence[Column]) -> Iterator[Rows]:
    """The second pass over a table: yield its rows as numbers."""
    spellings = {
        c.name: survey.decimal(c.name) if c.kind == "number" else survey.date_format(c.name)
        for c in columns
        if c.kind != "category"
    }
    survey.table.plain = {c.name for c in columns if spellings.get(c.name) == "."}
    changes = {
        c.name: survey.respelling(c.name, c.literal) for c in columns if c.kind == "category"
    }
    width, grouping = sum(len(column.terms) for column in columns), survey.grouping
    for whole in survey.chunks([column.name for column in columns]):
        # Categories make a chunk wider, so it is cut shorter.
        for chunk in _cut(whole, (1 << 21) // (width + 1) + 1):
            written = grouping.parts(chunk.columns)
            parts = grouping.matched(written)
            ids = groups.join(parts)
            blocks = [np.empty((len(ids), 0))]
            missing, unknown = {part.name: part.is_null().to_numpy() for part in parts}, {}
            for column in columns:
                if column.kind == "category":
                    labels = cells.labels(chunk.columns[column.name], column.literal)
                    labels = cells.replaced(labels, changes[column.name])
                    index = codes(labels, pl.Enum(column.levels))[:, None]
                    blocks.append(np.where(index < 0, np.nan, index == range(len(column.levels))))
                    missing[column.name] = labels.is_null().to_numpy()
                    unknown[column.name] = [*labels.filter(index[:, 0] < 0).drop_nulls().unique()]
                else:
                    blocks.append(_measure(survey, chunk, column, spellings[column.name])[:, None])
                    missing[column.name] = np.isnan(blocks[-1][:, 0])
            yield Rows(ids, written, np.hstack(blocks), missing, unknown, chunk.places)


def _cut(chunk: Chunk, length: int) -> Iterator[Chunk]:
    for start in range(0, len(chunk.places), length):
        columns = {name: raw.slice(start, length) for name, raw in chunk.columns.items()}
        yield Chunk(columns, chunk.places[start : start + length])


def _measure(survey: Survey, chunk: Chunk, column: Column, spelling: str | None) -> Floats:
    """A column of numbers or dates. Any cell that is neither one nor missing is an error."""
    raw = chunk.columns[column.name]
    if column.kind == "date":
        parsed = dates.dates(raw, spelling)
        remedy = f"Correct or empty the cell, or set {option('date_format')}."
    else:
        parsed = cells.numbers(raw, spelling or ".")
        if parsed.has_nulls() and cells.is_text(raw) and survey.tallies[column.name].is_binary:
            parsed = parsed.fill_null(cells.truths(raw))
        remedy = "Correct or empty the cell."
    numbers = parsed.to_numpy()
    stray = np.isnan(numbers)
    if stray.any():
        stray &= ~cells.is_missing(raw).to_numpy()
    if (wrong := stray | (np.abs(numbers) > _LARGEST)).any():
        row = int(wrong.argmax())
        problem = f"is not a {column.kind}" if stray[row] else "is too large"
        if stray[row] and column.kind == "number":
            either = (cells.numbers(raw[row : row + 1], mark)[0] for mark in ".,")
            if any(number is not None for number in either):
                problem += f" with the decimal mark {quote(spelling)}"
                remedy = f"Correct the cell, or set {option('decimal')}."
            else:
                remedy += f" If a feature holds categories, list it in {option('categorical')}."
        found = f"{quote(raw[row])} in the column {quote(column.name)}"
        raise survey.table.error(chunk.places[row], f"{found} {problem}. {remedy}")
    return numbers
