"""Rules that tie keys of different sections together."""

import re
from collections.abc import Sequence
from pathlib import Path

from akmboot.errors import ConfigError, about_models, suggest
from akmboot.spec.analysis import MODEL_COLUMN, Gap, Gradient, Split, key_name
from akmboot.spec.decomposition import MORE_MOMENTS
from akmboot.spec.inference import Difference, Inference
from akmboot.spec.pairs import Relation
from akmboot.spec.schema import Config, Errors, JobErrors
from akmboot.spec.tables import MAX_VARIABLES, columns_used, declared_variables, moment_tables
from akmboot.spec.values import choice
from akmboot.spec.variables import EFFECT_NAMES, models_of

EFFECT_COLUMNS = ("input_row", "outcome", "worker_effect", "firm_effect", "controls", "residual", "leverage", "rows")

# For each unit that is left out, the selections that keep the model identified without it, weakest first.
_SELECTIONS = {
    "observation": ("observation", "match", "worker", "two_workers"),
    "match": ("match", "worker", "two_workers"),
    "worker": ("worker", "two_workers"),
    "cluster": ("cluster",),
}


def selection_rule(config: Config, unit: str) -> str:
    """The selection to apply, given what `config.cluster` amounts to: a keyword, or "cluster" for other columns."""
    needs = config.errors.needs
    chosen = unit if config.sample.selection == "cluster" else config.sample.selection
    if not needs.leverages:
        return chosen or "connected"
    left_out = unit if needs.clusters else "observation"
    allowed = _SELECTIONS[left_out]
    if chosen is not None and chosen not in allowed:
        raise ConfigError(
            f"errors.estimator {config.errors.estimator} leaves out one {left_out} at a time, and "
            f"sample.selection {config.sample.selection} does not keep the effects identified without it.",
            f"Remove sample.selection, or set it to {' or '.join(allowed)}.",
        )
    return chosen or allowed[0]


def _check_grouping(config: Config, key: str, name: str) -> None:
    if name not in config.groups:
        raise ConfigError(f"{key} names the grouping '{name}'.", suggest(name, config.groups, "Add it to groups."))


def check_outside_results(results: str | None, key: str, folder: str | None, content: str) -> None:
    if folder is not None and results is not None and Path(folder).resolve().is_relative_to(Path(results).resolve()):
        raise ConfigError(f"{key} holds {content}, so it cannot be output.dir or inside it.", "Choose another folder.")


def _check_effects(config: Config) -> None:
    data = config.data
    if clashes := {*EFFECT_COLUMNS, *(f"{name}_effect" for name in data.effects)} & {
        *data.identifier_columns,
        data.period,
    }:
        raise ConfigError(
            f"output.effects has its own column '{min(clashes)}'.", "Copy yours under another name with data.derive."
        )


def _check_inference(config: Config, options: Inference) -> None:
    if config.errors.estimator != "leave_out" or config.controls.joint:
        raise ConfigError(
            "inference is for errors.estimator leave_out, with residualized controls.",
            "Change errors or controls.treatment, or remove inference.",
        )
    for name, projection in options.projections.items():
        choice(*config.data.identifiers)(projection.effect, f"inference.projections.{name}.effect")
    if options.variances == "split_sample" and config.data.weight:
        raise ConfigError("inference.variances: split_sample takes no weights.", "Remove data.weight, or use smoothed.")


def _check_variables(config: Config) -> None:
    for name, variable in config.variables.items():
        _check_model_name(config, f"variables.{name}.model", variable.model)
    for name, variable in declared_variables(config).items():
        if name not in config.variables:
            continue
        if name in (*EFFECT_NAMES, *config.effect_names):
            raise ConfigError(f"variables.{name} is a variable already: the {name} effect.", "Give yours another name.")
        if not re.fullmatch(r"\w{1,64}", name):
            raise ConfigError(
                f"The variable '{name}' cannot be part of a moment's name.",
                "Name it with up to 64 letters, digits and underscores.",
            )
        try:
            variable.uses(config)
        except ConfigError as error:
            raise error.within(f"variables.{name}") from None


def _check_relation(config: Config, key: str, relation: Relation) -> None:
    known = [*config.effect_names, *config.variables]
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
    for name in (name for name in relation.of if name in config.effect_names):
        if name not in config.of_model(None).data.identifiers:
            raise ConfigError(
                f"{key}.of names '{name}', and the first model has no such effect.",
                f"Add a variable like {{effect: {name}, model: ...}}, and name that.",
            )
    _check_linked(config, key, models_of(declared_variables(config)[name] for name in relation.of))


def _check_table(config: Config, key: str, relation: str | None, grouping: str) -> None:
    _check_grouping(config, key, grouping)
    if relation is not None and relation not in config.relations:
        remedy = suggest(relation, config.relations, "Add it to relations.")
        raise ConfigError(f"{key} names the relation '{relation}'.", remedy)
    if relation is not None and grouping not in config.relations[relation].by:
        raise ConfigError(
            f"{key} needs a table of {relation} by {grouping}.", f"Add {grouping} to relations.{relation}.by."
        )


def _check_difference(config: Config, key: str, difference: Difference) -> None:
    if difference.grouping is not None:
        _check_table(config, key, difference.relation, difference.grouping)
        columns = list(map(key_name, config.groups[difference.grouping]))
        if any(len(side) != len(columns) for side in difference.between):
            example = f"[{', '.join(columns)}]" if columns[1:] else columns[0]
            raise ConfigError(
                f"{key}.between does not give one value for each column of {difference.grouping}.",
                f"Write it like between: [{example}, {example}], with values or labels in place of the names.",
            )
        return
    if difference.relation is not None or not config.models or len(set(difference.models)) != 2:
        raise ConfigError(
            f"{key} names no grouping, and is not between two of the models alone.",
            "Write it like {grouping: gender, between: [1, 0]}, or with models like {between: [late, early]}.",
        )
    for name in difference.models:
        _check_model_name(config, f"{key}.between", name)
    if len({config.of_model(name).moment_names for name in difference.models}) > 1:
        raise ConfigError(f"{key} is between models with other effects.", "Give both effects of the same names.")
    _check_linked(config, key, difference.models)


def _check_gradient(config: Config, key: str, gradient: Gradient) -> None:
    _check_table(config, key, gradient.relation, gradient.grouping)
    if gradient.relation is not None:
        choice(*moment_tables(config)[gradient.table].reported)(gradient.moment, f"{key}.moment")
    elif any(gradient.moment not in own.moment_names for own in config.by_model.values()):
        for table in moment_tables(config).values():
            if table.declared_as and gradient.moment in table.reported:
                raise ConfigError(f"{key} is of {gradient.moment}.", f"Add relation: {table.declared_as} to it.")
        for more in (more for more, names in MORE_MOMENTS.items() if gradient.moment in names):
            raise ConfigError(f"{key} is of {gradient.moment}.", f"Add {more} to moments.")
        for own in config.by_model.values():
            choice(*own.moment_names)(gradient.moment, f"{key}.moment")


def _check_like_movers(errors: Errors) -> None:
    if isinstance(errors, JobErrors):
        cause = "needs each job to be one match, and this model has other identifiers than data.worker and data.firm"
    elif errors.estimator != "leave_out" or errors.cluster in ("observation", "worker"):
        cause = "is for errors.estimator leave_out with errors.cluster match"
    else:
        return
    raise ConfigError(f"errors.stayers: like_movers {cause}.", "Change those, or remove errors.stayers.")


def _check_kind_of_model(config: Config) -> None:
    """Refuses the keys that need firms, or that need a model with worker and firm effects alone."""
    inference, checks, keys = (
        config.inference or Inference(),
        config.checks,
        (key for own in config.groups.values() for key in own),
    )
    refused = {
        "comparisons": config.comparisons,
        "controls.treatment: joint": config.controls.joint,
        "sample.selection: two_workers": config.sample.selection == "two_workers",
        "inference.equal_firm_effects": inference.equal_firm_effects,
        "inference.variances: split_sample": inference.variances == "split_sample",
    }
    if not config.data.firm:
        refused |= {
            "checks": checks,
            "moments: coworker or between_firm": {"coworker", "between_firm"}.intersection(config.moments),
            "from_sample in groups": any(isinstance(key, Split) and key.from_sample for key in keys),
            "sample.stayers: drop": config.sample.stayers == "drop",
            "sample.pool_firms_below": config.sample.pool_firms_below,
            "sample.selection: match or worker": config.sample.selection in ("match", "worker"),
            "inference.f_tests": inference.f_tests,
            "disclosure.min_firms or max_firm_share": config.disclosure.min_firms or config.disclosure.max_firm_share,
        }
        if config.cluster in ("match", "worker"):
            raise ConfigError(
                f"errors.cluster is {config.cluster}, and without firms that is all of a worker's rows.",
                "Name columns that split each worker's rows, such as [teacher, year], or write observation.",
            )
    for key in (key for key, is_set in refused.items() if is_set):
        cause = "data.effects has more" if config.data.firm else "data.firm is empty"
        raise ConfigError(f"{key} is for a model of worker and firm effects, and {cause}.", "Remove one of the two.")


def _check_model(config: Config) -> None:
    if not config.data.is_two_way:
        _check_kind_of_model(config)
    if config.errors.like_movers:
        _check_like_movers(config.errors)
    if isinstance(config.cluster, str):
        selection_rule(config, config.cluster)
    if config.data.outcome in config.controls.number_columns:
        raise ConfigError(
            "data.outcome is also a control, which would leave nothing to explain.", "Remove the control."
        )
    if config.inference:
        _check_inference(config, config.inference)
    if config.needs_effects:
        _check_effects(config)


def _check_model_name(config: Config, key: str, name: str | None) -> None:
    if name is not None and name not in config.model_names:
        raise ConfigError(f"{key} names the model '{name}'.", suggest(name, config.model_names, "Add it to models."))


def _check_linked(config: Config, key: str, names: Sequence[str]) -> None:
    """The errors of models whose covariance is corrected must be clustered and estimated alike."""
    errors = [config.errors_of(name) for name in names] if len(names) > 1 else []
    for name, own in zip(names, errors, strict=False):
        if own != errors[0]:
            raise ConfigError(
                f"{key} links the models {names[0]} and {name}, whose errors differ.",
                "Give both the same errors, since those also say how the two are correlated.",
            )
        if own.needs.clusters and own.cluster == "match" and config.of_model(name).sample.pool_firms_below:
            raise ConfigError(
                f"{key} links the model {name} to another, and its pooled firms change what a match is.",
                "Remove sample.pool_firms_below, or name the columns of the match in errors.cluster.",
            )


def _check_models(config: Config) -> None:
    for name in config.models:
        try:
            if config.models[name].firm and not config.data.firm:
                raise ConfigError("It has firms, and data.firm is empty.", "Run it from a config of its own.")
            _check_model(config.of_model(name))
        except ConfigError as error:
            raise error.within(f"models.{name}") from None
    columns = [key_name(key) for keys in config.groups.values() for key in keys]
    for data in (own.data for own in config.by_model.values() if config.needs_effects):
        columns += (*data.identifier_columns, data.period or "")
    if MODEL_COLUMN in columns:
        raise ConfigError(
            f"With models, the result tables have their own column '{MODEL_COLUMN}'.",
            "Copy yours under another name with data.derive.",
        )


def _check_gap(config: Config, key: str, gap: Gap) -> None:
    if len(gap.between) != 2:
        raise ConfigError(f"{key}.between does not name two models.", "Write it like between: [men, women].")
    for name in gap.between:
        _check_model_name(config, f"{key}.between", name)
    first, second = (config.of_model(name).data for name in gap.between)
    if not first.firm or (first.outcome, set(first.firm)) != (second.outcome, set(second.firm)):
        raise ConfigError(f"{key} is between models with other outcomes or firms.", "Let them differ in where only.")
    _check_linked(config, key, gap.between)


def check_references(config: Config) -> None:
    (_check_models if config.models else _check_model)(config)
    for name, gap in config.gaps.items():
        _check_gap(config, f"gaps.{name}", gap)
    _check_variables(config)
    if config.checks and config.checks.event_study and config.data.period is None:
        raise ConfigError(
            "The event study among the checks follows movers over time, and data.period is not set.",
            "Add it, as in period: year, or list the other checks: [residuals, fit, thinning].",
        )
    for name, relation in config.relations.items():
        _check_relation(config, f"relations.{name}", relation)
    columns_used(config)  # This raises an error if names collide, or if the config lacks what a moment needs.
    for name, gradient in config.gradients.items():
        _check_gradient(config, f"gradients.{name}", gradient)
    for name, difference in config.inference.differences.items() if config.inference else ():
        _check_difference(config, f"inference.differences.{name}", difference)
    profiled = [profile.grouping for profile in config.report.profiles] if config.report else []
    for name in profiled:
        _check_grouping(config, "report.profiles", name)
        if len(config.groups[name]) > 1 or profiled.count(name) > 1:
            raise ConfigError(f"report.profiles cannot draw '{name}'.", "List groupings of one column, each once.")
    check_outside_results(config.output.dir, "compute.checkpoint", config.compute.checkpoint, "microdata")
    check_outside_results(config.output.dir, "compute.scratch", config.compute.scratch, "microdata")
    check_outside_results(config.output.dir, "output.effects", config.output.effects, "identifiers")


def ignored_keys(config: Config) -> list[str]:
    """Returns a warning for each key that the user set and the run does not use."""
    related = {name for relation in config.relations.values() for name in relation.of}
    unused = [name for name in config.variables if name not in related]
    models_with: dict[str, list[str]] = {}
    for name, model in config.by_model.items():
        for warning in _ignored_in_model(model):
            models_with.setdefault(warning, []).append(name)
    found = [about_models(names, warning) if config.models else warning for warning, names in models_with.items()]
    return found + [f"variables.{name} is ignored, because no relation uses it." for name in unused]


def _ignored_in_model(config: Config) -> list[str]:
    needs, estimator = config.errors.needs, f"errors.estimator is {config.errors.estimator}"
    reasons = {}
    if not needs.clusters and config.sample.selection != "cluster":
        reasons["errors.cluster"] = estimator
    if not needs.centering:
        reasons["errors.center"] = estimator
    elif config.errors.cluster == "worker":
        reasons["errors.center"] = "errors.cluster is worker"
    if config.errors.like_movers and config.sample.stayers == "drop":
        reasons["errors.stayers"] = "sample.stayers is drop"
    if not needs.leverages:
        reasons["correction.leverage_draws"] = estimator
    if config.correction.precision is None:
        reasons["correction.max_draws"] = "correction.precision is not set"
    if config.compute.scheduler is None:
        reasons["compute.wait_minutes"] = "compute.scheduler is not set"
    if config.correction.exact:
        for key in ("draws", "leverage_draws", "precision", "max_draws", "seed"):
            reasons[f"correction.{key}"] = "correction.method is exact"
    if config.inference is not None:  # Its eigenvalues and groups take draws under any method.
        reasons.pop("correction.seed", None)
    if config.needs_effects:  # Its leverages come from draws under any estimator.
        reasons = {key: why for key, why in reasons.items() if key != "correction.leverage_draws" or why != estimator}
    return [f"{key} is ignored, because {reason}." for key, reason in reasons.items() if key in config.given]
