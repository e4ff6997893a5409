"""The design of all rows, a shard at a time. Each pass over it adds up the shards' results in their order."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.execution.parts import Computed, Parts
from akmboot.execution.threads import each, on_threads
from akmboot.kernels import lanes
from akmboot.kernels.buffers import allocate
from akmboot.kernels.jit import Floats
from akmboot.kernels.lanes import LANES, Block
from akmboot.kernels.segments import offsets, ones
from akmboot.model.design import Design, add_centred_product, add_fitted, add_product, add_projection, demean, predict
from akmboot.panel.frame import joined

_MOST_SUMS = 8
"""A sum with a place for each firm is too large to have one for each shard, so neighbouring shards share it."""


@dataclass(frozen=True)
class RowDesign:
    shards: Parts[Design]
    """In these, each row is a cell."""
    size: int
    n_values: int
    n_rows: int
    is_weighted: bool

    def total(self, work: Callable[..., Any], *others: Sequence[Any]) -> Any:
        """Returns the sum of work(design, *values) over the shards, with their values in the other sequences."""
        return reduce(operator.add, each(Computed(work, self.shards, *others)))

    def added_up(self, shape: tuple[int, ...], add: Callable[..., Any], *others: Sequence[Any]) -> NDArray[Any]:
        """Does the same for add(design, *values, out), which adds a shard's part to an array of this shape."""
        count = min(n_shards := len(self.shards), _MOST_SUMS)

        def some(index: int) -> NDArray[Any]:
            (out := allocate(shape, np.float64)).fill(0.0)
            for shard in range(n_shards * index // count, n_shards * (index + 1) // count):
                add(self.shards[shard], *(values[shard] for values in others), out)
            return out

        return reduce(operator.iadd, on_threads(some, range(count)))

    @cached_property
    def weight(self) -> float:
        """That of all rows."""
        return float(self.total(lambda design: design.weight.sum()))

    def apply(self, x: Block) -> Block:
        """Returns Z′Z x."""
        return self.added_up((self.size, LANES), lambda design, out: add_product(design, x, out))

    def project(self, values: Sequence[Floats]) -> Floats:
        """Returns Z′v for one column v, which is given by shard."""
        return self.added_up((self.size,), add_projection, values)

    def about_the_mean(self, x: Block) -> Block:
        """Returns X′X x for columns less their means. Measuring from the first row makes a constant exactly zero."""

        def summed(design: Design, origin: Block) -> Block:
            add_fitted(design, x, origin, out := lanes.zeros(1))
            return out

        first = self.shards[0]
        origin = summed(first._replace(weight=np.ones(1)), lanes.zeros(1))
        mean = self.total(lambda design: summed(design, origin)) / self.weight
        return self.added_up((self.size, LANES), lambda design, out: add_centred_product(design, x, origin, mean, out))

    def sum_of_squares(self, coefficients: Floats) -> float:
        """Returns the weighted sum of squares within workers of the regressors times the coefficients."""

        def of_shard(design: Design) -> Any:
            demean(design.start, design.weight, values := predict(design, coefficients))
            return np.einsum("i,i,i", design.weight, values, values)

        return float(self.total(of_shard))

    @cached_property
    def whole(self) -> Design:
        """All rows in memory."""
        if len(self.shards) == 1:
            return self.shards[0]  # type: ignore[no-any-return]

        def of_all(name: str) -> NDArray[Any]:
            return joined(Computed(operator.attrgetter(name), self.shards), self.n_rows)

        weight = of_all("weight") if self.is_weighted else ones(self.n_rows)
        codes, values = of_all("codes"), of_all("values")
        start = offsets(np.concatenate([np.diff(design.start) for design in self.shards]))
        return Design(start, weight, codes, values, self.size)
