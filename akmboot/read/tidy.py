"""What is done to the columns of every format once they are read: codes for missing values, and dates."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date

import polars as pl

from akmboot.columns.dates import DateStyle, are_dates, read_dates
from akmboot.columns.table import TEXT, Table
from akmboot.read.wanted import Columns
from akmboot.runtime.parts import Computed
from akmboot.spec.files import FileOptions


def _is_listed(column: pl.Series, codes: Sequence[str]) -> pl.Series:
    """Returns where a column has one of these codes. A number is matched by its value: -99 is also -99.0."""
    if column.dtype in TEXT:
        return column.cast(pl.String).str.strip_chars().is_in(codes)
    listed = pl.Series(codes, dtype=pl.String)
    if column.dtype.is_integer():
        return column.is_in(listed.str.strip_suffix(".0").cast(column.dtype, strict=False).implode())
    if column.dtype.is_numeric():
        return column.is_in(listed.cast(column.dtype, strict=False).implode())
    days = []
    for code in codes if column.dtype in (pl.Date, pl.Datetime) else ():
        with suppress(ValueError):
            days.append(date.fromisoformat(code))
    return column.cast(pl.Date).is_in(days) if days else pl.repeat(False, len(column), eager=True)


def _with_missing(table: Table, name: str, codes: Sequence[str]) -> Table:
    """Returns the table with these codes of a column as missing values."""

    def without_codes(part: pl.Series) -> pl.Series:
        is_listed = _is_listed(part, codes)
        return pl.select(pl.when(~is_listed).then(part).alias(name)).to_series() if is_listed.any() else part

    frame = table.frame
    parts = frame.store.keep(Computed(without_codes, frame.parts[name]))
    return replace(table, frame=replace(frame, parts=frame.parts | {name: parts}))


def _with_dates(table: Table, name: str) -> Table:
    """Returns the table with this column as dates, if nearly all of its cells are dates in text or in digits."""
    kind, style = table.frame.dtype(name), table.date_style
    could_be = kind in TEXT or (kind.is_numeric() and style.width_in_digits and name not in table.periods)
    if not could_be or not are_dates(cells := table.frame[name], style):
        return table
    dates = read_dates(cells, style, table.locate)
    table.fingerprint.setdefault("columns", {}).setdefault(name, {})["date_format"] = dates.form
    traits = {column: known for column, known in table.traits.items() if column != name}
    return replace(table, frame=table.frame.with_columns(dates.values), traits=traits)


def tidied(table: Table, from_text: Collection[str], columns: Columns, options: FileOptions) -> Table:
    """Applies `missing`, `date_format` and `century`. The columns `from_text` had no type in their files."""
    table = replace(table, date_style=DateStyle(options.date_format, options.century))
    for name in table.frame.columns if table.frame.height else ():
        codes = options.missing or ()
        if name in columns.identifiers and table.frame.dtype(name) in TEXT:
            codes += ("", ".")  # Stata's tostring and SAS write a missing number as a point.
        if codes:
            table = _with_missing(table, name, codes)
        if (name in from_text or options.date_format) and name not in columns.numbers | columns.identifiers:
            table = _with_dates(table, name)
    return table
