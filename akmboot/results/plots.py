"""Drawing the figures, at the width of a journal page and in colours that survive greyscale."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from typing import Any

import matplotlib.style
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator, PercentFormatter

from akmboot.kernels.jit import Floats
from akmboot.panel.encode import label_of
from akmboot.results.wording import ESTIMATE_TITLES, MOMENT_TITLES, PART_TITLES, SIZE_TITLES, group_titles

MAIN_PANELS = ("var_worker", "var_firm", "cov_worker_firm", "corr_worker_firm")
_PARTS = {"worker": "var_worker", "firm": "var_firm", "sorting": "cov_worker_firm", "residual": "var_residual"}
PROFILE_MOMENTS = (*MAIN_PANELS, "var_residual", *(f"share_{part}" for part in _PARTS))

WIDTH, _DPI, _LONGEST_LABEL = 6.5, 200, 24
_COLOURS = {"plugin": "#999999", "corrected": "#005a9c"}
LINES: dict[str, dict[str, Any]] = {
    "plugin": {"linestyle": "--", "color": "#777777"},
    "corrected": {"color": "#005a9c"},
}
_PART_COLOURS = {"worker": "#54458c", "firm": "#e69f00", "sorting": "#2f9e77", "residual": "#d9d9d9"}
_STYLE = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # Both come with Matplotlib. The first is far quicker to embed.
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
    "text.parse_math": False,  # A label may hold dollar signs.
}


def render(draw: Callable[[Canvas, pl.DataFrame], None], table: pl.DataFrame) -> dict[str, bytes]:
    """By file ending."""
    files = {}
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(canvas := Canvas(layout="constrained"), table)
        for ending, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
            canvas.savefig(file := io.BytesIO(), format=ending, dpi=_DPI, metadata=metadata)
            canvas.set_layout_engine("none")  # It is done, and it is half of the time.
            files[ending] = file.getvalue()
    return files


def _values(table: pl.DataFrame, moment: str, estimate: str) -> Floats:
    return table.filter(pl.col("moment") == moment)[estimate].to_numpy()


def _short(label: str) -> str:
    label = "".join(letter if letter.isprintable() else " " for letter in label)
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"


def line_styles() -> Iterator[dict[str, Any]]:
    """For any number of curves, each unlike the last in both colour and dash."""
    colours, dashes = (
        ("#005a9c", "#e69f00", "#2f9e77", "#54458c", "#c8452d", "#56b4e9"),
        ("-", (0, (4, 1.5)), ":", "-."),
    )
    return ({"color": colour, "linestyle": dash} for colour, dash in zip(cycle(colours), cycle(dashes), strict=False))


def shared_legend(canvas: Canvas, *panels: Axes) -> None:
    handles = [handle for panel in panels for handle in panel.get_legend_handles_labels()[0]]
    canvas.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 7), columnspacing=1.5)


def _paired_bars(panel: Axes, labels: Sequence[str], values: dict[str, Floats], title: str) -> None:
    for offset, (estimate, numbers) in zip((-0.19, 0.19), values.items(), strict=True):
        places, lengths = np.arange(len(labels)) + offset, np.nan_to_num(numbers)
        panel.barh(places, lengths, 0.36, color=_COLOURS[estimate], label=ESTIMATE_TITLES[estimate])
        for place, length, number in zip(places, lengths, numbers, strict=True):
            text = "n/a" if np.isnan(number) else f"{number:.3g}" if abs(number) < 1e-3 else f"{number:#.3g}"
            panel.annotate(text, (max(length, 0), place), (2, 0), textcoords="offset points", va="center", size=8)
    every = np.nan_to_num(np.r_[0.0, *values.values()])
    panel.set_xlim(every.min(), every.max() + 0.42 * (np.ptp(every) or 1))
    panel.set(title=title, xticks=[], ylim=(len(labels) - 0.5, -0.5))
    panel.set_yticks(range(len(labels)), list(map(_short, labels)))
    panel.tick_params(left=False)
    panel.spines[["left", "bottom"]].set_visible(False)
    panel.axvline(0, color="black", linewidth=0.6, clip_on=False)


def _levels(table: pl.DataFrame, estimate: str) -> dict[str, Floats]:
    return {part: _values(table, name, estimate) * (1 + (part == "sorting")) for part, name in _PARTS.items()}


def whole(canvas: Canvas, table: pl.DataFrame) -> None:
    canvas.set_size_inches(WIDTH, 2.3)
    panels = canvas.subplot_mosaic(
        [["parts", "correlation"], ["parts", "."]], width_ratios=(2, 1), height_ratios=(1, 3)
    )
    labels = ["var(worker)", "var(firm)", "2 cov(worker, firm)", "var(residual)"]
    parts = {estimate: np.concatenate(list(_levels(table, estimate).values())) for estimate in _COLOURS}
    _paired_bars(panels["parts"], labels, parts, "Parts of var(y)")
    correlation = {estimate: _values(table, "corr_worker_firm", estimate) for estimate in _COLOURS}
    _paired_bars(panels["correlation"], [""], correlation, MOMENT_TITLES["corr_worker_firm"])
    shared_legend(canvas, panels["parts"])


def few_groups(canvas: Canvas, table: pl.DataFrame) -> None:
    labels = group_titles(table.filter(moment=MAIN_PANELS[0]))
    canvas.set_size_inches(WIDTH, 0.65 + 0.4 * len(labels))
    panels = canvas.subplots(1, len(MAIN_PANELS), sharey=True)
    for panel, moment in zip(panels, MAIN_PANELS, strict=True):
        _paired_bars(panel, labels, {name: _values(table, moment, name) for name in _COLOURS}, MOMENT_TITLES[moment])
    shared_legend(canvas, panels[0])


def binned_scatter(canvas: Canvas, table: pl.DataFrame, title: str) -> None:
    parts = table.partition_by("against", maintain_order=True)
    canvas.set_size_inches(WIDTH, 2.3 * len(parts))
    for row, part in zip(canvas.subplots(len(parts), 2, sharey=True, squeeze=False), parts, strict=True):
        against, x = part["against"][0], part["x"].to_numpy()
        for panel, estimate in zip(row, _COLOURS, strict=True):
            slope, se, intercept = (part[f"{estimate}_{name}"][0] for name in ("slope", "se", "intercept"))
            panel.plot(x, part[estimate].to_numpy(), "o", markersize=3.5, color=LINES[estimate]["color"])
            panel.set(title=ESTIMATE_TITLES[estimate], xlabel=SIZE_TITLES.get(against, against))
            if slope is not None:
                panel.plot(x, intercept + slope * x, color="black", linewidth=0.9)
                panel.set_title(f"slope {slope:#.3g} ({se:#.2g})", loc="right", size=9)
        row[0].set_ylabel(title)


def _along(panels: Sequence[Axes], table: pl.DataFrame) -> Floats:
    """Sets the horizontal axes up, and gives each group's place on them. Numbers keep their distances."""
    keys = table.filter(moment=table["moment"][0]).to_series()
    places = keys.cast(pl.Float64).to_numpy() if keys.dtype.is_numeric() else np.arange(float(len(keys)))
    step = -(-len(keys) // 8)
    for panel in panels:
        panel.set_xlabel(keys.name)
        panel.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
        if keys.dtype.is_numeric():
            panel.xaxis.set_major_locator(MaxNLocator(5, integer=bool(np.all(places % 1 == 0)), steps=[1, 2, 5, 10]))
            panel.ticklabel_format(useOffset=False)
        else:
            labels = [_short(label_of(key)) for key in keys.gather_every(step)]
            panel.set_xticks(places[::step], labels, rotation=45, ha="right", rotation_mode="anchor")
    return places


def _both_lines(panel: Axes, x: Floats, table: pl.DataFrame, moment: str, title: str) -> None:
    for estimate, look in LINES.items():
        values, marker = _values(table, moment, estimate), "o" if len(x) < 15 else ""
        panel.plot(x, values, label=ESTIMATE_TITLES[estimate], marker=marker, markersize=2.5, **look)
    if "ci_low" in table.columns and np.isfinite(low := _values(table, moment, "ci_low")).any():
        high, colour = _values(table, moment, "ci_high"), _COLOURS["corrected"]
        panel.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
        known = np.r_[False, np.isfinite(low), False]
        alone = known[1:-1] & ~known[:-2] & ~known[2:]  # A band cannot show these.
        panel.vlines(x[alone], low[alone], high[alone], color=colour, alpha=0.3)
    panel.set_title(title)


def _stack(panel: Axes, x: Floats, parts: dict[str, Floats], title: str) -> None:
    half = np.diff(x).min() * (0.5 if len(x) > 15 else 0.4)
    edges, above, below = np.c_[x - half, x + half].ravel(), np.zeros(len(x)), np.zeros(len(x))
    touching = np.r_[np.diff(x) <= 2.001 * half, False]
    for part, values in parts.items():
        values = np.nan_to_num(values)
        base = np.where(values < 0, below, above)
        # One shape for all bars of a part, with nothing between the bars, draws far faster than a patch for each.
        top, bottom = (np.c_[level, level * touching].ravel()[:-1] for level in (base + values, base))
        panel.stairs(top, edges, baseline=bottom, fill=True, color=_PART_COLOURS[part], label=PART_TITLES[part])
        above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
    panel.axhline(0, color="black", linewidth=0.6)
    panel.set_title(title)


def profile(canvas: Canvas, table: pl.DataFrame) -> None:
    canvas.set_size_inches(WIDTH, 4.4)
    panels = canvas.subplots(2, 3).ravel()
    x = _along(panels, table)
    for letter, panel, moment in zip("abcd", panels, MAIN_PANELS, strict=False):
        _both_lines(panel, x, table, moment, f"({letter}) {MOMENT_TITLES[moment]}")
    _stack(panels[4], x, _levels(table, "corrected"), "(e) Parts of var(y)")
    _stack(panels[5], x, {part: _values(table, f"share_{part}", "corrected") for part in _PARTS}, "(f) Shares")
    panels[5].yaxis.set_major_formatter(PercentFormatter(1, 0))
    shared_legend(canvas, panels[0], panels[4])


def outcome_shares(canvas: Canvas, table: pl.DataFrame) -> None:
    canvas.set_size_inches(WIDTH, 4.2)
    panels = canvas.subplots(2, 4, sharey=True).ravel()
    panels[-1].remove()
    x = _along(panels[:-1], table)
    for panel, (part, title) in zip(panels, PART_TITLES.items(), strict=False):
        panel.axhline(0, color="black", linewidth=0.4)
        _both_lines(panel, x, table, f"outcome_share_{part}", title)
        panel.yaxis.set_major_formatter(PercentFormatter(1, 0))
    shared_legend(canvas, panels[0])
