"""The estimation sample, whose rows are in shards of whole workers."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from akmboot.columns.encode import Codes, StoredCodes
from akmboot.columns.frame import Frame, joined
from akmboot.kernels.jit import Flags, Floats, Ints, Longs
from akmboot.kernels.segments import count_up, ones, owners, segment_totals, spread, take, take_segments
from akmboot.panel.census import Census
from akmboot.panel.panel import Origin
from akmboot.runtime.parts import Computed, Parts, Store
from akmboot.runtime.threads import map_in_order
from akmboot.sample.cells import Cells, make_cells
from akmboot.sample.order import Layout, arrange

T = TypeVar("T")


class Before(NamedTuple):
    """Counts what comes before a shard in the whole sample."""

    shards: int = 0
    workers: int = 0
    cells: int = 0
    rows: int = 0


@dataclass(frozen=True)
class Rows:
    """Holds all that is given by row, shard by shard."""

    first_worker: Ints
    """Where each shard's workers start."""
    outcomes: Parts[Floats]
    weights: Parts[Floats] | None
    frame: Frame
    """The columns that later stages use."""
    input_rows: Parts[Longs] | None
    """Each row's place in the input, if that was asked for."""
    unpooled_firm: StoredCodes | None
    """Each row's own firm, where firms were pooled."""


@dataclass(frozen=True)
class Sample(Rows):
    """Is the whole sample, or one of its `shards`. Everything that is given by row is in the order of `cells`.

    Asking the whole sample for anything by row brings that into memory for all rows. Asking each shard does not.
    """

    layout: Layout
    unit: str
    """What the configured cluster amounts to: a keyword, or "cluster" for other columns."""
    rule: str
    steps: tuple[Census, ...]
    origin: Origin
    effects: tuple[str, ...]
    """The names of the model's effects."""
    before: Before = Before()  # noqa: RUF009

    @property
    def cells(self) -> Cells:
        return self.layout.cells

    @property
    def n_rows(self) -> int:
        return self.frame.height

    @property
    def shards(self) -> Sequence["Sample"]:
        return Computed(self._shard, range(len(self.outcomes))) if len(self.outcomes) > 1 else [self]

    def _shard(self, index: int) -> "Sample":
        (first, end), own = self.first_worker[index : index + 2].tolist(), slice(index, index + 1)
        n_movers = min(max(self.layout.n_movers - first, 0), end - first)
        n_switchers = min(max(self.layout.n_active - first, 0), end - first) - n_movers
        return replace(
            self,
            layout=Layout(self.cells.of_workers(first, end), n_movers, self.layout.community, n_switchers),
            first_worker=np.array([0, end - first], np.int32),
            outcomes=self.outcomes[own],
            weights=self.weights and self.weights[own],
            frame=self.frame.part(index),
            input_rows=None,
            unpooled_firm=None,
            before=Before(index, first, int(self.cells.cell_start[first]), self.frame.edges[index]),
        )

    @property
    def own_workers(self) -> slice:
        """Its places among the whole sample's workers."""
        return slice(self.before.workers, self.before.workers + self.cells.n_workers)

    @property
    def own_cells(self) -> slice:
        return slice(self.before.cells, self.before.cells + len(self.cells.firm))

    def own_rows(self, by_shard: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """Returns its rows of values that are given for each shard of the whole sample."""
        return joined(by_shard[self.before.shards : self.before.shards + len(self.outcomes)], self.n_rows)

    @cached_property
    def outcome(self) -> Floats:
        return joined(self.outcomes, self.n_rows)

    @cached_property
    def weight(self) -> Floats:
        return ones(self.n_rows) if self.weights is None else joined(self.weights, self.n_rows)

    @property
    def input_row(self) -> Longs:
        assert self.input_rows is not None
        return joined(self.input_rows, self.n_rows)

    @property
    def worker_start(self) -> Ints:
        """Where each worker's rows start."""
        return take(self.cells.row_start, self.cells.cell_start)

    def row_worker(self) -> Ints:
        return owners(self.worker_start)

    def row_firm(self) -> Ints:
        return spread(self.cells.firm, self.cells.row_start)

    def row_level(self, effect: str) -> Ints:
        """Returns each row's worker, its firm, or its level of a further effect."""
        if (place := self.effects.index(effect)) < 2:
            return self.row_firm() if place else self.row_worker()
        return spread(self.cells.levels[:, place - 2].copy(), self.cells.row_start)

    def for_workers(self) -> "Sample":
        """Returns what Dask's workers may have of it, which is nothing that names anyone."""
        return replace(self.with_columns(()), input_rows=None, steps=(), origin=Origin({}, {}, frozenset()))

    def each(self, of_shard: Callable[["Sample"], T]) -> Iterator[T]:
        """Yields a function of each shard in turn, from Dask's workers or from the stage's threads."""
        return map_in_order(of_shard, self.shards, on=self.frame.store.workers)

    def by_shard(self, of_cells: Callable[["Sample"], NDArray[Any]]) -> Floats:
        """Returns a value for each cell, from a function that gives those of one shard."""
        out, first = np.empty(len(self.cells.firm)), 0
        for values in self.each(of_cells):
            out[first : (first := first + len(values))] = values
        return out

    def cell_weight(self) -> Floats:
        if self.weights is None:
            return self.cells.sizes.astype(np.float64)
        return self.by_shard(lambda shard: segment_totals(shard.cells.row_start, shard.weight))

    def total(self, of_shard: Callable[["Sample"], Any]) -> Any:
        """Returns the sum of a function over the shards, in their order."""
        return sum(self.each(of_shard))

    def mean(self, of_rows: Callable[["Sample"], Floats]) -> float:
        """Returns the weighted mean of the values that a function gives for each shard's rows."""
        amount, weight = self.total(
            lambda own: np.array([np.einsum("i,i", own.weight, of_rows(own)), own.weight.sum()])
        )
        return float(amount / weight)

    @property
    def content(self) -> tuple[Any, ...]:
        """The rows, without the record of where they came from."""
        return self.layout, self.effects, self.outcomes, self.weights, self.frame

    def with_columns(self, names: Collection[str]) -> "Sample":
        """With no other column in `frame`, so that a stage neither uses one nor is redone when one changes."""
        return replace(self, frame=self.frame.only(names))

    def as_one_shard(self, layout: Layout, outcome: Floats, weight: Floats | None, frame: Frame | None) -> "Sample":
        """Returns a sample of other rows, which are in memory."""
        frame = frame or Frame((0, len(outcome)), {}, Store())
        return replace(
            self,
            layout=layout,
            first_worker=np.array([0, layout.cells.n_workers], np.int32),
            outcomes=frame.kept(outcome),
            weights=None if weight is None else frame.kept(weight),
            frame=frame,
            input_rows=None,
            unpooled_firm=None,
        )

    def by_cell(self, weight: Floats) -> "Sample":
        """Returns the sample with one row of this weight for each cell. It has no outcome or columns."""
        layout = replace(self.layout, cells=replace(self.cells, sizes=np.ones(len(weight), np.int32)))
        return self.as_one_shard(layout, np.broadcast_to(np.nan, len(weight)), weight, None)

    def with_firms(self, firm: Codes, kept: Flags | None = None) -> tuple["Sample", Ints]:
        """Returns the sample of the rows that are kept, with other firms that they connect; and those rows' places."""
        weight = None if self.weights is None else self.weight
        cells, rows = make_cells(Codes(self.row_worker(), self.cells.n_workers), firm, None, weight, kept)
        layout, order = arrange(cells, count_up(len(cells.firm)))
        rows = take(rows, take_segments(cells.row_start, order)[0])
        frame = Frame((0, len(rows)), {}, Store()).with_columns(*(each.gather(rows) for each in self.frame.whole()))
        return self.as_one_shard(layout, self.outcome[rows], None if weight is None else weight[rows], frame), rows
