"""The one description of a run's settings. Tables' rows, their notes and the methods paragraph all use it."""

from collections.abc import Iterable, Iterator
from pathlib import PureWindowsPath
from typing import NamedTuple

from akmboot.columns.encode import label_of
from akmboot.model.doubts import RULES, resting_moments
from akmboot.results.conditions import listed
from akmboot.results.record import ModelRecord, Record
from akmboot.results.wording import ReadersLabels, decomposition_titles, name_bias
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.design import EFFECT_NAMES, DesignBlock
from akmboot.spec.labels import capital
from akmboot.spec.pairs import Relation
from akmboot.spec.variables import Control, Effect, Other

_WITHOUT = {
    "connected": "",
    "observation": " without any one observation",
    "match": " without any one worker-firm match",
    "worker": " without any one worker",
    "two_workers": " without any two workers",
    "cluster": " without any one cluster",
}
_LEFT_OUT = {"connected": "nothing", "two_workers": "two workers"}
_DEGREES = {2: "quadratic", 3: "cubic", 4: "quartic"}
_RULES = {"independent": "independent", "like_movers": "like movers'", "bounded": "bounded"}
_FALLBACKS = {
    "matches": "Where a mover lies wholly in one cluster, that mover's matches are the clusters.",
    "worker": "A worker who lies wholly in one cluster is left out whole.",
}

OF_THE_CORRECTION = ("Estimator", "Stayers' errors", "Controls' noise corrected", "Outcome's centring")
"""The settings that mean nothing to a table of least-squares estimates."""


class Setting(NamedTuple):
    """A table gives a setting a row if its columns differ in it, and otherwise its sentence, if that `is_noted`."""

    title: str
    value: str
    sentence: str = ""
    is_noted: bool = True
    otherwise: str | None = None
    """Its value for a column that lacks it. With None, it means nothing there."""
    control: str = ""
    """For a control, its words within the one sentence that lists them all."""


def _optional(title: str, value: str | None, sentence: str, usual: str = "none") -> Iterator[Setting]:
    """Yields a setting if it has a value, with that value in its sentence."""
    if value:
        yield Setting(title, value, sentence.format(value), otherwise=usual)


def _one_line(formula: str) -> str:
    return " ".join(formula.split())


def top_coding_sentence(model: ModelRecord, run: Record) -> str:
    options = run.config.data.top_coded
    if options is None or model.found.top_coded == "ignored":
        return "Wages are censored at a ceiling and are not imputed, so the effects' variances are too small."
    if options.method == "tobit":
        return "Top-coded wages are imputed by two-step Tobit models, as in Card, Heining and Kline (2013)."
    return "Top-coded wages are imputed under the model itself, with normal effects and errors."


def _rows(model: ModelRecord, run: Record) -> Iterator[Setting]:
    data, labels = run.config.data, run.labels
    yield Setting("Data", ", ".join(PureWindowsPath(path).name for own in data.file_sets for path, _ in own.entries))
    if spells := data.spells:
        counted = [spells.since and f"from {spells.since}", spells.until and f"up to {spells.until}"]
        words = ", ".join(filter(None, [spells.where and run.condition(spells.where), *counted]))
        sentence = f"Spells{f' ({words})' * bool(words)} are split at the calendar {data.spell_unit}s."
        yield Setting("Spells", words or "all", sentence, is_noted=bool(spells.where), otherwise="none")
    yield from (Setting(f"Definition of {labels.column(name)}", _one_line(own)) for name, own in data.derive.items())
    yield from _optional("Restriction", data.where and run.condition(data.where), "The data are restricted to: {}.")
    main_job = data.main_job and labels.column(data.main_job)
    yield from _optional("Main job by", main_job, "A worker's job in each period is the one with the largest {}.")
    dropped = data.drop_workers_where and run.condition(data.drop_workers_where)
    yield from _optional("Workers dropped", dropped, "Workers are dropped if any of their observations has: {}.")
    yield from _optional("Subsample", model.where and run.condition(model.where), "The subsample is: {}.", "all")
    if state := model.found.top_coded:
        method = data.top_coded.method if data.top_coded and state == "imputed" else None
        value = {"model": "imputed", "tobit": "imputed by Tobit", None: "left censored"}[method]
        yield Setting("Top-coded wages", value, top_coding_sentence(model, run), otherwise="none")


def _control(block: DesignBlock, labels: ReadersLabels) -> Setting:
    if (term := block.polynomial) is None:
        title = words = f"{labels.joined(block.by)} effects"
    else:
        title = words = labels.column(term.column)
        if term.degree > 1:
            title = f"{_DEGREES.get(term.degree, f'polynomial of degree {term.degree}')} in {title}"
            words = f"a {title}"
        by = f" by {labels.joined(block.by)}" if block.by else ""
        flat = "" if term.flat_at is None else f" (flat at {label_of(term.flat_at)})"
        title, words = title + by + flat, words + by + flat
    return Setting(capital(title), "yes", otherwise="no", control=words)


def _regression(model: ModelRecord, run: Record) -> Iterator[Setting]:
    labels, design = run.labels, model.design
    outcome = labels.column(model.outcome)
    yield Setting("Outcome", outcome, f"The outcome is {outcome}.")
    for name, columns in model.effects.items():
        title, by = f"{capital(labels.effect(name))} effects", labels.joined(columns)
        is_plain = by == labels.effect(name) or (name in EFFECT_NAMES and len(columns) == 1)
        yield Setting(f"{title} by", by, "" if is_plain else f"{title} are by {by}.", otherwise="none")
    yield from _optional("Weights", model.weight and labels.column(model.weight), "Observations are weighted by {}.")
    yield from (_control(block, labels) for block in design.controls)
    if design.draws_controls:
        sentence = "The correction allows for the noise in the controls' coefficients."
        yield Setting("Controls' noise corrected", "yes", sentence, otherwise="no")
    elif design.controls:
        sentence = "The controls are fitted with the effects, and removed from the outcome before the correction."
        yield Setting("Controls' noise corrected", "no", sentence, is_noted=False, otherwise="no")
    if found := model.found.normalization:
        yield Setting("Collinear controls", found.rule.replace("_", " "), otherwise="none")


def _selection(model: ModelRecord) -> Iterator[Setting]:
    options, rule = model.sample, model.sample.selection or "connected"
    without = _WITHOUT[rule]
    if model.design.further:
        kept = (
            f"the largest set of observations in which all effects {'stay' if without else 'are'} identified{without}"
        )
    elif not model.design.has_firms:
        kept = f"the observations whose effect stays identified{without}" if without else "all observations"
    else:
        kept = f"the largest set of firms that {'stays' if without else 'is'} connected{without}"
    pooled = options.pool_firms_below and f"{options.pool_firms_below:,} movers"
    yield from _optional("Firms pooled below", pooled or None, "Firms with fewer than {} are pooled into one.")
    yield Setting("Connected without", _LEFT_OUT.get(rule, rule), f"The sample is {kept}.")
    if options.stayers == "drop":
        yield Setting("Stayers", "dropped", "Stayers are dropped.", otherwise="kept")


def cluster_words(model: ModelRecord, labels: ReadersLabels) -> str:
    cluster = model.errors.cluster
    return (
        "none"
        if not model.errors.kind.is_clustered
        else cluster
        if isinstance(cluster, str)
        else labels.joined(cluster)
    )


def _correction(model: ModelRecord, run: Record) -> Iterator[Setting]:
    errors, found, cluster = model.errors, model.found, cluster_words(model, run.labels)
    yield Setting("Estimator", errors.kind.title, f"The correction rests on {errors.kind.description}.")
    yield Setting("Clustered by", cluster, f"Errors are clustered by {cluster}." * errors.kind.is_clustered)
    if errors.kind.centers and errors.center != "mean":
        centring = {"none": "none", "kss": "as in KSS"}[errors.center]
        yield Setting("Outcome's centring", centring, f"The outcome's centring is {centring}.", otherwise="mean")
    if found.has_fallback and found.fallback in _FALLBACKS:
        yield Setting("Workers in one cluster", "", _FALLBACKS[found.fallback], is_noted=False)
    if found.has_fallback and model.sample.stayers == "keep":
        sentence = {
            "independent": "The errors of a worker who never moves are taken to be independent.",
            "like_movers": "The errors of a worker who never moves are taken to be as correlated as in a mover's job.",
            "bounded": "What a stayer's errors share stays in the worker effects, whose variance is an upper bound.",
        }
        yield Setting("Stayers' errors", _RULES[model.stayers_rule], sentence[model.stayers_rule])
    bias = name_bias(model.design.has_firms)
    if found.draws:
        method = "estimated by the Rademacher bootstrap of Azkarate-Askasua and Zerecero (2024)"
        is_found = run.config.correction.finds_its_draws
        said = f"The {bias} is {method} with {'up to ' * is_found}{found.draws:,} draws."
        yield Setting("Bootstrap draws", "as needed" if is_found else f"{found.draws:,}", said, is_noted=False)
        yield Setting("Seed", str(seed := run.config.correction.seed), f"The seed is {seed}.", is_noted=False)
    else:
        yield Setting("Bootstrap draws", "exact", f"The {bias} is computed exactly.", is_noted=False)
    if draws := found.leverage_draws:
        value = f"{draws:,}" if run.config.correction.leverage_draws else "as needed"
        yield Setting("Leverage draws", value, f"Leverages come from {draws:,} random projections.", False)
    if inference := run.config.inference:
        yield Setting("Errors' variances", inference.variances.replace("_", " "))


def model_settings(model: ModelRecord, run: Record) -> list[Setting]:
    """Returns all that can make one model's results differ from another's."""
    return [*_rows(model, run), *_regression(model, run), *_selection(model), *_correction(model, run)]


def relation_settings(relation: Relation, run: Record) -> Iterator[Setting]:
    labels = run.labels
    for name in relation.of:
        variable, words = run.config.variables.get(name, Effect(name)), labels.variable(name)
        if variable.mean_by or (variable.at and name not in labels.variables) or isinstance(variable, Control | Other):
            definition = variable.title(labels)
            yield Setting(capital(words), definition, f"{capital(words)} is {definition}.")
    where = relation.where and run.condition(relation.where)
    yield from _optional("Moments restricted to", where, "The moments are restricted to: {}.", "all")
    weight = relation.weight and labels.column(relation.weight)
    yield from _optional("Moments weighted by", weight, "The moments are weighted by {}.", "as the fit")
    yield from _optional("Counted once", labels.joined(relation.per), "Each {} counts once.", "observation")


def sentences(settings: Iterable[Setting], *, all_of_them: bool = False) -> list[str]:
    """Returns the sentences for a table's notes, or for a methods paragraph. The controls share one."""
    settings = list(settings)
    controls = [setting.control for setting in settings if setting.control]
    together = f"The controls include {listed(controls)}."
    said = (together if own.control else own.sentence for own in settings if own.is_noted or all_of_them)
    return list(dict.fromkeys(filter(None, said)))


def normalizations(model: ModelRecord, run: Record, *, of_workers: bool = True) -> Iterator[str]:
    """Yields a sentence for each choice that the data do not make, with the moments that rest on it.

    Where a profile is flat matters only to a table that has moments `of_workers`, or of the controls.
    """
    labels, design = run.labels, model.design
    worker, firm = labels.effect("worker"), labels.effect("firm")
    flat = (block.polynomial for block in design.controls if block.polynomial and of_workers)
    for column in dict.fromkeys(term.column for term in flat if term.flat_at is not None):
        yield (
            f"The point at which the profile in {labels.column(column)} is flat is a normalization. All moments of "
            f"the {worker} effects and of the controls, the variance net of controls and the shares rest on it."
        )
    if found := model.found.normalization:
        titles = decomposition_titles(Decomposition(list(model.effects), labels.effects))
        resting, free = (
            [f"the {titles[name][0].lower()}{titles[name][1:]}" for name in names]
            for names in resting_moments(found, list(model.effects))
        )
        terms = listed([labels.joined(term.split(",")) for term in found.terms])
        yield (
            f"The data do not determine how the fit is split between the effects and the controls for {terms}; it is "
            f"normalized by {RULES[found.rule]}. On that rest the variance net of controls, "
            f"{listed([*resting[1:], 'the shares'])}, but not {listed(free)}."
        )
    if trend := model.found.trend:
        yield (
            f"The control for {labels.joined(trend.split(','))} takes the trend that all employers share, a "
            f"normalization on which all moments of the {firm} effects rest."
        )
