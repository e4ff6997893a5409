import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from akmboot import ConfigError, DataError
from akmboot.cli import main
from tests.inference.dense import without_weak_directions  # noqa: F401
from tests.oracle import Oracle, assert_matches
from tests.panels import CONTROLS, EXACT, config, make_panel, noted, run, values

ALIKE = {"errors": {"stayers": "like_movers"}}
CASES = {
    "weighted, with coworkers": {
        "data": {"weight": "hours", "period": "year"},
        "moments": ["coworker", "between_firm", "outcome_shares"],
    },
    "joint": {"controls": {**CONTROLS, "treatment": "joint"}},
    "uncentred columns": {"errors": {"stayers": "like_movers", "center": "none", "cluster": ["firm", "worker"]}},
}
TWO_YEARS = make_panel(4, workers=500, move=0.5, years=2)


@pytest.mark.parametrize("name", CASES)
def test_like_movers_equals_the_oracle_and_either_rule_shows_the_other(panel, name):
    sections, groups = ALIKE | CASES[name] | {"correction": EXACT}, {"place": ["zone", "female"]}
    result, oracle = run(panel, **sections, groups=groups), Oracle(panel, config(**sections))
    assert_matches(result, oracle, groups)
    default = run(panel, **sections | {"errors": sections["errors"] | {"stayers": "independent"}})
    shared, *moments = default.stayers["moment"]
    for own in (default, result):
        expected = np.c_[values(default, moments=moments), values(result, moments=moments)]
        assert shared == "cov_within_match" and own.stayers[1:, 1:3].to_numpy() == pytest.approx(expected)
        assert own.stayers["like_movers"][0] == pytest.approx(oracle.shared, abs=2e-3 if oracle.period else 1e-9)
    lengths, by_match = oracle.by_match.T
    expected = [(str(length), by_match[lengths == length].mean(), (lengths == length).sum()) for length in (2, 3, 4)]
    assert default.stayers_by_length["length", "covariance", "matches"].rows()[:3] == list(map(pytest.approx, expected))
    stayers = oracle.frame.filter(pl.n_unique("firm").over("worker") == 1).group_by("worker").len()["len"]
    assert default.stayers_by_length["stayers"].to_list() == [*np.bincount(stayers)[2:], None]


def test_the_key_for_the_sample_is_named():
    with pytest.raises(ConfigError, match=r"Write sample\.stayers: drop"):
        run(TWO_YEARS, errors={"stayers": "drop"})


LONG = make_panel(6, workers=130, firms=8, move=0.15, years=9)
DATED = {
    "gaps and weights": LONG.filter(pl.col("hours") > 0.7),
    "repeated periods, and rows without one": LONG.with_columns(
        year=pl.when(pl.col("hours") > 0.4).then(pl.col("year") // 2)
    ),
    "more periods than steps": LONG.with_columns(year=pl.col("year") * 12 + pl.col("worker") % 12 * pl.col("year") % 9),
    "only every other period": LONG.filter((pl.col("year") + pl.col("worker")) % 2 == 0),
}


@pytest.mark.parametrize("name", DATED)
def test_the_rule_by_lag_equals_the_oracle(name):
    sections, groups = {"data": {"weight": "hours", "period": "year"}, "correction": EXACT}, {"gender": ["female"]}
    assert_matches(run(DATED[name], **sections, groups=groups), Oracle(DATED[name], config(**sections)), groups)


def test_stayers_rows_show_all_of_a_shock_that_only_fades():
    """With errors a (−1)ᵗ, rows an odd number of periods apart have the covariance −a², and the others a²."""
    frame = make_panel(0, workers=900, move=0.1, years=4).filter(pl.len().over("worker") == 4)
    size = np.random.default_rng(0).choice([-0.1, 0.1], frame["worker"].max() + 1)[frame["worker"]]
    frame = frame.with_columns(y=pl.col("theta") + pl.col("psi") + pl.Series(size) * (1 - pl.col("year") % 2 * 2))
    table = run(frame, data={"period": "year"}, correction=EXACT).stayers
    # Of a stayer's six pairs, two are at the lag 2. They share 2a² more than those at the longest lag.
    assert table.row(0, named=True)["fading_only"] == pytest.approx(2 / 6 * 2 * 0.1**2)


@pytest.mark.parametrize(
    "sections",
    [
        {"controls": CONTROLS},
        {"controls": {"categorical": [["female", "year"]], "treatment": "joint"}, "data": {"weight": "hours"}},
        {"errors": {"cluster": ["worker", "occupation"]}},
        {"data": {"effects": {"job": "occupation"}}},
    ],
    ids=["controls", "joint and weights", "clusters of columns", "a further effect"],
)
def test_firm_by_year_effects_equal_the_oracle(sections):
    frame, groups = make_panel(7, workers=260, firms=7, move=0.2, years=4), {"gender": ["female"]}
    sections = sections | {"data": {"firm": ["firm", "year"], "period": "year"} | sections.get("data", {})}
    result, oracle = run(frame, **sections, groups=groups, correction=EXACT), Oracle(frame, config(**sections))
    assert values(result) == pytest.approx(oracle.table([])[0][1:4, 1], rel=1e-6)
    counts = oracle.table([])[1][0]
    assert result.sample["rows", "workers", "firms", "movers"].row(-1) == counts and counts[2] <= 7
    if "effects" not in sections["data"]:
        assert_matches(result, oracle, groups)
    swapped = run(frame, **sections | {"data": sections["data"] | {"firm": ["year", "firm"]}}, correction=EXACT)
    assert values(swapped) == pytest.approx(values(result))


@pytest.mark.parametrize(
    "controls", [{"categorical": "year"}, {"polynomial": [{"column": "year", "degree": 2}]}], ids=str
)
def test_a_control_for_the_period_takes_the_common_trend_from_firm_by_year_effects(controls):
    frame = make_panel(7, workers=400, firms=9).filter(pl.col("year") >= 2015 + pl.col("firm") // 3)
    frame = frame.with_columns(y=pl.col("theta") + pl.col("psi") + 0.02 * (pl.col("year") - 2014) ** 2)
    yearly = run(frame, data={"firm": ["firm", "year"], "period": "year"}, controls=controls, correction=EXACT)
    kept = Oracle(frame, config({"firm": ["firm", "year"], "period": "year"})).frame
    assert values(yearly, "plugin")[:2] == pytest.approx([kept["theta"].var(), kept["psi"].var()])
    assert not yearly.controls["coefficient"].has_nulls() and yearly.info["diagnostics"]["trend"] == "year"


def test_a_control_for_the_year_takes_the_common_trend_from_effects_for_longer_periods():
    frame = make_panel(7, workers=400, firms=9, years=6).with_columns(span=pl.col("year") // 3)
    frame = frame.with_columns(y=pl.col("theta") + pl.col("psi") + 0.02 * pl.col("year"))
    sections = {"data": {"period": "year"}, "controls": {"categorical": "year"}, "correction": EXACT}
    result = run(frame, **sections, models={"spans": {"firm": ["firm", "span"]}})
    assert result.controls["coefficient"].to_numpy() == pytest.approx(0.02 * np.arange(1, 6))


def test_a_firm_of_several_columns_that_splits_every_job_needs_a_period(panel):
    with pytest.raises(DataError, match=r"data\.period: year"):
        run(panel, data={"firm": ["firm", "year"]})


TWO_OUTCOMES = {
    "variables": {"other": {"effect": "worker", "model": "second"}},
    "relations": {"both": {"of": ["worker", "other"]}, "one": {"of": ["firm", "other"]}},
    "correction": EXACT,
}


def test_an_outcome_s_worker_effects_are_those_of_its_multiple(panel):
    models = {"first": {}, "second": {"outcome": "more"}}
    result = run(panel, data={"period": "year", "derive": {"more": "-1000 * y"}}, models=models, **TWO_OUTCOMES)
    assert result.relations["both"]["corrected"][-1] == pytest.approx(-1)


def test_a_covariance_of_worker_effects_is_empty_where_no_rule_shows_what_stayers_share(panel):
    def relations(first, second, **sections):
        result = run(panel, models={"first": {"where": first}, "second": {"where": second}}, **TWO_OUTCOMES, **sections)
        return [own["corrected"].is_null().to_list() for own in result.relations.values()], result.info["warnings"]

    (both, one), warnings = relations("year < 2019", "year > 2015")
    assert both == [False, False, True, True] and not any(one) and "share stayers' jobs" in " ".join(warnings)
    assert not any(relations("year < 2019", "year > 2015", errors={"stayers": "independent"})[0][0])


@pytest.mark.usefixtures("without_weak_directions")
def test_the_interval_of_a_bound_reaches_as_far_as_stayers_can_share():
    result = run(TWO_YEARS, inference={"draws": 32}, correction=EXACT)
    fit, row = Oracle(TWO_YEARS, config()), result.decomposition.row(1, named=True)
    most = np.mean((fit.residual * fit.left_out)[~fit.stays]) - 2 * np.mean(fit.residual[fit.stays] ** 2)
    shocks = np.random.default_rng(0).normal(0, 0.3, (500, 14))[TWO_YEARS["worker"], TWO_YEARS["firm"]]
    shocked = run(TWO_YEARS.with_columns(pl.col("y") + shocks), inference={"draws": 32}).decomposition.row(
        1, named=True
    )
    for own, reach in ((row, max(most, 0) * fit.stays.mean()), (shocked, 0.7 * 0.3**2 * fit.stays.mean())):
        assert own["ci_low"] < own["corrected"] - 1.95 * own["se"] - reach
    assert shocked["ci_high"] == pytest.approx(shocked["corrected"] + 1.96 * shocked["se"], rel=1e-4)


def test_where_nothing_shows_what_is_shared_the_values_are_marked_as_bounds(tmp_path):
    result = run(
        TWO_YEARS,
        groups={"kind": {"from_sample": "mover"}},
        variables={"team": {"effect": "worker", "mean_by": "firm"}},
        relations={"r": {"of": ["worker", "team"]}},
        report=True,
        output={"dir": tmp_path},
    )
    marks = dict(result.decomposition["moment", "stayers_bound"].drop_nulls().iter_rows())
    lower = dict.fromkeys(["corr_worker_firm", "var_residual", "share_residual"], "lower")
    assert marks == {"var_worker": "upper", "share_worker": "upper", **lower} and result.stayers is None
    assert result.groups["kind"].filter(moment="var_worker")["stayers_bound"].to_list() == ["upper", None]
    assert result.relations["r"]["stayers_bound"].to_list() == ["upper", "upper", "either", "either"]
    shown = f"{values(result)[0]:.4f}"
    assert f"≤ {shown}" in (tmp_path / "report.html").read_text("utf-8")
    for form, text in {"text": f"<= {shown}", "latex": rf"${{\leq}}${shown}", "csv": "bound,var_worker,upper"}.items():
        assert text in CliRunner().invoke(main, ["compare", str(tmp_path), "--format", form]).stdout
    assert "stayers_bound" not in run(TWO_YEARS, sample={"stayers": "drop"}).decomposition.columns


@pytest.mark.usefixtures("without_weak_directions")
def test_a_few_repeated_rows_do_not_stand_in_for_what_is_shared(tmp_path):
    movers = TWO_YEARS.filter(pl.n_unique("firm").over("worker") > 1)
    result = run(
        pl.concat([TWO_YEARS, movers[:3].with_columns(pl.col("y") + 0.1)]),
        sample={"pool_firms_below": 12},
        groups={"gender": "female", "age": {"column": "age", "quantiles": 4}},
        gradients={"g": {"grouping": "age", "moment": "var_worker", "against": "log_rows", "firms_above": 0}},
        inference={"draws": 16, "differences": {"d": {"grouping": "gender", "between": [1, 0]}}},
        output={"effects": tmp_path},
    )
    assert noted(result, "Fewer than 20") and result.stayers is None
    assert result.decomposition["stayers_bound"][1:3].to_list() == ["upper", None]
    assert result.differences["stayers_bound"][1:3].to_list() == ["either", None]
    assert result.gradients["stayers_bound"].to_list() == [None, "either"]
    workers, firms = (pl.read_parquet(tmp_path / f"{name}.parquet") for name in ("workers", "firms"))
    assert workers["se"].count() == result.sample["movers"][-1] < workers["shrunk"].count()
    assert firms["se"].is_null().equals(firms["firm_effect"].is_duplicated()) and firms["se"].has_nulls()


def test_compare_shows_the_other_rule_and_disclosure_hides_rare_lengths(panel, tmp_path):
    result = run(panel, disclosure={"min_workers": 10}, output={"dir": tmp_path})
    lines = CliRunner().invoke(main, ["compare", str(tmp_path), "--format", "csv"]).stdout.splitlines()
    for moment, value, _ in result.stayers[1:].iter_rows():
        assert f"independent,{moment},{value}" in lines
    whole, shown = run(panel).stayers_by_length, result.stayers_by_length
    assert whole["matches"][2] < 10 and shown.row(2)[1:4] == (None, None, None) and shown.row(0)[:4] == whole.row(0)[:4]
