import contextlib
import sys
import threading
from types import SimpleNamespace

import psutil
import pytest

from akmboot.exhibits import display
from akmboot.runtime import machine
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.runtime.threads import for_each, granting, in_stretches


def granted():
    return Runtime.granted(None, None)


def test_blocks_run_at_once_and_come_back_in_order():
    second_is_done = threading.Event()

    def work(block):
        if block == 0:
            assert second_is_done.wait(30)
        second_is_done.set()
        return block

    with granting(2):
        assert for_each(work, range(9)) == list(range(9))


def test_a_failing_block_stops_the_rest():
    started = []

    def work(block):
        started.append(block)
        return 1 / block

    with pytest.raises(ZeroDivisionError), granting(2):
        for_each(work, range(100))
    assert len(started) <= 3


@pytest.fixture
def cgroup(monkeypatch, tmp_path):
    """A job's cgroup, of which the process is in a step."""
    for name in (*machine._THREAD_VARIABLES, "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "PBS_RESC_MEM", "PBS_JOBID"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    (tmp_path / "own").write_text("0::/job/step\n4:memory:/job/step\n3:cpu,cpuacct:/job/step\n")
    for folder in ("job/step", "memory/job", "cpu/job/step"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    return tmp_path


@pytest.mark.parametrize(
    "limit", ["job/memory.max", "job/memory.high", "memory/job/memory.limit_in_bytes", "NODE", "CPU", "PBS"]
)
def test_memory_follows_the_smallest_grant(monkeypatch, cgroup, limit):
    monkeypatch.setattr(machine, "held_memory", lambda: 2**20)
    assert granted().memory.granted > 63 * 2**20
    if "/" in limit:
        (cgroup / limit).write_text(f"{64 * 2**20}\n")
    elif limit == "PBS":
        monkeypatch.setenv("PBS_RESC_MEM", str(64 * 2**20))
    else:
        monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
        monkeypatch.setenv(f"SLURM_MEM_PER_{limit}", "64" if limit == "NODE" else "16")
    assert granted().memory.granted == 63 * 2**20


@pytest.mark.parametrize(
    ("folder", "limit", "usage", "prefix"),
    [
        ("job", "memory.max", "memory.current", ""),
        ("memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_what_the_cgroup_uses_is_not_granted_but_its_file_cache_is(monkeypatch, cgroup, folder, limit, usage, prefix):
    monkeypatch.setattr(machine, "held_memory", lambda: 1_000_000)
    (cgroup / folder / limit).write_text("64000000\n")
    (cgroup / folder / usage).write_text("50000000\n")
    (cgroup / folder / "memory.stat").write_text(
        f"anon 9\n{prefix}inactive_file 7000000\n{prefix}active_file 3000000\n"
    )
    assert granted().memory.granted == 24_000_000


@pytest.mark.parametrize("system", ["win32", "darwin"])
def test_only_free_memory_is_granted_on_windows_and_macos(monkeypatch, cgroup, system):
    monkeypatch.setattr(machine, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * 10**9, available=3 * 10**9))
    assert granted().memory.granted == 3 * 10**9


@pytest.mark.parametrize("n_blocks", [1, 2, 4, 9])
def test_pools_inside_pools_keep_to_the_threads(n_blocks):
    at_work, counts = set(), []
    four_arrived, fifth_arrived = threading.Event(), threading.Barrier(5)

    def work(*_):
        at_work.add(threading.get_ident())
        if len(at_work) >= 4:
            four_arrived.set()
        assert four_arrived.wait(300)
        with contextlib.suppress(threading.BrokenBarrierError):
            fifth_arrived.wait(0.3)  # The first four stay until any fifth has had time to come.
        counts.append(len(at_work))
        at_work.remove(threading.get_ident())

    with granting(4):
        for_each(lambda _: (for_each(work, range(8)), in_stretches(work, 10**7)), range(n_blocks))
    assert max(counts) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="needs resource limits")
def test_the_limit_of_resident_memory_counts_in_a_pbs_job_only(monkeypatch, cgroup):
    monkeypatch.setattr(machine, "held_memory", lambda: 2**20)
    process = psutil.Process()
    soft, hard = process.rlimit(psutil.RLIMIT_RSS)
    process.rlimit(psutil.RLIMIT_RSS, (64 * 2**20, hard))
    try:
        assert granted().memory.granted > 63 * 2**20
        monkeypatch.setenv("PBS_JOBID", "1.server")
        assert granted().memory.granted == 63 * 2**20
    finally:
        process.rlimit(psutil.RLIMIT_RSS, (soft, hard))


@pytest.mark.parametrize(
    ("variables", "quota", "old_quota", "threads"),
    [
        ({}, "max", -1, 8),
        ({"SLURM_CPUS_PER_TASK": "3"}, "max", -1, 3),
        ({"NCPUS": "5"}, "max", -1, 5),
        ({"SLURM_CPUS_PER_TASK": "6"}, 150000, -1, 2),
        ({"PBS_NUM_PPN": "6"}, "max", 400000, 4),
    ],
)
def test_threads_follow_the_smallest_grant(monkeypatch, cgroup, variables, quota, old_quota, threads):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(8), raising=False)
    (cgroup / "job/cpu.max").write_text(f"{quota} 100000")
    for folder, own in (("job", old_quota), ("job/step", -1)):
        (cgroup / "cpu" / folder / "cpu.cfs_quota_us").write_text(f"{own}\n")
        (cgroup / "cpu" / folder / "cpu.cfs_period_us").write_text("100000\n")
    assert granted().threads == threads


def test_a_log_says_how_long_the_blocks_will_take(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(display, "time", SimpleNamespace(monotonic=lambda: clock[0], strftime=lambda _: "now"))

    def twenty_seconds(_):
        clock[0] += 20

    runtime = Runtime(1, Messages(display.LogDisplay(quiet=False)))
    with runtime.stage("correction"):
        runtime.work.total("bootstrap", twenty_seconds, 5, lambda *_: 0)
    assert capsys.readouterr().err.splitlines()[1:3] == [
        "now correction: 2 of 5 blocks, about 60 s left",
        "now correction: 4 of 5 blocks, about 20 s left",
    ]
