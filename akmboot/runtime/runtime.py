"""The one object through which stages reach threads, workers, checkpoints and the user."""

import logging
import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar, cast

from akmboot.errors import AkmbootError, DataError, about_models
from akmboot.runtime.machine import held_memory, memory_grant, peak_memory, return_free_memory, thread_grant
from akmboot.runtime.parts import Store
from akmboot.runtime.threads import both, granting, on_threads
from akmboot.spec.compute import STAGES, Compute

if TYPE_CHECKING:  # These load NumPy, which must wait until the threads are set.
    from akmboot.runtime.checkpoints import Checkpoints
    from akmboot.runtime.cluster import Workers

T = TypeVar("T")
U = TypeVar("U")
Arrays = TypeVar("Arrays", bound=tuple[Any, ...])

_LONG_STAGE = 0.5
"""Seconds. A shorter stage has little memory to give back."""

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


class Stopped(Exception):
    """The run has finished the last stage that was asked for."""


def add_arrays(total: Arrays | None, part: Arrays) -> Arrays:
    """Adds up tuples of arrays in place, for `Runtime.total`."""
    for so_far, more in zip(total or (), part, strict=False):
        so_far += more
    return total or part


class Runtime:
    """Runs blocks of work, reuses what is saved, and keeps the timings and warnings for run.json."""

    def __init__(self, threads: int = 1, display: Display | None = None, memory: float = math.inf) -> None:
        self.threads = threads
        self.memory = memory
        """The bytes that the run may add to what the process held before it."""
        self.memory_source = "compute.memory_gb"
        self.ceiling = memory if memory == math.inf else memory + held_memory()
        self.display = display or Display()
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.stages: dict[str, dict[str, float]] = {}
        self.until = STAGES[-1]
        self.store = Store()
        self.checkpoints: Checkpoints | None = None
        self.workers: Workers | None = None
        self.reused: dict[str, Any] = {"stages": [], "blocks": {}, "models": {}}
        self.shares: dict[str, list[str]] = {}
        """By model, the work that it took from an earlier one."""
        self._began = math.inf
        self._model: str | None = None
        self._shared: dict[tuple[str, str], Any] = {}
        self._said: list[tuple[bool, str, str | None]] = []
        """Every warning (true) and note, with the model that it is about, and with repeats."""
        self._waiting: dict[tuple[bool, str], dict[str, None]] | None = None
        """During a stage, the models that have each message. It is shown once for all, when the stage ends."""

    @classmethod
    def granted(cls, compute: Compute, display: Display | None = None) -> "Runtime":
        threads = compute.threads or thread_grant().amount
        if compute.memory_gb is not None:
            return cls(threads, display, compute.memory_gb * 1e9)
        grant = memory_grant(threads)
        runtime = cls(threads, display, grant.amount)
        runtime.memory_source = grant.source
        return runtime

    @classmethod
    def silent(cls, threads: int = 1) -> "Runtime":
        """For side computations, whose warnings are not about the run's results."""
        return cls(threads, _Silence())

    def muted(self) -> "Runtime":
        """A silent runtime with this one's threads, checkpoints and workers."""
        other = Runtime.silent(self.threads)
        other.store, other.checkpoints, other.workers = self.store, self.checkpoints, self.workers
        return other

    @contextmanager
    def in_model(self, name: str | None) -> Iterator[None]:
        """Inside this, warnings, notes and errors name the model, if it has a name."""
        before, self._model = self._model, name
        try:
            yield
        except AkmbootError as error:
            raise (error if name is None else error.within(f"Model {name}")) from None
        finally:
            self._model = before

    def _say(self, message: str, is_warning: bool, model: str | None) -> None:
        self._said.append((is_warning, message, model))
        if model is not None and self._waiting is not None:
            self._waiting.setdefault((is_warning, message), {})[model] = None
        else:
            self._show(message if model is None else about_models([model], message), is_warning)

    def _show(self, message: str, is_warning: bool) -> None:
        said, show = (self.warnings, self.display.warning) if is_warning else (self.notes, self.display.note)
        if message not in said:
            said.append(message)
            show(message)

    def warn(self, message: str) -> None:
        self._say(message, True, self._model)

    def note(self, message: str) -> None:
        """Says something about how to read the results that needs no action."""
        self._say(message, False, self._model)

    def require_memory(self, needed: float, task: str, alternative: str, purpose: str = "") -> None:
        if needed > self.memory:
            raise DataError(
                f"{task} needs about {needed / 1e9:,.2f} GB of memory{purpose}, and {self.memory / 1e9:,.2f} GB are "
                f"granted (from {self.memory_source}).",
                f"Ask for more memory, or {alternative}."
                + " If the grant is misjudged, set compute.memory_gb." * (self.memory_source != "compute.memory_gb"),
            )

    def reaches(self, stage: str) -> bool:
        return stage not in STAGES[STAGES.index(self.until) + 1 :]

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if not self.reaches(name):
            raise Stopped
        self.display.started(name)
        self._began = time.perf_counter()
        with granting(self.threads), self._gathering_messages():
            yield
        seconds = time.perf_counter() - self._began
        self._shared.clear()
        self._tidy()
        earlier = self.stages.get(name, {}).get("seconds", 0.0)
        self.stages[name] = {"seconds": round(earlier + seconds, 3), "peak_memory_mb": round(peak_memory() / 1e6, 1)}
        self.display.finished(name, seconds)

    @contextmanager
    def _gathering_messages(self) -> Iterator[None]:
        waiting: dict[tuple[bool, str], dict[str, None]] = {}
        self._waiting = waiting
        try:
            yield
        finally:
            self._waiting = None
            for (is_warning, message), models in waiting.items():
                self._show(about_models(list(models), message), is_warning)

    def _tidy(self) -> None:
        if time.perf_counter() - self._began > _LONG_STAGE:
            return_free_memory()

    def shared(self, name: str, depends_on: Any, compute: Callable[[], T]) -> T:
        """Returns compute(), or what an earlier model of this stage got from the same input. It must say nothing."""
        if self._model is None:
            return compute()
        from akmboot.runtime.packing import fingerprint

        if (key := (name, fingerprint(depends_on))) in self._shared:
            self.shares.setdefault(self._model, []).append(name)
        else:
            self._shared[key] = compute()
        return cast(T, self._shared[key])

    def kept(self, name: str, depends_on: Any, compute: Callable[[], T]) -> T:
        """compute(), or its checkpoint with its warnings. `depends_on` must hold all that can change either."""
        if self.checkpoints is None:
            return compute()
        entry, prefix = self.checkpoints.name_for(name, depends_on), f"Model {self._model}: " * bool(self._model)
        if (saved := self.checkpoints.load(entry, self.store)) is None:
            first = len(self._said)
            value = compute()
            self.checkpoints.save(entry, (value, self._said[first:]))
            return value
        self.display.note(f"{prefix}{name}: taken from its checkpoint")
        lists = [self.reused["stages"], *([self.reused["models"].setdefault(self._model, [])] if prefix else [])]
        for stages in (stages for stages in lists if name not in stages):
            stages.append(name)
        for is_warning, message, model in saved[1]:
            # Models with the same input share a checkpoint. Only that of reading speaks of several.
            self._say(message, is_warning, model if name == "read" else self._model)
        return cast(T, saved[0])

    def total(self, name: str, task: Callable[[int], Any], count: int, add: Callable[..., T], parts: int = 1) -> T:
        """Starting from None, add(total, *results) for `count` blocks in order. Each is `parts` calls of `task`.

        This is the work that is resumed and that goes to Dask's workers. For either, `task` must be a record that
        `packing` can take apart: its content is all that identifies it.
        """
        self._tidy()  # The blocks are too large to use what the shards' passes have freed.
        tally = self.checkpoints and self.checkpoints.tally(name, task, count)
        first, total = tally.resume() if tally else (0, None)
        if first:
            self.display.note(f"{name}: {first:,} of {count:,} blocks taken from their checkpoint")
            self.reused["blocks"][name] = self.reused["blocks"].get(name, 0) + first
        indexes = range(first * parts, count * parts)
        in_order = self.workers.in_order if self.workers and count - first > 1 else self._on_threads
        with closing(in_order(task, indexes)) as results:
            for done in range(first + 1, count + 1):
                total = add(total, *islice(results, parts))
                if tally:
                    tally.record(done, total)
                self.display.advanced(done - first, count - first)
        return cast(T, total)

    def blocks(self, work: Callable[[int], T], count: int) -> Iterator[T]:
        """Yield work(0), work(1), … in that order, so that sums over them do not depend on the threads."""
        with closing(self._on_threads(work, range(count))) as results:
            for done in range(1, count + 1):
                yield next(results)  # Held under no name here, so that the caller can free it.
                self.display.advanced(done, count)

    def both(self, first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
        return both(first, second, self.threads)

    def _on_threads(self, work: Callable[[int], T], indexes: range) -> Generator[T, None, None]:
        return on_threads(work, indexes, self.threads)
