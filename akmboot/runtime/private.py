"""Folders and files that hold microdata, and that only their owner may read."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO


def create_private(path: Path) -> BinaryIO:
    """Opens a new file. Not through `tempfile`, which on Windows tries 2³¹ names in a folder that cannot be written."""
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))


def make_private(folder: Path) -> bool:
    """Makes the folder if need be, and says whether it is now closed to other users."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if sys.platform == "win32":  # Earlier Pythons ignore the mode there.
        return sys.version_info >= (3, 12, 4) or (3, 11, 10) <= sys.version_info < (3, 12)
    with suppress(OSError):  # Some network drives have no modes.
        folder.chmod(0o700)
    return not folder.stat().st_mode & 0o077
