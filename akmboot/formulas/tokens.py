"""Splits an expression into words, numbers, text and operators."""

import re
from datetime import date
from typing import NamedTuple

from akmboot.errors import AkmbootError, ConfigError, DataError

REMEDY = "Write it like ln(pay / hours), or like sector == 'private' & age >= 20."
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_KINDS = {
    # YAML may join lines, so a comment that looks like more of the expression is not taken for one.
    "space": r"\s+|/\*.*?\*/|(?<!\S)-- (?![^\n]*\b(?:and|or)\b)[^\W\d][\w ,.:']*(?=\n|$)",
    "minus_minus": "--",
    "text": r"[exb]?'(?:[^']|'')*'",
    "name": r'"(?:[^"]|"")*"|`[^`\']*`',
    "day": rf"\d{{1,2}}(?:{'|'.join(_MONTHS)})\d{{4}}\b",
    "period": r"\d{4}[hqmw]\d{1,2}\b",
    "number": r"0x[0-9a-f]+\b|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?(?=L?(?![\w.]))L?",
    "word": r"(?:is|as)\.\w+(?=\s*\()|[^\W\d][\w$#@]*",
    "symbol": r"%in%|%/%|%%|<=>|<=|>=|<>|!=|~=|==|!?~~?\*?|\^@|"
    r"\|\||&&|\*\*|//|::|->>?|#>>?|[-+*/%^<>=&|!(),.:\[\]]",
}
_TOKEN = re.compile("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _KINDS.items()), re.IGNORECASE | re.DOTALL)


class Token(NamedTuple):
    kind: str
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def spelling(self) -> str:
        """The word in lower case, or the symbol. Empty for other tokens, so that quoted text is never a keyword."""
        return self.text.lower() if self.kind in ("word", "symbol") else ""


class Refusal(Exception):
    """An expression cannot be used. The cause completes a sentence that starts with the expression's key."""

    def __init__(self, cause: str, remedy: str = REMEDY) -> None:
        super().__init__(cause, remedy)

    def of(self, key: str) -> AkmbootError:
        return ConfigError(f"{key} {self.args[0]}.", self.args[1])


class BadValues(Refusal):
    """An expression cannot be used on these data."""

    def of(self, key: str) -> AkmbootError:
        return DataError(f"{key} {self.args[0]}.", self.args[1])


def split(source: str) -> list[Token]:
    """Returns the tokens, and an empty one that marks the end."""
    tokens, at = [], 0
    while at < len(source):
        if (found := _TOKEN.match(source, at)) is None:
            hints = {"`": "Stata's macros are not filled in: use --set.", "$": "Name a column alone, as in age >= 20."}
            hints |= dict.fromkeys("'\"‘’“”", "Put text between two plain single quotes.")
            raise Refusal(f"cannot be read from {source[at : at + 20]!r} on", hints.get(source[at], REMEDY))
        if found.lastgroup == "minus_minus":
            raise Refusal(
                "has --, which is two minus signs in Stata and R, and starts a comment in SQL",
                "Write x - (-1), or /* a comment */.",
            )
        if found.lastgroup != "space":
            tokens.append(Token(str(found.lastgroup), found[0], at))
        at = found.end()
    return [*tokens, Token("end", "", at)]


def day_of(token: Token) -> date:
    """Returns the date that Stata writes as 31jan2020."""
    try:
        return date(int(token.text[-4:]), _MONTHS.index(token.text[-7:-4].lower()) + 1, int(token.text[:-7]))
    except ValueError:
        raise Refusal(f"has the day {token.text}, which does not exist", "Correct it.") from None
