"""Leverages by random projection: regress random signs on X, and compare the fitted part with the residual.

Only what is not known is simulated. A cell's entry in the known part Q of M is its *room*: 1 − w/W for a cell with
weight w of its worker's W. P takes some of that, and M keeps the share called *slack*. Most of what P takes is known
too (`own_part.py`), and the draws then split only what that leaves.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels.jit import Flags, Floats, Ints, Longs, inline, kernel
from akmboot.kernels.lanes import Block, load, total
from akmboot.runtime.threads import in_stretches
from akmboot.spec.correction import USUAL_DRAWS

N_SUMS, _GLANCE = 5, 200_000
Sums = tuple[NDArray[Any], NDArray[Any]]


@dataclass(frozen=True)
class SmallClusters:
    """Clusters of a few cells, sorted by size, whose blocks of P and M are estimated whole."""

    cells: Ints
    start: Ints

    @cached_property
    def storage(self) -> Longs:
        """Where each cluster's c × (c + 1) array starts. It holds the lower triangle of P̂ and the upper one of M̂."""
        size = np.diff(self.start).astype(np.int64)
        return np.r_[0, np.cumsum(size * (size + 1))]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class SignSums:
    """Sums over the draws, in their precision: rounding is far below their noise."""

    draws: int
    by_cell: NDArray[Any]
    """With p the squared fitted part and m the squared residual: Σp, Σm, Σp², Σm², Σpm. A cell's scale is free."""
    by_block: NDArray[Any]
    unknown: NDArray[np.float32]
    """For each cell, the share of its room that the fitted part and the residual have together."""


@inline
def record_cell(part: Any, rest: Any, out: NDArray[Any], cell: int) -> None:
    """Store a cell's sums over the lanes of its fitted part and its residual."""
    p, m = part * part, rest * rest
    out[cell, 0], out[cell, 1] = total(p), total(m)
    out[cell, 2], out[cell, 3], out[cell, 4] = total(p * p), total(m * m), total(p * m)


@inline
def record_block(parts: Block, rests: Block, size: int, out: NDArray[Any], first: int) -> None:
    """Likewise for a cluster, whose cells are the first `size` rows of the two blocks."""
    for i in range(size):
        part, rest = load(parts, i), load(rests, i)
        for j in range(i + 1):
            out[first + i * (size + 1) + j] = total(part * load(parts, j))
            out[first + j * (size + 1) + i + 1] = total(rest * load(rests, j))


def estimate_slack(projection: SignSums) -> Floats:
    """For each cell M̂ / (P̂ + M̂), and that estimate's bias and variance to second order (AZ Algorithm 2)."""
    sums, slack = projection.by_cell, np.empty((len(projection.by_cell), 3))

    def stretch(first: int, end: int) -> None:
        _slack(sums[first:end], projection.unknown[first:end], projection.draws, slack[first:end])

    in_stretches(stretch, len(slack))
    return slack


def draws_needed(by_cell: NDArray[Any], unknown: NDArray[np.float32]) -> int:
    """Returns how many draws make 1 / M as precise as the papers' number would, if no part of it were known.

    Its relative error is proportional to P's share of what is simulated. A cell counts by its part in the bias.
    """
    step = len(unknown) // _GLANCE + 1
    fitted, residual = by_cell[::step, :2].T.astype(np.float64)
    simulated = np.divide(fitted, fitted + residual, out=np.zeros(len(fitted)), where=fitted > 0)
    whole = 1.0 - unknown[::step] * (1.0 - simulated)
    return math.ceil(USUAL_DRAWS * float(np.sum((whole * simulated) ** 2) / max(np.sum(whole**4), 1e-300)))


def estimate_inverses(
    projection: SignSums, blocks: SmallClusters, weight: Floats, room: Floats, floor: float
) -> tuple[list[tuple[Ints, Floats]], Flags]:
    """Returns, for each size of cluster, the clusters' cells and the matrices that turn Q⁻¹e into M⁻¹e − Q⁻¹e.

    M⁻¹ = Q⁻¹ + M⁻¹PQ⁻¹. Fitted parts and residuals are uncorrelated, so P̂ and M̂ are close to independent Wishart
    matrices, and (draws − c − 1) / draws removes the bias of M̂⁻¹ for c cells, whatever the eigenvalues are.
    Clusters that are too near singular are left out, and flagged.
    """
    sizes, undone = np.diff(blocks.start), np.zeros(len(blocks.start) - 1, np.bool_)
    found = []
    for size in np.unique(sizes):
        first, end = np.searchsorted(sizes, [size, size + 1])
        cells = blocks.cells[blocks.start[first] : blocks.start[end]].reshape(-1, size)
        packed = (
            projection.by_block[blocks.storage[first] : blocks.storage[end]]
            .reshape(-1, size, size + 1)
            .astype(np.float64)
        )
        fitted_part = np.tril(packed[:, :, :-1]) + np.tril(packed[:, :, :-1], -1).mT
        residual_part = np.triu(packed[:, :, 1:]) + np.triu(packed[:, :, 1:], 1).mT
        smallest = projection.draws * floor * room[cells]
        residual_part[:, np.arange(size), np.arange(size)] += 1e-4 * smallest  # Keeps a singular block invertible.
        inverse = np.linalg.inv(residual_part)
        undone[first:end] = (np.abs(np.diagonal(inverse, axis1=1, axis2=2)) * smallest > 1).any(axis=1)
        root, done = np.sqrt(weight[cells]), ~undone[first:end]
        matrices = inverse @ fitted_part
        matrices *= root[:, None, :] * (1 - (size + 1) / projection.draws)
        matrices /= root[:, :, None]
        found.append((cells[done], matrices[done]))
    return found, undone


@kernel
def _slack(sums: NDArray[Any], unknown: NDArray[np.float32], draws: int, out: Floats) -> None:
    for cell in range(len(sums)):
        whole = np.float64(sums[cell, 0]) + sums[cell, 1]
        p, m, scale = sums[cell, 0] / whole, sums[cell, 1] / whole, draws / whole**2
        var_p = (sums[cell, 2] * scale - p * p) / (draws - 1)
        var_m = (sums[cell, 3] * scale - m * m) / (draws - 1)
        cov = (sums[cell, 4] * scale - p * m) / (draws - 1)
        out[cell, 0] = unknown[cell] * m
        out[cell, 1] = unknown[cell] * (m * var_p - p * var_m + (m - p) * cov)
        out[cell, 2] = unknown[cell] ** 2 * (m * m * var_p + p * p * var_m - 2.0 * p * m * cov)
