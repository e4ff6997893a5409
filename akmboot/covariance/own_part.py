"""The part of a cell's leverage that has a closed form, so that only the rest is left to random projection.

A cell of weight w with the row u of Z has the leverage w · u′L⁺u beyond its worker's share, where L = Z′Z. For any h,

    u′L⁺u = 2 h′u − h′Lh + E (u′ψ − h′z)²,

where z = Z′r is the score of random signs r, and ψ = L⁺z. Here h = s · D⁻¹u, with the s that leaves least to simulate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels.jit import inline, kernel
from akmboot.kernels.segments import by_segments
from akmboot.solver.design import CellDesign, cells_of
from akmboot.solver.local import LocalFit, LocalProducts

_ROUNDING = 1e-6


class OwnParts(NamedTuple):
    """Holds values by cell."""

    scale: NDArray[np.float32]
    """s."""
    unknown: NDArray[np.float32]
    """The share of the cell's room that the known part leaves."""


def find_own_parts(design: CellDesign, local: LocalFit | None) -> OwnParts:
    parts = OwnParts(np.zeros(design.n_cells, np.float32), np.ones(design.n_cells, np.float32))
    if local:
        given = design, len(local.effects), local.inverse, local.products(design.weight)
        by_segments(lambda first, end: _own_parts(*given, first, end, parts), design.start)
    return parts


@inline
def lighter_of_two(design: CellDesign, worker: int) -> int:
    """Returns the cell of less weight if the worker has just two, and otherwise −1."""
    first = int(design.start[worker])
    if design.start[worker + 1] != first + 2:
        return -1
    return first + int(design.weight[first + 1] < design.weight[first])


@kernel
def _own_parts(
    design: CellDesign,
    n_effects: int,
    inverse: NDArray[np.float64],
    products: LocalProducts,
    first: int,
    end: int,
    out: OwnParts,
) -> None:
    """With g = D⁻¹u, s is g′u / g′Lg. Two cells of one worker have the same, which the lighter gives more exactly."""
    for worker in range(first, end):
        whole, mean_square, mean_overlap, lighter = 0.0, 0.0, 0.0, lighter_of_two(design, worker)
        for cell in cells_of(design, worker):
            whole += design.weight[cell]
            mean_square += design.weight[cell] * products.with_mean[cell]
            mean_overlap += design.weight[cell] * products.overlap[cell]
        for cell in cells_of(design, worker):
            used, alone = np.uint32(lighter) if lighter >= 0 else cell, 0.0
            for effect in range(n_effects):
                alone += inverse[np.uint32(design.codes[used, effect])]
            linear = alone - 2.0 * products.overlap[used] + mean_overlap / whole
            square = products.own[used] - 2.0 * products.with_mean[used] + mean_square / whole
            if min(linear, square) > _ROUNDING * alone:
                weight = design.weight[used]
                out.scale[cell] = linear / square
                out.unknown[cell] = 1.0 - weight * linear * linear / square / (1.0 - weight / whole)
