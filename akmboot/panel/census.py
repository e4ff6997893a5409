"""A line of the sample table."""

from dataclasses import dataclass

import numpy as np

from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.panel.encode import Codes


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


def take_census(step: str, worker: Codes, firm: Codes, outcome: Floats, keep: Flags) -> Census:
    only_firm, firm_seen = np.full(worker.count, _UNSEEN, np.int32), np.zeros(firm.count, np.bool_)
    count, mean, squares = _tally(worker.codes, firm.codes, outcome, keep, only_firm, firm_seen)
    return Census(
        step,
        rows=int(np.count_nonzero(keep)),
        workers=int(np.count_nonzero(only_firm != _UNSEEN)),
        firms=int(np.count_nonzero(firm_seen)),
        movers=int(np.count_nonzero(only_firm == _MOVER)),
        outcome_mean=mean if count > 0 else None,
        outcome_var=squares / (count - 1) if count > 1 else None,
    )


@kernel
def _tally(
    worker: Ints, firm: Ints, outcome: Floats, keep: Flags, only_firm: Ints, firm_seen: Flags
) -> tuple[int, float, float]:
    count, origin, first, second = 0, 0.0, 0.0, 0.0
    for row in range(len(keep)):
        if not keep[row]:
            continue
        i, j = worker[row], firm[row]
        if j >= 0:
            firm_seen[j] = True
        if i >= 0:
            if only_firm[i] == _UNSEEN or only_firm[i] == _NO_FIRM:
                only_firm[i] = j
            elif j >= 0 and only_firm[i] != j:
                only_firm[i] = _MOVER
        if np.isfinite(outcome[row]):
            if count == 0:
                origin = outcome[row]
            count += 1
            first += outcome[row] - origin
            second += (outcome[row] - origin) ** 2
    return count, origin + first / count, second - first * first / count
