"""Calls of functions: ours, or polars' own with their arguments in the types that they need; and windows."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from akmboot.columns.order import doubt_period_order
from akmboot.columns.spellings import doubt_digits, doubt_spellings
from akmboot.formulas.comparisons import in_their_order
from akmboot.formulas.conversions import (
    as_alternatives,
    as_condition,
    as_float,
    as_number,
    as_text,
    as_time,
    largest,
    of_same_kind,
)
from akmboot.formulas.functions import FUNCTIONS, Function
from akmboot.formulas.tokens import Refusal
from akmboot.formulas.tree import AGGREGATES, Node
from akmboot.formulas.values import Context, Value, by_sql

_RENAMED = {
    **{"mean": "avg", "sd": "stddev", "total": "sum", "int": "trunc"},
    **{"strlen": "length", "nchar": "length", "strtrim": "trim", "trimws": "trim"},
    **{"strupper": "upper", "toupper": "upper", "strlower": "lower", "tolower": "lower", "regexm": "regexp_like"},
    **{"startswith": "starts_with", "endswith": "ends_with", "yofd": "year"},
}
_EQUIVALENTS = {
    "c": "Write x %in% c(1, 2), or x in (1, 2).",
    "grepl": "Write regexm(x, 'pattern').",
    "paste": "Write a || ' ' || b.",
    "n": "Write count(*) over (partition by worker).",
    "group": "List the columns where they are needed, as in firm: [siren, zone].",
    "subinstr": "Write replace(x, 'old', 'new').",
    "gsub": "Write replace(x, 'old', 'new').",
    "case_when": "Write case when a then 1 when b then 2 else 3 end.",
    "recode": "Write case when x < 30 then 1 when x < 50 then 2 else 3 end.",
    "is.nan": "Write missing(x).",
    "factor": "List the column under controls.categorical.",
}
_OF_NUMBERS = (
    *("ceil", "ceiling", "floor", "trunc", "truncate", "sign", "div", "make_date"),
    *("bit_and", "bit_or", "bit_xor", "bit_not", "bit_count"),
    *("exp", "ln", "log", "log10", "log1p", "log2", "sqrt", "cbrt", "erf", "erfc", "degrees", "radians"),
    *(f"{arc}{name}{unit}" for arc in ("", "a") for name in ("sin", "cos", "tan", "cot", "tan2") for unit in ("", "d")),
)
_OF_DATES = {
    **dict.fromkeys(("year", "quarter", "month", "day", "dayofmonth", "dayofweek", "dayofyear", "extract"), (0,)),
    **dict.fromkeys(("date_part", "date_trunc"), (1,)),
    **dict.fromkeys(("datediff", "date_diff"), (1, 2)),
    "strftime": (0,),
}
"""The places of the arguments that must be dates."""
_STATISTICS = (
    *("avg", "median", "stddev", "stdev", "stddev_samp", "var", "variance", "var_samp"),
    *("corr", "covar", "covar_pop", "covar_samp", "quantile_cont", "quantile_disc", "approx_quantile"),
)
_BY_POSITION = ("lag", "lead", "row_number", "first_value", "last_value", "nth_value", "first", "last")
_PICK_A_VALUE = (*(name for name in _BY_POSITION if name != "row_number"), "min", "max", "any_value")
_BY_PLACE_IN_TEXT = ("substr", "substring", "left", "starts_with", "strpos", "regexp_like", "like", "ilike")


def _our_function(call: Node) -> Function | None:
    function, counts = FUNCTIONS.get(call.text, (None, ()))
    return function if len(call.parts) in counts and set(call.roles) == {"argument"} else None


def _sql_name(call: Node) -> str:
    return "ln" if (call.text, len(call.parts)) == ("log", 1) else _RENAMED.get(call.text, call.text)


def _template(call: Node) -> str:
    return _sql_name(call) + call.template.removeprefix(call.text)


def is_by_row(call: Node) -> bool:
    """Says whether a function is known to look at no other row than its own."""
    return not call.has_window and bool(_our_function(call) or _sql_name(call) in (*_OF_NUMBERS, *_OF_DATES))


def check_call(call: Node) -> None:
    """Refuses a function that does not exist or has no one meaning, before any data are read."""
    if _our_function(call):
        return
    if call.text == "week":
        raise Refusal("has week(), which Stata and SQL count differently", "Write extract(week from x) for ISO weeks.")
    if call.text == "last_value" and "order" in call.roles and "following" not in call.template.lower():
        raise Refusal(
            "has last_value, which in SQL is the row's own value",
            "For Stata's x[_N], write first_value(x) over (partition by worker order by year desc).",
        )
    wrong_count = Refusal(f"cannot be read: {call.shown} has the wrong number of arguments")
    if call.text in FUNCTIONS and call.text not in AGGREGATES:
        raise wrong_count
    try:
        pl.sql_expr(_template(call).format(*(part.text if part.kind == "literal" else "x" for part in call.parts)))
    except pl.exceptions.PolarsError as error:
        if "unsupported function" in str(error) or "." in call.text:
            remedy = _EQUIVALENTS.get(call.text, "The manual's page on formulas lists the functions.")
            raise Refusal(f"cannot be read: there is no function {call.text}()", remedy) from None
        if "no function matches" in str(error):
            raise wrong_count from None


def doubt_lost_zeros(name: str, text: Value, context: Context) -> None:
    """Stops if a function reads the first digits of a column's codes, and some have lost their leading zeros."""
    if name in _BY_PLACE_IN_TEXT and text.is_text and text.node.kind == "column":
        codes = text.series.unique().alias(text.shown)
        doubt_spellings(codes.filter(codes.str.contains(r"^\s*\d+\s*$")), context.doubts)


def _arguments(name: str, values: Sequence[Value], context: Context) -> list[Value]:
    """Returns the arguments of one of polars' functions in the types that it needs."""
    if name in _OF_NUMBERS:
        return [as_number(value, context) for value in values]
    if name in _OF_DATES:
        return [as_time(value, context) if place in _OF_DATES[name] else value for place, value in enumerate(values)]
    if name in _STATISTICS:
        return [value if value.is_time else as_float(as_number(value, context)) for value in values]
    if name == "sum":
        number = as_number(values[0], context)
        may_wrap = number.dtype == pl.Int64 and largest(number.series) * context.rows >= 2**63
        return [number.holding(number.series.cast(pl.Int128)) if may_wrap else number]
    if name in ("min", "max"):
        return in_their_order(values, context)
    if name in ("lag", "lead") and len(values) == 3:
        value, otherwise = as_alternatives(values[::2], context)
        return [value, values[1], otherwise]
    return list(map(as_text, values)) if name == "concat_ws" else list(values)


def _in_a_window(role: str, value: Value, is_first_in_order: bool, context: Context) -> Value:
    """Returns a window's filter, or a key of its partition or its order, once it is clear that it can be trusted."""
    if role == "filter":
        return as_condition(value, context)
    is_examined = value.node.kind == "column" and value.node.text in context.identifying
    if role == "partition" and not value.is_constant and not is_examined:
        doubt_digits([value.series.alias(value.shown)], context.doubts)
        if value.is_text:
            doubt_spellings(value.series.unique().alias(value.shown), context.doubts)
    if role == "order" and value.levels:
        return value.holding(value.series.cast(value.levels).to_physical())
    if is_first_in_order and value.is_text:  # Later keys only break ties, for which any order will do.
        doubt_period_order(value.series.unique().alias(value.shown), context.doubts)
    return value


def _doubt_ties(call: Node, operands: Sequence[Value], result: Value, context: Context) -> None:
    """Stops if rows tie in a window's order, and turning the file upside down would change the result."""
    in_window = (value for value, role in zip(operands, call.roles, strict=True) if role in ("partition", "order"))
    keys = pl.DataFrame([key.series.alias(str(place)) for place, key in enumerate(in_window) if not key.is_constant])
    known = keys.drop_nulls()
    if known.is_empty() or known.hash_rows().n_unique() == known.height:
        return
    upside_down = [value if value.is_constant else value.holding(value.series.reverse()) for value in operands]
    other = by_sql(_template(call), upside_down, context.rows).series.reverse()
    differs = result.series.ne_missing(other) & keys.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
    if differs.any():
        context.doubts.stop(
            "ties",
            f"{context.key} has {call.text} over rows that tie in its order, as two jobs in one year do, so its values "
            f"depend on how the file is sorted. The first is {context.locate(differs.arg_true()[0])}.",
            "Break the ties with more columns in order by, or keep one row of each. data.main_job does that for the "
            "later keys, but not for data.derive, which comes before it.",
        )


def call_function(call: Node, values: Sequence[Value], context: Context) -> Value:
    name = _sql_name(call)
    if values:
        doubt_lost_zeros(name, values[0], context)
    if function := _our_function(call):
        return function(call, values, context)
    count = call.roles.count("argument")
    operands = _arguments(name, values[:count], context) if count else []
    # Like Stata's egen group(), dense_rank only numbers the values.
    first_in_order = call.roles.index("order") if "order" in call.roles and name != "dense_rank" else None
    for place in range(count, len(values)):
        operands.append(_in_a_window(call.roles[place], values[place], place == first_in_order, context))
    # An aggregate or a window depends on the rows, even if its arguments do not.
    result = by_sql(_template(call), operands, context.rows if name in AGGREGATES or call.has_window else None)
    if name in _BY_POSITION and "order" in call.roles:
        _doubt_ties(call, operands, result, context)
    if name in _PICK_A_VALUE:
        picked = result.holding(result.series.cast(pl.String)) if values[0].is_text else result
        return of_same_kind(picked, operands[:count:2])
    if name in ("sum", "avg", "median"):
        result = replace(result, traits=operands[0].traits._replace(is_amount=True))
    return result.holding(result.series.fill_null(0)) if call.text == "total" else result
