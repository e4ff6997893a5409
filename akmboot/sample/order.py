"""An order in which linked firms are neighbours and workers follow their firms, so that memory is read in runs.

The communities that give the order also serve the solver as its coarse level.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes
from akmboot.kernels.jit import Ints
from akmboot.kernels.segments import count_up, places_of, renumber, sort_by_key, take, take_segments
from akmboot.sample.cells import Cells
from akmboot.solver.communities import find_communities


@dataclass(frozen=True)
class Layout:
    """Connected cells whose firms are numbered without gaps, community by community.

    Movers come first, and then the *switchers*: stayers whose firm effect or level of a further effect changes.
    """

    cells: Cells
    n_movers: int
    community: Ints
    """For each firm."""
    n_switchers: int = 0
    employer: Ints | None = None
    """For each firm, if an employer has several firm effects. A mover is then a worker with several employers."""
    n_within_employers: int = 0
    """How many of the switchers, from the first, have several firm effects."""

    @property
    def n_linking(self) -> int:
        """How many workers, from the first, have several firm effects. They are the graph's edges."""
        return self.n_movers + self.n_within_employers

    @property
    def by_employer(self) -> Cells:
        """The cells with each firm's employer in its place, so that their matches are the jobs."""
        return self.cells if self.employer is None else replace(self.cells, firm=take(self.employer, self.cells.firm))

    @property
    def n_active(self) -> int:
        """How many workers, from the first, bear on other effects than their own."""
        return self.n_movers + self.n_switchers

    def of_workers(self, first: int, end: int) -> "Layout":
        ends = np.array([self.n_movers, self.n_linking, self.n_active])
        n_movers, n_linking, n_active = np.clip(ends - first, 0, end - first).tolist()
        cells = self.cells.of_workers(first, end)
        return Layout(cells, n_movers, self.community, n_active - n_movers, self.employer, n_linking - n_movers)


def _near_firms(level: Ints, count: int, firm: Ints) -> Codes:
    """Numbers a further effect's levels without gaps, in the order of the mean number of their cells' firms."""
    level, count = renumber(level, count, in_place=True)
    (number := np.empty(count, np.int32))[np.argsort(np.bincount(level, firm) / np.bincount(level), kind="stable")] = (
        count_up(count)
    )
    return Codes(take(number, level), count)


def arrange(cells: Cells, chosen: Ints, employer: Ints | None = None) -> tuple[Layout, Ints]:
    """Lays out the chosen cells, which are sorted and form a connected set. Also returns them in their new order.

    `employer` is by firm, and an employer's firms must have neighbouring numbers.
    """
    firm, n_firms = renumber(take(cells.firm, chosen), cells.n_firms, in_place=True)
    worker = take(cells.worker, chosen)
    same_worker = worker[1:] == worker[:-1]
    steps = places_of(same_worker & (firm[1:] != firm[:-1]))
    ends = take(firm, steps), take(firm[1:], steps)
    edges, edge_start = sort_by_key(np.concatenate(ends), n_firms)  # Parallel edges may stay apart.
    moves = np.ones(len(edges)), take(np.concatenate(ends[::-1]), edges), edge_start
    del worker, steps, ends, edges
    levels, coarse = find_communities(sparse.csr_array(moves, (n_firms, n_firms)))
    del moves
    firm_order = np.lexsort(levels)
    new_number = np.empty(n_firms, np.int32)
    new_number[firm_order] = count_up(n_firms)
    firm = take(new_number, firm)

    start = places_of(np.r_[True, ~same_worker, True])
    home = take(firm, start[:-1])
    last = take(firm, start[1:] - np.int32(1))
    stays = has_one_firm = home == last
    if employer is not None:
        of_cell = take(employer, take(cells.firm, chosen))
        (employer := np.empty(n_firms, np.int32))[firm] = renumber(of_cell, int(of_cell.max()) + 1)[0]
        stays = take(employer, home) == take(employer, last)
    further = [_near_firms(take(own.codes, chosen), own.count, firm) for own in cells.further]
    is_settled, workers = has_one_firm.copy(), count_up(len(stays))
    for own in further:  # Stayers with the same firm and levels become neighbours.
        lowest = np.minimum.reduceat(own.codes, start[:-1])
        is_settled &= lowest == np.maximum.reduceat(own.codes, start[:-1])
        workers = take(workers, sort_by_key(take(lowest, workers), own.count)[0])
    place = home + np.int32(n_firms) * (stays.astype(np.int32) + has_one_firm + is_settled)
    by_place = sort_by_key(take(place, workers) if further else place, 4 * n_firms)[0]
    order, cell_start = take_segments(start, take(workers, by_place) if further else by_place)
    further = [Codes(take(own.codes, order), own.count) for own in further]
    firm, order = take(firm, order), take(chosen, order)
    arranged = Cells(take(cells.sizes, order), cell_start, firm, take(cells.cluster, order), n_firms).with_levels(
        further
    )
    community = np.cumsum(np.diff(coarse[firm_order], prepend=coarse[firm_order[0]]) != 0, dtype=np.int32)
    n_movers, n_switchers, n_within = (
        int(np.count_nonzero(flags)) for flags in (~stays, stays & ~is_settled, stays & ~has_one_firm)
    )
    return Layout(arranged, n_movers, community, n_switchers, employer, n_within), order
