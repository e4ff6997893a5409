"""The memory that a run may take, and the store that keeps its rows within that."""

import math

from akmboot.errors import DataError
from akmboot.runtime.machine import held_memory, return_free_memory
from akmboot.runtime.parts import Store

_CONFIG_KEY = "compute.memory_gb"
_LARGE_RUN = 1.5e9
"""Bytes. In a smaller run all arrays come from the heap, so what is free there gets used again."""


class Memory:
    def __init__(self, granted: float = math.inf, source: str = _CONFIG_KEY) -> None:
        self.granted = granted
        """The bytes that the run may add to what the process held before it."""
        self.source = source
        self.ceiling = granted if granted == math.inf else granted + held_memory()
        self.store = Store()

    def tidy(self) -> None:
        """Hands the memory that is free back to the system."""
        if held_memory() > _LARGE_RUN:
            return_free_memory()

    def require(self, needed: float, task: str, alternative: str, purpose: str = "") -> None:
        """Stops the run if a task needs more bytes than are granted."""
        if needed <= self.granted:
            return
        misjudged = "" if self.source == _CONFIG_KEY else f" If the grant is misjudged, set {_CONFIG_KEY}."
        raise DataError(
            f"{task} needs about {needed / 1e9:,.2f} GB of memory{purpose}, and {self.granted / 1e9:,.2f} GB are "
            f"granted (from {self.source}).",
            f"Ask for more memory, or {alternative}.{misjudged}",
        )
