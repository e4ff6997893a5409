"""Days that registers write for the start or the end of a spell where they do not know it."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.kernels.jit import Flags, Longs
from akmboot.runtime.threads import for_each
from akmboot.spec.data import Spells

EARLIEST, LATEST = date(1901, 1, 1), date(2099, 1, 1)
"""A day outside these, such as 1900-01-01 or 9999-12-31, is never a real one."""
_USUAL = (date(1960, 1, 1), date(2079, 6, 6))
"""The zero of Stata and SAS, and the last day of SQL Server's smalldatetime."""
_DAYS, _NEAR, _SMALLEST_PILE = (LATEST - EARLIEST).days, 3 * 365, 3


def _count_by_day(days: pl.Series, meets: Flags) -> Longs:
    numbers = (days.filter(meets).cast(pl.Date) - EARLIEST).dt.total_days()
    return np.bincount(numbers.filter(numbers.is_between(0, _DAYS, "left")).to_numpy(), minlength=_DAYS)


def _piles(counts: Longs) -> list[date]:
    """Returns the days before or after the bulk that have ten times the starts and ends of the years around them."""
    so_far, day = np.r_[0, counts.cumsum()], np.arange(_DAYS)
    near = so_far[np.minimum(day + _NEAR + 1, _DAYS)] - so_far[np.maximum(day - _NEAR, 0)] - counts
    is_alone = counts > 10 * near
    bulk = np.where(is_alone, 0, counts).cumsum()
    is_outside = (bulk < 0.05 * bulk[-1]) | (bulk > 0.95 * bulk[-1])
    is_pile = (counts >= _SMALLEST_PILE) | np.isin(day, [(usual - EARLIEST).days for usual in _USUAL])
    return [EARLIEST + timedelta(number) for number in np.flatnonzero(is_alone & is_outside & is_pile).tolist()]


def placeholder_days(
    starts: Sequence[pl.Series], ends: Sequence[pl.Series], meets: Sequence[Flags], spells: Spells, doubts: Doubts
) -> list[date]:
    """Returns the days on which spells pile up far from the rest. It stops unless `since` or `until` cuts them off."""
    piles = _piles(np.sum([*for_each(_count_by_day, starts, meets), *for_each(_count_by_day, ends, meets)], axis=0))
    for day in piles:
        if (spells.first_day or EARLIEST) <= day <= (spells.last_day or LATEST):
            doubts.stop(
                "placeholder_day",
                f"Spells pile up on {day}, far from all other days, as they do on a placeholder for an unknown day. "
                "They would get a row for each year in between.",
                "Set data.spells.since and until to the first and last day that the data cover, or leave those spells "
                "out with data.spells.where.",
            )
    return [] if "placeholder_day" in doubts.accepted else piles
