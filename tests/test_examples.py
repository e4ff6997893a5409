"""`make test-slurm` runs the job scripts on a real SLURM. Here they run in a plain shell."""

import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from akmboot.cli import main
from akmboot.spec.load import load_config

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.skipif(not (shutil.which("make") and shutil.which("bash")), reason="needs make and bash")

STAND_IN = """#!/bin/bash
echo "$(printf "%q " "$@")" >> ../given
for word; do case $word in output.dir=*) touch -c "${word#*=}/run.json";; esac; done
"""


@pytest.fixture
def commands_of(tmp_path, monkeypatch):
    """Runs a command in a copy of the examples, and then in this process the akmboot commands that it gave."""
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    shutil.copytree(
        ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("results", "checkpoints", "*.tex")
    )
    monkeypatch.chdir(tmp_path / "examples")
    (stand_in := tmp_path / "akmboot").write_text(STAND_IN)
    stand_in.chmod(0o700)

    def run(*command, **variables):
        (given := tmp_path / "given").write_text("")
        subprocess.run(command, check=True, env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", **variables})
        commands = list(map(shlex.split, given.read_text().splitlines()))
        assert all(CliRunner().invoke(main, words).exit_code == 0 for words in commands)
        Path("table.tex").touch()
        return [words[1] if words[0] == "run" else words[0] for words in commands]

    return run


def reused(name):
    return json.loads(Path("results", name, "run.json").read_text())["reused"]["stages"]


def test_make_rebuilds_only_what_a_change_affects(commands_of):
    assert commands_of("make") == ["match.yaml", "observation.yaml", "compare"]
    assert commands_of("make") == []
    with Path("match.yaml").open("a") as file:
        file.write("groups: {gender: female}\n")
    assert commands_of("make") == ["match.yaml", "compare"]
    assert reused("match") == ["sample", "fit", "leverages", "covariance"]
    panel = Path("..", "sample_data", "panel.csv")
    panel.write_bytes(b"".join(panel.read_bytes().splitlines(keepends=True)[:-100]))
    assert commands_of("make") == ["match.yaml", "observation.yaml", "compare"]
    assert reused("match") == []


def test_the_job_scripts_give_commands_that_work(commands_of):
    assert commands_of("bash", "run.sbatch", "match.yaml", "--until", "sample") == ["match.yaml"]
    commands_of("bash", "array.sbatch", "match.yaml", SLURM_ARRAY_TASK_ID="3")
    assert "between 25 and 54" in Path("results/array/prime_age/run.json").read_text()
    assert load_config("workers.yaml").compute.scheduler.log_directory == str(Path("logs").absolute())
