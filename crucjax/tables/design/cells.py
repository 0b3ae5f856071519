"""Cells as numbers and labels. Each function gives null where a cell is not of its kind."""

from collections.abc import Mapping

import polars as pl

# Only these are missing in a column of words, where "None" or "-" may well be a category.
_NO_WORD = ["", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"]
_NO_CODE = [
    *_NO_WORD,
    *("nat", "-nan", "n.a.", "#na", ".", "..", "?"),
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"),
    # Stata and SAS have these too, to say why a value is missing.
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"),
]
# Among the doses 1 and 2, one of these may be a third.
_NO_NUMBER = [*_NO_CODE, "none", "nil", "missing", "-", "--", "–", "—"]
CURRENCY = r"\p{Sc}"
_MICROSECONDS_A_DAY = 86_400e6


def is_text(cells: pl.Series) -> bool:
    """Whether the cells are text, of whatever type."""
    return cells.dtype in (pl.String, pl.Categorical, pl.Enum)


def is_dated(cells: pl.Series) -> bool:
    """Whether the cells are typed as dates, with or without a time."""
    return cells.dtype in (pl.Date, pl.Datetime)


def is_single(cells: pl.Series) -> bool:
    """Whether each cell is a single value, and not a list or an object."""
    return not (cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary))


def blank(cells: pl.Series, where: pl.Series) -> pl.Series:
    """The cells, with null in some."""
    return pl.select(pl.when(~where).then(cells)).to_series()


def replaced(text: pl.Series, changes: Mapping[str, str | None]) -> pl.Series:
    """The text, with some values as others or as null."""
    if not changes:
        return text
    return text.replace(list(changes), pl.Series(list(changes.values()), dtype=pl.String))


def ids(cells: pl.Series) -> pl.Series:
    """Cells as text, exactly as written. Only an empty one is missing, and a typed 7.0 is "7"."""
    if cells.dtype.is_float():
        return cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if cells.dtype == pl.Duration:
        cells = cells.dt.to_string()
    text = cells.cast(pl.String)
    if cells.dtype == pl.Datetime:
        return text.str.replace(r"\.0+$", "").str.strip_suffix(" 00:00:00")
    return blank(text.str.normalize("NFC"), text.str.strip_chars() == "")


def labels(cells: pl.Series, literal: bool) -> pl.Series:
    """Cells as categories. Unless `literal`, the usual spellings of a missing value are null."""
    text = ids(cells).str.strip_chars()
    lower = text.str.to_lowercase()
    text = lower.zip_with(lower.is_in(["true", "false"]).fill_null(False), text)
    return text if literal else blank(text, lower.is_in(_NO_WORD))


def is_missing(cells: pl.Series) -> pl.Series:
    """Which cells stand for a missing number or date."""
    if not is_text(cells):
        return cells.fill_nan(None).is_null() if cells.dtype.is_float() else cells.is_null()
    text = cells.cast(pl.String).str.strip_chars().str.to_lowercase()
    return text.is_in(_NO_NUMBER).fill_null(True)


def is_no_code(text: pl.Series) -> pl.Series:
    """Which cells stand for a missing value, if the others are numeric codes."""
    return text.str.strip_chars().str.to_lowercase().is_in(_NO_CODE).fill_null(False)


def truths(cells: pl.Series) -> pl.Series:
    """The words true and false, as 1 and 0."""
    text = cells.cast(pl.String).str.strip_chars().str.to_lowercase()
    return text.replace_strict({"true": 1.0, "false": 0.0}, default=None, return_dtype=pl.Float64)


def numbers(cells: pl.Series, decimal: str) -> pl.Series:
    """Cells as floats, with `decimal` as the decimal mark and the other between thousands."""
    if cells.dtype == pl.Duration:
        return cells.dt.total_microseconds() / _MICROSECONDS_A_DAY
    if not is_text(cells):
        if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
            return cells.cast(pl.Float64).fill_nan(None)
        return pl.repeat(None, len(cells), dtype=pl.Float64, eager=True)
    text = cells.cast(pl.String)
    plain = text
    if decimal == ",":
        plain = blank(text, text.str.contains(".", literal=True)).str.replace(",", ".")
    values = plain.cast(pl.Float64, strict=False)
    if values.null_count() > text.null_count():
        rest = (values.is_null() & text.str.contains(r"\d")).arg_true()
        values.scatter(rest, _formatted_numbers(text.gather(rest), decimal))
    return values.fill_nan(None)


def _formatted_numbers(text: pl.Series, decimal: str) -> pl.Series:
    """Numbers as a spreadsheet shows them: "1,234.5", "(12)", "12-", "$3" and "4%"."""
    text = text.str.normalize("NFKC").str.replace("−", "-", literal=True)
    text = text.str.replace(rf"\s*{CURRENCY}\s*", "").str.strip_chars()
    text = text.str.replace(r"^\(([^-+].*)\)$|^([^-+].*)-$", "-${1}${2}")
    percent = text.str.ends_with("%")
    text = text.str.replace(r" ?%$", "")
    between = "[, '’]" if decimal == "." else "[. '’]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({between}\d{{3}})+)"
    valid = text.str.contains(rf"^[-+]?{whole}([{decimal}]\d*)?([eE][-+]?\d+)?$")
    digits = blank(text, ~valid).str.replace_all(between, "").str.replace(",", ".")
    return digits.cast(pl.Float64, strict=False) / (1 + 99 * percent.cast(pl.Float64))
