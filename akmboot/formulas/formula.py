"""The package's entry point: an expression that has been parsed, and its value on a table."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.frame import Frame
from akmboot.columns.table import TEXT, Table
from akmboot.errors import ConfigError, DataError
from akmboot.formulas.calls import is_by_row
from akmboot.formulas.comparisons import TEXT_IN_QUOTES
from akmboot.formulas.conversions import CONVERSIONS, as_condition
from akmboot.formulas.evaluate import check_form, evaluate
from akmboot.formulas.syntax import parse
from akmboot.formulas.tokens import Refusal
from akmboot.formulas.tree import AGGREGATES, Node
from akmboot.formulas.values import Context, Value, computed
from akmboot.kernels.jit import Flags
from akmboot.runtime.parts import Computed, Parts, Stored
from akmboot.runtime.threads import for_each

T = TypeVar("T")

_LAG = "lag(x) over (partition by worker order by year)"
_NOT_COLUMNS = {
    "NA": "For a missing value, write is.na(x) or null.",
    "na": "Leave out na.rm. max(a, b), min(a, b) and the aggregates pass over missing values.",
    "_n": f"For Stata's _n, write row_number() over (partition by worker order by year); for x[_n-1], {_LAG}.",
    "_N": "For Stata's _N, write count(*) over (partition by worker).",
    **dict.fromkeys("LlFfDd", f"For Stata's L.x, write {_LAG}. Put a name that has a point in double quotes."),
}


class Verdict(NamedTuple):
    holds: Flags
    """For each row, whether the condition is true."""
    is_unknown: Flags
    """The rows for which a missing value leaves it neither true nor false."""


def _reason(error: Exception) -> str:
    """Returns polars' first line, up to the place where it lists values from the data."""
    return re.split(r"\n| in column | for \d+ out of |: \[", str(error))[0].rstrip(".: ")[:200]


def _column(table: Table, name: str) -> Value:
    column = table.frame[name]
    kind = column.dtype
    value = computed(column.cast(pl.String) if isinstance(kind, pl.Categorical | pl.Enum) else column, [])
    return Value(
        value.series,
        traits=table.traits.get(name, value.traits),
        period=table.periods.get(name),
        labels=table.value_labels.get(name, {}),
        levels=kind if isinstance(kind, pl.Enum) else None,
    )


@dataclass(frozen=True)
class Formula:
    key: str
    source: str
    tree: Node

    @classmethod
    def parse(cls, key: str, source: str) -> "Formula":
        try:
            tree = parse(source)
            check_form(tree)
        except Refusal as refusal:
            raise refusal.of(key) from None
        return cls(key, source, tree)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.text for node in self.tree.from_leaves() if node.kind == "column"))

    @property
    def is_column(self) -> bool:
        return self.tree.kind == "column"

    @property
    def hints(self) -> dict[str, str]:
        """For the names that may not be meant as columns, what to write if the data turn out to lack them."""
        found = {name: _NOT_COLUMNS[name] for name in self.columns if name in _NOT_COLUMNS}
        for node in self.tree.from_leaves():
            if node.kind == "sql" and node.text == ".":
                found.setdefault(node.parts[0].text, f'Put a name that has a point in double quotes: "{node.shown}".')
            for part in node.parts[1:] if node.kind in ("compare", "in", "call", "sql") else ():
                if part.is_double_quoted:
                    found[part.text] = f"{TEXT_IN_QUOTES}: '{part.text}'."
        return found

    @property
    def overall_aggregates(self) -> list[str]:
        """The aggregates that have no window, as they are written."""
        calls = (node for node in self.tree.from_leaves() if node.kind == "call" and node.text in AGGREGATES)
        return [node.shown for node in calls if len(node.parts) <= 1 and not node.has_window]

    def _value(self, table: Table, doubts: Doubts, *, as_a_condition: bool) -> Value:
        rows = table.frame.height
        context = Context(self.key, rows, table.locate, table.date_style, doubts, table.identifying)
        try:
            value = evaluate(self.tree, {name: _column(table, name) for name in self.columns}, context)
            if as_a_condition:
                if value.dtype != pl.Null and not value.is_dummy:
                    raise Refusal("does not give true or false", "Write a condition, such as age >= 20.")
                value = as_condition(value, context)
        except Refusal as refusal:
            raise refusal.of(self.key) from None
        return value.holding(value.series.new_from_index(0, rows)) if len(value.series) < rows else value

    def _check_types(self, table: Table, doubts: Doubts, *, as_a_condition: bool) -> Value:
        """Returns the value for a row of missing values. What fails there is the formula's fault, not the data's."""
        blank = pl.DataFrame([table.frame.parts[name][0].clear(1) for name in self.columns] or [pl.Series([None])])
        try:
            return self._value(replace(table, frame=Frame.of(blank)), doubts, as_a_condition=as_a_condition)
        except pl.exceptions.PolarsError as error:
            types = "; ".join(f"{name} is {table.frame.dtype(name)}" for name in self.columns[:10])
            remedy = next((hint for hint in self.hints.values() if hint.startswith(TEXT_IN_QUOTES)), CONVERSIONS)
            raise ConfigError(
                f"{self.key} cannot be computed: {_reason(error)}.", f"Check the types: {types}. {remedy}"
            ) from None

    def _in_pieces(self, table: Table, work: Callable[[Table], T]) -> Sequence[T]:
        """Returns work() of each part of the rows where that is enough, and otherwise of all rows at once.

        Parts run on several threads and need little memory. Windows need whole columns, and so does the search of
        text for second spellings and for the format of its dates.
        """
        frame = table.frame.only(self.columns)
        calls = (node for node in self.tree.from_leaves() if node.kind == "call")
        has_text = any(frame.dtype(name) in TEXT for name in frame.columns)

        def of_part(index: int) -> T:
            first = frame.edges[index]
            return work(replace(table, frame=frame.part(index), locate=lambda row: table.locate(first + row)))

        try:
            if has_text or not all(map(is_by_row, calls)):
                return [work(table)]
            return for_each(of_part, range(len(frame.lengths)))
        except pl.exceptions.PolarsError as error:
            raise DataError(
                f"{self.key} cannot be computed for some rows: {_reason(error)}.",
                "Leave out those rows, or use try_cast(), mdy() or real(), which give a missing value there.",
            ) from None

    def add_to(self, table: Table, name: str, doubts: Doubts) -> Table:
        """Returns the table with the expression's value as a column."""
        typed, store = self._check_types(table, doubts, as_a_condition=False), table.frame.store

        def work(piece: Table) -> tuple[pl.DataType, tuple[Stored[pl.Series], ...]]:
            column = self._value(piece, doubts, as_a_condition=False).series.alias(name)
            column = column.cast(typed.levels) if typed.levels else column
            return column.dtype, piece.frame.kept(column).stored

        kinds, pieces = zip(*self._in_pieces(table, work), strict=True)
        parts = Parts(tuple(part for piece in pieces for part in piece), store)
        if len(set(kinds)) > 1:  # Some parts have needed a wider type for their numbers, or have a time of day.
            widest = pl.concat([pl.DataFrame(schema={name: kind}) for kind in kinds], how="vertical_relaxed").dtypes[0]
            parts = store.keep(Computed(lambda part: part.cast(widest), parts))
        return table.with_parts(name, parts, typed.period, typed.traits)

    def judge(self, table: Table, doubts: Doubts) -> Verdict:
        """Returns the rows that meet the expression as a condition. A dummy may stand for one."""
        self._check_types(table, doubts, as_a_condition=True)

        def work(piece: Table) -> Verdict:
            known = self._value(piece, doubts, as_a_condition=True).series
            return Verdict(known.fill_null(False).to_numpy(), known.is_null().to_numpy())

        return Verdict(*map(np.concatenate, zip(*self._in_pieces(table, work), strict=True)))
