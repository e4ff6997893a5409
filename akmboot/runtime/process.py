"""Settings for a process that akmboot has to itself: the command line, or a worker. Python callers are left alone."""

import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

from akmboot.errors import DataError
from akmboot.runtime.machine import address_limit, held_memory

OUT_OF_MEMORY = DataError(
    "The run needs more memory than it was granted.",
    "Ask for more memory, set compute.scratch, lower compute.threads, or use fewer groups. "
    "Earlier results are unchanged.",
)
_SAFE_SHARE, _POLL_SECONDS = 0.97, 0.05
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MOST_ARENAS = -1, -3, -8
"""The numbers of glibc's options."""
_UNUSED_OF_NUMPY = ("f2py", "testing", "ma", "polynomial", "ctypeslib", "typing", "rec")
LIBRARY_BYTES = 270e6
"""What a run holds before it has any data."""


def size_pools(threads: int) -> None:
    """The numerical libraries size their thread pools as they load."""
    os.environ.update(POLARS_MAX_THREADS=str(threads), OMP_NUM_THREADS=str(threads), OPENBLAS_NUM_THREADS="1")


def tune_allocators() -> None:
    """Call it before the numerical libraries load. Other systems' allocators have no such options."""
    if sys.platform != "linux":
        return
    # With one heap, what a thread frees serves every other. Fresh pages are slow, so arrays come from it and return to
    # it, until `Memory.tidy` hands it back. An older glibc refuses the second threshold, and keeps the first.
    with suppress(AttributeError):  # Only glibc has it.
        for option, value in (
            (_MOST_ARENAS, 1),
            (_MMAP_THRESHOLD, 16 << 20),
            (_MMAP_THRESHOLD, 256 << 20),
            (_TRIM_THRESHOLD, 1 << 30),
        ):
            ctypes.CDLL(None).mallopt(option, value)
    if address_limit():  # Under `ulimit -v`, Arrow must not reserve gigabytes of addresses that it would never use.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    else:  # Polars would hand back the memory of the columns that were read only when it is next used.
        os.environ.setdefault("_RJEM_MALLOC_CONF", "background_thread:true,dirty_decay_ms:200,muzzy_decay_ms:0")


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Import the numerical libraries inside this."""
    # igraph would load all of pyplot if it could. None makes that import fail, which igraph expects.
    hidden = sys.modules.setdefault("matplotlib", None) is None  # type: ignore[arg-type]
    # Their objects live to the end, so the collector would only spend a second looking through them.
    gc.disable()
    try:
        # SciPy would load all of NumPy's optional parts, only to pass their names on.
        numpy = import_module("numpy")
        numpy.__all__ = [name for name in numpy.__all__ if name not in _UNUSED_OF_NUMPY]  # type: ignore[attr-defined]
        yield
    finally:
        gc.freeze()
        gc.enable()
        if hidden:
            del sys.modules["matplotlib"]


@contextmanager
def noting_interrupts() -> Iterator[list[int]]:
    """A scheduler's SIGTERM acts like Ctrl-C, so that the run tidies up. Yields the signals received."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    heeded = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, interrupt) for number in heeded}
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def memory_guard(ceiling: float) -> Iterator[None]:
    """If the estimate of the memory was too low, end with a message just before the system would end us with none."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_POLL_SECONDS):
            if held_memory() > _SAFE_SHARE * ceiling:
                os.write(2, f"\nError: {OUT_OF_MEMORY}\n".encode())
                os._exit(OUT_OF_MEMORY.status)  # Kernels cannot be interrupted, and result files are safe from a kill.

    guard = threading.Thread(target=watch, daemon=True)
    guard.start()
    try:
        yield
    finally:
        done.set()
        guard.join()
