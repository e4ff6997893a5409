"""Leave-out residuals u = M_cc⁻¹ e_c, for any regression.

M = Q − P, where Q has a closed form (in the AKM model, it removes the workers' means) and P does not. The unit of
work is a cell, within which X is constant. P touches the *active* cells only, which come first. A cluster with one
active cell needs one leverage, a small one an estimated block, and a large one a solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from akmboot.config.schema import Correction
from akmboot.covariance.projection import Blocks, Projection, apply_block_estimates, estimate_slack
from akmboot.errors import NumericalError
from akmboot.kernels.jit import Flags, Floats, Ints, inline, kernel
from akmboot.kernels.segments import percentiles, sort_by_key, take_segments
from akmboot.model.cg import PRECISE, Accuracy
from akmboot.model.columns import RandomSigns, Stream

ROW_BY_ROW, NEVER_OUT = -1, -2
SINGULAR = 1e-9
"""A smaller share of M is taken for zero."""
MAX_BLOCK = 48
_DRAWS_PER_CELL = 4
_BOUND_MARGIN = 1e-9
_GLANCE = 200_000


@dataclass(frozen=True)
class Plan:
    """What is left out together, by cell."""

    cluster: Ints
    """A cluster's number, ROW_BY_ROW or NEVER_OUT."""
    weight: Floats
    room: Floats
    """The cell's entry on Q's diagonal."""
    share: Floats
    """For the active cells only: the largest share of the cell's weight that is left out at once."""
    invert_known: Callable[[Floats], Floats]
    """Q_cc⁻¹ times values by cell."""

    @cached_property
    def sizes(self) -> Ints:
        """Each cluster's number of active cells."""
        active = self.cluster[: len(self.share)]
        return np.bincount(active[active >= 0], minlength=self.cluster.max() + 1).astype(np.int32)

    @cached_property
    def scalar(self) -> Flags:
        """For each active cell, whether one leverage is all that it needs."""
        return np.r_[self.sizes == 1, False, True][self.cluster[: len(self.share)]]  # type: ignore[no-any-return]

    def blocks(self, chosen: Ints) -> Blocks:
        by_cluster, start = sort_by_key(self.cluster[: len(self.share)], len(self.sizes))
        items, block_start = take_segments(start, chosen)
        return Blocks(by_cluster[items], block_start)


class Hat(Protocol):
    """A regression's P, on the active cells."""

    @property
    def for_draws(self) -> Accuracy: ...

    def project_signs(self, blocks: Blocks, signs: RandomSigns, accuracy: Accuracy) -> Projection: ...

    def leverages(self, cells: Ints, room: Floats) -> Floats:
        """These cells' exact entries on P's diagonal."""

    def shift_without(self, cluster: Ints, chosen: Ints, error: Floats, accuracy: Accuracy) -> Floats:
        """(QM⁻¹ − I) e on the chosen clusters and 0 elsewhere, from the regression without each. `error` is Q⁻¹e."""


@dataclass(frozen=True)
class LeftOut:
    error: Floats
    """The mean of u in each cell that is left out whole."""
    slack: Floats
    """For `inverse_of_m`."""
    diagnostics: dict[str, Any]


def _noise_floor(accuracy: Accuracy) -> float:
    """The slack below which the solver's error would be over a thousandth of the residuals' variance."""
    return max(1e3 * accuracy.tolerance**2, 1e-5 if accuracy.dtype is np.float32 else 10 * SINGULAR)


def _simulate(plan: Plan, hat: Hat, signs: RandomSigns, error: Floats) -> tuple[Floats, Flags, Flags]:
    """The cells' slack, the cells that need an exact one, and the clusters that need a solve. Updates `error`."""
    fitting = np.flatnonzero((plan.sizes > 1) & (plan.sizes <= min(MAX_BLOCK, signs.draws // _DRAWS_PER_CELL)))
    small = fitting[np.argsort(plan.sizes[fitting], kind="stable")].astype(np.int32)
    blocks, share, room = plan.blocks(small), plan.share, plan.room[: len(plan.share)]
    for accuracy in (hat.for_draws, PRECISE):
        projection, floor = hat.project_signs(blocks, signs, accuracy), _noise_floor(accuracy)
        slack = estimate_slack(projection)
        near_one = plan.scalar & ~(1 - share + share * room * slack[:, 0] > floor * room)
        extra, undone = apply_block_estimates(projection, blocks, plan.weight, room, floor, error)
        # Leverages very near 1 need a precise solve each. If they are many, precise draws are cheaper.
        if np.count_nonzero(near_one) + np.count_nonzero(undone) <= signs.draws:
            break
    error[blocks.cells] += extra
    # The bound of AZ Algorithm 2, tightened: no leverage is below the part of it that is known.
    in_bounds = _inverses(share, room, slack) * (1 - share * (1 - room)) >= 1 - _BOUND_MARGIN
    unsolved = plan.sizes > 1
    unsolved[small] = undone
    return slack, near_one | (plan.scalar & ~in_bounds), unsolved


def leave_out(plan: Plan, hat: Hat, residual: Floats, correction: Correction) -> LeftOut:
    """`residual` is each cell's mean of e."""
    n_active, error = len(plan.share), plan.invert_known(residual)
    room, signs = (
        plan.room[:n_active],
        RandomSigns(n_active, correction.leverage_draws, correction.seed, Stream.LEVERAGES),
    )
    if correction.exact:
        slack, doubtful, unsolved = np.zeros((n_active, 3)), plan.scalar, plan.sizes > 1
    else:
        slack, doubtful, unsolved = _simulate(plan, hat, signs, error)

    if len(cells := np.flatnonzero(doubtful).astype(np.int32)):
        slack[cells] = 0.0
        slack[cells, 0] = np.clip(1.0 - hat.leverages(cells, room) / room[cells], 0.0, 1.0)
    inverse = _inverses(plan.share, room, slack)[plan.scalar]
    if not (inverse * room[plan.scalar] * SINGULAR < 1).all():
        raise NumericalError(
            "A leverage is too close to 1 to compute with, so there are no results.",
            "Look for weights that are many orders of magnitude above the others, and cap them.",
        )
    error[:n_active][plan.scalar] = residual[:n_active][plan.scalar] * inverse

    if len(chosen := np.flatnonzero(unsolved).astype(np.int32)):
        cluster, shift = plan.cluster[:n_active], np.zeros(len(error))
        cluster = np.where(cluster < 0, np.int32(len(plan.sizes)), cluster)
        shift[:n_active] = hat.shift_without(
            cluster, chosen, error[:n_active], PRECISE if correction.exact else hat.for_draws
        )
        error += plan.invert_known(shift)
    step = n_active // _GLANCE + 1
    leverage = (plan.share[::step] * (1 - room[::step] * slack[::step, 0]))[
        plan.scalar[::step] | (not correction.exact)
    ]
    diagnostics = {
        "draws": None if correction.exact else signs.draws,
        "largest": float(1 - 1 / inverse.max()) if len(inverse) else None,
        "percentiles": percentiles(leverage),
        "computed_exactly": len(cells),
        "clusters_estimated_as_blocks": int(np.count_nonzero((plan.sizes > 1) & ~unsolved)),
        "clusters_solved_exactly": len(chosen),
    }
    return LeftOut(error, slack, diagnostics)


@inline
def inverse_of_m(share: float, room: float, slack: Floats, cell: int) -> float:
    """1 / M for this share of a cell, corrected to second order for the noise in the slack (AZ appendix B)."""
    if cell >= len(slack):
        return 1.0 / (1.0 - share + share * room)
    inverse = 1.0 / (1.0 - share + share * room * slack[cell, 0])
    slope = share * room * inverse
    return float(inverse * (1.0 + slope * slack[cell, 1] - slope * slope * slack[cell, 2]))


@kernel
def _inverses(share: Floats, room: Floats, slack: Floats) -> Floats:
    out = np.empty(len(slack))
    for cell in range(len(slack)):
        out[cell] = inverse_of_m(share[cell], room[cell], slack, cell)
    return out
