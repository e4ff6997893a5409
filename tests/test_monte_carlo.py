"""On a fixed graph with known effects, new errors again and again: the plug-in is biased and the correction is not."""

import numpy as np
import polars as pl
import pytest

from tests import oracle
from tests.panels import all_moments, make_panel, run, selected_rows, values

pytestmark = pytest.mark.slow

GRAPH = make_panel(7, workers=900, firms=110, move=0.3)


def t_statistics(structure, rule, specification, replications=150):
    """Mean error over its standard error, for the plug-in and then for the correction.

    Errors share a component within each cluster of `structure`, except on rows that fall back, as `independent` has it.
    """
    frame, rng = GRAPH[selected_rows(GRAPH, rule)].with_row_index("row"), np.random.default_rng(0)
    truth = np.cov(frame["theta"], frame["psi"])[[0, 1, 0], [0, 1, 1]]
    columns = oracle.KEYWORDS[structure] if isinstance(structure, str) else structure or ["row"]
    units = oracle.units(frame, columns, fall_back=structure != "worker")
    cluster = np.unique([str(unit) for unit in units], return_inverse=True)[1]
    # Small firms are noisier, so that a wrong assumption of equal variances shows.
    scale = 0.2 if structure is None else 0.6 / frame.select(pl.len().over("firm").sqrt())["len"].to_numpy()
    # A worker's common shock would be part of the worker effect, so there it differs between first and later firms.
    loading = np.where(frame["firm"] % 2 == 0, 1, -1) if structure == "worker" else 1
    errors = []
    for seed in range(replications):
        noise = scale * (0.5 * rng.normal(size=len(frame)) + loading * rng.normal(size=cluster.max() + 1)[cluster])
        panel = frame.with_columns(y=pl.col("theta") + pl.col("psi") + pl.Series(noise))
        result = run(panel, errors=specification, correction={"draws": 32, "seed": seed})
        assert result.sample["rows"][-1] == len(frame)
        errors.append([values(result, "plugin") - truth, values(result) - truth])
    return np.mean(errors, axis=0) / np.std(errors, axis=0, ddof=1) * np.sqrt(replications)


def test_homoscedastic_errors():
    plugin, corrected = t_statistics(None, "connected", {"estimator": "homoscedastic"})
    assert (np.abs(plugin) > 8).all() and (np.abs(corrected) < 3.5).all()


@pytest.mark.parametrize(
    ("cluster", "too_fine"),
    [
        ("observation", {"estimator": "hc0"}),
        ("match", {"cluster": "observation"}),
        ("worker", {"cluster": "observation"}),
        (["worker", "occupation"], {"cluster": "observation"}),
        (["firm", "year"], {"cluster": "observation"}),
        (["firm", "occupation"], {"cluster": "observation"}),
        (["zone", "year"], {"cluster": "observation"}),
    ],
    ids=str,
)
def test_the_right_cluster_leaves_no_bias_and_a_finer_one_does(cluster, too_fine):
    plugin, right = t_statistics(cluster, cluster, {"cluster": cluster, "stayers": "independent"})
    _, wrong = t_statistics(cluster, cluster, too_fine, replications=40)
    assert np.abs(plugin[1]) > 5
    assert np.nanmax(np.abs(right)) < 3.5 and not np.isnan(right[1])
    assert np.abs(wrong).max() > 3.5


@pytest.mark.parametrize("errors", [{}, {"stayers": "independent"}], ids=str)
def test_mc_se_is_the_spread_over_seeds_even_where_the_leverages_cause_most_of_it(errors):
    """With 150 seeds, a spread has an error of 6%."""
    correction, found = {"draws": 160, "leverage_draws": 48}, []
    for seed in range(150):
        result = run(GRAPH, errors=errors, groups={"gender": "female"}, correction=correction | {"seed": seed})
        found.append(all_moments(result)[:, 1:])
    corrected, mc_se = np.moveaxis(found, 2, 0)[:, :, np.arange(30) % 10 > 0]
    ratios = corrected.std(axis=0, ddof=1) / mc_se.mean(axis=0)
    assert ratios.min() > 0.8 and ratios.max() < 1.25
