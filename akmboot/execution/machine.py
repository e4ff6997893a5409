"""What the machine, or the batch job's share of it, grants."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_THREAD_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN")
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MEBIBYTE = 2**20


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _cgroup_settings(controller: str, name: str) -> Iterator[list[int]]:
    """A file's numbers in this process's cgroup and in each above it. Version 2 has no controller names."""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                for folder in (own, *own.parents):
                    with suppress(OSError, ValueError):  # No such file, or one that reads "max".
                        yield list(map(int, (_CGROUPS / controller / folder / name).read_bytes().split()))


def granted_threads() -> int:
    """The smallest of the CPU affinity, the scheduler's grant and the cgroup's quota."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += filter(None, map(_variable, _THREAD_VARIABLES))
    limits += (math.ceil(quota / period) for quota, period in _cgroup_settings("", "cpu.max"))
    # Version 1 keeps the two apart, and writes -1 for no quota.
    quotas, periods = (_cgroup_settings("cpu", f"cpu.cfs_{part}_us") for part in ("quota", "period"))
    limits += (math.ceil(quota / period) for (quota,), (period,) in zip(quotas, periods, strict=False) if quota > 0)
    return max(min(limits), 1)


def held_memory() -> int:
    """Without the pages of mapped files, which the system can take back."""
    memory = psutil.Process().memory_info()
    return int(memory.rss - getattr(memory, "shared", 0))


def _pbs_memory() -> Iterator[int]:
    """PBS passes a job's `mem` on as the limit of its resident memory. Some sites also set a variable, in bytes."""
    yield _variable("PBS_RESC_MEM")
    if sys.platform == "linux" and "PBS_JOBID" in os.environ:
        yield max(psutil.Process().rlimit(psutil.RLIMIT_RSS)[0], 0)


def granted_memory() -> int:
    """The bytes that this process may add: the least of what is free, the scheduler's grant and the cgroup's limit."""
    cpus = _variable("SLURM_CPUS_ON_NODE") or 1
    limits = [_MEBIBYTE * (_variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * cpus)]
    limits += _pbs_memory()
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += (limit for (limit,) in _cgroup_settings(controller, name))
    machine = psutil.virtual_memory()
    # Windows and macOS make room by paging others out; Linux kills once its swap is full.
    free = machine.available + psutil.swap_memory().free if sys.platform == "linux" else machine.total
    return int(min(free, *(limit - held_memory() for limit in (machine.total, *limits) if limit)))


def peak_memory() -> int:
    """The most bytes that this process has held in memory so far."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(peak if sys.platform == "darwin" else peak * 1024, held_memory())
