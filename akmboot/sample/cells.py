"""Rows sorted into cells. A cell is the rows of one match in one cluster; most work needs no finer detail."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from akmboot.execution.threads import for_each, in_stretches
from akmboot.kernels.jit import Flags, Floats, Ints, Longs, kernel
from akmboot.kernels.segments import (
    count_up,
    offsets,
    owners,
    read_only,
    sort_by_key,
    spread,
    sum_by,
    take,
    take_segments,
)
from akmboot.panel.encode import Codes
from akmboot.panel.frame import check_length, check_rows

_SHORT = 32


@dataclass(frozen=True)
class Cells:
    """Rows are contiguous by cell, cells by match, and matches by worker."""

    sizes: Ints
    """Each cell's number of rows."""
    cell_start: Ints
    """Where each worker's cells start."""
    firm: Ints
    cluster: Ints
    n_firms: int

    @property
    def n_workers(self) -> int:
        return len(self.cell_start) - 1

    @cached_property
    def worker(self) -> Ints:
        return owners(self.cell_start)

    @cached_property
    def row_start(self) -> Ints:
        """Where each cell's rows start. It is for a shard, and for steps that have all rows in memory."""
        check_rows(int(self.sizes.sum()))
        return offsets(self.sizes)

    @cached_property
    def opens_match(self) -> Flags:
        opens = np.ones(len(self.firm), np.bool_)
        opens[1:] = self.firm[1:] != self.firm[:-1]
        in_stretches(lambda first, end: opens.put(self.cell_start[first:end], True), self.n_workers)
        return opens

    @property
    def match(self) -> Ints:
        if self.opens_match.all():
            return count_up(len(self.firm))
        return np.cumsum(self.opens_match, dtype=np.int32) - np.int32(1)

    @property
    def is_mover(self) -> Flags:
        """For each worker."""
        moves: Flags = take(self.firm, self.cell_start[:-1]) != take(self.firm, self.cell_start[1:] - 1)
        return moves

    @property
    def movers_per_firm(self) -> Longs:
        counted = self.opens_match & spread(self.is_mover, self.cell_start)
        return sum_by(self.firm, counted, self.n_firms).astype(np.int64)

    def cluster_of(self, unit: str) -> Ints:
        """Each cell's cluster, where `unit` is a keyword or "cluster". −1 makes each row a cluster of its own."""
        if unit == "observation":
            return np.full(len(self.firm), -1, np.int32)
        return self.match if unit == "match" else self.worker if unit == "worker" else self.cluster

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        check_length(sum(len(part.firm) for part in parts), "matches", "Split the panel by period.")
        sizes, firm, cluster, counts = for_each(
            np.concatenate,
            list(
                zip(*((part.sizes, part.firm, part.cluster, np.diff(part.cell_start)) for part in parts), strict=True)
            ),
        )
        return cls(sizes, offsets(counts), firm, cluster, parts[0].n_firms)

    def of_workers(self, first: int, end: int) -> "Cells":
        own, start = slice(self.cell_start[first], self.cell_start[end]), self.cell_start[first : end + 1]
        return Cells(self.sizes[own], start - start[0], self.firm[own], self.cluster[own], self.n_firms)

    def one_for_each_row(self) -> "Cells":
        firm, cluster = (spread(values, self.row_start) for values in (self.firm, self.cluster))
        return Cells(np.ones(len(firm), np.int32), self.row_start[self.cell_start], firm, cluster, self.n_firms)


def make_cells(
    worker: Codes, firm: Codes, cluster: Ints | None, weight: Floats | None = None, usable: Flags | None = None
) -> tuple[Cells, Ints]:
    """Returns the cells of the workers who have any usable row, and those rows in the cells' order.

    That is by worker, firm, cluster and weight, so that draws and sums of weights ignore the input's order.
    """
    rows, start = sort_by_key(worker.codes if usable is None else np.where(usable, worker.codes, -1), worker.count)
    if not (sizes := np.diff(start)).all():
        start = offsets(sizes := sizes[sizes > 0])
    weights, key = np.empty(0) if weight is None else weight, np.empty(len(rows), np.int64)
    _keys(read_only(firm.codes), read_only(np.empty(0, np.int32) if cluster is None else cluster), rows, key)
    if len(long := np.flatnonzero(sizes > _SHORT).astype(np.int32)):
        items, long_start = take_segments(start, long)
        ties = weights[rows[items]] if len(weights) else np.zeros(len(items))
        order = items[np.lexsort((ties, key[items], owners(long_start)))]
        rows[items], key[items] = rows[order], key[order]
    row_start, cell_start = np.empty(len(rows) + 1, np.int32), np.empty(len(start), np.int32)
    row_start = row_start[: _sort_and_split(start, rows, key, read_only(weights), row_start, cell_start) + 1]
    first_rows = take(rows, row_start[:-1])
    clusters = np.zeros(len(first_rows), np.int32) if cluster is None else take(cluster, first_rows)
    return Cells(np.diff(row_start), cell_start, take(firm.codes, first_rows), clusters, firm.count), rows


@kernel
def _keys(firm: Ints, cluster: Ints, rows: Ints, key: Longs) -> None:
    for item in range(len(rows)):
        row = np.uint32(rows[item])
        key[item] = np.int64(firm[row]) << 32 | (cluster[row] if len(cluster) else 0)


@kernel
def _sort_and_split(start: Ints, rows: Ints, key: Longs, weight: Floats, row_start: Ints, cell_start: Ints) -> int:
    """An insertion sort within each worker, whose rows are few or sorted already."""
    count = 0
    for worker in range(len(start) - 1):
        first, end = start[worker], start[worker + 1]
        for item in range(first + 1, end):
            row, value, place = rows[item], key[item], item
            while place > first and (
                key[place - 1] > value
                or (len(weight) > 0 and key[place - 1] == value and weight[rows[place - 1]] > weight[row])
            ):
                rows[place], key[place] = rows[place - 1], key[place - 1]
                place -= 1
            rows[place], key[place] = row, value
        cell_start[worker] = count
        for item in range(first, end):
            row_start[count] = item
            count += item == first or key[item] != key[item - 1]
    row_start[count], cell_start[-1] = len(rows), count
    return count
