"""The values that rows look up with under `at`, in the type of the column whose place they take.

Last year's employer is often stored otherwise than this year's: as a float, as text, or under other value labels.
"""

from typing import Any

import polars as pl

from akmboot.errors import ConfigError, DataError
from akmboot.execution.runtime import Runtime
from akmboot.panel.doubts import doubt_spellings
from akmboot.panel.encode import cleaned, encode
from akmboot.panel.formulas.formula import Formula
from akmboot.panel.table import Table

Labels = dict[Any, str]


def _plain(column: pl.Series) -> pl.Series:
    return cleaned(column.cast(pl.String) if isinstance(column.dtype, pl.Categorical | pl.Enum) else column)


def _spellings(values: pl.Series, labels: Labels) -> pl.Series:
    """Returns one text for each number, however it is stored: 7, 7.0 and 007 give 7. A label replaces its value."""
    text = (values.cast(pl.Int8) if values.dtype == pl.Boolean else values).cast(pl.String)
    if labels:
        text = pl.Series([labels.get(value, own) for value, own in zip(values, text, strict=True)], dtype=pl.String)
    text = text.str.strip_chars()
    real = text.cast(pl.Float64, strict=False)
    exact = text.str.strip_suffix(".0").cast(pl.Int128, strict=False)
    whole = pl.when(real == real.round()).then(real.cast(pl.Int128, strict=False))
    return pl.select(pl.coalesce(pl.coalesce(exact, whole).cast(pl.String), real.cast(pl.String), text)).to_series()


def _labels_to_match(column: pl.Series, values: pl.Series, own: Labels, theirs: Labels) -> tuple[Labels, Labels]:
    """Returns the value labels that stand for their codes: beside text, or where one code has two meanings."""
    clash = any(theirs.get(code, label) != label for code, label in own.items())
    return own if clash or values.dtype == pl.String else {}, theirs if clash or column.dtype == pl.String else {}


def look_up_with(formula: Formula, name: str, table: Table, runtime: Runtime) -> pl.Series:
    """Returns the formula's values in the type of the column `name`. One that this type cannot hold is missing."""
    column, theirs = _plain(table.frame[name]), {}
    if formula.is_column:
        values, theirs = _plain(table.frame[formula.columns[0]]), table.value_labels.get(formula.columns[0], {})
    else:
        values = _plain(formula.add_to(table, name, runtime.warn).frame[name])
    own, theirs = _labels_to_match(column, values, table.value_labels.get(name, {}), theirs)
    if column.dtype.is_temporal() != values.dtype.is_temporal() and values.dtype not in (pl.String, pl.Null):
        raise ConfigError(
            f"{formula.key} gives {values.dtype}, and the column '{name}' is {column.dtype}.",
            "Give a date for a date, and a number for a number.",
        )
    if values.dtype.is_temporal() or (column.dtype == pl.Float32 and values.dtype == pl.Float64):
        values = values.cast(column.dtype)
    is_alike = column.dtype == values.dtype or (column.dtype.is_integer() and values.dtype.is_integer())
    if is_alike and column.dtype != pl.String and not own and not theirs:
        return values.cast(column.dtype, strict=False)
    levels, sought = column.unique().drop_nulls(), values.unique().drop_nulls()
    if is_alike and column.dtype == pl.String and sought.is_in(levels.implode()).any():  # Not so 7.0 beside 007.
        both = pl.concat([levels, sought]).alias(f"{name}' with '{formula.key}")
        doubt_spellings(both, encode([both]), runtime)
        return values
    if (spelled := _spellings(levels, own)).n_unique() < len(levels):
        raise DataError(
            f"{formula.key} cannot be matched with '{name}': they are stored in different ways, and '{name}' has "
            "values that differ only in spelling, such as 007 and 7, or that share a label.",
            "Store both in the same way.",
        )
    found = _spellings(sought, theirs).replace_strict(spelled, levels, default=None, return_dtype=column.dtype)
    return values.replace_strict(sought, found, default=None, return_dtype=column.dtype)
