"""Tables for LaTeX, in ASCII that compiles with booktabs alone."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

_SYMBOLS = {
    **{letter: f"\\{letter}" for letter in "#$%&_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*`"},  # Each could be read as part of what comes before it.
    **{letter: f"${letter}$" for letter in "<>|"},
    **dict(
        zip("ßøØæÆœŒłŁ", (f"{{\\{name}}}" for name in ("ss", "o", "O", "ae", "AE", "oe", "OE", "l", "L")), strict=True)
    ),
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': "''",
    "’": "'",
    "–": "--",
    "×": r"$\times$",
}
_BOUNDS = {"<=": r"\leq", ">=": r"\geq", "~": r"\approx"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def _letter(letter: str) -> str:
    if letter in _SYMBOLS or " " <= letter <= "~":
        return _SYMBOLS.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return " " if letter.isspace() else f"(U+{ord(letter):04X})"


def escape(text: str) -> str:
    """A letter that plain LaTeX lacks is written as its code point."""
    if found := re.fullmatch(r"(<=|>=|~) (-?[\d.,]+)", text):
        return f"${_BOUNDS[found[1]]}$~{escape(found[2])}"
    if re.fullmatch(r"-[\d.,]+", text):
        return f"$-${text[1:]}"
    return "".join(map(_letter, unicodedata.normalize("NFC", text)))


def booktabs(columns: Sequence[str], panels: Mapping[str, Sequence[Sequence[str]]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(escape, cells)) + r" \\"

    lines = [r"% Needs \usepackage{booktabs}", rf"\begin{{tabular}}{{l{'r' * len(columns)}}}", r"\toprule"]
    lines.append(line(["", *columns]))
    for title, rows in panels.items():
        lines += [r"\midrule", rf"\multicolumn{{{len(columns) + 1}}}{{l}}{{\emph{{{escape(title)}}}}} \\"]
        lines += map(line, rows)
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
