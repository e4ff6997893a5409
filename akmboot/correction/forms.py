"""Variances and covariances of linear maps within groups: what `groups` needs of them, and their plug-in values."""

from typing import NamedTuple, Protocol

import numpy as np

from akmboot.correction.noise import Effects
from akmboot.kernels.jit import Floats, Ints, inline, kernel
from akmboot.kernels.lanes import Block

STRETCH = 128
"""How many terms are added in the draws' own precision before the sums move to float64."""


class Lookup(NamedTuple):
    place: Ints
    """Empty if the table is by row."""
    table: Floats


class Plugin(NamedTuple):
    values: Floats
    """By group and form; NaN for a group of fewer than two rows."""
    scale: Floats
    """Turns a group's weighted sum of centred products into a moment; 0 for such a group."""


class Target(NamedTuple):
    """Where a block's moments go: row `group × stride + place` of `sums`, and the rows after it."""

    sums: Block
    place: int
    stride: int


class Plan(Protocol):
    """The rows of each group, arranged for the draws."""

    def write(self, effects: Effects, scale: Floats, target: Target) -> None: ...


class Forms(Protocol):
    """Moments that share one pass over the rows."""

    @property
    def names(self) -> list[str]: ...

    @property
    def is_simulated(self) -> bool:
        """False if the plug-in values stand as they are."""

    def plugin(self, group: Ints, n_groups: int) -> Plugin: ...

    def plan(self, group: Ints, n_groups: int) -> Plan: ...


def by_row(values: Floats) -> Lookup:
    return Lookup(np.empty(0, np.int32), values)


def plug_in(group: Ints, n_groups: int, weight: Floats, a: Lookup, b: Lookup) -> Plugin:
    """var a, var b and cov(a, b), over the rows whose weight is not zero."""
    sums = np.zeros((n_groups, 9))
    _products(group, weight, a, b, sums)
    rows, whole = sums[:, 8], np.where(sums[:, 0] > 0, sums[:, 0], 1.0)
    scale = np.where(rows > 1, rows / np.maximum(rows - 1, 1) / whole, 0.0)
    centred = sums[:, 5:8] - sums[:, [3, 4, 3]] * sums[:, [3, 4, 4]] / whole[:, None]
    return Plugin(np.where(rows > 1, scale, np.nan)[:, None] * centred, scale)


@inline
def _look_up(lookup: Lookup, row: int) -> float:
    return float(lookup.table[lookup.place[row] if len(lookup.place) else row])


@kernel
def _products(group: Ints, weight: Floats, first: Lookup, second: Lookup, sums: Floats) -> None:
    """Measured from each group's first row, which avoids cancellation and makes a constant's variance exactly 0."""
    for row in range(len(group)):
        g, a, b = group[row], _look_up(first, row), _look_up(second, row)
        if sums[g, 0] == 0.0:
            sums[g, 1], sums[g, 2] = a, b
        w, a, b = weight[row], a - sums[g, 1], b - sums[g, 2]
        sums[g, 0] += w
        sums[g, 3] += w * a
        sums[g, 4] += w * b
        sums[g, 5] += w * a * a
        sums[g, 6] += w * b * b
        sums[g, 7] += w * a * b
        sums[g, 8] += w > 0.0
