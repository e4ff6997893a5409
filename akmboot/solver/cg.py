"""Preconditioned conjugate gradients, on every lane of a block at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from akmboot.errors import NumericalError
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, kernel
from akmboot.kernels.lanes import LANES, Block, load, store, wide
from akmboot.runtime.threads import in_stretches

MAX_ITERATIONS = 3000
_SAFE_EXPONENT = 30

Operator = Callable[[Block, Block], Floats]
"""Writes its product with the first block into the second, and returns their dot product in each lane."""


class Accuracy(NamedTuple):
    dtype: type[np.floating[Any]]
    tolerance: float
    """On the residual, in the preconditioner's norm, relative to the right-hand side."""

    def rough(self) -> "Accuracy":
        """Returns one that will do for the size of an error, which need only be right to a few percent."""
        return self._replace(tolerance=10 * self.tolerance)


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

    def solve_counting(self, rhs: Block, tolerance: float, limit: int | None = None) -> tuple[Block, int]:
        """Also returns the iterations. It raises NotConverged if they would be over the limit."""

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
    def stretch(first: int, end: int) -> Block:
        _dot(left[first:end], right[first:end], out := lanes.empty(1))
        return out

    return np.asarray(sum(in_stretches(stretch, len(left), LANES))).ravel()


def by_rows(work: Callable[..., None], blocks: Sequence[Block], *others: Block) -> None:
    """Calls work(*blocks, *others) for stretches of the blocks' rows, on the stage's threads."""
    in_stretches(lambda first, end: work(*(block[first:end] for block in blocks), *others), len(blocks[0]), LANES)


def as_operator(product: Callable[[Block], Block]) -> Operator:
    """For a product that returns a new block and may overwrite its argument."""

    def operator(x: Block, out: Block) -> Floats:
        out[:] = x
        out[:] = product(out)
        return dot(x, out)

    return operator


def rescale(rhs: Block) -> Floats | None:
    """Brings each lane whose squares would leave single precision's range to about 1, and returns all lanes' factors.

    Such a lane may hold only the rounding of errors that cancel, as all those of one worker do. The factors are
    powers of two, which change no digit. It returns None if no lane needs one.
    """
    if rhs.dtype != np.float32:
        return None
    exponent = np.frexp(np.sqrt(dot(rhs, rhs)))[1]
    if not (is_extreme := np.abs(exponent) > _SAFE_EXPONENT).any():
        return None
    factor = np.where(is_extreme, np.ldexp(1.0, -exponent), 1.0)
    rhs *= factor
    return factor


class Iteration(Protocol):
    """The vectors of conjugate gradients. Each step returns a number for each lane, and takes them as a block's row."""

    solution: Block

    def start(self) -> Floats:
        """Returns the right-hand side's squared norm under the preconditioner."""

    def turn(self, kept: Block) -> Floats:
        """Adds the preconditioned residual to this share of the last direction, and returns the new one's energy."""

    def advance(self, length: Block) -> Floats:
        """Moves so far along the direction, and returns the residual's squared norm under the preconditioner."""


class Preconditioned:
    """Is the iteration for any two operators. It overwrites `rhs`."""

    def __init__(self, multiply: Operator, precondition: Operator, rhs: Block) -> None:
        self._multiply, self._precondition, self._residual = multiply, precondition, rhs
        self.solution, self._direction, self._work = (lanes.zeros(len(rhs), rhs.dtype) for _ in range(3))

    def start(self) -> Floats:
        return self._precondition(self._residual, self._work)

    def turn(self, kept: Block) -> Floats:
        by_rows(_turn, (self._direction, self._work), kept)
        return self._multiply(self._direction, self._work)

    def advance(self, length: Block) -> Floats:
        by_rows(_advance, (self.solution, self._residual, self._direction, self._work), length)
        return self._precondition(self._residual, self._work)


def conjugate_gradients(
    iteration: Iteration, tolerance: float, *, energy: Floats | None = None, limit: int | None = None
) -> tuple[Block, int]:
    """Returns the solution and the iterations taken. `energy` is added to the right-hand side's squared norm."""
    limit, norm = MAX_ITERATIONS if limit is None else limit, iteration.start()
    kept, length = (lanes.zeros(1, iteration.solution.dtype) for _ in range(2))
    target = tolerance**2 * (np.abs(norm) + (0.0 if energy is None else energy))
    active = np.abs(norm) > target
    for taken in range(limit + 1):
        if not np.isfinite(norm).all():
            break
        if not active.any():
            return iteration.solution, taken
        # A lane that has converged stands still: going on would only amplify its rounding errors.
        with np.errstate(all="ignore"):
            length[0] = np.where(active, norm / iteration.turn(kept), 0.0)
            norm, previous = iteration.advance(length), norm
            active &= np.abs(norm) > target
            kept[0] = np.where(active, norm / previous, 0.0)
    raise NotConverged(taken)


@kernel
def _dot(left: Block, right: Block, out: Block) -> None:
    amount = wide(0.0)
    for row in range(len(left)):
        amount += wide(load(left, row)) * load(right, row)
    store(out, 0, amount)


@kernel
def _turn(direction: Block, preconditioned: Block, kept: Block) -> None:
    share = load(kept, 0)
    for row in range(len(direction)):
        store(direction, row, load(preconditioned, row) + share * load(direction, row))


@kernel
def _advance(x: Block, residual: Block, direction: Block, product: Block, length: Block) -> None:
    step = load(length, 0)
    for row in range(len(x)):
        store(x, row, load(x, row) + step * load(direction, row))
        store(residual, row, load(residual, row) - step * load(product, row))
