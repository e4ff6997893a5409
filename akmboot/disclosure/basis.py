"""How a table declares the rows of data behind its lines."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.columns.encode import Codes
from akmboot.kernels.jit import Flags, Longs
from akmboot.sample.sample import Sample

WAGES = "wages"
"""The pool of all lines that describe some rows of the input: the sample table, and every table of moments."""


class Rank(IntEnum):
    """Says which of two lines gives way, if their difference would show too few rows: the one of higher rank."""

    KNOWN = 0
    """It cannot be suppressed, as it is a model's whole sample or a total that holds by construction."""
    WHOLE = 1
    GROUP = 2
    DETAIL = 3
    STEP = 4


class RowSets(NamedTuple):
    """Holds some sets of the input's rows. Each row is in at most one bundle, and a set is made of bundles."""

    input_row: Longs
    bundle: Codes
    """For each of those rows. It is −1 for a row that is in none."""
    members: sparse.csr_array | None = None
    """By set and bundle. Without it, each bundle is a set."""
    group: Codes | None = None
    """For each set, a group that passes only if all of its sets do. Without it, each set is a group."""

    @classmethod
    def by(cls, sample: Sample, groups: Codes, among: Flags | None = None) -> "RowSets":
        """Returns a set for each group of a sample's rows, or of those that are `among` these."""
        codes = groups.codes if among is None else np.where(among, groups.codes, np.int32(-1))
        return cls(sample.input_row, Codes(codes, groups.count))

    @classmethod
    def one(cls, sample: Sample, among: Flags | None = None) -> "RowSets":
        """Returns the one set of a sample's rows, or of those that are `among` these."""
        return cls.by(sample, Codes(np.zeros(sample.n_rows, np.int32), 1), among)


@dataclass(frozen=True)
class Basis:
    """Says that some lines of a table rest on these sets of rows."""

    sets: RowSets
    of_line: Longs | int = 0
    """Each line's group of `sets`, or one for all lines. It is −1 for a line that rests on none of them.
    A line that rests on several groups has them in a first axis."""
    cells: tuple[str, ...] = ()
    """The columns that are emptied if a line's rows fail. If there are none, the whole line goes."""
    pool: Hashable | None = None
    """Sets in one pool have numbers that add up, so that a reader can subtract parts from totals."""
    rank: int = Rank.GROUP


class Follows(NamedTuple):
    """Says that each line of a table is made from a line of another, and is shown only if that one is shown whole."""

    subject: str | None
    table: str
    of_line: Longs
    """It is −1 for a line that is made from none."""


Passes = Callable[[RowSets], Flags]
"""Says for each group of sets whether it passes the rules."""


@dataclass(frozen=True)
class Draft:
    """Holds a table before disclosure."""

    frame: pl.DataFrame
    behind: Callable[[Passes], Iterable[Basis | Follows]]
    """It is called only if there are rules that suppress. A line for which it gives nothing is not published."""
    lines_per_group: int = 1
    summary: Callable[[Flags], pl.DataFrame] | None = None
    """Given which lines are shown, it returns further lines that are made from those alone."""
    review: Callable[[Flags], None] | None = None
    """Given which lines are shown, it warns of whatever is odd in those."""


def resting_on(*sets: Callable[[], RowSets]) -> Callable[[Passes], Iterable[Basis]]:
    """Returns `Draft.behind` for a table whose every line rests on each of these single sets."""
    return lambda _: (Basis(make()) for make in sets)
