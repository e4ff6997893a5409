"""From spells to a panel: one job for each worker and period."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from akmboot.kernels.jit import Flags, Floats
from akmboot.panel.encode import Codes, encode


def count_repeats(slot: Codes, usable: Flags) -> int:
    """How many worker-periods have more than one row."""
    if slot.count == len(usable):
        return 0
    return int(np.count_nonzero(np.bincount(slot.codes[usable & (slot.codes >= 0)]) > 1))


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
