"""Parses an expression into a tree.

No SQL parser knows Stata's `&`, `|` and `!`, or R's operators and their ranks, so this one is ours.
It hands on to polars only templates that it has made itself, so no expression can reach a file or another table.
"""

import re
from collections.abc import Collection
from dataclasses import replace

from akmboot.formulas.tokens import Refusal, Token, day_of, split
from akmboot.formulas.tree import AGGREGATES, LIKES, PATTERNS, Node, Role

MAX_OPERATORS, _MOST_IN_RANGES = 500, 100_000
_ORDERINGS = ("<", "<=", ">", ">=")
_COMPARISONS = {"=": "=", "==": "=", "<>": "<>", "!=": "<>", "~=": "<>"} | {sign: sign for sign in _ORDERINGS}
_OR, _AND, _NOT, _IS, _LIKE, _COMPARE = 5, 10, 15, 18, 19, 20
_RANGE, _ADD, _MULTIPLY, _OF_R, _POWER, _BANG = 28, 30, 40, 42, 45, 46
_RANKS = {
    **{"or": _OR, "|": _OR, "||": _OR, "and": _AND, "&": _AND, "&&": _AND, "is": _IS, "xor": 24},
    **dict.fromkeys(LIKES, _LIKE),
    **dict.fromkeys((*_COMPARISONS, *PATTERNS, "between", "in", "%in%"), _COMPARE),
    **dict.fromkeys(("->", "->>", "#>", "#>>"), 21),
    **dict.fromkeys("+-", _ADD),
    **dict.fromkeys(("*", "/", "//", "%"), _MULTIPLY),
    **dict.fromkeys(("%%", "%/%"), _OF_R),
    **{"^": _POWER, "**": _POWER, "::": 50, "[": 50, ".": 50},
}
_NAMED_ARGUMENTS = {"round": "digits", "as.date": "format"}
_UNITS = ("year", "quarter", "month", "week", "day", "hour", "minute", "second", "millisecond", "microsecond")
_NO_TABLES = "It can use only the data's own columns: merge other files into the data first."


def _within(argument: Node, partition: str, columns: list[Node]) -> Node:
    """Gives a window's partition to the aggregates inside its function, as in max(y - min(y)) over (...)."""
    rebuilt: dict[Node, Node] = {}
    for node in argument.from_leaves():
        parts = tuple(rebuilt[part] for part in node.parts)
        if node.has_window:
            rebuilt[node] = node
        elif node.kind == "call" and node.text in AGGREGATES and node.roles.count("argument") <= 1:
            added: list[Role] = ["partition" for _ in columns]
            template = f"{node.template} OVER ({partition})"
            rebuilt[node] = replace(node, parts=(*parts, *columns), roles=(*node.roles, *added), template=template)
        else:
            rebuilt[node] = replace(node, parts=parts)
    return rebuilt[argument]


def neighbours(join: Node) -> tuple[Node, Node]:
    """Returns what stands on either side of an and/or, up to the next and, or, not or bracket."""
    left, right = join.parts
    while not left.bracketed and (left.at >= 0 or (left.kind, left.text) == ("not", "not")):
        left = left.parts[-1]
    while not right.bracketed and right.at >= 0:
        right = right.parts[0]
    return left, right


def parse(source: str) -> Node:
    """Returns the expression's tree. Between two conditions `||` is R's "or"; anywhere else it joins text."""
    tree = _Parser(source, ()).parse()
    bars = (node for node in tree.from_leaves() if (node.kind, node.text) == ("logic", "||"))
    joining_text = {bar.at for bar in bars if not all(side.is_condition for side in neighbours(bar))}
    return _Parser(source, joining_text).parse() if joining_text else tree


class _Parser:
    """`joining_text` holds the places of those `||` that do not join conditions."""

    def __init__(self, source: str, joining_text: Collection[int]) -> None:
        self._source, self._tokens, self._place = source, split(source), 0
        self._joining_text = joining_text
        self._operators = self._in_ranges = 0

    def _count_operator(self) -> None:
        self._operators += 1
        if self._operators > MAX_OPERATORS:
            raise Refusal(f"has more than {MAX_OPERATORS} operators", "Use in (...), or split it up.")

    def parse(self) -> Node:
        if self._peek().spelling in ("keep", "drop", "if") and self._peek(1).kind == "word":
            raise Refusal("starts like a Stata command", "Write only the condition that follows 'if'.")
        try:
            node = self._expression()
        except RecursionError:
            raise Refusal("is nested too deeply", "Split it up with data.derive.") from None
        if self._peek().kind != "end":
            raise self._unexpected()
        return node

    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._place + ahead, len(self._tokens) - 1)]

    def _take(self) -> Token:
        self._place += 1
        return self._peek(-1)

    def _passes(self, *spellings: str) -> bool:
        """Moves past these words or symbols if they come next, and says whether it did."""
        found = all(self._peek(ahead).spelling == spelling for ahead, spelling in enumerate(spellings))
        self._place += found * len(spellings)
        return found

    def _expect(self, spelling: str) -> None:
        if not self._passes(spelling):
            raise self._unexpected()

    def _unexpected(self) -> Refusal:
        if (token := self._peek()).kind == "end":
            return Refusal("cannot be read: it ends too early", "Complete it. Inside YAML's {}, put it in quotes.")
        cause = f"cannot be read from {self._source[token.start : token.start + 20]!r} on"
        if token.spelling in _COMPARISONS:
            return Refusal(cause, "Name the column in each comparison, as in age >= 20 & age <= 60.")
        return Refusal(cause)

    def _expression(self, above: int = 0, *, is_value: bool = False) -> Node:
        """Parses as far as the operators rank above `above`. `is_value` says that no condition can stand here."""
        start = self._peek().start
        node = self._operand()
        while True:
            node = replace(node, written=self._source[start : self._peek(-1).end])
            negated = self._peek().spelling == "not"
            token = self._peek(negated)
            joins_text = token.spelling == "||" and (is_value or token.start in self._joining_text)
            rank = _MULTIPLY if joins_text else _RANKS.get(token.spelling, 0)
            if rank <= above:
                return node
            self._count_operator()
            if negated and token.spelling not in ("in", "between", *LIKES):
                raise self._unexpected()
            self._place += 1 + negated
            node = self._operation(node, token, rank)
            node = Node("not", "not", (node,)) if negated else node

    def _operation(self, left: Node, token: Token, rank: int) -> Node:
        sign = token.spelling
        if rank < _IS:
            return Node("logic", sign, (left, self._expression(rank)), at=token.start)
        if rank in (_IS, _LIKE, _COMPARE) and left.kind == "not" and left.text == "!" and not left.bracketed:
            return self._after_negation(left.parts[0], token, rank)
        if sign in _COMPARISONS:
            return self._comparison(left, _COMPARISONS[sign])
        if sign == "between":
            low = self._expression(_COMPARE, is_value=True)
            self._expect("and")
            both = Node("compare", ">=", (left, low)), Node("compare", "<=", (left, self._expression(_COMPARE)))
            return Node("logic", "and", both)
        if sign == "%in%" and left.kind == "arithmetic" and left.text in ("+", "-", "*", "/") and not left.bracketed:
            raise Refusal(
                f"has {left.shown} %in% ..., which in R asks only about {left.parts[1].shown}",
                f"Write ({left.shown}) %in% ...",
            )
        if sign in ("in", "%in%"):
            return Node("in", sign, (left, *self._members(sign)))
        if sign == "is":
            return self._test(left)
        if sign == "::":
            return Node("call", "cast", (left,), f"CAST({{}} AS {self._type()})", roles=("argument",))
        if sign == ".":
            if (left.kind != "column" and left.text != ".") or self._peek().kind not in ("word", "name"):
                raise self._unexpected()
            return Node("sql", ".", (left,), f"{{}}.{self._take().text.replace('{', '{{').replace('}', '}}')}")
        if sign == "[":
            index = self._expression()
            self._expect("]")
            return Node("sql", "[", (left, index), "{}[{}]")
        if rank == _POWER and left.kind == "arithmetic" and left.text == "^" and not left.bracketed:
            raise Refusal("has a power of a power, which Stata and R read differently", "Write (a^b)^c or a^(b^c).")
        if rank in (_ADD, _MULTIPLY, _OF_R, _POWER) and sign != "||":
            return Node("arithmetic", "^" if rank == _POWER else sign, (left, self._expression(rank)))
        return Node("sql", sign, (left, self._expression(rank)), f"{{}} {sign} {{}}")

    def _after_negation(self, operand: Node, token: Token, rank: int) -> Node:
        """Parses the rest of !x > 1, in which Stata negates x and R the whole comparison."""
        test = self._operation(operand, token, rank)
        if token.spelling not in _COMPARISONS:  # Stata does not have it.
            return Node("not", "not", (test,))
        other = test.parts[1]
        if test.text not in ("=", "<>") or other.text not in ("0", "1") or other.kind != "literal":
            rest = f"{token.text} {other.shown}"
            raise Refusal(
                f"has !{operand.shown} {rest}, in which Stata negates {operand.shown} alone and R the whole comparison",
                f"Write !({operand.shown} {rest}), or (!{operand.shown}) {rest}.",
            )
        dummy = Node("call", "negated dummy", (operand,), roles=("argument",))  # On a dummy, the two agree.
        return replace(test, parts=(dummy, other))

    def _comparison(self, left: Node, sign: str) -> Node:
        if (quantifier := self._peek().spelling) in ("any", "all") and self._peek(1).spelling == "(":
            self._take()
            return Node("sql", "is", (left, self._operand()), f"{{}} {sign} {quantifier}({{}})")
        right = self._expression(_COMPARE)
        last = left.parts[1] if left.kind == "logic" and left.text == "chain" else left
        if left.bracketed or last.kind != "compare" or sign not in _ORDERINGS:
            return Node("compare", sign, (left, right))
        if last.text[0] != sign[0] or last.text == "<>":
            raise Refusal(f"chains comparisons after {left.shown}", "Join them with &, as in a < b & b < c.")
        return Node("logic", "chain", (left, Node("compare", sign, (last.parts[1], right))))

    def _members(self, sign: str) -> list[Node]:
        """Parses a list: SQL's (1, 2), or R's c(1, 2) or 1:2."""
        if not (self._passes("c", "(") or self._passes("(")):
            if sign == "in":
                raise self._unexpected()
            return self._member(_RANGE)
        members = self._member()
        while self._passes(","):
            members += self._member()
        self._expect(")")
        return members

    def _member(self, above: int = 0) -> list[Node]:
        first = self._expression(above)
        if not self._passes(":"):
            return [first]
        ends = [first, self._expression(_RANGE)]
        refusal = Refusal(f"has the range {ends[0].shown}:{ends[1].shown}", "Write inrange(x, low, high).")
        if not all(end.kind == "literal" and re.fullmatch(r"-?\d{1,18}", end.text) for end in ends):
            raise refusal
        low, high = sorted(int(end.text) for end in ends)
        self._in_ranges += high - low
        if self._in_ranges > _MOST_IN_RANGES:
            raise refusal
        return [Node("literal", str(number), written=str(number)) for number in range(low, high + 1)]

    def _test(self, left: Node) -> Node:
        verb = "IS NOT" if self._passes("not") else "IS"
        if self._passes("distinct", "from"):
            return Node("sql", "is", (left, self._expression(_IS)), f"{{}} {verb} DISTINCT FROM {{}}")
        if self._peek().spelling not in ("null", "true", "false", "unknown"):
            raise self._unexpected()
        return Node("sql", "is", (left,), f"{{}} {verb} {self._take().text}")

    def _type(self) -> str:
        if self._peek().kind != "word":
            raise self._unexpected()
        words = [self._take().text]
        while self._peek().spelling in (
            "precision",
            "varying",
            "unsigned",
            "integer",
            "with",
            "without",
            "time",
            "zone",
        ):
            words.append(self._take().text)
        for opening, closing in ("()", "[]"):
            if self._passes(opening):
                words.append(opening)
                while self._peek().kind == "number" or self._peek().spelling == ",":
                    words.append(self._take().text)
                self._expect(closing)
                words.append(closing)
        return " ".join(words).upper()

    def _operand(self) -> Node:
        token, following = self._peek(), self._peek(1)
        word = token.spelling
        starts_a_query = following.kind in ("word", "name", "text") and following.spelling not in (*_RANKS, "not", "as")
        if word == "select" or (word in ("with", "table", "from") and starts_a_query):
            raise Refusal("has a subquery", _NO_TABLES)
        if token.kind == "end" or (token.kind == "symbol" and word not in ("(", "[", "-", "+", "!", "~", ".")):
            raise self._unexpected()
        self._take()
        if token.kind == "number":
            # Polars reads 52.0 as a decimal, and keeps only seven digits when it divides by one; 52.0e0 is a float.
            number = token.text.lower().removesuffix("l")
            return Node("literal", f"{number}e0" if "." in number and "e" not in number else number)
        if token.kind == "text" or token.text == '""':
            return Node("literal", "''" if token.text == '""' else token.text)
        if token.kind == "name":
            return Node("column", token.text[1:-1].replace('""', '"'))
        if token.kind == "day":
            return Node("literal", f"DATE '{day_of(token)}'")
        if token.kind == "period":
            return Node("period", token.text.lower())
        if word == "(":
            inner = self._expression()
            self._expect(")")
            return replace(inner, bracketed=True)
        if word == ".":
            if following.start == token.end and following.kind == "word":
                raise Refusal(
                    f"has .{following.text}, but every kind of missing value is read alike", "Write missing(x)."
                )
            return Node("missing", "NULL")
        if word in ("-", "+"):
            operand = self._expression(_OF_R)
            if following.kind == "number" and operand.kind == "literal":
                return Node("literal", word.strip("+") + operand.text)
            return Node("call", f"unary {word}", (operand,), roles=("argument",))
        if word in ("!", "~", "not"):
            return Node("not", "not" if word == "not" else "!", (self._expression(_NOT if word == "not" else _BANG),))
        if word == "[" or (word == "array" and self._passes("[")):
            parts: list[Node] = []
            return Node("sql", "array", template=f"[{self._items(parts, ']')}]", parts=tuple(parts))
        return self._after_word(token)

    def _after_word(self, token: Token) -> Node:
        word, following = token.spelling, self._peek()
        if word in ("null", "true", "false", "current_date", "current_timestamp") and following.spelling != "(":
            return Node("literal", word.upper())
        if word in ("date", "time", "timestamp", "datetime") and following.kind == "text":
            return Node("literal", f"{word.upper()} {self._take().text}")
        if word == "interval" and following.kind in ("text", "number"):
            amount = self._take().text
            unit = self._take().text if self._peek().spelling.removesuffix("s") in _UNITS else ""
            return Node("literal", f"INTERVAL {amount} {unit}")
        is_operator = following.kind in ("symbol", "end") or following.spelling in _RANKS
        if word == "case" and (not is_operator or following.spelling == "("):
            return self._case()
        return self._call(word) if self._passes("(") else Node("column", token.text)

    def _case(self) -> Node:
        subject, parts = None if self._peek().spelling == "when" else self._expression(), []
        while self._passes("when"):
            self._count_operator()
            test = self._expression()
            self._expect("then")
            parts += [Node("compare", "=", (subject, test)) if subject else test, self._expression()]
        if not parts:
            raise self._unexpected()
        parts.append(self._expression() if self._passes("else") else Node("literal", "NULL"))
        self._expect("end")
        return Node("call", "case", tuple(parts), roles=tuple("argument" for _ in parts))

    def _items(self, parts: list[Node], closing: str = ")", above: int = 0) -> str:
        """Parses expressions and SQL's words between them up to the closing bracket, and returns their template."""
        words: list[str] = []
        wants_item = True
        while not self._passes(closing):
            word = self._peek().spelling
            if self._passes("order", "by") or self._passes("partition", "by"):
                words, wants_item = [*words, f"{word} by"], True
            elif word in ("rows", "range", "groups") and (not wants_item or self._peek(2).spelling == "unbounded"):
                while self._peek().kind in ("word", "number"):
                    words.append(self._take().text)
            elif wants_item:
                parts.append(self._expression(above, is_value=above > 0))
                words, wants_item = [*words, "{}"], False
            elif self._passes("as"):
                words.append(f"AS {self._type()}")
            elif word in (",", "from", "for", "in", "placing", "limit"):
                words, wants_item = [*words, self._take().text], True
            elif word in ("asc", "desc", "nulls", "first", "last", "ignore", "respect"):
                words.append(self._take().text)
            else:
                raise self._unexpected()
        return " ".join(words)

    def _call(self, name: str) -> Node:
        if name.startswith("read_") or name in ("exists", "unnest", "columns"):
            raise Refusal(f"calls {name}(), which works on tables", _NO_TABLES)
        parts: list[Node] = []
        lead, word = "", self._peek().spelling
        is_keyword = word in ("*", "distinct") or (name == "trim" and word in ("both", "leading", "trailing"))
        if is_keyword or (name == "extract" and self._peek().kind in ("word", "text")):
            lead = self._take().text.replace("{", "").replace("}", "") + " FROM" * self._passes("from")
        template = f"{name}({lead} {self._items(parts, above=_COMPARE * (name == 'position'))})"
        if len(parts) == 2 and parts[1].text == "=" and parts[1].parts[0].text == _NAMED_ARGUMENTS.get(name):
            name = f"{name} with {_NAMED_ARGUMENTS[name]}"
            parts[1] = parts[1].parts[1]
        roles: list[Role] = ["argument" for _ in parts]
        if self._passes("filter", "(", "where"):
            template += f" FILTER (WHERE {self._items(parts)})"
            roles += ["filter" for _ in parts[len(roles) :]]
        if self._passes("over", "("):
            columns: list[Node] = []
            if self._passes("partition", "by"):
                columns.append(self._expression())
                while self._passes(","):
                    columns.append(self._expression())
            partition = f"PARTITION BY {', '.join(['{}'] * len(columns))}" if columns else ""
            parts = [*(_within(part, partition, columns) for part in parts), *columns]
            roles += ["partition" for _ in columns]
            template += f" OVER ({partition} {self._items(parts)})"
            roles += ["order" for _ in parts[len(roles) :]]
        return Node("call", name, tuple(parts), template, roles=tuple(roles))
