"""The AKM model's P, beyond the workers' part: by random projection, or by a solve for each cell or cluster."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.leave_out import SINGULAR
from akmboot.covariance.projection import N_SUMS, Blocks, Projection, Sums, record_block, record_cell
from akmboot.errors import DataError
from akmboot.execution.runtime import Runtime
from akmboot.kernels import lanes
from akmboot.kernels.buffers import allocate
from akmboot.kernels.jit import Flags, Floats, Ints, Longs, inline, kernel
from akmboot.kernels.lanes import Block, choose, like, load, store
from akmboot.kernels.segments import count_up, owners, sort_by_key, take_segments
from akmboot.model.cg import PRECISE, Accuracy, NotConverged, as_operator, conjugate_gradients, dot
from akmboot.model.columns import RandomSigns, UnitVectors
from akmboot.model.design import (
    Design,
    ErrorBlock,
    add_product,
    apply,
    fetch_firms,
    fitted,
    mean_error,
    mean_fitted,
    own_lane_deviations,
    score,
    white_noise,
)
from akmboot.model.fit import Model


@dataclass(frozen=True)
class TwoWayHat:
    model: Model
    runtime: Runtime
    checks: bool = True
    """Whether a leverage of 1 under `joint` is an error."""

    @property
    def for_draws(self) -> Accuracy:
        return self.model.system.for_draws

    def project_signs(self, blocks: Blocks, signs: RandomSigns, accuracy: Accuracy) -> Projection:
        design = self.model.active
        root, unit = np.sqrt(design.weight), count_up(design.n_cells)
        members = blocks.cells, owners(design.start)[blocks.cells], blocks.start, blocks.storage
        largest = int(np.diff(blocks.start).max(initial=0))

        def one_block(index: int) -> Sums:
            errors = ErrorBlock(root, unit, signs.block(index))
            x = self.model.system.solve(score(design, errors, accuracy.dtype), accuracy.tolerance)
            by_cell, by_block = allocate((design.n_cells, N_SUMS), x.dtype), allocate((blocks.storage[-1],), x.dtype)
            means = lanes.empty(2 * design.n_workers if largest else 0, x.dtype)
            _cell_sums(design, errors, x, means, by_cell)
            if largest:
                scratch = lanes.empty(largest, x.dtype), lanes.empty(largest, x.dtype)
                _block_sums(design, errors, x, means, *members, *scratch, by_block)
            return by_cell, by_block

        return Projection.add_up(self.runtime.blocks(one_block, signs.n_blocks), signs.draws)

    def leverages(self, cells: Ints, room: Floats) -> Floats:
        """A cell's leverage is its own fitted value when its indicator is the outcome (AZ Proposition 11)."""
        design = self.model.active

        def solve(touched: Design, errors: ErrorBlock) -> Block:
            x = self.model.system.solve(score(touched, errors, np.float64), PRECISE.tolerance)
            if self.model.joint and self.checks:
                members = np.flatnonzero(errors.columns.words)
                leverage = dot(x, score(touched, errors, np.float64))[: len(members)] / design.weight[members]
                self._check_identified(x, leverage > (1 - SINGULAR) * room[members])
            return x

        return self._own_deviations(count_up(design.n_cells), cells, design.weight, solve)[cells]

    def shift_without(self, cluster: Ints, chosen: Ints, error: Floats, accuracy: Accuracy) -> Floats:
        model, design = self.model, self.model.active
        precondition = as_operator(model.system.approximate)
        typical = model.system.solve(white_noise(design), accuracy.tolerance) if model.joint else None

        def solve(touched: Design, errors: ErrorBlock) -> Block:
            negated = touched._replace(weight=-touched.weight)

            def multiply(x: Block, out: Block) -> Floats:
                """Take the touched workers out of the whole product, and put them back without the clusters."""
                model.multiply(x, out)
                add_product(negated, x, out)
                return dot(x, add_product(touched, x, out, errors.unit, errors.columns.words))

            def without(rhs: Block, tolerance: float) -> Block:
                return conjugate_gradients(multiply, precondition, rhs, tolerance)[0]

            if typical is not None:
                # Random coefficients are recovered without the cluster only if M_cc is not singular.
                multiply(typical, rhs := lanes.empty(design.size))
                lost = typical - without(rhs, PRECISE.tolerance)
                self._check_identified(lost, dot(lost, apply(design, lost)) > SINGULAR)
            if accuracy.dtype is np.float32:
                with suppress(NotConverged):
                    return without(score(touched, errors, np.float32), accuracy.tolerance)
            return without(score(touched, errors, np.float64), accuracy.tolerance)

        return self._own_deviations(cluster, chosen, design.weight * error, solve)

    def _own_deviations(
        self, unit: Ints, chosen: Ints, loading: Floats, solve: Callable[[Design, ErrorBlock], Block]
    ) -> Floats:
        """For each chosen unit, solve for its cells' loadings alone, and give Zx at those cells; 0 at all others.

        `solve` gets the workers whom a block of units touches, and those errors on their cells.
        """
        design, out = self.model.active, np.zeros(len(unit))
        source, worker = UnitVectors(int(unit.max()) + 1, chosen), owners(design.start)
        by_unit, start = sort_by_key(unit, source.n_units)

        def one_block(index: int) -> tuple[Ints, Floats]:
            items, lane_start = take_segments(start, source.members(index))
            cells = by_unit[items]
            touched, their_cells = design.of_workers(np.unique(worker[cells]))
            x = solve(touched, ErrorBlock(loading[their_cells], unit[their_cells], source.block(index)))
            return cells, own_lane_deviations(design, x, cells, owners(lane_start), worker[cells])

        for cells, deviations in self.runtime.blocks(one_block, source.n_blocks):
            out[cells] = deviations
        return out

    def _check_identified(self, direction: Block, lost: Flags) -> None:
        """Name the control behind a lane's `direction` of the coefficients, if that lane's cluster alone fixes it."""
        if lost.any():
            weight = direction * apply(self.model.active, direction)
            control = self.model.controls[np.argmax(np.abs(weight[self.model.n_firms :, np.argmax(lost)]))]
            raise DataError(
                f"Under controls.treatment: joint, a coefficient of the control '{control}' rests on a single cluster, "
                "so that cluster cannot be left out.",
                "Set controls.treatment: residualize, or merge the control's rare levels.",
            )


@inline
def _split_sign(design: Design, errors: ErrorBlock, x: Block, cell: int, fitted_mean: Any, error_mean: Any) -> Any:
    """The fitted part and the residual of a cell's sign. Its loading is the root of its weight."""
    root = errors.loading[cell]
    part = root * (fitted(design, cell, x) - fitted_mean)
    sign = choose(errors.columns.words[cell], like(x, 1.0), like(x, -1.0))
    return part, sign - root * error_mean - part


@kernel
def _cell_sums(design: Design, errors: ErrorBlock, x: Block, means: Block, out: NDArray[Any]) -> None:
    """Also keeps each worker's two means, if `means` has room."""
    for worker in range(len(design.start) - 1):
        fetch_firms(design, worker, x)
        fitted_mean, error_mean = mean_fitted(design, worker, x), mean_error(design, worker, errors, x)
        if len(means):
            store(means, 2 * worker, fitted_mean)
            store(means, 2 * worker + 1, error_mean)
        for cell in range(design.start[worker], design.start[worker + 1]):
            part, rest = _split_sign(design, errors, x, cell, fitted_mean, error_mean)
            record_cell(part, rest, out, cell)


@kernel
def _block_sums(
    design: Design,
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
