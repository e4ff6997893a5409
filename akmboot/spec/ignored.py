"""Warnings for the keys that a user has set and the run does not use."""

from akmboot.errors import about_models
from akmboot.spec.compute import Compute
from akmboot.spec.config import Config
from akmboot.spec.correction import Correction
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject
from akmboot.spec.variables import MadeFrom, with_sources


def _reasons(subject: Subject, correction: Correction, compute: Compute) -> dict[str, str]:
    """Returns, by key, why a model would not use it."""
    model, reasons = subject.model, {}
    estimator, because_of_it = model.errors.kind, f"errors.estimator is {model.errors.estimator}"
    if not estimator.is_clustered and model.sample.selection != "cluster":
        reasons["errors.cluster"] = because_of_it
    if not estimator.centers:
        reasons["errors.center"] = because_of_it
    elif model.errors.cluster == "worker":
        reasons["errors.center"] = "errors.cluster is worker"
    if model.errors.stayers == "like_movers":
        if not estimator.is_unbiased:
            reasons["errors.stayers"] = because_of_it
        elif model.cluster in ("observation", "worker"):
            reasons["errors.stayers"] = f"errors.cluster is {model.cluster}"
        elif model.cluster == "match" and model.sample.stayers == "drop":
            reasons["errors.stayers"] = "sample.stayers is drop"
    if not (estimator.leaves_out or subject.needs_effects):  # The effects' files have leverages under any estimator.
        reasons["correction.leverage_draws"] = because_of_it
    if correction.precision is None:
        reasons["correction.max_draws"] = "correction.precision is not set"
    if compute.scheduler is None:
        reasons["compute.wait_minutes"] = "compute.scheduler is not set"
    if correction.exact:
        for key in ("draws", "leverage_draws", "precision", "max_draws", "seed"):
            reasons[f"correction.{key}"] = "correction.method is exact"
    if subject.inference is not None:  # Its eigenvalues and groups take draws under any method.
        reasons.pop("correction.seed", None)
    if not subject.needs_effects:
        reasons["inference.priors"] = "output.effects is not set"
    return reasons


def _is_given(key: str, model: str, config: Config) -> bool:
    """Says whether the user set a key for this model. A model's own section replaces the whole of the config's."""
    prefix = f"models.{model}."
    has_own_section = prefix + key.partition(".")[0] in config.given
    return (prefix + key if has_own_section else key) in config.given


def ignored_keys(plan: Plan) -> list[str]:
    config, labels_with = plan.config, dict[str, list[str]]()
    for name, subject in plan.models.items():
        for key, reason in _reasons(subject, config.correction, config.compute).items():
            if _is_given(key, name, config):
                labels = labels_with.setdefault(f"{key} is ignored, because {reason}.", [])
                labels.extend(filter(None, [subject.label]))
    warnings = [about_models(labels, warning) if labels else warning for warning, labels in labels_with.items()]
    related = {name for relation in config.relations.values() for name in relation.of}
    chains = (with_sources(plan.across.tables.variables[name]) for name in related)
    used = related.union(link.source_name for chain in chains for link in chain if isinstance(link, MadeFrom))
    if config.classes and not any(subject.classes for subject in plan.subjects):
        warnings.append("classes is ignored, because no comparison, grouping, check or output.effects uses them.")
    return warnings + [
        f"variables.{name} is ignored, because no relation uses it." for name in config.variables if name not in used
    ]
