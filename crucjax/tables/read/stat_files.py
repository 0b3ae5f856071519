"""The data files of Stata, SPSS and SAS, through pyreadstat."""

import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import polars as pl

from crucjax.tables.messages import option
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.extras import need, parsing
from crucjax.tables.read.formats import Format
from crucjax.tables.read.labelled import Coded, Labelled

# The library cannot be interrupted, so it is given only this many cells at a time.
_BLOCK_CELLS = 1 << 21
_READERS = {
    Format.STATA: "read_dta",
    Format.SPSS: "read_sav",
    Format.SPSS_PORTABLE: "read_por",
    Format.SAS: "read_sas7bdat",
    Format.SAS_TRANSPORT: "read_xport",
}
# A date is a number that only its display format marks as one. pyreadstat knows few of those.
_SPSS_DATE = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")
_SAS_MOMENT = re.compile(
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
    r"|([EB]|IS)8601(D[NTXZ]|LX))[\d.]*"
)
_SAS_DAY = re.compile(
    r"(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MONYY|MONTH|MONNAME"
    r"|QTRR?|YEAR|JULIAN|JULDAY|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|NLDATE[A-Z]*"
    r"|EURDF(DD|DE|MY|WDX|WKX)|([EB]|IS)8601DA)[\d.]*"
)
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}


def since(start: datetime, counts: pl.Series, seconds: float) -> pl.Series:
    """Moments, from how many units of so many seconds each is after `start`."""
    epoch = (start - datetime(1970, 1, 1)).total_seconds()
    milliseconds = ((counts.cast(pl.Float64) * seconds + epoch) * 1e3).round()
    return milliseconds.cast(pl.Int64, strict=False).cast(pl.Datetime("ms"))


def _dated(values: pl.Series, form: Format, display: str) -> pl.Series:
    """The values as dates, if that is how the file displays them."""
    start = datetime(1960, 1, 1)
    if form is Format.STATA:
        unit = found[1] or "d" if (found := re.match(r"%-?(?:d|t([cCdwmqh]))", display)) else ""
        if unit in _STATA_PERIODS:
            counts, each = pl.lit(values).floor().cast(pl.Int64), _STATA_PERIODS[unit]
            year, part = 1960 + counts // each, counts % each
            week = pl.date(year, 1, 1) + pl.duration(weeks=part)
            day = week if unit == "w" else pl.date(year, 1 + part * (12 // each), 1)
            return pl.select(day).to_series()
        return since(start, values, 86_400 if unit == "d" else 1e-3) if unit else values
    if form in (Format.SPSS, Format.SPSS_PORTABLE):
        return since(datetime(1582, 10, 14), values, 1) if _SPSS_DATE.fullmatch(display) else values
    if _SAS_MOMENT.fullmatch(display.upper()):
        return since(start, values, 1)
    return since(start, values, 86_400) if _SAS_DAY.fullmatch(display.upper()) else values


class StatFile(Labelled):
    """One of these files. Values that it declares missing, such as `.a` or 99, are null."""

    def __init__(self, path: Path, name: str, form: Format, options: ReadOptions) -> None:
        self._path, self._form, self.name = path, form, name
        self._library = need("pyreadstat", name, form.value)
        known = options.encoding and form is not Format.SPSS_PORTABLE
        self._encoding = {"encoding": options.encoding} if known else {}
        _, self._meta = self._call(metadataonly=True)
        super().__init__(name, self._meta.column_names)
        self._labels = self._meta.variable_value_labels | self._catalog()

    def _call(self, **options: Any) -> tuple[dict[str, list[Any]], Any]:
        read = getattr(self._library, _READERS[self._form])
        options |= self._encoding | {"output_format": "dict", "disable_datetime_conversion": True}
        with parsing(self.name, self._form.value):
            try:
                return read(str(self._path), **options)
            except (UnicodeError, self._library.ReadstatError) as error:
                if not re.search("encod|codec|character set", str(error)):
                    raise
                raise ValueError(
                    f"{self.name} is {self._form.value} whose text is not in the encoding that it "
                    f"declares ({error}). Name the right one with {option('encoding')}."
                ) from error

    def _catalog(self) -> dict[str, Any]:
        """SAS keeps value labels in a file beside the table."""
        places = self._path.with_suffix(".sas7bcat"), self._path.with_name("formats.sas7bcat")
        catalog = next((place for place in places if place.is_file()), None)
        if self._form is not Format.SAS or catalog is None:
            return {}
        with parsing(catalog.name, "a SAS catalog"):
            sets = self._library.read_sas7bcat(str(catalog), output_format="dict")[1].value_labels
        uses = self._meta.variable_to_label.items()
        return {column: sets[used] for column, used in uses if used in sets}

    def load(self, positions: Sequence[int]) -> list[Coded]:
        names = [self._meta.column_names[position] for position in positions]
        types = self._meta.readstat_variable_types
        columns = {
            name: pl.Series(dtype=pl.String if types[name] == "string" else pl.Float64)
            for name in names
        }
        n_rows, step = 0, max(_BLOCK_CELLS // len(names), 1)
        while n_rows % step == 0 and n_rows != self._meta.number_rows:
            block, _ = self._call(usecols=names, row_offset=n_rows, row_limit=step)
            for name, column in columns.items():
                column.append(pl.Series(block[name], dtype=column.dtype))
            if not len(block[names[0]]):
                break
            n_rows += len(block[names[0]])
        if n_rows < (self._meta.number_rows or 0):
            raise ValueError(
                f"{self.name} is cut short: it has {n_rows:,} of {self._meta.number_rows:,} rows."
            )
        return [(self._typed(name, columns[name]), self._labels.get(name, {})) for name in names]

    def _typed(self, name: str, values: pl.Series) -> pl.Series:
        if values.dtype == pl.String:
            return values
        if self._meta.readstat_variable_types[name] == "float":
            values = values.cast(pl.Float32)
        display = self._meta.original_variable_types.get(name) or ""
        with parsing(self.name, self._form.value):
            return _dated(values.fill_nan(None), self._form, display)
