"""Conjugate gradients on a Laplacian, with Gauss-Seidel sweeps within communities and a solve between them.

Write L = E + E′ − D − C, where D holds the degrees, −C the edges between communities, and E is D less each node's
edges to earlier nodes of its community. The iteration runs on E⁻¹LE′⁻¹, whose product with Du is t + s for t = E′⁻¹Du
and s = E⁻¹(Du − Dt − Ct). That visits each edge once, as a product with L does (Eisenstat 1981), and takes a third
fewer iterations than Jacobi's preconditioner. Communities are swept independently, so threads can share them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import AHEAD, Block, like, load, prefetch, store, wide
from akmboot.kernels.segments import by_segments, offsets, segment_sums, segment_totals, take
from akmboot.solver.graph import Graph
from akmboot.solver.precondition import coarse_inverse, modes_between

_LEAST_EIGENVALUE = 1e-3


class _Edges(NamedTuple):
    """Some of each node's edges, with their shares of its degree."""

    start: Ints
    source: Ints
    share: NDArray[Any]


class _Nodes(NamedTuple):
    first: Ints
    """Where each community's nodes start."""
    degree: Floats
    rest: Floats
    """The share of the degree that does not lead to later nodes of the community."""
    later: _Edges
    others: _Edges
    """These read a block that holds t and then s. Edges between communities read t, and have negative shares."""


@dataclass(frozen=True)
class Sweeps:
    nodes: _Nodes
    coarse: Floats

    @classmethod
    def build(cls, graph: Graph, first: Ints, links: Floats) -> "Sweeps | None":
        """`first` says where each community's nodes start, and `links` has the weights between communities.

        Returns None if these have a bottleneck. Sweeps add the neighbours' values where a product with L adds their
        differences, so their rounding grows with one over the smallest eigenvalue.
        """
        if (modes_between(links, segment_totals(first, graph.degree))[0] < _LEAST_EIGENVALUE).any():
            return None
        matrix, counts = graph.matrix, np.zeros(graph.size, np.int32)
        work, ends = matrix.indptr[first], (matrix.indptr, matrix.indices)
        by_segments(lambda low, high: _count_later(*ends, first, low, high, counts), work)
        starts = offsets(counts), offsets(np.diff(matrix.indptr) - counts)
        edges = [_Edges(start, np.empty(start[-1], np.int32), np.empty(start[-1])) for start in starts]
        nodes = _Nodes(first, graph.degree, np.empty(graph.size), *edges)
        by_segments(lambda low, high: _split(*ends, matrix.data, low, high, nodes), work)
        return cls(nodes, coarse_inverse(links, segment_sums(first, graph.degree, nodes.rest**2)))

    @cached_property
    def _narrow(self) -> _Nodes:
        later, others = (edges._replace(share=edges.share.astype(np.float32)) for edges in self.nodes[-2:])
        return self.nodes._replace(later=later, others=others)

    def iteration(self, rhs: Block) -> "_Iteration":
        return _Iteration(self._narrow if rhs.dtype == np.float32 else self.nodes, self.coarse, rhs)


class _Iteration:
    """Holds the state of conjugate gradients. Sums are kept by community, and added in that order."""

    def __init__(self, nodes: _Nodes, coarse: Floats, rhs: Block) -> None:
        self._nodes, self._coarse, self._direction = nodes, coarse, rhs
        self._work = take(nodes.later.start, nodes.first) + take(nodes.others.start, nodes.first)
        self.solution, self._residual, self._swept = (lanes.empty(count * len(rhs), rhs.dtype) for count in (1, 1, 2))
        self._sums, self._shifts, self._dots = (lanes.empty(len(coarse)) for _ in range(3))

    def _each(self, work: Callable[..., None], *blocks: Block) -> None:
        by_segments(lambda low, high: work(self._nodes, low, high, *blocks), self._work)

    def _norm(self) -> Floats:
        _between(self._coarse, self._sums, self._shifts)
        return np.asarray((self._dots + self._sums * self._shifts).sum(axis=0))

    def start(self) -> Floats:
        self._each(_start, self._direction, self.solution, self._residual, self._sums, self._dots)
        return self._norm()

    def turn(self, kept: Block) -> Floats:
        self._each(_sweep_back, kept, self._residual, self._shifts, self._direction, self._swept)
        self._each(_sweep_on, self._direction, self._swept, self._dots)
        return np.asarray(self._dots.sum(axis=0))

    def advance(self, length: Block) -> Floats:
        self._each(_advance, length, self._swept, self.solution, self._residual, self._sums, self._dots)
        return self._norm()


@kernel
def _count_later(start: Ints, neighbour: Ints, first: Ints, low: int, high: int, counts: Ints) -> None:
    for community in range(low, high):
        for node in range(first[community], first[community + 1]):
            for edge in range(start[node], start[node + 1]):
                counts[node] += (node < neighbour[edge]) & (neighbour[edge] < first[community + 1])


@kernel
def _split(start: Ints, neighbour: Ints, weight: Floats, low: int, high: int, nodes: _Nodes) -> None:
    for community in range(low, high):
        for node in range(nodes.first[community], nodes.first[community + 1]):
            later, other, rest = nodes.later.start[node], nodes.others.start[node], 0.0
            for edge in range(start[node], start[node + 1]):
                source, share = neighbour[edge], weight[edge] / nodes.degree[node]
                if node < source < nodes.first[community + 1]:
                    nodes.later.source[later], nodes.later.share[later] = source, share
                    later += 1
                else:
                    is_earlier = nodes.first[community] <= source < node
                    nodes.others.source[other] = source + is_earlier * len(nodes.degree)
                    nodes.others.share[other] = share if is_earlier else -share
                    other, rest = other + 1, rest + share
            nodes.rest[node] = rest


@kernel
def _between(coarse: Floats, sums: Block, shifts: Block) -> None:
    for community in range(len(coarse)):
        amount = wide(0.0)
        for other in range(len(coarse)):
            amount += coarse[community, other] * load(sums, other)
        store(shifts, community, amount)


@kernel
def _start(nodes: _Nodes, low: int, high: int, rhs: Block, x: Block, residual: Block, sums: Block, dots: Block) -> None:
    """Sets the residual to E⁻¹ times the right-hand side, and the solution and the first direction to zero."""
    size, edges = np.uint64(len(x)), nodes.others
    for community in range(low, high):
        amount, squares = wide(0.0), wide(0.0)
        for node in range(np.uint64(nodes.first[community]), np.uint64(nodes.first[community + 1])):
            value = load(rhs, node) * (1.0 / nodes.degree[node])
            for edge in range(np.uint64(edges.start[node]), np.uint64(edges.start[node + np.uint64(1)])):
                if np.uint64(edges.source[edge]) >= size:
                    value += edges.share[edge] * load(residual, np.uint64(edges.source[edge]) - size)
            store(residual, node, value)
            store(rhs, node, 0.0)
            store(x, node, 0.0)
            weighted = nodes.degree[node] * wide(value)
            amount, squares = amount + nodes.rest[node] * weighted, squares + weighted * value
        store(sums, community, amount)
        store(dots, community, squares)


@kernel
def _sweep_back(
    nodes: _Nodes, low: int, high: int, kept: Block, residual: Block, shifts: Block, direction: Block, swept: Block
) -> None:
    """Sets the new direction u, and t."""
    edges, share_kept, one = nodes.later, load(kept, 0), np.uint64(1)
    for community in range(low, high):
        shift, first = like(swept, load(shifts, community)), np.uint64(nodes.first[community])
        node = np.uint64(nodes.first[community + 1])
        while node > first:
            node -= one
            value = load(residual, node) + nodes.rest[node] * shift + share_kept * load(direction, node)
            store(direction, node, value)
            for edge in range(np.uint64(edges.start[node]), np.uint64(edges.start[node + one])):
                value += edges.share[edge] * load(swept, edges.source[edge])
            store(swept, node, value)


@kernel
def _sweep_on(nodes: _Nodes, low: int, high: int, direction: Block, swept: Block, dots: Block) -> None:
    """Sets s, and finds the direction's product with t + s."""
    size, edges, last = np.uint64(len(direction)), nodes.others, np.uint64(len(nodes.others.source) - 1)
    for community in range(low, high):
        amount = wide(0.0)
        for node in range(np.uint64(nodes.first[community]), np.uint64(nodes.first[community + 1])):
            value = own = load(direction, node)
            for edge in range(np.uint64(edges.start[node]), np.uint64(edges.start[node + np.uint64(1)])):
                prefetch(swept, edges.source[min(edge + AHEAD, last)])
                value += edges.share[edge] * load(swept, edges.source[edge])
            store(swept, size + node, value - load(swept, node))
            amount += nodes.degree[node] * wide(own * value)
        store(dots, community, amount)


@kernel
def _advance(
    nodes: _Nodes, low: int, high: int, length: Block, swept: Block, x: Block, residual: Block, sums: Block, dots: Block
) -> None:
    size, step = np.uint64(len(x)), load(length, 0)
    for community in range(low, high):
        amount, squares = wide(0.0), wide(0.0)
        for node in range(np.uint64(nodes.first[community]), np.uint64(nodes.first[community + 1])):
            store(x, node, load(x, node) + step * load(swept, node))
            value = load(residual, node) - step * (load(swept, node) + load(swept, size + node))
            store(residual, node, value)
            weighted = nodes.degree[node] * wide(value)
            amount, squares = amount + nodes.rest[node] * weighted, squares + weighted * value
        store(sums, community, amount)
        store(dots, community, squares)
