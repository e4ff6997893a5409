"""The part of a regression that is local to each cell, and so has a closed form.

Most of a firm's estimated effect is its own movers' mean wage change. That is t = D⁻¹Z′v, with D the diagonal of Z′Z,
and it takes no solve. Only the effects' dummies count: the controls get no t.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, Longs, kernel
from akmboot.kernels.lanes import Block, load, store
from akmboot.kernels.segments import in_shares, owners, sort_by_key
from akmboot.solver.design import CellDesign, cells_of

_MOST_CELLS = 50
"""The closed forms look at every two cells of a worker. If a cell's worker has more on average, they do not pay."""
_ROUNDING = 1e-9


class LocalProducts(NamedTuple):
    """Holds values by cell. With x the cell's dummies, x̄ its worker's mean of them, and errors v of given variances:"""

    own: Floats
    """E (x′t)²."""
    with_mean: Floats
    """E (x′t)(x̄′t)."""
    overlap: Floats
    """x′D⁻¹x̄."""
    first_pair: Longs
    pairs: NDArray[np.float32]
    """Some cells have E (x′t)(x′t) with each cell of their worker, from `first_pair` on. It is −1 for the others."""


@dataclass(frozen=True)
class LocalFit:
    design: CellDesign
    effects: tuple[int, ...]
    """The design's sets of dummies that are effects. The compiler knows a tuple's length, and unrolls the loops."""
    inverse: Floats
    """D⁻¹, and 0 for a column that varies within no worker."""

    @classmethod
    def of(cls, design: CellDesign, n_effects: int) -> "LocalFit | None":
        if not design.n_cells or _count_pairs(design.start) > _MOST_CELLS * design.n_cells:
            return None
        diagonal, held = np.zeros((2, design.size))
        _diagonal(design, n_effects, held, diagonal)
        return cls(design, tuple(range(n_effects)), np.divide(1.0, diagonal, out=diagonal, where=diagonal > 0))

    def solve(self, scores: Block) -> Block:
        """Returns t, from Z′v."""
        _scale_rows(scores, self.inverse, out := lanes.empty(len(self.inverse), scores.dtype))
        return out

    def products(self, variance: Floats, paired: Ints | None = None) -> LocalProducts:
        """Takes the variance of each cell's summed error, which may be negative, and the cells that need `pairs`.

        The cells' errors are independent.
        """
        design, worker = self.design, owners(self.design.start)
        first_pair, n_pairs = np.empty(0, np.int64), 0
        if paired is not None and len(paired):
            sizes, first_pair = np.diff(design.start)[worker[paired]], np.full(design.n_cells, -1)
            first_pair[paired], n_pairs = np.cumsum(sizes) - sizes, int(sizes.sum())
        own, with_mean, overlap = np.zeros((design.n_cells, 3)).T
        found = LocalProducts(own, with_mean, overlap, first_pair, np.zeros(n_pairs, np.float32))

        def add(effect: int) -> None:
            cells, start = sort_by_key(np.ascontiguousarray(design.codes[:, effect]), design.size)
            given = design, self.effects, self.inverse, variance, worker, effect, cells, start

            def of_columns(first: int, end: int) -> None:
                _add_products(*given, first, end, np.zeros(design.size), np.zeros(design.size, np.int32), found)

            in_shares(of_columns, start)

        for effect in self.effects:
            add(effect)
        return found


@kernel
def _count_pairs(start: Ints) -> int:
    count = 0
    for worker in range(len(start) - 1):
        count += (start[worker + 1] - start[worker]) ** 2
    return count


@kernel
def _diagonal(design: CellDesign, n_effects: int, held: Floats, out: Floats) -> None:
    """A worker with the weight w of W in a column adds w (1 − w / W) to it."""
    for worker in range(len(design.start) - 1):
        whole = 0.0
        for cell in cells_of(design, worker):
            whole += design.weight[cell]
            for effect in range(n_effects):
                held[np.uint32(design.codes[cell, effect])] += design.weight[cell]
        for cell in cells_of(design, worker):
            for effect in range(n_effects):
                column = np.uint32(design.codes[cell, effect])
                room = 1.0 - held[column] / whole
                out[column] += held[column] * room * (room > _ROUNDING)
                held[column] = 0.0


@kernel
def _scale_rows(x: Block, scale: Floats, out: Block) -> None:
    for row in range(len(out)):
        store(out, row, scale[row] * load(x, row))


@kernel
def _add_products(
    design: CellDesign,
    effects: tuple[int, ...],
    inverse: Floats,
    variance: Floats,
    worker: Ints,
    effect: int,
    cells: Ints,
    start: Ints,
    first: int,
    end: int,
    row: Floats,
    filled_for: Ints,
    out: LocalProducts,
) -> None:
    """For one column after another, builds its `row` of the covariance of Z′v, and reads it for the column's cells."""
    weight, codes, n_effects = design.weight, design.codes, len(effects)
    for column in range(first, end):
        own_places = range(np.uint32(start[column]), np.uint32(start[column + 1]))
        for place in own_places:
            cell = np.uint32(cells[place])
            whole, summed = 0.0, 0.0
            for other in cells_of(design, worker[cell]):
                whole += weight[other]
                summed += variance[other]
            per_weight = 1.0 / whole
            share = weight[cell] * per_weight
            for other in cells_of(design, worker[cell]):
                its_share = weight[other] * per_weight
                amount = variance[cell] * ((other == cell) - its_share) - share * (variance[other] - summed * its_share)
                for each in range(n_effects):
                    at = np.uint32(codes[other, each])
                    row[at] = amount + row[at] * (filled_for[at] == column + 1)
                    filled_for[at] = column + 1
        for place in own_places:
            cell = np.uint32(cells[place])
            whole, own, with_all, held = 0.0, 0.0, 0.0, 0.0
            pair = out.first_pair[cell] if len(out.first_pair) else -1
            for other in cells_of(design, worker[cell]):
                amount = 0.0
                for each in range(n_effects):
                    amount += row[np.uint32(codes[other, each])] * inverse[np.uint32(codes[other, each])]
                if pair >= 0:
                    out.pairs[pair] += inverse[column] * amount
                    pair += 1
                whole += weight[other]
                own += amount * (other == cell)
                with_all += amount * weight[other]
                held += weight[other] * (codes[other, effect] == column)
            scale = inverse[column] / whole
            out.own[cell] += inverse[column] * own
            out.with_mean[cell] += scale * with_all
            out.overlap[cell] += scale * held
