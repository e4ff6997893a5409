"""The AKM model's P, beyond the workers' part: by random projection, or by a solve for each cell or cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.own_part import find_own_parts, lighter_of_two
from akmboot.covariance.projection import N_SUMS, SignSums, SmallClusters, Sums, draws_needed, record_block, record_cell
from akmboot.covariance.solves import OwnDeviations, WithAll, WithoutCluster
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, Longs, inline, kernel
from akmboot.kernels.lanes import LANES, Block, blocks_for, load, store
from akmboot.kernels.segments import count_up, owners
from akmboot.runtime.buffers import allocate
from akmboot.runtime.work import Work, add_arrays
from akmboot.solver.cg import Accuracy, System
from akmboot.solver.design import (
    CellDesign,
    ErrorBlock,
    cells_of,
    fetch_firms,
    fitted,
    mean_error,
    mean_fitted,
    score,
    signed_loading,
)
from akmboot.solver.local import LocalFit
from akmboot.solver.regression import Regression
from akmboot.solver.signs import RandomSigns, Stream, UnitVectors
from akmboot.spec.correction import FIRST_DRAWS


@dataclass(frozen=True)
class _RegressSigns:
    """A block of the leverages' draws. Nothing in it depends on the outcome."""

    design: CellDesign
    system: System
    local: LocalFit | None
    own_scale: NDArray[np.float32]
    blocks: SmallClusters
    signs: RandomSigns
    accuracy: Accuracy

    @cached_property
    def _of_sign(self) -> Floats:
        _sign_loadings(self.design, loading := np.empty(self.design.n_cells))
        return loading

    @cached_property
    def _members(self) -> tuple[Ints, Ints, Ints, Longs]:
        return self.blocks.cells, owners(self.design.start)[self.blocks.cells], self.blocks.start, self.blocks.storage

    def __call__(self, index: int) -> Sums:
        design, blocks, errors = self.design, self.blocks, ErrorBlock(self._of_sign, self.signs.block(index))
        scores = score(design, errors, self.accuracy.dtype)
        local = self.local.solve(scores) if self.local else lanes.zeros(design.size, scores.dtype)
        x = self.system.solve(scores, self.accuracy.tolerance)
        by_cell, by_block = allocate((design.n_cells, N_SUMS), x.dtype), allocate((blocks.storage[-1],), x.dtype)
        largest = int(np.diff(blocks.start).max(initial=0))
        means = lanes.empty(2 * design.n_workers if largest else 0, x.dtype)
        _cell_sums(design, errors, x, local, self.own_scale, means, by_cell)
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

    def project_signs(self, blocks: SmallClusters, draws: int | None, seed: int, accuracy: Accuracy) -> SignSums:
        design, local = self.regression.active, self.regression.local_fit()
        own, signs = find_own_parts(design, local), RandomSigns(design.n_cells, 0, seed, Stream.LEVERAGES)
        task = _RegressSigns(design, self.regression.system, local, own.scale, blocks, signs, accuracy)
        count = blocks_for(draws or FIRST_DRAWS)
        sums: Sums = self.work.total("leverages", task, count, add_arrays)
        if draws is None and (needed := blocks_for(draws_needed(sums[0], own.unknown))) > count:
            sums, count = self.work.total("leverages", task, needed, add_arrays, so_far=(count, sums)), needed
        return SignSums(count * LANES, *sums, own.unknown)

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


@kernel
def _sign_loadings(design: CellDesign, out: Floats) -> None:
    """A cell's sign counts the root of its weight. But a worker with two cells needs only one sign, and gets only one:
    its residual varies less in size than that of two, which takes most of the noise out of M̂."""
    for worker in range(len(design.start) - 1):
        lighter, first = lighter_of_two(design, worker), design.start[worker]
        for cell in range(first, design.start[worker + 1]):
            odds = design.weight[cell] / design.weight[2 * first + 1 - cell] if cell == lighter else 0.0
            out[cell] = np.sqrt(design.weight[cell] * (1.0 + odds)) * (lighter < 0 or cell == lighter)


@inline
def _split_sign(design: CellDesign, errors: ErrorBlock, x: Block, cell: Any, fitted_mean: Any, error_mean: Any) -> Any:
    """Returns the fitted part and the residual of a cell's error, both scaled by the root of its weight."""
    root = np.sqrt(design.weight[cell])
    part = root * (fitted(design, cell, x) - fitted_mean)
    return part, signed_loading(errors, cell, x) * (1.0 / root) - root * error_mean - part


@kernel
def _cell_sums(
    design: CellDesign,
    errors: ErrorBlock,
    x: Block,
    local: Block,
    own_scale: NDArray[np.float32],
    means: Block,
    out: NDArray[Any],
) -> None:
    """Also keeps each worker's two means, if `means` has room."""
    for worker in range(len(design.start) - 1):
        fetch_firms(design, worker, x)
        fetch_firms(design, worker, local)
        fitted_mean, error_mean = mean_fitted(design, worker, x), mean_error(design, worker, errors, x)
        local_mean, lighter = mean_fitted(design, worker, local), lighter_of_two(design, worker)
        if len(means):
            store(means, 2 * worker, fitted_mean)
            store(means, 2 * worker + 1, error_mean)
        for cell in cells_of(design, worker):
            used = np.uint32(lighter) if lighter >= 0 else cell
            part, rest = _split_sign(design, errors, x, used, fitted_mean, error_mean)
            known = own_scale[used] * np.sqrt(design.weight[used]) * (fitted(design, used, local) - local_mean)
            record_cell(part - known, rest, out, cell)
            if lighter >= 0:  # One cell's parts are multiples of the other's.
                for place in range(N_SUMS):
                    out[cell + np.uint32(1), place] = out[cell, place]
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
