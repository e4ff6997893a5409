import numpy as np
import polars as pl
import pytest
from scipy import stats

from akmboot.model import fit
from akmboot.solver import border
from akmboot.solver.levels import LevelSystem
from tests.oracle import Oracle, assert_matches, dummies
from tests.panels import CONTROLS, EXACT, config, make_panel, run, values


@pytest.mark.parametrize(
    ("controls", "dropped"),
    [
        ({"categorical": ["year"], "numeric": ["age"]}, ["age"]),
        ({"categorical": ["year"], "polynomial": [{"column": "age", "degree": 4}]}, ["age"]),
        ({"numeric": ["female", "age", "theta"]}, ["female", "theta"]),
        ({"numeric": ["psi", "hours"], "categorical": ["zone"]}, ["zone=1", "zone=2", "psi"]),
        ({"categorical": ["female", "year"]}, ["female=1"]),
        ({"numeric": ["year", "age"]}, ["age"]),
        (
            {"categorical": ["year", ["occupation", "year"]]},
            [f"occupation=2,year={year}" for year in range(2016, 2020)],
        ),
        ({"categorical": [["zone", "year"]]}, ["zone=1,year=2019", "zone=2,year=2019"]),
        ({"categorical": ["year", "age"]}, None),
        ({"categorical": [["female", "age"], "occupation", ["zone", "year"]], "numeric": ["hours"]}, None),
    ],
    ids=str,
)
@pytest.mark.usefixtures("path")
def test_collinear_controls_are_dropped_in_order_and_named(panel, controls, dropped):
    controls = controls | {"normalization": "order"}
    sections = {"controls": controls, "errors": {"estimator": "homoscedastic"}, "data": {"weight": "hours"}}
    result = run(panel, correction=EXACT, **sections)
    assert_matches(result, Oracle(panel, config(**sections)), {})
    found = result.controls.filter(pl.col("coefficient").is_null())["term"].to_list()
    assert found == (dropped or found) and found
    assert all(term in result.info["warnings"][0] for term in found[:10])


@pytest.mark.parametrize("cluster", ["observation", "match", ["firm", "year"]], ids=str)
def test_iterated_levels_under_joint(panel, cluster, monkeypatch):
    monkeypatch.setattr(fit, "MAX_DENSE_LEVELS", 2)
    controls = {"categorical": ["year", "occupation"], "numeric": ["hours"], "treatment": "joint"}
    sections = {"controls": controls, "errors": {"cluster": cluster}}
    exact, bootstrap = run(panel, correction=EXACT, **sections), run(panel, **sections)
    assert_matches(exact, Oracle(panel, config(**sections)), {})
    assert (np.abs(values(bootstrap) - values(exact)) < 5 * values(bootstrap, "mc_se")).all()


def test_a_third_effect_with_ten_thousand_levels_is_recovered():
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(20_000), 5)
    firm, level = rng.integers(500, size=len(worker)), rng.permutation(len(worker)) % 10_000
    effect = rng.normal(size=10_000)
    y = rng.normal(size=20_000)[worker] + rng.normal(size=500)[firm] + effect[level]
    frame = pl.DataFrame({"worker": worker, "firm": firm, "level": level, "y": y})
    result = run(frame, controls={"categorical": ["level"]}, correction={"draws": 16, "leverage_draws": 64})
    np.testing.assert_allclose(result.controls["coefficient"], effect[1:] - effect[0], atol=1e-6)


def test_a_control_far_from_zero_keeps_its_digits(panel):
    near, far = (
        run(panel.with_columns(x=pl.col("hours") + shift), controls={"polynomial": [{"column": "x", "degree": 2}]})
        for shift in (0, 2000)
    )
    assert far.controls["coefficient"][1] == pytest.approx(near.controls["coefficient"][1], rel=1e-6)
    np.testing.assert_allclose(values(far), values(near), rtol=1e-5)


@pytest.mark.parametrize(("cluster", "rows"), [("observation", 1), ("match", 2), (["firm", "year"], 2)], ids=str)
@pytest.mark.parametrize("level", [-1, 9])
def test_a_level_in_one_cluster_is_dropped_under_joint(panel, cluster, rows, level):
    keys = cluster if isinstance(cluster, list) else ["worker", "firm"]
    mover = pl.col("firm").n_unique().over("worker") > 1
    clusters = panel.with_row_index().filter(mover).group_by(keys, maintain_order=True).agg("index")
    chosen = clusters.filter(pl.col("index").list.len() >= 2)["index"][0][:rows]
    frame = panel.with_columns(job=panel["occupation"].scatter(chosen, level))
    sections = {"controls": {"categorical": ["year", "job"], "treatment": "joint"}, "errors": {"cluster": cluster}}
    dense = Oracle(frame, config(**sections))
    assert level not in dense.frame["job"]
    assert_matches(run(frame, correction=EXACT, **sections), dense, {})


@pytest.mark.parametrize("weighted", [False, True])
def test_the_pooling_test_is_the_classical_one(weighted):
    panel = make_panel(2, workers=200, firms=60, move=0.15)
    sections = {"sample": {"pool_firms_below": 4}, "controls": CONTROLS, "errors": {"estimator": "homoscedastic"}}
    sections["data"] = {"weight": "hours"} if weighted else {}
    result, pooled = run(panel, **sections), Oracle(panel, config(**sections))
    frame, root = pooled.frame, np.sqrt(pooled.weight)
    age = frame["age"].to_numpy() - 40.0
    x = np.column_stack([*(dummies(frame, [name])[1] for name in ("worker", "own_firm", "year")), age**2, age**3])
    beta, _, rank, _ = np.linalg.lstsq(root[:, None] * x, root * frame["y"].to_numpy(), rcond=1e-12)
    squares, freedom = np.sum((root * (frame["y"].to_numpy() - x @ beta)) ** 2), len(frame) - rank
    restrictions = pooled.freedom - freedom
    statistic = (pooled.squares - squares) / restrictions / (squares / freedom)
    assert 0 < restrictions < frame["own_firm"].n_unique() - frame["firm"].n_unique()
    assert result.sample["step"].to_list() == ["read", "missing", "pool", "connected", "selection"]
    assert result.info["diagnostics"]["pooling_test"] == pytest.approx(
        {
            "statistic": statistic,
            "restrictions": restrictions,
            "degrees_of_freedom": freedom,
            "p_value": stats.f.sf(statistic, restrictions, freedom),
        },
        rel=1e-6,
    )


@pytest.mark.parametrize("normalization", ["least_variance", "order"])
@pytest.mark.parametrize(
    "terms",
    [
        [["kind", "year"], ["kind", "age"]],
        ["year", ["kind", "year"], ["kind", "age"]],
        [["kind", "year"], ["kind", "age"], ["zone", "year"], "mixed"],
    ],
    ids=["apart", "linked by years", "made up for by firms"],
)
def test_many_collinear_levels_are_all_found(terms, normalization, monkeypatch):
    """Within each kind of worker, age and year have a free trend. `mixed` less the year is a value of the firm."""
    monkeypatch.setattr(border, "MAX_DENSE_LEVELS", 2)
    frame = make_panel(1, workers=220, firms=6, move=0.4).with_columns(
        kind=pl.col("worker") % 20, age=pl.col("year") + pl.col("worker") % 3, mixed=pl.col("year") + pl.col("firm")
    )
    sections = {"controls": {"categorical": terms, "normalization": normalization}, "errors": {"estimator": "hc0"}}
    result, dense = run(frame, correction=EXACT, **sections), Oracle(frame, config(**sections))
    assert result.info["diagnostics"]["degrees_of_freedom"] == dense.freedom
    assert_matches(result, dense, {})


def test_the_solves_for_collinear_levels_do_not_grow_with_their_number(monkeypatch):
    solves, solve = [], LevelSystem.solve
    monkeypatch.setattr(LevelSystem, "solve", lambda *given, **named: solves.append(1) or solve(*given, **named))
    frame = make_panel(1, workers=3000).with_columns(
        kind=pl.col("worker") % 100, age=pl.col("year") + pl.col("worker") % 3
    )
    run(frame, controls={"categorical": [["kind", "year"], ["kind", "age"]]}, errors={"estimator": "hc0"})
    assert 1 <= len(solves) <= 3
