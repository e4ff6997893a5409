"""Estimated leave-out residuals against exact ones."""

import numpy as np
import pytest

from akmboot.covariance import leave_out
from akmboot.covariance.residuals import estimate_leverages, leave_out_residuals
from akmboot.runtime.work import Work
from akmboot.spec.correction import Correction
from tests.oracle import select
from tests.panels import fitted, from_careers, make_panel, run

CLUSTERS = ["observation", "match", "worker", ["worker", "occupation"], ["firm", "year"], ["firm", "occupation"]]


def prepared(frame, cluster):
    """The residuals e, and a function from correction settings to u and diagnostics."""
    subject, sample, fit = fitted(frame, errors={"cluster": cluster})

    def left_out(**options):
        leverages = estimate_leverages(
            sample, fit.regression, subject.model.errors, Correction(**options), Work.aside()
        )
        return sample.all_rows.own_rows(
            leave_out_residuals(sample, fit, leverages, Work.aside())
        ), leverages.diagnostics

    return fit.residual(sample.all_rows), left_out


@pytest.mark.parametrize("cluster", CLUSTERS, ids=str)
def test_inverting_estimated_leverages_leaves_under_one_percent_of_bias(cluster):
    residual, left_out = prepared(make_panel(5, workers=1500, firms=150, move=0.3), cluster)
    exact = left_out(method="exact")[0]
    estimates = [left_out(seed=seed) for seed in range(40)]
    mean = np.mean([estimate for estimate, _ in estimates], axis=0)
    # Measured against what leaving out adds to e, which is stricter than against the whole correction.
    added = exact - residual
    assert abs((mean - exact) @ added) < 0.01 * (added @ added)
    assert np.linalg.norm(mean - exact) < 0.1 * np.linalg.norm(added)
    assert (estimates[0][1]["clusters_estimated_as_blocks"] > 0) == (cluster not in ("observation", "match"))


@pytest.mark.slow
def test_the_second_order_term_removes_most_of_the_bias_of_few_draws(monkeypatch):
    residual, left_out = prepared(make_panel(5, workers=1500, firms=500, move=0.3), "match")
    exact = left_out(method="exact")[0]

    def bias():
        mean = np.mean([left_out(seed=seed, leverage_draws=32)[0] for seed in range(150)], axis=0)
        return (mean - exact) @ (exact - residual)

    corrected, estimate_slack = bias(), leave_out.estimate_slack
    monkeypatch.setattr(leave_out, "estimate_slack", lambda projection: estimate_slack(projection) * [1, 0, 0])
    assert abs(corrected) < 0.3 * bias()


def test_leverages_out_of_bounds_are_computed_exactly(panel, monkeypatch):
    _, left_out = prepared(panel, "match")
    estimate_slack = leave_out.estimate_slack
    # A huge variance makes the second-order term overshoot for every cell.
    monkeypatch.setattr(
        leave_out, "estimate_slack", lambda projection: estimate_slack(projection) + np.array([0, 0, 10])
    )
    (estimate, diagnostics), (exact, all_exact) = left_out(), left_out(method="exact")
    assert diagnostics["computed_exactly"] == all_exact["computed_exactly"] > 0
    np.testing.assert_allclose(estimate, exact, atol=1e-9)


def test_leverages_near_one_get_precise_draws():
    # On a single ring every leverage is 1 − O(1 / firms).
    _, left_out = prepared(from_careers([[firm, (firm + 1) % 3000] for firm in range(3000)]), "match")
    estimate, diagnostics = left_out()
    assert diagnostics["computed_exactly"] == 0
    assert np.median(estimate / left_out(method="exact")[0]) == pytest.approx(1, abs=0.4)


def test_clusters_too_large_for_the_draws_are_solved_exactly():
    _, left_out = prepared(make_panel(5, workers=1500, firms=150, move=0.3), ["zone", "year"])
    (estimate, diagnostics), exact = left_out(), left_out(method="exact")[0]
    assert (diagnostics["clusters_solved_exactly"], diagnostics["clusters_estimated_as_blocks"]) == (15, 0)
    assert np.linalg.norm(estimate - exact) < 2e-3 * np.linalg.norm(exact)


def test_the_share_of_rows_that_fall_back_is_reported(panel):
    errors = {"cluster": ["worker", "occupation"], "stayers": "independent"}
    result, sample = run(panel, errors=errors), select(panel, ["worker", "occupation"])
    careers = [
        (len(rows), rows["firm"].n_unique() > 1, rows["occupation"].n_unique() == 1)
        for _, rows in sample.group_by("worker")
    ]
    rows, moves, falls_back = np.array(careers).T
    shares = {
        who: np.average(falls_back, weights=rows * (moves == flag)) for who, flag in (("movers", 1), ("stayers", 0))
    }
    assert result.info["diagnostics"]["errors"]["fallback_share"] == pytest.approx(shares)
    assert f"{shares['movers']:.0%} of the movers' observations" in result.info["warnings"][0]
    assert "not multi-way" in result.info["notes"][0]


def test_the_worker_cluster_says_why_moments_are_empty(panel):
    assert "corrects var_firm" in run(panel, errors={"cluster": "worker"}).info["warnings"][0]
