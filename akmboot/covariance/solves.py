"""What random projection cannot give: a solve for each cell or cluster, a block of them at a time."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from akmboot.covariance.leave_out import SINGULAR
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import owners, sort_by_key, take_segments
from akmboot.solver.cg import PRECISE, Accuracy, NotConverged, Preconditioned, as_operator, conjugate_gradients, dot
from akmboot.solver.design import CellDesign, ErrorBlock, add_product, apply, own_lane_deviations, score, white_noise
from akmboot.solver.rank import null_part
from akmboot.solver.regression import Regression
from akmboot.solver.signs import UnitVectors


@dataclass(frozen=True)
class OwnDeviations:
    """For each term of a block, solves for its cells' loadings alone. Gives those cells, and Zx at them."""

    design: CellDesign
    term: Ints
    source: UnitVectors
    loading: Floats
    solve: Callable[[CellDesign, ErrorBlock], Block]
    """Gets the workers whom the block touches, and the errors on their cells."""

    @cached_property
    def _index(self) -> tuple[Ints, Ints, Ints]:
        return owners(self.design.start), *sort_by_key(self.term, self.source.length)

    def __call__(self, index: int) -> tuple[Ints, Floats]:
        worker, by_unit, start = self._index
        items, lane_start = take_segments(start, self.source.members(index))
        cells = by_unit[items]
        touched, their_cells = self.design.of_workers(np.unique(worker[cells]))
        x = self.solve(touched, ErrorBlock(self.loading[their_cells], self.source.block(index), self.term[their_cells]))
        return cells, own_lane_deviations(self.design, x, cells, owners(lane_start), worker[cells])

    def place(self, by_cell: Floats | None, found: tuple[Ints, Floats]) -> Floats:
        """Cells of no chosen term get 0."""
        by_cell = np.zeros(len(self.term)) if by_cell is None else by_cell
        by_cell[found[0]] = found[1]
        return by_cell


@dataclass(frozen=True)
class WithAll:
    """The regression on all rows, where each term is a cell."""

    regression: Regression
    room: Floats | None
    """Given if a leverage of 1 is an error."""

    def __call__(self, touched: CellDesign, errors: ErrorBlock) -> Block:
        x = self.regression.system.solve(score(touched, errors, np.float64), PRECISE.tolerance)
        if self.room is not None:
            members = np.flatnonzero(errors.signs.words)
            own = dot(x, score(touched, errors, np.float64))[: len(members)]
            leverage = own / self.regression.design.weight[members]
            _check_identified(self.regression, x, leverage > (1 - SINGULAR) * self.room[members])
        return x


@dataclass(frozen=True)
class WithoutCluster:
    """In each lane, the regression that leaves out that lane's cluster."""

    regression: Regression
    accuracy: Accuracy

    @cached_property
    def _typical(self) -> Block:
        return self.regression.system.solve(white_noise(self.regression.active), self.accuracy.tolerance)

    def __call__(self, touched: CellDesign, errors: ErrorBlock) -> Block:
        regression, negated = self.regression, touched._replace(weight=-touched.weight)

        def multiply(x: Block, out: Block) -> Floats:
            """Take the touched workers out of the whole product, and put them back without the clusters."""
            regression.multiply(x, out)
            add_product(negated, x, out)
            return dot(x, add_product(touched, x, out, errors.term, errors.signs.words))

        def without(rhs: Block, tolerance: float) -> Block:
            return conjugate_gradients(
                Preconditioned(multiply, as_operator(regression.system.approximate), rhs), tolerance
            )[0]

        if regression.draws_controls:
            # Random coefficients are recovered without the cluster only if M_cc is not singular.
            lost = null_part(self._typical, multiply, lambda rhs: without(rhs, PRECISE.tolerance))
            _check_identified(regression, lost, dot(lost, apply(regression.active, lost)) > SINGULAR)
        if self.accuracy.dtype is np.float32:
            with suppress(NotConverged):
                return without(score(touched, errors, np.float32), self.accuracy.rough().tolerance)
        return without(score(touched, errors, np.float64), self.accuracy.tolerance)


def _check_identified(regression: Regression, direction: Block, lost: Flags) -> None:
    """Name the control behind a lane's `direction` of the coefficients, if that lane's cluster alone fixes it."""
    if lost.any():
        weight = direction * apply(regression.active, direction)
        control = regression.controls[np.argmax(np.abs(weight[regression.effects["controls"], np.argmax(lost)]))]
        raise DataError(
            f"The controls' noise cannot be corrected, as a coefficient of the control '{control}' rests on a "
            "single cluster, "
            "so that cluster cannot be left out.",
            "Set controls.treatment: residualize, or leave that control out. "
            "If it is a dummy, list it under categorical.",
        )
