"""Which figures a run gets, and the numbers in each. `plots` draws them from those numbers alone."""

from collections.abc import Mapping
from functools import partial

import polars as pl

from akmboot.exhibits import plots
from akmboot.exhibits.plots import Figure
from akmboot.results.gradients import ESTIMATES, Points, bin_points
from akmboot.results.wording import (
    BOUND_NOTE,
    ReadersLabels,
    against_label,
    bounds_in,
    decomposition_titles,
    group_labels,
    grouping_label,
    key_columns,
    key_label,
    relation_titles,
    twice_the_covariance,
)
from akmboot.runtime.messages import Messages
from akmboot.spec.analysis import BOUND_COLUMN, TOTAL_COLUMN, GroupControls, Profile, Report
from akmboot.spec.config import Config
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.groups import Split, key_name
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable
from akmboot.spec.variables import Column as ColumnVariable
from akmboot.spec.variables import effect_of
from akmboot.tables.kind import Column
from akmboot.tables.release import rounded

_FEW_GROUPS, _MOST_IN_PROFILE = 8, 500


def _only(table: pl.DataFrame, moments: tuple[str, ...]) -> pl.DataFrame:
    interval, marks = ["ci_low", "ci_high"] * ("se" in table.columns), bounds_in(table)
    columns = [*key_columns(table), "moment", *ESTIMATES, *interval, *([] if marks is None else [marks.name])]
    return table.filter(pl.col("moment").is_in(moments))[columns]


def _explained(caption: str, table: pl.DataFrame, subject: Subject, interval: str = "Whiskers") -> str:
    """Returns the caption with a word on any intervals and bounds among the table's values."""
    if subject.inference and table["ci_low"].count():
        caption += f" {interval} show {100 * subject.inference.level:g}% confidence intervals."
    return caption if (marks := bounds_in(table)) is None or not marks.count() else f"{caption} {BOUND_NOTE}"


def _bars(
    name: str, shown: str, table: pl.DataFrame, labels: list[str], own: Decomposition, subject: Subject
) -> Figure:
    caption = _explained(f"{shown}, before and after the correction.", table, subject)
    return Figure(name, caption, table, partial(plots.few_groups, labels=labels, own=own))


def _gradient(name: str, points: list[Points], slopes: pl.DataFrame, report: Report, subject: Subject) -> Figure:
    gradient, own = subject.gradients[name], slopes.filter(gradient=name)
    own = own.with_columns(se=pl.coalesce(TOTAL_COLUMN, "se")) if subject.inference else own
    table = pl.concat(bin_points(some, report.bins) for some in points if len(some.x))
    for estimate in ESTIMATES:
        line = own.filter(estimate=estimate).select(
            "against", pl.col("slope", "se", "intercept").name.prefix(f"{estimate}_")
        )
        table = table.join(line, on="against", maintain_order="left")
    title, labels = subject.tables[gradient.table].moments[gradient.moment].title, subject.labels
    title += f" in {labels.relations.get(gradient.relation, gradient.relation)}" if gradient.relation else ""
    by = grouping_label(gradient.grouping, subject.tables.groups[gradient.grouping], labels)
    caption = (
        f"{title} across the groups by {by}. Each point is the mean of a bin of groups. The line is "
        "fitted to the groups themselves, and its slope's standard error is in parentheses."
    )
    if gradient.is_pooled:
        caption += " Each group's ratio is linearized around the mean moments of its fifth of the groups."
    if gradient.controls != GroupControls():
        caption += " Both axes are net of the controls, with their means added back."
    caption += f" {BOUND_NOTE}" * any(some.is_biased for some in points)
    axes = {against: against_label(against, labels) for against in gradient.against}
    draw = partial(plots.binned_scatter, title=title, labels=axes)
    columns = {column.name: Column("", is_label=not column.dtype.is_float()) for column in table}
    return Figure(f"figure_gradient_{name}", caption, rounded(table, columns, subject.disclosure), draw)


def _within(profile: Profile, table: pl.DataFrame) -> pl.DataFrame:
    key = table.to_series()
    kept = key.is_not_null()
    if key.dtype.is_numeric():
        kept &= True if profile.first is None else key >= profile.first
        kept &= True if profile.last is None else key <= profile.last
    return table.filter(kept)


def _means(
    declared: MomentTable, table: pl.DataFrame, profile: Profile | None, subject: Subject, config: Config
) -> list[Figure]:
    """Returns a binned scatter of a table's means against one of them, or else their profile if one is asked for.

    Means of one kind of effect share a panel, as those of two models do.
    """
    if not (declared.grouping and declared.means and len(declared.keys) == 1):
        return []
    (key,), labels = declared.keys, ReadersLabels.of(config)
    variables = {name: declared.variables[min(next(declared.pairs([name])).variables)] for name in declared.means}
    is_cut = isinstance(key, Split) and key.is_cut
    against = next((name for name, own in variables.items() if is_cut and own == ColumnVariable(key_name(key))), None)
    if relation := declared.declared_as:
        titles = relation_titles(config.relations[relation], labels)
    else:
        titles = decomposition_titles(subject.tables.decomposition)
    panels: dict[str, dict[str, str]] = {}
    for name in (name for name in declared.means if name != against):
        panels.setdefault(effect_of(variables[name]) or name, {})[name] = titles[name]
    table = _within(profile or Profile(declared.grouping), _only(table, tuple(declared.means))).drop("plugin")
    if not ((against or profile) and panels and 1 < table.to_series().n_unique() <= _MOST_IN_PROFILE):
        return []
    caption = f"Means by {key_label(key, labels)}. Effects are measured from their means in their model's whole sample."
    caption = _explained(caption, table.drop(BOUND_COLUMN, strict=False), subject)
    axis = capital(key_label(key_name(key) if against else key, labels))
    draw = partial(plots.means, panels=list(panels.values()), against=against, label=axis)
    return [Figure(f"figure_means_{declared.name}", caption, table, draw)]


def _profiles(profile: Profile, table: pl.DataFrame, subject: Subject, messages: Messages) -> list[Figure]:
    name = profile.grouping
    if not table.to_series().dtype.is_numeric() and (profile.first, profile.last) != (None, None):
        messages.warn(f"In report.profiles, first and last are ignored for {name}, whose groups are not numbers.")
    table = _within(profile, table)
    if not 1 < (count := table.to_series().n_unique()) <= _MOST_IN_PROFILE:
        messages.warn(f"There is no profile of {name}: it needs 2 to {_MOST_IN_PROFILE} groups, and has {count:,}.")
        return []
    label = key_label(subject.tables.groups[name][0], subject.labels)
    caption = (
        f"The decomposition by {label}. The last two panels stack the corrected parts"
        f"{twice_the_covariance(subject.tables.decomposition.effects)}. Negative parts lie below zero."
    )
    model = subject.tables.decomposition
    drawn = (*model.main, *(part.moment for part in model.parts.values()), *(f"share_{name}" for name in model.parts))
    kinds = {
        "profile": (caption, drawn, plots.profile),
        "shares": (
            f"Shares of the outcome's whole variance, controls included, by {label}.",
            tuple(f"outcome_share_{name}" for name in model.outcome_parts),
            plots.outcome_shares,
        ),
    }
    return [
        Figure(
            f"figure_{kind}_{name}",
            _explained(text, own, subject, "Bands"),
            own,
            partial(draw, label=capital(label), own=model),
        )
        for kind, (text, moments, draw) in kinds.items()
        if (own := _only(table, moments)).height
    ]


def models_figure(decomposition: pl.DataFrame, plan: Plan) -> Figure:
    """Draws the moments of the worker and firm effects, as far as all models have those."""
    labels = [plan.config.labels.models.get(name, name) for name in plan.models]
    effects = [
        name for name in EFFECT_NAMES if all(name in subject.model.design.effects for subject in plan.models.values())
    ]
    shared = Decomposition(effects, plan.config.labels.effects)
    table = _only(decomposition, shared.main)
    return _bars("figure_decomposition", "The models, each on its own sample", table, labels, shared, plan.across)


def choose_figures(
    tables: Mapping[str, pl.DataFrame],
    points: Mapping[str, list[Points]],
    config: Config,
    subject: Subject,
    messages: Messages,
) -> list[Figure]:
    if (report := config.report) is None:
        return []
    drawn = {name: some for name, some in points.items() if any(len(one.x) for one in some)}
    figures = [_gradient(name, some, tables["gradients"], report, subject) for name, some in drawn.items()]
    profiles = {profile.grouping: profile for profile in report.profiles}
    for name, declared in subject.published.items():
        figures += _means(declared, tables[name], profiles.get(declared.grouping or ""), subject, config)
    if subject.name is None:  # The other figures are each model's own.
        return figures
    model = subject.tables.decomposition
    whole = _only(tables["decomposition"], (*model.headline, "var_residual"))
    caption = _explained("The whole sample, before and after the correction.", whole, subject)
    figures.insert(0, Figure("figure_decomposition", caption, whole, partial(plots.whole, own=model)))
    for name in subject.tables.groups:
        table = tables[f"by_{name}"]
        if name in profiles:
            figures += _profiles(profiles[name], table, subject, messages)
        elif 0 < table.height <= _FEW_GROUPS * len(subject.tables[f"by_{name}"].reported):
            own, keys = _only(table, model.main), subject.tables.groups[name]
            labels = group_labels(own.filter(moment=model.main[0]), keys, subject.labels)
            shown = f"The groups by {grouping_label(name, keys, subject.labels)}"
            figures.append(_bars(f"figure_by_{name}", shown, own, labels, model, subject))
    return figures
