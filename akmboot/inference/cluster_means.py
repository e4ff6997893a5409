"""The clusters as the observations of a weighted regression.

X is constant within a cell, so only the weighted mean of a cluster's rows in each cell matters. Such a *piece* is a
whole cell or a single row. Where clusters are matches or rows of the two-way model, each is one piece.
"""

from dataclasses import dataclass

import numpy as np

from akmboot.covariance.estimate import Estimated, centered_outcome
from akmboot.covariance.leave_out import ROW_BY_ROW, Leverages
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import (
    count_up,
    offsets,
    order_within,
    places_of,
    segment_sums,
    segment_totals,
    spread,
    take,
)
from akmboot.model.fit import Fit
from akmboot.sample.sample import Sample
from akmboot.spec.design import Design


def has_simple_clusters(sample: Sample, design: Design) -> bool:
    """Says whether each cluster is one piece of the two-way model."""
    return sample.unit in ("observation", "match") and design.is_two_way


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
    """It is measured from its mean, which changes no moment and keeps the digits of an outcome far from zero."""
    centered: Floats
    """ỹ."""
    residual: Floats
    """e."""
    left_out: Floats
    """u."""

    @classmethod
    def of(
        cls,
        sample: Sample,
        fit: Fit,
        leverages: Leverages,
        centered: Floats,
        left_out: Floats | None = None,
        row_rank: Ints | None = None,
    ) -> "ClusterMeans":
        """Takes ỹ by row; and u too, unless each cluster is one piece.

        Each piece will get a random sign. So that the input's order decides none, a cell's pieces are in the order
        of their outcomes, or of `row_rank` if that is given.
        """
        rows, cells, is_by_row = sample.all_rows, sample.cells, leverages.omitted.cluster == ROW_BY_ROW
        opens = spread(is_by_row, cells.row_start)
        opens[cells.row_start[:-1]] = True
        row_start = places_of(np.r_[opens, True])
        start, outcome = offsets(np.where(is_by_row, cells.sizes, 1)), rows.own_rows(fit.explained_outcomes(sample))
        order = order_within(start, take(outcome if row_rank is None else row_rank, row_start[:-1]))
        weight = take(segment_totals(row_start, rows.weight), order)

        def means(by_row: Floats) -> Floats:
            return np.asarray(take(segment_sums(row_start, rows.weight, by_row), order) / weight)

        inverse, residual = leverages.divided_by_m(start, weight, np.ones(len(weight))), means(fit.residual(rows))
        return cls(
            start,
            take(row_start, order),
            weight,
            inverse,
            means(outcome - outcome.mean()),
            means(centered),
            residual,
            residual * inverse if left_out is None else means(left_out),
        )

    def leave_out_variance(self) -> Floats:
        """Returns ỹu, which is unbiased for the variance of each piece's mean error, and very noisy."""
        return self.centered * self.left_out

    def of_rows(self, row_start: Ints) -> Ints:
        """Returns each row's piece, given where each cell's rows start."""
        piece = spread(self.start[:-1], row_start)
        piece[self.first_row] = count_up(len(self.first_row))
        return piece


def find_pieces(model: Estimated, row_rank: Ints | None = None) -> ClusterMeans:
    assert model.leverages is not None
    sample, rows, factors = model.sample, model.sample.all_rows, model.covariance.factors
    if has_simple_clusters(sample, model.spec.design) or factors is None:
        outcomes, left_out = model.fit.explained_outcomes(sample), None
        centered = centered_outcome(sample, outcomes, model.spec.errors.center, sample.unit)
    else:
        centered, left_out = factors.left, rows.own_rows(factors.right)
    return ClusterMeans.of(sample, model.fit, model.leverages, rows.own_rows(centered), left_out, row_rank)
