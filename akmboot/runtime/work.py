"""Work that is not done twice: it comes from a checkpoint or from an earlier model, or is added up block by block."""

from collections.abc import Callable
from contextlib import closing
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar, cast

from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import map_in_order

if TYPE_CHECKING:  # These load NumPy, which must wait until the threads are set.
    from akmboot.runtime.checkpoints import Checkpoints
    from akmboot.runtime.cluster import Workers

T = TypeVar("T")
Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


def add_arrays(total: Arrays | None, part: Arrays) -> Arrays:
    """Adds up tuples of arrays in place, for `Work.total`."""
    for so_far, more in zip(total or (), part, strict=False):
        so_far += more
    return total or part


class Work:
    """Lets a stage use checkpoints and Dask's workers without knowing whether the run has either."""

    def __init__(self, messages: Messages, memory: Memory | None = None) -> None:
        self.messages = messages
        self._memory = memory or Memory()
        self.checkpoints: Checkpoints | None = None
        self.workers: Workers | None = None
        self.reused: dict[str, Any] = {"stages": [], "blocks": {}, "models": {}}
        self.shares: dict[str, list[str]] = {}
        """By model, the work that it took from an earlier one."""
        self._shared: dict[tuple[str, str], Any] = {}

    @classmethod
    def aside(cls) -> "Work":
        """Returns one for a side computation, which says nothing and saves nothing."""
        return cls(Messages.silent())

    def muted(self) -> "Work":
        """Returns one that says nothing, with the same checkpoints and workers."""
        muted = Work(Messages.silent(), self._memory)
        muted.checkpoints, muted.workers = self.checkpoints, self.workers
        return muted

    def shared(self, name: str, depends_on: Any, compute: Callable[[], T]) -> T:
        """Returns compute(), or what an earlier model of this stage got from the same input. It must say nothing."""
        if self.messages.model is None:
            return compute()
        from akmboot.runtime.serializer import fingerprint

        if (key := (name, fingerprint(depends_on))) in self._shared:
            self.shares.setdefault(self.messages.model, []).append(name)
        else:
            self._shared[key] = compute()
        return cast(T, self._shared[key])

    def forget_shared(self) -> None:
        self._shared.clear()

    def kept(self, name: str, depends_on: Any, compute: Callable[[], T]) -> T:
        """Returns compute(), or its checkpoint with its messages. `depends_on` must hold all that can change either."""
        if self.checkpoints is None:
            return compute()
        messages, entry = self.messages, self.checkpoints.name_for(name, depends_on)
        if (saved := self.checkpoints.load(entry, self._memory.store)) is None:
            n_earlier = len(messages.history)
            value = compute()
            self.checkpoints.save(entry, (value, messages.history[n_earlier:]))
            return value
        self._note_reuse(name)
        value, said = saved
        for message in said:
            # Models with the same input share a checkpoint. Only that of reading speaks of several.
            messages.say(message if name == "read" else message._replace(model=messages.model))
        return cast(T, value)

    def _note_reuse(self, name: str) -> None:
        lists, prefix = [self.reused["stages"]], ""
        if model := self.messages.model:
            lists.append(self.reused["models"].setdefault(model, []))
            prefix = f"Model {model}: "
        self.messages.display.note(f"{prefix}{name}: taken from its checkpoint")
        for stages in lists:
            if name not in stages:
                stages.append(name)

    def total(
        self,
        name: str,
        task: Callable[[int], Any],
        count: int,
        add: Callable[..., T],
        parts: int = 1,
        so_far: tuple[int, Any] = (0, None),
    ) -> T:
        """Returns add(total, *results) over `count` blocks in order, from None. A block is `parts` calls of `task`.

        The running total is saved on the way. `task` must then be a record: its content is all that identifies it.
        To take more blocks after a look at the first, pass their number and their total as `so_far`.
        """
        display = self.messages.display
        self._memory.tidy()  # The blocks are too large to use what the shards' passes have freed.
        tally = self.checkpoints and self.checkpoints.tally(name, task, count)
        first, total = max(so_far, tally.resume() if tally else so_far, key=lambda each: each[0])
        if first > so_far[0]:
            display.note(f"{name}: {first:,} of {count:,} blocks taken from their checkpoint")
            self.reused["blocks"][name] = self.reused["blocks"].get(name, 0) + first - so_far[0]
        workers = self.workers if count - first > 1 else None
        with closing(map_in_order(task, range(first * parts, count * parts), on=workers)) as results:
            for done in range(first + 1, count + 1):
                total = add(total, *islice(results, parts))
                if tally:
                    tally.record(done, total)
                display.advanced(done - first, count - first)
        return cast(T, total)
