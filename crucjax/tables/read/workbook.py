"""Workbooks: xlsx, xlsm, xlsb, xls and ods."""

import datetime
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl
import python_calamine as calamine

from crucjax.jaxutil.waiting import result_of
from crucjax.tables.messages import listing, option, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.extras import parsing
from crucjax.tables.read.header import HEAD_ROWS, Block, Grid, find_header, refuse_late_header
from crucjax.tables.read.sheet_xml import Cell, find_marks
from crucjax.tables.read.table import Places

_BLOCK_CELLS = 1 << 18
_COMPUTE = "Open the workbook in a spreadsheet program and save it, so that they are computed."


def _text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e20 else repr(value)
    # A day is spelled as it is in a column that has times too.
    return f"{value} 00:00:00" if type(value) is datetime.date else str(value)


def _interruptibly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call compiled code on a thread of its own, so that this one still hears Ctrl-C."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result_of(future)


def _rows(sheet: Any, merged: Sequence[tuple[Cell, Cell]]) -> Iterator[list[str]]:
    """The rows from the sheet's first, with each merged cell repeated in the rows that it spans."""
    if sheet.start is None:
        return
    spans: dict[int, list[tuple[int, int]]] = {}
    for (top, column), (bottom, _) in merged:
        spans.setdefault(top, []).append((column, bottom))
    running: dict[int, tuple[int, str]] = {}
    # calamine yields the empty rows above the cells, but not the empty columns to their left.
    for number, values in enumerate(sheet.iter_rows()):
        row = [""] * sheet.start[1] + [*map(_text, values)]
        filled = any(row)
        for column, (bottom, text) in running.items():
            if number <= bottom and filled:
                row[column] = text
        running |= {c: (bottom, row[c]) for c, bottom in spans.get(number, ()) if c < len(row)}
        yield row


class Workbook(Grid):
    """One sheet of a workbook, held in memory."""

    def __init__(self, path: Path, name: str, wanted: Sequence[str], options: ReadOptions) -> None:
        with parsing(name, "a workbook"), path.open("rb") as file:
            try:
                book = calamine.CalamineWorkbook.from_filelike(file)
                title, sheet = self._choose(book, name, wanted, options.sheet)
            except calamine.PasswordError:
                raise ValueError(
                    f"{name} is an encrypted Excel file. Remove its password."
                ) from None
            except calamine.CalamineError as error:
                if "limit" not in str(error):
                    raise
                raise ValueError(
                    f"{name} has a sheet that is too large ({error}). Delete any cells that lie "
                    "far from the table."
                ) from error
            marks = find_marks(path, title)
        label = f"{name}, sheet {quote(title)}" if len(book.sheet_names) > 1 else name
        merged = [(a, b) for a, b in sheet.merged_cell_ranges or marks.merged if a[0] < b[0]]
        head = list(islice(_rows(sheet, merged), HEAD_ROWS)) or [[]]
        index, matches = find_header(head, wanted)
        if matches < len(set(wanted)):
            later = islice(enumerate(_rows(sheet, ()), 1), HEAD_ROWS, 100 * HEAD_ROWS)
            refuse_late_header(label, self.unit, later, wanted)
        super().__init__(label, head[index])

        if merged := [(first, last) for first, last in merged if first[0] > index]:
            columns = sorted({column for (_, column), _ in merged if column < len(self.columns)})
            names = listing([self.columns[column] for column in columns])
            self.note(f"Gave the value of each merged cell to all the rows it spans, in {names}.")
        numbered = islice(enumerate(_rows(sheet, merged), 1), index + 1, None)
        filled = ((place, row) for place, row in numbered if any(row))
        self._blocks = []
        while block := list(islice(filled, _BLOCK_CELLS // len(self.columns) + 1)):
            self._blocks.append(self.tabulate([row for _, row in block], [n for n, _ in block]))
        self._set_aside([cell for cell in marks.uncomputed if cell[0] > index], wanted)

    @staticmethod
    def _choose(book: Any, name: str, wanted: Sequence[str], title: str | None) -> tuple[str, Any]:
        """The sheet of this title, or else the one that has most of the wanted columns."""
        sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        titles = [sheet.name for sheet in sheets]
        if title is not None and title not in titles:
            raise ValueError(f"{name} has no sheet {quote(title)}, only {listing(titles, 12)}.")
        shown = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        rivals: list[str] = []
        best, chosen = (-1, False), None
        for key in (shown or titles) if title is None else [title]:
            sheet = _interruptibly(book.get_sheet_by_name, key)
            head = list(islice(_rows(sheet, ()), HEAD_ROWS)) or [[]]
            if (merit := (find_header(head, wanted)[1], sheet.start is not None)) > best:
                best, rivals, chosen = merit, [], sheet
            if merit == best:
                rivals.append(key)
        if best[0] > 0 and len(rivals) > 1:
            raise ValueError(
                f"{name} has these columns on the sheets {listing(rivals)}. Choose one with "
                f"{option('sheet')}."
            )
        if chosen is None:
            raise ValueError(f"{name} has no sheet of cells.")
        return rivals[0], chosen

    def _set_aside(self, uncomputed: Sequence[Cell], wanted: Sequence[str]) -> None:
        """Remember formulas with no value. A column of them is no feature, unless it is named."""
        self._uncomputed: dict[int, set[int]] = {}
        for row, column in uncomputed:
            self._uncomputed.setdefault(column, set()).add(row + 1)
        # In a last row, they are the sums of a row of totals.
        places = [place for _, block in self._blocks for place in block.tolist()]
        if places and self._ends_in_total(*self._blocks[-1]):
            last = places.pop()
            self._uncomputed = {c: rows - {last} for c, rows in self._uncomputed.items()}
        named = {position for name in wanted for position in self._matches(name)}
        whole = {c for c, rows in self._uncomputed.items() if places and rows.issuperset(places)}
        if aside := [n for j, n in enumerate(self.columns) if j in whole - named]:
            self.note(f"Left out {listing(aside)}: the formulas have no stored value. {_COMPUTE}")
            self.columns = [n for j, n in enumerate(self.columns) if j not in whole - named]

    def blocks(self) -> Iterator[Block]:
        return iter(self._blocks)

    def read(self, positions: Sequence[int]) -> Iterator[tuple[list[pl.Series], Places]]:
        for position in positions:
            if rows := self._uncomputed.get(position):
                column = quote(self._names[position])
                problem = f"the column {column} has formulas with no stored value. {_COMPUTE}"
                raise self.error(min(rows), problem)
        return super().read(positions)
