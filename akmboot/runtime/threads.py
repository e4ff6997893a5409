"""The one map over shards or draws, with results in a fixed order, on threads or on Dask's workers.

Pools inside pools stay within the run's own number of threads.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Protocol, TypeVar

T = TypeVar("T")
U = TypeVar("U")

_LEAST_STRETCH, _MOST_STRETCHES = 150_000, 64

_share: ContextVar[float] = ContextVar("share", default=math.inf)
"""The threads that the work on this thread may use."""


_idle_pools: dict[int, list[ThreadPoolExecutor]] = {}
"""By their number of threads. To start a thread takes as long as a short pass, so pools are used again."""
if hasattr(os, "register_at_fork"):  # A forked process has none of their threads.
    os.register_at_fork(after_in_child=_idle_pools.clear)


class Elsewhere(Protocol):
    """Stands for Dask's workers."""

    def in_order(self, task: Callable[[int], T], count: int) -> Generator[T, None, None]:
        """Yields task(0), task(1), … It may end early, if the task needs what the workers cannot read."""


def available_threads() -> int:
    """Returns the share of the stage or the block that this thread is in. Outside a stage that is one."""
    share = _share.get()
    return 1 if share == math.inf else int(share)


@contextmanager
def granting(threads: int) -> Iterator[None]:
    token = _share.set(min(threads, _share.get()))
    try:
        yield
    finally:
        _share.reset(token)


@contextmanager
def _pool() -> Iterator[tuple[ThreadPoolExecutor, deque[Future[Any]]]]:
    """Yields up to the available threads, and a queue for their jobs. Those left in it are cancelled or waited for."""
    size = available_threads()
    idle, pending = _idle_pools.setdefault(size, []), deque[Future[Any]]()
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(size)
    try:
        yield pool, pending
    finally:
        wait([job for job in pending if not job.cancel()])
        idle.append(pool)


def _within(share: int, work: Callable[..., T], *arguments: Any) -> T:
    with granting(share):
        return work(*arguments)


def _on_threads(task: Callable[[int], T], indexes: range) -> Iterator[T]:
    from akmboot.runtime.buffers import recycling, spare_memory  # NumPy must not load before the threads are set.

    lasting = spare_memory()
    spare = {} if lasting is None else lasting

    def thrifty(index: int) -> T:
        with recycling(spare):
            return task(index)

    threads = available_threads()
    job = thrifty if len(indexes) > threads or lasting is not None else task
    if (busy := min(threads, len(indexes))) <= 1:
        yield from map(job, indexes)
        return
    with _pool() as (pool, pending):
        for index in indexes:
            pending.append(pool.submit(_within, threads // busy, job, index))
            # One spare block keeps the threads busy; more would only hold results in memory.
            if len(pending) > threads:
                yield _next_result(pending)
        while pending:
            yield _next_result(pending)


def _next_result(pending: deque[Future[T]]) -> T:
    pending[0].result()  # It stays in the queue until it is done, in case the wait is interrupted.
    return pending.popleft().result()


def _work_on(work: Callable[..., T], sources: tuple[Sequence[Any], ...], index: int) -> T:
    return work(*(source[index] for source in sources))


def map_in_order(
    work: Callable[..., T], *sources: Sequence[Any], on: Elsewhere | None = None
) -> Generator[T, None, None]:
    """Yields work(*values) for the values that the sources have at each place, in their order.

    So sums over the results depend on neither threads nor workers. A source may fetch or compute its values on
    demand, which is then part of the work. To run `on` Dask's workers, the work must change nothing else, and must not
    use the input's columns, which workers never get.
    """
    task, count, done = partial(_work_on, work, sources), len(sources[0]), 0
    if on is not None and count > 1:
        with closing(on.in_order(task, count)) as results:
            for result in results:
                done += 1
                yield result
                del result  # The caller may want to free it before the next comes.
    yield from _on_threads(task, range(done, count))


def for_each(work: Callable[..., T], *sources: Sequence[Any]) -> list[T]:
    """Returns all results of `map_in_order` on the stage's threads."""
    return list(map_in_order(work, *sources))


def fetched(values: Sequence[T]) -> Iterator[T]:
    """Yields values that are computed or read from the scratch folder on demand, using the stage's threads."""
    return map_in_order(lambda value: value, values)


def in_stretches(work: Callable[[int, int], T], count: int, cost: int = 1) -> list[T]:
    """Returns work(first, end) for stretches that cover `count` items, using the stage's threads.

    An item takes as long as `cost` numbers. The stretches depend on these two alone, so sums over them do not depend on
    the threads.
    """
    n_stretches = min(1 << (count * cost // _LEAST_STRETCH // 2).bit_length(), _MOST_STRETCHES)  # These share evenly.
    edges = [count * place // n_stretches for place in range(n_stretches + 1)]
    if (threads := min(available_threads(), n_stretches)) == 1:
        return list(map(work, edges, edges[1:]))
    places, results = iter(range(n_stretches)), dict[int, T]()

    def take_stretches() -> None:
        for place in places:
            results[place] = work(edges[place], edges[place + 1])

    with _pool() as (pool, pending):
        pending += (pool.submit(_within, 1, take_stretches) for _ in range(threads - 1))
        _within(1, take_stretches)
        for helper in pending:
            helper.result()
    return [results[place] for place in range(n_stretches)]


def both(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """Returns the results of two independent jobs, which run side by side if there are threads for it."""
    if available_threads() == 1:
        return first(), second()
    with _pool() as (pool, pending):
        pending.append(other := pool.submit(_within, 1, second))
        return first(), other.result()
