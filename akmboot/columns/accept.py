"""Input that gives wrong numbers unless the user means it stops the run, or is named in `data.accept`."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from akmboot.errors import DataError


@dataclass(frozen=True)
class Doubts:
    accepted: Collection[str]
    """Names from `config.schema.DOUBTS`."""
    note: Callable[[str], None]

    def stop(self, name: str, cause: str, remedy: str) -> None:
        """Raises the error, unless the user has accepted this kind of input. Then the results carry a note."""
        if name not in self.accepted:
            raise DataError(cause, f"{remedy} If the data are meant to be so, set data.accept: [{name}].")
        self.note(f"{cause} This is accepted, as data.accept has {name}.")
