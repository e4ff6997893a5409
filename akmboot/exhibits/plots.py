"""Drawing the figures, at the width of a journal page and in colours that survive greyscale."""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from string import ascii_lowercase
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure as Canvas
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator, PercentFormatter

from akmboot.columns.encode import label_of
from akmboot.kernels.jit import Floats
from akmboot.results.layout import decimals_for, marked, typeset
from akmboot.results.wording import ESTIMATE_TITLES, bounds_in
from akmboot.spec.decomposition import Decomposition

WIDTH, _DPI, _LONGEST_LABEL = 6.5, 200, 24
_COLOURS = {"plugin": "#999999", "corrected": "#005a9c"}
LINES: dict[str, dict[str, Any]] = {
    "plugin": {"linestyle": "--", "color": "#777777"},
    "corrected": {"color": "#005a9c"},
}
_PART_COLOURS = {"worker": "#54458c", "firm": "#e69f00", "sorting": "#2f9e77", "residual": "#d9d9d9"}
_MORE_COLOURS = ("#c8452d", "#56b4e9", "#f0e442", "#8c6d31", "#cc79a7", "#1b1b1b", "#9fd4a3")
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


@dataclass(frozen=True)
class Figure:
    name: str
    caption: str
    table: pl.DataFrame
    draw: Callable[[Canvas, pl.DataFrame], None]


class Bars(NamedTuple):
    """Holds one bar of each pair. NaN stands for a value or an interval that does not exist."""

    title: str
    colour: str
    values: Floats
    interval: Floats | None = None
    """Its lower ends, and then its upper ones."""
    bounds: Sequence[str | None] = ()


def render(draw: Callable[[Canvas, pl.DataFrame], None], table: pl.DataFrame) -> dict[str, bytes]:
    """By file ending."""
    files = {}
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(canvas := Canvas(layout=(layout := ConstrainedLayoutEngine()), dpi=_DPI), table)
        FigureCanvasAgg(canvas)
        layout.execute(canvas)
        canvas.set_layout_engine(None)  # With any engine, each file would be drawn twice.
        for ending, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
            canvas.savefig(file := io.BytesIO(), format=ending, metadata=metadata)
            files[ending] = file.getvalue()
    return files


def _values(table: pl.DataFrame, moment: str, estimate: str) -> Floats:
    return table.filter(pl.col("moment") == moment)[estimate].to_numpy()


def wrapped(label: str, width: int = _LONGEST_LABEL) -> str:
    """Returns a label in one or two lines. A longer one loses its middle, as labels often differ at their ends."""
    label = " ".join("".join(letter if letter.isprintable() else " " for letter in label).split())
    lines = textwrap.wrap(label, width)
    return "\n".join(lines if len(lines) < 3 else [f"{lines[0]}…", label[-width:].split(" ", 1)[-1]])


def number(value: float, decimals: int, bound: str | None = None) -> str:
    return "n/a" if np.isnan(value) else typeset(marked(f"{value:z,.{decimals}f}", bound))


def line_styles() -> Iterator[dict[str, Any]]:
    """For any number of curves, each unlike the last in both colour and dash."""
    colours, dashes = (
        ("#005a9c", "#e69f00", "#2f9e77", "#54458c", "#c8452d", "#56b4e9"),
        ("-", (0, (4, 1.5)), ":", "-."),
    )
    return ({"color": colour, "linestyle": dash} for colour, dash in zip(cycle(colours), cycle(dashes), strict=False))


def shared_legend(canvas: Canvas, *panels: Axes, columns: int = 7) -> None:
    if handles := [handle for panel in panels for handle in panel.get_legend_handles_labels()[0]]:
        canvas.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), columns), columnspacing=1.1)


def paired_bars(
    panel: Axes,
    labels: Sequence[str],
    pair: Sequence[Bars],
    title: str,
    room: float = 0.25,
    decimals: int | None = None,
) -> None:
    """Draws one or two bars for each label, with their values. `room` is the share of the axis that those need."""
    decimals = decimals_for(np.concatenate([own.values for own in pair])) if decimals is None else decimals
    every = [0.0]
    for offset, own in zip((-0.19, 0.19) if len(pair) > 1 else (0.0,), pair, strict=True):
        places, lengths = np.arange(len(labels)) + offset, np.nan_to_num(own.values)
        panel.barh(places, lengths, 0.36, color=own.colour, label=own.title)
        low, high = (
            (lengths, lengths) if own.interval is None else np.where(np.isnan(own.interval), lengths, own.interval)
        )
        if (known := high > low).any():
            ends: dict[str, Any] = {"xerr": (high - low)[known] / 2, "capsize": 2, "elinewidth": 0.8, "capthick": 0.8}
            panel.errorbar((low + high)[known] / 2, places[known], fmt="none", ecolor="black", clip_on=False, **ends)
        every += [*low, *high, *lengths]
        for index, end in enumerate(np.maximum(np.maximum(high, lengths), 0)):
            text = number(own.values[index], decimals, own.bounds[index] if own.bounds else None)
            panel.annotate(text, (end, places[index]), (3, 0), textcoords="offset points", va="center_baseline", size=8)
    panel.set_xlim(min(every), max(every) + room / (1 - room) * (np.ptp(every) or 1))
    panel.set(title=title, xticks=[], ylim=(len(labels) - 0.5, -0.5))
    panel.set_yticks(range(len(labels)), list(map(wrapped, labels)))
    panel.tick_params(left=False)
    panel.spines[["left", "bottom"]].set_visible(False)
    panel.axvline(0, color="black", linewidth=0.6, clip_on=False)


def _estimates(lines: pl.DataFrame, times: Any = 1) -> list[Bars]:
    """Returns the plug-in and the corrected bars of these lines of a table."""
    plugin, corrected = (
        Bars(ESTIMATE_TITLES[name], own, lines[name].to_numpy() * times) for name, own in _COLOURS.items()
    )
    interval = lines["ci_low", "ci_high"].to_numpy().T * times if "ci_low" in lines.columns else None
    return [
        plugin,
        corrected._replace(interval=interval, bounds=() if (own := bounds_in(lines)) is None else own.to_list()),
    ]


def grid(canvas: Canvas, count: int, columns: int, height: float, **options: Any) -> list[Axes]:
    """Returns so many panels in even rows of up to `columns`, each row this high."""
    rows = -(-count // columns)
    canvas.set_size_inches(WIDTH, 0.3 + rows * height)
    panels = list(canvas.subplots(rows, -(-count // rows), squeeze=False, **options).ravel())
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def whole(canvas: Canvas, table: pl.DataFrame, own: Decomposition) -> None:
    parts, correlations = own.parts.values(), [name for name in own.headline if name.startswith("corr_")]
    canvas.set_size_inches(WIDTH, 0.7 + 0.4 * len(parts))
    mosaic: Any = [["parts", "correlation"], ["parts", "."]] if correlations else [["parts", "."], ["parts", "."]]
    heights = len(correlations) or 1, len(parts) - len(correlations)
    panels = canvas.subplot_mosaic(mosaic, width_ratios=(2, 1), height_ratios=heights)
    labels = ["2 " * (part.times > 1) + own.titles[part.moment] for part in parts]
    lines = pl.concat(table.filter(moment=part.moment) for part in parts)
    paired_bars(
        panels["parts"],
        labels,
        _estimates(lines, np.array([part.times for part in parts])),
        "Parts of the variance",
        0.17,
    )
    if correlations:
        bars, titles = (
            _estimates(table.filter(pl.col("moment").is_in(correlations))),
            [own.titles[name] for name in correlations],
        )
        labels, title = ([each[5:-1] for each in titles], "Correlations") if titles[1:] else ([""], titles[0])
        paired_bars(panels["correlation"], labels, bars, title, 0.3)
    shared_legend(canvas, panels["parts"])


def few_groups(canvas: Canvas, table: pl.DataFrame, labels: Sequence[str], own: Decomposition) -> None:
    panels = grid(canvas, len(own.main), 4, 0.35 + 0.4 * len(labels), sharey=True)
    of_variances = decimals_for(np.nan_to_num(_values(table, f"var_{own.effects[:2][-1]}", "plugin")))
    for panel, moment in zip(panels, own.main, strict=True):
        decimals = None if moment.startswith("corr_") else of_variances
        paired_bars(panel, labels, _estimates(table.filter(moment=moment)), own.titles[moment], 0.36, decimals)
    shared_legend(canvas, panels[0])


def binned_scatter(canvas: Canvas, table: pl.DataFrame, title: str, labels: dict[str, str]) -> None:
    parts = table.partition_by("against", maintain_order=True)
    canvas.set_size_inches(WIDTH, 2.3 * len(parts))
    for row, part in zip(canvas.subplots(len(parts), 2, sharey=True, squeeze=False), parts, strict=True):
        against, x = part["against"][0], part["x"].to_numpy()
        for panel, estimate in zip(row, _COLOURS, strict=True):
            slope, se, intercept = (part[f"{estimate}_{name}"][0] for name in ("slope", "se", "intercept"))
            panel.plot(x, part[estimate].to_numpy(), "o", markersize=3.5, color=LINES[estimate]["color"])
            panel.set(title=ESTIMATE_TITLES[estimate], xlabel=wrapped(labels[against], 50))
            if slope is not None:
                panel.plot(x, intercept + slope * x, color="black", linewidth=0.9)
                decimals = decimals_for([part[f"{name}_slope"][0] or 0.0 for name in _COLOURS])
                decimals = max(decimals, decimals_for([se], 1) if se else 0)
                panel.set_title(f"slope {number(slope, decimals)} ({number(se, decimals)})", loc="right", size=9)
        row[0].set_ylabel(wrapped(title, 36))


def _along(panels: Sequence[Axes], table: pl.DataFrame, label: str) -> Floats:
    """Sets the horizontal axes up, and gives each group's place on them. Numbers keep their distances."""
    keys = table.filter(moment=table["moment"][0]).to_series()
    places = keys.cast(pl.Float64).to_numpy() if keys.dtype.is_numeric() else np.arange(float(len(keys)))
    step = -(-len(keys) // 8)
    for panel in panels:
        panel.set_xlabel(wrapped(label, 28))
        panel.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
        if keys.dtype.is_numeric():
            panel.xaxis.set_major_locator(MaxNLocator(5, integer=bool(np.all(places % 1 == 0)), steps=[1, 2, 5, 10]))
            panel.ticklabel_format(useOffset=False)
        else:
            labels = [wrapped(label_of(key)) for key in keys.gather_every(step)]
            panel.set_xticks(places[::step], labels, rotation=45, ha="right", rotation_mode="anchor")
    return places


def both_lines(panel: Axes, x: Floats, table: pl.DataFrame, moment: str, title: str) -> None:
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


def _stack(panel: Axes, x: Floats, own: Decomposition, parts: Sequence[Floats], title: str) -> None:
    half = np.diff(x).min() * (0.5 if len(x) > 15 else 0.4)
    edges, above, below = np.c_[x - half, x + half].ravel(), np.zeros(len(x)), np.zeros(len(x))
    touching = np.r_[np.diff(x) <= 2.001 * half, False]
    spare = cycle(_MORE_COLOURS)
    for (name, part), values in zip(own.parts.items(), map(np.nan_to_num, parts), strict=True):
        base = np.where(values < 0, below, above)
        # One shape for all bars of a part, with nothing between the bars, draws far faster than a patch for each.
        top, bottom = (np.c_[level, level * touching].ravel()[:-1] for level in (base + values, base))
        panel.stairs(
            top, edges, baseline=bottom, fill=True, color=_PART_COLOURS.get(name) or next(spare), label=part.title
        )
        above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
    panel.axhline(0, color="black", linewidth=0.6)
    panel.set_title(title)


def profile(canvas: Canvas, table: pl.DataFrame, label: str, own: Decomposition) -> None:
    *lines, levels, shares = panels = grid(canvas, len(own.main) + 2, 3, 2.05)
    x, letters = _along(panels, table, label), (f"({letter})" for letter in ascii_lowercase)
    for panel, moment in zip(lines, own.main, strict=True):
        both_lines(panel, x, table, moment, f"{next(letters)} {own.titles[moment]}")
    parts = [part.times * _values(table, part.moment, "corrected") for part in own.parts.values()]
    _stack(levels, x, own, parts, f"{next(letters)} Parts of the variance")
    _stack(
        shares, x, own, [_values(table, f"share_{name}", "corrected") for name in own.parts], f"{next(letters)} Shares"
    )
    shares.yaxis.set_major_formatter(PercentFormatter(1, 0))
    shared_legend(canvas, panels[0], shares, columns=7 if len(own.parts) < 6 else 4)


def outcome_shares(canvas: Canvas, table: pl.DataFrame, label: str, own: Decomposition) -> None:
    panels = grid(canvas, len(own.outcome_parts), 4, 1.95, sharey=True)
    x = _along(panels, table, label)
    for panel, (name, part) in zip(panels, own.outcome_parts.items(), strict=True):
        panel.axhline(0, color="black", linewidth=0.4)
        both_lines(panel, x, table, f"outcome_share_{name}", part.title)
        panel.yaxis.set_major_formatter(PercentFormatter(1, 0))
    shared_legend(canvas, panels[0])


def means(
    canvas: Canvas, table: pl.DataFrame, panels: Sequence[Mapping[str, str]], against: str | None, label: str
) -> None:
    """Draws means against the mean of this name, or else along the groups. Each panel has its means' titles."""
    axes = grid(canvas, len(panels), 3, 2.4 if len(panels) > 1 else 3.2)
    x = _values(table, against, "corrected") if against else _along(axes, table, label)
    for panel, titles in zip(axes, panels, strict=True):
        for (moment, title), style, marker in zip(titles.items(), line_styles(), cycle("os^v"), strict=False):
            look = style | {"linestyle": ""} if against else style
            panel.plot(
                x, _values(table, moment, "corrected"), marker=marker, markersize=3, label=wrapped(title, 40), **look
            )
            if "ci_low" in table.columns:
                ends = _values(table, moment, "ci_low"), _values(table, moment, "ci_high")
                panel.vlines(x, *ends, linewidth=0.8, color=style["color"])
        panel.set_xlabel(wrapped(label, 40))
        if len(titles) > 1:
            panel.legend()
        else:
            panel.set_title(wrapped(min(titles.values()), 90 // min(len(panels), 3)))
