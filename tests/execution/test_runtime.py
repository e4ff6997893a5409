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


@pytest.mark.parametrize(
    ("slurm", "quota", "threads"), [("", "max 100000", 8), ("3", "max 100000", 3), ("6", "150000 100000", 2)]
)
def test_threads_follow_the_smallest_grant(monkeypatch, tmp_path, slurm, quota, threads):
    for name in machine._SCHEDULER_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(machine, "_CGROUP_QUOTA", tmp_path / "cpu.max")
    (tmp_path / "cpu.max").write_text(quota)
    assert machine.granted_threads() == threads
