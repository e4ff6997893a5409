"""What the machine, or the batch job's share of it, grants."""

import math
import os
import sys
from pathlib import Path

import psutil

_SCHEDULER_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN")
_CGROUP_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def granted_threads() -> int:
    """The smallest of the CPU affinity, the scheduler's grant and the cgroup's quota."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [int(value) for name in _SCHEDULER_VARIABLES if (value := os.environ.get(name, "")).isdecimal()]
    try:
        quota, period = _CGROUP_QUOTA.read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        pass  # No cgroup, or one whose quota reads "max".
    return max(min(limits), 1)


def peak_memory() -> int:
    """The most bytes that this process has held in memory so far."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(peak if sys.platform == "darwin" else peak * 1024, psutil.Process().memory_info().rss)
