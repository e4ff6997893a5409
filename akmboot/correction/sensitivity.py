"""B's diagonal: how much each cell's error variance adds to the bias of the three main moments (KSS Algorithm 3).

With A = A₁′A₂, a cell's entry of B = X S⁻ A S⁻ X′ is the mean over columns r of (x′S⁻A₁′r)(x′S⁻A₂′r). The bootstrap
never needs it. KSS's own estimator and the standard errors do.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.execution.runtime import Runtime, add_arrays
from akmboot.kernels import lanes
from akmboot.kernels.buffers import allocate
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import Block, like, load, store, total, wide
from akmboot.kernels.segments import count_up
from akmboot.model.cg import Accuracy
from akmboot.model.columns import Draws, Source, Stream
from akmboot.model.design import Design, ErrorBlock, fitted, mean_fitted, scatter, summed_error
from akmboot.model.fit import Model


@dataclass(frozen=True)
class _Project:
    model: Model
    source: Source
    accuracy: Accuracy

    @cached_property
    def _by_cell(self) -> tuple[Floats, Ints]:
        return np.sqrt(self.model.design.weight), count_up(self.model.design.n_cells)

    def __call__(self, index: int) -> tuple[NDArray[Any]]:
        design, dtype = self.model.design, self.accuracy.dtype
        own, sides = lanes.empty(design.n_workers, dtype), [lanes.zeros(design.size, dtype) for _ in range(2)]
        _right_hand_sides(design, ErrorBlock(*self._by_cell, self.source.block(index)), own, *sides)
        of_workers, of_firms = (self.model.system.solve(side, self.accuracy.tolerance) for side in sides)
        _products(design, own, of_workers, of_firms, out := allocate((design.n_cells, 3), dtype))
        return (out,)


def moment_scale(model: Model, n_rows: int) -> float:
    """Turns a weighted sum of centred products over the whole sample into a moment."""
    return n_rows / (n_rows - 1) / float(model.design.weight.sum())


def own_sensitivities(model: Model, n_rows: int, draws: Draws, runtime: Runtime) -> Floats:
    """By cell, x′S⁻AS⁻x for var_worker, var_firm and cov_worker_firm."""
    source = draws.source(model.design.n_cells, Stream.SENSITIVITIES)
    task = _Project(model, source.uncounted(), draws.accuracy(model.system))
    (sums,) = runtime.total("sensitivities", task, source.n_blocks, add_arrays)
    return np.asarray(sums, np.float64) * (moment_scale(model, n_rows) / (source.draws or 1))


@kernel
def _right_hand_sides(design: Design, signs: ErrorBlock, own: Block, of_workers: Block, of_firms: Block) -> None:
    """A₁′r and A₂′r, with the workers eliminated. `own` gets the part of each worker's θ that this sets aside."""
    amount, whole = wide(0.0), 0.0
    for cell in range(len(design.weight)):
        amount += summed_error(signs, cell, own)
        whole += design.weight[cell]
    mean = like(own, amount * (1.0 / whole))
    for worker in range(len(own)):
        first, end = design.start[worker], design.start[worker + 1]
        value, weight = like(own, 0.0), 0.0
        for cell in range(first, end):
            centred, firm = summed_error(signs, cell, own) - design.weight[cell] * mean, design.codes[cell, 0]
            store(of_firms, firm, load(of_firms, firm) + centred)
            value += centred
            weight += design.weight[cell]
        value *= 1.0 / weight
        store(own, worker, value)
        for cell in range(first, end):
            scatter(design, cell, -design.weight[cell] * value, of_workers)


@kernel
def _products(design: Design, own: Block, of_workers: Block, of_firms: Block, out: NDArray[Any]) -> None:
    for worker in range(len(own)):
        first_shift = load(own, worker) - mean_fitted(design, worker, of_workers)
        second_mean = mean_fitted(design, worker, of_firms)
        for cell in range(design.start[worker], design.start[worker + 1]):
            a, b = fitted(design, cell, of_workers) + first_shift, fitted(design, cell, of_firms) - second_mean
            out[cell, 0], out[cell, 1], out[cell, 2] = total(a * a), total(b * b), total(a * b)
