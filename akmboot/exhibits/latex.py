"""Tables for LaTeX, in ASCII that compiles with booktabs alone."""

import re
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence

from akmboot.exhibits.paper import PaperTable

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
    "—": "---",
    "‘": "`",
    "“": "``",
    "”": "''",
    "„": ",,",
    "«": "``",
    "»": "''",
    "⁄": "/",
    "ı": r"{\i}",
    **dict(zip("đĐðÐþÞ", ("d", "D", "d", "D", "th", "Th"), strict=True)),
    "€": "EUR",
    "£": r"\pounds{}",
    "§": r"\S{}",
    **{
        letter: f"${code}$"
        for letter, code in zip(
            "×≤≥≈−²³°", (r"\times", r"\leq", r"\geq", r"\approx", "-", "^2", "^3", r"^\circ"), strict=True
        )
    },
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_SYMBOLS |= {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθικλμνξπρστφχψω", _GREEK.split(), strict=True)}
_BOUNDS = {"<=": r"\leq", ">=": r"\geq", "~": r"\approx"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327\u0326", "`'^~=u.\"rHvcc", strict=True)
)


def _letter(letter: str) -> str:
    if letter in _SYMBOLS or " " <= letter <= "~":
        return _SYMBOLS.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    plain = "".join(each for each in unicodedata.normalize("NFKD", letter) if not unicodedata.combining(each))
    if plain != letter and all(each.isascii() or each in _SYMBOLS for each in plain):
        return "".join(map(_letter, plain))
    return " " if letter.isspace() else f"(U+{ord(letter):04X})"


def escape(text: str) -> str:
    """A letter that plain LaTeX lacks loses its accent, or else is written as its code point."""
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


def _centred(cell: str, width: int) -> str:
    """Returns a cell of a centred column. Signs take no room, so that the decimal points stand under each other."""
    if found := re.fullmatch(r"(?:(<=|>=|~) )?(-?)([\d.,]+)", cell):
        sign = f"{{{_BOUNDS[found[1]]}}}" if found[1] else ""
        return rf"\llap{{${sign}{found[2] and '{-}'}$}}{found[3]}" if sign or found[2] else cell
    lines = [
        escape(line.replace("<=", "≤").replace(">=", "≥"))
        for line in textwrap.wrap(cell, width, break_long_words=False)
    ]
    return r"\begin{tabular}[t]{@{}c@{}}" + r"\\".join(lines) + r"\end{tabular}" if lines[1:] else "".join(lines)


def floating_table(table: PaperTable) -> str:
    """Returns a table environment. Its body shrinks to fit the page if graphicx is there."""
    count = len(table.columns)
    width, size = max(64 // count, 9), r"\small" if count < 5 else r"\footnotesize"

    def line(title: str, cells: Sequence[str], indent: str = "") -> str:
        return (
            " & ".join([indent + escape(title) if title else "", *(_centred(cell, width) for cell in cells)]) + r" \\"
        )

    body = [r"\toprule", line("", table.columns), line("", [f"({number + 1})" for number in range(count)])]
    for place, (heading, lines) in enumerate(table.panels):
        body.append(r"\addlinespace" if heading and place else r"\midrule")
        body += [rf"\multicolumn{{{count + 1}}}{{@{{}}l}}{{\emph{{{escape(heading)}}}}} \\"] if heading else []
        body += (line(*own, r"\quad " * bool(heading)) for own in lines)
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}, and \usepackage{graphicx} if it is too large for the page.",
            r"\begin{table}[htbp]",
            rf"\centering\caption{{{escape(table.caption)}}}\label{{tab:{re.sub('[^A-Za-z0-9_-]', '-', table.name)}}}",
            rf"\smallskip{size}\sbox0{{\begin{{tabular}}{{@{{}}l{'c' * count}}}",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
            r"\ifdefined\resizebox\ifdim\ht0>.37\textheight\sbox0{\resizebox*{!}{.74\textheight}{\usebox0}}\fi\fi",
            r"\begin{minipage}{\ifdim\wd0>.7\linewidth\wd0\else.7\linewidth\fi}",
            r"\centerline{\usebox0}\smallskip\footnotesize",
            rf"\emph{{Notes:}} {escape(table.notes)}",
            r"\end{minipage}",
            r"\end{table}",
            "",
        ]
    )
