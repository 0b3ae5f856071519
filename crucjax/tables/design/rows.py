"""The second pass over a table: its rows as a model's terms, target, weights and the rest."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import polars as pl

from crucjax.tables.design import targets
from crucjax.tables.design.columns import Cells, Floats, Layout, read_cells
from crucjax.tables.design.formulas import terms
from crucjax.tables.design.formulas.expressions import Expression, Mask, Operands, Undefined
from crucjax.tables.design.formulas.histogram import Histogram
from crucjax.tables.design.infer import Survey
from crucjax.tables.messages import quote
from crucjax.tables.read.table import Places, Table


@dataclass(frozen=True)
class Rows:
    """A chunk as numbers. They are NaN where a cell is missing or an unknown category.

    Attributes:
        ids: Each row's group, as the model spells it.
        written: The group's columns, as the table spells them.
        values: A column for each of `Layout.terms`.
        target: As it is, with no offset taken from it. None in prediction.
        weights: 1 if there are none, as in prediction.
        trials: None if the model has none, or a table to predict lacks them.
        offset: None if the model has none.
        traits: A column for each of `Layout.trait_labels`; NaN if a table to predict lacks it.
        used: The rows that have all the cells that they need, and in a fit, some weight and trials.
        missing: For each column, which of its cells are missing.
        unknown: For each column of categories, those that the layout lacks.
        cells: The columns themselves.
    """

    ids: pl.Series
    written: list[pl.Series]
    values: Floats
    target: Floats | None
    weights: Floats
    trials: Floats | None
    offset: Floats | None
    traits: Floats
    used: Mask
    missing: dict[str, Mask]
    unknown: dict[str, list[str]]
    places: Places
    cells: Operands


def _operands(
    survey: Survey, layout: Layout, outcomes: bool, width: int
) -> Iterator[tuple[Cells, Operands, Floats]]:
    """Yield each chunk's cells, the same for expressions, and its weights."""
    columns = [column for column in layout.columns() if column.name in survey.tallies]
    columns = columns if outcomes else [c for c in columns if c in layout.inputs + layout.optional]
    for cells in read_cells(survey, columns, width):
        weights = np.ones(len(cells.ids))
        if outcomes and layout.weights is not None:
            weights = cells.numbers[layout.weights]
        if (weights < 0).any():
            row = (weights < 0).argmax()
            problem = f"the weight {weights[row]:g} in {quote(layout.weights)} is negative."
            raise survey.table.error(cells.places[row], problem)
        needed = weights > 0
        for name in cells.missing if outcomes else (column.name for column in layout.inputs):
            needed &= ~cells.missing[name]
        yield cells, Operands(cells.numbers, cells.codes, layout.levels, needed), weights


@contextmanager
def _with_its_line(table: Table, places: Places) -> Iterator[None]:
    try:
        yield
    except Undefined as error:
        remedy = "Correct or empty the cell, or change the formula."
        raise table.error(places[error.row], f"{error}. {remedy}") from None


def encode(survey: Survey, layout: Layout, outcomes: bool = True) -> Iterator[Rows]:
    """Yield a surveyed table's rows: to fit, or without `outcomes`, to predict."""
    table = survey.table

    def role(name: str, cells: Operands) -> Floats | None:
        given = all(c.name in survey.tallies for c in layout.sources(name))
        if (expression := layout.expression(name)) is None or not given:
            return None
        return terms.evaluate_named(getattr(layout, name), expression, cells)

    for chunk, cells, weights in _operands(survey, layout, outcomes, len(layout.slots)):
        with _with_its_line(table, chunk.places):
            values = terms.values(layout.products, cells)
            target = role("target", cells) if outcomes else None
            trials, offset = role("trials", cells), role("offset", cells)
            _note_beyond(table, layout, cells)
        targets.check(table, layout, target, trials, cells.needed, chunk.places)
        used = cells.needed & (trials > 0) if outcomes and trials is not None else cells.needed
        roles = target, weights, trials, offset, _traits(layout, cells), used
        found = chunk.missing, chunk.unknown, chunk.places, cells
        yield Rows(chunk.ids, chunk.written, values, *roles, *found)


def _traits(layout: Layout, cells: Operands) -> Floats:
    n_rows = len(cells.needed)
    blocks = [np.empty((n_rows, 0))]
    for column in layout.membership:
        if column.name in (cells.codes if column.is_category else cells.numbers):
            block = column.factor.values(cells)
        else:
            block = np.full((n_rows, len(column.levels) or 1), np.nan)
        blocks.append(block[:, column.is_category :])
    return np.hstack(blocks)


def _note_beyond(table: Table, layout: Layout, cells: Operands) -> None:
    for factor in dict.fromkeys(factor for product in layout.products for factor in product):
        if factor.basis and factor.basis.kind == "bs":
            x = terms.evaluate_named(factor.name, factor.expression, cells)[cells.needed]
            low, high = factor.basis.bounds
            if ((x < low) | (x > high)).any():
                table.note(
                    f"Some rows lie outside the knots of {quote(factor.name)} ({low:.6g} to "
                    f"{high:.6g}). It goes on as a polynomial there, which can be far off. ns() "
                    "goes on straight."
                )


def observe(
    survey: Survey, layout: Layout, named: Mapping[Expression, str]
) -> dict[Expression, Histogram]:
    """The values that some expressions take in the rows that will be fitted."""
    seen = {expression: Histogram() for expression in named}
    for chunk, cells, _ in _operands(survey, layout, True, 0):
        with _with_its_line(survey.table, chunk.places):
            for expression, name in named.items():
                seen[expression].add(terms.evaluate_named(name, expression, cells)[cells.needed])
    if not all(len(histogram.counts) for histogram in seen.values()):
        raise ValueError(f"{survey.table.name} has no complete row.")
    return seen
