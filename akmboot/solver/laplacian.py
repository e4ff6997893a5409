"""Z′Z for one set of dummies, such as the firms', is a Laplacian L. Its solver is set up by trial on the graph."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import Block, like, load, store, wide
from akmboot.kernels.segments import count_up, offsets, sort_by_key, sum_by, take
from akmboot.runtime.threads import both
from akmboot.solver.cg import PRECISE, Accuracy, NotConverged, Preconditioned, conjugate_gradients, rescale
from akmboot.solver.communities import find_communities
from akmboot.solver.design import CellDesign, cells_of, white_noise
from akmboot.solver.eliminate import EXACT_DEGREE, Factor, backward, eliminate, forward
from akmboot.solver.graph import Edges, Graph
from akmboot.solver.inverse import times_inverse
from akmboot.solver.precondition import ApproximateCholesky, TwoLevel, community_links
from akmboot.solver.sweeps import Sweeps

_LARGEST_CLIQUE, _MOST_DEGREES = 8, 32
CLOSELY = Accuracy(np.float64, 1e-7)
_TWO_LEVEL_PATIENCE = 60
_ALLOWED_ERROR = 1e-4
_TOLERANCES = (1e-3, 2e-4, 1e-5, 1e-6)


@dataclass(frozen=True)
class Laplacian:
    """Nodes of low degree are eliminated exactly; conjugate gradients solve for the rest, the *core*."""

    linking: CellDesign
    """That of the workers who have several of its dummies."""
    n_nodes: int
    """The columns, and then any hubs."""
    factor: Factor
    core: Ints
    core_graph: Graph
    degree_share: Floats
    precondition: TwoLevel | ApproximateCholesky | None
    sweeps: Sweeps | None
    """Where they are given, `solve` uses them in place of the two-level preconditioner's Jacobi step."""
    for_draws: Accuracy = PRECISE
    iterations: int = 0
    """What a solve at `for_draws` took in the trial."""
    inverse: Floats | None = None
    """The core's. Where it is given, `solve` does not iterate."""

    @property
    def size(self) -> int:
        return self.linking.size

    @cached_property
    def graph(self) -> Graph:
        """Only products need it."""
        return _link_edges(self.linking)[0].graph()

    def solve(self, rhs: Block, tolerance: float) -> Block:
        return self.solve_counting(rhs, tolerance)[0]

    def approximate(self, rhs: Block) -> Block:
        # Centring both sides hides from the caller's iteration any part of `rhs` that no solution can explain.
        _centre(rhs)
        _centre(x := self.solve_counting(rhs, None)[0])
        return x

    def solve_counting(self, rhs: Block, tolerance: float | None, limit: int | None = None) -> tuple[Block, int]:
        x, iterations = self._padded(rhs), 0
        energy = forward(self.factor, x)
        if self.inverse is not None and tolerance is not None:
            times_inverse(self.inverse, self.core, x, lanes.empty(len(self.core)))
        elif self.precondition is not None:
            reduced = lanes.empty(len(self.core), x.dtype)
            _take_consistent(x, self.core, self.degree_share, reduced)
            if tolerance is None:
                self.precondition(reduced, solution := lanes.empty(len(reduced), x.dtype))
            else:
                factor = rescale(reduced)
                energy = energy if factor is None else energy * factor**2
                iteration = (
                    self.sweeps.iteration(reduced)
                    if self.sweeps
                    else Preconditioned(self.core_graph.laplacian_times, self.precondition, reduced)
                )
                solution, iterations = conjugate_gradients(iteration, tolerance, energy=energy, limit=limit)
                if factor is not None:
                    solution /= factor
            _put(solution, self.core, x)
        backward(self.factor, x)
        return x[: self.size], iterations

    def multiply(self, x: Block, out: Block) -> None:
        """out = L x."""
        if self.graph.size == self.size:
            self.graph.laplacian_times(x, out)
            return
        padded, product = self._padded(x), lanes.empty(self.graph.size, x.dtype)
        self.graph.laplacian_times(padded, product)
        # Each hub settles at the weighted mean of its neighbours.
        padded[self.size :] = -product[self.size :] / self.graph.degree[self.size :, None]
        self.graph.laplacian_times(padded, product)
        out[:] = product[: self.size]

    def _padded(self, x: Block) -> Block:
        if self.n_nodes == self.size:
            return x
        padded = lanes.zeros(self.n_nodes, x.dtype)
        padded[: self.size] = x
        return padded

    def describe(self) -> dict[str, Any]:
        return {
            "preconditioner": "none needed" if self.precondition is None else self.precondition.name,
            "core_nodes": len(self.core),
            "core_edges": self.core_graph.matrix.nnz // 2,
        }


def _link_edges(design: CellDesign) -> tuple[Edges, Ints]:
    """Returns the graph whose Laplacian is Z′Z, and for each node a column that it is, or is next to.

    Eliminating a worker links each pair of their firms. A worker with many firms stays as a node of their own instead,
    a *hub*, which changes no solution and keeps the graph sparse.
    """
    most = _most_links(design.start)
    ends, weight, of_hubs = np.empty(2 * most, np.int32), np.empty(most), np.empty(design.n_workers, np.int32)
    count, n_hubs = _link(design, np.zeros(design.size), np.empty(design.size, np.int32), ends, weight, of_hubs)
    edges = Edges(ends[: 2 * count], weight[:count], design.size + n_hubs)
    return edges.merged(), np.r_[count_up(design.size), of_hubs[:n_hubs]]


def _reduce(design: CellDesign, community: Ints | None) -> Laplacian:
    edges, column = _link_edges(design)
    community = find_communities(edges.graph().matrix)[1] if community is None else take(community, column)
    factor = eliminate(edges, EXACT_DEGREE)
    degree = edges.degrees()
    # Runs of equal degree let the processor predict the product's inner loop.
    place = np.where(degree > 0, community * (_MOST_DEGREES + 1) + np.minimum(degree, _MOST_DEGREES), -1)
    core = sort_by_key(place.astype(np.int32), (int(community.max()) + 1) * (_MOST_DEGREES + 1))[0]
    graph = edges.graph(core)
    share = graph.degree / max(graph.degree.sum(), 1e-300)
    system = Laplacian(design, edges.n_nodes, factor, core, graph, share, None, None)
    if not len(core):
        return system
    first = offsets(np.unique(community[core], return_counts=True)[1])
    links = community_links(graph, first)
    return replace(system, precondition=TwoLevel.build(graph, first, links), sweeps=Sweeps.build(graph, first, links))


def _candidates(weight: Floats) -> list[Accuracy]:
    """Cheapest first. Light cells count in the residual by the root of their weight, and must be resolved too."""
    light, heavy = np.quantile(weight[:: len(weight) // 10_000 + 1], [0.01, 0.99])
    tolerances = dict.fromkeys(min(tolerance, 1e-2 * float(light / heavy) ** 0.5) for tolerance in _TOLERANCES)
    return [Accuracy(dtype, tolerance) for dtype in (np.float32, np.float64) for tolerance in tolerances]


def cheapest_accuracy(
    trial: Callable[[Accuracy, int], tuple[Floats, int]], truth: Floats, needed: int, weight: Floats
) -> tuple[Accuracy, int]:
    """Returns the cheapest accuracy at which a trial gets the effects' variances right, and its iterations.

    trial(accuracy, limit) gives the variances and the iterations, as `truth` and `needed` are for CLOSELY.
    """
    for accuracy in _candidates(weight):
        with suppress(NotConverged):
            variances, iterations = trial(accuracy, needed)
            if (np.abs(variances - truth) <= _ALLOWED_ERROR * truth).all():
                return accuracy, iterations
    return CLOSELY, needed


def build_laplacian(design: CellDesign, n_linking: int, community: Ints | None = None) -> Laplacian:
    """For a design with one set of dummies, which its first `n_linking` workers connect.

    The solver is tried on homoscedastic noise, and keeps the cheapest setting that gets the effects' variance right.
    A small residual alone proves little: a bottleneck can hold most of the bias and almost none of the residual.
    """
    linking = design.first_workers(n_linking)
    system, noise = both(lambda: _reduce(linking, community), lambda: white_noise(linking))
    if n_linking == 0:  # There is one dummy, which the workers' own dummies span.
        return system
    size = sum_by(design.codes[:, 0], design.weight, design.size)

    def trial(accuracy: Accuracy, limit: int | None = None) -> tuple[Floats, int]:
        effects, iterations = system.solve_counting(lanes.as_block(noise, accuracy.dtype), accuracy.tolerance, limit)
        return np.array([spread_of(effects, size)]), iterations

    try:
        truth = trial(CLOSELY, _TWO_LEVEL_PATIENCE)
    except NotConverged:
        system = replace(system, precondition=ApproximateCholesky.build(system.core_graph.matrix), sweeps=None)
        truth = trial(CLOSELY)
    accuracy, iterations = cheapest_accuracy(trial, *truth, linking.weight)
    return replace(system, for_draws=accuracy, iterations=iterations)


@kernel
def _most_links(start: Ints) -> int:
    count = 0
    for worker in range(len(start) - 1):
        cells = start[worker + 1] - start[worker]
        clique = min(cells, _LARGEST_CLIQUE)
        count += max(clique * (clique - 1) // 2, cells * (cells > _LARGEST_CLIQUE))
    return count


@kernel
def _link(design: CellDesign, held: Floats, firms: Ints, ends: Ints, weight: Floats, of_hubs: Ints) -> tuple[int, int]:
    """Returns the numbers of edges and of hubs. `held` and `firms` are for one worker's weight in each firm."""
    count, n_hubs = 0, 0
    for worker in range(len(design.start) - 1):
        n_firms, whole = 0, 0.0
        for cell in cells_of(design, worker):
            firm = np.uint32(design.codes[cell, 0])
            if held[firm] == 0.0:
                firms[n_firms] = firm
                n_firms += 1
            held[firm] += design.weight[cell]
            whole += design.weight[cell]
        is_hub = n_firms > _LARGEST_CLIQUE
        for place in range(n_firms):
            firm = np.uint32(firms[place])
            for other in range(place + 1, place + 2 if is_hub else n_firms):
                ends[2 * count], ends[2 * count + 1] = firm, design.size + n_hubs if is_hub else firms[other]
                weight[count] = held[firm] * (1.0 if is_hub else held[np.uint32(firms[other])] / whole)
                count += 1
            held[firm] = 0.0
        if is_hub:
            of_hubs[n_hubs] = firms[0]
            n_hubs += 1
    return count, n_hubs


@kernel
def spread_of(x: Block, weight: Floats) -> float:
    """The weighted sum of squares around the mean, over all lanes."""
    mean, whole, squares = wide(0.0), 0.0, wide(0.0)
    for row in range(len(x)):
        mean += weight[row] * wide(load(x, row))
        whole += weight[row]
    mean /= whole
    for row in range(len(x)):
        squares += weight[row] * (load(x, row) - mean) * (load(x, row) - mean)
    return float(lanes.total(squares))


@kernel
def _centre(x: Block) -> None:
    amount = wide(0.0)
    for row in range(len(x)):
        amount += load(x, row)
    mean = like(x, amount * (1.0 / len(x)))
    for row in range(len(x)):
        store(x, row, load(x, row) - mean)


@kernel
def _take_consistent(x: Block, rows: Ints, share: Floats, out: Block) -> None:
    """Take these rows, and make them sum to zero, as they would without rounding: otherwise no solution exists."""
    amount = wide(0.0)
    for place in range(len(rows)):
        amount += load(x, rows[place])
    excess = like(out, amount)
    for place in range(len(rows)):
        store(out, place, load(x, rows[place]) - share[place] * excess)


@kernel
def _put(values: Block, rows: Ints, x: Block) -> None:
    for place in range(len(rows)):
        store(x, rows[place], load(values, place))
