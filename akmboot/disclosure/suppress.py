"""Applies the rules that suppress to any number of drafts together."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from akmboot.disclosure.basis import WAGES, Basis, Draft, Follows
from akmboot.disclosure.subtraction import Pool
from akmboot.disclosure.units import Units
from akmboot.kernels.jit import Flags, Longs

DraftKey = tuple[str | None, str]
"""The subject's name and the table's."""


class Verdict:
    """Holds what may be shown of one draft."""

    def __init__(self, draft: Draft, *, is_free: bool) -> None:
        """Unless it `is_free` of rules, a line is shown only once something is known of the rows behind it."""
        self._frame = draft.frame
        self._is_covered = np.full(draft.frame.height, is_free)
        self._fails: dict[tuple[str, ...], Flags] = defaultdict(lambda: np.zeros(draft.frame.height, np.bool_))
        """By the cells that are then emptied, or by none for the whole line."""

    def add(self, of_line: Longs | int, cells: tuple[str, ...], passes: Flags) -> None:
        """Takes whether each group of rows passes, and the groups that each line rests on."""
        groups = np.atleast_2d(of_line)
        self._is_covered |= (groups >= 0).any(axis=0)
        self._fails[cells] |= ~np.append(passes, True)[groups].all(axis=0)

    @property
    def lines(self) -> Flags:
        """Whether each line stays."""
        return np.asarray(self._is_covered & ~self._fails[()])

    @property
    def whole_lines(self) -> Flags:
        """Whether each line stays with all of its cells."""
        return np.asarray(self.lines & ~np.any(list(self._fails.values()), axis=0))

    def frame(self) -> pl.DataFrame:
        frame = self._frame
        for cells, fails in self._fails.items():
            if cells and fails.any():
                frame = frame.with_columns(frame[name].set(pl.Series(fails), None) for name in cells if name in frame)
        return frame if (lines := self.lines).all() else frame.filter(lines)


class _Waiting(NamedTuple):
    """Stands for a basis whose verdict depends on the other lines of its pool."""

    verdict: Verdict
    of_line: Longs | int
    cells: tuple[str, ...]
    table: int


def suppress(drafts: Mapping[DraftKey, Draft], units: Units | None) -> dict[DraftKey, Verdict]:
    """Returns what may be shown of each draft. Without `units` there are no rules, and all may be."""
    verdicts = {key: Verdict(draft, is_free=units is None) for key, draft in drafts.items()}
    if units is None:
        return verdicts
    pools: dict[Hashable, tuple[Pool, list[_Waiting]]] = defaultdict(lambda: (Pool(units), []))
    followers = []
    for key, draft in drafts.items():
        for basis in draft.behind(units.passes) if draft.frame.height else ():
            if isinstance(basis, Follows):
                followers.append((verdicts[key], basis))
            elif basis.pool is None:
                verdicts[key].add(basis.of_line, basis.cells, units.passes(basis.sets))
            else:
                pool, waiting = pools[_pool_of(basis, key)]
                waiting.append(_Waiting(verdicts[key], basis.of_line, basis.cells, pool.add(basis.sets, basis.rank)))
    for pool, waiting in pools.values():
        shown = pool.settle().shown
        for verdict, of_line, cells, table in waiting:
            verdict.add(of_line, cells, shown[table])
    for verdict, (subject, name, of_line) in followers:
        verdict.add(of_line, (), verdicts[subject, name].whole_lines)
    return verdicts


def _pool_of(basis: Basis, key: DraftKey) -> Hashable:
    """Wages are the same in all models. Other pools hold what a fit has made, and are each subject's own."""
    return WAGES if basis.pool == WAGES else (key[0], basis.pool)
