import json
import re

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import akmboot
from akmboot import ConfigError, DataError
from akmboot.cli import main
from akmboot.correction import estimates
from akmboot.spec import kinds
from akmboot.spec.document import parse_yaml, read_yaml
from akmboot.spec.load import load_plan
from tests.oracle import Oracle, assert_relations_match, select
from tests.panels import CONTROLS, EXACT, ROOT, config, make_panel, noted, run, selected_rows
from tests.stata_files import write_stata

GROUPS = {"gender": ["female"], "market": ["zone", "occupation"]}
DECLARED = {
    "groups": GROUPS,
    "variables": {
        "premium": {"effect": "firm", "mean_by": ["industry"]},
        "skill": {"effect": "worker", "mean_by": ["zone", "year"]},
        "earlier": {"effect": "worker", "mean_by": ["firm", "year"], "at": {"year": "year - 1"}},
        "last": {"effect": "firm", "at": {"firm": "last_firm"}},
        "friend": {"effect": "worker", "at": {"worker": "worker + 1"}},
        "own": {"effect": "worker"},
        "size": {"column": "size"},
        "mean_size": {"column": "size", "mean_by": ["zone"]},
        "profile": {"control": "age"},
        "cycle": {"control": "year", "mean_by": ["firm"]},
    },
    "relations": {
        "between": {"of": ["skill", "premium", "earlier", "friend"], "by": ["gender"]},
        "ladder": {"of": ["firm", "last", "worker"], "regress": "firm", "where": "firm <> last_firm", "by": ["gender"]},
        "rents": {"of": ["worker", "size", "firm"], "regress": "size", "weight": "days", "by": ["market"]},
        "firms": {"of": ["own", "firm", "worker"], "per": ["firm", "industry"], "weight": "days", "by": ["market"]},
        "controls": {"of": ["profile", "worker", "cycle"], "where": "zone > 0", "by": ["market"]},
        "observed": {"of": ["size", "mean_size"], "regress": "size"},
    },
}
LADDER = {"variables": {"last": DECLARED["variables"]["last"]}, "relations": {"r": {"of": ["firm", "last"]}}}


@pytest.fixture(scope="module")
def careers():
    """The further columns have missing values, and some last firms are not in the sample."""
    frame, rng = make_panel(5, workers=200, firms=20), np.random.default_rng(0)
    return frame.with_columns(
        last_firm=pl.col("firm").shift().over("worker", order_by="year").replace(3, 99),
        industry=pl.when(pl.col("age") != 30).then(pl.col("firm") % 5),
        size=pl.when(pl.col("firm") != 4).then(pl.col("psi") + pl.Series(rng.normal(0, 0.2, len(frame)))),
        days=pl.when(pl.col("age") != 41).then(pl.Series(rng.uniform(1, 365, len(frame)))),
    )


def warned(result, pattern):
    return any(re.search(pattern, warning) for warning in result.info["warnings"])


def every_table(result):
    tables = [*result.relations.values(), *(each for own in result.relation_groups.values() for each in own.values())]
    return pl.concat(table["moment", "plugin", "corrected", "mc_se"] for table in tables)


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"errors": {"estimator": "homoscedastic"}},
        {"data": {"weight": "hours"}, "errors": {"cluster": "observation"}},
        {"controls": {**CONTROLS, "treatment": "joint"}, "errors": {"estimator": "wild_block"}},
        {"data": {"weight": "hours"}, "errors": {"cluster": ["firm", "year"]}},
        {"errors": {"cluster": "worker"}},
    ],
    ids=["match", "homoscedastic", "weighted", "joint", "firm-year", "worker"],
)
def test_relations_agree_with_the_oracle(careers, sections):
    sections = {"controls": CONTROLS} | DECLARED | sections
    exact = run(careers, correction=EXACT, **sections)
    assert_relations_match(exact, Oracle(careers, config(**sections)), config(**sections))

    bootstrap = run(careers, correction={"draws": 512, "leverage_draws": 2048}, **sections)
    linear = pl.col("moment").str.contains("^(var|cov)_")
    (plugin, truth, _), (_, estimate, error) = (
        every_table(result).filter(linear).drop("moment").to_numpy().T for result in (exact, bootstrap)
    )
    assert np.array_equal(np.isnan(estimate), np.isnan(truth))
    assert (np.abs(estimate - truth) <= 5 * error + 0.02 * np.abs(plugin - truth) + 1e-6)[~np.isnan(truth)].all()


def test_relations_change_no_other_number_and_threads_change_none(careers, monkeypatch):
    result = run(careers, controls=CONTROLS, **DECLARED)
    assert result.decomposition.equals(run(careers, controls=CONTROLS).decomposition)
    monkeypatch.setattr(estimates, "_NUMBERS_AT_ONCE", 1)
    assert every_table(run(careers, controls=CONTROLS, compute={"threads": 3}, **DECLARED)).equals(every_table(result))


def test_the_built_in_moments_are_relations_too(panel):
    """A user's variable may have the name of a built-in one."""
    declared = {"y": {"effect": "worker", "mean_by": "firm"}, "firm_mean": {"control": "year"}}
    result = run(
        panel,
        controls={"categorical": "year", "treatment": "joint"},
        moments=["between_firm", "controls"],
        variables=declared,
        relations={"r": {"of": ["y", "firm_mean", "firm"]}},
        correction={"draws": 64},
    )
    same = {"var_y": "var_worker_firm_mean", "var_firm_mean": "var_controls", "cov_firm_mean_firm": "cov_firm_controls"}
    for ours, built_in in same.items():
        row = result.decomposition.filter(moment=built_in).row(0)[1:]
        assert result.relations["r"].filter(moment=ours).row(0)[1:] == pytest.approx(row, rel=1e-4)


def test_pooled_firms_are_looked_up_by_their_own_identifiers(careers):
    settings = config(**LADDER, sample={"pool_firms_below": 6}, correction=EXACT)
    fit = Oracle(careers, settings)
    pooled = dict(fit.frame["own_firm", "firm"].iter_rows())
    assert len(set(pooled.values())) < len(pooled)
    fit.frame = fit.frame.with_columns(pl.col("last_firm").replace_strict(pooled, default=None))
    assert_relations_match(akmboot.run(settings, careers), fit, settings)


@pytest.mark.slow
def test_twelve_variables(careers):
    declared = {f"v{i}": {"effect": "firm", "at": {"firm": f"(firm * {i} + worker) % 20"}} for i in range(1, 12)}
    settings = config(variables=declared, relations={"r": {"of": [*declared, "worker"], "regress": "worker"}})
    assert_relations_match(run(careers, **settings, correction=EXACT), Oracle(careers, settings), settings)


def test_a_new_kind_of_variable_is_one_class_and_one_line(panel, monkeypatch):
    """The example of docs/explanation/architecture.md, run as it stands there."""
    page = (ROOT / "docs" / "explanation" / "architecture.md").read_text("utf-8")
    code, line = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[2:4]
    exec(code, names := {"__name__": __name__})
    monkeypatch.setattr(kinds, "KINDS", kinds.KINDS | eval(f"{{{line}}}", names))
    declared = {"pay": {"sum": ["worker", "firm"]}, "local": {"sum": ["worker", "firm"], "mean_by": "zone"}}
    declared |= {name[0]: {"effect": name, "mean_by": "zone"} for name in ("worker", "firm")}
    relations = {"r": {"of": ["pay", "local", "w", "f"], "by": "gender"}}
    result = run(panel, variables=declared, relations=relations, groups=GROUPS, correction=EXACT)
    table = pl.concat([result.groups["gender"], result.relation_groups["r"]["gender"]])
    found = {name: part["plugin", "corrected"].to_numpy() for (name,), part in table.group_by("moment")}
    assert found["var_pay"] == pytest.approx(found["var_worker"] + found["var_firm"] + 2 * found["cov_worker_firm"])
    assert found["var_local"] == pytest.approx(found["var_w"] + found["var_f"] + 2 * found["cov_w_f"])


def _slopes(seed, frame, draws):
    """A firm's productivity is twice its effect, and something else."""
    noise = np.random.default_rng(seed).normal(0, 0.25, len(frame))
    result = run(
        frame.with_columns(y=pl.col("theta") + pl.col("psi") + pl.Series(noise)),
        variables={"productivity": {"column": "productivity"}},
        relations={"r": {"of": ["productivity", "firm"], "regress": "productivity"}},
        correction={"draws": draws, "seed": seed},
    )
    return result.relations["r"].filter(moment="slope_firm")["plugin", "corrected"].row(0)


@pytest.mark.slow
def test_a_corrected_slope_recovers_the_truth_where_the_plug_in_is_attenuated():
    frame = make_panel(7, workers=6000, firms=700, move=0.25)
    frame = frame.with_columns(
        productivity=2 * pl.col("psi") + pl.Series(np.random.default_rng(0).normal(0, 0.1, 700))[frame["firm"]]
    )
    frame = frame[selected_rows(frame, "match")]
    truth = np.polyfit(frame["psi"], frame["productivity"], 1)[0]
    found = np.array([_slopes(seed, frame, 32) for seed in range(30)])
    (plugin, corrected), error = found.mean(axis=0), found.std(axis=0, ddof=1)[1] / np.sqrt(len(found))
    assert plugin < 0.85 * truth
    assert abs(corrected - truth) < 3 * error < 0.03 * truth


@pytest.mark.slow
def test_mc_se_of_slopes_is_the_spread_over_seeds(careers):
    sections = {**DECLARED, "relations": {"r": DECLARED["relations"]["rents"]}, "errors": {"estimator": "hc1"}}
    sections["controls"] = CONTROLS
    tables = [run(careers, **sections, correction={"seed": seed}).relations["r"] for seed in range(60)]
    spread, claimed = np.std([t["corrected"] for t in tables], axis=0), np.mean([t["mc_se"] for t in tables], axis=0)
    assert claimed[-3:].all() and spread == pytest.approx(claimed, rel=0.3, abs=1e-12)


def test_empty_values_and_lost_rows_get_their_reasons(careers):
    declared = {
        "twice": {"column": "twice"},
        "size": {"column": "size"},
        "again": {"effect": "firm", "mean_by": "firm"},
        "wage": {"column": "wage"},
        "unused": {"column": "not_in_the_data"},
    }
    relations = {
        "columns": {"of": ["firm", "size", "twice"], "regress": "firm"},
        "effects": {"of": ["worker", "firm", "again"], "regress": "worker"},
        "small": {"of": ["worker", "firm"], "regress": "worker", "by": "age", "per": "firm"},
        "outcome": {"of": ["wage", "firm"], "where": "age > 0"},
    }
    data = {"derive": {"twice": "2 * size", "wage": "exp(y)"}}
    result = run(careers, data=data, variables=declared, relations=relations, groups={"age": ["age", "zone"]})
    for name in ("columns", "effects"):
        slopes = result.relations[name].filter(pl.col("moment").str.contains("slope|r2"))
        assert slopes.height == 3 and slopes["plugin"].count() == slopes["corrected"].count() == 0
        assert warned(result, f"relation_{name} has no slopes, because a regressor is constant or collinear")
    slopes = result.relation_groups["small"]["age"].filter(moment="slope_firm")
    indefinite = slopes["plugin"].count() - slopes["corrected"].count()
    assert warned(result, f"has {indefinite} groups with no corrected slopes, .* not positive definite")
    assert warned(result, f"one value of per: {slopes.filter(firms=1).height}")
    lost, rows = select(careers, "match")["size"].null_count(), result.sample["rows"][-1]
    assert noted(result, f"columns rests on {rows - lost} of {rows} rows")
    assert noted(result, f"(size: {lost}, twice: {lost})")
    assert warned(result, "variables.wage uses 'wage', which is the outcome or has a source in common")
    assert noted(result, "Every row meets relations.outcome.where")
    assert warned(result, "variables.unused is ignored")


def test_means_of_a_constant_have_no_variance_and_no_slope(panel):
    result = run(
        panel.with_columns(rate=0.037 * (1 + pl.col("zone"))),
        data={"weight": "hours"},
        groups={"zone": "zone"},
        variables={"rate": {"column": "rate", "mean_by": "firm"}},
        relations={"r": {"of": ["firm", "rate"], "regress": "firm", "by": "zone"}},
    )
    table = result.relation_groups["r"]["zone"].filter(pl.col("moment") != "var_firm")
    assert table["plugin"].to_list() == table["corrected"].to_list() == [0, 0, None, None, None] * 3
    assert warned(result, "3 groups with no slopes")


def test_rows_with_an_unknown_condition_are_counted_among_those_that_have_the_variables(careers):
    relations = {"moves": {"of": "last", "where": "firm != last_firm"}, "large": {"of": "last", "where": "size > 0"}}
    result, sample = run(careers, **LADDER | {"relations": relations}), select(careers, "match")
    count = sample.filter(pl.col("size").is_null(), pl.col("last_firm").is_in(sample["firm"].implode())).height
    assert noted(result, f"large.where because a value is missing: {count}.")
    assert not noted(result, "moves.where because")


def test_a_normalization_is_named_for_the_variables_that_it_moves(panel):
    controls, relations = {"categorical": [["female", "year"]]}, {"r": {"of": ["worker", "firm", "gap"]}}
    result = run(panel, controls=controls, variables={"gap": {"control": ["year", "female"]}}, relations=relations)
    assert warned(result, "the moments of worker, gap rest on controls.normalization")


@pytest.mark.parametrize(
    ("declared", "relation", "error", "message"),
    [
        ({}, {"of": ["frim"]}, ConfigError, "Did you mean 'firm'"),
        ({}, {"of": ["firm", "size"]}, ConfigError, "add size: {column: size}"),
        ({}, {"of": "worker firm"}, ConfigError, r"commas: \[worker, firm\]"),
        ({}, {"of": ["firm"], "regress": "firm"}, ConfigError, "two or more"),
        ({}, {"of": ["firm", "worker"], "regress": "y"}, ConfigError, "two or more"),
        ({}, {"of": ["firm"], "by": "zone"}, ConfigError, "Add it to groups"),
        ({}, {"of": ["firm"], "per": "plant"}, ConfigError, "relations.r names the column 'plant'"),
        ({}, {"of": ["firm"], "where": "age > 200"}, DataError, "No row of the estimation sample meets"),
        ({}, {"of": ["firm"], "where": "age"}, ConfigError, "does not give true or false"),
        ({"a": {"column": "age"}}, {"of": "a", "where": "a > 0"}, ConfigError, "no effects or variables"),
        ({}, parse_yaml("{of: firm, where: inrange(age, 20, 40)}", "config"), ConfigError, "put quotes around"),
        ({"a": {"column": "ln(size)"}}, None, ConfigError, "give it a name in data.derive"),
        ({"a": {"column": "i.zone"}}, None, ConfigError, "make a dummy"),
        ({"a": {"effect": "firm", "mean_by": "zone year"}}, None, ConfigError, r"\[zone, year\]"),
        ({}, {"of": ["firm"], "weight": "zone"}, DataError, "zero or negative"),
        ({"a": {"effect": "a"}}, None, ConfigError, "made from itself"),
        ({"a": {"effect": "b"}, "b": {"effect": "a"}}, None, ConfigError, "made from itself"),
        ({"a": "size"}, None, ConfigError, "such as {column"),
        ({"a": {"mean_by": "zone"}}, None, ConfigError, "exactly one of"),
        ({"a": {"effect": "firm", "column": "size"}}, None, ConfigError, "exactly one of"),
        ({"a": {"effect": "firm", "meanby": "zone"}}, None, ConfigError, "Did you mean 'mean_by'"),
        ({"firm": {"effect": "firm"}}, None, ConfigError, "a variable already"),
        ({"a b": {"effect": "firm"}}, None, ConfigError, "part of a moment's name"),
        ({"a": {"control": "hours"}}, None, ConfigError, "variables.a: 'hours' is not a term"),
        ({"a": {"effect": "firm", "at": {"year": "year - 1"}}}, None, ConfigError, "looked up by firm"),
        ({"a": {"column": "size", "at": {"year": "year - 1"}}}, None, ConfigError, "Add mean_by"),
        ({"a": {"effect": "firm", "at": {"firm": "firm + 0.5"}}}, None, DataError, "has no rows"),
        ({"a": {"effect": "firm", "at": {"firm": "L.firm"}}}, None, ConfigError, "lag"),
        ({"a": {"effect": "firm", "mean_by": "nothing"}}, None, DataError, "has no rows"),
        ({"a": {"column": "name"}}, None, DataError, "not a number"),
        ({name: {"column": "size"} for name in ("a_b", "c", "a", "b_c")}, None, ConfigError, "named cov_a_b_c"),
        ({f"v{i}": {"column": "size"} for i in range(13)}, None, ConfigError, "more than 12"),
    ],
)
def test_mistakes_are_named_before_the_fit(careers, monkeypatch, declared, relation, error, message):
    monkeypatch.setattr("akmboot.pipeline.fit_model", None)
    frame = careers.with_columns(nothing=pl.lit(None, pl.Int8), name=pl.lit("text"))
    with pytest.raises(error, match=message):
        run(frame, variables=declared, relations={"r": relation or {"of": list(declared)}})


def test_two_relations_cannot_share_a_file():
    relations = {"a": {"of": "firm", "by": "gender"}, "A_by_gender": {"of": "firm"}}
    with pytest.raises(ConfigError, match="share the file"):
        load_plan(config(groups=GROUPS, relations=relations))


@pytest.mark.slow
def test_relations_reach_the_terminal_the_files_the_report_gradients_and_compare(careers, tmp_path):
    careers.with_columns(wealth=pl.col("zone") ** 2).write_parquet(tmp_path / "panel.parquet")
    relation = {"of": ["size", "firm"], "regress": "size", "where": "zone > 0 or occupation > 0", "by": ["market"]}
    gradient = {"relation": "r", "grouping": "market", "moment": "cov_size_firm", "against": "wealth"}
    tree = config(
        {"path": "panel.parquet"},
        groups=GROUPS,
        variables={"size": {"column": "size"}},
        relations={"r": relation},
        gradients={"g": gradient | {"workers_above": 0, "firms_above": 0}},
        inference={"draws": 16},
        report=True,
    )
    (file := tmp_path / "config.yaml").write_text(json.dumps(tree))
    printed, folder = CliRunner().invoke(main, ["run", str(file)]).stdout, tmp_path / "results"
    whole, by_market = (pl.read_parquet(folder / f"relation_r{end}.parquet") for end in ("", "_by_market"))
    assert (
        whole.drop("total_se").schema == pl.read_parquet(folder / "decomposition.parquet").schema
        and whole["se"].count() == 5
    )
    slope = whole.filter(moment="slope_firm")["corrected"].item()
    assert f"Relation r: {whole['rows'][0]:,} rows" in printed and re.search(f"slope_firm .* {slope:.6f}", printed)
    assert re.search(f"Slope of size on firm effects</td>.*?{slope:.4f}", (folder / "report.html").read_text("utf-8"))

    points = by_market.filter(moment="cov_size_firm")
    fitted = pl.read_parquet(folder / "gradients.parquet").filter(estimate="corrected", relation="r")
    assert len(points) == 8
    assert fitted["slope"].item() == pytest.approx(np.polyfit(points["zone"] ** 2, points["corrected"], 1)[0])

    def compare(*words):
        return CliRunner().invoke(main, ["compare", str(folder), "--relation", *words]).output

    assert re.search(rf"Slope of size on firm +{slope:.4f}", compare("r"))
    assert f"corrected,cov_size_firm,{points['corrected'][0]}," in compare("r", "--by", "market", "--format", "csv")
    assert "settings,variable size,the column size" in compare("r", "--format", "csv") and "zone > 0" in compare("r")
    assert "Covariance of size and firm effects" in (folder / "report.html").read_text("utf-8")
    assert "has no relation 's'" in compare("s") and "relations.r.by" in compare("r", "--by", "gender")

    stored = json.loads((folder / "run.json").read_text("utf-8"))["config"]
    assert akmboot.run(stored | {"report": False}).relation_groups["r"]["market"].equals(by_market)
    for change, message in (({"relation": None}, "Add relation: r"), ({"grouping": "gender"}, "relations.r.by")):
        with pytest.raises(ConfigError, match=message):
            load_plan(tree | {"gradients": {"g": gradient | change}})


def test_disclosure_rules_apply_to_a_relations_own_rows(careers):
    relations = {
        "young": {"of": ["worker", "firm"], "where": "age < 28 and zone < 2", "by": ["market"]},
        "few": {"of": ["worker", "firm"], "where": "firm = 1"},
        "dummy": {"of": ["worker", "firm", "one"]},
        "lookup": {"of": ["firm", "pair"]},
        "means": {"of": ["firm", "apart"]},
        "weights": {"of": ["firm"], "per": "is_one"},
    }
    declared = {
        "one": {"column": "is_one"},
        "pair": {"effect": "firm", "at": {"firm": "worker % 2"}},
        "apart": {"effect": "firm", "mean_by": ["is_one", "year"]},
    }
    frame = careers.with_columns(is_one=pl.col("firm") == 1)
    sections = {"groups": GROUPS, "variables": declared, "relations": relations}
    result, everything = run(frame, **sections, disclosure={"min_firms": 4}), run(frame, **sections)
    shown, whole = (each.relation_groups["young"]["market"] for each in (result, everything))
    assert shown.equals(whole.filter(pl.col("firms") >= 4)) and 0 < len(shown) < len(whole)
    assert result.groups["market"].equals(everything.groups["market"])
    suppressed = result.info["diagnostics"]["suppressed"]
    assert suppressed["relation_young_by_market"] == (len(whole) - len(shown)) // 4
    assert result.relations["few"].is_empty() and suppressed["relation_few"] == 1
    for name, variable in (("dummy", "one"), ("lookup", "pair"), ("means", "apart"), ("weights", "firm")):
        table = result.relations[name]
        assert table["plugin"].is_null().equals(table["moment"].str.contains(variable))
        assert any("values empty" in note and f"1 in relation_{name}" in note for note in result.info["notes"])


@pytest.mark.parametrize("name", ["between_industries", "job_ladder", "rent_sharing"])
def test_the_recipes(careers, tmp_path, name):
    frame = careers.filter((pl.col("worker") % 4 > 0) | (pl.col("year") != 2017)).with_columns(
        days=pl.lit(300), value_added=30 * pl.col("size").exp(), employees=pl.lit(30)
    )
    second_jobs = frame[:60].with_columns(pl.col("firm") * 0, days=pl.lit(9))[: 60 * (name == "job_ladder")]
    stored = pl.concat([second_jobs, frame]).rename({"worker": "worker_id", "firm": "firm_id", "y": "log_wage"})
    recipe = read_yaml(ROOT / "configs" / "recipes" / f"{name}.yaml")
    recipe["data"]["path"] = write_stata(tmp_path / "panel.dta", stored)
    result = akmboot.run(recipe | {"correction": EXACT, "controls": recipe["controls"] | {"treatment": "residualize"}})

    last = {name: pl.col(name).shift().over("worker", order_by="year") for name in ("firm", "year")}
    frame = frame.with_columns(firm_id="firm", log_va="size", last=last["firm"], last_year=last["year"])
    if name == "job_ladder":
        recipe["variables"]["origin"]["at"] = {"firm": "last"}
        recipe["relations"]["ladder"]["where"] = "firm <> last and year = last_year + 1"
    assert_relations_match(
        result, Oracle(frame, config({"period": recipe["data"].get("period")}, controls=CONTROLS)), recipe
    )


def test_a_variable_is_made_from_another(panel):
    """Zones hold whole firms, so a zone's mean of its firms' means is its own mean."""
    declared = {
        "staff": {"effect": "worker", "mean_by": "firm"},
        "of_firms": {"variable": "staff", "mean_by": "zone"},
        "direct": {"effect": "worker", "mean_by": "zone"},
        "next_door": {"variable": "staff", "at": {"firm": "firm + 1"}},
        "at_once": {"effect": "worker", "mean_by": "firm", "at": {"firm": "firm + 1"}},
    }
    relations = {"zones": {"of": ["of_firms", "direct"]}, "firms": {"of": ["next_door", "at_once"]}}
    result = run(panel, data={"weight": "hours"}, variables=declared, relations=relations, correction=EXACT)
    for table in result.relations.values():
        variances = table["plugin", "corrected"].to_numpy()[:3]
        np.testing.assert_allclose(variances, variances[[1, 1, 1]], rtol=1e-8)
        assert abs(table["bias"][0]) > 1e-6
