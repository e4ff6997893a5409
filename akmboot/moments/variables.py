"""The kinds of variable: what each needs, and how its linear map is put together."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from akmboot.errors import ConfigError

if TYPE_CHECKING:
    from akmboot.config.schema import Config
    from akmboot.moments.maps import LinearMap, Maps


class Uses(NamedTuple):
    """Names the columns whose values are told apart, and those that are computed with."""

    labels: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Variable:
    """Declares a variable. Its `LinearMap` can be applied and transposed, and says which rows it covers."""

    def linear_map(self, maps: "Maps") -> "LinearMap":
        raise NotImplementedError

    def uses(self, config: "Config") -> Uses:
        """Returns the columns that it needs, or raises a ConfigError if the config does not provide for it."""
        return Uses()

    @property
    def effects(self) -> frozenset[str]:
        """The named effects whose noise it takes on."""
        return frozenset()

    @property
    def mixes_workers(self) -> bool:
        """Whether a row's value has worker effects in it, other than by being the effect of the row's own worker."""
        return "worker" in self.effects


@dataclass(frozen=True)
class Effect(Variable):
    """The effect of the row's own worker or firm."""

    effect: str

    def linear_map(self, maps: "Maps") -> "LinearMap":
        return maps.effect(self.effect)

    @property
    def effects(self) -> frozenset[str]:
        return frozenset([self.effect])

    @property
    def mixes_workers(self) -> bool:
        return False


@dataclass(frozen=True)
class Control(Variable):
    """The fitted index Wγ̂. It has noise under `joint` only."""

    def linear_map(self, maps: "Maps") -> "LinearMap":
        return maps.controls()

    @property
    def effects(self) -> frozenset[str]:
        return frozenset(["controls"])


@dataclass(frozen=True)
class Outcome(Variable):
    """The outcome, or the outcome less Wγ̂. Only its plug-in variance is used."""

    is_net: bool

    def linear_map(self, maps: "Maps") -> "LinearMap":
        return maps.observed(maps.fit.net_outcome if self.is_net and maps.fit else maps.sample.outcome)


@dataclass(frozen=True)
class Staff(Variable):
    """The mean θ in the row's firm; or that of the *other* workers in its firm and period (Lopes de Melo 2018)."""

    of_others: bool

    def linear_map(self, maps: "Maps") -> "LinearMap":
        worker, teams = maps.effect("worker"), maps.levels(self.uses(maps.config).labels, within_firms=True)
        return maps.mean_of_others(worker, teams) if self.of_others else maps.mean(worker, teams)

    def uses(self, config: "Config") -> Uses:
        if not self.of_others:
            return Uses()
        if config.data.period is None:
            raise ConfigError("moments: coworker needs to know who works together in each period.", "Set data.period.")
        return Uses(labels=(config.data.period,))

    @property
    def effects(self) -> frozenset[str]:
        return frozenset(["worker"])
