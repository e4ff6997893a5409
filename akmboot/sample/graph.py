"""The mobility graph: its connected sets, its cut workers, and the firms that stay linked without any one unit."""

from dataclasses import dataclass
from functools import cached_property, reduce

import igraph
import numpy as np
from numpy.typing import NDArray

from akmboot.columns.encode import Codes, combine
from akmboot.kernels.jit import Flags, Ints, inline, kernel
from akmboot.kernels.segments import count_up, places_of, renumber, sort_by_key, take
from akmboot.runtime.threads import for_each
from akmboot.solver.graph import find


@dataclass(frozen=True)
class Moves:
    """The movers' cells, as edges between a worker and a firm, sorted by worker."""

    worker: Ints
    firm: Ints
    n_workers: int
    n_firms: int

    def among(self, firms: Flags) -> "Moves":
        """Those within a connected set, whose firms are numbered anew."""
        inside = take(firms, self.firm)
        firm, count = renumber(self.firm[inside], self.n_firms)
        return Moves(self.worker[inside], firm, self.n_workers, count)

    def some(self, edges: Ints) -> "Moves":
        return Moves(take(self.worker, edges), take(self.firm, edges), self.n_workers, self.n_firms)

    def between(self, node: Codes, edges: Ints) -> tuple["Moves", Ints]:
        """Returns the graph of these edges in which each node's firms are one, and its edges' places."""
        worker, firm = take(self.worker, edges), take(node.codes, take(self.firm, edges))
        links = np.zeros(self.n_workers, np.bool_)
        links[worker[1:][(worker[1:] == worker[:-1]) & (firm[1:] != firm[:-1])]] = True
        kept = take(links, worker)
        return Moves(worker[kept], firm[kept], len(links), node.count), edges[kept]


class Backbone:
    """A small part of the mobility graph with the same connected sets and the same cut workers.

    A mover goes into a first forest if that joins firms it had not yet joined, and failing that into a second.
    Whichever mover is removed, one forest is intact and links the firms of every mover who was left out.
    So firms that the second forest joins stay linked without any one worker, and can count as one.
    """

    def __init__(self, moves: Moves, forests: int = 2) -> None:
        self._moves, self._chosen = moves, np.zeros(len(moves.worker), np.bool_)
        self._forests = np.stack([count_up(moves.n_firms)] * forests)
        _grow_forests(moves.worker, moves.firm, self._forests, self._chosen)

    def components(self, forest: int = 0) -> Ints:
        """A label for each firm: its root in this forest. The first one's trees are the connected sets."""
        root: Ints = self._forests[forest]
        while not np.array_equal(above := root[root], root):
            root = above
        return root

    @cached_property
    def merged(self) -> tuple[Moves, Ints, Ints]:
        """The graph in which such firms are one, its edges' places among the moves, and each firm's node."""
        node = Codes(*renumber(self.components(forest=1), self._moves.n_firms))
        return *self._moves.between(node, places_of(self._chosen)), node.codes

    def cut_workers(self) -> Flags:
        """For each worker, whether removing them disconnects their firms."""
        moves = self.merged[0]
        workers, worker = np.unique(moves.worker, return_inverse=True)
        edges = zip(moves.firm.tolist(), (worker + moves.n_firms).tolist(), strict=True)
        is_cut = np.zeros(moves.n_firms + len(workers), np.bool_)
        is_cut[igraph.GraphBase(len(is_cut), edges).articulation_points()] = True
        cut = np.zeros(moves.n_workers, np.bool_)
        cut[workers] = is_cut[moves.n_firms :]
        return cut


def merged_without_some(moves: Moves, unit: Ints) -> tuple[Moves, Ints, Ints]:
    """Is like `Backbone.merged`, for units that can hold several workers. `unit` is by edge.

    Firms that stay linked without each third of the units in turn stay so without any one, and can count as one.
    """

    def linked_without(third: int) -> Codes:
        edges = places_of((unit < 0) | (unit % 3 != third))
        return Codes(*renumber(Backbone(moves.some(edges), forests=1).components(), moves.n_firms))

    node = reduce(combine, for_each(linked_without, range(3)))
    return *moves.between(node, count_up(len(unit))), node.codes


def robust_classes(moves: Moves, unit: Ints) -> Ints:
    """Label firms alike if they stay connected whichever single unit is removed. Edges of unit −1 always stay.

    Labels can be compared within a connected set only.

    One search for each unit would take units × edges. Instead, halve the units again and again, adding the other
    half's edges to a union-find forest and taking them back afterwards: edges × log(units) in all. With one unit
    out, each part of the graph gets a random tag. Firms end with the same sum of tags if no unit ever parts them,
    and otherwise with probability 2⁻⁶⁴.
    """
    unit, n_units = renumber(unit, int(unit.max(initial=-1)) + 1)
    order, start = sort_by_key(unit + np.int32(1), n_units + 1)
    worker, n_workers = renumber(moves.worker, moves.n_workers)
    n_nodes = moves.n_firms + n_workers
    ends = np.stack([take(moves.firm, order), take(worker, order) + np.int32(moves.n_firms)], axis=1)
    tags = np.random.default_rng(0).integers(0, 2**64, (start[-1] - start[1], 2), np.uint64)
    signature = np.zeros(n_nodes, np.uint64)
    _sum_tags(ends, start, tags, count_up(n_nodes), np.ones(n_nodes, np.int32), np.empty(n_nodes, np.int32), signature)
    return np.unique(signature[: moves.n_firms], return_inverse=True)[1].astype(np.int32)


@kernel
def _grow_forests(worker: Ints, firm: Ints, parents: Ints, chosen: Flags) -> None:
    first = 0
    while first < len(worker):
        end = first + 1
        while end < len(worker) and worker[end] == worker[first]:
            end += 1
        for parent in parents:
            root, joined = find(parent, firm[first]), False
            for edge in range(first + 1, end):
                other = find(parent, firm[edge])
                if other != root:
                    parent[max(root, other)], root, joined = min(root, other), min(root, other), True
            if joined:
                for edge in range(first, end):
                    chosen[edge] = True
                break
        first = end


@inline
def _root(parent: Ints, node: int) -> int:
    """Paths are not shortened, so that unions can be undone."""
    while parent[node] != node:
        node = parent[node]
    return node


@kernel
def _sum_tags(
    ends: Ints, start: Ints, tags: NDArray[np.uint64], parent: Ints, size: Ints, undo: Ints, tag: NDArray[np.uint64]
) -> None:
    """Segment 0 of `start` holds the edges that always stay. A node's tag is relative to its parent's."""
    # A task joins the segments [join, join_end), after undoing all but `depth` unions, then splits [low, high).
    tasks = [(0, 0, 1, 1, len(start) - 1)]
    unions = 0
    while True:
        depth, join, join_end, low, high = tasks.pop() if tasks else (0, 0, 0, -1, -1)
        while unions > depth:
            unions -= 1
            child = undo[unions]
            tag[child] += tag[parent[child]]
            size[parent[child]] -= size[child]
            parent[child] = child
        if low < 0:
            return
        for edge in range(start[join], start[join_end]):
            child, root = _root(parent, ends[edge, 0]), _root(parent, ends[edge, 1])
            if child != root:
                if size[child] > size[root]:
                    child, root = root, child
                parent[child], undo[unions] = root, child
                size[root] += size[child]
                tag[child] -= tag[root]
                unions += 1
        if high - low == 1:
            for edge in range(start[low], start[high]):
                for side in range(2):
                    tag[_root(parent, ends[edge, side])] += tags[edge - start[1], side]
        elif high > low:
            middle = (low + high) // 2
            tasks.append((unions, low, middle, middle, high))
            tasks.append((unions, middle, high, low, middle))
