"""Categorical controls with too many levels for a dense border. They are solved with the firms, by iteration."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from akmboot.execution.runtime import Runtime
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block
from akmboot.kernels.segments import count_up, owners, sum_by
from akmboot.model.cg import Accuracy, as_operator, conjugate_gradients
from akmboot.model.controls import Regressors
from akmboot.model.design import Design, two_way
from akmboot.model.gram import Gram, build_gram
from akmboot.model.laplacian import Laplacian, build_laplacian
from akmboot.sample.graph import find

_PROBE_TOLERANCE = 1e-10
_NULL_VECTOR = 1e-4
_NULL_ENTRY = 1e-5


class _Term(NamedTuple):
    """A categorical's own block of Z′Z. It is a Laplacian, in which node 0 stands for all levels that are left out."""

    columns: Ints
    laplacian: Laplacian

    def approximate(self, rhs: Block) -> Block:
        part = lanes.empty(len(self.columns) + 1)
        part[1:] = rhs[self.columns]
        part[0] = -part[1:].sum(axis=0)
        solution = self.laplacian.approximate(part)
        return solution[1:] - solution[0]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class LevelSystem:
    """Each set of dummies is preconditioned as if it were the only one."""

    firms: Laplacian
    gram: Gram
    terms: list[_Term]
    kept: Flags
    """For each level."""

    @property
    def size(self) -> int:
        return self.firms.size + len(self.kept)

    @property
    def for_draws(self) -> Accuracy:
        return Accuracy(np.float64, min(self.firms.for_draws.tolerance, 1e-6))

    def solve(self, rhs: Block, tolerance: float) -> Block:
        return conjugate_gradients(self.gram.multiply, as_operator(self.approximate), rhs, tolerance)[0]

    def approximate(self, rhs: Block) -> Block:
        out, n_firms = lanes.zeros(self.size), self.firms.size
        out[:n_firms] = self.firms.approximate(rhs[:n_firms])
        for term in self.terms:
            out[term.columns] = term.approximate(rhs)
        return out


def _build_term(design: Design, place: int, columns: Ints) -> _Term:
    node = np.zeros(design.size + 1, np.int32)
    node[columns] = 1 + count_up(len(columns))
    alone = two_way(design.start, design.weight, node[design.codes[:, place]], len(columns) + 1)
    return _Term(columns, build_laplacian(alone, alone.n_workers))


def _nested_levels(design: Design, level_start: list[int]) -> Flags:
    """Levels that the workers, the firms or one earlier categorical span, together with their own earlier levels.

    Link two levels if they share a worker (a firm, an earlier level). The dummies of a linked set add up to dummies
    of those workers, so its last level is redundant, unless the set holds the level that is left out.
    """
    spanned = np.zeros(design.size + 1, np.bool_)
    for term in range(1, len(level_start)):
        first, count = level_start[term - 1], level_start[term] - level_start[term - 1] + 1
        level = np.maximum(design.codes[:, term] - np.int32(first - 1), 0)
        for partner in (owners(design.start), *(design.codes[:, earlier] + np.int32(1) for earlier in range(term))):
            parent = count_up(count)
            _link_levels(level, partner, np.full(partner.max() + 1, -1, np.int32), parent)
            spanned[first : first + count - 1] |= (parent == count_up(count))[1:] & (parent[0] != count_up(count))[1:]
    return spanned[level_start[0] : design.size]


def _last_entries(null_vectors: Floats) -> list[int]:
    """The positions at which combinations of these orthonormal columns can have their last entry that is not zero."""
    positions = []
    for _ in range(null_vectors.shape[1]):
        positions.append(int(np.flatnonzero(np.linalg.norm(null_vectors, axis=1) > _NULL_ENTRY)[-1]))
        direction = null_vectors[positions[-1]] / np.linalg.norm(null_vectors[positions[-1]])
        null_vectors = null_vectors - np.outer(null_vectors @ direction, direction)
    return positions


def build_levels(
    firms: Laplacian, regressors: Regressors, n_terms: int, n_movers: int, runtime: Runtime
) -> LevelSystem:
    """The system for the firms and the first `n_terms` categoricals, without the levels that earlier columns span."""
    whole, level_start = regressors.design, regressors.level_start[: n_terms + 1]
    codes = np.ascontiguousarray(whole.codes[:, : n_terms + 1])
    design = Design(whole.start, whole.weight, codes, np.empty((len(codes), 0)), level_start[-1])
    kept = ~_nested_levels(design, level_start)
    root = np.sqrt(sum(sum_by(level + np.int32(1), design.weight, design.size + 1) for level in codes.T[1:]))
    root, term_of = root[1 + firms.size :, None], np.repeat(count_up(n_terms) + 1, np.diff(level_start))

    def build_term(place: int) -> _Term | None:
        columns = firms.size + np.flatnonzero(kept & (term_of == place + 1)).astype(np.int32)
        return _build_term(design, place + 1, columns) if len(columns) else None

    def build_system() -> LevelSystem:
        return LevelSystem(firms, gram, [term for term in runtime.blocks(build_term, n_terms) if term], kept)

    # Any other dependence shows as a null vector: what a solve fails to recover of random coefficients.
    generator, gram = np.random.default_rng(0), build_gram(design, n_movers, runtime)
    system = build_system()
    while True:
        coefficients = lanes.zeros(design.size)
        coefficients[firms.size :] = generator.normal(size=(len(kept), LANES)) * kept[:, None] / root
        gram.multiply(coefficients, rhs := lanes.empty(design.size))
        lost = (coefficients - system.solve(rhs, _PROBE_TOLERANCE))[firms.size :] * root
        vectors, lengths, _ = np.linalg.svd(lost, full_matrices=False)
        if redundant := _last_entries(vectors[:, lengths > _NULL_VECTOR]):
            kept[redundant] = False
            system = build_system()
        if len(redundant) <= LANES // 2:  # With lanes to spare, none was missed.
            return system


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
