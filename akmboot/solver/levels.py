"""Sets of dummies with too many levels for a dense border. They are solved with the firms, by iteration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block, load, store, wide
from akmboot.kernels.segments import count_up, owners, renumber, sort_by_key, sum_by
from akmboot.runtime.threads import for_each
from akmboot.solver.cg import Accuracy, Preconditioned, System, conjugate_gradients, dot, rescale
from akmboot.solver.design import CellDesign, two_way
from akmboot.solver.gram import Gram, build_gram
from akmboot.solver.graph import find
from akmboot.solver.laplacian import Laplacian, build_laplacian
from akmboot.solver.rank import ZERO, null_part

_PROBE_TOLERANCE = 1e-10
_NULL_VECTOR = 1e-4
_NULL_ENTRY = 1e-5
_ROWS_AT_ONCE = 256


class _Term(NamedTuple):
    """A categorical's own block of Z′Z. It is a Laplacian, in which node 0 stands for all levels that are left out."""

    columns: Ints
    laplacian: Laplacian

    def approximate(self, rhs: Block, out: Block) -> None:
        """Sets its own rows of `out`."""
        _with_ground(rhs, self.columns, part := lanes.empty(len(self.columns) + 1, rhs.dtype))
        _from_ground(self.laplacian.approximate(part), self.columns, out)


class Redundant(NamedTuple):
    """Holds levels that are dropped as collinear, though no nesting shows it. Age beside years has one."""

    columns: Ints
    null_vectors: sparse.csr_array
    """For each of them a column, with 1 for that level and 0 for the others that are dropped."""


@dataclass(frozen=True)
class LevelSystem:
    """Each set of dummies is preconditioned as if it were the only one, and so is the base as a whole.

    Dropping one level of a null vector leaves a direction that hardly changes the fit, and that the iteration would
    take long to find. So the preconditioner keeps those levels, and then moves along the null vectors until they are 0.
    """

    base: System
    gram: Gram
    terms: list[_Term]
    kept: Flags
    """For each level."""
    for_draws: Accuracy
    redundant: Redundant | None = None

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
        if self.redundant is None:
            return self._by_term(rhs, out)
        columns, null_vectors = self.redundant
        completed = lanes.as_block(rhs.copy(), rhs.dtype)
        completed[columns] -= null_vectors.T @ rhs
        self._by_term(completed, out)
        out -= null_vectors @ out[columns]
        return dot(rhs, out)

    def _by_term(self, rhs: Block, out: Block) -> Floats:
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


def _last_entries(null_vectors: Floats) -> Ints:
    """Returns the positions at which combinations of these orthonormal columns can have their last nonzero entry.

    They are the rows that the later rows do not span.
    """
    count = null_vectors.shape[1]
    positions, spanned = list[int](), np.zeros((count, count))
    for end in range(len(null_vectors), 0, -_ROWS_AT_ONCE):
        first, basis = max(end - _ROWS_AT_ONCE, 0), spanned[: len(positions)]
        rows = null_vectors[first:end] - null_vectors[first:end] @ basis.T @ basis
        while len(positions) < count and len(left := np.flatnonzero(np.linalg.norm(rows, axis=1) > _NULL_ENTRY)):
            direction = rows[left[-1]] / np.linalg.norm(rows[left[-1]])
            spanned[len(positions)] = direction
            positions.append(first + int(left[-1]))
            rows = rows[: left[-1]] - np.outer(rows[: left[-1]] @ direction, direction)
    return np.array(positions, np.int32)


def _linked_by_workers(design: CellDesign, n_effects: int, n_base: int) -> list[Ints]:
    """Returns the controls' columns in sets, such that each worker has levels of only one set."""
    levels = design.codes[:, n_effects:]
    cell, term = np.nonzero(levels >= n_base)
    last, some_level = count_up(design.size - n_base), np.full(design.n_workers, -1, np.int32)
    _link_levels(levels[cell, term] - np.int32(n_base), owners(design.start)[cell], some_level, last)
    order, start = sort_by_key(*renumber(last, len(last)))
    return np.split(order + np.int32(n_base), start[1:-1])


def _random_null_vectors(system: LevelSystem, root: Floats, effects: Sequence[slice], seed: int) -> Block:
    """Returns 16 of them. Each effect's constant is free, and is chosen so that an effect which stays put is zero."""
    coefficients, n_base = lanes.zeros(system.size), system.base.size
    noise = np.random.default_rng(seed).normal(size=(len(system.kept), LANES))
    coefficients[n_base:] = noise * system.kept[:, None] / root[n_base:]
    null_vectors = null_part(coefficients, system.gram.multiply, partial(system.solve, tolerance=_PROBE_TOLERANCE))
    for effect in effects:
        null_vectors[effect] -= np.median(null_vectors[effect], axis=0)
    return null_vectors


def _redundant_among(null_vectors: Floats, root: Floats) -> tuple[Ints, Floats]:
    """Returns the rows to drop, and for each a combination of the null vectors that is 1 there and 0 in the others."""
    orthonormal, lengths, turns = np.linalg.svd(root * null_vectors, full_matrices=False)
    counts = lengths > _NULL_VECTOR
    rows = _last_entries(orthonormal[:, counts])
    basis = null_vectors @ turns[counts].T
    combined = basis @ np.linalg.inv(basis[rows])
    combined[np.abs(combined) < ZERO] = 0.0
    combined[rows] = np.eye(len(rows))
    return rows, combined


def _find_redundant(system: LevelSystem, design: CellDesign, n_effects: int) -> Redundant | None:
    """Finds each level that the earlier columns span, from random null vectors.

    If only the worker effects make up for them, the part of a null vector in one linked set of levels is a null vector
    itself. So one solve finds those of age and year within each of a thousand kinds of worker.
    """
    n_base, effects = system.base.size, [slice(own.min(), own.max() + 1) for own in design.codes.T[:n_effects]]
    weights = sum(sum_by(own + np.int32(1), design.weight, design.size + 1) for own in design.codes.T)
    root = np.sqrt(weights)[1:, None]
    probe = partial(_random_null_vectors, system, root, effects)
    null_vectors = probe(0)
    if np.linalg.norm(root[n_base:] * null_vectors[n_base:]) < _NULL_VECTOR:
        return None
    moves_effects = np.abs(root[:n_base] * null_vectors[:n_base]).max() > _NULL_ENTRY
    sets = [count_up(design.size)] if moves_effects else _linked_by_workers(design, n_effects, n_base)
    root_of_levels = np.where(count_up(design.size)[:, None] < n_base, 0.0, root)
    while True:
        found = [_redundant_among(null_vectors[columns], root_of_levels[columns]) for columns in sets]
        n_solves = null_vectors.shape[1] // LANES
        if max(len(rows) for rows, _ in found) <= null_vectors.shape[1] - LANES // 2:  # With lanes to spare.
            break
        null_vectors = np.hstack([null_vectors, *for_each(probe, range(n_solves, 1 + n_solves * 3 // 2))])
    dropped = np.concatenate([columns[rows] for columns, (rows, _) in zip(sets, found, strict=True)])
    by_set = sparse.block_diag([sparse.coo_array(combined) for _, combined in found], format="coo")
    entries = np.concatenate(sets)[by_set.row], by_set.col
    return Redundant(dropped, sparse.csr_array((by_set.data, entries), (design.size, len(dropped))))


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
    system = level_system(effects, build_gram(design, n_movers), design, level_start, kept.copy())
    if redundant := _find_redundant(system, design, n_effects):
        kept[redundant.columns - effects.size] = False
    return replace(system, kept=kept, redundant=redundant), nestings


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
