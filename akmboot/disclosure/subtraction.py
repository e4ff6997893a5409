"""Suppresses further lines, until no failing rows can be isolated by adding and subtracting the published ones.

Two searches take turns.

1. Each total less its parts in one table must pass. What lies within what is read from the rows, so it also finds
   zones within regions, and a relation that lacks one worker.
2. Longer chains of subtractions are found by a regression of random noise on a dummy for each published line.
   Sums over a set of rows follow from those lines exactly if the set's own dummy is a combination of theirs, and then
   the residuals add up to zero over it. So one regression tests any number of sets.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import sparse
from xxhash import xxh3_128_digest

from akmboot.columns.encode import Codes
from akmboot.disclosure.atoms import Lines, Refinement, as_sets, crossed
from akmboot.disclosure.basis import Rank, RowSets
from akmboot.disclosure.regression import OnLines
from akmboot.disclosure.units import Tally, Units
from akmboot.kernels.jit import Flags, Floats, Longs
from akmboot.kernels.segments import count_up

_ZERO, _LEAKS_A_LINE = 1e-7, 4
_MOST_LOOKUPS = 50_000
"""With many tables, a sample of a total's atoms says which lines are near it."""


class Settled(NamedTuple):
    shown: list[Flags]
    """For each table, which of its lines may be published."""
    is_exposed: bool
    """Whether rows that fail follow from the lines that cannot be suppressed."""


class Pool:
    """Collects tables whose lines add up."""

    def __init__(self, units: Units) -> None:
        self._units, self._refinement = units, Refinement(len(units.worker))
        self._known: dict[bytes, int] = {}
        self._passes: list[Flags] = []
        self._ranks: list[int] = []

    def add(self, sets: RowSets, rank: int) -> int:
        """Returns the table's number. Tables on the same rows get the same one, and so the same suppressions."""
        assert sets.members is None and sets.group is None
        line = np.full(len(self._units.worker), -1, np.int32)
        line[sets.input_row] = sets.bundle.codes
        table = self._known.setdefault(xxh3_128_digest(line.data, int(sets.bundle.count)), len(self._ranks))
        if table == len(self._ranks):
            self._refinement.add(Codes(line, sets.bundle.count))
            self._passes.append(self._units.passes(sets))
            self._ranks.append(rank)
        self._ranks[table] = min(self._ranks[table], rank)
        return table

    def settle(self) -> Settled:
        if len(self._ranks) == 1:
            return Settled(self._passes, False)
        atom, of_atom = self._refinement.finish()
        lines = Lines(of_atom, list(map(len, self._passes)))
        tally = self._units.tally(np.arange(len(atom.codes)), atom)
        search = _Search(lines, tally, np.array(self._ranks)[lines.table], np.concatenate(self._passes))
        search.settle()
        return Settled(np.split(search.is_shown | (search.rows == 0), lines.start[1:-1]), search.is_exposed)


def _picked(sets: sparse.csr_array, chosen: Flags) -> sparse.csr_array:
    return sets[np.flatnonzero(chosen)]


def _adds_to_zero(sets: sparse.csr_array, residual: Floats) -> Flags:
    return np.asarray(np.abs(sets @ residual) < _ZERO * np.sqrt(np.diff(sets.indptr)))


class _Search:
    def __init__(self, lines: Lines, tally: Tally, rank: Longs, passes: Flags) -> None:
        self.lines, self.tally, self.rank = lines, tally, rank
        self.rows: Floats = lines.atoms @ tally.firms.sum(axis=1)
        self.is_shown = (passes | (rank == Rank.KNOWN)) & (self.rows > 0)
        self.secrets = [_picked(lines.atoms, ~passes & ~self.is_shown)]
        """Sets of atoms that fail the rules, and that the published lines must not give."""
        self.relative: dict[int, int] = {}
        """For a table, the other one that contains most of its lines."""
        self.is_exposed = False
        self.random = np.random.default_rng(0)

    def settle(self) -> None:
        for table in np.argsort(self.rank[self.lines.start[:-1]], kind="stable"):
            self._protect_totals(table)
        on_shown = OnLines(self.lines, self.is_shown.copy())
        residual = self._residual(on_shown)
        self.secrets += (self._failing_parts(partition, residual) for partition in self._suspects())
        for turn in count():
            secrets = sparse.vstack(self.secrets, format="csr")
            leaks = _picked(secrets, _adds_to_zero(secrets, residual))
            leaks = self._avoidable(leaks, on_shown) if leaks.shape[0] else leaks
            if not leaks.shape[0]:
                return
            self.secrets = [leaks]  # With fewer lines, nothing follows that did not before.
            victims = self._victims(leaks, on_shown, 4 ** max(turn - 2, 0))
            self.is_shown[victims] = False
            for table in np.unique(self.lines.table[victims]):
                self._protect_totals(table)
            on_shown = OnLines(self.lines, self.is_shown.copy())
            residual = self._residual(on_shown)

    def _avoidable(self, leaks: sparse.csr_array, on_shown: OnLines) -> sparse.csr_array:
        """Returns those of these secrets that do follow from the published lines, and not from the known ones alone."""
        is_inevitable = _adds_to_zero(leaks, self._residual(OnLines(self.lines, self.rank == Rank.KNOWN)))
        self.is_exposed |= bool(is_inevitable.any())
        # Other noise rules out that a sum was zero by chance.
        return _picked(leaks, _adds_to_zero(leaks, self._residual(on_shown)) & ~is_inevitable)

    def _protect_totals(self, table: int) -> None:
        """Suppresses lines until every published total, less its published parts in this table, passes."""
        own = self.lines.of_table(table)
        total, part = self.lines.containing(own[self.is_shown[own]])
        is_of_several = np.diff(self.lines.start)[self.lines.table[total]] > 1
        if is_of_several.any():
            self.relative[table] = int(np.bincount(self.lines.table[total[is_of_several]]).argmax())
        while (are_shown := self.is_shown[total] & self.is_shown[part]).any():
            total, part = total[are_shown], part[are_shown]
            inside = sparse.csr_array((np.ones(len(part), np.int8), (total, part)), (len(self.rows),) * 2)
            totals = np.unique(total)
            totals = totals[self.rows[totals] > inside[totals] @ self.rows]
            rest = self.lines.atoms[totals] - inside[totals] @ self.lines.atoms
            rest.eliminate_zeros()
            if not (fails := ~self.tally.passes(rest)).any():
                return
            self.secrets.append(_picked(rest, fails))
            for failing in sorted(totals[fails], key=self.rows.__getitem__):
                parts = inside.indices[inside.indptr[failing] : inside.indptr[failing + 1]]
                if not len(victims := self._least_wanted(parts, failing)):
                    total, part = total[total != failing], part[total != failing]
                elif self.is_shown[parts].all():  # Otherwise a part has just gone for a smaller total, which may do.
                    self.is_shown[victims[0]] = False

    def _least_wanted(self, lines: Longs, total: int) -> Longs:
        """Returns these lines and their total in the order in which they give way: by rank, and then the smallest."""
        lines = np.append(lines, total)
        lines = lines[self.rank[lines] > Rank.KNOWN]
        return np.asarray(lines[np.lexsort((self.rows[lines], lines == total, -self.rank[lines]))])

    def _residual(self, regression: OnLines) -> Floats:
        """Returns what a regression leaves of new noise."""
        return regression.residuals(self.random.normal(size=len(self.lines.of_atom)))

    def _suspects(self) -> Iterator[Codes]:
        """Yields partitions of the atoms, any part of which might follow from the published lines."""
        lines, n_atoms = self.lines, len(self.lines.of_atom)
        yield Codes(count_up(n_atoms), n_atoms)
        for units in (self.tally.workers, self.tally.firms):  # All atoms of one worker alone, or of one firm.
            only = np.where(np.diff(units.indptr) == 1, units.indices[units.indptr[:-1]], -1)
            yield Codes(only.astype(np.int32), units.shape[1])
        samples, sizes = Codes(np.zeros(n_atoms, np.int32), 1), np.diff(lines.start)
        for table in np.flatnonzero(sizes == 1).tolist():
            samples = crossed(samples, lines.partition(table).codes, 1)
        yield samples
        for table in np.flatnonzero(sizes > 1).tolist():
            own = lines.partition(table)
            yield crossed(samples, own.codes, own.count)
            if table in self.relative:
                other = lines.partition(self.relative[table])
                yield crossed(Codes(other.codes + np.int32(1), other.count + 1), own.codes, own.count)

    def _failing_parts(self, partition: Codes, residual: Floats) -> sparse.csr_array:
        """Returns the parts that follow from the published lines, and fail the rules."""
        parts = as_sets(partition)
        parts = _picked(parts, _adds_to_zero(parts, residual))
        return _picked(parts, ~self.tally.passes(parts))

    def _victims(self, leaks: sparse.csr_array, on_shown: OnLines, haste: int) -> Longs:
        """Returns lines to suppress, among those that the leaks' subtractions use.

        They are near the smallest total that has a leak, in the tables that leave the leak out of their own lines.
        Each such total loses `haste` lines, and more if it has many leaks, but never more than half of those near it.
        """
        lines, mixed = self.lines, self.random.uniform(1, 2, leaks.shape[0]) @ leaks
        is_used = np.append(np.abs(on_shown.coefficients(mixed)) > _ZERO, False)
        by_total: dict[int, list[Flags]] = {}
        for atom in np.unique(leaks.indices[leaks.indptr[:-1]]):
            covers = is_used[own := lines.of_atom[atom]]
            by_total.setdefault(own[covers][np.argmin(self.rows[own[covers]])], []).append(covers)
        victims = []
        for total, (covers, *further) in by_total.items():
            atoms = lines.atoms.indices[lines.atoms.indptr[total] : lines.atoms.indptr[total + 1]]
            is_near = np.zeros_like(is_used)
            is_near[lines.of_atom[atoms[: _MOST_LOOKUPS // len(covers) + 1]][:, ~covers]] = True
            near = np.flatnonzero(is_near & is_used)
            if (self.rank[np.append(near, total)] == Rank.KNOWN).all():
                near = np.flatnonzero(is_used)
            wanted = haste * (1 + len(further) // _LEAKS_A_LINE)
            victims.append(self._least_wanted(near, total)[: min(wanted, len(near) // 2 + 1)])
        return np.concatenate(victims)
