"""The rank of a design with several effects: its null vectors, and the units of cells without which it falls."""

from collections.abc import Callable
from functools import partial

import numpy as np

from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block, Words, like, load, store
from akmboot.kernels.segments import (
    count_up,
    owners,
    places_of,
    renumber,
    sort_by_key,
    sum_by,
    take,
    take_rows,
    take_segments,
)
from akmboot.runtime.threads import for_each
from akmboot.solver.cg import MAX_ITERATIONS, Operator, Preconditioned, by_rows, conjugate_gradients, dot
from akmboot.solver.design import CellDesign, add_product, apply, cells_of, fitted, scatter
from akmboot.solver.gram import build_gram
from akmboot.solver.signs import UnitVectors

_TOLERANCE, ZERO = 1e-11, 1e-6
"""The solver's tolerance, and the size below which an entry or a singular value of order 1 is taken for its error."""


_SPARE_LANES, _SMALL_CLUSTER = 4, 41


def null_part(coefficients: Block, multiply: Operator, solve: Callable[[Block], Block]) -> Block:
    """Returns what a solve fails to recover of these coefficients from their product with Z′Z.

    That is a null vector of Z, and a generic one if the coefficients are random. Every test of rank goes through this.
    """
    multiply(coefficients, rhs := lanes.empty(len(coefficients)))
    return lanes.as_block(coefficients - solve(rhs))


class RankTest:
    """Is Z′Z for some cells, without weights, which do not matter for its rank. Column 0 stands for all known ones."""

    def __init__(self, start: Ints, columns: Ints) -> None:
        """`start` says where each worker's cells start, and `columns` is by cell and effect."""
        number, size = renumber(np.r_[np.int32(0), columns.ravel()], int(columns.max()) + 1)
        self.columns = number[1:].reshape(columns.shape)
        """The same without gaps."""
        worker = owners(start)
        changes = (worker[1:] == worker[:-1]) & np.any(columns[1:] != columns[:-1], axis=1)
        self._places, start = take_segments(start, places_of(sum_by(worker[1:], changes, len(start) - 1) > 0))
        """The cells of the workers whose columns change. No other bears on any effect but their own."""
        n_cells = len(self._places)
        self.design = CellDesign(
            start, np.ones(n_cells), take_rows(self.columns, self._places), np.empty((n_cells, 0)), size
        )
        self._gram = build_gram(self.design, self.design.n_workers)
        diagonal = np.bincount(self._gram.long_careers.codes.ravel(), minlength=size)
        diagonal = diagonal - self._gram.negative.matrix.diagonal()
        self._inverse = np.r_[0.0, np.where(diagonal > ZERO, 1 / np.maximum(diagonal, ZERO), 0.0)[1:]]
        self._random = np.random.default_rng(0)

    def _noise(self, rows: int) -> Block:
        self._random.random(out=(block := lanes.empty(rows)))
        return block

    def _solve(self, multiply: Operator, rhs: Block) -> Block:
        def jacobi(residual: Block, out: Block) -> Floats:
            by_rows(_scale, (self._inverse, residual, out))
            return dot(residual, out)

        iteration, limit = Preconditioned(multiply, jacobi, rhs), MAX_ITERATIONS + 3 * self.design.size
        return conjugate_gradients(iteration, _TOLERANCE, energy=np.ones(LANES), limit=limit)[0]

    def probe(self, n_null: int) -> tuple[Floats, Floats]:
        """Returns so many null vectors, and by cell the residuals of random outcomes in the other lanes of one solve.

        A null vector is what the solve fails to recover of random coefficients.
        """
        design, x, scores = self.design, self._noise(self.design.size), lanes.zeros(self.design.size)
        x[0], x[:, n_null:] = 0.0, 0.0
        (outcome := self._noise(design.n_cells))[:, :n_null] = 0.0
        _take_fit(design, lanes.zeros(design.size), outcome, scores)
        # In the other lanes the coefficients are zero, so what is left of them is minus the outcome's fit.
        lost = null_part(
            x, self._gram.multiply, lambda rhs: self._solve(self._gram.multiply, np.add(rhs, scores, out=rhs))
        )
        _take_fit(design, lanes.as_block(-lost), outcome, scores)
        return lost[:, :n_null], outcome[:, n_null:]

    def _null_without(self, term: Ints, removed: Words) -> Block:
        """Returns in each lane a null vector of the design without the cells whose term has that lane's bit."""

        def multiply(x: Block, out: Block) -> Floats:
            out.fill(0.0)
            return dot(x, add_product(self.design, x, out, term, removed))

        (x := lanes.as_block(np.random.default_rng(0).random((self.design.size, LANES))))[0] = 0.0
        return null_part(x, multiply, partial(self._solve, multiply))

    def _null_without_some(self, unit: Ints, count: int) -> Block:
        """Returns null vectors without a sixteenth of the units in each lane. `unit` is for the design's own cells."""
        starts, bits = self.design.start[:-1], 1 << self._random.integers(LANES, size=count, dtype=np.uint16)
        removed = take(np.append(bits, np.uint16(0)), unit)
        removed[starts] &= ~np.bitwise_and.reduceat(removed, starts)  # One cell alone is harmless.
        return self._null_without(count_up(len(unit)), removed)

    def null_without_some(self, unit: Ints, count: int) -> Block:
        """Returns in each lane a null vector without some units, of which each is in one lane.

        What all lanes identify stays identified without any one unit. Cells with the unit −1 are never left out.
        """
        return self._null_without_some(take(unit, self._places), count)

    def _contracted(self, unit: Ints, count: int) -> "RankTest":
        """Returns the test in which the columns that stay identified without any one unit are known."""
        design = self.design
        null, codes = self._null_without_some(unit, count), design.codes.copy()
        for own in codes.T:
            reference = np.argmax(np.bincount(own)) if own.all() else 0
            own[(np.abs(null - null[reference]).max(axis=1) < ZERO)[own]] = 0
        return RankTest(design.start, codes)

    def singular_units(self, unit: Ints, count: int, residuals: Floats, *, may_contract: bool = True) -> Flags:
        """Says for each unit of cells whether M_cc is singular. Cells with the unit −1 are never left out.

        The residuals span M's columns, so M_cc is singular if c + 4 of them do not span the unit's c cells. If they are
        too few, most of the design is first taken as known. A unit that is still large then takes a solve without it.
        """
        order, start = sort_by_key(unit := take(unit, self._places), count)
        sizes, singular = np.diff(start), np.zeros(count, np.bool_)
        if may_contract and sizes.max(initial=0) > min(residuals.shape[1] - _SPARE_LANES, _SMALL_CLUSTER):
            return self._contracted(unit, count).singular_units(unit, count, np.empty((0, 0)), may_contract=False)
        for size in np.flatnonzero(np.bincount(sizes)[1 : _SMALL_CLUSTER + 1]) + 1:
            while residuals.shape[1] < size + _SPARE_LANES:
                residuals = np.hstack([residuals.reshape(len(unit), residuals.shape[1]), self.probe(0)[1]])
            own = np.flatnonzero(sizes == size)
            blocks = residuals[order[start[own, None] + np.arange(size)]]
            least = (
                np.linalg.norm(blocks[:, 0], axis=1) if size == 1 else np.linalg.svd(blocks, compute_uv=False)[:, -1]
            )
            singular[own] = least < ZERO
        large = UnitVectors(count + 1, places_of(sizes > _SMALL_CLUSTER))

        def loses_rank(index: int) -> None:
            null, own = (
                self._null_without(np.where(unit < 0, np.int32(count), unit), large.block(index).words),
                large.members(index),
            )
            singular[own] = dot(null, apply(self.design, null))[: len(own)] > ZERO * 1e-3

        for_each(loses_rank, range(large.n_blocks))
        return singular


@kernel
def _scale(inverse: Floats, residual: Block, out: Block) -> None:
    for row in range(len(out)):
        store(out, row, inverse[row] * load(residual, row))


@kernel
def _take_fit(design: CellDesign, x: Block, outcome: Block, scores: Block) -> None:
    """Takes Zx and each worker's mean from the outcome, and adds Z′ times what is left to the scores."""
    for worker in range(len(design.start) - 1):
        amount = like(x, 0.0)
        for cell in cells_of(design, worker):
            store(outcome, cell, load(outcome, cell) - fitted(design, cell, x))
            amount += load(outcome, cell)
        mean = amount * (1.0 / (design.start[worker + 1] - design.start[worker]))
        for cell in cells_of(design, worker):
            store(outcome, cell, load(outcome, cell) - mean)
            scatter(design, cell, load(outcome, cell), scores)
