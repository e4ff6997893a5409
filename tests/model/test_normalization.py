import numpy as np
import polars as pl
import pytest

from tests.oracle import Oracle, assert_matches
from tests.panels import EXACT, all_moments, config, from_careers, make_panel, run, values

AGE = {"column": "age", "degree": 3}
WORKERS, FIRMS, BOTH, NEITHER = (True, False), (False, True), (True, True), None


@pytest.fixture(scope="module")
def panel(panel):
    """`rare` has a level that only some stayers have, and `blend` is a worker's number plus a firm's."""
    is_stayer = pl.col("firm").n_unique().over("worker") == 1
    return panel.with_columns(
        educ=pl.col("worker") % 3,
        rare=pl.when(is_stayer & (pl.col("worker") % 7 == 0)).then(9).otherwise("occupation"),
        blend=pl.col("female") + pl.col("zone"),
    )


def warnings(result):
    return " ".join(result.info["warnings"])


@pytest.mark.parametrize(
    ("controls", "moves"),
    [
        ({"categorical": [["educ", "year"]]}, WORKERS),
        ({"categorical": ["educ", "year", ["educ", "year"]], "numeric": ["female", "psi"]}, WORKERS),
        ({"categorical": ["year"], "polynomial": [AGE]}, WORKERS),
        ({"categorical": ["year", "age"]}, WORKERS),
        ({"numeric": ["year", "age", "hours"]}, WORKERS),
        ({"categorical": ["rare"]}, WORKERS),
        ({"categorical": [["educ", "year"]], "polynomial": [AGE | {"by": ["educ"]}]}, WORKERS),
        ({"categorical": [["zone", "year"]]}, FIRMS),
        ({"categorical": ["zone", ["firm", "female"]]}, BOTH),
        ({"categorical": [["female", "age"], "rare", ["zone", "year"]], "numeric": ["hours"]}, BOTH),
        ({"categorical": ["blend", ["blend", "year"]]}, BOTH),
        ({"categorical": ["year", ["occupation", "year"]], "numeric": ["year"]}, NEITHER),
        ({"categorical": ["zone", "female", "year"], "numeric": ["theta", "blend"]}, NEITHER),
        ({"categorical": ["year"], "polynomial": [AGE | {"flat_at": 40, "by": ["educ", "female"]}]}, NEITHER),
    ],
    ids=str,
)
@pytest.mark.usefixtures("path")
def test_the_index_has_the_least_variance(panel, controls, moves):
    sections = {"controls": controls, "data": {"weight": "hours"}, "groups": {"sex": ["female"]}}
    result = run(panel, correction=EXACT, **sections)
    assert_matches(result, Oracle(panel, config(**sections)), sections["groups"])
    found = result.info["diagnostics"]["normalization"]
    assert (found and (found["moves_workers"], found["moves_firms"])) == moves

    # What the run says rests on the normalization is what changes with it.
    in_order = run(panel, **sections | {"controls": controls | {"normalization": "order"}})
    names = ["var_worker", "var_firm", "var_residual"]
    changes = ~np.isclose(values(result, "plugin", names), values(in_order, "plugin", names), rtol=1e-7)
    assert tuple(changes) == (*(moves or (False, False)), False)
    assert in_order.info["diagnostics"]["degrees_of_freedom"] == result.info["diagnostics"]["degrees_of_freedom"]


@pytest.mark.usefixtures("path")
def test_neither_coding_nor_order_matters(panel):
    def moments(codes, terms, **more):
        coded = panel.with_columns(pl.col("educ").replace_strict([0, 1, 2], codes), year=codes[0] * pl.col("year"))
        return all_moments(run(coded, controls={"categorical": terms, **more}, correction=EXACT))

    first = moments([1, 2, 3], [["educ", "year"], "age"])
    np.testing.assert_allclose(moments([-1, 9, 4], ["age", "educ", ["year", "educ"]]), first, atol=1e-8)
    assert np.abs(moments([1, 2, 3], [["educ", "year"], "age"], normalization="order") - first).max() > 1e-3


@pytest.mark.slow
def test_thousands_of_free_directions():
    """Wages are exactly worker effects plus firm-year effects, so each firm's mean over the years is its own effect."""
    rng = np.random.default_rng(0)
    worker, year = np.repeat(np.arange(30_000), 3), np.tile(np.arange(3), 30_000)
    firm, effect = rng.integers(2000, size=len(worker)), rng.normal(size=(2000, 3))
    frame = pl.DataFrame({"worker": worker, "firm": firm, "year": year, "effect": effect[firm, year]})
    frame = frame.with_columns(y=pl.col("effect") + rng.normal(size=30_000)[worker])
    result = run(frame, controls={"categorical": [["firm", "year"]]}, correction={"draws": 16, "leverage_draws": 64})
    expected = frame.select(pl.col("effect").mean().over("firm").var()).item()
    assert values(result, "plugin", ["var_firm"]) == pytest.approx(expected, rel=1e-7)
    assert not result.controls["coefficient"].has_nulls()


def test_the_run_says_what_rests_on_the_normalization(panel, tmp_path):
    result = run(panel, controls={"categorical": ["year"], "polynomial": [AGE]}, report=True, output={"dir": tmp_path})
    warning = result.info["warnings"][0]
    for part in (
        "controls year; age.",
        "choice: var_y, var_worker, cov_",
        "do not: var_firm, var_residual.",
        "flat_at",
    ):
        assert part in warning
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "These do not: var_firm" in page
    assert "but not the variance of firm effects and the variance of the residual" in page.partition('id="methods"')[2]
    assert "flat_at" not in warnings(run(panel, controls={"categorical": [["educ", "year"]]}))


@pytest.mark.parametrize("rule", ["least_variance", "order"])
def test_joint_follows_either_rule_in_the_fit_and_in_its_noise(panel, rule):
    sections = {"controls": {"categorical": [["educ", "year"]], "treatment": "joint", "normalization": rule}}
    assert_matches(result := run(panel, correction=EXACT, **sections), Oracle(panel, config(**sections)), {})
    assert f"normalization: {rule}" in warnings(result)


def test_recoding_a_control_moves_nothing_under_joint(panel):
    sections = {"controls": {"categorical": [["educ", "year"]], "treatment": "joint"}, "correction": EXACT}
    recoded = panel.with_columns(educ=-pl.col("educ"), year=-pl.col("year"))
    np.testing.assert_allclose(values(run(recoded, **sections)), values(run(panel, **sections)), rtol=1e-7)


@pytest.mark.parametrize(
    "exact",
    [
        9.3 + pl.col("educ") * 1.1,
        (9.3 + pl.col("educ") * 1.1).log() * 12,
        pl.lit(9.3) + 0 * pl.col("educ"),
        1960.37 + pl.col("worker") / 7,
        0.1 + pl.col("psi"),
    ],
    ids=["schooling", "derived", "constant", "birth", "of the firm"],
)
@pytest.mark.parametrize("degree", [1, 2])
def test_a_control_that_varies_only_by_float32_s_rounding_is_dropped(panel, exact, degree):
    """As when a file of floats is appended to one of doubles."""
    appended = pl.when(pl.col("year") < 2017).then(exact.cast(pl.Float32).cast(pl.Float64)).otherwise(exact)
    controls = {"categorical": ["year"], "polynomial": [{"column": "x", "degree": degree}]}
    result = run(panel.with_columns(x=appended), controls=controls)
    np.testing.assert_allclose(all_moments(result), all_moments(run(panel, controls={"categorical": ["year"]})), 1e-6)
    assert result.controls["coefficient"].null_count() == degree


def test_an_age_that_is_collinear_but_for_float32_s_rounding_is_normalized(panel):
    aged, controls = (
        panel.with_columns(pl.col("age") + pl.col("worker") / 151),
        {"categorical": "year", "numeric": "age"},
    )
    rounded = run(aged.with_columns(pl.col("age").cast(pl.Float32)), controls=controls)
    np.testing.assert_allclose(values(rounded), values(run(aged, controls=controls)), atol=1e-6)


@pytest.mark.parametrize("shift", [1e9, 1e11])
def test_variation_that_is_finer_than_a_float32_is_kept(panel, shift):
    near, far = (run(panel.with_columns(x=pl.col("hours") + at), controls={"numeric": "x"}) for at in (0, shift))
    assert far.controls["coefficient"][0] == pytest.approx(near.controls["coefficient"][0], rel=1e-2)


def test_a_firm_whose_identifier_changes_with_the_period_is_doubted():
    panel = make_panel(1, workers=400).with_columns(firm_year=pl.col("firm") * 10_000 + pl.col("year"))
    data = {"firm": "firm_year"}
    assert "match leaves out single rows" in warnings(run(panel, data=data))
    assert "single rows" not in warnings(run(panel, data=data, errors={"cluster": ["worker", "firm"]}))
    two_periods = from_careers([[0, 1], [1, 2], [2, 0]] * 9)
    assert "single rows" not in warnings(run(two_periods, sample={"stayers": "drop"}))
