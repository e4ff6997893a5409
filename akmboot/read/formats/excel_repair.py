"""Mends the two things in a workbook that its reader cannot take.

The reader knows only Excel's older error values, and fails on others such as #SPILL!. It also holds the whole
rectangle around a sheet's cells, so one stray cell in a far corner would take hundreds of gigabytes.
"""

import io
import re
import zipfile
from collections import Counter
from pathlib import Path

from akmboot.errors import DataError

_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_NEWER_ERROR = re.compile(rb"""( t=["']e["'][^>]*>(?:<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</[\w:]+>))?<(?:\w+:)?v>)"""
                          rb"(?!#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)<)[^<]*")  # fmt: skip
_FAR_COLUMN = re.compile(rb' r="([A-Z]{2,3})\d+"[^>]*(?<!/)>')
_FAR_CELL = re.compile(rb'<((?:\w+:)?c) [^>]*?\br="([A-Z]{2,3})\d+"[^>]*(?<!/)>.*?</\1>', re.DOTALL)
_ROW = re.compile(rb'row [^>]*?\br="(\d+)"')
_STRAY_CELLS, _HARMLESS_AREA, _LARGEST_AREA = 10, 20_000_000, 100_000_000


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _without_strays(sheet: bytes, path: Path) -> bytes:
    """Removes the cells to the right of the last column that holds more than a few, if they make the sheet huge."""
    counts = Counter(_FAR_COLUMN.findall(sheet))
    rows = max(map(int, _ROW.findall(sheet)), default=0) if counts else 0
    if rows * max(map(_column_number, counts), default=0) <= _HARMLESS_AREA:
        return sheet
    width = max((_column_number(letters) for letters, count in counts.items() if count > _STRAY_CELLS), default=26)
    if rows * width > max(_LARGEST_AREA, 10 * counts.total()):
        raise DataError(
            f"A sheet of {path} has cells far from its table, as far as row {rows:,} and column {width:,}.",
            "Delete them, or copy the table to a new workbook.",
        )
    return _FAR_CELL.sub(lambda cell: cell[0] if _column_number(cell[2]) <= width else b"", sheet)


def repaired(path: Path) -> Path | bytes:
    """Returns the path of a workbook that needs no repair, and otherwise the content of a mended copy."""
    with zipfile.ZipFile(path) as book:
        mended = {}
        for name in filter(_SHEET.fullmatch, book.namelist()):
            sheet = book.read(name)
            if (better := _NEWER_ERROR.sub(rb"\1#VALUE!", _without_strays(sheet, path))) != sheet:
                mended[name] = better
        if not mended:
            return path
        with zipfile.ZipFile(content := io.BytesIO(), "w") as copy:
            for name in book.namelist():
                copy.writestr(name, mended.get(name) or book.read(name))
    return content.getvalue()
