"""The controls as columns of a row-by-row design, with their names."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from akmboot.config.schema import Controls, Polynomial
from akmboot.errors import DataError
from akmboot.kernels.segments import take
from akmboot.model.design import Design
from akmboot.panel.encode import encode, label_of, numbers
from akmboot.sample.build import Sample

_LARGEST_VALUE = 1e100


@dataclass(frozen=True)
class Regressors:
    design: Design
    """Each row is a cell. The firms' columns come first, then the controls in the order in which they enter."""
    terms: list[str]
    """The name of each control's column."""
    discreet_terms: list[str]
    """Likewise for messages, which must not show an identifier or a wage."""
    controls: list[str]
    """The control that each of those belongs to."""
    level_start: list[int]
    """Where each categorical's columns start, and where the last one's end."""


def _powers(polynomial: Polynomial) -> dict[str, int]:
    name, at = polynomial.column, polynomial.flat_at
    if at is None:
        return {name if power == 1 else f"{name}^{power}": power for power in range(1, polynomial.degree + 1)}
    base = f"({name}{'+' if at < 0 else '-'}{label_of(abs(at))})"
    return {f"{base}^{power}": power for power in range(2, polynomial.degree + 1)}


def numeric_terms(controls: Controls) -> list[tuple[str, str, float, int]]:
    """Each is (column − origin) to a power: its name, then those three."""
    terms = [(name, name, 0.0, 1) for name in controls.numeric]
    for polynomial in controls.polynomial:
        at = polynomial.flat_at or 0.0
        terms += [(term, polynomial.column, at, power) for term, power in _powers(polynomial).items()]
    return terms


def level_names(columns: list[pl.Series], rows: Any) -> list[str]:
    parts = [[f"{column.name}={label_of(value)}" for value in column.gather(rows)] for column in columns]
    return [",".join(level) for level in zip(*parts, strict=True)]


def build_regressors(sample: Sample, controls: Controls) -> Regressors:
    terms: list[str] = []
    discreet: list[str] = []
    sources: list[str] = []
    level_start = [sample.cells.n_firms]
    codes = np.empty((sample.n_rows, 1 + len(controls.categorical)), np.int32)
    codes[:, 0] = sample.row_firm()
    for place, names in enumerate(controls.categorical, 1):
        columns = [sample.frame[name] for name in names]
        levels = encode(columns)
        # The smallest level is left out.
        column_of = np.r_[-1, level_start[-1] + np.arange(levels.count - 1)].astype(np.int32)
        codes[:, place] = take(column_of, levels.codes)
        terms += (named := level_names(columns, levels.examples()[1:]))
        is_secret = sample.origin.confidential.intersection(names)
        discreet += [f"a level of {','.join(names)}"] * len(named) if is_secret else named
        sources += [",".join(names)] * (levels.count - 1)
        level_start.append(level_start[-1] + levels.count - 1)

    numeric = numeric_terms(controls)
    values = np.empty((sample.n_rows, len(numeric)))
    for place, (term, name, at, power) in enumerate(numeric):
        column = numbers(sample.frame[name])
        column -= at
        if max(column.max(), -column.min()) > _LARGEST_VALUE ** (1 / power):
            raise DataError(f"The control {term} is too large to compute with.", "Rescale it with data.derive.")
        values[:, place] = column
        for _ in range(power - 1):
            values[:, place] *= column
        terms.append(term)
        discreet.append(term)
        sources.append(term)
    design = Design(sample.worker_start, sample.weight, codes, values, level_start[-1] + len(numeric))
    return Regressors(design, terms, discreet, sources, level_start)
