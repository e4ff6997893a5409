"""Classes of firms, and the grouped and correlated random effects that rest on them."""

from itertools import permutations

import numpy as np
import polars as pl
import pytest

import akmboot
from akmboot.sample.classes import weighted_kmeans
from tests.graphs import labor_market
from tests.oracle import Oracle, dummies
from tests.panels import CONTROLS, config, make_panel, run

QUICK = {"correction": {"draws": 16, "leverage_draws": 16}}
BOTH = {"comparisons": ["grouped", "cre"], **QUICK}


def estimates(result, estimator, moments=("var_firm", "cov_worker_firm")):
    table = dict(result.comparisons.filter(estimator=estimator)["moment", "estimate"].rows())
    return np.array([table[name] for name in moments], float)


def by_pairs(rows):
    """Both estimators from their definitions, with every pair of workers. The rows have `net` wages and classes."""
    weight, net = rows["hours"].to_numpy(), rows["net"].to_numpy()
    of_class = dummies(rows, ["firm_class"])[1]
    x, root = np.hstack([of_class, dummies(rows, ["worker"])[1]]), np.sqrt(weight)
    mu = of_class @ np.linalg.lstsq(root[:, None] * x, root * net, rcond=None)[0][: of_class.shape[1]]
    between = np.cov(mu, net - mu, aweights=weight, ddof=0)[0]
    mean = (pl.col("left") * pl.col("hours")).sum() / pl.sum("hours")
    rows = rows.with_columns(left=net - mu).with_columns(of_class=mean.over("firm_class"))
    jobs = rows.group_by("worker", "firm", "firm_class").agg(mean, pl.sum("hours"), pl.first("of_class")).to_dicts()
    changes = {}
    for job in jobs:
        others = [own for own in jobs if own["worker"] == job["worker"] and own is not job]
        moves = [(job["worker"], own["firm_class"], job["left"] - own["left"], 1 / len(others)) for own in others]
        changes.setdefault(job["firm"], []).extend(moves)
    for job in jobs:
        moves = changes[job["firm"]]
        pairs = [(a[2] * b[2], a[3] * b[3]) for a, b in permutations(moves, 2) if a[0] != b[0] and a[1] != b[1]]
        others = [((job["left"] - job["of_class"]) * own[2], own[3]) for own in moves if own[0] != job["worker"]]
        for name, terms in {"variance": pairs, "with_wage": others}.items():
            job[name] = np.average(np.array(terms)[:, 0], weights=np.array(terms)[:, 1]) if terms else None
    jobs = pl.DataFrame(jobs, infer_schema_length=None)

    def overall(name):
        known = (pl.col(name) * pl.col("hours")).sum() / pl.col("hours").filter(pl.col(name).is_not_null()).sum()
        return np.average(jobs.select(known.over("firm_class")).to_series(), weights=jobs["hours"])

    within = np.array([overall("variance"), overall("with_wage") - overall("variance")])
    return np.array([between, between + within]) * len(rows) / (len(rows) - 1)


def test_the_estimators_equal_their_definitions_in_the_sample_and_in_all_rows(monkeypatch):
    monkeypatch.setattr("akmboot.sample.classes.weighted_kmeans", lambda points, *_: np.arange(len(points)) % 3)
    frame = make_panel(3, workers=260, firms=45, move=0.3)
    sections = {"data": {"weight": "hours"}, "controls": CONTROLS}
    result, fit = run(frame, **sections, **BOTH), Oracle(frame, config(**sections))
    coefficient = dict(fit.controls)
    index = sum((pl.col("year") == year) * coefficient[f"year={year}"] for year in range(2016, 2020))
    index += sum((pl.col("age") - 40) ** power * coefficient[f"(age-40)^{power}"] for power in (2, 3))
    classes = frame.select("firm", firm_class=(pl.col("firm").rank("dense") - 1) % 3).unique()
    assert fit.frame["firm"].n_unique() < frame["firm"].n_unique()
    for ending, rows in {"": fit.frame, "_all_rows": frame}.items():
        rows = rows.join(classes, "firm").with_columns(net=pl.col("y") - index)
        found = [estimates(result, name + ending) for name in ("grouped", "cre")]
        np.testing.assert_allclose(found, by_pairs(rows), rtol=1e-6)
        variance = np.cov(rows["net"], aweights=rows["hours"], ddof=0) * len(rows) / (len(rows) - 1)
        shares = estimates(result, "cre" + ending, ["var_y", "share_firm", "share_sorting"])
        np.testing.assert_allclose(shares, [variance, *found[1] * [1, 2] / variance], rtol=1e-6)
        counts = result.comparisons.filter(estimator="cre" + ending)["rows", "workers", "firms"].row(0)
        assert counts == (len(rows), rows["worker"].n_unique(), rows["firm"].n_unique())


def test_k_means_ends_where_each_point_is_nearest_to_its_own_weighted_centre():
    random = np.random.default_rng(0)
    points, weight = random.normal(size=(600, 3)), random.lognormal(0, 1.5, 600)
    classes = weighted_kmeans(points, weight, 6, seed=1)
    centres = np.array([np.average(points[classes == k], 0, weight[classes == k]) for k in range(6)])
    nearest = np.linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1)
    assert np.average(nearest != classes, weights=weight) < 1e-3
    assert len(set(weighted_kmeans(points[[0, 1, 0, 1]], np.ones(4), 6, seed=1))) == 2


def test_classes_find_firms_of_three_kinds_whatever_the_order_of_rows_and_the_trend():
    frame = make_panel(1, workers=1500, firms=18).with_columns(kind=pl.col("firm") % 3 + 1)
    frame = frame.with_columns(y=pl.col("y") - pl.col("psi") * 1.7 + pl.col("kind") + pl.col("year"))
    sections = {"data": {"period": "year"}, "classes": {"count": 3}, "groups": {"g": {"from_sample": "firm_class"}}}
    for rows in (frame, frame.reverse().with_columns(firm_class=7)):
        result = akmboot.run(config(**sections, **QUICK), rows, effects=True)
        assert (result.effects["firms"]["firm_class"] == result.effects["firms"]["firm"] % 3 + 1).all()
        assert result.groups["g"].filter(moment="var_y")["firm_class", "firms"].rows() == [(1, 6), (2, 6), (3, 6)]


def test_cre_is_within_a_tenth_of_all_firms_moments_where_classes_alone_are_not():
    frame = labor_market(0, 40_000, staff_sd=0.2).with_columns(y="whole")
    result = run(frame, data={"period": "year"}, controls=CONTROLS, **BOTH)
    truth = np.cov(frame["psi"], frame["theta"])[0]
    assert estimates(result, "cre_all_rows") == pytest.approx(truth, rel=0.1)
    assert estimates(result, "grouped_all_rows")[1] > 1.1 * truth[1]


def test_an_estimator_that_the_data_do_not_allow_is_empty_with_the_reason():
    frame = make_panel(1, workers=300, firms=14)
    result = run(frame, data={"top_coded": {"where": "y > 3.6"}}, classes={"count": 3}, **BOTH)
    assert np.isfinite(estimates(result, "cre")).all() and np.isnan(estimates(result, "cre_all_rows")).all()
    assert any("estimation sample only" in warning for warning in result.info["warnings"])
    island = frame[:6].with_columns(worker=1000 + pl.int_range(6) // 2, firm=99, y=pl.col("y") + 50)
    result = run(pl.concat([frame, island], how="vertical_relaxed"), classes={"count": 15}, **BOTH)
    assert np.isnan(estimates(result, "grouped_all_rows")).all()
    assert any("do not link all classes" in warning for warning in result.info["warnings"])


@pytest.mark.parametrize("complementarity", [0.0, 1.5])
def test_the_check_s_lines_fan_out_only_if_the_effects_do_not_add_up(complementarity):
    frame = labor_market(1, 30_000, move=0.25)
    frame = frame.with_columns(y=pl.col("whole") + complementarity * pl.col("theta") * pl.col("psi"))
    table = run(frame, data={"period": "year"}, controls=CONTROLS, checks=["classes"], **QUICK).checks["classes"]
    gain = {
        group: np.polyfit(own["firm_class"], own["outcome"], 1, w=own["matches"].sqrt())[0]
        for (group,), own in table.partition_by("worker_group", as_dict=True).items()
    }
    assert gain[5] / gain[1] > 2 if complementarity else gain[5] / gain[1] == pytest.approx(1, abs=0.15)
