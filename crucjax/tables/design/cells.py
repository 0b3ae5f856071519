"""Cells as numbers, dates and labels. Each function gives null where a cell is not of its kind."""

import polars as pl

# Only these are missing in a column of words, where "None" or "-" may well be a category.
_NO_WORD = ["", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"]
_NO_NUMBER = [
    *_NO_WORD,
    *("none", "nil", "missing", "nat", "-nan", "n.a.", "#na", "-", "--", "–", "—", ".", "..", "?"),
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"),
]
CURRENCY = r"\p{Sc}"

# The shape of each way to write a day, since strptime alone takes "24" for the year 24.
_DAYS = {
    "%Y-%m-%d": r"\d{4}-\d\d?-\d\d?",
    "%Y/%m/%d": r"\d{4}/\d\d?/\d\d?",
    "%Y.%m.%d": r"\d{4}\.\d\d?\.\d\d?",
    "%Y-%m": r"\d{4}-\d\d",
    **{
        f"%{first}{mark}%{second}{mark}%{year}": rf"\d\d?[{mark}]\d\d?[{mark}]\d{{{digits}}}"
        for year, digits in (("Y", 4), ("y", 2))
        for mark in "/-."
        for first, second in ("dm", "md")
        if (first, mark) != ("m", ".")
    },
    "%d %B %Y": r"\d\d? [A-Za-z]+ \d{4}",
    "%d-%b-%Y": r"\d\d?-[A-Za-z]{3}-\d{4}",
    "%d-%b-%y": r"\d\d?-[A-Za-z]{3}-\d\d",
    "%B %d, %Y": r"[A-Za-z]+ \d\d?, \d{4}",
}
_TIMES = ["", " %H:%M:%S%.f", " %H:%M", " %H:%M:%S%.f%#z", " %I:%M:%S %p", " %I:%M %p"]
_MICROSECONDS_A_DAY = 86_400e6


def is_text(cells: pl.Series) -> bool:
    """Whether the cells are text, of whatever type."""
    return cells.dtype in (pl.String, pl.Categorical, pl.Enum)


def is_dated(cells: pl.Series) -> bool:
    """Whether the cells are typed as dates, with or without a time."""
    return cells.dtype in (pl.Date, pl.Datetime)


def _blank(cells: pl.Series, where: pl.Series) -> pl.Series:
    return pl.select(pl.when(~where).then(cells)).to_series()


def ids(cells: pl.Series) -> pl.Series:
    """Cells as text, exactly as written. Only an empty one is missing, and a typed 7.0 is "7"."""
    if cells.dtype.is_float():
        return cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if cells.dtype == pl.Duration:
        cells = cells.dt.to_string()
    text = cells.cast(pl.String)
    if cells.dtype == pl.Datetime:
        return text.str.replace(r"\.0+$", "").str.strip_suffix(" 00:00:00")
    return _blank(text.str.normalize("NFC"), text.str.strip_chars() == "")


def labels(cells: pl.Series, literal: bool) -> pl.Series:
    """Cells as categories. Unless `literal`, the usual spellings of a missing value are null."""
    text = ids(cells).str.strip_chars()
    lower = text.str.to_lowercase()
    text = lower.zip_with(lower.is_in(["true", "false"]).fill_null(False), text)
    return text if literal else _blank(text, lower.is_in(_NO_WORD))


def is_missing(cells: pl.Series) -> pl.Series:
    """Which cells stand for a missing number or date."""
    if not is_text(cells):
        return cells.fill_nan(None).is_null() if cells.dtype.is_float() else cells.is_null()
    text = cells.cast(pl.String).str.strip_chars().str.to_lowercase()
    return text.is_in(_NO_NUMBER).fill_null(True)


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
        plain = _blank(text, text.str.contains(".", literal=True)).str.replace(",", ".")
    values = plain.cast(pl.Float64, strict=False)
    if values.null_count() > text.null_count():
        rest = values.is_null().arg_true()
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
    digits = _blank(text, ~valid).str.replace_all(between, "").str.replace(",", ".")
    return digits.cast(pl.Float64, strict=False) / (1 + 99 * percent.cast(pl.Float64))


def date_formats(text: pl.Series) -> list[str]:
    """The formats that some of these cells have the shape of."""
    text = text.filter(text.str.contains(r"\d[-/., ]"))
    return [day for day in _DAYS if len(text) and _has_shape(text.str.strip_chars(), day).any()]


def _has_shape(text: pl.Series, day: str) -> pl.Series:
    return text.str.contains(rf"^{_DAYS[day]}([ T]\d\d?:\d\d.*)?$")


def dates(cells: pl.Series, day: str | None) -> pl.Series:
    """Cells as days since 1970 began, in UTC. Text is in the format `day`, and may add a time."""
    if is_dated(cells):
        return cells.dt.epoch("us") / _MICROSECONDS_A_DAY
    values = pl.repeat(None, len(cells), dtype=pl.Float64, eager=True)
    if day is None:
        return values
    text = ids(cells).str.strip_chars()
    if day in _DAYS:
        text = _blank(text, ~_has_shape(text, day)).str.replace(r"(\d)T(\d)", "$1 $2")
    for time in _TIMES if day in _DAYS else [""]:
        if values.null_count() > text.null_count():
            try:
                parsed = text.str.to_datetime(day + time, time_unit="us", strict=False)
            except pl.exceptions.PolarsError as error:
                raise ValueError(f"{day!r} is not a usable date format ({error}).") from None
            values = values.fill_null(parsed.dt.epoch("us") / _MICROSECONDS_A_DAY)
    return values
