"""The functions of Stata and R that formulas accept, and those of SQL that need more than polars does."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import polars as pl

from akmboot.columns.dates import calendar_day
from akmboot.columns.periods import PER_YEAR, Period, period_number
from akmboot.formulas.arithmetic import IN_DAYS, arithmetic, joined_text
from akmboot.formulas.comparisons import (
    comparable,
    compare,
    in_their_order,
    is_missing,
    joined,
    membership,
    negation,
)
from akmboot.formulas.conversions import (
    DATE_AS_NUMBER,
    as_alternatives,
    as_condition,
    as_float,
    as_integers,
    as_number,
    as_text,
    as_time,
    numbers_in,
    of_same_kind,
)
from akmboot.formulas.tokens import BadValues, Refusal
from akmboot.formulas.tree import Node
from akmboot.formulas.values import Context, Value, by_sql, computed, constant

Function = Callable[[Node, Sequence[Value], Context], Value]

_NULL = replace(constant(None), sql="NULL")
_NUMBER_TYPE = r"AS (U?(TINY|SMALL|MEDIUM|BIG|HUGE)?INT(?!ERVAL)|DOUBLE|FLOAT|REAL|DEC|NUMERIC)"
_WIDE_TYPE = r"AS (U?BIGINT|INT8|U?HUGEINT|DOUBLE|FLOAT|REAL|DEC|NUMERIC)"


def is_among(node: Node, values: Sequence[Value], context: Context) -> Value:
    """Stata's inlist and R's %in% are false for a missing value, where SQL's `in` is unknown."""
    result = membership(values[0], values[1:], context)
    return result.holding(result.series.fill_null(False))


def _in_range(node: Node, values: Sequence[Value], context: Context) -> Value:
    """As in Stata, a missing value is in no range, and a missing bound is no bound."""
    result = negation(is_missing(values[0]), context)
    for sign, bound in zip((">=", "<="), values[1:], strict=True):
        if bound.node.kind != "missing":
            inside = joined("or", compare(sign, values[0], bound, context), is_missing(bound), context)
            result = joined("and", result, inside, context)
    return result


def _between(node: Node, values: Sequence[Value], context: Context) -> Value:
    subject, low, high = values
    return joined("and", compare(">=", subject, low, context), compare("<=", subject, high, context), context)


def _any_missing(node: Node, values: Sequence[Value], context: Context) -> Value:
    return reduce(lambda one, other: joined("or", one, other, context), map(is_missing, values))


def _negated_dummy(node: Node, values: Sequence[Value], context: Context) -> Value:
    """Is the !x of !x == 1, which Stata and R read alike only if x is a dummy."""
    if not as_number(values[0], context).is_dummy:
        name = values[0].shown
        raise BadValues(
            f"has !{name} before a comparison, in which Stata negates {name} alone and R the whole comparison",
            f"Write !({name} == 1), or (!{name}) == 1.",
        )
    return negation(values[0], context)


def _case(node: Node, values: Sequence[Value], context: Context) -> Value:
    """The values are a condition and its result, in turn, and at last the result for the other rows."""
    *results, otherwise = alternatives = as_alternatives([*values[1::2], values[-1]], context)
    conditions = [as_condition(value, context) for value in values[:-1:2]]
    chosen = pl.when(conditions[0].expr).then(results[0].expr)
    for condition, result in zip(conditions[1:], results[1:], strict=True):
        chosen = chosen.when(condition.expr).then(result.expr)  # type: ignore[assignment]
    return of_same_kind(computed(chosen.otherwise(otherwise.expr), values), alternatives)


def _either(node: Node, values: Sequence[Value], context: Context) -> Value:
    """Stata's cond and R's ifelse. As in R, the result is missing where the condition is unknown."""
    return _case(node, [values[0], values[1], negation(values[0], context), values[2], _NULL], context)


def _first_known(node: Node, values: Sequence[Value], context: Context) -> Value:
    values = as_alternatives(values, context)
    return of_same_kind(computed(pl.coalesce(value.expr for value in values), values), values)


def _null_if(node: Node, values: Sequence[Value], context: Context) -> Value:
    return _case(node, [compare("=", values[0], values[1], context), _NULL, values[0]], context)


def _extreme(node: Node, values: Sequence[Value], context: Context) -> Value:
    """Stata's max and min, like SQL's greatest and least, pass over missing values. R's pmax and pmin do not."""
    values = comparable(values, context)
    ordered = [value.expr for value in in_their_order(values, context)]
    result = (pl.max_horizontal if node.text in ("max", "pmax", "greatest") else pl.min_horizontal)(ordered)
    if node.text in ("pmax", "pmin"):
        result = pl.when(*(value.is_not_null() for value in ordered)).then(result)
    return of_same_kind(computed(result.cast(pl.String) if values[0].is_text else result, values), values)


def _signed(node: Node, values: Sequence[Value], context: Context) -> Value:
    number = as_number(values[0], context)
    signed = {"unary +": number.expr, "unary -": -number.expr, "abs": number.expr.abs()}[node.text]
    return replace(computed(signed, values), traits=number.traits)


def _round(node: Node, values: Sequence[Value], context: Context) -> Value:
    """Stata rounds halves up, to a multiple of its second argument. R and SQL round them to even, to some digits."""
    number = as_number(values[0], context)
    if len(values) == 1:
        if not number.dtype.is_integer() and pl.select((number.expr.cast(pl.Float64) % 2 == 0.5).any()).item():
            raise BadValues(
                f"has {node.shown} of a half such as 2.5, which Stata rounds up and R to even",
                "Write round(x, 1.0) for Stata's, or round(x, digits = 0) for R's.",
            )
        return computed(number.expr.round(), values)
    if isinstance(second := values[1].constant, int):
        raise Refusal(
            f"has {node.shown}, which is to multiples of {second} in Stata, and to {second} decimals in R and SQL",
            f"Write round(x, {second}.0) for multiples, or round(x, digits = {second}) for decimals.",
        )
    unit = as_float(as_number(values[1], context)).expr
    return computed((as_float(number).expr / unit + 0.5).floor() * unit, values)


def _round_to_digits(node: Node, values: Sequence[Value], context: Context) -> Value:
    number, digits = as_number(values[0], context), values[1].constant
    if not isinstance(digits, int) or abs(digits) > 15:
        raise Refusal(f"has {node.shown}", "Write a whole number of digits, from -15 to 15.")
    if digits >= 0:
        return computed(number.expr.round(digits), values)
    return computed((as_float(number).expr / 10**-digits).round() * 10**-digits, values)


def _mod(node: Node, values: Sequence[Value], context: Context) -> Value:
    result = arithmetic("%", values[0], values[1], context)
    if (result.series < 0).any():
        raise BadValues(
            f"has {node.shown} of a negative number, whose remainder is positive in Stata and negative in SQL",
            "Write x %% y for Stata's, or x % y for SQL's.",
        )
    return result


def _real(node: Node, values: Sequence[Value], context: Context) -> Value:
    """Text that is no number becomes missing, as in Stata and R. Whole numbers keep all their digits."""
    value = values[0]
    if value.is_time and node.text == "real":
        raise Refusal(f"has {node.shown}, and {value.shown} is a date", DATE_AS_NUMBER)
    if value.is_time:  # R counts days from 1970, or seconds.
        return computed(value.expr.cast(pl.Int64) if value.dtype == pl.Date else value.expr.dt.epoch("s"), values)
    number = value.turned_into(numbers_in(value)) if value.is_text else as_number(value, context)
    if value.is_text and value.series.filter(number.series.is_null()).str.contains(r"^\s*-?\d[\d.]*,[\d,.]+\s*$").any():
        raise BadValues(
            f"has {node.shown}, which would make numbers with a comma, such as 1,234.50 or 12,5, missing",
            "Write real(replace(x, ',', '')) for a mark of thousands, or real(replace(x, ',', '.')) for a decimal one.",
        )
    if node.text == "as.integer":
        return number.turned_into(as_integers(by_sql("TRUNC({})", [number]).series))
    return replace(number, labels={}, period=None)


def _string(node: Node, values: Sequence[Value], context: Context) -> Value:
    """Stata writes a half as .5 and cuts other fractions to a few digits, so its string() takes whole numbers only."""
    value = values[0]
    if node.text == "string" and value.is_number:
        value = as_number(value, context)
        if (value.series != value.series.round()).any():
            raise BadValues(
                f"has {node.shown} of a fraction, which Stata writes in a way of its own, such as .5",
                "Write as.character(x) for 0.5, or string(floor(x)).",
            )
    text = as_text(value).series
    return computed(text.str.to_uppercase() if value.dtype == pl.Boolean else text, values)


def _cast(node: Node, values: Sequence[Value], context: Context) -> Value:
    value = values[0]
    if value.traits.is_span and re.search(_WIDE_TYPE, node.template):
        raise Refusal(f"has {node.shown}, which in SQL counts fractions of a second", IN_DAYS)
    if value.traits.is_span and "AS INTERVAL" in node.template:
        return value
    if re.search("AS (TEXT|VARCHAR|CHAR|STRING)", node.template):
        return replace(as_text(value), labels={}, levels=None)
    if value.is_text and re.search(_NUMBER_TYPE, node.template):
        explicit = replace(value, traits=value.traits._replace(is_joined=False), is_constant=False)
        numbers = numbers_in(value) if node.text == "try_cast" else as_number(explicit, context).series
        value = value.turned_into(numbers)
    elif value.is_text and node.text == "cast" and re.search("AS (DATE|TIMESTAMP)", node.template):
        value = as_time(value, context)
    return by_sql(node.template, [value])


def _substr(node: Node, values: Sequence[Value], context: Context) -> Value:
    """As in Stata, a negative start counts from the end, and a point for the length takes the rest."""
    if values[1].node.kind == "missing":
        raise Refusal(f"has a lone point in {node.shown}", "Write a number there.")
    text, start = values[0], as_number(values[1], context).expr.cast(pl.Int64)
    lengths = [as_number(value, context) for value in values[2:] if value.node.kind != "missing"]
    from_the_end = start + by_sql("LENGTH({})", [text]).expr + 1
    first = computed(pl.when(start < 0).then(from_the_end).otherwise(start), values[:2])
    lengths = [length.holding(length.series.cast(pl.Int64)) for length in lengths]
    return by_sql(f"SUBSTR({', '.join(['{}'] * (2 + len(lengths)))})", [text, first, *lengths])


def _day(node: Node, values: Sequence[Value], context: Context) -> Value:
    """R's as.Date, Stata's dofc and SQL's date. Text, or digits with a format, are read as a file's dates are."""
    form = values[1].constant if len(values) > 1 else None
    if len(values) > 1 and not (isinstance(form, str) and re.fullmatch(r"([^%]|%[YymdbBHMS])*", form) and "%" in form):
        raise Refusal(f"has {node.shown}", "Give the format with %Y, %m or %b, and %d, as in as.Date(x, '%d/%m/%Y').")
    return computed(as_time(values[0], context, form).expr.cast(pl.Date), values)


def _month_day_year(node: Node, values: Sequence[Value], context: Context) -> Value:
    month, day, year = (as_float(as_number(value, context)).expr for value in values)
    return computed(calendar_day(year, month, day), values)


def _period_of_numbers(period: Period) -> Function:
    """Returns Stata's ym or yq, which are missing for a month or a quarter that does not exist."""

    def convert(node: Node, values: Sequence[Value], context: Context) -> Value:
        year, part = (as_float(as_number(value, context)).expr for value in values)
        exists = year.is_between(100, 9999) & part.is_between(1, PER_YEAR[period]) & (year % 1 == 0) & (part % 1 == 0)
        number = pl.when(exists).then(period_number(period, year, part)).cast(pl.Int64)
        return replace(computed(number, values), period=period)

    return convert


def _period_of_day(period: Period) -> Function:
    def convert(node: Node, values: Sequence[Value], context: Context) -> Value:
        day = as_time(values[0], context).expr.dt
        number = period_number(period, day.year().cast(pl.Int64), day.month() if period == "m" else day.quarter())
        return replace(computed(number, values), period=period)

    return convert


def _first_day(period: Period) -> Function:
    def convert(node: Node, values: Sequence[Value], context: Context) -> Value:
        if values[0].period not in (None, period):
            raise Refusal(f"has {node.shown}, which counts other periods", "Use dofm for months, dofq for quarters.")
        number, per_year = as_float(as_number(values[0], context)).expr.floor(), PER_YEAR[period]
        year, month = 1960 + number // per_year, number % per_year * (12 // per_year) + 1
        return computed(calendar_day(year, month, pl.lit(1.0)), values)

    return convert


def _stata_literal(node: Node, values: Sequence[Value], context: Context) -> Value:
    fits = values[0].dtype == pl.Date if node.text == "td" else values[0].period == node.text[1]
    if not values[0].is_constant or not fits:
        raise Refusal(f"has {node.shown}", "Write it like td(31jan2010), tm(2010m1) or tq(2010q1).")
    return values[0]


def _as_single(node: Node, values: Sequence[Value], context: Context) -> Value:
    return computed(as_number(values[0], context).expr.cast(pl.Float32), values)


_ONE_OR_MORE, _TWO_OR_MORE = range(1, 2**31), range(2, 2**31)
FUNCTIONS: dict[str, tuple[Function, Sequence[int]]] = {
    # Conditions
    **dict.fromkeys(("missing", "mi"), (_any_missing, _ONE_OR_MORE)),
    "is.na": (lambda _, values, __: computed(values[0].series.is_null(), values), [1]),
    "is.finite": (lambda _, values, context: negation(is_missing(as_number(values[0], context)), context), [1]),
    "inlist": (is_among, _TWO_OR_MORE),
    "inrange": (_in_range, [3]),
    "between": (_between, [3]),
    "negated dummy": (_negated_dummy, [1]),
    # Choices
    "case": (_case, _ONE_OR_MORE),
    "if": (_case, [3]),
    **dict.fromkeys(("cond", "ifelse", "if_else"), (_either, [3])),
    **dict.fromkeys(("coalesce", "ifnull"), (_first_known, _ONE_OR_MORE)),
    "nullif": (_null_if, [2]),
    **dict.fromkeys(("max", "min"), (_extreme, _TWO_OR_MORE)),
    **dict.fromkeys(("pmax", "pmin", "greatest", "least"), (_extreme, _ONE_OR_MORE)),
    # Numbers
    **dict.fromkeys(("unary +", "unary -", "abs"), (_signed, [1])),
    **dict.fromkeys(("pow", "power"), (lambda _, values, context: arithmetic("^", values[0], values[1], context), [2])),
    "round": (_round, [1, 2]),
    "round with digits": (_round_to_digits, [2]),
    "mod": (_mod, [2]),
    "float": (_as_single, [1]),
    # Conversions and text
    **dict.fromkeys(("cast", "try_cast"), (_cast, [1])),
    **dict.fromkeys(("real", "as.numeric", "as.integer"), (_real, [1])),
    **dict.fromkeys(("string", "as.character"), (_string, [1])),
    "paste0": (lambda _, values, __: joined_text(values, skip_missing=False), _ONE_OR_MORE),
    "concat": (lambda _, values, __: joined_text(values, skip_missing=True), _ONE_OR_MORE),
    "substr": (_substr, [2, 3]),
    # Dates
    **dict.fromkeys(("as.date", "as.date with format", "date", "to_date"), (_day, [1, 2])),
    "dofc": (_day, [1]),
    "mdy": (_month_day_year, [3]),
    **dict.fromkeys(("td", "tw", "tm", "tq", "th"), (_stata_literal, [1])),
    "ym": (_period_of_numbers("m"), [2]),
    "yq": (_period_of_numbers("q"), [2]),
    "mofd": (_period_of_day("m"), [1]),
    "qofd": (_period_of_day("q"), [1]),
    "dofm": (_first_day("m"), [1]),
    "dofq": (_first_day("q"), [1]),
}
"""Each function with the numbers of arguments that it takes. All look at one row at a time."""
