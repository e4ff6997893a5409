"""The clusters as the observations of a weighted regression.

X is constant within a cell, so only the weighted mean of a cluster's rows in each cell matters. Such a *piece* is a
whole cell or a single row. Where clusters are matches or rows, each is one piece.
"""

from dataclasses import dataclass

import numpy as np

from akmboot.covariance.leave_out import ROW_BY_ROW, Leverages
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import offsets, segment_sums, segment_totals, spread
from akmboot.model.fit import Fit
from akmboot.sample.sample import Sample
from akmboot.spec.variables import EFFECT_NAMES


def has_simple_clusters(sample: Sample) -> bool:
    """Says whether each cluster is one piece of the two-way model."""
    return sample.unit in ("observation", "match") and sample.effects == EFFECT_NAMES


@dataclass(frozen=True)
class ClusterMeans:
    """Holds values by piece."""

    start: Ints
    """Where each cell's pieces start."""
    first_row: Ints
    weight: Floats
    inverse: Floats
    """1 / Mᵢᵢ, for a piece that is a whole cluster."""
    outcome: Floats
    centered: Floats
    """ỹ."""
    left_out: Floats
    """u."""

    @classmethod
    def of(
        cls, sample: Sample, fit: Fit, leverages: Leverages, centered: Floats, left_out: Floats | None = None
    ) -> "ClusterMeans":
        """Takes ỹ by row; and u too, unless each cluster is one piece."""
        cells, by_row = sample.cells, leverages.omitted.cluster == ROW_BY_ROW
        opens = spread(by_row, cells.row_start)
        opens[cells.row_start[:-1]] = True
        first_row = np.r_[np.flatnonzero(opens), sample.n_rows].astype(np.int32)
        start, weight = offsets(np.where(by_row, cells.sizes, 1)), segment_totals(first_row, sample.weight)
        inverse = leverages.divided_by_m(start, weight, np.ones(len(weight)))

        def means(by_row: Floats) -> Floats:
            return segment_sums(first_row, sample.weight, by_row) / weight

        outcome = means(fit.net_outcome(sample))
        own = (outcome - fitted_by_piece(fit, start)) * inverse if left_out is None else means(left_out)
        return cls(start, first_row[:-1], weight, inverse, outcome, means(centered), own)

    def leave_out_variance(self) -> Floats:
        """ỹu: unbiased for the variance of each piece's mean error, and very noisy."""
        return self.centered * self.left_out


def fitted_by_piece(fit: Fit, start: Ints) -> Floats:
    return spread(fit.regression.fitted(fit.effects()), start)
