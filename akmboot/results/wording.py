"""Moments, groups and settings in a reader's words."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import polars as pl

from akmboot.columns.encode import as_written, label_of
from akmboot.results.names import marked_name, unmarked
from akmboot.spec.analysis import BOUND_COLUMN, MODEL_COLUMN, TOTAL_COLUMN, Gradient
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.estimators import estimator_named
from akmboot.spec.groups import Key, Split, key_name
from akmboot.spec.kinds import read_variable
from akmboot.spec.labels import FROM_SAMPLE, Labels, capital
from akmboot.spec.pairs import Relation
from akmboot.spec.subject import Subject
from akmboot.spec.tables import Tables
from akmboot.spec.values import mapping_of, section

ESTIMATE_TITLES = {"plugin": "Plug-in", "corrected": "Corrected"}
COMPARISON_TITLES = {"kss_projection": "KSS projection", "borovickova_shimer": "Borovickova-Shimer"}
SIZE_TITLES = {"log_workers": "Log workers", "log_firms": "Log firms", "log_rows": "Log rows"}
SHARED_MOMENT = "cov_within_match"
SHARED_TITLE = {SHARED_MOMENT: "cov(errors of one match)"}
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
BOUNDS = {"upper": "<=", "lower": ">=", "either": "~"}
"""The kinds of bound, with what is printed before the value."""
BOUND_NOTE = (
    "The corrected variance of the worker effects keeps whatever a stayer's errors share, which these data cannot "
    "show. It and its share are upper bounds, and the correlation is at least as far from zero as it is shown."
)


_QUANTILES = {2: "half", 3: "tercile", 4: "quartile", 5: "quintile", 10: "decile", 100: "percentile"}
_NEEDS_ITS_COLUMN = re.compile(r"yes|no|true|false|ja|nein|nee|nej|nei|oui|non|s[iíì]|sim|n[aã]o|[-\d.]+|.", re.I)
"""Matches values that do not speak for themselves."""


def decimals_for(values: Iterable[float], digits: int = 3) -> int:
    """Returns the decimals that give the largest of these values so many significant digits."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    return min(max(digits - 1 - math.floor(math.log10(largest)), 0), 12) if largest else digits


def p_value(value: float | None, decimals: int = 3) -> str | None:
    """Returns a p-value as it is printed, which is never as zero."""
    if value is None:
        return None
    return f"< {10**-decimals:.{decimals}f}" if value < 10**-decimals else f"{value:.{decimals}f}"


def typeset(text: str) -> str:
    """Returns a printed number with a true minus sign, and with the symbol of its bound."""
    return text.replace("-", "−").replace("<=", "≤").replace(">=", "≥").replace("~", "≈")


def labels_in(info: Mapping[str, Any]) -> Labels:
    """Returns a run's labels, from its run.json."""
    return section(Labels)(info["config"].get("labels", {}), "labels")


def decomposition_in(infos: Iterable[Mapping[str, Any]], *, with_labels: bool = True) -> Decomposition:
    """Returns the moments of the effects that any of these runs or models has, from their parts of run.json."""
    words = defaultdict[str, set[str]](set)
    for info in infos:
        data, labels = info["config"]["data"], labels_in(info).effects
        for name in ("worker", *["firm"] * bool(data["firm"]), *data.get("effects", ())):
            words[name].add(labels.get(name, name))
    agreed = {name: min(own) for name, own in words.items() if len(own) == 1 and with_labels}
    return Decomposition(sorted(words, key=lambda name: name not in EFFECT_NAMES), agreed)


def name_bias(has_firms: bool) -> str:
    return "limited mobility bias" if has_firms else "bias from estimation noise"


def twice_the_covariance(effects: Sequence[str]) -> str:
    """Returns the clause that explains the parts of the variance that two of these effects have together."""
    if tuple(effects) == EFFECT_NAMES:
        return ", and sorting is twice the covariance"
    sorting = " (sorting, for workers and firms)" if "firm" in effects else ""
    return f", and a part of two effects is twice their covariance{sorting}" if len(effects) > 1 else ""


def _key_words(key: Key, labels: Labels) -> tuple[str, str]:
    """Returns the label of a grouping's column, and the word for its quantiles if it is cut into any."""
    name, split = key_name(key), key if isinstance(key, Split) else Split(key)
    count, unlabelled = split.quantiles, FROM_SAMPLE[name] if split.from_sample else name
    return labels.columns.get(name, unlabelled), _QUANTILES.get(count, f"{count}-quantile") if count else ""


def key_label(key: Key, labels: Labels, *, opens_line: bool = False) -> str:
    """Returns what a grouping's column holds, such as "quintile of firm size"."""
    label = " of ".join(filter(None, reversed(_key_words(key, labels))))
    return capital(label) if opens_line and label != key_name(key) else label


def grouping_label(name: str, keys: Sequence[Key], labels: Labels) -> str:
    """Returns the grouping's own label, or else that of its one column, or else its name."""
    own = key_label(keys[0], labels)
    return labels.groups.get(name, own if len(keys) == 1 and own != key_name(keys[0]) else name.replace("_", " "))


def _group_label(key: Key, value: Any, labels: Labels) -> str:
    name, quantile = _key_words(key, labels)
    name = capital(name) if (is_labelled := name != key_name(key)) else name
    if value is None:
        return f"{name}: missing"
    if isinstance(key, Split) and key.is_cut:
        if quantile == "half":
            return f"{name}, {'lower' if value == 1 else 'upper'} half"
        return f"{name}, {quantile} {value}" if quantile else f"{name} {str(value).replace('>=', '≥')}"
    if isinstance(value, bool) and isinstance(key, Split) and key.from_sample:
        return "Movers" if value else "Stayers"
    if isinstance(value, str) and not _NEEDS_ITS_COLUMN.fullmatch(value):
        return value
    return f"{name}{':' if is_labelled or isinstance(value, str) else ' ='} {label_of(value)}"


def group_labels(table: pl.DataFrame, keys: Sequence[Key], labels: Labels) -> list[str]:
    """Returns a label for each row of a grouping's table, such as "Women" or "Firm size, quintile 1"."""
    rows = as_written(table[[marked_name(key_name(key)) for key in keys]]).iter_rows()
    return ["; ".join(_group_label(*pair, labels) for pair in zip(keys, row, strict=True)) for row in rows]


def against_label(against: str, labels: Labels) -> str:
    return SIZE_TITLES.get(against) or labels.heading(against)


def gradient_title(gradient: Gradient, tables: Tables) -> str:
    title, relation = tables[gradient.table].moments[gradient.moment].title, gradient.relation
    return f"{title} in {tables.labels.relations.get(relation, relation)}" if relation else title


def relation_terms(config: Mapping[str, Any], name: str, labels: Labels) -> dict[str, str]:
    """Returns what a relation's own variables are, and which of its keys are set to what, from run.json's config."""
    variables = mapping_of(read_variable)(config["variables"], "variables")
    relation = section(Relation)(config["relations"][name], name)
    keys = {
        "where": " ".join((relation.where or "").split()),
        "weight": relation.weight and labels.column(relation.weight),
        "per": labels.joined(relation.per),
    }
    defined = {f"variable {name}": variables[name].title(labels) for name in relation.of if name in variables}
    return defined | {key: value for key, value in keys.items() if value}


def describe_relation(relation: Relation, subject: Subject) -> str:
    """Returns sentences that define a relation, to follow its name."""
    labels, variables = subject.labels, subject.tables.variables
    # Across models, even `worker` and `firm` need defining.
    obvious = () if subject.name is None else subject.model.design.effects
    shown = {name: labels.of_variables.get(name, name) for name in relation.of}
    parts = [
        f"is among {', '.join(shown.values())}, over the rows that have all of them",
        f"and meet {' '.join(relation.where.split())}" if relation.where else "",
        f"weighted by {labels.column(relation.weight)}" if relation.weight else "",
        f"with each value of {labels.joined(relation.per)} counted once" if relation.per else "",
    ]
    defined = "; ".join(
        f"{shown[name]} is {variables[name].title(labels)}" for name in relation.of if name not in obvious
    )
    return f"{', '.join(filter(None, parts))}.{f' There, {defined}.' * bool(defined)}"


def of_model(table: pl.DataFrame, model: str | None) -> pl.DataFrame:
    """Returns one model's lines of a stacked table, without the column that names it."""
    return table if model is None else table.filter(pl.col(MODEL_COLUMN) == model).drop(MODEL_COLUMN)


def model_terms(info: Mapping[str, Any]) -> dict[str, str]:
    """Returns in a few words each of the keys that a model can replace, from its part of run.json."""
    data, controls, sample = (info["config"][name] for name in ("data", "controls", "sample"))
    terms = [*map(" x ".join, controls["categorical"]), *controls["numeric"]]
    for term in controls["polynomial"]:
        flat, by = term["flat_at"], " x ".join(term["by"])
        flat = "" if flat is None else f" flat at {label_of(flat)}"
        terms.append(f"{term['column']} to degree {term['degree']}{flat}{f' by {by}' * bool(by)}")
    return {
        "where": " ".join((info.get("where") or "").split()),
        "outcome": data["outcome"],
        "worker identifier": " x ".join(data["worker"]),
        "firm identifier": " x ".join(data["firm"]),
        "further effects": ", ".join(f"{name} by {' x '.join(own)}" for name, own in data.get("effects", {}).items()),
        "weight": data["weight"] or "",
        "controls": ", ".join(terms) or "none",
        **{name: controls.get(name, "") for name in ("treatment", "normalization")},
        "stayers": sample["stayers"],
        "pooled below": str(sample["pool_firms_below"] or ""),
        "center": info["config"]["errors"]["center"],
    }


def marked(text: str, bound: str | None) -> str:
    """Returns a printed value with the sign of its bound, if it is one."""
    return f"{BOUNDS[bound]} {text}" if bound and text else text


def bounds_in(table: pl.DataFrame) -> pl.Series | None:
    """Returns the column that marks bounds, if the table has one."""
    return table[BOUND_COLUMN] if BOUND_COLUMN in table.columns else None


def key_columns(table: pl.DataFrame) -> list[str]:
    return table.columns[: table.columns.index("moment")]


def group_titles(table: pl.DataFrame) -> list[str]:
    """Returns a title for each row of a grouping's table, from its columns' names. Programs can rely on these."""

    def part(name: str, value: Any) -> str:
        return (
            value if isinstance(value, str) else f"{unmarked(name)} = {'missing' if value is None else label_of(value)}"
        )

    return [
        ", ".join(map(part, row, row.values())) for row in as_written(table[key_columns(table)]).iter_rows(named=True)
    ]


def cluster_title(info: Mapping[str, Any], labels: Labels | None = None) -> str:
    """Returns the cluster from run.json, or nothing where the estimator has no clusters."""
    errors = info["config"]["errors"]
    if not estimator_named(errors["estimator"]).is_clustered:
        return ""
    return errors["cluster"] if isinstance(errors["cluster"], str) else (labels or Labels()).joined(errors["cluster"])


def stayers_rule(info: Mapping[str, Any]) -> str:
    """Returns what a model's estimates take stayers' errors to be, from its part of run.json."""
    rule, diagnostics = info["config"]["errors"].get("stayers", "independent"), info["diagnostics"]
    if diagnostics.get("stayers") == "estimated" or rule == "independent":
        return str(rule)
    return "bounded" if any((diagnostics["errors"]["fallback_share"] or {}).values()) else "independent"


def spans_both_rules(info: Mapping[str, Any]) -> bool:
    """Says whether a stored run's intervals span both rules. Only runs that record no `fallback` had such intervals."""
    diagnostics = info["diagnostics"]
    is_shown = diagnostics.get("stayers") == "estimated"
    return is_shown and stayers_rule(info) == "independent" and "fallback" not in diagnostics["errors"]


def shown_error(row: Mapping[str, Any]) -> float | None:
    """Returns the standard error that a reader gets for a table's line: the total one, if the line has it."""
    return row.get(TOTAL_COLUMN) or row.get("se")
