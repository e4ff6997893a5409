"""With stand-ins for the batch systems' commands. `make test-slurm` uses a real SLURM."""

import os
import shlex
import sys

import psutil
import pytest

from akmboot.errors import AkmbootError, ConfigError
from tests.panels import SECTIONS, assert_identical, run

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a shell")

LOOPBACK = "lo" if sys.platform == "linux" else "lo0"


@pytest.fixture
def commands(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def define(**scripts):
        for name, script in scripts.items():
            (tmp_path / name).write_text(f'#!/bin/sh\ncd "{tmp_path}"\n{script}\n')
            (tmp_path / name).chmod(0o700)

    return define


def compute(folder, system, **keys):
    queue = {"system": system, "jobs": 1, "cores": 2, "memory": "2GiB", "interface": LOOPBACK, "log_directory": folder}
    return {"scheduler": queue | {"walltime": "01:30:00", "queue": "short"} | keys}


def test_the_submitted_script_starts_a_worker_that_is_cancelled_at_the_end(panel, clean, tmp_path, commands):
    commands(
        qsub='sed "s/^\\(.*dask_worker\\)/exec \\1/" "$1" > job; sh job > log 2>&1 & echo $! | tee id',
        qdel='echo "$1" > cancelled',
    )
    result = run(panel, compute=compute(tmp_path, "pbs") | {"wait_minutes": 2}, **SECTIONS)
    assert_identical(result, clean)
    assert result.info["dask"] == {"workers": 1, "threads": 2, "shard_passes": 0}
    job = (tmp_path / "id").read_text()
    assert (tmp_path / "cancelled").read_text() == job
    script = (tmp_path / "job").read_text()
    for line in ("-q short", "-l select=1:ncpus=2:mem=2048MB", "-l walltime=01:30:00"):
        assert f"#PBS {line}\n" in script
    assert " tls://127.0.0.1:" in script and "--no-dashboard" in script
    for process in psutil.process_iter():
        if process.pid == int(job):
            process.terminate()


def test_a_refused_job_is_reported_at_once(tmp_path, commands):
    commands(sbatch='cp "$1" job; echo "sbatch: error: invalid partition specified" >&2; exit 1', scancel="")
    keys = {
        "job_script_prologue": ["module load python"],
        "job_extra_directives": ["--qos=high"],
        "python": "/my env/python",
        "account": "labor econ",
        "local_directory": "$TMPDIR/my spill;`id`",
    }
    with pytest.raises(ConfigError, match="could not be started: sbatch: error: invalid partition"):
        run("no table", compute=compute(tmp_path, "slurm", **keys))
    *head, worker = filter(None, (tmp_path / "job").read_text().splitlines())
    assert {f"#SBATCH {line}" for line in ("-p short", "--cpus-per-task=2", "--mem=2G", "--qos=high")} < set(head)
    assert head[-1] == "module load python" and shlex.split(worker)[0] == "/my env/python"
    assert "#SBATCH -A 'labor econ'" in head and """--local-directory "$TMPDIR"'/my spill;`id`' """ in worker


@pytest.mark.parametrize("key", ["queue", "account", "python", "local_directory", "job_extra_directives"])
def test_a_line_break_cannot_get_into_the_script(tmp_path, key):
    with pytest.raises(ConfigError, match=f"{key} has a line break"):
        run("no table", compute=compute(tmp_path, "slurm", **{key: "short\necho more"}))


def test_workers_that_never_come_are_not_awaited_forever(panel, tmp_path, commands):
    commands(sbatch="echo Submitted batch job 7", scancel='echo "$1" > cancelled')
    with pytest.raises(AkmbootError, match="No Dask worker came"):
        run(panel, compute=compute(tmp_path, "slurm") | {"wait_minutes": 0.001})
    assert (tmp_path / "cancelled").read_text() == "7\n"
    assert not list(tmp_path.glob(".*"))


def test_a_missing_command_and_an_unusable_folder_are_named(tmp_path, commands, monkeypatch):
    commands(sbatch="")
    with pytest.raises(ConfigError, match="log_directory"):
        run("no table", compute=compute(tmp_path / "my logs", "slurm"))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ConfigError, match="qsub was not found"):
        run("no table", compute=compute(tmp_path, "pbs"))
