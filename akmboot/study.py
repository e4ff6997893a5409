"""All that is settled before the fit, so that a mistake costs no time: the samples, and the rows of their tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from akmboot.budget import check_memory
from akmboot.covariance.linked import check_linked
from akmboot.disclosure.samples import check_samples
from akmboot.imputation.impute import Imputations
from akmboot.inference.checks import check_inference, refuse_by_clusters
from akmboot.inference.differences import Searched, Sides, find_sides
from akmboot.inference.gaps import GapRows, find_gap_rows
from akmboot.kernels.jit import Flags
from akmboot.moments.across import MapsAcross
from akmboot.moments.coverage import find_rows
from akmboot.moments.maps import Maps
from akmboot.panel.panel import Panel, Panels
from akmboot.panel.prepare import load_panels
from akmboot.results.gradients import Covariates, find_covariates
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.runtime.work import Work
from akmboot.sample.build import select_sample
from akmboot.sample.classes import with_classes
from akmboot.sample.groups import find_groups, note_pooled_genders
from akmboot.sample.sample import Sample
from akmboot.sample.union import Union, join_samples
from akmboot.spec.config import labels_with_files
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject


@dataclass(frozen=True)
class SubjectRows:
    """Holds the rows that one subject's tables are about: a model's sample, or the rows of all models."""

    sample: Sample
    has_rows: dict[str, Flags]
    """For each table of a relation, whether it has rows in each group."""
    covariates: Covariates


@dataclass(frozen=True)
class Study:
    """Each mapping is by the subject's name: a model's, or None for what is across the models."""

    plan: Plan
    rows: dict[str | None, SubjectRows]
    sides: dict[str | None, dict[str, Sides]]
    """What each difference is between."""
    union: Union | None
    """It is set if the plan needs one."""
    gaps: dict[str, GapRows]
    unselected: dict[str, Panel]
    """All rows from before the selection, for the models whose comparisons need them."""
    memory: int
    imputations: dict[str, Imputations] = field(default_factory=dict)
    """For the models that have censored outcomes."""

    def completed(self, place: int) -> "Study":
        """Returns it with one of the imputations in its samples."""
        rows = dict(self.rows)
        for name, drawn in self.imputations.items():
            rows[name] = replace(rows[name], sample=drawn.completed(rows[name].sample, place))
        return replace(self, rows=rows)


def _with_classes(panels: Panels, plan: Plan) -> Panels:
    """Returns the panels with their firms' classes, where those are used. Each model finds its own."""

    def of_subject(panel: Panel, subject: Subject) -> Panel:
        return with_classes(panel, subject.model.period, subject.classes) if subject.classes else panel

    of_model = {name: of_subject(panel, plan.models[name]) for name, panel in panels.of_model.items()}
    return Panels(of_model, panels.prepared and of_subject(panels.prepared, plan.across))


def _select(panels: Panels, plan: Plan, numbered: bool, work: Work) -> tuple[dict[str, Sample], Union | None]:
    """Takes each model's panel out of `panels`, which saves its memory."""
    prepared, samples = panels.prepared, {}
    identifiers = {name: panel.identifiers for name, panel in panels.of_model.items() if prepared}
    numbered = numbered or prepared is not None
    for name, subject in plan.models.items():
        with work.messages.about(subject.label):
            samples[name] = select_sample(
                panels.of_model.pop(name), subject.model, work, numbered=numbered, is_linked=name in plan.linked
            )
            note_pooled_genders(samples[name], subject.tables.groups, work.messages)
    return samples, None if prepared is None else join_samples(plan, prepared, samples, identifiers)


def _find_rows(subject: Subject, maps: Maps, messages: Messages) -> SubjectRows:
    sample = maps.sample
    with messages.about(subject.label):
        if subject.name is not None and subject.inference:
            check_inference(sample, subject.inference)
        of_relations, has_rows = find_rows(subject.tables, maps, messages), {}
        for table in (table for table in subject.tables if table.declared_as and subject.inference):
            groups = find_groups(sample, table.keys).of(sample.all_rows)
            has_rows[table.name] = np.bincount(groups.codes[of_relations[table.relation]], minlength=groups.count) > 0
        return SubjectRows(sample, has_rows, find_covariates(sample, subject))


def _find_sides(
    plan: Plan, rows: Mapping[str | None, SubjectRows], messages: Messages
) -> dict[str | None, dict[str, Sides]]:
    searched = {
        subject.name: Searched(subject.tables, rows[subject.name].sample, rows[subject.name].has_rows)
        for subject in plan.subjects
    }
    models, sides = {name: searched[name] for name in plan.models}, {}
    for subject in plan.subjects:
        with messages.about(subject.label):
            sides[subject.name] = {
                name: find_sides(f"inference.differences.{name}", difference, searched[subject.name], models)
                for name, difference in subject.differences.items()
            }
    return sides


def prepare_study(plan: Plan, data: Any, runtime: Runtime, *, numbered: bool = False) -> Study:
    """Reads the data and selects each model's sample. If it is `numbered`, its rows know their places in the input."""
    messages, rules, gaps = runtime.messages, plan.config.disclosure, {}
    with runtime.stage("read"):
        panels = load_panels(plan, data, runtime.work, runtime.memory)
    plan = plan.with_labels(labels_with_files(plan.config, next(iter(panels.of_model.values())).origin.labels))
    with runtime.stage("sample"):
        panels = _with_classes(panels, plan)
        unselected = {name: own for name, own in panels.of_model.items() if plan.models[name].compares_classes}
        numbered = numbered or plan.first.needs_effects or rules.suppresses or bool(unselected)
        samples, union = _select(panels, plan, numbered, runtime.work)
        del panels
        plan = refuse_by_clusters(plan, samples, messages)
        memory = check_memory(samples, union, plan, runtime.memory)
        check_samples({plan.models[name].label: sample for name, sample in samples.items()}, rules, messages)
        maps = {name: Maps(samples[name], subject.model) for name, subject in plan.models.items()}
        rows: dict[str | None, SubjectRows] = {
            name: _find_rows(subject, maps[name], messages) for name, subject in plan.models.items()
        }
        if union is not None:
            for key, names in plan.links.items():
                check_linked(union, names, plan.models[names[0]].model.errors, key)
            gaps = {name: find_gap_rows(name, gap, union, messages) for name, gap in plan.across.gaps.items()}
            rows[None] = _find_rows(plan.across, MapsAcross.of(union, plan.panel, maps), messages)
        return Study(plan, rows, _find_sides(plan, rows, messages), union, gaps, unselected, memory)
