"""A few columns on top of a system that is already solvable, by their dense Schur complement (Frisch-Waugh-Lovell)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.lanes import LANES, Block
from akmboot.runtime.threads import for_each, in_stretches
from akmboot.solver.cg import PRECISE, Accuracy, System
from akmboot.solver.passes import RowDesign

COLLINEAR = 1e-10
"""A column is dropped if earlier ones leave less than this share of its variation within workers, or no more
than the rounding of a float32."""
MAX_DENSE_LEVELS, _MAX_DENSE_ENTRIES = 256, 50_000_000
_DOUBTFUL = 1e-6
_ROUNDING = 1e-24


@dataclass(frozen=True)
class BorderedSystem:
    base: System
    explained: Floats
    """For each of the border's columns, its coefficients on the base's."""
    combinations: Floats
    """Each of the border's columns less its regression on the earlier ones that are kept, all net of the base."""
    basis: Floats
    """Those of the kept columns, scaled to be orthonormal. A dropped column's row and column are zero."""
    kept: Flags
    smallest_pivot: float
    root_squares: Floats
    """The root of each numeric column's weighted sum of squares, and 0 for a dummy."""
    for_draws: Accuracy

    @property
    def size(self) -> int:
        return self.base.size + len(self.kept)

    @cached_property
    def _narrow(self) -> NDArray[np.float32]:
        return self.explained.astype(np.float32)

    def solve(self, rhs: Block, tolerance: float) -> Block:
        return self.solve_counting(rhs, tolerance)[0]

    def solve_counting(self, rhs: Block, tolerance: float, limit: int | None = None) -> tuple[Block, int]:
        top, iterations = self.base.solve_counting(lanes.as_block(rhs[: self.base.size], rhs.dtype), tolerance, limit)
        return self.complete(rhs, top), iterations

    def approximate(self, rhs: Block) -> Block:
        return self.complete(rhs, self.base.approximate(lanes.as_block(rhs[: self.base.size], rhs.dtype)))

    def with_base(self, border: Floats) -> Floats:
        """Returns combinations of the border's columns with the base's coefficients that take the base out of them."""
        return np.concatenate([-self.explained @ border, border])

    def complete(self, rhs: Floats, base_solution: Floats | float) -> Floats:
        """The solution for `rhs`, given that of the base alone."""
        top, bottom = rhs[: self.base.size], rhs[self.base.size :]
        explained, out = (
            self._narrow if rhs.dtype == np.float32 else self.explained,
            np.empty_like(rhs) if rhs.ndim == 1 else lanes.empty(len(rhs), rhs.dtype),
        )
        out[len(top) :] = self.basis @ (self.basis.T @ (bottom - explained.T @ top))
        np.subtract(base_solution, np.matmul(explained, out[len(top) :], out=out[: len(top)]), out=out[: len(top)])
        return out


def copy_columns(block: Block, out: Floats) -> None:
    in_stretches(lambda first, end: np.copyto(out[first:end], block[first:end, : out.shape[1]]), len(out))


def count_iterated(level_start: Sequence[int], n_base: int) -> int:
    """Returns how many sets of dummies have no room in a border. Columns enter in order, so they are the first ones."""
    room = min(MAX_DENSE_LEVELS, _MAX_DENSE_ENTRIES // n_base)
    return next(term for term, first in enumerate(level_start) if level_start[-1] - first <= room)


def build_border(
    base: System,
    design: RowDesign,
    outcomes: Sequence[Floats] | None = None,
    rounding: Callable[[Floats], float] = lambda _: 0.0,
) -> tuple[BorderedSystem, Floats]:
    """Returns the system for all of the design's columns, and the outcome's coefficients, from the same solves.

    `rounding` gives the sum of squares that the data's own rounding can leave in a combination of the columns.
    """
    top, count = base.size, design.size - base.size

    products, solved = np.empty((design.size, count + 1)), np.empty((top, count + 1))

    def solve_block(index: int) -> Floats:
        columns = range(index * LANES, min((index + 1) * LANES, count + 1))
        units = lanes.zeros(count + 1)
        units[columns, np.arange(len(columns))] = 1.0
        block, squares = design.cross_products(units, outcomes if count in columns else None)
        copy_columns(block, products[:, columns.start : columns.stop])
        copy_columns(base.solve(block[:top], PRECISE.tolerance), solved[:, columns.start : columns.stop])
        return squares

    raw = for_each(solve_block, range(count // LANES + 1))[0]
    explained, within = solved[:, :count], products[top:, :count]
    schur = within - products[:top, :count].T @ explained
    schur = (schur + schur.T) / 2

    raw = np.r_[np.zeros(count - len(raw)), raw]
    basis, kept, smallest = np.zeros((count, count)), np.zeros(count, np.bool_), 1.0
    combinations = np.eye(count)
    for column in range(count):
        variation = within[column, column]
        if variation <= _ROUNDING * raw[column]:
            continue
        combination = combinations[:, column] = combinations[:, column] - basis @ (basis.T @ schur[column])
        pivot, least = combination @ schur @ combination, COLLINEAR * variation
        if pivot < _DOUBTFUL * max(variation, raw[column]):
            whole = np.r_[-explained @ combination, combination]
            least = max(least, rounding(whole))
            if pivot < _DOUBTFUL * variation:
                # The cross-products carry too much rounding to tell so small a pivot from zero; the rows do not.
                pivot = design.sum_of_squares(whole)
        if pivot >= least:
            basis[:, column], kept[column] = combination / np.sqrt(pivot), True
            smallest = min(smallest, pivot / variation)
    # Powers of age and the like are too nearly collinear for float32.
    accuracy = Accuracy(np.float64, base.for_draws.tolerance)
    system = BorderedSystem(base, explained, combinations, basis, kept, smallest, np.sqrt(raw), accuracy)
    return system, system.complete(products[:, count].copy(), solved[:, count])
