"""Cuts a table into parts that each fit a page in the type of its notes, and breaks its long cells into lines.

Sizes are estimates, in ems and lines of that type. They suit LaTeX's article class as it is, and at 11 or 12 points
with margins of an inch.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from math import ceil

from akmboot.results.layout import Line, Number, Panel, Table

PAGE_WIDTH, PAGE_LINES, GAP, INDENT, HANG = 41.5, 54, 0.9, 1.0, 0.5
_LEAST_STUB, _ROOMY_STUB, _MOST_STUB, _MOST_COLUMN = 12.5, 19.0, 25.0, 10.0
_CAPTION_LINES, _LONGEST_WORD = 3, 14.0


@lru_cache(maxsize=4096)
def width_of(text: str) -> float:
    def of_letter(letter: str) -> float:
        if letter in " .,:;'!|ijl":
            return 0.31
        if letter in "()[]-ftr":
            return 0.41
        if "\u0400" <= letter < "\u2000" or letter >= "\u2300":  # It is printed as its code point.
            return 4.8
        return 0.85 if letter in "mwMW%&<>=≤≥≠×−~" else 0.77 if letter.isupper() else 0.53

    return sum(map(of_letter, text))


def syllables(word: str, width: float) -> list[str]:
    """Cuts a word that is wider than this into pieces that have room for a hyphen."""
    pieces = []
    while width_of(word) > width:
        cut = max((length for length in range(1, len(word)) if width_of(word[:length] + "-") <= width), default=1)
        pieces.append(word[:cut])
        word = word[cut:]
    return [*pieces, word]


def _words(text: str, width: float) -> list[str]:
    by_word = (syllables(word, width) for word in text.split())
    return [word for *pieces, last in by_word for word in (*(f"{piece}-" for piece in pieces), last)]


def wrapped(text: str, width: float) -> list[str]:
    """Returns a cell's lines. A number stays whole."""
    if isinstance(text, Number) or (width_of(text) <= width and text.isprintable()):
        return [text]
    lines: list[str] = []
    for word in _words(text, width):
        if lines and width_of(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines or [""]


def _least_width(cell: str) -> float:
    return width_of(cell) if isinstance(cell, Number) else max(map(width_of, _words(cell, _LONGEST_WORD)), default=0.0)


def runs_of(spans: Sequence[str], columns: Sequence[int]) -> list[tuple[str, list[int]]]:
    """Returns each span with the neighbouring columns that share it. A column without one stands alone."""
    by_span = groupby(columns, lambda column: (spans and spans[column]) or column)
    return [(span if isinstance(span, str) else "", list(own)) for span, own in by_span]


@dataclass(frozen=True)
class Part:
    """Holds some columns and some lines of a table."""

    columns: dict[int, float]
    """The width of each, by its place in the whole table."""
    stub: float
    panels: list[Panel]

    @property
    def width(self) -> float:
        return self.stub + sum(self.columns.values()) + GAP * len(self.columns)

    def title_width(self, line: Line, heading: str) -> float:
        return self.stub - INDENT * (bool(heading) + line.depth)

    def span_width(self, columns: Sequence[int]) -> float:
        return sum(self.columns[column] + GAP for column in columns) - GAP

    def height(self, line: Line, heading: str) -> int:
        """Returns how many lines of type one line takes."""
        rows = [[len(wrapped(row[column], width)) for column, width in self.columns.items()] for row in line.rows]
        rows[0].append(len(wrapped(line.title, self.title_width(line, heading))))
        return sum(map(max, rows))

    def head_height(self, table: Table) -> int:
        heads = max(len(wrapped(table.heads[column], width)) for column, width in self.columns.items())
        spans = (
            len(wrapped(span, self.span_width(own))) for span, own in runs_of(table.spans, list(self.columns)) if span
        )
        return _CAPTION_LINES + heads + max(spans, default=0) + 2


def _packed(blocks: Sequence[list[int]], widths: Sequence[float], room: float) -> list[list[int]]:
    parts: list[list[int]] = []
    for block in blocks:
        if parts and sum(widths[column] + GAP for column in parts[-1] + block) <= room:
            parts[-1] += block
        else:
            parts.append(list(block))
    return parts


def _side_by_side(table: Table, least_stub: float) -> Iterator[Part]:
    """Yields as few parts as hold all columns, evenly filled. Columns under one span stay together if they can."""
    lines = [(line, heading) for heading, own in table.filled_panels for line in own]
    by_column = list(zip(table.heads, *(row for line, _ in lines for row in line.rows), strict=True))
    least = [max(map(_least_width, set(cells))) for cells in by_column]
    runs = runs_of(table.spans, range(len(least)))
    for span, own in runs:
        for column in own:
            least[column] = max(least[column], _least_width(span) / len(own))
    titles = [width_of(line.title) + INDENT * (bool(heading) + line.depth) for line, heading in lines]
    widest_title = max(width_of(table.stub), *titles) + 0.01
    room = PAGE_WIDTH - min(widest_title, least_stub)
    blocks = [block for _, own in runs for block in _packed([[column] for column in own], least, room)]
    count = len(_packed(blocks, least, room))
    while count > 1 and len(_packed(blocks, least, room - 1)) == count and room > 1:
        room -= 1
    for columns in _packed(blocks, least, room):
        free = PAGE_WIDTH - sum(least[column] + GAP for column in columns)
        stub = min(widest_title, _MOST_STUB, max(least_stub, free - len(columns)))
        more = max(free - stub, 0) / len(columns)
        widths = {column: max(least[column], min(least[column] + more, _MOST_COLUMN)) for column in columns}
        panels = [
            Panel(heading, [line for line in own if count == 1 or any(line.cells[column] for column in columns)])
            for heading, own in table.filled_panels
        ]
        yield Part(widths, stub, [panel for panel in panels if panel.lines])


def _one_below_the_other(part: Part, room: int, for_notes: int) -> Iterator[Part]:
    """Yields pages of about equal length, the last with room for the notes. A panel is cut only if it must be."""
    heights = [[part.height(line, heading) for line in lines] for heading, lines in part.panels]
    left = sum(1.5 + sum(own) for own in heights) + for_notes
    page, used = list[Panel](), 0.0
    even = left / ceil(left / room)
    for place, ((heading, lines), own) in enumerate(zip(part.panels, heights, strict=True)):
        for first, (line, height) in enumerate(zip(lines, own, strict=True)):
            rest = 1.5 * (not first) + sum(own[first : first + room]) + for_notes * (place == len(heights) - 1)
            keeps_panel = not first and rest <= room and used + rest > room
            is_last = place == len(heights) - 1 and first == len(lines) - 1
            is_full = used + height + for_notes * is_last > room or (used > even and used + rest > room)
            if page and (keeps_panel or is_full):
                yield Part(part.columns, part.stub, page)
                page, used = [], 0.0
            if not (first and page):
                page.append(Panel(f"{heading} (continued)" if heading and first else heading, []))
                used += 1.5
            page[-1] = Panel(page[-1].heading, [*page[-1].lines, line])
            used += height
    yield Part(part.columns, part.stub, page)


def parts_of(table: Table) -> list[Part]:
    """Returns the parts, which together have every cell. The notes go under the last."""
    parts = _cut(table, _LEAST_STUB)
    if len(parts[0].columns) == len(table.heads):
        return parts
    return min(_cut(table, _ROOMY_STUB), parts, key=len)  # Titles on one line can save more pages than they cost.


def _cut(table: Table, least_stub: float) -> list[Part]:
    wide, parts = list(_side_by_side(table, least_stub)), list[Part]()
    for part in wide:
        room = PAGE_LINES - part.head_height(table)
        for_notes = ceil(width_of(table.note) / PAGE_WIDTH) + 1 if part is wide[-1] else 0
        parts += _one_below_the_other(part, max(room, 8), min(for_notes, max(room, 8) - 5))
    return parts
