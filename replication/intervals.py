"""Coverage of the intervals, and size and power of the test. These have no published counterpart."""

from statistics import NormalDist
from unittest.mock import patch

import numpy as np
import polars as pl
from studies import HERE, MAIN, TITLES, mean_and_error

import akmboot
from akmboot.inference import methods
from akmboot.inference.delta import WEAK
from akmboot.simulation.chunks import Seeds
from akmboot.simulation.simulate import simulate
from akmboot.spec.simulation import load_experiment

MOMENTS, HEADER = (*MAIN, "corr_worker_firm"), [*TITLES, "corr"]
BY_ROW, MOVERS = {"errors": {"cluster": "observation"}}, {"sample": {"stayers": "drop"}}
WITHIN_MATCH = {"simulation__errors__persistence": 0.5, "simulation__errors__cluster_sd": 0.1}
ALIKE, SHOCKS = {"errors": {"stayers": "like_movers"}}, {"simulation__errors__cluster_sd": 0.15}
ROLES = {"data": {"worker": "worker_id", "firm": "firm_id", "outcome": "log_wage"}, "compute": {"threads": 1}}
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
    page.say(f"{len(rows):,} replications, each on a new graph.")
    body = [
        _row("Heteroscedastic, by `observation`", rows, "rows"),
        _row("Correlated within matches, by `match`, movers only", matches, "movers"),
    ]
    page.table(["Errors", *HEADER, "Mean se / sd, var(firm)"], body)
    shares = np.r_[_coverage(rows, "rows"), _coverage(matches, "movers")]
    page.finding(
        "They cover 93 to 97%",
        ((shares >= 0.93) & (shares <= 0.97)).all(),
        " to ".join(_percent([shares.min(), shares.max()])),
    )


def _summary(page, study, table="summary"):
    return pl.read_parquet(page.folder / study / f"{table}.parquet").filter(estimate="corrected")


def _covers(summary, moments, **filters):
    shares = dict(summary.filter(True, **filters)["moment", "coverage"].iter_rows())
    return np.array([shares[name] for name in moments], float)


def _range_finding(page, claim, shares, low, high):
    page.finding(
        claim, low <= np.min(shares) and np.max(shares) <= high, " to ".join(_percent([np.min(shares), np.max(shares)]))
    )


def inference_relations(page):
    differences = {"outcomes": {"between": ["wage", "hours"]}, "genders": {"grouping": "gender", "between": [1, 0]}}
    study = page.study(
        "outcomes",
        "inference",
        REPLICATIONS,
        {"like_movers": ALIKE},
        **SHOCKS,
        simulation__second_outcome={"firm_correlation": 0.5, "worker_correlation": 0.3, "error_correlation": 0.6},
        models={"wage": {}, "hours": {"outcome": "log_hours"}},
        groups={"gender": "female"},
        variables={"hours": {"effect": "firm", "model": "hours"}, "age": {"column": "age"}},
        relations={"premiums": {"of": ["hours", "firm", "age"], "regress": "hours"}},
        montecarlo__moments=["corr_worker_coworker"],
        inference={"draws": 48, "groups": False, "differences": differences},
    )
    relation, between = (_summary(page, "outcomes", name) for name in ("relation_premiums", "differences"))
    of_wages = between.filter(difference="genders", model="wage")
    lines = {
        "Correlation of the two outcomes' firm effects": relation.filter(moment="corr_hours_firm"),
        "Slope of one on the other": relation.filter(moment="slope_firm"),
        "Its slope on an observed column": relation.filter(moment="slope_age"),
        "corr(worker, coworker)": _summary(page, "outcomes").filter(model="wage", moment="corr_worker_coworker"),
        "Difference between the models in var(firm)": between.filter(difference="outcomes", moment="var_firm"),
        "The same in corr(worker, firm)": between.filter(difference="outcomes", moment="corr_worker_firm"),
        "Difference between the genders in var(firm)": of_wages.filter(moment="var_firm"),
        "The same in var(worker)": of_wages.filter(moment="var_worker"),
    }
    shares = [line["coverage"].item() for line in lines.values()]
    ratios = (f"{(line['mean_se'] / line['sd']).item():.2f}" for line in lines.values())
    page.say(f"{len(study):,} replications with two outcomes, correlated match shocks, stayers and `like_movers`.")
    page.table(["", "Coverage", "Mean se / sd"], zip(lines, _percent(shares), ratios, strict=True))
    _range_finding(page, "They cover 92 to 98%", shares, 0.92, 0.98)


def inference_clusters(page):
    """The true errors have a shock for each cluster, or for each match where a cluster is a worker's career or job."""
    kinds = {
        "`worker`": {"errors__cluster": "worker", "simulation__errors__persistence": 0.5},
        "Matches, with firm × year effects": {
            "models": {"yearly": {"firm": ["firm_id", "year"]}},
            "simulation__market": {
                "workers": 3000,
                "firms": 100,
                "years": 4,
                "movers_per_firm": 25,
                "firm_drift_sd": 0.05,
            },
        },
    }
    for columns in (["firm_id", "year"], ["firm_id", "occupation"], ["worker_id", "occupation"]):
        kinds[f"`[{', '.join(columns)}]`"] = {"errors__cluster": columns, "simulation__errors__cluster": columns}
    found = {}
    for number, (title, settings) in enumerate(kinds.items()):
        settings |= {"simulation__errors__cluster_sd": 0.1, "inference__draws": 32}
        study = page.study(f"kind{number}", "inference", 400, **settings)
        found[title] = _covers(_summary(page, f"kind{number}"), MOMENTS)
    page.say(f"{len(study):,} replications of each. A dash marks a moment that gets no interval.")
    page.table(["Clusters", *HEADER], ([title, *_percent(shares)] for title, shares in found.items()))
    shares = np.ravel(list(found.values()))
    _range_finding(page, "They cover 90 to 98%", shares[np.isfinite(shares)], 0.9, 0.98)


def inference_seeds(page):
    """One panel, and other draws for the leverages and the bootstrap each time."""
    settings = ["simulation.market.movers_per_firm=4", "simulation.errors.cluster_sd=0.1"]
    simulation = load_experiment(HERE / "designs" / "inference.yaml", settings).simulation
    frame, moments, found = pl.concat(simulate(simulation, Seeds(0, 0, "all"))), [*MOMENTS, "var_residual"], {}
    count = page.size(200, 2)
    for title, (errors, draws) in {
        "The default": ({}, {}),
        "640 draws and 64 for the leverages": ({}, {"draws": 640, "leverage_draws": 64}),
        "`independent`": ({"stayers": "independent"}, {}),
        "`observation`": (BY_ROW["errors"], {}),
        "`[firm_id, year]`": ({"cluster": ["firm_id", "year"]}, {}),
    }.items():
        runs = pl.concat(
            akmboot.run(ROLES | {"errors": errors, "correction": draws | {"seed": seed}}, frame).decomposition
            for seed in range(count)
        )
        ratios = dict(runs.group_by("moment").agg(pl.std("corrected") / pl.mean("mc_se")).iter_rows())
        found[title] = [ratios[name] for name in moments]
    page.say(f"The spread over {count} seeds, as a multiple of the mean `mc_se`. Each figure has an error of 0.05.")
    page.table(
        ["", *HEADER, "var(residual)"], ([title, *(f"{each:.2f}" for each in own)] for title, own in found.items())
    )
    low, high = np.min(list(found.values())), np.max(list(found.values()))
    page.finding("It is between 0.8 and 1.25", low >= 0.8 and high <= 1.25, f"{low:.2f} to {high:.2f}")


def inference_effects(page):
    """Firm sizes are heavy-tailed and most moves are local, as in register data."""
    market = {"workers": page.size(100_000, 4000), "firms": page.size(8000, 300), "zones": page.size(100, 3)}
    settings = [f"simulation.market.{key}={value}" for key, value in (market | {"firm_size_spread": 1.6}).items()]
    simulation = load_experiment(
        HERE / "designs" / "inference.yaml", [*settings, "simulation.errors.cluster_sd=0.1"]
    ).simulation
    found, folder = {"firm": [], "worker": []}, page.folder / "effects"
    for replication in range(page.size(10, 1)):
        frame = pl.concat(simulate(simulation, Seeds(0, replication, "all")))
        result = akmboot.run(ROLES | {"inference": True, "output": {"effects": folder}}, frame)
        for name, own in found.items():
            truth = frame.group_by(f"{name}_id").agg(true=pl.first(f"true_{name}_effect"))
            table = pl.read_parquet(folder / f"{name}s.parquet").join(truth, on=f"{name}_id")
            raw, se, shrunk, true, rows = table[f"{name}_effect", "se", "shrunk", "true", "rows"].to_numpy().T
            mean, prior = (
                np.average(raw, weights=rows),
                result.decomposition.filter(moment=f"var_{name}")["corrected"].item(),
            )
            true, alone = true + mean - np.average(true, weights=rows), mean + (raw - mean) * prior / (prior + se**2)
            ratios = (np.mean((each - true) ** 2) / np.mean((raw - true) ** 2) for each in (shrunk, alone))
            own.append([np.mean(np.abs(raw - true) < NormalDist().inv_cdf(0.975) * se), *ratios])
    means = {name: np.mean(own, axis=0) for name, own in found.items()}
    page.say(f"{replication + 1} panels of {frame.height:,} rows, with match shocks. Unshrunk, the squared error is 1.")
    rows = ([f"{name.capitalize()}s", f"{own[0]:.1%}", f"{own[1]:.2f}", f"{own[2]:.2f}"] for name, own in means.items())
    page.table(["", "Coverage", "Squared error of `shrunk`", "If each were shrunk on its own"], rows)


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
    with patch.multiple(methods, LEAST_FIRMS=1, LEAST_MOVERS=1):
        for name, specification, more in (("rows", BY_ROW, {}), ("matches", ALIKE, SHOCKS)):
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
    page.say(f"{len(study):,} replications on one graph, of errors by row and of match shocks under `like_movers`.")
    page.table(["Firms and movers, from", "Groups", *HEADER, "5th percentile of groups"], rows)


def inference_further(page):
    origin, job = {"by": "hired_from", "sd": 0.08, "firm_correlation": 0.5}, {"by": "occupation", "sd": 0.1}
    market = {
        "workers": page.size(6000, 2400),
        "firms": 200,
        "years": 6,
        "movers_per_firm": page.size(18, 8),
        "occupations": 40,
    }
    relation = {
        "variables": {"as_origin": {"effect": "origin", "at": {"hired_from": "firm_id"}}},
        "relations": {"firms": {"of": ["firm", "as_origin"]}},
    }
    rows, shares, scores = [], [], []
    for name, (title, effect, settings, specification) in {
        "origins": ("Origins", "origin", {"simulation__further": {"origin": origin}, **relation, **SHOCKS}, ALIKE),
        "rows": (
            "Origins, by `observation`",
            "origin",
            {"simulation__further": {"origin": origin}, **relation},
            BY_ROW,
        ),
        "jobs": ("40 occupations", "job", {"simulation__further": {"job": job}, **SHOCKS}, ALIKE),
        "none": (
            "5 occupations that pay the same",
            "job",
            {"simulation__further": {"job": job | {"sd": 0}}, "simulation__market__occupations": 5},
            BY_ROW,
        ),
    }.items():
        settings |= {"inference__draws": 48}
        page.study(name, "inference", 400, {name: specification}, simulation__market=market, **settings)
        moments = [*MAIN, f"var_{effect}", f"cov_worker_{effect}", f"cov_firm_{effect}"]
        summary = _summary(page, name)
        if "relations" in settings:
            summary, moments = (
                pl.concat([summary, _summary(page, name, "relation_firms")[-1:]], how="diagonal"),
                [*moments, "corr_firm_as_origin"],
            )
        shares += (own := list(_covers(summary, moments)))
        scores += (
            z := [
                bias / error
                for each in moments
                for bias, error in summary.filter(moment=each)["bias", "bias_se"].rows()
            ]
        )
        rows.append([title, *_percent(np.r_[own, np.nan][:7]), f"{np.abs(z).max():.1f}"])
    page.say(
        f"{page.size(400, 3)} replications of {market['workers']:,} workers at 200 firms. "
        "The first and third have match shocks, under `like_movers`."
    )
    header = ["Further effect", *TITLES, "Its variance", "Its cov with worker", "With firm", "corr of a firm's two"]
    page.table([*header, "Largest bias / its error"], rows)
    _range_finding(page, "They cover 90 to 98% where the effect exists", shares[:-6], 0.9, 0.98)
    _range_finding(page, "They do so where its variance is zero", shares[-6:], 0.9, 0.98)
    page.finding(
        "No bias shows",
        np.abs(scores).max() < 3.2,
        f"the largest of {len(scores)} is {np.abs(scores).max():.1f} errors",
    )


def _teachers(replication, cluster, count):
    """Returns the estimate, its interval and the truth, where each teacher has 2 to 5 classes that share a shock."""
    random = np.random.default_rng([replication, count])
    of_class = np.repeat(np.arange(count), random.integers(2, 6, count))
    room = np.repeat(np.arange(len(of_class)), random.integers(8, 25, len(of_class)))
    effect = random.normal(0, 0.15, count)[of_class[room]]
    shock = random.normal(0, 0.1 * (cluster != "observation"), len(of_class))[room]
    frame = pl.DataFrame(
        {"teacher": of_class[room], "room": room, "y": effect + shock + random.normal(0, 0.6, len(room))}
    )
    config = {
        "data": {"worker": "teacher", "firm": [], "outcome": "y"},
        "errors": {"cluster": cluster},
        "compute": {"threads": 1},
    }
    config |= {"inference": {"draws": 48}, "correction": {"seed": replication}}
    return *akmboot.run(config, frame).decomposition.filter(moment="var_worker")["corrected", "ci_low", "ci_high"].row(
        0
    ), effect.var(ddof=1)


def inference_one_way(page):
    rows, shares, count = [], [], page.size(REPLICATIONS, 3)
    for title, *design in (("Pupils", "observation", 300), ("Classes", ["room"], 300), ("Classes", ["room"], 20)):
        estimate, low, high, truth = np.array([_teachers(each, *design) for each in range(count)]).T
        shares.append(np.mean((low <= truth) & (truth <= high)))
        rows.append(
            [title, design[1], "{:z.5f} ± {:.5f}".format(*mean_and_error(estimate - truth)), *_percent(shares[-1:])]
        )
    page.say(f"{count:,} replications. The teachers' effects have a variance of 0.0225.")
    page.table(["Clusters", "Teachers", "Bias of that variance", "Coverage"], rows)
    _range_finding(page, "It covers 90 to 98%", shares, 0.9, 0.98)
