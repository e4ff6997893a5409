"""A folder of saved work. It is only a cache: whatever is missing, damaged or from another version is done again.

A file is a line of JSON that says what it is, and then a record for each stored part and one for the value. A record
is a line that gives its sizes, its bytes, and a checksum. The file gets its name only once it is whole. Names are
fingerprints, so runs can share a folder without a lock.
"""

import json
import os
import pickle
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import xxhash

from akmboot.errors import ConfigError
from akmboot.runtime.buffers import allocate
from akmboot.runtime.build import this_build
from akmboot.runtime.parts import Store, Stored
from akmboot.runtime.private import create_private, make_private
from akmboot.runtime.serializer import Packed, fingerprint, pack, unpack

FORMAT_VERSION = 1
SUBFOLDER = "akmboot-checkpoints"
_WHOLE, _PARTIAL = ".checkpoint", ".partial"
_ABANDONED_SECONDS = 600
_CHECKSUM_BYTES = 16
_LIBRARIES = ("igraph", "numba", "numpy", "polars", "scipy")


class _Unusable(Exception):
    """Its message completes "The checkpoint …"."""


def _versions() -> dict[str, Any]:
    libraries = {name: import_module(name).__version__ for name in _LIBRARIES}
    return {"format_version": FORMAT_VERSION, "akmboot": this_build(), **libraries}


def _write(file: BinaryIO, name: str, value: Any) -> None:
    def record(packed: Packed, is_last: bool) -> None:
        line = {"name": name, "is_last": is_last, "sizes": list(map(len, packed))}
        checksum = xxhash.xxh3_128()
        for part in (memoryview(f"{json.dumps(line)}\n".encode()), *(piece.data for piece in packed)):
            checksum.update(part)
            file.write(part)
        file.write(checksum.digest())

    file.write(f"{json.dumps(_versions())}\n".encode())
    whole = pack(value, apart=(apart := list[Stored[Any]]()))
    for stored in apart:
        record(pack(stored.get()), is_last=False)
    record(whole, is_last=True)


def _read(file: BinaryIO, name: str, store: Store) -> Any:
    damaged, size, apart = _Unusable("is damaged"), os.fstat(file.fileno()).st_size, list[Stored[Any]]()
    try:
        if json.loads(file.readline()) != _versions():
            raise _Unusable("is from another version of akmboot or its libraries")
        while True:
            content = json.loads(line := file.readline())
            left = size - file.tell() - sum(map(abs, content["sizes"])) - _CHECKSUM_BYTES
            if content["name"] != name or left < 0 or content["is_last"] != (left == 0):
                raise damaged
            checksum, pieces = xxhash.xxh3_128(line), [allocate((n,), "uint8") for n in content["sizes"]]
            for piece in pieces:
                file.readinto(piece)  # type: ignore[attr-defined]
                checksum.update(piece.data)
            if checksum.digest() != file.read(_CHECKSUM_BYTES):
                raise damaged
            value = unpack(pieces, apart, store)
            if content["is_last"]:
                return value
            apart.append(store.put(value))
    except (ValueError, LookupError, TypeError, AttributeError, ImportError, RecursionError, pickle.UnpicklingError):
        raise damaged from None


class Checkpoints:
    def __init__(self, place: Path, warn: Callable[[str], None], *, required: bool = False) -> None:
        """If they are `required`, checkpoints are all that the run is for, and failing to save one is an error."""
        self.folder, self._warn, self._required, self._warned = place / SUBFOLDER, warn, required, False
        try:
            place.mkdir(0o700, parents=True, exist_ok=True)
            is_private = make_private(self.folder)
            create_private(probe := self._new_partial()).close()
            probe.unlink()
            os.close(os.open(ignore := self.folder / ".gitignore", os.O_CREAT | os.O_WRONLY, 0o600))
            ignore.write_bytes(b"*\n")
        except OSError as error:
            raise ConfigError(
                f"The folder {self.folder} cannot be written: {error.strerror}.", "Choose another compute.checkpoint."
            ) from None
        if not is_private:
            warn(f"{self.folder} will hold microdata, and could not be closed to other users. Check who can read it.")
        for file in self.folder.glob(f"*{_PARTIAL}"):
            with suppress(OSError):  # A recent one may be another run's.
                if time.time() - file.stat().st_mtime > _ABANDONED_SECONDS:
                    file.unlink()

    def _new_partial(self) -> Path:
        return self.folder / f"{secrets.token_hex(8)}{_PARTIAL}"

    def name_for(self, kind: str, depends_on: Any) -> str:
        return f"{kind}-{fingerprint(depends_on)}"

    def tally(self, kind: str, task: Any, count: int) -> "Tally":
        return Tally(self, self.name_for(kind, task), count)

    def names(self, prefix: str) -> list[str]:
        return [file.stem for file in self.folder.glob(f"{prefix}*{_WHOLE}")]

    def load(self, name: str, store: Store | None = None) -> Any:
        """None if there is no such value that can be trusted."""
        try:
            with (path := self.folder / f"{name}{_WHOLE}").open("rb") as file:
                return _read(file, name, store or Store())
        except FileNotFoundError:
            return None
        except (OSError, _Unusable) as error:
            why = f"cannot be read ({error.strerror})" if isinstance(error, OSError) else error
            self._warn(f"The checkpoint {path.name} {why}, so its work is done again.")
            self.remove(name)
            return None

    def save(self, name: str, value: Any) -> bool:
        """There is no waiting for the disk: the checksum shows what a power cut has left unwritten."""
        path, partial = self.folder / f"{name}{_WHOLE}", self._new_partial()
        try:
            with create_private(partial) as file:
                _write(file, name, value)
            partial.replace(path)
        except OSError as error:
            if not path.is_file():  # Otherwise another run saved the same, and on Windows has it open.
                self._report(f"A checkpoint could not be saved in {self.folder}: {error.strerror}.")
                return False
        finally:
            with suppress(OSError):
                partial.unlink()
        return True

    def remove(self, name: str) -> None:
        with suppress(OSError):
            (self.folder / f"{name}{_WHOLE}").unlink()

    def _report(self, cause: str) -> None:
        if self._required:
            raise ConfigError(cause, "Free some disk space, or choose another compute.checkpoint.")
        if not self._warned:
            self._warn(f"{cause} The run goes on, but if it is stopped, it will have more to do again.")
        self._warned = True


class Tally:
    """The running total of a series of blocks. Adding the next blocks to it gives the bits of an unbroken sum."""

    WORK_PER_SAVE = 30
    """Saving takes at most one part in this many of the time."""

    def __init__(self, checkpoints: Checkpoints, name: str, count: int) -> None:
        self._checkpoints, self._prefix, self._count = checkpoints, f"{name}-", count
        self._latest: str | None = None
        self._due = 0.0

    def resume(self) -> tuple[int, Any]:
        """The longest saved total of at most `count` blocks, and its length."""
        saved = {
            name: name.removeprefix(self._prefix).partition("-")[0] for name in self._checkpoints.names(self._prefix)
        }
        usable = [(int(done), name) for name, done in saved.items() if done.isdecimal() and int(done) <= self._count]
        for done, name in sorted(usable, reverse=True):
            if (total := self._checkpoints.load(name)) is not None:
                self._latest = name
                return done, total
        return 0, None

    def record(self, done: int, total: Any) -> None:
        """A total that some run asked for stays, since that run may come again. Those on the way replace each other."""
        start, is_last = time.monotonic(), done == self._count
        if not is_last and start < self._due:
            return
        if self._checkpoints.save(name := f"{self._prefix}{done}-{'all' if is_last else 'part'}", total):
            if self._latest is not None and self._latest.endswith("part"):
                self._checkpoints.remove(self._latest)
            self._latest = name
        self._due = start + self.WORK_PER_SAVE * (time.monotonic() - start)
