"""Standard errors where options are combined, against the dense formulas; and what they must not depend on."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import akmboot
from akmboot.inference import error_draws
from tests import oracle
from tests.inference.dense import Dense
from tests.panels import EXACT, config, make_panel, run, values

PANEL = make_panel(2, workers=300, firms=14, move=0.35).with_columns(school=pl.col("worker") % 3)
JOB = {"effects": {"job": ["occupation"]}}
JOINT = {"categorical": [["school", "year"]], "treatment": "joint"}
BY_ROW = {"cluster": "observation"}
FEW = {"draws": 32}
DESIGNS = {
    "joint": {"controls": JOINT},
    "further": {"data": JOB},
    "one-way": {"data": {"firm": []}},
    "one-way, further and joint": {"data": JOB | {"firm": []}, "controls": JOINT},
}


@pytest.mark.parametrize("name", DESIGNS)
def test_every_effect_s_standard_error_is_that_of_least_squares_under_equal_variances(name):
    noise = np.random.default_rng(0).normal(0, 0.1, PANEL.height)
    frame, sections = PANEL.with_columns(y=pl.col("theta") + pl.Series(noise)), DESIGNS[name] | {"errors": BY_ROW}
    result = akmboot.run(config(**sections, inference={"draws": 400}), frame, effects=True)
    fit = oracle.Oracle(frame, config(**sections))
    regress = oracle.pseudo_inverse(fit.scaled)
    files = {"workers": ("worker", "worker"), "firms": ("firm", "firm"), "effect_job": ("job", "occupation")}
    for file in set(result.effects) - {"rows"}:
        effect, column = files[file]
        by_row = getattr(fit, effect) @ regress
        if effect == "worker":  # They carry the other blocks' means.
            by_row += np.mean(fit.scaled @ regress - by_row, axis=0)
        else:
            by_row -= by_row.mean(axis=0)
        table = fit.frame.select(column, dense=0.1 * np.linalg.norm(by_row, axis=1)).unique(column)
        table = table.join(result.effects[file], on=column)
        assert (table["se"] / table["dense"]).median() == pytest.approx(1, abs=0.15)
        assert effect != "worker" or table["shrunk"].var() < table["worker_effect"].var()


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_standard_errors_of_any_design_are_the_dense_ones(name, monkeypatch):
    """Both take Ω from each row's own residual."""
    monkeypatch.setattr(error_draws, "smoothed_sizes", lambda pieces, cluster, size, _: size)
    sections = DESIGNS[name] | {"errors": BY_ROW}
    dense = Dense(PANEL, sections)
    dense.omega = np.diag(dense.residual_sizes() ** 2)
    result = run(PANEL, **sections, correction=EXACT | {"leverage_draws": 1600}, inference={"draws": 1000})
    expected = dense.errors_of([dense.form(dense.fit.worker, dense.fit.worker)])
    assert values(result, "se", ["var_worker"]) == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize(
    "sections",
    [
        {"groups": {"g": "female"}, "errors": BY_ROW},
        {"groups": {"g": "female"}, "errors": {"stayers": "like_movers"}},
        {"controls": JOINT},
        {
            "models": {"a": {}, "b": {"errors": BY_ROW}},
            "inference": FEW | {"differences": {"d": {"between": ["a", "b"]}}},
        },
    ],
    ids=["rows", "matches", "joint", "unlike models"],
)
def test_the_order_of_the_rows_changes_no_standard_error(sections):
    def errors(frame):
        result = run(frame, **{"inference": FEW} | sections)
        tables = [result.decomposition, *result.groups.values(), result.differences]
        return pl.concat(table["se"] for table in tables if table is not None).drop_nulls().to_numpy()

    expected = errors(PANEL)
    assert len(expected) > 5
    np.testing.assert_allclose(errors(PANEL.reverse()), expected, rtol=1e-3)


def test_a_weak_interval_is_the_same_for_an_outcome_far_from_zero(panel):
    near, far = (run(panel.with_columns(pl.col("y") + shift), inference=FEW) for shift in (0, 1e9))
    assert any("Weak identification" in warning for warning in near.info["warnings"])
    for end in ("ci_low", "ci_high"):
        np.testing.assert_allclose(values(far, end), values(near, end), atol=1e-5)


def test_a_model_without_intervals_leaves_its_own_empty_and_says_why():
    models = {"main": {}, "equal": {"errors": {"estimator": "homoscedastic"}}}
    result = run(PANEL, models=models, inference=FEW | {"differences": {"d": {"between": ["main", "equal"]}}})
    main, equal = (result.decomposition.filter(model=name) for name in models)
    assert main["se"].equals(run(PANEL, inference=FEW).decomposition["se"]) and equal["se"].count() == 0
    assert result.differences["corrected"].to_list() == pytest.approx(list(main["corrected"] - equal["corrected"]))
    assert result.differences["se"].count() == 0
    assert any("equal" in each and "keep a bias" in each for each in result.info["warnings"])


def test_differences_between_models_are_those_of_the_models_own_numbers():
    models = {"early": {"where": "year <= 2018"}, "late": {"where": "year >= 2016", "weight": "hours", **JOB}}
    sections = {"groups": {"g": "female"}, "variables": {"staff": {"effect": "worker", "mean_by": ["firm"]}}}
    sections |= {"relations": {"r": {"of": ["firm", "staff"]}}, "correction": EXACT}
    between = {"between": ["late", "early"]}
    differences = {"all": between, "women": between | {"grouping": "g", "group": 1}, "r": between | {"relation": "r"}}
    result = run(PANEL, models=models, inference=FEW | {"differences": differences}, **sections)
    early = run(PANEL, data={"where": "year <= 2018"}, **sections)
    late = run(PANEL, data={"where": "year >= 2016", "weight": "hours", **JOB}, **sections)
    for name, table_of in {
        "all": lambda own: own.decomposition,
        "women": lambda own: own.groups["g"].filter(female=1),
        "r": lambda own: own.relations["r"],
    }.items():
        found = result.differences.filter(difference=name)
        first, second = (dict(table_of(own)["moment", "corrected"].iter_rows()) for own in (late, early))
        assert found["corrected"].to_list() == pytest.approx([first[each] - second[each] for each in found["moment"]])
        assert "var_firm" in found["moment"] and "var_job" not in found["moment"]


def test_the_pooling_test_beside_a_further_effect_is_the_classical_one():
    panel = make_panel(2, workers=200, firms=60, move=0.15)
    sections = {"data": JOB, "sample": {"pool_firms_below": 4}, "errors": {"estimator": "homoscedastic"}}
    pooled = oracle.Oracle(panel, config(**sections))
    x = np.hstack([oracle.dummies(pooled.frame, [name])[1] for name in ("worker", "own_firm", "occupation")])
    beta, _, rank, _ = np.linalg.lstsq(x, pooled.outcome, rcond=1e-12)
    squares, freedom = np.sum((pooled.outcome - x @ beta) ** 2), len(x) - rank
    statistic = (pooled.squares - squares) / (pooled.freedom - freedom) / (squares / freedom)
    found = run(panel, **sections).info["diagnostics"]["pooling_test"]
    assert found["p_value"] == pytest.approx(stats.f.sf(statistic, pooled.freedom - freedom, freedom), rel=1e-6)


def test_the_test_of_equal_firm_effects_sees_through_a_further_effect():
    """Some firms promote women to a well-paid occupation. Unless that is fitted, it looks like other firm effects."""
    frame = make_panel(4, workers=1500, firms=14, move=0.35)
    is_promoted = (pl.col("female") == 1) & (pl.col("firm") % 2 == 0) & (pl.col("worker") % 5 > 0)
    frame = frame.with_columns(occupation=pl.when(is_promoted).then(3).otherwise("occupation"))
    frame = frame.with_columns(y=pl.col("theta") + pl.col("psi") + 0.3 * (pl.col("occupation") == 3))
    frame = frame.with_columns(pl.col("y") + pl.Series(np.random.default_rng(0).normal(0, 0.1, frame.height)))
    tested = {"inference": FEW | {"equal_firm_effects": "female"}}
    without, beside = (run(frame, data=data, **tested).tests["statistic"].item() for data in ({}, JOB))
    assert without > 10 and abs(beside) < 3.5


def test_a_weak_model_takes_no_interval_from_a_relation_of_another():
    frame = make_panel(4, workers=2500, firms=150, move=0.4)
    sections = {"models": {"all": {}, "few": {"where": "firm < 30"}}, "relations": {"r": {"of": ["worker", "firm"]}}}
    alone, beside = (
        run(frame, **sections, inference=FEW | {"differences": differences})
        for differences in ({}, {"d": {"between": ["few", "all"]}})
    )
    assert any("Model few: Weak identification" in warning for warning in beside.info["warnings"])
    assert beside.relations["r"]["ci_low"].count() == 4
    assert beside.relations["r"]["ci_low"].to_list() == pytest.approx(
        alone.relations["r"]["ci_low"].to_list(), rel=1e-3
    )
