"""A text file as pieces of UTF-8, whatever its compression and encoding."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from akmboot.errors import DataError

GZIP = b"\x1f\x8b"
GUESS = "cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LONGEST_WORD = 1 << 16
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]")


def _evident_encoding(start: bytes) -> str | None:
    """From a byte-order mark, or from the zero byte beside each ASCII letter of UTF-16."""
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class Decoder:
    """Without a mark or a setting, text is UTF-8 if all of it can be, and otherwise Windows-1252."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path, self._declared = path, encoding
        self._seen: set[str] = set()
        with path.open("rb") as file:
            self.compressed = file.read(len(GZIP)) == GZIP
        self.share_read = 0.0

    @property
    def encoding(self) -> str:
        """As far as the file has been read."""
        return self._declared or next(iter(self._seen), "utf-8")

    @property
    def guessed(self) -> bool:
        return GUESS in self._seen

    def _undeclared(self, raw: bytes) -> bytes:
        if raw.isascii():
            return raw
        try:
            raw.decode("utf-8")
            self._seen.add("utf-8")
        except UnicodeDecodeError:
            self._seen |= {GUESS, "utf-8"} if _UTF8_LETTER.search(raw) else {GUESS}
        if len(self._seen) > 1:
            raise DataError(
                f"{self._path} is partly UTF-8 and partly not, so one name could be spelled in two ways.",
                "Save all of it as UTF-8, or set data.encoding.",
            )
        return raw.decode(GUESS).encode() if self.guessed else raw

    def _raw_pieces(self, size: int) -> Iterator[bytes]:
        total = self._path.stat().st_size
        with self._path.open("rb") as stored:
            file = gzip.GzipFile(fileobj=stored) if self.compressed else stored
            while raw := file.read(size):
                rest = [raw]
                while rest[-1][-1:] >= b"\x80" and len(rest) < _LONGEST_WORD:  # Do not end inside a letter.
                    rest.append(file.read(1))
                self.share_read = stored.tell() / total
                yield b"".join(rest)

    def pieces(self, size: int) -> Iterator[bytes]:
        decoder = None
        try:
            for number, raw in enumerate(self._raw_pieces(size)):
                if number == 0:
                    self._declared = self._declared or _evident_encoding(raw[:4096])
                    decoder = codecs.getincrementaldecoder(self._declared)() if self._declared else None
                text = decoder.decode(raw).encode() if decoder else self._undeclared(raw)
                yield text if number else text.removeprefix(codecs.BOM_UTF8)
            if decoder:
                yield decoder.decode(b"", final=True).encode()
        except UnicodeError:
            raise DataError(
                f"{self._path} is not {self._declared or 'UTF-8 or Windows-1252'} text, or is cut short.",
                "Set data.encoding to its encoding, such as cp1250, or data.format if it is not a text file.",
            ) from None
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise DataError(f"{self._path} is not a whole gzip file.", "Write or copy it again.") from None
