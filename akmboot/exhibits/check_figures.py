"""The figures of the checks. Each caption says what would speak against the model, and what these data show."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from akmboot.checks.event_study import QUARTILES
from akmboot.checks.residuals import DECILES
from akmboot.exhibits import plots
from akmboot.exhibits.plots import Bars, Figure
from akmboot.results.layout import decimals_for
from akmboot.results.wording import FIT_TITLES
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.subject import Subject

_ORIGINS: dict[int, dict[str, Any]] = {1: {"color": "#c8452d", "linestyle": "--"}, QUARTILES: {"color": "#005a9c"}}
_MARKERS = "vso^"
_AROUND = np.array([[0.05, 0.04], [-0.05, -0.04], [0.07, 0], [-0.07, 0], [0, 0.05], [0, -0.05]])
_FAINT = 0.1
"""Mean residuals get a full colour only from this share of the outcome's standard deviation on, so noise stays pale."""


def _paths(panel: Axes, table: pl.DataFrame, outcome: str) -> None:
    for origin, destination in product(_ORIGINS, range(1, QUARTILES + 1)):
        if (path := table.filter(origin=origin, destination=destination)).height:
            look: dict[str, Any] = _ORIGINS[origin] | {
                "marker": _MARKERS[destination - 1],
                "markersize": 3.5,
                "linewidth": 1,
            }
            panel.plot(path["time"], path["outcome"], label=f"{origin} to {destination}", **look)
    panel.axvline(-0.5, color="black", linewidth=0.5, linestyle=":")
    panel.set(title="(a) Around a move", xlabel="Periods since the move", ylabel=plots.wrapped(outcome, 40))
    panel.set_xticks(table["time"].drop_nulls().unique().sort())


def _gains_and_losses(panel: Axes, pairs: pl.DataFrame) -> None:
    up, down = pairs["up"].to_numpy(), pairs["down"].to_numpy()
    between = (pairs["low"] < pairs["high"]).to_numpy()
    for chosen, face in ((between, "black"), (~between, "white")):
        panel.plot(up[chosen], down[chosen], "o", markersize=4, color="black", markerfacecolor=face)
    least, most = min(0, *up, *-down), max(0, *up, *-down)
    ends = np.array([least, most]) + 0.14 * ((most - least) or 1) * np.array([-1, 1])
    named, taken = pairs.filter(between), list(np.c_[up, down])
    for (low, high), point in zip(named["low", "high"].rows(), named["up", "down"].to_numpy(), strict=True):
        # Of the places around a point, its name takes the one that is furthest from all points and names.
        places = point + np.ptp(ends) * _AROUND
        room = (np.abs(places[:, None] - taken) * [1, 1.7]).max(axis=2).min(axis=1) / np.ptp(ends)
        is_on_line = np.abs(places.sum(axis=1)) < 0.05 * np.ptp(ends)
        taken.append(place := places[np.argmax(np.minimum(room, 0.085) - 0.03 * is_on_line)])
        panel.text(place[0], place[1], f"{low}–{high}", size=8, ha="center", va="center_baseline")
    panel.plot(ends, -ends, color="#777777", linewidth=0.8, linestyle="--", zorder=0)
    panel.set(xlim=ends, ylim=-ends[::-1], title="(b) Gains against losses")
    panel.set(xlabel="Change on moving up", ylabel="Change on moving down")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def _draw_event_study(canvas: Canvas, table: pl.DataFrame, outcome: str) -> None:
    canvas.set_size_inches(plots.WIDTH, 3.4)
    panels = canvas.subplots(1, 1 + ("up" in table.columns), squeeze=False)[0]
    _paths(panels[0], table, outcome)
    if panels[1:].size:
        _gains_and_losses(panels[1], table.drop_nulls("up"))
    plots.shared_legend(canvas, panels[0], columns=8)


def _event_study(paths: pl.DataFrame, symmetry: pl.DataFrame | None, subject: Subject) -> Figure:
    net_of = " and ".join(
        ["controls"] * bool(subject.model.design.controls) + ["further effects"] * bool(subject.model.design.further)
    )
    outcome = subject.labels.heading(subject.model.outcome) + f", net of {net_of}" * bool(net_of)
    caption = (
        "Event study of movers, after Card, Heining and Kline (2013). Panel (a) shows the mean outcome of those who "
        "leave the lowest or the highest quartile of coworker wages, by the quartile that they join. Paths that slope "
        "differently before the move would speak against the model."
    )
    if symmetry is not None:
        whole = symmetry.row(-1, named=True)
        decimals = decimals_for([whole["se"]], 2)
        caption += (
            " Panel (b) sets the change on moving up between two quartiles against the change on moving down. Hollow "
            "points are moves within a quartile. Points above the line would speak against the model too: workers "
            "would gain whichever way they move, as when they move for a better match. Here movers gain "
            f"{whole['excess']:z.{decimals}f} more than the firm effects predict (standard error "
            f"{whole['se']:.{decimals}f}; {whole['moves']:,} moves)."
        )
    table = paths if symmetry is None else pl.concat([paths, symmetry.drop_nulls("up")], how="diagonal")
    return Figure("figure_check_event_study", caption, table, partial(_draw_event_study, outcome=outcome))


def _is_far(table: pl.DataFrame) -> pl.Series:
    return ((table["residual"].abs() > 2 * table["se"]) & (table["se"] > 1e-12)).fill_null(False)


def _draw_residuals(canvas: Canvas, table: pl.DataFrame, spread: float) -> None:
    canvas.set_size_inches(plots.WIDTH, 3.3)
    panel, values, edges = canvas.subplots(), table["residual"].to_numpy(), np.arange(DECILES + 1) + 0.5
    grid = np.full((DECILES, DECILES), np.nan)
    grid[table["worker_decile"].to_numpy() - 1, table["firm_decile"].to_numpy() - 1] = values
    limit = max(np.abs(values).max(), _FAINT * spread)
    panel.pcolormesh(edges, edges, grid, cmap="RdBu_r", vmin=-1.6 * limit, vmax=1.6 * limit, ec="white", lw=0.5)
    decimals = decimals_for([limit], 2)
    for (worker, firm, value), is_far in zip(table[:, :3].iter_rows(), _is_far(table), strict=True):
        text = plots.number(value, decimals) + "*" * is_far
        panel.text(firm, worker, text, ha="center", va="center_baseline", size=8, in_layout=False)
    ticks = range(1, DECILES + 1)
    panel.set(xticks=ticks, yticks=ticks, xlabel="Decile of the firm effect", ylabel="Decile of the worker effect")
    panel.tick_params(length=0)
    panel.spines[:].set_visible(False)


def _residuals(table: pl.DataFrame, variance: float) -> Figure:
    caption = (
        "Mean residuals by decile of the estimated effects. If the effects add up, all are near zero. A pattern would "
        "speak against the model, such as positive means in two opposite corners when high-wage workers gain more "
        "from high-wage firms. A star marks a mean that is more than two standard errors from zero, as up to one in "
        f"twenty is by chance. Here {_is_far(table).sum()} of {table.height} are."
    )
    return Figure("figure_check_residuals", caption, table, partial(_draw_residuals, spread=variance**0.5))


def _draw_fit(canvas: Canvas, table: pl.DataFrame) -> None:
    canvas.set_size_inches(plots.WIDTH, 1.9)
    panels = canvas.subplot_mosaic([["r2", "rmse"], ["r2", "."]], width_ratios=(3, 2), height_ratios=(1, 1.25))
    shares, colours = ["r2", "adjusted_r2", "corrected_r2"], ("#005a9c", "#999999")
    for panel, names, title in (
        (panels["r2"], shares, "Share explained"),
        (panels["rmse"], ["rmse"], FIT_TITLES["rmse"]),
    ):
        models = zip(table["effects"], colours, table[names].to_numpy(), strict=False)
        bars = [Bars(FIT_TITLES[name], colour, values) for name, colour, values in models]
        plots.paired_bars(panel, [FIT_TITLES[name] * (name != "rmse") for name in names], bars, title)
    plots.shared_legend(canvas, panels["r2"])


def _fit(table: pl.DataFrame, subject: Subject) -> Figure:
    if not subject.model.design.has_firms:
        caption = "The fit of the model. The corrected R-squared uses the corrected variance of the residual."
        return Figure("figure_check_fit", caption, table, _draw_fit)
    caption = (
        "The fit of worker and firm effects, beside that of an effect for each match. The corrected R-squared uses the "
        "corrected variance of the residual. A much better adjusted fit of the match effects would speak against the "
        "model, as pay would then depend on the pair. That biases the effects if workers move on it, which the event "
        "study can show."
    )
    caption += " Both models have the further effects too." * bool(subject.model.design.further)
    if not table["adjusted_r2"].has_nulls():
        first, second = table["adjusted_r2"]
        caption += f" Here match effects add {second - first:z.3f} to the adjusted R-squared."
    return Figure("figure_check_fit", caption, table, _draw_fit)


def _draw_thinning(canvas: Canvas, table: pl.DataFrame, own: Decomposition) -> None:
    panels, shares = plots.grid(canvas, len(own.main), 4, 2.0), table["share"].unique().sort().to_numpy()
    corrected, error = pl.col("corrected"), 2 * pl.col("drift_se")
    table = table.with_columns(ci_low=corrected - error, ci_high=corrected + error)
    for panel, moment in zip(panels, own.main, strict=True):
        plots.both_lines(panel, shares, table, moment, own.titles[moment])
        ticks = shares[::-1][:: -(-len(shares) // 5)]
        panel.set_xticks(ticks, [f"{100 * share:g}" for share in ticks])
        panel.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        panel.set_xlabel(f"{'Movers' if 'firm' in own.effects else 'Clusters'} kept (%)")
    plots.shared_legend(canvas, panels[0])


def _thinning(table: pl.DataFrame, own: Decomposition) -> Figure:
    least, most = table.row(0, named=True), table.row(-1, named=True)
    if "firm" in own.effects:
        dropped, at_firms = "movers", f" at {least['firms']:,} firms"
        change = f"{most['movers_per_firm']:.1f} movers per firm to {least['movers_per_firm']:.1f}"
    else:
        dropped, at_firms = "clusters of rows", ""
        change = f"{most['rows_per_worker']:.1f} rows per {own.shown('worker')} to {least['rows_per_worker']:.1f}"
    caption = (
        f"The moments as {dropped} are dropped at random, after Bonhomme et al. (2023): from {change}. All points "
        f"describe the same {least['rows']:,} rows{at_firms}, so the true moments do not change. The plug-in "
        "ones drift as their bias grows. Corrected ones that drift with them would speak against the assumption on "
        "the errors, such as too fine a cluster."
    )
    if least["repeats"] > 1:
        caption += f" Points and counts are means over {least['repeats']} lotteries."
    if table["drift_se"].count():
        caption += f" The band is two standard errors, over those, of the distance from the value with all {dropped}."
    return Figure("figure_check_thinning", caption, table, partial(_draw_thinning, own=own))


def _draw_classes(canvas: Canvas, table: pl.DataFrame, outcome: str) -> None:
    canvas.set_size_inches(plots.WIDTH, 3.4)
    panel = canvas.subplots()
    for own, look in zip(table.partition_by("worker_group", maintain_order=True), plots.line_styles(), strict=False):
        x, mean, reach = own["firm_class"], own["outcome"], 2 * own["se"].fill_null(0)
        panel.plot(x, mean, marker="o", markersize=3, label=f"Quintile {own['worker_group'][0]}", **look)
        panel.vlines(x, mean - reach, mean + reach, color=look["color"], linewidth=0.7)
    panel.set(xlabel="Class of the firm, in the order of mean wages", ylabel=plots.wrapped(outcome, 50))
    panel.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    plots.shared_legend(canvas, panel)


def _classes(table: pl.DataFrame, subject: Subject) -> Figure:
    caption = (
        "Movers' mean wages by the class of the firm, and by the quintile of their wages in other jobs, after "
        "Bonhomme, Lamadon and Manresa (2019). Whiskers are two standard errors. If the effects add up, the lines are "
        "about parallel. Lines that fan out would speak against the model: high-wage workers would gain more from "
        "high-wage firms."
    )
    outcome = f"{subject.labels.heading(subject.model.outcome)}, net of controls and of its mean"
    return Figure("figure_check_classes", caption, table, partial(_draw_classes, outcome=outcome))


def check_figures(tables: Mapping[str, pl.DataFrame], subject: Subject) -> list[Figure]:
    makers: dict[str, Callable[[pl.DataFrame], Figure]] = {
        "check_event_study": lambda own: _event_study(own, tables.get("check_symmetry"), subject),
        "check_residuals": lambda own: _residuals(own, tables["decomposition"]["plugin"][0]),
        "check_fit": partial(_fit, subject=subject),
        "check_classes": partial(_classes, subject=subject),
        "check_thinning": partial(_thinning, own=subject.tables.decomposition),
    }
    return [make(tables[name]) for name, make in makers.items() if name in tables]
