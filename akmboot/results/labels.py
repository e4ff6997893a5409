"""Group labels in the result tables."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import polars as pl

from akmboot.panel.encode import label_of

_FORMULA = r"^\s*[-=+@]"
_NUMBER = r"^[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def named(codes: pl.Series, labels: Mapping[Any, str]) -> pl.Series:
    """A column with its value labels. Two values never get the same name."""
    values = codes.drop_nulls().unique()
    names = {value: labels.get(value) or label_of(value) for value in values}
    uses = Counter(names.values())
    distinct = [name if uses[name] == 1 else f"{name} ({label_of(value)})" for value, name in names.items()]
    return codes.replace_strict(values, distinct, default=None, return_dtype=pl.String)


def _runs(name: str) -> bool:
    return bool(re.match(_FORMULA, name)) and not re.match(_NUMBER, name)


def _harmless(column: pl.Series, escape: bool) -> pl.Series:
    if column.dtype == pl.Binary:
        column = column.bin.encode("hex")
    elif column.dtype == pl.Duration:
        column = column.dt.to_string("iso")
    elif not isinstance(column.dtype, pl.String | pl.Categorical | pl.Enum):
        return column
    text = column.cast(pl.String)
    runs = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    return ("'" + text).zip_with(runs, text).alias(column.name) if escape and runs.any() else text


def for_spreadsheets(table: pl.DataFrame, *, escape: bool = True) -> pl.DataFrame:
    """The table as CSV can hold it. To `escape` puts an apostrophe before text that a spreadsheet would run."""
    safe = pl.DataFrame([_harmless(column, escape) for column in table])
    return safe.rename(lambda name: f"'{name}" if escape and _runs(name) else name)
