"""The command line. Numerical libraries are imported only once there is work to do."""

import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TypeVar

import click

from akmboot.errors import AkmbootError, ConfigError
from akmboot.runtime.runtime import STAGES
from akmboot.spec.compute import Compute
from akmboot.spec.load import load_plan
from akmboot.spec.plan import Plan
from akmboot.spec.simulation import Experiment, load_experiment
from akmboot.version import __version__

if TYPE_CHECKING:
    from akmboot.results.layout import Table
    from akmboot.runtime.runtime import Runtime

Options = TypeVar("Options", Plan, Experiment)
_INTERRUPTED = (
    "Interrupted. The output folder holds the last run that finished. "
    "The same command goes on from its checkpoints if compute.checkpoint is set, and otherwise starts over."
)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)


@contextmanager
def _exit_on_failure() -> Iterator[None]:
    from akmboot.runtime.process import OUT_OF_MEMORY, noting_interrupts

    with noting_interrupts() as interrupts:
        try:
            yield
        except BrokenPipeError:  # As with `| head`. Click ends quietly on it.
            raise
        except (Exception, KeyboardInterrupt) as error:
            if interrupts:  # A library may have turned the interrupt into an error of its own.
                _fail(_INTERRUPTED, 1)
            if isinstance(error, AkmbootError | MemoryError):
                known = error if isinstance(error, AkmbootError) else OUT_OF_MEMORY
                _fail(str(known), known.status)
            click.echo("".join(traceback.format_tb(error.__traceback__)), err=True, nl=False)
            _fail(
                f"An unexpected {type(error).__name__}. Please report the lines above. Its message is left out, as it "
                "may quote your data; akmboot.run in Python shows it.",
                1,
            )


@contextmanager
def _session(compute: Compute, quiet: bool) -> Iterator["Runtime"]:
    from akmboot.exhibits.display import open_display
    from akmboot.runtime.machine import address_limit
    from akmboot.runtime.process import (
        LIBRARY_BYTES,
        loading_libraries,
        memory_guard,
        size_pools,
        tune_allocators,
    )
    from akmboot.runtime.runtime import Runtime

    with open_display(quiet) as display:
        runtime = Runtime.granted(compute.threads, compute.memory_gb, display)
        size_pools(runtime.threads)
        tune_allocators()
        if address_limit():  # A library that finds no room while it loads ends the process without a word.
            runtime.memory.require(LIBRARY_BYTES, "Loading the libraries", "lower compute.threads")
        with loading_libraries():
            import_module("akmboot.pipeline")
        with memory_guard(runtime.memory.ceiling):
            yield runtime


@contextmanager
def _opened(load: Callable[[], Options], quiet: bool) -> Iterator[tuple[Options, "Runtime"]]:
    with _exit_on_failure(), _session((options := load()).compute, quiet) as runtime:
        yield options, runtime


def _print(tables: Iterable["Table"]) -> None:
    from akmboot.exhibits.display import echo
    from akmboot.exhibits.terminal import as_text

    echo("\n\n".join(map(as_text, tables)))


def _takes_config(command: Callable[..., None]) -> Callable[..., None]:
    for parameter in (
        click.option("--quiet", is_flag=True, help="Show no progress; keep results, warnings and errors."),
        click.option(
            "--set", "settings", multiple=True, metavar="SECTION.KEY=VALUE", help="Override the config; repeatable."
        ),
        click.argument("config", type=click.Path()),
    ):
        command = parameter(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="akmboot")
def main() -> None:
    """Split wages into worker and firm effects, without limited mobility bias."""


@main.command()
@_takes_config
@click.option(
    "--until", type=click.Choice(STAGES), default=STAGES[-1], help="Stop after this stage. Needs compute.checkpoint."
)
def run(config: str, settings: tuple[str, ...], quiet: bool, until: str) -> None:
    """Fit the model of the YAML file CONFIG, correct its moments, and write the result tables."""
    with _opened(lambda: load_plan(config, settings, default_dir="results"), quiet) as (plan, runtime):
        from akmboot.exhibits.publish import REPORT
        from akmboot.pipeline import run_pipeline
        from akmboot.runtime.runtime import Stopped
        from akmboot.tables.registry import KINDS

        options = plan.config
        if until != STAGES[-1] and options.compute.checkpoint is None:
            raise ConfigError(
                f"--until {until} would leave nothing for a later run, because compute.checkpoint is not set.",
                "Set it to a folder.",
            )
        runtime.until = until
        try:
            record = run_pipeline(plan, None, runtime).record
        except Stopped:
            runtime.messages.display.note(
                f"Stopped after the stage {until}. Checkpoints are in {options.compute.checkpoint}"
            )
            return
    _print(table for kind in KINDS for table in kind.printed(record))
    runtime.messages.display.note(f"Results are in {options.output.dir}")
    if options.report:
        runtime.messages.display.note(f"The report is {Path(options.output.dir or '', REPORT)}")


@main.command()
@_takes_config
def check(config: str, settings: tuple[str, ...], quiet: bool) -> None:
    """Check CONFIG and its data; print the sample table and the memory that a run will need."""
    with _opened(lambda: load_plan(config, settings, default_dir="results"), quiet) as (plan, runtime):
        from akmboot.pipeline import check_pipeline
        from akmboot.results.layout import Table, as_in_file

        steps, needed = check_pipeline(plan, runtime)
    gigabytes = -(-needed // 10**8) / 10  # Rounded up, so that this grant is enough.
    memory = f"A run with compute.threads: {runtime.threads} will need about {gigabytes:,.1f} GB of memory."
    _print([as_in_file(steps), Table(memory, [], [])])


@main.command()
@_takes_config
def simulate(config: str, settings: tuple[str, ...], quiet: bool) -> None:
    """Write the simulated panel that the YAML file CONFIG describes, with its true effects."""
    with _opened(lambda: load_experiment(config, settings), quiet) as (experiment, runtime):
        from akmboot.simulation.simulate import write_panel

        rows = write_panel(experiment, runtime)
    runtime.messages.display.note(f"{rows:,} rows are in {experiment.output.panel}")


@main.command()
@_takes_config
def montecarlo(config: str, settings: tuple[str, ...], quiet: bool) -> None:
    """Simulate the design of CONFIG many times, and write each specification's bias and mean squared error.

    CONFIG can be a run's own. Its rows then get new wages, whose true moments are the run's corrected ones.
    """
    with _opened(lambda: load_experiment(config, settings, takes_run=True), quiet) as (experiment, runtime):
        from akmboot.simulation.montecarlo import as_printed, run_montecarlo

        summaries = run_montecarlo(experiment, runtime)
    _print(as_printed(summary, relation) for relation, summary in summaries.items())
    runtime.messages.display.note(f"Results are in {experiment.output.dir}")


@main.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=click.Path())
@click.option(
    "--format",
    "form",
    type=click.Choice(["text", "csv", "latex", "paper"]),
    default="text",
    help="Text by default. paper is a whole LaTeX table, with labels, shares and notes.",
)
@click.option(
    "--label", "labels", multiple=True, help="A column's title, once for each run. Default: the folder's name."
)
@click.option(
    "--moment",
    "moments",
    multiple=True,
    help="A moment to show; repeatable. Default: the first five, or for paper all.",
)
@click.option("--by", "grouping", metavar="GROUPING", help="Show a column for each group of this grouping.")
@click.option("--relation", metavar="NAME", help="Show this relation, with all its moments by default.")
@click.option(
    "--digits", type=click.IntRange(0, 15), help="Decimals. Default: 4, or for paper as many as the values need."
)
def compare(
    folders: tuple[str, ...],
    form: str,
    labels: tuple[str, ...],
    moments: tuple[str, ...],
    grouping: str | None,
    relation: str | None,
    digits: int | None,
) -> None:
    """Set the finished runs in the result folders DIR side by side."""
    with _exit_on_failure():
        from akmboot.exhibits.compare import read_cases, with_readers_labels
        from akmboot.exhibits.latex import bare_tabular, for_a_paper
        from akmboot.tables.moment_layouts import paper_table
        from akmboot.tables.side_by_side import in_panels

        cases = read_cases(folders, labels, moments, grouping, relation)
        if form == "text":
            _print([in_panels(cases, moments).table(digits)])
            return
        if form == "paper":
            cases_in_words = with_readers_labels(cases, are_given=bool(labels))
            text = for_a_paper([paper_table(cases_in_words, relation, grouping, moments, digits)])
        else:
            panels = in_panels(cases, moments)
            text = panels.as_csv() if form == "csv" else bare_tabular(panels.table(digits))
    click.echo(text.encode(), nl=False)


@main.command()
@click.argument("data", type=click.Path())
def init(data: str) -> None:
    """Print a commented starter config, with guesses from the columns of the file DATA."""
    with _exit_on_failure():
        from akmboot.panel.starter import starter_config

        text = starter_config(data)
    click.echo(text.encode(), nl=False)  # As bytes, since a config is UTF-8 whatever the console is.


@main.command()
def doctor() -> None:
    """Describe this installation and machine, compile the kernels, and check their numbers. It reads no data."""
    from akmboot.doctor import describe_installation
    from akmboot.exhibits.display import echo
    from akmboot.runtime.process import size_pools

    with _exit_on_failure():
        size_pools(1)  # The description loads NumPy, and the self-test is small.
        for title, fact in describe_installation():
            echo(f"{title + ':':<14}{fact}")
        with _session(Compute(), quiet=False) as runtime:
            from akmboot.kernels.jit import reporting_compiles
            from akmboot.self_test import run_self_test

            with reporting_compiles(runtime.messages.display.note):
                passed = list(run_self_test(runtime))
        echo(f"Self-test:    passed, exactly and by the bootstrap, for {'; '.join(passed)}")
