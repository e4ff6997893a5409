"""The kinds of variable: what each needs, and how its linear map is put together.

A kind is a subclass of `Variable` with a line in `kinds.py`. Its options are the config's keys.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from akmboot.errors import ConfigError, suggest
from akmboot.spec.labels import Labels
from akmboot.spec.model import Model
from akmboot.spec.values import list_of, mapping_of, names, option, text

LinearMap = Any
"""A variable's value in each row, as a linear function of the coefficients. `moments/maps.py` has the class."""


class MapBuilder(Protocol):
    """Lists the operations from which a kind of variable puts its linear map together. `moments/maps.py` does them."""

    @property
    def model(self) -> Model: ...
    def effect(self, name: str) -> LinearMap: ...
    def column(self, name: str) -> LinearMap: ...
    def controls(self, columns: Sequence[str]) -> LinearMap: ...
    def outcome(self, is_net: bool) -> LinearMap: ...
    def levels(self, columns: Sequence[str], *, within_firms: bool = False) -> Any: ...
    def rows_of_model(self, name: str | None) -> Any: ...
    def mean(self, of: LinearMap, levels: Any, among: Any = True) -> LinearMap: ...
    def mean_of_others(self, worker: LinearMap, teams: Any) -> LinearMap: ...
    def looked_up(self, of: LinearMap, keys: Mapping[str, str]) -> LinearMap: ...
    def carried(self, variable: "Variable", model: str | None) -> LinearMap: ...


class RowFormula(NamedTuple):
    """A formula that is worked out on the prepared rows, and kept as a column of the sample."""

    source: str
    replaces: str | None = None
    """The column in whose place a row looks up with this value. It is None for a condition."""

    @property
    def column(self) -> str:
        return f"{self.replaces} := {self.source}" if self.replaces else f"where {self.source}"


class Uses(NamedTuple):
    """Names the columns whose values are told apart, those that are computed with, and those that formulas make."""

    labels: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    formulas: tuple[RowFormula, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.labels, *self.numbers, *(formula.column for formula in self.formulas))))


@dataclass(frozen=True, kw_only=True)
class Variable:
    """Declares a variable. Its `LinearMap` can be applied and transposed, and says which rows it covers.

    A kind defines `own_map`, and any of the next eight members that apply. `model`, `mean_by` and `at` then work.
    """

    mean_by: tuple[str, ...] = option(list_of(text), ())
    at: dict[str, str] = option(mapping_of(text), {})
    model: str | None = option(text, None)

    def own_map(self, maps: MapBuilder) -> LinearMap:
        """Returns each row's own value, before `mean_by` and `at`."""
        raise NotImplementedError

    def own_uses(self, model: Model) -> Uses:
        """Returns the columns that `own_map` needs, or raises a ConfigError if the config does not provide for it."""
        return Uses()

    def identifier(self, model: Model) -> tuple[str, ...]:
        """Returns the columns by which a row looks its own value up, if there are any."""
        return ()

    @property
    def effects(self) -> frozenset[str]:
        """The named effects whose noise it takes on."""
        return frozenset()

    @property
    def mixes_workers(self) -> bool:
        """Whether a row's value has worker effects in it, other than by being the effect of the row's own worker."""
        return "worker" in self.effects

    @property
    def is_by_cell(self) -> bool:
        """Whether all rows of a cell have one value, which needs no column. Its sums can then run over the cells."""
        return False

    @property
    def is_by_shard(self) -> bool:
        """Whether `own_map` gives the right values for one shard alone. If not, it gets all rows at once."""
        return False

    @property
    def bytes_to_build(self) -> int:
        """The memory for each row that it takes for a moment to build its map."""
        return 10 * bool(self.mean_by) + 30 * bool(self.at)

    @property
    def own_title(self) -> str:
        """What it is, in a reader's words."""
        return f"the {type(self).__name__.lower()}"

    def title(self, labels: Labels) -> str:
        model = self.model and labels.models.get(self.model, self.model)
        own = f"{self.own_title} in the model {model}" if model else self.own_title
        mean = f"the mean of {own} by {labels.joined(self.mean_by)}" if self.mean_by else own
        at = " and ".join(f"{name} = {' '.join(source.split())}" for name, source in self.at.items())
        return f"{mean} at {at}" if at else mean

    def keys(self, model: Model) -> dict[str, str]:
        """Returns the columns of `mean_by` or `at`, each with the column that holds the value that a row looks up."""
        keys = self.mean_by or (self.identifier(model) if self.at else ())
        for name in (name for name in self.at if name not in keys):
            remedy = f"It is looked up by {' and '.join(keys)}." if keys else "Add mean_by, or derive another column."
            raise ConfigError(f"at replaces '{name}', by which this variable is not looked up.", remedy)
        return {name: RowFormula(self.at[name], name).column if name in self.at else name for name in keys}

    def uses(self, model: Model) -> Uses:
        own, formulas = self.own_uses(model), (RowFormula(source, name) for name, source in self.at.items())
        return Uses((*own.labels, *self.keys(model)), own.numbers, (*own.formulas, *formulas))

    def linear_map(self, maps: MapBuilder) -> LinearMap:
        found = self.own_map(maps)
        if self.mean_by:
            found = maps.mean(found, maps.levels(self.mean_by), maps.rows_of_model(self.model))
        return maps.looked_up(found, self.keys(maps.model)) if self.at else found


@dataclass(frozen=True)
class Effect(Variable):
    """The effect of the row's worker, of its firm, or of its level of a further effect."""

    effect: str = option(text)

    def own_map(self, maps: MapBuilder) -> LinearMap:
        return maps.effect(self.effect)

    def own_uses(self, model: Model) -> Uses:
        self.identifier(model)  # The model must have it.
        return Uses()

    def identifier(self, model: Model) -> tuple[str, ...]:
        if self.effect not in (known := model.design.effects):
            raise ConfigError(
                f"The model has no effect '{self.effect}'.",
                f"It has {', '.join(known)}, whatever your columns are called.",
            )
        return known[self.effect]

    @property
    def effects(self) -> frozenset[str]:
        return frozenset([self.effect])

    @property
    def mixes_workers(self) -> bool:
        return self.effect == "worker" and not self.is_by_cell

    @property
    def is_by_cell(self) -> bool:
        return not (self.mean_by or self.at)

    @property
    def is_by_shard(self) -> bool:
        return True

    @property
    def own_title(self) -> str:
        return f"the {self.effect} effect"


@dataclass(frozen=True)
class Column(Variable):
    """A column of the data, taken as free of noise and independent of the errors."""

    column: str = option(text)

    def own_map(self, maps: MapBuilder) -> LinearMap:
        return maps.column(self.column)

    def own_uses(self, model: Model) -> Uses:
        return Uses(numbers=(self.column,))

    @property
    def is_by_shard(self) -> bool:
        return True

    @property
    def own_title(self) -> str:
        return f"the column {self.column}"


@dataclass(frozen=True)
class Control(Variable):
    """The part of the fitted index Wγ̂ that comes from the terms in these columns, or all of it if none is named.

    It has noise under `joint` only.
    """

    control: tuple[str, ...] = option(names, ())

    def own_map(self, maps: MapBuilder) -> LinearMap:
        return maps.controls(self.control)

    def own_uses(self, model: Model) -> Uses:
        terms = model.design.only_controls(self.control)
        if self.control and not terms.blocks:
            named = (block.named_after for block in model.design.controls)
            known = [f"[{', '.join(term)}]" if term[1:] else term[0] for term in named]
            remedy = f"The terms are {', '.join(dict.fromkeys(known))}." if known else "Add it to controls."
            name = ", ".join(self.control)
            raise ConfigError(f"'{name}' is not a term of the controls.", suggest(name, known, remedy))
        return Uses(terms.label_columns, terms.number_columns)

    @property
    def effects(self) -> frozenset[str]:
        return frozenset(["controls"])

    @property
    def is_by_shard(self) -> bool:
        return not self.control

    @property
    def own_title(self) -> str:
        return f"the fitted index of {' x '.join(self.control)}"


@dataclass(frozen=True)
class OfModel(Variable):
    """Carries a variable of one model over to the rows of all models."""

    own: Variable
    """It has no `mean_by` or `at`, as those apply after it is carried over."""
    follows_matches: bool
    """Whether the panel's worker and firm determine the identifier by which it is looked up."""

    fitted_in: Model

    @classmethod
    def of(cls, variable: Variable, name: str, model: Model, panel: Model) -> "OfModel":
        """Returns the variable of the model that has this name."""
        own = replace(variable, mean_by=(), at={}, model=None)
        identifier = model.design.effects.get(effect_of(own) or "", ())
        follows = set(identifier) <= {*panel.worker, *panel.firm}
        return cls(own, follows, model, mean_by=variable.mean_by, at=variable.at, model=name)

    def own_map(self, maps: MapBuilder) -> LinearMap:
        return maps.carried(self.own, self.model)

    def own_uses(self, model: Model) -> Uses:
        return self.own.own_uses(self.fitted_in)

    def identifier(self, model: Model) -> tuple[str, ...]:
        return self.own.identifier(self.fitted_in)

    @property
    def effects(self) -> frozenset[str]:
        return self.own.effects

    @property
    def is_by_cell(self) -> bool:
        return self.own.is_by_cell and self.follows_matches and not (self.mean_by or self.at)

    @property
    def own_title(self) -> str:
        return self.own.own_title


@dataclass(frozen=True)
class Other(Variable):
    """Names another variable of the config, to take its mean or to look it up. The plan makes a `MadeFrom` of it."""

    variable: str = option(text)

    @property
    def own_title(self) -> str:
        return f"the variable {self.variable}"


@dataclass(frozen=True)
class MadeFrom(Variable):
    """Takes each row's value from another variable, after that one's own `mean_by` and `at`."""

    source: Variable
    source_name: str

    def own_map(self, maps: MapBuilder) -> LinearMap:
        return self.source.linear_map(maps)

    def own_uses(self, model: Model) -> Uses:
        return self.source.uses(model)

    def identifier(self, model: Model) -> tuple[str, ...]:
        """A value that was looked up elsewhere depends on more than the row's own keys, so it has none."""
        return () if self.source.at else self.source.mean_by or self.source.identifier(model)

    @property
    def effects(self) -> frozenset[str]:
        return self.source.effects

    @property
    def bytes_to_build(self) -> int:
        return super().bytes_to_build + self.source.bytes_to_build

    @property
    def own_title(self) -> str:
        return f"the variable {self.source_name}"


def with_sources(variable: Variable) -> list[Variable]:
    """Returns a variable, then the one that it is made from, and so on."""
    return [variable, *with_sources(variable.source)] if isinstance(variable, MadeFrom) else [variable]


def models_of(variables: Iterable[Variable]) -> list[str]:
    """Returns the models whose noise is in these variables."""
    return list(dict.fromkeys(each.model for each in variables if each.model and each.effects))


def effect_of(variable: Variable) -> str | None:
    """Returns an effect's name if the variable is that effect, or a mean or a lookup of it."""
    own = with_sources(variable)[-1]
    own = own.own if isinstance(own, OfModel) else own
    return own.effect if isinstance(own, Effect) else None


@dataclass(frozen=True)
class Outcome(Variable):
    """The outcome, or the outcome less Wγ̂. Only its plug-in variance is used."""

    is_net: bool

    def own_map(self, maps: MapBuilder) -> LinearMap:
        return maps.outcome(self.is_net)

    @property
    def is_by_shard(self) -> bool:
        return True


@dataclass(frozen=True)
class Staff(Variable):
    """The mean θ in the row's firm; or that of the *other* workers in its firm and period (Lopes de Melo 2018)."""

    of_others: bool

    def own_map(self, maps: MapBuilder) -> LinearMap:
        worker, teams = maps.effect("worker"), maps.levels(self.uses(maps.model).labels, within_firms=True)
        return maps.mean_of_others(worker, teams) if self.of_others else maps.mean(worker, teams)

    def own_uses(self, model: Model) -> Uses:
        if not self.of_others:
            return Uses()
        if model.period is None:
            raise ConfigError("moments: coworker needs to know who works together in each period.", "Set data.period.")
        return Uses(labels=(model.period,))

    @property
    def effects(self) -> frozenset[str]:
        return frozenset(["worker"])

    @property
    def is_by_cell(self) -> bool:
        return not self.of_others

    @property
    def bytes_to_build(self) -> int:
        return 70 * self.of_others
