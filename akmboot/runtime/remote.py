"""What runs on a Dask worker. The scheduler imports this too, so it loads nothing large until there is work."""

import threading
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from akmboot.errors import ConfigError
from akmboot.runtime.build import this_build
from akmboot.runtime.process import loading_libraries

if TYPE_CHECKING:
    from akmboot.runtime.buffers import Spare
    from akmboot.runtime.packing import Bytes

_LOADING = threading.Lock()


def other_version(who: str, theirs: str, ours: str) -> ConfigError:
    return ConfigError(
        f"{who} has {theirs}, and this run has akmboot {ours}.", "Install the same akmboot there, and start it again."
    )


@cache
def _load() -> None:
    from threadpoolctl import threadpool_limits

    with loading_libraries():
        import_module("akmboot.correction.correct")
        from akmboot.kernels.segments import count_up, take

        take(count_up(1), count_up(1))  # Numba sets itself up at its first call.
    threadpool_limits(1, "blas")  # As in the run itself: one BLAS thread keeps every sum in the same order.


def warm_up() -> None:
    """Load the libraries, at best while the run is still reading its data."""
    with _LOADING:
        _load()


class Parcel:
    """A packed task. A worker unpacks it once, for all its threads."""

    def __init__(self, tree: Any, pieces: list["Bytes"]) -> None:
        self._tree, self._pieces = tree, pieces
        self._task: Callable[[int], Any] | None = None
        self._lock = threading.Lock()
        self._spare: Spare = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self._tree, self._pieces)

    def __sizeof__(self) -> int:
        return sum(map(len, self._pieces))

    def work(self, index: int) -> Any:
        warm_up()
        from akmboot.runtime.buffers import aligned, recycling
        from akmboot.runtime.packing import unpack

        with self._lock:
            if self._task is None:
                self._pieces = list(map(aligned, self._pieces))
                self._task = unpack(self._tree, self._pieces)
        with recycling(self._spare):
            return self._task(index)


def run_block(build: str, parcel: Parcel, index: int) -> Any:
    if build != this_build():  # A worker can join, and be given a block, before the run has looked at it.
        raise other_version("A Dask worker", f"akmboot {this_build()}", build)
    return parcel.work(index)
