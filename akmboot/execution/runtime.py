"""The one object through which stages reach threads and the user."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import TypeVar

from akmboot.config.schema import Compute
from akmboot.errors import DataError
from akmboot.execution.machine import granted_memory, granted_threads, held_memory, peak_memory

T = TypeVar("T")
U = TypeVar("U")

_log = logging.getLogger("akmboot")


class Display:
    """Receives a run's events. This one passes them to the `akmboot` logger; the command line draws them."""

    def started(self, stage: str) -> None:
        pass

    def advanced(self, done: int, total: int) -> None:
        pass

    def finished(self, stage: str, seconds: float) -> None:
        self.note(f"{stage}: done in {seconds:.1f} s")

    def note(self, message: str) -> None:
        _log.info(message)

    def warning(self, message: str) -> None:
        _log.warning(message)


class _Silence(Display):
    def note(self, message: str) -> None:
        pass

    def warning(self, message: str) -> None:
        pass


class Runtime:
    """Runs blocks of work on threads, and keeps the timings and warnings for run.json."""

    def __init__(self, threads: int = 1, display: Display | None = None, memory: float = math.inf) -> None:
        self.threads = threads
        self.memory = memory
        """The bytes that the run may add to what the process held before it."""
        self.ceiling = memory if memory == math.inf else memory + held_memory()
        self.display = display or Display()
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.stages: dict[str, dict[str, float]] = {}

    @classmethod
    def granted(cls, compute: Compute, display: Display | None = None) -> "Runtime":
        memory = granted_memory() if compute.memory_gb is None else compute.memory_gb * 1e9
        return cls(compute.threads or granted_threads(), display, memory)

    @classmethod
    def silent(cls, threads: int = 1) -> "Runtime":
        """For side computations, whose warnings are not about the run's results."""
        return cls(threads, _Silence())

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.display.warning(message)

    def note(self, message: str) -> None:
        """Something about how to read the results that needs no action."""
        if message not in self.notes:
            self.notes.append(message)
            self.display.note(message)

    def require_memory(self, needed: float, task: str, alternative: str) -> None:
        if needed > self.memory:
            raise DataError(
                f"{task} needs about {needed / 1e9:,.2f} GB of memory, and {self.memory / 1e9:,.2f} GB are granted.",
                f"Ask for more memory, or {alternative}. If the grant is misjudged, set compute.memory_gb.",
            )

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.display.started(name)
        start = time.perf_counter()
        yield
        seconds = time.perf_counter() - start
        earlier = self.stages.get(name, {}).get("seconds", 0.0)
        self.stages[name] = {"seconds": round(earlier + seconds, 3), "peak_memory_mb": round(peak_memory() / 1e6, 1)}
        self.display.finished(name, seconds)

    def blocks(self, work: Callable[[int], T], count: int) -> Iterator[T]:
        """Yield work(0), work(1), … in that order, so that sums over them do not depend on the threads."""
        from akmboot.kernels.buffers import Spare, recycling  # NumPy must not load before the threads are set.

        spare: Spare = {}

        def thrifty(block: int) -> T:
            with recycling(spare):
                return work(block)

        with closing(self._in_order(thrifty if count > self.threads else work, count)) as results:
            for done in range(1, count + 1):
                yield next(results)  # Held under no name here, so that the caller can free it.
                self.display.advanced(done, count)

    def both(self, first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
        """Two independent jobs, side by side if there are threads for it."""
        if self.threads == 1:
            return first(), second()
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(second)
            return first(), other.result()

    def _in_order(self, work: Callable[[int], T], count: int) -> Generator[T, None, None]:
        if min(self.threads, count) <= 1:
            yield from map(work, range(count))
            return
        pool = ThreadPoolExecutor(self.threads)
        pending: deque[Future[T]] = deque()
        try:
            for block in range(count):
                pending.append(pool.submit(work, block))
                # One spare block keeps the threads busy; more would only hold results in memory.
                if len(pending) > self.threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
