"""What the command line prints: results to standard output, everything else to standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeRemainingColumn
from rich.table import Column, Table

from akmboot.runtime.messages import Display
from akmboot.spec.analysis import BOUND_COLUMN, COUNT_COLUMNS, MODEL_COLUMN, TOTAL_COLUMN

if TYPE_CHECKING:
    import polars as pl

    from akmboot.exhibits.result import Result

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

    def __init__(self, progress: Progress) -> None:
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


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:z.6f}" if abs(value) < 1e5 else f"{value:.4e}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _table(frame: "pl.DataFrame") -> Table:
    from akmboot.results.wording import p_value

    table = Table(box=None, pad_edge=False)
    for column in frame:
        table.add_column(column.name, justify="right" if column.dtype.is_numeric() else "left")
    for row in frame.iter_rows(named=True):
        table.add_row(*(_cell(p_value(value, 6) if name == "p_value" else value) for name, value in row.items()))
    return table


def _print(*parts: Table | str, width: int = 120) -> None:
    """Plain ASCII of a fixed width, so that the text depends on the results alone."""
    console = Console(width=width, markup=False, highlight=False, emoji=False)
    for part in parts:
        with console.capture() as captured:
            console.print(part)
        encoding = console.encoding  # A label from the data must not crash a console that lacks its letters.
        console.file.write(captured.get().encode(encoding, "backslashreplace").decode(encoding))


def _with_total(table: "pl.DataFrame") -> "pl.DataFrame":
    """Returns a table in which a slope has only its total standard error, which its interval and p-value rest on."""
    if TOTAL_COLUMN not in table.columns:
        return table
    names = [name for name in table.columns if name != TOTAL_COLUMN]
    names.insert(names.index("se") + 1, TOTAL_COLUMN)
    return table[names].with_columns(se=table["se"].set(table[TOTAL_COLUMN].is_not_null(), None))


def print_result(result: "Result") -> None:
    from akmboot.results.wording import BOUND_NOTE

    has_models = "models" in result.info
    _print(_table(result.sample), "", width=160 if has_models else 120)
    if has_models:
        from akmboot.exhibits.compare import DIGITS, compare_models

        names = ("decomposition", "comparisons", "stayers")
        tables = {name: table for name in names if (table := getattr(result, name)) is not None}
        laid_out = compare_models(result.info, tables, None)
        print_comparison(laid_out.columns, laid_out.as_text(DIGITS))
    else:
        _print(_table(result.decomposition.drop(COUNT_COLUMNS)))
        if result.stayers is not None:
            title = (
                f"Under each rule for stayers' errors (errors.stayers is {result.info['config']['errors']['stayers']}):"
            )
            _print("", title, _table(result.stayers))
            if result.stayers_by_length is not None and (error := result.stayers_by_length["se"][-1]) is not None:
                _print(f"cov_within_match comes from the movers, with a standard error of about {error:.2g}.")
            if "fading_only" in result.stayers.columns:
                _print("fading_only takes only what stayers' own rows show. The rest of like_movers is assumed.")
        if BOUND_COLUMN in result.decomposition.columns:
            _print(BOUND_NOTE)
        _print(*(() if result.comparisons is None else ("", _table(result.comparisons))))
    for name, relation in result.relations.items():
        if relation.height:
            counts = ", ".join(f"{relation[title][0]:,} {title}" for title in COUNT_COLUMNS)
            per = result.info["config"]["relations"][name]["per"]
            counts += f"; each value of {' x '.join(per)} counts once" if per else ""
            plain = [
                each
                for each in result.info["config"]["relations"][name]["of"]
                if has_models and each not in result.info["config"]["variables"]
            ]
            counts += f"; {' and '.join(plain)} of the model {next(iter(result.info['models']))}" if plain else ""
            _print("", f"Relation {name}: {counts}", _table(_with_total(relation.drop(COUNT_COLUMNS))), width=240)
        else:
            _print("", f"Relation {name}: suppressed by the disclosure rules")
    if result.gradients is not None:
        shown = (
            MODEL_COLUMN,
            "gradient",
            "against",
            "estimate",
            "slope",
            "se",
            TOTAL_COLUMN,
            "p_value",
            "groups",
            BOUND_COLUMN,
        )
        gradients = _with_total(result.gradients)
        _print("", _table(gradients[[name for name in shown if name in gradients.columns]]), width=160)
    projections = result.projections
    if projections is not None:
        projections = _with_total(projections).with_columns(term="label").drop("label", "se")
    checks = (result.checks.get(name) for name in ("symmetry", "fit"))
    for table in (result.differences, result.gaps, projections, result.tests, *checks):
        if table is not None:
            _print("", _table(table), width=240)


def print_summary(summary: "pl.DataFrame", relation: str | None) -> None:
    if relation is not None:
        _print("", f"Relation {relation}")
    shown = summary[
        "specification", *{MODEL_COLUMN}.intersection(summary.columns), "estimate", "moment", "truth", "bias", "bias_se"
    ]
    squares = {
        name: [None if value is None else f"{value:.3e}" for value in summary[name]] for name in ("mse", "mse_se")
    }
    coverage = [column for column in summary if column.name == "coverage"]
    _print(_table(shown.hstack(type(shown)(squares)).hstack(coverage)), width=160)


def print_comparison(columns: list[str], panels: dict[str, list[list[str]]]) -> None:
    table = Table("", *(Column(name, justify="right") for name in columns), box=None, pad_edge=False)
    for title, rows in panels.items():
        table.add_row(title, style="bold")
        for name, *values in rows:
            table.add_row(f"  {name}", *values)
    _print(table, width=100_000)


def print_fact(title: str, fact: str) -> None:
    _print(f"{title + ':':<14}{fact}", width=100_000)
    sys.stdout.flush()


def print_check(steps: "pl.DataFrame", memory: int, threads: int) -> None:
    needed = -(-memory // 10**8) / 10  # Rounded up, so that this grant is enough.
    _print(_table(steps), "", f"A run with compute.threads: {threads} will need about {needed:,.1f} GB of memory.")
