"""The memory that a run expects, against the peak that the system measures for its process."""

import json
import subprocess
import sys

import polars as pl
import pytest

from benchmarks.panels import SHAPES, years_of
from tests.graphs import with_origins
from tests.panels import CONTROLS, config

MARKET = {"groups": {"market": ["zone", "occupation"]}}
CASES = {
    "default": {},
    "text identifiers": {"data": {"worker": "name", "firm": "employer"}},
    "groups": {"groups": {"market": ["zone", "occupation", "year"], "age": "age"}},
    "controls": {"controls": {"categorical": [["zone", "year"]], "numeric": ["age"]}},
    "clusters": {"errors": {"cluster": ["worker", "occupation"]}},
    "joint": {"controls": {**CONTROLS, "treatment": "joint"}},
    "coworkers": {"data": {"period": "year"}, "moments": ["coworker", "controls"], **MARKET},
    "relations": {
        "variables": {"staff": {"effect": "worker", "mean_by": "firm"}, "age": {"column": "age"}},
        "relations": {"r": {"of": ["firm", "staff", "age"], "by": "market"}},
        **MARKET,
    },
    "random effects": {"data": {"period": "year"}, "comparisons": ["cre"]},
    "a projection": {"inference": {"draws": 32, "projections": {"p": {"categorical": "zone", "absorb": "age"}}}},
    "lookups": {
        "variables": {"last": {"effect": "worker", "mean_by": ["firm", "year"], "at": {"year": "year - 1"}}},
        "relations": {"r": {"of": ["firm", "worker", "last"], "per": "firm"}},
    },
    "two outcomes": {
        "models": {"wage": {}, "age": {"outcome": "z"}},
        "data": {"derive": {"z": "y * y"}},
        "variables": {"firm2": {"effect": "firm", "model": "age"}, "worker2": {"effect": "worker", "model": "age"}},
        "relations": {"r": {"of": ["firm", "worker", "firm2", "worker2"]}},
    },
    "two genders": {
        "models": {"men": {"where": "!female"}, "women": {"where": "female"}},
        "variables": {"women": {"effect": "firm", "model": "women"}},
        "relations": {"r": {"of": ["firm", "women"]}},
    },
    "inference": {"inference": {"draws": 32}, **MARKET},
    "checks": {"data": {"period": "year"}, "checks": ["event_study", "residuals", "fit"]},
    "thinning": {"checks": {"event_study": False, "thinning": {"shares": 0.5, "repeats": 1}}},
    "occupations": {"data": {"effects": {"job": "occupation"}}},
    "origins": {"data": {"effects": {"origin": "hired_from"}}},
    "effects": {"output": {"effects": "effects"}},
}


@pytest.fixture(scope="module")
def panel_file(tmp_path_factory):
    frame = pl.concat(map(pl.DataFrame, years_of(SHAPES["regional"], 2e6)))
    names = {"name": pl.format("a worker named {}", "worker"), "employer": pl.format("a firm named {}", "firm")}
    with_origins(frame).with_columns(**names).write_parquet(file := tmp_path_factory.mktemp("large") / "panel.parquet")
    return file


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems' allocators keep other amounts")
@pytest.mark.parametrize("name", CASES)
def test_the_expected_memory_is_above_the_measured_peak_and_not_far(panel_file, tmp_path, name):
    sections = {"controls": CONTROLS, "correction": {"draws": 64, "leverage_draws": 64}} | CASES[name]
    sections |= {"data": {"path": str(panel_file), **sections.get("data", {})}, "compute": {"threads": 2}}
    (file := tmp_path / "config.yaml").write_text(json.dumps(config(**sections)))
    # A process inherits its parent's peak, so a small one stands between this and the run.
    launch = "import subprocess, sys; subprocess.run([sys.executable, '-m', 'akmboot', *sys.argv[1:]], check=True)"
    for _ in range(2):  # The compiler's memory is no part of the estimate.
        log = subprocess.run([sys.executable, "-c", launch, "run", file], capture_output=True, check=True).stderr
        if b"Compiling" not in log:
            break
    info = json.loads((tmp_path / "results" / "run.json").read_text())
    peak, expected = info["stages"]["results"]["peak_memory_mb"], info["diagnostics"]["expected_memory_mb"]
    assert peak <= expected <= 1.6 * peak
