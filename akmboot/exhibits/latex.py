"""A table as LaTeX, in ASCII that compiles with the package booktabs alone."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache

from pylatexenc.latexencode import (
    RULE_DICT,
    UnicodeToLatexConversionRule,
    UnicodeToLatexEncoder,
    get_builtin_uni2latex_dict,
)

from akmboot.exhibits.pages import HANG, PAGE_WIDTH, Part, parts_of, runs_of, syllables, wrapped
from akmboot.results.layout import Line, Number, Table

_IN_PLAIN_LATEX = (*range(0x20, 0x180), *range(0x391, 0x3CA), *range(0x2010, 0x2027), *map(ord, "€−≤≥≠≈"))
_NEEDS_A_PACKAGE = re.compile(
    r"\\(k\b|guil|quotedblbase|quotesinglbase|[Dd][HhJj]\b|[Tt][Hh]\b|[Nn][Gg]\b|text[A-Z]|text(hbar|kra|napos)|nobreakdash|Lmidot|lmidot|nument)"
)
_OWN = {
    **{letter: letter for letter in "[]*`"},  # In braces, none can be read as part of what comes before it.
    **{"|": "$|$", "×": r"$\times$", "±": r"$\pm$", "µ": r"$\mu$", "€": "EUR"},  # These need no bitmap font.
    **dict(zip("«»„‚⁄đĐðÐþÞ", ("``", "''", ",,", ",", "/", "d", "D", "d", "D", "th", "Th"), strict=True)),
}
_SIGNS = {"<=": r"{\leq}", ">=": r"{\geq}", "~": r"{\approx}"}
_NARROW, _TITLES_SHARE, _MOST_WAITING = 0.7, 0.75, 10


def _without_accent(letter: str) -> str:
    """Stands in for a letter that plain LaTeX lacks: its plain form if it has one, and otherwise its code point."""
    plain = "".join(each for each in unicodedata.normalize("NFKD", letter) if not unicodedata.combining(each))
    if plain != letter:
        return escape(plain)
    return f"(U+{ord(letter):04X})"


@cache
def _encoder() -> UnicodeToLatexEncoder:
    known = get_builtin_uni2latex_dict()
    plain = {
        code: known[code] for code in _IN_PLAIN_LATEX if code in known and not _NEEDS_A_PACKAGE.search(known[code])
    }
    rule = UnicodeToLatexConversionRule(RULE_DICT, plain | {ord(letter): own for letter, own in _OWN.items()})
    return UnicodeToLatexEncoder(
        conversion_rules=[rule],
        replacement_latex_protection="braces-all",
        unknown_char_policy=_without_accent,
        unknown_char_warning=False,
    )


@lru_cache(maxsize=4096)
def escape(text: str) -> str:
    """Returns any text as LaTeX that prints it, and does nothing else."""
    on_one_line = "".join(letter if letter.isprintable() else " " for letter in text)
    return str(_encoder().unicode_to_latex(on_one_line))


def _number(cell: Number, *, hangs: bool) -> str:
    """Returns a number with its signs typeset. If they `hang`, they take no room, so that decimal points line up."""
    if found := re.fullmatch(r"(?:(<=|>=|~) )?(-?)([\d.,]+)", cell):
        sign = _SIGNS.get(found[1], "") + "{-}" * bool(found[2])
        return (rf"\llap{{${sign}$}}" if hangs else f"${sign}$") + found[3] if sign else cell
    return cell.replace("< ", "${<}$").replace("[", "{[}")


def _stacked(lines: Sequence[str], alignment: str, baseline: str) -> str:
    if len(lines) == 1:
        return escape(lines[0])
    return (
        rf"\begin{{tabular}}[{baseline}]{{@{{}}{alignment}@{{}}}}" + r"\\".join(map(escape, lines)) + r"\end{tabular}"
    )


def _cell(cell: str, width: float) -> str:
    return _number(cell, hangs=True) if isinstance(cell, Number) else _stacked(wrapped(cell, width), "c", "b")


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _head(table: Table, part: Part) -> Iterator[str]:
    if any(table.spans):
        cells, rules, first = [""], [], 2
        for span, own in runs_of(table.spans, list(part.columns)):
            cells.append(rf"\multicolumn{{{len(own)}}}{{c}}{{{_cell(span, part.span_width(own))}}}")
            rules += [rf"\cmidrule(lr){{{first}-{first + len(own) - 1}}}"] * bool(span)
            first += len(own)
        yield _row(cells) + "".join(rules)
    heads = (_cell(table.heads[column], width) for column, width in part.columns.items())
    yield _row([_stacked(wrapped(table.stub, part.stub), "l", "b"), *heads])
    if len(table.heads) > 1:
        yield _row(["", *(f"({column + 1})" for column in part.columns)])


def _title(line: Line, heading: str, part: Part) -> str:
    """Returns a line's title. LaTeX breaks a long one, which on a wider page gets a share of the further room."""
    depth, lines = bool(heading) + line.depth, wrapped(line.title, part.title_width(line, heading))
    if len(lines) == 1:
        return r"\quad " * depth + escape(lines[0])
    widest = part.title_width(line, heading) - HANG
    text = " ".join(r"\-".join(map(escape, syllables(word, widest))) for word in line.title.split())
    offset = part.title_width(line, heading) - _TITLES_SHARE * part.width
    box = rf"\parbox[b]{{\dimexpr{_TITLES_SHARE}\linewidth{offset:+.1f}em}}"
    return r"\quad " * depth + rf"{box}{{\raggedright\hangindent={HANG:g}em\strut {text}\strut}}"


def _line(line: Line, heading: str, part: Part) -> Iterator[str]:
    for cells in line.rows:
        shown = [_cell(cells[column], width) for column, width in part.columns.items()]
        if cells is line.cells or any(shown):
            yield _row([_title(line, heading, part) if cells is line.cells else "", *shown])


def _float(table: Table, part: Part, label: str | None, has_notes: bool) -> Iterator[str]:
    """Yields the lines of one table environment. One without a `label` continues the one before it."""
    is_narrow = part.width < _NARROW * PAGE_WIDTH and len(table.note) < 600
    width, count = (r".8\linewidth" if is_narrow else r"\linewidth"), len(part.columns)
    yield r"\begin{table}[htbp]"
    if label:
        yield rf"\centering\caption{{{escape(table.title)}}}\label{{tab:{label}}}"
    else:
        yield rf"\centering\addtocounter{{table}}{{-1}}\caption[]{{{escape(table.title)} (continued)}}"
    yield rf"\smallskip\begin{{minipage}}{{{width}}}\footnotesize\setlength{{\tabcolsep}}{{0.4em}}"
    yield rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}l{'c' * count}}}"
    yield r"\toprule"
    yield from _head(table, part)
    for place, (heading, lines) in enumerate(part.panels):
        yield r"\addlinespace" if heading and place else r"\midrule"
        if heading:
            text = _stacked(wrapped(heading, part.width), "l", "b")
            yield rf"\multicolumn{{{count + 1}}}{{@{{}}l}}{{\emph{{{text}}}}} \\"
        for line in lines:
            yield from _line(line, heading, part)
    yield r"\bottomrule"
    yield r"\end{tabular*}"
    if table.note:
        notes = rf"\emph{{Notes:}} {escape(table.note)}" if has_notes else r"\emph{Continued below, with notes.}"
        yield rf"\par\smallskip\sloppy {notes}\par"
    yield r"\end{minipage}"
    yield r"\end{table}"


def for_a_paper(tables: Iterable[Table]) -> str:
    """Returns whole table environments. A table that is too wide or too long for a page is continued."""
    lines, n_floats = [r"% Needs \usepackage{booktabs}."], 0
    for number, table in enumerate(tables, 1):
        label, parts = re.sub("[^A-Za-z0-9_-]", "-", table.name) + f"-{number}" * (number > 1), parts_of(table)
        for part in parts:
            lines += _float(table, part, label if part is parts[0] else None, part is parts[-1])
            n_floats += 1
            lines += [r"\clearpage"] * (n_floats % _MOST_WAITING == 0)  # LaTeX can keep only so many floats waiting.
    return "\n".join([*lines, ""])


def bare_tabular(table: Table) -> str:
    """Returns the heads and the panels alone, for a table of the user's own making."""

    def row(title: str, cells: Sequence[str]) -> str:
        return _row(
            _number(cell, hangs=False) if isinstance(cell, Number) else escape(cell) for cell in (title, *cells)
        )

    lines = [r"% Needs \usepackage{booktabs}", rf"\begin{{tabular}}{{l{'r' * len(table.heads)}}}", r"\toprule"]
    lines.append(row(table.stub, table.heads))
    for heading, own in table.filled_panels:
        lines += [r"\midrule", rf"\multicolumn{{{len(table.heads) + 1}}}{{l}}{{\emph{{{escape(heading)}}}}} \\"]
        lines += (row(line.title, line.cells) for line in own)
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
