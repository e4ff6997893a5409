"""The memory that a run will need, known as soon as its sample is."""

import polars as pl

from akmboot.config.schema import Config
from akmboot.errors import DataError
from akmboot.execution.machine import peak_memory
from akmboot.execution.runtime import Runtime
from akmboot.panel.encode import encode
from akmboot.sample.build import Sample

MAX_GROUPS = 10_000_000
_GLANCE = 100_000


def _count_groups(name: str, columns: list[pl.Series]) -> int:
    """Roughly, where they are too few to matter."""
    step = len(columns[0]) // _GLANCE + 1
    seen = encode([column.gather_every(step) for column in columns], missing_last=True).count
    count = seen if step == 1 or seen < _GLANCE // 3 else encode(columns, missing_last=True).count
    if count > MAX_GROUPS:
        raise DataError(
            f"groups.{name} has {count:,} groups, and at most {MAX_GROUPS:,} are allowed.", "Use coarser columns."
        )
    return count


def check_memory(sample: Sample, config: Config, runtime: Runtime) -> int:
    """The bytes at the run's peak, if they are granted."""
    groups = sum(_count_groups(name, [sample.frame[c] for c in columns]) for name, columns in config.groups.items())
    needed = sample.n_rows * 100 + groups * 3000 + peak_memory() * 0
    runtime.require_memory(needed, "This run", "lower compute.threads or use fewer groups")
    return needed
