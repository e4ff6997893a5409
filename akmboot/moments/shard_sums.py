"""What one shard adds to the tables of moments: its rows' sums by group, and its runs for the draws."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes, combine
from akmboot.kernels.jit import Flags, Floats, Ints, Longs, kernel
from akmboot.kernels.segments import count_up, spread, sum_by, take, take_rows
from akmboot.moments.forms import Runs
from akmboot.moments.maps import LinearMap, Maps
from akmboot.moments.rows import GroupedRows
from akmboot.runtime.threads import for_each
from akmboot.sample.cells import Cells
from akmboot.sample.shard import Shard
from akmboot.spec.pairs import Relation
from akmboot.spec.tables import MomentTable, variables_of
from akmboot.spec.variables import RowFormula


class Folding(NamedTuple):
    """A stayer who is no switcher has a θ of their own error less their other effects. The last ones are *folded*.

    They need not be drawn. They look up minus the sum of those effects, so that like stayers are one run, and their own
    errors' part of the bias has a closed form. Relations that mix workers do not fold.
    """

    own_variance: Floats
    """For each folded stayer, the variance of θ that comes from their own errors."""
    n_coefficients: int
    """How many are drawn."""
    first: int
    """The first folded stayer."""
    minus_psi: sparse.csr_array
    entry: Ints
    """For each folded stayer, their row of `minus_psi`. It is empty if that is their firm."""

    @classmethod
    def of(cls, own_variance: Floats, n_coefficients: int, cells: Cells) -> "Folding":
        first, entry = cells.n_workers - len(own_variance), count_up(0)
        columns = count_up(cells.n_firms if len(own_variance) else 0)[:, None]
        if cells.n_levels and len(own_variance):
            columns = take_rows(cells.columns(), cells.cell_start[first:-1])
            opens = np.r_[True, (columns[1:] != columns[:-1]).any(axis=1)]
            columns, entry = columns[opens], np.cumsum(opens, dtype=np.int32) - np.int32(1)
        start = count_up(len(columns) + 1) * np.int32(columns.shape[1])
        minus_psi = sparse.csr_array((-np.ones(columns.size), columns.ravel(), start), (len(columns), n_coefficients))
        return cls(own_variance, n_coefficients, first, minus_psi, entry)

    def of_rows(self, shard: Shard) -> Ints:
        """Returns the row of `minus_psi` for each of the shard's last rows, which are the folded stayers'."""
        first = np.clip(self.first - shard.before.workers, 0, shard.cells.n_workers)
        start = shard.worker_start[first:]
        if not len(self.entry):
            return shard.row_firm()[start[0] :]
        return spread(self.entry[shard.before.workers + first - self.first :][: len(start) - 1], start - start[0])


class RelationSums(NamedTuple):
    """Holds one relation's sums by group."""

    sizes: Floats
    """The group's n: its rows, or its combinations of `per`."""
    products: list[Floats]
    """For each two variables."""
    counts: Longs | None
    """The rows, workers and movers."""
    folded: Floats | None
    """The sums of `_add_workers`."""
    firms: tuple[Ints, Ints] | None
    """Where each group's runs of one firm start, and their firms."""
    runs: Runs | None
    drawn: tuple[list[str], list[str]]
    """The variables of the runs, and those among them in which stayers are folded."""


def in_twos(relation: Relation) -> list[tuple[str, str]]:
    return list(combinations(relation.of, 2)) or [(relation.of[0], relation.of[0])]


def requirements(relation: Relation, variables: Mapping[str, LinearMap], maps: Maps) -> dict[str, Flags]:
    """Returns the rows that meet each condition for being in a relation, by the name of what asks for it."""
    met = (
        {"where": maps.rows.frame[RowFormula(relation.where).column].fill_null(False).to_numpy()}
        if relation.where
        else {}
    )
    met |= {name: np.isfinite(variables[name].fitted) for name in relation.of}
    met |= {"weight": np.isfinite(maps.column(relation.weight).fitted)} if relation.weight else {}
    return met | ({"per": maps.levels(relation.per).codes >= 0} if relation.per else {})


def rows_of(relation: Relation, variables: Mapping[str, LinearMap], maps: Maps) -> Flags:
    """Returns the rows that meet a relation's `where`, and have all its variables and the columns that weight them."""
    return np.asarray(reduce(np.logical_and, requirements(relation, variables, maps).values()))


def weighted_rows(relation: Relation, kept: Flags, groups: Codes, maps: Maps) -> tuple[GroupedRows, Floats]:
    """Returns a relation's rows with their weights, and each group's n: its rows, or its combinations of `per`."""
    weight = maps.rows.weight
    if relation.weight:  # The largest becomes 1, since the draws may hold the weights in single precision.
        weight = np.where(kept, maps.column(relation.weight).fitted, 0.0)
        weight = np.where(kept, weight / weight.max(), 1.0)
    rows = GroupedRows.of(groups, weight, kept)
    if not relation.per:
        return rows, rows.sizes()
    counted = combine(Codes(rows.group, groups.count + 1), maps.levels(relation.per))
    code = counted.codes + np.int32(1)
    sizes = np.bincount(rows.group[counted.examples()], minlength=groups.count + 1)[:-1]
    return rows._replace(weight=weight / take(sum_by(code, weight, counted.count + 1), code)), sizes.astype(float)


class _Lookups(NamedTuple):
    """Says where in a block the variables of a relation find their noise. Neighbouring rows often share a *pattern*."""

    names: list[str]
    folded: list[str]
    pattern: Ints
    place: Ints
    odds: Floats
    """These two are by pattern, with the columns that `Runs` has."""

    def runs(self, rows: GroupedRows, dtype: Any, fitted: Sequence[Floats]) -> Runs:
        start, pattern, weight = rows.runs(self.pattern)
        place, odds = (take_rows(values, pattern) for values in (self.place, self.odds.astype(dtype)))
        sums = np.empty((len(weight), len(fitted)))
        for own, values in zip(sums.T, fitted, strict=True):
            weighted = rows.weight * (take(values, rows.cell) if len(rows.cell) else values)
            own[:] = rows._replace(weight=weighted).runs(self.pattern)[2]
        counts = (tuple(range(count)) for count in (len(self.names), odds.shape[1]))
        return Runs(start, weight.astype(dtype), place, odds, sums, *counts)


class ShardSums:
    """Does once the work on variables and relations that the tables share. It takes a shard, or the whole sample."""

    def __init__(
        self, wanted: Collection[tuple[MomentTable, Relation]], maps: Maps, folding: Folding, with_fitted: bool
    ) -> None:
        self.with_fitted = with_fitted
        self.by_row, self.folding, self.declared = maps, folding, variables_of(table for table, _ in wanted)
        by_cell, relations = maps.by_cell(), dict.fromkeys(relation for _, relation in wanted)
        self.builder = {each: by_cell if each.is_by_cell(self.declared) else maps for each in relations}
        needed = list(dict.fromkeys((name, self.builder[each] is maps) for each in relations for name in each.of))

        def build(name: str, by_row: bool) -> LinearMap:
            built: LinearMap = self.declared[name].linear_map(maps if by_row else by_cell)
            return built

        built = dict(zip(needed, for_each(build, *zip(*needed, strict=True)), strict=True))
        self.maps = {each: {name: built[name, self.builder[each] is maps] for name in each.of} for each in relations}
        self.kept = {each: rows_of(each, self.maps[each], maps) for each in relations if self.builder[each] is maps}
        self.stack = [folding.minus_psi]
        """The entries that follow the coefficients in a block. Only the whole sample adds to them."""
        drawn = dict.fromkeys(relation for table, relation in wanted if self._is_drawn(table, relation))
        self.lookups = {each: self._lookups(each) for each in drawn}

    def _is_drawn(self, table: MomentTable, relation: Relation) -> bool:
        """Says whether this relation has a pair in the table with noise on both sides, or `with_fitted` on one."""
        pairs, enough = (pair for pair in table.pairs() if pair.relation == relation), any if self.with_fitted else all
        return any(enough(self.maps[relation][name].place is not None for name in pair.variables) for pair in pairs)

    def _rows(self, relation: Relation, groups: Codes) -> tuple[GroupedRows, Floats]:
        """Returns the relation's rows, in the form in which its variables are given, and each group's n."""
        if (builder := self.builder[relation]) is self.by_row:
            return weighted_rows(relation, self.kept[relation], groups, builder)
        shard, cell_weight = self.by_row.rows, builder.rows.weight
        has_all = rows_of(relation, self.maps[relation], builder)  # A cell may lack another model's effect.
        if groups.count == 1 and has_all.all():
            return GroupedRows(np.zeros(len(cell_weight), np.int32), cell_weight, 1), np.full(1, float(shard.n_rows))
        rows = GroupedRows.of(
            groups, shard.weight, has_all if has_all.all() else spread(has_all, shard.cells.row_start)
        )
        return rows.merged(shard.cells.row_start), rows.sizes()

    def _in_block(self, place: Any, entries: sparse.csr_array | None) -> Ints:
        """Returns each row's place in the block. It puts the entries on the stack, after the coefficients."""
        if entries is None:
            return np.asarray(place)
        if not any(part is entries for part in self.stack):
            if entries.shape[1] != self.folding.n_coefficients:
                entries.resize(entries.shape[0], self.folding.n_coefficients)
            self.stack.append(entries)
        earlier = self.stack[: [part is entries for part in self.stack].index(True)]
        return np.asarray(place + np.int32(self.folding.n_coefficients + sum(part.shape[0] for part in earlier)))

    def _lookups(self, relation: Relation) -> _Lookups:
        maps, shard = self.maps[relation], self.builder[relation].rows
        in_order = sorted(relation.of, key=lambda name: maps[name].without is None)
        noisy = {name: maps[name] for name in in_order if maps[name].place is not None}
        places = {name: self._in_block(each.place, each.entries) for name, each in noisy.items()}
        folds = len(self.folding.own_variance) and not any(self.declared[name].mixes_workers for name in noisy)
        for name in (folded := [name for name in noisy if folds and "worker" in self.declared[name].effects]):
            last = self._in_block(self.folding.of_rows(shard), self.folding.minus_psi)
            places[name] = np.r_[places[name][: shard.n_rows - len(last)], last]
        own = [each.without for each in noisy.values() if each.without]
        columns = [*places.values(), *(place for place, _ in own)]
        opens = np.r_[False, reduce(np.logical_or, (column[1:] != column[:-1] for column in columns))]
        example = np.r_[0, np.flatnonzero(opens)].astype(np.int32)
        odds = np.column_stack([np.empty((len(example), 0)), *(take(odds, example) for _, odds in own)])
        place = np.column_stack([take(column, example) for column in columns])
        return _Lookups(list(noisy), folded, np.cumsum(opens, dtype=np.int32), place, odds)

    def _counts(self, rows: GroupedRows, shard: Shard) -> tuple[Ints, Floats]:
        counts, sums = np.zeros((rows.n_groups + 1, 3), np.int32), np.zeros((rows.n_groups + 1, 6))
        first, variance = self.folding.first - shard.before.workers, self.folding.own_variance
        _add_workers(rows, shard.row_worker(), shard.layout.n_movers, first, variance, counts, sums)
        return counts[:-1, :2], sums[:-1, :5]

    def of(self, table: MomentTable, relation: Relation, groups: Codes, dtype: Any) -> RelationSums:
        rows, sizes = self._rows(relation, groups)
        maps, shard = self.maps[relation], self.builder[relation].rows
        products = [rows.products(maps[a].fitted, maps[b].fitted) for a, b in in_twos(relation)]
        lookups, counts, firms = self.lookups[relation] if self._is_drawn(table, relation) else None, None, None
        is_counted = relation == table.relation
        workers, folded = self._counts(rows, shard) if is_counted or (lookups and lookups.folded) else (None, None)
        if workers is not None:
            counts = np.c_[(rows.sizes() if relation.per else sizes).astype(np.int64), workers]
            firms = rows.runs(shard.row_employer())[:2] if is_counted else None
        fitted = [maps[name].fitted for name in relation.of if self.with_fitted or not table.grouping]
        runs, drawn = (
            (lookups.runs(rows, dtype, fitted), (lookups.names, lookups.folded)) if lookups else (None, ([], []))
        )
        return RelationSums(sizes, products, counts, folded, firms, runs, drawn)


@kernel
def _add_workers(
    rows: GroupedRows, worker: Ints, n_movers: int, first_folded: int, variance: Floats, counts: Ints, sums: Floats
) -> None:
    """With w a folded stayer's weight in a group of weight W, their own variance v counts w − w² / W times.

    A group's `counts` are its workers, its movers and its latest worker. Its `sums` are W; Σvw and Σvw²; the same two
    over all stayers, for a v of 1; and that latest worker's w.
    """
    for row in range(len(rows.group)):
        g, weight = np.uint32(rows.group[row]), rows.weight[row]
        own = worker[rows.cell[row] if len(rows.cell) else row]
        is_new = (counts[g, 0] == 0) | (counts[g, 2] != own)
        before = 0.0 if is_new else sums[g, 5]
        counts[g, 0] += is_new
        counts[g, 1] += is_new & (own < n_movers)
        counts[g, 2], sums[g, 0], sums[g, 5] = own, sums[g, 0] + weight, before + weight
        if own >= n_movers:
            sums[g, 3] += weight
            sums[g, 4] += weight * (2.0 * before + weight)
        folded = own - first_folded
        if folded >= 0:
            sums[g, 1] += weight * variance[folded]
            sums[g, 2] += weight * (2.0 * before + weight) * variance[folded]
