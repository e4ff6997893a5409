"""Numbers as people write them."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from akmboot.errors import DataError
from akmboot.spec.files import FileOptions

NUMBER_REMEDY = (
    "Correct those cells. A code for missing values goes in data.missing. "
    "For a text file, data.decimal and data.thousands say how numbers are written."
)
_SPACES = " \u00a0\u202f\u2009"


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


def not_a_number(cells: pl.Series, locate: Callable[[int], str], notation: Notation | None = None) -> str | None:
    """Says where a column of text first fails to be numbers: in this notation, or else in the one that reads most."""
    readings = [notation.plain(cells) if notation else cells.cast(pl.Float64, strict=False)]
    if reads_all(readings[0], cells):
        return None
    others = [] if notation else [usual.plain(cells) for usual in Notation.allowed(FileOptions())]
    best = min([*readings, *(other for other in others if not reads_all(other, cells))], key=pl.Series.null_count)
    unread = (best.is_null() & cells.is_not_null()).arg_true()
    return f"'{cells.name}' is not a number in {len(unread):,} of its rows, first in {locate(unread[0])}"


def require_numbers(column: pl.Series, locate: Callable[[int], str]) -> None:
    if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.String, pl.Null)):
        how = f" Derive one, such as year({column.name}) or {column.name} - td(01jan1960)." * column.dtype.is_temporal()
        raise DataError(f"The column '{column.name}' has type {column.dtype}.", f"It must hold numbers.{how}")
    if column.dtype == pl.String and (fault := not_a_number(column, locate)):
        raise DataError(f"The column {fault}.", NUMBER_REMEDY)
