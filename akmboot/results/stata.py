"""Tables as Stata files for version 14 and later, with labels, and with codes that merge back into the user's data."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from akmboot.columns.periods import Period
from akmboot.results.labels import for_spreadsheets, value_names
from akmboot.results.names import free_name

_HEADER_BYTES, _LONGEST_TEXT, _LONGEST_LABEL, _MOST_LABELS = 200, 2045, 80, 65_536
_LARGEST_LONG, _LARGEST_EXACT = 2_147_483_620, 2**53
_STAMP = b"<timestamp>\x11"
_NEVER = b"01 Jan 1960 00:00"
"""It stands for the time of saving, which any other program that saves the file replaces."""
_RESERVED = re.compile(
    r"\d.*|str\d+|_(all|b|coef|cons|n|N|pi|pred|rc|se|skip)|byte|double|float|if|in|int|long|strL|using|with"
)


@dataclass(frozen=True)
class About:
    """Holds what Stata can be told about a column."""

    label: str = ""
    values: Mapping[Any, str] = field(default_factory=dict)
    period: Period | None = None


def _as_codes(column: pl.Series, labels: Mapping[Any, str]) -> pl.Series:
    """Returns the codes of a column that shows their labels, so that it merges with the user's data."""
    names = column.drop_nulls().unique().to_list()
    code_of = {name: code for code, name in value_names(labels, labels).items()}
    with suppress(ValueError):
        codes = [float(code_of.get(name, name)) for name in names]
        if all(not isinstance(code, str) for code in labels) and all(code.is_integer() for code in codes):
            return column.replace_strict(names, list(map(int, codes)), default=None, return_dtype=pl.Int64)
    return column


def _stored(column: pl.Series, about: About) -> pl.Series:
    """Returns a column in a type that Stata has. No value changes, but for very long text."""
    if column.dtype == pl.Date:
        return column
    if isinstance(column.dtype, pl.Datetime):
        return column.dt.replace_time_zone(None)
    if column.dtype.is_float():
        return column.cast(pl.Float64).fill_nan(None)
    column = _as_codes(column, about.values) if about.values and column.dtype == pl.String else column
    column = column.cast(pl.Int32) if column.dtype in (pl.Boolean, pl.Null) else column
    if column.dtype.is_integer():
        ends: list[Any] = [column.min() or 0, column.max() or 0]
        if (largest := max(map(abs, ends))) <= _LARGEST_EXACT:
            return column.cast(pl.Int32 if largest <= _LARGEST_LONG else pl.Float64)
    text = for_spreadsheets(column.to_frame(), escape=False).to_series().cast(pl.String).fill_null("")
    return text.str.head(_LONGEST_TEXT // 4) if (text.str.len_bytes() > _LONGEST_TEXT).any() else text


def _variable_names(columns: Sequence[str]) -> list[str]:
    """Returns names that Stata allows. Those that it allows already stay as they are."""
    found: list[str] = []
    for column in columns:
        name = re.sub(r"\W", "_", column)
        name = f"_{name}" if _RESERVED.fullmatch(name) else name
        found.append(name if name == column and len(name) <= 32 else free_name(name[:28], [*columns, *found]))
    return found


def _value_labels(column: pl.Series, about: About) -> dict[int | float, str]:
    """Returns the labels of the values that the column has, and of no others."""
    if about.period or not about.values or not column.dtype.is_numeric():
        return {}
    values = (value for value in column.drop_nulls().unique().sort() if value in about.values and value % 1 == 0)
    labels: dict[int | float, str] = {int(value): about.values[value] for value in values}
    return labels if len(labels) <= _MOST_LABELS and max(map(abs, labels), default=0) <= _LARGEST_LONG else {}


def is_saved_again(path: Path) -> bool:
    """Says whether another program has saved over a result. Results have a fixed time of saving, or none."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    return _STAMP + _NEVER not in header and b"<timestamp>\0" not in header


def write_stata(table: pl.DataFrame, about: Mapping[str, About], path: Path) -> None:
    import pyreadstat  # Slow to import.

    columns, labels, formats = [], dict[str, str | None](), {}
    value_labels: dict[str, dict[int | float, str]] = {}
    for given, name in zip(table, _variable_names(table.columns), strict=True):
        facts = about.get(given.name, About())
        columns.append(column := _stored(given, facts).alias(name))
        labels[name] = (facts.label or given.name * (given.name != name))[:_LONGEST_LABEL]
        value_labels |= {name: found} if (found := _value_labels(column, facts)) else {}
        if facts.period and column.dtype.is_numeric():
            formats[name] = f"%t{facts.period}"
        elif given.dtype.is_integer() and column.dtype.is_numeric():
            formats[name] = "%12.0g" if column.dtype == pl.Int32 else "%17.0f"
    try:
        pyreadstat.write_dta(
            pl.DataFrame(columns),
            path,
            version=14,
            column_labels=labels,
            variable_value_labels=value_labels,
            variable_format=formats,
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise OSError(f"{path.name}: {error}") from None
    with path.open("rb+") as file:
        file.seek(file.read(_HEADER_BYTES).index(_STAMP) + len(_STAMP))
        file.write(_NEVER)
