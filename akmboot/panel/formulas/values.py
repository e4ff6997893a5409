"""What the parts of an expression evaluate to, and how such values are handed to polars' SQL."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import polars as pl

from akmboot.panel.periods import Period
from akmboot.panel.table import Span

_UNITS_A_DAY: dict[Any, int] = {"ms": 86_400_000, "us": 86_400_000_000, "ns": 86_400_000_000_000}


@dataclass(frozen=True)
class Value:
    series: pl.Series
    """A value for each row, or a single one if it is constant. It holds no NaN, which polars takes to be large."""
    is_constant: bool = False
    sql: str | None = None
    """A literal as it was written."""
    span: Span | None = None
    period: Period | None = None
    labels: Mapping[Any, str] = field(default_factory=dict)
    levels: pl.Enum | None = None
    """The order of text that came as ordered categories."""

    @property
    def dtype(self) -> pl.DataType:
        return self.series.dtype

    @property
    def constant(self) -> Any:
        """The single value, or None if it varies."""
        return self.series[0] if self.is_constant else None

    @property
    def is_time(self) -> bool:
        return self.dtype in (pl.Date, pl.Datetime)

    @property
    def is_dummy(self) -> bool:
        return self.dtype.is_numeric() and ((self.series == 0) | (self.series == 1)).all()

    def holding(self, series: pl.Series) -> "Value":
        """Returns a value of the same kind with other content."""
        return replace(self, series=series, sql=None)

    def in_days(self) -> "Value":
        """Returns a duration as a number of days, and anything else as it is."""
        if not isinstance(self.dtype, pl.Duration):
            return self
        if self.sql and self.constant is None:
            raise pl.exceptions.InvalidOperationError("months and years can only be added to a date, or taken from one")
        per_day = _UNITS_A_DAY[self.dtype.time_unit]
        ticks = self.series.cast(pl.Int64)
        days = ticks // per_day if (ticks % per_day == 0).all() else ticks / per_day
        return Value(days, self.is_constant, span=Span(per_day))

    def in_ticks(self) -> "Value":
        """Returns a span as the count of milli-, micro- or nanoseconds that polars keeps for it."""
        assert self.span is not None
        ticks = self.series * self.span.per_day
        return Value(ticks.round().cast(pl.Int64, strict=False) if ticks.dtype.is_float() else ticks, self.is_constant)

    def as_duration(self) -> "Value":
        unit = next(unit for unit, per_day in _UNITS_A_DAY.items() if self.span == Span(per_day))
        return Value(self.in_ticks().series.cast(pl.Duration(unit)), self.is_constant)

    def as_number(self) -> "Value":
        """Returns truth values and narrow integers in 64 bits, since 100 * 100 is 16 in eight."""
        if self.dtype in (pl.Boolean, pl.Null) or (self.dtype.is_integer() and self.dtype not in (pl.Int64, pl.Int128)):
            return self.holding(self.series.cast(pl.Int128 if self.dtype == pl.UInt64 else pl.Int64))
        return self.holding(self.series.cast(pl.Float64)) if self.dtype == pl.Float32 else self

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
    if sql.isdecimal() and int(sql) < 2**63:  # Long lists of codes are common, and polars takes a while for each.
        return Value(pl.Series([int(sql)], dtype=pl.Int32 if int(sql) < 2**31 else pl.Int64), True, sql)
    try:
        return Value(pl.select(pl.sql_expr(sql)).to_series(), True, sql)
    except pl.exceptions.PolarsError:
        if not sql.startswith("INTERVAL"):
            raise
        return Value(pl.Series([None], dtype=pl.Duration), True, sql)  # Months have a length only beside a date.


def computed(result: pl.Series | pl.Expr, operands: Sequence[Value]) -> Value:
    """Returns an operation's result, which is constant if all its operands are."""
    series = pl.select(result).to_series() if isinstance(result, pl.Expr) else result
    series = series.fill_nan(None) if series.dtype.is_float() else series
    return Value(series, all(operand.is_constant for operand in operands)).in_days()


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


def days_later(start: Value, days: Value) -> Value:
    whole = days.series.floor() if days.dtype.is_float() else days.series
    return computed((start.series.cast(pl.Int64) + whole.cast(pl.Int64, strict=False)).cast(pl.Date), [start, days])
