"""Coverage of the intervals where options are combined: drawn controls, further effects and unlike models.

The panel and its effects are fixed, and the errors are drawn again. A sample does not depend on its outcome. So the
truth of every number is its plug-in value in a run on outcomes without errors.
"""

from statistics import NormalDist

import numpy as np
import polars as pl
from intervals import _percent, _range_finding

import akmboot

REPLICATIONS, WORKERS, FIRMS, YEARS = 400, 1000, 60, 6
DATA = {"worker": "worker", "firm": "firm", "outcome": "two_way"}
JOB = {"job": "job"}
JOINT = {"categorical": ["team", ["school", "year"]], "treatment": "joint"}
BY_ROW, ALIKE = {"cluster": "observation"}, {"stayers": "like_movers"}


def _careers(random, count, rate):
    """Returns for each worker and year one of so many places, which changes at this rate."""
    rows = WORKERS * YEARS
    is_new = (random.random(rows) < rate) | (np.arange(rows) % YEARS == 0)
    return random.integers(count, size=rows)[np.maximum.accumulate(np.where(is_new, np.arange(rows), 0))]


def _panel():
    """Returns rows with an outcome for each kind of model, of which that model is the true one."""
    random = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(WORKERS * YEARS), YEARS)
    firm, job, team = (_careers(random, *each) for each in ((FIRMS, 0.25), (25, 0.3), (40, 0.5)))
    is_tiny = (worker < 60) & (year >= 3)  # These rows are at firms that get pooled, and that pay the same.
    firm = np.where(is_tiny, FIRMS + worker // 2 + 30 * (year == 5), firm)
    psi = np.r_[random.normal(0, 0.15, FIRMS), np.zeros(60)][firm]
    theta = random.normal(0, 0.3, WORKERS)[worker] + 0.5 * psi[::YEARS][worker]
    of_job = random.normal(0, 0.1, 25)[job]
    controls = random.normal(0, 0.1, 40)[team] + 0.01 * (worker % 3) * year
    columns = {"worker": worker, "firm": firm, "year": year, "job": job, "team": team, "school": worker % 3}
    columns |= {"female": worker % 2, "hours": random.uniform(0.5, 2, len(worker))}
    outcomes = {
        "two_way": theta + psi,
        "controlled": theta + psi + controls,
        "further": theta + psi + of_job,
        "everything": theta + psi + of_job + controls,
        "one_way": theta,
        "one_way_controlled": theta + controls,
        "one_way_further": theta + of_job,
    }
    return pl.DataFrame(columns | outcomes), list(outcomes)


def _runs(page, sections, shocks_by=None, effects=False, count=REPLICATIONS):
    """Returns the run without errors, and the runs with them. All outcomes have the same, heteroscedastic errors."""
    (frame, outcomes), random = _panel(), np.random.default_rng(1)
    cluster = frame.select(pl.struct(shocks_by or "worker").rank("dense")).to_series().to_numpy()
    config = {"data": DATA, "compute": {"threads": 1}} | sections

    def with_errors(seed):
        errors = random.normal(0, 0.1 + 0.1 * frame["female"].to_numpy())
        if shocks_by:
            errors += random.normal(0, 0.1, cluster.max() + 1)[cluster]
        noisy = frame.with_columns(pl.col(outcomes) + pl.Series(errors))
        return akmboot.run(config | {"correction": {"seed": seed, "draws": 96}}, noisy, effects=effects)

    return akmboot.run(config, frame, effects=effects), [with_errors(seed) for seed in range(page.size(count, 2))]


def _coverage(truth, runs, table_of):
    """Returns the lowest and the highest coverage among the effects' variances and covariances, and their number."""

    def lines(result):
        moment = pl.col("moment")
        return table_of(result).filter(moment.str.contains("^(var|cov)_"), ~moment.is_in(["var_y", "var_residual"]))

    true = lines(truth)["plugin"]
    covers = np.array(
        [(true.is_between(own["ci_low"], own["ci_high"])).cast(float).to_numpy() for own in map(lines, runs)]
    )
    shares = np.nanmean(covers[:, np.isfinite(covers).any(axis=0)], axis=0)
    return shares.min(), shares.max(), len(shares)


def _report(page, found, count=REPLICATIONS):
    page.say(f"{page.size(count, 2):,} replications of {WORKERS * YEARS:,} rows.")
    rows = ([title, moments, *_percent([low, high])] for title, (low, high, moments) in found.items())
    page.table(["", "Moments", "Lowest coverage", "Highest"], rows)
    _range_finding(page, "They cover at least 92%", [own[:2] for own in found.values()], 0.92, 1)


def inference_designs(page):
    models = {
        "`joint`, by row": {"outcome": "controlled", "controls": JOINT, "errors": BY_ROW},
        "`joint`, by match": {"outcome": "controlled", "controls": JOINT},
        "`joint` with a further effect, by match": {"outcome": "everything", "controls": JOINT, "effects": JOB},
        "One-way with `joint`, by row": {
            "outcome": "one_way_controlled",
            "controls": JOINT,
            "firm": [],
            "errors": BY_ROW,
        },
        "One-way with a further effect, by row": {
            "outcome": "one_way_further",
            "effects": JOB,
            "firm": [],
            "errors": BY_ROW,
        },
    }
    found = {}
    for title, model in models.items():
        sections = {"models": {"own": model}, "errors": ALIKE, "inference": {"draws": 48}}
        truth, runs = _runs(page, sections, None if "errors" in model else ["worker", "firm"], count=1000)
        found[title] = _coverage(truth, runs, lambda result: result.decomposition)
    _report(page, found, 1000)


def inference_unlike(page):
    pooled = {"sample": {"pool_firms_below": 5}}
    models = {
        "plain": {},
        "weighted": {"weight": "hours"},
        "by_worker": {"errors": {"cluster": "worker"}},
        "by_row": {"errors": BY_ROW},
        "further": {"outcome": "further", "effects": JOB},
        "one_way": {"outcome": "one_way", "firm": [], "errors": BY_ROW},
        "early": {"where": "year <= 3"} | pooled,
        "late": {"where": "year >= 2"} | pooled,
    }
    differences = {
        "A weight of its own, less none": {"between": ["weighted", "plain"]},
        "By worker, less by match": {"between": ["by_worker", "plain"]},
        "By row, less by match": {"between": ["by_row", "plain"]},
        "With a further effect, less without": {"between": ["further", "plain"]},
        "One-way, less two-way": {"between": ["one_way", "by_row"]},
        "Two periods with pooled firms": {"between": ["late", "early"]},
        "Women in those periods": {"between": ["late", "early"], "grouping": "gender", "group": 1},
        "A relation in those periods": {"between": ["late", "early"], "relation": "staff"},
    }
    sections = {
        "models": models,
        "errors": ALIKE,
        "groups": {"gender": "female"},
        "variables": {
            "colleagues": {"effect": "worker", "mean_by": ["firm"]},
            "before": {"effect": "firm", "model": "early"},
            "after": {"effect": "firm", "model": "late"},
        },
        "relations": {"staff": {"of": ["firm", "colleagues"]}, "periods": {"of": ["before", "after"]}},
        "inference": {
            "groups": False,
            "differences": {f"d{place}": each for place, each in enumerate(differences.values())},
        },
    }
    truth, runs = _runs(page, sections)
    found = {
        title: _coverage(truth, runs, lambda result, name=f"d{place}": result.differences.filter(difference=name))
        for place, title in enumerate(differences)
    }
    found["The weighted model's own moments"] = _coverage(
        truth, runs, lambda result: result.decomposition.filter(model="weighted")
    )
    found["Firm effects of two periods, with pooled firms"] = _coverage(
        truth, runs, lambda result: result.relations["periods"]
    )
    _report(page, found)


def inference_own_effects(page):
    """Each effect's `se` and `shrunk`, and the size of the test of equal firm effects beside a further effect."""
    further = {"data": DATA | {"outcome": "further", "effects": JOB}}
    kinds = {
        "A further effect": (further, ["worker", "firm"]),
        "`joint`": ({"data": DATA | {"outcome": "controlled"}, "controls": JOINT}, ["worker", "firm"]),
        "One-way": ({"data": DATA | {"outcome": "one_way", "firm": []}}, None),
        "By `worker`": ({"errors": {"cluster": "worker"}}, ["worker", "firm"]),
        "By `[firm, year]`": ({"errors": {"cluster": ["firm", "year"]}}, ["firm", "year"]),
    }
    rows, shares, reach = [], [], NormalDist().inv_cdf(0.975)
    for title, (sections, shocks_by) in kinds.items():
        tested = {"equal_firm_effects": "female"} if sections is further else {}
        truth, runs = _runs(page, sections | {"inference": {"draws": 32} | tested}, shocks_by, effects=True)
        for name in [name for name in truth.effects if name != "rows" and runs[0].effects[name]["se"].count()]:
            effect = name.removeprefix("effect_").removesuffix("s")
            true = truth.effects[name][f"{effect}_effect"].to_numpy()
            raw, se, shrunk = np.array([run.effects[name][f"{effect}_effect", "se", "shrunk"] for run in runs]).T
            error = raw.T - true
            shares.append(np.mean((np.abs(error) < reach * se.T)[np.isfinite(se.T)]))
            gain = np.nanmean((shrunk.T - true) ** 2) / np.mean(error**2)
            rows.append([title, effect, *_percent(shares[-1:]), f"{gain:.2f}"])
        if tested:
            rejected = np.mean([run.tests["p_value"].item() < 0.05 for run in runs])
    page.say(f"{len(runs)} replications of {WORKERS * YEARS:,} rows. Unshrunk, the squared error is 1.")
    page.table(["Model", "Effect", "Coverage", "Squared error of `shrunk`"], rows)
    _range_finding(page, "They cover 92 to 98%", shares, 0.92, 0.98)
    claim = "Beside a further effect, the test of equal firm effects rejects 2 to 8% under the null"
    page.finding(claim, 0.02 <= rejected <= 0.08, f"{rejected:.1%}")
