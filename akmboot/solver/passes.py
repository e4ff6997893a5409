"""The design of all rows, a shard at a time. Each pass over it adds up the shards' results in their order."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from akmboot.columns.frame import joined
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, inline, kernel
from akmboot.kernels.lanes import LANES, Block, like, load, store
from akmboot.kernels.segments import offsets, ones, read_only
from akmboot.runtime.buffers import allocate
from akmboot.runtime.parts import Computed, Parts
from akmboot.runtime.threads import map_in_order
from akmboot.solver.design import (
    CellDesign,
    add_centred_product,
    add_fitted,
    add_product,
    add_projection,
    cells_of,
    demean,
    predict,
    scatter,
)

T = TypeVar("T")

_MOST_SUMS = 8
"""A sum with a place for each firm is too large to have one for each shard, so neighbouring shards share it."""


@dataclass(frozen=True)
class RowDesign:
    shards: Parts[CellDesign]
    """In these, each row is a cell."""
    size: int
    n_values: int
    n_rows: int
    is_weighted: bool
    firms: Ints
    """For each shard, the first and the last firm that it has. Stayers are in order of firm, so theirs are few."""

    def total(self, work: Callable[..., Any], *others: Sequence[Any]) -> Any:
        """Returns the sum of work(design, *values) over the shards, with their values in the other sequences."""
        return reduce(operator.add, map_in_order(work, self.shards, *others, on=self.shards.store.workers))

    def in_sums(
        self, shape: tuple[int, ...], add: Callable[..., T], *others: Sequence[Any]
    ) -> tuple[NDArray[Any], list[T]]:
        """Calls add(design, *values, out) to add each shard's part to an array. Returns it, and their results."""
        shards, firms, count = self.shards, self.firms, min(len(self.shards), _MOST_SUMS)

        def some(index: int) -> tuple[NDArray[Any], tuple[slice, slice], list[T]]:
            own = range(len(shards) * index // count, len(shards) * (index + 1) // count)
            touched = slice(firms[own, 0].min(), firms[own, 1].max() + 1), slice(firms.max() + 1, None)
            out = allocate(shape, np.float64)
            for rows in touched if index else [slice(None)]:
                out[rows] = 0.0
            return out, touched, [add(shards[shard], *(values[shard] for values in others), out) for shard in own]

        total: NDArray[Any] | None = None
        results = list[T]()
        for part, touched, more in map_in_order(some, range(count), on=shards.store.workers):
            if total is None:
                total = part
            else:
                for rows in touched:
                    total[rows] += part[rows]
            results += more
            del part
        assert total is not None
        return total, results

    @cached_property
    def weight(self) -> float:
        """That of all rows."""
        return float(self.total(lambda design: design.weight.sum()))

    def apply(self, x: Block) -> Block:
        """Returns Z′Z x."""

        def add(design: CellDesign, out: Block) -> None:
            add_product(design, x, out)

        return self.in_sums((self.size, LANES), add)[0]

    def cross_products(self, units: Block, outcomes: Sequence[Floats] | None) -> tuple[Block, Floats]:
        """Returns Z′ times combinations of the last columns and the outcome, which has the last row of `units`.

        Also returns each numeric column's weighted sum of squares.
        """

        def add(design: CellDesign, outcome: Floats, out: Block) -> Floats:
            longest, squares = int(np.diff(design.start).max(initial=0)), np.zeros(design.values.shape[1])
            _add_cross_products(design, units, read_only(outcome), lanes.empty(longest), squares, out)
            return squares

        products, squares = self.in_sums((self.size, LANES), add, outcomes or [np.empty(0)] * len(self.shards))
        return products, np.sum(squares, axis=0)

    def project(self, values: Sequence[Floats]) -> Floats:
        """Returns Z′v for one column v, which is given by shard."""
        return self.in_sums((self.size,), add_projection, values)[0]

    def about_the_mean(self, x: Block) -> Block:
        """Returns X′X x for columns less their means. Measuring from the first row makes a constant exactly zero."""

        def summed(design: CellDesign, origin: Block) -> Block:
            add_fitted(design, x, origin, out := lanes.zeros(1))
            return out

        first = self.shards[0]
        origin = summed(first._replace(weight=np.ones(1)), lanes.zeros(1))
        mean = self.total(lambda design: summed(design, origin)) / self.weight
        return self.in_sums((self.size, LANES), lambda design, out: add_centred_product(design, x, origin, mean, out))[
            0
        ]

    def sum_of_squares(self, coefficients: Floats) -> float:
        """Returns the weighted sum of squares within workers of the regressors times the coefficients."""

        def of_shard(design: CellDesign) -> Any:
            demean(design.start, design.weight, values := predict(design, coefficients))
            return np.einsum("i,i,i", design.weight, values, values)

        return float(self.total(of_shard))

    @cached_property
    def whole(self) -> CellDesign:
        """All rows in memory."""
        if len(self.shards) == 1:
            return self.shards[0]  # type: ignore[no-any-return]

        def of_all(name: str) -> NDArray[Any]:
            return joined(Computed(operator.attrgetter(name), self.shards), self.n_rows)

        weight = of_all("weight") if self.is_weighted else ones(self.n_rows)
        codes, values = of_all("codes"), of_all("values")
        start = offsets(np.concatenate([np.diff(design.start) for design in self.shards]))
        return CellDesign(start, weight, codes, values, self.size)


@inline
def _combined(design: CellDesign, units: Block, outcome: Floats, cell: Any) -> Any:
    n_values, first = design.values.shape[1], design.size + 1 - len(units)
    value = (outcome[cell] if len(outcome) else 0.0) * load(units, len(units) - 1)
    for term in range(1, design.codes.shape[1]):
        if design.codes[cell, term] >= first:
            value += load(units, design.codes[cell, term] - first)
    for term in range(n_values):
        value += design.values[cell, term] * load(units, len(units) - 1 - n_values + term)
    return value


@kernel
def _add_cross_products(
    design: CellDesign, units: Block, outcome: Floats, values: Block, squares: Floats, out: Block
) -> None:
    for worker in range(len(design.start) - 1):
        # Measuring from the first row makes a regressor that is constant within the worker exactly zero.
        first = np.uint32(design.start[worker])
        origin, mean, whole = _combined(design, units, outcome, first), like(out, 0.0), 0.0
        for cell in cells_of(design, worker):
            value = _combined(design, units, outcome, cell) - origin
            store(values, cell - first, value)
            mean += design.weight[cell] * value
            whole += design.weight[cell]
            for term in range(len(squares)):
                squares[term] += design.weight[cell] * design.values[cell, term] ** 2
        mean *= 1.0 / whole
        for cell in cells_of(design, worker):
            scatter(design, cell, design.weight[cell] * (load(values, cell - first) - mean), out)
