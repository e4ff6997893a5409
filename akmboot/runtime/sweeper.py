"""Removes a folder when the run that started this program has ended in any way: python sweeper.py FOLDER

The run holds the other end of the standard input. Until that closes, the folder's time is renewed, which tells other
runs that it is in use.
"""

import os
import re
import sys
import threading
from contextlib import suppress
from pathlib import Path

RENEW_SECONDS = 60
FOLDER_PREFIX, FILE_PREFIX = "akmboot-scratch-", "akmboot-"
"""In the names that a run gives, 16 random hexadecimal digits follow these."""


def remove(folder: Path) -> None:
    """Removes the files that a run made in its folder, and the folder if that empties it. Nothing else is touched."""
    if folder.is_symlink() or not re.fullmatch(FOLDER_PREFIX + "[0-9a-f]{16}", folder.name):
        return
    with suppress(OSError):
        for file in folder.iterdir():
            if re.fullmatch(FILE_PREFIX + "[0-9a-f]{16}", file.name):
                file.unlink()
        folder.rmdir()


if __name__ == "__main__":
    folder, run = sys.argv[1], threading.Thread(target=os.read, args=(0, 1), daemon=True)
    try:
        run.start()
        while run.is_alive():
            os.utime(folder)
            run.join(RENEW_SECONDS)
    finally:
        remove(Path(folder))
