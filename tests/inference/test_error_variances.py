from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from akmboot.inference.cluster_means import ClusterMeans
from akmboot.inference.smoothing import borrowed_sizes, smoothed_variances
from akmboot.inference.split_sample import split_sample_variances
from tests.panels import fitted, from_careers, make_panel, run, values


def units_of(outcome, weight=None, inverse=None):
    ones = np.ones(len(outcome))
    return ClusterMeans(
        np.arange(len(ones) + 1, dtype=np.int32),
        np.arange(len(ones), dtype=np.int32),
        ones if weight is None else weight,
        ones if inverse is None else inverse,
        outcome,
        outcome,
        outcome,
        outcome if inverse is None else outcome * inverse,
    )


def test_smoothing_follows_each_feature_and_shares_no_noise():
    rng, count = np.random.default_rng(0), 200_000
    weight, inverse, sensitivity, mover = (
        rng.integers(1, 4, count) * 1.0,
        rng.uniform(1, 2, count),
        rng.uniform(1, 3, count),
        np.arange(count) < 150_000,
    )
    truth = (0.5 + 1 / weight) * inverse * np.where(mover, sensitivity, 5)
    units = units_of(rng.normal(0, np.sqrt(truth / inverse)), weight, inverse)
    error = smoothed_variances(units, 150_000, sensitivity) / truth - 1
    assert abs(error.mean()) < 0.01 and error.std() < 0.11
    assert np.corrcoef(error, units.leave_out_variance() / truth)[0, 1] < 0.07


def split_sample(careers, changes):
    frame = from_careers(careers).with_columns(y=np.c_[np.ones(len(careers)), 1 + np.array(changes, float)].ravel())
    _, sample, fit = fitted(frame, errors={"estimator": "hc0"})
    variances = np.empty(len(frame))
    variances[sample.input_row] = split_sample_variances(units_of(sample.all_rows.outcome), fit.regression)
    return 2 * variances[::2]


def test_split_samples_worked_by_hand():
    """From firm 0 to 1 there is one other mover, a path through firm 2, and one through firms 3 and 4."""
    careers = [[0, 1], [1, 0], [0, 2], [2, 1], [0, 3], [3, 4], [3, 4], [4, 1], [2, 2]]
    found = split_sample(careers, [10, -7, 1, 3, 2, 1, 3, 5, 4])
    # The first set gets the other mover, the second the path through 2, and the first the long path, of resistance 2.5.
    assert found[0] == pytest.approx((10 - (7 + 9 / 2.5) / (1 + 1 / 2.5)) * (10 - 4))
    assert found[8] == 16
    assert split_sample([[0, 1], [1, 2], [2, 0]], [5, 1, 1])[0] == pytest.approx((5 + 2) * 5)  # One path only.


def test_split_samples_are_unbiased_whatever_the_firm_effects():
    rng = np.random.default_rng(0)
    careers = np.array([[firm, (firm + step) % 400] for firm in range(400) for step in rng.integers(1, 30, 10)])
    psi, spread = rng.normal(0, 10, 400), np.where(np.arange(len(careers)) % 2, 1, 2)
    changes = np.diff(psi[careers])[:, 0] + spread * rng.normal(size=(5, len(careers)))
    found = np.mean([split_sample(careers, each) for each in changes], axis=0)
    assert (found[1::2].mean(), found[::2].mean()) == pytest.approx((1, 4), abs=0.2)


def test_where_leave_out_variances_are_negative_the_residuals_give_the_standard_errors(monkeypatch):
    """The errors have one variance, so the true one can stand in for any estimate."""
    frame = make_panel(0, workers=3000, firms=200)
    frame = frame.with_columns(y=pl.col("theta") + pl.col("psi") + np.random.default_rng(0).normal(0, 0.1, len(frame)))
    errors = []
    for variance in (0.01, -1.0):
        monkeypatch.setattr(ClusterMeans, "leave_out_variance", lambda units, own=variance: own / units.weight)
        errors.append(values(run(frame, inference=True, errors={"stayers": "independent"}), "se"))
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_residuals_that_are_zero_give_no_standard_errors(panel, monkeypatch):
    monkeypatch.setattr("akmboot.inference.infer.smoothed_variances", lambda units, *_: 0 * units.weight)
    result = run(panel, inference=True)
    assert any("zero in 100% of the movers" in warning for warning in result.info["warnings"])
    assert result.decomposition["se"].count() == 0


@pytest.mark.parametrize("careers", [[[0, 1]] * 3, [[0, 1], [1, 2], [2, 0]] * 4 + [[0, 0]]], ids=["two firms", "three"])
@pytest.mark.parametrize("variances", ["smoothed", "split_sample"])
def test_a_graph_with_fewer_directions_than_lanes(careers, variances):
    shares = run(from_careers(careers), inference={"variances": variances}).info["diagnostics"]["inference"]
    assert shares["eigenvalue_share"]["var_firm"] == pytest.approx(1 if len(careers) == 3 else 0.5, abs=0.15)


@pytest.mark.parametrize("variances", ["smoothed", "split_sample"])
def test_a_moment_that_is_zero_by_design_has_no_weak_direction(variances):
    result = run(from_careers([[0, 1], [1, 0]]), inference={"variances": variances})
    assert result.info["diagnostics"]["inference"]["eigenvalue_share"]["cov_worker_firm"] == 0


def test_a_cluster_borrows_the_pattern_of_a_like_one_at_its_own_weights():
    """The movers have two clusters of two pieces, and the stayers two of two and a lone one of three."""
    cluster, size = np.repeat(np.arange(5, dtype=np.int32), [2, 2, 2, 3, 2]), np.arange(1.0, 12)
    pieces = SimpleNamespace(start=np.arange(12), weight=np.r_[4.0, np.ones(10)], inverse=np.ones(11))
    assert borrowed_sizes(pieces, cluster, size, 4) == pytest.approx([1.5, 4, 2, 2, 10, 11, 7, 8, 9, 5, 6])
