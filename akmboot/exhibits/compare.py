"""Reads finished runs from their folders, to set them side by side as in AZ's Tables 2 and 4."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from akmboot.errors import ConfigError, DataError, suggest
from akmboot.results.cases import Case, cases_of
from akmboot.results.folder import MANIFEST
from akmboot.results.info import FORMAT_VERSION
from akmboot.results.names import with_marked_names
from akmboot.results.record import Record
from akmboot.results.wording import in_words
from akmboot.spec.config import Config
from akmboot.spec.groups import key_name, table_name
from akmboot.spec.labels import capital
from akmboot.tables.moments import count_cases

_MOST_GROUPS = 50
_OF_THE_WHOLE = ("comparisons", "stayers")


def _check_table(folder: Path, config: Config, relation: str | None, grouping: str | None) -> None:
    if relation is not None and relation not in config.relations:
        remedy = suggest(relation, config.relations, "Add it to relations, and run again.")
        raise ConfigError(f"The run in {folder} has no relation '{relation}'.", remedy)
    groupings = list(config.relations[relation].by if relation else config.groups)
    if grouping is not None and grouping not in groupings:
        remedy = suggest(
            grouping, groupings, f"Add it to {f'relations.{relation}.by' if relation else 'groups'}, and run again."
        )
        raise ConfigError(
            f"The run in {folder} has no grouping '{grouping}'{f' for {relation}' * bool(relation)}.", remedy
        )


def _read(folder: Path, label: str, relation: str | None, grouping: str | None) -> Record:
    """Returns a run's record, with the one table that is wanted and those that add to it."""
    not_a_run = DataError(f"{folder} does not hold a finished run.", "Give the output.dir of `akmboot run`.")
    try:
        info = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if info["format_version"] > FORMAT_VERSION:
            raise DataError(f"{folder} was written by a later akmboot.", "Upgrade akmboot.")
        run = Record.of(info, {}, label)
    except (OSError, ValueError, KeyError, TypeError, ConfigError):
        raise not_a_run from None
    _check_table(folder, run.config, relation, grouping)
    wanted = table_name(relation, grouping)
    names = [wanted, *(name for name in _OF_THE_WHOLE if f"{name}.parquet" in info["files"])]
    try:
        tables = {
            name: pl.read_parquet(folder / f"{name}.parquet", glob=False, hive_partitioning=False) for name in names
        }
    except (OSError, pl.exceptions.PolarsError):
        raise not_a_run from None
    tables[wanted] = with_marked_names(
        tables[wanted], list(map(key_name, run.config.groups[grouping] if grouping else ()))
    )
    run = replace(run, tables=tables)
    if not 0 < (count := count_cases(run, wanted)) <= _MOST_GROUPS * (1 if relation else len(run.models)):
        raise ConfigError(f"{folder} has {count:,} such groups.", f"Choose a table with 1 to {_MOST_GROUPS}.")
    return run


def _labels(folders: Sequence[str], given: Sequence[str]) -> Sequence[str]:
    if given and len(given) != len(folders):
        raise ConfigError(f"There are {len(given)} labels for {len(folders)} runs.", "Give --label once for each.")
    names = [Path(os.path.abspath(folder)).name for folder in folders]  # noqa: PTH100  (keeps a link's own name)
    return given or (names if len(set(names)) == len(names) else folders)


def read_cases(
    folders: Sequence[str], labels: Sequence[str], moments: Sequence[str], grouping: str | None, relation: str | None
) -> list[Case]:
    """Returns a case for each of these result folders, and for each of its models and groups."""
    named = zip(folders, _labels(folders, labels), strict=True)
    runs = [_read(Path(folder), label, relation, grouping) for folder, label in named]
    cases = [case for run in runs for case in cases_of(run, relation, grouping)]
    known = [name for case in cases for name in case.lines]
    for name in (name for name in moments if name not in known):
        remedy = suggest(name, known, "Check the runs' moments.")
        if name.startswith("mean_") and not (grouping or relation):
            remedy = "Only groups and relations have means. Add --by or --relation."
        raise ConfigError(f"No run has the moment '{name}'.", remedy)
    return cases


def with_readers_labels(cases: Sequence[Case], *, are_given: bool) -> Sequence[Case]:
    """Unless labels are given, the folders' names become words for a paper, and a lone one is no label."""
    if are_given:
        return cases
    runs = {id(case.run): case.run for case in cases}
    labelled = {key: replace(run, label=capital(in_words(run.label)) * (len(runs) > 1)) for key, run in runs.items()}
    return [replace(case, run=labelled[id(case.run)]) for case in cases]
