"""Paragraphs that describe a run, for a paper's methods section."""

from collections.abc import Iterator

from akmboot.results.conditions import listed
from akmboot.results.record import ModelRecord, Record
from akmboot.results.settings import model_settings, normalizations, relation_settings, sentences
from akmboot.results.wording import decomposition_titles, name_effects, plural, relation_label, zero_in_words
from akmboot.spec.classes import BY_CLASSES
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.labels import capital
from akmboot.spec.top_coding import ALL_PERIODS


def _inference(model: ModelRecord, run: Record) -> Iterator[str]:
    config, table = run.config, run.by_model("decomposition")[model.name]
    if config.inference is None or not table["se"].count():
        return
    if model.design.is_two_way and model.errors.cluster in ("observation", "match"):
        kind = "smoothed leave-out" if config.inference.variances == "smoothed" else "split-sample"
        yield (
            f"Standard errors follow Kline, Saggio and Sølvsten (2020), with {kind} estimates of the "
            "errors' variances. "
            "For groups and further moments their formula is evaluated by simulation."
        )
        titles = decomposition_titles(run.decomposition)
        if weak := [titles[name].lower() for name in model.found.weakly_identified]:
            yield f"Intervals for the {listed(weak)} allow for one weakly identified direction."
    else:
        yield (
            "Standard errors come from the formula of Kline, Saggio and Sølvsten (2020), which is evaluated by a wild "
            "bootstrap of each cluster's residuals."
        )
    yield "Ratios take the delta method, with the outcome's variance as given."
    if config.gradients or config.inference.projections or any(own.regress for own in config.relations.values()):
        yield "Those of slopes also allow for the draw of firms, workers or groups, by a cluster-robust sandwich."
    if model.found.stayers == "unknown":
        yield "Intervals reach as far as the case that stayers' errors have the variance of movers'."


def _imputation(model: ModelRecord, run: Record) -> Iterator[str]:
    options, table, labels = run.config.data.top_coded, run.by_model("top_coded").get(model.name), run.labels
    if options is None or table is None:
        return
    yield f"A wage counts as top-coded if {run.condition(options.where)}."
    for line in table.filter(period=ALL_PERIODS).drop_nulls().iter_rows(named=True):
        yield (
            f"That holds for {line['share_censored']:.1%} of the observations, and {line['share_always_censored']:.1%} "
            "of the workers are always top-coded. Their effects rest on the normal distribution's tail alone."
        )
    further = list(map(labels.column, (*options.by, *options.covariates)))
    if options.method == "tobit":
        groups = listed(
            [*[labels.column(run.config.data.period or "")] * bool(run.config.data.period), *further[: len(options.by)]]
        )
        yield (
            f"The Tobit models{f' are by {groups}, and' * bool(groups)} have "
            f"{listed(['the numeric controls', *further[len(options.by) :]])} as covariates. The second adds the "
            "worker's and the coworkers' leave-out means of the first one's wages."
        )
    else:
        yield (
            "They are drawn by a Gibbs sampler in which worker, firm and match effects and the errors are normal, and "
            f"the worker effect's mean is linear in the worker's means of {listed(['the controls', *further])} and "
            "depends on the worker's firms."
        )
    if run.config.inference or run.config.gaps:
        yield (
            f"Estimates use one imputation. Standard errors add the variance over {options.imputations} of them, "
            "following Rubin (1987)."
        )


def _of_model(model: ModelRecord, run: Record) -> Iterator[str]:
    split, counts = (
        Decomposition(list(model.effects), run.labels.effects),
        run.by_model("sample")[model.name].row(-1, named=True),
    )
    lead = f"{capital(run.labels.model(model.name))}. " if model.name else ""
    yield f"{lead}We regress {run.labels.column(model.outcome)} on {name_effects(split)}."
    yield from sentences((own for own in model_settings(model, run) if own.title != "Outcome"), all_of_them=True)
    yield from _imputation(model, run)
    yield from normalizations(model, run)
    at_firms = f", {counts['movers']:,} of them movers, at {counts['firms']:,} {plural('firm', split)}"
    yield (
        f"The estimation sample has {counts['rows']:,} observations of {counts['workers']:,} {plural('worker', split)}"
        f"{at_firms * ('firm' in model.effects)}."
    )
    yield from (
        f"There are {count:,} {split.shown(name)} effects." for name, count in model.found.levels.items() if count
    )
    yield from _inference(model, run)


def _of_relations(run: Record) -> Iterator[str]:
    config, labels = run.config, run.labels
    for name, relation in config.relations.items():
        among = listed(list(map(labels.variable, relation.of)))
        yield f"{relation_label(name, relation, labels)}: these moments are over the observations that have {among}."
        yield from sentences(relation_settings(relation, run))
    if config.relations:
        yield (
            "These covariances are corrected in the same way, with observed columns taken as independent of the errors."
        )
        yield "The errors of different models may be correlated within a cluster." * run.has_models
    if any(relation.regress for relation in config.relations.values()):
        yield "Corrected slopes solve the normal equations of the corrected covariance matrix."
    for gap in config.gaps.values():
        yield (
            f"The gap in mean firm effects between {listed(list(map(labels.model, gap.between)))} is split as in Card, "
            "Cardoso and Kline (2016), at the firms that are in both samples, with a mean effect of zero where "
            f"{zero_in_words(gap, labels, run.condition)}."
        )


def _of_the_run(run: Record) -> Iterator[str]:
    checks, rules = run.config.checks, run.config.disclosure
    yield "The moments of all groups come from one fit." * bool(run.config.groups)
    if checks and (checks.event_study or checks.residuals or checks.fit):
        yield "Checks of the model follow Card, Heining and Kline (2013)."
    if set(run.config.comparisons) & set(BY_CLASSES):
        yield "Grouped and correlated random effects follow Bonhomme et al. (2023), with classes of firms from k-means."
    if checks and checks.thinning:
        yield "We check the correction by dropping movers at random, after Bonhomme et al. (2023)."
    least = {"observations": rules.min_rows, "workers": rules.min_workers, "firms": rules.min_firms}
    faults = [f"fewer than {count:,} {what}" for what, count in least.items() if count]
    faults += [f"over {100 * share:g}% of their observations in one firm" for share in [rules.max_firm_share] if share]
    if faults:
        yield (
            f"Results that rest on {' or '.join(faults)} are suppressed, and so are others from which they "
            "would follow."
        )
    if rules.round_counts:
        yield f"Counts are rounded to multiples of {rules.round_counts:,}."
    if rules.significant_digits:
        yield f"Estimates are rounded to {rules.significant_digits} significant digits."
    yield f"Computations use akmboot {run.version}."


def describe_methods(run: Record) -> list[str]:
    """Returns a paragraph for each model, one for any relations and gaps, and one for the rest."""
    paragraphs = [*(_of_model(model, run) for model in run.models), _of_relations(run), _of_the_run(run)]
    return [text for own in paragraphs if (text := " ".join(filter(None, own)))]
