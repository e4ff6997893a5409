"""The AKM model's P, beyond the workers' part: by random projection, or by a solve for each cell or cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.leave_out import Needed
from akmboot.covariance.own_part import find_own_parts, lighter_of_two
from akmboot.covariance.projection import N_SUMS, SignSums, SmallClusters, Sums, record_block, record_cell
from akmboot.covariance.solves import OwnDeviations, WithAll, WithoutCluster
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints, Longs, inline, kernel
from akmboot.kernels.lanes import LANES, Block, blocks_for, like, store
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


@dataclass(frozen=True)
class _RegressSigns:
    """A block of the leverages' draws. Nothing in it depends on the outcome."""

    design: CellDesign
    system: System
    local: LocalFit | None
    own_scale: NDArray[np.float32]
    blocks: SmallClusters
    has_known: Flags
    """For each of them, whether a part of its P is known. It is empty if none is."""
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
        _cell_sums(design, errors, x, local, self.own_scale, by_cell)
        if largest:
            parts, rests = lanes.empty(largest, x.dtype), lanes.empty(largest, x.dtype)
            _block_sums(
                design, errors, x, local, self.own_scale, self.has_known, *self._members, parts, rests, by_block
            )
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

    def project_signs(
        self, blocks: SmallClusters, draws: int, seed: int, accuracy: Accuracy, needed: Needed
    ) -> SignSums:
        design, local = self.regression.active, self.regression.local_fit()
        own, signs = find_own_parts(design, local, blocks), RandomSigns(design.n_cells, 0, seed, Stream.LEVERAGES)
        has_known = own.of_blocks[blocks.storage[:-1] + 1] != 0 if len(own.of_blocks) else np.empty(0, np.bool_)
        task = _RegressSigns(design, self.regression.system, local, own.scale, blocks, has_known, signs, accuracy)
        count = blocks_for(draws)
        sums: Sums = self.work.total("leverages", task, count, add_arrays)
        first = SignSums(count * LANES, *sums, own.unknown, own.of_blocks)
        if needed is None or (more := blocks_for(needed(first))) <= count:
            return first
        sums = self.work.total("leverages", task, more, add_arrays, so_far=(count, sums))
        return replace(first, draws=more * LANES, by_cell=sums[0], by_block=sums[1])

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


@inline
def _known_part(design: CellDesign, local: Block, own_scale: NDArray[np.float32], cell: Any, local_mean: Any) -> Any:
    """Returns h′z, scaled likewise."""
    return own_scale[cell] * np.sqrt(design.weight[cell]) * (fitted(design, cell, local) - local_mean)


@kernel
def _cell_sums(
    design: CellDesign,
    errors: ErrorBlock,
    x: Block,
    local: Block,
    own_scale: NDArray[np.float32],
    out: NDArray[Any],
) -> None:
    for worker in range(len(design.start) - 1):
        fetch_firms(design, worker, x)
        fetch_firms(design, worker, local)
        fitted_mean, error_mean = mean_fitted(design, worker, x), mean_error(design, worker, errors, x)
        local_mean, lighter = mean_fitted(design, worker, local), lighter_of_two(design, worker)
        for cell in cells_of(design, worker):
            used = np.uint32(lighter) if lighter >= 0 else cell
            part, rest = _split_sign(design, errors, x, used, fitted_mean, error_mean)
            record_cell(part - _known_part(design, local, own_scale, used, local_mean), rest, out, cell)
            if lighter >= 0:  # One cell's parts are multiples of the other's.
                for place in range(N_SUMS):
                    out[cell + np.uint32(1), place] = out[cell, place]
                break


@kernel
def _block_sums(
    design: CellDesign,
    errors: ErrorBlock,
    x: Block,
    local: Block,
    own_scale: NDArray[np.float32],
    has_known: Flags,
    cells: Ints,
    worker: Ints,
    start: Ints,
    storage: Longs,
    parts: Block,
    rests: Block,
    out: NDArray[Any],
) -> None:
    fitted_mean, error_mean, local_mean = like(x, 0.0), like(x, 0.0), like(x, 0.0)
    for block in range(len(start) - 1):
        size, is_known = start[block + 1] - start[block], len(has_known) > 0 and has_known[block]
        for place in range(size):
            cell, owner = np.uint32(cells[start[block] + place]), worker[start[block] + place]
            if place == 0 or owner != worker[start[block] + place - 1]:
                fitted_mean, error_mean = mean_fitted(design, owner, x), mean_error(design, owner, errors, x)
                local_mean = mean_fitted(design, owner, local) if is_known else local_mean
            part, rest = _split_sign(design, errors, x, cell, fitted_mean, error_mean)
            if is_known:
                part -= _known_part(design, local, own_scale, cell, local_mean)
            store(parts, place, part)
            store(rests, place, rest)
        record_block(parts, rests, size, out, storage[block])
