"""Dates as statistical programs write them. Each row is its own group, whose origin is that row."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.tables import sums_of

MOMENTS = [
    datetime.datetime(2024, 10, 18, 13, 45, 7),
    datetime.datetime(1999, 2, 1, 1, 5, 0),
    datetime.datetime(2000, 5, 30, 23, 0, 59),
]


def days(*moments):
    return [(m - datetime.datetime(1970, 1, 1)) / datetime.timedelta(1) for m in moments]


def read(cells, **reading):
    return sums_of({"g": range(len(cells)), "day": cells, "y": np.ones(len(cells))}, **reading)


def assert_days(sums, expected):
    assert sums.layout.features[0].kind == "date"
    assert_allclose(sums.origins[:, 1], expected, rtol=1e-14)


@pytest.mark.parametrize(
    "form",
    [
        *("%d%b%Y", "%d%b%y", "%d-%b-%y", "%d/%b/%Y", "%d. %B %Y", "%b %d %Y", "%Y-%b-%d"),
        *("%A, %B %d, %Y", "%d%b%Y %H:%M:%S", "%d%b%Y:%H:%M:%S.000", "%d%b%y:%I:%M:%S %p"),
        *("%Ym%m", "%b%Y", "%b %Y", "%Y%b", "%B %Y", "%b%y", "%Y-%m-%dT%H:%M:%SZ"),
    ],
)
def test_dates_with_month_names_need_no_format(form):
    written = [moment.strftime(form) for moment in MOMENTS]
    expected = days(*(datetime.datetime.strptime(cell, form) for cell in written))
    assert_days(read([written[0].lower(), written[1].upper(), written[2]]), expected)


@pytest.mark.parametrize(
    ("cells", "first_days"),
    [
        (["2024q4", "2023Q1", "2024-Q2", "2024 Q3"], ["2024-10", "2023-01", "2024-04", "2024-07"]),
        (["Q4 2024", "2 Q 2024", "99Q3", "2024h2"], ["2024-10", "2024-04", "1999-07", "2024-07"]),
        (["1960m1", "1960m11", "1jan1960"], ["1960-01", "1960-11", "1960-01"]),
        (["2025w2", "2 WK 2025", "2025-W02"], ["2025-01-08", "2025-01-08", "2025-01-06"]),
    ],
)
def test_a_period_is_its_first_day(cells, first_days):
    assert_days(read(cells), np.array(first_days, "datetime64[D]").astype(float))


@pytest.mark.parametrize("typed", [int, lambda cell: f"{int(cell)}.0"])
@pytest.mark.parametrize(
    "form", ["%Y%m%d", "%d%m%Y", "%m%d%y", "%y%m%d", "%Y%m", "%Y", "%Y%j", "%Y%m%d%H%M%S"]
)
def test_a_given_format_applies_to_digits(form, typed):
    written = [moment.strftime(form) for moment in MOMENTS]
    expected = days(*(datetime.datetime.strptime(cell, form) for cell in written))
    assert_days(read([*map(typed, written)], date_format=form), expected)


def test_given_formats_with_points_letters_or_seconds():
    assert_days(read([2024.1, 2024.01], date_format="%Y.%m"), [19997, 19723])
    assert_days(read(["18oct2024", "1JAN1970"], date_format="%d%b%Y"), [20014, 0])
    assert_days(read(["18oct2024", "1JAN1970"], date_format="%d-%b-%Y"), [20014, 0])
    assert_days(read([1728000000, 864000000], date_format="%s"), [20000, 10000])


def test_other_numbers_and_codes_are_no_dates():
    table = {"g": [1, 1], "y": [1, 2], "day": [20240101, 20240102], "n": [31415926, 27182818]}
    table |= {"area": ["1200m2", "90m2"], "month": ["May", "June"]}
    kinds = [column.kind for column in sums_of(table, date_format="%Y%m%d").layout.features]
    assert kinds == ["date", "number", "category", "category"]


def test_a_day_that_never_was_is_refused():
    with pytest.raises(ValueError, match="row 3: '20240231' in the column 'day' is not a date"):
        read([20240101, 20240102, 20240231], date_format="%Y%m%d")
    with pytest.raises(ValueError, match="row 2: '31feb2024' in the column 'day' is not a date"):
        read(["01jan2024", "31feb2024", "02jan2024"])


@pytest.mark.parametrize(
    ("cells", "reading", "notice"),
    [
        (["Oct-24", "Nov-24"], {}, "as a month and a year"),
        (["18OCT65", "18OCT75"], {}, "two-digit years"),
        ([241231, 250101], {"date_format": "%Y%m%d"}, "No feature holds dates"),
    ],
)
def test_a_doubtful_reading_gets_a_notice(cells, reading, notice):
    assert notice in read(cells, **reading).notices[0]
    assert not read(["18OCT1905", "18OCT1999"]).notices
