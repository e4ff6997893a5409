"""Aligned arrays whose memory is used again from one block of draws to the next.

The system hands out large arrays as fresh pages, which it must first map and clear. On a large panel that costs
about as much as filling them.
"""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

CACHE_LINE = 64
_WORTH_KEEPING = 1 << 20

Spare = dict[int, list[NDArray[np.uint8]]]
"""Unused memory, by size."""

_spare: ContextVar[Spare | None] = ContextVar("spare", default=None)


@contextmanager
def recycling(spare: Spare) -> Iterator[None]:
    """Inside this, `allocate` takes memory from `spare`, to which it returns when its array is no longer used."""
    token = _spare.set(spare)
    try:
        yield
    finally:
        _spare.reset(token)


def spare_memory() -> Spare | None:
    return _spare.get()


def allocate(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An array that starts on a cache line, with any content."""
    size, spare = math.prod(shape) * np.dtype(dtype).itemsize, _spare.get()
    if spare is None or size < _WORTH_KEEPING:
        raw = np.empty(size + CACHE_LINE, np.uint8)
    else:
        try:
            memory = spare.setdefault(size, []).pop()
        except IndexError:
            memory = np.empty(size + CACHE_LINE, np.uint8)
        # Every view of `raw` keeps `raw` alive, since it is not itself a view of an array.
        raw = np.frombuffer(memory.data, np.uint8)
        weakref.finalize(raw, spare[size].append, memory)
    skip = -raw.__array_interface__["data"][0] % CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def aligned(content: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """These bytes, where any type can be read from them and written."""
    if content.flags.writeable and content.ctypes.data % 8 == 0:
        return content
    copy = allocate(content.shape, np.uint8)
    copy[:] = content
    return copy
