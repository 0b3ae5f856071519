"""Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from crucjax.tables.messages import listing, option, quote
from crucjax.tables.options import ReadOptions
from crucjax.tables.read import limits
from crucjax.tables.read.header import HEAD_ROWS, Block, Grid, find_header

_BLOCK_CELLS = 1 << 18


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


def _rows(sheet: Any, first: int = 1) -> Iterator[list[str]]:
    # Some writers record a wrong extent, which would cut rows off.
    sheet.reset_dimensions()
    return ([_text(value) for value in row] for row in sheet.iter_rows(first, values_only=True))


class Workbook(Grid):
    """One sheet of an xlsx file. It is parsed once and kept, since parsing is slow."""

    def __init__(self, path: Path, name: str, wanted: Sequence[str], options: ReadOptions) -> None:
        try:
            with zipfile.ZipFile(path) as archive:
                parts = {part.filename: part.file_size for part in archive.infolist()}
        except zipfile.BadZipFile as error:
            raise ValueError(f"{name} is cut short or damaged ({error}).") from error
        if "xl/workbook.xml" not in parts:
            raise ValueError(
                f"{name} is an archive, but not an xlsx workbook. Unpack it, or save the table as "
                "xlsx or CSV."
            )
        limits.check_unpacked(name, sum(parts.values()), path.stat().st_size)
        try:
            with warnings.catch_warnings(), path.open("rb") as file:
                # openpyxl warns of the styles and extensions that it drops; only values matter.
                warnings.simplefilter("ignore")
                with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                    self._load(book, name, wanted, options.sheet)
        except Exception as error:
            # A damaged part can raise nearly anything. Our own refusals start with the name.
            if isinstance(error, ValueError) and str(error).startswith(name):
                raise
            raise ValueError(f"{name} is a damaged workbook ({error!r}).") from error

    def _load(self, book: Any, name: str, wanted: Sequence[str], title: str | None) -> None:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if title is not None and title not in sheets:
            raise ValueError(f"{name} has no sheet {quote(title)}, only {listing([*sheets], 12)}.")
        shown = [key for key, sheet in sheets.items() if sheet.sheet_state == "visible"]
        heads = {
            key: list(islice(_rows(sheets[key]), HEAD_ROWS)) or [[]]
            for key in (shown if title is None else [title])
        }
        found = {key: find_header(head, wanted) for key, head in heads.items()}
        title = max(found, key=lambda key: (found[key][1], any(map(any, heads[key]))))
        index, matches = found[title]
        rivals = [key for key in found if found[key][1] == matches]
        if matches and len(rivals) > 1:
            raise ValueError(
                f"{name} has these columns on the sheets {listing(rivals)}. Choose one with "
                f"{option('sheet')}."
            )
        label = f"{name}, sheet {quote(title)}" if len(sheets) > 1 else name
        super().__init__(label, heads[title][index])

        width = len(self.columns)
        numbered = enumerate(_rows(sheets[title], index + 2), index + 2)
        filled = ((place, row) for place, row in numbered if any(row))
        self._blocks = []
        while block := list(islice(filled, _BLOCK_CELLS // width + 1)):
            rows = [row + [""] * (width - len(row)) for _, row in block]
            self._blocks.append(self.tabulate(rows, [place for place, _ in block]))

    def blocks(self) -> Iterator[Block]:
        return iter(self._blocks)
