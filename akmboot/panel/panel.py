"""The rows that were read, with their identifiers as numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.columns.encode import StoredCodes, as_floats
from akmboot.columns.frame import Frame, joined
from akmboot.columns.periods import Period
from akmboot.kernels.jit import Flags, Ints, Longs
from akmboot.panel.census import Census, take_census
from akmboot.runtime.parts import Computed, Parts
from akmboot.runtime.threads import for_each


@dataclass(frozen=True)
class Origin:
    """What results and messages need to know of the input."""

    fingerprint: dict[str, Any]
    value_labels: dict[str, dict[Any, str]]
    confidential: frozenset[str]
    """The columns whose values no message may show."""
    working: int = 0
    stored: int = 0
    """These two are the bytes at the peak of reading: those that must be in memory, and those that are in parts."""
    spell_start: Longs | None = None
    """If the input's rows are spells, where the rows that were made of each one start."""
    labels: dict[str, str] = field(default_factory=dict)
    """What the files say that each column is."""
    periods: dict[str, Period] = field(default_factory=dict)
    empty_rows: Longs = field(default_factory=lambda: np.zeros(0, np.int64))
    """For each empty row of the input that was left out, how many rows were read before it."""
    padded: dict[str, pl.Series] = field(default_factory=dict)
    """Identifiers with the blanks that reading has cut off, by row of the input, for writing them back."""
    protected: tuple[StoredCodes, StoredCodes] | None = None
    """Each row's worker and employer, if there are disclosure rules that count them."""
    is_censored: bool = False
    """Whether the model's outcome piles up at a ceiling, and is taken as it is."""


@dataclass(frozen=True)
class Panel:
    """Holds every row that was read, in the input's order and in parts. Later stages use those marked `usable`."""

    frame: Frame
    """The columns that later stages use."""
    worker: StoredCodes
    firm: StoredCodes
    cluster: StoredCodes | None
    """Set where the cluster is given by columns."""
    outcome: Parts[pl.Series]
    weight: Parts[pl.Series] | None
    """These two are the columns as they were read, which `as_floats` converts."""
    usable: Parts[Flags]
    steps: tuple[Census, ...]
    origin: Origin
    further: dict[str, StoredCodes] = field(default_factory=dict)
    """The levels of each further effect, by its name."""
    employer: Ints | None = None
    """If an employer has several firm effects, each firm's employer, and then −1 for the rows without a firm."""

    @property
    def identifiers(self) -> dict[str, StoredCodes]:
        return {"worker": self.worker, "firm": self.firm, **self.further}

    def census(self, steps: Sequence[str], keep: Callable[[int, Ints, Ints], Sequence[Flags]]) -> list[Census]:
        """Counts what these steps leave. keep(part, workers, firms) gives the rows that each keeps of a part."""
        outcome, notes_rows = Computed(as_floats, self.outcome), self.origin.protected is not None
        return take_census(steps, self.worker, self.firm, outcome, keep, self.employer, notes_rows)

    def keeping(self, step: str, usable: Parts[Flags]) -> "Panel":
        """Returns the panel after one more step of the sample table."""
        return replace(self, usable=usable, steps=(*self.steps, *self.census([step], lambda part, *_: [usable[part]])))

    def glance(self, column: Parts[pl.Series], about: int) -> pl.Series:
        """Returns a column's values in about this many usable rows, evenly spaced."""
        step = self.steps[-1].rows // about + 1
        some: list[pl.Series] = for_each(
            lambda usable, part: part.gather(np.flatnonzero(usable[::step]) * step), self.usable, column
        )
        return pl.concat(some)

    def whole(self, parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return joined(parts, self.frame.height)


@dataclass(frozen=True)
class Panels:
    of_model: dict[str, Panel]
    prepared: Panel | None
    """The rows before any model has dropped its own, if the plan `needs_union`."""
