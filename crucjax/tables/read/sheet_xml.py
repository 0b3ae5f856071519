"""What calamine does not tell about a sheet: formulas with no value, and merged cells in ods."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

Cell = tuple[int, int]  # a row and a column, from 0
_CLUE = re.compile(rb"[<:]f[ >/]|:formula=|number-rows-spanned")


@dataclass
class Marks:
    """The cells whose formulas were never computed, and the corners of each merged range."""

    uncomputed: list[Cell] = field(default_factory=list)
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)


def find_marks(path: Path, title: str) -> Marks:
    """Those of one sheet. The binary formats, xls and xlsb, have none to find."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return Marks()
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return _xlsx(archive, title)
        return _ods(archive, title) if "content.xml" in archive.namelist() else Marks()


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(key): value for key, value in element.items()}


def _elements(
    archive: zipfile.ZipFile, part: str, row: str, start: str = ""
) -> Iterator[ElementTree.Element]:
    """Each whole `row` and each opening `start` of a part, unless a glance finds no clue."""
    with archive.open(part) as stream:
        tail = b""
        while not _CLUE.search(tail + (block := stream.read(1 << 20))):
            if not (tail := block[-32:]):
                return
    with archive.open(part) as stream:
        for event, element in ElementTree.iterparse(stream, ("start", "end") if start else None):
            if _local(element.tag) == (row if event == "end" else start):
                yield element
                if event == "end":
                    element.clear()


def _xlsx(archive: zipfile.ZipFile, title: str) -> Marks:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    link = next(
        _attributes(s)["id"] for s in book.iterfind(".//{*}sheet") if s.get("name") == title
    )
    target = next(found.attrib["Target"] for found in links if found.get("Id") == link)
    part = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
    empty, zero, any_computed, number = [], [], False, 0
    for row in _elements(archive, part, "row"):
        number, column = int(row.get("r", number + 1)), 0
        for cell in row:
            letters = cell.get("r", "").rstrip("0123456789")[::-1]
            column = sum((ord(c) - 64) * 26**j for j, c in enumerate(letters)) or column + 1
            inside = {_local(child.tag): child.text for child in cell}
            if "f" not in inside:
                continue
            if not inside.get("v") and not ("v" in inside and cell.get("t") == "str"):
                empty.append((number - 1, column - 1))
            elif inside["v"] == "0":
                zero.append((number - 1, column - 1))
            else:
                any_computed = True
    # XlsxWriter stores 0 for every formula, and asks Excel to compute them all on opening.
    stale = any(c.get("fullCalcOnLoad") in ("1", "true") for c in book.iterfind("{*}calcPr"))
    return Marks(sorted(empty + zero) if stale and not any_computed else empty)


def _ods(archive: zipfile.ZipFile, title: str) -> Marks:
    marks, inside, row = Marks(), False, 0
    for element in _elements(archive, "content.xml", "table-row", "table"):
        if _local(element.tag) == "table":
            inside, row = _attributes(element).get("name") == title, 0
        elif inside:
            column = 0
            for cell in element:
                given = _attributes(cell)
                if (
                    "formula" in given
                    and not len(cell)
                    and not any(k.endswith("value") for k in given)
                ):
                    marks.uncomputed.append((row, column))
                if (span := int(given.get("number-rows-spanned", 1))) > 1:
                    marks.merged.append(((row, column), (row + span - 1, column)))
                column += int(given.get("number-columns-repeated", 1))
            row += int(_attributes(element).get("number-rows-repeated", 1))
    return marks
