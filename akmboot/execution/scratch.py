"""The folder `compute.scratch`, for the parts of the panel that memory has no room for.

Its files have no names, so nobody else can open them, and the system frees them when the run ends in any way.
"""

import os
import secrets
import sys
import threading
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xxhash

from akmboot.errors import ConfigError, DataError
from akmboot.execution.packing import Bytes, pack, unpack
from akmboot.kernels.buffers import allocate

_FILE_BYTES = 1 << 29
"""A file is freed once nothing in it is needed, so each holds only values that were written at about one time."""


class _File:
    def __init__(self, folder: Path) -> None:
        """Not through `tempfile`, which on Windows tries 2³¹ names in a folder that cannot be written."""
        path, flags = folder / f"akmboot-{secrets.token_hex(8)}", getattr(os, "O_TEMPORARY", 0)
        self._file = open(path, "x+b", 0, opener=lambda name, mode: os.open(name, mode | flags, 0o600))  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        if sys.platform != "win32":
            path.unlink()
        self.folder, self.size, self._lock = folder, 0, threading.Lock()

    def transfer(self, offset: int, pieces: list[Bytes], *, writing: bool) -> None:
        """Writes the pieces at this offset, or fills them from there."""
        with self._lock:
            self._file.seek(offset)
            for rest in (piece.data for piece in pieces):
                while len(rest) and (done := self._file.write(rest) if writing else self._file.readinto(rest)):
                    rest = rest[done:]


def _checksum(pieces: list[Bytes]) -> int:
    checksum = xxhash.xxh3_64()
    for piece in pieces:
        checksum.update(piece.data)
    return checksum.intdigest()


def _failure(folder: Path, cause: str) -> DataError:
    return DataError(
        f"The scratch folder {folder} {cause}.",
        "Free some disk space, or choose another compute.scratch. Earlier results are unchanged.",
    )


@dataclass(frozen=True)
class Written:
    """Says where a value is, and how it is put together again."""

    file: _File
    offset: int
    tree: Any
    sizes: list[int]
    checksum: int

    def read(self) -> Any:
        pieces = [allocate((size,), "uint8") for size in self.sizes]
        try:
            self.file.transfer(self.offset, pieces, writing=False)
        except OSError as error:
            raise _failure(self.file.folder, f"cannot be read: {error.strerror}") from None
        if _checksum(pieces) != self.checksum:
            raise _failure(self.file.folder, "did not give back what was written to it")
        return unpack(self.tree, pieces)


class Scratch:
    def __init__(self, folder: Path) -> None:
        self.folder, self.written, self._lock = folder, 0, threading.Lock()
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            self._file = _File(folder)
        except OSError as error:
            cause = "It is a file" if isinstance(error, FileExistsError) else error.strerror
            raise ConfigError(
                f"The folder {folder} cannot be written: {cause}.", "Choose another compute.scratch."
            ) from None

    def write(self, value: Any) -> Written:
        tree, pieces = pack(value)
        sizes = list(map(len, pieces))
        try:
            with self._lock:
                file = self._file = self._file if self._file.size < _FILE_BYTES else _File(self.folder)
                offset, file.size, self.written = file.size, file.size + sum(sizes), self.written + sum(sizes)
            file.transfer(offset, pieces, writing=True)
        except OSError as error:
            raise _failure(self.folder, f"cannot take more of the panel: {error.strerror}") from None
        return Written(file, offset, tree, sizes, _checksum(pieces))
