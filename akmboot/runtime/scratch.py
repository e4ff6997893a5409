"""The folder `compute.scratch`, for the parts of the panel that memory has no room for.

Its files have no names, so nobody else can open them, and the system frees them when the run ends in any way. Only
for Dask's workers do they get names, in a private folder that another process removes.
"""

import os
import secrets
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import xxhash

from akmboot.errors import AkmbootError, ConfigError, DataError
from akmboot.runtime import sweeper
from akmboot.runtime.buffers import allocate
from akmboot.runtime.serializer import Bytes, pack, unpack

_FILE_BYTES = 1 << 29
"""A file is freed once nothing in it is needed, so each holds only values that were written at about one time."""
_ABANDONED_SECONDS = 60 * sweeper.RENEW_SECONDS


class NotShared(AkmbootError):
    """A Dask worker cannot read what the run wrote to the scratch folder."""


def _transfer(file: BinaryIO, offset: int, pieces: list[Bytes], writing: bool) -> None:
    file.seek(offset)
    for rest in (piece.data for piece in pieces):
        while len(rest) and (done := file.write(rest) if writing else file.readinto(rest)):  # type: ignore[attr-defined]
            rest = rest[done:]


def _discard(file: BinaryIO, path: Path) -> None:
    file.close()
    with suppress(OSError):
        path.unlink()


class _File:
    def __init__(self, folder: Path, *, is_named: bool = False) -> None:
        """Not through `tempfile`, which on Windows tries 2³¹ names in a folder that cannot be written."""
        path = folder / f"{sweeper.FILE_PREFIX}{secrets.token_hex(8)}"
        flags = 0 if is_named else getattr(os, "O_TEMPORARY", 0)
        self._file = open(path, "x+b", 0, opener=lambda name, mode: os.open(name, mode | flags, 0o600))  # noqa: SIM115
        self.discard = weakref.finalize(self, _discard, self._file, path)
        if sys.platform != "win32" and not is_named:
            path.unlink()
        self.path, self.size, self._lock = path, 0, threading.Lock()

    def transfer(self, offset: int, pieces: list[Bytes], *, writing: bool) -> None:
        """Writes the pieces at this offset, or fills them from there."""
        with self._lock:
            _transfer(self._file, offset, pieces, writing)

    def failure(self, cause: str) -> AkmbootError:
        return _failure(self.path.parent, cause)

    def __reduce__(self) -> tuple[Any, ...]:
        # A network drive shows other machines what was written once a handle is closed.
        os.close(os.dup(self._file.fileno()))
        return _FileOnWorker, (str(self.path.absolute()),)


class _FileOnWorker:
    def __init__(self, path: str) -> None:
        self._path = path

    def transfer(self, offset: int, pieces: list[Bytes], *, writing: bool) -> None:
        with Path(self._path).open("rb", 0) as file:
            _transfer(file, offset, pieces, writing)

    def failure(self, cause: str) -> AkmbootError:
        return NotShared(cause, "")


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
    sizes: list[int]
    checksum: int

    def read(self) -> Any:
        pieces = [allocate((size,), "uint8") for size in self.sizes]
        try:
            self.file.transfer(self.offset, pieces, writing=False)
        except OSError as error:
            raise self.file.failure(f"cannot be read: {error.strerror}") from None
        if _checksum(pieces) != self.checksum:
            raise self.file.failure("did not give back what was written to it")
        return unpack(pieces)


class Scratch:
    def __init__(self, folder: Path) -> None:
        self.folder, self.written, self._lock = folder, 0, threading.Lock()
        self._place, self._files = folder, weakref.WeakSet[_File]()
        with self._opening():
            folder.mkdir(0o700, parents=True, exist_ok=True)
            self._start_file()
        for left in folder.glob(f"{sweeper.FOLDER_PREFIX}*"):  # By a run that was killed together with its sweeper.
            with suppress(OSError):
                if time.time() - left.stat().st_mtime > _ABANDONED_SECONDS:
                    sweeper.remove(left)

    @contextmanager
    def _opening(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = "It is a file" if isinstance(error, FileExistsError) else error.strerror
            raise ConfigError(
                f"The folder {self.folder} cannot be written: {cause}.", "Choose another compute.scratch."
            ) from None

    def _start_file(self) -> _File:
        self._file = _File(self._place, is_named=self._place != self.folder)
        self._files.add(self._file)
        return self._file

    @contextmanager
    def named(self) -> Iterator[None]:
        """Inside this, other processes of the same user can read what is written. Afterwards nothing can be read."""
        with self._opening():
            (place := self.folder / f"{sweeper.FOLDER_PREFIX}{secrets.token_hex(8)}").mkdir(0o700)
        command = [sys.executable, "-I", "-S", sweeper.__file__, str(place)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True):
            try:
                with self._opening():
                    self._place = place
                    self._start_file()
                yield
            finally:
                for file in list(self._files):  # Windows removes no file that is open.
                    file.discard()

    def write(self, value: Any) -> Written:
        pieces = pack(value)
        sizes = list(map(len, pieces))
        try:
            with self._lock:
                file = self._file if self._file.size < _FILE_BYTES else self._start_file()
                offset, file.size, self.written = file.size, file.size + sum(sizes), self.written + sum(sizes)
            file.transfer(offset, pieces, writing=True)
        except OSError as error:
            raise _failure(self.folder, f"cannot take more of the panel: {error.strerror}") from None
        return Written(file, offset, sizes, _checksum(pieces))
