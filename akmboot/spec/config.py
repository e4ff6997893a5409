"""A config as it is written, with a reader and a default for each key. docs/reference/config.md describes them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec import analysis
from akmboot.spec.analysis import Disclosure, Gap, Gradient, Report, file_names_for
from akmboot.spec.checks import Checks, read_checks
from akmboot.spec.classes import BY_CLASSES, Classes, read_classes
from akmboot.spec.clusters import Errors
from akmboot.spec.compute import Compute
from akmboot.spec.correction import Correction
from akmboot.spec.data import Data, read_further_effects
from akmboot.spec.decomposition import MORE_MOMENTS
from akmboot.spec.design import Controls
from akmboot.spec.groups import Key, read_grouping
from akmboot.spec.inference import Inference, read_inference
from akmboot.spec.kinds import read_variable
from akmboot.spec.labels import Labels
from akmboot.spec.pairs import Relation
from akmboot.spec.selection import SampleOptions
from akmboot.spec.values import (
    choice,
    flag,
    list_of,
    mapping_of,
    names,
    option,
    options_of,
    section,
    text,
)
from akmboot.spec.variables import Column, Variable

COMPARISONS = ("kss_projection", "borovickova_shimer", *BY_CLASSES)
_OFF = ("false", "no", "off")


def _weight(value: Any, key: str) -> str | bool:
    return False if str(value).lower() in _OFF else text(value, key)


@dataclass(frozen=True)
class ModelKeys:
    """Holds the keys that one model replaces. Whatever is None stays as the config has it."""

    where: str | None = option(text, None)
    outcome: str | None = option(text, None)
    worker: tuple[str, ...] | None = option(names, None)
    firm: tuple[str, ...] | None = option(list_of(text), None)
    effects: dict[str, tuple[str, ...]] | None = option(read_further_effects, None)
    weight: str | bool | None = option(_weight, None)
    """False stands for no weights."""
    controls: Controls | None = option(section(Controls), None)
    sample: SampleOptions | None = option(section(SampleOptions), None)
    errors: Errors | None = option(section(Errors), None)


def _model(value: Any, key: str) -> ModelKeys:
    if value is None:
        raise ConfigError(f"{key} is empty.", "Write {} for a model that replaces no key, or false to leave it out.")
    if isinstance(value, str):
        raise ConfigError(f"{key} is '{value}'.", f"It must be a mapping. For some rows, write {{where: {value}}}.")
    if isinstance(value, Mapping) and (given := {"data", "derive", "period"}.intersection(value)):
        raise ConfigError(
            f"Unknown key '{key}.{min(given)}'.",
            f"All models share one reading of the data. A model has {', '.join(options_of(ModelKeys))}.",
        )
    return section(ModelKeys)(value, key)


def _models(value: Any, key: str) -> dict[str, ModelKeys]:
    given = mapping_of(lambda item, _: item)(value, key)
    kept = {name: item for name, item in given.items() if str(item).lower() not in _OFF}
    if given and not kept:
        raise ConfigError("Every one of the models is left out.", "Keep one, or remove models.")
    return file_names_for(_model, "model")(kept, key)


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
    models: dict[str, ModelKeys] = option(_models, {})
    groups: dict[str, tuple[Key, ...]] = option(file_names_for(read_grouping, "grouping"), {})
    moments: tuple[str, ...] = option(list_of(choice(*MORE_MOMENTS)), ())
    variables: dict[str, Variable] = option(mapping_of(read_variable), {})
    relations: dict[str, Relation] = option(file_names_for(section(Relation), "relation"), {})
    gaps: dict[str, Gap] = option(file_names_for(section(Gap), "gap"), {})
    comparisons: tuple[str, ...] = option(list_of(choice(*COMPARISONS)), ())
    classes: Classes | None = option(read_classes, None)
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
    returns_effects: bool = False
    """Whether a Python caller has asked for the effects, with or without a folder for them."""


def labels_with_files(config: Config, from_files: Mapping[str, str]) -> Labels:
    """Returns the config's labels, with the files' for those columns that it gives none.

    Stata calls a column a variable, so a name under `labels.variables` that is no variable is taken for a column.
    """
    labels = config.labels
    plain = {
        name: own.column
        for name, own in config.variables.items()
        if isinstance(own, Column) and not (own.mean_by or own.at)
    }
    variables = {name: label for name, label in labels.variables.items() if name in config.variables}
    meant = {
        name: label for name, label in labels.variables.items() if name not in variables or plain.get(name) == name
    }
    columns = dict(from_files) | meant | labels.columns
    variables = {name: columns[column] for name, column in plain.items() if column in columns} | variables
    return replace(labels, columns=columns, variables=variables)


def first_and_last_period(config: Config) -> tuple[str, str] | None:
    """Returns the first model and the last, if the models differ only in a condition on the period."""
    period, models = config.data.period, list(config.models.values())
    if period is None or len(models) < 2:
        return None
    names_period = re.compile(rf"(?<!\w){re.escape(period)}(?!\w)").search

    def but_for_period(keys: ModelKeys) -> tuple[ModelKeys, set[str]]:
        clauses = (clause for clause in re.split(r"&+|\band\b", keys.where or "") if not names_period(clause))
        others = {"".join(clause.split()) for clause in clauses if not clause.strip().isdigit()}
        return replace(keys, where=None), others

    are_alike = all(but_for_period(keys) == but_for_period(models[0]) for keys in models)
    wheres = {keys.where for keys in models if keys.where and names_period(keys.where)}
    first, *_, last = config.models
    return (first, last) if are_alike and len(wheres) == len(models) else None
