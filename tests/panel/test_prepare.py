import math
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import akmboot
from akmboot import ConfigError, DataError
from akmboot.columns.encode import Codes
from akmboot.panel.jobs import count_repeats
from akmboot.spec.document import parse_yaml, read_yaml
from tests.oracle import Oracle
from tests.panels import EXACT, config, from_careers, make_panel, noted, run, values
from tests.stata_files import write_stata

RECIPES = Path(__file__).parents[2] / "configs" / "recipes"
MAIN_JOB = {"period": "year", "main_job": "pay"}


def rows_after(result, step):
    return result.sample.filter(step=step)["rows"].item()


@pytest.fixture(scope="module")
def spells(panel):
    """Many ties in pay, some of them within a firm."""
    rng = np.random.default_rng(0)
    extra = panel.sample(400, with_replacement=True, seed=0)
    extra = extra.with_columns(firm=rng.integers(14, size=400), y=rng.normal(3, 0.3, 400))
    both = pl.concat([panel, extra])
    return both.with_columns(pay=pl.Series(rng.integers(3, size=both.height)).replace(0, None))


def test_main_job_keeps_the_largest_and_breaks_ties_whatever_the_order(spells):
    best = spells.sort("pay", "firm", "y", descending=[True, False, True], nulls_last=True)
    expected = run(best.unique(["worker", "year"], keep="first"), data={"period": "year"})
    for seed in range(3):
        result = run(spells.sample(fraction=1, shuffle=True, seed=seed), data=MAIN_JOB)
        assert rows_after(result, "main_job") == rows_after(expected, "read")
        np.testing.assert_allclose(values(result), values(expected), rtol=1e-6)
        assert not noted(result, "Worker-periods")


def test_without_main_job_repeats_are_kept_and_counted(spells):
    result = run(spells, data={"period": "year"})
    repeats = sum(count > 1 for count in Counter(spells.select("worker", "year").iter_rows()).values())
    assert noted(result, f"more than one row: {repeats}.")
    assert rows_after(result, "missing") == spells.height


def test_workers_are_dropped_for_their_main_jobs_only():
    careers = from_careers([[0, 1, 0], [1, 0, 1], [0, 1, 1], [1, 0, 0], [0, 1, 0]])
    frame = careers.with_columns(year=pl.Series([1, 2, 2] * 5), pay=pl.Series([5, 5, 1] * 5), bad=False)
    frame = frame.with_columns(frame["bad"].scatter([2, 4], True))
    result = run(frame, data={**MAIN_JOB, "drop_workers_where": "bad"})
    assert result.sample.select("step", "rows", "workers").rows()[:3] == [
        ("read", 15, 5),
        ("main_job", 10, 5),
        ("drop_workers_where", 8, 4),
    ]


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"main_job": "pay"}, ConfigError, "data.period is not set"),
        ({"drop_workers_where": "age > 0"}, DataError, "drops every worker"),
        ({**MAIN_JOB, "derive": {"year": "nullif(year, year)"}}, DataError, "No row has a period"),
    ],
)
def test_steps_that_cannot_work(spells, data, error, message):
    with pytest.raises(error, match=message):
        run(spells, data=data)


def test_values_that_are_not_finite_are_dropped_and_counted(panel):
    pay = panel["y"].exp().scatter([0, 1, 2, 3], [0.0, -1.0, np.nan, np.inf])
    result = run(panel.with_columns(pay=pay), data={"derive": {"y": "ln(pay)"}})
    assert noted(result, "missing or infinite value: 4 (y: 4)")
    np.testing.assert_allclose(values(result), values(run(panel[4:])), rtol=1e-6)


def test_results_that_deserve_a_note(panel):
    assert noted(run(panel, data={"derive": {"y": "1000 * exp(y)"}}), "wage in levels")
    assert noted(run(from_careers([[0, 1]] * 3 + [[firm] for firm in range(2, 9)])), "54% of the rows and 78% of")


def mostly(rng, size, usual, *unusual):
    return [unusual[rng.integers(len(unusual))] if rng.random() < 0.02 else usual for _ in range(size)]


def run_recipe(name, path):
    settings = read_yaml(RECIPES / f"{name}.yaml")
    settings["data"]["path"] = path
    return akmboot.run(settings)


def assert_sample_is(result, kept, log_wage):
    line = result.sample.filter(step="missing").row(0, named=True)
    assert line["rows"] == len(kept) > 500
    assert line["outcome_mean"] == pytest.approx(np.mean([log_wage(row) for row in kept]), rel=1e-12)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_the_french_recipe(tmp_path, kind):
    base, rng = make_panel(1, workers=900), np.random.default_rng(1)
    base = pl.concat([base, base.filter(pl.col("year") > pl.col("year").min().over("worker"))[:40]])
    codes = {
        "PPS": ("1", "0"),
        "TYP_EMPLOI": ("O", "A"),
        "DOMEMP": ("9", "1", "6"),
        "DOMEMP_EMPL": ("6", "5"),
        "REGT": ("11", "04", "06", "99"),
        "SEXE": ("1", "2", None),
        "IR_NBHEUR": ("D", "I"),
        "PCS": ("625a", "100x", "9999", "331a", "533a", "542a", None),
        "DUREE": (100, 89, 90),
        "NBHEUR": (800, 99, 100, 2401),
        "SMIC": (5.0, 100.0, 0.001),
    }
    spells = base.select(
        *(pl.Series(name, mostly(rng, base.height, *choices)) for name, choices in codes.items()),
        IDENT="worker",
        SIREN=pl.col("firm").cast(pl.String).str.zfill(9),
        ZEMP2020="zone",
        YEAR="year",
        AGE=pl.col("age") + 3 + pl.Series(mostly(rng, base.height, 0, 9)),
        CPI=1 + (pl.col("year") - 2015) / 50,
        S_BRUT=800 * pl.col("y").exp(),
    )
    getattr(spells, f"write_{kind}")(path := tmp_path / f"bts.{kind}")
    born = {row["IDENT"]: row["YEAR"] - row["AGE"] for row in spells.sort("YEAR", descending=True).to_dicts()}
    kept = [
        row
        for row in spells.to_dicts()
        if (row["PPS"], row["TYP_EMPLOI"], row["IR_NBHEUR"], row["REGT"], row["DOMEMP_EMPL"])
        == ("1", "O", "D", "11", "6")
        and row["DOMEMP"] != "1"
        and row["SEXE"]
        and row["PCS"] in ("625a", "542a")
        and row["DUREE"] >= 90
        and 100 <= row["NBHEUR"] <= 24 * row["DUREE"]
        and 0.8 <= row["S_BRUT"] / row["NBHEUR"] / row["SMIC"] <= 1000
        and 20 <= row["YEAR"] - born[row["IDENT"]] <= 60
    ]
    twice = {worker for (worker, _), count in Counter((r["IDENT"], r["YEAR"]) for r in kept).items() if count > 1}
    assert twice
    kept = [row for row in kept if row["IDENT"] not in twice]
    assert_sample_is(run_recipe("france", path), kept, lambda row: math.log(row["S_BRUT"] / row["NBHEUR"] / row["CPI"]))


def test_the_veneto_recipe(tmp_path):
    base, rng = make_panel(2, workers=900), np.random.default_rng(2)
    base = pl.concat([base, base[:300].with_columns(pl.col("firm") * 0), *[base[:2]] * 10])
    spells = base.select(
        pl.Series("female", mostly(rng, base.height, 0, 1, None)),
        pl.Series("public", mostly(rng, base.height, 0, 1)),
        pl.Series("days", mostly(rng, base.height, 200, 0, 50, 2000)),
        worker_id="worker",
        firm_id="firm",
        year=pl.col("year") - 17,
        age=pl.col("age") + 8,
        earnings=200 * (pl.col("y") + pl.Series(rng.normal(0, 0.1, base.height))).exp(),
    )
    spells.to_pandas().to_stata(path := tmp_path / "spells.dta", write_index=False)
    jobs, careers = defaultdict(list), defaultdict(dict)
    for row in spells.to_dicts():
        if row["year"] <= 2001 and 18 <= row["age"] <= 64:
            jobs[row["worker_id"], row["year"]].append(row)
    for (worker, year), rows in jobs.items():
        careers[worker][year] = max(rows, key=lambda row: row["earnings"]) | {"jobs": len(rows)}

    def log_wage(row):
        return math.log(row["earnings"] / row["days"])

    def is_sound(career):
        if any(r["days"] == 0 or r["public"] or r["jobs"] > 10 or r["female"] is None for r in career.values()):
            return False
        changes = [log_wage(career[year + 1]) - log_wage(row) for year, row in career.items() if year + 1 in career]
        return min(map(log_wage, career.values())) >= math.log(5) and all(abs(change) <= 1 for change in changes)

    kept = [row for career in careers.values() if is_sound(career) for row in career.values()]
    assert_sample_is(run_recipe("veneto", path), kept, log_wage)


def test_the_card_heining_kline_recipe(tmp_path):
    base = make_panel(3, workers=250).with_columns(
        educ=pl.col("worker") % 3, fulltime=(pl.col("hours") > 0.4).cast(int)
    )
    jobs = pl.concat([base.with_columns(days=300), base[:50].with_columns(pl.col("firm") * 0, days=40)])
    jobs = jobs.with_columns(daily_wage=4 * pl.col("y").exp() * (1 + pl.col("worker") % 2), year=pl.col("year") - 12)
    write_stata(path := tmp_path / "jobs.dta", jobs.rename({"worker": "worker_id", "firm": "firm_id"}))
    kept = jobs.filter(pl.col("age").is_between(20, 60), pl.col("daily_wage") >= 10, female=0, fulltime=1)
    kept = kept.sort("days").unique(["worker", "year"], keep="last").with_columns(y=pl.col("daily_wage").log())
    settings = read_yaml(RECIPES / "card_heining_kline.yaml")
    controls = {
        "categorical": [["educ", "year"]],
        "polynomial": [{"column": "age", "degree": 3, "flat_at": 40, "by": ["educ"]}],
    }
    settings["data"]["path"], settings["correction"] = path, EXACT
    settings["controls"]["treatment"] = "residualize"
    del settings["models"]["early"], settings["labels"]["models"]["early"], settings["inference"]
    oracle = Oracle(kept, config({"period": "year"}, controls=controls))
    moments, _ = oracle.table([])
    found = akmboot.run(settings).decomposition
    np.testing.assert_allclose(found["plugin", "corrected"].to_numpy()[:10], moments[:10], atol=1e-8)


def test_more_habits_of_stata_users(panel):
    share = pl.col("zone") / 10 + 0.1
    frame = panel.with_columns(
        share=pl.when(pl.col("year") > 2016).then(share).otherwise(share.cast(pl.Float32)),
    )
    with pytest.raises(DataError, match="holds 3 values in two precisions"):
        run(frame, groups={"g": "share"})
    assert not run(frame, data={"derive": {"share": "float(share)"}}, groups={"g": "share"}).info["warnings"]
    assert "all rows fall in one bin" in run(frame, groups={"g": {"column": "age", "bins": [2010]}}).info["warnings"][0]
    for sections, remedy in (
        ({"controls": {"categorical": "zone#year"}}, r"\[\[educ, year\]\]"),
        ({"controls": {"numeric": "y"}}, "outcome is also a control"),
        ({"data": parse_yaml("derive: {x: cond(age > 30, 1, 0)}", "config")}, "put quotes around"),
    ):
        with pytest.raises(ConfigError, match=remedy):
            run(frame, **sections)


@pytest.mark.parametrize("periods", [64, 65])
def test_repeated_worker_periods_are_counted_once_each(periods):
    rng = np.random.default_rng(0)
    worker, period, usable = (
        rng.integers(-1, 9, 2000, np.int32),
        rng.integers(-1, periods, 2000, np.int32),
        rng.random(2000) < 0.7,
    )
    rows = pl.DataFrame({"worker": worker, "period": period}).filter(usable & (worker >= 0) & (period >= 0))
    expected = rows.group_by("worker", "period").len().filter(pl.col("len") > 1).height
    assert count_repeats(Codes(worker, 9), Codes(period, periods), usable) == expected > 100
