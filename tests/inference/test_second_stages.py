"""Means of effects, regressions on them and the controls' standard errors, against dense algebra."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from akmboot.columns.encode import Codes
from akmboot.inference import least_squares
from tests.inference.dense import Dense, known_variance, without_weak_directions  # noqa: F401
from tests.oracle import Oracle, dummies, pseudo_inverse
from tests.panels import CONTROLS, EXACT, config, make_panel, run

pytestmark = pytest.mark.usefixtures("known_variance", "without_weak_directions")

_PANEL = make_panel(4, workers=400, firms=36, move=0.4)
_OF_FIRM = np.random.default_rng(0).normal(size=36)
PANEL = _PANEL.with_columns(size=_OF_FIRM[_PANEL["firm"]], noise=np.random.default_rng(1).normal(size=len(_PANEL)))
QUIET = PANEL.with_columns(y=pl.col("theta") + pl.col("psi") + 1e-2 * (pl.col("y") - pl.col("theta") - pl.col("psi")))
ROWS = {"data": {"weight": "hours"}, "errors": {"cluster": "observation"}}


def shares(fit, rows):
    return fit.weight * rows / (fit.weight @ rows)


def test_means_their_differences_and_ratios_have_the_dense_standard_errors():
    differences = {name: {"grouping": "zone", "between": [1, 2], "ratio": name == "ratio"} for name in ("gap", "ratio")}
    variables = {"age": {"column": "age"}, "team": {"effect": "worker", "mean_by": ["firm"]}}
    result = run(
        PANEL,
        **ROWS,
        correction=EXACT,
        groups={"zone": "zone"},
        moments=["means", "sds"],
        variables=variables,
        relations={"young": {"of": ["firm", "age", "team"], "where": "age < 40", "by": ["zone"]}},
        inference={"draws": 2000, "differences": differences},
    )
    dense = Dense(PANEL, ROWS)
    fit, zone, age = dense.fit, dense.fit.frame["zone"].to_numpy(), dense.fit.frame["age"].to_numpy()
    same_firm = np.equal.outer(*[fit.frame["firm"].to_numpy()] * 2) * fit.weight
    effects = {"worker": fit.worker, "firm": fit.firm, "team": same_firm @ fit.worker / same_firm.sum(axis=1)[:, None]}

    def mean(effect, rows):
        return (shares(fit, rows) - shares(fit, np.ones(len(zone)))) @ effects[effect]

    def assert_line(table, effect, function, value=None):
        (line,), along = table.filter(moment=f"mean_{effect}").to_dicts(), function @ dense.regress
        assert line["plugin"] == line["corrected"] == pytest.approx(value or function @ fit.beta)
        assert line["se"] == pytest.approx((along @ dense.omega @ along) ** 0.5, rel=0.06) and line["mc_se"] == 0

    for effect in ("worker", "firm"):
        first, second = mean(effect, zone == 1), mean(effect, zone == 2)
        assert_line(result.groups["zone"].filter(zone=1), effect, first)
        assert_line(result.differences.filter(difference="gap"), effect, first - second)
        a, b = first @ fit.beta, second @ fit.beta
        assert_line(result.differences.filter(difference="ratio"), effect, first / b - second * a / b**2, a / b)
    for effect in ("firm", "team"):
        assert_line(result.relations["young"], effect, mean(effect, age < 40))
        assert_line(
            result.relation_groups["young"]["zone"].filter(zone=0), effect, mean(effect, (age < 40) & (zone == 0))
        )
    assert result.relations["young"].filter(moment="mean_age")["corrected", "se"].row(0) == (
        pytest.approx(shares(fit, age < 40) @ age),
        None,
    )
    ratio = result.differences.filter(difference="ratio", moment="var_firm").row(0, named=True)
    assert ratio["p_value"] == pytest.approx(2 * stats.norm.sf(abs(ratio["corrected"] - 1) / ratio["se"]))
    assert (ratio["ci_low"] + ratio["ci_high"]) / 2 == pytest.approx(ratio["corrected"])
    whole = {line["moment"]: line for line in result.decomposition.to_dicts()}
    assert "mean_firm" not in whole and whole["sd_firm"]["corrected"] ** 2 == pytest.approx(
        whole["var_firm"]["corrected"]
    )
    assert whole["sd_firm"]["se"] == pytest.approx(whole["var_firm"]["se"] / 2 / whole["sd_firm"]["corrected"])


def test_means_change_no_other_number():
    sections = {
        "controls": CONTROLS | {"treatment": "as_needed"},
        "groups": {"zone": "zone"},
        "inference": {"draws": 32},
    }
    plain, more = (run(PANEL, **sections, moments=moments).groups["zone"] for moments in ([], ["means"]))
    others = more.filter(~pl.col("moment").str.starts_with("mean_"))
    np.testing.assert_allclose(others["corrected", "se"], plain["corrected", "se"], rtol=1e-4)


def test_means_of_effects_across_models_are_each_model_s_own():
    sections = {"models": {"men": {"where": "female == 0"}, "women": {"where": "female == 1"}}, "moments": ["means"]}
    relation = {"of": ["hers"], "where": "female == 1", "by": ["job"]}
    sections |= {"variables": {"hers": {"effect": "worker", "model": "women"}}, "relations": {"r": relation}}
    result = run(
        PANEL, **sections, groups={"job": "occupation"}, errors={"cluster": "observation"}, inference={"draws": 800}
    )
    own = result.groups["job"].filter(model="women", moment="mean_worker")
    across = result.relation_groups["r"]["job"].filter(moment="mean_hers")
    assert across["corrected"].to_list() == pytest.approx(own["corrected"].to_list(), abs=0.02)
    assert across["se"].to_list() == pytest.approx(own["se"].to_list(), rel=0.3)


def cells(frame, *columns):
    return dummies(frame, list(columns))[1]


@pytest.mark.parametrize("most_dummies", [0, 1000])
def test_a_projection_with_every_option_equals_the_dense_regression(monkeypatch, most_dummies):
    monkeypatch.setattr(least_squares, "MOST_DUMMIES", most_dummies)
    projection = {
        "numeric": ["size"],
        "categorical": ["zone", "female", ["zone", "female"]],
        "polynomial": [{"column": "size", "degree": 1, "by": ["female"]}],
        "absorb": ["year", ["occupation", "age"]],
        "where": "age < 55",
        "weight": "age",
    }
    result = run(PANEL, **ROWS, correction=EXACT, inference={"draws": 16, "projections": {"p": projection}})
    fit = Oracle(PANEL, config(**ROWS))
    frame, found = fit.frame, result.projections.drop_nulls("coefficient")
    size, zone, female = (frame[name].to_numpy() for name in ("size", "zone", "female"))
    terms = {"size": size, "zone=1": zone == 1, "zone=2": zone == 2, "female=1": female}
    terms |= {f"zone={z},female=1": (zone == z) * female for z in (1, 2)} | {"female=1,size": female * size}
    assert found["term"].to_list() == list(terms) and found["rows"][0] == (frame["age"] < 55).sum()
    x = np.column_stack([*terms.values(), cells(frame, "year"), cells(frame, "occupation", "age")])
    root = np.sqrt(frame["age"] * (frame["age"] < 55)).to_numpy()
    functions = (pseudo_inverse(root[:, None] * x) * root)[: len(terms)] @ fit.firm
    variances = np.diag(functions @ fit.noise @ functions.T)
    np.testing.assert_allclose(found["coefficient"], functions @ fit.beta, atol=1e-9)
    np.testing.assert_allclose(found["se"].to_numpy() ** 2, np.where(variances > 0, variances, np.nan), rtol=1e-5)


def jackknife(estimate, frame, cluster="firm"):
    """The standard error from leaving out one cluster at a time."""
    whole = estimate(frame)
    return np.linalg.norm([estimate(frame.filter(pl.col(cluster) != each)) - whole for each in set(frame[cluster])])


def slope(frame, *absorbed, y="psi"):
    x, root = np.column_stack([frame["size"], np.ones(len(frame)), *absorbed]), frame["hours"].sqrt().to_numpy()
    return np.linalg.lstsq(root[:, None] * x, root * frame[y].to_numpy(), rcond=None)[0][0]


@pytest.mark.parametrize("most_dummies", [0, 1000])
def test_with_absorbed_effects_the_total_error_is_about_the_jackknife_s(monkeypatch, most_dummies):
    monkeypatch.setattr(least_squares, "MOST_DUMMIES", most_dummies)
    projections = {"p": {"numeric": "size", "absorb": "zone"}}
    result = run(QUIET, **ROWS, correction=EXACT, inference={"draws": 16, "projections": projections})
    expected = jackknife(lambda own: slope(own, cells(own, "zone")), Oracle(QUIET, config(**ROWS)).frame)
    assert result.projections["total_se"].item() == pytest.approx(expected, rel=0.02)


def test_hundreds_of_levels_get_their_differences_of_means():
    frame = make_panel(1, workers=2500, firms=30).with_columns(place=pl.col("worker") % 300)
    result = run(
        frame,
        inference={"draws": 16, "projections": {"p": {"categorical": "place"}}},
        groups={"p": "place"},
        moments=["means"],
    )
    means = result.groups["p"].filter(moment="mean_firm")["corrected"]
    np.testing.assert_allclose(result.projections["coefficient"], means[1:] - means[0], atol=1e-10)


@pytest.mark.parametrize("ratio", [False, True])
@pytest.mark.parametrize("sides", ["models", "groups"])
def test_two_slopes_at_the_same_firms_share_their_sampling_error(monkeypatch, sides, ratio):
    monkeypatch.setattr("akmboot.inference.infer.smoothed_variances", lambda own, *_: 1e-6 / own.weight)
    frame = QUIET.with_columns(true=pl.col("psi") + 0.2 * pl.col("size"))
    if sides == "models":
        frame = frame.with_columns(true=pl.col("true") + pl.col("female") * 0.1 * pl.col("firm").sin())
        keys = {"models": {"women": {"where": "female == 1"}, "men": {"where": "female == 0"}}}
        difference = {"between": ["women", "men"]}
    else:
        keys, difference = {}, {"grouping": "gender", "between": [1, 0]}
    frame = frame.with_columns(y=pl.col("y") - pl.col("psi") + pl.col("true"))
    result = run(
        frame,
        **ROWS,
        **keys,
        groups={"gender": "female"},
        variables={"size": {"column": "size"}},
        relations={"r": {"of": ["firm", "size"], "regress": "firm", "by": ["gender"]}},
        inference={"draws": 32, "differences": {"d": difference | {"relation": "r", "ratio": ratio}}},
    )
    parts = frame.partition_by("female") if sides == "models" else [frame]
    used = pl.concat(Oracle(part, config(**ROWS)).frame for part in parts)

    def slopes(rows):
        return np.array([slope(rows.filter(female=value), y="true") for value in (1, 0)])

    women, men = slopes(used)
    value, derivatives = (women / men, [1 / men, -women / men**2]) if ratio else (women - men, [1, -1])
    expected = jackknife(lambda rows: slopes(rows) @ derivatives, used)
    line = result.differences.filter(moment="slope_size").row(0, named=True)
    assert line["corrected"] == pytest.approx(value, abs=0.003)
    assert line["total_se"] == pytest.approx(expected, rel=0.06) and line["total_se"] > 5 * line["se"]
    assert line["p_value"] == pytest.approx(2 * stats.norm.sf(abs(line["corrected"] - ratio) / line["total_se"]))


@pytest.mark.parametrize("cluster", ["observation", "match", "worker", ["firm", "year"]], ids=str)
@pytest.mark.parametrize("treatment", ["residualize", "joint"])
def test_the_controls_standard_errors_are_the_dense_sandwich(cluster, treatment):
    controls = {"categorical": ["year"], "numeric": ["noise"], "treatment": treatment}
    sections = {"data": {"weight": "hours"}, "controls": controls, "errors": {"cluster": cluster}}
    result, fit = run(PANEL, **sections, correction=EXACT, inference={"draws": 16}), Oracle(PANEL, config(**sections))
    frame, root = fit.frame, np.sqrt(fit.weight)
    x = np.column_stack([fit.control_matrix, cells(frame, "worker"), cells(frame, "firm")])
    weights = (pseudo_inverse(root[:, None] * x) * root)[: fit.control_matrix.shape[1]]
    falls_back = np.array([key[0] == "row" for key in fit.clusters])
    keys = [
        ("worker", own) if alone else key
        for own, alone, key in zip(frame["worker"], falls_back, fit.clusters, strict=True)
    ]
    same = np.equal.outer(*[np.unique(list(map(str, keys)), return_inverse=True)[1]] * 2)
    middle = same * np.outer(fit.residual, np.where(falls_back, fit.residual, fit.left_out))
    np.testing.assert_allclose(result.controls["se"] ** 2, np.diag(weights @ middle @ weights.T), rtol=1e-6)


def test_a_level_that_few_workers_enter_gets_no_standard_error():
    frame = PANEL.with_columns(rare=(pl.col("worker") < 5) & (pl.col("year") > 2016))
    result = run(frame, controls={"categorical": ["year", "rare"]}, inference={"draws": 16})
    assert result.controls["se"].is_null().to_list() == [False] * 4 + [True]


def test_a_prior_that_follows_size_no_longer_pulls_small_firms_up(tmp_path):
    frame = make_panel(5, workers=3000, firms=400, move=0.2)
    frame = frame.with_columns(log_size=pl.len().over("firm").log())
    frame = frame.with_columns(true=0.3 * pl.col("psi") + 0.15 * pl.col("log_size"))
    frame = frame.with_columns(y=pl.col("y") - pl.col("psi") + pl.col("true"))
    errors = {}
    for name, priors in {"flat": {}, "by size": {"firm": {"numeric": "log_size"}}}.items():
        run(frame, inference={"draws": 64, "priors": priors}, controls=CONTROLS, output={"effects": tmp_path})
        firms = pl.read_parquet(tmp_path / "firms.parquet").join(frame["firm", "true", "log_size"].unique(), "firm")
        error = firms["shrunk"] - firms["true"] + np.average(firms["true"], weights=firms["rows"])
        errors[name] = error.filter(firms["log_size"] < firms["log_size"].quantile(0.3)).mean(), (error**2).mean()
    assert errors["flat"][0] > 0.03 and abs(errors["by size"][0]) < 0.015
    assert errors["by size"][1] < 0.7 * errors["flat"][1]


def test_a_level_of_next_to_no_weight_is_still_found_to_be_collinear():
    random = np.random.default_rng(0)
    for _ in range(10):
        levels = Codes(np.r_[0, random.integers(1, 300, 3000)].astype(np.int32), 300)
        weight = np.r_[1e-5, random.uniform(0.5, 2, 3000)]
        assert least_squares.LeastSquares([], weight, [levels]).rank == len(set(levels.codes))
