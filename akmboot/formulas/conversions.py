"""A value as the type that an operation needs. Nothing is lost on the way: what would be stops the run."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time
from typing import Any

import polars as pl

from akmboot.columns.dates import DateStyle, read_dates
from akmboot.columns.notation import NUMBER_REMEDY, cast_all, not_a_number
from akmboot.columns.table import Traits
from akmboot.formulas.tokens import BadValues, Refusal
from akmboot.formulas.values import Context, Value, computed, in_days

DATE_AS_NUMBER = "Write year(x) for its year, or x - td(01jan1960) for Stata's number of days."
CONVERSIONS = "Convert with real(x) or string(x), and write a day as '2020-01-31'."
_EXACT_IN_FLOAT = 2**53


def largest(numbers: pl.Series) -> Any:
    """Returns the largest absolute value, or 0."""
    low: Any = numbers.min() or 0
    high: Any = numbers.max() or 0
    return max(-low, high)


def narrowed(integers: pl.Series) -> pl.Series:
    return integers.cast(pl.Int64 if largest(integers) < 2**63 else pl.Int128)


def as_integers(whole_numbers: pl.Series) -> pl.Series:
    """What is infinite becomes missing."""
    return whole_numbers if whole_numbers.dtype.is_integer() else narrowed(whole_numbers.cast(pl.Int128, strict=False))


def _too_long(value: Value) -> BadValues:
    return BadValues(
        f"would hold {value.shown} in a float, which cannot keep all of its digits",
        "Compute with whole numbers only, as in x %/% 1000 for floor(x / 1000). If its last digits do not matter, "
        "write cast(x as double).",
    )


def numbers_in(text: Value) -> pl.Series:
    """Returns the numbers that text holds, with null for a cell that is none. Long integers keep their digits."""
    cells = text.series.str.strip_chars()
    if text.traits.notation:
        cells = text.traits.notation.plain(cells)
    if (integers := cast_all(cells, pl.Int64)) is not None:
        return integers
    floats = cells.cast(pl.Float64, strict=False).fill_nan(None)
    integers = cells.str.replace(r"\.0*$", "").cast(pl.Int128, strict=False)
    if largest(integers) <= _EXACT_IN_FLOAT:
        return floats
    if (floats != floats.round()).any():
        raise _too_long(text)
    return narrowed(integers.fill_null(floats.cast(pl.Int128, strict=False)))


def _text_as_number(text: Value, context: Context) -> Value:
    if text.traits.is_joined:
        raise Refusal(
            f"needs {text.shown} as a number, but it is joined from text, as '12' + '5' gives '125'",
            "For a sum, write real(a) + real(b). For the joined digits, write real(a || b).",
        )
    if text.is_constant:
        raise Refusal(f"needs a number, and has the text {text.shown}", CONVERSIONS)
    numbers = numbers_in(text)
    if numbers.null_count() > text.series.null_count():
        cells = text.series.str.strip_chars().replace(["", "."], None).alias(text.shown)
        if fault := not_a_number(cells, lambda row: text.traits.place(context.locate(row)), text.traits.notation):
            raise BadValues(f"needs numbers, but the column {fault}", NUMBER_REMEDY)
    return text.turned_into(numbers)


def as_number(value: Value, context: Context) -> Value:
    """Returns a value as integers of at least 64 bits, as decimals or as doubles. 100 * 100 is 16 in eight bits."""
    kind, series = value.dtype, value.series
    if value.is_text:
        return _text_as_number(value, context)
    if kind == pl.Duration:
        if value.sql and value.constant is None:
            raise Refusal("has months or years, which can only be added to a date, or taken from one")
        return replace(value.holding(in_days(series)), traits=Traits(is_span=True))
    if kind in (pl.Int64, pl.Int128, pl.Float64):
        return value
    if kind == pl.Float32:
        return value.holding(series.cast(pl.Float64))
    if isinstance(kind, pl.Decimal) and kind.scale:
        return value
    if kind in (pl.UInt64, pl.UInt128, pl.Decimal):
        return value.holding(narrowed(series))
    if value.is_number or kind == pl.Null:
        return value.holding(series.cast(pl.Int64))
    raise Refusal(f"computes with {value.shown}, a {kind}, as if it were a number", DATE_AS_NUMBER)


def as_float(number: Value) -> Value:
    """Returns a number as a double. A long identifier would lose its last digits, and stops the run."""
    if number.dtype == pl.Float64:
        return number
    is_exact = number.dtype.is_integer() or number.dtype.is_decimal()
    if is_exact and not number.traits.is_amount and not number.is_constant and largest(number.series) > _EXACT_IN_FLOAT:
        raise _too_long(number)
    return number.holding(number.series.cast(pl.Float64))


def in_one_type(numbers: Sequence[Value]) -> list[Value]:
    """Returns numbers in a type that they share. It is a float only if one of them is."""
    if any(number.dtype.is_float() for number in numbers):
        return list(map(as_float, numbers))
    scales = [number.dtype.scale for number in numbers if isinstance(number.dtype, pl.Decimal)]
    is_long = any(number.dtype == pl.Int128 for number in numbers)
    kind = pl.Decimal(38, max(scales)) if scales else pl.Int128() if is_long else pl.Int64()
    return [number if number.dtype == kind else number.holding(number.series.cast(kind)) for number in numbers]


def as_text(value: Value) -> Value:
    """Returns a value as text. A whole number has no point, whatever type it is stored in."""
    if value.is_text:
        return value
    text = value.series.cast(pl.String)
    if value.dtype.is_decimal():
        text = text.str.replace(r"\.0+$", "")
    elif value.dtype.is_float():
        is_whole = (value.series == value.series.round()) & (value.series.abs() < 1e38)
        text = value.series.cast(pl.Int128, strict=False).cast(pl.String).zip_with(is_whole.fill_null(False), text)
    return value.turned_into(text)


def written_day(value: Value) -> pl.Series | None:
    """Returns the date or time of a quoted text that has the year first, as '2020-01-31' has."""
    text = value.constant
    if not isinstance(text, str) or not re.match(r"\d{4}[-/]\d\d?[-/]\d", text):
        return None
    try:
        moment = datetime.fromisoformat(re.sub(r"(?<=-)(\d)\b", r"0\1", text.replace("/", "-"))).replace(tzinfo=None)
    except ValueError:
        raise Refusal(f"has the day {value.shown}, which does not exist", "Correct it.") from None
    return pl.Series([moment.date() if moment.time() == time() and ":" not in text else moment])


def as_time(value: Value, context: Context, form: str | None = None) -> Value:
    """Returns a value as dates or times. Text is read as a file's dates are, in `form` if that is given."""
    if value.is_time:
        return value
    if value.dtype == pl.Null:
        return value.turned_into(value.series.cast(pl.Date))
    holds_digits = context.date_style.width_in_digits and not value.period and not value.is_constant
    if not (value.is_text or form or holds_digits):
        raise Refusal(
            f"needs a date, and {value.shown} is a number",
            "Make a date of Stata's months with dofm(x), of its quarters with dofq(x), of its days with "
            "td(01jan1960) + x, of Excel's days with td(30dec1899) + x, and of digits with as.Date(x, '%Y%m%d').",
        )
    if value.is_constant and not form:
        if (day := written_day(value)) is None:
            raise Refusal(f"needs a date, and has {value.shown}", "Write a day as '2020-01-31' or td(31jan2020).")
        return value.turned_into(day)
    cells = value.series.alias(value.shown)
    cells = cells.replace(["", "."], None) if value.is_text else cells
    style = DateStyle(form or context.date_style.form, context.date_style.century)
    return value.turned_into(read_dates(cells, style, context.locate).values)


def as_condition(value: Value, context: Context) -> Value:
    """Returns a value as true or false: as in Stata and R, whatever number is not 0 is true."""
    if value.dtype in (pl.Boolean, pl.Null):
        return value.turned_into(value.series.cast(pl.Boolean))
    if value.is_text and value.is_constant:
        raise Refusal(f"has the text {value.shown} for a condition", "Write each in full, as in x == 'a' | x == 'b'.")
    return computed(as_number(value, context).series != 0, [value])


def as_alternatives(values: Sequence[Value], context: Context) -> list[Value]:
    """Returns the values that one column is to be made from, as by cond or coalesce, in one type.

    Text stays text. A whole number that is written beside it, such as 0 for "none", becomes text too.
    """
    typed = [value for value in values if value.dtype != pl.Null]
    if any(value.is_time for value in typed):
        return [as_time(value, context) for value in values]
    if any(value.is_text for value in typed):
        for number in (value for value in typed if not value.is_text and not isinstance(value.constant, int)):
            text = next(value for value in typed if value.is_text)
            raise Refusal(f"mixes the text {text.shown} with the number {number.shown}", CONVERSIONS)
        return list(map(as_text, values))
    if len({value.dtype for value in typed}) > 1 or any(value.dtype == pl.Duration for value in typed):
        return in_one_type([as_number(value, context) for value in values])
    return list(values)


def of_same_kind(result: Value, sources: Sequence[Value]) -> Value:
    """Returns a result that holds some of the sources' values with their period, order and traits."""
    traits = Traits(*(next(filter(None, field), field[0]) for field in zip(*(v.traits for v in sources), strict=True)))
    levels = next((source.levels for source in sources if source.levels), None)
    if levels:
        known = [None, *levels.categories]
        if not all(source.levels == levels or (source.is_constant and source.constant in known) for source in sources):
            levels, traits = None, traits._replace(is_unordered=True)
    period = next((source.period for source in sources if source.period), None)
    return replace(result, traits=traits, levels=levels, period=period)
