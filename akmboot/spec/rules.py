"""Checks that a config's keys name what exists. `refusals.py` has the options that exclude each other."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from akmboot.errors import ConfigError, suggest
from akmboot.spec.analysis import Gap, Gradient
from akmboot.spec.config import Config
from akmboot.spec.decomposition import MORE_MOMENTS
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.groups import key_name
from akmboot.spec.inference import Difference
from akmboot.spec.model import Model
from akmboot.spec.pairs import Relation
from akmboot.spec.plan import Plan
from akmboot.spec.refusals import UNLIKE_ERRORS, UNLIKE_FIRMS
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MAX_VARIABLES
from akmboot.spec.values import choice
from akmboot.spec.variables import MadeFrom, with_sources


def _check_grouping(config: Config, key: str, name: str) -> None:
    if name not in config.groups:
        raise ConfigError(f"{key} names the grouping '{name}'.", suggest(name, config.groups, "Add it to groups."))


def check_outside_results(results: str | None, key: str, folder: str | None, content: str) -> None:
    if folder is not None and results is not None and Path(folder).resolve().is_relative_to(Path(results).resolve()):
        raise ConfigError(f"{key} holds {content}, so it cannot be output.dir or inside it.", "Choose another folder.")


def _check_relation_name(config: Config, key: str, name: str) -> None:
    if name not in config.relations:
        raise ConfigError(
            f"{key} names the relation '{name}'.", suggest(name, config.relations, "Add it to relations.")
        )


def _check_table(config: Config, key: str, relation: str | None, grouping: str) -> None:
    _check_grouping(config, key, grouping)
    if relation is not None:
        _check_relation_name(config, key, relation)
    if relation is not None and grouping not in config.relations[relation].by:
        raise ConfigError(
            f"{key} needs a table of {relation} by {grouping}.", f"Add {grouping} to relations.{relation}.by."
        )


def _check_model_name(models: Collection[str], key: str, name: str | None) -> None:
    if name is not None and name not in models:
        raise ConfigError(f"{key} names the model '{name}'.", suggest(name, models, "Add it to models."))


def _check_variable_names(config: Config, models: Mapping[str, Model]) -> None:
    effects = {*EFFECT_NAMES, *(name for model in models.values() for name in model.design.effects)}
    for name, variable in config.variables.items():
        _check_model_name(models, f"variables.{name}.model", variable.model)
        if name in effects:
            raise ConfigError(f"variables.{name} is a variable already: the {name} effect.", "Give yours another name.")
        if not re.fullmatch(r"\w{1,64}", name):
            raise ConfigError(
                f"The variable '{name}' cannot be part of a moment's name.",
                "Name it with up to 64 letters, digits and underscores.",
            )


def _check_relation(config: Config, models: Mapping[str, Model], key: str, relation: Relation) -> None:
    effects = list(dict.fromkeys(name for model in models.values() for name in model.design.effects))
    known = [*effects, *config.variables]
    for name in (name for name in relation.of if name not in known):
        remedy = f"The variables are {', '.join(known)}. For a column, add {name}: {{column: {name}}} to variables."
        if name in config.models:
            remedy = f"For that model's firm effect, add {name}: {{effect: firm, model: {name}}} to variables."
        if len(name.split()) > 1:
            remedy = f"Write a list with commas: [{', '.join(name.replace(',', ' ').split())}]."
        raise ConfigError(
            f"{key}.of names '{name}', which is not a variable.", f"{suggest(name, known, '')} {remedy}".strip()
        )
    if len(relation.of) > MAX_VARIABLES:
        raise ConfigError(f"{key}.of has more than {MAX_VARIABLES} variables.", "Split it into several relations.")
    if relation.regress and (relation.regress not in relation.of or len(relation.of) < 2):
        raise ConfigError(
            f"{key}.regress is '{relation.regress}', which is not one of two or more variables in {key}.of.",
            "List the dependent variable and the regressors in of, and name only the dependent variable in regress.",
        )
    for name in relation.by:
        _check_grouping(config, f"{key}.by", name)
    for name in relation.of:
        if name in effects and name not in next(iter(models.values())).design.effects:
            raise ConfigError(
                f"{key}.of names '{name}', and the first model has no such effect.",
                f"Add a variable like {{effect: {name}, model: ...}}, and name that.",
            )


def _check_groups(config: Config, key: str, grouping: str, groups: Sequence[Sequence[str]]) -> None:
    columns = list(map(key_name, config.groups[grouping]))
    if any(len(group) != len(columns) for group in groups):
        example = f"[{', '.join(columns)}]" if columns[1:] else columns[0]
        written = f"between: [{example}, {example}]" if groups[1:] else f"group: {example}"
        raise ConfigError(
            f"{key} does not give one value for each column of {grouping}.",
            f"Write it like {written}, with values or labels in place of the names.",
        )


def _check_difference(config: Config, models: Mapping[str, Model], key: str, difference: Difference) -> None:
    if difference.grouping is not None:
        _check_table(config, key, difference.relation, difference.grouping)
        if difference.group is None:
            _check_groups(config, f"{key}.between", difference.grouping, difference.between)
            return
        _check_groups(config, f"{key}.group", difference.grouping, [difference.group])
    elif difference.group is not None:
        raise ConfigError(f"{key} names a group and no grouping.", "Add grouping, with a name from groups.")
    if not config.models or len(set(difference.models)) != 2 or len(difference.models) != 2:
        raise ConfigError(
            f"{key} is between neither two groups nor two of the models.",
            "Write it like {grouping: gender, between: [1, 0]}, or with models like {between: [late, early]}.",
        )
    for name in difference.models:
        _check_model_name(models, f"{key}.between", name)
    if difference.relation is None:
        return
    _check_relation_name(config, key, difference.relation)
    for variable in config.relations[difference.relation].of:
        for name in difference.models:
            if variable not in (*config.variables, *models[name].design.effects):
                raise ConfigError(
                    f"{key} needs the effect {variable}, which the model {name} lacks.", "Compare other models."
                )


def _check_gap(models: Mapping[str, Model], key: str, gap: Gap) -> None:
    if len(gap.between) != 2:
        raise ConfigError(f"{key}.between does not name two models.", "Write it like between: [men, women].")
    for name in gap.between:
        _check_model_name(models, f"{key}.between", name)
    first, second = (models[name] for name in gap.between)
    if not first.firm or (first.outcome, set(first.firm)) != (second.outcome, set(second.firm)):
        raise UNLIKE_FIRMS.error().within(key)


def check_names(config: Config, models: Mapping[str, Model]) -> None:
    """Checks all that must hold before the plan's subjects can be made."""
    _check_variable_names(config, models)
    for name, gap in config.gaps.items():
        _check_gap(models, f"gaps.{name}", gap)
        for grouping in gap.by:
            _check_grouping(config, f"gaps.{name}.by", grouping)
    for name, relation in config.relations.items():
        _check_relation(config, models, f"relations.{name}", relation)
    for name, gradient in config.gradients.items():
        _check_table(config, f"gradients.{name}", gradient.relation, gradient.grouping)
    for name, difference in config.inference.differences.items() if config.inference else ():
        _check_difference(config, models, f"inference.differences.{name}", difference)
    profiled = [profile.grouping for profile in config.report.profiles] if config.report else []
    for name in profiled:
        _check_grouping(config, "report.profiles", name)
        if len(config.groups[name]) > 1 or profiled.count(name) > 1:
            raise ConfigError(f"report.profiles cannot draw '{name}'.", "List groupings of one column, each once.")
    check_outside_results(config.output.dir, "compute.checkpoint", config.compute.checkpoint, "microdata")
    check_outside_results(config.output.dir, "compute.scratch", config.compute.scratch, "microdata")
    check_outside_results(config.output.dir, "output.effects", config.output.effects, "identifiers")


def _check_model(subject: Subject) -> None:
    model = subject.model
    if model.outcome in model.design.number_columns:
        raise ConfigError(
            "data.outcome is also a control, which would leave nothing to explain.", "Remove the control."
        )
    if subject.checks and subject.checks.event_study and model.period is None:
        raise ConfigError(
            "The event study among the checks follows movers over time, and data.period is not set.",
            "Add it, as in period: year, or list the other checks: [residuals, fit, thinning].",
        )


def _check_variables(subject: Subject) -> None:
    for name, variable in subject.tables.variables.items():
        try:
            variable.uses(subject.model)
        except ConfigError as error:
            raise error.within(f"variables.{name}") from None
    subject.uses  # noqa: B018  (This raises an error if names collide, or if the config lacks what a moment needs.)


def _check_compared_relation(plan: Plan, key: str, relation: str) -> None:
    """Each of the two models takes the relation with its own effects, so its variables can name no model."""
    for name in plan.config.relations[relation].of:
        chain = with_sources(plan.across.tables.variables[name])
        for link in (name, *(link.source_name for link in chain if isinstance(link, MadeFrom))):
            if link in plan.config.variables and plan.config.variables[link].model:
                raise ConfigError(
                    f"{key} takes the relation {relation} in each of two models, and variables.{link} names one.",
                    "Remove its key model.",
                )


def _check_gradient(plan: Plan, key: str, gradient: Gradient) -> None:
    """One of the models must have its moment. Any other gets no such gradient."""
    reported = plan.all_tables[gradient.table].reported
    if gradient.relation is None and gradient.moment not in reported:
        for table in plan.all_tables:
            if table.declared_as and gradient.moment in table.reported:
                raise ConfigError(f"{key} is of {gradient.moment}.", f"Add relation: {table.declared_as} to it.")
        for more in (more for more, names in MORE_MOMENTS.items() if gradient.moment in names):
            raise ConfigError(f"{key} is of {gradient.moment}.", f"Add {more} to moments.")
    choice(*reported)(gradient.moment, f"{key}.moment")


def check_plan(plan: Plan) -> None:
    for subject in plan.models.values():
        try:
            _check_model(subject)
            _check_variables(subject)
        except ConfigError as error:
            raise (error.within(f"models.{subject.label}") if subject.label else error) from None
    _check_variables(plan.across)
    for name, gradient in plan.config.gradients.items():
        _check_gradient(plan, f"gradients.{name}", gradient)
    for name, projection in plan.config.inference.projections.items() if plan.config.inference else ():
        choice(*plan.all_tables.decomposition.effects)(projection.effect, f"inference.projections.{name}.effect")
    for name in plan.config.inference.priors if plan.config.inference else ():
        choice(*plan.all_tables.decomposition.effects)(name, "A name in inference.priors")
    for name, difference in plan.across.differences.items():
        if difference.relation and difference.models:
            _check_compared_relation(plan, f"inference.differences.{name}", difference.relation)
    for key, names in plan.links.items():
        for name in names[1:]:
            if plan.models[name].model.panel_errors != plan.models[names[0]].model.panel_errors:
                raise UNLIKE_ERRORS.error().within(f"{key} links the models {names[0]} and {name}")
