"""The tables of moments in a run. The config, the memory estimate, disclosure and the rules for nulls read this."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from operator import itemgetter
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.analysis import Gradient
from akmboot.spec.decomposition import EFFECTS, VARIABLES, Decomposition
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.groups import Key, key_source, table_name
from akmboot.spec.labels import Labels
from akmboot.spec.model import Model
from akmboot.spec.pairs import (
    Combination,
    Moment,
    Pair,
    Relation,
    correlation_of,
    deviation_of,
    first_repeated,
    positive,
)
from akmboot.spec.variables import Uses, Variable

MAX_VARIABLES = 12
_SINGULAR = 1e-10
"""A regressor is collinear if the earlier ones leave no more than this share of its variance."""


@dataclass(frozen=True)
class MomentTable:
    """Declares one result table: the moments that it reports, and all that they are computed from."""

    name: str
    grouping: str | None
    """None for the whole sample."""
    reported: tuple[str, ...]
    moments: Mapping[str, Moment]
    variables: Mapping[str, Variable]
    relation: Relation = EFFECTS
    """The relation whose rows the table counts."""
    declared_as: str | None = None
    """That relation's name in the config. It is None for the decomposition."""
    keys: tuple[Key, ...] = ()
    """The columns of its grouping."""
    has_firms: bool = True
    regress: str | None = None
    """The variable whose slopes on the others it ends with, before `r2`."""
    cluster: tuple[str, ...] = ()

    def pairs(self, names: Iterable[str] | None = None, *, with_biases: bool = True) -> Iterator[Pair]:
        """Yields the pairs on which these moments rest, by default the reported ones."""
        for moment in map(self.moments.__getitem__, self.reported if names is None else names):
            if isinstance(moment, Pair):
                yield moment
            else:
                yield from (*self.pairs(moment.inputs, with_biases=with_biases), *moment.biases * with_biases)

    @property
    def distinct_pairs(self) -> list[Pair]:
        return list(dict.fromkeys(self.pairs()))

    @property
    def means(self) -> list[str]:
        """The reported moments that are means."""
        return [name for name in self.reported if isinstance(pair := self.moments[name], Pair) and pair.is_mean]

    @property
    def slopes(self) -> slice:
        """The places of a regression's slopes among the reported moments."""
        return slice(-len(self.relation.of), -1)

    def inputs_of(self, gradient: Gradient) -> list[str]:
        """Returns the reported moments from which a gradient's points are made."""
        if not gradient.is_pooled:
            return [gradient.moment]
        pairs = set(self.pairs([gradient.moment]))
        return [name for name in self.reported if isinstance(pair := self.moments[name], Pair) and pair in pairs]

    @property
    def relations(self) -> list[Relation]:
        return list(dict.fromkeys([self.relation, *(pair.relation for pair in self.pairs())]))

    def models_of_workers(self, pair: Pair) -> tuple[str, ...]:
        """Returns in sorted order the model of each side, if both have worker effects. The table's own is ""."""
        if pair.is_mean:
            return ()
        sides = [self.variables[name] for name in pair.variables] * (2 // len(pair.variables))
        return tuple(sorted(side.model or "" for side in sides)) if all("worker" in s.effects for s in sides) else ()

    def rests_on(self, name: str, effect: str, models: Collection[str] | None = None) -> bool:
        """Says whether a moment has a variable with this effect in it, of any model or of one of these."""
        variables = (self.variables[each] for pair in self.pairs([name], with_biases=False) for each in pair.variables)
        return any(
            effect in each.effects and (None in (models, each.model) or each.model in (models or ()))
            for each in variables
        )


def headline_table(effects: Sequence[str] = EFFECT_NAMES) -> MomentTable:
    """Returns the whole sample's table of these effects' variances, covariances and correlations alone."""
    split = Decomposition(effects)
    return MomentTable(table_name(None, None), None, split.headline, split.moments, split.variables, split.relation)


def _least_squares(*entries: Any) -> list[Any]:
    """Returns the slopes and R², or NaN for all where the regressors' covariance matrix is not positive definite.

    The entries are those of the whole covariance matrix, row by row, with the dependent variable last. Gauss-Jordan
    elimination without exchanges has positive pivots exactly if the regressors' block is positive definite.
    """
    size = round(len(entries) ** 0.5)
    rows = [list(entries[first : first + size]) for first in range(0, len(entries), size)]
    for i in range(size - 1):
        pivot = positive(rows[i][i], _SINGULAR * abs(entries[i * (size + 1)].real))
        rows[i][i + 1 :] = [each / pivot for each in rows[i][i + 1 :]]
        for row in (*rows[:i], *rows[i + 1 :]):
            row[i + 1 :] = [own - row[i] * its for own, its in zip(row[i + 1 :], rows[i][i + 1 :], strict=True)]
    return [*(row[-1] for row in rows[:-1]), 1 - rows[-1][-1] / positive(entries[-1])]


def variable_key(name: str) -> str:
    """Returns the name under which tables know a variable of the config. It cannot be that of a built-in one."""
    return name if name in EFFECT_NAMES else f"variables.{name}"


def relation_table(
    name: str,
    declared: Relation,
    variables: Mapping[str, Variable],
    labels: Mapping[str, str],
    more_moments: Collection[str],
) -> MomentTable:
    """Returns the whole sample's table for a relation of the config. Any slopes come last."""
    shown = {each: labels.get(each, each) for each in declared.of}
    relation = replace(declared, of=tuple(map(variable_key, declared.of)), by=(), regress=None, cluster=())

    def pair_name(*pair: str) -> str:
        a, b = sorted(pair, key=declared.of.index)
        return f"var_{a}" if a == b else f"cov_{a}_{b}"

    def pair(a: str, b: str) -> tuple[str, Moment]:
        title = f"var({shown[a]})" if a == b else f"cov({shown[a]}, {shown[b]})"
        return pair_name(a, b), Pair.of(relation, variable_key(a), variable_key(b), title)

    listed, solved = [pair(a, a) for a in declared.of], {}
    for a, b in combinations(declared.of, 2):
        correlation = correlation_of(shown[a], shown[b], (pair_name(a, b), f"var_{a}", f"var_{b}"))
        listed += pair(a, b), (f"corr_{a}_{b}", correlation)
    if "sds" in more_moments:
        listed += ((f"sd_{each}", deviation_of(shown[each], f"var_{each}")) for each in declared.of)
    if "means" in more_moments:
        listed += ((f"mean_{each}", Pair.mean(relation, variable_key(each), shown[each])) for each in declared.of)
    if outcome := declared.regress:
        order = [*(each for each in declared.of if each != outcome), outcome]
        solved["solved"] = Combination("", tuple(pair_name(a, b) for a in order for b in order), _least_squares)
        titles = {f"slope_{each}": f"Slope of {shown[outcome]} on {shown[each]}" for each in order[:-1]}
        titles["r2"] = "R-squared"
        listed += ((each, Combination(titles[each], ("solved",), itemgetter(i))) for i, each in enumerate(titles))
    reported = tuple(moment for moment, _ in listed)
    if twice := first_repeated(reported):
        raise ConfigError(f"Two moments of relations.{name} would be named {twice}.", "Rename one of its variables.")
    known = VARIABLES | {variable_key(each): variable for each, variable in variables.items()}
    table = MomentTable(table_name(name, None), None, reported, dict(listed) | solved, known, relation, name)
    return replace(table, regress=outcome and variable_key(outcome), cluster=declared.cluster)


def variables_of(tables: Iterable[MomentTable]) -> dict[str, Variable]:
    """Returns the variables that these tables use."""
    return {name: table.variables[name] for table in tables for relation in table.relations for name in relation.of}


@dataclass(frozen=True)
class Tables:
    """Declares the tables of moments on one set of rows: a model's sample, or the rows of all models."""

    model: Model
    """For the rows of all models it stands for the panel, whose workers and firms those tables count."""
    groups: dict[str, tuple[Key, ...]]
    more_moments: tuple[str, ...]
    """The entries of `moments`."""
    variables: dict[str, Variable]
    relations: dict[str, Relation]
    labels: Labels = field(default=Labels(), compare=False)
    has_decomposition: bool = True

    @cached_property
    def decomposition(self) -> Decomposition:
        return Decomposition(tuple(self.model.design.effects), self.labels.effects)

    def _decomposition_table(self) -> MomentTable:
        split = self.decomposition
        more = (name for choice, moments in split.more.items() if choice in self.more_moments for name in moments)
        reported = tuple(dict.fromkeys((*dict(split.listed), *more)))
        moments = split.with_drawn_controls() if self.model.design.draws_controls else split.moments
        return MomentTable(table_name(None, None), None, reported, moments, split.variables, split.relation)

    @cached_property
    def by_name(self) -> dict[str, MomentTable]:
        """All of them by file name, with the whole sample's decomposition first."""
        wanted: list[tuple[MomentTable, Iterable[str]]] = []
        if self.has_decomposition:
            wanted.append((self._decomposition_table(), self.groups))
        for name, relation in self.relations.items():
            table = relation_table(name, relation, self.variables, self.labels.of_variables, self.more_moments)
            wanted.append((table, relation.by))
        tables = []
        for table, groupings in wanted:
            table = replace(table, has_firms=self.model.design.has_firms)
            zeros = [] if table.declared_as else table.means  # Groups' means are distances from the whole sample's.
            tables.append(replace(table, reported=tuple(name for name in table.reported if name not in zeros)))
            for grouping in groupings:
                name = table_name(table.declared_as, grouping)
                tables.append(replace(table, name=name, grouping=grouping, keys=self.groups[grouping]))
        if twice := first_repeated([table.name.casefold() for table in tables]):
            raise ConfigError(f"Two tables of relations would share the file {twice}.", "Rename one of the relations.")
        return {table.name: table for table in tables}

    def __iter__(self) -> Iterator[MomentTable]:
        return iter(self.by_name.values())

    def __getitem__(self, name: str) -> MomentTable:
        return self.by_name[name]

    @property
    def uses(self) -> dict[str, Uses]:
        """The columns that each variable and relation needs, by its key in the config."""
        used = {name: variable.uses(self.model) for name, variable in variables_of(self).items()}
        return used | {f"relations.{name}": relation.uses for name, relation in self.relations.items()}

    @property
    def columns(self) -> set[str]:
        """All columns that the tables are computed from."""
        of_groups = {key_source(key) for keys in self.groups.values() for key in keys}
        return of_groups.union(*(uses.columns for uses in self.uses.values()))
