import json
import re

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import akmboot
from akmboot.cli import main
from akmboot.simulation import montecarlo
from tests.panels import config, make_panel, run, selected_rows, simulated, values
from tests.stata_files import Column, write_stata

SPECIFICATIONS = {"match": None, "plain": {"errors": {"estimator": "hc1"}}, "kss": {"comparison": "kss_projection"}}
STUDY = {
    "simulation": {"market": {"workers": 400, "firms": 40, "occupations": 30}},
    "groups": {"job": ["occupation"]},
    "correction": {"draws": 32, "leverage_draws": 32},
    "montecarlo": {"replications": 6, "specifications": SPECIFICATIONS},
    "compute": {"threads": 1},
}


def invoke(folder, *settings, tree=STUDY):
    (file := folder / "config.yaml").write_text(json.dumps(tree))
    return CliRunner().invoke(main, ["montecarlo", str(file), *(f"--set={setting}" for setting in settings)])


def table(folder, name):
    return pl.read_parquet(folder / "results" / f"{name}.parquet").drop("seconds", strict=False)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    result = invoke(folder := tmp_path_factory.mktemp("study"))
    assert result.exit_code == 0
    return folder, result.stdout


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(montecarlo, "render", lambda *_: {})


def test_the_tables_match_separate_runs_and_the_truth_in_their_samples(study, tmp_path):
    folder, whole, groups = study[0], [], []
    for number in range(6):
        frame = simulated(STUDY, replication=number).rename({"worker_id": "worker", "firm_id": "firm", "log_wage": "y"})
        correction = STUDY["correction"] | {"seed": number}
        result = run(frame, correction=correction, groups=STUDY["groups"], output={"effects": tmp_path})
        used, truth = frame[pl.read_parquet(tmp_path / "rows.parquet")["input_row"] - 1], pl.var("true_firm_effect")
        whole.append(result.decomposition.filter(moment="var_firm")["corrected"][0] - used.select(truth).item())
        groups.append(
            result.groups["job"].filter(moment="var_firm").join(used.group_by("occupation").agg(truth), on="occupation")
        )
    chosen = {"specification": "match", "estimate": "corrected", "moment": "var_firm"}
    found = table(folder, "summary").filter(**chosen)["bias", "bias_se", "sd", "mse", "mse_se", "replications"].row(0)
    squares, spread = np.square(whole), np.std(whole, ddof=1)
    assert found == pytest.approx(
        [np.mean(whole), spread / 6**0.5, spread, squares.mean(), squares.std(ddof=1) / 6**0.5, 6]
    )
    error = pl.col("corrected") - pl.col("true_firm_effect")
    expected = (
        pl.concat(groups)
        .group_by("occupation")
        .agg(bias=error.mean(), mse=(error**2).mean(), replications=error.count())
    )
    assert np.allclose(table(folder, "by_job").filter(**chosen)[expected.columns], expected.sort("occupation"))
    assert table(folder, "by_job")["specification"].unique(maintain_order=True).to_list() == ["match", "plain"]


def test_each_density_has_unit_mass_around_its_errors(study):
    curves, errors = table(study[0], "figure_errors"), table(study[0], "replications")
    assert (study[0] / "results" / "figure_errors.png").stat().st_size > 10_000
    for (name, estimate, moment), curve in curves.group_by("specification", "estimate", "moment"):
        own = errors.filter(specification=name, moment=moment).select(pl.col(estimate) - pl.col("truth")).to_series()
        assert np.trapezoid(curve["density"], curve["error"]) == pytest.approx(1, abs=0.01)
        assert np.trapezoid(curve["density"] * curve["error"], curve["error"]) == pytest.approx(
            own.mean(), abs=0.05 * own.abs().max()
        )


def test_threads_resuming_and_the_recorded_config_change_nothing(study, tmp_path, no_pictures):
    saved = f"compute.checkpoint={tmp_path / 'saved'}"
    assert invoke(tmp_path, saved, "montecarlo.replications=4").exit_code == 0
    resumed = invoke(tmp_path, saved, "compute.threads=2")
    assert "4 of 6 blocks taken" in resumed.stderr and resumed.stdout == study[1]
    for name in ("summary", "by_job", "replications"):
        assert table(tmp_path, name).equals(table(study[0], name))
    recorded = json.loads((tmp_path / "results" / "run.json").read_text())["config"]
    assert invoke(tmp_path, "compute.checkpoint=null", tree=recorded).stdout == study[1]
    assert "blocks taken" not in invoke(tmp_path, saved, "simulation.seed=1", "montecarlo.replications=4").stderr


def test_a_replication_that_fails_is_named_and_nothing_is_written(tmp_path):
    result = invoke(tmp_path, "simulation.market.movers_per_firm=0.05")
    assert result.exit_code == 3 and "Replication 0, specification match: " in result.stderr
    assert not result.stdout and not (tmp_path / "results").exists()


def test_the_correction_is_unbiased_on_the_users_own_graph(panel, tmp_path, no_pictures):
    panel.write_parquet(tmp_path / "real.parquet")
    data = {"path": "real.parquet", "worker": "worker", "firm": "firm", "outcome": "y", "weight": "hours"}
    tree = {
        "data": data,
        "simulation": {"errors": {"sd": 0.3}},
        "correction": STUDY["correction"],
        "compute": {"threads": 1},
    }
    assert (
        invoke(tmp_path, "montecarlo.replications=60", f"compute.checkpoint={tmp_path / 'saved'}", tree=tree).exit_code
        == 0
    )
    summary = table(tmp_path, "summary").filter(pl.col("moment").str.starts_with("var"))
    ratios = (summary["bias"] / summary["bias_se"]).to_numpy()
    assert (ratios[:2] > 5).all() and (np.abs(ratios[2:]) < 3.5).all()
    refused = invoke(tmp_path, "compute.scheduler=127.0.0.1:1", tree=tree)
    assert refused.exit_code == 2 and "identifiers" in refused.stderr


@pytest.mark.parametrize("graph", ["market", "own"])
def test_relations_are_compared_with_the_truth_on_their_own_rows(tmp_path, no_pictures, graph):
    tree = STUDY | {
        "controls": {"categorical": "year"},
        "variables": {
            "last": {"effect": "firm", "at": {"firm_id": "lag(firm_id) over (partition by worker_id order by year)"}},
            "cycle": {"control": "year"},
        },
        "relations": {
            "r": {"of": ["firm", "last"], "regress": "firm", "where": "occupation < 20", "by": "job"},
            "c": {"of": ["firm", "cycle"]},
        },
    }
    if graph == "own":
        simulated(STUDY).write_parquet(tmp_path / "own.parquet")
        roles = {"worker": "worker_id", "firm": "firm_id", "outcome": "log_wage", "period": "year"}
        tree |= {"simulation": {}, "data": {"path": "own.parquet", **roles}}
    printed = invoke(tmp_path, "montecarlo.replications=1", tree=tree).stdout
    assert "Relation r" in printed and "slope_last" in printed
    assert table(tmp_path, "relation_r_by_job")["occupation"].max() == 19
    assert table(tmp_path, "relation_c").filter(specification="match")["truth"].count() == 2

    CliRunner().invoke(main, ["simulate", str(tmp_path / "config.yaml")])
    frame = pl.read_parquet(tmp_path / "simulated.parquet").sort("worker_id", "year")
    frame = frame.with_columns(last=pl.col("firm_id").shift().over("worker_id"), worker="worker_id", firm="firm_id")
    frame = frame[selected_rows(frame, "match")]
    true = dict(frame["firm", "true_firm_effect"].iter_rows())
    used = frame.with_columns(pl.col("last").replace_strict(true, default=None)).filter(pl.col("occupation") < 20)
    slope = np.polyfit(*used["last", "true_firm_effect"].drop_nulls().to_numpy().T, 1)[0]
    found = table(tmp_path, "relation_r").filter(specification="match", moment="slope_last")
    assert found["truth"].to_list() == pytest.approx([slope, slope])
    stored = json.loads((tmp_path / "results" / "run.json").read_text("utf-8"))["config"]
    assert stored["relations"]["r"]["regress"] == "firm"


RUN = """
data: {path: panel.parquet, worker: worker_id, firm: firm_id, outcome: log_wage, period: year}
groups: {gender: female}
checks: fit
disclosure: {min_firms: 3}
montecarlo: {replications: 6}
"""


def test_a_run_s_own_config_gives_a_study_whose_truth_is_its_corrected_moments(tmp_path):
    effects = {"worker_sd": 0.5, "firm_sd": 0.25, "correlation": -0.2}
    design = {"market": {"workers": 4000, "firms": 400, "movers_per_firm": 5}, "effects": effects}
    simulated({"simulation": design | {"errors": {"sd": 0.1, "cluster_sd": 0.2}}}).write_parquet(
        tmp_path / "panel.parquet"
    )
    (file := tmp_path / "config.yaml").write_text(RUN)
    result, command = akmboot.run(file), ["montecarlo", str(file), "--set", "simulation.errors.persistence=0.1"]
    assert "montecarlo.truth" in CliRunner().invoke(main, command).stderr
    studied = CliRunner().invoke(main, [*command, "--set", "montecarlo.truth=corrected"])
    assert studied.exit_code == 0 and not (tmp_path / "results").exists()
    used = json.loads((tmp_path / "results_montecarlo" / "run.json").read_text())["config"]["simulation"]
    worker, firm, correlation = values(result, moments=["var_worker", "var_firm", "corr_worker_firm"])
    assert list(used["effects"].values()) == pytest.approx([worker**0.5, firm**0.5, correlation])
    assert used["errors"]["persistence"] == 0.1
    assert [used["errors"]["sd"], used["errors"]["cluster_sd"]] == pytest.approx([0.1, 0.2], rel=0.25)
    truth = pl.read_parquet(tmp_path / "results_montecarlo" / "summary.parquet").filter(estimate="corrected")["truth"]
    assert truth[[0, 1, 3]].to_list() == pytest.approx([worker, firm, correlation], rel=0.15)
    by_worker = CliRunner().invoke(main, ["montecarlo", str(file), "--set", "errors.cluster=worker"])
    assert by_worker.exit_code == 3 and "Set simulation.effects.worker_sd" in by_worker.stderr


@pytest.mark.slow
def test_a_study_of_a_stata_file_knows_its_labels_and_what_truth_it_can_reach(tmp_path):
    frame = make_panel(1, workers=3000, firms=200, move=0.7)
    female = Column("female", "byte", frame["female"].to_list(), labels={0: b"Men", 1: b"Women"})
    settings = config({"path": str(write_stata(tmp_path / "a.dta", frame, female=female))})
    settings |= {"models": {"women": {"where": "female == 'Women'"}}, "errors": {"cluster": "observation"}}
    settings["montecarlo"] = {"truth": "corrected", "replications": 3}
    settings["simulation"] = {"effects": {"correlation": 0.95}, "errors": {"persistence": 0.8}}
    (file := tmp_path / "run.yaml").write_text(json.dumps(settings))
    studied, folder = CliRunner().invoke(main, ["montecarlo", str(file)]), tmp_path / "results_montecarlo"
    truth = pl.read_parquet(folder / "summary.parquet").filter(moment="corr_worker_firm")["truth"][0]
    assert truth == pytest.approx(float(re.search(r"will be about ([\d.]+), not", studied.stderr)[1]), abs=0.06)
    innovations = json.loads((folder / "run.json").read_text())["config"]["simulation"]["errors"]["sd"]
    assert innovations**2 / (1 - 0.8**2) == pytest.approx(values(akmboot.run(file), moments=["var_residual"])[0])


def test_a_run_s_config_with_models_and_differences_serves_a_study_too(tmp_path):
    make_panel(1, workers=900).write_parquet(tmp_path / "panel.parquet")
    differences = {"gap": {"grouping": "gender", "between": [1, 0]}, "weights": {"between": ["b", "a"]}}
    settings = config(
        {"path": "panel.parquet"},
        models={"a": {}, "b": {"weight": "hours"}},
        groups={"gender": "female"},
        variables={"other": {"effect": "firm", "model": "b"}},
        relations={"r": {"of": ["firm", "other"]}},
        inference={"draws": 16, "differences": differences},
        montecarlo={"replications": 2},
    )
    (file := tmp_path / "config.yaml").write_text(json.dumps(settings))
    assert CliRunner().invoke(main, ["montecarlo", str(file)]).exit_code == 0
    table = pl.read_parquet(tmp_path / "results_montecarlo" / "differences.parquet")
    assert set(table["difference"]) == set(differences)
