"""Paragraphs, lists, tables and numbers as HTML. All text is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from akmboot.results.wording import marked


def paragraph(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def items(texts: Iterable[str], kind: str) -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(text)}</li>" for text in texts)}</ul>'


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 1, floats: str = ".4f") -> str:
    def shown(value: Any) -> str:
        if isinstance(value, float):
            return format(value, floats).replace("-", "−")
        return "–" if value is None else f"{value:,}" if isinstance(value, int) else escape(value)

    def line(tag: str, values: Sequence[Any]) -> str:
        kinds = [' class="text"' * (place < labels) for place in range(len(values))]
        cells = (f"<{tag}{kind}>{shown(value)}</{tag}>" for kind, value in zip(kinds, values, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table><thead>{line("th", header)}</thead><tbody>{body}</tbody></table></div>'


def number(value: float | None, floats: str, bound: str | None = None) -> str | None:
    if value is None:
        return None
    text = marked(format(value, floats), bound)
    return text.replace("-", "−").replace("<=", "≤").replace(">=", "≥").replace("~", "≈")


def p_value(value: float | None) -> str | None:
    return None if value is None else "< 0.001" if value < 0.001 else f"{value:.3f}"
