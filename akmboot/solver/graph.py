"""A weighted graph, and the product with its Laplacian."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, inline, kernel
from akmboot.kernels.lanes import AHEAD, Block, like, load, prefetch, store, wide
from akmboot.kernels.segments import by_segments, count_up, owners, segment_totals

_NODES_AHEAD = np.uint64(2000)


@dataclass(frozen=True)
class Graph:
    matrix: sparse.csr_array
    """Symmetric."""

    @property
    def size(self) -> int:
        return int(self.matrix.shape[0])

    @cached_property
    def degree(self) -> Floats:
        return segment_totals(self.matrix.indptr, self.matrix.data)

    @cached_property
    def _narrow_weight(self) -> NDArray[np.float32]:
        return np.asarray(self.matrix.data, np.float32)

    def laplacian_times(self, x: Block, out: Block) -> Floats:
        """Sets out = L x, and returns x′Lx in each lane."""
        matrix, weight = self.matrix, self._narrow_weight if x.dtype == np.float32 else self.matrix.data

        def stretch(first: int, end: int) -> Floats:
            _laplacian_times(matrix.indptr, matrix.indices, weight, first, end, x, out, energy := lanes.empty(1))
            return energy[0]  # type: ignore[no-any-return]

        return np.asarray(sum(by_segments(stretch, matrix.indptr, cost=3)))


@kernel
def _laplacian_times(
    start: Ints, neighbour: Ints, weight: NDArray[Any], first: int, end: int, x: Block, out: Block, energy: Block
) -> None:
    amount, last = wide(0.0), np.uint64(len(neighbour) - 1)
    for node in range(np.uint64(first), np.uint64(end)):
        # Ahead of time, fetch the next community's rows in order, and the rows of far neighbours one by one.
        prefetch(x, node + _NODES_AHEAD)
        own, value = load(x, node), like(x, 0.0)
        for edge in range(np.uint64(start[node]), np.uint64(start[node + np.uint64(1)])):
            prefetch(x, neighbour[min(edge + AHEAD, last)])
            value += weight[edge] * (own - load(x, neighbour[edge]))
        store(out, node, value)
        amount += wide(value) * own
    store(energy, 0, amount)


class Edges(NamedTuple):
    """Holds a graph's edges once each. Those of weight 0 do not count."""

    ends: Ints
    """The two nodes of the first edge, then those of the second, and so on."""
    weight: Floats
    n_nodes: int

    @classmethod
    def of(cls, graph: sparse.csr_array) -> "Edges":
        upper = sparse.triu(graph, 1, format="coo")
        return cls(np.stack([upper.col, upper.row], axis=1).astype(np.int32).ravel(), upper.data, graph.shape[0])

    def _by_node(self, number: Ints, size: int, both_ways: bool) -> tuple[Floats, Ints, Ints]:
        start, length = np.zeros(size + 2, np.int32), int(np.count_nonzero(self.weight)) * (1 + both_ways)
        weight, neighbour = np.empty(length), np.empty(length, np.int32)
        _sort_edges(self.ends, self.weight, number, both_ways, start, neighbour, weight)
        length = _merge_parallel(start[:-1], neighbour, weight, np.full(size, -1, np.int32))
        return weight[:length], neighbour[:length], start[:-1]

    def merged(self) -> "Edges":
        """Returns them with parallel ones added up."""
        weight, neighbour, start = self._by_node(count_up(self.n_nodes), self.n_nodes, both_ways=False)
        return Edges(np.stack([neighbour, owners(start)], axis=1).ravel(), weight, self.n_nodes)

    def degrees(self) -> Ints:
        """Returns each node's number of edges."""
        _count_edges(self.ends, self.weight, counts := np.zeros(self.n_nodes, np.int32))
        return counts

    def graph(self, nodes: Ints | None = None) -> Graph:
        """Returns the graph on these nodes, in their order. They must include all that have an edge."""
        nodes, number = count_up(self.n_nodes) if nodes is None else nodes, np.zeros(self.n_nodes, np.int32)
        number[nodes] = count_up(len(nodes))
        return Graph(sparse.csr_array(self._by_node(number, len(nodes), both_ways=True), (len(nodes),) * 2))


@kernel
def _count_edges(ends: Ints, weight: Floats, counts: Ints) -> None:
    for half in range(len(ends)):
        counts[np.uint32(ends[half])] += weight[half >> 1] > 0.0


@kernel
def _sort_edges(
    ends: Ints, weight: Floats, number: Ints, both_ways: bool, start: Ints, neighbour: Ints, out: Floats
) -> None:
    """Lists each edge under its smaller node, or `both_ways` under each."""
    for is_filling in (False, True):
        for edge in range(len(weight)):
            if weight[edge] > 0.0:
                one, other = number[np.uint32(ends[2 * edge])], number[np.uint32(ends[2 * edge + 1])]
                one, other = min(one, other), max(one, other)
                for _ in range(1 + both_ways):
                    if is_filling:
                        place = np.uint32(start[np.uint32(one + 1)])
                        neighbour[place], out[place] = other, weight[edge]
                    start[np.uint32(one + 2 - is_filling)] += 1
                    one, other = other, one
        for node in range(2, 0 if is_filling else len(start)):
            start[node] += start[node - 1]


@kernel
def _merge_parallel(start: Ints, neighbour: Ints, weight: Floats, place_of: Ints) -> int:
    """Works in place, and returns the number of entries that are left."""
    count, first = 0, 0
    for node in range(len(start) - 1):
        end = start[node + 1]
        for edge in range(first, end):
            other = np.uint32(neighbour[edge])
            if place_of[other] >= start[node]:
                weight[np.uint32(place_of[other])] += weight[edge]
            else:
                place_of[other], neighbour[count], weight[count] = count, other, weight[edge]
                count += 1
        first, start[node + 1] = end, count
    return count


@inline
def find(parent: Ints, node: int) -> int:
    """Returns the root of a node's tree in a forest, and shortens the way there."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
