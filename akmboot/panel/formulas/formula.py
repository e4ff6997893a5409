"""The package's entry point: an expression that has been parsed, and its value on a table."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl

from akmboot.errors import ConfigError, DataError
from akmboot.kernels.jit import Flags
from akmboot.panel.formulas import functions, operators
from akmboot.panel.formulas.joins import parse
from akmboot.panel.formulas.operators import TEXT_IN_QUOTES, Reading
from akmboot.panel.formulas.tokens import Refusal
from akmboot.panel.formulas.tree import AGGREGATES, Node
from akmboot.panel.formulas.values import Value, by_sql, constant, literal
from akmboot.panel.notation import NUMBER_REMEDY, cast_all, not_a_number
from akmboot.panel.periods import PER_YEAR, Period, period_number
from akmboot.panel.table import Table

Warn = Callable[[str], None]

_CONVERSIONS = "Convert with real(x) or string(x), and write a day as '2020-01-31'."
_LAG = "lag(x) over (partition by worker order by year)"
_NOT_COLUMNS = {
    "NA": "For a missing value, write is.na(x) or null.",
    "na": "Leave out na.rm. max(a, b), min(a, b) and the aggregates pass over missing values.",
    "_n": f"For Stata's _n, write row_number() over (partition by worker order by year); for x[_n-1], {_LAG}.",
    "_N": "For Stata's _N, write count(*) over (partition by worker).",
    **dict.fromkeys("LlFfDd", f"For Stata's L.x, write {_LAG}. Put a name that has a point in double quotes."),
}
_COUNTS_TICKS = re.compile(r"(3600+|864\d\d+|\d{7,})(\.0*e0)?|[\d.]+e\+?([6-9]|\d\d)")
"""Matches the numbers with which one turns fractions of a second into hours or days."""
_TAKE_A_POINT = ("inrange", "inlist", "cond", "ifelse", "if", "case", "coalesce", "substr")


class Verdict(NamedTuple):
    holds: Flags
    """For each row, whether the condition is true. It is not where a missing value leaves it unknown."""
    only_in_stata: Flags
    """Those of the unknown rows that Stata would count in, as it takes a missing value to be the largest."""


def _reason(error: Exception) -> str:
    """Returns polars' first line, up to the place where it lists values from the data."""
    return re.split(r"\n| in column | for \d+ out of |: \[", str(error))[0].rstrip(".: ")


def _column(table: Table, name: str) -> Value:
    column = table.frame[name]
    kind = column.dtype
    if kind.is_integer() and kind not in (pl.UInt64, pl.Int128):
        column = column.cast(pl.Int64)
    elif kind.is_float() or kind.is_decimal():
        column = column.cast(pl.Float64).fill_nan(None)
    elif isinstance(kind, pl.Categorical | pl.Enum):
        column = column.cast(pl.String)
    return Value(
        column,
        span=table.spans.get(name),
        period=table.periods.get(name),
        labels=table.value_labels.get(name, {}),
        levels=kind if isinstance(kind, pl.Enum) else None,
    ).in_days()


def _as_numbers(value: Value, known: pl.Series | None) -> Value:
    """Returns text such as 07 as numbers, if all of it is."""
    if known is not None:
        return Value(known)
    for kind in (pl.Int64, pl.Float64) if value.dtype == pl.String else ():
        if (numbers := cast_all(value.series, kind)) is not None:
            return Value(numbers.fill_nan(None) if kind == pl.Float64 else numbers)
    return value


def _period(text: str) -> Value:
    period, year, part = cast(Period, text[4]), int(text[:4]), int(text[5:])
    if not 1 <= part <= PER_YEAR[period]:
        raise Refusal(f"has the period {text}, which does not exist", "Correct it.")
    return replace(constant(period_number(period, year, part)), period=period)


def _apply(node: Node, values: list[Value], columns: dict[str, Value], reading: Reading) -> Value:
    """Returns a node's value, given those of its parts."""
    if reading.as_in_stata and (node.kind in ("logic", "not") or node.text == "cond"):  # A missing number is true.
        count = 1 if node.kind == "call" else len(values)
        values[:count] = [each.holding(operators.truth(each).series.fill_null(True)) for each in values[:count]]
    match node.kind:
        case "column":
            return columns[node.text]
        case "literal" | "missing":
            return literal(node.text)
        case "period":
            return _period(node.text)
        case "arithmetic":
            return operators.arithmetic(node.text, values[0], values[1], reading)
        case "compare":
            operators.check_not_chained(node, values[1])
            return operators.compare(node.text, values[0], values[1], node.parts, reading)
        case "in" if node.text == "in":
            return operators.membership(values[0], values[1:], node.parts, reading)
        case "in":
            return functions.is_among(node, values, reading)
        case "not":
            return operators.negation(values[0])
        case "logic":
            return operators.joined(node.text, *values)
        case "call":
            return functions.call(node, values, reading)
        case _ if node.text in ("&", "|"):
            return operators.on_bits(node, values[0], values[1], reading)
        case _:
            result = by_sql(node.template, values)
            is_array = node.text == "array" and result.is_constant
            return replace(result, sql=node.template.format(*(v.as_literal() for v in values))) if is_array else result


def _check(tree: Node) -> None:
    for node in tree.from_leaves():
        if node.kind == "call":
            functions.check_call(node)
        takes_a_point = node.kind in ("compare", "in") or node.text in _TAKE_A_POINT
        if not takes_a_point and any(part.kind == "missing" for part in node.parts):
            raise Refusal(f"has a lone point in {node.written}", "Write a number there, or null.")


def _value(tree: Node, columns: dict[str, Value], reading: Reading) -> Value:
    values: list[Value] = []
    for node in tree.from_leaves():
        first = len(values) - len(node.parts)
        values[first:] = [_apply(node, values[first:], columns, reading)]
        if reading.steps is not None:
            reading.steps.append((node.written, values[-1].dtype, values[-1].is_constant))
    return values[0].in_days()


@dataclass(frozen=True)
class Formula:
    key: str
    source: str
    tree: Node
    text_first: frozenset[str] = frozenset()
    """Text such as 07 is tried as numbers and then as text; in these columns, the other way round."""
    steps: list[tuple[Any, ...]] | None = field(default=None, compare=False)
    """If it is given, it is told of each operation as it is done: what it was, its type, and whether it is constant."""

    @classmethod
    def parse(cls, key: str, source: str) -> "Formula":
        try:
            _check(tree := parse(source)[0])
        except Refusal as refusal:
            raise refusal.of(key) from None
        formula = cls(key, source, tree)
        return formula.keeping_text(formula.columns if any(map(functions.makes_text, tree.from_leaves())) else ())

    def keeping_text(self, names: Iterable[str]) -> "Formula":
        return replace(self, text_first=self.text_first.union(names))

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
                found.setdefault(node.parts[0].text, f'Put a name that has a point in double quotes: "{node.written}".')
            for part in node.parts[1:] if node.kind in ("compare", "in", "call", "sql") else ():
                if part.is_double_quoted:
                    found[part.text] = f"{TEXT_IN_QUOTES}: '{part.text}'."
        return found

    @property
    def overall_aggregates(self) -> list[str]:
        """The aggregates that have no window, as they are written."""
        calls = (node for node in self.tree.from_leaves() if node.kind == "call" and node.text in AGGREGATES)
        return [node.written for node in calls if len(node.parts) <= 1 and " OVER " not in node.template]

    def _compute(self, columns: dict[str, Value], rows: int, *, as_in_stata: bool = False) -> tuple[Value, list[str]]:
        """Returns the value, and the doubts that it raised."""
        literals = (node.text for node in self.tree.from_leaves() if node.kind == "literal")
        reading = Reading(
            rows, any(map(_COUNTS_TICKS.fullmatch, literals)), as_in_stata, None if as_in_stata else self.steps
        )
        try:
            tree, doubts = parse(self.source, lambda part: _value(part, columns, replace(reading, doubts=[])))
            value = _value(tree, columns, reading)
        except Refusal as refusal:
            raise refusal.of(self.key) from None
        if len(value.series) < rows:
            value = value.holding(value.series.new_from_index(0, rows))
        return value, [*doubts, *reading.doubts]

    def _blame_text(self, columns: dict[str, Value], table: Table) -> None:
        """If the expression would work with numbers in place of some text, the data are at fault."""
        texts = {
            name: value.series.cast(pl.Float64, strict=False)
            for name, value in columns.items()
            if value.dtype == pl.String
        }
        trial = dict(columns)
        for name in sorted(texts, key=lambda name: -texts[name].count()):
            trial[name] = Value(texts[name])
            with suppress(pl.exceptions.PolarsError, ConfigError):
                self._compute(trial, table.frame.height)
                if fault := not_a_number(columns[name].series, table.locate):
                    raise DataError(f"{self.key} needs numbers, but the column {fault}.", NUMBER_REMEDY)

    def _evaluate(self, table: Table, warn: Warn) -> tuple[Value, dict[str, Value]]:
        """Returns the value, and the columns in the form in which the expression could use them."""
        given = {name: _column(table, name) for name in self.columns}
        numeric = {name: _as_numbers(value, table.as_numbers.get(name)) for name, value in given.items()}
        preferred = numeric | {name: value for name, value in given.items() if name in self.text_first}
        for columns in (preferred, given, numeric):
            try:
                value, doubts = self._compute(columns, table.frame.height)
            except pl.exceptions.PolarsError as error:
                reason = _reason(error)
            else:
                for doubt in doubts:
                    warn(f"{self.key} {doubt}.")
                return value, columns
        quoted = [self.hints[name] for name in self.hints if self.hints[name].startswith(TEXT_IN_QUOTES)]
        if not quoted:
            self._blame_text(numeric, table)
        types = "; ".join(f"{name} is {table.frame[name].dtype}" for name in self.columns)
        if not re.search("compare|type|conver|cast", reason):
            raise ConfigError(
                f"{self.key} cannot be computed: {reason}.", "The manual's page on formulas has examples."
            )
        remedy = quoted[0] if quoted else _CONVERSIONS
        raise ConfigError(f"{self.key} cannot be computed: {reason}.", f"Check the types: {types}. {remedy}")

    def _in_stata(self, table: Table, columns: dict[str, Value]) -> Value | None:
        """Returns the value as Stata would have it, where missing numbers are the largest and missing text is empty."""
        as_in_stata = {}
        for name, value in columns.items():
            series = table.in_stata.get(name, value.series)
            is_text = series.dtype == pl.String and not value.levels
            as_in_stata[name] = value.holding(series.fill_null("") if is_text else series)
        with suppress(pl.exceptions.PolarsError, ConfigError):  # Such as a cast of empty text, which is not Stata's.
            return self._compute(as_in_stata, table.frame.height, as_in_stata=True)[0]
        return None

    def add_to(self, table: Table, name: str, warn: Warn) -> Table:
        """Returns the table with the expression's value as a column."""
        (value, columns), in_stata = self._evaluate(table, warn), None
        compares = any(node.is_condition or node.text == "cond" for node in self.tree.from_leaves())
        if value.series.has_nulls() and (compares or not table.in_stata.keys().isdisjoint(columns)):
            in_stata = self._in_stata(table, columns)
        column = value.series.cast(value.levels) if value.levels else value.series
        parts = table.frame.kept(column.alias(name))
        return table.with_parts(name, parts, value.period, value.span, in_stata.series if in_stata else None)

    def judge(self, table: Table, warn: Warn) -> Verdict:
        """Returns the rows that meet the expression as a condition. A dummy may stand for one."""
        value, columns = self._evaluate(table, warn)
        if value.dtype not in (pl.Boolean, pl.Null) and not value.is_dummy:
            raise ConfigError(f"{self.key} does not give true or false.", "Write a condition, such as age >= 20.")
        known, only_in_stata = operators.truth(value).series, np.zeros(table.frame.height, np.bool_)
        if known.has_nulls() and (in_stata := self._in_stata(table, columns)):
            only_in_stata = (known.is_null() & operators.truth(in_stata).series.fill_null(True)).to_numpy()
        return Verdict(known.fill_null(False).to_numpy(writable=True), only_in_stata)
