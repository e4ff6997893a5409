"""Leverages by random projection: regress random signs on X, and compare the fitted part with the residual.

Only what is not known is simulated. A cell's entry in the known part Q of M is its *room*: 1 − w/W for a cell with
weight w of its worker's W. P takes some of that, and M keeps the share called *slack*. Most of what P takes is known
too (`own_part.py`), and the draws then split only what that leaves.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels.jit import Flags, Floats, Ints, Longs, inline, kernel
from akmboot.kernels.lanes import Block, load, total
from akmboot.runtime.threads import in_stretches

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
    known: NDArray[np.float32]
    """Stored like `by_block`: the lower triangle of Q less the known part of P, and the upper one of Q. It has zeros
    for a cluster of which no part is known, and is empty if that holds for all."""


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


def noise_of_cells(projection: SignSums, is_scalar: Flags) -> Floats:
    """Returns the variance that one draw gives these cells' 1 / M, and what it would be if no part of P were known.

    The relative error is twice P's share of what is simulated. A cell counts by the square of its part in the bias.
    """
    step = len(is_scalar) // _GLANCE + 1
    fitted, residual = projection.by_cell[::step, :2][is_scalar[::step]].T.astype(np.float64)
    simulated = np.divide(fitted, fitted + residual, out=np.zeros(len(fitted)), where=fitted > 0)
    whole = 1.0 - projection.unknown[::step][is_scalar[::step]] * (1.0 - simulated)
    return np.array([4 * step * np.sum(own**2) for own in (whole * simulated, whole**2)])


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
