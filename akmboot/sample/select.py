"""The selection rules: which cells stay so that the effects are identified, also without any one unit."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import by_segments, count_up, places_of, sum_by, take
from akmboot.runtime.threads import both
from akmboot.sample.cells import Cells
from akmboot.sample.graph import Backbone, Moves, merged_without_some, robust_classes
from akmboot.sample.pairs import cut_pairs

_UNSEEN, _IN_DOUBT = -1, -2


@dataclass(frozen=True)
class Selection:
    connected: Flags
    """For each firm, whether it is in the largest connected set."""
    kept: Flags
    """For each cell."""


@dataclass(frozen=True)
class Careers:
    """Flags for each worker, over the cells that are kept."""

    has_one_row: Flags
    is_mover: Flags
    in_one_cluster: Flags

    @classmethod
    def of(cls, cells: Cells, cluster: Ints, keep: Flags) -> "Careers":
        flags, by_cell = np.empty((3, cells.n_workers), np.bool_), (cells.sizes, cells.firm, cluster, keep)
        by_segments(lambda low, high: _describe(cells.cell_start, *by_cell, low, high, flags), cells.cell_start)
        return cls(*flags)


def _largest(label: Ints, rows_by_firm: Floats) -> Flags:
    """The firms of the class with most firms, then most rows, then the smallest identifier."""
    present = rows_by_firm > 0
    if not present.any():
        return present
    firms, rows = np.bincount(label, present), np.bincount(label, rows_by_firm)
    best = firms == firms.max()
    best &= rows == rows[best].max()
    largest: Flags = present & (label == label[np.argmax(present & best[label])])
    return largest


def _rows_by_firm(cells: Cells, keep: Flags) -> Floats:
    return sum_by(cells.firm, cells.sizes * keep, cells.n_firms)


def _units_in_doubt(cells: Cells, cluster: Ints, careers: Careers, edges: Ints, cut: Flags) -> Ints:
    """The unit of each edge, or −1 where its removal cannot disconnect firms."""
    worker, unit = take(cells.worker, edges), take(cluster, edges)
    n_clusters = int(cluster.max()) + 1
    row_by_row = np.flatnonzero((unit < 0) | take(careers.in_one_cluster, worker))
    one_row = cells.sizes[edges[row_by_row]] == 1
    unit[row_by_row] = np.where(one_row, n_clusters + count_up(len(row_by_row)), -1)
    _forget_safe_units(unit, worker, cut, np.full(n_clusters + len(row_by_row), _UNSEEN, np.int32))
    return unit


def select(cells: Cells, rule: str, drop_stayers: bool) -> Selection:
    """Repeat the rule's steps until nothing changes (AZ appendix A; for `worker`, KSS Algorithms 1 and 2)."""
    cluster = cells.cluster_of("observation" if rule == "connected" else rule)
    keep, connected = np.ones(len(cells.firm), np.bool_), None
    firms_settled = False
    while True:
        careers = Careers.of(cells, cluster, keep)
        if drop_stayers:
            keep &= take(careers.is_mover, cells.worker)
        elif rule != "connected":
            keep &= take(~careers.has_one_row, cells.worker)
        if firms_settled and connected is not None:
            return Selection(connected, keep)
        edges = places_of(keep & take(careers.is_mover, cells.worker))
        moves = Moves(take(cells.worker, edges), take(cells.firm, edges), cells.n_workers, cells.n_firms)
        backbone, rows_by_firm = both(partial(Backbone, moves), partial(_rows_by_firm, cells, keep))
        firms = _largest(backbone.components(), rows_by_firm)
        connected = firms if connected is None else connected
        keep &= take(firms, cells.firm)
        if rule == "connected" or not keep.any():
            return Selection(connected, keep)

        if rule in ("worker", "two_workers"):
            cut = backbone.cut_workers()
            # Pairs are looked for only once the graph is connected, and stays so without any one worker.
            if rule == "two_workers" and not (keep & take(cut, cells.worker)).any():
                cut = cut_pairs(moves.among(firms))
            failing = take(cut, cells.worker)
        else:
            if rule == "cluster":
                unit = _units_in_doubt(cells, cluster, careers, edges, backbone.cut_workers())
                moves, places, node = merged_without_some(moves, unit)
                unit = take(unit, places)
            else:  # Each unit lies within one worker.
                moves, places, node = backbone.merged
                unit = _units_in_doubt(cells, cluster, careers, take(edges, places), backbone.cut_workers())
            failing = take(~_largest(take(robust_classes(moves, unit), node), rows_by_firm * firms), cells.firm)
        if not (keep & failing).any():
            return Selection(connected, keep)
        keep &= ~failing
        # Where a unit is one edge, a class holds the paths that link it, so another search would find nothing.
        firms_settled = rule in ("observation", "match")


def select_workers(cells: Cells, rule: str) -> Selection:
    """Returns the one-way model's sample: the workers who keep a row without any one unit of the rule."""
    careers = Careers.of(cells, cells.cluster, np.ones(len(cells.firm), np.bool_))
    kept = ~(careers.in_one_cluster if rule == "cluster" else careers.has_one_row) | (rule == "connected")
    if np.count_nonzero(kept) < 2:
        unit = "in more than one cluster" if rule == "cluster" else "more than once"
        raise DataError(f"Fewer than two workers are seen {unit}.", "Check data.worker and errors.cluster.")
    return Selection(np.ones(1, np.bool_), take(kept, cells.worker))


@kernel
def _describe(
    cell_start: Ints, sizes: Ints, firm: Ints, cluster: Ints, keep: Flags, low: int, high: int, flags: Flags
) -> None:
    for worker in range(low, high):
        rows, first, moves, changes_cluster = 0, -1, False, False
        for cell in range(cell_start[worker], cell_start[worker + 1]):
            if keep[cell]:
                first = cell if first < 0 else first
                rows += sizes[cell]
                moves |= firm[cell] != firm[first]
                changes_cluster |= cluster[cell] != cluster[first]
        flags[0, worker], flags[1, worker], flags[2, worker] = rows == 1, moves, not changes_cluster


@kernel
def _forget_safe_units(unit: Ints, worker: Ints, cut: Flags, only_worker: Ints) -> None:
    """A unit inside one worker can only be a cut if that worker is one."""
    for edge in range(len(unit)):
        if unit[edge] >= 0:
            seen = only_worker[unit[edge]]
            safe = not cut[worker[edge]] and (seen == _UNSEEN) | (seen == worker[edge])
            only_worker[unit[edge]] = worker[edge] if safe else _IN_DOUBT
    for edge in range(len(unit)):
        if unit[edge] >= 0 and only_worker[unit[edge]] != _IN_DOUBT:
            unit[edge] = -1
