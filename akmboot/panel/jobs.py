"""From spells to a panel: one job for each worker and period."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.columns.encode import Codes, combine, encode
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import read_only

_BITS = 64


def count_repeats(worker: Codes, period: Codes, usable: Flags) -> int:
    """Returns how many worker-periods have more than one row."""
    if period.count > _BITS:
        slot = combine(worker, period).codes
        return int(np.count_nonzero(np.bincount(slot[usable & (slot >= 0)]) > 1))
    marks = np.zeros((worker.count, 2), np.uint64)
    return _mark_periods(read_only(worker.codes), read_only(period.codes), read_only(usable), marks)


def main_jobs(slot: Codes, size: Floats, firm: Codes, others: Sequence[pl.Series], usable: Flags) -> Flags:
    """In each worker-period, the row of the largest size. A missing size is the smallest.

    Ties go to the smallest firm identifier, and then to the largest values of `others` in turn. The rows' order never
    decides, unless they are equal in all that is used.
    """
    rows = np.flatnonzero(usable & (slot.codes >= 0))
    group, size = slot.codes[rows], np.nan_to_num(size[rows], nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    largest = np.full(slot.count, -np.inf)
    np.maximum.at(largest, group, size)
    best = size == largest[group]
    rows, group = rows[best], group[best]
    alone = np.bincount(group)[group] == 1
    keep = np.zeros(len(usable), np.bool_)
    keep[rows[alone]] = True
    if len(tied := rows[~alone]):
        # As an unsigned number, the −1 of a missing firm comes last.
        keys = [slot.codes[tied], firm.codes[tied].view(np.uint32), *(-encode([c.gather(tied)]).codes for c in others)]
        tied = tied[np.lexsort(keys[::-1])]
        keep[tied[np.diff(slot.codes[tied], prepend=-1) != 0]] = True
    return keep


@kernel
def _mark_periods(worker: Ints, period: Ints, usable: Flags, marks: NDArray[np.uint64]) -> int:
    """Each worker has a bit for each period that is seen once, and one for each that is seen again."""
    count = 0
    for row in range(len(worker)):
        if usable[row] and (worker[row] | period[row]) >= 0:
            own, bit = np.uint32(worker[row]), np.uint64(1) << np.uint64(period[row])
            count += (marks[own, 0] & ~marks[own, 1] & bit) != 0
            marks[own, 1] |= marks[own, 0] & bit
            marks[own, 0] |= bit
    return count
