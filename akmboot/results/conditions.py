"""A condition on rows in a reader's words, such as "Men, 2002–2009" for frau == 0 & inrange(year, 2002, 2009)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from akmboot.columns.encode import label_of
from akmboot.errors import ConfigError
from akmboot.formulas.formula import Formula
from akmboot.formulas.tree import Node
from akmboot.spec.labels import Labels

_SIGNS = {"=": "=", "!=": "≠", "<>": "≠", "<": "<", ">": ">", "<=": "≤", ">=": "≥"}
_IN_TIME = {"=": "{}", "<": "before {}", ">": "after {}", "<=": "up to {}", ">=": "from {}"}
_NEEDS_ITS_COLUMN = re.compile(r"yes|no|true|false|ja|nein|nee|nej|nei|oui|non|s[iíì]|sim|n[aã]o|[-\d.]+|.", re.I)
_NUMBER = re.compile(r"-? ?[\d.]+")


def speaks_for_itself(value: str) -> bool:
    """Says whether a value's label means something without its column's, as "Women" does and "yes" does not."""
    return not _NEEDS_ITS_COLUMN.fullmatch(value)


def listed(items: list[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


class _NoWordsError(Exception):
    """The formula has a part that only the formula itself can say."""


@dataclass(frozen=True)
class Conditions:
    labels: Labels
    period: str | None
    value_labels: Mapping[str, Mapping[Any, str]]

    def in_words(self, source: str) -> str:
        """Returns the words, or the formula on one line if it has a part for which there are none."""
        try:
            return self._condition(Formula.parse("", source).tree)
        except (_NoWordsError, ConfigError, RecursionError):
            return " ".join(source.split())

    def _condition(self, node: Node) -> str:
        kind, text, parts = node.kind, node.text.lower(), node.parts
        if kind == "logic" and node.is_comparison and text == "and":
            return self._range(parts[0].parts[0], parts[0].parts[1], parts[1].parts[1])
        if kind == "logic" and text in ("&", "&&", "and"):
            return ", ".join(f"({own})" if " or " in own else own for own in map(self._condition, parts))
        if kind == "logic" and text in ("|", "||", "or"):
            return " or ".join(f"({own})" if ", " in own else own for own in map(self._condition, parts))
        if kind == "not":
            inner = self._condition(parts[0])
            if parts[0].kind == "call" and inner.endswith(" missing"):
                return inner.removesuffix("missing") + "known"
            return f"not {inner}" if parts[0].kind == "column" else f"not ({inner})"
        if kind == "compare" and text in _SIGNS:
            return self._comparison(parts[0], text, parts[1])
        if kind == "call" and text in ("inrange", "between") and len(parts) == 3:
            return self._range(*parts)
        if (kind, text) in (("in", "in"), ("call", "inlist")):
            return self._equal(parts[0], *parts[1:])
        if kind == "call" and text in ("missing", "mi", "is.na") and len(parts) == 1:
            return f"{self._quantity(parts[0])} missing"
        return self._quantity(node)

    def _quantity(self, node: Node) -> str:
        if node.kind == "column":
            return self.labels.column(node.text)
        is_mean = node.kind == "call" and node.text in ("avg", "mean") and {*node.roles[1:]} == {"partition"}
        if is_mean and node.roles[0] == "argument":
            by = listed(list(map(self._quantity, node.parts[1:])))
            return f"the mean of {self._quantity(node.parts[0])} by {by}"
        raise _NoWordsError

    def _value(self, node: Node) -> str:
        if _NUMBER.fullmatch(node.written):
            return node.written.replace("-", "−")
        if node.is_double_quoted or (node.kind == "literal" and node.written.startswith("'")):
            return node.written[1:-1]
        return self._quantity(node)

    def _is_period(self, node: Node) -> bool:
        return node.kind == "column" and node.text == self.period

    def _range(self, subject: Node, low: Node, high: Node) -> str:
        ends = f"{self._value(low)}–{self._value(high)}"
        return ends if self._is_period(subject) else f"{self._quantity(subject)} {ends}"

    def _comparison(self, left: Node, operator: str, right: Node) -> str:
        if self._is_period(left) and operator in _IN_TIME and right.kind == "literal":
            return _IN_TIME[operator].format(self._value(right))
        if operator == "=":
            return self._equal(left, right)
        if _SIGNS[operator] == "≠" and left.kind == "column":
            return f"{self._quantity(left)} other than {self._labelled(left, right)[0]}"
        return f"{self._value(left)} {_SIGNS[operator]} {self._value(right)}"

    def _labelled(self, subject: Node, value: Node) -> tuple[str, bool]:
        """Returns a value's label or else the value, and whether it means something without its column."""
        labels = {label_of(code): label for code, label in self.value_labels.get(subject.text, {}).items()}
        labels |= {code.removesuffix(".0"): label for code, label in self.labels.values.get(subject.text, {}).items()}
        written = self._value(value)
        return labels.get(written, written), written in labels and speaks_for_itself(labels[written])

    def _equal(self, subject: Node, *values: Node) -> str:
        words, are_clear = zip(*(self._labelled(subject, value) for value in values), strict=True)
        if are_clear == (True,):
            return str(words[0])
        return f"{self._quantity(subject)} is {listed(list(words), 'or')}"
