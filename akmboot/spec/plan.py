"""The plan of a run: its config, resolved into one or more models and whatever is across them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

from akmboot.spec.analysis import Gradient
from akmboot.spec.compute import Compute
from akmboot.spec.config import Config
from akmboot.spec.design import EFFECT_NAMES, Controls, Design
from akmboot.spec.inference import Inference
from akmboot.spec.labels import Labels
from akmboot.spec.model import Model
from akmboot.spec.pairs import Relation
from akmboot.spec.subject import Subject
from akmboot.spec.tables import Tables
from akmboot.spec.variables import models_of


@dataclass(frozen=True)
class Family:
    """Holds the models whose errors are drawn together, because something has the noise of more than one of them."""

    models: dict[str, Tables]
    across: Tables
    """The relations that have their effects."""
    label: str | None = field(default=None, compare=False)
    """The name that messages show, if it is one model without such relations."""


@dataclass(frozen=True)
class InferenceJob:
    """Holds all that one set of draws gives standard errors for: a model's tables, or some of what is across models."""

    model: str | None
    """The model whose tables these are, or None for the rows of all models."""
    tables: Tables
    drawn: dict[str, Tables]
    """The models whose errors are drawn, with their own tables, which a difference can be between."""
    options: Inference
    gradients: dict[str, Gradient]
    are_unlike: bool = False
    """Whether those models differ in their clusters or their effects."""
    needs_effects: bool = False
    without_intervals: str | None = None
    is_for_estimates: bool = False

    @classmethod
    def of_model(cls, name: str, subject: Subject) -> "InferenceJob":
        assert subject.inference is not None
        return cls(
            name,
            subject.tables,
            {name: subject.tables},
            subject.inference,
            subject.gradients,
            needs_effects=subject.needs_effects,
            without_intervals=subject.without_intervals,
        )

    @property
    def makes_estimates(self) -> bool:
        """Whether it gives any estimates of its own, and not only their standard errors."""
        return bool(self.options.differences or self.options.projections)

    def for_estimates(self) -> "InferenceJob":
        """Returns it with as little work on standard errors as can be."""
        options = replace(self.options, draws=1, groups=False, equal_firm_effects=(), f_tests=False)
        return replace(self, options=options, needs_effects=False, is_for_estimates=True)

    @property
    def key(self) -> "InferenceJob":
        """The job without its model's name, so that models which are alike share their checkpoint."""
        return self if self.model is None else replace(self, model="", drawn={})


@dataclass(frozen=True)
class Plan:
    STAYS_LOCAL: ClassVar[bool] = True

    config: Config
    """As it is written. Only reading and the results' own description use more of it than the subjects have."""
    models: dict[str, Subject]
    across: Subject
    """The relations, gaps and differences on the rows of all models. Without `models`, the one model has them."""
    warnings: tuple[str, ...] = ()

    @property
    def compute(self) -> Compute:
        return self.config.compute

    @property
    def panel(self) -> Model:
        """The model of the config's own keys, whose identifiers are the panel's workers and firms."""
        return self.across.model

    @property
    def needs_union(self) -> bool:
        """Whether anything needs the rows of all models together."""
        return bool(self.across.tables.relations or self.across.gaps or self.across.differences)

    @property
    def n_imputations(self) -> int:
        """How often censored outcomes are drawn. The estimates use the first, and standard errors need the others."""
        top_coding = self.config.data.top_coded
        return top_coding.imputations if top_coding and (self.config.inference or self.config.gaps) else 1

    @property
    def subjects(self) -> list[Subject]:
        return [*self.models.values(), *([self.across] if self.needs_union else [])]

    @property
    def first(self) -> Subject:
        return next(iter(self.models.values()))

    @cached_property
    def all_tables(self) -> Tables:
        """The tables of the result folder, in which the models are stacked: the decomposition has any one's effects."""
        effects = {name: by for subject in self.models.values() for name, by in subject.model.design.effects.items()}
        in_order = {name: effects[name] for name in EFFECT_NAMES if name in effects} | effects
        related = self.across.tables if self.across.tables.relations or self.config.models else self.first.tables
        model = replace(self.panel, design=Design.of(in_order, Controls()))
        return replace(related, model=model, more_moments=self.config.moments, has_decomposition=True)

    def with_labels(self, labels: Labels) -> "Plan":
        """Returns it with other labels. Those of the files are known only once they are read."""

        def labelled(subject: Subject) -> Subject:
            return replace(subject, tables=replace(subject.tables, labels=labels))

        models = {name: labelled(subject) for name, subject in self.models.items()}
        return replace(self, config=replace(self.config, labels=labels), models=models, across=labelled(self.across))

    def _models_in(self, relation: Relation) -> list[str]:
        variables = self.across.tables.variables
        return models_of(variables[name] for name in relation.of)

    @property
    def links(self) -> dict[str, list[str]]:
        """The models of each relation or gap that needs the covariance between their errors, by its key."""
        linked = {f"relations.{name}": self._models_in(each) for name, each in self.across.tables.relations.items()}
        linked |= {f"gaps.{name}": list(gap.between) for name, gap in self.across.gaps.items()}
        return {key: names for key, names in linked.items() if len(names) > 1}

    @property
    def linked(self) -> frozenset[str]:
        """The models whose errors are drawn together with another's at any stage."""
        compared = (difference.models for difference in self.across.differences.values())
        return frozenset(name for names in (*self.links.values(), *compared) for name in names)

    def _drawn_for(self, relation: Relation) -> frozenset[str]:
        """Returns the models whose draws give a relation's moments. One of columns alone goes with the first."""
        return frozenset(self._models_in(relation) or [next(iter(self.models))])

    @property
    def families(self) -> list[Family]:
        """Those of the correction. A model that no relation links to another is a family of its own."""
        relations = self.across.tables.relations
        members = [frozenset([name]) for name in self.models]
        for link in map(self._drawn_for, relations.values()):
            joined = link.union(*(family for family in members if family & link))
            members = [*(family for family in members if not family & link), joined]
        families = []
        for names in members:
            tables = {name: subject.tables for name, subject in self.models.items() if name in names}
            across = {name: relation for name, relation in relations.items() if self._drawn_for(relation) <= names}
            label = None if across or len(names) > 1 else self.models[min(names)].label
            families.append(Family(tables, replace(self.across.tables, relations=across), label))
        return families

    def _job_across(
        self, models: Collection[str], relations: Collection[str], differences: Collection[str]
    ) -> InferenceJob:
        across = self.across
        assert across.inference is not None
        tables = replace(across.tables, relations={name: across.tables.relations[name] for name in relations})
        return InferenceJob(
            None,
            tables,
            {name: subject.tables for name, subject in self.models.items() if name in models},
            replace(across.inference, differences={name: across.differences[name] for name in differences}),
            {name: gradient for name, gradient in across.gradients.items() if gradient.relation in relations},
        )

    def _are_alike(self, names: Sequence[str]) -> bool:
        """Says whether two models have the same clusters and kinds of effect, and both have intervals."""
        first, second = (self.models[name].model for name in names)
        traits = [
            (model.panel_errors, list(model.design.effects), model.sample.pool_firms_below) for model in (first, second)
        ]
        return traits[0] == traits[1] and not any(self.models[name].without_intervals for name in names)

    @property
    def inference_jobs(self) -> list[InferenceJob]:
        """One for each model, and then one for each set of models that a relation or a difference rests on.

        So what one model lacks takes no interval from a relation of others. Two unlike models get a job of their own
        for their differences, since their errors must be drawn to suit both.
        """
        jobs = [InferenceJob.of_model(name, subject) for name, subject in self.models.items() if subject.inference]
        if not jobs:
            return []
        declared = self.across.tables.relations
        of_relation = {name: (self._drawn_for(relation), False) for name, relation in declared.items()}
        of_difference = {
            name: (frozenset(each.models), not self._are_alike(each.models))
            if each.models
            else of_relation[each.relation or ""]
            for name, each in self.across.differences.items()
        }
        for key in dict.fromkeys([*of_relation.values(), *of_difference.values()]):
            models, are_unlike = key
            relations = [name for name in of_relation if of_relation[name] == key]
            differences = [name for name in of_difference if of_difference[name] == key]
            jobs.append(replace(self._job_across(models, relations, differences), are_unlike=are_unlike))
        return jobs
