"""Small versions of the studies in replication/defaults.py. Each default passes where the papers' rule fails."""

import numpy as np
import polars as pl
import pytest

from replication.careers import ERRORS, Runs, careers, draw_errors, run, shocks, sticky

pytestmark = pytest.mark.slow

PANEL = careers(700, 5, staff=14)
FEW = {"correction": {"draws": 48, "leverage_draws": 64}}
INFERENCE, APART = FEW | {"inference": {"draws": 32}}, {"errors": {"stayers": "independent"}}


def large_errors(random):
    """They make the papers' biases stand out in few replications."""
    return 2 * draw_errors(random, PANEL, ERRORS["both"])


def biases_in_errors(runs, *moments):
    return np.abs([np.divide(*runs.bias(moment)) for moment in moments])


def test_stayers_errors_leave_no_bias_and_the_interval_covers():
    runs = Runs.of(PANEL, 60, INFERENCE | {"data": {"weight": "hours"}}, large_errors)
    assert biases_in_errors(runs, "var_worker", "var_residual").max() < 3 and runs.coverage("var_worker") > 0.85
    apart = np.array([result.stayers["independent"][1] for result in runs.noisy])
    assert (apart.mean() - runs.truth.decomposition["plugin"][1]) / apart.std() * len(apart) ** 0.5 > 8


def test_the_interval_of_a_bound_covers():
    runs = Runs.of(careers(3000, 2, gaps=0), 30, INFERENCE, "both")
    assert biases_in_errors(runs, "var_worker") > 8 and runs.coverage("var_worker") > 0.85


def test_two_outcomes_shared_errors_leave_no_covariance_between_their_worker_effects():
    sections = FEW | {
        "models": {"first": {}, "second": {"outcome": "second"}},
        "variables": {"other": {"effect": "worker", "model": "second"}},
        "relations": {"both": {"of": ["worker", "other"]}},
    }
    found = []
    for seed in range(20):
        errors = large_errors(np.random.default_rng(seed))
        rows = PANEL.with_columns(second=pl.col("psi") + errors)
        both = (run(rows, pl.col("true") + errors, sections | rule).relations["both"] for rule in ({}, APART))
        found.append([table["corrected"][2] for table in both])
    default, apart = np.abs(np.mean(found, axis=0)) / np.std(found, axis=0) * len(found) ** 0.5
    assert default < 3 < 8 < apart


def test_movers_in_one_cluster_leave_no_bias():
    frame = PANEL.with_columns(occupation=pl.col("firm") * (pl.col("worker") % 4 == 0))
    default, apart = (
        Runs.of(frame, 40, FEW | {"errors": {"cluster": ["worker", "occupation"], "stayers": rule}}, large_errors)
        for rule in ("like_movers", "independent")
    )
    assert biases_in_errors(default, "var_firm") < 3 < biases_in_errors(apart, "var_firm")


def test_firm_by_year_effects_that_never_change_are_found_so():
    sections = FEW | {
        "data": {"firm": ["firm", "year"]},
        "controls": {"categorical": ["year"]},
        "variables": {"before": {"effect": "firm", "at": {"year": "year - 1"}}},
        "relations": {"lag": {"of": ["firm", "before"]}},
    }
    runs = Runs.of(PANEL.with_columns(pl.col("true") + 0.05 * pl.col("year")), 30, sections, large_errors)
    lagged = runs.bias("cov_firm_before", lambda result: result.relations["lag"])
    assert (
        biases_in_errors(runs, "var_worker", "var_firm", "cov_worker_firm").max() < 3 and abs(lagged[0]) < 3 * lagged[1]
    )


def test_many_controls_leave_no_bias():
    random = np.random.default_rng(0)
    team = sticky(random, random.integers(80, size=(700, 5)), 0.15)[PANEL["worker"], PANEL["year"]]
    default, known = (
        Runs.of(
            PANEL.with_columns(team=team),
            20,
            FEW | {"controls": {"categorical": "team", "treatment": name}},
            large_errors,
            truth_sections={"controls": {"categorical": "team", "treatment": "joint"}},
        )
        for name in ("as_needed", "residualize")
    )
    assert biases_in_errors(default, "var_worker") < 3 < biases_in_errors(known, "var_worker")


def test_a_group_with_larger_errors_gets_a_larger_standard_error():
    size = np.where(PANEL["worker"] % 4 == 0, 3.0, 1.0)
    sections = INFERENCE | {"groups": {"g": "kind"}, "errors": {"cluster": "observation"}}
    frame = PANEL.with_columns(kind=pl.col("worker") % 4 == 0)
    runs = Runs.of(frame, 50, sections, lambda random: size * draw_errors(random, PANEL, ERRORS["iid"]))
    lines = runs.lines("var_worker", lambda result: result.groups["g"].filter(kind=True))
    assert lines["se"].mean() / lines["corrected"].std() == pytest.approx(1, abs=0.25)


def test_placebos_are_not_rejected():
    random, names, p_values = np.random.default_rng(0), [f"x{place}" for place in range(4)], []
    sections = FEW | {"inference": {"draws": 16, "projections": {name: {"numeric": name} for name in names}}}
    for seed in range(30):
        frame = PANEL.with_columns(**{name: shocks(random, PANEL, ["firm"]) for name in names})
        p_values += run(frame, pl.col("true") + large_errors(random), sections, seed).projections["p_value"].to_list()
    assert 0.01 < np.mean(np.array(p_values) < 0.1) < 0.2
