"""Progress, notes and warnings on the command line. They go to standard error, and results to standard output."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from akmboot.runtime.messages import Display

if TYPE_CHECKING:
    from rich.progress import Progress

_LOG_EVERY_SECONDS = 30.0


class LogDisplay(Display):
    """Plain timestamped lines, for a batch log."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._stage = ""
        self._since = self._logged = time.monotonic()

    def _line(self, text: str) -> None:
        click.echo(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}", err=True)
        self._logged = time.monotonic()

    def started(self, stage: str) -> None:
        self._stage, self._since = stage, time.monotonic()
        self.note(f"{stage}: started")

    def advanced(self, done: int, total: int) -> None:
        now = time.monotonic()
        if done == total:
            self._since = now
        elif now - self._logged >= _LOG_EVERY_SECONDS:
            left = (now - self._since) * (total - done) / done
            self.note(f"{self._stage}: {done:,} of {total:,} blocks, about {left:,.0f} s left")

    def note(self, message: str) -> None:
        if not self._quiet:
            self._line(message)

    def warning(self, message: str) -> None:
        self._line(f"Warning: {message}")


class BarDisplay(Display):
    """A progress bar for the current stage, with messages above it."""

    def __init__(self, progress: "Progress") -> None:
        self._progress = progress
        self._task = progress.add_task("starting", total=None)

    def started(self, stage: str) -> None:
        self._progress.remove_task(self._task)
        self._task = self._progress.add_task(stage, total=None)

    def advanced(self, done: int, total: int) -> None:
        if done == 1:
            self._progress.reset(self._task, total=total)
        self._progress.update(self._task, completed=done)

    def note(self, message: str) -> None:
        self._progress.console.print(message, style="dim")

    def warning(self, message: str) -> None:
        self._progress.console.print(f"Warning: {message}", style="yellow")


@contextmanager
def open_display(quiet: bool) -> Iterator[Display]:
    if quiet or not sys.stderr.isatty():
        yield LogDisplay(quiet)
        return
    from rich.console import Console  # A batch job need not load these.
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeRemainingColumn

    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    columns = (
        SpinnerColumn("line"),
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        yield BarDisplay(progress)


def echo(text: str) -> None:
    """Prints a result. A label from the data must not crash a console that lacks its letters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
