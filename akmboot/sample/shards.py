"""Dealing the panel's rows into shards of whole workers: first to find the cells, and then in the sample's order."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.execution.parts import Parts, Stored
from akmboot.execution.threads import for_each
from akmboot.kernels.jit import Flags, Floats, Ints, Longs, kernel
from akmboot.kernels.segments import offsets, owners, sort_by_key, take
from akmboot.panel import frame as frames
from akmboot.panel.encode import Codes, StoredCodes, encode
from akmboot.panel.frame import Frame
from akmboot.panel.prepare import Panel
from akmboot.sample.cells import Cells, make_cells

_MOST_SHARDS = 256
"""Dealing makes a slice for each batch and shard, so beyond this number the shards grow instead."""
_PLAIN_TYPES = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64)

Columns = tuple[Any, ...]
"""Arrays or polars' columns, all of one length."""


def _count_shards(rows: int) -> int:
    """A power of 2 shares evenly among threads."""
    return min(1 << (rows // frames.PART_ROWS).bit_length(), _MOST_SHARDS)


def _joined(parts: Sequence[Columns]) -> Columns:
    if len(parts) == 1:
        return parts[0]
    return tuple(
        pl.concat(own, rechunk=True) if isinstance(own[0], pl.Series) else np.concatenate(own)
        for own in zip(*parts, strict=True)
    )


def _taken(columns: Columns, rows: Ints) -> Columns:
    def taken(column: Any) -> Any:
        if not isinstance(column, pl.Series):
            return take(column, rows)
        if column.dtype in _PLAIN_TYPES and not column.has_nulls():  # Polars takes several times as long.
            return pl.Series(column.name, take(column.to_numpy(), rows))
        return column.gather(pl.Series(rows.view(np.uint32)))

    return tuple(map(taken, columns))


def _batches(edges: Sequence[int]) -> Iterator[range]:
    """Yields runs of parts that have about as many rows as a shard."""
    first, least = 0, edges[-1] // _count_shards(edges[-1])
    for end in range(1, len(edges)):
        if edges[end] - edges[first] >= least or end == len(edges) - 1:
            yield range(first, first := end)


class _Dealt:
    """Holds rows by shard, each shard's in the input's order. A shard can be taken out once."""

    def __init__(self, frame: Frame, n_shards: int, of_part: Callable[[int], Columns]) -> None:
        """A part's first column has each row's shard, or −1 to leave it out."""

        def deal(batch: range) -> list[Stored[Columns]]:
            shard, *columns = _joined(list(map(of_part, batch)))
            rows, start = sort_by_key(shard, n_shards)
            in_order = _taken(tuple(columns), rows)
            return [frame.store.put(tuple(each[a:b] for each in in_order)) for a, b in pairwise(start.tolist())]

        self._slices = dict(enumerate(zip(*for_each(deal, list(_batches(frame.edges))), strict=True)))

    def pop(self, shard: int) -> Columns:
        return _joined([stored.get() for stored in self._slices.pop(shard)])


def find_cells(panel: Panel, by_cluster: bool) -> tuple[Cells, Ints]:
    """Returns the cells of the usable rows, and the panel's code for each of their workers."""
    n_shards = _count_shards(panel.frame.height)
    width, links = (
        -(-panel.worker.count // n_shards),
        [panel.firm, *filter(None, [panel.cluster if by_cluster else None])],
    )

    def of_part(index: int) -> Columns:
        worker = panel.worker.parts[index]
        return (
            np.where(panel.usable[index], worker // np.int32(width), -1),
            worker,
            *(each.parts[index] for each in links),
        )

    def of_shard(shard: int) -> tuple[Cells, Ints]:
        worker, firm, *cluster = dealt.pop(shard)
        own = Codes(worker - np.int32(shard * width), width)
        cells, rows = make_cells(own, Codes(firm, panel.firm.count), cluster[0] if cluster else None)
        return cells, take(worker, take(rows, take(offsets(cells.sizes), cells.cell_start[:-1])))

    dealt = _Dealt(panel.frame, n_shards, of_part)
    cells, workers = zip(*for_each(of_shard, range(n_shards)), strict=True)
    return Cells.joined(cells), np.concatenate(workers)


def cut_into_shards(cells: Cells) -> tuple[Ints, tuple[int, ...]]:
    """Returns where each shard's workers start, and where its rows do. That depends on the cells alone."""
    n_shards = _count_shards(rows := int(cells.sizes.sum()))
    first, edges = np.zeros(n_shards + 1, np.int32), np.zeros(n_shards + 1, np.int64)
    count = _cut(cells.cell_start, cells.sizes, -(-rows // n_shards), first, edges)
    return first[: count + 1], tuple(edges[: count + 1].tolist())


class Rows(NamedTuple):
    """Holds the sample's rows by shard, as `Sample` describes them."""

    first_worker: Ints
    outcomes: Parts[Floats]
    weights: Parts[Floats] | None
    frame: Frame
    input_rows: Parts[Longs] | None
    unpooled_firm: StoredCodes | None


class Dealer:
    """Brings the selected rows into the order of their cells. The panel can be let go once this has been made."""

    def __init__(
        self,
        panel: Panel,
        cells: Cells,
        number: Ints,
        kept_firm: Flags,
        by_cluster: bool,
        extra: dict[str, Sequence[Any]],
    ) -> None:
        """`number` gives each of the panel's workers their place among these cells' workers, or −1.

        `extra` may have the parts of `input_rows` and of `unpooled_firm`.
        """
        self._cells, self._store, self._n_firms = cells, panel.frame.store, panel.firm.count
        self._first_worker, self._edges = cut_into_shards(cells)
        shard = take(np.append(owners(self._first_worker), np.int32(-1)), number)
        cluster = panel.cluster.parts if by_cluster and panel.cluster else None
        given: dict[str, Any] = {
            "firm": panel.firm.parts,
            "cluster": cluster,
            "outcomes": panel.outcome,
            "weights": panel.weight,
        }
        named = {name: parts for name, parts in (given | extra).items() if parts is not None}
        self._names, self._columns = list(named), panel.frame.columns

        def of_part(index: int) -> Columns:
            worker, (firm, *others) = panel.worker.parts[index], (parts[index] for parts in named.values())
            own, renumbered = np.empty((2, len(worker)), np.int32)
            _route(worker, firm, panel.usable[index], kept_firm, number, shard, own, renumbered)
            return own, renumbered, firm, *others, *(parts[index] for parts in panel.frame.parts.values())

        self._dealt = _Dealt(panel.frame, len(self._first_worker) - 1, of_part)

    def _sorted(self, index: int, by_content: Sequence[str] | None) -> list[Stored[Any]]:
        (worker, *columns), (first, end) = self._dealt.pop(index), self._first_worker[index : index + 2]
        named, frame = dict(zip(self._names, columns, strict=False)), columns[len(self._names) :]
        own, firm = Codes(worker - first, int(end - first)), Codes(named.pop("firm"), self._n_firms)
        cells, rows = make_cells(own, firm, named.pop("cluster", None), named.get("weights"))
        assert np.array_equal(cells.sizes, self._cells.of_workers(first, end).sizes)
        if by_content is not None:
            rows = _by_content(cells, rows, named, [frame[self._columns.index(name)] for name in by_content])
        return list(map(self._store.put, _taken((*named.values(), *frame), rows)))

    def rows(self, by_content: Sequence[str] | None) -> Rows:
        """With `by_content`, the outcome and these columns decide the order within cells, and the input's does not."""
        by_shard = for_each(lambda index: self._sorted(index, by_content), range(len(self._edges) - 1))
        parts = [Parts(stored, self._store) for stored in zip(*by_shard, strict=True)]
        named = dict(zip((name for name in self._names if name not in ("firm", "cluster")), parts, strict=False))
        frame = Frame(self._edges, dict(zip(self._columns, parts[len(named) :], strict=True)), self._store)
        unpooled = StoredCodes(named["unpooled_firm"], self._n_firms) if "unpooled_firm" in named else None
        return Rows(
            self._first_worker, named["outcomes"], named.get("weights"), frame, named.get("input_rows"), unpooled
        )


def _by_content(cells: Cells, rows: Ints, named: dict[str, NDArray[Any]], columns: Sequence[pl.Series]) -> Ints:
    keys = [named["outcomes"], *(encode([column]).codes for column in columns)]
    keys += [named["weights"]] if "weights" in named else []
    return rows[np.lexsort([*(key[rows] for key in keys), owners(cells.row_start)])]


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
def _route(
    worker: Ints, firm: Ints, usable: Flags, kept_firm: Flags, number: Ints, shard: Ints, to: Ints, renumbered: Ints
) -> None:
    for row in range(len(worker)):
        to[row], renumbered[row] = -1, -1
        if usable[row] and kept_firm[np.uint32(firm[row])]:
            to[row], renumbered[row] = shard[np.uint32(worker[row])], number[np.uint32(worker[row])]
