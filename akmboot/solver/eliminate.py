"""Gaussian elimination of a Laplacian's nodes.

A node with up to three neighbours goes exactly, and adds no edge. Beyond that, the clique that elimination would
leave is replaced by a random tree with the same expectation: the approximate Cholesky factor of Kyng and Sachdeva
(2016), which preconditions any graph well.
"""

from typing import NamedTuple

import numpy as np

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, Longs, inline, kernel
from akmboot.kernels.lanes import AHEAD, Block, load, prefetch, store, wide
from akmboot.solver.graph import Edges

EXACT_DEGREE = 3


class Factor(NamedTuple):
    """The eliminated nodes in order, each with its neighbours at the time and their shares of its total weight."""

    node: Ints
    inverse_pivot: Floats
    start: Longs
    neighbour: Ints
    share: Floats


def eliminate(edges: Edges, max_degree: int) -> Factor:
    """Eliminates nodes, lowest degree first, up to `max_degree`. The edges become those of the graph that is left."""
    return Factor(*_eliminate(edges.n_nodes, edges.ends, edges.weight, max_degree))


def forward(factor: Factor, x: Block) -> Floats:
    """Pass the eliminated nodes' right-hand sides on to their neighbours. Returns their part of b′L⁺b in each lane."""
    energy = lanes.empty(1)
    _forward(factor, x, energy)
    return energy[0]  # type: ignore[no-any-return]


@kernel
def backward(factor: Factor, x: Block) -> None:
    """Given the solution on the nodes that were left, find it on the eliminated ones."""
    for step in range(len(factor.node) - 1, -1, -1):
        value = load(x, factor.node[step])
        for entry in range(np.uint64(factor.start[step]), np.uint64(factor.start[step + 1])):
            value += factor.share[entry] * load(x, factor.neighbour[entry])
        store(x, factor.node[step], value)


@kernel
def _forward(factor: Factor, x: Block, energy: Block) -> None:
    amount, last = wide(0.0), np.uint64(len(factor.neighbour) - 1)
    for step in range(len(factor.node)):
        value = load(x, factor.node[step])
        for entry in range(np.uint64(factor.start[step]), np.uint64(factor.start[step + 1])):
            coming = min(entry + AHEAD, last)
            prefetch(x, factor.neighbour[coming])
            store(x, factor.neighbour[entry], load(x, factor.neighbour[entry]) + factor.share[entry] * value)
        solved = value * factor.inverse_pivot[step]
        store(x, factor.node[step], solved)
        amount += wide(solved) * value
    store(energy, 0, amount)


class _Lists(NamedTuple):
    """Each node's half-edges as a linked list. Halves 2k and 2k + 1 make edge k, which is dead if its weight is 0."""

    head: Ints
    following: Ints
    target: Ints
    weight: Floats
    degree: Ints


@inline
def _attach(lists: _Lists, half: int, node: int) -> None:
    lists.following[half], lists.head[node] = lists.head[node], half
    lists.target[half ^ 1] = node
    lists.degree[node] += 1


@inline
def _kill(lists: _Lists, half: int) -> None:
    lists.weight[half >> 1] = 0.0
    lists.degree[lists.target[half]] -= 1


@inline
def _gather(lists: _Lists, node: int, seen: Ints, halves: Ints) -> int:
    """List the node's live half-edges by rising weight, with parallel ones merged."""
    count, half = 0, lists.head[node]
    while half >= 0:
        if lists.weight[half >> 1] > 0.0:
            other = lists.target[half]
            if seen[other] < 0:
                seen[other], halves[count] = half, half
                count += 1
            else:
                lists.weight[seen[other] >> 1] += lists.weight[half >> 1]
                _kill(lists, half)
        half = lists.following[half]
    gap = count
    while gap > 1:  # Shell sort: numba's own sorts are slow to compile and allocate on every call.
        gap = (gap + 1) // 3
        for item in range(gap, count):
            half, place = halves[item], item
            while place >= gap and lists.weight[halves[place - gap] >> 1] > lists.weight[half >> 1]:
                halves[place] = halves[place - gap]
                place -= gap
            halves[place] = half
    for item in range(count):
        seen[lists.target[halves[item]]] = -1
    return count


@inline
def _rewire(lists: _Lists, halves: Ints, share: Floats, whole: float, below: Floats, state: int) -> int:
    """Swing the eliminated node's edges round to join its neighbours. `below` holds the cumulative shares."""
    count = len(share)
    for item in range(count):
        half = halves[item]
        if count == EXACT_DEGREE:
            other = (item + 1) % count
            lists.weight[half >> 1] = whole * share[item] * share[other]
        elif item == count - 1:
            _kill(lists, half)
            break
        else:
            state = state * 48271 % 2147483647
            rest = below[count - 1] - below[item]
            mark, other, last = below[item] + rest * state / 2147483647, item + 1, count - 1
            while other < last:
                middle = (other + last) // 2
                other, last = (middle + 1, last) if below[middle] < mark else (other, middle)
            lists.weight[half >> 1] = whole * share[item] * rest
        _attach(lists, half, lists.target[halves[other]])
    return state


@kernel
def _eliminate(size: int, ends: Ints, weight: Floats, max_degree: int) -> tuple[Ints, Floats, Longs, Ints, Floats]:
    lists = _Lists(np.full(size, -1, np.int32), np.empty(len(ends), np.int32), ends, weight, np.zeros(size, np.int32))
    for half in range(len(ends)):
        _attach(lists, half, ends[half ^ 1])
    order, inverse_pivot, start = np.empty(size, np.int32), np.zeros(size), np.zeros(size + 1, np.int64)
    neighbour, share = np.empty(EXACT_DEGREE * size, np.int32), np.empty(EXACT_DEGREE * size)
    seen, halves, below = np.full(size, -1, np.int32), np.empty(size, np.int32), np.empty(size)
    waiting = np.empty(size, np.int32)
    for node in range(size):
        waiting[node] = node

    # Sweeps with a rising limit stand in for a priority queue, and keep the nodes' order, and so their locality.
    done, limit, state = 0, EXACT_DEGREE, 1
    while done < size and limit <= max_degree:
        before, kept = done, 0
        for place in range(size - before):
            node = waiting[place]
            if lists.degree[node] > limit:
                waiting[kept] = node
                kept += 1
                continue
            count, first, whole = _gather(lists, node, seen, halves), start[done], 0.0
            if first + count > len(share):
                neighbour, share = np.concatenate((neighbour, neighbour)), np.concatenate((share, share))
            for item in range(count):
                whole += weight[halves[item] >> 1]
            for item in range(count):
                neighbour[first + item], share[first + item] = ends[halves[item]], weight[halves[item] >> 1] / whole
                below[item] = share[first + item] + (below[item - 1] if item else 0.0)
            state = _rewire(lists, halves, share[first : first + count], whole, below, state)
            order[done], inverse_pivot[done], start[done + 1] = node, 1.0 / whole if count else 0.0, first + count
            done += 1
        if (done - before) * 100 <= size - done:
            limit += limit // 4 + 1
    return order[:done], inverse_pivot[:done], start[: done + 1], neighbour[: start[done]], share[: start[done]]
