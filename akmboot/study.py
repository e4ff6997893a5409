"""All that is settled before the fit, so that a mistake costs no time: the samples, and what may be shown of them."""

from dataclasses import dataclass
from typing import Any

from akmboot.budget import check_memory
from akmboot.covariance.linked import check_linked
from akmboot.covariance.stayers import check_stayers
from akmboot.inference.checks import check_inference
from akmboot.inference.differences import Sides, find_sides
from akmboot.inference.gaps import GapRows, find_gap_rows
from akmboot.moments.across import MapsAcross
from akmboot.moments.coverage import find_rows
from akmboot.moments.maps import Maps
from akmboot.panel.panel import Panels
from akmboot.panel.prepare import load_panels
from akmboot.results.disclosure import Cleared, check_gap, clear
from akmboot.results.gradients import Covariates, find_covariates
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.runtime.work import Work
from akmboot.sample.build import select_sample
from akmboot.sample.groups import note_pooled_genders
from akmboot.sample.sample import Sample
from akmboot.sample.union import Union, join_samples
from akmboot.spec.families import links
from akmboot.spec.labels import with_file_labels
from akmboot.spec.schema import Config


@dataclass(frozen=True)
class Subject:
    """Holds what one set of tables is about: a model's sample, or the rows of all models."""

    label: str | None
    """The model's name, if the config has `models`."""
    config: Config
    sample: Sample
    cleared: Cleared
    covariates: Covariates
    sides: dict[str, Sides]
    """What each of its differences is between."""


@dataclass(frozen=True)
class Study:
    config: Config
    models: dict[str, Subject]
    union: Union | None
    across: Subject | None
    """These two are set if the config `joins_models`."""
    gaps: dict[str, GapRows]
    linked: frozenset[str]
    """The models whose errors' covariance with another's is needed."""
    memory: int


def _subject(label: str | None, maps: Maps, messages: Messages) -> Subject:
    with messages.about(label):
        cleared = clear(maps.sample, find_rows(maps, messages), maps.config, messages)
        covariates = find_covariates(maps.sample, maps.config, cleared)
        sides = find_sides(maps.sample, maps.config, cleared.groups)
        return Subject(label, maps.config, maps.sample, cleared, covariates, sides)


def _select(
    panels: Panels, linked: frozenset[str], config: Config, numbered: bool, work: Work
) -> tuple[dict[str, Sample], Union | None]:
    """Takes each model's panel out of `panels`, which saves its memory."""
    prepared, samples = panels.prepared, {}
    identifiers = {name: own.identifiers for name, own in panels.of_model.items() if prepared}
    numbered = numbered or prepared is not None
    for name, own in config.by_model.items():
        with work.messages.about(config.label_of(name)):
            samples[name] = select_sample(
                panels.of_model.pop(name), own, work, numbered=numbered, is_linked=name in linked
            )
            check_stayers(samples[name], own.errors)
            check_inference(samples[name], own)
            note_pooled_genders(samples[name], own, work.messages)
    return samples, None if prepared is None else join_samples(config, prepared, samples, identifiers)


def prepare_study(config: Config, data: Any, runtime: Runtime, *, numbered: bool = False) -> Study:
    """Reads the data and selects each model's sample. If it is `numbered`, its rows know their places in the input."""
    with runtime.stage("read"):
        panels = load_panels(config, data, runtime.work, runtime.memory)
    config = with_file_labels(config, panels.of_model[config.model_names[0]].origin.labels)
    with runtime.stage("sample"):
        linked = frozenset(name for names in links(config).values() for name in names)
        samples, union = _select(panels, linked, config, numbered or config.needs_effects, runtime.work)
        del panels
        memory = check_memory(samples, union, config, runtime.memory)
        maps = {name: Maps(samples[name], own) for name, own in config.by_model.items()}
        models = {name: _subject(config.label_of(name), own, runtime.messages) for name, own in maps.items()}
        if union is None:
            return Study(config, models, None, None, {}, linked, memory)
        for key, names in links(config).items():
            check_linked(union, names, key)
        gaps = {name: find_gap_rows(name, gap, union, runtime.messages) for name, gap in config.gaps.items()}
        for name, rows in gaps.items():
            check_gap(union.sample, name, (*rows.of_model, rows.reference), config.disclosure)
        return Study(
            config, models, union, _subject(None, MapsAcross.of(union, maps), runtime.messages), gaps, linked, memory
        )
