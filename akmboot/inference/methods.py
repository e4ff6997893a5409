"""What the two ways to a standard error have in common: the analytic one, and the one by simulated errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from akmboot.correction.estimates import Estimates
from akmboot.inference.delta import Intervals
from akmboot.kernels.jit import Flags, Ints
from akmboot.moments.layout import TableKey
from akmboot.spec.tables import MomentTable

LEAST_FIRMS, LEAST_MOVERS = 10, 20
"""Smaller groups get no interval. docs/explanation/coverage.md has the coverage that was measured."""


@dataclass(frozen=True)
class Wanted:
    """Names a table and the groups to draw for."""

    model: str | None
    """None stands for the rows of all models."""
    table: MomentTable
    estimates: Estimates
    groups: Ints

    @property
    def key(self) -> TableKey:
        return self.model, self.table.name


def are_large(table: MomentTable, estimates: Estimates) -> Flags:
    """Says for each group whether it is large enough for an interval."""
    firms, movers = estimates.counts["firms"], estimates.counts["movers"]
    is_large = (
        (firms >= LEAST_FIRMS) & (movers >= LEAST_MOVERS)
        if table.has_firms
        else estimates.counts["workers"] >= LEAST_MOVERS
    )
    return np.asarray(is_large | (table.name == "decomposition"))


class StandardErrors(Protocol):
    def covers(self, wanted: Wanted) -> Flags:
        """Says for which of a table's moments it has intervals."""

    def by_rule(self, wanted: Wanted, level: float) -> list[Intervals]:
        """Returns them by group and moment, under each of the rules for stayers that count."""


def table_intervals(methods: Sequence[StandardErrors], wanted: Wanted, level: float) -> Intervals:
    """Returns a table's intervals, each from the first method that covers its moment."""
    intervals, is_done = (
        Intervals.none(wanted.estimates.corrected.shape),
        np.zeros(len(wanted.table.reported), np.bool_),
    )
    for method in methods:
        if (chosen := method.covers(wanted) & ~is_done).any():
            intervals.put(np.s_[:, chosen], Intervals.spanning(method.by_rule(wanted, level)).picked(np.s_[:, chosen]))
            is_done |= chosen
    return intervals
