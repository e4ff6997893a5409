"""Rows sorted into cells. A cell is the rows of one match in one cluster; most work needs no finer detail."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from akmboot.kernels.jit import Flags, Floats, Ints, Longs, kernel
from akmboot.kernels.segments import by_segments, count_up, offsets, owners, sort_by_key, spread, take, take_segments
from akmboot.panel.encode import Codes

_SHORT = 32


@dataclass(frozen=True)
class Cells:
    """Rows are contiguous by cell, cells by match, and matches by worker."""

    rows: Ints
    """The panel's row numbers, in this order."""
    row_start: Ints
    """Where each cell's rows start."""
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

    @property
    def sizes(self) -> Ints:
        return np.diff(self.row_start)

    @cached_property
    def opens_match(self) -> Flags:
        opens = np.ones(len(self.firm), np.bool_)
        opens[1:] = self.firm[1:] != self.firm[:-1]
        opens[self.cell_start[:-1]] = True
        return opens

    @property
    def match(self) -> Ints:
        return np.cumsum(self.opens_match, dtype=np.int32) - np.int32(1)

    @property
    def is_mover(self) -> Flags:
        """For each worker."""
        moves: Flags = self.firm[self.cell_start[:-1]] != self.firm[self.cell_start[1:] - 1]
        return moves

    @property
    def movers_per_firm(self) -> Longs:
        return np.bincount(self.firm[self.opens_match & self.is_mover[self.worker]], minlength=self.n_firms)

    def cluster_of(self, unit: str) -> Ints:
        """Each cell's cluster, where `unit` is a keyword or "cluster". −1 makes each row a cluster of its own."""
        if unit == "observation":
            return np.full(len(self.firm), -1, np.int32)
        return self.match if unit == "match" else self.worker if unit == "worker" else self.cluster

    def reordered(self, cells: Ints) -> "Cells":
        """Only these cells, in this order, which must keep each worker's together."""
        worker = take(self.worker, cells)
        cell_start = np.flatnonzero(np.r_[True, worker[1:] != worker[:-1], True]).astype(np.int32)
        items, row_start = take_segments(self.row_start, cells)
        return Cells(
            take(self.rows, items),
            row_start,
            cell_start,
            take(self.firm, cells),
            take(self.cluster, cells),
            self.n_firms,
        )

    def one_for_each_row(self, rows: Ints) -> "Cells":
        """Each row as a cell. `rows` may differ from `self.rows` in the order within cells."""
        firm, cluster = (spread(values, self.row_start) for values in (self.firm, self.cluster))
        return Cells(rows, count_up(len(rows) + 1), self.row_start[self.cell_start], firm, cluster, self.n_firms)


def make_cells(worker: Codes, firm: Codes, cluster: Codes | None, weight: Floats | None, usable: Flags) -> Cells:
    """Sort by worker, firm, cluster and weight, so that draws and sums of weights ignore the input's order."""
    rows, start = sort_by_key(worker.codes if usable.all() else np.where(usable, worker.codes, -1), worker.count)
    if not (sizes := np.diff(start)).all():
        start = offsets(sizes[sizes > 0])
    weights = np.empty(0) if weight is None else weight

    def of_workers(first: int, end: int) -> tuple[Ints, ...]:
        """Sorts these workers' rows. Returns their numbers of cells, and each cell's start, firm and cluster."""
        own, own_start = rows[start[first] : start[end]], start[first : end + 1] - start[first]
        key = take(firm.codes, own).astype(np.int64) << 32
        if cluster is not None:
            key |= take(cluster.codes, own)
        long_items, long_start = take_segments(own_start, np.flatnonzero(np.diff(own_start) > _SHORT).astype(np.int32))
        ties = weights[own[long_items]] if len(weights) else np.zeros(len(long_items))
        order = long_items[np.lexsort((ties, key[long_items], owners(long_start)))]
        own[long_items], key[long_items] = own[order], key[order]

        row_start, cell_start = np.empty(len(own) + 1, np.int32), np.empty(len(own_start), np.int32)
        row_start = row_start[: _sort_and_split(own_start, own, key, weights, row_start, cell_start)]
        key = take(key, row_start)
        return np.diff(cell_start), row_start + start[first], (key >> 32).astype(np.int32), key.astype(np.int32)

    counts, row_start, firms, clusters = zip(*by_segments(of_workers, start), strict=True)
    ends = np.concatenate([*row_start, start[-1:]])
    return Cells(
        rows, ends, offsets(np.concatenate(counts)), np.concatenate(firms), np.concatenate(clusters), firm.count
    )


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
