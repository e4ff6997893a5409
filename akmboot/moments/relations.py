"""Tables of moments before any draw: their groups' counts, their plug-in values, and their forms for the draws."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.execution.runtime import Runtime
from akmboot.execution.threads import for_each
from akmboot.kernels.jit import Floats, Ints, Longs
from akmboot.kernels.segments import count_up, interleaved, renumber
from akmboot.moments.forms import Forms, Runs, pairs_of
from akmboot.moments.maps import Maps
from akmboot.moments.registry import MomentTable, Pair, Relation, variables_of
from akmboot.moments.rows import add_products, centred_products, count_keys
from akmboot.moments.shard_sums import Folding, RelationSums, ShardSums, in_twos
from akmboot.panel.encode import Codes
from akmboot.panel.frame import check_length
from akmboot.sample.groups import Groups, find_groups

_ROWS_PER_GROUP = 16


class Grouped(NamedTuple):
    keys: pl.DataFrame
    counts: dict[str, Ints | Longs]
    plugin: dict[Pair, Floats]
    folded_bias: dict[Pair, Floats]
    """These three are by group. The last is the part of a pair's bias that the folded stayers' own errors cause."""
    forms: list[Forms]
    simulated: list[Pair]
    """The pairs of those forms, in their order."""


class _Total:
    """Adds up one relation's sums by group over the shards, in their order."""

    def __init__(self, relation: Relation, n_groups: int) -> None:
        self.relation, self.sizes = relation, np.zeros(n_groups)
        self.products = [np.zeros((n_groups, 8)) for _ in in_twos(relation)]
        self.counts, self.folded = np.zeros((n_groups, 3), np.int64), np.zeros((n_groups, 3))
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
        self.firms += [part.firms] if part.firms else []
        self.runs += [part.runs] if part.runs else []

    def _by_group(self, parts: list[Any], n_columns: int) -> list[Any]:
        """Empties the list of the shards' runs. Returns where each group's start, and the columns for all of them."""
        columns = [list(own) for own in zip(*(part[: 1 + n_columns] for part in parts), strict=True)]
        parts.clear()
        check_length(sum(map(len, columns[1])), "changes of the match or the group", "Use coarser groups.")
        return interleaved(len(self.sizes), self.groups, columns)

    def enter(self, found: Grouped, names: tuple[list[str], list[str]] | None, entries: Any, n_firms: int) -> None:
        """`names` has the variables that are drawn, and those among them in which stayers are folded."""
        relation, sizes = self.relation, self.sizes
        scale = np.divide(sizes, (sizes - 1) * self.products[0][:, 0], out=np.zeros(len(sizes)), where=sizes > 1)
        for two, sums in zip(in_twos(relation), self.products, strict=True):
            values = np.where(sizes > 1, scale, np.nan) * centred_products(sums)
            found.plugin.update(zip((Pair.of(relation, *pair) for pair in pairs_of(two)), values, strict=True))
        if self.firms:
            rows, workers, movers = self.counts.T.copy()
            start, keys = self._by_group(self.firms, 1)
            firms = count_keys(start, keys, n_firms)
            found.counts.update(rows=rows, workers=workers, firms=firms, movers=movers)
        if self.runs and names:
            (whole, linear, square), several = self.folded.T, self.counts[:, 1] > 1
            own_squares = np.where(several, linear - square / np.where(several, whole, 1.0), 0.0)
            found.folded_bias.update({Pair.of(relation, *pair): scale * own_squares for pair in pairs_of(names[1])})
            lengths = self.runs[0][-2:]
            found.forms.append(Forms(Runs._make([*self._by_group(self.runs, 3), *lengths]), scale, entries))
            found.simulated.extend(Pair.of(relation, *pair) for pair in pairs_of(names[0]))


def _own_groups(codes: Codes) -> tuple[Codes, Ints]:
    """Where groups are very many, numbers a shard's own anew. Also returns their numbers in the whole sample."""
    if codes.count * _ROWS_PER_GROUP <= len(codes.codes):
        return codes, count_up(codes.count)
    own = Codes(*renumber(codes.codes, codes.count))
    return own, codes.codes[own.examples()]


def arrange_tables(
    tables: Collection[MomentTable], maps: Maps, runtime: Runtime, folding: Folding | None = None, dtype: Any = float
) -> dict[str, Grouped]:
    """Returns each table's groups, by its name. Without `folding`, the forms take every worker's θ from the block."""
    sample, variables = maps.sample, variables_of(tables)
    folding = folding or Folding.of(np.empty(0), maps.fit.regression.size if maps.fit else 0, sample.cells)
    groupings = {table.grouping: table.keys(maps.config) for table in tables}
    groups: dict[str | None, Groups] = {name: find_groups(sample, keys) for name, keys in groupings.items()}
    wanted = [(table, relation) for table in tables for relation in table.relations]
    by_shard = not maps.config.controls.joint and all(relation.is_by_shard(variables) for _, relation in wanted)
    shards: Sequence[Any] = sample.shards if by_shard else [sample]

    def of_shard(index: int) -> tuple[Any, ...]:
        sums = ShardSums(tables, replace(maps, sample=(shard := shards[index])), folding)
        own = dict(zip(groups, for_each(lambda each: _own_groups(each.of(shard)), [*groups.values()]), strict=True))

        def of_relation(table: MomentTable, relation: Relation) -> tuple[Ints, RelationSums]:
            return own[table.grouping][1], sums.of(table, relation, own[table.grouping][0], dtype)

        drawn = {relation: (lookups.names, lookups.folded) for relation, lookups in sums.lookups.items()}
        return for_each(of_relation, *zip(*wanted, strict=True)), drawn, sums.stack

    totals = [_Total(relation, groups[table.grouping].count) for table, relation in wanted]
    for parts, *shared in runtime.blocks(of_shard, len(shards)):
        for total in totals:
            total.add(*parts.pop(0))
        drawn, stack = shared
    entries = sparse.vstack([sparse.csr_array((0, folding.n_coefficients)), *stack], "csr")
    found = {table.name: Grouped(groups[table.grouping].keys, {}, {}, {}, [], []) for table in tables}
    for (table, relation), total in zip(wanted, totals, strict=True):
        total.enter(found[table.name], drawn.get(relation), entries, sample.cells.n_firms)
    return found
