"""Tables of moments before any draw: their groups' counts, their plug-in values, and their forms for the draws."""

from collections.abc import Collection, Mapping
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import count_up, ones, sum_by, take, take_rows
from akmboot.moments.forms import Forms, Runs, pairs_of
from akmboot.moments.maps import LinearMap, Maps
from akmboot.moments.registry import MomentTable, Pair, Relation, variables_of
from akmboot.moments.rows import GroupedRows
from akmboot.moments.variables import RowFormula
from akmboot.panel.encode import Codes, combine
from akmboot.sample.build import Sample
from akmboot.sample.groups import Groups, find_groups


class Folding(NamedTuple):
    """A stayer's θ is −ψ plus the stayer's own error. *Folded* stayers, who come last, need not be drawn.

    They look up −ψ, so that each firm's stayers are one run, and their own errors' part of the bias has a closed form.
    Relations that mix workers do not fold.
    """

    own_variance: Floats
    """For each folded stayer, the variance of θ that comes from their own errors."""
    n_coefficients: int
    """How many are drawn."""


class Grouped(NamedTuple):
    keys: pl.DataFrame
    counts: dict[str, Ints]
    plugin: dict[Pair, Floats]
    folded_bias: dict[Pair, Floats]
    """These three are by group. The last is the part of a pair's bias that the folded stayers' own errors cause."""
    forms: list[Forms]
    simulated: list[Pair]
    """The pairs of those forms, in their order."""


def requirements(relation: Relation, variables: Mapping[str, LinearMap], maps: Maps) -> dict[str, Flags]:
    """Returns the rows that meet each condition for being in a relation, by the name of what asks for it."""
    met = (
        {"where": maps.sample.frame[RowFormula(relation.where).column].fill_null(False).to_numpy()}
        if relation.where
        else {}
    )
    met |= {name: np.isfinite(variables[name].fitted) for name in relation.of}
    met |= {"weight": np.isfinite(maps.column(relation.weight).fitted)} if relation.weight else {}
    return met | ({"per": maps.levels(relation.per).codes >= 0} if relation.per else {})


def rows_of(relation: Relation, variables: Mapping[str, LinearMap], maps: Maps) -> Flags:
    """Returns the rows that meet a relation's `where`, and have all its variables and the columns that weight them."""
    return np.asarray(reduce(np.logical_and, requirements(relation, variables, maps).values()))


def _weighted(relation: Relation, kept: Flags, groups: Codes, maps: Maps) -> tuple[GroupedRows, Floats]:
    """Returns a relation's rows with their weights, and each group's n: its rows, or its combinations of `per`."""
    weight = maps.sample.weight
    if relation.weight:  # The largest becomes 1, since the draws may hold the weights in single precision.
        weight = np.where(kept, maps.column(relation.weight).fitted, 0.0)
        weight = np.where(kept, weight / weight.max(), 1.0)
    rows = GroupedRows.of(groups, weight, kept)
    if not relation.per:
        return rows, rows.totals(ones(len(weight)))
    counted = combine(Codes(rows.group.copy(), groups.count + 1), maps.levels(relation.per))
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

    def runs(self, rows: GroupedRows, dtype: Any) -> Runs:
        runs = rows.runs(self.pattern)
        start, weight, pattern = runs.indptr.astype(np.int32), runs.data.astype(dtype), runs.indices
        del runs
        place, odds = (take_rows(values, pattern) for values in (self.place, self.odds.astype(dtype)))
        counts = (tuple(range(count)) for count in (len(self.names), odds.shape[1]))
        return Runs(start, weight, place, odds, *counts)


class _Arranger:
    """Does once the work on variables and relations that the tables share."""

    def __init__(self, tables: Collection[MomentTable], maps: Maps, folding: Folding, runtime: Runtime) -> None:
        self.by_row, self.folding, self.declared = maps, folding, variables_of(tables)
        by_cell, relations = maps.by_cell(), dict.fromkeys(each for table in tables for each in table.relations)
        self.builder = {each: by_cell if each.is_by_cell(self.declared) else maps for each in relations}
        wanted = list(dict.fromkeys((name, self.builder[each] is maps) for each in relations for name in each.of))

        def build(index: int) -> LinearMap:
            return self.declared[wanted[index][0]].linear_map(maps if wanted[index][1] else by_cell)

        built = dict(zip(wanted, runtime.blocks(build, len(wanted)), strict=True))
        self.maps = {each: {name: built[name, self.builder[each] is maps] for name in each.of} for each in relations}
        self.kept = {each: rows_of(each, self.maps[each], maps) for each in relations}
        n_firms, self.stack = maps.sample.cells.n_firms, [sparse.csr_array((0, folding.n_coefficients))]
        self.minus_psi = sparse.csr_array((-np.ones(n_firms), count_up(n_firms), count_up(n_firms + 1)))
        self.lookups = {each: self._lookups(each) for each in self._drawn(*tables)}
        self.entries = sparse.vstack(self.stack, "csr")

    def _drawn(self, *tables: MomentTable) -> list[Relation]:
        """Returns the relations of the tables' pairs in which both variables have noise."""
        pairs = (pair for table in tables for pair in table.pairs())
        noisy = (
            pair for pair in pairs if all(self.maps[pair.relation][name].place is not None for name in pair.variables)
        )
        return list(dict.fromkeys(pair.relation for pair in noisy))

    def _rows(self, relation: Relation, groups: Codes) -> tuple[GroupedRows, Floats]:
        """Returns the relation's rows, in the form in which its variables are given, and each group's n."""
        if (builder := self.builder[relation]) is self.by_row:
            return _weighted(relation, self.kept[relation], groups, builder)
        sample, cell_weight = self.by_row.sample, builder.sample.weight
        if groups.count == 1:
            return GroupedRows(np.zeros(len(cell_weight), np.int32), cell_weight, 1), np.full(1, float(sample.n_rows))
        rows = GroupedRows(groups.codes, sample.weight, groups.count)
        return rows.merged(sample.cells.row_start), rows.totals(ones(sample.n_rows))

    def _in_block(self, place: Any, entries: sparse.csr_array | None) -> Ints:
        """Returns each row's place in the block. It puts the entries on the stack, after the coefficients."""
        if entries is None:
            return np.asarray(place)
        if not any(part is entries for part in self.stack):
            entries.resize(entries.shape[0], self.folding.n_coefficients)
            self.stack.append(entries)
        earlier = self.stack[: [part is entries for part in self.stack].index(True)]
        return np.asarray(place + np.int32(self.folding.n_coefficients + sum(part.shape[0] for part in earlier)))

    def _lookups(self, relation: Relation) -> _Lookups:
        maps, sample = self.maps[relation], self.builder[relation].sample
        in_order = sorted(relation.of, key=lambda name: maps[name].without is None)
        noisy = {name: maps[name] for name in in_order if maps[name].place is not None}
        places = {name: self._in_block(each.place, each.entries) for name, each in noisy.items()}
        folds = len(self.folding.own_variance) and not any(self.declared[name].mixes_workers for name in noisy)
        for name in (folded := [name for name in noisy if folds and "worker" in self.declared[name].effects]):
            first = sample.worker_start[-1 - len(self.folding.own_variance)]
            places[name] = np.r_[places[name][:first], self._in_block(sample.row_firm()[first:], self.minus_psi)]
        own = [each.without for each in noisy.values() if each.without]
        columns = [*places.values(), *(place for place, _ in own)]
        opens = np.r_[False, reduce(np.logical_or, (column[1:] != column[:-1] for column in columns))]
        example = np.r_[0, np.flatnonzero(opens)].astype(np.int32)
        odds = np.column_stack([np.empty((len(example), 0)), *(take(odds, example) for _, odds in own)])
        place = np.column_stack([take(column, example) for column in columns])
        return _Lookups(list(noisy), folded, np.cumsum(opens, dtype=np.int32), place, odds)

    def _counts(self, rows: GroupedRows, sample: Sample) -> tuple[dict[str, Ints], Floats]:
        """Returns the groups' workers, firms and movers; and what folded stayers' errors add to the squares of θ."""
        firms, variance = rows.count_keys(sample.row_firm()), self.folding.own_variance
        counts, sums = np.zeros((rows.n_groups + 1, 3), np.int32), np.zeros((rows.n_groups + 1, 4))
        _add_workers(rows, sample.row_worker(), sample.layout.n_movers, sample.cells.n_workers, variance, counts, sums)
        (workers, movers, _), (whole, linear, square, _) = counts[:-1].T.copy(), sums[:-1].T
        squares = np.where(workers > 1, linear - square / np.where(workers > 1, whole, 1.0), 0.0)
        return {"workers": workers, "firms": firms, "movers": movers}, squares

    def arrange(self, table: MomentTable, groups: Groups, dtype: Any) -> Grouped:
        found = Grouped(groups.keys, {}, {}, {}, [], [])
        for relation in table.relations:
            (rows, sizes), names = self._rows(relation, groups.codes), relation.of
            maps, sample = self.maps[relation], self.builder[relation].sample
            scale = np.divide(sizes, (sizes - 1) * rows.totals(rows.weight), out=np.zeros(len(sizes)), where=sizes > 1)
            for a, b in list(combinations(names, 2)) or [(names[0], names[0])]:
                values = np.where(sizes > 1, scale, np.nan) * rows.products(maps[a].fitted, maps[b].fitted)
                found.plugin.update(zip((Pair.of(relation, *pair) for pair in pairs_of([a, b])), values, strict=True))
            lookups = self.lookups[relation] if relation in self._drawn(table) else None
            if relation == table.relation or (lookups and lookups.folded):
                counts, own_squares = self._counts(rows, sample)
                folded = (Pair.of(relation, *pair) for pair in pairs_of(lookups.folded if lookups else []))
                found.folded_bias.update(dict.fromkeys(folded, scale * own_squares))
            if relation == table.relation:
                n_rows = rows.totals(ones(len(rows.group))) if relation.per else sizes
                found.counts.update(rows=n_rows.astype(np.int32), **counts)
            if lookups:
                found.forms.append(Forms(lookups.runs(rows, dtype), scale, self.entries))
                found.simulated.extend(Pair.of(relation, *pair) for pair in pairs_of(lookups.names))
        return found


def arrange_tables(
    tables: Collection[MomentTable], maps: Maps, runtime: Runtime, folding: Folding | None = None, dtype: Any = float
) -> dict[str, Grouped]:
    """Returns each table's groups, by its name. Without `folding`, the forms take every worker's θ from the block."""
    folding = folding or Folding(np.empty(0), maps.fit.regression.size if maps.fit else 0)
    arranger, listed = _Arranger(tables, maps, folding, Runtime.silent(runtime.threads)), list(tables)

    def arranged(index: int) -> Grouped:
        return arranger.arrange(listed[index], find_groups(maps.sample, listed[index].keys(maps.config)), dtype)

    return {table.name: each for table, each in zip(tables, runtime.blocks(arranged, len(listed)), strict=True)}


@kernel
def _add_workers(
    rows: GroupedRows, worker: Ints, n_movers: int, n_workers: int, variance: Floats, counts: Ints, sums: Floats
) -> None:
    """With w a folded stayer's weight in a group of weight W, their own variance v counts w − w² / W times.

    A group's `counts` are its workers, its movers and its latest worker; its `sums` W, Σvw, Σvw² and that worker's w.
    """
    for row in range(len(rows.group)):
        g, weight = np.uint32(rows.group[row]), rows.weight[row]
        own = worker[rows.cell[row] if len(rows.cell) else row]
        is_new = (counts[g, 0] == 0) | (counts[g, 2] != own)
        before = 0.0 if is_new else sums[g, 3]
        counts[g, 0] += is_new
        counts[g, 1] += is_new & (own < n_movers)
        counts[g, 2], sums[g, 0], sums[g, 3] = own, sums[g, 0] + weight, before + weight
        folded = own - (n_workers - len(variance))
        if folded >= 0:
            sums[g, 1] += weight * variance[folded]
            sums[g, 2] += weight * (2.0 * before + weight) * variance[folded]
