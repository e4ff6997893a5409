"""Text whose alphabetical order is not the order that it stands for."""

import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.dates import LIKE_A_DATE


def _is_year_first(values: pl.Series) -> bool:
    """Says whether the texts differ only in digits at fixed places, with the year first, as 2010-01 or 2010q1 do."""
    shapes = values.str.replace_all(r"\d", "0").unique()
    if len(shapes) > 1:
        return False
    numbers = shapes.str.extract_all("0+")[0].to_list()
    return len(numbers) == 1 or (len(numbers) > 1 and len(numbers[0]) >= 4)


def _stop(name: str, doubts: Doubts) -> None:
    doubts.stop(
        "alphabetical_order",
        f"'{name}' is text, whose order is only alphabetical: 10 comes before 9, and April before January.",
        "Derive a number or a date from it, as with real(x), as.Date(x, '%d.%m.%Y') or ym(year, month), and use that.",
    )


def doubt_period_order(periods: pl.Series, doubts: Doubts) -> None:
    """Stops unless these distinct texts, which order rows in time, sort as time does."""
    periods = periods.drop_nulls()
    if len(periods) > 1 and not _is_year_first(periods):
        _stop(periods.name, doubts)


def doubt_text_order(values: pl.Series, doubts: Doubts) -> None:
    """Stops if these distinct texts are all numbers or all dates, and sort otherwise than those."""
    values = values.drop_nulls().sort()
    numbers = values.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    if not numbers.has_nulls() and not numbers.is_sorted():
        _stop(values.name, doubts)
    if values.str.contains(LIKE_A_DATE).all():
        doubt_period_order(values, doubts)
