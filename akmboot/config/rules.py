"""Rules that tie keys of different sections together."""

from akmboot.config.schema import Config
from akmboot.errors import ConfigError

# For each unit that is left out, the selections that keep the model identified without it, weakest first.
_SELECTIONS = {
    "observation": ("observation", "match", "worker"),
    "match": ("match", "worker"),
    "worker": ("worker",),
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
    if config.correction.exact:
        for key in ("draws", "leverage_draws", "precision", "max_draws", "seed"):
            reasons[f"correction.{key}"] = "correction.method is exact"
    return [f"{key} is ignored, because {reason}." for key, reason in reasons.items() if key in config.given]
