"""The rows of data behind the lines of a table of moments."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.columns.encode import Codes, encode
from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import WAGES, Basis, Passes, Rank, RowSets
from akmboot.disclosure.contrasts import behind_means, compared_rows, few_levels, levels_by_group, values_of
from akmboot.disclosure.units import first_entries
from akmboot.kernels.jit import Flags, Ints, Longs
from akmboot.kernels.segments import ones
from akmboot.moments.across import MapsAcross
from akmboot.moments.maps import Maps
from akmboot.moments.rows import GroupedRows
from akmboot.moments.shard_sums import rows_of
from akmboot.sample.groups import find_groups
from akmboot.sample.union import Union
from akmboot.spec.analysis import BOUND_COLUMN, INTERVAL_COLUMNS, TOTAL_COLUMN, VALUE_COLUMNS
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.pairs import Relation
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable
from akmboot.spec.variables import Column, Control, Effect, OfModel, Variable, effect_of, with_sources
from akmboot.tables.control_rows import rows_of_hidden_controls

_VALUES = (*VALUE_COLUMNS, *INTERVAL_COLUMNS, TOTAL_COLUMN, BOUND_COLUMN, "truth")
_MOST_IN_A_MEAN = 1000
"""Of the effects in a mean, only so many are looked at."""


def _origin(variable: Variable) -> Variable:
    """Returns what a variable is made from in the end, as its own model has it."""
    origin = with_sources(variable)[-1]
    return origin.own if isinstance(origin, OfModel) else origin


class MomentRows:
    """Finds them for the tables of one subject, which share much of the work."""

    def __init__(self, subject: Subject, models: Mapping[str, Estimated], union: Union | None) -> None:
        self._subject, self._models, self._union = subject, models, union
        self._sample = self._maps(with_fits=False).sample
        self._rows: dict[Relation, Flags] = {}
        self._hidden: dict[tuple[str, tuple[str, ...]], RowSets] = {}

    def _maps(self, *, with_fits: bool) -> Maps:
        of_models = {
            name: Maps(own.sample, own.spec, own.fit if with_fits else None) for name, own in self._models.items()
        }
        if self._subject.name is not None:
            return of_models[self._subject.name]
        assert self._union is not None
        return MapsAcross.of(self._union, self._subject.model, of_models)

    @cached_property
    def _fitted(self) -> Maps:
        return self._maps(with_fits=True)

    def _rows_of(self, relation: Relation, table: MomentTable) -> Flags:
        if relation not in self._rows:
            maps = self._maps(with_fits=False)
            variables = {name: table.variables[name].linear_map(maps) for name in relation.of}
            self._rows[relation] = rows_of(relation, variables, maps)
        return self._rows[relation]

    def behind(self, table: MomentTable, listed: Longs, passes: Passes) -> Iterator[Basis]:
        """Yields the bases of a table that has a line for each of the `listed` groups and each reported moment."""
        sample, among = self._sample, self._rows_of(table.relation, table)
        groups = find_groups(sample, table.keys).of(sample.all_rows)
        group = np.repeat(listed, len(table.reported))
        pairs = [set(table.pairs([name])) for name in table.reported]

        def lines(moments: Sequence[bool]) -> Longs:
            return np.where(np.tile(moments, len(listed)), group, -1)

        def having(*names: str) -> Longs:
            return lines([any(pair.variables.intersection(names) for pair in own) for own in pairs])

        rank = Rank.GROUP if table.grouping else Rank.WHOLE if table.declared_as else Rank.KNOWN
        yield Basis(RowSets.by(sample, groups, among), group, pool=WAGES, rank=rank)
        for relation in table.relations[1:]:  # The coworker moments, say, lack the rows that have no coworker.
            if not np.array_equal(rows := self._rows_of(relation, table), among):
                of_line = lines([any(pair.relation == relation for pair in own) for own in pairs])
                yield Basis(RowSets.by(sample, groups, rows), of_line, _VALUES, WAGES, Rank.DETAIL)
        # Under `per`, a combination of few rows weighs as much as any other, so it shows in every moment.
        yield from (Basis(sets, group, _VALUES) for sets in self._singled_out(table.relation.per, groups, among))
        for name in dict.fromkeys(name for relation in table.relations for name in relation.of):
            variable = table.variables[name]
            if name in table.relation.of:
                yield from (Basis(sets, having(name), _VALUES) for sets in self._of_variable(variable, groups, among))
            if isinstance(origin := _origin(variable), Control):
                key = variable.model or self._subject.name or "", origin.control
                if key not in self._hidden:
                    self._hidden[key] = rows_of_hidden_controls(self._models[key[0]], origin.control, passes)
                yield Basis(self._hidden[key], np.minimum(having(name), 0), _VALUES)
        for first, second in combinations(table.relation.of, 2):
            for sets in self._told_apart(table.variables[first], table.variables[second], groups, among):
                yield Basis(sets, having(second), _VALUES)
        if table.grouping and not table.declared_as:
            for effect in sample.effects[1:]:
                of_line = having(*sample.effects) if effect == "firm" else having(effect)
                for sets in few_levels(sample, levels_by_group(sample, groups, effect), effect):
                    yield Basis(sets, of_line, _VALUES)
        for moment in table.means:
            (name,) = next(table.pairs([moment])).variables
            is_own = np.tile([each == moment for each in table.reported], len(listed))
            for sets, of_group in self._of_mean(table.variables[name], groups, among):
                yield Basis(sets, np.where(is_own, of_group[group], -1), _VALUES)

    def _of_mean(self, variable: Variable, groups: Codes, among: Flags) -> Iterator[tuple[RowSets, Ints]]:
        """Yields the rows that identify an effect's means. The workers' are mean wages less those of the others."""
        if (effect := effect_of(variable)) is None:
            return
        name = variable.model or self._subject.name or ""
        model = self._models[name]
        for other in model.sample.effects[1:] if effect == "worker" else [effect]:
            own: Variable = variable if other == effect else Effect(other)
            if other != effect and self._subject.name is None:
                own = OfModel.of(own, name, model.spec, self._subject.model)
            has_it = among & np.isfinite(own.linear_map(self._fitted).fitted)
            yield from behind_means(model.sample, other, self._levels_taken(own, other, groups, has_it))

    def _singled_out(self, columns: Sequence[str], groups: Codes, among: Flags) -> Iterator[RowSets]:
        """Yields by group the rows that these columns set apart, each alone and all together."""
        for some in dict.fromkeys([tuple(columns), *((name,) for name in columns)] if columns else ()):
            yield from compared_rows(self._sample, groups, values_of(self._sample, some), among)

    def _of_variable(self, variable: Variable, groups: Codes, among: Flags) -> Iterator[RowSets]:
        """Yields the rows that a variable or its sources set apart, and the rows that it looks up."""
        model, chain, effect = self._subject.model, with_sources(variable), effect_of(variable)
        for link in chain:
            columns = [*link.keys(model).values()] or link.uses(model).columns
            if not columns and effect not in EFFECT_NAMES:
                columns = chain[-1].identifier(model)
            yield from self._singled_out(columns, groups, among)
        if effect and (variable.model or any(link.at for link in chain)):
            sample = self._models[variable.model or self._subject.name or ""].sample
            members = self._levels_taken(variable, effect, groups, among)
            yield RowSets.by(sample, Codes(sample.all_rows.row_level(effect), members.shape[1]))._replace(
                members=members
            )

    def _levels_taken(self, variable: Variable, effect: str, groups: Codes, among: Flags) -> sparse.csr_array:
        """Returns by group the workers or firms, in the variable's own model, whose effects it takes."""
        model, found = self._models[variable.model or self._subject.name or ""], variable.linear_map(self._fitted)
        assert found.place is not None
        taken = GroupedRows.of(groups, ones(len(among)), among).distinct(found.place)
        if found.entries is not None:
            taken = taken @ abs(first_entries(found.entries[: taken.shape[1]], _MOST_IN_A_MEAN))
        places = model.fit.regression.effects[effect]
        shape = groups.count, places.stop - places.start
        return sparse.csr_array((np.ones(taken.nnz), taken.indices - places.start, taken.indptr), shape)

    def _told_apart(self, first: Variable, second: Variable, groups: Codes, among: Flags) -> Iterator[RowSets]:
        """Yields the rows in which two columns differ. Their covariances with an effect would show those."""
        if isinstance(_origin(first), Column) and isinstance(_origin(second), Column):
            one, other = (variable.linear_map(self._fitted).fitted for variable in (first, second))
            difference = encode([pl.Series(one - other).round_sig_figs(10)], missing_last=True)
            yield from compared_rows(self._sample, groups, difference, among)
