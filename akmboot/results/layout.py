"""The one model of a table, which the terminal, LaTeX and HTML each render; and how numbers are printed."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from akmboot.results.names import with_public_names
from akmboot.spec.analysis import TOTAL_COLUMN

BOUNDS = {"upper": "<=", "lower": ">=", "either": "~"}
"""The kinds of bound, with what is printed before the value."""
_MORE_DECIMALS = 3
"""How many decimals are added, at most, so that a standard error does not print as zero."""


class Number(str):
    """Marks a cell as a number in ASCII, whose signs a renderer may typeset. Any other cell is text, and stays so."""


class Line(NamedTuple):
    title: str
    cells: Sequence[str]
    below: Sequence[Sequence[str]] = ()
    """Further rows of cells that stay with it, such as its standard errors."""
    depth: int = 0
    """How far its title is indented within its panel."""

    @property
    def rows(self) -> list[Sequence[str]]:
        return [self.cells, *(cells for cells in self.below if any(cells))]


class Panel(NamedTuple):
    heading: str
    lines: Sequence[Line]


@dataclass(frozen=True)
class Table:
    title: str
    heads: Sequence[str]
    panels: Sequence[Panel]
    notes: Sequence[str] = ()
    """Sentences, of which any may be empty."""
    spans: Sequence[str] = ()
    """If it is given, a second head over each column. Neighbours with the same one share it."""
    stub: str = ""
    """The head over the lines' titles."""
    name: str = ""
    """Its LaTeX file is paper_<name>.tex. Several tables can share one."""

    @property
    def filled_panels(self) -> list[Panel]:
        """The panels that have any lines."""
        return [panel for panel in self.panels if panel.lines]

    @property
    def note(self) -> str:
        return " ".join(dict.fromkeys(filter(None, self.notes)))


def decimals_for(values: Iterable[float], digits: int = 3) -> int:
    """Returns the decimals that give the largest of these values so many significant digits."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    return min(max(digits - 1 - math.floor(math.log10(largest)), 0), 12) if largest else digits


def marked(text: str, bound: str | None) -> str:
    """Returns a printed value with the sign of its bound, if it is one."""
    return Number(f"{BOUNDS[bound]} {text}") if bound and text else text


def typeset(text: str) -> str:
    """Returns a printed number with a true minus sign, and with the symbol of its bound."""
    return text.replace("-", "−").replace("<=", "≤").replace(">=", "≥").replace("~", "≈")


def p_value(value: float | None, decimals: int = 3) -> str:
    """Returns a p-value as it is printed, which is never as zero."""
    if value is None:
        return ""
    return Number(f"< {10**-decimals:.{decimals}f}" if value < 10**-decimals else f"{value:.{decimals}f}")


def bracketed(text: str) -> str:
    return text and Number(f"[{text}]")


def count(value: int | None, step: int | None = None) -> str:
    """Returns a count. One that was rounded to zero, at this `step`, is printed as what it can have been."""
    if value is None:
        return ""
    return Number(f"{value:,}" if value or (step or 1) < 3 else f"< {((step or 1) + 1) // 2:,}")


def shown_error(line: Mapping[str, Any]) -> float | None:
    """Returns the standard error that a reader gets for a table's line: the total one, if the line has it."""
    return line.get(TOTAL_COLUMN) or line.get("se")


class Format(NamedTuple):
    """Says how some estimates and their standard errors are printed."""

    decimals: int
    digits: int | None = None
    """The significant digits that disclosure has left. A number gets no zeros that it never had."""

    @classmethod
    def fitting(
        cls,
        values: Iterable[float | None],
        errors: Iterable[float | None] = (),
        least: int = 0,
        digits: int | None = None,
        significant: int = 3,
    ) -> "Format":
        """Returns decimals for `significant` digits of the largest value, and for one of the smallest error.

        Values below 10 get at `least` so many.
        """
        known, positive = [value for value in values if value], [error for error in errors if error]
        decimals = max(decimals_for(known, significant), least * (max(map(abs, known), default=0) < 10))
        for_errors = decimals_for([min(positive)], 1) if positive else 0
        return cls(min(max(decimals, for_errors), decimals + _MORE_DECIMALS), digits)

    def value(self, value: float | None, bound: str | None = None) -> str:
        if value is None:
            return ""
        decimals = min(self.decimals, decimals_for([value], self.digits)) if self.digits else self.decimals
        return marked(Number(f"{value:z,.{decimals}f}"), bound)

    def error(self, error: float | None) -> str:
        """Returns a standard error in parentheses. One that would print as zero is given as below the last digit."""
        if not error:
            return ""
        unit = 10.0**-self.decimals
        return Number(f"({self.value(error)})" if error > unit / 2 else f"(< {unit:.{self.decimals}f})")


def _as_in_file(value: Any, column: pl.Series, is_tiny: bool) -> str:
    if value is None:
        return Number("-") if column.dtype.is_numeric() else "-"
    if column.name == "p_value":
        return p_value(value, 6)
    if isinstance(value, float):
        return Number(f"{value:.3e}" if is_tiny else f"{value:z.6f}" if abs(value) < 1e5 else f"{value:.4e}")
    return count(value) if isinstance(value, int) else str(value)


def as_in_file(frame: pl.DataFrame, title: str = "", notes: Sequence[str] = (), tiny: Sequence[str] = ()) -> Table:
    """Returns a result file's own columns and values as a table, for the terminal. `tiny` ones get an exponent."""
    frame = with_public_names(frame)
    if TOTAL_COLUMN in frame.columns and "se" in frame.columns:  # A slope's interval and p-value rest on the total.
        names = [name for name in frame.columns if name != TOTAL_COLUMN]
        names.insert(names.index("se") + 1, TOTAL_COLUMN)
        frame = frame[names].with_columns(se=frame["se"].set(frame[TOTAL_COLUMN].is_not_null(), None))
    cells = zip(
        *([_as_in_file(value, column, column.name in tiny) for value in column] for column in frame), strict=True
    )
    lines = [Line(first, rest) for first, *rest in cells]
    return Table(title, frame.columns[1:], [Panel("", lines)], notes, stub=frame.columns[0])
