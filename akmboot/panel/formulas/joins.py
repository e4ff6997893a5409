"""Decides for each `&`, `|` and `||` whether it joins conditions, as in Stata and R, or bits or text, as in SQL."""

from collections.abc import Callable, Collection

from akmboot.panel.formulas.syntax import Parser
from akmboot.panel.formulas.tree import Node
from akmboot.panel.formulas.values import Value

_WORDS = {"&": "and", "|": "or"}
_MIXED = "mixes & or | with the words and, or, not, and the signs are applied first. Brackets would make it plain"


def _joins(tree: Node, signs: Collection[str]) -> list[Node]:
    return [node for node in tree.from_leaves() if node.kind == "logic" and node.text in signs]


def _neighbours(join: Node) -> tuple[Node, Node]:
    """Returns what stands on either side of the sign, up to the next and, or, not, &, | or bracket."""
    left, right = join.parts
    while not left.bracketed and (left.at >= 0 or (left.kind, left.text) == ("not", "not")):
        left = left.parts[-1]
    while not right.bracketed and right.at >= 0:
        right = right.parts[0]
    return left, right


def _is_sql_by_form(join: Node) -> bool:
    sides = _neighbours(join)
    is_constant = (all(node.kind not in ("column", "call") for node in side.from_leaves()) for side in sides)
    return not all(side.is_condition for side in sides) and (join.text == "||" or any(is_constant))


def _is_sql_by_values(join: Node, value_of: Callable[[Node], Value]) -> bool:
    """Says whether an integer other than a dummy stands beside another integer, or where a comparison could take it."""
    sides = _neighbours(join)
    values = [value_of(side) for side in sides if not side.is_condition]
    integers = [value for value in values if value.dtype.is_integer()]
    could_run = len(integers) == 2 or any(side.is_comparison and not side.bracketed for side in sides)
    return could_run and not all(value.is_dummy for value in integers)


def _nesting(tree: Node) -> list[tuple[str, str]]:
    """Returns which operation lies in which, whether and/or are written as words or as signs."""
    pairs = ((part, node) for node in tree.from_leaves() for part in node.parts)
    names = ((_WORDS.get(part.text, part.text), _WORDS.get(node.text, node.text)) for part, node in pairs)
    return sorted(pair for pair in names if pair[0] != pair[1])


def parse(source: str, value_of: Callable[[Node], Value] | None = None) -> tuple[Node, list[str]]:
    """Returns the tree and any doubt about it. Without `value_of`, the form of the expression alone decides."""
    as_in_sql: set[int] = set()
    while True:
        tree = Parser(source, as_in_sql).parse()
        signs = _joins(tree, _WORDS)
        found = [join for join in _joins(tree, ["||"]) if _is_sql_by_form(join)]
        found = found or [join for join in signs if _is_sql_by_form(join)]
        if not found and value_of:
            found = next(([join] for join in signs if _is_sql_by_values(join, value_of)), [])
        if not found:
            break
        as_in_sql.update(join.at for join in found)
    # SQL ranks the signs above its words, and that holds where it could read the whole expression.
    sides = [side for join in signs for side in _neighbours(join)]
    if not signs or any(side.is_comparison and not side.bracketed for side in sides):
        return tree, []
    in_sql = Parser(source, as_in_sql, above_words=True).parse()
    is_stata = any(node.text == "!" and node.kind in ("not", "call") for node in tree.from_leaves())
    return (tree, []) if is_stata or _nesting(in_sql) == _nesting(tree) else (in_sql, [_MIXED])
