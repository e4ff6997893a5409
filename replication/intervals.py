"""Coverage of the intervals, and size and power of the test. These have no published counterpart."""

from statistics import NormalDist
from unittest.mock import patch

import numpy as np
import polars as pl
from studies import MAIN, TITLES

from akmboot.inference import groups
from akmboot.inference.weak import WEAK

MOMENTS, HEADER = (*MAIN, "corr_worker_firm"), [*TITLES, "corr"]
BY_ROW, MOVERS = {"errors": {"cluster": "observation"}}, {"sample": {"stayers": "drop"}}
WITHIN_MATCH = {"simulation__errors__persistence": 0.5, "simulation__errors__cluster_sd": 0.1}
REPLICATIONS = 1000


def _coverage(study, name, normal=False):
    """By moment, among the replications that gave an interval."""
    found, reach = [], NormalDist().inv_cdf(0.975) * pl.col("se")
    ends = (pl.col("corrected") - reach, pl.col("corrected") + reach) if normal else ("ci_low", "ci_high")
    for moment in MOMENTS:
        covers = study.replications.filter(specification=name, moment=moment).select(pl.col("truth").is_between(*ends))
        found.append(covers.to_series().mean())
    return np.array(found, float)


def _percent(shares):
    return ["–" if np.isnan(share) else f"{share:.1%}" for share in shares]


def _row(title, study, name):
    ratio = study.column(name, "se").mean() / study.errors(name)[:, 1].std()
    return [title, *_percent(_coverage(study, name)), f"{ratio:.2f}"]


def _null_studies(page):
    """Women and men have the same firm effects in both."""
    tested = {"inference__equal_firm_effects": "female"}
    rows = page.study("rows", "inference", REPLICATIONS, {"rows": BY_ROW}, **tested)
    return rows, page.study("matches", "inference", REPLICATIONS, {"movers": MOVERS}, **tested, **WITHIN_MATCH)


def inference_coverage(page):
    rows, matches = _null_studies(page)
    stayers = page.study("stayers", "inference", REPLICATIONS // 5, {"all": {}}, **WITHIN_MATCH)
    page.say(f"{len(rows):,} replications, each on a new graph.")
    body = [
        _row("Heteroscedastic, by `observation`", rows, "rows"),
        _row("Correlated within matches, by `match`, movers only", matches, "movers"),
        _row(f"The same, with stayers ({len(stayers):,} replications)", stayers, "all"),
    ]
    page.table(["Errors", *HEADER, "Mean se / sd, var(firm)"], body)
    shares = np.r_[_coverage(rows, "rows"), _coverage(matches, "movers")]
    page.finding(
        "The first two cover 93 to 97%",
        ((shares >= 0.93) & (shares <= 0.97)).all(),
        " to ".join(_percent([shares.min(), shares.max()])),
    )


def inference_split_sample(page):
    specifications = {name: BY_ROW | {"inference": {"variances": name}} for name in ("smoothed", "split_sample")}
    settings = {
        "simulation__market__years": 2,
        "sample__selection": "two_workers",
    }
    study = page.study("two_years", "inference", REPLICATIONS // 2, specifications, **settings)
    page.say(f"{len(study):,} replications with two periods, on the leave-two-out set.")
    page.table(
        ["`variances`", *HEADER, "Mean se / sd, var(firm)"], [_row(f"`{name}`", study, name) for name in specifications]
    )


def inference_bottleneck(page):
    """Two equal zones, with about six movers between them, and firm effects too small to hide that.

    The gap between the zones is estimated with an error of about 0.14. The normal interval should do worst when the
    true gap is twice that: an estimated gap near zero then gives too small an estimate and too small an error.
    """
    market = {"zones": 2, "zone_size_ratio": 1, "zone_moves": 0.004}
    settings = {f"simulation__market__{key}": value for key, value in market.items()}
    settings["simulation__effects__firm_sd"], rows, least = 0.05, [], 1.0
    for name, gap in (("level", 0), ("gap", 0.28)):
        study = page.study(
            name, "inference", REPLICATIONS, {"rows": BY_ROW}, simulation__market__zone_premium=gap, **settings
        )
        warned, robust = (study.column("rows", "eigenvalue_share") > WEAK).mean(), _coverage(study, "rows")[:3]
        rows.append([gap, "As reported", *_percent(robust)])
        rows.append([gap, "Estimate ± 1.96 se", *_percent(_coverage(study, "rows", normal=True)[:3])])
        least = min(least, robust.min())
    page.say(f"{len(study):,} replications, of which {warned:.1%} warn of weak identification.")
    page.table(["True gap between the zones", "Interval", *TITLES], rows)
    page.finding("The robust interval covers at least 92%", least >= 0.92, f"at least {least:.1%}")


def inference_equality(page):
    _null_studies(page)
    page.study(
        "unequal",
        "inference",
        REPLICATIONS // 10,
        inference__equal_firm_effects="female",
        simulation__market__female_firm_sd=0.06,
    )
    rows, rates = [], []
    for name, title in {
        "rows": "Equal effects, heteroscedastic errors",
        "matches": "Equal effects, errors correlated within matches",
        "unequal": "Women's differ with a spread of 0.06",
    }.items():
        tests = pl.read_parquet(page.folder / name / "tests.parquet")
        rates.append((tests["p_value"] < 0.05).mean())
        rows.append([title, f"{tests.height:,}", f"{tests['restrictions'].mean():.0f}", f"{rates[-1]:.1%}"])
    page.table(["Truth", "Replications", "Restrictions", "Rejected at 5%"], rows)
    holds = min(rates[:2]) >= 0.03 and max(rates[:2]) <= 0.07 and rates[2] > 0.3
    page.finding("It rejects 3 to 7% under the null, and has power", holds, ", ".join(_percent(rates)))


def inference_groups(page):
    """Every group gets an interval here, to show where the limits on its size come from."""
    market = {
        "workers": 9000,
        "firms": 750,
        "years": 5,
        "movers_per_firm": 4,
        "zones": 30,
        "zone_size_ratio": 60,
        "zone_moves": 0.6,
    }
    groupings = {
        "zone": "zone",
        "market": ["zone", "occupation"],
        "cell": ["zone", "occupation", "year"],
        "age": "age",
        "gender": "female",
    }
    settings, tables = (
        {"simulation__market": market, "groups": groupings, "montecarlo__redraw": "errors", "inference__draws": 160},
        [],
    )
    with patch.multiple(groups, LEAST_FIRMS=0, LEAST_MOVERS=0):
        for name, specification, more in (("rows", BY_ROW, {}), ("movers", MOVERS, WITHIN_MATCH)):
            study = page.study(name, "inference", 200, {name: specification}, **settings, **more)
            tables += [
                pl.read_parquet(page.folder / name / f"by_{each}.parquet")[
                    "estimate", "moment", "firms", "movers", "intervals", "coverage"
                ]
                for each in groupings
            ]
    table = pl.concat(tables).filter(pl.col("intervals") > 0)
    size, rows = pl.min_horizontal("firms", pl.col("movers") / 2), []
    for low, high in ((2, 5), (5, 10), (10, 20), (20, 50), (50, np.inf)):
        if (own := table.filter(size.is_between(low, high, "left"))).height:
            shares = [
                own.filter(moment=moment)
                .select((pl.col("coverage") * pl.col("intervals")).sum() / pl.sum("intervals"))
                .item()
                for moment in MOMENTS
            ]
            lowest = own.filter(pl.col("moment").is_in(MAIN))["coverage"].quantile(0.05)
            rows.append([f"{low} and {2 * low}", own.filter(moment="var_worker").height, *_percent([*shares, lowest])])
    page.say(f"{len(study):,} replications on one graph, with each of the two kinds of errors above.")
    page.table(["Firms and movers, from", "Groups", *HEADER, "5th percentile of groups"], rows)
