"""Rows sorted into cells. A cell is the rows of one match in one cluster, with one level of each further effect."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate

import numpy as np

from akmboot.columns.encode import Codes, combine
from akmboot.columns.frame import check_length, check_rows
from akmboot.kernels.jit import Flags, Floats, Ints, Longs, kernel
from akmboot.kernels.segments import (
    count_up,
    offsets,
    owners,
    places_of,
    read_only,
    sort_by_key,
    spread,
    sum_by,
    take,
    take_rows,
    take_segments,
)
from akmboot.runtime.threads import for_each, in_stretches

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
    levels: Ints = field(default_factory=lambda: np.empty((0, 0), np.int32))
    """By cell and further effect. It is empty if there are none."""
    n_levels: tuple[int, ...] = ()

    @property
    def further(self) -> list[Codes]:
        """Each further effect's level by cell."""
        return [Codes(own.copy(), count) for own, count in zip(self.levels.T, self.n_levels, strict=True)]

    def with_levels(self, further: Sequence[Codes]) -> "Cells":
        if not further:
            return replace(self, levels=np.empty((0, 0), np.int32), n_levels=()) if self.n_levels else self
        levels, counts = np.column_stack([own.codes for own in further]), tuple(own.count for own in further)
        return replace(self, levels=levels, n_levels=counts)

    @property
    def column_start(self) -> list[int]:
        """Where the firms' columns start, then those of each further effect, and where the last one's end."""
        return [0, *accumulate((self.n_firms, *self.n_levels))]

    def columns(self) -> Ints:
        """Returns each cell's columns among the firms and then each further effect's levels."""
        if not self.n_levels:
            return self.firm.reshape(-1, 1)
        return np.column_stack([self.firm, self.levels + np.array(self.column_start[1:-1], np.int32)])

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
        levels = np.concatenate([part.levels for part in parts])
        return cls(sizes, offsets(counts), firm, cluster, parts[0].n_firms, levels, parts[0].n_levels)

    def picked(self, places: Ints | slice, cell_start: Ints) -> "Cells":
        """Returns these cells, whose workers start there."""
        by_cell = self.sizes, self.firm, self.cluster
        sizes, firm, cluster = (own[places] if isinstance(places, slice) else take(own, places) for own in by_cell)
        levels = (
            self.levels[places]
            if isinstance(places, slice)
            else take_rows(self.levels, places)
            if self.n_levels
            else self.levels
        )
        return Cells(sizes, cell_start, firm, cluster, self.n_firms, levels, self.n_levels)

    def of_workers(self, first: int, end: int) -> "Cells":
        start = self.cell_start[first : end + 1]
        return self.picked(slice(start[0], start[-1]), start - start[0])

    def some_workers(self, chosen: Flags) -> tuple["Cells", Ints]:
        """Returns the cells of the workers who are chosen, and their places among these."""
        places, start = take_segments(self.cell_start, places_of(chosen))
        return self.picked(places, start), places

    def some(self, chosen: Flags) -> "Cells":
        counts = sum_by(self.worker, chosen, self.n_workers).astype(np.int32)
        return self.picked(places_of(chosen), offsets(counts[counts > 0]))

    def one_for_each_row(self) -> "Cells":
        rows = self.picked(owners(self.row_start), self.row_start[self.cell_start])
        return replace(rows, sizes=np.ones(len(rows.firm), np.int32))


def make_cells(
    worker: Codes,
    firm: Codes,
    cluster: Ints | None,
    weight: Floats | None = None,
    usable: Flags | None = None,
    further: Sequence[Codes] = (),
) -> tuple[Cells, Ints]:
    """Returns the cells of the workers who have any usable row, and those rows in the cells' order.

    That is by worker, firm, cluster, levels and weight, so that draws and sums of weights ignore the input's order.
    """
    rows, start = sort_by_key(worker.codes if usable is None else np.where(usable, worker.codes, -1), worker.count)
    if not (sizes := np.diff(start)).all():
        start = offsets(sizes := sizes[sizes > 0])
    weights, key = np.empty(0) if weight is None else weight, np.empty(len(rows), np.int64)
    splits = [*([] if cluster is None else [Codes(cluster, int(cluster.max(initial=0)) + 1)]), *further]
    split = reduce(combine, splits).codes if splits and len(rows) else np.empty(0, np.int32)
    _keys(read_only(firm.codes), read_only(split), rows, key)
    if len(long := np.flatnonzero(sizes > _SHORT).astype(np.int32)):
        items, long_start = take_segments(start, long)
        ties = weights[rows[items]] if len(weights) else np.zeros(len(items))
        order = items[np.lexsort((ties, key[items], owners(long_start)))]
        rows[items], key[items] = rows[order], key[order]
    row_start, cell_start = np.empty(len(rows) + 1, np.int32), np.empty(len(start), np.int32)
    row_start = row_start[: _sort_and_split(start, rows, key, read_only(weights), row_start, cell_start) + 1]
    first_rows = take(rows, row_start[:-1])
    clusters = np.zeros(len(first_rows), np.int32) if cluster is None else take(cluster, first_rows)
    cells = Cells(np.diff(row_start), cell_start, take(firm.codes, first_rows), clusters, firm.count)
    return cells.with_levels([Codes(take(own.codes, first_rows), own.count) for own in further]), rows


@kernel
def _keys(firm: Ints, split: Ints, rows: Ints, key: Longs) -> None:
    for item in range(len(rows)):
        row = np.uint32(rows[item])
        key[item] = np.int64(firm[row]) << 32 | (split[row] if len(split) else 0)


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
