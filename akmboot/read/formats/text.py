"""Delimited text. Cells are read as text and typed afterwards, from the whole column, so no identifier is altered."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from statistics import mode

import numpy as np
import polars as pl

from akmboot.errors import DataError
from akmboot.read.formats.decoding import Decoder
from akmboot.read.formats.header import HEAD_ROWS, column_names, filled, first_row, matches
from akmboot.read.formats.records import STRAY_QUOTE, Scan, Shape, Stop, scan_records
from akmboot.read.formats.source import ROWS_OF_A_SHEET, Source

_SEPARATORS = ",;\t|"
_HEAD_BYTES, _PIECE_BYTES, _LONGEST_RECORD = 1 << 20, 1 << 24, 1 << 24
_SPREADSHEET_HINT = re.compile(r'"?sep=(.)"?\s*')


@dataclass(frozen=True)
class _Reading:
    """The first lines, as one separator splits them."""

    separator: str
    rows: list[list[str]]
    starts: list[int]
    """The line of each row, and of the next."""
    first: int
    cells: int
    merit: tuple[int, bool, int]
    """The wanted names in the header; whether the rows are alike; and how many columns there are."""

    def has_row_names(self, names: list[str], is_quoted: bool) -> bool:
        """Says whether each row starts as R writes it, with a number or a quoted name that the header lacks."""
        rows = [row for row in self.rows[self.first + 1 :] if len(row) == self.cells]
        is_short = len(self.rows[self.first]) == len(names) == self.cells - 1 and any(row[-1].strip() for row in rows)
        return is_short and (is_quoted or all(row[0].isdecimal() for row in rows))


class Text(Source):
    keys = ("column_names", "skip_rows", "encoding", "separator", "decimal", "thousands")
    gives_text = True

    def _try(self, lines: list[str], separator: str, wanted: Sequence[str]) -> _Reading:
        reader, rows, starts = csv.reader(lines, delimiter=separator), [], [0]
        try:
            for row in reader:
                rows.append(row)
                starts.append(reader.line_num)
        except csv.Error:  # A cell of endless length, which the scan will report.
            rows.append([])
            starts.append(len(lines))
        first = first_row(rows, wanted, self.options)
        widths = [len(row) for row in rows[first + 1 :] if filled(row)] or [len(rows[first])]
        cells = mode(widths)
        alike = cells > 1 and widths.count(cells) > 0.9 * len(widths)
        return _Reading(
            separator, rows, starts, first, cells, (matches(rows[first], wanted), alike, filled(rows[first]))
        )

    def _best_reading(self, lines: list[str], wanted: Sequence[str]) -> _Reading:
        hint = _SPREADSHEET_HINT.fullmatch(lines[0])
        separators = self.options.separator or (hint[1] if hint and hint[1] in _SEPARATORS else _SEPARATORS)
        best, *others = sorted((self._try(lines, one, wanted) for one in separators), key=lambda one: one.merit)[::-1]
        if len(separators) > 1:  # Spaces stand in titles and in text, so they separate only where nothing else fits.
            spaced = self._try(lines, " ", wanted)
            if spaced.merit[1] and (spaced.merit[0] > best.merit[0] or (best.merit[2] < 2 and not best.merit[0])):
                best, others = spaced, []
        if best.merit[2] < 2 or (others and others[0].merit == best.merit):
            raise DataError(
                f"It is not clear what separates the columns of {self.path}.",
                "Set data.separator to comma, semicolon, tab, bar, space, or the character itself.",
            )
        return best

    def _open(self, wanted: Sequence[str]) -> None:
        self._decoder = Decoder(self.path, self.options.encoding)
        head = next(self._decoder.pieces(_HEAD_BYTES), b"")
        if b"\0" in head[:4096]:
            raise DataError(f"{self.path} is not a text file.", "Set data.format, or data.encoding.")
        raw, skip = head.splitlines(keepends=True), self.options.skip_rows or 0
        self.rows = round(len(raw) / max(self._decoder.share_read, 1e-12))
        lines = [line.decode() for line in raw[skip : skip + HEAD_ROWS]]
        if not "".join(lines).strip():
            raise DataError(f"{self.path} is empty{' after data.skip_rows' if skip else ''}.", "Check data.path.")
        reading = self._best_reading(lines, wanted)
        self.names = column_names(reading.rows, reading.first, self.options, self.path)
        self._lines_above = skip + reading.starts[reading.first + (not self.options.column_names)]
        self._offset = sum(map(len, raw[: self._lines_above]))
        is_quoted = head[self._offset :].startswith(b'"')
        self._has_row_names = not self.options.column_names and reading.has_row_names(self.names, is_quoted)
        self.names = [""] * self._has_row_names + self.names
        cells = max(reading.cells, len(self.names))
        self._shape = Shape(ord(reading.separator), cells, cells if self.options.column_names else len(self.names))
        self.detected = {"separator": reading.separator, "skip_rows": skip + reading.starts[reading.first]}
        if self.options.column_names:
            self.detected["columns"] = cells

    def _fault(self, scan: Scan, line: int) -> DataError:
        place = f"Line {line:,} of {self.path}"
        if scan.stop == Stop.WRONG_WIDTH:
            return DataError(
                f"{place} has {scan.cells} cells where {self._shape.cells} are expected.",
                "Look for a file that was cut short, a footnote, or a separator inside a cell without quotes.",
            )
        if scan.stop == Stop.UNNAMED_CELL:
            return DataError(
                f"{place} has more cells than the header has names.",
                "Name every column, row numbers too, and put quotes around cells that hold the separator.",
            )
        return DataError(
            f"{place} has a quote that is not closed at the end of its cell.",
            'Look for a file that was cut short, and write a quote inside quotes as "".',
        )

    def _checked(self, limit: int | None = None) -> Iterator[tuple[bytes, int]]:
        """Pieces of whole records, each with the line that follows it, until `limit` records are passed."""
        text, line, skip, ended = bytearray(), self._lines_above + 1, self._offset, True
        records, empty_rows = 0, []
        # Polars would take a piece that happens to start like a compressed file for one.
        header = chr(self._shape.separator).join(map(str, range(self._shape.cells))).encode() + b"\n"
        for piece in chain(self._decoder.pieces(_PIECE_BYTES), [None]):
            ended = piece.endswith((b"\n", b"\r", b"\x1a")) if piece else ended
            text += b"\n" if piece is None else memoryview(piece)[skip:]
            skip = max(skip - len(piece or b""), 0)
            scan, empty_at = scan_records(text, self._shape, limit)
            empty_rows.append(records + empty_at.astype(np.int64))
            records += scan.records
            line, left = line + scan.lines, len(text) - scan.consumed
            if scan.stop > Stop.LIMIT or (scan.stop == Stop.END and left > (0 if piece is None else _LONGEST_RECORD)):
                raise self._fault(scan, line)
            yield header + memoryview(text)[: scan.kept], line
            if scan.stop == Stop.LIMIT:
                return
            limit = None if limit is None else limit - scan.records
            del text[: scan.consumed]
        self.empty_rows = np.concatenate(empty_rows)
        self.fills_a_sheet = line - 2 + (not ended) == ROWS_OF_A_SHEET
        if not ended and not self._decoder.compressed:
            self.notes.append(f"The last line of {self.path} has no line break. Check that it was not cut short.")

    def read(self, places: list[int], limit: int | None = None) -> Iterator[pl.DataFrame]:
        accents, row_names, separator = False, [], chr(self._shape.separator)
        for text, _ in self._checked(limit):
            with self._whole("text"):
                cells = pl.read_csv(text, separator=separator, columns=places, infer_schema=False)
                if self._has_row_names:
                    row_names.append(
                        pl.read_csv(text, separator=separator, columns=[0], infer_schema=False).hash_rows()
                    )
            if STRAY_QUOTE.encode() in text:
                after_spaces = rf"^\s+{STRAY_QUOTE}(.*){STRAY_QUOTE}\s*$"
                cells = cells.select(pl.all().str.replace(after_spaces, "$1").str.replace_all(STRAY_QUOTE, '"'))
            if self._decoder.is_guess and not accents:
                accents = any(column.str.contains(r"[^\x00-\x7f]").any() for column in cells)
            yield cells
        # Row names never repeat. If the first column does, it is data, and the name that is missing is another's.
        if row_names and not pl.concat(row_names).is_unique().all():
            raise self._fault(Scan(0, 0, 0, 0, Stop.UNNAMED_CELL, 0), self._lines_above + 1)
        self.detected |= {
            "encoding": self._decoder.encoding or "utf-8",
            "compression": "gzip" if self._decoder.compressed else None,
        }
        if accents:
            self._note_windows(str(self.path))

    def locate(self, row: int) -> str:
        return f"line {max(line for _, line in self._checked(row)):,} of {self.path}"
