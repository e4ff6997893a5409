"""What runs on a Dask worker. The scheduler imports this too, so it loads nothing large until there is work."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from akmboot.errors import ConfigError
from akmboot.runtime.build import this_build

if TYPE_CHECKING:
    from akmboot.runtime.buffers import Spare
    from akmboot.runtime.serializer import Packed


def other_version(who: str, theirs: str, ours: str) -> ConfigError:
    return ConfigError(
        f"{who} has {theirs}, and this run has akmboot {ours}.", "Install the same akmboot there, and start it again."
    )


class Parcel:
    """Holds a packed task. A worker unpacks it once, for all its threads."""

    def __init__(self, packed: "Packed") -> None:
        self._pieces = packed
        self._task: Callable[[int], Any] | None = None
        self._lock = threading.Lock()
        self._spare: Spare = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self._pieces,)

    def __sizeof__(self) -> int:
        return sum(map(len, self._pieces))

    def work(self, index: int) -> Any:
        from akmboot.runtime.buffers import aligned, recycling
        from akmboot.runtime.serializer import unpack_task

        with self._lock:
            if self._task is None:
                self._pieces = list(map(aligned, self._pieces))
                self._task = unpack_task(self._pieces)
        with recycling(self._spare):
            return self._task(index)


def run_block(build: str, warm_up: Callable[[], None], parcel: Parcel, index: int) -> Any:
    if build != this_build():  # A worker can join, and be given a block, before the run has looked at it.
        raise other_version("A Dask worker", f"akmboot {this_build()}", build)
    warm_up()
    return parcel.work(index)
