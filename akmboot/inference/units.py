"""The clusters as the observations of a weighted regression with independent errors.

X is constant within a match, so only a cluster's weighted mean matters. A *unit* is a whole cell or a single row.
"""

from dataclasses import dataclass

import numpy as np

from akmboot.covariance.leave_out import inverse_of_m
from akmboot.covariance.residuals import Leverages
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.segments import offsets, segment_sums, segment_totals, spread, take
from akmboot.model.fit import Fit
from akmboot.sample.build import Sample


@dataclass(frozen=True)
class Units:
    start: Ints
    """Where each cell's units start."""
    weight: Floats
    inverse: Floats
    """1 / Mᵢᵢ."""
    outcome: Floats
    centered: Floats
    """ỹ."""
    residual: Floats

    @classmethod
    def of(cls, sample: Sample, fit: Fit, leverages: Leverages, centered: Floats) -> "Units":
        cells = sample.cells
        opens = spread(leverages.by_row, cells.row_start)
        opens[cells.row_start[:-1]] = True
        first_row = np.r_[np.flatnonzero(opens), sample.n_rows].astype(np.int32)
        start, weight = offsets(np.where(leverages.by_row, cells.sizes, 1)), segment_totals(first_row, sample.weight)
        inverse = np.empty(len(weight))
        _invert(start, weight, fit.model.design.weight, leverages.room, leverages.slack, inverse)
        outcome, centered = (
            segment_sums(first_row, sample.weight, each) / weight for each in (fit.net_outcome, centered)
        )
        fitted = spread(fit.worker_effect, cells.cell_start) + take(fit.firm_effect, cells.firm)
        return cls(start, weight, inverse, outcome, centered, outcome - spread(fitted, start))

    def leave_out_variance(self) -> Floats:
        """ỹu: unbiased for the variance of each unit's mean error, and very noisy."""
        return self.centered * self.residual * self.inverse


@kernel
def _invert(start: Ints, weight: Floats, cell_weight: Floats, room: Floats, slack: Floats, out: Floats) -> None:
    for cell in range(len(room)):
        for unit in range(start[cell], start[cell + 1]):
            out[unit] = inverse_of_m(weight[unit] / cell_weight[cell], room[cell], slack, cell)
