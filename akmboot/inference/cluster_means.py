"""The clusters as the observations of a weighted regression with independent errors.

X is constant within a match, so only a cluster's weighted mean matters. Each is a whole cell or a single row.
"""

from dataclasses import dataclass

import numpy as np

from akmboot.covariance.leave_out import ROW_BY_ROW, Leverages
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import offsets, segment_sums, segment_totals, spread
from akmboot.model.fit import Fit
from akmboot.sample.sample import Sample


@dataclass(frozen=True)
class ClusterMeans:
    start: Ints
    """Where each cell's clusters start."""
    weight: Floats
    inverse: Floats
    """1 / Mᵢᵢ."""
    outcome: Floats
    centered: Floats
    """ỹ."""
    residual: Floats

    @classmethod
    def of(cls, sample: Sample, fit: Fit, leverages: Leverages, centered: Floats) -> "ClusterMeans":
        cells, by_row = sample.cells, leverages.omitted.cluster == ROW_BY_ROW
        opens = spread(by_row, cells.row_start)
        opens[cells.row_start[:-1]] = True
        first_row = np.r_[np.flatnonzero(opens), sample.n_rows].astype(np.int32)
        start, weight = offsets(np.where(by_row, cells.sizes, 1)), segment_totals(first_row, sample.weight)
        inverse = leverages.divided_by_m(start, weight, np.ones(len(weight)))
        outcome, centered = (
            segment_sums(first_row, sample.weight, each) / weight for each in (fit.net_outcome(sample), centered)
        )
        fitted = spread(fit.regression.fitted(fit.effects()), start)
        return cls(start, weight, inverse, outcome, centered, outcome - fitted)

    def leave_out_variance(self) -> Floats:
        """ỹu: unbiased for the variance of each cluster's mean error, and very noisy."""
        return self.centered * self.residual * self.inverse
