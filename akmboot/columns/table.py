"""The columns that were read or derived, with what the files say about them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.columns.dates import DateStyle
from akmboot.columns.frame import Frame, even_edges
from akmboot.columns.notation import Notation
from akmboot.columns.periods import Period
from akmboot.kernels.jit import Longs
from akmboot.runtime.parts import Parts, Store

TEXT = (pl.String, pl.Categorical, pl.Enum)


class Traits(NamedTuple):
    """Holds the part of a column's type that polars does not know. Formulas pass it on to their results."""

    notation: Notation | None = None
    """How text that could be a code or a number, such as 0003326,25, writes its numbers."""
    is_joined: bool = False
    """Text that was joined from others. It is no number: '12' + '5' must not be taken for a sum."""
    is_unordered: bool = False
    """Text that mixes ordered categories with others, and so has neither their order nor the alphabet's."""
    is_span: bool = False
    """A difference of dates, in days."""
    is_amount: bool = False
    """A product or a total. Unlike an identifier, it may lose its last digits in a float."""
    file: str = ""
    """The file of `data.join` that it came from, if any."""

    def place(self, of_panel: str) -> str:
        """Says where the user finds the value of a row, given that row's place in the panel."""
        return f"the row of {self.file} that is joined to {of_panel}" if self.file else of_panel


@dataclass(frozen=True)
class Table:
    frame: Frame
    locate: Callable[[int], str]
    """Says where the user finds a row."""
    fingerprint: dict[str, Any] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    periods: dict[str, Period] = field(default_factory=dict)
    """What each column of periods counts, such as quarters."""
    traits: dict[str, Traits] = field(default_factory=dict)
    date_style: DateStyle = field(default_factory=DateStyle)
    header: frozenset[str] = frozenset()
    """The `folded` names of all of the input's columns, also of those that were not read."""
    labels: dict[str, str] = field(default_factory=dict)
    """What the files say that each column is."""
    identifying: frozenset[str] = frozenset()
    """The identifiers. Their spellings are examined when they are numbered, so formulas need not do that."""
    file_starts: dict[str, int] = field(default_factory=dict)
    """The row at which each file starts, by its path."""
    empty_rows: Longs = field(default_factory=lambda: np.zeros(0, np.int64))
    """For each empty row of the input that was left out, how many rows were read before it."""
    padded: dict[str, pl.Series] = field(default_factory=dict)
    """Identifiers with the blanks that reading has cut off, by row of the input, for writing them back."""

    def with_parts(self, name: str, parts: Parts[pl.Series], period: Period | None, traits: Traits) -> "Table":
        """Returns the table with one more column. What was known of an earlier one of that name is forgotten."""

        def renewed(facts: dict[str, Any], fact: Any = None) -> dict[str, Any]:
            return {column: known for column, known in (facts | {name: fact}).items() if known is not None}

        return replace(
            self,
            frame=replace(self.frame, parts=self.frame.parts | {name: parts}),
            labels=renewed(self.labels),
            value_labels=renewed(self.value_labels),
            periods=renewed(self.periods, period),
            traits=renewed(self.traits, traits),
            padded=renewed(self.padded),
        )

    def part(self, rows: Longs, names: Sequence[str]) -> "Table":
        """Returns these rows of these columns."""
        columns = (self.frame[name].gather(rows) for name in names)
        frame = Frame(even_edges(len(rows)), {}, Store()).with_columns(*columns)
        return replace(self, frame=frame, locate=lambda row: self.locate(int(rows[row])))
