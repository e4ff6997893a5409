"""Arithmetic, comparisons and logic, with the meanings that their writers intend."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import reduce
from typing import Any

import polars as pl

from akmboot.errors import suggest
from akmboot.panel.doubts import are_coded_apart, plain_code, plain_spelling
from akmboot.panel.formulas.tokens import Refusal
from akmboot.panel.formulas.tree import Node
from akmboot.panel.formulas.values import Value, by_sql, computed, constant, days_later

TOO_MANY_DAYS = 1_000_000
"""A number this large beside a difference of dates can only count fractions of a second."""
DATE_AS_NUMBER = "Write year(x) for its year, or x - td(01jan1960) for Stata's number of days."
TEXT_IN_QUOTES = "Double quotes name a column, and text goes in single quotes"
_YEARS, _DIGITS_OF_A_DAY = (1900, 2100), (1900_01_01, 2100_12_31)
_WHOLE: dict[str, Callable[[Any, Any], Any]] = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_SIGNS = {"=": operator.eq, "<>": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_PERIODS = {"h": "half-years", "q": "quarters", "m": "months", "w": "weeks", "y": "years"}


@dataclass
class Reading:
    """One evaluation of an expression."""

    rows: int
    converts_ticks: bool
    """Whether the expression has a number so large that its writer must know what polars counts durations in."""
    as_in_stata: bool = False
    """Whether a missing value is larger than any other."""
    steps: list[tuple[Any, ...]] | None = None
    doubts: list[str] = field(default_factory=list)
    """Each completes a sentence that starts with the expression's key."""


def _is_huge(value: Value) -> bool:
    return value.dtype.is_numeric() and abs(value.constant or 0) >= TOO_MANY_DAYS


def _in_ticks(span: Value, reading: Reading) -> Value:
    reading.doubts.append(
        "sets a difference of dates beside so large a number that it is counted in fractions of a second. "
        "Without that number, end - start is in days"
    )
    return span.in_ticks()


def _without_wrapping(sign: str, left: pl.Series, right: pl.Series) -> pl.Series:
    """Returns a sum, difference or product of integers in the narrowest of three types that holds it."""
    ends: list[tuple[Any, Any]] = [(side.min() or 0, side.max() or 0) for side in (left, right)]
    sizes = [max(-low, high) for low, high in ends]
    bound = sizes[0] * sizes[1] if sign == "*" else sum(sizes)
    kind = pl.Int64 if bound < 2**63 else pl.Int128 if bound < 2**127 else pl.Float64
    result: pl.Series = _WHOLE[sign](left.cast(kind), right.cast(kind))
    fits = kind == pl.Int128 and result.is_between(1 - 2**63, 2**63 - 1).all()
    return result.cast(pl.Int64) if fits else result


def power(base: Value, exponent: Value) -> Value:
    base, exponent = base.as_number(), exponent.as_number()
    if not (base.dtype.is_numeric() and exponent.dtype.is_numeric()):
        raise pl.exceptions.InvalidOperationError("a power needs numbers")
    result = by_sql("POW({}, {})", [each.holding(each.series.cast(pl.Float64)) for each in (base, exponent)])
    is_whole = base.dtype.is_integer() and exponent.dtype.is_integer() and (exponent.series >= 0).all()
    if is_whole and (result.series.abs() < 2**62).all():
        return by_sql("POW(CAST({} AS BIGINT), {})", [base, exponent])
    return result


def _with_times(sign: str, left: Value, right: Value, reading: Reading) -> Value:
    if sign not in ("+", "-") or (sign == "-" and not left.is_time):
        raise Refusal("computes with a date as if it were a number", DATE_AS_NUMBER)
    if not left.is_time:
        left, right = right, left
    if right.dtype.is_numeric():
        if left.dtype == pl.Date:
            return days_later(left, right.holding(right.series if sign == "+" else -right.series))
        if right.span is None:
            raise Refusal(
                "adds a number to a time, whose unit is not clear", "Write it like start + interval '7 days'."
            )
        right = right.as_duration()
    result = by_sql(f"{{}} {sign} {{}}", [left, right])
    if result.span and result.dtype.is_float() and not reading.converts_ticks:
        reading.doubts.append("counts a difference of times in days and their fractions, where Stata has milliseconds")
    return result


def arithmetic(sign: str, left: Value, right: Value, reading: Reading) -> Value:
    if left.is_time or right.is_time:
        return _with_times(sign, left, right, reading)
    left, right = left.in_days().as_number(), right.in_days().as_number()
    if left.span and sign in ("/", "//") and _is_huge(right):
        left = _in_ticks(left, reading)
    if sign == "^":
        return power(left, right)
    if sign in _WHOLE and left.dtype.is_integer() and right.dtype.is_integer():
        result = computed(_without_wrapping(sign, left.series, right.series), [left, right])
    elif sign in ("%%", "%/%"):  # R rounds the quotient down, as polars does outside SQL.
        result = computed(left.series % right.series if sign == "%%" else left.series // right.series, [left, right])
    else:
        result = by_sql(f"{{}} {sign} {{}}", [left, right])
    if sign in ("+", "-"):  # Unary signs come as 0 - x.
        return replace(result, span=right.span if left.span or left.constant == 0 else None)
    return replace(result, span=None if right.span and sign != "*" else left.span or right.span)


def _time_of(text: Value) -> Value:
    try:
        moment = datetime.fromisoformat(text.constant)
    except ValueError:
        raise Refusal(f"compares a date with '{text.constant}'", "Write a day as '2020-01-31'.") from None
    return constant(moment if len(text.constant) > len("2020-01-31") else moment.date())


def _check_time_against_number(time: Value, number: Value, nodes: Sequence[Node], reading: Reading) -> None:
    name = nodes[0].written if not time.is_constant else "start"
    known = number.series.drop_nulls()
    is_sum = nodes[1].kind == "arithmetic" and re.fullmatch(r"\d+([-/])\d+\1\d+", nodes[1].written)
    if (
        is_sum
        or number.period
        or (len(known) and any(known.is_between(*ends).all() for ends in (_YEARS, _DIGITS_OF_A_DAY)))
    ):
        raise Refusal(
            f"compares the date {nodes[0].written} with the number {nodes[1].written}",
            f"Compare year({name}) with a year, or {name} with a day such as '2010-01-31' or td(31jan2010).",
        )
    unit = "days" if time.dtype == pl.Date else "fractions of a second"
    reading.doubts.append(
        f"compares the date {nodes[0].written} with a number, which counts {unit} from 1970; Stata counts from 1960. "
        "Write a day as '2010-01-31' or td(31jan2010)"
    )


def _check_period(period: Value, other: Value, nodes: Sequence[Node]) -> None:
    assert period.period is not None
    is_year = (
        period.period in "hqm" and other.dtype.is_numeric() and (other.series >= _YEARS[0]).all(ignore_nulls=False)
    )
    if is_year or other.period not in (None, period.period):
        example = "2010" if period.period == "y" else f"t{period.period}(2010{period.period}1)"
        raise Refusal(
            f"compares {nodes[0].written}, which counts {_PERIODS[period.period]}, with {nodes[1].written}",
            f"Compare it with a period such as {example}.",
        )


def _check_quotes(left: Value, right: Value, nodes: Sequence[Node]) -> None:
    """Refuses text in double quotes that happens to name a column, as in sex == "Sex"."""
    if not nodes[1].is_double_quoted or left.is_constant:
        return
    name = nodes[1].text
    is_itself = nodes[0].kind == "column" and nodes[0].text.casefold() == name.casefold()
    is_a_value = name in left.labels.values() or (left.dtype == pl.String and (left.series == name).any())
    if is_a_value or (is_itself and left.series.equals(right.series)):
        raise Refusal(
            f'compares {nodes[0].written} with the column "{name}"',
            f"{TEXT_IN_QUOTES}: '{name}'. If the column is meant, write `{name}`.",
        )


def _is_only_a_label(text: str, labelled: Value) -> bool:
    return text in labelled.labels.values() and not (labelled.series == text).any()


def _code_of(text: str, labelled: Value, node: Node) -> Value:
    codes = [code for code, label in labelled.labels.items() if label == text]
    if len(codes) > 1:
        raise Refusal(f"compares {node.written} with '{text}', which labels several values", "Compare it with those.")
    if not codes:
        otherwise = "Compare it with a value. For the label of a missing value, write missing(x)."
        raise Refusal(
            f"compares {node.written} with '{text}', which labels none of its values",
            suggest(text, labelled.labels.values(), otherwise),
        )
    return constant(codes[0])


def _as_typed(subject: Value, others: Sequence[Value], name: str, reading: Reading) -> Value:
    """Returns the subject with 9.30000019, which is how a float32 holds 9.3, as 9.3 if it is compared with that.

    Text is left as it is, but is doubted if it has what it is compared with only in another spelling.
    """
    typed = pl.Series([other.constant for other in others if isinstance(other.constant, float)], dtype=pl.Float64)
    rounded = typed.cast(pl.Float32).cast(pl.Float64)
    near = {held: meant for held, meant in zip(rounded, typed, strict=True) if meant % 1 and held not in typed}
    if near and subject.dtype == pl.Float64 and not subject.is_constant:
        return subject.holding(subject.series.replace(near))
    texts = pl.Series([other.constant for other in others if isinstance(other.constant, str)], dtype=pl.String)
    if len(texts) and subject.dtype == pl.String and not subject.is_constant:
        distinct = subject.series.unique()
        strays = plain_spelling(distinct.filter(~distinct.is_in(texts.implode())))
        for text in texts.filter(plain_spelling(texts).is_in(strays.implode())):
            reading.doubts.append(
                f"compares {name} with '{text}', which the data also spell otherwise: in case, spaces or accents' "
                "encoding. Only that exact spelling is equal. Use lower(), trim() or normalize() to take in the others"
            )
    return subject


def _suited(left: Value, right: Value, nodes: Sequence[Node], reading: Reading) -> Value:
    """Returns `right` in the form in which it can be compared with `left`, or refuses."""
    _check_quotes(left, right, nodes)
    is_text = isinstance(right.constant, str)
    if left.is_time and is_text:
        return _time_of(right)
    if left.is_time and right.dtype.is_numeric():
        _check_time_against_number(left, right, nodes, reading)
    if left.period:
        _check_period(left, right, nodes)
    if left.labels and is_text and (left.dtype.is_numeric() or _is_only_a_label(right.constant, left)):
        return _code_of(right.constant, left, nodes[0])
    zone = getattr(right.dtype, "time_zone", None)
    if zone and left.is_time and not getattr(left.dtype, "time_zone", None):  # A day starts at the local midnight.
        return right.holding(right.series.dt.replace_time_zone(None))
    if right.span and _is_huge(left):
        return _in_ticks(right, reading)
    return right.in_days()


def _ranked(value: Value, levels: pl.Enum) -> Value:
    ranks = value.series.cast(levels, strict=False).to_physical()
    if ranks.null_count() > value.series.null_count():
        raise Refusal("orders categories against text that is not among them", "Check its spelling.")
    return Value(ranks, value.is_constant)


def is_missing(value: Value) -> Value:
    """Returns where Stata would have a missing value: also for empty text, and for what is infinite here."""
    series = value.series
    absent = series == "" if value.dtype == pl.String else series.is_infinite() if value.dtype.is_float() else None
    return computed(series.is_null() if absent is None else absent.fill_null(True), [value])


def _against_missing(sign: str, value: Value) -> Value:
    if sign not in ("=", ">=", "<>", "<"):
        raise Refusal(
            f"has {sign} . , but every kind of missing value is read alike", "Write missing(x) or !missing(x)."
        )
    return is_missing(value) if sign in ("=", ">=") else negation(is_missing(value))


def _check_codes(left: Value, right: Value, nodes: Sequence[Node], reading: Reading) -> None:
    """Looks for two columns that store the same things in different ways, so that equal ones would seem to differ."""
    if are_coded_apart(left.labels, right.labels):
        raise Refusal(
            f"compares {nodes[0].written} with {nodes[1].written}, which give one value label different codes",
            "Encode both with the same label, or decode them.",
        )
    if left.dtype == right.dtype == pl.String and not right.is_constant and not reading.as_in_stata:
        pairs = pl.DataFrame({"a": left.series, "b": right.series}).filter(pl.col("a") != pl.col("b")).unique()
        if (plain_code(pairs["a"]) == plain_code(pairs["b"])).any():
            reading.doubts.append(
                f"takes {nodes[0].written} and {nodes[1].written} to differ where only their spelling does, such as "
                "007 and 7, or a space. If they are the same there, use real(), lower() or trim() on both"
            )


def compare(sign: str, left: Value, right: Value, nodes: Sequence[Node], reading: Reading) -> Value:
    if left.is_constant and not right.is_constant:
        return compare(_MIRRORED.get(sign, sign), right, left, nodes[::-1], reading)
    if nodes[1].kind == "missing":
        return _against_missing(sign, left)
    if right.sql == "NULL":
        raise Refusal("compares a value with null, which is never true", "Write x is null, or x is not null.")
    # Stata and text files have no empty text apart from the missing value.
    if right.constant == "" and sign in ("=", "<>") and left.dtype == pl.String and not (left.series == "").any():
        return _against_missing(sign, left)
    _check_codes(left, right, nodes, reading)
    right = _suited(left, right, nodes, reading)
    left = _suited(right, left, nodes[::-1], reading)
    if sign in ("=", "<>") or left.dtype != pl.String:
        left = _as_typed(left, [right], nodes[0].written, reading)
    levels = left.levels or right.levels
    if levels and sign in _MIRRORED and left.dtype == right.dtype == pl.String:
        left, right = _ranked(left, levels), _ranked(right, levels)
    if pl.Boolean in (left.dtype, right.dtype):
        left, right = left.as_number(), right.as_number()
    result = by_sql(f"{{}} {sign} {{}}", [left, right])
    if reading.as_in_stata:
        by_absence = _SIGNS[sign](*(side.series.is_null().cast(pl.Int8) for side in (left, right)))
        return computed(pl.lit(result.series).fill_null(pl.lit(by_absence)), [result])
    return result


def check_not_chained(node: Node, right: Value) -> None:
    """Refuses a == b == c, while age > 40 == 1 may compare a condition with a truth value."""
    first = node.parts[0]
    is_chain = not first.bracketed and (first.kind == "compare" or (first.kind, first.text) == ("logic", "chain"))
    if is_chain and right.dtype != pl.Boolean and not (right.is_dummy and first.text in _MIRRORED):
        raise Refusal(f"chains comparisons in {node.written}", "Join them with &, as in a == b & b == c.")


def membership(subject: Value, members: Sequence[Value], nodes: Sequence[Node], reading: Reading) -> Value:
    """Returns whether the subject equals any member, and null where a missing value leaves that unknown."""
    pairs = [(member, (nodes[0], node)) for member, node in zip(members, nodes[1:], strict=True)]
    is_plain = all(member.constant not in (None, "") for member in members)
    if is_plain and (subject.dtype == pl.String or (subject.dtype.is_numeric() and not subject.span)):
        suited = [_suited(subject, member, both, reading) for member, both in pairs]
        subject = _as_typed(subject, suited, nodes[0].written, reading)
        result = by_sql(f"{{}} IN ({', '.join(['{}'] * len(suited))})", [subject, *suited])
        return result.holding(result.series.fill_null(False)) if reading.as_in_stata else result
    tests = [
        constant(None)
        if member.sql == "NULL" and both[1].kind != "missing"
        else compare("=", subject, member, both, reading)
        for member, both in pairs
    ]
    return reduce(lambda one, other: joined("or", one, other), tests)


def truth(value: Value) -> Value:
    """Returns a number as a condition: as in Stata and R, whatever is not 0 is true."""
    if value.dtype.is_numeric():
        return computed(value.series != 0, [value])
    if value.dtype not in (pl.Boolean, pl.Null):
        raise pl.exceptions.InvalidOperationError(f"a value of type {value.dtype} is neither true nor false")
    return computed(value.series.cast(pl.Boolean), [value])


def negation(value: Value) -> Value:
    return computed(~truth(value).series, [value])


def joined(sign: str, left: Value, right: Value) -> Value:
    """Returns and/or in three-valued logic. Two dummies of integers give another."""
    join = operator.or_ if sign in ("or", "|", "||") else operator.and_
    result = computed(join(pl.lit(truth(left).series), pl.lit(truth(right).series)), [left, right])
    are_integers = left.dtype.is_integer() and right.dtype.is_integer()
    return result.holding(result.series.cast(pl.Int64)) if are_integers else result


def on_bits(node: Node, left: Value, right: Value, reading: Reading) -> Value:
    if left.is_constant or not right.is_constant:
        reading.doubts.append(
            f"combines the bits of two numbers in {node.written}. If conditions are meant, write each in full, "
            "as in x == 1 | x == 2"
        )
    return by_sql(node.template, [left.as_number(), right.as_number()])
