"""The firms' Laplacian L and its solver. The preconditioner and the accuracy are chosen by trial on the graph."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import AHEAD, Block, like, load, prefetch, store, wide
from akmboot.kernels.segments import count_up, owners, segment_totals, sum_by
from akmboot.model.cg import PRECISE, Accuracy, NotConverged, conjugate_gradients
from akmboot.model.design import Design, white_noise
from akmboot.model.eliminate import EXACT_DEGREE, Factor, backward, eliminate, forward
from akmboot.model.precondition import ApproximateCholesky, TwoLevel
from akmboot.sample.order import symmetric_graph

_LARGEST_CLIQUE = 8
_NODES_AHEAD = 2000
_PROBE_TOLERANCE = 1e-7
_TWO_LEVEL_PATIENCE = 60
_ALLOWED_ERROR = 1e-4
_LADDER = (
    *(Accuracy(np.float32, tolerance) for tolerance in (1e-3, 2e-4, 2e-5)),
    *(Accuracy(np.float64, tolerance) for tolerance in (1e-4, 1e-5, 1e-6)),
)


@dataclass(frozen=True)
class FirmSystem:
    """Nodes of low degree are eliminated exactly; conjugate gradients solve for the rest, the *core*."""

    size: int
    n_nodes: int
    factor: Factor
    core: Ints
    graph: sparse.csr_array
    """Between the core's nodes."""
    degree_share: Floats
    precondition: TwoLevel | ApproximateCholesky | None
    for_draws: Accuracy = PRECISE
    iterations: int = 0
    """What a solve at `for_draws` took in the trial."""

    def solve(self, rhs: Block, tolerance: float) -> Block:
        return self.solve_counting(rhs, tolerance)[0]

    def approximate(self, rhs: Block) -> Block:
        # Centring both sides hides from the caller's iteration any part of `rhs` that no solution can explain.
        _centre(rhs)
        _centre(x := self.solve_counting(rhs, None)[0])
        return x

    def solve_counting(self, rhs: Block, tolerance: float | None, limit: int | None = None) -> tuple[Block, int]:
        x, iterations = rhs, 0
        if self.n_nodes > self.size:
            x = lanes.zeros(self.n_nodes, rhs.dtype)
            x[: self.size] = rhs
        energy = forward(self.factor, x)
        if self.precondition is not None:
            reduced = lanes.empty(len(self.core), x.dtype)
            _take_consistent(x, self.core, self.degree_share, reduced)
            if tolerance is None:
                self.precondition(reduced, solution := lanes.empty(len(reduced), x.dtype))
            else:
                solution, iterations = conjugate_gradients(
                    self._multiply, self.precondition, reduced, tolerance, energy=energy, limit=limit
                )
            _put(solution, self.core, x)
        backward(self.factor, x)
        return x[: self.size], iterations

    @cached_property
    def _narrow_weight(self) -> Floats:
        return self.graph.data.astype(np.float32)  # type: ignore[no-any-return]

    def _multiply(self, x: Block, out: Block) -> Floats:
        energy, weight = lanes.empty(1), self._narrow_weight if x.dtype == np.float32 else self.graph.data
        _laplacian_times(self.graph.indptr, self.graph.indices, weight, x, out, energy)
        return energy[0]  # type: ignore[no-any-return]

    def describe(self) -> dict[str, Any]:
        return {
            "preconditioner": "none needed" if self.precondition is None else self.precondition.name,
            "core_nodes": len(self.core),
            "core_edges": self.graph.nnz // 2,
            "draws_precision": np.dtype(self.for_draws.dtype).name,
            "draws_tolerance": self.for_draws.tolerance,
            "draws_iterations": self.iterations,
        }


def _firm_graph(movers: Design, community: Ints) -> tuple[sparse.csr_array, Ints]:
    """The graph whose Laplacian is Z′Z, and each node's community.

    Eliminating a worker links each pair of their firms. A worker with many firms stays as a node of their own instead,
    which changes no solution and keeps the graph sparse.
    """
    firm, worker = movers.codes[:, 0], owners(movers.start)
    opens = np.flatnonzero(np.r_[True, (firm[1:] != firm[:-1]) | (worker[1:] != worker[:-1])])
    firm, worker, weight = firm[opens], worker[opens], np.add.reduceat(movers.weight, opens)
    share = weight / segment_totals(movers.start, movers.weight)[worker]
    is_hub = np.bincount(worker) > _LARGEST_CLIQUE

    spokes = np.flatnonzero(is_hub[worker])
    hub_node = (np.cumsum(is_hub) + movers.size - 1).astype(np.int32)
    edges = [(firm[spokes], hub_node[worker[spokes]], weight[spokes])]
    first = np.flatnonzero(~is_hub[worker])
    for gap in range(1, _LARGEST_CLIQUE):
        first = first[first + gap < len(worker)]
        first = first[worker[first + gap] == worker[first]]
        edges.append((firm[first], firm[first + gap], weight[first] * share[first + gap]))
    community = np.r_[community, community[movers.codes[movers.start[:-1][is_hub], 0]]]
    one_end, other_end, conductance = (np.concatenate(part) for part in zip(*edges, strict=True))
    return symmetric_graph(one_end, other_end, conductance, len(community)), community


def _reduce(movers: Design, community: Ints) -> FirmSystem:
    graph, community = _firm_graph(movers, community)
    factor, rest = eliminate(graph, EXACT_DEGREE)
    degree = np.diff(rest.indptr)
    core = np.flatnonzero(degree).astype(np.int32)
    # Runs of equal degree let the processor predict the product's inner loop.
    core = core[np.lexsort([np.minimum(degree[core], 32), community[core]])]
    position = np.zeros(len(community), np.int32)
    position[core] = count_up(len(core))
    rest = rest[core]
    rest = sparse.csr_array((rest.data, position[rest.indices], rest.indptr), shape=(len(core), len(core)))
    volume = rest.sum(axis=1)
    two_level = TwoLevel.build(rest, community[core]) if len(core) else None
    return FirmSystem(movers.size, len(community), factor, core, rest, volume / max(volume.sum(), 1e-300), two_level)


def build_firm_system(design: Design, n_movers: int, community: Ints) -> FirmSystem:
    """Try the solver on homoscedastic noise, and keep the cheapest setting that gets var_firm right.

    A small residual alone proves little: a bottleneck can hold most of the bias and almost none of the residual.
    """
    movers = design.first_workers(n_movers)
    system = _reduce(movers, community)
    noise = white_noise(movers)
    firm_size = sum_by(design.codes[:, 0], design.weight, design.size)

    def trial(accuracy: Accuracy, limit: int | None = None) -> tuple[float, int]:
        effects, iterations = system.solve_counting(lanes.as_block(noise, accuracy.dtype), accuracy.tolerance, limit)
        return _spread_of(effects, firm_size), iterations

    closely = Accuracy(np.float64, _PROBE_TOLERANCE)
    try:
        truth, needed = trial(closely, _TWO_LEVEL_PATIENCE)
    except NotConverged:
        system = replace(system, precondition=ApproximateCholesky.build(system.graph))
        truth, needed = trial(closely)
    for accuracy in _LADDER:
        try:
            variance, iterations = trial(accuracy, needed)
        except NotConverged:
            continue
        if abs(variance - truth) <= _ALLOWED_ERROR * truth:
            return replace(system, for_draws=accuracy, iterations=iterations)
    return replace(system, for_draws=closely, iterations=needed)


@kernel
def _spread_of(x: Block, weight: Floats) -> float:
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


@kernel
def _laplacian_times(start: Ints, neighbour: Ints, weight: Floats, x: Block, out: Block, energy: Block) -> None:
    amount, last = wide(0.0), np.uint64(len(neighbour) - 1)
    for node in range(len(x)):
        # Ahead of time, fetch the next community's rows in order, and the rows of far neighbours one by one.
        prefetch(x, node + _NODES_AHEAD)
        own, value = load(x, node), like(x, 0.0)
        for edge in range(np.uint64(start[node]), np.uint64(start[node + 1])):
            prefetch(x, neighbour[min(edge + AHEAD, last)])
            value += weight[edge] * (own - load(x, neighbour[edge]))
        store(out, node, value)
        amount += wide(value) * own
    store(energy, 0, amount)
