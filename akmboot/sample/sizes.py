"""The counts from which each stage works out, before the fit, how much memory it will need."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from akmboot.errors import DataError
from akmboot.sample.groups import Groups, find_groups
from akmboot.sample.sample import Sample
from akmboot.spec.groups import Key
from akmboot.spec.tables import Tables

MAX_GROUPS, _GLANCE = 10_000_000, 8


class Need(NamedTuple):
    """Counts the bytes that a stage adds to what the earlier ones hold."""

    working: float
    """At its peak."""
    stored: float = 0.0
    """Rows in shards at its peak, for which a scratch folder can stand in."""
    kept: float = 0.0
    kept_stored: float = 0.0
    """These two are what it leaves to the later stages, of each kind."""


def runs_per_row(sample: Sample, groups: Groups) -> float:
    """Returns how often the group changes from one row to the next, or the cell does, in some shards."""
    changes = [np.count_nonzero(np.diff(own)) / len(own) for own in groups.parts[:: len(groups.parts) // _GLANCE + 1]]
    return min(float(np.mean(changes)) + len(sample.cells.firm) / sample.n_rows, 1.0)


def _groupings(
    sample: Sample, groups_by_name: Mapping[str, Sequence[Key]]
) -> Iterator[tuple[str | None, tuple[int, float]]]:
    for name, keys in ((None, ()), *groups_by_name.items()):
        if (groups := find_groups(sample, keys)).count > MAX_GROUPS:
            raise DataError(
                f"groups.{name} has {groups.count:,} groups, and at most {MAX_GROUPS:,} are allowed.",
                "Use coarser columns.",
            )
        yield name, (groups.count, sample.n_rows * runs_per_row(sample, groups))


@dataclass(frozen=True)
class Sizes:
    rows: int
    cells: int
    active_cells: int
    active_workers: int
    firms: int
    """With the levels of any further effects."""
    threads: int
    groupings: dict[str | None, tuple[int, float]]
    """The groups, and the runs of rows, of the whole sample and of each grouping."""

    @property
    def solves(self) -> float:
        """The bytes of the solves that run at once."""
        return self.threads * self.firms * 700

    @classmethod
    def of(cls, sample: Sample, tables: Tables, threads: int) -> "Sizes":
        cells = sample.cells
        active = cells.n_workers if tables.model.design.draws_controls else sample.layout.n_active
        counts = (
            sample.n_rows,
            len(cells.firm),
            int(cells.cell_start[active]),
            active,
            cells.n_firms + sum(cells.n_levels),
        )
        return cls(*counts, threads, dict(_groupings(sample, tables.groups)))
