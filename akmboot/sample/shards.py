"""Dealing the panel's rows into shards of whole workers: first to find the cells, and then in the sample's order."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.columns import frame as frames
from akmboot.columns.encode import Codes, StoredCodes, as_floats, encode
from akmboot.columns.frame import Frame
from akmboot.kernels.jit import Flags, Ints, Longs, kernel
from akmboot.kernels.segments import count_up, offsets, owners, put, read_only, take
from akmboot.panel.panel import Panel
from akmboot.runtime.parts import Computed, Parts, Store, Stored
from akmboot.runtime.threads import for_each, map_in_order
from akmboot.sample.cells import Cells, make_cells
from akmboot.sample.sample import Rows

_MOST_SHARDS = 256
"""Dealing makes a slice for each batch and shard, so beyond this number the shards grow instead."""
_PLAIN_TYPES = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64)

Columns = tuple[Any, ...]
"""Arrays or polars' columns, all of one length."""


def _count_shards(rows: int) -> int:
    """A power of 2 shares evenly among threads."""
    return min(1 << (rows // frames.PART_ROWS).bit_length(), _MOST_SHARDS)


def _plain(column: pl.Series) -> Any:
    """Returns the column as an array if that loses nothing. Polars takes several times as long to move or save it."""
    return column.to_numpy() if column.dtype in _PLAIN_TYPES and not column.has_nulls() else column


def _joined(parts: Sequence[Columns]) -> Columns:
    def one(own: Sequence[Any]) -> Any:
        if all(isinstance(each, np.ndarray) for each in own):
            return np.concatenate(own)
        return pl.concat([pl.Series("", each) for each in own], rechunk=True)

    return parts[0] if len(parts) == 1 else tuple(map(one, zip(*parts, strict=True)))


def _reordered(columns: Sequence[Any], rows: Callable[[], Ints], move: Callable[[Any], Any]) -> Columns:
    """Returns these rows of the columns. `move` does the same for an array."""
    return tuple(
        move(each) if isinstance(each, np.ndarray) else each.gather(rows().view(np.uint32)) for each in columns
    )


def _batches(edges: Sequence[int]) -> Iterator[range]:
    """Yields runs of parts that have about as many rows as a shard."""
    first, least = 0, edges[-1] // _count_shards(edges[-1])
    for end in range(1, len(edges)):
        if edges[end] - edges[first] >= least or end == len(edges) - 1:
            yield range(first, first := end)


class _Dealt:
    """Holds rows by shard, each shard's in the input's order."""

    def __init__(self, edges: Sequence[int], of_part: Callable[[int], Columns], n_shards: int, store: Store) -> None:
        """A part's first column has each row's shard, or −1 to leave it out."""

        def deal(batch: range) -> list[Stored[Columns]]:
            shard, *columns = _joined(list(map(of_part, batch)))
            places, start = np.empty(len(shard), np.int32), np.zeros(n_shards + 2, np.int32)
            _find_places(shard, start, places)
            dropped, start = int(start[0]), start[:-1] - start[0]

            def move(values: Any) -> Any:
                """Reading in order and writing to each shard's end misses the cache less than gathering does."""
                kept = put(values, places)[dropped:]
                return kept.copy() if 8 * dropped > len(places) else kept  # A view would hold the others too.

            in_order = _reordered(columns, cache(lambda: move(count_up(len(places)))), move)
            return [store.put(tuple(each[a:b] for each in in_order)) for a, b in pairwise(start.tolist())]

        self._are_shared = store.workers is not None
        self._slices = dict(enumerate(zip(*for_each(deal, list(_batches(edges))), strict=True)))

    def pop(self, shard: int) -> Columns:
        """Returns a shard's rows, and lets go of them. Dask may ask one worker for a shard twice, so those stay."""
        slices = self._slices[shard] if self._are_shared else self._slices.pop(shard)
        return _joined([stored.get() for stored in slices])


def find_cells(panel: Panel, by_cluster: bool) -> tuple[Cells, Ints]:
    """Returns the cells of the usable rows, and the panel's code for each of their workers."""
    n_shards, links = _count_shards(panel.frame.height), [panel.firm, panel.cluster if by_cluster else None]
    links, n_levels = [*links, *panel.further.values()], [own.count for own in panel.further.values()]
    width = np.int32(-(-panel.worker.count // n_shards))

    def of_part(index: int) -> Columns:
        worker, others = panel.worker.parts[index], (each.parts[index] for each in links if each)
        return np.where(panel.usable[index], worker // width, -1), worker, *others

    n_firms, store = panel.firm.count, panel.frame.store

    def of_shard(shard: int) -> tuple[Cells, Ints]:
        worker, firm, *others = dealt.pop(shard)
        cluster, further = others[: (count := len(others) - len(n_levels))], list(map(Codes, others[count:], n_levels))
        own = Codes(worker - np.int32(shard * int(width)), int(width))
        cells, rows = make_cells(own, Codes(firm, n_firms), cluster[0] if cluster else None, further=further)
        return cells, take(worker, take(rows, take(offsets(cells.sizes), cells.cell_start[:-1])))

    dealt = _Dealt(panel.frame.edges, of_part, n_shards, store)
    cells, workers = zip(*map_in_order(of_shard, range(n_shards), on=store.workers), strict=True)
    return Cells.joined(cells), np.concatenate(workers)


def by_row(
    panel: Panel, cells: Cells, workers: Ints, values: NDArray[np.int8], by_cluster: bool
) -> Parts[NDArray[np.int8]]:
    """Returns each usable row's value, and 0 for the others. The values are by cell, as `find_cells` gives those."""
    (number := np.zeros(panel.worker.count, np.int32))[workers] = count_up(len(workers))
    has_cluster = by_cluster and panel.cluster is not None
    links = [panel.firm, *filter(None, [panel.cluster if has_cluster else None]), *panel.further.values()]
    keys = np.column_stack([cells.firm, *[cells.cluster] * has_cluster, cells.levels])

    def of_part(usable: Flags, worker: Ints, *others: Ints) -> NDArray[np.int8]:
        out, sought = np.zeros(len(worker), np.int8), np.column_stack(others)
        _look_up(read_only(usable), read_only(worker), sought, number, cells.cell_start, keys, values, out)
        return out

    return panel.frame.store.keep(Computed(of_part, panel.usable, panel.worker.parts, *(own.parts for own in links)))


def _cut_into_shards(cells: Cells) -> tuple[Ints, tuple[int, ...]]:
    """Returns where each shard's workers start, and where its rows do. That depends on the cells alone."""
    n_shards = _count_shards(rows := int(cells.sizes.sum()))
    first, edges = np.zeros(n_shards + 1, np.int32), np.zeros(n_shards + 1, np.int64)
    count = _cut(cells.cell_start, cells.sizes, -(-rows // n_shards), first, edges)
    return first[: count + 1], tuple(edges[: count + 1].tolist())


class Dealer:
    """Brings the selected rows into the order of their cells. It lets go of each part of the panel that it deals."""

    def __init__(self, panel: Panel, unpooled_firm: StoredCodes | None, *, by_cluster: bool, numbered: bool) -> None:
        codes = {"firm": panel.firm, "cluster": panel.cluster if by_cluster else None, "unpooled_firm": unpooled_firm}
        self._n_levels = {f"level of {name}": own.count for name, own in panel.further.items()}
        codes |= zip(self._n_levels, panel.further.values(), strict=True)
        arrays: dict[str, Parts[Any] | None] = {name: each.parts if each else None for name, each in codes.items()}
        arrays |= {"outcomes": panel.outcome, "weights": panel.weight}
        sources: list[Parts[Any]] = [panel.usable, panel.worker.parts, *filter(None, arrays.values())]
        sources += panel.frame.parts.values()
        self._parts = dict(enumerate(zip(*(parts.stored for parts in sources), strict=True)))
        self._arrays = [name for name, parts in arrays.items() if parts] + ["input_rows"] * numbered
        self._columns, self._edges, self._store = panel.frame.columns, panel.frame.edges, panel.frame.store
        self._n_firms = panel.firm.count

    def _of_part(self, index: int, number: Ints, kept_firm: Flags, shard: Ints) -> Columns:
        usable, worker, *others = (stored.get() for stored in self._parts.pop(index))
        arrays, columns = others[: (count := len(others) - len(self._columns))], others[count:]
        arrays = [as_floats(each) if isinstance(each, pl.Series) else each for each in arrays]
        arrays += [np.arange(*self._edges[index : index + 2], dtype=np.int64)] if "input_rows" in self._arrays else []
        own, renumbered = np.empty((2, len(worker)), np.int32)
        _route(worker, arrays[0], usable, kept_firm, number, shard, own, renumbered)
        return own, renumbered, *arrays, *map(_plain, columns)

    def _sorted(self, dealt: Columns, first: int, cells: Cells, by_content: Sequence[str] | None) -> list[Stored[Any]]:
        """Returns a shard's arrays and columns, without those that its cells stand for."""
        arrays, columns = dict(zip(self._arrays, dealt[1:], strict=False)), dealt[1 + len(self._arrays) :]
        worker, firm = Codes(dealt[0] - np.int32(first), cells.n_workers), Codes(arrays.pop("firm"), self._n_firms)
        further = [Codes(arrays.pop(name), count) for name, count in self._n_levels.items()]
        found, rows = make_cells(worker, firm, arrays.pop("cluster", None), arrays.get("weights"), further=further)
        assert np.array_equal(found.sizes, cells.sizes)
        if by_content is not None:
            codes = (encode([pl.Series(columns[self._columns.index(name)])]).codes for name in by_content)
            keys = [arrays["outcomes"], *codes, *([arrays["weights"]] if "weights" in arrays else [])]
            rows = rows[np.lexsort([*(key[rows] for key in keys), owners(cells.row_start)])]
        moved = _reordered([*arrays.values(), *columns], lambda: rows, lambda own: take(own, rows))
        named = map(pl.Series, self._columns, moved[len(arrays) :])
        return list(map(self._store.put, (*moved[: len(arrays)], *named)))

    def deal(self, cells: Cells, number: Ints, kept_firm: Flags, by_content: Sequence[str] | None) -> Rows:
        """`number` gives each of the panel's workers their place among these cells' workers, or −1.

        With `by_content`, the outcome and these columns decide the order within cells, and the input's does not.
        """
        first_worker, edges = _cut_into_shards(cells)
        shard, ranges = (
            take(np.append(owners(first_worker), np.int32(-1)), number),
            list(pairwise(first_worker.tolist())),
        )
        dealt = _Dealt(
            self._edges, lambda part: self._of_part(part, number, kept_firm, shard), len(ranges), self._store
        )

        def of_shard(index: int) -> list[Stored[Any]]:
            return self._sorted(dealt.pop(index), ranges[index][0], cells.of_workers(*ranges[index]), by_content)

        parts = [Parts(stored, self._store) for stored in zip(*for_each(of_shard, range(len(ranges))), strict=True)]
        arrays = dict(
            zip(
                (name for name in self._arrays if name not in ("firm", "cluster", *self._n_levels)), parts, strict=False
            )
        )
        frame = Frame(edges, dict(zip(self._columns, parts[len(arrays) :], strict=True)), self._store)
        unpooled = StoredCodes(arrays["unpooled_firm"], self._n_firms) if "unpooled_firm" in arrays else None
        return Rows(first_worker, arrays["outcomes"], arrays.get("weights"), frame, arrays.get("input_rows"), unpooled)


@kernel
def _cut(cell_start: Ints, sizes: Ints, least: int, first: Ints, edges: Longs) -> int:
    """Ends a shard with the worker who brings the rows to its multiple of `least`. Returns the number of shards."""
    count, rows, worker = 0, 0, 0
    for cell in range(len(sizes)):
        rows += sizes[cell]
        if rows >= (count + 1) * least or cell == len(sizes) - 1:
            while cell_start[worker] <= cell:
                worker += 1
            if cell_start[worker] == cell + 1:
                count += 1
                first[count], edges[count] = worker, rows
    return count


@kernel
def _look_up(
    usable: Flags,
    worker: Ints,
    sought: Ints,
    number: Ints,
    start: Ints,
    keys: Ints,
    values: NDArray[np.int8],
    out: NDArray[np.int8],
) -> None:
    """Finds each row's cell by bisection among its worker's, which are in the order of their keys."""
    for row in range(len(worker)):
        if usable[row]:
            low, high = start[number[worker[row]]], start[number[worker[row]] + 1] - 1
            while low < high:
                middle, place = (low + high) // 2, 0
                while place + 1 < keys.shape[1] and keys[middle, place] == sought[row, place]:
                    place += 1
                low, high = (middle + 1, high) if keys[middle, place] < sought[row, place] else (low, middle)
            out[row] = values[low]


@kernel
def _route(
    worker: Ints, firm: Ints, usable: Flags, kept_firm: Flags, number: Ints, shard: Ints, to: Ints, renumbered: Ints
) -> None:
    for row in range(len(worker)):
        to[row], renumbered[row] = -1, -1
        if usable[row] and kept_firm[np.uint32(firm[row])]:
            to[row], renumbered[row] = shard[np.uint32(worker[row])], number[np.uint32(worker[row])]


@kernel
def _find_places(shard: Ints, start: Ints, places: Ints) -> None:
    """Finds each row's place in the order by shard, in which the rows that are left out come first."""
    for own in shard:
        start[np.uint32(own + 2)] += 1
    for own in range(1, len(start)):
        start[own] += start[own - 1]
    for row in range(len(shard)):
        places[row] = start[np.uint32(shard[row] + 1)]
        start[np.uint32(shard[row] + 1)] += 1
