import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from rich.console import Console
from rich.progress import Progress

import akmboot
from akmboot.cli import main
from akmboot.correction import cost
from akmboot.execution.runtime import Runtime
from akmboot.model import cg
from akmboot.terminal import BarDisplay

ROOT = Path(__file__).parents[1]
DEMO = ROOT / "configs" / "demo.yaml"


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=os.environ | environment, cwd=ROOT
    )


def invoke(tmp_path, *settings, config=DEMO):
    options = [word for setting in (f"output.dir={tmp_path}", *settings) for word in ("--set", setting)]
    return CliRunner().invoke(main, ["run", str(config), *options])


def test_results_go_to_standard_output_and_the_rest_to_standard_error(tmp_path):
    command = ["-m", "akmboot", "run", DEMO, "--set", f"output.dir={tmp_path}", "--set", "correction.max_draws=500"]
    loud = python(*command)
    quiet = python(*command, "--quiet", "--set", "compute.threads=1", PYTHONIOENCODING="ascii", COLUMNS="30")
    assert loud.returncode == quiet.returncode == 0
    assert loud.stdout == quiet.stdout
    corrected = pl.read_csv(tmp_path / "decomposition.csv").filter(moment="var_firm")["corrected"][0]
    assert re.search(rf"^var_firm .* {corrected:.6f} ", loud.stdout, re.MULTILINE)
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d \S", line) for line in loud.stderr.splitlines())
    assert "fit: done" in loud.stderr
    assert [line.split(" ", 2)[2] for line in quiet.stderr.splitlines()] == [
        "Warning: correction.max_draws is ignored, because correction.precision is not set."
    ]


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_every_config_runs_and_moves_towards_the_truth(config, tmp_path):
    assert invoke(tmp_path, config=config).exit_code == 0
    truth = pl.read_csv(ROOT / "sample_data" / "panel.csv")
    truth = np.cov(truth["true_worker_effect"], truth["true_firm_effect"])[0, 1]
    row = pl.read_csv(tmp_path / "decomposition.csv").filter(moment="cov_worker_firm").row(0, named=True)
    assert abs(row["corrected"] - truth) < abs(row["plugin"] - truth)


@pytest.mark.parametrize(
    ("setting", "status"),
    [("errors.estimator=best", 2), ("data.outcome=wage", 2), ("data.where=year = 2015", 3), (None, 4)],
)
def test_exit_statuses(tmp_path, monkeypatch, setting, status):
    monkeypatch.setattr(cg, "MAX_ITERATIONS", 1)
    result = invoke(tmp_path, *filter(None, [setting]))
    assert (result.exit_code, result.stdout) == (status, "")
    assert result.stderr.splitlines()[-1].startswith("Error: ")
    assert not list(tmp_path.iterdir())


def test_a_missing_config_is_a_usage_error(tmp_path):
    assert invoke(tmp_path, config=tmp_path / "none.yaml").exit_code == 2


def test_help_imports_nothing_heavy():
    result = python("-X", "importtime", "-m", "akmboot", "--help")
    assert "run" in result.stdout and " click" in result.stderr
    assert not re.search(r"\b(numba|polars|scipy|numpy)\b", result.stderr)


def test_the_libraries_keep_to_the_configured_threads(tmp_path):
    script = (
        "import sys; from akmboot.cli import main; main(sys.argv[1:], standalone_mode=False);"
        "import polars, pyarrow, threadpoolctl;"
        "blas = [pool['num_threads'] for pool in threadpoolctl.threadpool_info()];"
        "print({polars.thread_pool_size(), pyarrow.cpu_count(), *blas})"
    )
    result = python(
        "-c",
        script,
        "run",
        DEMO,
        "--set",
        f"output.dir={tmp_path}",
        "--set",
        "compute.threads=1",
        POLARS_MAX_THREADS="8",
    )
    assert result.stdout.splitlines()[-1] == "{1}"


def test_the_exact_method_states_its_cost_on_a_large_panel(tmp_path, monkeypatch):
    assert "solves" not in invoke(tmp_path, "correction.method=exact").stderr
    monkeypatch.setattr(cost, "LARGE", 1000)
    log = invoke(tmp_path, "correction.method=exact").stderr
    assert re.search(
        r"needs about [\d,]+ solves, which will take roughly \d+ \w+", log[: log.index("covariance: started")]
    )


def test_the_progress_bar_follows_the_blocks():
    screen = io.StringIO()
    with Progress(console=Console(file=screen, force_terminal=True, markup=False)) as progress:
        runtime = Runtime(1, BarDisplay(progress))
        with runtime.stage("correction"):
            list(runtime.blocks(int, 5))
            runtime.warn("about [this]")
        assert [(task.description, task.completed, task.total) for task in progress.tasks] == [("correction", 5, 5)]
    assert "Warning: about" in screen.getvalue()


def test_python_writes_no_files_unless_asked(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text("data: {worker: worker_id, firm: firm_id, outcome: pay}")
    assert isinstance(akmboot.run(path, pl.read_csv(ROOT / "sample_data" / "panel.csv")), akmboot.Result)
    assert list(tmp_path.iterdir()) == [path]
