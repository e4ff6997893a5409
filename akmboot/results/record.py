"""The one typed record of a finished run. Tables are laid out from it, at the run's end or from its folder."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import polars as pl

from akmboot.model.normalization import Normalization
from akmboot.results.conditions import Conditions
from akmboot.results.wording import ReadersLabels
from akmboot.spec.analysis import MODEL_COLUMN
from akmboot.spec.clusters import Errors
from akmboot.spec.config import Config
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.design import EFFECT_NAMES, Controls, Design
from akmboot.spec.load import config_from
from akmboot.spec.selection import SampleOptions
from akmboot.spec.values import section

Json = Mapping[str, Any]


@dataclass(frozen=True)
class Diagnostics:
    """Holds what a model's run found, as far as tables and the report speak of it."""

    draws: int | None
    leverage_draws: int | None
    levels: Mapping[str, int]
    """The number of each further effect's levels."""
    movers_per_firm: Mapping[str, float]
    leverages: Mapping[str, float] | None
    """These two are percentiles by rank."""
    normalization: Normalization | None
    trend: str | None
    top_coded: str | None
    """Whether censored wages were `imputed`, or any were `ignored`."""
    controls_drawn: bool
    stayers: str | None
    fallback: str | None
    """What is left out for a worker who lies wholly in one cluster. Format 1 did not always record it."""
    has_fallback: bool
    eigenvalue_shares: Mapping[str, float]
    weakly_identified: list[str]
    suppressed: Mapping[str, int]

    @classmethod
    def of(cls, found: Json) -> "Diagnostics":
        errors, inference, normalization = found["errors"], found["inference"] or {}, found.get("normalization")
        leverages = errors["leverages"] or {}
        return cls(
            draws=found["draws"],
            leverage_draws=leverages.get("draws"),
            levels=found.get("levels", {}),
            movers_per_firm=found["movers_per_firm"] or {},
            leverages=leverages.get("percentiles"),
            normalization=normalization and Normalization(**normalization),
            trend=found.get("trend"),
            top_coded=found.get("top_coded"),
            controls_drawn=bool(found.get("controls_drawn")),
            stayers=found.get("stayers"),
            fallback=errors.get("fallback"),
            has_fallback=any((errors["fallback_share"] or {}).values()),
            eigenvalue_shares=inference.get("eigenvalue_share", {}),
            weakly_identified=inference.get("weakly_identified", []),
            suppressed=found["suppressed"],
        )


@dataclass(frozen=True)
class ModelRecord:
    name: str | None
    """It is None if the config has no `models`."""
    where: str | None
    outcome: str
    effects: dict[str, tuple[str, ...]]
    """The columns that identify each effect, by its name."""
    weight: str | None
    controls: Controls
    sample: SampleOptions
    errors: Errors
    found: Diagnostics

    @classmethod
    def of(cls, name: str | None, keys: Json, found: Json) -> "ModelRecord":
        effects = {"worker": keys["worker"], "firm": keys["firm"], **keys.get("effects", {})}
        return cls(
            name,
            keys["where"] if name else None,
            keys["outcome"],
            {effect: tuple(columns) for effect, columns in effects.items() if columns},
            keys["weight"],
            section(Controls)(keys["controls"], "controls"),
            section(SampleOptions)(keys["sample"], "sample"),
            # Runs that record no rule for stayers took their errors to be independent.
            section(Errors)({"stayers": "independent", **keys["errors"]}, "errors"),
            Diagnostics.of(found),
        )

    @property
    def design(self) -> Design:
        return Design.of(self.effects, self.controls, is_noisy=self.found.controls_drawn)

    @property
    def stayers_rule(self) -> str:
        """What its estimates take stayers' errors to be."""
        if self.found.stayers == "estimated" or not self.errors.like_movers:
            return self.errors.stayers
        return "bounded" if self.found.has_fallback else "independent"

    @property
    def spans_both_rules(self) -> bool:
        """Whether its intervals span both rules for stayers, as those of runs that record no fallback do."""
        return self.found.stayers == "estimated" and self.stayers_rule == "independent" and not self.found.fallback


@dataclass(frozen=True)
class Record:
    config: Config
    models: tuple[ModelRecord, ...]
    version: str
    seconds: float
    warnings: list[str]
    suppressed: Mapping[str, int]
    """For the tables that are across models."""
    conditions: Mapping[str, str]
    """The words for the config's conditions, with the value labels that only the data files have."""
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    """By file name, with the users' columns marked."""
    label: str = ""
    """What a comparison of several runs calls it."""

    @classmethod
    def of(cls, info: Json, tables: Mapping[str, pl.DataFrame], label: str = "") -> "Record":
        """Reads run.json, of any released version."""
        config, found = info["config"], info["diagnostics"]
        if "models" in info:
            models = [
                ModelRecord.of(name, config["data"] | own, found | own["diagnostics"])
                for name, own in info["models"].items()
            ]
        else:
            models = [ModelRecord.of(None, config | config["data"], found)]
        return cls(
            config_from(config),
            tuple(models),
            info["versions"]["akmboot"],
            sum(stage["seconds"] for stage in info["stages"].values()),
            info["warnings"],
            found["suppressed"] if "models" in info else {},
            info.get("conditions", {}),
            tables,
            label,
        )

    @property
    def has_models(self) -> bool:
        return self.models[0].name is not None

    @property
    def digits(self) -> int | None:
        return self.config.disclosure.significant_digits

    @cached_property
    def labels(self) -> ReadersLabels:
        return ReadersLabels.of(self.config)

    @cached_property
    def decomposition(self) -> Decomposition:
        """The moments of the effects that any of its models has."""
        names = dict.fromkeys(name for model in self.models for name in model.effects)
        effects = sorted(names, key=lambda name: name not in EFFECT_NAMES)
        return Decomposition(effects, {name: self.labels.effect(name) for name in effects})

    def model(self, name: str | None) -> ModelRecord:
        """Returns the model of this name, or the first if there is no name."""
        return next(model for model in self.models if name in (None, model.name))

    def condition(self, source: str) -> str:
        """Returns one of the config's conditions in words."""
        return self.conditions.get(source) or Conditions(self.labels, self.config.data.period, {}).in_words(source)

    def by_model(self, name: str) -> dict[str | None, pl.DataFrame]:
        """Returns a table's lines for each model that has any, and under None those that are of no one model."""
        if (table := self.tables.get(name)) is None:
            return {}
        if not self.has_models or MODEL_COLUMN not in table.columns:
            return {None: table} if table.height else {}
        parts = table.partition_by(MODEL_COLUMN, maintain_order=True, as_dict=True, include_key=False)
        return {model: part for (model,), part in parts.items()}
