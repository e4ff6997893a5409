"""The kinds of variable: what each needs, and how its linear map is put together.

A kind is a subclass of `Variable` with a line in `kinds.py`. Its options are the config's keys.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from akmboot.errors import ConfigError, suggest
from akmboot.spec.values import list_of, mapping_of, names, option, text

if TYPE_CHECKING:
    from akmboot.moments.maps import LinearMap, Maps
    from akmboot.spec.labels import Labels
    from akmboot.spec.schema import Config

EFFECT_NAMES = ("worker", "firm")
"""Those of the usual model. `data.effects` names any further ones."""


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
        return (*self.labels, *self.numbers, *(formula.column for formula in self.formulas))


@dataclass(frozen=True, kw_only=True)
class Variable:
    """Declares a variable. Its `LinearMap` can be applied and transposed, and says which rows it covers.

    A kind defines `own_map`, and any of the next eight members that apply. `model`, `mean_by` and `at` then work.
    """

    mean_by: tuple[str, ...] = option(list_of(text), ())
    at: dict[str, str] = option(mapping_of(text), {})
    model: str | None = option(text, None)

    def own_map(self, maps: "Maps") -> "LinearMap":
        """Returns each row's own value, before `mean_by` and `at`."""
        raise NotImplementedError

    def own_uses(self, config: "Config") -> Uses:
        """Returns the columns that `own_map` needs, or raises a ConfigError if the config does not provide for it."""
        return Uses()

    def identifier(self, config: "Config") -> tuple[str, ...]:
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

    def title(self, labels: "Labels") -> str:
        model = self.model and labels.models.get(self.model, self.model)
        own = f"{self.own_title} in the model {model}" if model else self.own_title
        mean = f"the mean of {own} by {labels.joined(self.mean_by)}" if self.mean_by else own
        at = " and ".join(f"{name} = {' '.join(source.split())}" for name, source in self.at.items())
        return f"{mean} at {at}" if at else mean

    def keys(self, config: "Config") -> dict[str, str]:
        """Returns the columns of `mean_by` or `at`, each with the column that holds the value that a row looks up."""
        keys = self.mean_by or (self.identifier(config) if self.at else ())
        for name in (name for name in self.at if name not in keys):
            remedy = f"It is looked up by {' and '.join(keys)}." if keys else "Add mean_by, or derive another column."
            raise ConfigError(f"at replaces '{name}', by which this variable is not looked up.", remedy)
        return {name: RowFormula(self.at[name], name).column if name in self.at else name for name in keys}

    def uses(self, config: "Config") -> Uses:
        own, formulas = self.own_uses(config), (RowFormula(source, name) for name, source in self.at.items())
        return Uses((*own.labels, *self.keys(config)), own.numbers, (*own.formulas, *formulas))

    def linear_map(self, maps: "Maps") -> "LinearMap":
        found = self.own_map(maps)
        if self.mean_by:
            found = maps.mean(found, maps.levels(self.mean_by), maps.rows_of_model(self.model))
        return maps.looked_up(found, self.keys(maps.config)) if self.at else found


@dataclass(frozen=True)
class Effect(Variable):
    """The effect of the row's worker, of its firm, or of its level of a further effect."""

    effect: str = option(text)

    def own_map(self, maps: "Maps") -> "LinearMap":
        return maps.effect(self.effect)

    def own_uses(self, config: "Config") -> Uses:
        """The disclosure rules ask whether a further effect singles out few rows."""
        columns = self.identifier(config)
        return Uses(labels=columns if config.disclosure.suppresses and self.effect not in EFFECT_NAMES else ())

    def identifier(self, config: "Config") -> tuple[str, ...]:
        if self.effect not in (known := config.data.identifiers):
            raise ConfigError(
                f"The model has no effect '{self.effect}'.",
                f"It has {', '.join(known)}, whatever your columns are called. No variable is made from another.",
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

    def own_map(self, maps: "Maps") -> "LinearMap":
        return maps.column(self.column)

    def own_uses(self, config: "Config") -> Uses:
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

    def own_map(self, maps: "Maps") -> "LinearMap":
        return maps.controls(self.control)

    def own_uses(self, config: "Config") -> Uses:
        terms = config.controls.only(self.control)
        if self.control and not terms.columns:
            known = [f"[{', '.join(term)}]" if term[1:] else term[0] for term in config.controls.terms]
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

    @classmethod
    def of(cls, variable: Variable, config: "Config") -> Variable:
        """Returns a variable as a config with `models` means it. A column needs no model."""
        if not config.models or not (variable.effects or variable.model):
            return variable
        model, own = variable.model or config.model_names[0], replace(variable, mean_by=(), at={}, model=None)
        identifier = config.of_model(model).data.identifiers.get(effect_of(own) or "", ())
        follows = set(identifier) <= {*config.data.worker, *config.data.firm}
        return cls(own, follows, mean_by=variable.mean_by, at=variable.at, model=model)

    def own_map(self, maps: "Maps") -> "LinearMap":
        return maps.carried(self.own, self.model)

    def own_uses(self, config: "Config") -> Uses:
        return self.own.own_uses(config.of_model(self.model))

    def identifier(self, config: "Config") -> tuple[str, ...]:
        return self.own.identifier(config.of_model(self.model))

    @property
    def effects(self) -> frozenset[str]:
        return self.own.effects

    @property
    def is_by_cell(self) -> bool:
        return self.own.is_by_cell and self.follows_matches and not (self.mean_by or self.at)

    @property
    def own_title(self) -> str:
        return self.own.own_title


def models_of(variables: Iterable[Variable]) -> list[str]:
    """Returns the models whose noise is in these variables."""
    return list(dict.fromkeys(each.model for each in variables if each.model and each.effects))


def effect_of(variable: Variable) -> str | None:
    """Returns an effect's name if the variable is that effect, or a mean or a lookup of it."""
    own = variable.own if isinstance(variable, OfModel) else variable
    return own.effect if isinstance(own, Effect) else None


@dataclass(frozen=True)
class Outcome(Variable):
    """The outcome, or the outcome less Wγ̂. Only its plug-in variance is used."""

    is_net: bool

    def own_map(self, maps: "Maps") -> "LinearMap":
        return maps.observed(maps.fit.net_outcome(maps.sample) if self.is_net and maps.fit else maps.sample.outcome)

    @property
    def is_by_shard(self) -> bool:
        return True


@dataclass(frozen=True)
class Staff(Variable):
    """The mean θ in the row's firm; or that of the *other* workers in its firm and period (Lopes de Melo 2018)."""

    of_others: bool

    def own_map(self, maps: "Maps") -> "LinearMap":
        worker, teams = maps.effect("worker"), maps.levels(self.uses(maps.config).labels, within_firms=True)
        return maps.mean_of_others(worker, teams) if self.of_others else maps.mean(worker, teams)

    def own_uses(self, config: "Config") -> Uses:
        if not self.of_others:
            return Uses()
        if config.data.period is None:
            raise ConfigError("moments: coworker needs to know who works together in each period.", "Set data.period.")
        return Uses(labels=(config.data.period,))

    @property
    def effects(self) -> frozenset[str]:
        return frozenset(["worker"])

    @property
    def is_by_cell(self) -> bool:
        return not self.of_others

    @property
    def bytes_to_build(self) -> int:
        return 70 * self.of_others
