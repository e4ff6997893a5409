"""Andrews, Gill, Schank and Upward (2008)."""

import numpy as np
import polars as pl
from studies import MAIN, TITLES, mean_and_error

MOMENTS = (*MAIN, "corr_worker_firm")
SIZES = {6: (4650, 650), 8: (6458, 724), 10: (8262, 743), 12: (10078, 745), 14: (12027, 778)}
"""Their workers and firms for each mean size of a firm."""


def _table(page, redraw, plugin_bias, corrected_bias):
    """The published biases are by moment and size."""
    sizes = list(SIZES)[: page.size(5, 1)]
    studies = [
        page.study(f"size_{size}", "andrews", 1000, simulation__andrews__mean_size=size, montecarlo__redraw=redraw)
        for size in sizes
    ]
    rows = [
        [
            name.capitalize(),
            *(
                f"*{SIZES[size][place]:,}* / {study.mean('default', name):,.0f}"
                for size, study in zip(sizes, studies, strict=True)
            ),
        ]
        for place, name in enumerate(("workers", "firms"))
    ]
    found = {}
    for estimate, title, published in (("plugin", "Plug-in", plugin_bias), ("corrected", "Corrected", corrected_bias)):
        found[estimate] = np.array([mean_and_error(study.errors("default", estimate, MOMENTS)) for study in studies])
        for place, moment in enumerate((*TITLES, "corr")):
            cells = zip(published[place], found[estimate][:, :, place], strict=False)
            rows.append(
                [
                    f"{title} {moment}",
                    *(
                        f"*{theirs:z.4f}* / {mean:z.4f}" + f" ± {error:z.4f}" * (estimate == "corrected")
                        for theirs, (mean, error) in cells
                    ),
                ]
            )
    page.say(f"Mean bias over {len(studies[0]):,} replications.")
    page.table(["Mean firm size", *sizes], rows)
    ratios = np.abs(found["corrected"][:, 0] / found["corrected"][:, 1])
    evidence = f"the largest of {ratios[:, :3].size} biases is {ratios[:, :3].max():.1f} simulation errors; "
    evidence += f"the correlation's reach {ratios[:, 3].max():.1f}"
    page.finding("The corrected moments are unbiased", ratios[:, :3].max() < 3, evidence)


def andrews_table1(page):
    plugin = (
        (0.3690, 0.3428, 0.3129, 0.2888, 0.2792),
        (0.1951, 0.1654, 0.1311, 0.1028, 0.0915),
        (-0.1681, -0.1433, -0.1132, -0.0884, -0.0787),
        (-0.3748, -0.3818, -0.2931, -0.2682, -0.2457),
    )
    corrected = (
        (0.00057, -0.00004, -0.00023, 0.00029, 0.00011),
        (-0.00130, 0.00017, -0.00009, -0.00050, -0.00050),
        (0.00037, -0.00048, 0.00003, 0.00011, 0.00030),
        (0.00475, 0.00100, 0.00142, 0.00161, 0.00177),
    )
    _table(page, "errors", plugin, corrected)


def andrews_table2(page):
    plugin = (
        (0.3698, 0.3421, 0.3139, 0.2887, 0.2791),
        (0.1972, 0.1650, 0.1312, 0.1042, 0.0912),
        (-0.1694, -0.1424, -0.1134, -0.0888, -0.0789),
        (-0.4109, -0.3717, -0.3239, -0.2776, -0.2566),
    )
    corrected = (
        (0.00138, -0.00054, 0.00070, 0.00018, -0.00004),
        (0.00080, -0.00019, -0.00006, 0.00086, -0.00025),
        (-0.00082, 0.00039, -0.00017, -0.00027, 0.00022),
        (0.00082, 0.00446, 0.00089, -0.00033, 0.00169),
    )
    _table(page, "effects", plugin, corrected)


def andrews_figure1(page):
    points, rows = [], []
    for probability in (0.05, 0.1, 0.15, 0.2):
        design = {"firms": page.size(10_000, 200), "years": 10, "move_probability": probability}
        study = page.study(
            f"moves_{probability}", "andrews", 20, simulation__andrews=design, simulation__effects__correlation=0.195
        )
        moves = 9 * probability * study.column("default", "workers") / study.column("default", "firms")
        bias = study.errors("default", "plugin")[:, 2]
        points.append(pl.DataFrame({"probability": probability, "moves_per_firm": moves, "bias": bias}))
        rows.append(
            [
                probability,
                f"{moves.mean():.1f}",
                *("{:z.4f} ± {:z.4f}".format(*mean_and_error(each)) for each in (bias, study.errors("default")[:, 2])),
            ]
        )
    page.say(f"Bias of the covariance; {len(study)} replications of about {study.mean('default', 'rows'):,.0f} rows.")
    page.table(["p", "Expected moves for each firm", "Plug-in", "Corrected"], rows)

    def draw(canvas, table):
        canvas.set_size_inches(4.5, 2.4)
        panel, line = canvas.subplots(), np.polyfit(1 / table["moves_per_firm"], table["bias"], 1)
        grid = np.linspace(table["moves_per_firm"].min(), table["moves_per_firm"].max())
        panel.plot(grid, np.polyval(line, 1 / grid), color="#777777", label="a − b / moves, fitted")
        panel.plot(table["moves_per_firm"], table["bias"], "d", color="#005a9c", markersize=3, label="Replications")
        panel.set(xlabel="Moves for each firm", ylabel="Error of the plug-in covariance")
        panel.legend()

    page.figure(draw, pl.concat(points))


def andrews_ring(page):
    rows, worst = [], 0.0
    for firms, movers in ((10, 2), (20, 2), (20, 4), (50, 4))[: page.size(4, 1)]:
        study = page.study(f"ring_{firms}_{movers}", "ring", 500, simulation__ring={"firms": firms, "movers": movers})
        n, plugin = 2 * firms * movers, study.errors("default", "plugin")[:, 1]
        formula = (firms**2 - 1) / (6 * movers * firms) * n / (n - 1)
        (mean, error), estimated = mean_and_error(plugin), mean_and_error(plugin - study.errors("default")[:, 1])
        worst = max(worst, abs(mean - formula) / error)
        rows.append(
            [firms, movers, f"{formula:.3f}", f"{mean:.3f} ± {error:.3f}", "{:.3f} ± {:.3f}".format(*estimated)]
        )
    page.say(f"Bias of var(firm) with σ² = 1; {len(study):,} replications.")
    page.table(["J", "m", "Formula", "Plug-in less truth", "As akmboot estimates it"], rows)
    page.finding("The bias is σ² (J² − 1) / (6mJ) · n / (n − 1)", worst < 3, f"within {worst:.1f} simulation errors")
