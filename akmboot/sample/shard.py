"""Some whole workers of the estimation sample, with their rows in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.columns.frame import Frame, joined
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import ones, owners, spread, take
from akmboot.runtime.parts import Parts, Store
from akmboot.sample.cells import Cells
from akmboot.sample.order import Layout


class Before(NamedTuple):
    """Counts what comes before a shard in the whole sample."""

    shards: int = 0
    workers: int = 0
    cells: int = 0
    rows: int = 0


@dataclass(frozen=True)
class Shard:
    """Gives values by row, in the order of its cells. It fetches each when it is first asked for."""

    layout: Layout
    further: tuple[str, ...]
    """The names of the effects whose levels its cells have."""
    outcomes: Parts[Floats]
    weights: Parts[Floats] | None
    frame: Frame
    before: Before = Before()  # noqa: RUF009

    @property
    def cells(self) -> Cells:
        return self.layout.cells

    @property
    def n_rows(self) -> int:
        return self.frame.height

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
    def worker_start(self) -> Ints:
        """Where each worker's rows start."""
        return take(self.cells.row_start, self.cells.cell_start)

    @property
    def match_start(self) -> Ints:
        """Where each match's rows start."""
        return self.cells.row_start[np.r_[self.cells.opens_match, True]]

    def row_worker(self) -> Ints:
        return owners(self.worker_start)

    def row_firm(self) -> Ints:
        return spread(self.cells.firm, self.cells.row_start)

    def row_employer(self) -> Ints:
        """Returns each row's firm, or its employer if that has several firm effects."""
        return spread(self.layout.by_employer.firm, self.cells.row_start)

    def row_level(self, effect: str) -> Ints:
        """Returns each row's worker, its firm, or its level of a further effect."""
        if effect in self.further:
            return spread(self.cells.levels[:, self.further.index(effect)].copy(), self.cells.row_start)
        return self.row_worker() if effect == "worker" else self.row_firm()

    def by_cell(self, weight: Floats) -> "Shard":
        """Returns a stand-in with one row of this weight for each cell. It has no outcome and no columns."""
        layout = replace(self.layout, cells=replace(self.cells, sizes=np.ones(len(weight), np.int32)))
        frame = Frame((0, len(weight)), {}, Store())
        no_outcome = frame.kept(np.broadcast_to(np.nan, len(weight)))
        return replace(self, layout=layout, outcomes=no_outcome, weights=frame.kept(weight), frame=frame)
