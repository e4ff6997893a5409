"""With match shocks, the corrected correlation between two models' firm effects has no bias, and the plug-in has."""

import numpy as np
import polars as pl
import pytest

from akmboot.runtime.runtime import Runtime
from akmboot.simulation import montecarlo
from akmboot.spec.simulation import load_experiment
from tests.panels import run, simulated

MARKET = {"workers": 6000, "firms": 300, "movers_per_firm": 12, "years": 6, "min_years": 4}
SHOCKS = {"sd": 0.1, "cluster_sd": 0.16}
SECOND = {"firm_correlation": 0.6, "worker_correlation": 0.3, "error_correlation": -0.7, "error_scale": 0.7}
DRIFT = {"firm_drift_sd": 0.12, "firm_drift_persistence": 0.5}
DESIGNS = {
    "outcomes": ({"second_outcome": SECOND}, {}, {"a": {}, "b": {"outcome": "log_hours"}}),
    "genders": (
        {},
        {"female_firm_share": 0.9, "female_firm_sd": 0.04},
        {"a": {"where": "female = 0"}, "b": {"where": "female = 1"}},
    ),
    "windows": ({}, {}, {"a": {"where": "year <= 2018"}, "b": {"where": "year >= 2017"}}),
    "periods": ({}, DRIFT | {"firm_drift_years": 3}, {"b": {"firm": ["firm_id", "period"]}}),
}


def study(name, replications, folder, **market):
    more, own, models = DESIGNS[name]
    other = {"effect": "firm", "model": "b"} | ({"at": {"period": "period - 1"}} if name == "periods" else {})
    tree = {
        "simulation": {"market": MARKET | own | market, "errors": SHOCKS, **more},
        "models": models,
        "variables": {"other": other},
        "relations": {"r": {"of": ["other", "firm"], "regress": "other"}},
        "correction": {"draws": 32, "leverage_draws": 128},
        "montecarlo": {"replications": replications},
        "output": {"dir": folder},
    }
    return montecarlo.run_montecarlo(load_experiment(tree), Runtime.silent())


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(montecarlo, "render", lambda *_: {})


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_the_correction_removes_the_bias_of_the_correlation_across_models(name, tmp_path):
    summary = study(name, 60, tmp_path)["r"]
    errors = {
        (estimate, moment): bias / se
        for estimate, moment, bias, se in summary["estimate", "moment", "bias", "bias_se"].rows()
    }
    # Stayers tie one period's noise to the next, which inflates the covariance about as much as the variances.
    assert abs(errors["plugin", "cov_other_firm" if name == "periods" else "corr_other_firm"]) > 8
    assert all(abs(error) < 3.5 for (estimate, _), error in errors.items() if estimate == "corrected")


@pytest.mark.slow
def test_the_standard_errors_of_a_gap_cover_its_truth():
    market = MARKET | DESIGNS["genders"][1] | {"workers": 3000, "firms": 150, "female_correlation_gap": 0.2}
    sections = {"models": DESIGNS["genders"][2], "gaps": {"g": {"between": ["a", "b"], "zero_where": "firm <= 30"}}}
    sections |= {"correction": {"draws": 16, "leverage_draws": 128}}
    names, design = {"worker_id": "worker", "firm_id": "firm"}, {"simulation": {"market": market, "errors": SHOCKS}}
    panels = [simulated(design, replication=number, redraw="errors").rename(names) for number in range(150)]
    without_errors = panels[0].with_columns(y=pl.col("true_worker_effect") + pl.col("true_firm_effect"))
    truth = run(without_errors, **sections).gaps["estimate"].to_numpy()
    found = np.array([run(each.rename({"log_wage": "y"}), **sections).gaps["estimate", "se"] for each in panels])
    covered = np.abs(found[:, :, 0] - truth) < 1.96 * found[:, :, 1]
    assert (covered.mean(axis=0) > 0.88).all() and covered.mean() < 0.99


def test_a_study_of_models_has_the_truth_of_each_outcome(tmp_path):
    found = study("outcomes", 1, tmp_path, workers=600, firms=20)
    frame = simulated(
        {"simulation": {"market": MARKET | {"workers": 600, "firms": 20}, "errors": SHOCKS, **DESIGNS["outcomes"][0]}}
    )
    truth = found[None].filter(estimate="corrected", moment="var_firm")
    assert truth["rows"].to_list() == [len(frame)] * 2 and truth["model"].to_list() == ["a", "b"]
    assert truth["truth"].to_list() == pytest.approx(frame["true_firm_effect", "true_firm_effect_2"].var().row(0))
    across = found["r"].filter(estimate="plugin", moment="corr_other_firm")["truth"].item()
    assert across == pytest.approx(frame.select(pl.corr("true_firm_effect", "true_firm_effect_2")).item())


def test_the_designs_have_the_correlations_that_they_are_given():
    market = {"workers": 40_000, "firms": 8000, "years": 4, "min_years": 4}
    frame = simulated({"simulation": {"market": market, "errors": SHOCKS, "second_outcome": SECOND}})
    first = pl.col("log_wage") - pl.col("true_worker_effect") - pl.col("true_firm_effect")
    second = pl.col("log_hours") - pl.col("true_worker_effect_2") - pl.col("true_firm_effect_2")
    found = frame.select(
        *(pl.corr(f"true_{name}_effect", f"true_{name}_effect_2") for name in ("worker", "firm")),
        pl.corr(first, second),
        ratio=second.std() / first.std(),
        spread=pl.std("true_firm_effect_2"),
    )
    assert found.row(0) == pytest.approx([0.3, 0.6, -0.7, 0.7, 0.1], rel=0.06)

    frame = simulated({"simulation": {"market": market | DRIFT | {"female_firm_share": 0.5}}})
    effects = frame.group_by("firm_id", "female", "period").agg(psi=pl.first("true_firm_effect"))
    wide = effects.pivot(on=["female", "period"], values="psi", index="firm_id", sort_columns=True).drop_nulls()
    covariance = np.cov(wide.drop("firm_id").to_numpy().T)
    expected = [0.15**2 + 0.12**2, 0.15**2 + 0.5 * 0.12**2, 0.15**2 + 0.25 * 0.12**2, 0.5 * 0.15**2 + 0.12**2]
    assert covariance[0, [0, 1, 2, 4]] == pytest.approx(expected, rel=0.08)
