"""Against the dense formulas, row by row, with a known Ω in place of the smoothed one."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from akmboot import ConfigError, DataError
from akmboot.inference import equality, groups, intervals, weak
from tests import oracle
from tests.panels import CONTROLS, EXACT, MAIN, make_panel, run, values

VARIANCE = 0.02
HEADLINE = [*MAIN, "corr_worker_firm"]
CASES = {
    "match": {"controls": CONTROLS},
    "weighted rows": {"data": {"weight": "hours"}, "errors": {"cluster": "observation"}},
    "weighted matches": {"data": {"weight": "hours"}, "errors": {"center": "kss"}},
}


@pytest.fixture(autouse=True)
def known_variance(monkeypatch):
    for module in (intervals, equality):
        monkeypatch.setattr(module, "smoothed_variances", lambda units, *_: VARIANCE / units.weight)


class Dense:
    """Rows are scaled by the root of their weight, so Ω is VARIANCE times the identity."""

    def __init__(self, frame, sections):
        self.fit = fit = oracle.Oracle(frame, {"data": {}} | sections)
        errors, root = sections.get("errors", {}), np.sqrt(fit.weight)
        cluster = errors.get("cluster", "match")
        x = root[:, None] * (fit.worker + fit.firm)
        self.y, self.regress = root * fit.y, np.linalg.pinv(x)
        self.centered = root * oracle._centered(fit.frame, fit.y, fit.weight, errors.get("center", "mean"), cluster)
        self.maker, names = np.eye(len(root)) - x @ self.regress, oracle.units(fit.frame, oracle.KEYWORDS[cluster])
        self.same = np.equal.outer(*[np.unique(list(map(str, names)), return_inverse=True)[1]] * 2)
        self.leave_out = np.linalg.inv(self.maker * self.same) @ self.maker

    def forms(self, rows=None):
        """B for the three main moments."""
        weight = self.fit.weight * (1 if rows is None else rows)
        count, share = np.count_nonzero(weight), weight / weight.sum()
        centring = (np.diag(share) - np.outer(share, share)) * count / (count - 1)
        worker, firm = self.fit.worker @ self.regress, self.fit.firm @ self.regress
        both = worker.T @ centring @ firm
        return np.array([worker.T @ centring @ worker, firm.T @ centring @ firm, (both + both.T) / 2])

    def leave_out_form(self, b):
        """The estimate, Cy, and the variance."""
        correction = (b * self.same) @ self.leave_out
        c, gradient = (
            b - (correction + correction.T) / 2,
            b @ self.y - (correction @ self.y + correction.T @ self.centered) / 2,
        )
        trace = VARIANCE**2 * (c**2).sum()
        variance = 2 * trace + 4 * max(VARIANCE * gradient @ gradient - trace, 0)
        return self.y @ b @ self.y - self.centered @ correction @ self.y, gradient, variance

    def standard_errors(self, rows=None):
        forms = self.forms(rows)
        worker, firm, both = (self.leave_out_form(b)[0] for b in forms)
        delta = np.array([-both / worker / 2, -both / firm / 2, 1]) / np.sqrt(worker * firm)
        return np.sqrt([self.leave_out_form(b)[2] for b in (*forms, np.tensordot(delta, forms, 1))])


@pytest.mark.parametrize("name", CASES)
def test_standard_errors_and_eigenvalues(panel, name):
    dense, result = Dense(panel, CASES[name]), run(panel, **CASES[name], correction=EXACT, inference=True)
    assert values(result, "se", HEADLINE) == pytest.approx(dense.standard_errors(), rel=1e-5)
    squares = np.linalg.eigvalsh(dense.forms()) ** 2
    shares = list(result.info["diagnostics"]["inference"]["eigenvalue_share"].values())
    assert shares == pytest.approx(squares.max(axis=1) / squares.sum(axis=1), rel=0.15)
    assert result.decomposition.filter(~pl.col("moment").is_in(HEADLINE))["se"].count() == 0


def test_random_draws_come_close_and_change_no_estimate(panel, monkeypatch):
    monkeypatch.setattr(intervals, "WEAK", 1)
    result = run(panel, inference={"draws": 320, "level": 0.9})
    assert values(result, "se", HEADLINE) == pytest.approx(Dense(panel, {}).standard_errors(), rel=0.03)
    assert result.decomposition.drop("se", "ci_low", "ci_high").equals(run(panel).decomposition)
    row = result.decomposition.row(1, named=True)
    assert (row["ci_high"] - row["corrected"]) / row["se"] == pytest.approx(stats.norm.ppf(0.95))


def test_the_weak_interval_is_the_range_over_the_dense_ellipse(panel):
    dense, result = Dense(panel, {}), run(panel, correction=EXACT, inference=True)
    b = dense.forms()[1]
    (*_, value), vector = np.linalg.eigvalsh(b), np.linalg.eigh(b)[1][:, -1]
    rest, gradient, variance = dense.leave_out_form(b - value * np.outer(vector, vector))
    covariance = np.array([[VARIANCE, 2 * VARIANCE * vector @ gradient], [2 * VARIANCE * vector @ gradient, variance]])
    curvature = 2 * value * VARIANCE / np.sqrt(variance - covariance[0, 1] ** 2 / VARIANCE)
    angle = np.linspace(0, 7, 5000)
    edge = np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)] * weak.critical_value(curvature, 0.95)
    reached = value * (vector @ dense.y + edge[0]) ** 2 + rest + edge[1]
    assert result.decomposition.filter(moment="var_firm")["ci_low", "ci_high"].row(0) == pytest.approx(
        (reached.min(), reached.max()), rel=1e-3
    )
    assert any("Weak identification" in warning for warning in result.info["warnings"])
    assert np.isnan(values(result, "ci_low", HEADLINE)[3])


def test_the_critical_value_is_its_quantile():
    first, second = np.abs(np.random.default_rng(0).normal(size=(2, 400_000)))
    for curvature in (0.3, 4):
        distance = np.hypot(first, second + 1 / curvature) - 1 / curvature
        assert weak.critical_value(curvature, 0.9) == pytest.approx(np.quantile(distance, 0.9), rel=0.004)
    limits = [weak.critical_value(curvature, 0.95) ** 2 for curvature in (0, 1e9)]
    assert limits == pytest.approx(stats.chi2.ppf(0.95, [1, 2]), rel=1e-3)


@pytest.mark.parametrize("name", ["match", "weighted rows"])
def test_groups_standard_errors_tend_to_the_dense_ones(monkeypatch, name):
    monkeypatch.setattr(intervals, "WEAK", 1)
    monkeypatch.setattr(groups, "LEAST_FIRMS", 7)
    monkeypatch.setattr(groups, "LEAST_MOVERS", 1)
    panel, grouped = make_panel(2, firms=18), {"gender": "female", "zone": "zone"}
    result = run(
        panel,
        **CASES[name],
        groups=grouped,
        correction={"draws": 1600, "leverage_draws": 1600},
        inference={"draws": 2400},
    )
    dense, table = Dense(panel, CASES[name]), result.groups["gender"].filter(pl.col("moment").is_in(HEADLINE))
    expected = [dense.standard_errors(dense.fit.frame["female"].to_numpy() == value) for value in (0, 1)]
    assert table["se"].to_numpy() == pytest.approx(np.ravel(expected), rel=0.07)
    assert result.groups["zone"]["se"].count() == 0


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
    assert table["p_value"].to_numpy() == pytest.approx(2 * stats.norm.sf(np.abs(table["coefficient"] / table["se"])))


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
        (x @ np.linalg.pinv(x) for x in (free, common)),
    )
    dense, y = object.__new__(Dense), frame["y"].to_numpy()
    dense.y, dense.centered, maker = root * y, root * (y - np.average(y, weights=root**2)), np.eye(len(y)) - free
    dense.same = (matrix := oracle.dummies(frame, oracle.KEYWORDS[cluster])[1]) @ matrix.T
    dense.leave_out = np.linalg.inv(maker * dense.same) @ maker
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
        ({"errors": {"estimator": "hc1"}}, ConfigError, "inference is for"),
        ({"controls": CONTROLS | {"treatment": "joint"}}, ConfigError, "inference is for"),
        ({"errors": {"cluster": ["firm", "year"]}}, ConfigError, "single rows or matches"),
        ({"inference": {"level": 95}}, ConfigError, "from 0.5 to"),
        ({"inference": {"variances": "split_sample"}}, DataError, "two rows"),
        ({"inference": {"equal_firm_effects": "zone"}}, DataError, "two values"),
        (
            {"inference": {"equal_firm_effects": "late"}, "data": {"derive": {"late": "year > 2016"}}},
            DataError,
            "each worker",
        ),
        ({"inference": {"projections": {"p": {"numeric": "female", "categorical": "female"}}}}, DataError, "collinear"),
        ({"inference": {"projections": {"p": {"categorical": "y"}}}}, DataError, "1 to 200 terms"),
    ],
)
def test_mistakes_are_named_before_the_fit(panel, monkeypatch, sections, error, message):
    monkeypatch.setattr("akmboot.pipeline.fit_model", None)
    with pytest.raises(error, match=message):
        run(panel, **{"inference": True} | sections)
