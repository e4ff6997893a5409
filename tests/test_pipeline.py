"""Whole runs against the dense oracle, and the invariances that the manual promises."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.oracle import Oracle, assert_matches
from tests.panels import CONTROLS, EXACT, all_moments, config, make_panel, run, values

GROUPS = {"gender": ["female"], "market": ["zone", "occupation"]}
ERRORS = [
    {"estimator": "homoscedastic"},
    {"estimator": "hc0"},
    {"estimator": "hc1"},
    {"estimator": "hc2"},
    *({"estimator": "wild_block", "cluster": cluster} for cluster in ("observation", "match", "worker", ["firm"])),
    *(
        {"cluster": cluster, "center": center}
        for cluster in ("observation", "match")
        for center in ("mean", "none", "kss")
    ),
    {"cluster": "worker"},
    {"cluster": ["worker", "occupation"]},
    {"cluster": ["firm", "year"]},
    {"cluster": ["firm", "occupation"]},
    {"cluster": ["zone", "year"]},
]
VARIANTS = {
    "plain": {"controls": CONTROLS},
    "weighted": {"controls": CONTROLS, "data": {"weight": "hours"}},
    "joint": {"controls": {**CONTROLS, "treatment": "joint"}, "data": {"weight": "hours"}},
}
SEEDS = st.integers(0, 10_000)
SPECIFICATIONS = st.builds(
    lambda errors, variant: {"errors": errors, "groups": GROUPS, **variant},
    st.sampled_from([ERRORS[0], ERRORS[5], ERRORS[8], ERRORS[11], *ERRORS[14:]]),
    st.sampled_from(list(VARIANTS.values())),
)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("errors", ERRORS, ids=lambda errors: "-".join(map(str, errors.values())))
def test_both_methods_agree_with_the_oracle(panel, errors, variant):
    sections = {"errors": errors, "groups": GROUPS, **VARIANTS[variant]}
    exact = run(panel, correction=EXACT, **sections)
    assert_matches(exact, Oracle(panel, config(**sections)), GROUPS)
    assert exact.decomposition["mc_se"].drop_nulls().eq(0).all()

    bootstrap = run(panel, correction={"draws": 512, "leverage_draws": 2048}, **sections)
    linear = ~np.tile(exact.decomposition["moment"].str.starts_with("corr").to_numpy(), len(all_moments(exact)) // 10)
    (plugin, truth, _), (_, estimate, error) = (all_moments(result)[linear].T for result in (exact, bootstrap))
    assert np.array_equal(np.isnan(estimate), np.isnan(truth))
    assert not (np.abs(estimate - truth) > 5 * error + 0.02 * np.abs(plugin - truth) + 1e-6).any()


@pytest.mark.parametrize(
    "sample",
    [{"selection": "worker"}, {"stayers": "drop"}, {"selection": "worker", "stayers": "drop"}, {"pool_firms_below": 6}],
    ids=str,
)
def test_sample_options_agree_with_the_oracle(sample):
    panel, sections = make_panel(3, workers=200, firms=30), {"sample": sample, "controls": CONTROLS, "groups": GROUPS}
    assert_matches(run(panel, correction=EXACT, **sections), Oracle(panel, config(**sections)), GROUPS)


@settings(max_examples=25)
@given(SEEDS, SPECIFICATIONS)
def test_threads_change_no_bit(seed, sections):
    one, three = (run(make_panel(seed), compute={"threads": threads}, **sections) for threads in (1, 3))
    assert np.array_equal(all_moments(one), all_moments(three), equal_nan=True)
    assert one.controls.equals(three.controls)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("errors", [ERRORS[3], ERRORS[11], *ERRORS[14:17]], ids=str)
def test_the_stretches_of_a_large_panel_change_nothing(panel, errors, variant, monkeypatch):
    monkeypatch.setattr("akmboot.runtime.threads._LEAST_STRETCH", len(panel) // 8)
    monkeypatch.setattr("akmboot.columns.frame.PART_ROWS", len(panel) // 8)
    sections = {"errors": errors, "groups": GROUPS, **VARIANTS[variant]}
    one, three = (run(panel, correction=EXACT, compute={"threads": threads}, **sections) for threads in (1, 3))
    assert_matches(three, Oracle(panel, config(**sections)), GROUPS)
    assert np.array_equal(all_moments(one), all_moments(three), equal_nan=True)


@settings(max_examples=25)
@given(SEEDS, SPECIFICATIONS)
def test_row_order_changes_nothing_but_rounding(seed, sections):
    # Rounded wages tie within matches, as real ones do.
    panel = make_panel(seed).with_columns(pl.col("y").round(1))
    shuffled = panel.sample(fraction=1, shuffle=True, seed=seed)
    first, second = (all_moments(run(frame, **sections)) for frame in (panel, shuffled))
    np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-7)


@settings(max_examples=15)
@given(SEEDS, SPECIFICATIONS)
def test_labels_do_not_matter_to_the_exact_method(seed, sections):
    panel, rng = make_panel(seed), np.random.default_rng(seed)
    relabelled = panel.with_columns(
        worker=pl.Series([f"w{label}" for label in rng.permutation(1000)]).gather(panel["worker"]),
        firm=pl.Series(rng.permutation(100) * 10**15).gather(panel["firm"]),
    )
    first, second = (all_moments(run(frame, correction=EXACT, **sections)) for frame in (panel, relabelled))
    np.testing.assert_allclose(first, second, rtol=1e-6, atol=1e-9)


@settings(max_examples=15)
@given(SEEDS, SPECIFICATIONS, st.floats(-20, 20))
def test_the_currency_does_not_matter(seed, sections, constant):
    panel = make_panel(seed)
    first, second = (
        all_moments(run(frame, **sections)) for frame in (panel, panel.with_columns(pl.col("y") + constant))
    )
    np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("center", ["none", "kss"])
def test_the_other_centrings_do_depend_on_the_currency(panel, center):
    first, second = (
        values(run(panel.with_columns(pl.col("y") + constant), errors={"center": center}, correction=EXACT))
        for constant in (0, 5)
    )
    assert np.abs(first - second).max() > 1e-4


def test_a_grouping_changes_no_other_table(panel):
    few, many = run(panel, groups={"gender": "female"}), run(panel, groups={"age": "age", **GROUPS})
    assert few.decomposition.equals(many.decomposition)
    assert few.groups["gender"].equals(many.groups["gender"])


def test_the_seed_changes_the_draws_only(panel):
    first, second = (run(panel, correction={"seed": seed}) for seed in (0, 1))
    assert np.array_equal(values(first, "plugin"), values(second, "plugin"))
    assert (values(first) != values(second)).all()
