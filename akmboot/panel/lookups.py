"""The values that rows look up with under `at`, in the type of the column whose place they take.

Last year's employer is often stored otherwise than this year's: as a float, as text, or under other value labels.
"""

from typing import Any

import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import cleaned
from akmboot.columns.spellings import are_coded_apart, doubt_spellings
from akmboot.columns.table import Table
from akmboot.errors import ConfigError, DataError
from akmboot.formulas.formula import Formula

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
    """Returns the value labels that stand for their codes: beside text, or where one label has two codes."""
    clash = are_coded_apart(own, theirs)
    return own if clash or values.dtype == pl.String else {}, theirs if clash or column.dtype == pl.String else {}


def _are_labels(values: pl.Series, labels: Labels, key: str, name: str, is_further: bool, doubts: Doubts) -> bool:
    """Says whether plain numbers are the labels of an encoded column, such as firms' numbers, and not its codes.

    A column of the last firm usually copies the codes of the firms'. One of a further effect was often encoded alone.
    """
    sought = _spellings(values.unique().drop_nulls(), {})
    codes, texts = (_spellings(pl.Series(list(each)), {}) for each in (labels, labels.values()))
    as_codes, as_labels = (sought.is_in(each.implode()).sum() for each in (codes, texts))
    if is_further and as_codes >= as_labels and not codes.equals(texts):
        cause = f"The column '{name}' has value labels, and {key} gives numbers without any"
        remedy = "Store both in the same way: as plain numbers, as text, or under the same value label."
        if as_labels:
            raise DataError(f"{cause}, which fit both its codes and its labels.", remedy)
        doubts.stop("value_labels", f"{cause}. They are its codes only if it was not encoded on its own.", remedy)
    elif as_codes == as_labels > 0 and not codes.equals(texts):
        doubts.stop(
            "value_labels",
            f"The values of {key} would be taken as the codes of '{name}', but they fit its value labels as well.",
            "If they are those, store them as text.",
        )
    return as_labels > as_codes


def look_up_with(
    formula: Formula, origins: frozenset[str], name: str, is_further: bool, table: Table, doubts: Doubts
) -> pl.Series:
    """Returns the formula's values in the type of the column `name`. One that this type cannot hold is missing.

    `origins` are the columns that the formula uses, and those that they are derived from. A column
    `is_further` if it identifies a further effect alone.
    """
    column, labels, theirs = _plain(table.frame[name]), table.value_labels.get(name, {}), {}
    if formula.is_column:
        values, theirs = _plain(table.frame[formula.columns[0]]), table.value_labels.get(formula.columns[0], {})
    else:
        values = _plain(formula.add_to(table, name, doubts).frame[name])
    for other in sorted(origins.intersection(table.value_labels) - {name}) if not theirs else ():
        its = table.value_labels[other]
        if are_coded_apart(labels, its) or (column.dtype == pl.String and column.is_in([*its.values()]).any()):
            raise DataError(
                f"{formula.key} computes with the codes of '{other}', whose value labels '{name}' stores otherwise.",
                f"Look up with '{other}' as it is, or encode both with the same label, or decode them.",
            )
    own, theirs = _labels_to_match(column, values, labels, theirs)
    is_plain = values.dtype.is_numeric() and name not in origins and origins.isdisjoint(table.value_labels)
    if labels and is_plain and _are_labels(values, labels, formula.key, name, is_further, doubts):
        own = labels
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
        doubt_spellings(both.unique(), doubts)
        return values
    if (spelled := _spellings(levels, own)).n_unique() < len(levels):
        raise DataError(
            f"{formula.key} cannot be matched with '{name}': they are stored in different ways, and '{name}' has "
            "values that differ only in spelling, such as 007 and 7, or that share a label.",
            "Store both in the same way.",
        )
    found = _spellings(sought, theirs).replace_strict(spelled, levels, default=None, return_dtype=column.dtype)
    return values.replace_strict(sought, found, default=None, return_dtype=column.dtype)
