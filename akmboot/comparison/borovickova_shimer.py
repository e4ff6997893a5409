"""Borovičková and Shimer's (2017) correlation, derived from its assumptions as AZ (2022) state them in OA-5.

A worker's type λ and a firm's type μ are their expected log wages. Given its type, each has two or more matches with
independent wages. So the product of two different wages of a worker is unbiased for λ², and likewise for μ²; and for a
match, the worker's other wages times the firm's other wages is unbiased for λμ. No effect is estimated.
"""

import numpy as np

from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import segment_sums, segment_totals, spread
from akmboot.sample.shard import Shard


def _with_two_matches(worker: Ints, firm: Ints) -> Flags:
    keep = np.ones(len(worker), np.bool_)
    while True:
        enough = keep & (np.bincount(worker, keep)[worker] > 1) & (np.bincount(firm, keep)[firm] > 1)
        if np.array_equal(enough, keep):
            return keep
        keep = enough


def type_moments(worker: Ints, firm: Ints, wage: Floats, weight: Floats) -> Floats:
    """var λ, var μ and cov(λ, μ), over matches with these weights."""
    wage = wage - np.average(wage, weights=weight)
    of_worker, of_firm = (
        (np.bincount(unit, wage)[unit] - wage) / (np.bincount(unit)[unit] - 1) for unit in (worker, firm)
    )
    return np.average([wage * of_worker, wage * of_firm, of_worker * of_firm], axis=1, weights=weight)


def as_akm(types: Floats) -> Floats:
    """var θ, var ψ and cov(θ, ψ), if the effects are jointly elliptical. NaN where the mapping does not hold."""
    if types[:2].min() <= 0:
        return np.full(3, np.nan)
    spreads = np.sqrt(types[:2])
    correlation = types[2] / spreads.prod()
    if abs(correlation) >= 1 or (parts := spreads - correlation * spreads[::-1]).prod() <= 0:
        return np.full(3, np.nan)
    parts /= 1 - correlation**2
    return np.array([*parts**2, correlation * parts.prod()])


def type_moments_of(rows: Shard, outcome: Floats) -> tuple[Floats, Flags]:
    """Returns the types' moments from each match's mean wage, and the rows that they describe."""
    cells = rows.cells
    start = rows.match_start
    worker, firm, weight = (
        cells.worker[cells.opens_match],
        cells.firm[cells.opens_match],
        segment_totals(start, rows.weight),
    )
    wage, keep = segment_sums(start, rows.weight, outcome) / weight, _with_two_matches(worker, firm)
    if not keep.any():
        raise DataError("No workers and firms have two matches each, as borovickova_shimer needs.", "Add movers.")
    return type_moments(worker[keep], firm[keep], wage[keep], weight[keep]), spread(keep, start)
