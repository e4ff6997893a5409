"""Rules that tie keys of different sections together."""

from pathlib import Path

from akmboot.config.inference import Inference
from akmboot.config.schema import Config
from akmboot.errors import ConfigError, suggest
from akmboot.moments.registry import MORE_MOMENTS, variables_used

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
    if clashes := set(EFFECT_COLUMNS).intersection((*data.worker, *data.firm, data.period)):
        raise ConfigError(
            f"output.effects has its own column '{min(clashes)}'.", "Copy yours under another name with data.derive."
        )


def _check_inference(config: Config, options: Inference) -> None:
    if config.errors.estimator != "leave_out" or config.errors.cluster == "worker" or config.controls.joint:
        raise ConfigError(
            "inference is for errors.estimator leave_out, by observation or by match, with residualized controls.",
            "Change errors or controls.treatment, or remove inference.",
        )
    if options.variances == "split_sample" and config.data.weight:
        raise ConfigError("inference.variances: split_sample takes no weights.", "Remove data.weight, or use smoothed.")


def check_references(config: Config) -> None:
    if config.data.outcome in config.controls.number_columns:
        raise ConfigError(
            "data.outcome is also a control, which would leave nothing to explain.", "Remove the control."
        )
    if config.inference:
        _check_inference(config, config.inference)
    variables_used(config)  # Each raises an error if the config lacks what it needs.
    for name, gradient in config.gradients.items():
        _check_grouping(config, f"gradients.{name}", gradient.grouping)
        if gradient.moment not in config.moment_names:
            choice = next(choice for choice, names in MORE_MOMENTS.items() if gradient.moment in names)
            raise ConfigError(f"gradients.{name} is of {gradient.moment}.", f"Add {choice} to moments.")
    profiled = [profile.grouping for profile in config.report.profiles] if config.report else []
    for name in profiled:
        _check_grouping(config, "report.profiles", name)
        if len(config.groups[name]) > 1 or profiled.count(name) > 1:
            raise ConfigError(f"report.profiles cannot draw '{name}'.", "List groupings of one column, each once.")
    check_outside_results(config.output.dir, "compute.checkpoint", config.compute.checkpoint, "microdata")
    check_outside_results(config.output.dir, "output.effects", config.output.effects, "identifiers")
    if config.output.effects is not None:
        _check_effects(config)


def ignored_keys(config: Config) -> list[str]:
    """A warning for each key that the user set and the run does not use."""
    needs, estimator = config.errors.needs, f"errors.estimator is {config.errors.estimator}"
    reasons = {}
    if not needs.clusters and config.sample.selection != "cluster":
        reasons["errors.cluster"] = estimator
    if not needs.centering:
        reasons["errors.center"] = estimator
    elif config.errors.cluster == "worker":
        reasons["errors.center"] = "errors.cluster is worker"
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
    if config.output.effects is not None:  # Its leverages come from draws under any estimator.
        reasons = {key: why for key, why in reasons.items() if key != "correction.leverage_draws" or why != estimator}
    return [f"{key} is ignored, because {reason}." for key, reason in reasons.items() if key in config.given]
