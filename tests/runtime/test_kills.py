import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from akmboot.cli import main
from akmboot.runtime.scratch import Scratch
from tests.panels import SECTIONS, config
from tests.victim import in_scratch, loaded_kernels

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and signals")

POINTS = {"elsewhere": 10, "checkpoint": 6, "results": 4}


def tables(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.suffix in (".csv", ".parquet")}


@pytest.mark.slow
def test_a_run_killed_anywhere_spares_the_old_results_and_resumes_to_the_same_bits(panel, tmp_path, monkeypatch):
    """Its rows are in several shards, and all of those in the scratch folder."""
    panel.write_parquet(tmp_path / "panel.parquet")
    in_scratch(monkeypatch.setattr)
    compute = {"threads": 1, "checkpoint": "saved", "scratch": "scratch"}
    settings = config({"path": "panel.parquet"}, **SECTIONS, compute=compute)
    (file := tmp_path / "config.yaml").write_text(json.dumps(settings))
    command, results, saved = ["run", str(file)], tmp_path / "results", tmp_path / "saved"

    def finish(*settings):
        done = CliRunner().invoke(main, [*command, *(f"--set={setting}" for setting in settings)])
        assert done.exit_code == 0 and "damaged" not in done.stderr
        return tables(results), json.loads((results / "run.json").read_text())

    unbroken = finish("compute.checkpoint=null")[0]
    old, old_info = finish("compute.checkpoint=null", "correction.seed=1", "groups={before: zone}")
    shutil.copytree(results, tmp_path / "old")
    victims = subprocess.Popen(
        [sys.executable, "-m", "tests.victim"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parents[2],
    )

    def send(order):
        victims.stdin.write(pickle.dumps(order))
        victims.stdin.flush()

    def start_afresh(*kill):
        for folder in (results, saved):
            shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(tmp_path / "old", results)
        send((command, *kill))
        counts, _, status = victims.stdout.readline().rpartition(b" ")
        return counts, int(status)

    with victims:
        send(loaded_kernels())
        lines, rng, seen = json.loads(start_afresh(None, None, None)[0]), np.random.default_rng(0), set()
        for number, region in enumerate(region for region, count in POINTS.items() for _ in range(count)):
            kind, line = signal.SIGKILL if number % 3 else signal.SIGTERM, int(rng.integers(lines[region])) + 1
            assert start_afresh(region, line, kind)[1] == (-kind if kind == signal.SIGKILL else 1)
            assert not any(file.stat().st_size for file in (tmp_path / "scratch").iterdir())
            seen |= {"half a checkpoint" for _ in saved.glob("*/*.partial")}
            seen |= {"half the results" for _ in results.glob(".akmboot-staging-*/new/*")}
            if not (results / "run.json").exists():  # Killed among the renames, which any next command undoes.
                assert kind == signal.SIGKILL and CliRunner().invoke(main, ["check", str(file)]).exit_code == 0
            is_old = json.loads((results / "run.json").read_text()) == old_info
            assert tables(results) == (old if is_old else unbroken)
            resumed, info = finish()
            assert resumed == unbroken
            seen |= {"part of the draws" for count in info["reused"]["blocks"].values() if count < 19}
        send(None)
    assert seen == {"half a checkpoint", "half the results", "part of the draws"}


def test_the_files_that_workers_can_read_are_private_and_go_when_the_run_is_killed(tmp_path):
    program = """if True:
        import pathlib, sys, numpy
        from akmboot.runtime.scratch import Scratch
        with (scratch := Scratch(pathlib.Path(sys.argv[1]))).named():
            print(scratch.write(numpy.ones(9)).file.path, flush=True)
            sys.stdin.read()
    """
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], stdin=-1, stdout=-1, text=True) as run:
        file = Path(run.stdout.readline().strip())
        assert file.stat().st_size > 72 and not (file.stat().st_mode | file.parent.stat().st_mode) & 0o077
        Scratch(tmp_path)
        assert file.exists()
        run.kill()
    deadline = time.monotonic() + 60
    while list(tmp_path.iterdir()):
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_later_run_removes_what_a_crashed_machine_left_in_scratch_and_nothing_else(tmp_path):
    for name in ("akmboot-scratch-0123456789abcdef", "mine"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "akmboot-0123456789abcdef").touch()
        os.utime(tmp_path / name, (0, time.time() - 4000))
    Scratch(tmp_path)
    assert [folder.name for folder in tmp_path.iterdir()] == ["mine"]
