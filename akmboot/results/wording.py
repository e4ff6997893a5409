"""Moments, groups and columns in a reader's words."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import polars as pl

from akmboot.columns.encode import as_written, label_of
from akmboot.results.conditions import listed, speaks_for_itself
from akmboot.results.names import marked_name
from akmboot.spec.analysis import BOUND_COLUMN, Gap
from akmboot.spec.config import Config
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.groups import Key, Split, key_name
from akmboot.spec.labels import FROM_SAMPLE, Labels, capital
from akmboot.spec.pairs import Relation
from akmboot.spec.variables import Column, Effect, Variable

ESTIMATE_TITLES = {"plugin": "Plug-in", "corrected": "Corrected"}
COMPARISON_TITLES = {"kss_projection": "KSS projection", "borovickova_shimer": "Borovickova-Shimer"}
COMPARISON_TITLES |= {"grouped": "Grouped effects", "cre": "Correlated random effects"}
SIZE_TITLES = {"log_workers": "Log workers", "log_firms": "Log firms", "log_rows": "Log observations"}
SHARED_MOMENT = "cov_within_match"
RULE_TITLES = {
    "independent": "If stayers' errors are independent",
    "like_movers": "If stayers' errors are like movers'",
    "fading_only": "If stayers' errors share only what fades",
}
FIT_TITLES = {
    "worker_and_firm": "Worker and firm effects",
    "worker": "Worker effects",
    "match": "Match effects",
    "r2": "R-squared",
    "adjusted_r2": "Adjusted R-squared",
    "corrected_r2": "Corrected R-squared",
    "rmse": "Root mean squared error",
}
BOUND_NOTE = (
    "The corrected variance of the worker effects keeps whatever a stayer's errors share, which these data cannot "
    "show. It and its share are upper bounds, and the correlation is at least as far from zero as it is shown."
)
_QUANTILES = {2: "half", 3: "tercile", 4: "quartile", 5: "quintile", 10: "decile", 100: "percentile"}


def in_words(name: str) -> str:
    """Returns what stands for a name from the config that has no label."""
    return name.replace("_", " ").strip() or name


@dataclass(frozen=True)
class ReadersLabels(Labels):
    """Gives every name words in one style: its label, or else the name itself with spaces for underscores."""

    declared: Mapping[str, Variable] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Config) -> "ReadersLabels":
        labels, identifiers = config.labels, {"worker": config.data.worker, "firm": config.data.firm}
        of_effects = {by[0]: labels.effects.get(name, name) for name, by in identifiers.items() if len(by) == 1}
        return cls(**vars(replace(labels, columns=of_effects | labels.columns)), declared=config.variables)

    def column(self, name: str) -> str:
        return self.columns.get(name, in_words(name))

    def heading(self, name: str) -> str:
        return capital(self.column(name))

    def joined(self, names: Iterable[str]) -> str:
        return " × ".join(map(self.column, names))

    def effect(self, name: str) -> str:
        return self.effects.get(name, in_words(name))

    def model(self, name: str | None) -> str:
        return self.models.get(name or "", in_words(name or ""))

    def variable(self, name: str) -> str:
        """Returns the words for anything that a relation can name."""
        variable = self.declared.get(name, Effect(name))
        if name in self.variables or variable.mean_by or variable.at:
            return self.variables.get(name, in_words(name))
        if isinstance(variable, Column) and variable.column in self.columns:
            return self.columns[variable.column]
        if isinstance(variable, Effect) and variable.effect not in self.declared:
            return f"{self.effect(variable.effect)} effects" + f" ({self.model(variable.model)})" * bool(variable.model)
        return in_words(name)


def plural(effect: str, split: Decomposition) -> str:
    """Returns what there is one of these effects for, such as "firms"."""
    word = split.shown(effect)
    return f"{word}s" if word.isalpha() and word[-1] not in "shxyz" else f"{effect}s"


def name_effects(split: Decomposition) -> str:
    """Returns words like "worker, firm and job effects"."""
    return f"{listed(list(map(split.shown, split.effects)))} effects"


def name_bias(has_firms: bool) -> str:
    return "limited mobility bias" if has_firms else "bias from estimation noise"


def twice_the_covariance(effects: Sequence[str]) -> str:
    """Returns the clause that explains the parts of the variance that two of these effects have together."""
    if tuple(effects) == EFFECT_NAMES:
        return ", and sorting is twice the covariance"
    sorting = " (sorting, for workers and firms)" if "firm" in effects else ""
    return f", and a part of two effects is twice their covariance{sorting}" if len(effects) > 1 else ""


def decomposition_titles(split: Decomposition) -> dict[str, str]:
    """Returns the words for every moment that a decomposition can have, in the order of its table."""
    worker, firm = split.shown("worker"), split.shown("firm")
    titles = dict.fromkeys(split.moments, "") | {
        "var_y": "Variance of the outcome, net of controls",
        "mean_y": "Mean of the outcome, net of controls",
        "var_residual": "Variance of the residual",
        "var_outcome": "Variance of the outcome",
        "var_controls": "Variance of the controls' index",
        "var_worker_with_coworker": f"Variance of {worker} effects, with a coworker",
        "var_coworker": "Variance of coworker effects",
        "cov_worker_coworker": f"Covariance of {worker} and coworker effects",
        "cov_coworker_firm": f"Covariance of coworker and {firm} effects",
        "corr_worker_coworker": f"Correlation of {worker} and coworker effects",
        "var_worker_firm_mean": f"Variance of {worker} effects between {plural('firm', split)}",
        "var_worker_within_firms": f"Variance of {worker} effects within {plural('firm', split)}",
        "var_between_firms": f"Variance between {plural('firm', split)}",
        "var_within_firms": f"Variance within {plural('firm', split)}",
    }
    for prefix, parts in (("share", split.parts), ("outcome_share", split.outcome_parts)):
        titles |= {
            f"{prefix}_{name}": part.title + " effects" * (name in split.effects) for name, part in parts.items()
        }
    for name in split.effects:
        titles[f"var_{name}"] = f"Variance of {split.shown(name)} effects"
        titles[f"sd_{name}"] = f"Standard deviation of {split.shown(name)} effects"
        titles[f"mean_{name}"] = f"Mean of {split.shown(name)} effects"
        titles[f"cov_{name}_controls"] = f"Covariance of {split.shown(name)} effects and controls"
    for a, b in combinations(split.effects, 2):
        both = f"{split.shown(a)} and {split.shown(b)} effects"
        titles |= {f"cov_{a}_{b}": f"Covariance of {both}", f"corr_{a}_{b}": f"Correlation of {both}"}
    return titles


def relation_titles(relation: Relation, labels: ReadersLabels) -> dict[str, str]:
    """Returns the words for each moment that a relation can have, in the order of its table."""
    words = {name: labels.variable(name) for name in relation.of}
    titles = {f"var_{name}": f"Variance of {own}" for name, own in words.items()}
    for a, b in combinations(relation.of, 2):
        both = f"{words[a]} and {words[b]}"
        titles |= {f"cov_{a}_{b}": f"Covariance of {both}", f"corr_{a}_{b}": f"Correlation of {both}"}
    titles |= {f"sd_{name}": f"Standard deviation of {own}" for name, own in words.items()}
    titles |= {f"mean_{name}": f"Mean of {own}" for name, own in words.items()}
    if outcome := relation.regress:
        titles |= {
            f"slope_{name}": f"Slope of {words[outcome]} on {own}" for name, own in words.items() if name != outcome
        }
        titles["r2"] = "R-squared"
    return titles


def relation_label(name: str, relation: Relation, labels: ReadersLabels) -> str:
    """Returns a relation's label, or else says what it is."""
    if name in labels.relations:
        return capital(labels.relations[name])
    words = [labels.variable(each) for each in relation.of if each != relation.regress]
    if relation.regress:
        return f"Regression of {labels.variable(relation.regress)} on {listed(words)}"
    return f"{'Covariances' if words[1:] else 'Variance'} of {listed(words)}"


def _key_words(key: Key, labels: Labels) -> tuple[str, str]:
    """Returns the label of a grouping's column, and the word for its quantiles if it is cut into any."""
    name, split = key_name(key), key if isinstance(key, Split) else Split(key)
    count, unlabelled = split.quantiles, FROM_SAMPLE[name] if split.from_sample else in_words(name)
    return labels.columns.get(name, unlabelled), _QUANTILES.get(count, f"{count}-quantile") if count else ""


def key_label(key: Key, labels: Labels) -> str:
    """Returns what a grouping's column holds, such as "quintile of firm size"."""
    return " of ".join(filter(None, reversed(_key_words(key, labels))))


def grouping_label(name: str, keys: Sequence[Key], labels: Labels) -> str:
    """Returns the grouping's own label, or else that of its one column, or else its name."""
    own = key_label(keys[0], labels)
    return labels.groups.get(name, own if len(keys) == 1 and own != in_words(key_name(keys[0])) else in_words(name))


def _group_label(key: Key, value: Any, labels: Labels) -> str:
    name, quantile = _key_words(key, labels)
    name = capital(name)
    if value is None:
        return f"{name}: missing"
    if isinstance(key, Split) and key.is_cut:
        if quantile == "half":
            return f"{name}, {'lower' if value == 1 else 'upper'} half"
        return f"{name}, {quantile} {value}" if quantile else f"{name} {str(value).replace('>=', '≥')}"
    if isinstance(value, bool):
        is_mobility = isinstance(key, Split) and key.from_sample
        return ("Movers" if value else "Stayers") if is_mobility else f"{name}: {'yes' if value else 'no'}"
    return capital(value) if isinstance(value, str) and speaks_for_itself(value) else f"{name}: {label_of(value)}"


def group_labels(table: pl.DataFrame, keys: Sequence[Key], labels: Labels) -> list[str]:
    """Returns a label for each row of a grouping's table, such as "Women" or "Firm size, quintile 1"."""
    rows = as_written(table[[marked_name(key_name(key)) for key in keys]]).iter_rows()
    return ["; ".join(_group_label(*pair, labels) for pair in zip(keys, row, strict=True)) for row in rows]


def zero_in_words(gap: Gap, labels: Labels, condition: Callable[[str], str], kink: float | None = None) -> str:
    """Returns what the firms that pay no premium have in common."""
    if gap.zero_where:
        return condition(gap.zero_where)
    at = "" if kink is None else f", at {label_of(kink)}"
    return f"{labels.column(gap.zero_below_kink or '')} is below the kink in a fit of both groups' effects on it{at}"


def against_label(against: str, labels: Labels) -> str:
    return SIZE_TITLES.get(against) or capital(labels.columns.get(against, in_words(against)))


def bounds_in(table: pl.DataFrame) -> pl.Series | None:
    """Returns the column that marks bounds, if the table has one."""
    return table[BOUND_COLUMN] if BOUND_COLUMN in table.columns else None


def key_columns(table: pl.DataFrame) -> list[str]:
    return table.columns[: table.columns.index("moment")]
