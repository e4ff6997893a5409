"""The lines of many tables as sets of atoms. An atom is the rows that no line tells apart."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from akmboot.columns.encode import Codes, combine
from akmboot.kernels.jit import Ints, Longs, kernel
from akmboot.kernels.segments import count_up, take


def crossed(first: Codes, second: Ints, count: int) -> Codes:
    """Returns the cells of two partitions. In the second, which has `count` parts, −1 is one more part."""
    return combine(first, Codes(second + np.int32(1), count + 1))


def as_sets(partition: Codes) -> sparse.csr_array:
    """Returns the matrix with a 1 for each part and each of its items. An item with the code −1 is in none."""
    items = np.flatnonzero(partition.codes >= 0)
    entries = np.ones(len(items), np.int8), (partition.codes[items], items)
    return sparse.csr_array(entries, (partition.count, len(partition.codes)))


class Refinement:
    """Splits the rows into atoms, one table after another, without keeping any table's lines by row."""

    def __init__(self, n_rows: int) -> None:
        self.atom = Codes(np.zeros(n_rows, np.int32), 1)
        self._steps: list[tuple[Ints, Ints]] = []
        """For each table, the atom that each of its atoms came from, and their lines."""

    def add(self, line: Codes) -> None:
        finer = crossed(self.atom, line.codes, line.count)
        examples = finer.examples()
        self._steps.append((take(self.atom.codes, examples), take(line.codes, examples)))
        self.atom = finer

    def finish(self) -> tuple[Codes, Ints]:
        """Returns each row's atom, and by atom and table its line.

        The atoms are shuffled, so that a few of a line's atoms already show which other lines it crosses.
        """
        earlier = np.random.default_rng(0).permutation(self.atom.count).astype(np.int32)
        atom = Codes(take(np.argsort(earlier).astype(np.int32), self.atom.codes), self.atom.count)
        lines = np.empty((atom.count, len(self._steps)), np.int32)
        while self._steps:
            parent, line = self._steps.pop()
            lines[:, len(self._steps)], earlier = take(line, earlier), take(parent, earlier)
        return atom, lines


class Lines:
    """Holds the lines of all tables, numbered through. Each table's lines are disjoint."""

    def __init__(self, of_atom: Ints, counts: Sequence[int]) -> None:
        self.start: Longs = np.r_[0, np.cumsum(counts)]
        self.table = np.repeat(count_up(len(counts)), counts)
        for table, column in enumerate(of_atom.T):
            column[column >= 0] += self.start[table]
        self.of_atom = of_atom
        """By atom and table, the line that has the atom, or −1."""

    def of_table(self, table: int) -> Longs:
        return np.arange(self.start[table], self.start[table + 1])

    def partition(self, table: int) -> Codes:
        """Returns each atom's line in a table, counted from that table's first."""
        codes = np.maximum(self.of_atom[:, table] - np.int32(self.start[table]), np.int32(-1))
        return Codes(codes, int(self.start[table + 1] - self.start[table]))

    @cached_property
    def atoms(self) -> sparse.csr_array:
        """By line and atom, 1 if the line has the atom."""
        return sparse.vstack([as_sets(self.partition(table)) for table in range(self.of_atom.shape[1])], format="csr")

    def containing(self, lines: Longs) -> tuple[Longs, Longs]:
        """Returns pairs of a total and a part: each of these lines, with each other line that contains it."""
        totals = np.empty((len(lines), self.of_atom.shape[1]), np.int32)
        _find_totals(self.of_atom, self.atoms.indptr.astype(np.int64), self.atoms.indices, lines, totals)
        part, table = np.nonzero((totals >= 0) & (totals != lines[:, None]))
        return totals[part, table].astype(np.int64), lines[part]


@kernel
def _find_totals(of_atom: Ints, start: Longs, atoms: NDArray[np.integer], lines: Longs, totals: Ints) -> None:
    """Fills in by line and table the one line that has all of its atoms, or −1."""
    tables = np.empty(of_atom.shape[1], np.int32)
    for place in range(len(lines)):
        first, end, left = start[lines[place]], start[lines[place] + 1], len(tables)
        for table in range(left):
            tables[table], totals[place, table] = table, of_atom[atoms[first], table]
        for entry in range(first + 1, end):
            kept = 0
            for table in tables[:left]:
                if of_atom[atoms[entry], table] == totals[place, table] >= 0:
                    tables[kept] = table
                    kept += 1
                else:
                    totals[place, table] = -1
            left = kept
