"""Dates and times that are written as text or as digits."""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from akmboot.errors import DataError

LIKE_A_DATE = r"^\d{1,4}([-/. ]\w{1,3}[-/. ]|[A-Za-z]{3})\d{1,4}([ T:].*)?$"
_ZONE = r"(?:Z|[A-Z]{3,4}|[-+]\d\d(?::?\d\d)?)"
_DAY_AND_TIME = (
    r"^(?<day>.*?)"
    rf"(?:[ T:]+(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d(?:\.\d+)?))? ?(?<half>(?i:am|pm))? ?{_ZONE}?)?$"
)
_YEAR_FIRST = tuple(f"%Y{mark}%m{mark}%d" for mark in "-/.")
_FORMATS = (
    *_YEAR_FIRST,
    *(mark.join((*order, year)) for year in ("%Y", "%y") for mark in "/.-" for order in (("%d", "%m"), ("%m", "%d"))),
    *(f"%d{mark}%b{mark}{year}" for year in ("%Y", "%y") for mark in ("", "-", " ", "/")),
    *(f"%y{mark}%m{mark}%d" for mark in "-/."),
)
_GLANCE = 1000
_MOST = 0.9
"""A column of which this share are dates is a column of dates, and its other cells are faults."""


class DateStyle(NamedTuple):
    """Holds `data.date_format` and `data.century`."""

    form: str | None = None
    century: int | None = None

    @property
    def width_in_digits(self) -> int | None:
        """The length of a date in this format, if it has nothing but digits, as 20150131 has."""
        fields = (self.form or "").split("%")[1:]
        if not fields or not all(field in ("Y", "y", "m", "d", "H", "M", "S") for field in fields):
            return None
        return sum(4 if field == "Y" else 2 for field in fields)


class Dates(NamedTuple):
    values: pl.Series
    """Dates, or times if any is not at midnight. A time with a zone is the local time, as it is written."""
    form: str


def calendar_day(year: pl.Expr, month: pl.Expr, day: pl.Expr) -> pl.Expr:
    """Returns the date, or null if there is no such day. As in Stata, the year must be from 100 to 9999."""
    is_whole = (year == year.floor()) & (month == month.floor()) & (day == day.floor())
    is_possible = is_whole & year.is_between(100, 9999) & month.is_between(1, 12) & day.is_between(1, 31)
    year, month, day = (pl.when(is_possible).then(part).cast(pl.Int32) for part in (year, month, day))
    date = (pl.date(year, month, 1).cast(pl.Int32) + day - 1).cast(pl.Date)
    return pl.when(date.dt.month() == month).then(date)


def _clock_times(parts: pl.DataFrame) -> pl.Series:
    """Returns the microseconds since midnight: 0 where no time is written, and null where it is impossible."""
    hour, minute, second = (pl.col(name).cast(pl.Float64).fill_null(0) for name in ("hour", "minute", "second"))
    half = pl.col("half").str.to_lowercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    microseconds = (1e6 * (3600 * hour + 60 * minute + second)).round().cast(pl.Int64)
    return parts.select(pl.when(hour < 24, minute < 60, second < 61).then(microseconds)).to_series()


def _times(texts: pl.Series, form: str, century: int | None) -> pl.Series:
    """Returns the text as times in one format, and null where it does not fit."""
    distinct = texts.unique()
    time = pl.lit(distinct.str.to_datetime(form, time_unit="us", strict=False))
    if "%y" in form and century is not None:
        year = century + (time.dt.year() - century) % 100
        time = calendar_day(year, time.dt.month(), time.dt.day()).dt.combine(time.dt.time())
    times = pl.select(pl.when(time.dt.year() > 999).then(time)).to_series()  # %Y would also take two digits.
    return texts.replace_strict(distinct, times, return_dtype=pl.Datetime("us"))


def _readings(distinct: pl.Series, style: DateStyle) -> dict[str, pl.Series]:
    """Returns these texts as times, under each format that reads any."""
    parts = distinct.str.extract_groups(_DAY_AND_TIME).struct.unnest()
    clock = _clock_times(parts).cast(pl.Duration("us"))
    readings = {}
    for form in (style.form, *_YEAR_FIRST) if style.form else _FORMATS:
        if "%H" in form:
            times = _times(distinct, form, style.century)
        else:
            times = _times(parts["day"], form, style.century) + clock
        if times.count():
            readings[form] = times
    # A sheet's own dates come with the year first, also where others were typed in as text.
    if style.form and style.form in readings and _YEAR_FIRST[0] in readings:
        return {style.form: readings[style.form].fill_null(readings[_YEAR_FIRST[0]])}
    return readings


def _as_text(cells: pl.Series, style: DateStyle) -> pl.Series:
    """A number has lost the zero with which a date such as 01012015 starts."""
    if cells.dtype.is_numeric():
        return cells.cast(pl.String).str.strip_suffix(".0").str.zfill(style.width_in_digits or 0)
    return cells.cast(pl.String).str.strip_chars()


def are_dates(cells: pl.Series, style: DateStyle) -> bool:
    """Says whether nearly all of a column's cells are dates, by some that are evenly spread."""
    cells = cells.drop_nulls()
    if cells.is_empty() or (cells.dtype.is_numeric() and not style.width_in_digits):
        return False
    some = _as_text(cells.gather_every(len(cells) // _GLANCE + 1), style)
    if not style.form and not some.str.contains(LIKE_A_DATE).any():
        return False
    if cells.dtype.is_numeric():
        some = some.set(~some.str.contains(rf"^\d{{{style.width_in_digits}}}$"), "")
    return any(times.count() >= _MOST * len(some) for times in _readings(some, style).values())


def read_dates(cells: pl.Series, style: DateStyle, locate: Callable[[int], str]) -> Dates:
    """Returns a column as dates. It stops at a cell that is none, and where the day or the century is not clear."""
    distinct = cells.drop_nulls().unique()
    if distinct.is_empty():
        return Dates(cells.clear().cast(pl.Null).cast(pl.Date).extend_constant(None, len(cells)), style.form or "")
    readings = _readings(_as_text(distinct, style), style)
    form = max(readings, key=lambda form: readings[form].count(), default=None)
    unread = distinct if form is None else distinct.filter(readings[form].is_null())
    if form is None or len(unread):
        rows = cells.is_in(unread.implode()).arg_true()
        raise DataError(
            f"'{cells.name}' is not a date{f' like {form}' if form else ''} in {len(rows):,} of its rows, "
            f"first in {locate(rows[0])}.",
            "Correct those cells, or list them in data.missing. For another way of writing dates, set "
            "data.date_format. The names of months must be English.",
        )
    times = readings[form]
    if "%y" in form and style.century is None:
        raise DataError(
            f"The dates in '{cells.name}' have years of two digits, so their century is not known.",
            "Set data.century to the first of the hundred years that they lie in: 1930 means 1930 to 2029.",
        )
    if rival := next((name for name, other in readings.items() if not (other.has_nulls() or other.equals(times))), ""):
        raise DataError(
            f"The dates in '{cells.name}' can be read with the day or with the month first.",
            f"Set data.date_format to '{form}' or '{rival}'.",
        )
    if (times == times.dt.truncate("1d")).all():
        times = times.cast(pl.Date)
    return Dates(cells.replace_strict(distinct, times, default=None, return_dtype=times.dtype), form)
