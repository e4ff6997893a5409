"""One run at a time in a result folder."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from akmboot.errors import ConfigError
from akmboot.results.folder import unwritable

_LOCK, _MARKER = ".akmboot-lock", ".akmboot-running"


def _acquire(folder: Path) -> BaseFileLock:
    """Returns the system's lock, which ends with its process, or where the file system has none, a marker file.

    File systems say that in many ways: Lustre with ENOSYS, NFS with ENOLCK, and Cray's with errno 524.
    """
    try:
        lock: BaseFileLock = FileLock(folder / _LOCK, timeout=0, fallback_to_soft=False)
        lock.acquire()
    except Timeout:
        raise
    except OSError:
        (folder / _LOCK).unlink(missing_ok=True)
        lock = SoftFileLock(folder / _MARKER, timeout=0.5)  # It removes the marker of a dead run on this machine.
        lock.acquire()
    return lock


def _release(lock: BaseFileLock, folder: Path) -> None:
    with suppress(OSError):  # Windows refuses while the lock is held, and filelock removes it there.
        (folder / _LOCK).unlink()
    lock.release()


@contextmanager
def holding(folder: Path, *, is_private: bool = False) -> Iterator[None]:
    """Keeps other runs out of the folder, which it makes if need be, and removes again if it stays empty."""

    def remove_if_empty() -> None:
        with suppress(OSError):
            folder.rmdir()

    with ExitStack() as stack:
        try:
            if not folder.exists():
                stack.callback(remove_if_empty)
            folder.mkdir(0o700 if is_private else 0o777, parents=True, exist_ok=True)
            stack.callback(_release, _acquire(folder), folder)
        except Timeout as error:
            remedy = "Wait for it to end, or give each run its own output.dir."
            if error.lock_file.endswith(_MARKER):
                remedy += " If that run was killed, delete the file."
            raise ConfigError(f"Another run is writing to {folder}: it holds {error.lock_file}.", remedy) from None
        except OSError as error:
            raise unwritable(folder, error) from None
        yield
