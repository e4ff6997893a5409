"""Weighted sums over the rows of each group: the plug-in moments, and the runs that the draws add up."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import offsets, ones, sum_by

_NO_CELLS = np.empty(0, np.int32)
_ROUNDING = 1e-11
"""A variable counts as constant if its standard deviation is below this share of its level."""


class GroupedRows(NamedTuple):
    group: Ints
    """By row, like the weight. Rows that do not count are in a last group of their own, which no result has."""
    weight: Floats
    n_groups: int
    cell: Ints = _NO_CELLS
    """Unless it is empty, each "row" stands for some rows of this cell, and keys and values are given by cell."""

    @classmethod
    def of(cls, groups: Codes, weight: Floats, kept: Flags) -> "GroupedRows":
        return cls(groups.codes if kept.all() else np.where(kept, groups.codes, groups.count), weight, groups.count)

    def merged(self, row_start: Ints) -> "GroupedRows":
        """Returns the same weights with a cell's neighbouring rows as one, given where each cell's rows start."""
        size = len(row_start) - 1 + np.count_nonzero(self.group[1:] != self.group[:-1])  # Or fewer.
        group, weight, cell = np.empty(size, np.int32), np.empty(size), np.empty(size, np.int32)
        end = _merge(row_start, self.group, self.weight, group, weight, cell)
        return GroupedRows(group[:end], weight[:end], self.n_groups, cell[:end])

    def totals(self, values: Floats) -> Floats:
        return sum_by(self.group, values, self.n_groups + 1)[:-1]

    def sizes(self) -> Floats:
        """Returns each group's number of rows."""
        if self.n_groups == 1:
            return np.array([len(self.group) - np.count_nonzero(self.group)], float)
        return self.totals(ones(len(self.group)))

    def _run_starts(self, key: Ints) -> Ints:
        sizes = np.zeros(self.n_groups + 1, np.int32)
        _count_runs(self.group, self.cell, key, np.full(len(sizes), -1, np.int32), sizes)
        return offsets(sizes)

    def runs(self, key: Ints) -> tuple[Ints, Ints, Floats]:
        """Returns where each group's runs start, and their keys and weights. A run is neighbouring rows of one key."""
        start = self._run_starts(key)
        keys, weight = np.empty(start[-1], np.int32), np.zeros(start[-1])
        last = np.full(self.n_groups + 1, -1, np.int32)
        _fill_runs(self.group, self.weight, self.cell, key, last, start[:-1] - np.int32(1), keys, weight)
        return start[:-1], keys[: start[-2]], weight[: start[-2]]

    def distinct(self, key: Ints) -> sparse.csr_array:
        """Returns the weights by group and key, with each key once."""
        start, keys, weight = self.runs(key)
        (weights := sparse.csr_array((weight, keys, start), (self.n_groups, key.max() + 1))).sum_duplicates()
        return weights

    def products(self, first: Floats, second: Floats) -> Floats:
        """Returns by group the sums that `add_products` and `centred_products` take."""
        _products(self.group, self.weight, self.cell, first, second, sums := np.zeros((self.n_groups + 1, 8)))
        return sums[:-1]


def centred_products(sums: Floats) -> Floats:
    """Returns the weighted sums of the centred squares of two variables and of their centred products, by group."""
    whole = np.where(sums[:, :1] > 0, sums[:, :1], 1.0)
    centred = sums[:, 5:8] - sums[:, [3, 4, 3]] * sums[:, [3, 4, 4]] / whole
    # Means of a constant differ in their last digits, and a slope on that would be noise.
    varies = ~(centred[:, :2] <= whole * (_ROUNDING * sums[:, 1:3]) ** 2)
    return np.where(np.c_[varies, varies.all(axis=1)], centred, 0.0).T


def means_of(sums: Floats) -> Floats:
    """Returns the two variables' weighted means by group, with NaN for a group without rows."""
    return np.asarray(sums[:, 1:3] + sums[:, 3:5] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)).T


def count_keys(start: Ints, keys: Ints, n_keys: int) -> Ints:
    """Returns the number of different keys in each segment."""
    counts = np.zeros(len(start) - 1, np.int32)
    _count_keys(start, keys, np.full(n_keys, -1, np.int32), counts)
    return counts


@kernel
def add_products(groups: Ints, part: Floats, sums: Floats) -> None:
    """Adds a shard's sums for these groups to those of the earlier shards, whose first rows they are measured from."""
    for own in range(len(groups)):
        g, weight = groups[own], part[own, 0]
        if sums[g, 0] == 0.0:
            sums[g, 1], sums[g, 2] = part[own, 1], part[own, 2]
        if weight > 0.0:
            a, b = part[own, 1] - sums[g, 1], part[own, 2] - sums[g, 2]
            sums[g, 0] += weight
            sums[g, 3] += part[own, 3] + weight * a
            sums[g, 4] += part[own, 4] + weight * b
            sums[g, 5] += part[own, 5] + a * (2.0 * part[own, 3] + weight * a)
            sums[g, 6] += part[own, 6] + b * (2.0 * part[own, 4] + weight * b)
            sums[g, 7] += part[own, 7] + a * part[own, 4] + b * (part[own, 3] + weight * a)


@kernel
def _merge(row_start: Ints, row_group: Ints, row_weight: Floats, group: Ints, weight: Floats, cell: Ints) -> int:
    place = -1
    for own in range(len(row_start) - 1):
        for row in range(row_start[own], row_start[own + 1]):
            opens = row == row_start[own] or row_group[row] != row_group[row - 1]
            place += opens
            group[place], cell[place], weight[place] = (
                row_group[row],
                own,
                row_weight[row] + (0.0 if opens else weight[place]),
            )
    return place + 1


@kernel
def _products(group: Ints, weight: Floats, cell: Ints, first: Floats, second: Floats, sums: Floats) -> None:
    """Measures from each group's first row, which avoids cancellation and makes a constant's variance exactly 0.

    A group's sums are its weight, that row's two values, and the weighted sums of a, b, a², b² and ab.
    """
    row, end = np.uint64(0), np.uint64(len(group))
    while row < end:
        g, at = np.uint32(group[row]), np.uint64(cell[row]) if len(cell) else row
        if sums[g, 0] == 0.0:
            sums[g, 1], sums[g, 2] = first[at], second[at]
        whole, sum_a, sum_b, sum_aa, sum_bb, sum_ab = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        while row < end and group[row] == g:
            at = np.uint64(cell[row]) if len(cell) else row
            w, a, b = weight[row], first[at] - sums[g, 1], second[at] - sums[g, 2]
            whole, sum_a, sum_b = whole + w, sum_a + w * a, sum_b + w * b
            sum_aa, sum_bb, sum_ab = sum_aa + w * a * a, sum_bb + w * b * b, sum_ab + w * a * b
            row += np.uint64(1)
        sums[g, 0] += whole
        sums[g, 3] += sum_a
        sums[g, 4] += sum_b
        sums[g, 5] += sum_aa
        sums[g, 6] += sum_bb
        sums[g, 7] += sum_ab


@kernel
def _count_runs(group: Ints, cell: Ints, key: Ints, last: Ints, sizes: Ints) -> None:
    for row in range(len(group)):
        g, own = np.uint32(group[row]), key[np.uint64(cell[row]) if len(cell) else np.uint64(row)]
        sizes[g] += last[g] != own
        last[g] = own


@kernel
def _fill_runs(
    group: Ints, weight: Floats, cell: Ints, key: Ints, last: Ints, current: Ints, keys: Ints, sums: Floats
) -> None:
    for row in range(len(group)):
        g, own = np.uint32(group[row]), key[np.uint64(cell[row]) if len(cell) else np.uint64(row)]
        current[g] += last[g] != own
        last[g], keys[np.uint32(current[g])] = own, own
        sums[np.uint32(current[g])] += weight[row]


@kernel
def _count_keys(start: Ints, keys: Ints, last_group: Ints, counts: Ints) -> None:
    for g in range(len(counts)):
        for run in range(start[g], start[g + 1]):
            counts[g] += last_group[keys[run]] != g
            last_group[keys[run]] = g
