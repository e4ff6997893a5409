"""Leave-out residuals u = M_cc⁻¹ e_c, for any regression.

M = Q − P, where Q has a closed form (in the AKM model, it removes the workers' means) and P does not. The unit of
work is a cell, within which X is constant. P touches the *active* cells only, which come first. A cluster with one
active cell needs one leverage, a small one an estimated block, and a large one a solve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.blocks import Inverses, estimate_inverses, noise_of_blocks
from akmboot.covariance.projection import SignSums, SmallClusters, estimate_slack, noise_of_cells
from akmboot.errors import NumericalError
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, blocks_for
from akmboot.kernels.segments import (
    by_segments,
    count_up,
    elementwise,
    ones,
    percentiles,
    sort_by_key,
    take,
    take_segments,
)
from akmboot.solver.cg import PRECISE, Accuracy
from akmboot.spec.correction import FIRST_DRAWS, USUAL_DRAWS, Correction

ROW_BY_ROW, NEVER_OUT = -1, -2
SINGULAR = 1e-9
"""A smaller share of M is taken for zero."""
MAX_BLOCK = 48
_DRAWS_PER_CELL, _DRAWS_PER_SOLVE = 4, 3
_FREE_CELL_DRAWS, _MOST_FREE_DRAWS = 2_000_000, 128
_BOUND_MARGIN = 1e-9
_GLANCE = 200_000
_ALL = np.empty(0, np.bool_)


@dataclass(frozen=True)
class Omissions:
    """What is left out together, by cell."""

    cluster: Ints
    """A cluster's number, ROW_BY_ROW or NEVER_OUT."""
    weight: Floats
    room: Floats
    """The cell's entry on Q's diagonal."""
    share: Floats
    """For the active cells only: the largest share of the cell's weight that is left out at once."""

    @cached_property
    def sizes(self) -> Ints:
        """Each cluster's number of active cells."""
        _count_cells(self.cluster[: len(self.share)], sizes := np.zeros(max(self.cluster.max() + 1, 0), np.int32))
        return sizes

    @cached_property
    def scalar(self) -> Flags:
        """For each active cell, whether one leverage is all that it needs."""
        return take(np.r_[self.sizes == 1, False, True], self.cluster[: len(self.share)])  # NEVER_OUT, ROW_BY_ROW.

    def blocks(self, chosen: Ints) -> SmallClusters:
        if not len(chosen):
            return SmallClusters(chosen, count_up(1))
        by_cluster, start = sort_by_key(self.cluster[: len(self.share)], len(self.sizes))
        items, block_start = take_segments(start, chosen)
        return SmallClusters(by_cluster[items], block_start)


Needed = Callable[[SignSums], int] | None


class Hat(Protocol):
    """A regression's P, on the active cells."""

    @property
    def for_draws(self) -> Accuracy: ...

    def project_signs(
        self, blocks: SmallClusters, draws: int, seed: int, accuracy: Accuracy, needed: Needed
    ) -> SignSums:
        """Takes at least so many draws, and then as many as those show to be `needed`."""

    def leverages(self, cells: Ints, room: Floats) -> Floats:
        """These cells' exact entries on P's diagonal."""

    def shift_without(self, cluster: Ints, chosen: Ints, error: Floats, accuracy: Accuracy) -> Floats:
        """(QM⁻¹ − I) e on the chosen clusters and 0 elsewhere, from the regression without each. `error` is Q⁻¹e."""


@dataclass(frozen=True)
class Leverages:
    """Holds what leaving clusters out needs of P. It depends on X, the weights and the clusters, and on no outcome."""

    omitted: Omissions
    slack: Floats
    """By active cell, as `estimate_slack` gives it."""
    inverses: list[Inverses]
    """For the small clusters."""
    unsolved: Ints
    """The clusters that take a solve for each outcome, with this accuracy."""
    accuracy: Accuracy
    diagnostics: dict[str, Any]

    def divided_by_m(
        self, start: Ints, weight: Floats, values: Floats, only: Flags = _ALL, cells: slice = slice(None)
    ) -> Floats:
        """Divides in place by M's diagonal, for parts of these cells that `start` there and have these weights."""
        by_cell = self.omitted.weight[cells], self.omitted.room[cells], self.slack[cells]
        return _divided(start, weight, *by_cell, only, values)

    def relative_errors(self) -> Floats:
        """Returns for each active cell the standard deviation that the draws give its u, as a share of it."""
        if self.diagnostics["draws"] is None:
            return np.empty(0)
        share, room = self.omitted.share, self.omitted.room[: len(self.slack)]
        errors = elementwise(_relative_errors, share, room, self.slack, self.omitted.scalar)
        for cells, _, error in self.inverses:
            errors[cells] = error[:, None]
        return errors


def _relative_errors(share: Floats, room: Floats, slack: Floats, is_scalar: Flags) -> Floats:
    with np.errstate(all="ignore"):
        slope = share * room / (1 - share + share * room * slack[:, 0])
        return np.where(is_scalar, slope * np.sqrt(np.maximum(slack[:, 2], 0.0)), 0.0)


def _is_near_one(floor: float, share: Floats, room: Floats, slack: Floats) -> Flags:
    return np.asarray(~(1 - share + share * room * slack[:, 0] > floor * room))


def _is_in_bounds(share: Floats, room: Floats, slack: Floats) -> Flags:
    """The bound of AZ Algorithm 2, tightened: no leverage is below the worker's part of it."""
    return np.asarray(_inverses(share, room, slack) * (1 - share * (1 - room)) >= 1 - _BOUND_MARGIN)


def _noise_floor(accuracy: Accuracy) -> float:
    """The slack below which the solver's error would be over a thousandth of the residuals' variance."""
    return max(1e3 * accuracy.tolerance**2, 1e-5 if accuracy.dtype is np.float32 else 10 * SINGULAR)


class _Simulated(NamedTuple):
    draws: int | None
    slack: Floats
    inverses: list[Inverses]
    doubtful: Flags
    """The cells that need an exact slack."""
    unsolved: Flags
    """The clusters that need a solve."""


def _first_draws(omitted: Omissions) -> int:
    """Returns the number that costs least, given that each cluster with too many cells for it takes a solve.

    On a small panel draws cost almost nothing, and its leverages' noise is the hardest to measure, so it takes more.
    """
    sizes, affordable = omitted.sizes[omitted.sizes > 1], _FREE_CELL_DRAWS // max(len(omitted.share), 1)
    least = LANES * blocks_for(max(FIRST_DRAWS, min(affordable, _MOST_FREE_DRAWS)))
    draws = np.arange(least, MAX_BLOCK * _DRAWS_PER_CELL + 1, LANES)
    n_larger = len(sizes) - np.cumsum(np.bincount(np.minimum(sizes, MAX_BLOCK + 1), minlength=MAX_BLOCK + 1))
    return int(draws[np.argmin(draws + _DRAWS_PER_SOLVE * n_larger[draws // _DRAWS_PER_CELL])])


def draws_needed(is_scalar: Flags, blocks: SmallClusters, weight: Floats, projection: SignSums) -> int:
    """Returns how many draws make M⁻¹ as precise as the papers' number would, if no part of it were known."""
    noise = noise_of_cells(projection, is_scalar)
    if len(blocks.cells):
        noise += noise_of_blocks(projection, blocks, weight)
    return math.ceil(USUAL_DRAWS * min(noise[0] / max(noise[1], 1e-300), 1.0))


def _simulate(omitted: Omissions, hat: Hat, correction: Correction) -> _Simulated:
    has_several = omitted.sizes > 1
    draws = correction.leverage_draws or _first_draws(omitted)
    largest = min(MAX_BLOCK, blocks_for(draws) * LANES // _DRAWS_PER_CELL)
    fitting = np.flatnonzero(has_several & (omitted.sizes <= largest))
    small = fitting[np.argsort(omitted.sizes[fitting], kind="stable")].astype(np.int32)
    blocks, share, room = omitted.blocks(small), omitted.share, omitted.room[: len(omitted.share)]
    needed = None if correction.leverage_draws else partial(draws_needed, omitted.scalar, blocks, omitted.weight)
    for accuracy in (hat.for_draws, PRECISE):
        projection, floor = hat.project_signs(blocks, draws, correction.seed, accuracy, needed), _noise_floor(accuracy)
        slack = estimate_slack(projection)
        near_one = omitted.scalar & elementwise(partial(_is_near_one, floor), share, room, slack)
        inverses, undone = estimate_inverses(projection, blocks, omitted.weight, room, floor)
        # Leverages very near 1 need a precise solve each. If they are many, precise draws are cheaper.
        if np.count_nonzero(near_one) + np.count_nonzero(undone) <= projection.draws:
            break
    in_bounds = elementwise(_is_in_bounds, share, room, slack)
    has_several[small] = undone
    return _Simulated(projection.draws, slack, inverses, near_one | (omitted.scalar & ~in_bounds), has_several)


def find_leverages(omitted: Omissions, hat: Hat, correction: Correction) -> Leverages:
    """Returns the leverages: by random projection where that is reliable, and otherwise exactly."""
    room = omitted.room[: (n_active := len(omitted.share))]
    draws, slack, inverses, doubtful, unsolved = (
        _Simulated(None, np.zeros((n_active, 3)), [], omitted.scalar, omitted.sizes > 1)
        if correction.exact
        else _simulate(omitted, hat, correction)
    )
    if len(cells := np.flatnonzero(doubtful).astype(np.int32)):
        slack[cells] = 0.0
        slack[cells, 0] = np.clip(1.0 - hat.leverages(cells, room) / room[cells], 0.0, 1.0)
    inverse = elementwise(_inverses, omitted.share, room, slack)
    if not elementwise(
        lambda own, free, is_used: (own * free * SINGULAR < 1) | ~is_used, inverse, room, omitted.scalar
    ).all():
        raise NumericalError(
            "A leverage is too close to 1 to compute with, so there are no results.",
            "Look for weights that are many orders of magnitude above the others, and cap them.",
        )
    step = n_active // _GLANCE + 1
    leverage = (omitted.share[::step] * (1 - room[::step] * slack[::step, 0]))[
        omitted.scalar[::step] | (not correction.exact)
    ]
    diagnostics = {
        "draws": draws,
        "largest": float(1 - 1 / inverse.max(where=omitted.scalar, initial=1.0)) if omitted.scalar.any() else None,
        "percentiles": percentiles(leverage),
        "computed_exactly": len(cells),
        "clusters_estimated_as_blocks": int(np.count_nonzero((omitted.sizes > 1) & ~unsolved)),
        "clusters_solved_exactly": int(np.count_nonzero(unsolved)),
    }
    chosen, accuracy = np.flatnonzero(unsolved).astype(np.int32), PRECISE if correction.exact else hat.for_draws
    return Leverages(omitted, slack, inverses, chosen, accuracy, diagnostics)


def leave_out(
    leverages: Leverages, hat: Hat | None, residual: Floats, invert_known: Callable[[Floats], Floats]
) -> Floats:
    """Returns the mean of u in each cell that is left out whole, given each cell's mean `residual`.

    `invert_known` multiplies values by cell with Q_cc⁻¹. Without `hat`, the clusters that take a solve get Q_cc⁻¹e.
    """
    omitted, n_active, error = leverages.omitted, len(leverages.slack), invert_known(residual)
    for cells, matrices, _ in leverages.inverses:
        _add_products(cells, matrices, error, np.empty(cells.shape[1]))
    inverse = elementwise(_inverses, omitted.share, omitted.room[:n_active], leverages.slack)
    np.multiply(residual[:n_active], inverse, out=error[:n_active], where=omitted.scalar)
    if hat and len(leverages.unsolved):
        cluster, shift = omitted.cluster[:n_active], np.zeros(len(error))
        cluster = np.where(cluster < 0, np.int32(len(omitted.sizes)), cluster)
        shift[:n_active] = hat.shift_without(cluster, leverages.unsolved, error[:n_active], leverages.accuracy)
        error += invert_known(shift)
    return error


def _inverses(share: Floats, room: Floats, slack: Floats) -> Floats:
    """Returns 1 / M for this share of each active cell."""
    return _divided(count_up(len(slack) + 1), share, ones(len(slack)), room, slack, _ALL, np.ones(len(slack)))


def _divided(
    start: Ints, weight: Floats, cell_weight: Floats, room: Floats, slack: Floats, only: Flags, out: Floats
) -> Floats:
    def stretch(first: int, end: int) -> None:
        by_cell = cell_weight[first:], room[first:], slack[first:], only[first:]
        _divide_by_m(start[first : end + 1], weight, *by_cell, out)

    by_segments(stretch, start)
    return out


@kernel
def _add_products(cells: Ints, matrices: NDArray[np.float32], values: Floats, held: Floats) -> None:
    for block in range(len(cells)):
        for i in range(len(held)):
            held[i] = values[cells[block, i]]
        for i in range(len(held)):
            for j in range(len(held)):
                values[cells[block, i]] += matrices[block, i, j] * held[j]


@kernel
def _count_cells(cluster: Ints, sizes: Ints) -> None:
    for own in cluster:
        if own >= 0:
            sizes[own] += 1


@kernel
def _divide_by_m(
    start: Ints, weight: Floats, cell_weight: Floats, room: Floats, slack: Floats, only: Flags, out: Floats
) -> None:
    """Corrects 1 / M to second order for the noise in the slack (AZ appendix B). Other cells have a slack of 1."""
    for cell in range(len(start) - 1):
        if len(only) and not only[cell]:
            continue
        for part in range(start[cell], start[cell + 1]):
            share, is_active = weight[part] / cell_weight[cell], cell < len(slack)
            inverse = 1.0 / (1.0 - share + share * room[cell] * (slack[cell, 0] if is_active else 1.0))
            slope = share * room[cell] * inverse
            out[part] *= inverse * (1.0 + slope * slack[cell, 1] - slope**2 * slack[cell, 2] if is_active else 1.0)
