"""Which columns a model uses, and their cells as numbers."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from crucjax.tables.design import cells, dates, groups
from crucjax.tables.design.formulas.expressions import LARGEST, Expression, columns_in
from crucjax.tables.design.formulas.terms import INTERCEPT, Factor, Formula, Product, Slot, slots
from crucjax.tables.design.infer import Known, Survey
from crucjax.tables.messages import listing, option, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read import limits
from crucjax.tables.read.table import Chunk, Table

Floats = NDArray[np.float64]
Term = tuple[str, str | None]  # a term's name, and which of its columns; None for a plain number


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
    def is_category(self) -> bool:
        """Whether its cells are labels, and not numbers or dates."""
        return self.kind == "category"

    @property
    def factor(self) -> Factor:
        """The column as it stands."""
        return Factor(self.name, self.name, self.is_category)


@dataclass(frozen=True)
class Layout:
    """The part that each column plays, in a row z = (1, terms, the curves' bases, target).

    Attributes:
        group: The name of the group column, or those of several, as in "region:store".
        target: The name of its column, or the part of a formula that computes it. So are `trials`
            and `offset`.
        features: The columns that the terms are made of. A formula may read one both as numbers
            and as categories.
        group_parts: The names of several group columns.
        relative_weights: Whether the weights are scaled to a mean of 1.
        family: "gaussian", "binomial" or "poisson".
        target_labels: Those that count as 0 and as 1, if a binomial target has labels.
        membership: The columns that set a group's odds of each cluster.
        extras: Columns of the target, trials and offset. Any that is not here holds numbers.
        formula: Without one, each feature is a term.
    """

    group: str
    target: str
    features: tuple[Column, ...]
    weights: str | None
    group_parts: tuple[str, ...] = ()
    relative_weights: bool = False
    family: str = "gaussian"
    trials: str | None = None
    offset: str | None = None
    target_labels: tuple[str, ...] = ()
    membership: tuple[Column, ...] = ()
    extras: tuple[Column, ...] = ()
    formula: Formula | None = None

    @property
    def by_row(self) -> bool:
        """Whether each row is a group, whose id is its number."""
        return self.formula is not None and self.formula.by_row

    @property
    def group_columns(self) -> tuple[str, ...]:
        """The columns that say which group a row is in."""
        return () if self.by_row else self.group_parts or (self.group,)

    def id_columns(self, ids: Sequence[str]) -> list[tuple[str, list[str]]]:
        """These groups' ids, as named columns of a frame."""
        names = self.group_parts or (self.group,)
        return [(n, p.to_list()) for n, p in zip(names, groups.split(ids, len(names)), strict=True)]

    @property
    def feature_names(self) -> tuple[str, ...]:
        """Each feature's name, once."""
        return tuple(dict.fromkeys(column.name for column in self.features))

    @cached_property
    def products(self) -> tuple[Product, ...]:
        """The factors of each term."""
        return self.formula.products if self.formula else tuple((c.factor,) for c in self.features)

    @cached_property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The categories of each column that has them."""
        return {column.name: column.levels for column in self.columns() if column.is_category}

    @cached_property
    def _slots(self) -> list[Slot]:
        return slots(self.products, self.levels)

    @property
    def terms(self) -> list[Term]:
        """The terms' columns, with baselines."""
        return [(slot.name, slot.part) for slot in self._slots]

    @property
    def free_terms(self) -> list[Term]:
        """Those that get a coefficient: all but the baselines."""
        return [(slot.name, slot.part) for slot in self._slots if slot.is_free]

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return (INTERCEPT, *(slot.label for slot in self._slots if slot.is_free))

    def among(self, names: Sequence[str]) -> NDArray[np.bool_]:
        """Which of `labels` belong to the terms of these names."""
        return np.array([n in names for n in (INTERCEPT, *(name for name, _ in self.free_terms))])

    @property
    def uncentered(self) -> NDArray[np.bool_]:
        """Which of `labels` must be measured from 0, since the model depends on where that is.

        Such are the slopes that differ between groups, if the intercept does not, or does so
        independently of them.
        """
        formula = self.formula
        if not formula or not (formula.covariance == "diagonal" or INTERCEPT in formula.common):
            return np.zeros(len(self.labels), bool)
        return ~self.among((INTERCEPT, *formula.common))

    @property
    def trait_terms(self) -> list[Term]:
        """The membership columns' terms, without baselines or an intercept."""
        return [
            (c.name, p)
            for c in self.membership
            for p in c.factor.parts(self.levels)[c.is_category :]
        ]

    @property
    def trait_labels(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(name if part is None else f"{name}[{part}]" for name, part in self.trait_terms)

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
        own = {column.name: column for column in self.features if not column.is_category}
        numbers = {
            j: own.get(name) or Column(name, "number")
            for j, (name, part) in enumerate(self.terms, 1)
            if part is None
        }
        less = f" less {self.offset}" if self.offset and self.family == "gaussian" else ""
        return numbers | {len(self.slots) - 1: Column(self.target + less, "number")}

    @property
    def straight(self) -> "Layout":
        """This layout without its curves."""
        features = (dataclasses.replace(column, knots=(), basis=()) for column in self.features)
        return dataclasses.replace(self, features=tuple(features))

    def expression(self, role: str) -> Expression:
        """What gives the "target", the "trials" or the "offset"; None if there is none."""
        if role == "target" and self.target_labels:
            return "is", self.target, self.target_labels[1]
        return getattr(self.formula or self, role)

    def sources(self, role: str) -> tuple[Column, ...]:
        """The columns which that reads."""
        typed = {(column.name, column.is_category): column for column in self.extras}
        pairs = dict.fromkeys(columns_in(self.expression(role)))
        return tuple(typed.get(pair) or Column(pair[0], "number") for pair in pairs)

    @property
    def inputs(self) -> tuple[Column, ...]:
        """The columns that predicting needs."""
        return self.features + self.sources("offset")

    @property
    def optional(self) -> tuple[Column, ...]:
        """Those that it uses if they are there."""
        return self.sources("trials") + self.membership

    def columns(self) -> tuple[Column, ...]:
        """Those that fitting needs, beside the group's."""
        weights = () if self.weights is None else (Column(self.weights, "number"),)
        return self.inputs + self.optional + self.sources("target") + weights

    def kinds(self, outcomes: bool) -> dict[str, str]:
        """The kind of each column that is needed to fit, or without `outcomes`, to predict."""
        return _kinds(self, self.columns() if outcomes else self.inputs)

    def with_levels(self, levels: Mapping[str, Iterable[str]]) -> "Layout":
        """This layout with other categories in some columns."""
        ordered = {name: in_order(labels) for name, labels in levels.items()}
        changed: dict[str, Any] = {
            field: tuple(
                dataclasses.replace(c, levels=ordered.get(c.name, c.levels)) if c.is_category else c
                for c in getattr(self, field)
            )
            for field in ("features", "membership", "extras")
        }
        return dataclasses.replace(self, **changed)


def _kinds(layout: Layout, columns: Sequence[Column]) -> dict[str, str]:
    """A labelled code that is read both ways comes as a number."""
    numbers = {c.name: c.kind for c in columns if not c.is_category}
    return dict.fromkeys([*layout.group_columns, *(c.name for c in columns)], "category") | numbers


def in_order(labels: Iterable[str], n_parts: int = 1) -> tuple[str, ...]:
    """Numbers by value, then words, and part by part. The order of the rows has no part in it."""
    text = pl.Series("label", list(labels), dtype=pl.String).unique()
    parts = groups.split(text, n_parts)
    keys = (key for p in parts for key in (p.cast(pl.Float64, strict=False).fill_nan(None), p))
    return tuple(text.to_frame().sort([*keys], nulls_last=True)["label"])


def codes(labels: pl.Series, known: pl.Enum) -> NDArray[np.int64]:
    """Each label's index among those known, and −1 for any other."""
    return labels.cast(known, strict=False).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()


def survey_again(
    table: Table, layout: Layout, ids: Sequence[str], outcomes: bool, options: ReadOptions
) -> Survey:
    """The first pass over new rows for a model with these groups, with or without `outcomes`."""
    present = tuple(column for column in layout.optional if table.has(column.name))
    columns = layout.columns() if outcomes else layout.inputs + present
    kinds = _kinds(layout, columns)
    table.serve(kinds, [c.name for c in layout.columns() if c.name not in kinds], ids)
    known = Known(ids, layout.levels, {c.name: c.date_format for c in columns if c.date_format})
    names = list(dict.fromkeys(column.name for column in columns))
    survey = Survey(table, layout.group_columns, names, options, known)
    for name, tally in survey.tallies.items():
        if not tally.usable:
            raise ValueError(f"{table.name}: the column {quote(name)} holds {tally.dtype}.")
    return survey


def add_levels(layout: Layout, survey: Survey) -> Layout:
    """The layout, with the surveyed table's categories beside those that it has."""
    levels: dict[str, Iterable[str]] = {}
    for column in layout.columns():
        if column.is_category:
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
class Cells:
    """A chunk's columns as numbers, with NaN where a cell is missing or an unknown category.

    Attributes:
        ids: Each row's group, as the model spells it.
        written: The group's columns, as the table spells them.
        numbers: The columns of numbers and dates.
        codes: Those of categories, as places among their levels.
        missing: For each column, which of its cells are missing.
        unknown: For each column of categories, those that the layout lacks.
    """

    ids: pl.Series
    written: list[pl.Series]
    numbers: dict[str, Floats]
    codes: dict[str, Floats]
    missing: dict[str, NDArray[np.bool_]]
    unknown: dict[str, list[str]]
    places: NDArray[np.int64]


def read_cells(survey: Survey, columns: Sequence[Column], width: int = 0) -> Iterator[Cells]:
    """Yield a surveyed table's cells, in chunks that can be widened to `width` columns."""
    measures = {c.name: c for c in columns if not c.is_category}
    categories = {c.name: c for c in columns if c.is_category}
    spellings = {
        name: survey.decimal(name) if c.kind == "number" else survey.date_format(name)
        for name, c in measures.items()
    }
    grouping, plain = survey.grouping, {name for name in spellings if spellings[name] == "."}
    survey.table.plain = plain - {*categories, *grouping.columns}
    changes = {name: survey.respelling(name, c.literal) for name, c in categories.items()}
    for whole in survey.chunks([column.name for column in columns]):
        for chunk in _cut(whole, (1 << 21) // (max(width, len(columns)) + 1) + 1):
            written = grouping.parts(chunk.columns)
            parts = grouping.matched(written)
            missing = {part.name: part.is_null().to_numpy() for part in parts}
            numbers, coded, unknown = {}, {}, {}
            for column in dict.fromkeys(columns):
                name = column.name
                if column.is_category:
                    labels = cells.labels(chunk.columns[name], column.literal)
                    labels = cells.replaced(labels, changes[name])
                    index = codes(labels, pl.Enum(column.levels))
                    coded[name], blank = (
                        np.where(index < 0, np.nan, index),
                        labels.is_null().to_numpy(),
                    )
                    unknown[name] = [*labels.filter(index < 0).drop_nulls().unique()]
                else:
                    numbers[name] = _measure(survey, chunk, column, spellings[name])
                    blank = np.isnan(numbers[name])
                missing[name] = blank | missing.get(name, False)
            yield Cells(groups.join(parts), written, numbers, coded, missing, unknown, chunk.places)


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
    if (wrong := stray | (np.abs(numbers) > LARGEST)).any():
        row = int(wrong.argmax())
        problem = f"is not a {column.kind}" if stray[row] else "is too large"
        if stray[row] and column.kind == "number":
            either = (cells.numbers(raw[row : row + 1], mark)[0] for mark in ".,")
            if any(number is not None for number in either):
                problem += f" with the decimal mark {quote(spelling)}"
                remedy = f"Correct the cell, or set {option('decimal')}."
            else:
                remedy += f" If a feature holds categories, list it in {option('categorical')}."
                if len(survey.tallies[column.name].categories(False)) == 2:
                    remedy += f" A target with two labels needs binomial for {option('family')}."
        found = f"{quote(raw[row])} in the column {quote(column.name)}"
        raise survey.table.error(chunk.places[row], f"{found} {problem}. {remedy}")
    return numbers
