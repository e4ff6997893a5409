"""What the machine, or the batch job's share of it, grants."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import psutil

_THREAD_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN")
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MEBIBYTE = 2**20
_RESERVED_ADDRESSES, _RESERVED_BY_A_THREAD = 750_000_000, 30_000_000
"""The address space that the libraries map and never use, once malloc keeps to one arena."""
# For each version of cgroups: its controller, its limits, what is in use, and the file caches among that.
_MEMORY_FILES = (
    ("", ("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    ("memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)


class Grant(NamedTuple):
    amount: int
    source: str


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _cgroups(controller: str) -> Iterator[Path]:
    """Yields the folder of this process's cgroup and of each above it. Version 2 has no controller names."""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_CGROUPS / controller / folder for folder in (own, *own.parents))


def _words(file: Path) -> list[str]:
    try:
        return file.read_text(encoding="ascii").split()
    except (OSError, ValueError):
        return []


def _number(file: Path, place: int = 0) -> int:
    """Returns 0 for a file that is missing or that sets no limit, which reads "max" or -1."""
    word = "".join(_words(file)[place : place + 1])
    return int(word) if word.isdecimal() else 0


def _least(grants: list[Grant]) -> Grant:
    return min(grants, key=lambda grant: grant.amount)


def thread_grant() -> Grant:
    """Returns the smallest of the CPU affinity, the scheduler's grant and the cgroup's quota."""
    if hasattr(os, "sched_getaffinity"):
        grants = [Grant(len(os.sched_getaffinity(0)), "the CPU affinity")]
    else:
        grants = [Grant(os.cpu_count() or 1, "the number of processors")]
    grants += (Grant(count, name) for name in _THREAD_VARIABLES if (count := _variable(name)))
    quotas = [(_number(folder / "cpu.max"), _number(folder / "cpu.max", 1)) for folder in _cgroups("")]
    quotas += ((_number(at / "cpu.cfs_quota_us"), _number(at / "cpu.cfs_period_us")) for at in _cgroups("cpu"))
    grants += (Grant(math.ceil(quota / period), "the cgroup's quota") for quota, period in quotas if quota and period)
    return _least(grants)


def held_memory() -> int:
    """Without the pages of mapped files, which the system can take back."""
    memory = psutil.Process().memory_info()
    return int(memory.rss - getattr(memory, "shared", 0))


def return_free_memory() -> None:
    """Has glibc's allocator hand back what it keeps of freed arrays, which can be a fifth of a run's memory."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # Other C libraries lack it.
            ctypes.CDLL(None).malloc_trim(0)


def _scheduler_limits() -> dict[str, int]:
    """PBS passes a job's `mem` on as the limit of its resident memory. Some sites also set a variable, in bytes."""
    per_cpu = {"SLURM_MEM_PER_CPU": _variable("SLURM_MEM_PER_CPU") * (_variable("SLURM_CPUS_ON_NODE") or 1)}
    slurm = {"SLURM_MEM_PER_NODE": node} if (node := _variable("SLURM_MEM_PER_NODE")) else per_cpu
    limits = {name: _MEBIBYTE * amount for name, amount in slurm.items()} | {"PBS_RESC_MEM": _variable("PBS_RESC_MEM")}
    if sys.platform == "linux" and "PBS_JOBID" in os.environ:
        limits["the PBS job's limit on resident memory"] = max(psutil.Process().rlimit(psutil.RLIMIT_RSS)[0], 0)
    return limits


def _cgroup_room() -> Iterator[Grant]:
    """Yields each limit less what all the processes under it use, without the file caches that it can drop."""
    for controller, limits, usage, caches in _MEMORY_FILES:
        for folder in _cgroups(controller):
            counts = dict(pairwise(_words(folder / "memory.stat")))
            used = max(_number(folder / usage) - sum(int(counts.get(name, 0)) for name in caches), held_memory())
            for name in limits:
                if limit := _number(folder / name):
                    yield Grant(limit - used, f"the cgroup's {name}, less what it uses")


def address_limit() -> int | None:
    """Returns `ulimit -v` in bytes, if it is set. Only Linux enforces it."""
    limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0] if sys.platform == "linux" else -1
    return None if limit < 0 else int(limit)


def memory_grant(threads: int = 1) -> Grant:
    """Returns the bytes that this process may add: the least of what is free and of what each limit leaves."""
    machine, held = psutil.virtual_memory(), held_memory()
    swap = psutil.swap_memory().free if sys.platform == "linux" else 0  # Linux kills only once its swap is full.
    grants = [Grant(min(machine.available + swap, machine.total - held), "what is free"), *_cgroup_room()]
    grants += (Grant(limit - held, name) for name, limit in _scheduler_limits().items() if limit)
    if limit := address_limit():
        mapped = max(psutil.Process().memory_info().vms, held + _RESERVED_ADDRESSES + threads * _RESERVED_BY_A_THREAD)
        grants.append(Grant(limit - mapped, "ulimit -v, less the addresses that the libraries reserve"))
    return _least([Grant(max(amount, 0), source) for amount, source in grants])


def peak_memory() -> int:
    """The most bytes that this process has held in memory so far."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(peak if sys.platform == "darwin" else peak * 1024, held_memory())
