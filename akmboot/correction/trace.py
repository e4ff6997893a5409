"""Adding up quadratic forms over a source's columns: a mean with its error for random ones, a sum for unit vectors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from akmboot.errors import NumericalError
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block, load, total
from akmboot.solver.signs import RandomSigns, SignSource, Stream, UnitVectors
from akmboot.spec.correction import USUAL_DRAWS, Correction

Sums = tuple[Floats, Floats]


@dataclass(frozen=True)
class Trace:
    value: Floats
    """By group and moment."""
    covariance: Floats
    """Of the simulation errors, by group, moment and moment."""

    @classmethod
    def of(cls, sums: Sums, draws: int | None) -> "Trace":
        """From the sums over all blocks."""
        first, second = sums
        if not np.isfinite(second).all():
            raise NumericalError(
                "The bias is not a finite number, so there are no results.",
                "Look for extreme values in the outcome or the weight, and rescale or remove them.",
            )
        if draws is None:
            return cls(first, np.zeros_like(second))
        return cls(first / draws, (second - first[:, :, None] * first[:, None, :] / draws) / (draws * (draws - 1)))

    def with_noise(self, by_lane: Floats) -> "Trace":
        """Returns it with a further error, whose independent parts are given by group, moment and lane."""
        return Trace(self.value, self.covariance + sum_lanes(by_lane)[1])

    def take_over(self, longer: "Trace", moments: slice) -> None:
        """Takes these moments from a trace with more draws. Two means covary as if both had the larger number."""
        self.value[:, moments] = longer.value[:, moments]
        self.covariance[:, moments] = longer.covariance[:, moments]
        self.covariance[:, :, moments] = longer.covariance[:, :, moments]

    def only(self, kept: Sequence[bool]) -> "Trace":
        """Returns it with exact zeros for the other moments."""
        return self if all(kept) else Trace(self.value * kept, self.covariance * np.outer(kept, kept))


def source_for(correction: Correction, n_terms: int, loadings: Iterable[tuple[Ints, Floats]]) -> SignSource:
    """Returns the method's columns for these terms. Each loading comes with its term; `exact` skips terms with none."""
    if not correction.exact:
        return RandomSigns(n_terms, correction.draws or USUAL_DRAWS, correction.seed, Stream.BOOTSTRAP)
    return UnitVectors(n_terms, np.unique(np.concatenate([term[loading != 0] for term, loading in loadings])))


def sum_lanes(by_lane: Floats) -> Sums:
    """From forms by group, moment and lane to their sums and their sums of products."""
    groups, moments, _ = by_lane.shape
    sums = np.empty((groups, moments)), np.empty((groups, moments, moments))
    _sum_lanes(np.ascontiguousarray(by_lane).reshape(-1, LANES), *sums)
    return sums


@kernel
def _sum_lanes(values: Block, sums: Floats, products: Floats) -> None:
    groups, moments = sums.shape
    for g in range(groups):
        for i in range(moments):
            first = load(values, g * moments + i)
            sums[g, i] = total(first)
            for j in range(i + 1):
                products[g, i, j] = products[g, j, i] = total(first * load(values, g * moments + j))
