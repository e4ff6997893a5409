"""Making panels and timing whole processes. Imports nothing large: a child's peak memory starts from its parent's."""

import csv
import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
WORK = HERE / "work"
RELEASE = "6e487b4"
MAIN = ("var_worker", "var_firm", "cov_worker_firm")
CONTROLS = {"categorical": ["year"], "polynomial": [{"column": "age", "degree": 2, "flat_at": 40}]}


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    moments: dict
    """For each main moment: bias, corrected and mc_se."""
    info: dict
    cores_busy: float = 0.0
    """The processor's time over the run's."""

    def __str__(self):
        expected = f" ({self.info['diagnostics']['expected_memory_mb'] / 1e3:.2f} expected)" if self.info else ""
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB{expected}"


def wait_for(child):
    """Its peak gigabytes."""
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def timed(*arguments, tree=HERE.parent):
    """Seconds and peak gigabytes of a Python process, which finds akmboot in this folder."""
    log = WORK / "last.log"
    with log.open("w") as output:
        start = time.perf_counter()
        child = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=output, stderr=output, cwd=tree)
        peak = wait_for(child)
        seconds = time.perf_counter() - start
    if child.returncode:
        sys.exit(f"{arguments} failed:\n{log.read_text()[-2000:]}")
    return seconds, peak


def cached_panel(name, *command, ending="parquet"):
    """The file that `command`, followed by a path, writes."""
    path = WORK / f"{name}.{ending}"
    if not path.exists():
        timed(*command, partial := path.with_suffix(".partial"))
        partial.replace(path)
    return path


def release():
    """A folder with the source of the release, from the repository's history. It runs on the same libraries."""
    folder = WORK / f"release-{RELEASE}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "akmboot"], cwd=HERE.parent)
        (partial := folder.with_suffix(".partial")).mkdir(exist_ok=True)
        subprocess.run(["tar", "-x"], input=archive, cwd=partial, check=True)
        partial.replace(folder)
    return folder


def akmboot(panel, *, program=("-m", "akmboot"), tree=HERE.parent, data=None, **sections):
    """One run. A run that had to compile kernels does not count."""
    config, results = WORK / "config.yaml", WORK / "results"
    data = {"path": str(panel), "worker": "worker", "firm": "firm", "outcome": "y", **(data or {})}
    config.write_text(json.dumps({"data": data, "controls": CONTROLS, **sections}))
    for _ in range(2):
        busy = -sum(os.times()[2:4])
        seconds, peak = timed(*program, "run", config, tree=tree)
        busy += sum(os.times()[2:4])
        if "Compiling" not in (WORK / "last.log").read_text():
            break
    with (results / "decomposition.csv").open() as table:
        rows = [row for row in csv.DictReader(table) if row["moment"] in MAIN]
    moments = {row["moment"]: {name: float(row[name]) for name in ("bias", "corrected", "mc_se")} for row in rows}
    return Run(seconds, peak, moments, json.loads((results / "run.json").read_text()), busy / seconds)


@contextmanager
def dask_cluster(workers):
    """A new scheduler and one-thread workers on this machine. Yields its address, and a list that ends up
    with the peak gigabytes of the scheduler and of each worker."""
    dask, file = (sys.executable, "-m", "dask"), WORK / "scheduler.json"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file)
    commands = [
        ("scheduler", "--port", "0"),
        *[("worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0")] * workers,
    ]
    file.unlink(missing_ok=True)
    with (log := WORK / "dask.log").open("w") as output:
        children, peaks = [subprocess.Popen([*dask, *words, *local], stderr=output) for words in commands], []
    try:
        while log.read_text().count("Registered to") < workers:
            if any(child.poll() is not None for child in children):
                sys.exit(f"Dask did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.5)
        yield json.loads(file.read_text())["address"], peaks
    finally:
        for child in children:
            child.kill()
        peaks += [wait_for(child) for child in children if child.returncode is None]


def in_turn(*jobs):
    """For each job, its run of median time. Taking turns spreads a change in the machine's speed over all of them."""
    rounds = int(os.environ.get("ROUNDS", "3"))
    runs = zip(*([job() for job in jobs] for _ in range(rounds)), strict=True)
    return [sorted(own, key=lambda run: run.seconds)[rounds // 2] for own in runs]


def peer(panel, seed=0):
    seconds, peak = timed(HERE / "peer.py", panel, result := WORK / "peer.json", seed)
    return Run(
        seconds, peak, {name: {"corrected": value} for name, value in json.loads(result.read_text()).items()}, {}
    )
