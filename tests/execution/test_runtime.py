import threading

import pytest

from akmboot.execution import machine
from akmboot.execution.runtime import Runtime


def test_blocks_run_at_once_and_come_back_in_order():
    second_is_done = threading.Event()

    def work(block):
        if block == 0:
            assert second_is_done.wait(30)
        second_is_done.set()
        return block

    assert list(Runtime(2).blocks(work, 9)) == list(range(9))


def test_a_failing_block_stops_the_rest():
    started = []

    def work(block):
        started.append(block)
        return 1 / block

    with pytest.raises(ZeroDivisionError):
        list(Runtime(2).blocks(work, 100))
    assert len(started) <= 3


@pytest.fixture
def cgroup(monkeypatch, tmp_path):
    """A job's cgroup, of which the process is in a step."""
    for name in (*machine._THREAD_VARIABLES, "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    (tmp_path / "own").write_text("0::/job/step\n4:memory:/job/step\n")
    for folder in ("job/step", "memory/job"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    return tmp_path


@pytest.mark.parametrize("limit", ["job/memory.max", "memory/job/memory.limit_in_bytes", "NODE", "CPU"])
def test_memory_follows_the_smallest_grant(monkeypatch, cgroup, limit):
    monkeypatch.setattr(machine, "held_memory", lambda: 2**20)
    assert machine.granted_memory() > 63 * 2**20
    if "/" in limit:
        (cgroup / limit).write_text(f"{64 * 2**20}\n")
    else:
        monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
        monkeypatch.setenv(f"SLURM_MEM_PER_{limit}", "64" if limit == "NODE" else "16")
    assert machine.granted_memory() == 63 * 2**20


@pytest.mark.parametrize(
    ("slurm", "quota", "threads"), [("", "max 100000", 8), ("3", "max 100000", 3), ("6", "150000 100000", 2)]
)
def test_threads_follow_the_smallest_grant(monkeypatch, cgroup, slurm, quota, threads):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(8), raising=False)
    (cgroup / "job/cpu.max").write_text(quota)
    assert machine.granted_threads() == threads
