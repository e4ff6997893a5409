"""Every config key, with its reader and its default. docs/reference/config.md describes them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import combinations
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec import analysis
from akmboot.spec.analysis import Disclosure, Gap, Gradient, Key, Report, file_names_for
from akmboot.spec.checks import Checks, read_checks
from akmboot.spec.compute import Compute
from akmboot.spec.decomposition import MORE_MOMENTS, check_effect_names
from akmboot.spec.inference import Difference, Inference, read_inference
from akmboot.spec.kinds import read_variable
from akmboot.spec.labels import Labels
from akmboot.spec.pairs import Relation
from akmboot.spec.tables import moment_tables
from akmboot.spec.values import (
    choice,
    date_format,
    encoding,
    flag,
    list_of,
    mapping_of,
    mark,
    names,
    number,
    option,
    options_of,
    positive,
    section,
    text,
    whole,
    wrong,
)
from akmboot.spec.variables import EFFECT_NAMES, Variable

MAX_DRAWS = 1_000_000
MAX_DEGREE = 10
FORMATS = ("parquet", "arrow", "csv", "dta", "sas7bdat", "sav", "xlsx")
CLUSTER_KEYWORDS = ("observation", "match", "worker")
SELECTIONS = ("connected", "observation", "match", "worker", "cluster", "two_workers")

RULES = ("independent", "like_movers")
"""For what the errors of a stayer share."""
COMPARISONS = ("kss_projection", "borovickova_shimer")
DOUBTS = (
    "lost_digits",
    "spellings",
    "placeholder_identifier",
    "missing_code",
    "placeholder_day",
    "shared_days",
    "renumbered_workers",
    "repeated_rows",
    "full_sheet",
    "alphabetical_order",
    "ties",
    "value_labels",
)
"""What stops a run unless `data.accept` names it."""
ONLY_MODEL = "main"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

Cluster = str | tuple[str, ...]
"""A keyword, or the columns whose combinations are the clusters."""


@dataclass(frozen=True)
class Needs:
    """What an estimator of the error covariance uses."""

    clusters: bool = False
    leverages: bool = False
    centering: bool = False


ESTIMATOR_NEEDS = {
    "leave_out": Needs(clusters=True, leverages=True, centering=True),
    "homoscedastic": Needs(),
    "hc0": Needs(),
    "hc1": Needs(),
    "hc2": Needs(leverages=True),
    "wild_block": Needs(clusters=True),
}
_COMPARED_NEEDS = {"absolute_block": ESTIMATOR_NEEDS["wild_block"]}
"""For `montecarlo` only."""


def _marker(value: Any, key: str) -> str:
    if value is None:
        raise ConfigError(f"{key} has an item that YAML reads as nothing.", "Put quotes around it: 'NULL'.")
    return str(value) if value == "" or isinstance(value, float) else text(value, key)


def cluster_unit(value: Any, key: str) -> Cluster:
    return str(value) if value in CLUSTER_KEYWORDS else names(value, key)


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How to read the files. Whatever is None is detected."""

    format: str | None = option(choice(*FORMATS), None)
    column_names: tuple[str, ...] | None = option(names, None)
    skip_rows: int | None = option(whole(0, 1000), None)
    sheet: str | None = option(text, None)
    encoding: str | None = option(encoding, None)
    separator: str | None = option(mark(":^~#", comma=",", semicolon=";", tab="\t", bar="|", space=" "), None)
    decimal: str | None = option(mark("", point=".", comma=","), None)
    thousands: str | None = option(mark("", point=".", comma=",", space=" ", apostrophe="'", none=""), None)
    missing: tuple[str, ...] | None = option(list_of(_marker), None)
    date_format: str | None = option(date_format, None)
    century: int | None = option(whole(1800, 2000), None)
    """The first of the hundred years that two digits can stand for."""


def _day(value: Any, key: str) -> str:
    try:
        if stata := re.fullmatch(r"(?:td\()?(\d\d?)([a-z]{3})(\d{4})\)?", str(value).lower()):
            day = date(int(stata[3]), _MONTHS.index(stata[2]) + 1, int(stata[1]))
        else:
            day = date.fromisoformat(str(value))
    except ValueError:
        day = date.min
    if not 1900 < day.year < 2099:
        raise wrong(value, key, "a day from 1901 to 2098, written like 2019-12-31")
    return day.isoformat()


@dataclass(frozen=True)
class Spells:
    """Holds formulas for each row's first and last day, the first and last day that count, and which spells do."""

    start: str = option(text)
    end: str = option(text)
    since: str | None = option(_day, None)
    until: str | None = option(_day, None)
    where: str | None = option(text, None)

    def __post_init__(self) -> None:
        if self.since and self.until and self.since > self.until:
            raise ConfigError("data.spells.since is after data.spells.until.", "Give the first day and the last.")

    @property
    def first_day(self) -> date | None:
        return date.fromisoformat(self.since) if self.since else None

    @property
    def last_day(self) -> date | None:
        return date.fromisoformat(self.until) if self.until else None


def _further_effects(value: Any, key: str) -> dict[str, tuple[str, ...]]:
    if not isinstance(value, Mapping):
        raise ConfigError(f"{key} is not a mapping.", "Give each effect a name and its column: {job: occupation}.")
    effects = mapping_of(names)(value, key)
    check_effect_names(list(effects), key)
    return effects


@dataclass(frozen=True, kw_only=True)
class Data(FileOptions):
    worker: tuple[str, ...] = option(names)
    firm: tuple[str, ...] = option(list_of(text))
    """It is empty in the one-way model."""
    outcome: str = option(text)
    effects: dict[str, tuple[str, ...]] = option(_further_effects, {})
    path: tuple[str, ...] | None = option(names, None)
    period: str | None = option(text, None)
    weight: str | None = option(text, None)
    spells: Spells | None = option(section(Spells), None)
    derive: dict[str, str] = option(mapping_of(text), {})
    where: str | None = option(text, None)
    main_job: str | None = option(text, None)
    drop_workers_where: str | None = option(text, None)
    accept: tuple[str, ...] = option(list_of(choice(*DOUBTS)), ())

    @property
    def identifiers(self) -> dict[str, tuple[str, ...]]:
        """The columns that identify each of the model's effects, by its name."""
        return {"worker": self.worker, **({"firm": self.firm} if self.firm else {}), **self.effects}

    @property
    def identifier_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for names in self.identifiers.values() for name in names))

    @property
    def is_two_way(self) -> bool:
        return tuple(self.identifiers) == EFFECT_NAMES

    @property
    def spell_columns(self) -> tuple[str, ...]:
        """The columns that splitting the spells makes."""
        return (self.period, "days", "spell_days") if self.spells and self.period else ()

    def __post_init__(self) -> None:
        if self.spells and len(set(self.spell_columns)) < 3:
            raise ConfigError(
                "data.spells makes a column of years, and data.period does not name it.", "Add period: year."
            )
        keys = {f"data.{'effects.' * (name in self.effects)}{name}": set(own) for name, own in self.identifiers.items()}
        for one, other in (pair for pair in combinations(keys, 2) if keys[pair[0]] == keys[pair[1]]):
            raise ConfigError(f"{one} and {other} name the same column.", "Give each its own identifier.")
        if self.effects and not self.firm:
            raise ConfigError("data.effects adds to firm effects, and data.firm is empty.", "Move one to data.firm.")
        if self.main_job and not self.period:
            raise ConfigError("data.main_job picks a row in each period, and data.period is not set.", "Add it.")
        if self.decimal and self.decimal == self.thousands:
            raise ConfigError("data.decimal and data.thousands are the same mark.", "Change one of them.")


@dataclass(frozen=True)
class Polynomial:
    column: str = option(text)
    degree: int = option(whole(1, MAX_DEGREE))
    flat_at: float | None = option(number, None)
    by: tuple[str, ...] = option(list_of(text), ())

    @property
    def powers(self) -> range:
        return range(1 if self.flat_at is None else 2, self.degree + 1)

    def __post_init__(self) -> None:
        if self.flat_at is not None and self.degree < 2:
            raise ConfigError(
                f"The polynomial in {self.column} has no term, because flat_at leaves out the linear one.",
                "Raise its degree to 2 or more, or remove flat_at.",
            )


@dataclass(frozen=True)
class Controls:
    numeric: tuple[str, ...] = option(list_of(text), ())
    categorical: tuple[tuple[str, ...], ...] = option(list_of(names), ())
    polynomial: tuple[Polynomial, ...] = option(list_of(section(Polynomial)), ())
    treatment: str = option(choice("residualize", "joint"), "residualize")
    normalization: str = option(choice("least_variance", "order"), "least_variance")

    @property
    def polynomials(self) -> tuple[Polynomial, ...]:
        """The terms that are not categorical, in the order in which they enter. A numeric one has degree 1."""
        return (*(Polynomial(column, 1) for column in self.numeric), *self.polynomial)

    @property
    def terms(self) -> tuple[tuple[str, ...], ...]:
        """The columns after which each term is named."""
        return (*self.categorical, *((term.column,) for term in self.polynomials))

    def only(self, columns: Sequence[str]) -> "Controls":
        """Returns the terms that are named after these columns. Age, say, can have several."""
        return replace(
            self,
            categorical=tuple(term for term in self.categorical if set(term) == set(columns)),
            numeric=tuple(name for name in self.numeric if {name} == set(columns)),
            polynomial=tuple(term for term in self.polynomial if {term.column} == set(columns)),
        )

    @property
    def label_columns(self) -> tuple[str, ...]:
        return tuple(column for term in (*self.categorical, *(each.by for each in self.polynomial)) for column in term)

    @property
    def number_columns(self) -> tuple[str, ...]:
        return tuple(term.column for term in self.polynomials)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.label_columns, *self.number_columns)

    @property
    def joint(self) -> bool:
        return self.treatment == "joint" and bool(self.columns)


@dataclass(frozen=True)
class SampleOptions:
    selection: str | None = option(choice(*SELECTIONS), None)
    stayers: str = option(choice("keep", "drop"), "keep")
    pool_firms_below: int | None = option(whole(1, 10**9), None)


def _stayers_rule(value: Any, key: str) -> str:
    if value in ("keep", "drop"):
        raise ConfigError(
            f"{key} is '{value}'.", f"Write sample.stayers: {value}. This key takes {' or '.join(RULES)}."
        )
    return choice(*RULES)(value, key)


@dataclass(frozen=True)
class Errors:
    estimator: str = option(choice(*ESTIMATOR_NEEDS), "leave_out")
    cluster: Cluster = option(cluster_unit, "match")
    center: str = option(choice("mean", "none", "kss"), "mean")
    stayers: str = option(_stayers_rule, "independent")

    @property
    def like_movers(self) -> bool:
        """Whether a stayer's errors are taken to share as much as those of a mover's match."""
        return self.stayers == "like_movers"

    @property
    def needs(self) -> Needs:
        return (ESTIMATOR_NEEDS | _COMPARED_NEEDS)[self.estimator]


@dataclass(frozen=True)
class JobErrors(Errors):
    """Stands for `cluster: match` in a model with other identifiers than the panel's. Its columns are the panel's."""


@dataclass(frozen=True)
class Model:
    """Holds the keys that one model replaces. Whatever is None stays as the config has it."""

    where: str | None = option(text, None)
    outcome: str | None = option(text, None)
    worker: tuple[str, ...] | None = option(names, None)
    firm: tuple[str, ...] | None = option(names, None)
    effects: dict[str, tuple[str, ...]] | None = option(_further_effects, None)
    controls: Controls | None = option(section(Controls), None)
    sample: SampleOptions | None = option(section(SampleOptions), None)
    errors: Errors | None = option(section(Errors), None)


def _model(value: Any, key: str) -> Model:
    if value is None:
        raise ConfigError(f"{key} is empty.", "Write {} for a model that replaces no key, or false to leave it out.")
    if isinstance(value, str):
        raise ConfigError(f"{key} is '{value}'.", f"It must be a mapping. For some rows, write {{where: {value}}}.")
    if isinstance(value, Mapping) and (given := {"data", "weight", "derive", "period"}.intersection(value)):
        raise ConfigError(
            f"Unknown key '{key}.{min(given)}'.",
            f"All models share one reading of the data and its weights. A model has {', '.join(options_of(Model))}.",
        )
    if isinstance(value, Mapping) and value.get("firm") == []:
        raise ConfigError(f"{key}.firm is empty, and only data.firm can be.", "Give the one-way model its own config.")
    return section(Model)(value, key)


def _models(value: Any, key: str) -> dict[str, Model]:
    given = mapping_of(lambda item, _: item)(value, key)
    kept = {name: item for name, item in given.items() if str(item).lower() not in ("false", "no", "off")}
    if given and not kept:
        raise ConfigError("Every one of the models is left out.", "Keep one, or remove models.")
    return file_names_for(_model, "model")(kept, key)


@dataclass(frozen=True)
class Correction:
    method: str = option(choice("bootstrap", "exact"), "bootstrap")
    draws: int = option(whole(1, MAX_DRAWS), 300)
    leverage_draws: int = option(whole(1, MAX_DRAWS), 300)
    precision: float | None = option(positive, None)
    max_draws: int = option(whole(1, MAX_DRAWS), 10_000)
    seed: int = option(whole(0, 2**53 - 1), 0)

    def __post_init__(self) -> None:
        if self.precision is not None and self.max_draws < self.draws:
            raise ConfigError("correction.max_draws is below correction.draws.", "Raise it, or lower the draws.")

    @property
    def exact(self) -> bool:
        return self.method == "exact"


@dataclass(frozen=True)
class Output:
    dir: str | None = option(text, None)
    effects: str | None = option(text, None)
    stata: bool = option(flag, False)


@dataclass(frozen=True)
class Config:
    data: Data = option(section(Data))
    controls: Controls = option(section(Controls), Controls())
    sample: SampleOptions = option(section(SampleOptions), SampleOptions())
    errors: Errors = option(section(Errors), Errors())
    correction: Correction = option(section(Correction), Correction())
    models: dict[str, Model] = option(_models, {})
    groups: dict[str, tuple[Key, ...]] = option(file_names_for(analysis.grouping, "grouping"), {})
    moments: tuple[str, ...] = option(list_of(choice(*MORE_MOMENTS)), ())
    variables: dict[str, Variable] = option(mapping_of(read_variable), {})
    relations: dict[str, Relation] = option(file_names_for(section(Relation), "relation"), {})
    gaps: dict[str, Gap] = option(file_names_for(section(Gap), "gap"), {})
    comparisons: tuple[str, ...] = option(list_of(choice(*COMPARISONS)), ())
    gradients: dict[str, Gradient] = option(file_names_for(section(Gradient), "gradient"), {})
    inference: Inference | None = option(read_inference, None)
    checks: Checks | None = option(read_checks, None)
    labels: Labels = option(section(Labels), Labels())
    report: Report | None = option(analysis.report, None)
    disclosure: Disclosure = option(section(Disclosure), Disclosure())
    compute: Compute = option(section(Compute), Compute())
    output: Output = option(section(Output), Output())
    given: frozenset[str] = frozenset()
    """The `section.key` names that the user set."""
    splits_jobs: bool = False
    """Whether this is the config of a model in which one job of the panel can be several matches."""
    returns_effects: bool = False
    """Whether a Python caller has asked for the effects, with or without a folder for them."""

    @property
    def needs_effects(self) -> bool:
        return self.returns_effects or self.output.effects is not None

    @property
    def effect_names(self) -> tuple[str, ...]:
        """Those of the effects that any of its models has."""
        return tuple(dict.fromkeys(name for own in self.by_model.values() for name in own.data.identifiers))

    @property
    def model_names(self) -> list[str]:
        return list(self.models) or [ONLY_MODEL]

    def label_of(self, name: str) -> str | None:
        """Returns the name under which messages and tables show a model. Without `models` they show none."""
        return name if self.models else None

    def errors_of(self, name: str) -> Errors:
        """Returns a model's errors as they are written, with keywords that mean the panel's matches and workers."""
        return self.models[name].errors or self.errors

    def of_model(self, name: str | None) -> "Config":
        """Returns the config of one model alone, by default the first. Its `where` stays in `models`.

        Relations and gaps are on the rows of all models, so they are no part of it unless there is only one.
        """
        if not self.models:
            return self
        own = {key: value for key, value in vars(self.models[name or self.model_names[0]]).items() if value is not None}
        data = replace(self.data, **{key: own[key] for key in ("outcome", "worker", "firm", "effects") if key in own})
        sections = {key: own.get(key, getattr(self, key)) for key in ("controls", "sample", "errors")}
        errors, has_other_workers = sections["errors"], set(data.worker) != set(self.data.worker)
        if errors.cluster == "match" and (has_other_workers or set(data.firm) != set(self.data.firm)):
            sections["errors"] = JobErrors(**vars(errors) | {"cluster": (*self.data.worker, *self.data.firm)})
        elif errors.cluster == "worker" and has_other_workers:
            sections["errors"] = replace(errors, cluster=self.data.worker)
        prefix = f"models.{name or self.model_names[0]}."
        given = {key.removeprefix(prefix) for key in self.given if key.partition(".")[0] not in own}
        gradients = {name: each for name, each in self.gradients.items() if each.relation is None}
        alone: dict[str, Any] = {key: {} for key in ("models", "variables", "relations", "gaps")}
        alone["splits_jobs"] = not {*data.worker, *data.firm} <= {*self.data.worker, *self.data.firm}
        if self.inference:
            within = {name: each for name, each in self.inference.differences.items() if each.is_within_a_model}
            alone["inference"] = replace(self.inference, differences=within)
        return replace(self, data=data, **sections, **alone, gradients=gradients, given=frozenset(given))

    @property
    def by_model(self) -> dict[str, "Config"]:
        return {name: self.of_model(name) for name in self.model_names}

    @property
    def own_gradients(self) -> dict[str, Gradient]:
        """The gradients that no model of `models` has: those of relations."""
        return {name: each for name, each in self.gradients.items() if each.relation or not self.models}

    @property
    def own_differences(self) -> dict[str, Difference]:
        """The differences that no model of `models` has: those of relations, and those between models."""
        given = self.inference.differences if self.inference else {}
        return {name: each for name, each in given.items() if not (self.models and each.is_within_a_model)}

    @property
    def joins_models(self) -> bool:
        """Whether anything needs the rows of all `models` together."""
        return bool(self.models and (self.relations or self.gaps or self.own_differences))

    @property
    def moment_names(self) -> tuple[str, ...]:
        return moment_tables(self)["decomposition"].reported

    @property
    def cluster(self) -> Cluster:
        """The configured cluster where the estimator or the selection uses it, and otherwise the single row."""
        used = self.errors.needs.clusters or self.sample.selection == "cluster"
        return self.errors.cluster if used else "observation"

    @property
    def cluster_columns(self) -> tuple[str, ...]:
        return () if isinstance(self.cluster, str) else self.cluster
