"""Models with more effects than the workers' and the firms', and with the workers' alone."""

import json
import re
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
from click.testing import CliRunner

import akmboot
from akmboot import ConfigError, DataError
from akmboot.cli import main
from akmboot.solver import border
from akmboot.spec.document import read_yaml
from tests import oracle
from tests.graphs import with_origins
from tests.panels import CONTROLS, EXACT, ROOT, assert_same, config, make_panel, run, values
from tests.stata_files import Column, write_stata

PANEL = with_origins(make_panel(5, workers=260, firms=10, move=0.35))
JOB, ORIGIN = {"job": ["occupation"]}, {"origin": ["hired_from"]}
CASES = {
    "occupations": ({"effects": JOB}, {}),
    "both, weighted": ({"effects": ORIGIN | JOB, "weight": "hours"}, {}),
    "rows": ({"effects": ORIGIN}, {"errors": {"cluster": "observation"}}),
    "workers": ({"effects": JOB}, {"errors": {"cluster": "worker"}}),
    "firm-years": ({"effects": JOB}, {"errors": {"cluster": ["firm", "year"]}}),
    "like movers": ({"effects": JOB, "weight": "hours"}, {"errors": {"stayers": "like_movers"}}),
    "homoscedastic": ({"effects": JOB | ORIGIN}, {"errors": {"estimator": "homoscedastic"}}),
    "normalized": ({"effects": JOB}, {"controls": {"categorical": [["occupation", "year"], ["zone", "year"]]}}),
}


def sections_of(case):
    data, more = CASES[case]
    relations = {"all": {"of": ["worker", "firm", *data["effects"]], "by": ["gender"]}}
    variables = {}
    if "origin" in data["effects"]:
        variables = {"as_origin": {"effect": "origin", "at": {"hired_from": "firm"}}}
        relations["firms"] = {"of": ["firm", "as_origin"], "per": ["firm"]}
    return {
        "data": data,
        "controls": CONTROLS,
        "groups": {"gender": ["female"]},
        "relations": relations,
        "variables": variables,
        **more,
    }


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dense_levels", [256, pytest.param(4, marks=pytest.mark.slow)])
def test_exact_moments_equal_the_dense_oracle_with_a_border_and_with_iteration(case, dense_levels, monkeypatch):
    monkeypatch.setattr(border, "MAX_DENSE_LEVELS", dense_levels)
    result, settings = run(PANEL, correction=EXACT, **sections_of(case)), config(**sections_of(case))
    oracle.assert_relations_match(result, dense := oracle.Oracle(PANEL, settings), settings)
    assert result.info["diagnostics"]["degrees_of_freedom"] == dense.freedom
    related = result.relations["all"]
    for column in ("plugin", "corrected"):
        np.testing.assert_allclose(values(result, column, related["moment"]), related[column].to_numpy(), atol=1e-9)
    residual = np.cov(dense.residual, aweights=dense.weight, ddof=0) * len(dense.y) / (len(dense.y) - 1)
    assert values(result, "plugin", ["var_residual"]) == pytest.approx(residual)
    assert result.decomposition.filter(pl.col("moment").str.starts_with("share_"))["plugin"].sum() == pytest.approx(1)


@pytest.mark.parametrize("case", ["occupations", "both, weighted", "like movers"])
@pytest.mark.slow
def test_the_bootstrap_is_within_its_error_of_the_exact_method_in_any_order_of_the_rows(case):
    exact, drawn = (run(PANEL, correction=own, **sections_of(case)) for own in (EXACT, {"draws": 400}))
    moments = [name for name in exact.decomposition["moment"] if re.match("var_|cov_", name)]
    gap = values(drawn, moments=moments) - values(exact, moments=moments)
    assert (np.abs(gap) <= 4 * values(drawn, "mc_se", moments) + 1e-12).all()
    shuffled = run(PANEL.reverse(), correction={"draws": 400}, **sections_of(case))
    np.testing.assert_allclose(values(shuffled, moments=moments), values(drawn, moments=moments), atol=1e-7)


def test_models_can_differ_in_their_effects_and_relate_them():
    models = {"plain": {}, "jobs": {"effects": JOB}, "same": {"effects": {"task": "occupation"}}}
    variables = {"a": {"effect": "job", "model": "jobs"}, "b": {"effect": "task", "model": "same"}}
    result = run(PANEL, models=models, variables=variables, relations={"r": {"of": ["a", "b"]}}, correction=EXACT)
    alone = run(PANEL, data={"effects": JOB}, correction=EXACT)
    own = result.decomposition.filter(model="jobs")
    np.testing.assert_allclose(own["corrected"].to_numpy(), alone.decomposition["corrected"].to_numpy(), atol=1e-9)
    np.testing.assert_allclose(result.relations["r"]["corrected"][:3], values(alone, moments=["var_job"])[0], atol=1e-9)
    assert result.decomposition.filter(model="plain").height == 10 and "Variance of task effects" in repr(result)


@pytest.mark.slow
def test_every_output_has_the_further_effects_under_their_labels(tmp_path):
    result = run(
        with_origins(make_panel(1, workers=1500, firms=30)),
        data={"effects": JOB | ORIGIN, "period": "year"},
        controls=CONTROLS,
        errors={"stayers": "like_movers"},
        groups={"gender": "female", "year": "year"},
        moments=["outcome_shares"],
        labels={"effects": {"job": "occupation"}},
        inference={"draws": 16, "projections": {"p": {"effect": "job", "numeric": "female"}}},
        checks={"thinning": {"shares": 0.7, "repeats": 1}},
        report={"profiles": ["year"]},
        output={"dir": tmp_path / "results", "effects": tmp_path / "effects", "stata": True},
    )
    rows, jobs = result.effects["rows"], pd.read_stata(tmp_path / "effects" / "effect_job.dta")
    parts = rows["worker_effect", "firm_effect", "job_effect", "origin_effect", "controls", "residual"]
    np.testing.assert_allclose(parts.sum_horizontal(), rows["outcome"], atol=1e-12)
    assert rows["job_effect"].var() == pytest.approx(values(result, "plugin", ["var_job"])[0])
    assert list(jobs["occupation"]) == [0, 1, 2] and jobs["job_effect"] @ jobs["rows"] == pytest.approx(0, abs=1e-9)
    assert result.checks["fit"]["r2"][0] == pytest.approx(1 - rows["residual"].var() / rows["outcome"].var())
    assert "var_origin" in result.checks["thinning"]["moment"] and result.projections["se"][0] > 0
    assert (values(result, "se", ["var_firm", "var_job", "cov_firm_origin"]) > 0).all()
    table, page = ((tmp_path / "results" / name).read_text("utf-8") for name in ("paper_by_gender.tex", "report.html"))
    assert "Covariance of firm and occupation effects" in table and "Origin effects are by hired" in table
    assert "Number of occupation effects & 3 & 3" in (tmp_path / "results" / "paper_decomposition.tex").read_text()
    assert "on worker, firm, occupation and origin effects" in page and "of occupation and origin effects" in page


def test_a_level_of_few_rows_hides_the_moments_that_would_show_its_effect():
    frame, rules = make_panel(1, workers=900), {"min_workers": 20}
    frame = frame.with_columns(boss=(pl.col("year") == 2017) & ((pl.col("female") == 0) | (pl.col("worker") < 25)))
    result = run(frame, data={"effects": {"boss": "boss"}}, groups={"g": "female"}, disclosure=rules)
    shown = result.groups["g"].drop_nulls("plugin")
    assert shown.filter(moment="var_boss")["female"].to_list() == [0] and shown.filter(moment="var_firm").height == 2
    with pytest.raises(DataError, match="The effect boss rests on rows that fail"):
        run(frame.filter(female=1), data={"effects": {"boss": "boss"}}, disclosure=rules)


def test_an_origin_that_was_encoded_on_its_own_is_not_matched_by_chance(tmp_path):
    frame = PANEL.with_columns(pl.col("firm", "hired_from") + 1)
    labels = {code + 1: str(code).encode() for code in range(11)}
    encoded = Column("hired_from", "int", (frame["hired_from"] + 1).to_list(), labels=labels)
    sections = sections_of("rows")
    sections["data"] = sections["data"] | {"path": write_stata(tmp_path / "a.dta", frame, hired_from=encoded)}
    with pytest.raises(DataError, match="fit both its codes and its labels"):
        run(None, **sections)


def test_the_one_way_model_equals_the_covariance_of_a_teacher_s_classes():
    rng = np.random.default_rng(0)
    teacher, year = (own.ravel().repeat(5) for own in np.indices((80, 2)))
    frame = pl.DataFrame({"worker": teacher, "year": year, "y": rng.normal(size=80)[teacher] + rng.normal(size=800)})
    one_class = pl.DataFrame({"worker": [99, 99], "year": [0, 0], "y": [50.0, 60.0]})
    result = run(pl.concat([frame, one_class]), data={"firm": []}, errors={"cluster": ["worker", "year"]})
    first, second = (frame["y"].to_numpy() - frame["y"].mean()).reshape(80, 2, 5).mean(axis=2).T
    # A teacher's mean error has the variance (first − second)² / 4.
    noise = np.mean((first - second) ** 2) / 4 * (1 - 1 / 80)
    assert values(result, moments=["var_worker"]) == pytest.approx(
        (np.var((first + second) / 2) - noise) * 800 / 799, abs=4 * values(result, "mc_se", ["var_worker"])[0] + 1e-12
    )
    assert result.decomposition["moment"].to_list() == [
        "var_y",
        "var_worker",
        "var_residual",
        "share_worker",
        "share_residual",
    ]
    by_row = [run(frame, data={"firm": []}, **own) for own in ({}, {"errors": {"cluster": "observation"}})]
    assert_same(*by_row)
    exact = akmboot.run(config({"firm": []}, correction=EXACT), frame, effects=True)
    assert list(exact.effects) == ["workers", "rows"] and np.allclose(exact.effects["rows"]["leverage"], 0.1)
    means = frame.group_by("worker").agg(mean=pl.mean("y"), noise=pl.var("y") / 10)
    expected = (means["mean"].var(ddof=0) - means["noise"].mean() * (1 - 1 / 80)) * 800 / 799
    assert values(by_row[0], moments=["var_worker"]) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("data", "moment"), [({"firm": []}, "var_worker"), ({"effects": JOB}, "var_job")])
def test_montecarlo_takes_the_truth_from_such_a_run_and_keeps_that_run_s_results(data, moment, tmp_path):
    frame = make_panel(1, workers=900).with_columns(y=pl.col("y") + 0.2 * pl.col("occupation"))
    settings = config(data | {"path": str(write_stata(tmp_path / "a.dta", frame))}, montecarlo={"replications": 2})
    (file := tmp_path / "run.yaml").write_text(json.dumps(settings))
    own = values(akmboot.run(settings | {"output": {"dir": tmp_path / "results"}}), moments=[moment])[0]
    assert CliRunner().invoke(main, ["montecarlo", str(file)]).exit_code == 0
    used = json.loads((tmp_path / "results_montecarlo" / "run.json").read_text())["config"]["simulation"]
    assert (used["further"]["job"]["sd"] if used["further"] else used["effects"]["worker_sd"]) == pytest.approx(
        own**0.5
    )
    assert CliRunner().invoke(main, ["montecarlo", str(file), "--set", "simulation.seed=1"]).exit_code == 2
    kept = pl.read_parquet(tmp_path / "results" / "decomposition.parquet")
    assert kept.filter(moment=moment)["corrected"][0] == own


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"data": {"effects": ["occupation"]}}, "Give each effect a name"),
        ({"data": {"effects": {"y": "occupation"}}}, "means something else"),
        ({"data": {"effects": {"job": "occupation", "firm_job": "zone"}}}, "the same name"),
        ({"data": {"effects": {"again": "firm"}}}, "data.firm and data.effects.again name the same column"),
        ({"data": {"effects": JOB}, "variables": {"v": {"effect": "occupation"}}}, "It has worker, firm, job"),
        ({"data": {"firm": []}, "errors": {"cluster": "match"}}, "all of a worker's rows"),
        ({"data": {"firm": []}, "checks": ["residuals"]}, "one-way model"),
        ({"data": {"firm": []}, "moments": ["between_firm"]}, "one-way model"),
    ],
)
def test_what_does_not_fit_the_model_is_refused(sections, message):
    with pytest.raises(ConfigError, match=message):
        run(PANEL, **sections)


def recipe(name, frame, folder, **more):
    settings = read_yaml(ROOT / "configs" / "recipes" / f"{name}.yaml")
    settings["data"]["path"] = write_stata(folder / "panel.dta", frame)
    return akmboot.run(settings | {"compute": {"threads": 1}} | more)


@pytest.mark.slow
def test_the_recipes_for_occupations_and_origins_equal_the_oracle(tmp_path):
    frame = make_panel(5, workers=300, firms=10, move=0.35).filter(
        (pl.col("worker") % 4 > 0) | (pl.col("year") != 2017)
    )
    frame, origins = frame.with_columns(pl.col("firm") + 1).sort("worker", "year"), [None]
    for before, row in pairwise([(None,) * 3, *frame["worker", "firm", "year"].rows()]):
        is_new, has_gap = before[0] != row[0], before[2] != row[2] - 1
        origins.append(0 if is_new else -1 if has_gap else before[1] if before[1] != row[1] else origins[-1])
    stored = frame.rename({"worker": "worker_id", "firm": "firm_id", "y": "log_wage"}).reverse()
    frame = frame.with_columns(hired_from=pl.Series(origins[1:]))
    for name, effects in (("occupations", JOB), ("origin_and_destination", ORIGIN)):
        result, settings = (
            recipe(name, stored, tmp_path, correction=EXACT),
            config({"effects": effects, "period": "year"}, controls=CONTROLS),
        )
        first = next(iter(result.info.get("models", {"": result.info}).values()))
        settings["controls"]["treatment"] = "joint" if first["diagnostics"]["controls_drawn"] else "residualize"
        settings["relations"] = {"all": {"of": ["worker", "firm", *effects]}}
        expected = oracle.relation_table(oracle.Oracle(frame, settings), settings, "all")
        found = dict(result.decomposition[: len(expected) + 1]["moment", "corrected"].fill_null(np.nan).rows())
        np.testing.assert_allclose([found[row[0]] for row in expected], [row[2] for row in expected], atol=1e-8)


def school_district(seed):
    """Has 3 years of 8 schools with 4 classes in each of 3 grades. Half of the teachers are dealt anew each year."""
    rng, rows = np.random.default_rng(seed), []
    student, school, teacher = rng.normal(0, 0.6, (5, 384)), rng.normal(0, 0.2, 8), rng.normal(0, 0.2, 96)
    post, attends = np.arange(96), np.tile(np.arange(384) // 48, (5, 1))
    for year in range(3):
        moving = rng.permutation(96)[:48]
        post[moving] = rng.permutation(post[moving])
        for grade in range(3):
            cohort, shock = year - grade + 2, rng.normal(0, 0.15, 96)
            attends[cohort] = np.where(rng.random(384) < 0.15, rng.integers(8, size=384), attends[cohort])
            own = post[attends[cohort] * 12 + grade * 4 + rng.integers(4, size=384)]
            columns = {
                "student_id": cohort * 384 + np.arange(384),
                "school_id": attends[cohort].copy(),
                "teacher_id": own,
            }
            truth = {"student": student[cohort], "school": school[attends[cohort]], "teacher": teacher[own]}
            noise = shock[own] + rng.normal(0, 0.3, 384)
            rows.append(pl.DataFrame(columns | truth | {"year": year, "grade": grade, "noise": noise}))
    return pl.concat(rows).with_columns(
        score=pl.col("student") + pl.col("school") + pl.col("teacher") + pl.col("noise")
    )


@pytest.mark.slow
def test_the_recipes_for_teachers_find_the_true_variance(tmp_path):
    errors = []
    for frame in map(school_district, range(30)):
        three = recipe("students_teachers_schools", frame, tmp_path, output={"effects": tmp_path / "effects"})
        earlier = frame.with_columns(last_score=pl.col("student") + pl.col("school"))
        one = recipe("teacher_value_added", earlier, tmp_path, inference=None, output={"effects": tmp_path / "effects"})
        for result, moment in ((three, "var_teacher"), (one, "var_worker")):
            truth = frame["teacher"].gather(result.effects["rows"]["input_row"] - 1).var()
            errors.append([values(result, column, [moment])[0] - truth for column in ("plugin", "corrected")])
    errors = np.reshape(errors, (30, 2, 2))
    plugin, corrected = (errors.mean(axis=0) / errors.std(axis=0) * 30**0.5).T
    assert (plugin > 5).all() and (np.abs(corrected) < 3).all()


@pytest.mark.slow
def test_a_simulation_with_origin_effects_recovers_all_six_moments_and_a_firm_s_correlation(tmp_path):
    design = {
        "simulation": {
            "market": {"workers": 4000, "firms": 150, "movers_per_firm": 15},
            "further": {"origin": {"by": "hired_from", "sd": 0.08, "firm_correlation": 0.6}},
            "errors": {"sd": 0.2, "heteroscedasticity": 0.5},
        },
        "errors": {"cluster": "observation"},
        "variables": {"as_origin": {"effect": "origin", "at": {"hired_from": "firm_id"}}},
        "relations": {"firms": {"of": ["firm", "as_origin"]}},
        "montecarlo": {"replications": 60},
    }
    (file := tmp_path / "design.yaml").write_text(json.dumps(design))
    assert CliRunner().invoke(main, ["montecarlo", str(file)]).exit_code == 0
    whole, firms = (pl.read_parquet(tmp_path / "results" / f"{name}.parquet") for name in ("summary", "relation_firms"))
    both = pl.concat(
        [whole.filter(~pl.col("moment").str.starts_with("corr_")), firms.filter(moment="corr_firm_as_origin")],
        how="diagonal",
    )
    plugin, corrected = (
        own["bias"].abs() / own["bias_se"] for own in both.partition_by("estimate", maintain_order=True)
    )
    assert len(corrected) == 7 and corrected.max() < 3.2 and (plugin > 5).sum() >= 6
    assert both["truth"][-1] == pytest.approx(0.6, abs=0.05)


def test_the_one_way_model_has_the_fit_check_and_thinning(tmp_path):
    frame = make_panel(1, workers=1500).with_columns(y=pl.col("y") - pl.col("psi"))
    checks = {"thinning": {"shares": [0.4], "repeats": 2}}
    result = run(frame, data={"firm": []}, controls=CONTROLS, checks=checks, report=True, output={"dir": tmp_path})
    assert (tmp_path / "figure_check_fit.pdf").exists()
    thinned = result.checks["thinning"].filter(moment="var_worker").sort("share")
    assert set(result.checks) == {"fit", "thinning"}
    assert thinned["plugin"][0] > thinned["plugin"][-1] + 0.001
    assert thinned["corrected"][0] == pytest.approx(thinned["corrected"][-1], abs=0.002)
