"""The controls as columns of a row-by-row design, with their names.

A *term* is one entry of `categorical`, `numeric` or `polynomial`, and has one or more columns.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.config.schema import Controls, Polynomial
from akmboot.errors import DataError
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import sum_by, take
from akmboot.model.design import Design
from akmboot.panel.encode import encode, label_of, numbers
from akmboot.sample.build import Sample

_LARGEST_VALUE = 1e100
_FLOAT32_STEP = 2.0**-23


class Term(NamedTuple):
    name: str
    columns: range
    """Its places among the design's columns."""
    polynomial: Polynomial | None
    """None for a categorical."""


@dataclass(frozen=True)
class Regressors:
    design: Design
    """Each row is a cell. The firms' columns come first, then the controls in the order in which they enter."""
    terms: list[Term]
    names: list[str]
    """The name of each control's column."""
    discreet_names: list[str]
    """Likewise for messages, which must not show an identifier or a wage."""
    frame: pl.DataFrame

    @property
    def level_start(self) -> list[int]:
        """Where each categorical's columns start, and where the last one's end."""
        first = self.design.size - len(self.names)
        return [first, *(term.columns.stop for term in self.terms if term.polynomial is None)]

    @cached_property
    def total_squares(self) -> Floats:
        """For each of the design's columns, its weighted sum of squares around its mean; 0 for the firms'."""
        design, whole = self.design, self.design.weight.sum()
        out = np.zeros(design.size)
        for level in design.codes.T[1:]:
            held = sum_by(level + np.int32(1), design.weight, design.size + 1)[1:]
            out += held * (1 - held / whole)
        for place, values in enumerate(design.values.T, self.level_start[-1]):
            out[place] = design.weight @ (values - design.weight @ values / whole) ** 2
        return out

    def rounding(self, coefficients: Floats) -> float:
        """Returns the largest sum of squares that rounding the data to float32 could leave in Wγ.

        Powers of one column share its rounding, so the errors in them are added before they are squared.
        """
        design, by_source = self.design, dict[str, Any]()
        for term in self.terms:
            polynomial, used = term.polynomial, coefficients[term.columns]
            if polynomial is None or not used.any() or not _may_be_rounded(self.frame[polynomial.column]):
                continue
            source = numbers(self.frame[polynomial.column])
            base, powers = source - (polynomial.flat_at or 0.0), polynomial.powers
            for place, column in enumerate(term.columns):
                power, applies = powers[place % len(powers)], design.values[:, column - self.level_start[-1]] != 0
                slope = used[place] * power * base ** (power - 1) * applies
                by_source[polynomial.column] = by_source.get(polynomial.column, 0.0) + slope * source
        return float(sum(design.weight @ (_FLOAT32_STEP * error) ** 2 for error in by_source.values()))


def _may_be_rounded(column: pl.Series) -> bool:
    """Says whether the values may have passed through a float32, whatever type they have now."""
    values = numbers(column)
    if (values == np.rint(values)).all():
        return bool(column.dtype == pl.Float32 and np.abs(values).max() > 2**24)
    # Values that lie within a few of its steps of each other, and are not among them, are evidently finer.
    is_narrow = np.ptp(values) < 1e4 * _FLOAT32_STEP * np.abs(values).max()
    return not is_narrow or bool(np.mean(values.astype(np.float32) == values) > 0.01)


def _power_name(polynomial: Polynomial, power: int) -> str:
    name, at = polynomial.column, polynomial.flat_at
    if at is None:
        return name if power == 1 else f"{name}^{power}"
    return f"({name}{'+' if at < 0 else '-'}{label_of(abs(at))})^{power}"


def level_names(columns: list[pl.Series], rows: Any) -> list[str]:
    parts = [[f"{column.name}={label_of(value)}" for value in column.gather(rows)] for column in columns]
    return [",".join(level) for level in zip(*parts, strict=True)]


def _write_powers(polynomial: Polynomial, column: pl.Series, level: Any, out: Floats) -> None:
    """Fills `out` with each level's powers in turn, which are zero in the rows of other levels."""
    base, powers = numbers(column), polynomial.powers
    base -= polynomial.flat_at or 0.0
    if max(base.max(), -base.min()) > _LARGEST_VALUE ** (1 / powers[-1]):
        name = _power_name(polynomial, powers[-1])
        raise DataError(f"The control {name} is too large to compute with.", "Rescale it with data.derive.")
    for place, values in enumerate(out.T):
        own, power = divmod(place, len(powers))
        values[:] = base if level is None else np.where(level.codes == own, base, 0.0)
        for _ in range(powers[power] - 1):
            values *= base


def build_regressors(sample: Sample, controls: Controls) -> Regressors:
    """Returns the firms and the controls as a design. A categorical leaves out its smallest level."""
    frame, terms, names, discreet = sample.frame, list[Term](), list[str](), list[str]()

    def add(term: str, by: tuple[str, ...], rows: Any, polynomial: Polynomial | None = None) -> range:
        """Names a term's columns, given a row of each level that has any."""
        levels = level_names([frame[name] for name in by], rows) if by else [""]
        hidden = [f"a level of {','.join(by)}"] * len(levels) if sample.origin.confidential.intersection(by) else levels
        powers = [_power_name(polynomial, power) for power in polynomial.powers] if polynomial else [""]
        first = sample.cells.n_firms + len(names)
        for listed, own in ((names, levels), (discreet, hidden)):
            listed += [",".join(filter(None, parts)) for parts in product(own, powers)]
        terms.append(Term(term, range(first, sample.cells.n_firms + len(names)), polynomial))
        return terms[-1].columns

    codes = np.empty((sample.n_rows, 1 + len(controls.categorical)), np.int32)
    codes[:, 0] = sample.row_firm()
    for place, by in enumerate(controls.categorical, 1):
        levels = encode([frame[name] for name in by])
        columns = add(",".join(by), by, levels.examples()[1:])
        codes[:, place] = take(np.r_[-1, columns].astype(np.int32), levels.codes)

    first, parts = sample.cells.n_firms + len(names), []
    for polynomial in controls.polynomials:
        level = encode([frame[name] for name in polynomial.by]) if polynomial.by else None
        columns = add(polynomial.column, polynomial.by, level and level.examples(), polynomial)
        parts.append((polynomial, level, slice(columns.start - first, columns.stop - first)))
    size = sample.cells.n_firms + len(names)
    values = np.empty((sample.n_rows, size - first))
    for polynomial, level, own in parts:
        _write_powers(polynomial, frame[polynomial.column], level, values[:, own])
    return Regressors(Design(sample.worker_start, sample.weight, codes, values, size), terms, names, discreet, frame)
