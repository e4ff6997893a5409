"""The part of a cell's leverage that has a closed form, so that only the rest is left to random projection.

A cell of weight w with the row u of Z has the leverage w · u′L⁺u beyond its worker's share, where L = Z′Z. For any h,

    u′L⁺u = 2 h′u − h′Lh + E (u′ψ − h′z)²,

where z = Z′r is the score of random signs r, and ψ = L⁺z. Here h = s · D⁻¹u, with the s that leaves least to simulate.
The same holds for the matrix of a cluster whose cells are all one worker's.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.projection import SmallClusters
from akmboot.kernels.jit import Flags, Floats, Ints, Longs, inline, kernel
from akmboot.kernels.segments import by_segments, owners, spread, take
from akmboot.solver.design import CellDesign, cells_of
from akmboot.solver.local import LocalFit, LocalProducts

_ROUNDING = 1e-6


class OwnParts(NamedTuple):
    scale: NDArray[np.float32]
    """For each cell, s."""
    unknown: NDArray[np.float32]
    """For each cell, the share of its room that the known part leaves."""
    of_blocks: NDArray[np.float32]
    """As `SignSums.known` has it."""


def find_own_parts(design: CellDesign, local: LocalFit | None, blocks: SmallClusters) -> OwnParts:
    parts = OwnParts(np.zeros(design.n_cells, np.float32), np.ones(design.n_cells, np.float32), np.empty(0, np.float32))
    if not local:
        return parts
    worker = take(owners(design.start), blocks.cells) if len(blocks.cells) else blocks.cells
    in_one_worker = worker[blocks.start[:-1]] == worker[blocks.start[1:] - 1]
    products = local.products(design.weight, blocks.cells[spread(in_one_worker, blocks.start)])
    given = design, len(local.effects), local.inverse, products
    by_segments(lambda first, end: _own_parts(*given, first, end, parts), design.start)
    if in_one_worker.any():
        parts = parts._replace(of_blocks=np.zeros(blocks.storage[-1], np.float32))
        members = *given, blocks.cells, worker, blocks.start, blocks.storage, in_one_worker
        by_segments(lambda first, end: _own_blocks(*members, first, end, parts), blocks.start)
    return parts


@inline
def lighter_of_two(design: CellDesign, worker: int) -> int:
    """Returns the cell of less weight if the worker has just two, and otherwise −1."""
    first = int(design.start[worker])
    if design.start[worker + 1] != first + 2:
        return -1
    return first + int(design.weight[first + 1] < design.weight[first])


@inline
def _means(design: CellDesign, products: LocalProducts, worker: int) -> tuple[float, float, float]:
    """Returns the worker's weight, E (x̄′t)² and x̄′D⁻¹x̄."""
    whole, square, overlap = 0.0, 0.0, 0.0
    for cell in cells_of(design, worker):
        whole += design.weight[cell]
        square += design.weight[cell] * products.with_mean[cell]
        overlap += design.weight[cell] * products.overlap[cell]
    return whole, square / whole, overlap / whole


@kernel
def _own_parts(
    design: CellDesign,
    n_effects: int,
    inverse: Floats,
    products: LocalProducts,
    first: int,
    end: int,
    out: OwnParts,
) -> None:
    """With g = D⁻¹u, s is g′u / g′Lg. Two cells of one worker have the same, which the lighter gives more exactly."""
    for worker in range(first, end):
        (whole, mean_square, mean_overlap), lighter = _means(design, products, worker), lighter_of_two(design, worker)
        for cell in cells_of(design, worker):
            used, alone = np.uint32(lighter) if lighter >= 0 else cell, 0.0
            for effect in range(n_effects):
                alone += inverse[np.uint32(design.codes[used, effect])]
            linear = alone - 2.0 * products.overlap[used] + mean_overlap
            square = products.own[used] - 2.0 * products.with_mean[used] + mean_square
            if min(linear, square) > _ROUNDING * alone:
                weight = design.weight[used]
                out.scale[cell] = linear / square
                out.unknown[cell] = 1.0 - weight * linear * linear / square / (1.0 - weight / whole)


@kernel
def _own_blocks(
    design: CellDesign,
    n_effects: int,
    inverse: Floats,
    products: LocalProducts,
    cells: Ints,
    worker: Ints,
    start: Ints,
    storage: Longs,
    in_one_worker: Flags,
    first: int,
    end: int,
    out: OwnParts,
) -> None:
    """Between two cells, the known part is (s₁ + s₂) u₁′D⁻¹u₂ − s₁s₂ g₁′Lg₂."""
    for block in range(first, end):
        if not in_one_worker[block]:
            continue
        owner, size = worker[start[block]], start[block + 1] - start[block]
        whole, mean_square, mean_overlap = _means(design, products, owner)
        for i in range(size):
            for j in range(i + 1):
                one, other, shared = cells[start[block] + i], cells[start[block] + j], 0.0
                for effect in range(n_effects):
                    column = design.codes[one, effect]
                    shared += inverse[column] * (column == design.codes[other, effect])
                linear = shared - products.overlap[one] - products.overlap[other] + mean_overlap
                together = products.pairs[products.first_pair[one] + other - design.start[owner]]
                square = together - products.with_mean[one] - products.with_mean[other] + mean_square
                known = (out.scale[one] + out.scale[other]) * linear - out.scale[one] * out.scale[other] * square
                root = np.sqrt(design.weight[one] * design.weight[other])
                room = (i == j) - root / whole
                out.of_blocks[storage[block] + i * (size + 1) + j] = room - root * known
                out.of_blocks[storage[block] + j * (size + 1) + i + 1] = room
