"""A line of the sample table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from akmboot.columns.encode import StoredCodes
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import take
from akmboot.runtime.threads import map_in_order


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
    marks: NDArray[np.uint8] | None = None
    """For the disclosure rules, two rows of packed bits: the input's rows that are left, and those with an outcome."""


_UNSEEN, _NO_FIRM, _MOVER = -3, -1, -2


class _Count:
    """Holds one step's counts so far."""

    def __init__(self, n_workers: int, n_firms: int) -> None:
        self.only_firm, self.firm_seen = np.full(n_workers, _UNSEEN, np.int32), np.zeros(n_firms, np.bool_)
        self.rows, self.sums = 0, np.zeros(4)
        self.marks: list[Flags] = []

    def add(self, worker: Ints, firm: Ints, outcome: Floats, kept: Flags) -> None:
        self.rows += int(np.count_nonzero(kept))
        _tally(worker, firm, outcome, kept, self.only_firm, self.firm_seen, self.sums)

    def result(self, step: str) -> Census:
        count, origin, first, second = self.sums.tolist()
        return Census(
            step,
            rows=self.rows,
            workers=int(np.count_nonzero(self.only_firm != _UNSEEN)),
            firms=int(np.count_nonzero(self.firm_seen)),
            movers=int(np.count_nonzero(self.only_firm == _MOVER)),
            outcome_mean=origin + first / count if count > 0 else None,
            outcome_var=(second - first * first / count) / (count - 1) if count > 1 else None,
            marks=np.packbits(np.hstack(self.marks), axis=1) if self.marks else None,
        )


def take_census(
    steps: Sequence[str],
    worker: StoredCodes,
    firm: StoredCodes,
    outcome: Sequence[Floats],
    keep: Callable[[int, Ints, Ints], Sequence[Flags]],
    employer: Ints | None,
    notes_rows: bool,
) -> list[Census]:
    """Counts all steps in one pass, in which other threads fetch the next parts and find the rows that are kept.

    If each firm's `employer` is given, it counts employers and the workers who change theirs.
    """

    def fetch(part: int, workers: Ints, firms: Ints, values: Floats) -> tuple[Ints, Ints, Floats, Sequence[Flags]]:
        return workers, firms if employer is None else take(employer, firms), values, keep(part, workers, firms)

    counts = [_Count(worker.count, firm.count) for _ in steps]
    for workers, firms, values, kept in map_in_order(fetch, range(len(outcome)), worker.parts, firm.parts, outcome):
        for count, own in zip(counts, kept, strict=True):
            count.add(workers, firms, values, own)
            if notes_rows:
                count.marks.append(np.stack([own, own & np.isfinite(values)]))
    return list(map(_Count.result, counts, steps))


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
