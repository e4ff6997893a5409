"""Long columns in parts, which stay in memory while there is room and otherwise wait on disk."""

import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar, cast

from akmboot.runtime.threads import Elsewhere, map_in_order

T = TypeVar("T")


class OnDisk(Protocol):
    def read(self) -> Any: ...


class Disk(Protocol):
    """Stands for the scratch folder."""

    folder: Path
    written: int
    """Its bytes."""

    def write(self, value: Any) -> OnDisk: ...


class _Discarded:
    def read(self) -> Any:
        raise AssertionError("The plan said that these rows would not be needed again.")


def _bytes_of(value: Any) -> int:
    """Takes arrays, polars' columns and tables, and tuples of these. An array that repeats one value has none."""
    if isinstance(value, tuple):
        return sum(map(_bytes_of, value))
    if hasattr(value, "estimated_size"):
        return int(value.estimated_size())
    return int(value.nbytes) if any(getattr(value, "strides", ())) else 0


def _has_table(value: Any) -> bool:
    return any(map(_has_table, value)) if isinstance(value, tuple) else hasattr(value, "estimated_size")


class Stored(Generic[T]):
    """Holds one value, or the place in the scratch folder that has it. Nobody may change the value."""

    __slots__ = "__weakref__", "content", "digest", "has_table", "size", "store"

    def __init__(self, value: T, store: "Store") -> None:
        self.content: tuple[T] | OnDisk = (value,)
        self.size, self.has_table, self.store, self.digest = _bytes_of(value), _has_table(value), store, ""

    @classmethod
    def of_written(cls, written: OnDisk) -> "Stored[Any]":
        stored = Stored[Any]((), Store())
        stored.content = written
        return stored

    def written(self) -> OnDisk:
        """Returns its place in the scratch folder, to which it goes now if it is still in memory."""
        self.store.write(self)
        return cast(OnDisk, self.content)

    def discard(self) -> None:
        """Frees the value now, though others still hold this. None of them may ask for it again."""
        self.store.forget(self)
        self.content = _Discarded()

    def get(self) -> T:
        return content[0] if isinstance(content := self.content, tuple) else cast(T, content.read())

    def __del__(self) -> None:
        self.store.forget(self)


class Store:
    """Keeps up to `room` bytes of values in memory, and the others in `scratch`. Without that, it keeps all."""

    def __init__(self, scratch: Disk | None = None, room: float = math.inf) -> None:
        self.scratch, self.room, self.held = scratch, room, 0
        self.workers: Elsewhere | None = None
        """Those who take the passes over its parts. They are set if they may be able to read the scratch folder."""
        self._in_memory: weakref.WeakSet[Stored[Any]] = weakref.WeakSet()
        self._lock = threading.RLock()

    def put(self, value: T) -> Stored[T]:
        stored = Stored(value, self)
        with self._lock:
            self.held += stored.size
            if self.scratch is None:
                return stored
            if self.held <= self.room or not stored.size:
                self._in_memory.add(stored)
                return stored
        self.write(stored)
        return stored

    def write(self, stored: Stored[Any]) -> None:
        if self.scratch is not None and isinstance(stored.content, tuple):
            written = self.scratch.write(stored.get())
            self.forget(stored)
            stored.content = written

    def forget(self, stored: Stored[Any]) -> None:
        if isinstance(stored.content, tuple):
            with self._lock:
                self.held -= stored.size

    def make_room(self) -> None:
        """Sends all values to the scratch folder, and all later ones too."""
        self.room = 0
        for stored in list(self._in_memory):
            self.write(stored)

    def keep(self, values: Sequence[T]) -> "Parts[T]":
        """Stores each part's value. Those that are `Computed` are worked out on the stage's threads."""
        return Parts(tuple(map_in_order(self.put, values)), self)


class ByPart(Sequence[T]):
    """Has a value for each part. It is fetched or computed whenever it is asked for, and is not held."""

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self)))


@dataclass(frozen=True)
class Parts(ByPart[T]):
    stored: tuple[Stored[T], ...]
    store: Store

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, index: Any) -> Any:
        return Parts(self.stored[index], self.store) if isinstance(index, slice) else self.stored[index].get()

    def discard(self) -> None:
        for part in self.stored:
            part.discard()

    @property
    def size(self) -> int:
        """The bytes of all parts."""
        return sum(part.size for part in self.stored)


class Computed(ByPart[T]):
    """Gives work(*values) for the values that these sequences have for a part."""

    def __init__(self, work: Callable[..., T], *sources: Sequence[Any]) -> None:
        self._work, self._sources = work, sources

    def __len__(self) -> int:
        return len(self._sources[0])

    def __getitem__(self, index: Any) -> Any:
        values = (source[index] for source in self._sources)
        return Computed(self._work, *values) if isinstance(index, slice) else self._work(*values)
