"""Programs keep working, and stored data keeps opening. Commit 9b86472 wrote everything in format_1."""

import json
import shutil
from dataclasses import fields
from pathlib import Path

import polars as pl
import pytest
from click.testing import CliRunner
from polars.testing import assert_frame_equal

import akmboot
from akmboot.cli import main
from akmboot.read.wanted import Columns
from akmboot.spec.load import load_plan
from akmboot.spec.simulation import load_experiment
from tests.panels import make_panel, run

RELEASED = Path(__file__).with_name("format_1")
STORED = json.loads((RELEASED / "results" / "run.json").read_text("utf-8"))
# These come from random draws under any method, so they may move within their simulation error.
SIMULATED = ("se", "ci_low", "ci_high", "p_value")
PAPERS_RULES = {"errors.stayers": "independent", "controls.treatment": "residualize"}
"""The changelog's steps to the earlier numbers."""


def keys(tree, path=""):
    own = tree.items() if isinstance(tree, dict) else ()
    return {path}.union(*(keys(value, f"{path}/{name}") for name, value in own))


@pytest.mark.parametrize("path", sorted(RELEASED.parent.glob("*/interface.json")), ids=lambda path: path.parent.name)
def test_commands_flags_and_python_names_remain(path):
    interface = json.loads(path.read_text("utf-8"))
    for name, flags in interface["commands"].items():
        assert set(flags) <= {flag for parameter in main.commands[name].params for flag in parameter.opts}
    assert all(getattr(akmboot, name) for name in interface["python"])
    assert interface["result"] == [field.name for field in fields(akmboot.Result)][: len(interface["result"])]


@pytest.mark.parametrize("path", sorted(RELEASED.parent.glob("*/*s/*.yaml")), ids=lambda path: path.stem)
def test_configs_open(path):
    if path.parent.name == "configs":
        assert Columns.of(load_plan(path)).source
    else:
        assert load_experiment(path, []).simulation


def test_a_result_folder_opens():
    compared = CliRunner().invoke(main, ["compare", str(RELEASED / "results"), "--by", "gender", "--format", "csv"])
    assert compared.stdout.splitlines() == (RELEASED / "compared.csv").read_text("utf-8").splitlines()


@pytest.mark.parametrize("source", ["study.yaml", "run.json"])
def test_a_study_gives_its_files_and_exact_numbers_again(tmp_path, source):
    folder = shutil.copytree(RELEASED, tmp_path / "study", copy_function=shutil.copyfile)
    study = folder / "study.yaml"
    if source == "run.json":  # It holds every key, with the value that was used.
        moved = {"data": STORED["config"]["data"] | {"path": "panel.csv"}, "output": {"dir": "results"}}
        study.write_text(json.dumps(STORED["config"] | moved), "utf-8")
    # The one upgrade step that this study needs is in the changelog and in the error.
    assert "bit_and(a, b)" in CliRunner().invoke(main, ["run", str(study)]).stderr
    study.write_text(study.read_text("utf-8").replace("zone & 1", "bit_and(zone, 1)"), "utf-8")
    upgrade = [f"--set={key}={value}" for key, value in PAPERS_RULES.items()]
    printed = CliRunner().invoke(main, ["run", str(study), *upgrade]).stdout.splitlines()
    assert printed[:8] == (RELEASED / "printed.txt").read_text("utf-8").splitlines()[:8]
    info = json.loads((folder / "results" / "run.json").read_text("utf-8"))
    assert keys(STORED) <= keys(info) and set(STORED["files"]) <= set(info["files"])
    for name in (name for name in STORED["files"] if name.endswith(".parquet")):
        old, new = (pl.read_parquet(root / "results" / name) for root in (RELEASED, folder))
        assert dict(old.schema).items() <= dict(new.schema).items()
        exact = [
            column for column in old.columns if column not in SIMULATED or (column, name) == ("se", "gradients.parquet")
        ]
        assert_frame_equal(new[exact], old[exact], rel_tol=1e-7, abs_tol=1e-10)


def test_columns_may_have_the_names_of_later_result_columns(tmp_path):
    panel = make_panel(1, workers=400, move=0.6, years=2).rename({"worker": "se", "female": "stayers_bound"})
    folders = {"dir": tmp_path / "results", "effects": tmp_path / "effects"}
    result = run(panel, data={"worker": "se"}, groups={"g": "stayers_bound"}, inference={"draws": 16}, output=folders)
    marks = result.groups["g"].filter(moment="var_worker")["stayers_bound", "stayers_bound_"]
    assert marks.rows() == [(0, "upper"), (1, "upper")]
    workers = pl.read_parquet(folders["effects"] / "workers.parquet")
    assert workers.columns[-2:] == ["se_", "shrunk"] and workers["se"].is_in(panel["se"].implode()).all()
    compared = CliRunner().invoke(main, ["compare", str(folders["dir"]), "--by", "g", "--format", "csv"]).stdout
    assert "stayers_bound,var_worker,upper,upper" in compared and "stayers_bound,var_firm" not in compared
