"""A line of the sample table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.panel.encode import StoredCodes


@dataclass(frozen=True)
class Census:
    """What is left after a step. The outcome's mean and variance are unweighted, over its finite values."""

    step: str
    rows: int
    workers: int
    firms: int
    movers: int
    outcome_mean: float | None
    outcome_var: float | None


_UNSEEN, _NO_FIRM, _MOVER = -3, -1, -2


def take_census(
    step: str, worker: StoredCodes, firm: StoredCodes, outcome: Sequence[Floats], keep: Sequence[Flags]
) -> Census:
    only_firm, firm_seen = np.full(worker.count, _UNSEEN, np.int32), np.zeros(firm.count, np.bool_)
    rows, sums = 0, np.zeros(4)
    for workers, firms, values, kept in zip(worker.parts, firm.parts, outcome, keep, strict=True):
        rows += int(np.count_nonzero(kept))
        _tally(workers, firms, values, kept, only_firm, firm_seen, sums)
    count, origin, first, second = sums.tolist()
    return Census(
        step,
        rows=rows,
        workers=int(np.count_nonzero(only_firm != _UNSEEN)),
        firms=int(np.count_nonzero(firm_seen)),
        movers=int(np.count_nonzero(only_firm == _MOVER)),
        outcome_mean=origin + first / count if count > 0 else None,
        outcome_var=(second - first * first / count) / (count - 1) if count > 1 else None,
    )


@kernel
def _tally(
    worker: Ints, firm: Ints, outcome: Floats, keep: Flags, only_firm: Ints, firm_seen: Flags, sums: Floats
) -> None:
    """The sums are the outcome's count, its first value, and the sums of the distances from that and their squares."""
    count, origin, first, second = sums[0], sums[1], sums[2], sums[3]
    for row in range(len(keep)):
        if not keep[row]:
            continue
        i, j = worker[row], firm[row]
        if j >= 0:
            firm_seen[np.uint32(j)] = True
        if i >= 0:
            before = only_firm[np.uint32(i)]
            is_new, moves = (before == _UNSEEN) | (before == _NO_FIRM), (j >= 0) & (before != j)
            only_firm[np.uint32(i)] = j if is_new else _MOVER if moves else before
        if np.isfinite(outcome[row]):
            if count == 0:
                origin = outcome[row]
            count += 1
            first += outcome[row] - origin
            second += (outcome[row] - origin) ** 2
    sums[0], sums[1], sums[2], sums[3] = count, origin, first, second
