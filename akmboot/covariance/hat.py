"""The AKM model's P, beyond the workers' part: by random projection, or by a solve for each cell or cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.projection import N_SUMS, SignSums, SmallClusters, Sums, record_block, record_cell
from akmboot.covariance.solves import OwnDeviations, WithAll, WithoutCluster
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, Longs, inline, kernel
from akmboot.kernels.lanes import Block, choose, like, load, store
from akmboot.kernels.segments import count_up, owners
from akmboot.runtime.buffers import allocate
from akmboot.runtime.work import Work, add_arrays
from akmboot.solver.cg import Accuracy, System
from akmboot.solver.design import CellDesign, ErrorBlock, cells_of, fetch_firms, fitted, mean_error, mean_fitted, score
from akmboot.solver.regression import Regression
from akmboot.solver.signs import RandomSigns, UnitVectors


@dataclass(frozen=True)
class _RegressSigns:
    """A block of the leverages' draws. Nothing in it depends on the outcome."""

    design: CellDesign
    system: System
    blocks: SmallClusters
    signs: RandomSigns
    accuracy: Accuracy

    @cached_property
    def _root_weight(self) -> Floats:
        return np.sqrt(self.design.weight)

    @cached_property
    def _members(self) -> tuple[Ints, Ints, Ints, Longs]:
        return self.blocks.cells, owners(self.design.start)[self.blocks.cells], self.blocks.start, self.blocks.storage

    def __call__(self, index: int) -> Sums:
        design, blocks, errors = self.design, self.blocks, ErrorBlock(self._root_weight, self.signs.block(index))
        x = self.system.solve(score(design, errors, self.accuracy.dtype), self.accuracy.tolerance)
        by_cell, by_block = allocate((design.n_cells, N_SUMS), x.dtype), allocate((blocks.storage[-1],), x.dtype)
        largest = int(np.diff(blocks.start).max(initial=0))
        means = lanes.empty(2 * design.n_workers if largest else 0, x.dtype)
        _cell_sums(design, errors, x, means, by_cell)
        if largest:
            scratch = lanes.empty(largest, x.dtype), lanes.empty(largest, x.dtype)
            _block_sums(design, errors, x, means, *self._members, *scratch, by_block)
        return by_cell, by_block


@dataclass(frozen=True)
class EffectsHat:
    regression: Regression
    work: Work
    checks: bool = True
    """Whether a leverage of 1 under `joint` is an error."""

    @property
    def for_draws(self) -> Accuracy:
        return self.regression.system.for_draws

    def project_signs(self, blocks: SmallClusters, signs: RandomSigns, accuracy: Accuracy) -> SignSums:
        task = _RegressSigns(self.regression.active, self.regression.system, blocks, signs.uncounted(), accuracy)
        return SignSums(signs.draws, *self.work.total("leverages", task, signs.n_blocks, add_arrays))

    def leverages(self, cells: Ints, room: Floats) -> Floats:
        """A cell's leverage is its own fitted value when its indicator is the outcome (AZ Proposition 11)."""
        design, checks = self.regression.active, self.regression.draws_controls and self.checks
        solve = WithAll(self.regression, room if checks else None)
        return self._solve_each("exact_leverages", count_up(design.n_cells), cells, design.weight, solve)[cells]

    def shift_without(self, cluster: Ints, chosen: Ints, error: Floats, accuracy: Accuracy) -> Floats:
        loading = self.regression.active.weight * error
        return self._solve_each("cluster_solves", cluster, chosen, loading, WithoutCluster(self.regression, accuracy))

    def _solve_each(
        self, name: str, term: Ints, chosen: Ints, loading: Floats, solve: Callable[[CellDesign, ErrorBlock], Block]
    ) -> Floats:
        if not len(term):  # In the one-way model, no cell is active.
            return np.empty(0)
        task = OwnDeviations(self.regression.active, term, UnitVectors(int(term.max()) + 1, chosen), loading, solve)
        return self.work.total(name, task, task.source.n_blocks, task.place)


@inline
def _split_sign(design: CellDesign, errors: ErrorBlock, x: Block, cell: int, fitted_mean: Any, error_mean: Any) -> Any:
    """The fitted part and the residual of a cell's sign. Its loading is the root of its weight."""
    root = errors.loading[cell]
    part = root * (fitted(design, cell, x) - fitted_mean)
    sign = choose(errors.signs.words[cell], like(x, 1.0), like(x, -1.0))
    return part, sign - root * error_mean - part


@kernel
def _cell_sums(design: CellDesign, errors: ErrorBlock, x: Block, means: Block, out: NDArray[Any]) -> None:
    """Also keeps each worker's two means, if `means` has room."""
    for worker in range(len(design.start) - 1):
        fetch_firms(design, worker, x)
        fitted_mean, error_mean = mean_fitted(design, worker, x), mean_error(design, worker, errors, x)
        if len(means):
            store(means, 2 * worker, fitted_mean)
            store(means, 2 * worker + 1, error_mean)
        first = np.uint32(design.start[worker])
        for cell in cells_of(design, worker):
            part, rest = _split_sign(design, errors, x, cell, fitted_mean, error_mean)
            record_cell(part, rest, out, cell)
            if design.start[worker + 1] == first + 2:  # The second cell's parts are multiples of the first one's.
                for place in range(N_SUMS):
                    out[first + 1, place] = out[first, place]
                break


@kernel
def _block_sums(
    design: CellDesign,
    errors: ErrorBlock,
    x: Block,
    means: Block,
    cells: Ints,
    worker: Ints,
    start: Ints,
    storage: Longs,
    parts: Block,
    rests: Block,
    out: NDArray[Any],
) -> None:
    for block in range(len(start) - 1):
        size = start[block + 1] - start[block]
        for place in range(size):
            cell, owner = cells[start[block] + place], worker[start[block] + place]
            part, rest = _split_sign(design, errors, x, cell, load(means, 2 * owner), load(means, 2 * owner + 1))
            store(parts, place, part)
            store(rests, place, rest)
        record_block(parts, rests, size, out, storage[block])
