"""How a text table is written, as its first lines show: the separator, the header and comments."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from crucjax.tables.read.header import find_header

SEPARATORS = "\t;,|"
# A spreadsheet's errors start with "#" too, and are values.
_ERRORS = r"(?!(?:N/?A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)(?!\w))"


def comment_pattern(marker: str | None) -> re.Pattern[str]:
    """What matches a commented line. The marker is "#" unless one is given, or "none"."""
    if marker == "none":
        return re.compile("(?!)")
    return re.compile(rf" *{re.escape(marker or '#')}{_ERRORS} *")


@dataclass(frozen=True)
class Dialect:
    """The top of a file, as one separator would have it. A space stands for any run of blanks.

    Attributes:
        lines: The lines of the header, from 0.
        matches: How many of the wanted names the header has.
        rows: The first rows below it.
        quoted: Whether the header starts with a quote.
    """

    separator: str
    header: list[str]
    lines: range
    matches: int
    rows: list[list[str]]
    quoted: bool

    @property
    def has_row_names(self) -> bool:
        """Whether each row starts with a name that has no heading, as R's write.table gives it."""
        if {len(row) for row in self.rows} != {len(self.header) + 1}:
            return False
        names = [row[0] for row in self.rows]
        if len(set(names)) < len(names) or not any(row[-1].strip() for row in self.rows):
            return False
        # Between commas, a decimal comma in each row would also make one field more.
        counted = len(names) > 2 and names == [str(n + 1) for n in range(len(names))]
        return self.separator != "," or self.quoted or counted

    @property
    def regularity(self) -> float:
        """The share of rows that are as long as the header."""
        widths = Counter(map(len, [self.header, *self.rows]))
        return 1 if self.has_row_names else widths[len(self.header)] / widths.total()

    @property
    def merit(self) -> tuple[int, bool, float, int]:
        """The dialect with the most of this is the file's."""
        return self.matches, len(self.header) > 1, self.regularity, len(self.header)


def _try(lines: Sequence[str], separator: str, wanted: Sequence[str]) -> Dialect:
    if separator == " ":
        lines = [line.replace("\t", " ").replace('\\"', '""').strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [[""]], [0]
    # Whatever is malformed here is met again, and reported, when the rows are read.
    with suppress(csv.Error):
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    index, matches = find_header(rows, wanted)
    span = range(ends[max(index - 1, 0)], ends[index])
    quoted = bool(span) and lines[span.start].startswith('"')
    below = [row for row in rows[index + 1 :] if row]
    return Dialect(separator, rows[index], span, matches, below, quoted)


def _best(
    lines: Sequence[str], separators: Iterable[str], comment: re.Pattern[str], wanted: Sequence[str]
) -> Dialect:
    plain = ["\n" if comment.match(line) else line for line in lines]
    best = max((_try(plain, mark, wanted) for mark in separators), key=lambda found: found.merit)
    if plain != lines and best.matches < len(set(wanted)):
        # The header may start with the marker, as part of a name or as NumPy's savetxt writes it.
        bare = [line[found.end() :] if (found := comment.match(line)) else line for line in lines]
        others = (_try(form, mark, wanted) for form in (lines, bare) for mark in separators)
        if (other := max(others, key=lambda found: found.merit)).matches > best.matches:
            return other
    return best


def find_dialect(
    lines: list[str], separator: str | None, comment: re.Pattern[str], wanted: Sequence[str]
) -> Dialect:
    """The dialect that makes the most of a file's first lines."""
    declared = re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0]) if lines else None
    if given := separator or (declared and declared[1]):
        return _best(lines, given, comment, wanted)
    present = [mark for mark in SEPARATORS if any(mark in line for line in lines)]
    best = _best(lines, present or ",", comment, wanted)
    if len(best.header) > 1 and best.matches == len(set(wanted)):
        return best
    # Any title has spaces between its words, so they count only where the rows bear them out.
    blank = _best(lines, " ", comment, wanted)
    better = blank.matches > best.matches or (len(best.header) == 1 and not best.matches)
    return blank if better and blank.regularity >= 0.5 else best
