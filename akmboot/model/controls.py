"""The controls as columns of a row-by-row design, with their names.

A *term* is one control's block of the design, with the places of its columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.columns.encode import find_levels, label_of, numbers
from akmboot.columns.frame import Frame
from akmboot.errors import DataError
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import spread, sum_by, take
from akmboot.runtime.parts import Computed
from akmboot.runtime.threads import for_each
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.solver.design import CellDesign
from akmboot.solver.passes import RowDesign
from akmboot.spec.design import DesignBlock, Polynomial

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
    design: RowDesign
    """The effects' columns come first, then the controls in the order in which they enter."""
    terms: list[Term]
    names: list[str]
    """The name of each control's column."""
    discreet_names: list[str]
    """Likewise for messages, which must not show an identifier or a wage."""
    frame: Frame

    @property
    def level_start(self) -> list[int]:
        """Where each categorical's columns start, and where the last one's end."""
        first = self.design.size - len(self.names)
        return [first, *(term.columns.stop for term in self.terms if term.polynomial is None)]

    @cached_property
    def total_squares(self) -> Floats:
        """For each of the design's columns, its weighted sum of squares around its mean; 0 for the effects'."""
        design, first, n_terms = self.design, self.level_start[0], len(self.level_start) - 1

        def sums(own: CellDesign) -> Floats:
            out = np.zeros(design.size - first)
            for level in own.codes.T[own.codes.shape[1] - n_terms :]:
                out += sum_by(np.maximum(level - np.int32(first - 1), 0), own.weight, len(out) + 1)[1:]
            out[len(out) - design.n_values :] = np.einsum("i,ij->j", own.weight, own.values)
            return out

        held, sums_of_values = np.split(design.total(sums), [self.level_start[-1] - first])
        means = sums_of_values / design.weight
        squares = design.total(lambda own: np.einsum("i,ij->j", own.weight, (own.values - means) ** 2))
        return np.r_[np.zeros(first), held * (1 - held / design.weight), squares]  # type: ignore[no-any-return]

    @cached_property
    def _maybe_rounded(self) -> set[str]:
        names = {term.polynomial.column for term in self.terms if term.polynomial}
        return {name for name in names if _may_be_rounded(self.frame.parts[name], self.design.n_rows)}

    def rounding(self, coefficients: Floats) -> float:
        """Returns the largest sum of squares that rounding the data to float32 could leave in Wγ.

        Powers of one column share its rounding, so the errors in them are added before they are squared.
        """
        used = ((term.columns, term.polynomial) for term in self.terms if coefficients[term.columns].any())
        terms = [(columns, each) for columns, each in used if each and each.column in self._maybe_rounded]

        def of_shard(design: CellDesign, index: int) -> Any:
            by_source = dict[str, Any]()
            for columns, polynomial in terms:
                source = numbers(self.frame.parts[polynomial.column][index])
                base, powers = source - (polynomial.flat_at or 0.0), polynomial.powers
                for place, column in enumerate(columns):
                    power, applies = powers[place % len(powers)], design.values[:, column - self.level_start[-1]] != 0
                    slope = coefficients[column] * power * base ** (power - 1) * applies
                    by_source[polynomial.column] = by_source.get(polynomial.column, 0.0) + slope * source
            return sum(design.weight @ (_FLOAT32_STEP * error) ** 2 for error in by_source.values())

        return float(sum(for_each(of_shard, self.design.shards, range(len(self.design.shards))))) if terms else 0.0


def _may_be_rounded(parts: Sequence[pl.Series], rows: int) -> bool:
    """Says whether the values may have passed through a float32, whatever type they have now."""
    if (kind := parts[0].dtype).is_integer() or kind == pl.Boolean:
        return False

    def describe(part: pl.Series) -> tuple[Any, ...]:
        values = numbers(part)
        return (
            values.min(),
            values.max(),
            (values == np.rint(values)).all(),
            np.sum(values.astype(np.float32) == values),
        )

    lows, highs, are_whole, in_float32 = zip(*for_each(describe, parts), strict=True)
    largest = max(max(highs), -min(lows))
    if all(are_whole):
        return bool(kind == pl.Float32 and largest > 2**24)
    # Values that lie within a few of its steps of each other, and are not among them, are evidently finer.
    is_narrow = max(highs) - min(lows) < 1e4 * _FLOAT32_STEP * largest
    return not is_narrow or bool(sum(in_float32) > 0.01 * rows)


def power_name(name: str, at: float | None, power: int) -> str:
    """Returns the name of a polynomial's column, which is flat `at` a value or nowhere."""
    if at is None:
        return name if power == 1 else f"{name}^{power}"
    return f"({name}{'+' if at < 0 else '-'}{label_of(abs(at))})^{power}"


def level_names(columns: list[pl.Series]) -> list[str]:
    """Takes each column's value for each level."""
    parts = [[f"{column.name}={label_of(value)}" for value in column] for column in columns]
    return [",".join(level) for level in zip(*parts, strict=True)]


def _write_powers(polynomial: Polynomial, column: pl.Series, level: Ints | None, out: Floats) -> None:
    """Fills `out` with each level's powers in turn, which are zero in the rows of other levels."""
    base, powers = numbers(column), polynomial.powers
    base -= polynomial.flat_at or 0.0
    if max(base.max(), -base.min()) > _LARGEST_VALUE ** (1 / powers[-1]):
        name = power_name(polynomial.column, polynomial.flat_at, powers[-1])
        raise DataError(f"The control {name} is too large to compute with.", "Rescale it with data.derive.")
    for place, values in enumerate(out.T):
        own, power = divmod(place, len(powers))
        values[:] = base if level is None else np.where(level == own, base, 0.0)
        for _ in range(powers[power] - 1):
            values *= base


def build_regressors(sample: Sample, controls: Sequence[DesignBlock]) -> Regressors:
    """Returns the columns of the sample's effects and of these controls. A categorical omits its smallest level."""
    frame, terms, names, discreet = sample.frame, list[Term](), list[str](), list[str]()
    n_effects, n_sets = sample.cells.column_start[-1], 1 + len(sample.further)

    def add(block: DesignBlock) -> Sequence[Ints] | None:
        """Names a block's columns, and returns its levels by shard."""
        by, polynomial = block.by, block.polynomial
        columns = [frame.parts[name] for name in by]
        # Only a check can add a control that some rows lack.
        found = find_levels(columns, frame.height, frame.store, missing_last=True) if by else None
        levels = level_names(found.values())[0 if polynomial else 1 :] if found else [""]
        hidden = [f"a level of {','.join(by)}"] * len(levels) if sample.origin.confidential.intersection(by) else levels
        powers = (
            [power_name(block.name, polynomial.flat_at, power) for power in polynomial.powers] if polynomial else [""]
        )
        first = n_effects + len(names)
        for listed, own in ((names, levels), (discreet, hidden)):
            listed += [",".join(filter(None, parts)) for parts in product(own, powers)]
        terms.append(Term(block.name, range(first, n_effects + len(names)), polynomial))
        return found.parts if found else None

    codings = list(map(add, controls))
    size, n_categorical = n_effects + len(names), sum(term.polynomial is None for term in terms)
    first_value = min((term.columns.start for term in terms if term.polynomial), default=size)

    def design_of(shard: Shard, index: int) -> CellDesign:
        codes = np.empty((shard.n_rows, n_sets + n_categorical), np.int32)
        values = np.empty((shard.n_rows, size - first_value))
        for place, own in enumerate(shard.cells.columns().T):
            codes[:, place] = spread(np.ascontiguousarray(own), shard.cells.row_start)
        for place, (term, coding) in enumerate(zip(terms, codings, strict=True), n_sets):
            level = None if coding is None else coding[index]
            if term.polynomial:
                own = values[:, term.columns.start - first_value : term.columns.stop - first_value]
                _write_powers(term.polynomial, shard.frame[term.polynomial.column], level, own)
            elif level is not None:
                codes[:, place] = take(np.r_[-1, term.columns].astype(np.int32), level)
        return CellDesign(shard.worker_start, shard.weight, codes, values, size)

    shards = frame.store.keep(Computed(design_of, sample.shards, range(len(sample.shards))))
    first_cells = take(sample.cells.cell_start, sample.first_worker[:-1])
    firms = np.column_stack([extreme.reduceat(sample.cells.firm, first_cells) for extreme in (np.minimum, np.maximum)])
    design = RowDesign(shards, size, size - first_value, sample.n_rows, sample.weights is not None, firms)
    return Regressors(design, terms, names, discreet, frame)
