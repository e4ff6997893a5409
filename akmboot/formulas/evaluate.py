"""The value of a parsed expression, from its leaves up."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import polars as pl

from akmboot.columns.periods import PER_YEAR, Period, period_number
from akmboot.formulas import comparisons
from akmboot.formulas.arithmetic import arithmetic, joined_text
from akmboot.formulas.calls import call_function, check_call, doubt_lost_zeros
from akmboot.formulas.conversions import as_number
from akmboot.formulas.functions import is_among
from akmboot.formulas.syntax import neighbours
from akmboot.formulas.tokens import Refusal
from akmboot.formulas.tree import Node
from akmboot.formulas.values import Context, Value, by_sql, constant, literal

_TAKE_A_POINT = ("inrange", "inlist", "cond", "ifelse", "if", "case", "coalesce", "substr")
_IN_FULL = "Write each condition in full, as in x == 1 | x == 2, or use inlist(x, 1, 2)."


def _check_join(join: Node) -> None:
    """Refuses an and/or that is meant otherwise than it reads, or that SQL ranks otherwise than Stata and R."""
    sides = neighbours(join)
    for side in sides:
        is_constant = side.kind == "literal" and side.text not in ("TRUE", "FALSE", "NULL")
        compares_constants = side.kind == "compare" and all(part.kind == "literal" for part in side.parts)
        if is_constant or (compares_constants and join.text in ("&", "|")):  # As in flags & 4 = 4.
            raise Refusal(f"has {side.shown} alone beside {join.text}", f"{_IN_FULL} {comparisons.ON_BITS}")
    if join.text not in ("&", "|") or any(side.is_comparison and not side.bracketed for side in sides):
        return
    words = ("not", "and") if join.text == "|" else ("not",)
    for part in join.parts:
        if not part.bracketed and part.text in words and part.kind in ("logic", "not") and not part.is_comparison:
            raise Refusal(
                f"mixes {join.text} with the word {part.text}, and SQL applies the sign first, unlike Stata and R",
                "Add brackets, or use only signs or only words.",
            )


def _check_substr(call: Node, others: Sequence[Node]) -> None:
    """Refuses a substr() that is compared with text as long as R would give, which takes the last place."""
    if call.text != "substr" or len(call.parts) != 3 or not all(part.written.isdecimal() for part in call.parts[1:]):
        return
    start, length = (int(part.written) for part in call.parts[1:])
    sizes = {len(other.text) - len("''") for other in others if other.kind == "literal" and other.text.startswith("'")}
    if 1 < start <= length and sizes == {length - start + 1}:
        raise Refusal(
            f"has {call.shown}, whose last argument is a length in Stata and SQL, and the last place in R",
            f"For R's, write substr(x, {start}, {length - start + 1}).",
        )


def check_form(tree: Node) -> None:
    """Refuses what is wrong with an expression whatever the data."""
    for node in tree.from_leaves():
        if node.kind == "call":
            check_call(node)
        if node.kind == "logic" and node.at >= 0:
            _check_join(node)
        if node.kind in ("compare", "in") or node.text == "inlist":
            _check_substr(node.parts[0], node.parts[1:])
        if (node.kind, node.text) == ("sql", "||") and all(part.kind == "literal" for part in node.parts):
            raise Refusal(f"has {node.shown}, which joins two constants into one text", _IN_FULL)
        takes_a_point = node.kind in ("compare", "in") or node.text in _TAKE_A_POINT
        if not takes_a_point and any(part.kind == "missing" for part in node.parts):
            raise Refusal(f"has a lone point in {node.shown}", "Write a number there, or null.")


def _period(text: str) -> Value:
    period, year, part = cast(Period, text[4]), int(text[:4]), int(text[5:])
    if not 1 <= part <= PER_YEAR[period]:
        raise Refusal(f"has the period {text}, which does not exist", "Correct it.")
    return replace(constant(period_number(period, year, part)), period=period)


def _left_to_sql(node: Node, values: Sequence[Value], context: Context) -> Value:
    if node.text == "||":
        return joined_text(values, skip_missing=False)
    if node.text == "<=>" or "DISTINCT FROM" in node.template:
        values = comparisons.comparable(values, context)
    if values:
        doubt_lost_zeros(node.text, values[0], context)
    result = by_sql(node.template, values)
    if node.text == "array" and result.is_constant:
        return replace(result, sql=node.template.format(*(value.as_literal() for value in values)))
    return result


def _apply(node: Node, values: Sequence[Value], context: Context) -> Value:
    """Returns a node's value, given those of its parts."""
    match node.kind:
        case "literal" | "missing":
            return literal(node.text)
        case "period":
            return _period(node.text)
        case "arithmetic":
            return arithmetic(node.text, values[0], values[1], context)
        case "compare":
            comparisons.check_not_chained(node, values[1])
            return comparisons.compare(node.text, values[0], values[1], context)
        case "in" if node.text == "in":
            return comparisons.membership(values[0], values[1:], context)
        case "in":
            return is_among(node, values, context)
        case "not":
            return comparisons.negation(values[0], context)
        case "logic":
            if node.text in ("&", "|"):
                comparisons.check_not_on_bits(node, values[0], values[1], context)
            return comparisons.joined(node.text, values[0], values[1], context)
        case "call":
            return call_function(node, values, context)
        case _:
            return _left_to_sql(node, values, context)


def evaluate(tree: Node, columns: Mapping[str, Value], context: Context) -> Value:
    """Returns the tree's value. Each node is computed once, and is let go when the last that needs it is done."""
    nodes = list(tree.from_leaves())
    uses = Counter(part for node in nodes for part in node.parts)
    values: dict[Node, Value] = {}
    for node in nodes:
        if node.kind == "column":
            value = columns[node.text]
        else:
            value = _apply(node, [values[part] for part in node.parts], context)
        values[node] = replace(value, node=node)
        for part in node.parts:
            uses[part] -= 1
            if not uses[part]:
                del values[part]
    return as_number(values[tree], context) if values[tree].dtype == pl.Duration else values[tree]
