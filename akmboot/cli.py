"""The command line. Numerical libraries are imported only once there is work to do."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

import akmboot
from akmboot.errors import AkmbootError


@contextmanager
def _exit_on_failure() -> Iterator[None]:
    try:
        yield
    except AkmbootError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.status)
    except MemoryError:
        click.echo(
            "Error: Out of memory. Lower compute.threads, use fewer groupings, or ask for more memory.", err=True
        )
        sys.exit(1)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(akmboot.__version__, prog_name="akmboot")
def main() -> None:
    """Split wages into worker and firm effects, without limited mobility bias."""


@main.command()
@click.argument("config", type=click.Path())
@click.option("--set", "settings", multiple=True, metavar="SECTION.KEY=VALUE", help="Override the config; repeatable.")
@click.option("--quiet", is_flag=True, help="Show no progress; keep results, warnings and errors.")
def run(config: str, settings: tuple[str, ...], quiet: bool) -> None:
    """Fit the model of the YAML file CONFIG, correct its moments, and write the result tables."""
    from akmboot.config.load import load_config
    from akmboot.execution.machine import granted_threads
    from akmboot.execution.process import loading_libraries
    from akmboot.execution.runtime import Runtime
    from akmboot.terminal import open_display, print_result

    with _exit_on_failure():
        options = load_config(config, settings, default_dir="results")
        threads = options.compute.threads or granted_threads()
        with open_display(quiet) as display:
            with loading_libraries(threads):
                from akmboot.pipeline import run_pipeline
            result = run_pipeline(options, None, Runtime(threads, display))
            display.note(f"Results are in {options.output.dir}")
    print_result(result)
