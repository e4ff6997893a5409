"""A paragraph that describes one run, for a paper's methods section."""

import re
from collections.abc import Mapping
from typing import Any

from akmboot.columns.encode import label_of
from akmboot.model.doubts import RULES, resting_moments
from akmboot.model.normalization import Normalization
from akmboot.results.wording import cluster_title, describe_relation, name_bias
from akmboot.spec.analysis import Disclosure
from akmboot.spec.checks import Checks
from akmboot.spec.decomposition import TWO_WAY, Decomposition
from akmboot.spec.design import Design, DesignBlock
from akmboot.spec.labels import Labels
from akmboot.spec.model import Model
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject

_WITHOUT = {
    "connected": "",
    "observation": " without any one observation",
    "match": " without any one worker-firm match",
    "worker": " without any one worker",
    "two_workers": " without any two workers",
    "cluster": " without any one cluster",
}


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def describe_sample(config: Mapping[str, Any]) -> str:
    """Returns what the selection keeps, from the config in run.json."""
    data, without = config["data"], _WITHOUT[config["sample"]["selection"]]
    if data.get("effects"):
        return (
            f"the largest set of observations in which all effects {'stay' if without else 'are'} identified{without}"
        )
    if not data["firm"]:
        return f"the observations whose effect stays identified{without}" if without else "all observations"
    return (
        f"the largest set of firms that stays connected{without}" if without else "the largest connected set of firms"
    )


def plural(effect: str, labels: Labels) -> str:
    """Returns what there is one of these effects for, such as "firms"."""
    word = labels.effects.get(effect, effect)
    return f"{word}s" if re.fullmatch(r"\w*[^\Wshxyz]", word) else f"{effect}s"


def name_effects(split: Decomposition) -> str:
    """Returns words like "worker, firm and job effects"."""
    return f"{_listed(list(map(split.shown, split.effects)))} effects"


def control_terms(design: Design, labels: Labels) -> list[str]:
    """Returns each control in a reader's words."""

    def describe(block: DesignBlock) -> str:
        if (term := block.polynomial) is None:
            return f"effects for {labels.joined(block.by)}"
        if term.degree == 1 and not block.by:
            return labels.column(term.column)
        flat = "" if term.flat_at is None else f" that is flat at {label_of(term.flat_at)}"
        by = f" for each level of {labels.joined(block.by)}" if block.by else ""
        return f"a polynomial of degree {term.degree} in {labels.column(term.column)}{flat}{by}"

    return list(map(describe, design.controls))


def _controls(design: Design, labels: Labels) -> str:
    if not (terms := control_terms(design, labels)):
        return ""
    treatment = (
        "The correction allows for the noise in their coefficients."
        if design.draws_controls
        else "They are fitted together with the effects and removed from the outcome before the correction."
    )
    treatment += " The noise in their coefficients leaves a negligible bias." * design.adds_controls_noise
    return f"The controls are {_listed(terms)}. {treatment}"


def _normalization(diagnostics: Mapping[str, Any], subject: Subject) -> str:
    if diagnostics["normalization"] is None:
        return ""
    found = Normalization(**diagnostics["normalization"])
    own, labels = subject.tables.decomposition, subject.labels
    resting, free = ([own.titles[name] for name in names] for names in resting_moments(found, own.effects))
    terms = _listed([labels.joined(term.split(",")) for term in found.terms])
    return (
        f"The data do not determine how the fit is split between the effects and the controls {terms}. We take "
        f"{RULES[found.rule]}. The estimates of {_listed([*resting, 'the shares'])} rest on this normalization, which "
        f"does not matter for {_listed(free)}."
    )


def describe_relations(subject: Subject, plan: Plan) -> list[str]:
    labels, relations = subject.labels, {} if subject.label else subject.tables.relations
    sentences = [
        f"The relation {labels.relations.get(name, name)} {describe_relation(relation, subject)}"
        for name, relation in relations.items()
    ]
    if sentences:
        sentences.append(
            "These covariances are corrected in the same way, with observed columns taken as independent of the errors."
        )
    if any(f"relations.{name}" in plan.links for name in relations):
        sentences.append("The errors of different models may be correlated within a cluster.")
    if any(relation.regress for relation in relations.values()):
        sentences.append("Corrected slopes solve the normal equations of the corrected covariance matrix.")
    for name, gap in subject.gaps.items():
        between = " and ".join(labels.models.get(each, each) for each in gap.between)
        sentences.append(
            f"The gap {name}, in mean firm effects between {between}, is split as in Card, Cardoso and Kline (2016), "
            "at the firms that are in both samples, with a mean effect of zero where "
            f"{' '.join(gap.zero_where.split())}."
        )
    return sentences


def _disclosure(rules: Disclosure) -> list[str]:
    least = {"observations": rules.min_rows, "workers": rules.min_workers, "firms": rules.min_firms}
    faults = [f"fewer than {count:,} {what}" for what, count in least.items() if count]
    faults += (
        [f"over {100 * rules.max_firm_share:g}% of their observations in one firm"] if rules.max_firm_share else []
    )
    return [
        f"Groups with {' or '.join(faults)} are suppressed." if faults else "",
        f"Counts are rounded to multiples of {rules.round_counts:,}." if rules.round_counts else "",
        f"Estimates are rounded to {rules.significant_digits} significant digits." if rules.significant_digits else "",
    ]


def _fallback(model: Model, diagnostics: Mapping[str, Any]) -> str:
    if not any((diagnostics["errors"]["fallback_share"] or {}).values()):
        return ""
    left_out = {
        "rows": "",
        "matches": "Where a mover lies wholly in one cluster, that mover's matches are the clusters. ",
        "worker": "A worker who lies wholly in one cluster is left out whole. ",
    }[diagnostics["errors"]["fallback"]]
    if not model.errors.like_movers:
        return "The errors of a worker who lies wholly in one cluster are taken to be independent."
    if diagnostics["stayers"] != "estimated":
        return f"{left_out}What a stayer's errors share stays in the worker effects, whose variance is an upper bound."
    fading = ", after allowing for the time between them as stayers' own residuals show" * bool(model.period)
    return f"{left_out}Two errors of a stayer are taken to have the covariance of two errors of a mover's job{fading}."


def _inference(subject: Subject, diagnostics: Mapping[str, Any]) -> list[str]:
    if subject.inference is None or subject.without_intervals:
        return []
    relations = subject.tables.relations.values()
    kind = "smoothed leave-out" if subject.inference.variances == "smoothed" else "split-sample"
    is_simple = diagnostics["errors"]["cluster"] in ("observation", "match") and subject.model.design.is_two_way
    weak = [TWO_WAY.titles[name] for name in diagnostics["inference"]["weakly_identified"] if is_simple]
    return [
        f"Standard errors follow Kline, Saggio and Sølvsten (2020), with {kind} estimates of the errors' variances. "
        "For groups and further moments their formula is evaluated by simulation."
        if is_simple
        else "Standard errors come from the formula of Kline, Saggio and Sølvsten (2020), which is evaluated by a wild "
        "bootstrap of each cluster's residuals.",
        "Ratios take the delta method, with the outcome's variance as given.",
        "Those of slopes also allow for the draw of firms, workers or groups, by a cluster-robust sandwich."
        * bool(subject.gradients or subject.inference.projections or any(own.regress for own in relations)),
        f"Intervals for {_listed(weak)} allow for one weakly identified direction." if weak else "",
        "Intervals reach as far as the case that stayers' errors have the variance of movers'."
        if diagnostics["stayers"] == "unknown"
        else "",
    ]


def _checks(checks: Checks | None) -> list[str]:
    if checks is None:
        return []
    return [
        "Checks of the model follow Card, Heining and Kline (2013)."
        * (checks.event_study or checks.residuals or checks.fit),
        "We check the correction by dropping movers at random, after Bonhomme et al. (2023)." * bool(checks.thinning),
    ]


def describe_method(subject: Subject, plan: Plan, info: Mapping[str, Any], counts: Mapping[str, Any]) -> str:
    """Takes a model's part of run.json, and the last line of its sample table."""
    config, data, model, diagnostics = plan.config, plan.config.data, subject.model, info["diagnostics"]
    labels, levels = config.labels, diagnostics["levels"]
    clustered = f", with errors clustered by {cluster_title(info, labels)}" if model.errors.kind.is_clustered else ""
    leverages = diagnostics["errors"]["leverages"]
    method = (
        "computed exactly"
        if config.correction.exact
        else f"estimated by the Rademacher bootstrap of Azkarate-Askasua and Zerecero (2024) with "
        f"{diagnostics['draws']:,} draws"
    )
    pooled = model.sample.pool_firms_below
    weighted = f", weighting by {labels.column(model.weight)}" if model.weight else ""
    at_firms = f", {counts['movers']:,} of them movers, at {counts['firms']:,} {plural('firm', labels)}"
    sentences = [
        f"We regress {labels.column(model.outcome)} on {name_effects(subject.tables.decomposition)}{weighted}.",
        f"A firm effect belongs to each {labels.joined(model.firm)}."
        if model.employer or ("models" in info and model.firm[1:])
        else "",
        *(
            f"There are {levels[name]:,} {labels.effects.get(name, name)} effects, by {labels.joined(own)}."
            if levels[name]  # The disclosure rules can round a count to zero.
            else f"The {labels.effects.get(name, name)} effects are by {labels.joined(own)}."
            for name, own in model.design.further.items()
        ),
        _controls(model.design, labels),
        f"The control {labels.joined(trend.split(','))} takes the trend that all employers share."
        if (trend := diagnostics["trend"])
        else "",
        _normalization(diagnostics, subject),
        "Spells are split at the calendar years." if data.spells else "",
        f"We keep the rows where {' '.join(data.where.split())}." if data.where else "",
        f"Each worker's job in a period is the one with the largest {labels.column(data.main_job)}."
        if data.main_job
        else "",
        f"We drop workers with a row where {' '.join(data.drop_workers_where.split())}."
        if data.drop_workers_where
        else "",
        f"This model has the rows where {' '.join(info['where'].split())}." if info.get("where") else "",
        f"Firms with fewer than {pooled:,} movers are pooled into one." if pooled else "",
        f"The sample is {describe_sample(info['config'])}"
        f"{', with movers only' if model.sample.stayers == 'drop' else ''}: {counts['rows']:,} observations of "
        f"{counts['workers']:,} {plural('worker', labels)}{at_firms if model.firm else ''}.",
        f"Each moment's {name_bias(bool(model.firm))} is {method}, under {model.errors.kind.description}{clustered}.",
        f"Leverages come from {leverages['draws']:,} random projections." if leverages and leverages["draws"] else "",
        _fallback(model, diagnostics),
        f"The outcome's centring is '{model.errors.center}'."
        if model.errors.kind.centers and model.errors.center != "mean"
        else "",
        "The moments of all groups come from this one fit." if config.groups else "",
        *describe_relations(subject, plan),
        *_inference(subject, diagnostics),
        *_checks(subject.checks),
        *_disclosure(config.disclosure),
        f"Computations use akmboot {info['versions']['akmboot']}"
        f"{'' if config.correction.exact else f' with seed {config.correction.seed}'}.",
    ]
    return " ".join(filter(None, sentences))
