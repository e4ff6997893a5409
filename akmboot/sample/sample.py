"""The estimation sample, whose rows are in shards of whole workers."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.columns.encode import Codes, StoredCodes
from akmboot.columns.frame import Frame, joined
from akmboot.kernels.jit import Flags, Floats, Ints, Longs
from akmboot.kernels.segments import count_up, segment_totals, take, take_segments
from akmboot.panel.census import Census
from akmboot.panel.panel import Origin
from akmboot.runtime.parts import Computed, Parts, Store
from akmboot.runtime.threads import map_in_order
from akmboot.sample.cells import Cells, make_cells
from akmboot.sample.order import Layout, arrange
from akmboot.sample.shard import Before, Shard
from akmboot.spec.clusters import Fallback
from akmboot.spec.design import EFFECT_NAMES, DesignBlock

T = TypeVar("T")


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
    """Holds what is known of each cell, worker and firm. Whatever has a value for each row comes from its `shards`."""

    layout: Layout
    unit: str
    """What the configured cluster amounts to: a keyword, or "cluster" for other columns."""
    rule: str
    steps: tuple[Census, ...]
    origin: Origin
    effects: tuple[str, ...]
    """The names of the model's effects."""
    fallback: Fallback
    """What is left out in place of a cluster that holds all of a worker's rows."""
    is_by_job: bool
    """Whether each cluster is a job: all rows of one worker at one employer."""

    @property
    def cells(self) -> Cells:
        return self.layout.cells

    @property
    def further(self) -> tuple[str, ...]:
        """The names of the effects whose levels its cells have."""
        return tuple(name for name in self.effects if name not in EFFECT_NAMES)

    @property
    def n_rows(self) -> int:
        return self.frame.height

    @property
    def shards(self) -> Sequence[Shard]:
        return Computed(self._shard, range(len(self.outcomes))) if len(self.outcomes) > 1 else [self.all_rows]

    @cached_property
    def all_rows(self) -> Shard:
        """The whole sample as one shard. Whatever is asked of this takes memory for all rows at once."""
        return Shard(self.layout, self.further, self.outcomes, self.weights, self.frame)

    def _shard(self, index: int) -> Shard:
        first, end = self.first_worker[index : index + 2].tolist()
        layout = self.layout.of_workers(first, end)
        before = Before(index, first, int(self.cells.cell_start[first]), self.frame.edges[index])
        part = slice(index, index + 1)
        return Shard(
            layout,
            self.further,
            self.outcomes[part],
            self.weights and self.weights[part],
            self.frame.part(index),
            before,
        )

    @property
    def input_row(self) -> Longs:
        """Each row's place in the input, for all rows at once."""
        assert self.input_rows is not None
        return joined(self.input_rows, self.n_rows)

    def for_workers(self) -> "Sample":
        """Returns what Dask's workers may have of it, which is nothing that names anyone."""
        return replace(self.with_columns(()), input_rows=None, steps=(), origin=Origin({}, {}, frozenset()))

    def map(self, of_shard: Callable[[Shard], T]) -> Iterator[T]:
        """Yields a function of each shard in turn, from Dask's workers or from the stage's threads."""
        return map_in_order(of_shard, self.shards, on=self.frame.store.workers)

    def by_cell(self, of_shard: Callable[[Shard], NDArray[Any]]) -> Floats:
        """Returns a value for each cell, from a function that gives those of one shard."""
        out, first = np.empty(len(self.cells.firm)), 0
        for values in self.map(of_shard):
            out[first : first + len(values)] = values
            first += len(values)
        return out

    def cell_weight(self) -> Floats:
        if self.weights is None:
            return self.cells.sizes.astype(np.float64)
        return self.by_cell(lambda shard: segment_totals(shard.cells.row_start, shard.weight))

    def mean(self, of_rows: Callable[[Shard], Floats]) -> float:
        """Returns the weighted mean of the values that a function gives for each shard's rows."""

        def sums(shard: Shard) -> Floats:
            return np.array([np.einsum("i,i", shard.weight, of_rows(shard)), shard.weight.sum()])

        amount, weight = np.asarray(sum(self.map(sums)))
        return float(amount / weight)

    @property
    def clustering(self) -> tuple[Any, ...]:
        """All that decides what is left out together, besides the cells."""
        return self.unit, self.fallback, self.is_by_job

    @property
    def content(self) -> tuple[Any, ...]:
        """The rows, without the record of where they came from."""
        return self.layout, self.effects, self.outcomes, self.weights, self.frame

    def with_columns(self, names: Collection[str]) -> "Sample":
        """Returns it with no other column, so that a stage neither uses one nor is redone when one changes."""
        return replace(self, frame=self.frame.only(names))

    def with_levels_as_columns(self) -> tuple["Sample", list[DesignBlock]]:
        """Returns it with a column for each further effect's levels, and those as controls."""

        def column(effect: str) -> Parts[pl.Series]:
            return self.frame.store.keep(
                Computed(lambda shard: pl.Series(names[effect], shard.row_level(effect)), self.shards)
            )

        names = {effect: f"level of the effect {effect}" for effect in self.further}
        frame = replace(self.frame, parts=self.frame.parts | {name: column(effect) for effect, name in names.items()})
        return replace(self, frame=frame), [DesignBlock(name, (name,)) for name in names.values()]

    def with_other_rows(self, layout: Layout, outcome: Floats, weight: Floats | None, frame: Frame) -> "Sample":
        """Returns a sample of other rows, which are in memory as one shard. Its cells may lack the further effects."""
        return replace(
            self,
            layout=layout,
            effects=self.effects if layout.cells.n_levels else EFFECT_NAMES,
            first_worker=np.array([0, layout.cells.n_workers], np.int32),
            outcomes=frame.kept(outcome),
            weights=None if weight is None else frame.kept(weight),
            frame=frame,
            input_rows=None,
            unpooled_firm=None,
        )

    def with_firms(
        self, firm: Codes, kept: Flags | None = None, further: Sequence[Codes] = ()
    ) -> tuple["Sample", Ints]:
        """Returns the sample of the rows that are kept, with other firms that they connect; and those rows' places.

        It has the further effects only if their levels are given by row.
        """
        old = self.all_rows
        weight = None if self.weights is None else old.weight
        cells, rows = make_cells(Codes(old.row_worker(), self.cells.n_workers), firm, None, weight, kept, further)
        layout, order = arrange(cells, count_up(len(cells.firm)))
        rows = take(rows, take_segments(cells.row_start, order)[0])
        columns = (column.gather(rows) for column in self.frame.whole())
        frame = Frame((0, len(rows)), {}, Store()).with_columns(*columns)
        return self.with_other_rows(layout, old.outcome[rows], None if weight is None else weight[rows], frame), rows
