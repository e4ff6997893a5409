"""The groups of a grouping in the estimation sample, and what is known of them before the fit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, cast

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes, find_levels, label_of, numbers
from akmboot.errors import DataError
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import take
from akmboot.panel.panel import Origin
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Computed, Store
from akmboot.runtime.threads import for_each
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.spec.classes import CLASS_COLUMN, FIRM_CLASS
from akmboot.spec.groups import Key, Split

_GENDER = re.compile(
    r"(?<![a-z])((fe)?male|wom[ae]n|gender|g[eé]nero|genre|se(x|xe|xo|sso)|frau|geschl\w*|femme|mujer|donna|k(o|ö|oe|jo|jø)nn?)"
    r"(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Groups:
    parts: Sequence[Ints]
    """For each shard, its rows' groups."""
    count: int
    keys: pl.DataFrame
    """The columns' values for each group, sorted. The whole sample has no columns."""

    def of(self, shard: Shard) -> Codes:
        """Returns the group of each of a shard's rows."""
        return Codes(shard.own_rows(self.parts), self.count)

    def for_pass(self, store: Store) -> "Groups":
        """Returns them for a pass over the shards, in which Dask's workers get the groups' numbers alone."""
        return replace(self, parts=store.keep(self.parts)) if store.workers else self

    def for_workers(self) -> "Groups":
        return replace(self, keys=cast(pl.DataFrame, None))


def _from_sample(sample: Sample, name: str) -> Sequence[pl.Series]:
    if name == FIRM_CLASS:
        return Computed(lambda part: part.alias(name), sample.frame.parts[CLASS_COLUMN])
    cells = sample.layout.by_employer
    workers = np.bincount(cells.firm[cells.opens_match], minlength=cells.n_firms) if name != "mover" else None

    def of_shard(shard: Shard) -> pl.Series:
        if workers is None:
            return pl.Series(name, np.arange(shard.n_rows) < shard.worker_start[shard.layout.n_movers])
        return pl.Series(name, take(workers, shard.row_employer()))

    return Computed(of_shard, sample.shards)


def _quantile_edges(values: Floats, count: int) -> Floats:
    known = values[np.isfinite(values)]
    return np.quantile(known, np.arange(1, count) / count, method="inverted_cdf") if len(known) else known


def key_column(sample: Sample, key: Key) -> Sequence[pl.Series]:
    """Returns a key's values for each shard. Quantiles need the whole column in memory for a moment."""
    if isinstance(key, str):
        return sample.frame.parts[key]
    parts = sample.frame.parts[key.column] if key.column else _from_sample(sample, key.name)
    if not key.is_cut:
        return parts
    edges = (
        _quantile_edges(sample.all_rows.own_rows(Computed(numbers, parts)), key.quantiles) if key.quantiles else None
    )

    def cut(part: pl.Series) -> pl.Series:
        values = numbers(part)
        place = np.searchsorted(key.bins or (), values, "right") if edges is None else 1 + edges.searchsorted(values)
        return pl.Series(key.name, place, pl.Int16).scatter(np.flatnonzero(~np.isfinite(values)), None)

    return sample.frame.store.keep(Computed(cut, parts))


def key_labels(origin: Origin, key: Key) -> dict[Any, str]:
    """The names of a key's values, if they have any."""
    if isinstance(key, Split) and key.bins:
        edges = list(map(label_of, key.bins))
        return dict(enumerate([f"< {edges[0]}", *(f"[{a}, {b})" for a, b in pairwise(edges)), f">= {edges[-1]}"]))
    name = key if isinstance(key, str) else None if key.is_cut else key.column
    return origin.value_labels.get(name or "", {})


def find_groups(sample: Sample, keys: Sequence[Key]) -> Groups:
    if not keys:
        return Groups(Computed(lambda rows: np.zeros(rows, np.int32), sample.frame.lengths), 1, pl.DataFrame())
    columns = [key_column(sample, key) for key in keys]
    levels = find_levels(columns, sample.n_rows, sample.frame.store, missing_last=True)
    return Groups(levels.parts, levels.n_levels, pl.DataFrame(levels.values()))


def group_values(sample: Sample, grouping: str, keys: Sequence[Key], name: str, *, as_codes: bool = False) -> Floats:
    """Returns a column's value in each group, or a code for it. It is NaN where the value is missing."""
    groups, parts = find_groups(sample, keys), sample.frame.parts[name]
    if as_codes:
        codes = find_levels([parts], sample.n_rows, sample.frame.store).parts
        values = Computed(lambda own: np.where(own < 0, np.nan, own), codes)
    else:
        values = Computed(numbers, parts)
    by_group = np.empty(groups.count)
    for_each(by_group.put, groups.parts, values)
    if not all(for_each(lambda at, own: np.array_equal(take(by_group, at), own, equal_nan=True), groups.parts, values)):
        raise DataError(
            f"A gradient uses '{name}', which varies within the groups of {grouping}.",
            f"Add it to the grouping, or derive avg({name}) over (partition by the grouping's columns).",
        )
    return by_group


def note_pooled_genders(sample: Sample, groups: Mapping[str, Sequence[Key]], messages: Messages) -> None:
    """Says what a grouping by gender does not show, if a column's name suggests that it is one."""
    for name, keys in groups.items():
        columns = [key for key in keys if isinstance(key, str) and _GENDER.search(key if keys[1:] else f"{key} {name}")]
        if any(len(sample.frame.distinct(column).drop_nulls()) > 1 for column in columns):
            messages.note(
                f"groups.{name} splits one fit, in which women and men have the same firm effects. To give each "
                "their own, and to compare those, use models."
            )
