"""The tables of moments in a run. The config, the memory estimate, disclosure and the rules for nulls read this."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from akmboot.errors import ConfigError
from akmboot.spec.decomposition import (
    EFFECTS,
    HEADLINE_MOMENTS,
    MOMENTS,
    TWO_WAY,
    VARIABLES,
    decomposition_of,
)
from akmboot.spec.pairs import Combination, Moment, Pair, Relation, correlation_of, first_repeated, positive
from akmboot.spec.variables import EFFECT_NAMES, Effect, OfModel, RowFormula, Uses, Variable

if TYPE_CHECKING:
    from akmboot.spec.analysis import Key
    from akmboot.spec.schema import Config

MAX_VARIABLES = 12
_SINGULAR = 1e-10
"""A regressor is collinear if the earlier ones leave no more than this share of its variance."""


# var_outcome has no bias, so under `joint` var_y has minus that of the parts with controls.
_JOINT_Y = Combination("var(y)", ("y",), lambda y, own, a, b: y + own + 2 * a + 2 * b, tuple(TWO_WAY.of_index.values()))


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
    is_one_way: bool = False

    def keys(self, config: "Config") -> "tuple[Key, ...]":
        return config.groups[self.grouping] if self.grouping else ()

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
    def relations(self) -> list[Relation]:
        return list(dict.fromkeys([self.relation, *(pair.relation for pair in self.pairs())]))

    def rests_on(self, name: str, effect: str, models: Collection[str] | None = None) -> bool:
        """Says whether a moment has a variable with this effect in it, of any model or of one of these."""
        variables = (self.variables[each] for pair in self.pairs([name], with_biases=False) for each in pair.variables)
        return any(
            effect in each.effects and (None in (models, each.model) or each.model in (models or ()))
            for each in variables
        )


def table_name(relation: str | None, grouping: str | None) -> str:
    """Returns the name of a relation's file, or of the decomposition's, for a grouping or for the whole sample."""
    parts = filter(None, [relation and f"relation_{relation}", grouping and f"by_{grouping}"])
    return "_".join(parts) or "decomposition"


def main_table() -> MomentTable:
    """Returns the whole sample's table of the three main moments and the correlation."""
    return MomentTable(table_name(None, None), None, HEADLINE_MOMENTS, MOMENTS, VARIABLES)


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
    name: str, declared: Relation, variables: Mapping[str, Variable], labels: Mapping[str, str]
) -> MomentTable:
    """Returns the whole sample's table for a relation of the config: variances, covariances, correlations, slopes."""
    shown = {each: labels.get(each, each) for each in declared.of}
    relation = replace(declared, of=tuple(map(variable_key, declared.of)), by=(), regress=None)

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
    return MomentTable(table_name(name, None), None, reported, dict(listed) | solved, known, relation, name)


def declared_variables(config: "Config") -> dict[str, Variable]:
    """Returns the variables that a relation can name, each with its model if the config has `models`."""
    given: dict[str, Variable] = {name: Effect(name) for name in config.of_model(None).data.identifiers}
    given |= config.variables
    return {name: OfModel.of(variable, config) for name, variable in given.items()}


def moment_tables(config: "Config") -> dict[str, MomentTable]:
    """Returns a run's tables of moments by file name, with the whole sample's decomposition first."""
    own = decomposition_of(config)
    more = (name for choice, moments in own.more.items() if choice in config.moments for name in moments)
    reported = tuple(dict.fromkeys((*dict(own.listed), *more)))
    moments = own.moments | ({"y": own.moments["var_y"], "var_y": _JOINT_Y} if config.controls.joint else {})
    tables = [
        MomentTable(table_name(None, name), name, reported, moments, own.variables, own.relation)
        for name in (None, *config.groups)
    ]
    variables = declared_variables(config)
    for name, declared in config.relations.items():
        whole = relation_table(name, declared, variables, config.labels.of_variables)
        tables += (replace(whole, name=table_name(name, each), grouping=each) for each in (None, *declared.by))
    if twice := first_repeated([table.name.casefold() for table in tables]):
        raise ConfigError(f"Two tables of relations would share the file {twice}.", "Rename one of the relations.")
    return {table.name: replace(table, is_one_way=not config.data.firm) for table in tables}


def own_tables(config: "Config") -> dict[str, MomentTable]:
    """Returns the tables that are not left to the configs of its `models`: the relations', or without models all."""
    return {name: table for name, table in moment_tables(config).items() if table.declared_as or not config.models}


def variables_of(tables: Iterable[MomentTable]) -> dict[str, Variable]:
    """Returns the variables that these tables use."""
    return {name: table.variables[name] for table in tables for relation in table.relations for name in relation.of}


def columns_used(config: "Config") -> dict[str, Uses]:
    """Returns the columns that each of a run's variables, relations and gaps needs, by its key in the config."""
    used = {name: variable.uses(config) for name, variable in variables_of(own_tables(config).values()).items()}
    used |= {f"gaps.{name}": Uses(formulas=(RowFormula(gap.zero_where),)) for name, gap in config.gaps.items()}
    return used | {f"relations.{name}": relation.uses for name, relation in config.relations.items()}
