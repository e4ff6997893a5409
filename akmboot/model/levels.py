"""Categorical controls with too many levels for a dense border. They are solved with the firms, by iteration."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmboot.execution.runtime import Runtime
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block
from akmboot.kernels.segments import count_up, owners, sum_by
from akmboot.model.cg import Accuracy, Preconditioned, as_operator, conjugate_gradients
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
        return conjugate_gradients(Preconditioned(self.gram.multiply, as_operator(self.approximate), rhs), tolerance)[0]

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


class Nesting(NamedTuple):
    """Sets of a categorical's levels, each of whose dummies add up to those of some workers, firms or other levels."""

    term: int
    within: int | None
    """The earlier categorical that spans the sets, or None for the workers or the firms."""
    last_levels: Ints
    """Each set's last column, which is therefore redundant."""
    directions: sparse.csr_array
    """For each set, a column of coefficients with 1 for its levels, and −1 for the firms that they add up to."""


def _nestings(design: Design, level_start: list[int], size: int) -> Iterator[Nesting]:
    """Link two levels if they share a worker, a firm, or a level of one earlier categorical.

    The dummies of a linked set add up to the dummies of what they share, unless the set holds the level left out.
    """
    for term in range(len(level_start) - 1):
        omitted, count = level_start[term] - 1, level_start[term + 1] - level_start[term] + 1
        level = np.maximum(design.codes[:, term + 1] - np.int32(omitted), 0)
        for place in range(-1, term + 1):
            partner = owners(design.start) if place < 0 else design.codes[:, place] + np.int32(1)
            last, some_level = count_up(count), np.full(partner.max() + 1, -1, np.int32)
            _link_levels(level, partner, some_level, last)
            levels, of_firm = np.flatnonzero(last != last[0]), last[some_level[1:] if place == 0 else []]
            firms, lasts = np.flatnonzero(of_firm != last[0]), np.unique(last[levels])
            entries = np.r_[omitted + levels, firms], np.searchsorted(lasts, np.r_[last[levels], of_firm[firms]])
            signs = np.repeat([1.0, -1.0], [len(levels), len(firms)])
            directions = sparse.csr_array((signs, entries), (size, len(lasts)))
            yield Nesting(term, place - 1 if place > 0 else None, omitted + lasts, directions)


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
) -> tuple[LevelSystem, list[Nesting]]:
    """Returns the system for the firms and the first `n_terms` categoricals, less levels that earlier columns span."""
    whole, level_start = regressors.design.whole, regressors.level_start[: n_terms + 1]
    codes = np.ascontiguousarray(whole.codes[:, : n_terms + 1])
    design = Design(whole.start, whole.weight, codes, np.empty((len(codes), 0)), level_start[-1])
    nestings, kept = list(_nestings(design, level_start, whole.size)), np.ones(design.size - firms.size, np.bool_)
    for nesting in nestings:
        kept[nesting.last_levels - firms.size] = False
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
