"""Arithmetic on numbers and dates, and the joining of text."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from akmboot.columns.table import Traits
from akmboot.formulas.conversions import (
    DATE_AS_NUMBER,
    as_float,
    as_integers,
    as_number,
    as_text,
    as_time,
    in_one_type,
    largest,
    narrowed,
    written_day,
)
from akmboot.formulas.tokens import BadValues, Refusal
from akmboot.formulas.values import Context, Value, by_sql, computed

IN_DAYS = "A difference of dates is a number of days already, so write end - start, or 24 * (end - start) for hours."
_TOO_MANY_DAYS = 1_000_000
_EXACT: dict[str, Callable[[Any, Any], Any]] = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def refuse_ticks(span: Value, number: Value) -> None:
    """Refuses a difference of dates beside a number so large that it can only count fractions of a second."""
    if span.traits.is_span and number.is_number and abs(number.constant or 0) >= _TOO_MANY_DAYS:
        raise Refusal(f"sets {span.shown} beside {number.shown}, as if it counted fractions of a second", IN_DAYS)


def _without_wrapping(sign: str, left: pl.Series, right: pl.Series) -> pl.Series:
    """Returns a sum, difference or product of integers in the narrowest of three types that holds it."""
    bound = largest(left) * largest(right) if sign == "*" else largest(left) + largest(right)
    kind = pl.Int64 if bound < 2**63 else pl.Int128 if bound < 2**127 else pl.Float64
    result: pl.Series = _EXACT[sign](left.cast(kind), right.cast(kind))
    return narrowed(result) if kind == pl.Int128 else result


def _power(base: Value, exponent: Value) -> Value:
    """A power of integers is an integer where that is exact, so that id * 10^9 + other keeps its digits."""
    result = by_sql("POW({}, {})", [value.holding(value.series.cast(pl.Float64)) for value in (base, exponent)])
    are_whole = base.dtype.is_integer() and exponent.dtype.is_integer() and (exponent.series >= 0).all()
    if are_whole and largest(result.series) < 2**62:
        return by_sql("POW(CAST({} AS BIGINT), {})", [base, exponent])
    return result


def _division(sign: str, left: Value, right: Value) -> Value:
    """R's %/% and %% round the quotient down, and SQL's // and % round it towards zero."""
    if sign == "/":
        return computed(as_float(left).expr / as_float(right).expr, [left, right])
    left, right = in_one_type([left, right])
    if sign in ("%%", "%/%"):
        return computed(left.expr % right.expr if sign == "%%" else left.expr // right.expr, [left, right])
    dividend, divisor = left.expr.abs(), right.expr.abs()
    if sign == "%":
        return computed(dividend % divisor * left.expr.sign(), [left, right])
    quotient = computed(dividend // divisor * left.expr.sign() * right.expr.sign(), [left, right])
    return quotient.holding(as_integers(quotient.series))


def _with_times(sign: str, left: Value, right: Value, context: Context) -> Value:
    if sign == "-" and (right.is_text or left.is_text):
        left, right = (as_time(side, context) if side.is_text else side for side in (left, right))
    if sign == "+" and not left.is_time:
        left, right = right, left
    if sign not in ("+", "-") or not left.is_time or (sign == "+" and right.is_time):
        raise Refusal("computes with a date as if it were a number", DATE_AS_NUMBER)
    if left.dtype == right.dtype == pl.Date:
        days = computed(left.expr.cast(pl.Int64) - right.expr.cast(pl.Int64), [left, right])
        return replace(days, traits=Traits(is_span=True))
    if right.is_time or right.dtype == pl.Duration:
        return by_sql(f"{{}} {sign} {{}}", [left, right])
    shift = as_number(right, context).expr.cast(pl.Float64) * (1 if sign == "+" else -1)
    if left.dtype == pl.Date:
        day = left.expr.cast(pl.Int64) + shift.floor().cast(pl.Int64, strict=False)
        return computed(day.cast(pl.Date), [left, right])
    if not right.traits.is_span:
        raise Refusal("adds a number to a time, whose unit is not clear", "Write it like start + interval '7 days'.")
    return computed(left.expr + pl.duration(microseconds=(shift * 86_400_000_000).round()), [left, right])


def joined_text(values: Sequence[Value], *, skip_missing: bool) -> Value:
    text = computed(pl.concat_str([as_text(value).expr for value in values], ignore_nulls=skip_missing), values)
    return replace(text, traits=Traits(is_joined=True))


def arithmetic(sign: str, left: Value, right: Value, context: Context) -> Value:
    if sign == "+" and left.is_text and right.is_text:
        if pl.select((left.expr.is_null() != right.expr.is_null()).any()).item() and context.rows > 1:
            raise BadValues(
                f"joins {left.shown} and {right.shown}, and if one is missing, Stata gives the other and SQL nothing",
                "Write concat(a, b) for Stata's, or a || b for SQL's. For a sum, write real(a) + real(b).",
            )
        return joined_text([left, right], skip_missing=False)
    if left.is_time or right.is_time or (sign == "-" and any(written_day(side) is not None for side in (left, right))):
        return _with_times(sign, left, right, context)
    left, right = as_number(left, context), as_number(right, context)
    if sign in ("/", "//", "%/%"):
        refuse_ticks(left, right)
    if sign == "^":
        result = _power(left, right)
    elif sign not in _EXACT:
        result = _division(sign, left, right)
    elif left.dtype.is_integer() and right.dtype.is_integer():
        result = computed(_without_wrapping(sign, left.series, right.series), [left, right])
    else:
        # A product of decimals has twice their places, which may not fit.
        operands = map(as_float, (left, right)) if sign == "*" else in_one_type([left, right])
        result = computed(_EXACT[sign](*(operand.expr for operand in operands)), [left, right])
    is_span = left.traits.is_span and sign in ("+", "-")
    is_amount = sign in ("*", "^") or (sign in ("+", "-") and (left.traits.is_amount or right.traits.is_amount))
    return replace(result, traits=Traits(is_span=is_span, is_amount=is_amount))
