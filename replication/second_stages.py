"""Means of effects, regressions on them, and the estimators by classes, in panels like a register's."""

import numpy as np
import polars as pl
from careers import ERRORS, Runs, careers, draw_errors, run, shocks
from defaults import _covers
from intervals import _percent, _range_finding


def defaults_means(page):
    """The careers and the effects stay, and the errors are drawn."""
    frame, random = careers(page.size(4500, 900)), np.random.default_rng(0)
    frame = frame.with_columns(
        industry=pl.col("firm") * 5 // (pl.max("firm") + 1),
        degree=pl.col("theta") + 0.3 * shocks(random, frame, ["worker"]) > 0,
        of_job=shocks(random, frame, ["worker", "firm"]),
    )
    differences = {"degree": {"grouping": "degree", "between": [True, False]}}
    sections = {"groups": {name: name for name in ("industry", "degree", "year")}, "moments": ["means", "sds"]}
    sections["inference"] = {"draws": 160, "differences": differences}
    controls = {"categorical": ["year"], "numeric": ["hours", "of_job"]}
    designs = {"Default": {}, "Weights and controls": {"data": {"weight": "hours"}, "controls": controls}}
    tables = {"Industries": "by_industry", "Years": "by_year", "Degree less none": "differences"}
    rows, count = [], page.size(600, 2)
    for title, more in designs.items():
        runs = Runs.of(frame, count, sections | more, "both", {"inference": {"draws": 16, "differences": differences}})

        def coverage(table, moment, runs=runs):
            truth = runs.truth.tables[table].filter(moment=moment)["plugin"]
            lines = [own.tables[table].filter(moment=moment).with_columns(truth=truth) for own in runs.noisy]
            return pl.concat(lines).select(pl.col("truth").is_between("ci_low", "ci_high").mean()).item() or np.nan

        for name, table in tables.items():
            moments = ("mean_worker", "mean_firm", "sd_worker", "sd_firm")[: 2 + 2 * (table == "by_year")]
            rows.append([f"{title}: {name.lower()}", *(coverage(table, moment) for moment in moments)])
    page.say(f"{count} replications at {frame['firm'].n_unique()} firms, with match effects and errors that fade.")
    page.table(
        ["", "mean(worker)", "mean(firm)", "sd(worker)", "sd(firm)"],
        ([title, *_percent(shares), *[""] * (4 - len(shares))] for title, *shares in rows),
    )
    terms = pl.concat(own.controls for own in runs.noisy).with_columns(pl.col("term").str.replace("=.*", ""))
    covers = terms.group_by("term", maintain_order=True).agg(((pl.col("ci_low") < 0) & (pl.col("ci_high") > 0)).mean())
    of_controls = covers[:, 1].fill_null(np.nan).to_list()
    page.table(["Controls", "Years", "A column by row", "A column by job"], [["Coefficient", *_percent(of_controls)]])
    _covers(page, [*(share for _, *shares in rows for share in shares), *of_controls])


def _with_rents(seed, workers):
    """Productivity is men's firm effect plus noise of the same variance. Women get 0.8 of it, and their own part."""
    frame, random = careers(workers, staff=24, seed=seed), np.random.default_rng(10**6 + seed)
    by_firm = {name: shocks(random, frame, ["firm"]) for name in ("productivity", "own", "placebo", "place")}
    frame = frame.with_columns(**by_firm).with_columns(
        productivity=pl.col("psi") + 0.013**0.5 * pl.col("productivity"),
        true=pl.col("true") + pl.col("female") * (0.04 * pl.col("own") - 0.2 * pl.col("psi")),
        place=pl.col("place").rank("min") * 8 // (pl.len() + 1),
        industry=pl.col("firm") % 10,
        half=pl.col("worker") // 2 % 2,
        occupation=pl.col("occupation") % 5,
    )
    frame = frame.with_columns(of_market=shocks(random, frame, ["industry", "occupation"]))
    return frame, pl.col("true") + draw_errors(random, frame, ERRORS["both"])


def defaults_second_stages(page):
    """Each replication draws new firms and workers, as `total_se` supposes."""
    options = {"absorb": ["industry"], "weight": "hours", "where": "age > 25"}
    by_half = {"column": "placebo", "degree": 1, "by": ["half"]}
    gradient = {"grouping": "market", "moment": "mean_firm", "against": "of_market", "weight": "workers"}
    gradient |= {"controls": {"categorical": ["occupation"]}, "workers_above": 0}
    sections = {
        "models": {"men": {"where": "female == 0"}, "women": {"where": "female == 1"}},
        "groups": {"half": "half", "market": ["industry", "occupation"]},
        "moments": ["means"],
        "variables": {"productivity": {"column": "productivity"}},
        "relations": {"rents": {"of": ["firm", "productivity"], "regress": "firm", "by": ["half"]}},
        "gradients": {"placebo": gradient},
        "inference": {
            "draws": 48,
            "projections": {
                "rents": {"numeric": ["productivity"], **options},
                "placebo": {"polynomial": [by_half], **options},
                "places": {"categorical": ["place"], "absorb": ["industry"]},
            },
            "differences": {
                "ratio": {"relation": "rents", "between": ["women", "men"], "ratio": True},
                "difference": {"relation": "rents", "between": ["women", "men"]},
                "placebo": {"relation": "rents", "grouping": "half", "between": [1, 0]},
            },
        },
    }
    slope = pl.col("moment") == "slope_productivity"
    cases = {
        "A projection with weights, a condition and absorbed industries": (
            "projections",
            {"projection": "rents", "model": "men"},
            0.5,
        ),
        "Women's slope over men's": ("differences", {"difference": "ratio"}, 0.8),
        "Women's slope less men's": ("differences", {"difference": "difference"}, -0.1),
        "Placebo: slopes by group in such a projection": ("projections", {"projection": "placebo"}, 0.0),
        "Placebo: eight places, with absorbed industries": ("projections", {"projection": "places"}, 0.0),
        "Placebo: the difference of two groups' slopes": ("differences", {"difference": "placebo"}, 0.0),
        "Placebo: a gradient with weights and occupation effects": ("gradients", {"estimate": "corrected"}, 0.0),
    }
    covered, count = {title: [] for title in cases}, page.size(600, 2)
    for seed in range(count):
        result = run(*_with_rents(seed, page.size(6000, 1500)), sections, seed)
        for title, (table, which, truth) in cases.items():
            lines = result.tables[table].filter(slope if table == "differences" else True, **which)
            covered[title] += ((lines["ci_low"] < truth) & (lines["ci_high"] > truth)).drop_nulls().to_list()
    shares = {title: np.mean(own) if own else np.nan for title, own in covered.items()}
    page.say(f"{count} replications, each with 250 new firms. A placebo's interval covers if it is not rejected.")
    page.table(["", "Coverage"], ([title, *_percent([share])] for title, share in shares.items()))
    _covers(page, list(shares.values()), "They cover 93 to 97%, so placebos are rejected 3 to 7% of the time")


def _with_errors(seed, workers, staff):
    frame = careers(workers, staff=staff, seed=seed)
    return frame.with_columns(y=frame["true"] + draw_errors(np.random.default_rng(seed), frame, ERRORS["both"]))


def _with_own_staff(seed, workers):
    """The workers who start at one firm share a part of their effects, with a standard deviation of 0.1."""
    frame = _with_errors(seed, workers, 18).with_columns(first=pl.first("firm").over("worker", order_by="year"))
    return frame.with_columns(pl.col("y", "theta") + 0.1 * shocks(np.random.default_rng(seed), frame, ["first"]))


def _with_like_neighbours(seed, workers):
    """Workers move only within their zone, and the zones have half of the firm effects' variance."""
    zones = [_with_errors(20 * seed + zone, workers // 20, 18).with_columns(zone=zone) for zone in range(20)]
    frame = pl.concat(zones).with_columns(pl.col("worker", "firm") + workers * pl.col("zone"))
    return frame.with_columns(pl.col("y", "psi") + 0.013**0.5 * shocks(np.random.default_rng(seed), frame, ["zone"]))


def defaults_random_effects(page):
    workers, count = page.size(40_000, 4000), page.size(20, 2)
    designs = {
        "18 workers a firm": lambda seed: _with_errors(seed, workers, 18),
        "18, with staff that differ for other reasons than pay": lambda seed: _with_own_staff(seed, workers),
        "4 workers a firm": lambda seed: _with_errors(seed, workers, 4),
        "18, in zones that differ in pay and that nobody leaves": lambda seed: _with_like_neighbours(seed, workers),
    }
    controls = {"categorical": ["year"], "polynomial": [{"column": "age", "degree": 2, "flat_at": 40}]}
    sections = {"controls": controls | {"treatment": "residualize"}, "comparisons": ["grouped", "cre"]}
    errors = {}
    for title, design in designs.items():
        by_panel = []
        for frame in map(design, range(count)):
            table = run(frame, "y", sections).comparisons.filter(
                pl.col("moment").is_in(["var_firm", "cov_worker_firm"])
            )
            found = table.filter(pl.col("estimator").str.ends_with("_all_rows"))["estimate"].to_numpy()
            by_panel.append(found / np.tile(np.cov(frame["psi"], frame["theta"])[0], 2) - 1)
        errors[title] = np.mean(by_panel, axis=0), np.std(by_panel, axis=0)
    page.say(
        f"The mean error in percent of all firms' true moments, and its standard deviation over {count} panels of "
        f"{workers:,} workers."
    )
    page.table(
        ["", "`grouped`: var(firm)", "cov", "`cre`: var(firm)", "cov"],
        (
            [title, *(f"{100 * a:+z.1f} ({100 * b:.1f})" for a, b in zip(*own, strict=True))]
            for title, own in errors.items()
        ),
    )
    of_cre = np.abs([errors[title][0][2:] for title in list(designs)[:2]]).ravel()
    _range_finding(page, "With 18 workers a firm and moves anywhere, `cre` is within 10%", of_cre, 0.0, 0.1)
