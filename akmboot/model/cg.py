"""Preconditioned conjugate gradients, on every lane of a block at once."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from akmboot.errors import NumericalError
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, kernel
from akmboot.kernels.lanes import Block, load, store, wide

MAX_ITERATIONS = 3000

Operator = Callable[[Block, Block], Floats]
"""Writes its product with the first block into the second, and returns their dot product in each lane."""


class Accuracy(NamedTuple):
    dtype: type[np.floating[Any]]
    tolerance: float
    """On the residual, in the preconditioner's norm, relative to the right-hand side."""


PRECISE = Accuracy(np.float64, 1e-10)


class System(Protocol):
    """Z′Z, ready to solve. It is singular, as the firm effects have no natural zero; any solution will do."""

    @property
    def size(self) -> int: ...

    @property
    def for_draws(self) -> Accuracy:
        """The cheapest accuracy that leaves no visible trace in a bias."""

    def solve(self, rhs: Block, tolerance: float) -> Block:
        """In the precision of `rhs`, which may be overwritten."""

    def approximate(self, rhs: Block) -> Block:
        """A cheap, linear and symmetric stand-in for `solve`."""


class NotConverged(NumericalError):
    def __init__(self, iterations: int) -> None:
        super().__init__(
            f"The least-squares solver did not converge in {iterations:,} iterations, so there are no results.",
            "Look for extreme weights or values, and for large categorical controls that nearly repeat the workers "
            "or the firms; or select a better connected sample with sample.selection: worker.",
        )


def dot(left: Block, right: Block) -> Floats:
    out = lanes.empty(1)
    _dot(left, right, out)
    return out[0]  # type: ignore[no-any-return]


def as_operator(product: Callable[[Block], Block]) -> Operator:
    """For a product that returns a new block and may overwrite its argument."""

    def operator(x: Block, out: Block) -> Floats:
        out[:] = x
        out[:] = product(out)
        return dot(x, out)

    return operator


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    rhs: Block,
    tolerance: float,
    *,
    energy: Floats | None = None,
    limit: int | None = None,
) -> tuple[Block, int]:
    """The solution and the iterations taken. `rhs` is overwritten; `energy` is added to its squared norm."""
    limit = MAX_ITERATIONS if limit is None else limit
    residual = rhs
    x, direction, work = lanes.zeros(len(rhs), rhs.dtype), *(lanes.empty(len(rhs), rhs.dtype) for _ in range(2))
    steps = lanes.zeros(2, rhs.dtype)
    norm = precondition(residual, direction)
    target = tolerance**2 * (np.abs(norm) + (0.0 if energy is None else energy))
    active = np.abs(norm) > target
    for iteration in range(limit + 1):
        if not np.isfinite(norm).all():
            break
        if not active.any():
            return x, iteration
        # A lane that has converged stands still: going on would only amplify its rounding errors.
        with np.errstate(all="ignore"):
            steps[0] = np.where(active, norm / multiply(direction, work), 0.0)
            _step_residual(residual, work, steps)
            norm, previous = precondition(residual, work), norm
            active &= np.abs(norm) > target
            steps[1] = np.where(active, norm / previous, 0.0)
        _step_solution(x, direction, work, steps)
    raise NotConverged(iteration)


@kernel
def _dot(left: Block, right: Block, out: Block) -> None:
    amount = wide(0.0)
    for row in range(len(left)):
        amount += wide(load(left, row)) * load(right, row)
    store(out, 0, amount)


@kernel
def _step_residual(residual: Block, product: Block, steps: Block) -> None:
    length = load(steps, 0)
    for row in range(len(residual)):
        store(residual, row, load(residual, row) - length * load(product, row))


@kernel
def _step_solution(x: Block, direction: Block, preconditioned: Block, steps: Block) -> None:
    length, turn = load(steps, 0), load(steps, 1)
    for row in range(len(x)):
        old = load(direction, row)
        store(x, row, load(x, row) + length * old)
        store(direction, row, load(preconditioned, row) + turn * old)
