"""Work on threads, with results in a fixed order. Pools inside pools stay within the run's own number of threads."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")

_LEAST_STRETCH, _MOST_STRETCHES = 150_000, 64

_share: ContextVar[float] = ContextVar("share", default=math.inf)
"""The threads that the work on this thread may use."""


def _available(threads: int | None) -> int:
    """Without a number, it is the share of the stage or block that this thread is in. Outside a stage that is one."""
    share = _share.get()
    return int(min(threads, share)) if threads else 1 if share == math.inf else int(share)


@contextmanager
def granting(threads: int) -> Iterator[None]:
    token = _share.set(_available(threads))
    try:
        yield
    finally:
        _share.reset(token)


def _within(share: int, work: Callable[..., T], *arguments: Any) -> T:
    with granting(share):
        return work(*arguments)


def on_threads(work: Callable[[int], T], indexes: range, threads: int | None = None) -> Generator[T, None, None]:
    """Yields work(index) for each index in turn, so that sums over the results do not depend on the threads."""
    from akmboot.runtime.buffers import Spare, recycling  # NumPy must not load before the threads are set.

    spare: Spare = {}

    def thrifty(block: int) -> T:
        with recycling(spare):
            return work(block)

    threads = _available(threads)
    job, busy = thrifty if len(indexes) > threads else work, min(threads, len(indexes))
    if busy <= 1:
        yield from map(job, indexes)
        return
    pool = ThreadPoolExecutor(busy)
    pending: deque[Future[T]] = deque()
    try:
        for block in indexes:
            pending.append(pool.submit(_within, threads // busy, job, block))
            # One spare block keeps the threads busy; more would only hold results in memory.
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def each(values: Sequence[T]) -> Iterator[T]:
    """Yields the values in order. If they are computed or fetched on demand, the stage's threads do that."""
    return on_threads(values.__getitem__, range(len(values)))


def for_each(work: Callable[..., T], *sources: Sequence[Any]) -> list[T]:
    """Returns work(*values) for the values that these sequences have for each part, using the stage's threads."""
    return list(on_threads(lambda index: work(*(source[index] for source in sources)), range(len(sources[0]))))


def in_stretches(work: Callable[[int, int], T], count: int) -> list[T]:
    """Returns work(first, end) for stretches that cover `count` items, using the stage's threads.

    The stretches depend on `count` alone, so sums over them do not depend on the threads.
    """
    n_stretches = min(1 << (count // _LEAST_STRETCH // 2).bit_length(), _MOST_STRETCHES)  # Powers of 2 share evenly.
    edges = [count * place // n_stretches for place in range(n_stretches + 1)]
    if (threads := min(_available(None), n_stretches)) == 1:
        return list(map(work, edges, edges[1:]))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda *ends: _within(1, work, *ends), edges, edges[1:]))


def both(first: Callable[[], T], second: Callable[[], U], threads: int | None = None) -> tuple[T, U]:
    """Returns the results of two independent jobs, which run side by side if there are threads for it."""
    if _available(threads) == 1:
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(_within, 1, second)
        return first(), other.result()
