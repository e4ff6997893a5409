"""The standard errors that come from draws, against the dense formulas. With 4,000 draws each is off by about 2%."""

import numpy as np
import polars as pl
import pytest
from scipy import linalg, stats

from tests import oracle
from tests.inference.dense import Dense, known_variance, variance_of, without_weak_directions  # noqa: F401
from tests.oracle import pseudo_inverse
from tests.panels import EXACT, make_panel, run, values

pytestmark = pytest.mark.usefixtures("known_variance", "without_weak_directions")

PANEL = make_panel(2, firms=18, move=0.35)
MANY, CLOSE = {"draws": 2000}, {"rel": 0.08, "nan_ok": True}
MATCH = PANEL.select(pl.struct("worker", "firm").rank("dense")).to_series().to_numpy()
SHOCKS = PANEL.with_columns(y=PANEL["y"] + np.random.default_rng(0).normal(0, 0.5, MATCH.max() + 1)[MATCH])


def test_groups_and_their_difference_and_slope():
    sections = {"data": {"weight": "hours"}, "errors": {"cluster": "observation"}}
    gradient = {"grouping": "year", "moment": "var_firm", "against": "year", "workers_above": 0}
    result = run(
        PANEL,
        **sections,
        correction=EXACT,
        groups={"gender": "female", "zone": "zone", "year": "year"},
        gradients={"trend": gradient},
        inference=MANY | {"differences": {"gap": {"grouping": "gender", "between": [1, 0]}}},
    )
    dense = Dense(PANEL, sections)
    men, women = (dense.linearized(dense.fit.frame["female"].to_numpy() == value) for value in (0, 1))
    assert result.groups["gender"]["se"].to_numpy() == pytest.approx(dense.errors_of([*men, *women]), **CLOSE)
    assert result.groups["zone"]["se"].count() == 0

    gap, both = result.differences, result.groups["gender"]["corrected"].to_numpy().reshape(2, -1)
    assert gap["corrected"].to_numpy() == pytest.approx(both[1] - both[0]) and gap.row(0)[:3] == ("gap", "1", "0")
    assert gap["se"].to_numpy() == pytest.approx(dense.errors_of(women - men), **CLOSE)
    assert gap["p_value"][1:].to_numpy() == pytest.approx(2 * stats.norm.sf(np.abs(gap["corrected"] / gap["se"])[1:]))

    years, slope = np.arange(2015, 2020), result.gradients.row(1, named=True)
    forms, weights = (
        np.array([dense.forms(dense.fit.frame["year"].to_numpy() == year)[1] for year in years]),
        (years - 2017) / 10,
    )
    (joint,), apart = (
        dense.errors_of([np.tensordot(weights, forms, 1)]),
        np.linalg.norm(weights * dense.errors_of(forms)),
    )
    assert slope["noise_se"] == pytest.approx(joint, rel=0.08) and joint < 0.7 * apart
    assert (slope["ci_low"] + slope["ci_high"]) / 2 == pytest.approx(slope["slope"])
    by_year = result.groups["year"].filter(moment="var_firm")["corrected"].to_numpy()
    without_each = [np.polyfit(np.delete(years, at), np.delete(by_year, at), 1)[0] for at in range(5)]
    jackknife = np.linalg.norm(np.array(without_each) - slope["slope"])
    assert slope["noise_se"] <= slope["total_se"] <= max(jackknife, slope["noise_se"])


@pytest.mark.slow
def test_coworkers_and_slopes_on_effects_and_columns():
    sections = {"data": {"period": "year"}, "moments": ["coworker"], "errors": {"cluster": "observation"}}
    variables = {"age": {"column": "age"}, "team": {"effect": "worker", "mean_by": ["firm"]}}
    relations = {"r": {"of": ["firm", "age", "team"], "regress": "firm"}}
    result = run(PANEL, **sections, variables=variables, relations=relations, correction=EXACT, inference=MANY)
    dense = Dense(PANEL, sections)
    fit, rows = dense.fit, dense.fit.has_coworker
    teams = [dense.form(*pair, rows) for pair in ((fit.worker, fit.coworker), (fit.coworker, fit.firm))]
    found = values(result, "se", ["cov_worker_coworker", "cov_coworker_firm"])
    assert found == pytest.approx(dense.errors_of(teams), **CLOSE)

    table = dict(result.relations["r"]["moment", "se"].iter_rows())
    corrected, age = dict(result.relations["r"]["moment", "corrected"].iter_rows()), fit.frame["age"].to_numpy()
    matrix = np.array(
        [[corrected[name] for name in own] for own in (("var_age", "cov_age_team"), ("cov_age_team", "var_team"))]
    )
    residual = fit.firm - corrected["slope_team"] * fit.firm_mean

    def with_age(variable):
        return age @ dense.centring() @ variable @ dense.regress

    # A slope moves with the covariances between the regressors and the residual.
    for name, (of_age, of_team) in zip(("slope_age", "slope_team"), np.linalg.inv(matrix), strict=True):
        linear = with_age(of_age * residual - of_team * corrected["slope_age"] * fit.firm_mean)
        variance = dense.leave_out_form(of_team * dense.form(fit.firm_mean, residual), linear)[2]
        assert table[name] == pytest.approx(variance**0.5, rel=0.08)
    assert table["var_age"] is None


@pytest.mark.slow
def test_like_movers_counts_the_noise_of_what_is_shared():
    """The dense form has all of ĉ in it, and Ω has the stayers' shocks."""
    sections = {"errors": {"stayers": "like_movers"}, "correction": EXACT}
    result = run(SHOCKS.with_columns(all=1), **sections, groups={"all": "all"}, inference=MANY)
    dense = Dense(SHOCKS, sections)
    fit, b = dense.fit, dense.forms()[0]
    forms, shared = oracle.shared_forms(fit.scaled, fit.weight, fit.clusters), np.zeros_like(b)
    for rows, form in forms:
        shared[rows] = form * len(rows) * (len(rows) - 1) / sum(len(own) * (len(own) - 1) for own, _ in forms)
    correction = dense.matrix(b)[1] + np.sum(b * fit.stayer_blocks) * shared
    gradient = b @ dense.y - (correction @ dense.y + correction.T @ dense.centered) / 2
    variance = variance_of(b - (correction + correction.T) / 2, gradient, dense.omega + fit.shared * fit.stayer_blocks)
    assert fit.shared > 0.01 and variance > 1.3 * dense.leave_out_form(b)[2]
    assert result.decomposition["se"][1] == pytest.approx(variance**0.5, rel=0.01)
    # A drawn shock is a sum of signs, whose square varies less than a normal one's. That shows only with so large a ĉ.
    own, blocks = np.diag(dense.omega), np.unique(fit.stayer_blocks, axis=0)[1:]
    lighter = 2 * fit.shared**2 * ((blocks @ b) * blocks).sum(axis=1) ** 2 @ (blocks @ own**2 / (blocks @ own) ** 2)
    assert result.groups["all"]["se"][1] == pytest.approx((variance + lighter) ** 0.5, rel=0.08)


@pytest.mark.parametrize("rule", ["independent", "like_movers"])
def test_intervals_are_symmetric_under_either_rule(rule):
    result = run(SHOCKS, groups={"gender": "female"}, inference={"draws": 16}, errors={"stayers": rule})
    for table in (result.decomposition[1:], result.groups["gender"].drop_nulls("se")):
        ends = table["corrected"].to_numpy()[:, None] + np.outer(table["se"], stats.norm.ppf([0.025, 0.975]))
        assert table.height > 8 and table["ci_low", "ci_high"].to_numpy() == pytest.approx(ends)


@pytest.mark.parametrize("cluster", ["worker", ["firm", "year"]], ids=str)
@pytest.mark.slow
def test_clusters_of_several_cells(cluster):
    sections = {"errors": {"cluster": cluster}}
    dense = Dense(PANEL, sections)
    dense.omega = np.outer(*[dense.residual_sizes()] * 2) * dense.same
    result = run(PANEL, **sections, correction=EXACT | {"leverage_draws": 1600}, inference={"draws": 1000})
    expected = dense.errors_of(dense.forms()) * ([np.nan, 1, np.nan] if cluster == "worker" else 1)
    assert values(result, "se") == pytest.approx(expected, **CLOSE)


@pytest.mark.slow
def test_two_outcomes_share_their_noise():
    panel = PANEL.with_columns(z=40 * (pl.col("y") + 0.1 * (pl.col("hours") * 9).sin()))
    result = run(
        panel,
        models={"first": {}, "second": {"outcome": "z"}, "same": {"outcome": "y"}},
        variables={"other": {"effect": "firm", "model": "second"}},
        relations={"r": {"of": ["firm", "other"]}},
        correction=EXACT,
        inference={"draws": 1000, "differences": {"none": {"between": ["first", "same"]}}},
    )
    both = Dense(panel, {}), Dense(panel.with_columns(y="z"), {})
    sizes = np.concatenate([own.residual_sizes() for own in both])
    omega, (c, correction) = (
        np.outer(sizes, sizes) * np.tile(both[0].same, (2, 2)),
        both[0].matrix(b := both[0].forms()[1]),
    )
    gradients = np.array([b @ own.y - (correction @ own.y + correction.T @ own.centered) / 2 for own in both])
    first, second, shared, _ = result.relations["r"]["corrected"]
    delta = np.array([[-shared / first, 1], [1, -shared / second]]) / 2 / np.sqrt(first * second)
    weights = linalg.block_diag(1, 0), linalg.block_diag(0, 1), np.eye(2)[::-1] / 2, delta
    expected = [variance_of(np.kron(own, c), (own @ gradients).ravel(), omega) ** 0.5 for own in weights]
    assert result.relations["r"]["se"].to_numpy()[:3] == pytest.approx(expected[:3], rel=0.08)
    # The correlation's parts nearly cancel, so it keeps more of the draws' noise.
    assert result.relations["r"]["se"][3] == pytest.approx(expected[3], rel=0.2)
    nothing = result.differences.filter(moment="var_firm")
    assert abs(nothing["corrected"].item()) < 1e-15 and (nothing["se"].item() or 0) < 1e-4 * expected[0]


@pytest.mark.slow
def test_each_effect_s_error_and_its_posterior_mean(tmp_path):
    result = run(SHOCKS, correction=EXACT, inference=MANY, output={"effects": tmp_path})
    dense = Dense(SHOCKS, {"errors": {"stayers": "like_movers"}})
    fit, prior = dense.fit, values(result)
    level = fit.firm.mean(axis=0)
    tables = {
        name: fit.frame.join(pl.read_parquet(tmp_path / f"{name}s.parquet"), name, maintain_order="left")
        for name in ("worker", "firm")
    }
    for name, matrix in {"worker": fit.worker + level, "firm": fit.firm - level}.items():
        noise = matrix @ dense.regress
        variances = ((noise @ (dense.omega + fit.shared * fit.stayer_blocks)) * noise).sum(axis=1)
        assert tables[name]["se"].to_numpy() == pytest.approx(variances**0.5, rel=0.06)
    workers, firms = (oracle.dummies(fit.frame, [name])[1] for name in ("worker", "firm"))
    within = firms - workers @ np.linalg.lstsq(workers, firms, rcond=None)[0]
    noise = np.trace(within @ pseudo_inverse(within) @ dense.omega) / (firms.shape[1] - 1)
    psi = firms @ np.linalg.solve(within.T @ within + noise / prior[1] * np.eye(firms.shape[1]), within.T @ fit.y)
    assert tables["firm"]["shrunk"].to_numpy() == pytest.approx(psi - psi.mean(), abs=2e-3)
    own = tables["worker"].with_columns(net=fit.y - fit.y.mean() - tables["firm"]["shrunk"].to_numpy())
    own = own.with_columns(pl.mean("net").over("worker"))
    expected = fit.y.mean() + own["net"] * prior[0] / (prior[0] + own["se"] ** 2)
    assert own["shrunk"].to_numpy() == pytest.approx(expected.to_numpy())


def test_rows_that_fall_back_under_other_clusters_leave_the_worker_effects_without_intervals(tmp_path):
    sections = {
        "errors": {"cluster": ["worker", "occupation"]},
        "inference": {
            "draws": 16,
            "projections": {name: {"effect": name, "numeric": "age"} for name in ("worker", "firm")},
        },
    }
    result = run(PANEL, **sections, output={"effects": tmp_path})
    assert result.decomposition.drop_nulls("se")["moment"].to_list() == ["var_firm", "share_firm"]
    firms, warnings = pl.read_parquet(tmp_path / "firms.parquet"), " ".join(result.info["warnings"])
    assert (firms["se"].null_count(), firms["shrunk"].null_count()) == (0, 0)
    assert result.projections["se"].is_null().to_list() == [True, False]
    assert "get no interval" in warnings and "se is empty" in warnings


def test_a_group_is_named_as_its_table_shows_it():
    share = pl.when(pl.col("zone") > 0).then(pl.col("zone") / 10).cast(pl.Float32)
    groups = {"share": "share", "age": {"column": "age", "bins": [30, 40]}, "both": ["is_old", "female"]}
    sides = {"share": [0.1, "missing"], "age": ["[30, 40)", "< 30"], "both": [[True, 1], [0, "1.0"]]}
    differences = {name: {"grouping": name, "between": own} for name, own in sides.items()}
    frame = PANEL.with_columns(share=share, is_old=pl.col("age") > 40)
    result = run(frame, groups=groups, inference={"draws": 16, "groups": False, "differences": differences})
    found = result.differences.filter(moment="var_firm")
    assert found["first", "second"].rows() == [("0.1", "missing"), ("[30, 40)", "< 30"), ("true, 1", "false, 1")]
    by_group = (table.filter(moment="var_firm")["corrected"] for table in result.groups.values())
    expected = [
        own[first] - own[second] for own, (first, second) in zip(by_group, [(0, 2), (1, 0), (3, 1)], strict=True)
    ]
    assert found["corrected"].to_list() == pytest.approx(expected)
