"""Sets of dummies with too many levels for a dense border. They are solved with the firms, by iteration."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block, load, store, wide
from akmboot.kernels.segments import count_up, owners, sum_by
from akmboot.runtime.threads import for_each
from akmboot.solver.cg import Accuracy, Preconditioned, System, conjugate_gradients, dot, rescale
from akmboot.solver.design import CellDesign, two_way
from akmboot.solver.gram import Gram, build_gram
from akmboot.solver.graph import find
from akmboot.solver.laplacian import Laplacian, build_laplacian

_PROBE_TOLERANCE = 1e-10
_NULL_VECTOR = 1e-4
_NULL_ENTRY = 1e-5


class _Term(NamedTuple):
    """A categorical's own block of Z′Z. It is a Laplacian, in which node 0 stands for all levels that are left out."""

    columns: Ints
    laplacian: Laplacian

    def approximate(self, rhs: Block, out: Block) -> None:
        """Sets its own rows of `out`."""
        _with_ground(rhs, self.columns, part := lanes.empty(len(self.columns) + 1, rhs.dtype))
        _from_ground(self.laplacian.approximate(part), self.columns, out)


@dataclass(frozen=True)
class LevelSystem:
    """Each set of dummies is preconditioned as if it were the only one, and so is the base as a whole."""

    base: System
    gram: Gram
    terms: list[_Term]
    kept: Flags
    """For each level."""
    for_draws: Accuracy

    @property
    def size(self) -> int:
        return self.base.size + len(self.kept)

    def solve(self, rhs: Block, tolerance: float) -> Block:
        return self.solve_counting(rhs, tolerance)[0]

    def solve_counting(self, rhs: Block, tolerance: float, limit: int | None = None) -> tuple[Block, int]:
        factor = rescale(rhs)
        iteration = Preconditioned(self.gram.multiply, self._precondition, rhs)
        solution, iterations = conjugate_gradients(iteration, tolerance, limit=limit)
        if factor is not None:
            solution /= factor
        return solution, iterations

    def _precondition(self, rhs: Block, out: Block) -> Floats:
        top = out[: self.base.size]
        top[:], out[self.base.size :] = rhs[: self.base.size], 0.0
        top[:] = self.base.approximate(top)
        for term in self.terms:
            term.approximate(rhs, out)
        return dot(rhs, out)

    def approximate(self, rhs: Block) -> Block:
        self._precondition(rhs, out := lanes.empty(self.size, rhs.dtype))
        return out


def level_system(base: System, gram: Gram, design: CellDesign, level_start: list[int], kept: Flags) -> LevelSystem:
    """Returns the system for the base and the design's last sets of dummies, whose columns start there."""

    def build_term(term: int) -> _Term | None:
        columns = count_up(design.size)[level_start[term] : level_start[term + 1]]
        if not len(columns := columns[kept[columns - base.size]]):
            return None
        node = np.zeros(design.size + 1, np.int32)
        node[columns] = 1 + count_up(len(columns))
        level = design.codes[:, term + 1 - len(level_start)]
        alone = two_way(design.start, design.weight, node[level], len(columns) + 1)
        return _Term(columns, build_laplacian(alone, alone.n_workers))

    terms = [term for term in for_each(build_term, range(len(level_start) - 1)) if term]
    return LevelSystem(base, gram, terms, kept, Accuracy(np.float64, min(base.for_draws.tolerance, 1e-6)))


class Nesting(NamedTuple):
    """Sets of a categorical's levels, each of whose dummies add up to those of some workers, firms or other levels."""

    term: int
    within: int | None
    """The earlier categorical that spans the sets, or None for the workers, the firms or a further effect."""
    last_levels: Ints
    """Each set's last column, which is therefore redundant."""
    directions: sparse.csr_array
    """For each set, a column of coefficients with 1 for its levels, and −1 for the firms that they add up to."""


def _nestings(design: CellDesign, level_start: list[int], size: int) -> Iterator[Nesting]:
    """Link two levels if they share a worker, a firm, or a level of one earlier categorical.

    The dummies of a linked set add up to the dummies of what they share, unless the set holds the level left out.
    """
    n_effects = design.codes.shape[1] + 1 - len(level_start)
    for term in range(len(level_start) - 1):
        omitted, count = level_start[term] - 1, level_start[term + 1] - level_start[term] + 1
        level = np.maximum(design.codes[:, term + n_effects] - np.int32(omitted), 0)
        for place in range(-1, term + n_effects):
            partner = owners(design.start) if place < 0 else design.codes[:, place] + np.int32(1)
            last, some_level = count_up(count), np.full(partner.max() + 1, -1, np.int32)
            _link_levels(level, partner, some_level, last)
            levels = np.flatnonzero(last != last[0])
            of_firm = last[np.maximum(some_level[1:], 0) if 0 <= place < n_effects else []]
            firms, lasts = np.flatnonzero(of_firm != last[0]), np.unique(last[levels])
            entries = np.r_[omitted + levels, firms], np.searchsorted(lasts, np.r_[last[levels], of_firm[firms]])
            signs = np.repeat([1.0, -1.0], [len(levels), len(firms)])
            directions = sparse.csr_array((signs, entries), (size, len(lasts)))
            yield Nesting(term, place - n_effects if place >= n_effects else None, omitted + lasts, directions)


def _last_entries(null_vectors: Floats) -> list[int]:
    """The positions at which combinations of these orthonormal columns can have their last entry that is not zero."""
    positions = []
    for _ in range(null_vectors.shape[1]):
        positions.append(int(np.flatnonzero(np.linalg.norm(null_vectors, axis=1) > _NULL_ENTRY)[-1]))
        direction = null_vectors[positions[-1]] / np.linalg.norm(null_vectors[positions[-1]])
        null_vectors = null_vectors - np.outer(null_vectors @ direction, direction)
    return positions


def build_levels(
    effects: System, whole: CellDesign, level_start: list[int], n_terms: int, n_movers: int
) -> tuple[LevelSystem, list[Nesting]]:
    """Returns the system for the effects and the first `n_terms` categoricals, less the redundant levels."""
    n_effects = whole.codes.shape[1] + 1 - len(level_start)
    level_start = level_start[: n_terms + 1]
    codes = np.ascontiguousarray(whole.codes[:, : n_terms + n_effects])
    design = CellDesign(whole.start, whole.weight, codes, np.empty((len(codes), 0)), level_start[-1])
    nestings, kept = list(_nestings(design, level_start, whole.size)), np.ones(design.size - effects.size, np.bool_)
    for nesting in nestings:
        kept[nesting.last_levels - effects.size] = False
    root = np.sqrt(sum(sum_by(level + np.int32(1), design.weight, design.size + 1) for level in codes.T[n_effects:]))
    # Any other dependence shows as a null vector: what a solve fails to recover of random coefficients.
    root, generator, gram = (
        root[1 + effects.size :, None],
        np.random.default_rng(0),
        build_gram(design, n_movers),
    )
    system = level_system(effects, gram, design, level_start, kept)
    while True:
        coefficients = lanes.zeros(design.size)
        coefficients[effects.size :] = generator.normal(size=(len(kept), LANES)) * kept[:, None] / root
        gram.multiply(coefficients, rhs := lanes.empty(design.size))
        lost = (coefficients - system.solve(rhs, _PROBE_TOLERANCE))[effects.size :] * root
        vectors, lengths, _ = np.linalg.svd(lost, full_matrices=False)
        if redundant := _last_entries(vectors[:, lengths > _NULL_VECTOR]):
            kept[redundant] = False
            system = level_system(effects, gram, design, level_start, kept)
        if len(redundant) <= LANES // 2:  # With lanes to spare, none was missed.
            return system, nestings


@kernel
def _link_levels(level: Ints, partner: Ints, first_level: Ints, parent: Ints) -> None:
    """Leaves each level pointing at the last level of its linked set."""
    for row in range(len(level)):
        if first_level[partner[row]] < 0:
            first_level[partner[row]] = level[row]
        one, other = find(parent, level[row]), find(parent, first_level[partner[row]])
        parent[min(one, other)] = max(one, other)
    for node in range(len(parent) - 1, -1, -1):
        parent[node] = parent[parent[node]]


@kernel
def _with_ground(rhs: Block, columns: Ints, out: Block) -> None:
    """Takes these rows, after a first one that makes all add up to zero."""
    amount = wide(0.0)
    for place in range(len(columns)):
        store(out, place + 1, load(rhs, columns[place]))
        amount -= load(rhs, columns[place])
    store(out, 0, amount)


@kernel
def _from_ground(solution: Block, columns: Ints, out: Block) -> None:
    for place in range(len(columns)):
        store(out, columns[place], load(solution, place + 1) - load(solution, 0))
