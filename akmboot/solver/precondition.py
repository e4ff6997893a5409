"""The two preconditioners of a Laplacian."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import Block, like, load, store, wide
from akmboot.kernels.segments import by_segments, owners, segment_totals, take
from akmboot.solver.eliminate import Factor, backward, eliminate, forward
from akmboot.solver.graph import Edges, Graph


def modes_between(links: Floats, volume: Floats) -> tuple[Floats, Floats]:
    """Returns the eigenvalues and vectors of the communities' Laplacian against their volumes, less the constant's."""
    scale = volume**-0.5
    values, vectors = np.linalg.eigh((np.diag(links.sum(axis=1)) - links) * np.outer(scale, scale))
    return values[1:], scale[:, None] * vectors[:, 1:]


def coarse_inverse(links: Floats, volume: Floats) -> Floats:
    """Returns what the solve between communities adds to a preconditioner that sees each as having this volume."""
    values, modes = modes_between(links, volume)
    # The preconditioner already supplies 1 of the 1 / value that each mode needs.
    return np.asarray((modes * (1.0 / np.maximum(values, 1e-14) - 1.0)) @ modes.T)


def community_links(graph: Graph, first: Ints) -> Floats:
    """Returns the weights between communities, given where each one's nodes start."""
    matrix, links, community = graph.matrix, np.zeros((len(first) - 1,) * 2), owners(first)
    start = take(matrix.indptr, first)
    by_segments(lambda low, high: _add_links(start, matrix.indices, matrix.data, community, low, high, links), start)
    np.fill_diagonal(links, 0.0)
    return links


@dataclass(frozen=True)
class TwoLevel:
    """Jacobi within communities and an exact solve between them. Very cheap, and enough if each is well mixed."""

    name: ClassVar[str] = "two-level"
    inverse_degree: Floats
    start: Ints
    coarse: Floats

    @classmethod
    def build(cls, graph: Graph, first: Ints, links: Floats) -> "TwoLevel":
        return cls(1.0 / graph.degree, first, coarse_inverse(links, segment_totals(first, graph.degree)))

    def __call__(self, residual: Block, out: Block) -> Floats:
        sums = lanes.empty(len(self.start))
        _two_level(self.inverse_degree, self.start, self.coarse, residual, sums, out)
        return sums[-1]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class ApproximateCholesky:
    """A few times dearer for each iteration, but chains, bottlenecks and uneven weights do not slow it down."""

    name: ClassVar[str] = "approximate Cholesky"
    factor: Factor

    @classmethod
    def build(cls, graph: sparse.csr_array) -> "ApproximateCholesky":
        return cls(eliminate(Edges.of(graph), max_degree=2**62))

    def __call__(self, residual: Block, out: Block) -> Floats:
        out[:] = residual
        energy = forward(self.factor, out)
        backward(self.factor, out)
        return energy


@kernel
def _two_level(inverse_degree: Floats, start: Ints, coarse: Floats, residual: Block, sums: Block, out: Block) -> None:
    for community in range(len(coarse)):
        amount = wide(0.0)
        for node in range(start[community], start[community + 1]):
            amount += load(residual, node)
        store(sums, community, amount)
    energy = wide(0.0)
    for community in range(len(coarse)):
        amount = wide(0.0)
        for other in range(len(coarse)):
            amount += coarse[community, other] * load(sums, other)
        shift = like(out, amount)
        for node in range(start[community], start[community + 1]):
            value = inverse_degree[node] * load(residual, node) + shift
            store(out, node, value)
            energy += wide(value) * load(residual, node)
    store(sums, len(coarse), energy)


@kernel
def _add_links(start: Ints, neighbour: Ints, weight: Floats, community: Ints, low: int, high: int, out: Floats) -> None:
    for own in range(low, high):
        for edge in range(start[own], start[own + 1]):
            out[own, community[neighbour[edge]]] += weight[edge]
