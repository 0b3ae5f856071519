"""Cells as dates: in days since 1970 began, and null where a cell is none."""

import datetime
import re

import polars as pl

from crucjax.tables.design import cells

ISO = "%Y-%m-%d"
# The shape of each way to write a day in digits, since strptime alone takes "24" for the year 24.
_DAYS = {
    ISO: r"\d{4}-\d\d?-\d\d?",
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
}
_TIMES = ["", " %H:%M:%S%.f", " %H:%M", " %H:%M:%S%.f%#z", " %I:%M:%S%.f %p", " %I:%M %p"]
# SAS puts a colon between the day and the time.
_TIME = r"(?:[ Tt:]|, | at ) *(\d\d?:\d\d.*)"
_MICROSECONDS_A_DAY = 86_400e6

_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
]
_MONTH_NUMBERS = {
    spelled: number for number, name in enumerate(_MONTHS, 1) for spelled in (name, name[:3])
} | {"sept": 9}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_GAP, _DAY = r"[-/.,_ ]{0,2}", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = f"(?P<name>{'|'.join(_MONTH_NUMBERS)})"
# A code such as 1200m2 is no month, so a period's year must be a likely one.
_YEAR, _CENTURY = r"(?P<year>\d{4}|\d\d)", r"(?P<year>(?:1[89]|2[01])\d\d)"
_NAME_AND_TWO_DIGITS = rf"{_NAME}{_GAP}(?P<year>\d\d)"
# Dates with letters, which leave no doubt which part is which. A period stands for its first day.
_WORDED = [
    f"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",
    f"{_WEEKDAY}{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}",
    f"{_CENTURY}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
    f"{_NAME}{_GAP}{_CENTURY}",
    _NAME_AND_TWO_DIGITS,
    rf"{_CENTURY}{_GAP}m(?P<month>\d\d?)",
    f"{_CENTURY}{_GAP}q(?P<quarter>[1-4])",
    r"(?P<year>\d\d)q(?P<quarter>[1-4])",
    f"q(?P<quarter>[1-4]){_GAP}{_CENTURY}",
    f"(?P<quarter>[1-4]) ?q{_GAP}{_CENTURY}",
    f"{_CENTURY}{_GAP}h(?P<half>[12])",
    # Stata and SPSS count weeks from 1 January, and ISO 8601 from a Monday.
    rf"{_CENTURY}w(?P<week>[1-9]\d?)",
    rf"(?P<week>\d\d?) wk {_CENTURY}",
    rf"{_CENTURY}-w(?P<iso_week>\d\d)(?:-(?P<day>[1-7]))?",
]
_PATTERNS = [re.compile(pattern) for pattern in _WORDED]
_ANY_WORDED = re.sub(r"\?P<\w+>", "?:", "|".join(_WORDED))
_ANY_DAY = "|".join(dict.fromkeys(_DAYS.values()))
_WIDTHS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHMS", 2)}


def _shaped(text: pl.Series, day: str) -> pl.Series:
    return text.str.contains(f"(?i)^(?:{day})(?:{_TIME})?$")


def _worded_day(text: str) -> str | None:
    """A day or a period with letters in it, as in ISO 8601. One that never was is None."""
    match = next((match for pattern in _PATTERNS if (match := pattern.fullmatch(text))), None)
    if match is None:
        return None
    parts = {key: int(_MONTH_NUMBERS.get(v, v)) for key, v in match.groupdict().items() if v}
    year, day = parts["year"], parts.get("day", 1)
    if len(match["year"]) == 2:
        year += 2000 if year < 70 else 1900  # as Polars reads %y
    first = 1 + 3 * (parts.get("quarter", 1) - 1) + 6 * (parts.get("half", 1) - 1)
    try:
        if "iso_week" in parts:
            return str(datetime.date.fromisocalendar(year, parts["iso_week"], day))
        start = datetime.date(year, parts.get("name", parts.get("month", first)), day)
        date = start + datetime.timedelta(weeks=parts.get("week", 1) - 1)
    except (ValueError, OverflowError):
        return None
    return str(date) if date.year == year else None


def _in_digits(text: pl.Series) -> pl.Series:
    """The text, with each worded date as in ISO 8601."""
    if not (places := _shaped(text, _ANY_WORDED).arg_true()).len():
        return text
    split = text.gather(places).str.extract_groups(f"(?i)^({_ANY_WORDED})(?:{_TIME})?$")
    day, time = split.struct.unnest().get_columns()
    # Days repeat, so Python sees few of them however many rows there are.
    days = {spelled: _worded_day(spelled.lower()) for spelled in day.unique()}
    plain = day.replace_strict(days, return_dtype=pl.String) + (" " + time).fill_null("")
    return text.clone().scatter(places, plain)


def formats(text: pl.Series) -> list[str]:
    """The formats that some of these cells have the shape of. Worded dates go under `ISO`."""
    text = text.str.strip_chars()
    worded, text = _shaped(text, _ANY_WORDED).any(), text.filter(_shaped(text, _ANY_DAY))
    found = [day for day in _DAYS if len(text) and _shaped(text, _DAYS[day]).any()]
    return [ISO, *found] if worded and ISO not in found else found


def is_detected(day: str | None) -> bool:
    """Whether dates in this format are found without being told."""
    return day in _DAYS


def looks_like_numbers(day: str | None) -> bool:
    """Whether dates in this format, such as 20241231, could be taken for numbers."""
    return re.fullmatch(r"(%[YymdjHMS]|\.)+|%s", day or "") is not None


def has_short_year(cell: str, day: str) -> bool:
    """Whether a date leaves out its century."""
    return "%y" in day or (day == ISO and re.search(r"(?<![.\d])\d{4}", cell) is None)


def may_lack_a_year(cell: str) -> bool:
    """Whether a date could as well be a month and a day, as Oct-24 could."""
    return re.fullmatch(_NAME_AND_TWO_DIGITS, cell.strip().lower()) is not None


def _numeral(text: pl.Series, day: str) -> pl.Series:
    """Dates that are all digits, after whatever took them for numbers. Other cells are null."""
    text = text.str.replace(r"\.0+$", "")
    if day == "%s":
        return cells.blank(text, ~text.str.contains(r"^-?\d{9,10}(\.\d+)?$")).str.replace(
            r"\..*", ""
        )
    fields = day[1::2]
    width = sum(_WIDTHS[field] for field in fields)
    # A number loses its leading zeros: 1 February 2024 by %d%m%Y is 1022024.
    lost = 0 if fields[0] == "Y" else 3 if fields.startswith("ymd") else 1
    text = cells.blank(text, ~text.str.contains(rf"^\d{{{width - lost},{width}}}$"))
    text = text.str.zfill(width)
    if "Y" in fields:
        start = sum(_WIDTHS[field] for field in fields[: fields.index("Y")])
        text = cells.blank(
            text, ~text.str.slice(start, 4).is_between(pl.lit("1500"), pl.lit("2299"))
        )
    return text


def dates(raw: pl.Series, day: str | None) -> pl.Series:
    """Cells as days since 1970 began, in UTC. Text is in the format `day`, and may add a time."""
    if cells.is_dated(raw):
        return raw.dt.epoch("us") / _MICROSECONDS_A_DAY
    values = pl.repeat(None, len(raw), dtype=pl.Float64, eager=True)
    if day is None:
        return values
    text, given = cells.ids(raw).str.strip_chars(), day
    if day in _DAYS:
        text = _in_digits(text) if day == ISO else text
        text = cells.blank(text, ~_shaped(text, _DAYS[day]))
        text = text.str.replace(f"^({_DAYS[day]}){_TIME}$", "$1 $2")
    elif looks_like_numbers(day) and "." not in day:
        text = _numeral(text, day)
    elif day in ("%Y.%m", "%y.%m") and (raw.dtype.is_float() or text.str.contains(r"\.0").any()):
        text = text.str.pad_end(7 if "%Y" in day else 5, "0")  # October 2024 became 2024.1
    if re.search("%[Yy]", day) and not re.search("%[-_0]?[dejUW]", day):
        text, day = ("1 " + text, "%d " + day)
        if not re.search("%[-_0]?[mbBh]", day):
            text, day = "1 " + text, "%m " + day
    for time in [""] if re.search("%[-_0]?[HIklTRXrcs+]", day) else _TIMES:
        if values.null_count() > text.null_count():
            try:
                parsed = text.str.to_datetime(day + time, time_unit="us", strict=False)
            except pl.exceptions.PolarsError as error:
                raise ValueError(f"{given!r} is not a usable date format ({error}).") from None
            values = values.fill_null(parsed.dt.epoch("us") / _MICROSECONDS_A_DAY)
    return values
