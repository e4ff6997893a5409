"""The command `akmboot`, in a process of its own."""

import atexit
import os
import sys
from contextlib import suppress

from akmboot.cli import main


def start() -> None:
    """Runs the command, and ends the process without the tenth of a second that unloading the libraries takes."""
    status: list[int] = []

    def leave() -> None:
        if status:
            with suppress(OSError, ValueError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(status[0])

    atexit.register(leave)  # It runs after all that a library or the run registers later.
    try:
        main(prog_name="akmboot")
    except SystemExit as end:
        if isinstance(end.code, int):
            status.append(end.code)
        raise


if __name__ == "__main__":
    start()
