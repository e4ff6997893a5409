"""Dates and periods that a file stores as numbers.

A period, such as a quarter, stays a whole number that is counted as in Stata: a year is itself, and the others count
from the first of 1960, which is 0.
"""

from datetime import date
from typing import Any, Literal

import polars as pl

Period = Literal["y", "h", "q", "m", "w"]
"""Stata's letters for a year, a half-year, a quarter, a month and a week."""

PER_YEAR: dict[Period, int] = {"y": 1, "h": 2, "q": 4, "m": 12, "w": 52}
STATA_ORIGIN = date(1960, 1, 1)
MILLISECONDS_A_DAY = 86_400_000
_UNIX_ORIGIN = date(1970, 1, 1)


def period_number(period: Period, year: Any, part: Any) -> Any:
    """Returns Stata's number for a part of a year, where the first part is 1. Takes numbers or columns."""
    return year if period == "y" else (year - STATA_ORIGIN.year) * PER_YEAR[period] + part - 1


def period_labels(period: Period, column: pl.Series) -> dict[Any, str]:
    """Returns the name that Stata shows for each of the column's periods, such as 2010q2. Years need none."""
    labels = {}
    for number in () if period == "y" else column.drop_nulls().unique():
        years, part = divmod(int(number // 1), PER_YEAR[period])
        labels[number] = f"{STATA_ORIGIN.year + years}{period}{part + 1}"
    return labels


def as_time(milliseconds: pl.Series, origin: date, kind: type[pl.DataType]) -> pl.Series | None:
    """Returns counts from `origin` as a Date, a Datetime or a Time, or None if they leave the years 1 to 9999.

    A time of day that turns out to hold a date too becomes a Datetime, so that nothing is lost.
    """
    low, high = ((day - origin).days * MILLISECONDS_A_DAY for day in (date.min, date.max))
    if not milliseconds.is_between(low, high + MILLISECONDS_A_DAY, "left").all():
        return None
    if kind == pl.Time and milliseconds.is_between(0, MILLISECONDS_A_DAY, "left").all():
        return (milliseconds * 1e6).round().cast(pl.Int64).cast(pl.Time)
    since_1970 = milliseconds.round().cast(pl.Int64) + (origin - _UNIX_ORIGIN).days * MILLISECONDS_A_DAY
    return since_1970.cast(pl.Datetime("ms")).cast(pl.Date if kind == pl.Date else pl.Datetime("ms"))


def as_periods(period: Period, column: pl.Series) -> pl.Series | None:
    """Returns the periods of dates, or of text such as 2010m1, 2010-01 or 2010Q1. It is None for any other column."""
    if period not in ("h", "q", "m"):
        return None
    if column.dtype in (pl.Date, pl.Datetime):
        part = (column.dt.month() - 1) // (12 // PER_YEAR[period]) + 1
        return pl.Series(period_number(period, column.dt.year(), part))
    mark = f"[-/ ]?{period}{'?' * (period == 'm')}"
    year, part = (
        column.cast(pl.String).str.extract_groups(rf"(?i)^(\d{{4}}){mark}(\d\d?)$").struct.unnest().cast(pl.Int32)
    )
    if year.count() < column.count() or not part.is_between(1, PER_YEAR[period]).all():
        return None
    return pl.Series(period_number(period, year, part)).alias(column.name)
