"""The groups of a grouping in the estimation sample, and what is known of them before the fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from akmboot.config.analysis import Key, Split
from akmboot.errors import DataError
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import spread, take
from akmboot.panel.encode import Codes, cleaned, encode, label_of, numbers
from akmboot.sample.build import Sample


@dataclass(frozen=True)
class Groups:
    codes: Codes
    keys: pl.DataFrame
    """The columns' values for each group, sorted. The whole sample has no columns."""


def _from_sample(sample: Sample, name: str) -> pl.Series:
    cells = sample.cells
    if name == "mover":
        return pl.Series(name, np.arange(sample.n_rows) < sample.worker_start[sample.layout.n_movers])
    workers = np.bincount(cells.firm[cells.opens_match], minlength=cells.n_firms)
    return pl.Series(name, spread(take(workers, cells.firm), cells.row_start))


def _quantile_edges(values: Floats, count: int) -> Floats:
    known = values[np.isfinite(values)]
    return np.quantile(known, np.arange(1, count) / count, method="inverted_cdf") if len(known) else known


def key_column(sample: Sample, key: Key) -> pl.Series:
    if isinstance(key, str):
        return sample.frame[key]
    column = sample.frame[key.column] if key.column else _from_sample(sample, key.name)
    if not key.is_cut:
        return column
    values = numbers(column)
    if key.quantiles:
        place = 1 + np.searchsorted(_quantile_edges(values, key.quantiles), values, "left")
    else:
        place = np.searchsorted(key.bins or (), values, "right")
    return pl.Series(key.name, place, pl.Int16).scatter(np.flatnonzero(~np.isfinite(values)), None)


def key_labels(sample: Sample, key: Key) -> dict[Any, str]:
    """The names of a key's values, if they have any."""
    if isinstance(key, Split) and key.bins:
        edges = list(map(label_of, key.bins))
        return dict(enumerate([f"< {edges[0]}", *(f"[{a}, {b})" for a, b in pairwise(edges)), f">= {edges[-1]}"]))
    name = key if isinstance(key, str) else None if key.is_cut else key.column
    return sample.origin.value_labels.get(name or "", {})


def find_groups(sample: Sample, keys: Sequence[Key]) -> Groups:
    if not keys:
        return Groups(Codes(np.zeros(sample.n_rows, np.int32), 1), pl.DataFrame())
    columns = [key_column(sample, key) for key in keys]
    codes = encode(columns, missing_last=True)
    examples = codes.examples()
    return Groups(codes, pl.DataFrame([cleaned(column.gather(examples)) for column in columns]))


def group_values(sample: Sample, grouping: str, keys: Sequence[Key], name: str) -> Floats:
    """A numeric column's value in each group."""
    codes, values = find_groups(sample, keys).codes, numbers(sample.frame[name])
    by_group = values[codes.examples()]
    if not np.array_equal(take(by_group, codes.codes), values, equal_nan=True):
        raise DataError(
            f"A gradient is against '{name}', which varies within the groups of {grouping}.",
            f"Derive a column that does not, such as avg({name}) over (partition by the grouping's columns).",
        )
    return by_group
