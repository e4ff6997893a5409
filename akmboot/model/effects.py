"""The solver for the firms together with any further effects."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import count_up, sum_by
from akmboot.runtime.parts import Store
from akmboot.sample.cells import Cells
from akmboot.sample.order import Layout
from akmboot.solver.border import BorderedSystem, build_border, count_iterated
from akmboot.solver.cg import Accuracy, System
from akmboot.solver.design import CellDesign, two_way, white_noise
from akmboot.solver.gram import build_gram
from akmboot.solver.laplacian import CLOSELY, Laplacian, build_laplacian, cheapest_accuracy, spread_of
from akmboot.solver.levels import LevelSystem, level_system
from akmboot.solver.passes import RowDesign


def effects_design(cells: Cells, weight: Floats) -> CellDesign:
    """Returns the dummies by cell. Every firm and level has a column, so each effect leaves one constant free."""
    if not cells.n_levels:
        return two_way(cells.cell_start, weight, cells.firm, cells.n_firms)
    return CellDesign(cells.cell_start, weight, cells.columns(), np.empty((len(weight), 0)), cells.column_start[-1])


def _with_further(firms: Laplacian, active: CellDesign, layout: Layout) -> BorderedSystem | LevelSystem:
    """Effects with many levels are iterated with the firms. After selection, one level of each is redundant."""
    start = layout.cells.column_start[1:]
    system: System = firms
    if count := count_iterated(start, firms.size):
        design = active._replace(codes=np.ascontiguousarray(active.codes[:, : count + 1]), size=start[count])
        kept, gram = ~np.isin(count_up(design.size), start)[firms.size :], build_gram(design, layout.n_linking)
        system = level_system(firms, gram, design, start[: count + 1], kept)
        if system.size == active.size:
            return system
    by_cell = RowDesign(
        Store().keep([active]), active.size, 0, active.n_cells, True, np.array([[0, firms.size - 1]], np.int32)
    )
    return build_border(system, by_cell)[0]


def build_solvers(design: CellDesign, layout: Layout, is_arranged: bool = True) -> tuple[Laplacian, System, int]:
    """Returns the solver for the firms alone, the one for all of the design, and the iterations that a draw takes.

    Unless the layout `is_arranged` for these very firms, their communities are looked for again.
    """
    cells = layout.cells
    firms = build_laplacian(
        two_way(design.start, design.weight, cells.firm, cells.n_firms),
        layout.n_linking,
        layout.community if is_arranged else None,
    )
    if not cells.n_levels:
        return firms, firms, firms.iterations
    active, size = design.first_workers(layout.n_active), column_weights(design)
    system, noise = _with_further(firms, active, layout), white_noise(active)

    def trial(accuracy: Accuracy, limit: int | None = None) -> tuple[Floats, int]:
        x, iterations = system.solve_counting(lanes.as_block(noise, accuracy.dtype), accuracy.tolerance, limit)
        return np.array([spread_of(x[a:b], size[a:b]) for a, b in pairwise(cells.column_start)]), iterations

    accuracy, iterations = cheapest_accuracy(trial, *trial(CLOSELY), active.weight)
    return firms, replace(system, for_draws=accuracy), iterations


def column_weights(design: CellDesign) -> Floats:
    """Returns the weight of the rows of each firm and level."""
    return np.asarray(sum(sum_by(np.ascontiguousarray(own), design.weight, design.size) for own in design.codes.T))
