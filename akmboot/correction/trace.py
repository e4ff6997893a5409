"""Adding up quadratic forms over a source's columns: a mean with its error for random ones, a sum for unit vectors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from akmboot.config.schema import Correction
from akmboot.errors import NumericalError
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block, load, total
from akmboot.model.columns import RandomSigns, Source, Stream, UnitVectors

Sums = tuple[Floats, Floats]


@dataclass(frozen=True)
class Trace:
    value: Floats
    """By group and moment."""
    covariance: Floats
    """Of the simulation errors, by group, moment and moment."""


def source_for(correction: Correction, unit: Ints) -> Source:
    if correction.exact:
        return UnitVectors(len(unit), np.unique(unit))
    return RandomSigns(len(unit), correction.draws, correction.seed, Stream.BOOTSTRAP)


def sum_lanes(by_lane: Floats) -> Sums:
    """From forms by group, moment and lane to their sums and their sums of products."""
    groups, moments, _ = by_lane.shape
    sums = np.empty((groups, moments)), np.empty((groups, moments, moments))
    _sum_lanes(np.ascontiguousarray(by_lane).reshape(-1, LANES), *sums)
    return sums


def traces(blocks: Iterable[Sequence[Sums]], draws: int | None) -> list[Trace]:
    """Each block has sums for the same list of groupings."""
    rest = iter(blocks)
    totals = next(rest)
    for block in rest:
        for so_far, part in zip(totals, block, strict=True):
            np.add(so_far[0], part[0], out=so_far[0])
            np.add(so_far[1], part[1], out=so_far[1])
    if not all(np.isfinite(products).all() for _, products in totals):
        raise NumericalError(
            "The bias is not a finite number, so there are no results.",
            "Look for extreme values in the outcome or the weight, and rescale or remove them.",
        )
    if draws is None:
        return [Trace(first, np.zeros_like(second)) for first, second in totals]
    return [
        Trace(first / draws, (second - first[:, :, None] * first[:, None, :] / draws) / (draws * (draws - 1)))
        for first, second in totals
    ]


@kernel
def _sum_lanes(values: Block, sums: Floats, products: Floats) -> None:
    groups, moments = sums.shape
    for g in range(groups):
        for i in range(moments):
            first = load(values, g * moments + i)
            sums[g, i] = total(first)
            for j in range(i + 1):
                products[g, i, j] = products[g, j, i] = total(first * load(values, g * moments + j))
