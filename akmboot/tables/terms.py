"""The lines of a table of coefficients, for the controls and for projections."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from akmboot.results.labels import term_in_words
from akmboot.results.layout import Format, Line
from akmboot.spec.analysis import TOTAL_COLUMN


def coefficient_lines(columns: Sequence[Mapping[str, Mapping[str, Any]]], digits: int | None) -> list[Line]:
    """Takes for each column the table's lines by their labels. The levels of one categorical share their decimals."""
    by_term: dict[str, list[str]] = {}
    for label in dict.fromkeys(label for column in columns for label in column):
        term = next(column[label]["term"] for column in columns if label in column)
        by_term.setdefault(re.sub(r"=[^,]*", "", term), []).append(label)
    lines = []
    for labels in by_term.values():
        found = [[column.get(label, {}) for column in columns] for label in labels]
        values, errors = ([[read(line) for line in row] for row in found] for read in (_coefficient, _error))
        floats = Format.fitting(chain(*values), chain(*errors), 3, digits, significant=2)
        for label, own_values, own_errors in zip(labels, values, errors, strict=True):
            below = list(map(floats.error, own_errors))
            lines.append(Line(term_in_words(label), list(map(floats.value, own_values)), [below]))
    return lines


def _coefficient(line: Mapping[str, Any]) -> float | None:
    return line.get("coefficient")


def _error(line: Mapping[str, Any]) -> float | None:
    """A projection's noise alone is never shown, as it would reject placebos."""
    return line.get(TOTAL_COLUMN if TOTAL_COLUMN in line else "se")
