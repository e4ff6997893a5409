"""Stata files. Every kind of missing value, from . to .z and empty text, is read as missing.

The rows have a fixed width, so NumPy reads them directly. No library does for every file: polars-readstat alters text
and periods, pyreadstat refuses Latin-1 text in format 118 and takes twice as long as a whole run, and neither they nor
pandas open formats 120 and 121. The tests compare this reader with the last two, cell by cell.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.columns.frame import even_edges
from akmboot.columns.periods import MILLISECONDS_A_DAY, STATA_ORIGIN, Period
from akmboot.errors import DataError
from akmboot.kernels.jit import Longs, kernel
from akmboot.read.formats.decoding import WINDOWS, encoding_of
from akmboot.read.formats.source import Source
from akmboot.read.formats.stata_layout import ALIAS, LONG_TEXT, NEWEST, NewerFormat, StataVariable, read_layout

Bytes = NDArray[np.uint8]

_PIECE_BYTES = 1 << 22
_FIRST_MISSING = {"i1": 101, "i2": 32_741, "i4": 2_147_483_621, "f4": 2.0**127, "f8": 2.0**1023}
_TIME_FORMAT = re.compile(rb"%-?(?:t([cCdwmqhy])|d)(.*)")
_SHOWS_A_DATE = re.compile(rb"CC|YY|JJJ|mon|NN|DD|day|WW", re.IGNORECASE)
_DAYS_AFTER_A_LEAP_SECOND = sorted(
    [date(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
    + [date(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
)


def _binary(content: Bytes, edges: Longs) -> pl.Series:
    """Returns the stretches of `content` between each edge and the next."""
    import pyarrow as pa  # Slow to import, and only text needs it.

    buffers = [None, pa.py_buffer(edges), pa.py_buffer(content)]
    return pl.Series(pa.Array.from_buffers(pa.large_binary(), len(edges) - 1, buffers))


def _fixed_text(cells: Bytes) -> pl.Series:
    """Returns each row's bytes up to its first zero, after which Stata leaves whatever stood there before."""
    content, edges = np.empty(cells.size, np.uint8), np.zeros(len(cells) + 1, np.int64)
    _pack_text(cells, content, edges)
    return _binary(content[: edges[-1]].copy(), edges)


def _is_ascii(cells: pl.Series) -> pl.Series:
    import pyarrow as pa
    from pyarrow import compute

    return pl.Series(compute.string_is_ascii(cells.to_arrow().view(pa.large_string())))


def without_blanks(text: pl.Series) -> pl.Series:
    """Returns text without the spaces at its end. Empty text is Stata's missing value."""
    return text.str.strip_chars_end(" ").replace("", None)


def _without_leap_seconds(milliseconds: pl.Series) -> pl.Series:
    midnights = np.array([(day - STATA_ORIGIN).days * MILLISECONDS_A_DAY for day in _DAYS_AFTER_A_LEAP_SECOND])
    leaps = np.searchsorted(midnights + 1000 * np.arange(len(midnights)), milliseconds.to_numpy(), "right")
    return milliseconds - pl.Series(1000 * leaps)


class Stata(Source):
    keys = ("encoding",)

    def _open(self, wanted: Sequence[str]) -> None:
        with self.path.open("rb") as file, self._whole("Stata"):
            try:
                self._layout = read_layout(file)
            except NewerFormat as error:
                raise DataError(
                    f"{self.path} has Stata's format {error}, and akmboot reads those up to {NEWEST}.",
                    "Save it with saveold.",
                ) from None
        self.names = [self._decoded(variable.name)[0] for variable in self._layout.variables]
        self.rows, self.detected = self._layout.rows, {"stata_format": self._layout.release}

    def _decoded(self, raw: bytes) -> tuple[str, bool]:
        """Returns the text, and whether its encoding was a guess.

        Formats before 118 declare no encoding. Later ones declare UTF-8, but keep the bytes of any older file that was
        loaded without `unicode translate`, so each value is judged on its own.
        """
        if raw.isascii():
            return raw.decode(), False
        given = self.options.encoding
        found = None if given and self._layout.release < 118 else encoding_of(raw + b" ")  # The text is whole.
        encoding = "utf-8" if found in ("utf-8", "utf-8-sig") else given or WINDOWS
        try:
            return raw.decode(encoding), encoding == WINDOWS and not given
        except UnicodeError:
            raise DataError(
                f"{self.path} has text that is not {encoding}.", "Set data.encoding to its encoding, such as cp1250."
            ) from None

    def _texts(self, values: Sequence[bytes], what: str) -> list[str]:
        decoded = list(map(self._decoded, values))
        if any(guessed for _, guessed in decoded):
            self._note_windows(f"In {self.path}, {what}")
        return [text for text, _ in decoded]

    def _text(self, place: int, cells: pl.Series) -> pl.Series:
        """Returns a column of bytes as text. Only the values that are not ASCII need decoding, and each only once."""
        accented = cells.filter(~_is_ascii(cells)).unique()
        if len(accented):
            decoded = self._texts(accented.to_list(), f"the text of '{self.names[place]}'")
            cells = cells.replace(accented, pl.Series(decoded).cast(pl.Binary))
        text = cells.cast(pl.String)
        return text if place in self.keeps_blanks else without_blanks(text)

    def _long_text(self, keys: NDArray[np.uint64]) -> pl.Series:
        """Returns the values of a strL variable, whose cells hold the variable and the row that first had the value."""
        layout = self._layout
        content = np.fromfile(self.path, np.uint8, len(layout.long_text), offset=layout.long_text.start)
        variable_bytes = {117: 4, 118: 2, 120: 2}.get(layout.release, 3)
        room = len(content) // 16 + 1
        known, edges = np.zeros(room + 1, np.uint64), np.zeros(2 * room + 2, np.int64)
        widths = variable_bytes, 4 if layout.release == 117 else 8
        count = _find_long_text(content, layout.byte_order == "big", *widths, known, edges)
        order = np.argsort(known[:count])
        entry = order[np.searchsorted(known[order], keys).clip(max=count - 1)]
        if not np.array_equal(known[entry], keys):
            raise ValueError("A long text is missing.")
        return _binary(content, edges[: 2 * count]).gather(2 * entry)

    def _as_numbers(self, cells: pl.Series, variable: StataVariable) -> pl.Series:
        release, storage, first_missing = self._layout.release, variable.storage, _FIRST_MISSING[variable.storage]
        if release < 113 and storage.startswith("i"):  # These formats have one missing value.
            first_missing = np.iinfo(storage).max
        elif release < 108 and storage == "f8":
            first_missing = 2.0**333
        return cells.set(missing, None) if (missing := cells >= first_missing).any() else cells

    def _column(self, place: int, cells: pl.Series) -> pl.Series:
        variable, name = self._layout.variables[place], self.names[place]
        if variable.storage not in _FIRST_MISSING:
            return self._text(place, self._long_text(cells.to_numpy()) if variable.storage == LONG_TEXT else cells)
        numbers, shown = self._as_numbers(cells, variable).alias(name), _TIME_FORMAT.match(variable.display)
        if shown is None or self.period(place):
            return numbers
        if shown[1] in (b"d", None):
            return self._dated(numbers, numbers.cast(pl.Float64).floor() * MILLISECONDS_A_DAY, STATA_ORIGIN, pl.Date)
        clock = numbers.cast(pl.Float64)
        kind = pl.Time if shown[2] and not _SHOWS_A_DATE.search(shown[2]) else pl.Datetime
        return self._dated(numbers, _without_leap_seconds(clock) if shown[1] == b"C" else clock, STATA_ORIGIN, kind)

    def _cells(self, places: list[int], begin: int, rows: int) -> list[pl.Series]:
        """Returns the columns as they are stored: numbers, bytes, or the keys of long texts."""
        layout, order = self._layout, ">" if self._layout.byte_order == "big" else "<"
        *starts, width = accumulate((variable.width for variable in layout.variables), initial=0)
        storages = {place: layout.variables[place].storage.replace(LONG_TEXT, "u8") for place in places}
        numbers = {place: np.empty(rows, storage) for place, storage in storages.items() if storage[0] != "S"}
        texts = {place: [pl.Series(dtype=pl.Binary)] for place in places if place not in numbers}
        buffer = np.empty((_PIECE_BYTES // width + 1, width), np.uint8)
        with self.path.open("rb") as file:
            file.seek(layout.data_start + begin * width)
            for first in range(0, rows, len(buffer)):
                piece = buffer[: rows - first]
                if file.readinto(piece.data) < piece.size:
                    raise ValueError("The file ends early.")
                for place, storage in storages.items():
                    cells = piece[:, starts[place] : starts[place] + layout.variables[place].width]
                    if place in numbers:
                        numbers[place][first : first + len(piece)] = cells.view(order + storage)[:, 0]
                    else:
                        texts[place].append(_fixed_text(cells))
        return [pl.Series(numbers[place]) if place in numbers else pl.concat(texts[place]) for place in places]

    def read(self, places: list[int], limit: int | None = None) -> Iterator[pl.DataFrame]:
        for place in (place for place in places if self._layout.variables[place].storage == ALIAS):
            raise DataError(
                f"In {self.path}, '{self.names[place]}' is an alias, whose values are in another frame.",
                "Copy them into this file with frunalias.",
            )
        rows = min(self.rows, limit or self.rows)
        # How text and dates are read depends on all of their column.
        edges = even_edges(rows) if all(map(self._is_plain, places)) else (0, rows)
        for first, end in pairwise(edges):
            with self._whole("Stata"):
                stored = self._cells(places, first, end - first)
                frame = pl.DataFrame([self._column(place, stored.pop(0)).alias(str(place)) for place in places])
            yield frame

    def _is_plain(self, place: int) -> bool:
        variable = self._layout.variables[place]
        is_time = _TIME_FORMAT.match(variable.display) and not self.period(place)
        return variable.storage in _FIRST_MISSING and not is_time

    def label(self, place: int) -> str:
        return self._texts([self._layout.variables[place].label], f"the label of '{self.names[place]}'")[0]

    def value_labels(self, place: int) -> dict[Any, str]:
        labels = self._layout.label_sets.get(self._layout.variables[place].label_set, {})
        codes = [code for code in labels if code < _FIRST_MISSING["i4"]]
        texts = self._texts([labels[code] for code in codes], f"a value label of '{self.names[place]}'")
        return dict(zip(codes, texts, strict=True))

    def period(self, place: int) -> Period | None:
        variable = self._layout.variables[place]
        shown = _TIME_FORMAT.match(variable.display) if variable.storage in _FIRST_MISSING else None
        return cast(Period, shown[1].decode()) if shown and shown[1] and shown[1] in b"yhqmw" else None


@kernel
def _pack_text(cells: Bytes, content: Bytes, edges: Longs) -> None:
    end = 0
    for row in range(len(cells)):
        for byte in cells[row]:
            if byte == 0:
                break
            content[end] = byte
            end += 1
        edges[row + 1] = end


@kernel
def _find_long_text(
    content: Bytes, big_endian: bool, variable_bytes: int, row_bytes: int, keys: NDArray[np.uint64], edges: Longs
) -> int:
    """Lists each entry's key as a cell holds it, and where its text starts and ends. Entry 0 is the empty text.

    An entry is "GSO", the variable, the row, a byte that says whether a zero ends the text, the length, and the text.
    """
    at, count, head = 0, 1, 12 + row_bytes
    while at + head <= len(content):
        variable = row = length = 0
        for byte in range(4):
            variable = variable << 8 | content[at + 3 + (byte if big_endian else 3 - byte)]
            length = length << 8 | content[at + head - 4 + (byte if big_endian else 3 - byte)]
        for byte in range(row_bytes):
            row = row << 8 | content[at + 7 + (byte if big_endian else row_bytes - 1 - byte)]
        if at + head + length > len(content):
            break
        keys[count] = variable << 64 - 8 * variable_bytes | row if big_endian else row << 8 * variable_bytes | variable
        ends_in_zero = length > 0 and content[at + head - 5] == 130 and content[at + head + length - 1] == 0
        edges[2 * count], edges[2 * count + 1] = at + head, at + head + length - ends_in_zero
        at, count = at + head + length, count + 1
    return count
