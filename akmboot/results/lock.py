"""One run at a time in a result folder."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from akmboot.errors import ConfigError
from akmboot.results.folder import unwritable

_NAME = ".akmboot-lock"


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """The system releases the lock when its process dies, so a killed run never blocks the next one."""
    lock = FileLock(folder / _NAME, timeout=0)
    try:
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise ConfigError(
            f"Another run is writing to {folder}.", "Wait for it to end, or give each run its own output.dir."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOTSUP):  # A network drive without locks must still be usable.
            raise unwritable(folder, error) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and there the library removes it.
            (folder / _NAME).unlink()
        lock.release()
        with suppress(OSError):  # Not empty: the run finished.
            if is_new:
                folder.rmdir()
