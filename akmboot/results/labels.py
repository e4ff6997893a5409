"""Labels in the result tables: of groups, and of the terms of controls and projections."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import polars as pl

from akmboot.columns.encode import as_written, label_of
from akmboot.inference.covariates import complete_rows, find_terms
from akmboot.model.controls import power_name
from akmboot.sample.groups import find_groups, key_labels
from akmboot.sample.sample import Sample
from akmboot.spec.design import Design, DesignBlock
from akmboot.spec.groups import Key
from akmboot.spec.inference import Projection
from akmboot.spec.labels import Labels, capital

_POWERS = {"2": ", squared", "3": ", cubed"}
_FORMULA = r"^\s*[-=+@]"
_NUMBER = r"^[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def value_names(values: Iterable[Any], labels: Mapping[Any, str]) -> dict[Any, str]:
    """Returns each value's label, or the value as text if it has none. Two values never get the same name."""
    names = {value: labels.get(value) or label_of(value) for value in values}
    uses = Counter(names.values())
    return {value: name if uses[name] == 1 else f"{name} ({label_of(value)})" for value, name in names.items()}


def named(codes: pl.Series, labels: Mapping[Any, str]) -> pl.Series:
    """Returns a column with its value labels in place of its values."""
    values = codes.drop_nulls().unique()
    written = as_written(values.to_frame()).to_series()
    labels = {shown: labels[own] for own, shown in zip(values, written, strict=True) if own in labels}
    names = list(value_names(written, labels).values())
    return codes.replace_strict(values, names, default=None, return_dtype=pl.String)


def labelled_keys(values: pl.DataFrame, keys: Sequence[Key], sample: Sample) -> list[pl.Series]:
    """Returns a grouping's columns, which have a value for each group, with any labels in place of their values."""
    labels = (key_labels(sample.origin, key) for key in keys)
    return [named(column, names) if names else column for column, names in zip(values, labels, strict=True)]


def _level_labels(columns: Sequence[pl.Series], sample: Sample, labels: Labels) -> list[str]:
    """Takes each column's value for each level, and returns labels such as "Education: University"."""
    parts = (
        [f"{labels.heading(own.name)}: {name}" for name in named(own, sample.origin.value_labels.get(own.name, {}))]
        for own in columns
    )
    return [", ".join(level) for level in zip(*parts, strict=True)]


def _block_labels(block: DesignBlock, values: Sequence[pl.Series], sample: Sample, labels: Labels) -> list[str]:
    """Returns a label for each of a block's columns. It takes the value of each of its columns `by` for each level."""
    levels = _level_labels(values, sample, labels) if block.by else [""]
    if (term := block.polynomial) is None:
        return levels[1:]
    powers = [power_name(labels.heading(term.column), term.flat_at, power) for power in term.powers]
    return [", ".join(filter(None, parts)) for parts in product(levels, powers)]


def control_labels(sample: Sample, design: Design, labels: Labels) -> list[str]:
    """Returns a label for each of the controls' columns, in the order of `Fit.names`."""
    values = ((block, find_groups(sample, block.by).keys.get_columns()) for block in design.controls)
    return [label for block, own in values for label in _block_labels(block, own, sample, labels)]


def projection_labels(sample: Sample, projection: Projection, labels: Labels) -> list[str]:
    """Returns a label for each of a projection's terms."""
    terms = find_terms(projection, sample, complete_rows(projection, sample))
    return [label for term in terms for label in _block_labels(term.block, term.values, sample, labels)]


def term_in_words(label: str) -> str:
    """Returns such a label for a paper: "Age − 40, squared" for "(age-40)^2"."""
    label = re.sub(
        r"\(([^()]*)([-+])([\d.]+)\)\^", lambda found: f"{found[1]} {found[2].replace('-', '−')} {found[3]}^", label
    )
    label = re.sub(r"\^(\d+)$", lambda found: _POWERS.get(found[1], f", to the power {found[1]}"), label)
    return capital(label.replace("_", " "))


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


def _without_decimals(column: pl.Series) -> pl.Series:
    """Returns floats as integers if all are whole. Stata stores most codes as floats."""
    is_whole = column.dtype.is_float() and ((column == column.floor()) & (column.abs() < 2.0**63)).all()
    return column.cast(pl.Int64) if is_whole else column


def for_spreadsheets(table: pl.DataFrame, *, escape: bool = True, codes: Iterable[str] = ()) -> pl.DataFrame:
    """Returns the table as CSV can hold it. `codes` are the columns that identify, such as a firm's number.

    To `escape` puts an apostrophe before text that a spreadsheet would run.
    """
    table = table.with_columns(_without_decimals(table[name]) for name in set(codes).intersection(table.columns))
    safe = pl.DataFrame([_harmless(column, escape) for column in table])
    return safe.rename(lambda name: f"'{name}" if escape and _runs(name) else name)
