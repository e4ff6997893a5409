import json
import re

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import akmboot
from akmboot import ConfigError, DataError
from akmboot.cli import main
from akmboot.columns import frame as frames
from akmboot.spec.document import read_yaml
from tests.oracle_models import Models
from tests.panels import CONTROLS, EXACT, ROOT, assert_identical, config, make_panel, run
from tests.stata_files import write_stata
from tests.tiny_shards import shrink

OUTCOMES = {"first": {}, "second": {"outcome": "z"}}
GENDERS = {"first": {"where": "female = 0"}, "second": {"where": "female = 1"}}
WINDOWS = {"first": {"where": "year <= 2018"}, "second": {"where": "year >= 2016"}}
LINKED = {
    "groups": {"zone": ["zone"]},
    "variables": {
        "firm2": {"effect": "firm", "model": "second"},
        "worker2": {"effect": "worker", "model": "second"},
        "mean2": {"effect": "firm", "model": "second", "mean_by": ["occupation", "zone"]},
    },
    "relations": {
        "firms": {"of": ["firm2", "firm", "mean2"], "regress": "firm2", "by": ["zone"]},
        "all": {"of": ["worker", "firm", "worker2", "firm2"]},
    },
}
FIRMS = LINKED | {"relations": {"firms": LINKED["relations"]["firms"]}}
FIRMS["variables"] = {name: each for name, each in LINKED["variables"].items() if name != "worker2"}
WEIGHTS = {"data": {"weight": "hours"}}
CASES = {
    "outcomes": {"models": OUTCOMES, "controls": CONTROLS, **WEIGHTS, **LINKED},
    "other rows": {"models": {"first": {}, "second": {"outcome": "gappy", "controls": CONTROLS}}, **LINKED},
    "genders": {"models": GENDERS, **FIRMS},
    "genders in teams": {"models": GENDERS, "errors": {"cluster": ["firm", "year"]}, **FIRMS},
    "windows": {"models": WINDOWS, **WEIGHTS, **LINKED},
    "windows by row": {"models": WINDOWS, "errors": {"cluster": "observation"}, **WEIGHTS, **LINKED},
    "windows by worker": {"models": WINDOWS, "errors": {"cluster": "worker"}, **FIRMS},
    "like movers": {"models": WINDOWS, "errors": {"stayers": "like_movers"}, **WEIGHTS, **LINKED},
    "hc1": {"models": WINDOWS, "errors": {"estimator": "hc1"}, **LINKED},
    "hc2": {"models": OUTCOMES, "errors": {"estimator": "hc2"}, **LINKED},
    "wild_block": {"models": WINDOWS, "errors": {"estimator": "wild_block"}, **LINKED},
    "homoscedastic": {"models": OUTCOMES, "errors": {"estimator": "homoscedastic"}, **WEIGHTS, **LINKED},
    "joint": {
        "models": {"first": {"controls": {**CONTROLS, "treatment": "joint"}}, "second": {"outcome": "z"}},
        **LINKED,
    },
    "own weights": {"models": {"first": {"weight": False}, "second": {"weight": "age"}}, **WEIGHTS, **LINKED},
    "pooled windows": {"models": WINDOWS, "sample": {"pool_firms_below": 12}, **LINKED},
    "one pooled": {"models": {"first": {}, "second": {"sample": {"pool_firms_below": 20}}}, **LINKED},
    "one-way beside two-way": {
        "models": {"first": {}, "second": {"firm": []}},
        "groups": LINKED["groups"],
        "variables": {"worker2": LINKED["variables"]["worker2"]},
        "relations": {"all": {"of": ["worker", "firm", "worker2"], "by": ["zone"]}},
    },
    "over time": {
        "models": {"first": {}, "second": {"firm": ["firm", "half"]}},
        **LINKED,
        "variables": LINKED["variables"]
        | {"before": {"effect": "firm", "model": "second", "at": {"half": "half - 1"}}},
        "relations": LINKED["relations"] | {"lag": {"of": ["firm2", "before"]}},
    },
    "one row in each": {
        "models": {"first": {"where": "year % 2 = 0"}, "second": {"where": "year % 2 = 1"}},
        "errors": {"cluster": ["worker", "pair"]},
        **FIRMS,
    },
    "three": {
        "models": {"first": WINDOWS["first"], "third": {"outcome": "z"}, "second": WINDOWS["second"]},
        "errors": {"cluster": "observation"},
        "groups": LINKED["groups"],
        "variables": {"b": {"effect": "worker", "model": "second"}, "c": {"effect": "firm", "model": "third"}},
        "relations": {"one": {"of": ["firm", "b"]}, "other": {"of": ["b", "c", "worker"], "by": ["zone"]}},
    },
}
GAP = {"models": {"men": GENDERS["first"], "women": GENDERS["second"]}}
GAP["gaps"] = {"pay": {"between": ["men", "women"], "zero_where": "zone = 0"}}


def two_outcomes(seed, **size):
    """The second is on another scale, and its errors follow the first's."""
    frame, rng = make_panel(seed, **size), np.random.default_rng(seed)
    z = 30 * (0.6 * pl.col("y") - pl.col("psi") + pl.Series(rng.normal(0, 0.1, len(frame))))
    frame = frame.with_columns(z=z, half=(pl.col("year") >= 2017).cast(pl.Int8), pair=pl.col("year") // 2)
    return frame.with_columns(gappy=pl.when(pl.col("age") % 7 > 0).then("z"))


@pytest.fixture(scope="module")
def careers():
    return two_outcomes(3, workers=170, firms=7, move=0.35)


def numbers(table):
    return table["plugin", "corrected", "rows", "workers", "firms"].to_numpy()


@pytest.mark.parametrize("name", CASES)
def test_relations_across_models_match_the_dense_oracle_by_both_methods(careers, name):
    sections = CASES[name]
    oracle, exact = Models(careers, config(**sections)), run(careers, **sections, correction=EXACT)
    drawn = run(careers, **sections, correction={"draws": 512, "leverage_draws": 2048})
    for relation, declared in sections["relations"].items():
        np.testing.assert_allclose(numbers(exact.relations[relation]), oracle.relation(relation), rtol=1e-6, atol=1e-8)
        for by in declared.get("by", []):
            found = numbers(exact.relation_groups[relation][by])
            np.testing.assert_allclose(found, oracle.relation(relation, by), rtol=1e-6, atol=1e-8)
    for model, fit in oracle.fits.items():
        found = exact.decomposition.filter(model=model)["plugin", "corrected"].to_numpy()
        lines = slice(None) if fit.ids["firm"] else [0, 1, 5, 6, 9]  # The one-way model has no moments of firms.
        np.testing.assert_allclose(found, fit.table([])[0][lines], rtol=1e-6, atol=1e-8)
    both = [pl.concat([own.decomposition.drop("model"), *own.relations.values()]) for own in (exact, drawn)]
    truth, found = (table.filter(pl.col("moment").str.contains("^(var|cov)_(firm|worker|b|c)")) for table in both)
    limit = 5 * found["mc_se"] + 0.03 * truth["bias"].abs() + 1e-9
    assert ((found["corrected"] - truth["corrected"]).abs() <= limit).all()


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(["match", "observation", ["firm", "year"]]), st.booleans())
def test_the_covariance_of_two_outcomes_effects_follows_from_the_variance_of_their_sum(seed, cluster, is_weighted):
    frame = two_outcomes(seed, workers=80, firms=5, move=0.4).with_columns(both=pl.col("y") + pl.col("z"))
    sections = {
        "errors": {"cluster": cluster},
        "controls": CONTROLS,
        "correction": EXACT,
        **(WEIGHTS if is_weighted else {}),
    }
    result = run(frame, models=OUTCOMES | {"sum": {"outcome": "both"}}, **LINKED, **sections)
    for effect in ("worker", "firm"):
        a, b, total = result.decomposition.filter(moment=f"var_{effect}")["corrected"]
        found = result.relations["all"].filter(moment=f"cov_{effect}_{effect}2")["corrected"].item()
        assert found == pytest.approx((total - a - b) / 2, rel=1e-6)


def test_a_model_gives_what_a_run_of_its_own_does(careers, tmp_path):
    models = {"young": {"where": "age < 45", "errors": {"cluster": "observation"}}, "hours": {"outcome": "gappy"}}
    sections = {"controls": CONTROLS, "groups": {"zone": "zone"}, "inference": {"draws": 16}, "moments": "controls"}
    sections["gradients"] = {"g": {"grouping": "zone", "workers_above": 0, "firms_above": 0, "correlation_within": 9}}
    together = run(careers, models=models, output={"effects": tmp_path / "all"}, **sections)
    alone = {
        "young": {"data": {"where": "age < 45"}, "errors": {"cluster": "observation"}},
        "hours": {"data": {"outcome": "gappy"}},
    }
    for name, own in alone.items():
        result = run(careers, **own, output={"effects": tmp_path / name}, **sections)
        pairs = [
            (getattr(together, table), getattr(result, table)) for table in ("decomposition", "controls", "gradients")
        ]
        pairs += [[pl.read_parquet(tmp_path / folder / "firms.parquet") for folder in ("all", name)]]
        for stacked, single in (*pairs, (together.groups["zone"], result.groups["zone"])):
            assert stacked.columns[0] == "model" and stacked.filter(model=name).drop("model").equals(single)
        steps = together.sample.filter(model=name).drop("model").with_columns(pl.col("step").replace("model", "where"))
        assert steps.equals(result.sample)


def test_models_without_a_common_cluster_have_no_bias_between_them(careers):
    line = run(careers, **CASES["genders"]).relations["firms"].row(by_predicate=pl.col("moment") == "cov_firm2_firm")
    assert line[2] == line[4] == 0.0


def test_threads_shards_and_the_order_of_the_rows_change_no_draw(careers, monkeypatch):
    monkeypatch.setattr(frames, "PART_ROWS", 100)
    sections = CASES["windows"] | {"correction": {"draws": 32, "leverage_draws": 32}}
    first, shuffled = run(careers, **sections), run(careers.reverse(), **sections)
    for name, table in first.relations.items():
        np.testing.assert_allclose(numbers(shuffled.relations[name]), numbers(table), rtol=1e-4, atol=1e-7)
    shrink(monkeypatch.setattr, 100)
    assert_identical(run(careers, **sections, compute={"threads": 3}), first)


def test_models_share_their_work_and_are_resumed_each_on_its_own(careers, tmp_path):
    def reused(models, **sections):
        result = run(careers, models=models, **sections, compute={"checkpoint": tmp_path})
        assert_identical(result, run(careers, models=models, **sections))
        return result.info["reused"]["models"]

    info = run(careers, models=OUTCOMES | {"women": GENDERS["second"]}).info["models"]
    assert [own["shares"] for own in info.values()] == [[], ["selection", "solver", "leverages"], []]
    stages = ["sample", "fit", "leverages", "covariance", "correction"]
    assert reused(GENDERS) == {}
    assert reused({"new": {"outcome": "z"}, "men": GENDERS["first"]}) == {"men": stages}
    assert reused(GENDERS, **FIRMS) == {"first": stages[:3], "second": stages[:3]}
    assert reused(GENDERS, **FIRMS) == {"first": stages[:4], "second": stages[:4]}
    assert reused({"second": GENDERS["second"], "first": GENDERS["first"]}, **FIRMS)["first"] == stages[:4]


@pytest.mark.parametrize("errors", [{}, {"cluster": ["firm", "year"]}, {"estimator": "hc1"}])
def test_the_split_of_a_gap_matches_dense_algebra(careers, errors):
    sections = GAP | WEIGHTS | {"errors": errors, "controls": CONTROLS, "groups": {"year": "year"}}
    sections["gaps"] = {"pay": GAP["gaps"]["pay"] | {"by": ["year"]}}
    oracle, result = Models(careers, config(**sections)), run(careers, **sections, correction=EXACT)
    men, women = (oracle.variable({"effect": "firm", "model": name}) for name in GAP["models"])
    common, frame = np.isfinite(men + women).all(axis=1), oracle.frame

    def mean(effects, rows):
        return np.average(effects[common & rows], axis=0, weights=oracle.weight[common & rows])

    is_male, is_zero = (frame["female"] == 0).to_numpy(), (frame["zone"] == 0).to_numpy()
    tables = [(result.tables["gaps_by_year"].filter(year=year), frame["year"] == year) for year in set(frame["year"])]
    for table, among in [(result.gaps, frame["year"] > 0), *tables]:
        sides = is_male & among.to_numpy(), ~is_male & among.to_numpy()
        mm, mw, wm, ww = (mean(own, rows) - mean(own, is_zero) for own in (men, women) for rows in sides)
        parts = np.array([mm, ww, mm - ww, mm - mw, mw - ww, wm - ww, mm - wm])
        variances = np.diag(parts @ oracle.noise @ parts.T)
        np.testing.assert_allclose(table["estimate"], parts @ oracle.beta, atol=1e-9)
        np.testing.assert_allclose(table["se"].to_numpy() ** 2, np.where(variances < 0, np.nan, variances), rtol=1e-6)
        assert table["rows"][0] == np.sum(common & among.to_numpy())
    assert result.gaps["part"][3:5].to_list() == ["sorting_at_men_effects", "bargaining_at_women_jobs"]
    assert result.gaps["rows", "zero_firms"].row(0) == (common.sum(), frame.filter(common & is_zero)["firm"].n_unique())


@pytest.mark.parametrize(
    ("sections", "kind", "message"),
    [
        ({"models": {"men": "female = 0"}}, ConfigError, r"write \{where: female = 0\}"),
        ({"models": {"a": {}, "b": None}}, ConfigError, "false to leave it out"),
        ({"models": {"a": False}}, ConfigError, "Every one of the models"),
        ({"models": {"a": {"outcome": "zz"}}}, ConfigError, "models.a.outcome names the column 'zz'"),
        ({"models": {"a": {"where": "femal = 1"}}}, ConfigError, "models.a.where names .* 'female'"),
        ({"models": {"a": {"sample": {"selection": "connected"}}}}, ConfigError, "models.a: sample.selection"),
        ({"models": {"a": {"firm": "worker"}}}, ConfigError, "models.a.worker and models.a.firm"),
        ({"models": {"first": {}, "secnd": {}}, **FIRMS}, ConfigError, "Did you mean 'secnd'"),
        (FIRMS, ConfigError, "Add it to models"),
        (
            {"models": GENDERS, "relations": {"r": {"of": ["first", "second"]}}},
            ConfigError,
            "effect: firm, model: first",
        ),
        (
            {"models": {"first": {}, "second": {"errors": {"center": "none"}}}, **FIRMS},
            ConfigError,
            "errors that differ",
        ),
        ({**GAP, "models": {"men": {}, "women": {"outcome": "z"}}}, ConfigError, "other outcomes"),
        ({"models": {"a": {}, "few": {"where": "year = 2015"}}}, DataError, "^Model few: No worker is seen at two"),
        ({"models": {"a": {}, "old": {"where": "age > 99"}}}, DataError, "No row meets models.old.where"),
        ({"models": WINDOWS, "errors": {"estimator": "homoscedastic"}, **FIRMS}, DataError, "samples that differ"),
        ({"models": GENDERS, **LINKED}, DataError, "relations.all has no rows"),
        ({**GAP, "models": {"men": {}, "women": GENDERS["second"]}}, DataError, "rows in common"),
        ({**GAP, "gaps": {"g": {"between": ["men", "women"], "zero_where": "age < 30"}}}, DataError, "only some rows"),
        ({**GAP, "gaps": {"g": {"between": ["men", "women"], "zero_where": "zone > 9"}}}, DataError, "none meets"),
        (
            {"models": {"a": {}, "b": {"where": "worker != 3"}}, "disclosure": {"min_workers": 3}},
            DataError,
            "differ by",
        ),
    ],
)
def test_mistakes_are_named_before_the_fit(careers, sections, kind, message, monkeypatch):
    monkeypatch.setattr("akmboot.pipeline.fit_model", None)
    with pytest.raises(kind, match=message):
        run(careers, **sections)


def test_a_pooled_fit_by_gender_points_to_models(careers):
    def notes(**sections):
        return [note for note in run(careers, groups={"g": "female"}, **sections).info["notes"] if "use models" in note]

    assert len(notes()) == 1 and not notes(models=GENDERS)


def test_disclosure_rules_hold_in_each_model_and_across_them(careers):
    sections = FIRMS | {"models": GENDERS, "groups": {"zone": ["zone", "occupation"]}}
    result, free = (run(careers, **sections, disclosure=rules) for rules in ({"min_workers": 25}, {}))
    shown = result.groups["zone"].drop_nulls("plugin")
    assert (
        shown.height == shown.join(free.groups["zone"], on=shown.columns, nulls_equal=True).height > 0
        and shown["workers"].min() >= 25
    )
    assert run(careers, **GAP, disclosure={"min_firms": 5}).gaps is None
    kept, whole = (own.relation_groups["firms"]["zone"] for own in (result, free))
    assert 0 < kept.height < whole.height and kept["workers"].min() >= 25


def test_disclosure_rules_count_employers_where_effects_vary_over_time(careers, tmp_path):
    sections = {"models": {"v": {"firm": ["firm", "half"]}, "off": False}, "groups": {"f": "firm", "zone": "zone"}}
    sections["variables"] = {"before": {"effect": "firm", "at": {"firm": "0", "half": "1 - half"}}}
    sections |= {"relations": {"r": {"of": ["firm", "before"]}}, "compute": {"checkpoint": tmp_path}}
    assert run(careers, **sections).groups["f"]["firms"].max() == 1
    result = run(careers, **sections, disclosure={"min_firms": 2})
    assert result.groups["f"].is_empty() and result.groups["zone"]["zone"].n_unique() == 3
    assert result.relations["r"]["corrected"].is_null().to_list() == [False, True, True, True]


def test_the_estimator_for_whole_jobs_is_empty_where_effects_vary_over_time(careers):
    models = {"v": {"firm": ["firm", "half"]}, "w": {"firm": ["firm", "half"], "errors": {"cluster": "observation"}}}
    table = run(careers, models=models, comparisons=["borovickova_shimer", "kss_projection"]).comparisons
    assert set(table.drop_nulls("estimate")["estimator"]) == {"kss_projection"} and table["estimator"].n_unique() == 2


def test_a_gap_warns_of_the_rows_that_it_loses_and_of_missing_values_in_its_condition(careers):
    frame = careers.filter((pl.col("female") == 0) | (pl.col("firm") < 4))
    frame = frame.with_columns(size=pl.when(pl.col("firm") != 2).then("firm"))
    result = run(frame, **GAP | {"gaps": {"pay": {"between": ["men", "women"], "zero_where": "size > 2"}}})
    text = " ".join(result.info["warnings"])
    assert re.search(r"gaps.pay rests on \d\d% of the rows of men", text)
    assert any("zero_where because a value is missing" in note for note in result.info["notes"])


def test_one_command_sets_the_models_side_by_side(careers, tmp_path):
    careers.write_parquet(tmp_path / "panel.parquet")
    sections = GAP | {"groups": {"zone": "zone"}, "report": True, "comparisons": "kss_projection"}
    sections["variables"] = {"women": {"effect": "firm", "model": "women"}}
    sections["relations"] = {"r": {"of": ["women", "firm"], "by": "zone"}}
    wide = {"grouping": "zone", "workers_above": 0, "firms_above": 0, "against": "log_workers"}
    sections["gradients"] = {
        "own": wide | {"moment": "var_firm"},
        "across": wide | {"relation": "r", "moment": "var_firm"},
    }
    (file := tmp_path / "config.yaml").write_text(json.dumps(config({"path": "panel.parquet"}, **sections)))
    folder, printed = tmp_path / "results", CliRunner().invoke(main, ["run", str(file)]).stdout
    men, women = pl.read_parquet(folder / "decomposition.parquet").filter(moment="var_firm")["corrected"]
    assert re.search(rf"var\(firm\) +{men:.4f} +{women:.4f}\n", printed) and "bargaining_at_men_jobs" in printed
    table = (folder / "models.tex").read_text()
    assert rf"var(firm) & {men:.4f} & {women:.4f} \\" in table and "Where & female = 0 & female = 1" in table
    assert "KSS projection" in table and "men: zone = 2,women: zone = 0" in (folder / "models_by_zone.csv").read_text()
    compared = CliRunner().invoke(main, ["compare", str(folder), "--format", "csv"]).stdout.splitlines()
    assert compared[0] == "panel,row,results: men,results: women"
    assert compared[1:] == (folder / "models.csv").read_text().splitlines()[1:]
    assert (
        "firm effect in the model women" in CliRunner().invoke(main, ["compare", str(folder), "--relation", "r"]).stdout
    )
    slopes = pl.read_parquet(folder / "gradients.parquet")
    assert slopes["model", "gradient"].unique(maintain_order=True).rows() == [
        ("men", "own"),
        ("women", "own"),
        (None, "across"),
    ]
    page = (folder / "report.html").read_text("utf-8")
    assert all(part in page for part in ("Variance decomposition: Women", "Bargaining", "figure_by_zone_men.pdf"))
    assert "women" in CliRunner().invoke(main, ["check", str(file)]).stdout
    again = akmboot.run(json.loads((folder / "run.json").read_text("utf-8"))["config"] | {"output": {}})
    assert again.relations["r"].equals(pl.read_parquet(folder / "relation_r.parquet"))


@pytest.mark.parametrize("name", ["persistence", "wages_and_hours", "time_varying"])
@pytest.mark.slow
def test_the_recipes(tmp_path, name):
    frame = make_panel(3, workers=220, firms=6, move=0.35)
    recipe = read_yaml(ROOT / "configs" / "recipes" / f"{name}.yaml")
    stored = frame.rename({"worker": "worker_id", "firm": "firm_id", "y": "log_wage"})
    recipe["data"]["path"] = write_stata(tmp_path / "panel.dta", stored)
    recipe["controls"]["treatment"] = "residualize"  # The oracle does not choose, and so few rows might be drawn.
    result = akmboot.run(recipe | {"correction": EXACT})

    plain = json.loads(json.dumps(recipe | {"data": {"period": "year"}}).replace("firm_id", "firm").replace("==", "="))
    plain["controls"]["polynomial"] = CONTROLS["polynomial"]  # The same, with numbers in place of YAML's text.
    oracle = Models(frame.with_columns(log_hours=pl.col("hours").log()), plain)
    for relation in recipe["relations"]:
        np.testing.assert_allclose(numbers(result.relations[relation]), oracle.relation(relation), rtol=1e-6, atol=1e-8)
