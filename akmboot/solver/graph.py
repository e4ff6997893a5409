"""A weighted graph, and the product with its Laplacian."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, inline, kernel
from akmboot.kernels.lanes import AHEAD, Block, like, load, prefetch, store, wide
from akmboot.kernels.segments import by_segments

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
        return np.asarray(self.matrix.sum(axis=1))

    @cached_property
    def _narrow_weight(self) -> NDArray[np.float32]:
        return np.asarray(self.matrix.data, np.float32)

    def laplacian_times(self, x: Block, out: Block) -> Floats:
        """Sets out = L x, and returns x′Lx in each lane."""
        matrix, weight = self.matrix, self._narrow_weight if x.dtype == np.float32 else self.matrix.data

        def stretch(first: int, end: int) -> Floats:
            _laplacian_times(matrix.indptr, matrix.indices, weight, first, end, x, out, energy := lanes.empty(1))
            return energy[0]  # type: ignore[no-any-return]

        return np.asarray(sum(by_segments(stretch, matrix.indptr)))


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


def symmetric_graph(first: Ints, second: Ints, weight: Floats, size: int) -> sparse.csr_array:
    """The adjacency matrix of these edges, with parallel ones added up."""
    ends = np.concatenate([first, second]), np.concatenate([second, first])
    return sparse.csr_array((np.concatenate([weight, weight]), ends), shape=(size, size))


@inline
def find(parent: Ints, node: int) -> int:
    """Returns the root of a node's tree in a forest, and shortens the way there."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
