"""Comparisons, lists and logic."""

import operator
from collections.abc import Sequence
from functools import reduce

import polars as pl

from akmboot.columns.dates import LIKE_A_DATE
from akmboot.columns.order import doubt_text_order
from akmboot.columns.spellings import RESPELL, are_coded_apart, numbers_in_labels, plain_code
from akmboot.errors import suggest
from akmboot.formulas.arithmetic import refuse_ticks
from akmboot.formulas.conversions import as_condition, as_number, as_time, in_one_type, written_day
from akmboot.formulas.syntax import neighbours
from akmboot.formulas.tokens import BadValues, Refusal
from akmboot.formulas.tree import Node
from akmboot.formulas.values import Context, Value, computed, constant

TEXT_IN_QUOTES = "Double quotes name a column, and text goes in single quotes"
ON_BITS = "For bits, write bit_and(a, b) or bit_or(a, b)."
_FIRST_YEAR = 1900
_SIGNS = {"=": operator.eq, "<>": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_PERIODS = {"h": "half-years", "q": "quarters", "m": "months", "w": "weeks", "y": "years"}


def _check_period(period: Value, other: Value) -> None:
    if period.period is None:
        return
    is_year = other.dtype.is_numeric() and other.series.count() and (other.series >= _FIRST_YEAR).all()
    if (is_year and period.period in "hqm") or other.period not in (None, period.period):
        example = "2010" if period.period == "y" else f"t{period.period}(2010{period.period}1)"
        raise Refusal(
            f"compares {period.shown}, which counts {_PERIODS[period.period]}, with {other.shown}",
            f"Compare it with a period such as {example}.",
        )


def _check_quotes(subject: Value, other: Value) -> None:
    """Refuses text in double quotes that happens to name a column, as in sex == "Sex"."""
    if not other.node.is_double_quoted or subject.is_constant:
        return
    name = other.node.text
    is_itself = subject.node.kind == "column" and subject.node.text.casefold() == name.casefold()
    is_a_value = name in subject.labels.values() or (subject.is_text and (subject.series == name).any())
    if is_itself or is_a_value or (subject.is_text and other.is_number):
        raise Refusal(
            f'compares {subject.shown} with the column "{name}"',
            f"{TEXT_IN_QUOTES}: '{name}'. If the column is meant, write `{name}`.",
        )


def _decoded(other: Value, subject: Value) -> Value:
    """Returns a value label in quotes as the code that it labels in the subject, and anything else as it is."""
    text = other.constant
    if not subject.labels or not isinstance(text, str) or text in subject.labels:
        return other
    codes = [code for code, label in subject.labels.items() if label == text]
    if len(codes) > 1:
        raise Refusal(f"compares {subject.shown} with '{text}', which labels several values", "Compare it with those.")
    if not codes and not subject.is_text:
        otherwise = "Compare it with a value. For the label of a missing value, write missing(x)."
        raise Refusal(
            f"compares {subject.shown} with {other.shown}, which labels none of its values",
            suggest(text, subject.labels.values(), otherwise),
        )
    return other.turned_into(pl.Series(codes)) if codes else other


def _doubt_codes(subject: Value, others: Sequence[Value], context: Context) -> None:
    """Stops if a column's labels are numbers, and it is compared with one that is the label of another code."""
    codes = numbers_in_labels(subject.labels) if subject.is_number else {}
    for other in (other for other in others if codes.get(other.constant, other.constant) != other.constant):
        context.doubts.stop(
            "value_labels",
            f"{context.key} compares the codes of {subject.shown} with {other.shown}, which is also one of its value "
            "labels, as after Stata's encode of numbers.",
            f"For the label, write '{other.shown}' in quotes.",
        )


def _as_times(values: Sequence[Value], context: Context) -> list[Value]:
    for number in (value for value in values if value.is_number):
        time = next(value for value in values if not value.is_number)
        name = "x" if time.is_constant else time.shown
        raise Refusal(
            f"compares the date {time.shown} with the number {number.shown}",
            f"Compare year({name}) with a year, or {name} with a day such as '2010-01-31' or td(31jan2010). "
            "For Stata's number of days, write td(01jan1960) + n, and for Excel's, td(30dec1899) + n. "
            "For digits such as 20100131, set data.date_format.",
        )
    return [as_time(value, context) for value in values]


def _as_floats_hold_them(subject: Value, others: Sequence[Value]) -> Value:
    """Returns the subject with 9.30000019, which is how a float holds 9.3, as 9.3 if it is compared with that."""
    if subject.dtype != pl.Float64 or subject.is_constant:
        return subject
    written = pl.Series([other.constant for other in others if other.is_constant], dtype=pl.Float64).drop_nulls()
    exact = set(written)
    in_a_float = zip(written.cast(pl.Float32).cast(pl.Float64), written, strict=True)
    meant = {held: number for held, number in in_a_float if number % 1 and held not in exact}
    return subject.holding(subject.series.replace(meant)) if meant else subject


def comparable(values: Sequence[Value], context: Context) -> list[Value]:
    """Returns values in one type, in which the first can be compared with the others.

    Beside a date or a day in quotes, text is read as dates. Beside a number, it is read as numbers.
    """
    subject, *others = values
    for other in others:
        for one, two in ((subject, other), (other, subject)):
            _check_quotes(one, two)
            _check_period(one, two)
            refuse_ticks(one, two)
        if other.labels and are_coded_apart(subject.labels, other.labels):
            raise Refusal(
                f"compares {subject.shown} with {other.shown}, which give one value label different codes",
                "Encode both with the same label, or decode them.",
            )
    _doubt_codes(subject, others, context)
    values = [subject, *(_decoded(other, subject) for other in others)]
    if any(value.is_time or written_day(value) is not None for value in values):
        return _as_times(values, context)
    if not any(value.is_number or value.dtype == pl.Duration for value in values):
        # An accented letter can be stored as one character or as two.
        has_accents = any(isinstance(value.constant, str) and not value.constant.isascii() for value in values)
        if has_accents and not any(value.levels for value in values):
            return [value.holding(value.series.str.normalize("NFC")) if value.is_text else value for value in values]
        return values
    subject, *others = in_one_type([as_number(value, context) for value in values])
    return [_as_floats_hold_them(subject, others), *others]


def in_their_order(values: Sequence[Value], context: Context) -> list[Value]:
    """Returns comparable values in a type that sorts as they are meant to: categories by their own order."""
    texts = [value for value in values if value.is_text]
    for value in texts:
        if value.traits.is_unordered:
            raise Refusal(f"orders {value.shown}, which mixes ordered categories with other text", "Use a list.")
        if value.is_constant and value.series.str.contains(LIKE_A_DATE).any():
            raise Refusal(f"orders text against {value.shown}", "Write a day as '2020-01-31' or td(31jan2020).")
    if levels := next((value.levels for value in texts if value.levels), None):
        ranked = [value.holding(value.series.cast(levels, strict=False)) for value in values]
        if sum(value.series.count() for value in ranked) < sum(value.series.count() for value in values):
            raise Refusal("orders categories against text that is not among them", "Check its spelling.")
        return ranked
    if texts and not any(value.is_constant for value in texts):  # Text in quotes shows that the alphabet is meant.
        distinct = pl.concat([value.series.unique() for value in texts]).unique()
        doubt_text_order(distinct.alias(texts[0].shown), context.doubts)
    return list(values)


def _doubt_spellings(subject: Value, others: Sequence[Value], context: Context) -> None:
    """Stops where text is unequal only in its spelling, as 0111 and 111 are, or East and EAST."""
    if not subject.is_text or subject.is_constant:
        return
    written = pl.Series([other.constant for other in others if other.constant], dtype=pl.String)
    if len(written):
        distinct = subject.series.unique()
        strays = plain_code(distinct.filter(~distinct.is_in(written.implode())))
        for text in written.filter(plain_code(written).is_in(strays.implode()))[:1]:
            cause = f"{context.key} compares {subject.shown} with '{text}', which the data spell otherwise"
            context.doubts.stop("spellings", f"{cause}: in its zeros, its case or its spaces.", RESPELL)
    for other in (other for other in others if other.is_text and not other.is_constant):
        pairs = pl.DataFrame({"a": subject.series, "b": other.series}).filter(pl.col("a") != pl.col("b")).unique()
        if (plain_code(pairs["a"]) == plain_code(pairs["b"])).any():
            cause = f"{context.key} takes {subject.shown} and {other.shown} to differ where only their spelling does"
            context.doubts.stop("spellings", f"{cause}, such as 007 and 7, or a space.", RESPELL)


def _check_time_of_day(sign: str, left: Value, right: Value) -> None:
    """Stops where a time is compared with its own day, and the result depends on whether that means its midnight."""
    if left.dtype == pl.Date and right.dtype == pl.Datetime:
        sign, left, right = _MIRRORED.get(sign, sign), right, left
    if left.dtype == pl.Datetime and right.dtype == pl.Date and sign not in ("<", ">="):
        is_later_that_day = (left.expr.dt.date() == right.expr) & (left.expr > right.expr)
        if pl.select(is_later_that_day.any()).item():
            raise BadValues(
                f"compares the time {left.shown} with the day {right.shown}, and some times fall within that day",
                f"To compare days, write dofc({left.shown}). For the day's start, write it like '2020-01-31 00:00'.",
            )


def is_missing(value: Value) -> Value:
    """Returns where Stata would have a missing value: also for empty text, and for what is infinite here."""
    series = value.series
    absent = series == "" if value.is_text else series.is_infinite() if value.dtype.is_float() else None
    return computed(series.is_null() if absent is None else absent.fill_null(True), [value])


def negation(value: Value, context: Context) -> Value:
    return computed(~as_condition(value, context).series, [value])


def compare(sign: str, left: Value, right: Value, context: Context) -> Value:
    if left.is_constant and not right.is_constant:
        return compare(_MIRRORED.get(sign, sign), right, left, context)
    # Stata and text files have no empty text apart from the missing value.
    if right.node.kind == "missing" or (right.constant == "" and sign in ("=", "<>")):
        if sign in (">", "<="):
            raise Refusal(
                f"has {sign} . , but every kind of missing value is read alike", "Write missing(x) or !missing(x)."
            )
        return is_missing(left) if sign in ("=", ">=") else negation(is_missing(left), context)
    if right.sql == "NULL":
        raise Refusal("compares a value with null, which is never true", "Write x is null, or x is not null.")
    left, right = comparable([left, right], context)
    _check_time_of_day(sign, left, right)
    if sign in _MIRRORED:
        left, right = in_their_order([left, right], context)
    else:
        _doubt_spellings(left, [right], context)
    return computed(_SIGNS[sign](left.expr, right.expr), [left, right])


def check_not_chained(node: Node, right: Value) -> None:
    """Refuses a == b == c, while age > 40 == 1 may compare a condition with a truth value."""
    first = node.parts[0]
    is_chain = not first.bracketed and (first.kind == "compare" or (first.kind, first.text) == ("logic", "chain"))
    if is_chain and right.dtype != pl.Boolean and not (right.constant in (0, 1) and first.text in _MIRRORED):
        raise Refusal(f"chains comparisons in {node.shown}", "Join them with &, as in a == b & b == c.")


def joined(sign: str, left: Value, right: Value, context: Context) -> Value:
    """Returns and/or in three-valued logic. Two dummies of integers give another."""
    join = operator.or_ if sign in ("or", "|", "||") else operator.and_
    result = join(as_condition(left, context).expr, as_condition(right, context).expr)
    are_integers = left.dtype.is_integer() and right.dtype.is_integer()
    return computed(result.cast(pl.Int64) if are_integers else result, [left, right])


def check_not_on_bits(node: Node, left: Value, right: Value, context: Context) -> None:
    """Stops at a number other than 0 and 1 beside & or |, where SQL could have meant its bits."""
    sides = neighbours(node)
    beside_a_comparison = any(side.is_comparison and not side.bracketed for side in sides)
    numbers = [value for value in (left, right) if value.dtype not in (pl.Boolean, pl.Null)]
    for value in numbers if beside_a_comparison or len(numbers) == 2 else ():
        if not as_number(value, context).is_dummy:
            raise BadValues(
                f"has {value.shown} beside {node.text}, and that is not only 0 and 1",
                f"For a condition, write {value.shown} != 0. {ON_BITS}",
            )


def membership(subject: Value, members: Sequence[Value], context: Context) -> Value:
    """Returns whether the subject equals any member, and null where a missing value leaves that unknown."""
    listed = [member for member in members if member.constant not in (None, "")]
    others = [member for member in members if member.constant in (None, "")]
    tests = []
    if listed:
        sought, *listed = comparable([subject, *listed], context)
        _doubt_spellings(sought, listed, context)
        for day in (member for member in listed if member.dtype == pl.Date):
            _check_time_of_day("=", sought, day)
        kind = pl.Datetime("us") if sought.is_time else sought.dtype
        constants = pl.concat([member.series.cast(kind) for member in listed], rechunk=True)
        tests.append(computed(sought.series.cast(kind).is_in(constants.implode()), [subject]))
    for member in others:
        is_null = member.sql == "NULL" and member.node.kind != "missing"
        tests.append(constant(None) if is_null else compare("=", subject, member, context))
    return reduce(lambda one, other: joined("or", one, other, context), tests)
