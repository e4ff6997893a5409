"""The run's stages, and what they may use. Only the pipeline holds all of it; a stage gets the part that it needs."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from akmboot.runtime.machine import memory_grant, peak_memory, thread_grant
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Display, Messages
from akmboot.runtime.threads import granting
from akmboot.runtime.work import Work

STAGES = ("read", "sample", "fit", "covariance", "correction", "inference", "results")


class Stopped(Exception):
    """The run has finished the last stage that was asked for."""


class Runtime:
    def __init__(self, threads: int = 1, messages: Messages | None = None, memory: Memory | None = None) -> None:
        self.threads = threads
        self.messages = messages or Messages()
        self.memory = memory or Memory()
        self.work = Work(self.messages, self.memory)
        self.until = STAGES[-1]
        self.stages: dict[str, dict[str, float]] = {}
        """Each stage's time and peak of memory, for run.json."""

    @classmethod
    def granted(cls, threads: int | None, memory_gb: float | None, display: Display | None = None) -> "Runtime":
        """Returns one with these threads and this memory, or with what the machine or the batch job grants."""
        threads = threads or thread_grant().amount
        if memory_gb is not None:
            return cls(threads, Messages(display), Memory(memory_gb * 1e9))
        grant = memory_grant(threads)
        return cls(threads, Messages(display), Memory(grant.amount, grant.source))

    @classmethod
    def silent(cls, threads: int = 1) -> "Runtime":
        """Returns one for a run within a run, whose warnings are not about the results."""
        return cls(threads, Messages.silent())

    def reaches(self, stage: str) -> bool:
        return stage not in STAGES[STAGES.index(self.until) + 1 :]

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Grants a stage the threads and times it. Raises Stopped if the run was to end before it."""
        if not self.reaches(name):
            raise Stopped
        self.messages.display.started(name)
        began = time.perf_counter()
        with granting(self.threads), self.messages.gathered():
            yield
        seconds = time.perf_counter() - began
        self.work.forget_shared()
        self.memory.tidy()
        earlier = self.stages.get(name, {}).get("seconds", 0.0)
        self.stages[name] = {"seconds": round(earlier + seconds, 3), "peak_memory_mb": round(peak_memory() / 1e6, 1)}
        self.messages.display.finished(name, seconds)
