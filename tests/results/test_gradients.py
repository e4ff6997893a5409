import numpy as np
import polars as pl
import pytest
from scipy import stats

from akmboot import DataError
from akmboot.results.gradients import Points, bin_points
from tests.panels import CONTROLS, ROOT, run, simulated

MARKETS = {"groups": {"market": ["zone", "occupation"]}, "controls": CONTROLS}


def economy(workers, zones):
    sizes = {"workers": workers, "firms": workers // 10, "zones": zones}
    frame = simulated(
        ROOT / "sample_data" / "panel.yaml", *(f"simulation.market.{key}={n}" for key, n in sizes.items())
    )
    return frame.rename({"worker_id": "worker", "firm_id": "firm", "log_wage": "y"})


def test_the_corrected_slope_recovers_the_true_one_and_the_plug_in_does_not(tmp_path):
    frame = economy(100_000, 60)
    result = run(frame, gradients={"sorting": {"grouping": "market"}}, output={"effects": tmp_path}, **MARKETS)
    used = frame[pl.read_parquet(tmp_path / "rows.parquet")["input_row"] - 1]
    truth = used.group_by("zone", "occupation").agg(
        pl.corr("true_worker_effect", "true_firm_effect").alias("true"), size=pl.col("worker").n_unique().log()
    )
    slope = stats.linregress(truth["size"], truth["true"]).slope
    plugin, corrected = result.gradients.filter(against="log_workers").to_dicts()
    assert corrected["groups"] > 170 and slope > 10 * corrected["robust_se"]
    assert abs(corrected["slope"] - slope) < 2 * corrected["robust_se"]
    assert abs(plugin["slope"] - slope) > 4 * plugin["robust_se"]


def test_gradients_match_an_independent_regression():
    frame = economy(4000, 24).with_columns(rent=pl.when(pl.col("zone") != 23).then(pl.col("zone").sqrt()))
    gradient = {"grouping": "market", "against": ["log_firms", "rent"], "workers_above": 20, "firms_above": 8}
    result = run(frame, gradients={"g": gradient | {"correlation_within": 0.6}}, **MARKETS)
    groups = result.groups["market"].filter(moment="corr_worker_firm")
    groups = groups.join(frame["zone", "rent"].unique(), on="zone").with_columns(log_firms=pl.col("firms").log())
    assert result.gradients.height == 4
    for row in result.gradients.to_dicts():
        left = groups
        for name, condition in {
            "workers": pl.col("workers") > 20,
            "firms": pl.col("firms") > 8,
            "missing": pl.all_horizontal(pl.col("plugin", "corrected", row["against"]).is_not_null()),
            "correlation": pl.col("corrected").abs() <= 0.6,
        }.items():
            before, left = left.height, left.filter(condition)
            assert row[f"dropped_{name}"] == before - left.height
        x, y = left[row["against"]].to_numpy(), left[row["estimate"]].to_numpy()
        fit = stats.linregress(x, y)
        weights = np.linalg.pinv(np.c_[np.ones(len(x)), x])[1]
        robust = np.linalg.norm(weights * (y - fit.intercept - fit.slope * x)) * (len(x) / (len(x) - 2)) ** 0.5
        assert [row[name] for name in ("slope", "se", "p_value", "intercept", "robust_se", "groups")] == pytest.approx(
            [fit.slope, fit.stderr, fit.pvalue, fit.intercept, robust, len(x)], rel=1e-9
        )
    assert all(row[f"dropped_{name}"] for name in ("workers", "firms", "missing", "correlation"))


def test_a_gradient_needs_a_constant_column_and_enough_groups(panel):
    with pytest.raises(DataError, match="'age', which varies within the groups of market"):
        run(panel, gradients={"g": {"grouping": "market", "against": "age"}}, **MARKETS)
    result = run(panel, gradients={"g": {"grouping": "market"}}, **MARKETS)
    assert result.gradients["slope"].is_null().all() and "has no slope" in result.info["warnings"][-1]


def test_bins_hold_equally_many_groups_and_keep_ties_together():
    x = np.array([5.0, 1, 2, 3, 3, 3, 4, 6])
    table = bin_points(
        Points("size", x, {"plugin": x, "corrected": 2 * x}, np.ones(8), np.ones(8) / 8, 6, {}, x > 0, None), 4
    )
    assert table["x", "corrected", "groups"].rows() == [(1.5, 3, 2), (3, 6, 3), (4, 8, 1), (5.5, 11, 2)]


def test_by_default_each_correlation_is_linearized_around_its_bin_and_none_is_dropped():
    gradient = {"grouping": "market", "against": "log_workers", "workers_above": 5, "firms_above": 2}
    result = run(economy(4000, 24), gradients={"g": gradient}, **MARKETS)
    for row in result.gradients.to_dicts():
        groups = result.groups["market"].filter(pl.col("workers") > 5, pl.col("firms") > 2)
        groups = groups.pivot("moment", index=["zone", "occupation", "workers"], values=row["estimate"])
        fifth = (pl.col("workers").rank("min") - 1) * 5 // pl.len()
        w, f, c = map(pl.col, ("var_worker", "var_firm", "cov_worker_firm"))
        root = (w.mean() * f.mean()).sqrt()
        point = c / root - c.mean() / root * (w / w.mean() + f / f.mean() - 2) / 2
        groups = groups.with_columns(fifth=fifth).with_columns(point=point.over("fifth"))
        fit = stats.linregress(groups["workers"].log(), groups["point"])
        assert [row["slope"], row["intercept"], row["groups"]] == pytest.approx(
            [fit.slope, fit.intercept, groups.height]
        )
    assert (groups["corr_worker_firm"].abs().fill_null(9) > 1).any() and row["dropped_correlation"] == 0


@pytest.mark.parametrize("weight", ["workers", "rent"])
def test_weights_and_controls_match_a_dense_regression(weight):
    frame = economy(4000, 24).with_columns(rent=pl.when(pl.col("zone") != 23).then(pl.col("zone").sqrt()))
    frame = frame.with_columns(job=pl.format("job {}", "occupation"))
    gradient = {"grouping": "market", "moment": "var_firm", "against": ["log_workers", "occupation"], "weight": weight}
    gradient |= {"controls": {"numeric": ["log_firms"], "categorical": ["job"]}, "workers_above": 20}
    result = run(frame, gradients={"g": gradient}, **MARKETS)
    groups = result.groups["market"].filter(pl.col("workers") > 20, pl.col("firms") > 5, moment="var_firm")
    groups = groups.join(frame["zone", "rent"].unique(), on="zone").filter(pl.col(weight) > 0)
    x = np.c_[np.log(groups["workers", "firms"]), groups.select("occupation").to_dummies().to_numpy()]
    w, (n, k) = groups[weight].to_numpy(), x.shape
    for row in result.gradients.filter(against="log_workers").to_dicts():
        bread, y = np.linalg.inv(x.T * w @ x), groups[row["estimate"]].to_numpy()
        residual = y - x @ (beta := bread @ (x.T * w @ y))
        robust = np.sum(((bread @ (x.T * w))[0] * residual) ** 2) * n / (n - k)
        expected = beta[0], (bread[0, 0] * (w @ residual**2) / (n - k)) ** 0.5, robust**0.5, n
        assert (row["slope"], row["se"], row["robust_se"], row["groups"]) == pytest.approx(expected)
    assert result.gradients.filter(against="occupation")["slope"].is_null().all()  # The controls span it.
