from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from akmboot.comparison.borovickova_shimer import as_akm, type_moments, type_moments_of
from akmboot.comparison.traces import kss_projection, mackinnon_smith
from akmboot.covariance.estimate import estimate_covariance
from akmboot.covariance.residuals import estimate_leverages
from akmboot.moments.maps import Maps
from akmboot.moments.relations import arrange_tables
from akmboot.pipeline import estimate, fit_study
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.runtime.work import Work
from akmboot.spec.config import COMPARISONS
from akmboot.spec.load import load_config
from akmboot.spec.resolve import make_plan
from akmboot.spec.tables import headline_table
from tests.oracle import pseudo_inverse
from tests.panels import CONTROLS, EXACT, config, fitted, run, selected_rows, simulated, values


def biases(method, frame, seeds=(0,), **sections):
    subject, sample, fit = fitted(frame, **sections)
    model, correction = subject.model, load_config(config(**sections)).correction
    leverages = estimate_leverages(sample, fit.regression, model.errors, correction, Work.aside())
    terms = estimate_covariance(sample, fit, leverages, model, Work.aside()).terms
    table = headline_table(sample.effects)
    whole = arrange_tables([table], Maps(sample, model, fit), Messages.silent())[table.name]
    each = (replace(correction, seed=seed) for seed in seeds)
    return np.array([method(whole, fit, terms, own, Work.aside()) for own in each])


@pytest.mark.parametrize(
    "sections",
    [
        {"data": {"weight": "hours"}},
        {"errors": {"cluster": "observation"}, "controls": {**CONTROLS, "treatment": "joint"}},
        {"errors": {"estimator": "homoscedastic"}},
        {"errors": {"cluster": ["firm", "year"]}},
        {"data": {"effects": {"occupation": "occupation"}}},
    ],
    ids=["match", "joint", "homoscedastic", "teams", "further"],
)
def test_the_projection_of_every_column_is_the_exact_trace(panel, sections):
    result = run(panel, correction=EXACT, **sections)
    exact = result.decomposition.filter(pl.col("moment").str.contains("^(var|cov)_(?:[^yr])"))["bias"].to_numpy()
    assert biases(kss_projection, panel, correction=EXACT, **sections)[0] == pytest.approx(exact, rel=1e-7)


def test_random_projection_and_mackinnon_smith_centre_on_the_exact_trace(panel):
    sections = {"errors": {"estimator": "hc1"}, "correction": {"draws": 32}}
    exact, own = values(run(panel, **sections | {"correction": EXACT}), "bias"), values(run(panel, **sections), "mc_se")
    for method in (kss_projection, mackinnon_smith):
        found = biases(method, panel, range(100), **sections)
        assert (np.abs(found.mean(axis=0) - exact) < 0.35 * found.std(axis=0)).all()
    assert (found.std(axis=0) > 2 * own).all()


def test_the_block_bootstrap_as_printed_matches_dense_algebra(panel):
    settings, runtime = load_config(config(errors={"estimator": "wild_block"}, correction=EXACT)), Runtime.silent()
    printed = make_plan(replace(settings, errors=replace(settings.errors, estimator="absolute_block")))
    moments = estimate(*fit_study(printed, panel, runtime), runtime)[0].corrected["main"].whole
    frame = panel[selected_rows(panel, "connected")]
    workers, firms = (frame[name].to_dummies().to_numpy() * 1.0 for name in ("worker", "firm"))
    matches = (frame["worker"] * 100 + frame["firm"]).to_dummies().to_numpy()
    regress, y, (n, clusters) = pseudo_inverse(x := np.c_[workers, firms]), frame["y"].to_numpy(), matches.shape
    effects = regress @ (matches * np.abs(y - x @ regress @ y)[:, None])
    scale = n / (n - x.shape[1] + 1) * clusters / (clusters - 1)
    expected = [
        part.var(axis=0, ddof=1).sum() * scale
        for part in (workers @ effects[: workers.shape[1]], firms @ effects[workers.shape[1] :])
    ]
    assert (moments.plugin - moments.corrected)[0, 1:3] == pytest.approx(expected)


def test_types_are_estimated_without_bias_where_their_plug_in_is_not():
    """Each wage is its worker's and its firm's type plus noise, in expectation given either: λ = 3 + x, μ = 3 + y."""
    rng, found, (rho, each) = np.random.default_rng(0), [], (0.5, 3)
    for _ in range(30):
        worker, x = np.repeat(np.arange(3000), each), rng.normal(size=3000)
        aim = rho * x[worker] + np.sqrt(1 - rho**2) * rng.normal(size=len(worker))
        firm = aim.argsort().argsort() // 4
        wage = 3 + (x[worker] + aim) / (1 + rho) + rng.normal(size=len(worker))
        found.append(type_moments(worker, firm, wage, np.ones(len(wage))))
    assert np.mean(found, axis=0) == pytest.approx([1, 1, rho], abs=0.025)


def test_the_mapping_undoes_the_types_of_normal_effects():
    worker, firm, rho = 0.6, 0.2, 0.3
    spreads = np.array([worker + rho * firm, firm + rho * worker])
    assert as_akm(np.r_[spreads**2, rho * spreads.prod()]) == pytest.approx([worker**2, firm**2, rho * worker * firm])
    assert np.isnan([as_akm(np.array(types)) for types in ([-1, 1, 0], [1, 1, 1.1], [1, 0.01, 0.05])]).all()


def test_borovickova_and_shimer_find_the_effects_of_a_simulated_market():
    frame = simulated(
        {"simulation": {"market": {"workers": 60_000, "firms": 5000, "movers_per_firm": 8}, "errors": {"sd": 0.3}}}
    )
    frame = frame.rename({"worker_id": "worker", "firm_id": "firm", "log_wage": "y"})
    _, sample, fit = fitted(frame, errors={"estimator": "hc0"})
    found, rows = type_moments_of(sample.all_rows, fit.net_outcome(sample.all_rows))
    used = frame[sample.input_row[rows]]
    assert used["worker", "firm"].unique().group_by("worker").len()["len"].min() == 2
    assert as_akm(found) == pytest.approx(
        np.cov(used["true_worker_effect"], used["true_firm_effect"])[[0, 1, 0], [0, 1, 1]], abs=0.002
    )


def test_a_run_gives_the_other_estimators_on_its_own_data(panel):
    models = {"match": {}, "teams": {"errors": {"cluster": ["firm", "year"]}}}
    result = run(panel, controls=CONTROLS, correction=EXACT, models=models, comparisons=COMPARISONS[:2])
    projected, by_types = (result.comparisons.filter(model="match", estimator=name) for name in COMPARISONS[:2])
    corrected = result.decomposition.filter(model="match")[1:5]
    assert projected["estimate"].to_list() == pytest.approx(corrected["corrected"].to_list())
    assert projected["moment", "rows", "firms"].equals(corrected["moment", "rows", "firms"])
    by_teams = result.comparisons.filter(model="teams", estimator="kss_projection")["estimate"]
    assert by_teams.to_list() == pytest.approx(result.decomposition.filter(model="teams")["corrected"][1:5].to_list())

    _, sample, fit = fitted(panel, controls=CONTROLS)
    rows = panel[sample.input_row].with_columns(y=fit.net_outcome(sample.all_rows))
    matches = rows.group_by("worker", "firm").agg(pl.mean("y"), rows=pl.len())
    for _ in range(9):
        matches = matches.filter(pl.len().over("worker") > 1, pl.len().over("firm") > 1)
    y = pl.col("y") - (pl.col("y") * pl.col("rows")).sum() / pl.sum("rows")
    matches = matches.with_columns(y)
    a, b = (
        matches.select((pl.sum("y").over(by) - pl.col("y")) / (pl.len().over(by) - 1))["y"] for by in ("worker", "firm")
    )
    weight, y = matches["rows"], matches["y"]
    assert by_types["rows"][0] == weight.sum()
    assert by_types["estimate"][3] == pytest.approx(weight.dot(a * b) / (weight.dot(y * a) * weight.dot(y * b)) ** 0.5)
