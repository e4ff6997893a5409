"""Against the dense formulas, row by row, with a known Ω in place of the smoothed one."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from akmboot import ConfigError, DataError
from akmboot.inference import weak
from tests import oracle
from tests.inference.dense import Dense, known_variance, without_weak_directions  # noqa: F401
from tests.oracle import pseudo_inverse
from tests.panels import CONTROLS, EXACT, MAIN, make_panel, run, values

HEADLINE = [*MAIN, "corr_worker_firm"]
APART = {"errors": {"stayers": "independent"}}
CASES = {
    "match": {"controls": CONTROLS, **APART},
    "weighted rows": {"data": {"weight": "hours"}, "errors": {"cluster": "observation"}},
    "weighted matches": {"data": {"weight": "hours"}, "errors": {"center": "kss", "stayers": "independent"}},
}

pytestmark = pytest.mark.usefixtures("known_variance")


@pytest.mark.usefixtures("without_weak_directions")
@pytest.mark.parametrize("name", CASES)
def test_standard_errors_and_eigenvalues(panel, name):
    dense, result = Dense(panel, CASES[name]), run(panel, **CASES[name], correction=EXACT, inference=True)
    assert result.decomposition["se"].to_numpy() == pytest.approx(dense.standard_errors(), rel=1e-5, nan_ok=True)
    squares = np.linalg.eigvalsh(dense.forms()) ** 2
    shares = list(result.info["diagnostics"]["inference"]["eigenvalue_share"].values())
    assert shares == pytest.approx(squares.max(axis=1) / squares.sum(axis=1), rel=0.15)


@pytest.mark.usefixtures("without_weak_directions")
def test_random_draws_come_close_and_change_no_estimate(panel):
    result = run(panel, **APART, inference={"draws": 1000, "level": 0.9})
    assert values(result, "se", HEADLINE) == pytest.approx(Dense(panel, APART).standard_errors()[1:5], rel=0.03)
    assert result.decomposition.drop("se", "ci_low", "ci_high").equals(run(panel, **APART).decomposition)
    row = result.decomposition.row(2, named=True)
    assert (row["ci_high"] - row["corrected"]) / row["se"] == pytest.approx(stats.norm.ppf(0.95))


def test_the_weak_interval_is_the_range_over_the_dense_ellipse(panel):
    dense, result = Dense(panel, APART), run(panel, **APART, correction=EXACT, inference=True)
    b = dense.forms()[1]
    (*_, value), vector = np.linalg.eigvalsh(b), np.linalg.eigh(b)[1][:, -1]
    rest, gradient, variance = dense.leave_out_form(b - value * np.outer(vector, vector))
    own, both = vector @ dense.omega @ vector, 2 * vector @ dense.omega @ gradient
    covariance, curvature = (
        np.array([[own, both], [both, variance]]),
        2 * value * own / np.sqrt(variance - both**2 / own),
    )
    angle = np.linspace(0, 7, 5000)
    edge = np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)] * weak.critical_value(curvature, 0.95)
    reached = value * (vector @ dense.y + edge[0]) ** 2 + rest + edge[1]
    assert result.decomposition.filter(moment="var_firm")["ci_low", "ci_high"].row(0) == pytest.approx(
        (reached.min(), reached.max()), rel=1e-3
    )
    assert any("Weak identification" in warning for warning in result.info["warnings"])
    share, variance = values(result, "ci_high", ["share_firm", "var_firm"])
    assert share == pytest.approx(variance / values(result, moments=["var_y"])[0])


def test_an_eigenvalue_that_has_not_settled_leaves_no_interval(panel, monkeypatch):
    assert run(panel, inference={"draws": 16}).info["diagnostics"]["inference"]["unconverged"] == []
    monkeypatch.setattr(weak, "_ITERATIONS", range(1, 2))
    gap = {"gap": {"grouping": "g", "between": [1, 0]}}
    result = run(panel, groups={"g": "female"}, inference={"draws": 16, "differences": gap})
    assert result.info["diagnostics"]["inference"]["unconverged"] and "without converging" in result.info["warnings"][0]
    assert result.decomposition["se"].count() and result.groups["g"]["se"].count()
    assert not any(table["ci_low"].count() for table in (result.decomposition, result.groups["g"], result.differences))


def test_the_critical_value_is_its_quantile():
    first, second = np.abs(np.random.default_rng(0).normal(size=(2, 400_000)))
    for curvature in (0.3, 4):
        distance = np.hypot(first, second + 1 / curvature) - 1 / curvature
        assert weak.critical_value(curvature, 0.9) == pytest.approx(np.quantile(distance, 0.9), rel=0.004)
    limits = [weak.critical_value(curvature, 0.95) ** 2 for curvature in (0, 1e9)]
    assert limits == pytest.approx(stats.chi2.ppf(0.95, [1, 2]), rel=1e-3)


@pytest.mark.parametrize("effect", ["firm", "worker"])
def test_projections(panel, effect):
    panel, sections = panel.with_columns(older=pl.when(pl.col("age") > 25).then("age")), CASES["weighted matches"]
    wanted = {"p": {"effect": effect, "numeric": "older", "categorical": "zone"}}
    table, fit = (
        run(panel, **sections, correction=EXACT, inference={"projections": wanted}).projections,
        Dense(panel, sections).fit,
    )
    z = fit.frame.select(
        one=1.0, older=pl.col("older").fill_null(0), a=pl.col("zone") == 1, b=pl.col("zone") == 2
    ).to_numpy()
    weighted = z.T * fit.weight * fit.frame["older"].is_not_null().to_numpy()
    v = np.linalg.solve(weighted @ z, weighted @ getattr(fit, effect))[1:]
    assert table["term"].to_list() == ["older", "zone=1", "zone=2"] and table["rows"][0] == fit.frame["older"].count()
    assert table["coefficient"].to_numpy() == pytest.approx(v @ fit.beta)
    assert table["se"].to_numpy() == pytest.approx(np.sqrt(np.diag(v @ fit.noise @ v.T)))
    ratio = table["coefficient"] / table["total_se"]
    assert table["p_value"].to_numpy() == pytest.approx(2 * stats.norm.sf(np.abs(ratio)))
    assert table["ci_high"].to_numpy() == pytest.approx((ratio + stats.norm.ppf(0.975)) * table["total_se"])


@pytest.mark.parametrize("cluster", ["match", "observation"])
def test_the_test_of_equal_firm_effects(cluster):
    panel, sections = (
        make_panel(3, workers=170, firms=10, move=0.4),
        {"data": {"weight": "hours"}, "errors": {"cluster": cluster}},
    )
    (found,) = run(panel, **sections, correction=EXACT, inference={"equal_firm_effects": "female"}).tests.to_dicts()
    whole = oracle.select(panel, cluster).drop("row")
    frame = (
        pl.concat(oracle.select(whole.filter(female=value), cluster, "drop") for value in (0, 1))
        .drop("row")
        .with_row_index("row")
    )
    root, workers = np.sqrt(frame["hours"].to_numpy()), oracle.dummies(frame, ["worker"])[1]
    free, common = (
        root[:, None] * np.c_[workers, oracle.dummies(frame, names)[1]] for names in (["firm", "female"], ["firm"])
    )
    count, (free, common) = (
        np.linalg.matrix_rank(free) - np.linalg.matrix_rank(common),
        (x @ pseudo_inverse(x) for x in (free, common)),
    )
    dense, y = object.__new__(Dense), frame["y"].to_numpy()
    dense.y, dense.centered, maker = root * y, root * (y - np.average(y, weights=root**2)), np.eye(len(y)) - free
    dense.same = (matrix := oracle.dummies(frame, oracle.KEYWORDS[cluster])[1]) @ matrix.T
    dense.leave_out, dense.omega = np.linalg.inv(maker * dense.same) @ maker, dense.known_omega(root**2)
    estimate, _, variance = dense.leave_out_form((free - common) / count)
    assert (found["restrictions"], found["statistic"]) == (count, pytest.approx(estimate / variance**0.5, rel=1e-4))
    assert found["p_value"] == pytest.approx(stats.norm.sf(found["statistic"]))


def test_the_f_test_of_movers_against_stayers(panel):
    controls = CONTROLS | {"numeric": ["hours"]}
    tests = run(panel, controls=controls, sample={"pool_firms_below": 6}, inference={"f_tests": True}).tests
    fit = oracle.Oracle(panel, {"data": {}, "controls": controls, "sample": {"pool_firms_below": 6}})
    squares, freedom = 0, 0
    for part in fit.frame.with_columns(mover=pl.n_unique("firm").over("worker") > 1).partition_by("mover"):
        columns = (column for term in oracle.control_terms(part, controls) for _, column in term)
        x = np.column_stack(
            [
                *(oracle.dummies(part, [name])[1] for name in ("worker", "firm")),
                *(column / np.abs(column).max() for column in columns),
            ]
        )
        squares += np.sum((part["y"].to_numpy() - x @ np.linalg.lstsq(x, part["y"].to_numpy())[0]) ** 2)
        freedom += len(x) - np.linalg.matrix_rank(x)
    statistic = (fit.squares - squares) / (fit.freedom - freedom) / (squares / freedom)
    assert tests["test"].to_list() == ["pooled_firms", "movers_and_stayers"]
    assert tests.row(1)[2:] == pytest.approx((statistic, 7, freedom, stats.f.sf(statistic, 7, freedom)))


@pytest.mark.parametrize(
    ("sections", "error", "message"),
    [
        ({"errors": {"estimator": "hc1"}}, ConfigError, "another estimator than leave_out"),
        ({"errors": {"cluster": ["zone", "year"]}}, ConfigError, "several workers and several firms"),
        ({"errors": {"cluster": "worker"}, "inference": {"equal_firm_effects": "female"}}, ConfigError, "or matches"),
        ({"inference": {"differences": {"d": {"between": [0, 1]}}}}, ConfigError, "neither two groups nor two"),
        ({"inference": {"differences": {"d": {"between": 1, "grouping": "g"}}}}, ConfigError, "list of two"),
        (
            {"groups": {"g": "zone"}, "inference": {"differences": {"d": {"between": [1, 7], "grouping": "g"}}}},
            DataError,
            "The groups are: 0; 1; 2",
        ),
        ({"inference": {"level": 95}}, ConfigError, "from 0.5 to"),
        ({"inference": {"variances": "split_sample"}}, DataError, "two rows"),
        ({"inference": {"equal_firm_effects": "zone"}}, DataError, "two values"),
        (
            {"inference": {"equal_firm_effects": "late"}, "data": {"derive": {"late": "year > 2016"}}},
            DataError,
            "each worker",
        ),
        ({"inference": {"projections": {"p": {"numeric": "female", "categorical": "female"}}}}, DataError, "collinear"),
        ({"inference": {"projections": {"p": {"numeric": "zone", "absorb": "firm"}}}}, DataError, "leaves nothing"),
        ({"inference": {"projections": {"p": {"numeric": "age", "weight": "female"}}}}, DataError, "zero or negative"),
        ({"inference": {"projections": {"p": {"numeric": "age", "where": "age < 0"}}}}, DataError, "fails the cond"),
    ],
)
def test_mistakes_are_named_before_the_fit(panel, monkeypatch, sections, error, message):
    monkeypatch.setattr("akmboot.pipeline.fit_model", None)
    with pytest.raises(error, match=message):
        run(panel, **{"inference": True} | sections)


def test_only_groups_that_span_a_bottleneck_lose_their_interval():
    sides = [make_panel(seed, workers=500, firms=14, move=0.5).with_columns(side=seed) for seed in (0, 1)]
    frame = pl.concat([sides[0], sides[1].with_columns(pl.col("worker", "firm") + 500)])
    crosses = (pl.col("worker") < 12) & (pl.col("year") > 2017)
    frame = frame.with_columns(firm=pl.when(crosses).then(500 + pl.col("worker")).otherwise("firm"))
    frame = frame.with_columns(side=pl.col("firm") // 500, y=pl.col("y") - 0.8 * pl.col("psi"))
    differences = {"gap": {"grouping": "gender", "between": [1, 0]}}
    result = run(
        frame, groups={"side": "side", "gender": "female"}, inference={"draws": 32, "differences": differences}
    )
    assert "var_firm" in result.info["diagnostics"]["inference"]["weakly_identified"]
    tables = result.groups["side"], result.groups["gender"], result.differences
    counts = [table.filter(moment="var_firm").select(pl.count("se", "ci_low")).row(0) for table in tables]
    assert counts == [(2, 2), (2, 0), (1, 1)]
