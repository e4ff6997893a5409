"""Tables of moments before any draw: their groups' counts, their plug-in values, and their forms for the draws."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.columns.encode import Codes
from akmboot.columns.frame import check_length
from akmboot.kernels.jit import Floats, Ints, Longs
from akmboot.kernels.segments import count_up, interleaved, renumber
from akmboot.moments.forms import Forms, Runs, pairs_of
from akmboot.moments.maps import Maps
from akmboot.moments.rows import add_products, centred_products, count_keys, means_of
from akmboot.moments.shard_sums import Folding, RelationSums, ShardSums, in_twos
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Store
from akmboot.runtime.threads import for_each, map_in_order
from akmboot.sample.groups import Groups, find_groups
from akmboot.sample.shard import Shard
from akmboot.spec.decomposition import VARIABLES
from akmboot.spec.pairs import Pair, Relation
from akmboot.spec.tables import MomentTable, variables_of

_ROWS_PER_GROUP = 16


class Grouped(NamedTuple):
    keys: pl.DataFrame
    counts: dict[str, Ints | Longs]
    plugin: dict[Pair, Floats]
    folded_bias: dict[Pair, Floats]
    """The part of a pair's bias that the folded stayers' own errors cause."""
    per_shared: dict[Pair, Floats]
    """For pairs of each row's own worker effect, the bias for each unit of covariance that stayers' errors share.
    These four are by group."""
    forms: list[Forms]
    simulated: list[Pair]
    with_fitted: list[Pair]
    means: list[Pair]
    """The pairs of those forms' `moments`, of their `with_fitted` and of their `means`, in their order."""

    @property
    def places(self) -> list[slice]:
        """Where each of the forms has its pairs among the simulated ones."""
        counts = (len(pairs_of(forms.runs.variables)) for forms in self.forms)
        return list(starmap(slice, pairwise([0, *accumulate(counts)])))

    def first_order(self, pairs: Sequence[Pair]) -> Floats:
        """Returns the matrix that turns the forms' `with_fitted` into 2 β̂′Aβ for these pairs."""
        return np.array([[(pair == own) * 2 / len(own.variables) for own in self.with_fitted] for pair in pairs])


class _Total:
    """Adds up one relation's sums by group over the shards, in their order."""

    def __init__(self, table: MomentTable, relation: Relation, n_groups: int) -> None:
        self.table, self.relation, self.sizes = table, relation, np.zeros(n_groups)
        self.drawn: tuple[list[str], list[str]] = [], []
        self.n_firms: Ints | None = None
        self.products = [np.zeros((n_groups, 8)) for _ in in_twos(relation)]
        self.counts, self.folded = np.zeros((n_groups, 3), np.int64), np.zeros((n_groups, 5))
        self.groups, self.firms, self.runs = list[Ints](), list[tuple[Ints, Ints]](), list[Runs]()

    def add(self, groups: Ints, part: RelationSums) -> None:
        """`groups` has the number in the whole sample of each of the shard's own groups."""
        for own, total in zip(part.products, self.products, strict=True):
            add_products(groups, own, total)
        places = groups if len(groups) < len(self.sizes) else slice(None)
        for values, sums in ((part.sizes, self.sizes), (part.counts, self.counts), (part.folded, self.folded)):
            if values is not None:
                sums[places] += values
        self.groups.append(groups)
        self.drawn = part.drawn
        self.firms += [part.firms] if part.firms else []
        self.runs += [part.runs] if part.runs else []

    def _by_group(self, parts: list[Any], n_columns: int) -> list[Any]:
        """Empties the list of the shards' runs. Returns where each group's start, and the columns for all of them."""
        columns = [list(own) for own in zip(*(part[: 1 + n_columns] for part in parts), strict=True)]
        parts.clear()
        check_length(sum(map(len, columns[1])), "changes of the match or the group", "Use coarser groups.")
        return interleaved(len(self.sizes), self.groups, columns)

    def join(self, n_firms: int) -> None:
        """Joins the shards' runs once all are in."""
        if self.firms:
            start, keys = self._by_group(self.firms, 1)
            self.n_firms = count_keys(start, keys, n_firms)
        if self.runs:
            lengths = self.runs[0][-2:]
            self.runs = [Runs._make([*self._by_group(self.runs, 4), *lengths])]

    def enter(self, found: Grouped, entries: sparse.csr_array, zeros: Mapping[str, float]) -> None:
        """`zeros` has what the means are measured from, for the variables that have any."""
        relation, sizes = self.relation, self.sizes
        scale = np.divide(sizes, (sizes - 1) * self.products[0][:, 0], out=np.zeros(len(sizes)), where=sizes > 1)
        for two, sums in zip(in_twos(relation), self.products, strict=True):
            values = np.where(sizes > 1, scale, np.nan) * centred_products(sums)
            found.plugin.update(zip((Pair.of(relation, *pair) for pair in pairs_of(two)), values, strict=True))
            for name, means in zip(two, means_of(sums), strict=True) if zeros else ():
                found.plugin[Pair.mean(relation, name)] = means - zeros.get(name, np.nan)
        if self.n_firms is not None:
            rows, workers, movers = self.counts.T.copy()
            found.counts.update(rows=rows, workers=workers, firms=self.n_firms, movers=movers)
        if self.runs:
            (drawn, folded), several, variables = self.drawn, self.counts[:, 1] > 1, self.table.variables
            whole, linear, square = self.folded[:, :1], self.folded[:, 1::2], self.folded[:, 2::2]
            of_folded, of_stayers = scale * several * (linear - square / np.where(whole > 0, whole, 1.0)).T
            own = [name for name in drawn if variables[name] == VARIABLES["worker"]]
            found.folded_bias.update({Pair.of(relation, *pair): of_folded for pair in pairs_of(folded)})
            found.per_shared.update({Pair.of(relation, *pair): of_stayers for pair in pairs_of(own)})
            found.forms.append(Forms(self.runs[0], scale, entries))
            found.simulated.extend(Pair.of(relation, *pair) for pair in pairs_of(drawn))
            found.with_fitted.extend(Pair.of(relation, a, b) for a in relation.of for b in drawn)
            found.means.extend(Pair.mean(relation, name) for name in drawn)


def _own_groups(codes: Codes) -> tuple[Codes, Ints]:
    """Where groups are very many, numbers a shard's own anew. Also returns their numbers in the whole sample."""
    if codes.count * _ROWS_PER_GROUP <= len(codes.codes):
        return codes, count_up(codes.count)
    own = Codes(*renumber(codes.codes, codes.count))
    return own, codes.codes[own.examples()]


def _sums_of_shard(
    wanted: list[tuple[MomentTable, Relation]],
    groups: dict[str | None, Groups],
    maps: Maps,
    folding: Folding,
    dtype: Any,
    with_fitted: bool,
    shard: Shard,
) -> tuple[list[tuple[Ints, RelationSums]], list[sparse.csr_array]]:
    """Returns each relation's sums with the numbers of their groups, and the entries that it adds to a block."""
    sums = ShardSums(wanted, replace(maps, shard=shard), folding, with_fitted)
    own = dict(zip(groups, for_each(lambda each: _own_groups(each.of(shard)), list(groups.values())), strict=True))

    def of_relation(table: MomentTable, relation: Relation) -> tuple[Ints, RelationSums]:
        codes, numbers = own[table.grouping]
        return numbers, sums.of(table, relation, codes, dtype)

    return for_each(of_relation, *zip(*wanted, strict=True)), sums.stack[1:]


def arrange_tables(
    tables: Collection[MomentTable],
    maps: Maps,
    messages: Messages,
    folding: Folding | None = None,
    dtype: Any = float,
    *,
    with_fitted: bool = False,
) -> dict[str, Grouped]:
    """Returns each table's groups, by its name. Without `folding`, the forms take every worker's θ from the block.

    The forms' method `with_fitted` works for the whole sample. The argument of that name extends it to the groups.
    """
    sample, variables = maps.sample, variables_of(tables)
    folding = folding or Folding.of(np.empty(0), maps.fit.regression.size if maps.fit else 0, sample.cells)
    groupings = {table.grouping: table.keys for table in tables}
    groups: dict[str | None, Groups] = {name: find_groups(sample, keys) for name, keys in groupings.items()}
    totals = [_Total(table, each, groups[table.grouping].count) for table in tables for each in table.relations]

    def add_up(some: list[_Total], shards: Sequence[Shard], store: Store) -> list[sparse.csr_array]:
        """Returns the entries that the runs look up."""
        wanted = [(total.table, total.relation) for total in some]
        used = {name: groups[name].for_pass(store) for name in dict.fromkeys(table.grouping for table, _ in wanted)}
        of_shard, stack = (
            partial(_sums_of_shard, wanted, used, maps, folding, dtype, with_fitted),
            list[sparse.csr_array](),
        )
        for done, (parts, stack) in enumerate(map_in_order(of_shard, shards if some else [], on=store.workers), 1):  # noqa: B007
            for total in some:
                total.add(*parts.pop(0))
            messages.display.advanced(done, len(shards))
        return [folding.minus_psi, *stack]

    has_entries = maps.model.design.draws_controls  # Only the whole sample can add entries to a block.
    by_shard = [each for each in totals if each.relation.is_by_shard(variables) and not has_entries]
    # The config's own relations name columns and values, which Dask's workers must not get.
    add_up(by_shard, sample.shards, Store() if any(each.table.declared_as for each in by_shard) else sample.frame.store)
    entries = sparse.vstack(
        add_up([each for each in totals if each not in by_shard], [sample.all_rows], Store()), "csr"
    )
    found = {table.name: Grouped(groups[table.grouping].keys, {}, {}, {}, {}, [], [], [], []) for table in tables}
    for_each(lambda total: total.join(sample.cells.n_firms), totals)
    averaged = {name for table in tables for pair in table.pairs() if pair.is_mean for name in pair.variables}
    zeros = {name: maps.zero_of(variables[name]) for name in averaged}
    for total in totals:
        total.enter(found[total.table.name], entries, zeros)
    return found
