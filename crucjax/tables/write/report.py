"""Reports, as plain text and as HTML. In both, the user's text is only ever text."""

import html
import math
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

from rich.cells import cell_len

from crucjax.tables.messages import printable


@dataclass(frozen=True)
class Listing:
    """A table with a title. The first `n_left` columns are aligned to the left."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    n_left: int = 1

    def cells(self) -> list[list[str]]:
        """The header and the rows, as text."""
        return [[_cell(value) for value in row] for row in (self.header, *self.rows)]

    def text(self) -> str:
        """Aligned by spaces."""
        cells = self.cells()
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

        def pad(index: int, cell: str) -> str:
            space = " " * (widths[index] - cell_len(cell))
            return cell + space if index < self.n_left else space + cell

        lines = ("  " + "  ".join(pad(*cell) for cell in enumerate(row)).rstrip() for row in cells)
        return "\n".join(["", printable(self.title), *lines, ""])

    def html(self) -> str:
        """As a table element."""

        def element(tag: str, index: int, cell: str) -> str:
            side = "left" if index < self.n_left else "right"
            return f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'

        rows = (
            "".join(element("td" if place else "th", *cell) for cell in enumerate(row))
            for place, row in enumerate(self.cells())
        )
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<p><b>{html.escape(printable(self.title))}</b></p><table>{body}</table>"


def number(value: float, digits: int = 4) -> str:
    """To this many digits, and with no exponent unless the value is tiny or huge."""
    if math.isnan(value):
        return "-"
    whole = 10**digits - 0.5 <= abs(value) < 1e9
    return f"{value:.0f}" if whole else f"{value + 0.0:.{digits}g}"


def _cell(value: Any) -> str:
    return number(value) if isinstance(value, float) else printable(str(value), 200)


class Report(str):
    """Text that shows itself without quotes at a prompt, and as HTML in a notebook."""

    _parts: Sequence[str | Listing]

    def __new__(cls, parts: Sequence[str | Listing]) -> "Report":
        lines = (part.text() if isinstance(part, Listing) else printable(part) for part in parts)
        report = super().__new__(cls, "\n".join(lines).replace("\n\n\n", "\n\n").strip())
        report._parts = parts
        return report

    def without(self, sentences: Container[str]) -> "Report":
        """The report, less these parts."""
        return Report([p for p in self._parts if not (isinstance(p, str) and p in sentences)])

    def __getnewargs__(self) -> tuple[Any]:
        return (self._parts,)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        body = "".join(
            part.html() if isinstance(part, Listing) else f"<p>{html.escape(printable(part))}</p>"
            for part in self._parts
            if part
        )
        # Without these classes, a notebook would typeset whatever stands between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
