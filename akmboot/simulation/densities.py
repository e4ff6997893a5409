"""The distribution of each estimator's errors over the replications."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from akmboot.exhibits.plots import LINES, grid, line_styles, shared_legend
from akmboot.simulation.summary import ESTIMATES
from akmboot.spec.analysis import MODEL_COLUMN
from akmboot.spec.decomposition import Decomposition

_POINTS = 120
_SCHEMA = {"specification": pl.String, "estimate": pl.String, "moment": pl.String, "error": float, "density": float}


def error_densities(replications: pl.DataFrame) -> pl.DataFrame:
    """Returns the first model's kernel densities, by Silverman's rule. The plug-in is the first specification's."""
    parts, first = [pl.DataFrame(schema=_SCHEMA)], replications["specification"][0]
    if MODEL_COLUMN in replications.columns:
        replications = replications.filter(pl.col(MODEL_COLUMN) == replications[MODEL_COLUMN][0])
    for (name, moment), table in replications.group_by("specification", "moment", maintain_order=True):
        for estimate in ESTIMATES[name != first :]:
            errors = (table[estimate] - table["truth"]).drop_nulls().to_numpy()
            if len(errors) < 3 or not (spread := min(errors.std(), np.ptp(np.percentile(errors, [25, 75])) / 1.34)):
                continue
            width, (low, high) = 0.9 * spread * len(errors) ** -0.2, np.percentile(errors, [0.5, 99.5])
            grid = np.linspace(low - 3 * width, high + 3 * width, _POINTS)
            density = [np.exp(-0.5 * ((at - errors) / width) ** 2).mean() / width / np.sqrt(2 * np.pi) for at in grid]
            parts.append(pl.DataFrame(dict(zip(_SCHEMA, (name, estimate, moment, grid, density), strict=True))))
    return pl.concat(parts)


def draw_densities(canvas: Canvas, table: pl.DataFrame, own: Decomposition) -> None:
    styles = dict(zip(table["specification"].unique(maintain_order=True), line_styles(), strict=False))
    panels = grid(canvas, len(own.main), 2 + (len(own.main) > 4), 1.95)
    for panel, moment in zip(panels, own.main, strict=True):
        panel.axvline(0, color="black", linewidth=0.6)
        for (name, estimate), curve in table.filter(moment=moment).group_by(
            "specification", "estimate", maintain_order=True
        ):
            label = "Plug-in" if estimate == "plugin" else name if len(styles) > 1 else "Corrected"
            look = (LINES["plugin"] if estimate == "plugin" else styles[name]) | {"label": label}
            panel.plot(curve["error"], curve["density"], **look)
        panel.set(title=own.titles[moment], xlabel="Estimate less truth", yticks=[], ylim=(0, None))
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))  # Labels like −0.0025 are wide.
        panel.spines["left"].set_visible(False)
    shared_legend(canvas, panels[:2][-1])
