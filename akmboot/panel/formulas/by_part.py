"""Working out a formula on each part of the rows alone, where that gives just what the whole columns would.

Some readings depend on all of a column's values, such as whether it is a dummy or how wide its integers must be. So
the parts' results count only if every part read the formula in the same way, and none found anything to doubt or to
refuse. Otherwise the formula gets its whole columns, as do those with text or with other rows' values.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import polars as pl

from akmboot.errors import AkmbootError
from akmboot.execution.parts import Parts
from akmboot.execution.threads import for_each
from akmboot.panel.formulas.formula import Formula, Verdict, Warn
from akmboot.panel.formulas.functions import is_by_row
from akmboot.panel.table import Table

T = TypeVar("T")


class _NeedsWholeColumns(Exception):
    pass


def _give_up(_: str) -> None:
    raise _NeedsWholeColumns


def _by_part(formula: Formula, table: Table, work: Callable[[Formula, Table], T]) -> Sequence[T] | None:
    frame, calls = (
        table.frame.only(formula.columns),
        (node for node in formula.tree.from_leaves() if node.kind == "call"),
    )
    are_plain = all(
        frame.dtype(name).is_numeric() or frame.dtype(name) in (pl.Boolean, pl.Date) for name in frame.parts
    )
    if (
        len(frame.lengths) < 2
        or not are_plain
        or not all(map(is_by_row, calls))
        or (table.in_stata | table.as_numbers).keys() & frame.parts
    ):
        return None

    def of_part(index: int) -> tuple[T, list[tuple[Any, ...]]]:
        watched = replace(formula, steps=(steps := list[tuple[Any, ...]]()))
        return work(watched, replace(table, frame=frame.part(index))), steps

    try:
        results, steps = zip(*for_each(of_part, range(len(frame.lengths))), strict=True)
    except (_NeedsWholeColumns, AkmbootError):
        return None
    makes_text = any(kind == pl.String and not is_constant for _, kind, is_constant in steps[0])
    return results if not makes_text and all(own == steps[0] for own in steps) else None


def add_to(formula: Formula, table: Table, name: str, warn: Warn) -> Table:
    """Returns the table with the formula's value as a column."""

    def work(watched: Formula, part: Table) -> Table:
        if name in (part := watched.add_to(part, name, _give_up)).in_stata:
            raise _NeedsWholeColumns
        return replace(part, frame=part.frame.only([name]))

    if (parts := _by_part(formula, table, work)) is None:
        return formula.add_to(table, name, warn)
    column = Parts(tuple(part.frame.parts[name].stored[0] for part in parts), table.frame.store)
    return table.with_parts(name, column, parts[0].periods.get(name), parts[0].spans.get(name), None)


def judge(formula: Formula, table: Table, warn: Warn) -> Verdict:
    """Returns the rows that meet the formula as a condition."""
    if (parts := _by_part(formula, table, lambda watched, part: watched.judge(part, _give_up))) is None:
        return formula.judge(table, warn)
    return Verdict(*map(np.concatenate, zip(*parts, strict=True)))
