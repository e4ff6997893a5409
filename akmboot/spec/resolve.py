"""Resolves a config into its plan. It is the one place that knows whether the config has `models`."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from akmboot.errors import ConfigError, suggest
from akmboot.spec.analysis import Gradient
from akmboot.spec.clusters import Errors, JobErrors
from akmboot.spec.config import Config, ModelKeys, first_and_last_period
from akmboot.spec.data import check_identifiers
from akmboot.spec.design import Design
from akmboot.spec.ignored import ignored_keys
from akmboot.spec.inference import Difference, Inference
from akmboot.spec.model import Model
from akmboot.spec.pairs import Relation
from akmboot.spec.plan import Plan
from akmboot.spec.refusals import apply_refusals
from akmboot.spec.rules import check_names, check_plan
from akmboot.spec.subject import Subject
from akmboot.spec.tables import Tables
from akmboot.spec.variables import Effect, MadeFrom, OfModel, Other, Variable

ONLY_MODEL = "main"
"""The name of the model of a config without `models`. No result shows it."""


def _panel_firm(config: Config) -> tuple[str, ...]:
    """Returns the columns of the panel's employers. If `data` has none, they are those of the first model with any."""
    firm = config.data.firm or next((keys.firm for keys in config.models.values() if keys.firm), ())
    return _without_period(firm, config)


def _without_period(firm: tuple[str, ...], config: Config) -> tuple[str, ...]:
    """An employer stays the same over time, also where it has a firm effect for each period."""
    return tuple(column for column in firm if column != config.data.period) or firm


def _employer(firm: tuple[str, ...], config: Config) -> tuple[str, ...]:
    """Returns the columns that name the employer, if they are only some of those of the firm effects."""
    of_panel = _panel_firm(config)
    employer = of_panel if set(of_panel) <= set(firm) else _without_period(firm, config)
    return employer if set(employer) < set(firm) else ()


def _written_errors(config: Config, keys: ModelKeys, prefix: str, has_firms: bool) -> Errors:
    """Returns a model's errors with its default cluster: the match, or the row where `data` and it have no firms."""
    errors = keys.errors or config.errors
    is_given = f"{prefix if keys.errors else ''}errors.cluster" in config.given
    return errors if is_given or has_firms or config.data.firm else replace(errors, cluster="observation")


def _model(config: Config, keys: ModelKeys, prefix: str, is_noisy: bool = False) -> Model:
    """Returns the config's model with these keys replaced, whose names in the config have this prefix."""
    data, panel_firm = config.data, _panel_firm(config)
    worker = keys.worker or data.worker
    firm = data.firm if keys.firm is None else keys.firm
    further = data.effects if keys.effects is None else keys.effects
    effects = {"worker": worker, **({"firm": firm} if firm else {}), **further}
    check_identifiers(effects, prefix)
    errors = written = _written_errors(config, keys, prefix, bool(firm))
    has_other_workers = set(worker) != set(data.worker)
    if written.cluster == "match" and (has_other_workers or set(firm) != set(panel_firm)):
        errors = replace(JobErrors(**vars(written)), cluster=(*data.worker, *panel_firm))
    elif written.cluster == "worker" and has_other_workers:
        errors = replace(written, cluster=data.worker)
    outcome, censored = keys.outcome or data.outcome, (data.top_coded and data.top_coded.outcomes) or [data.outcome]
    return Model(
        outcome=outcome,
        design=Design.of(effects, keys.controls or config.controls, data.period, is_noisy),
        weight=data.weight if keys.weight is None else keys.weight if isinstance(keys.weight, str) else None,
        period=data.period,
        where=keys.where,
        sample=keys.sample or config.sample,
        errors=errors,
        panel_errors=written,
        splits_jobs=not {*worker, *firm} <= {*data.worker, *panel_firm},
        employer=_employer(firm, config),
        top_coding=data.top_coded if outcome in censored else None,
    )


def _variables(
    declared: Mapping[str, Variable], effects: Iterable[str], place: Callable[[Variable], Variable]
) -> dict[str, Variable]:
    """Returns all that a relation can name, with each variable tied to the one that it is made from.

    `place` gives a variable that is made from no other as the rows of the relation see it.
    """
    given: dict[str, Variable] = {name: Effect(name) for name in effects}
    given |= declared

    def resolved(name: str, model: str | None, users: tuple[str, ...]) -> Variable:
        variable = given[name]
        if name in users:
            raise ConfigError(f"variables.{name} is made from itself.", "Start from an effect, a column or a control.")
        if model and variable.model not in (None, model):
            raise ConfigError(
                f"variables.{users[-1]} is of the model {model}, "
                f"and is made from {name}, which is of {variable.model}.",
                "Remove one of the two keys model.",
            )
        model = variable.model or model
        if isinstance(variable, Other):
            source_name = variable.variable
        elif isinstance(variable, Effect) and variable.effect in declared:
            source_name = variable.effect
        else:
            return place(replace(variable, model=model))
        if source_name not in given:
            remedy = suggest(source_name, given, f"The variables are {', '.join(given)}.")
            raise ConfigError(f"variables.{name} is made from '{source_name}', which is not a variable.", remedy)
        source = resolved(source_name, model, (*users, name))
        return MadeFrom(source, source_name, mean_by=variable.mean_by, at=variable.at, model=source.model)

    return {name: resolved(name, None, ()) for name in given}


def _compared_relations(config: Config, model: str) -> dict[str, Relation]:
    """Returns the relations that a model has on its own sample, as a difference compares them with another's."""
    groupings: dict[str, list[str]] = {}
    for difference in config.inference.differences.values() if config.inference else ():
        if difference.relation and model in difference.models:
            groupings.setdefault(difference.relation, []).extend(filter(None, [difference.grouping]))
    return {name: replace(config.relations[name], by=tuple(dict.fromkeys(by))) for name, by in groupings.items()}


def _shared_out(config: Config, are_across: bool) -> tuple[dict[str, Gradient], Inference | None]:
    """Returns the gradients and the inference of each model, or of what is across the models."""

    def belongs(is_of_several: object) -> bool:
        return bool(config.models and is_of_several) == are_across

    gradients = {name: gradient for name, gradient in config.gradients.items() if belongs(gradient.relation)}
    if config.inference is None:
        return gradients, None
    differences = {
        name: each for name, each in config.inference.differences.items() if belongs(each.relation or each.models)
    }
    return gradients, replace(config.inference, differences=differences)


def _model_subject(config: Config, name: str, model: Model) -> Subject:
    variables = _variables(config.variables, model.design.effects, lambda variable: replace(variable, model=None))
    relations = _compared_relations(config, name) if config.models else config.relations
    used = {
        name: variable for name, variable in variables.items() if any(name in each.of for each in relations.values())
    }
    gradients, inference = _shared_out(config, are_across=False)
    return Subject(
        name,
        name if config.models else None,
        Tables(model, config.groups, config.moments, used, relations, config.labels),
        config.disclosure,
        gradients,
        inference,
        checks=config.checks,
        comparisons=config.comparisons,
        needs_effects=config.returns_effects or config.output.effects is not None,
        class_options=config.classes,
    )


def _what_it_has(subject: Subject) -> Subject:
    """Returns a model without the gradients and projections of moments and effects that only other models have."""
    gradients = {
        name: each for name, each in subject.gradients.items() if each.moment in subject.tables[each.table].reported
    }
    if subject.inference is None:
        return replace(subject, gradients=gradients)
    effects = subject.model.design.effects
    projections = {name: each for name, each in subject.inference.projections.items() if each.effect in effects}
    return replace(subject, gradients=gradients, inference=replace(subject.inference, projections=projections))


def _across(config: Config, models: Mapping[str, Model]) -> Subject:
    panel, first = _model(config, ModelKeys(firm=_panel_firm(config)), "data."), next(iter(models))

    def carried(variable: Variable) -> Variable:
        """A column needs no model. Any other variable is the first model's, unless it names one."""
        if not (variable.effects or variable.model):
            return variable
        name = variable.model or first
        return OfModel.of(variable, name, models[name], panel)

    variables = _variables(config.variables, models[first].design.effects, carried)
    relations = config.relations if config.models else {}
    tables = Tables(panel, config.groups, config.moments, variables, relations, config.labels, has_decomposition=False)
    gradients, inference = _shared_out(config, are_across=True)
    return Subject(
        None, None, tables, config.disclosure, gradients, inference, gaps=config.gaps, class_options=config.classes
    )


def _with_change(config: Config) -> Config:
    """Returns the config with the change from its first period to its last, unless it compares models itself."""
    periods, inference = first_and_last_period(config), config.inference
    if (
        periods is None
        or inference is None
        or any(each.models and not each.ratio for each in inference.differences.values())
    ):
        return config
    change = Difference(between=((periods[1],), (periods[0],)))
    return replace(config, inference=replace(inference, differences={"change": change} | inference.differences))


def _check_censored(config: Config, models: Mapping[str, Model]) -> None:
    if top_coding := config.data.top_coded:
        outcomes = list(dict.fromkeys(model.outcome for model in models.values()))
        for name in (name for name in top_coding.outcomes or [config.data.outcome] if name not in outcomes):
            raise ConfigError(
                f"data.top_coded is for {name}, which is no model's outcome.",
                f"List the censored ones among {', '.join(outcomes)} in data.top_coded.outcomes.",
            )


def make_plan(config: Config, noisy: Collection[str] = ()) -> Plan:
    """Returns the plan, or raises a ConfigError if the config's keys do not fit together.

    In the `noisy` models, a first fit has shown that the controls must be drawn.
    """
    config = _with_change(config)
    keys = config.models or {ONLY_MODEL: ModelKeys()}
    models = {name: _model(config, its_keys, f"models.{name}.", name in noisy) for name, its_keys in keys.items()}
    check_names(config, models)
    _check_censored(config, models)
    subjects, warnings = apply_refusals({name: _model_subject(config, name, model) for name, model in models.items()})
    plan = Plan(config, {name: _what_it_has(subject) for name, subject in subjects.items()}, _across(config, models))
    check_plan(plan)
    return replace(plan, warnings=(*warnings, *ignored_keys(plan)))
