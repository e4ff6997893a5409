import numpy as np
import polars as pl
import pytest

from tests.oracle import Oracle, assert_matches
from tests.panels import CONTROLS, EXACT, all_moments, config, from_careers, make_panel, run, values

MOMENTS = ["var_worker", "var_firm", "cov_worker_firm", "corr_worker_firm", "var_residual", "share_sorting"]


def test_small_and_missing_groups_agree_with_the_oracle(panel):
    panel = panel.with_columns(label=pl.when(pl.col("zone") > 0).then(pl.format("z{}", "zone")))
    groups = {"firm": ["firm"], "worker": ["worker"], "cell": ["age", "year"], "label": ["label", "female"]}
    sections = {"groups": groups, "data": {"weight": "hours"}}
    assert_matches(run(panel, correction=EXACT, **sections), Oracle(panel, config(**sections)), groups)


MORE = {"moments": ["outcome_shares", "coworker", "between_firm"], "groups": {"market": ["zone", "occupation"]}}


@pytest.mark.parametrize(
    "sections",
    [
        {"data": {"period": "year"}, "controls": CONTROLS},
        {"data": {"period": "year"}, "errors": {"estimator": "homoscedastic"}},
        {"data": {"period": "year", "weight": "hours"}, "controls": CONTROLS, "errors": {"cluster": "observation"}},
        {"data": {"period": "year"}, "controls": {**CONTROLS, "treatment": "joint"}},
        {"data": {"period": "year", "weight": "hours"}, "errors": {"cluster": ["firm", "year"]}},
        {"data": {"period": "year"}, "controls": CONTROLS, "errors": {"cluster": "worker"}},
    ],
    ids=["match", "homoscedastic", "weighted", "joint", "firm-year", "worker"],
)
def test_more_moments_agree_with_the_oracle(sections):
    """Some rows have no coworker, and some workers have two rows in one firm and year."""
    panel = make_panel(5, firms=25)
    panel = pl.concat([panel, panel[:30].with_columns(pl.col("y") + 0.1, occupation=2 - pl.col("occupation"))])
    exact, oracle = run(panel, correction=EXACT, **MORE, **sections), Oracle(panel, config(**MORE, **sections))
    assert not oracle.has_coworker.all()
    assert_matches(exact, oracle, MORE["groups"])

    bootstrap = run(panel, correction={"draws": 512, "leverage_draws": 2048}, **MORE, **sections)
    linear = ~np.tile(exact.decomposition["moment"].str.starts_with("corr").to_numpy(), 10)
    (plugin, truth, _), (_, estimate, error) = (all_moments(result)[linear].T for result in (exact, bootstrap))
    assert np.array_equal(np.isnan(estimate), np.isnan(truth))
    assert (np.abs(estimate - truth) <= 5 * error + 0.02 * np.abs(plugin - truth) + 1e-6)[~np.isnan(truth)].all()


def test_more_moments_change_no_other_and_threads_change_none(panel):
    more, threaded = (run(panel, data={"period": "year"}, compute={"threads": count}, **MORE) for count in (1, 3))
    assert more.decomposition[:10].equals(run(panel, data={"period": "year"}).decomposition)
    assert more.groups["market"].equals(threaded.groups["market"])


def test_rows_without_a_coworker_or_a_period_have_no_coworker_moments(panel):
    undated = panel.with_columns(year=pl.when(pl.col("zone") > 0).then("year"))
    table = run(undated, data={"period": "year"}, moments="coworker", groups={"zone": "zone"}).groups["zone"]
    empty = table.filter(pl.col("corrected").is_null())
    assert empty["zone"].to_list() == [0] * 5 and empty["moment"].str.contains("coworker").all()


def test_moments_that_do_not_exist_are_null_and_constants_have_no_variance(panel):
    result = run(
        panel, groups={"firm": "firm", "worker": "worker", "row": ["worker", "year"]}, data={"weight": "hours"}
    )
    for name in ("firm", "worker"):
        table = result.groups[name].filter(pl.col("rows") > 1)
        flat = table.filter(pl.col("moment").is_in([f"var_{name}", "cov_worker_firm"]))
        assert (flat.select("plugin", "bias", "corrected", "mc_se").to_numpy() == 0).all()
        assert table.filter(moment="corr_worker_firm")["corrected"].is_null().all()
    assert (
        result.groups["row"].select(pl.col("plugin", "bias", "corrected", "mc_se").is_null().all()).row(0)
        == (True,) * 4
    )


def test_impossible_values_are_kept_and_counted(panel):
    result = run(panel, groups={"age": "age"})
    negative = result.groups["age"].filter(pl.col("moment").str.starts_with("var_"), pl.col("corrected") < -1e-12)
    assert len(negative) > 0
    assert f"In by_age, {len(negative)} of the corrected variances are below 0" in result.info["warnings"][0]


@pytest.mark.parametrize(
    "sections",
    [
        {"errors": {"estimator": "homoscedastic"}},
        {"errors": {"cluster": "match"}},
        {"errors": {"cluster": ["firm", "year"]}, "controls": {**CONTROLS, "treatment": "joint"}},
    ],
    ids=["homoscedastic", "match", "joint"],
)
@pytest.mark.parametrize(("leverage_draws", "moments"), [(300, MOMENTS[:4]), (1600, MOMENTS)], ids=["default", "all"])
@pytest.mark.slow
def test_mc_se_is_the_spread_over_seeds(sections, leverage_draws, moments):
    """mc_se leaves out the leverages' noise. That shows in var_residual, where the draws' noise nearly cancels."""
    panel = make_panel(4, workers=400, firms=40)
    draws = {"draws": 300 if leverage_draws == 300 else 64, "leverage_draws": leverage_draws}
    results = [
        run(panel, groups={"gender": "female"}, correction={**draws, "seed": seed}, **sections) for seed in range(60)
    ]
    tables = [
        pl.concat([r.decomposition, r.groups["gender"].drop("female")]).filter(pl.col("moment").is_in(moments))
        for r in results
    ]
    spread, claimed = (
        np.std([t["corrected"] for t in tables], axis=0, ddof=1),
        np.mean([t["mc_se"] for t in tables], axis=0),
    )
    assert (spread < 1.5 * claimed).all() and (claimed < 1.5 * spread).all()


@pytest.mark.parametrize(("firms", "movers"), [(7, 2), (200, 3)])
def test_the_ring_has_its_closed_form(firms, movers):
    ring = from_careers([[firm, (firm + 1) % firms] for firm in range(firms) for _ in range(movers)])
    result = run(ring, errors={"estimator": "homoscedastic"}, correction=EXACT)
    n = len(ring)
    variance = (
        values(result, "plugin", ["var_residual"])[0] * (n - 1) / result.info["diagnostics"]["degrees_of_freedom"]
    )
    expected = variance * (firms**2 - 1) / (6 * movers * firms) * n / (n - 1)
    assert values(result, "bias", ["var_firm"])[0] == pytest.approx(expected, rel=1e-8)


def test_draws_go_on_until_the_precision_is_met(panel):
    errors = {"stayers": "independent"}
    target = values(run(panel, errors=errors, correction={"draws": 300, "leverage_draws": 150}), "mc_se").max() / 2
    result = run(panel, errors=errors, correction={"precision": target, "leverage_draws": 150})
    diagnostics = result.info["diagnostics"]
    draws, leverage_draws = diagnostics["draws"], diagnostics["errors"]["leverages"]["draws"]
    assert values(result, "mc_se").max() < target
    assert 900 < draws < 2500 and abs(leverage_draws - draws * 160 / 304) <= 24
    assert result.decomposition.equals(
        run(panel, errors=errors, correction={"draws": draws, "leverage_draws": leverage_draws}).decomposition
    )


def test_a_precision_that_is_met_adds_no_draws(panel):
    assert run(panel, correction={"precision": 1}).info["diagnostics"]["draws"] == 304


def test_max_draws_caps_the_draws_with_a_warning(panel):
    result = run(panel, correction={"precision": 1e-9, "max_draws": 640})
    assert result.info["diagnostics"]["draws"] == 640
    assert "precision was not reached" in result.info["warnings"][0]
