"""Studies across the options that commit 6e487b4 added give its files and numbers again. It wrote format_1_6e487b4."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from click.testing import CliRunner
from polars.testing import assert_frame_equal

from akmboot.cli import main
from akmboot.correction import bootstrap
from akmboot.covariance import hat, leave_out
from akmboot.inference import cluster_means, error_draws
from akmboot.solver.local import LocalFit
from akmboot.spec.model import Model
from tests.released.test_promises import PAPERS_RULES, keys

RELEASED = Path(__file__).with_name("format_1_6e487b4")
STUDIES = sorted(folder.name for folder in (RELEASED / "studies").iterdir())
# Draws are solved in single precision, to a tolerance, so their last digits depend on the processor.
FROM_DRAWS = ("se", "ci_low", "ci_high", "p_value", "mc_se", "shrunk", "statistic")


@pytest.fixture
def as_in_that_release(monkeypatch):
    """It dealt simulated errors to a job's rows in the file's order, at one size for all groups, and knew no lags.

    Its draws were plain: all of a leverage was simulated from a sign for each cell, and V₋ had the signs of V₊.
    """
    monkeypatch.setattr(LocalFit, "of", lambda *_: None)
    monkeypatch.setattr(leave_out, "_first_draws", lambda _: 300)
    monkeypatch.setattr(hat, "_sign_loadings", lambda design, out: np.sqrt(design.weight, out=out))
    monkeypatch.setattr(bootstrap, "_with_less_noise", lambda task, *_: task)
    monkeypatch.setattr(error_draws, "scaled_by_group", lambda smoothed, *_: smoothed)
    monkeypatch.setattr(Model, "follows_lags", False)
    for module, name in ((cluster_means, "order_within"), (error_draws, "order_by")):
        monkeypatch.setattr(module, name, lambda *keys: np.arange(len(keys[-1]), dtype=np.int32))


def is_set(written, key):
    section, name = key.split(".")
    return name in written.get(section, {})


def assert_same_table(new, old, is_exact):
    assert dict(old.schema).items() <= dict(new.schema).items()
    # Intervals no longer span two rules, those of slopes are wider, and a bottleneck no longer takes every group's se.
    old = old.drop("ci_low", "ci_high", "p_value", strict=False) if "se" in old.columns else old
    new = new.with_columns(se=new["se"].set(old["se"].is_null(), None)) if "se" in old.columns else new
    exact = [name for name, kind in old.schema.items() if not kind.is_float() or (is_exact and name not in FROM_DRAWS)]
    assert_frame_equal(new[exact], old[exact], rel_tol=1e-7, abs_tol=1e-10)
    assert_frame_equal(new[old.columns], old, rel_tol=1e-3, abs_tol=1e-6)


def where_both_show(new, old):
    """That release published steps and lengths that differ by a few rows, which are now empty; and hid some others."""
    new = new.filter(new.to_series().is_in(old.to_series().implode()))
    empty = {name: new[name].is_null() | old[name].is_null() for name in old.columns}
    assert not all(empty[old.columns[1]])
    return [own.with_columns(own[name].set(cells, None) for name, cells in empty.items()) for own in (new, old)]


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_gives_its_files_and_numbers_again(tmp_path, study, as_in_that_release):
    copy = shutil.copytree(RELEASED, tmp_path / "copy", copy_function=shutil.copyfile)
    config = copy / "studies" / study / "study.yaml"
    written = yaml.safe_load(config.read_text("utf-8"))
    upgrade = [f"--set={key}={value}" for key, value in PAPERS_RULES.items() if not is_set(written, key)]
    assert CliRunner().invoke(main, ["run", str(config), *upgrade]).exit_code == 0
    for manifest in (RELEASED / "studies" / study).glob("*/run.json"):
        folder = copy / manifest.parent.relative_to(RELEASED)
        stored, info = (json.loads(file.read_text("utf-8")) for file in (manifest, folder / "run.json"))
        assert stored != info
        assert keys(stored) <= keys(info) and set(stored["files"]) <= set(info["files"])
        for table in manifest.parent.glob("*.parquet"):
            is_exact = stored["config"]["correction"]["method"] == "exact"
            new, old = pl.read_parquet(folder / table.name), pl.read_parquet(table)
            if stored["config"]["disclosure"]["min_workers"] and table.stem in ("sample", "stayers_by_length"):
                new, old = where_both_show(new, old)
            assert_same_table(new, old, is_exact)


@pytest.mark.parametrize("study", STUDIES)
def test_a_result_folder_opens(study):
    folder = RELEASED / "studies" / study
    compared = CliRunner().invoke(main, ["compare", str(folder / "results"), "--format", "csv"])
    assert compared.stdout.splitlines() == (folder / "compared.csv").read_text("utf-8").splitlines()
