"""Weighted sums over the rows of each group: the plug-in moments, and the runs that the draws add up."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import offsets, sum_by
from akmboot.panel.encode import Codes

_ROUNDING = 1e-11
"""A variable counts as constant if its standard deviation is below this share of its level."""


class GroupedRows(NamedTuple):
    group: Ints
    """By row, like the weight. Rows that do not count are in a last group of their own, which no result has."""
    weight: Floats
    n_groups: int

    @classmethod
    def of(cls, groups: Codes, weight: Floats, kept: Flags) -> "GroupedRows":
        return cls(groups.codes if kept.all() else np.where(kept, groups.codes, groups.count), weight, groups.count)

    def totals(self, values: Floats) -> Floats:
        return sum_by(self.group, values, self.n_groups + 1)[:-1]

    def runs(self, key: Ints) -> sparse.csr_array:
        """Returns the weights by group and key. A key comes again for each stretch of a group's rows that has it."""
        sizes = np.zeros(self.n_groups + 1, np.int32)
        _count_runs(self.group, key, np.full(len(sizes), -1, np.int32), sizes)
        start = offsets(sizes)
        keys, weight = np.empty(start[-1], np.int32), np.zeros(start[-1])
        _fill_runs(self.group, self.weight, key, start, start[:-1] - np.int32(1), keys, weight)
        return sparse.csr_array((weight, keys, start[:-1]), (self.n_groups, key.max() + 1))

    def distinct(self, key: Ints) -> sparse.csr_array:
        """Returns the weights by group and key, with each key once."""
        (weights := self.runs(key)).sum_duplicates()
        return weights

    def products(self, first: Floats, second: Floats) -> Floats:
        """Returns the weighted sums of the centred squares of each and of their centred products, by group."""
        _products(self.group, self.weight, first, second, sums := np.zeros((self.n_groups + 1, 8)))
        whole = np.where(sums[:, :1] > 0, sums[:, :1], 1.0)
        centred = sums[:, 5:8] - sums[:, [3, 4, 3]] * sums[:, [3, 4, 4]] / whole
        # Means of a constant differ in their last digits, and a slope on that would be noise.
        varies = ~(centred[:, :2] <= whole * (_ROUNDING * sums[:, 1:3]) ** 2)
        return np.where(np.c_[varies, varies.all(axis=1)], centred, 0.0)[:-1].T


@kernel
def _products(group: Ints, weight: Floats, first: Floats, second: Floats, sums: Floats) -> None:
    """Measures from each group's first row, which avoids cancellation and makes a constant's variance exactly 0."""
    for row in range(len(group)):
        g = group[row]
        if sums[g, 0] == 0.0:
            sums[g, 1], sums[g, 2] = first[row], second[row]
        w, a, b = weight[row], first[row] - sums[g, 1], second[row] - sums[g, 2]
        sums[g, 0] += w
        sums[g, 3] += w * a
        sums[g, 4] += w * b
        sums[g, 5] += w * a * a
        sums[g, 6] += w * b * b
        sums[g, 7] += w * a * b


@kernel
def _count_runs(group: Ints, key: Ints, last: Ints, sizes: Ints) -> None:
    for row in range(len(group)):
        sizes[group[row]] += last[group[row]] != key[row]
        last[group[row]] = key[row]


@kernel
def _fill_runs(group: Ints, weight: Floats, key: Ints, start: Ints, current: Ints, keys: Ints, sums: Floats) -> None:
    for row in range(len(group)):
        g, run = group[row], current[group[row]]
        run += (run < start[g]) | (keys[run] != key[row])
        current[g], keys[run] = run, key[row]
        sums[run] += weight[row]
