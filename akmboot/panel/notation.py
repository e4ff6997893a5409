"""Numbers and dates as people write them."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from akmboot.config.schema import FileOptions
from akmboot.errors import DataError

NUMBER_REMEDY = (
    "Correct those cells. In a text file, a code for missing values goes in data.missing, "
    "and data.decimal and data.thousands say how numbers are written."
)
_SPACES = " \u00a0\u202f\u2009"
_TIME = r"[ T]00:00(:00(\.0+)?)?$"
_LIKE_A_DATE = r"^\d{1,4}([-/. ]\w{1,3}[-/. ]|[A-Za-z]{3})\d{1,4}([ T].*)?$"
_DATE_FORMATS = (
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(mark.join((*order, year)) for year in ("%y", "%Y") for mark in "/.-" for order in (("%d", "%m"), ("%m", "%d"))),
    *(f"%d{mark}%b{mark}{year}" for year in ("%y", "%Y") for mark in ("", "-", " ")),
)


@dataclass(frozen=True)
class Notation:
    decimal: str
    thousands: str
    """Any of these characters."""

    @classmethod
    def allowed(cls, options: FileOptions) -> list["Notation"]:
        given = options.thousands
        return [
            cls(decimal, f"{other}'’{_SPACES}" if given is None else _SPACES if given == " " else given)
            for decimal, other in (".,", ",.")
            if options.decimal in (None, decimal) and given != decimal
        ]

    def plain(self, cells: pl.Series) -> pl.Series:
        """The cells as programs write numbers, and null where they are no number in this notation."""
        grouped = rf"[1-9]\d{{0,2}}([{self.thousands}]\d{{3}})+|" if self.thousands else ""
        fits = cells.str.contains(rf"^[-+−]?(({grouped}\d*)([{self.decimal}]\d*)?([eE][-+]?\d+)?|(?i:inf|infinity))$")
        changes = dict.fromkeys(self.thousands, "") | {self.decimal: ".", "−": "-"}
        text = cells.str.replace_many(changes)
        return pl.select(pl.when(fits & text.cast(pl.Float64, strict=False).is_not_null()).then(text)).to_series()


def reads_all(values: pl.Series, cells: pl.Series) -> bool:
    return values.null_count() == cells.null_count()


def cast_all(cells: pl.Series, kind: type[pl.DataType]) -> pl.Series | None:
    """The cells as this type, if all of them have it. The first few rule most columns out."""
    for part in (cells.head(100), cells):
        if not reads_all(values := part.cast(kind, strict=False), part):
            return None
    return values


def not_a_number(cells: pl.Series, locate: Callable[[int], str]) -> str | None:
    """Where a column of text first fails to be numbers, in the notation that reads most of it."""
    readings = [cells.cast(pl.Float64, strict=False)]
    if reads_all(readings[0], cells):
        return None
    others = [notation.plain(cells) for notation in Notation.allowed(FileOptions())]
    best = min([*readings, *(other for other in others if not reads_all(other, cells))], key=pl.Series.null_count)
    unread = (best.is_null() & cells.is_not_null()).arg_true()
    return f"'{cells.name}' is not a number in {len(unread):,} of its rows, first in {locate(unread[0])}"


def require_numbers(column: pl.Series, locate: Callable[[int], str]) -> None:
    if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.String, pl.Null)):
        how = f" Derive one, such as year({column.name}) or {column.name} - td(01jan1960)." * column.dtype.is_temporal()
        raise DataError(f"The column '{column.name}' has type {column.dtype}.", f"It must hold numbers.{how}")
    if column.dtype == pl.String and (fault := not_a_number(column, locate)):
        raise DataError(f"The column {fault}.", NUMBER_REMEDY)


def parse_dates(cells: pl.Series, date_format: str | None) -> tuple[pl.Series, str] | None:
    """The dates and their format, if all cells are dates."""
    head = cells.drop_nulls().head(20)
    if head.is_empty() or (date_format is None and not head.str.contains(_LIKE_A_DATE).all()):
        return None
    distinct = cells.drop_nulls().unique()
    days, found = distinct.str.replace(_TIME, "") if date_format is None else distinct, {}
    for form in [date_format] if date_format else _DATE_FORMATS:
        dates = days.str.to_date(form, strict=False)
        if not dates.has_nulls() and (dates.dt.year() > 999).all():  # %Y would also take two digits.
            found[form] = dates
    if not found:
        return None
    (form, dates), *others = found.items()
    if other := next((name for name, rival in others if not rival.equals(dates)), None):
        raise DataError(
            f"The dates in the column '{cells.name}' can be read with the day or with the month first.",
            f"Set data.date_format to '{form}' or '{other}'.",
        )
    return cells.replace_strict(distinct, dates, default=None), form
