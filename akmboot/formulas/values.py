"""What the parts of an expression evaluate to, and how such values are handed to polars' SQL."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.dates import DateStyle
from akmboot.columns.periods import Period
from akmboot.columns.table import Traits
from akmboot.formulas.tree import Node

_NOWHERE = Node("literal", "", written="a value")


@dataclass(frozen=True)
class Context:
    """Holds what an operation may need beside its operands."""

    key: str
    rows: int
    locate: Callable[[int], str]
    date_style: DateStyle
    doubts: Doubts
    identifying: frozenset[str]


@dataclass(frozen=True)
class Value:
    series: pl.Series
    """A value for each row, or a single one if it is constant. It holds no NaN, which polars takes to be large."""
    is_constant: bool = False
    sql: str | None = None
    """A literal as it was written."""
    traits: Traits = field(default_factory=Traits)
    period: Period | None = None
    labels: Mapping[Any, str] = field(default_factory=dict)
    levels: pl.Enum | None = None
    """The order of text that came as ordered categories."""
    node: Node = _NOWHERE
    """The part of the expression that it is the value of."""

    @property
    def dtype(self) -> pl.DataType:
        return self.series.dtype

    @property
    def shown(self) -> str:
        return self.node.shown

    @property
    def constant(self) -> Any:
        """The single value, or None if it varies."""
        return self.series[0] if self.is_constant else None

    @property
    def expr(self) -> pl.Expr:
        return pl.lit(self.series).first() if self.is_constant else pl.lit(self.series)

    @property
    def is_text(self) -> bool:
        return self.dtype == pl.String

    @property
    def is_number(self) -> bool:
        return self.dtype.is_numeric() or self.dtype == pl.Boolean

    @property
    def is_time(self) -> bool:
        return self.dtype in (pl.Date, pl.Datetime)

    @property
    def is_dummy(self) -> bool:
        return self.dtype == pl.Boolean or (self.is_number and ((self.series == 0) | (self.series == 1)).all())

    def holding(self, series: pl.Series) -> "Value":
        """Returns a value of the same kind with other content."""
        return replace(self, series=series, sql=None)

    def turned_into(self, series: pl.Series) -> "Value":
        """Returns the same part of the expression in another type."""
        return Value(series, self.is_constant, node=self.node)

    def as_literal(self) -> str | None:
        """Returns a constant as SQL, where SQL has a literal for it."""
        value = self.constant
        if self.sql or value is None:
            return self.sql
        if isinstance(value, bool) or (isinstance(value, int) and abs(value) < 2**63):
            return str(value)
        if isinstance(value, float) and math.isfinite(value):
            return f"{value:.17e}"
        if isinstance(value, str):
            return "'" + value.replace("'", "''") + "'"
        return f"DATE '{value}'" if type(value) is date else None


def constant(value: Any) -> Value:
    return Value(pl.Series([value]), is_constant=True)


def literal(sql: str) -> Value:
    """Numbers and text are made here, since lists of thousands are common and polars takes a while for each."""
    if re.fullmatch(r"-?\d{1,38}", sql):
        return Value(pl.Series([int(sql)], dtype=pl.Int64 if abs(int(sql)) < 2**63 else pl.Int128), is_constant=True)
    if re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", sql):
        return constant(float(sql))
    if sql.startswith("'"):
        return constant(sql[1:-1].replace("''", "'"))
    if re.match(r"INTERVAL .*(y|mo|q)", sql.lower().replace("day", "").replace("interval", "INTERVAL")):
        return Value(pl.Series([None], dtype=pl.Duration), True, sql)  # Months have a length only beside a date.
    return Value(pl.select(pl.sql_expr(sql)).to_series(), True, sql)


def in_days(duration: pl.Series) -> pl.Series:
    return duration.dt.total_microseconds() / 86_400_000_000


def computed(result: pl.Series | pl.Expr, operands: Sequence[Value]) -> Value:
    """Returns an operation's result, which is constant if all its operands are. A duration becomes days."""
    series = pl.select(result).to_series() if isinstance(result, pl.Expr) else result
    is_constant = all(operand.is_constant for operand in operands)
    if series.dtype == pl.Duration:
        return Value(in_days(series), is_constant, traits=Traits(is_span=True))
    return Value(series.fill_nan(None) if series.dtype.is_float() else series, is_constant)


_PLAIN_SHIFT = re.compile(
    r"(?P<way>lag|lead)\( (?P<column>part_\d+)(?: , (?P<steps>[1-9]\d{0,5}))?\) OVER "
    r"\(PARTITION BY (?P<partition>part_\d+(?:, part_\d+)*) order by (?P<order>part_\d+(?: , part_\d+)*)\)"
)


def _shifted(frame: pl.DataFrame, sql: str) -> pl.Series | None:
    """Returns a plain lag or lead by one sort, or else None. Polars sorts each partition, which is 8 times slower."""
    if not (found := _PLAIN_SHIFT.fullmatch(sql)):
        return None
    partition, order = (re.findall(r"\w+", found[name]) for name in ("partition", "order"))
    if any(frame[name].has_nulls() for name in order):
        return None
    steps = int(found["steps"] or 1) * (1 if found["way"] == "lag" else -1)
    places = frame.select(pl.arg_sort_by(*partition, *order, maintain_order=True)).to_series()
    is_same = pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift(steps)) for name in partition)
    shifted = frame.select(*partition, found["column"])[places].select(
        pl.when(is_same).then(pl.col(found["column"]).shift(steps))
    )
    return shifted.to_series().gather(places.arg_sort())


def by_sql(template: str, operands: Sequence[Value], rows: int | None = None) -> Value:
    """Returns the template's result with an operand in each {}. With `rows`, it is never constant."""
    height = rows or max((len(operand.series) for operand in operands), default=1)
    words, columns = [], [pl.repeat(None, height, eager=True).alias("rows")]
    for place, operand in enumerate(operands):
        if (word := operand.as_literal()) is None:
            series = operand.series.alias(word := f"part_{place}")
            columns.append(series if len(series) == height else series.new_from_index(0, height))
        words.append(word)
    frame, sql = pl.DataFrame(columns), template.format(*words)
    if (result := _shifted(frame, sql)) is None:
        result = frame.with_columns(result=pl.sql_expr(sql))["result"]
    value = computed(result, operands)
    return replace(value, is_constant=False) if rows else value
