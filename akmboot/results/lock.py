"""One run at a time in a result folder."""

import errno
import os
import secrets
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from akmboot.errors import ConfigError
from akmboot.results.folder import unwritable

_LOCK, _MARKER = ".akmboot-lock", ".akmboot-running"
_RENEW_SECONDS, _STALE_SECONDS, _SURELY_STALE_SECONDS = 5.0, 120.0, 3600.0


def _in_use(file: Path) -> ConfigError:
    return ConfigError(
        f"Another run is writing to {file.parent}: it holds {file}.",
        "Wait for it to end, or give each run its own output.dir.",
    )


def _has_locks(folder: Path) -> bool:
    """Says whether the file system can lock files. Lustre and some network drives cannot."""
    if sys.platform == "win32":
        return True
    import fcntl

    with (folder / _LOCK).open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP)
    return True


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when its process dies, so a killed run never blocks the next one."""
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise _in_use(folder / _LOCK) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses while the lock is held.
            (folder / _LOCK).unlink()
        lock.release()
        if sys.platform == "win32":  # There it also refuses if another run has taken the lock since.
            with suppress(OSError):
                (folder / _LOCK).unlink()


def _content(marker: Path) -> bytes | None:
    try:
        return marker.read_bytes()
    except FileNotFoundError:
        return None


def _remove_if_stale(marker: Path, note: Callable[[str], None]) -> None:
    """Removes a marker that its run no longer renews. It is watched, because the nodes' clocks may disagree."""
    with suppress(FileNotFoundError):
        seen, age = marker.read_bytes(), time.time() - marker.stat().st_mtime
        host, process, *_ = [*seen.decode(errors="replace").split(), "", ""]
        has_ended = host == socket.gethostname() and process.isdecimal() and not psutil.pid_exists(int(process))
        if not has_ended and age < _SURELY_STALE_SECONDS:
            note(f"{marker} is another run's. Waiting up to {_STALE_SECONDS:g} seconds for a sign that it still runs.")
            deadline = time.monotonic() + _STALE_SECONDS
            while time.monotonic() < deadline and _content(marker) == seen:
                time.sleep(_RENEW_SECONDS / 5)
        if _content(marker) == seen:
            marker.unlink()


@contextmanager
def _marked(folder: Path, note: Callable[[str], None]) -> Iterator[None]:
    """Stands in for a lock with a file that this run rewrites every few seconds."""
    (folder / _LOCK).unlink(missing_ok=True)
    _remove_if_stale(marker := folder / _MARKER, note)
    owner, done = f"{socket.gethostname()} {os.getpid()} {secrets.token_hex(8)} ".encode(), threading.Event()
    try:
        with marker.open("xb") as file:
            file.write(owner)
    except FileExistsError:
        raise _in_use(marker) from None

    def renew() -> None:
        while not done.wait(_RENEW_SECONDS):
            with suppress(OSError), marker.open("rb+") as file:
                if file.read(len(owner)) == owner:
                    file.write(secrets.token_hex(8).encode())

    (renewing := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        renewing.join()
        with suppress(OSError):
            if marker.read_bytes().startswith(owner):
                marker.unlink()


@contextmanager
def holding(folder: Path, note: Callable[[str], None]) -> Iterator[None]:
    """Keeps other runs out of the folder, which it makes if need be, and removes again if it stays empty."""

    def remove_if_empty() -> None:
        with suppress(OSError):
            folder.rmdir()

    with ExitStack() as stack:
        try:
            if not folder.exists():
                stack.callback(remove_if_empty)
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(folder) if _has_locks(folder) else _marked(folder, note))
        except OSError as error:
            raise unwritable(folder, error) from None
        yield
