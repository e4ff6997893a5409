"""Paragraphs, lists, tables and numbers as HTML. All text is escaped here."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from akmboot.exhibits.paper import PaperTable
from akmboot.results.wording import marked, typeset

_NUMBER = re.compile(r"[-<=>~ \d.,]+")


class Heading(str):
    """Marks the text of a cell as the heading of the rows below it."""


def paragraph(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def items(texts: Iterable[str], kind: str) -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(text)}</li>" for text in texts)}</ul>'


def _formatted(value: float, floats: str) -> str:
    """Returns a number in this format, but a large one without decimals."""
    return format(value, "z,.0f" if floats.endswith("f") and abs(value) >= 1000 else f"z{floats}")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 1, floats: str = ".4f") -> str:
    def shown(value: Any) -> str:
        if isinstance(value, Heading):
            return f"<i>{escape(value)}</i>"
        if isinstance(value, float):
            return typeset(_formatted(value, floats))
        return "–" if value is None else f"{value:,}" if isinstance(value, int) else escape(value)

    def line(tag: str, values: Sequence[Any]) -> str:
        kinds = [' class="text"' * (place < labels) for place in range(len(values))]
        cells = (f"<{tag}{kind}>{shown(value)}</{tag}>" for kind, value in zip(kinds, values, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    head = re.sub(r"\w+-\w+", r"<span>\g<0></span>", line("th", header))  # A line must not break at a hyphen.
    body = "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def number(value: float | None, floats: str, bound: str | None = None) -> str | None:
    return None if value is None else typeset(marked(_formatted(value, floats), bound))


def paper(laid_out: PaperTable, notes: str | None = None) -> str:
    """Returns the table for a paper, with its own notes or these."""
    rows: list[list[str]] = []
    for heading, lines in laid_out.panels:
        rows += [[Heading(heading), *[""] * len(laid_out.columns)]] * bool(heading)
        rows += (
            [title, *(typeset(cell) if _NUMBER.fullmatch(cell) else cell for cell in cells)] for title, cells in lines
        )
    return table(["", *laid_out.columns], rows) + paragraph(notes or laid_out.notes)
