"""Parses an expression into a tree.

`&`, `|` and `||` each have two meanings and two ranks: between conditions they are and/or, and bind less tightly than
comparisons; otherwise they are SQL's operators on bits and on text. No SQL parser allows for both, so this one is ours.
It hands on to polars only templates that it has made itself, so no expression can reach a file or another table.
"""

from collections.abc import Collection
from dataclasses import replace

from akmboot.panel.formulas.tokens import Refusal, Token, day_of, split
from akmboot.panel.formulas.tree import AGGREGATES, LIKES, PATTERNS, Node

MAX_OPERATORS = 500
_ORDERINGS = ("<", "<=", ">", ">=")
_COMPARISONS = {"=": "=", "==": "=", "<>": "<>", "!=": "<>", "~=": "<>"} | {sign: sign for sign in _ORDERINGS}
_OR, _AND, _NOT, _IS, _LIKE, _COMPARE = 5, 10, 15, 18, 19, 20
_RANGE, _ADD, _MULTIPLY, _POWER, _BANG = 28, 30, 40, 45, 46
_RANKS = {
    **{"or": _OR, "|": _OR, "||": _OR, "and": _AND, "&": _AND, "&&": _AND, "is": _IS, "xor": 24},
    **dict.fromkeys(LIKES, _LIKE),
    **dict.fromkeys((*_COMPARISONS, *PATTERNS, "between", "in", "%in%"), _COMPARE),
    **dict.fromkeys(("->", "->>", "#>", "#>>"), 21),
    **dict.fromkeys("+-", _ADD),
    **dict.fromkeys(("*", "/", "//", "%", "%%", "%/%"), _MULTIPLY),
    **{"^": _POWER, "**": _POWER, "::": 50, "[": 50, ".": 50},
}
_SQL_RANKS = {"|": 21, "&": 23, "||": _MULTIPLY}
_RANKS_ABOVE_WORDS = {"|": 16, "&": 17}
_UNITS = ("year", "quarter", "month", "week", "day", "hour", "minute", "second", "millisecond", "microsecond")
_NO_TABLES = "It can use only the data's own columns: merge other files into the data first."


def _within(node: Node, partition: str, columns: list[Node]) -> Node:
    """Gives a window's partition to the aggregates inside its function, as in max(y - min(y)) over (...)."""
    if " OVER " in node.template:
        return node
    node = replace(node, parts=tuple(_within(part, partition, columns) for part in node.parts))
    if node.kind == "call" and node.text in AGGREGATES and len(node.parts) <= 1:
        return replace(node, parts=(*node.parts, *columns), template=f"{node.template} OVER ({partition})")
    return node


class Parser:
    """`as_in_sql` holds the places of those `&`, `|` and `||` that do not join conditions."""

    def __init__(self, source: str, as_in_sql: Collection[int], *, above_words: bool = False) -> None:
        self._source, self._tokens, self._place = source, split(source), 0
        self._as_in_sql, self._ranks = as_in_sql, _RANKS | (_RANKS_ABOVE_WORDS if above_words else {})
        counted = (token.spelling in (*_RANKS, "(", "when") for token in self._tokens)
        if sum(counted) - sum(token.spelling in ("in", "between", ".", "[") for token in self._tokens) > MAX_OPERATORS:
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

    def _expression(self, above: int = 0, *, as_in_sql: bool = False) -> Node:
        """Parses as far as the operators rank above `above`. `as_in_sql` says that no condition can stand here."""
        start = self._peek().start
        node = self._operand()
        while True:
            node = replace(node, written=self._source[start : self._peek(-1).end])
            negated = self._peek().spelling == "not"
            token = self._peek(negated)
            ranks = self._ranks | _SQL_RANKS if as_in_sql or token.start in self._as_in_sql else self._ranks
            if (rank := ranks.get(token.spelling, 0)) <= above:
                return node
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
            # Stata negates the first operand, and R the whole comparison. Only Stata's signs can mean either.
            whole = Node("not", "not", (inner := self._operation(left.parts[0], token, rank),))
            if sign not in _COMPARISONS:
                return whole
            return Node("call", "!", (replace(inner, parts=(left, inner.parts[1])), whole))
        if sign in _COMPARISONS:
            return self._comparison(left, _COMPARISONS[sign])
        if sign == "between":
            low = self._expression(_COMPARE, as_in_sql=True)
            self._expect("and")
            both = Node("compare", ">=", (left, low)), Node("compare", "<=", (left, self._expression(_COMPARE)))
            return Node("logic", "and", both)
        if sign in ("in", "%in%"):
            return Node("in", sign, (left, *self._members(sign)))
        if sign == "is":
            return self._test(left)
        if sign == "::":
            return Node("call", "cast", (left,), f"CAST({{}} AS {self._type()})")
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
        if rank in (_ADD, _MULTIPLY, _POWER) and sign != "||":
            return Node("arithmetic", "^" if rank == _POWER else sign, (left, self._expression(rank)))
        return Node("sql", sign, (left, self._expression(rank)), f"{{}} {sign} {{}}")

    def _comparison(self, left: Node, sign: str) -> Node:
        if (quantifier := self._peek().spelling) in ("any", "all") and self._peek(1).spelling == "(":
            self._take()
            return Node("sql", "is", (left, self._operand()), f"{{}} {sign} {quantifier}({{}})")
        right = self._expression(_COMPARE)
        last = left.parts[1] if left.kind == "logic" and left.text == "chain" else left
        if left.bracketed or last.kind != "compare" or sign not in _ORDERINGS:
            return Node("compare", sign, (left, right))
        if last.text[0] != sign[0] or last.text == "<>":
            raise Refusal(f"chains comparisons after {left.written}", "Join them with &, as in a < b & b < c.")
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
        ends = [end.written.rstrip("L") for end in (first, self._expression(_RANGE))]
        if not all(end.removeprefix("-").isdecimal() for end in ends) or abs(int(ends[1]) - int(ends[0])) > 10_000:
            raise Refusal(f"has the range {':'.join(ends)}", "Write inrange(x, low, high).")
        low, high = sorted(map(int, ends))
        return [Node("literal", str(number)) for number in range(low, high + 1)]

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
            return Node("arithmetic", word, (Node("literal", "0"), self._expression(_MULTIPLY)))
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
            test = self._expression()
            self._expect("then")
            parts += [Node("compare", "=", (subject, test)) if subject else test, self._expression()]
        if not parts:
            raise self._unexpected()
        parts.append(self._expression() if self._passes("else") else Node("literal", "NULL"))
        self._expect("end")
        return Node("call", "case", tuple(parts))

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
                parts.append(self._expression(above, as_in_sql=above > 0))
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
        if self._passes("filter", "(", "where"):
            template += f" FILTER (WHERE {self._items(parts)})"
        if self._passes("over", "("):
            columns: list[Node] = []
            if self._passes("partition", "by"):
                columns.append(self._expression())
                while self._passes(","):
                    columns.append(self._expression())
            partition = f"PARTITION BY {', '.join(['{}'] * len(columns))}" if columns else ""
            parts = [*(_within(part, partition, columns) for part in parts), *columns]
            template += f" OVER ({partition} {self._items(parts)})"
        return Node("call", name, tuple(parts), template)
