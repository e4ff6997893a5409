"""M_cc⁻¹ for clusters of a few cells, from the draws' sums of products.

Write M = N − R, where N is Q less the known part of P, and R is the simulated rest. Then M⁻¹Q = (I + S) N⁻¹Q with
S = M⁻¹R, which has two estimates from n draws for c cells:

- Where R is a small part of N, (N − R̂)⁻¹R̂, less its bias to second order.
- Otherwise (n − c − 1) / n times M̂⁻¹R̂. Fitted parts and residuals are uncorrelated, so R̂ and M̂ are close to independent
  Wishart matrices, and that factor removes the bias of the inverse, whatever the eigenvalues are.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.projection import SignSums, SmallClusters
from akmboot.kernels.jit import Flags, Floats, Ints, Longs, inline, kernel
from akmboot.kernels.segments import by_segments, count_up

_SMALL_PART, _GLANCE = 0.25, 20_000


class Inverses(NamedTuple):
    """Holds the clusters of one size."""

    cells: Ints
    matrices: NDArray[np.float32]
    """They turn Q⁻¹e into M⁻¹e − Q⁻¹e."""
    error: NDArray[np.float32]
    """The standard deviation that the draws give u, as a share of it."""


class _Found(NamedTuple):
    matrices: NDArray[np.float32]
    """Each cluster's starts where its sums do."""
    error: NDArray[np.float32]
    share: NDArray[np.float32]
    """P's share of Q, for a single leverage whose odds are the norm of those of the cluster's directions."""
    is_singular: Flags


def _invert(projection: SignSums, blocks: SmallClusters, chosen: Ints, weight: Floats, least: Floats) -> _Found:
    """`least` is for each cell the slack times the room below which the draws cannot tell M from zero."""
    error, share = np.zeros((2, len(chosen)), np.float32)
    found = _Found(np.empty(blocks.storage[-1], np.float32), error, share, np.zeros(len(chosen), np.bool_))
    given = projection.draws, projection.by_block, projection.known, blocks.cells, blocks.start, blocks.storage, chosen

    def stretch(first: int, end: int) -> None:
        largest = int(np.diff(blocks.start[-2:]).sum())
        _invert_each(*given, weight, least, first, end, np.empty((7, largest, largest)), found)

    by_segments(stretch, np.r_[blocks.start[chosen], blocks.start[-1]])
    return found


def noise_of_blocks(projection: SignSums, blocks: SmallClusters, weight: Floats) -> Floats:
    """Returns for the clusters what `noise_of_cells` does for cells."""
    step = len(blocks.start) // _GLANCE + 1
    found = _invert(projection, blocks, count_up(len(blocks.start) - 1)[::step].copy(), weight, np.empty(0))
    share, error = (own[~found.is_singular].astype(np.float64) for own in (found.share, found.error))
    return step * np.array([projection.draws * np.sum((share * error) ** 2), 4 * np.sum(share**4)])


def estimate_inverses(
    projection: SignSums, blocks: SmallClusters, weight: Floats, room: Floats, floor: float
) -> tuple[list[Inverses], Flags]:
    """Returns the clusters by size. Those that are too near singular are left out, and flagged."""
    sizes, by_size = np.diff(blocks.start), []
    if not len(sizes):
        return [], np.zeros(0, np.bool_)
    found = _invert(projection, blocks, count_up(len(sizes)), weight, floor * room)
    for size in np.flatnonzero(np.bincount(sizes)):
        first, end = np.searchsorted(sizes, np.array([size, size + 1], sizes.dtype))
        cells = blocks.cells[blocks.start[first] : blocks.start[end]].reshape(-1, size)
        matrices = found.matrices[blocks.storage[first] : blocks.storage[end]].reshape(-1, size, size + 1)[:, :, :-1]
        done = ~found.is_singular[first:end]
        by_size.append(Inverses(cells[done], matrices[done], found.error[first:end][done]))
    return by_size, found.is_singular


@inline
def _unpack(packed: NDArray[Any], first: int, size: int, scale: float, lower: Floats, upper: Floats) -> None:
    for i in range(size):
        for j in range(i + 1):
            lower[i, j] = lower[j, i] = scale * packed[first + i * (size + 1) + j]
            upper[i, j] = upper[j, i] = scale * packed[first + j * (size + 1) + i + 1]


@inline
def _invert_in_place(matrix: Floats, size: int) -> bool:
    """Is Gauss-Jordan elimination without exchanges. It says whether the matrix was positive definite."""
    for i in range(size):
        if not matrix[i, i] > 0.0:
            return False
        pivot, matrix[i, i] = 1.0 / matrix[i, i], 1.0
        for k in range(size):
            matrix[i, k] *= pivot
        for j in range(size):
            if j != i:
                factor, matrix[j, i] = matrix[j, i], 0.0
                for k in range(size):
                    matrix[j, k] -= factor * matrix[i, k]
    return True


@inline
def _multiply(left: Floats, right: Floats, size: int, scale: float, out: Floats) -> None:
    for i in range(size):
        for j in range(size):
            out[i, j] = 0.0
        for k in range(size):
            for j in range(size):
                out[i, j] += scale * left[i, k] * right[k, j]


@inline
def _norm(matrix: Floats, size: int) -> float:
    """Returns the root of the sum of the squared eigenvalues."""
    squares = 0.0
    for i in range(size):
        for j in range(size):
            squares += matrix[i, j] * matrix[j, i]
    return float(np.sqrt(abs(squares)))


@inline
def _add_identity(matrix: Floats, size: int, amount: float) -> None:
    for i in range(size):
        matrix[i, i] += amount


@inline
def _odds_of_small_part(rest: Floats, left: Floats, size: int, draws: int, spare: Floats, odds: Floats) -> None:
    """Gives S from R̂ and N, which it overwrites. The plain estimate has the bias (S + tr S)(S + S²) / n."""
    for i in range(size):
        for j in range(size):
            left[i, j] -= rest[i, j]
    _invert_in_place(left, size)
    _multiply(left, rest, size, 1.0, odds)
    _multiply(odds, odds, size, 1.0, left)
    trace = 0.0
    for i in range(size):
        trace += odds[i, i]
        for j in range(size):
            left[i, j] += odds[i, j]
    _multiply(odds, left, size, 1.0, spare)
    for i in range(size):
        for j in range(size):
            odds[i, j] -= (spare[i, j] + trace * left[i, j]) / draws


@kernel
def _invert_each(
    draws: int,
    sums: NDArray[Any],
    known: NDArray[np.float32],
    cells: Ints,
    start: Ints,
    storage: Longs,
    chosen: Ints,
    weight: Floats,
    least: Floats,
    first: int,
    end: int,
    scratch: Floats,
    out: _Found,
) -> None:
    rest, residual, left, room, of_known, odds, spare = [scratch[place] for place in range(7)]
    for place in range(first, end):
        block = chosen[place]
        size, own, at = start[block + 1] - start[block], cells[start[block] : start[block + 1]], storage[block]
        _unpack(sums, at, size, 1.0 / draws, rest, residual)
        has_known, is_small = len(known) > 0 and known[at + 1] != 0.0, False
        if has_known:
            _unpack(known, at, size, 1.0, left, room)
            if not _invert_in_place(left, size):
                out.is_singular[place] = True
                continue
            _multiply(left, room, size, 1.0, of_known)
            _multiply(left, rest, size, 1.0, odds)
            is_small = _norm(odds, size) < _SMALL_PART and _norm(of_known, size) * _SMALL_PART < size
        if is_small:
            _unpack(known, at, size, 1.0, left, room)
            _odds_of_small_part(rest, left, size, draws, spare, odds)
            out.error[place] = _norm(odds, size) * np.sqrt(2.0 / draws)
        else:
            out.is_singular[place] = not _invert_in_place(residual, size)
            for i in range(size if len(least) else 0):
                out.is_singular[place] |= residual[i, i] * least[own[i]] > 1.0
            _multiply(residual, rest, size, 1.0 - (size + 1) / draws, odds)
            out.error[place] = 2.0 / (1.0 + 1.0 / _norm(odds, size)) / np.sqrt(draws)
        if has_known:
            _add_identity(odds, size, 1.0)
            _multiply(odds, of_known, size, 1.0, spare)
            _add_identity(spare, size, -1.0)
        whole = spare if has_known else odds
        out.share[place] = 1.0 / (1.0 + 1.0 / _norm(whole, size))
        for i in range(size):
            for j in range(size):
                out.matrices[at + i * (size + 1) + j] = whole[i, j] * np.sqrt(weight[own[j]] / weight[own[i]])
