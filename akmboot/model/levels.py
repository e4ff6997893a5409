"""Categorical controls with too many levels for a dense border. They are solved with the firms, by iteration."""

from dataclasses import dataclass

import numpy as np

from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block
from akmboot.kernels.segments import count_up, owners
from akmboot.model.cg import Accuracy, as_operator, conjugate_gradients, dot
from akmboot.model.controls import Regressors
from akmboot.model.design import Design, apply
from akmboot.model.laplacian import FirmSystem
from akmboot.sample.graph import find

_PROBE_TOLERANCE = 1e-10
_NULL_VECTOR = 1e-4
_NULL_ENTRY = 1e-5


@dataclass(frozen=True)
class LevelSystem:
    firms: FirmSystem
    design: Design
    inverse_variation: Floats
    """For each level, the inverse of its entry on the diagonal of Z′Z; 0 if it is dropped."""

    @property
    def size(self) -> int:
        return self.design.size

    @property
    def for_draws(self) -> Accuracy:
        return Accuracy(np.float64, min(self.firms.for_draws.tolerance, 1e-6))

    def solve(self, rhs: Block, tolerance: float) -> Block:
        return conjugate_gradients(self._multiply, as_operator(self.approximate), rhs, tolerance)[0]

    def approximate(self, rhs: Block) -> Block:
        n_firms = self.firms.size
        rhs[:n_firms] = self.firms.approximate(rhs[:n_firms])
        rhs[n_firms:] *= self.inverse_variation[:, None]
        return rhs

    def _multiply(self, x: Block, out: Block) -> Floats:
        return dot(x, apply(self.design, x, out))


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


def build_levels(firms: FirmSystem, regressors: Regressors, n_terms: int) -> LevelSystem:
    """The system for the firms and the first `n_terms` categoricals, without the levels that earlier columns span."""
    whole, level_start = regressors.design, regressors.level_start[: n_terms + 1]
    codes = np.ascontiguousarray(whole.codes[:, : n_terms + 1])
    design = Design(whole.start, whole.weight, codes, np.empty((len(codes), 0)), level_start[-1])
    variation = np.zeros(design.size)
    _variation_within_workers(design, np.zeros(design.size), variation)
    variation = variation[firms.size :]
    kept = ~_nested_levels(design, level_start) & (variation > 0)

    # Any other dependence shows as a null vector: what a solve fails to recover of random coefficients.
    generator = np.random.default_rng(0)
    while True:
        system = LevelSystem(firms, design, np.divide(1.0, variation, out=np.zeros(len(kept)), where=kept))
        coefficients = lanes.zeros(design.size)
        coefficients[firms.size :] = generator.normal(size=(len(kept), LANES))
        coefficients[firms.size :] *= np.sqrt(system.inverse_variation)[:, None]
        recovered = system.solve(apply(design, coefficients, lanes.empty(design.size)), _PROBE_TOLERANCE)
        lost = (coefficients - recovered)[firms.size :] * np.sqrt(variation)[:, None]
        vectors, lengths, _ = np.linalg.svd(lost, full_matrices=False)
        redundant = _last_entries(vectors[:, lengths > _NULL_VECTOR])
        if not redundant:
            return system
        kept[redundant] = False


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
def _variation_within_workers(design: Design, held: Floats, out: Floats) -> None:
    for worker in range(len(design.start) - 1):
        first, end, whole = design.start[worker], design.start[worker + 1], 0.0
        for row in range(first, end):
            whole += design.weight[row]
            for column in design.codes[row]:
                if column >= 0:
                    held[column] += design.weight[row]
        for row in range(first, end):
            for column in design.codes[row]:
                if column >= 0:
                    out[column] += held[column] * (whole - held[column]) / whole
                    held[column] = 0.0
