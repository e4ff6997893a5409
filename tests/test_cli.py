import io
import os
import re
import shlex
import shutil
import signal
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
from akmboot import pipeline
from akmboot.cli import main
from akmboot.correction import cost
from akmboot.exhibits.display import BarDisplay
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.sample import sizes
from akmboot.solver import cg

ROOT = Path(__file__).parents[1]
DEMO = ROOT / "configs" / "demo.yaml"


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=os.environ | environment, cwd=ROOT
    )


def invoke(tmp_path, *settings, config=DEMO, command="run"):
    options = [word for setting in (f"output.dir={tmp_path}", "report=false", *settings) for word in ("--set", setting)]
    return CliRunner().invoke(main, [command, str(config), *options])


def test_results_go_to_standard_output_and_the_rest_to_standard_error(tmp_path):
    command = ["-m", "akmboot", "run", DEMO, "--set", f"output.dir={tmp_path}", "--set", "correction.max_draws=500"]
    command += ["--set", "report=false"]
    loud = python(*command)
    quiet = python(*command, "--quiet", "--set", "compute.threads=1", PYTHONIOENCODING="ascii", COLUMNS="30")
    assert loud.returncode == quiet.returncode == 0
    assert loud.stdout == quiet.stdout
    corrected = pl.read_csv(tmp_path / "decomposition.csv").filter(moment="var_firm")["corrected"][0]
    assert re.search(rf"^var_firm .* {corrected:.6f} ", loud.stdout, re.MULTILINE)
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d \S", line) for line in loud.stderr.splitlines())
    assert "fit: done" in loud.stderr
    warnings = re.findall("Warning: .*", loud.stderr)
    assert [line.split(" ", 2)[2] for line in quiet.stderr.splitlines()] == warnings
    assert warnings[0] == "Warning: correction.max_draws is ignored, because correction.precision is not set."


def test_the_demo_moves_towards_the_truth_and_ends_by_naming_its_report(tmp_path):
    result = invoke(tmp_path, "report=true")
    assert result.output.splitlines()[-1].endswith(str(tmp_path / "report.html"))
    truth = pl.read_csv(ROOT / "sample_data" / "panel.csv")
    truth = np.cov(truth["true_worker_effect"], truth["true_firm_effect"])[0, 1]
    row = pl.read_csv(tmp_path / "decomposition.csv").filter(moment="cov_worker_firm").row(0, named=True)
    assert abs(row["corrected"] - truth) < abs(row["plugin"] - truth)


@pytest.mark.parametrize(
    ("name", "file", "printed"),
    [
        ("clustering", "configs/results-clustering/models.tex", "worker_id x occupation"),
        ("markets", "configs/results-markets/figure_gradient_intensity.pdf", "direction_by_zone"),
        ("gender", "configs/results-gender/models_by_gender.tex", "year > 2017"),
        ("life_cycle", "configs/results-life_cycle/figure_profile_age.pdf", "share_sorting"),
        ("wage_shares", "configs/results-wage_shares/figure_shares_year.pdf", "outcome_share_controls"),
    ],
)
@pytest.mark.slow
def test_the_commands_in_each_config_of_the_papers_work(tmp_path, monkeypatch, name, file, printed):
    for folder in ("configs/paper", "sample_data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    config = Path("configs", "paper", f"{name}.yaml")
    for command in re.findall(r"^#   akmboot (.*)", config.read_text(encoding="utf-8"), re.MULTILINE):
        result = CliRunner().invoke(
            main, [str(config) if word == config.name else word for word in shlex.split(command)]
        )
        assert result.exit_code == 0
    assert (tmp_path / file).exists() and printed in result.stdout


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


def test_an_unexpected_error_does_not_show_its_message(tmp_path, monkeypatch):
    monkeypatch.setattr(pipeline, "fit_model", lambda *_, **__: float(tmp_path.name + "secret".upper()))
    result = invoke(tmp_path)
    assert result.exit_code == 1
    assert "unexpected ValueError" in result.stderr and "SECRET" not in result.stderr


def test_the_log_shows_no_identifier(tmp_path):
    result = invoke(tmp_path, "controls.categorical=[firm_id]", "data.where=zone = 24")
    assert "a level of firm_id" in result.stderr and not re.search(r"F\d{4}", result.stderr)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.slow
def test_a_stopped_run_leaves_the_earlier_results_and_no_lock(tmp_path, name):
    invoke(tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    command = ["-m", "akmboot", "run", DEMO, "--set", f"output.dir={tmp_path}", "--set", "correction.draws=1e6"]
    with subprocess.Popen(
        [sys.executable, *command],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job inherits it ignored.
    ) as process:
        next(line for line in process.stderr if "correction: started" in line)
        refused = invoke(tmp_path)
        process.send_signal(getattr(signal, name))
        log = process.stderr.read()
        assert not process.stdout.read()
    assert refused.exit_code == 2 and "Another run" in refused.stderr
    assert name == "SIGKILL" or (process.returncode == 1 and log.splitlines()[-1].startswith("Error: Interrupted"))
    assert {file: (tmp_path / file).read_bytes() for file in before} == before
    assert invoke(tmp_path).exit_code == 0
    assert {file.name for file in tmp_path.iterdir()} == set(before)


def test_check_prints_the_sample_and_the_memory_and_writes_nothing(tmp_path):
    checked = invoke(tmp_path / "new", command="check")
    assert checked.exit_code == 0 and not list(tmp_path.iterdir())
    table, memory = checked.stdout.split("\n\n")
    assert invoke(tmp_path).stdout.startswith(table)
    assert re.search(r"about 0\.\d GB", memory)
    assert invoke(tmp_path, "data.where=year = 2015", command="check").exit_code == 3


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("compute.memory_gb=1e-4", "Reading about"),
        ("compute.memory_gb=0.01", "This run needs about"),
        ("groups.job=[worker_id, year]", "groups.job has"),
    ],
)
def test_limits_are_met_with_a_refusal_before_the_fit(tmp_path, monkeypatch, setting, message):
    monkeypatch.setattr(sizes, "MAX_GROUPS", 5000)
    monkeypatch.setattr("akmboot.runtime.process.held_memory", lambda: 0)
    result = invoke(tmp_path, setting)
    assert result.exit_code == 3 and message in result.stderr and "fit: started" not in result.stderr


def test_a_run_that_outgrows_its_memory_ends_with_a_message():
    script = (
        "import time; from akmboot.runtime.process import held_memory, memory_guard\n"
        "with memory_guard(held_memory() + 5e7): print(flush=True); large = b'x' * 10**8; time.sleep(20)"
    )
    result = python("-c", script)
    assert result.returncode == 3 and "more memory than it was granted" in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
@pytest.mark.parametrize(("megabytes", "status"), [(400, 3), (900, 3), (1400, 0)])
@pytest.mark.slow
def test_a_limit_on_addresses_is_kept_or_named(tmp_path, megabytes, status):
    command = [sys.executable, "-m", "akmboot", "run", DEMO, f"--set=output.dir={tmp_path}", "--set=compute.threads=2"]
    limited = ["sh", "-c", f'ulimit -v {megabytes * 1000} && exec "$@"', "sh", *command]
    result = subprocess.run(limited, capture_output=True, text=True, timeout=600)
    assert result.returncode == status and (status == 0 or "ulimit -v" in result.stderr)


@pytest.mark.parametrize("kind", ["csv", "parquet", "headless"])
def test_init_gives_a_config_that_runs(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    panel = pl.read_csv(ROOT / "sample_data" / "panel.csv").rename({"worker_id": "Person ID", "age": "âge"})
    name = "my panel.parquet" if kind == "parquet" else "panel: 1.csv" if os.name == "posix" else "panel.csv"
    if kind == "headless":
        short = panel.select("Person ID", "firm_id", "year", y=(pl.col("pay") / pl.col("hours")).log())
        short.write_csv(name, include_header=False)
    else:
        getattr(panel, f"write_{kind}")(name)
    config = tmp_path / "config.yaml"
    config.write_bytes(CliRunner().invoke(main, ["init", name]).stdout_bytes)
    assert "F0" not in config.read_text(encoding="utf-8")
    config.write_bytes(config.read_bytes().replace(b"report: true", b"report: false"))
    mean = akmboot.run(config).sample["outcome_mean"][0]
    assert mean == pytest.approx((panel["pay"] / panel["hours"]).log().mean())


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
        "--set",
        "report=false",
        POLARS_MAX_THREADS="8",
    )
    assert result.stdout.splitlines()[-1] == "{1}"


def test_the_exact_method_states_its_cost_on_a_large_panel(tmp_path, monkeypatch):
    small = "correction.method=exact", "data.where=zone > 20"
    assert "solves" not in invoke(tmp_path, *small).stderr
    monkeypatch.setattr(cost, "LARGE", 1000)
    log = invoke(tmp_path, *small).stderr
    assert re.search(
        r"needs about [\d,]+ solves, which will take roughly \d+ \w+", log[: log.index("covariance: started")]
    )


def test_the_progress_bar_follows_the_blocks():
    screen = io.StringIO()
    with Progress(console=Console(file=screen, force_terminal=True, markup=False)) as progress:
        runtime = Runtime(1, Messages(BarDisplay(progress)))
        with runtime.stage("correction"):
            runtime.work.total("bootstrap", int, 5, lambda *_: 0)
            runtime.messages.warn("about [this]")
        assert [(task.description, task.completed, task.total) for task in progress.tasks] == [("correction", 5, 5)]
    assert "Warning: about" in screen.getvalue()


def test_python_writes_no_files_unless_asked(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text("data: {worker: worker_id, firm: firm_id, outcome: pay}")
    assert isinstance(akmboot.run(path, pl.read_csv(ROOT / "sample_data" / "panel.csv")), akmboot.Result)
    assert list(tmp_path.iterdir()) == [path]
