"""Products and solves with blocks of all the coefficients, θ and ψ, of the model without controls."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, inline, kernel
from akmboot.kernels.lanes import LANES, Block, choose, like, load, store, wide
from akmboot.kernels.segments import spread, take
from akmboot.model.columns import Columns
from akmboot.model.design import Design, mean_fitted
from akmboot.model.fit import Model

_EVERY_LANE = np.uint16(2**LANES - 1)
_NO_FACTOR = np.empty(0)


class Stacked(NamedTuple):
    worker: Block
    firm: Block

    @classmethod
    def zeros(cls, model: Model, dtype: DTypeLike) -> "Stacked":
        return cls(lanes.zeros(model.design.n_workers, dtype), lanes.zeros(model.n_firms, dtype))

    def copy(self) -> "Stacked":
        return Stacked(*(lanes.as_block(part, part.dtype) for part in self))

    def cross(self, other: "Stacked") -> Floats:
        """Each lane's product with each of the other's."""
        return np.asarray(self.worker.T @ other.worker + self.firm.T @ other.firm, np.float64)

    def lane(self, place: int) -> tuple[Floats, Floats]:
        return self.worker[:, place].astype(np.float64), self.firm[:, place].astype(np.float64)


class UnitValues(NamedTuple):
    """A block of values by unit: the unit's loading times its entry in `columns`."""

    start: Ints
    loading: Floats
    columns: Columns


def same_in_every_lane(count: int) -> Columns:
    return Columns(np.full(count, _EVERY_LANE), 0.0)


def by_cell(model: Model, effects: tuple[Floats, Floats]) -> Floats:
    """θ + ψ."""
    design = model.design
    return np.asarray(spread(effects[0], design.start) + take(effects[1], design.codes.ravel()))


def sum_up(model: Model, values: UnitValues, dtype: DTypeLike, factor: Floats = _NO_FACTOR) -> Stacked:
    """X′ times the values, each times its cell's `factor`. Weights must be in the loadings."""
    out = Stacked.zeros(model, dtype)
    _sum_up(model.design, values, factor, *out)
    return out


def solve(model: Model, rhs: Stacked, tolerance: float) -> Stacked:
    """S⁻ rhs, in the memory of `rhs`."""
    _eliminate_workers(model.design, *rhs)
    firm = model.system.solve(rhs.firm, tolerance)
    _restore_workers(model.design, rhs.worker, firm)
    return Stacked(rhs.worker, firm)


class Form(Protocol):
    """The matrix A of a quadratic form β′Aβ."""

    def add_product(self, model: Model, x: Stacked, out: Stacked) -> None:
        """out += A x."""


@dataclass(frozen=True)
class Mixture:
    """A sum of the three main moments' matrices, which may differ from lane to lane."""

    weights: Block
    """By moment and lane, times the moments' scale."""

    @classmethod
    def of(cls, weights: Floats, scale: float) -> "Mixture":
        return cls(lanes.as_block(np.broadcast_to(scale * weights.reshape(3, -1), (3, LANES))))

    def add_product(self, model: Model, x: Stacked, out: Stacked) -> None:
        _add_moments(model.design, self.weights, *x, *out)


@inline
def unit_value(values: UnitValues, unit: int, precision: Block) -> Block:
    signs = choose(values.columns.words[unit], like(precision, 1.0), like(precision, values.columns.off))
    return values.loading[unit] * signs  # type: ignore[no-any-return]


@kernel
def _sum_up(design: Design, values: UnitValues, factor: Floats, by_worker: Block, by_firm: Block) -> None:
    for worker in range(len(by_worker)):
        own = like(by_firm, 0.0)
        for cell in range(design.start[worker], design.start[worker + 1]):
            amount = like(by_firm, 0.0)
            for unit in range(values.start[cell], values.start[cell + 1]):
                amount += unit_value(values, unit, by_firm)
            amount *= factor[cell] if len(factor) else 1.0
            store(by_firm, design.codes[cell, 0], load(by_firm, design.codes[cell, 0]) + amount)
            own += amount
        store(by_worker, worker, own)


@kernel
def _eliminate_workers(design: Design, by_worker: Block, by_firm: Block) -> None:
    for worker in range(len(by_worker)):
        first, end, weight = design.start[worker], design.start[worker + 1], 0.0
        for cell in range(first, end):
            weight += design.weight[cell]
        mean = load(by_worker, worker) * (1.0 / weight)
        store(by_worker, worker, mean)
        for cell in range(first, end):
            store(by_firm, design.codes[cell, 0], load(by_firm, design.codes[cell, 0]) - design.weight[cell] * mean)


@kernel
def _restore_workers(design: Design, worker_effect: Block, firm_effect: Block) -> None:
    for worker in range(len(worker_effect)):
        store(worker_effect, worker, load(worker_effect, worker) - mean_fitted(design, worker, firm_effect))


@kernel
def _add_moments(design: Design, weights: Block, theta: Block, psi: Block, by_worker: Block, by_firm: Block) -> None:
    sum_theta, sum_psi, whole = wide(0.0), wide(0.0), 0.0
    for worker in range(len(theta)):
        for cell in range(design.start[worker], design.start[worker + 1]):
            sum_theta += design.weight[cell] * load(theta, worker)
            sum_psi += design.weight[cell] * load(psi, design.codes[cell, 0])
            whole += design.weight[cell]
    mean_theta, mean_psi = like(psi, sum_theta * (1.0 / whole)), like(psi, sum_psi * (1.0 / whole))
    of_worker, of_firm, of_both = (
        like(psi, load(weights, 0)),
        like(psi, load(weights, 1)),
        like(psi, 0.5 * load(weights, 2)),
    )
    for worker in range(len(theta)):
        a, own = load(theta, worker) - mean_theta, load(by_worker, worker)
        for cell in range(design.start[worker], design.start[worker + 1]):
            firm, weight = design.codes[cell, 0], design.weight[cell]
            b = load(psi, firm) - mean_psi
            own += weight * (of_worker * a + of_both * b)
            store(by_firm, firm, load(by_firm, firm) + weight * (of_firm * b + of_both * a))
        store(by_worker, worker, own)
