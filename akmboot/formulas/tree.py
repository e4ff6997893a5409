"""A parsed expression."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

Kind = Literal["column", "literal", "period", "missing", "logic", "not", "compare", "in", "arithmetic", "call", "sql"]
"""`missing` is Stata's point, and `sql` is an operation that is left to polars as it is."""

Role = Literal["argument", "filter", "partition", "order"]

AGGREGATES = (
    "avg",
    "count",
    "first",
    "last",
    "max",
    "mean",
    "median",
    "min",
    "sd",
    "stddev",
    "sum",
    "total",
    "variance",
)
PATTERNS = ("~", "~*", "!~", "!~*", "~~", "~~*", "!~~", "!~~*", "^@", "<=>")
LIKES = ("like", "ilike", "rlike", "regexp")
_SQL_TESTS = ("is", *LIKES, *PATTERNS)
_TESTS = (
    *("missing", "mi", "is.na", "is.finite", "inrange", "inlist", "between", "regexm", "regexp_like"),
    *("startswith", "endswith", "starts_with", "ends_with"),
)
_SHOWN = 80


@dataclass(frozen=True, eq=False)
class Node:
    kind: Kind
    text: str
    """A column's or a function's name, a literal as SQL, or an operator."""
    parts: tuple["Node", ...] = ()
    template: str = ""
    """SQL with {} for each part."""
    written: str = ""
    """The stretch of the expression that it stands for."""
    at: int = -1
    """Where its operator stands in the expression."""
    bracketed: bool = False
    roles: tuple[Role, ...] = ()
    """What each part of a call is."""

    @property
    def shown(self) -> str:
        """The stretch that it stands for, short enough for a message."""
        return self.written if len(self.written) <= _SHOWN else f"{self.written[:_SHOWN]}..."

    @property
    def has_window(self) -> bool:
        return " OVER " in self.template

    def from_leaves(self) -> Iterator["Node"]:
        """Yields each node once, after its parts. Nodes share parts, as the two sides of `between` share its subject.

        There is no recursion, since a sum of many terms is a deep tree.
        """
        waiting, seen = [(self, False)], set()
        while waiting:
            node, is_ready = waiting.pop()
            if is_ready:
                yield node
            elif node not in seen:
                seen.add(node)
                waiting += [(node, True), *((part, False) for part in reversed(node.parts))]

    @property
    def is_comparison(self) -> bool:
        """Whether it sets values against each other with an operator, such as <, in, between, like or is."""
        is_range = self.kind == "logic" and self.at < 0
        return self.kind in ("compare", "in") or is_range or (self.kind == "sql" and self.text in _SQL_TESTS)

    @property
    def is_condition(self) -> bool:
        """Whether its form alone shows that it is true or false."""
        is_test = (self.kind, self.text in _TESTS) == ("call", True) or self.written.lower() in ("true", "false")
        return self.is_comparison or is_test or self.kind in ("logic", "not")

    @property
    def is_double_quoted(self) -> bool:
        return self.kind == "column" and self.written.startswith('"')
