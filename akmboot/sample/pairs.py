"""The workers who, with one other, hold the firms together (KSS appendix, Algorithm 2).

Trying each worker in turn would take workers × edges. Instead, give every cycle of the graph a random tag, and each
edge the XOR of the tags of its cycles. A set of edges is a cut just if its tags cancel. So two workers are a cut just
if some of the one's edges have the same XOR as some of the other's; a false match has probability 2⁻⁶⁴ for each pair.
"""

import igraph
import numpy as np
from numpy.typing import NDArray

from akmboot.kernels.jit import Flags, Ints, kernel
from akmboot.kernels.segments import offsets, renumber, take
from akmboot.sample.graph import Backbone, Moves

MOST_FIRMS = 10
"""A worker with more has too many sets of edges to list, and is removed and looked at directly."""


def _merge_safe_firms(moves: Moves) -> Moves:
    """Firms that a third forest joins are linked by three separate sets of workers, so they count as one."""
    while True:
        label, count = renumber(Backbone(moves, forests=3).components(forest=2), moves.n_firms)
        worker, firm = np.divmod(np.unique(moves.worker.astype(np.int64) * count + take(label, moves.firm)), count)
        links = np.bincount(worker)[worker] > 1
        merged = Moves(worker[links].astype(np.int32), firm[links].astype(np.int32), moves.n_workers, count)
        if count > 0.9 * moves.n_firms:
            return merged
        moves = merged


def _edge_tags(worker: Ints, firm: Ints, n_workers: int, n_firms: int) -> NDArray[np.uint64]:
    ends, size = (worker, firm + np.int32(n_workers)), n_workers + n_firms
    search = igraph.GraphBase(size, zip(*(nodes.tolist() for nodes in ends), strict=True)).bfs(0)
    order, parent = np.array(search[0], np.int32), np.array(search[2], np.int32)
    child = np.where(parent[ends[0]] == ends[1], ends[0], np.where(parent[ends[1]] == ends[0], ends[1], -1))
    tags, below = np.random.default_rng(0).integers(0, 2**64, len(worker), np.uint64), np.zeros(size, np.uint64)
    for nodes in ends:  # Each edge outside the tree closes one cycle.
        np.bitwise_xor.at(below, nodes[child < 0], tags[child < 0])
    _pass_up(order, parent, below)
    return np.where(child < 0, tags, below[child])


def cut_pairs(moves: Moves) -> Flags:
    """For each worker. The graph must be connected, and stay so without any one worker."""
    if not len(moves.worker):
        return np.zeros(moves.n_workers, np.bool_)
    moves, in_pair = _merge_safe_firms(moves), np.zeros(moves.n_workers, np.bool_)
    if not len(moves.worker):
        return in_pair
    workers, worker, sizes = np.unique(moves.worker, return_inverse=True, return_counts=True)
    tags, start = _edge_tags(worker.astype(np.int32), moves.firm, len(workers), moves.n_firms), offsets(sizes)
    values, owners = [np.empty(0, np.uint64)], [np.empty(0, np.int32)]
    for size in np.unique(sizes[sizes <= MOST_FIRMS]):
        some = np.flatnonzero(sizes == size)
        subsets = np.zeros((len(some), 1), np.uint64)
        for place in range(size - 1):  # All of a worker's edges cancel, so the last adds no new value.
            subsets = np.hstack([subsets, subsets ^ tags[start[some] + place, None]])
        values.append(subsets[:, 1:].ravel())
        owners.append(np.repeat(workers[some], subsets.shape[1] - 1))
    _, same, counts = np.unique(np.concatenate(values), return_inverse=True, return_counts=True)
    in_pair[np.concatenate(owners)[counts[same] > 1]] = True
    for large in workers[sizes > MOST_FIRMS]:
        rest = moves.worker != large
        partners = Backbone(Moves(moves.worker[rest], moves.firm[rest], moves.n_workers, moves.n_firms)).cut_workers()
        in_pair |= partners
        in_pair[large] |= partners.any()
    return in_pair


@kernel
def _pass_up(order: Ints, parent: Ints, below: NDArray[np.uint64]) -> None:
    for place in range(len(order) - 1, 0, -1):
        below[parent[order[place]]] ^= below[order[place]]
