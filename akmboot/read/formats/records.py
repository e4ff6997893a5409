"""Checking the records of delimited text before polars parses them.

When it reads only some columns, polars lets a line with too many or too few cells pass, and a stray quote can swallow
lines. Either would shift or lose data without a word, so every record is checked here first.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels.jit import Ints, inline, kernel
from akmboot.kernels.scanning import WIDTH, count_until

STRAY_QUOTE = "\x01"
"""Stands in for a quote in the middle of a cell until the cell has been parsed."""
_LF, _CR, _SPACE, _QUOTE, _STRAY = (np.uint8(ord(letter)) for letter in f'\n\r "{STRAY_QUOTE}')

Bytes = NDArray[np.uint8]


class Stop(IntEnum):
    END = 0
    LIMIT = 1
    WRONG_WIDTH = 2
    UNNAMED_CELL = 3
    BAD_QUOTE = 4


class Shape(NamedTuple):
    separator: int
    cells: int
    """In each record."""
    named: int
    """Cells beyond these must be empty: they come from separators at the end of the line."""


class Scan(NamedTuple):
    """How far a scan came: to the end of the last whole record, or to the start of the one that stopped it."""

    consumed: int
    kept: int
    """The bytes that are left of those, at the start of the text."""
    records: int
    lines: int
    stop: int
    cells: int


def scan_records(text: bytearray, shape: Shape, limit: int | None) -> tuple[Scan, Ints]:
    """Tidies `text` in place: empty records go, and a lone CR becomes LF. Stops before record number `limit`.

    It also returns, for each record that had separators and nothing else, how many were kept before it.
    """
    empty_at, n_empty = np.empty(len(text) // 2 + 1, np.int32), np.zeros(1, np.int32)
    scan = _scan(np.frombuffer(text, np.uint8), shape, len(text) if limit is None else limit, empty_at, n_empty)
    return Scan(*scan), empty_at[: n_empty[0]].copy()


@inline
def _empty_cells_at_end(text: Bytes, start: int, end: int, separator: int) -> int:
    """One more than the record has separators, if all of it is empty."""
    count = 0
    for place in range(end - 1, start - 1, -1):
        if text[place] == separator:
            count += 1
        elif text[place] > _SPACE and text[place] != _QUOTE:
            return count
    return count + 1


@kernel
def _scan(text: Bytes, shape: Shape, limit: int, empty_at: Ints, n_empty: Ints) -> tuple[int, int, int, int, int, int]:
    start = kept = records = lines = 0
    size, separator = len(text), np.uint8(shape.separator)
    while True:
        end, cells, breaks = start, 1, 1
        while end < size:
            if end + WIDTH < size:
                length, separators = count_until(text, end, separator, (_LF, _CR, _QUOTE))
                end, cells = end + length, cells + separators
            byte = text[np.uint64(end)]
            cells += byte == separator
            if byte <= _QUOTE:
                if (byte == _LF) | (byte == _CR):
                    break
                if byte == _QUOTE and end > start and text[end - 1] != separator:
                    text[end] = _STRAY
                elif byte == _QUOTE:
                    end += 1
                    while end + 1 < size and (text[end] != _QUOTE or text[end + 1] == _QUOTE):
                        breaks += text[end] == _LF
                        end += 2 if text[end] == _QUOTE else 1
                    if end + 1 < size and text[end + 1] not in (separator, _LF, _CR):
                        return start, kept, records, lines, Stop.BAD_QUOTE.value, cells
            end += 1
        if end >= size or (end == size - 1 and text[end] == _CR):
            return start, kept, records, lines, Stop.END.value, cells
        empty = _empty_cells_at_end(text, start, end, shape.separator)
        end += text[end] == _CR and text[end + 1] == _LF
        if empty < cells:
            if records == limit:
                return start, kept, records, lines, Stop.LIMIT.value, cells
            if cells != shape.cells:
                return start, kept, records, lines, Stop.WRONG_WIDTH.value, cells
            if cells - empty > shape.named:
                return start, kept, records, lines, Stop.UNNAMED_CELL.value, cells
            text[end] = _LF
            if kept < start:
                for place in range(end + 1 - start):
                    text[kept + place] = text[start + place]
            kept, records = kept + end + 1 - start, records + 1
        elif cells > 1:
            empty_at[n_empty[0]] = records
            n_empty[0] += 1
        start, lines = end + 1, lines + breaks
