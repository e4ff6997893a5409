"""The regression of any outcome on X, which has the blocks of a design that are drawn."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, inline, kernel
from akmboot.kernels.lanes import Block, like, load, store, total
from akmboot.kernels.segments import spread
from akmboot.solver.cg import Accuracy, System
from akmboot.solver.design import (
    CellDesign,
    ErrorBlock,
    apply,
    fetch_firms,
    fitted,
    mean_fitted,
    predict,
    scatter,
    score_within,
    summed_error,
)
from akmboot.solver.laplacian import Laplacian
from akmboot.solver.least_variance import LeastVariance
from akmboot.solver.local import LocalFit

Coefficients = Block
"""A block with a row for each column of X. `Regression.effects` says which rows belong to each named effect."""


@dataclass(frozen=True)
class Regression:
    """Multiplies by X and X′, and solves with S = X′X, a block of columns at a time. It knows no outcome."""

    design: CellDesign
    """X without the workers' dummies, by the sample's cells."""
    system: System
    n_active: int
    """How many workers, from the first, bear on other coefficients than their own: movers and switchers, or all."""
    firms: Laplacian
    controls: list[str]
    """The control behind each column after the effects'."""
    further: dict[str, tuple[int, int]] = field(default_factory=dict)
    """Where each further effect's columns start and end."""
    iterations: int = 0
    """What a draw took in the solver's trial."""
    normalization: LeastVariance | None = None
    """It is set if drawn controls are collinear with the effects. Without it, redundant columns get no coefficient."""

    @property
    def size(self) -> int:
        return self.design.size + self.design.n_workers

    @property
    def effects(self) -> dict[str, slice]:
        """The rows of each named effect in a block of coefficients. The controls have some only if they are drawn."""
        n_firms, first_worker = self.firms.size, self.design.size
        return {
            "firm": slice(0, n_firms),
            **{name: slice(*ends) for name, ends in self.further.items()},
            "controls": slice(first_worker - len(self.controls), first_worker),
            "worker": slice(first_worker, self.size),
        }

    @property
    def active(self) -> CellDesign:
        return self.design.first_workers(self.n_active)

    @property
    def draws_controls(self) -> bool:
        return bool(self.controls)

    def describe(self) -> dict[str, Any]:
        """Returns `diagnostics.solver` of run.json. The preconditioner and the core are the firms'."""
        accuracy = (self.system if self.further else self.firms).for_draws
        draws = {
            "precision": np.dtype(accuracy.dtype).name,
            "tolerance": accuracy.tolerance,
            "iterations": self.iterations,
        }
        return self.firms.describe() | {f"draws_{name}": value for name, value in draws.items()}

    def first_workers(self, count: int) -> "Regression":
        """Returns the regression on these workers alone, who must include the active ones."""
        return replace(self, design=self.design.first_workers(count))

    def multiply(self, x: Block, out: Block) -> None:
        """Sets out = Z′Z x."""
        if self.draws_controls or self.further:
            out[:] = apply(self.active, x)
        else:
            self.firms.multiply(x, out)

    def score(self, errors: ErrorBlock, dtype: DTypeLike) -> Coefficients:
        """Returns X′v."""
        _score(self.design, errors, out := lanes.zeros(self.size, dtype))
        return out

    def solve(self, scores: Coefficients, tolerance: float) -> Coefficients:
        """Returns S⁻ times the scores, which it overwrites."""
        _eliminate_workers(self.design, scores)
        if self.normalization:
            self.normalization.move_scores(scores[: self.design.size])
        return self.solve_eliminated(scores, tolerance)

    def regress(self, errors: ErrorBlock, accuracy: Accuracy, out: Block | None = None) -> Coefficients:
        """Returns S⁻X′v in one pass fewer than `score` and `solve` take. If `out` is given, it fills its first rows."""
        out = lanes.empty(self.size, accuracy.dtype) if out is None else out
        self.score_eliminated(errors, out)
        return self.solve_eliminated(out, accuracy.tolerance)

    def score_eliminated(self, errors: ErrorBlock, out: Coefficients) -> None:
        """Fills in Z′v, and then each worker's mean error."""
        out[: self.design.size] = 0.0
        score_within(self.design, errors, self.n_active, out)

    def solve_eliminated(self, x: Coefficients, tolerance: float) -> Coefficients:
        x[: self.design.size] = self.system.solve(x[: self.design.size], tolerance)
        if self.normalization:
            self.normalization.move(x[: self.design.size])
        _restore_workers(self.design, x)
        return x

    def exchange(self, x: Coefficients, columns: Block) -> None:
        """Puts these in the place of all coefficients but the workers', and refits those to the same mean errors."""
        np.subtract(columns, x[: self.design.size], out=x[: self.design.size])
        _restore_workers(self.design, x)
        x[: self.design.size] = columns

    def local_fit(self) -> LocalFit | None:
        return LocalFit.of(self.active, 1 + len(self.further))

    def fitted(self, coefficients: Floats) -> Floats:
        """Returns X times one column of coefficients, by cell."""
        column = np.array(coefficients, np.float64)
        return np.asarray(predict(self.design, column) + spread(column[self.effects["worker"]], self.design.start))

    def fitted_products(self, first: Coefficients, second: Coefficients, out: NDArray[Any]) -> None:
        """Sets `out` to each cell's product of the two fitted values, summed over the lanes."""
        _fitted_products(self.design, first, second, out)


@inline
def fitted_cell(design: CellDesign, worker: int, cell: int, x: Coefficients) -> Any:
    return load(x, design.size + worker) + fitted(design, cell, x)


@kernel
def _score(design: CellDesign, errors: ErrorBlock, out: Coefficients) -> None:
    for worker in range(len(design.start) - 1):
        own = like(out, 0.0)
        for cell in range(design.start[worker], design.start[worker + 1]):
            amount = summed_error(errors, cell, out)
            scatter(design, cell, amount, out)
            own += amount
        store(out, design.size + worker, own)


@kernel
def _eliminate_workers(design: CellDesign, scores: Coefficients) -> None:
    for worker in range(len(design.start) - 1):
        first, end, weight = design.start[worker], design.start[worker + 1], 0.0
        for cell in range(first, end):
            weight += design.weight[cell]
        mean = load(scores, design.size + worker) * (1.0 / weight)
        store(scores, design.size + worker, mean)
        for cell in range(first, end):
            scatter(design, cell, -design.weight[cell] * mean, scores)


@kernel
def _restore_workers(design: CellDesign, x: Coefficients) -> None:
    for worker in range(len(design.start) - 1):
        fetch_firms(design, worker, x)
        store(x, design.size + worker, load(x, design.size + worker) - mean_fitted(design, worker, x))


@kernel
def _fitted_products(design: CellDesign, first: Coefficients, second: Coefficients, out: NDArray[Any]) -> None:
    for worker in range(len(design.start) - 1):
        for cell in range(design.start[worker], design.start[worker + 1]):
            out[cell] = total(fitted_cell(design, worker, cell, first) * fitted_cell(design, worker, cell, second))
