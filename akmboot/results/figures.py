"""Which figures a run gets, and the numbers in each. `plots` draws them from those numbers alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import polars as pl
from matplotlib.figure import Figure as Canvas

from akmboot.config.analysis import Profile, Report
from akmboot.config.schema import Config
from akmboot.execution.runtime import Runtime
from akmboot.moments.registry import OUTCOME_SHARES
from akmboot.results import plots
from akmboot.results.disclosure import rounded
from akmboot.results.gradients import ESTIMATES, Points, bin_points
from akmboot.results.wording import gradient_title, key_columns

_FEW_GROUPS, _MOST_IN_PROFILE = 8, 500


@dataclass(frozen=True)
class Figure:
    name: str
    caption: str
    table: pl.DataFrame
    draw: Callable[[Canvas, pl.DataFrame], None]


def _only(table: pl.DataFrame, moments: tuple[str, ...]) -> pl.DataFrame:
    interval = ["ci_low", "ci_high"] * ("se" in table.columns)
    return table.filter(pl.col("moment").is_in(moments))[[*key_columns(table), "moment", *ESTIMATES, *interval]]


def _gradient(name: str, points: list[Points], slopes: pl.DataFrame, report: Report, config: Config) -> Figure:
    gradient, own = config.gradients[name], slopes.filter(gradient=name)
    table = pl.concat(bin_points(some, report.bins) for some in points if len(some.x))
    for estimate in ESTIMATES:
        line = own.filter(estimate=estimate).select(
            "against", pl.col("slope", "se", "intercept").name.prefix(f"{estimate}_")
        )
        table = table.join(line, on="against", maintain_order="left")
    title = gradient_title(gradient, config)
    caption = (
        f"{title} across the groups of {gradient.grouping}. Each point is the mean of a bin of groups. The line is "
        "fitted to the groups themselves, and its slope's standard error is in brackets."
    )
    table = rounded(table, config.disclosure)
    return Figure(f"figure_gradient_{name}", caption, table, partial(plots.binned_scatter, title=title))


def _profiles(profile: Profile, table: pl.DataFrame, runtime: Runtime) -> list[Figure]:
    name, key = profile.grouping, table.to_series()
    kept = key.is_not_null()
    if key.dtype.is_numeric():
        kept &= True if profile.first is None else key >= profile.first
        kept &= True if profile.last is None else key <= profile.last
    elif (profile.first, profile.last) != (None, None):
        runtime.warn(f"In report.profiles, first and last are ignored for {name}, whose groups are not numbers.")
    table = table.filter(kept)
    if not 1 < (count := table.to_series().n_unique()) <= _MOST_IN_PROFILE:
        runtime.warn(f"There is no profile of {name}: it needs 2 to {_MOST_IN_PROFILE} groups, and has {count:,}.")
        return []
    caption = (
        f"The decomposition by {key.name}. Panels (e) and (f) stack the corrected parts; sorting is twice the "
        "covariance, and negative parts lie below zero."
    )
    if "se" in table.columns and table["se"].count():
        caption += " The bands are each group's own confidence interval."
    figures = [Figure(f"figure_profile_{name}", caption, _only(table, plots.PROFILE_MOMENTS), plots.profile)]
    if (shares := _only(table, tuple(OUTCOME_SHARES))).height:
        caption = f"Shares of the whole variance of the outcome, controls included, by {key.name}."
        figures.append(Figure(f"figure_shares_{name}", caption, shares, plots.outcome_shares))
    return figures


def models_figure(decomposition: pl.DataFrame) -> Figure:
    caption = "The models, each on its own sample, before and after the correction."
    return Figure("figure_decomposition", caption, _only(decomposition, plots.MAIN_PANELS), plots.few_groups)


def choose_figures(
    tables: Mapping[str, pl.DataFrame], points: Mapping[str, list[Points]], config: Config, runtime: Runtime
) -> list[Figure]:
    report = config.report or Report()
    drawn = {name: some for name, some in points.items() if any(len(one.x) for one in some)}
    figures = [_gradient(name, some, tables["gradients"], report, config) for name, some in drawn.items()]
    if config.models:  # The other figures are each model's own.
        return figures
    whole = _only(tables["decomposition"], (*plots.MAIN_PANELS, "var_residual"))
    figures.insert(
        0, Figure("figure_decomposition", "The whole sample, before and after the correction.", whole, plots.whole)
    )
    profiles = {profile.grouping: profile for profile in report.profiles}
    for name in config.groups:
        table = tables[f"by_{name}"]
        if name in profiles:
            figures += _profiles(profiles[name], table, runtime)
        elif 0 < table.height <= _FEW_GROUPS * len(config.moment_names):
            caption = f"The groups of {name}, before and after the correction."
            figures.append(Figure(f"figure_by_{name}", caption, _only(table, plots.MAIN_PANELS), plots.few_groups))
    return figures
