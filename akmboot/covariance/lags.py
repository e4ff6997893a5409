"""How the covariance between two errors of one job fades with the time between them.

Two errors that are h periods apart have the covariance κ − δ(h), with δ(1) = 0. A stayer's effect cancels from the
difference between two of the stayer's rows, so those show δ: it is how much more half the squared difference is at the
lag h than at the lag 1. Only the level κ must be borrowed from movers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.columns.encode import find_levels
from akmboot.kernels.jit import Floats, Ints, inline, kernel
from akmboot.kernels.segments import count_up
from akmboot.runtime.parts import Computed
from akmboot.sample.sample import Sample

Steps = NDArray[np.int8]

MOST_STEPS = 64
"""More periods than this are merged with their neighbours, which bounds the work on a long job."""
LEAST_PAIRS = 20
"""A lag at which stayers have fewer pairs of rows takes the δ of the next shorter one."""
_COMMON = 0.05
"""The longest lag that is common has this share of the pairs that the lag 1 has."""


def find_steps(sample: Sample, period: str) -> Sequence[Steps]:
    """Returns by shard the rank of each row's period among the sample's, or −1 where it has none."""
    ranks = find_levels([sample.frame.parts[period]], sample.n_rows, sample.frame.store)
    step = np.append(count_up(ranks.n_levels) // max(-(-ranks.n_levels // MOST_STEPS), 1), -1).astype(np.int8)
    return sample.frame.store.keep(Computed(lambda rank: step[rank], ranks.parts))


def sum_by_lag(start: Ints, step: Steps, first: Floats, second: Floats) -> Floats:
    """Returns by lag the number of pairs of rows within the jobs that `start` there, and the sum that gives their δ.

    A pair counts half the product of its differences in the two values, less the job's mean of that at the lag 1.
    """
    by_step, by_lag, totals = np.zeros((MOST_STEPS, 4)), np.zeros((MOST_STEPS, 2)), np.zeros((MOST_STEPS, 2))
    _sum_by_lag(start, step, first, second, np.empty(MOST_STEPS, np.int32), by_step, by_lag, totals)
    return totals


@dataclass(frozen=True)
class Fading:
    by_lag: Floats
    """δ. Rows of one period have the lag 0."""
    in_all: float
    """δ at the longest common lag. Errors share at least this much, if none are correlated negatively."""

    @classmethod
    def of(cls, sums: Floats) -> "Fading":
        """Takes the stayers' total of `sum_by_lag`."""
        pairs, amount = sums.T
        has_enough = pairs >= LEAST_PAIRS
        means = np.where(has_enough, amount / np.maximum(pairs, 1), 0.0)
        means[1], has_enough[1] = 0.0, True
        by_lag = means[np.maximum.accumulate(np.arange(MOST_STEPS) * has_enough)]
        longest = np.flatnonzero(has_enough & (pairs >= _COMMON * pairs[1]))[-1]
        return cls(by_lag, float(by_lag[longest]))

    def of_jobs(self, start: Ints, step: Steps, weight: Floats) -> Floats:
        """Returns each job's mean δ. Two rows with the shares p and q of its weight count pq / (1 − p) times.

        Those are the weights with which the pairs' covariances are missing from V̂, if the rows are left out one by one.
        """
        means = np.empty(len(start) - 1)
        _mean_fading(start, step, weight, self.by_lag, np.empty(MOST_STEPS, np.int32), np.zeros((MOST_STEPS, 4)), means)
        return means


@inline
def _add_to_step(own: Any, values: tuple[float, float, float], seen: Ints, count: int, by_step: Floats) -> int:
    """Adds a row and its three values to its step's sums. Returns how many steps have been seen."""
    if by_step[own, 0] == 0.0:
        seen[count] = own
        count += 1
    by_step[own, 0] += 1.0
    for place in range(3):
        by_step[own, place + 1] += values[place]
    return count


@kernel
def _sum_by_lag(
    start: Ints, step: Steps, first: Floats, second: Floats, seen: Ints, by_step: Floats, by_lag: Floats, totals: Floats
) -> None:
    """A step has its number of rows, and the sums of a, b and ab. A lag has its pairs, and the sum of ½ Δa Δb."""
    for job in range(len(start) - 1):
        count, longest, origin = 0, 1, first[start[job]]
        for row in range(np.uint32(start[job]), np.uint32(start[job + 1])):
            if step[row] >= 0:
                a, b = first[row] - origin, second[row]
                count = _add_to_step(np.uint32(step[row]), (a, b, a * b), seen, count, by_step)
        for place in range(count):
            s = np.uint32(seen[place])
            rows, a, b, ab = by_step[s, 0], by_step[s, 1], by_step[s, 2], by_step[s, 3]
            by_lag[0, 0] += 0.5 * rows * (rows - 1.0)
            by_lag[0, 1] += 0.5 * (rows * ab - a * b)
            for other in range(place + 1, count):
                t, lag = np.uint32(seen[other]), np.uint32(abs(seen[other] - seen[place]))
                longest = max(longest, abs(seen[other] - seen[place]))
                by_lag[lag, 0] += rows * by_step[t, 0]
                by_lag[lag, 1] += 0.5 * (
                    rows * by_step[t, 3] + by_step[t, 0] * ab - a * by_step[t, 2] - by_step[t, 1] * b
                )
            for column in range(4):
                by_step[s, column] = 0.0
        has_neighbours, at_one = by_lag[1, 0] > 0.0, by_lag[1, 1] / max(by_lag[1, 0], 1.0)
        for each in range(longest + 1):
            if has_neighbours:
                totals[each, 0] += by_lag[each, 0]
                totals[each, 1] += by_lag[each, 1] - by_lag[each, 0] * at_one
            by_lag[each, 0], by_lag[each, 1] = 0.0, 0.0


@kernel
def _mean_fading(
    start: Ints, step: Steps, weight: Floats, fading: Floats, seen: Ints, by_step: Floats, out: Floats
) -> None:
    """A step has its number of rows, and the sums of p, p / (1 − p) and their product."""
    for job in range(len(out)):
        rows, whole, count, amount = range(np.uint32(start[job]), np.uint32(start[job + 1])), 0.0, 0, 0.0
        for row in rows:
            whole += weight[row]
        for row in rows:
            if step[row] >= 0 and weight[row] < whole:  # Rounding can give one row all the weight.
                share, odds = weight[row] / whole, weight[row] / (whole - weight[row])
                count = _add_to_step(np.uint32(step[row]), (share, odds, share * odds), seen, count, by_step)
        for place in range(count):
            s = np.uint32(seen[place])
            share, odds = by_step[s, 1], by_step[s, 2]
            amount += (share * odds - by_step[s, 3]) * fading[0]
            for other in range(place + 1, count):
                t, lag = np.uint32(seen[other]), np.uint32(abs(seen[other] - seen[place]))
                amount += (odds * by_step[t, 1] + share * by_step[t, 2]) * fading[lag]
            for column in range(4):
                by_step[s, column] = 0.0
        out[job] = amount
