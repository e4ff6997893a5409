import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import dask
import numpy as np
import polars as pl
import psutil
import pytest
from distributed import Client, Security

from akmboot.columns import frame as frames
from akmboot.errors import AkmbootError, ConfigError, DataError
from akmboot.pipeline import run_pipeline
from akmboot.runtime import cluster, parts, remote, scratch
from akmboot.runtime.messages import Display, Messages
from akmboot.runtime.runtime import Runtime
from akmboot.runtime.serializer import pack
from akmboot.simulation import montecarlo
from akmboot.spec.load import load_plan
from akmboot.spec.simulation import load_experiment
from tests.inference.dense import without_weak_directions  # noqa: F401
from tests.panels import CONTROLS, SECTIONS, assert_identical, config, run
from tests.sample.test_shards import BY_SHARD, FEW, IN_MEMORY

LOCAL = ("--host", "127.0.0.1", "--protocol", "tls", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Cluster:
    """Real `dask scheduler` and `dask worker` processes, which talk over TLS."""

    def __init__(self, folder, stack):
        self.stack, self.file, self.workers, keys = stack, folder / "scheduler.json", {}, Security.temporary()
        (cert := folder / "cert.pem").write_text(keys.tls_ca_file)
        (key := folder / "key.pem").write_text(keys.tls_client_key)
        self.keys = ("--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key)
        files = {"ca-file": cert, "client.cert": cert, "client.key": key}
        self.tls = {f"distributed.comm.tls.{name}": str(file) for name, file in files.items()}
        self.scheduler = self.start("scheduler", "--port", "0")
        self.add_workers(2)
        with dask.config.set(self.tls):
            self.client = Client(scheduler_file=str(self.file), set_as_default=False, timeout=120)
        stack.callback(self.client.close)
        self.client.wait_for_workers(2, timeout=120)

    def start(self, *words):
        command = [sys.executable, "-m", "dask", *words, *LOCAL, *self.keys, "--scheduler-file", self.file]
        process = self.stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self.stack.callback(process.kill)
        return process

    def add_workers(self, count):
        for _ in range(count):
            process = self.start("worker", "--nthreads", "1", "--no-nanny")
            self.workers[process.pid] = process

    def kill(self, pid):
        """In a virtual environment on Windows, the process that was started only launches the worker's."""
        (process := self.workers.pop(pid if pid in self.workers else psutil.Process(pid).ppid())).kill()
        process.wait()

    def run(self, frame, display=None, compute=None, **sections):
        self.client.wait_for_workers(len(self.workers), timeout=120)
        settings = config(**sections, compute={"scheduler": self.client.scheduler.address, **(compute or {})})
        with dask.config.set(self.tls):
            return run_pipeline(load_plan(settings), frame, Runtime(1, Messages(display))).result


@pytest.fixture(scope="module")
def real(tmp_path_factory, clean):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("dask"), stack)


# So many draws that some are still to come after the third block.
LONG = SECTIONS | {"correction": {"draws": 320}}


@pytest.fixture(scope="module")
def long(panel):
    return run(panel, **LONG)


class MidRun(Display):
    """Acts once, at the third block of the bootstrap."""

    def __init__(self, action):
        self.action, self.stage, self.warnings = action, None, []

    def started(self, stage):
        self.stage = stage

    def advanced(self, done, total):
        if (self.stage, done) == ("correction", 3) and total > 10:
            self.action()

    def warning(self, message):
        self.warnings.append(message)


@pytest.mark.parametrize(
    "sections",
    [
        {
            "data": {"period": "year"},
            "moments": ["coworker", "between_firm"],
            "groups": {"firm": "firm"},
            "variables": {"local": {"effect": "worker", "mean_by": "zone"}},
            "relations": {"r": {"of": ["local", "firm"], "regress": "firm", "where": "age > 30", "by": "firm"}},
        },
        {
            "controls": {**CONTROLS, "treatment": "joint"},
            "errors": {"cluster": ["firm", "year"]},
            "correction": {"leverage_draws": 32},
        },
        {"correction": {"method": "exact"}},
        {
            "models": {"early": {"where": "year < 2019"}, "hours": {"outcome": "hours"}},
            "variables": {"other": {"effect": "worker", "model": "hours"}},
            "relations": {"r": {"of": ["other", "worker", "firm"]}},
            **FEW,
        },
    ],
    ids=["moments", "joint", "exact", "models"],
)
def test_workers_give_the_local_numbers(real, panel, sections):
    local = run(panel, **sections)
    assert_identical(result := real.run(panel, **sections), local)
    assert result.info["dask"] == {"workers": 2, "threads": 2, "shard_passes": 0}


@pytest.mark.usefixtures("without_weak_directions")
@pytest.mark.slow
def test_inference_runs_on_workers(real, panel):
    sections = {"groups": {"gender": "female"}, "inference": {"draws": 32, "equal_firm_effects": "female"}}
    local = run(panel, **sections)
    assert_identical(real.run(panel, **sections), local)
    assert local.groups["gender"]["se"].count() == 18


def test_replications_run_on_workers(real, tmp_path, monkeypatch):
    monkeypatch.setattr(montecarlo, "render", lambda *_: {})
    study = {"simulation": {"ring": {}}, "montecarlo": {"replications": 5}, "output": {"dir": tmp_path}}
    with dask.config.set(real.tls):
        local, spread = (
            montecarlo.run_montecarlo(load_experiment(study | {"compute": {"scheduler": scheduler}}), Runtime.silent())
            for scheduler in (None, real.client.scheduler.address)
        )
    assert spread[None].drop("seconds").equals(local[None].drop("seconds"))
    assert json.loads((tmp_path / "run.json").read_text())["dask"]["workers"] == 2


@pytest.mark.slow
def test_each_worker_gets_each_problem_once_and_no_identifier(real, panel, tmp_path, monkeypatch):
    def count_arrivals():
        from akmboot.runtime.remote import Parcel

        def counting(self, *arguments, start=Parcel.__init__):
            Parcel.arrivals += 1
            start(self, *arguments)

        Parcel.arrivals, Parcel.__init__ = 0, counting

    sent = []
    monkeypatch.setattr(cluster, "Parcel", lambda packed: sent.append(packed) or remote.Parcel(packed))
    real.client.run(count_arrivals)
    named = panel.with_columns(pl.format("secret {}", "worker").alias("worker"), pl.col("firm") + 987_654_321)
    # The pause lets Dask's memory manager, were it left on, drop the copies that no block is waiting for.
    sections = {"groups": {"job": ["worker", "firm"]}, "controls": {"categorical": ["firm"]}}
    sections["relations"] = {"r": {"of": "firm", "where": "worker != 'secret 1'", "by": "job"}}
    real.run(named, MidRun(lambda: time.sleep(2.2)), correction=LONG["correction"], **sections)
    monkeypatch.setattr(frames, "PART_ROWS", 250)
    shared, written = [], parts.Stored.written
    monkeypatch.setattr(parts.Stored, "written", lambda own: shared.append(pack(own.get())) or written(own))
    sections |= {"data": {"where": "worker != 'secret 1'"}, "relations": {}}
    assert real.run(named, compute={"scratch": tmp_path}, **sections).info["dask"]["shard_passes"] >= 6
    assert list(real.client.run(lambda: remote.Parcel.arrivals).values()) == [len(sent)] * 2
    assert real.client.amm.running() and len(sent) >= 2
    content = b"".join(b"".join(pieces) for pieces in sent + shared)
    numbers = (kind(987_654_322).tobytes() for kind in (np.int32, np.float64))
    assert not any(sign in content for sign in (b"secret", b"9876543", *numbers))


@pytest.mark.parametrize("name", [*BY_SHARD, "joint", "coworkers"])
@pytest.mark.slow
def test_workers_take_the_passes_over_shards_and_give_the_local_numbers(real, panel, name, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "PART_ROWS", 150)
    sections = (BY_SHARD | IN_MEMORY)[name] | FEW
    assert_identical(result := real.run(panel, compute={"scratch": tmp_path}, **sections), run(panel, **sections))
    assert result.info["dask"]["shard_passes"] >= 6 and not list(tmp_path.iterdir())


def test_workers_that_cannot_read_the_scratch_folder_leave_the_passes_to_the_run(real, panel, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "PART_ROWS", 250)
    monkeypatch.setattr(scratch._File, "__reduce__", lambda _: (scratch._FileOnWorker, (str(tmp_path / "elsewhere"),)))
    result = real.run(panel, display := MidRun(None), {"scratch": tmp_path}, **FEW)
    assert_identical(result, run(panel, **FEW))
    assert result.info["dask"]["shard_passes"] == 0
    assert ["stay with the command" in warning for warning in display.warnings].count(True) == 1


def test_an_error_in_a_block_keeps_its_message(real, panel):
    rare = panel.with_columns(
        rare=(pl.col("worker") == panel.group_by("worker").len().sort("len", "worker")[-1, 0])
        & (pl.col("year") == 2016)
    )
    with pytest.raises(DataError, match="'rare' rests on a single cluster"):
        real.run(
            rare,
            controls={"numeric": ["rare"], "treatment": "joint"},
            correction={"method": "exact"},
            errors={"cluster": "observation"},
        )


@contextmanager
def other_version(real):
    def set_version(version):
        from akmboot.runtime import build

        build.__version__, before = version, build.__version__
        return before

    (address, before), *_ = real.client.run(set_version, "0.0.9", workers=list(real.client.nthreads())[:1]).items()
    try:
        yield address
    finally:
        real.client.run(set_version, before, workers=[address])


def test_another_version_on_a_worker_is_refused_before_any_work(real, panel):
    display = MidRun(None)
    with other_version(real) as address, pytest.raises(ConfigError, match=rf"{address} has akmboot 0\.0\.9"):
        real.run(panel, display)
    assert display.stage is None
    with pytest.raises(ConfigError, match=r"this run has akmboot 0\.0\.9"):
        remote.run_block("0.0.9", None, None, 0)


def test_tls_without_keys_is_a_clear_error(real, panel):
    with pytest.raises(ConfigError, match=r"distributed\.comm\.tls"):
        run(panel, compute={"scheduler": real.client.scheduler.address})


@pytest.mark.slow
def test_paused_workers_hand_their_blocks_on_or_end_the_wait(real, panel, long):
    def set_status(name, dask_worker):
        from distributed.core import Status

        dask_worker.memory_manager.memory_pause_fraction = False  # Or it would resume, as its memory is not full.
        dask_worker.status = Status[name]

    def pausing(workers):
        return MidRun(lambda: real.client.run(set_status, "paused", workers=workers))

    addresses = list(real.client.nthreads())
    try:
        assert_identical(real.run(panel, pausing(addresses[:1]), **LONG), long)
        real.client.run(set_status, "running")
        with pytest.raises(DataError, match=r"Every Dask worker has been paused .* 0\.02 minutes"):
            real.run(panel, display := pausing(addresses), {"wait_minutes": 0.02}, **LONG)
        assert any("paused for want of memory: 2 of 2" in warning for warning in display.warnings)
    finally:
        real.client.run(set_status, "running")


@pytest.mark.slow
def test_lost_workers_and_a_lost_scheduler(real, panel, long, tmp_path, monkeypatch):
    """One test, and the last on this cluster, because it takes the cluster apart."""

    def kill_one_with_blocks():
        while not (
            busy := [at for at, keys in real.client.has_what().items() if any(isinstance(key, tuple) for key in keys)]
        ):
            time.sleep(0.01)
        real.kill(real.client.run(os.getpid)[busy[0]])

    assert_identical(real.run(panel, display := MidRun(kill_one_with_blocks), **LONG), long)
    assert display.warnings.count("Dask workers lost: 1. Their unfinished blocks are done again.") == 1

    def replace_the_last():
        real.kill(*real.workers)
        real.add_workers(1)

    assert_identical(result := real.run(panel, MidRun(replace_the_last), **LONG), long)
    assert result.info["dask"]["workers"] == 2

    def replacing_midway(*given, sound=cluster.Workers.in_order):
        for number, value in enumerate(sound(*given)):
            if (given[0].passes, number) == (2, 0):
                replace_the_last()
            yield value

    with monkeypatch.context() as patch:
        patch.setattr(frames, "PART_ROWS", 100)
        patch.setattr(cluster.Workers, "in_order", replacing_midway)
        result = real.run(panel, compute={"scratch": tmp_path / "scratch"}, **SECTIONS, **FEW)
        assert_identical(result, run(panel, **SECTIONS, **FEW))
        assert result.info["dask"]["workers"] == 2

    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 3)
    saving = {"checkpoint": tmp_path}
    with pytest.raises(AkmbootError, match="scheduler or all its workers were lost"):
        real.run(panel, MidRun(real.scheduler.kill), saving, **LONG)
    assert_identical(result := run(panel, compute=saving, **LONG), long)
    assert result.info["reused"]["blocks"]["bootstrap"] >= 1


def test_an_unreachable_scheduler_is_reported_before_the_data_are_read(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unused, pytest.raises(ConfigError, match="cannot be reached"):
        unused.bind(("127.0.0.1", 0))
        run("no table", compute={"scheduler": f"127.0.0.1:{unused.getsockname()[1]}"})


@pytest.mark.parametrize("library", ["distributed", "dask_jobqueue"])
def test_a_missing_extra_is_named(monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ConfigError, match=r'pip install ".\[cluster\]"'):
        run("no table", compute={"scheduler": {"system": "slurm", "jobs": 1, "cores": 1, "memory": "1GB"}})
