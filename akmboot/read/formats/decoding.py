"""Bytes as text: a file as pieces of UTF-8, whatever its compression and encoding."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from akmboot.errors import DataError

GZIP = b"\x1f\x8b"
WINDOWS = "cp1252"
_USUAL = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WINDOWS)
_LONGEST_LINE = 1 << 16
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]")


def encoding_of(raw: bytes) -> str | None:
    """Returns the one of the usual encodings that these bytes are in, under Python's name for it."""
    import chardet  # Slow to import, and most files are plain ASCII.

    name = chardet.detect(raw, include_encodings=_USUAL, max_bytes=len(raw))["encoding"]
    return name and codecs.lookup(name).name


class Decoder:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path, self._is_given = path, encoding is not None
        self.encoding = encoding
        """None as long as all that was read is ASCII."""
        with path.open("rb") as file:
            self.compressed = file.read(len(GZIP)) == GZIP
        self.share_read = 0.0

    @property
    def is_guess(self) -> bool:
        """Whether the encoding is one of many that would fit the bytes."""
        return self.encoding == WINDOWS and not self._is_given

    def _raw_pieces(self, size: int) -> Iterator[bytes]:
        total = self._path.stat().st_size
        with self._path.open("rb") as stored:
            file = gzip.GzipFile(fileobj=stored) if self.compressed else stored
            while raw := file.read(size):
                raw += b"" if raw[-1:].isascii() else file.readline(_LONGEST_LINE)  # Do not end inside a letter.
                self.share_read = stored.tell() / total
                yield raw

    def _not_text(self) -> DataError:
        return DataError(
            f"{self._path} is not all {self.encoding or 'UTF-8, UTF-16 or Windows-1252'} text. It may be partly UTF-8 "
            "and partly not, or cut short, or not a text file.",
            "Save all of it as UTF-8, or set data.encoding to its encoding, such as cp1250, or set data.format.",
        )

    def pieces(self, size: int) -> Iterator[bytes]:
        decoder = None
        try:
            for number, raw in enumerate(self._raw_pieces(size)):
                if self.encoding is None and raw.isascii() and b"\0" not in raw:
                    yield raw
                    continue
                self.encoding = self.encoding or encoding_of(raw)
                # In a file of two encodings, one name could be spelled in two ways.
                if self.encoding is None or (self.is_guess and _UTF8_LETTER.search(raw)):
                    raise self._not_text()
                decoder = decoder or codecs.getincrementaldecoder(self.encoding)()
                text = decoder.decode(raw).encode()
                yield text if number else text.removeprefix(codecs.BOM_UTF8)
            if decoder:
                yield decoder.decode(b"", final=True).encode()
        except UnicodeError:
            raise self._not_text() from None
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise DataError(f"{self._path} is not a whole gzip file.", "Write or copy it again.") from None
