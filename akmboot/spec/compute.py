"""The keys that say where the work is done. No result depends on them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.values import choice, list_of, option, positive, section, text, whole, wrong


def _memory(value: Any, key: str) -> str:
    amount = re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(i?)B?", text(value, key), re.IGNORECASE)
    if amount is None or float(amount[1]) == 0:
        raise wrong(value, key, "an amount with its unit, such as 16GB")
    return f"{amount[1]}{amount[2].upper()}{amount[3].lower()}B"


def _line(value: Any, key: str) -> str:
    """Reads a value that goes into a batch script, where a second line would be run as a command."""
    line = text(value, key)
    if line.splitlines() != [line] or "\0" in line:
        raise ConfigError(f"{key} has a line break.", "Write it on one line. In a list, give each line an item.")
    return line


@dataclass(frozen=True)
class JobQueue:
    """Batch jobs of one worker each. From `cores` on, the names are dask-jobqueue's, and so are the defaults."""

    system: str = option(choice("slurm", "pbs"))
    jobs: int = option(whole(1, 10_000))
    cores: int = option(whole(1, 1024))
    memory: str = option(_memory)
    walltime: str | None = option(_line, None)
    queue: str | None = option(_line, None)
    account: str | None = option(_line, None)
    interface: str | None = option(_line, None)
    python: str | None = option(_line, None)
    resource_spec: str | None = option(_line, None)
    job_extra_directives: tuple[str, ...] | None = option(list_of(_line), None)
    job_script_prologue: tuple[str, ...] | None = option(list_of(_line), None)
    local_directory: str | None = option(_line, None)
    log_directory: str | None = option(_line, None)

    def __post_init__(self) -> None:
        if self.resource_spec is not None and self.system != "pbs":
            raise ConfigError("compute.scheduler.resource_spec is for PBS.", "Use job_extra_directives.")


def _scheduler(value: Any, key: str) -> str | JobQueue:
    if isinstance(value, Mapping):
        return section(JobQueue)(value, key)
    parts = re.fullmatch(r"(?:[a-z]+://)?(?:[\w.-]+|\[[\w:.%]+\]):(\d{1,5})/?", address := text(value, key).strip())
    if parts is None or int(parts[1]) > 65535:
        raise wrong(value, key, "an address such as tcp://node1:8786, or a mapping with system, jobs, cores and memory")
    return address.removesuffix("/")


@dataclass(frozen=True)
class Compute:
    threads: int | None = option(whole(1, 1024), None)
    memory_gb: float | None = option(positive, None)
    scratch: str | None = option(text, None)
    checkpoint: str | None = option(text, None)
    scheduler: str | JobQueue | None = option(_scheduler, None)
    wait_minutes: float = option(positive, 60.0)
