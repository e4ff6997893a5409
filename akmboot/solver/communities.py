"""Communities of linked nodes. They order the firms in memory, and serve the solver as its coarse level."""

import numpy as np
from scipy import sparse

from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.segments import count_up, renumber

_SWEEPS = 4


_FIRST_RESOLUTION = 16.0


_SETTLED = 0.9


_MAX_COMMUNITIES = 400


def find_communities(graph: sparse.csr_array) -> tuple[list[Ints], Ints]:
    """Each node's community at ever coarser levels, and at the one that suits the solver.

    By a few sweeps of the Louvain method (Blondel et al. 2008). At its usual resolution of 1 it merges whole regions,
    so it starts far above that, and the solver gets the first settled level with few enough communities.
    """
    levels, coarse, resolution = [count_up(graph.shape[0])], None, _FIRST_RESOLUTION
    while coarse is None or resolution >= 1:
        size = graph.shape[0]
        label, volume = count_up(size), graph.sum(axis=1)
        scratch = volume.copy(), np.zeros(size), np.empty(size + 1, np.int32)
        _move_nodes(graph.indptr, graph.indices, graph.data, volume, resolution, label, *scratch)
        label, count = renumber(label, size)
        if count < size:
            levels.append(label[levels[-1]])
            members = sparse.csr_array((np.ones(size), label, count_up(size + 1)), shape=(size, count))
            graph = members.T.tocsr() @ (graph @ members)
        if count > _SETTLED * size:
            if coarse is None and count <= _MAX_COMMUNITIES:
                coarse = levels[-1]
            resolution /= 4
    return levels, coarse


@kernel
def _move_nodes(
    start: Ints,
    neighbour: Ints,
    weight: Floats,
    volume: Floats,
    resolution: float,
    label: Ints,
    held: Floats,
    pull: Floats,
    near: Ints,
) -> None:
    """Move each node to the neighbouring community that raises modularity most. `held` is a community's volume."""
    whole = 0.0
    for amount in volume:
        whole += amount
    for _ in range(_SWEEPS):
        moved = 0
        for node in range(len(label)):
            count = 0
            for edge in range(start[node], start[node + 1]):
                if neighbour[edge] != node:
                    other = label[neighbour[edge]]
                    near[count] = other
                    count += pull[other] == 0.0
                    pull[other] += weight[edge]
            best, share = label[node], resolution * volume[node] / whole
            held[best] -= volume[node]
            best_gain = pull[best] - share * held[best]
            for place in range(count):
                other = near[place]
                gain = pull[other] - share * held[other]
                if gain > best_gain:
                    best, best_gain = other, gain
                pull[other] = 0.0
            held[best] += volume[node]
            moved += best != label[node]
            label[node] = best
        if moved * 50 <= len(label):
            return
