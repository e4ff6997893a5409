"""Blocks as tasks on Dask's workers. Dask places them, and redoes those of a worker that is lost."""

import logging
import secrets
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from akmboot.errors import AkmbootError, ConfigError, DataError, missing_extra
from akmboot.runtime.build import this_build
from akmboot.runtime.jobqueue import submitted
from akmboot.runtime.messages import Display
from akmboot.runtime.remote import Parcel, other_version, run_block
from akmboot.runtime.scratch import NotShared
from akmboot.runtime.serializer import pack_for_workers

T = TypeVar("T")

CONNECT_SECONDS = 10.0
_POLL_SECONDS = 1.0
_BLOCKS_PER_THREAD = 3
"""Enough to keep a worker busy while its results are fetched. More would only hold results in its memory."""
_MAX_SETBACKS = 5
_AGAIN = "With compute.checkpoint, the next run goes on from the finished blocks."


class Workers:
    def __init__(self, client: Any, wait_minutes: float, warm_up: Callable[[], None], display: Display) -> None:
        """`warm_up` readies a worker's process. It is called before each block, and must be quick after the first."""
        self._warm_up = warm_up
        self._can_read_scratch = True
        self._client, self._wait_minutes, self._display = client, wait_minutes, display
        self._present: set[str] = set()
        self._once_paused: set[str] = set()
        self._warming: list[Any] = []
        self.seen: dict[str, int] = {}
        """The threads of each worker that was ever there."""
        self.passes = 0
        """How many passes over the shards the workers have taken."""

    def describe(self) -> dict[str, int]:
        return {"workers": len(self.seen), "threads": sum(self.seen.values()), "shard_passes": self.passes}

    def threads(self) -> int:
        """Those that are there now. Checks each new worker's version."""
        now: dict[str, int] = self._client.nthreads()
        if lost := self._present.difference(now):
            self._display.warning(f"Dask workers lost: {len(lost):,}. Their unfinished blocks are done again.")
        self._present = set(now)
        new = [address for address in now if address not in self.seen]
        for address, build in (self._client.run(this_build, workers=new, on_error="return") if new else {}).items():
            if isinstance(build, OSError):  # Gone already.
                continue
            if build != this_build():
                theirs = f"akmboot {build}" if isinstance(build, str) else "no akmboot, or an older one"
                raise other_version(f"The Dask worker {address}", theirs, this_build())
            self.seen[address] = now[address]
            self._warming.append(self._client.submit(self._warm_up, workers=[address], pure=False))
        return sum(now.values())

    def _paused(self) -> list[str]:
        """Returns the workers that Dask has paused because their memory is nearly full. They start no block."""
        workers = self._client.sync(self._client.scheduler.identity)["workers"]
        paused = [address for address, worker in workers.items() if worker["status"] == "paused"]
        if new := set(paused) - self._once_paused:
            self._once_paused |= new
            self._display.warning(
                f"Dask workers paused for want of memory: {len(paused):,} of {len(workers):,}. Their blocks go to the "
                "others, or wait. Give each worker more memory or fewer threads."
            )
        return paused

    def _wait_for_one(self) -> None:
        """Returns once a worker is there and not paused."""
        deadline, has_waited = time.monotonic() + 60 * self._wait_minutes, False
        while not self.threads() or self._present.issubset(self._paused()):
            if not has_waited:
                self._display.note(f"Waiting up to {self._wait_minutes:g} minutes for a Dask worker.")
            if time.monotonic() > deadline and self._present:
                raise DataError(
                    f"Every Dask worker has been paused for want of memory for {self._wait_minutes:g} minutes.",
                    f"Give each worker more memory or fewer threads. {_AGAIN}",
                )
            if time.monotonic() > deadline:
                raise AkmbootError(
                    f"No Dask worker came within {self._wait_minutes:g} minutes.",
                    f"Look at the queue and at the workers' logs, or raise compute.wait_minutes. {_AGAIN}",
                )
            has_waited = True
            time.sleep(_POLL_SECONDS / 4)

    def _results(self, parcel: Parcel, waiting: deque[int]) -> Iterator[Any]:
        """Takes each block off `waiting` once its result is in hand."""
        self._wait_for_one()
        sent = self._client.scatter(parcel, broadcast=True, hash=False)
        series, pending = f"block-{secrets.token_hex(8)}", deque[Any]()

        def submit(index: int) -> Any:
            key = series, index, secrets.token_hex(4)
            return self._client.submit(run_block, this_build(), self._warm_up, sent, index, key=key, priority=-index)

        while waiting:
            wanted = min(len(waiting), _BLOCKS_PER_THREAD * max(self.threads(), 1))
            pending.extend([submit(waiting[place]) for place in range(len(pending), wanted)])
            try:
                pending[0].exception(timeout=_POLL_SECONDS)
            except TimeoutError:
                if self._paused():  # Dask leaves a paused worker the blocks that it has been given.
                    self._wait_for_one()
                    paused, held = self._paused(), self._client.processing()
                    stuck = {key for address in paused for key in held.get(address, ())}
                    pending = deque(submit(each.key[1]) if each.key in stuck else each for each in pending)
                continue
            ready = [pending.popleft().result()]
            waiting.popleft()
            yield ready.pop()  # Held under no name here, so that the caller can free it.

    def in_order(self, task: Callable[[int], T], count: int) -> Generator[T, None, None]:
        """Yields task(0), task(1), … The task goes to each worker once, and only the indexes follow.

        It ends early if the task has stored rows, and a worker cannot read the scratch folder.
        """
        packed, has_rows = pack_for_workers(task)
        if has_rows and not self._can_read_scratch:
            return
        try:
            yield from self._until_done(Parcel(packed), deque(range(count)))
            self.passes += has_rows
        except NotShared as error:
            self._can_read_scratch = False
            self._display.warning(
                f"On a Dask worker, the scratch folder {error.args[0]}. The passes over the rows stay with the "
                "command. For workers to take them, compute.scratch needs the same path and user on every machine."
            )

    def _until_done(self, parcel: Parcel, waiting: deque[int]) -> Iterator[Any]:
        """Sends the task again as long as workers are lost and others come."""
        from distributed import KilledWorker

        setbacks = 0
        while waiting:
            left = len(waiting)
            try:
                yield from self._results(parcel, waiting)
            except (KilledWorker, MemoryError):
                raise DataError(
                    "Dask workers keep dying on one block, most likely for want of memory.",
                    f"Give each worker more memory or fewer threads. {_AGAIN}",
                ) from None
            except (CancelledError, OSError):  # Every worker that had the task is gone, or the scheduler is.
                setbacks = setbacks + 1 if len(waiting) == left else 1
                if self._client.status != "running" or setbacks > _MAX_SETBACKS:
                    raise AkmbootError(
                        "The Dask scheduler or all its workers were lost.", f"Look at their logs. {_AGAIN}"
                    ) from None
                time.sleep(_POLL_SECONDS)


def _connect(target: Any) -> Any:
    from distributed import Client

    # Someone else's scheduler may be all that this machine can reach. Our own would only pass the data on to itself.
    direct = not isinstance(target, str)
    try:
        return Client(target, timeout=CONNECT_SECONDS, set_as_default=False, name="akmboot", direct_to_workers=direct)
    except Exception as error:  # Dask has no one type for a bad address, a refusal and missing certificates.
        raise ConfigError(
            f"The Dask scheduler at {target} cannot be reached: {str(error).partition(chr(10))[0].rstrip('.')}.",
            "Check compute.scheduler, and that the scheduler is running. A tls:// address needs Dask's own settings "
            "under distributed.comm.tls.",
        ) from None


@contextmanager
def _keeping_copies(client: Any) -> Iterator[None]:
    """Dask's memory manager would drop a worker's copy of the task between two blocks, and then send it again."""
    was_running = client.amm.running()
    client.amm.stop()
    try:
        yield
    finally:
        if was_running and client.status == "running":
            with suppress(OSError):
                client.amm.start()


@contextmanager
def connected(
    scheduler: str | Mapping[str, Any], wait_minutes: float, warm_up: Callable[[], None], display: Display
) -> Iterator[Workers]:
    """`scheduler` is an address, or the keys of `compute.scheduler` for batch jobs that are to be submitted."""
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise missing_extra("compute.scheduler", "cluster") from None
    with ExitStack() as stack:
        # It would log a traceback for each failure that is reported here in words.
        stack.callback((log := logging.getLogger("distributed.client")).setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        target = scheduler if isinstance(scheduler, str) else stack.enter_context(submitted(scheduler, display))
        stack.callback((client := _connect(target)).close)
        try:
            client.run_on_scheduler(this_build)  # It reads the tasks, so it must know their function.
        except ImportError:
            raise other_version("The Dask scheduler", "no akmboot, or an older one", this_build()) from None
        stack.enter_context(_keeping_copies(client))
        workers = Workers(client, wait_minutes, warm_up, display)
        threads = workers.threads()
        display.note(f"Dask scheduler {client.scheduler.address}; workers: {len(workers.seen):,}, threads: {threads:,}")
        yield workers
