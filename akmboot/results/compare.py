"""Finished runs side by side, as in AZ's Tables 2 and 4."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from akmboot.config.analysis import COUNT_COLUMNS
from akmboot.config.values import mapping_of, section
from akmboot.errors import ConfigError, DataError, suggest
from akmboot.moments.kinds import read_variable
from akmboot.moments.registry import USUAL_MOMENTS, Relation, relation_table, table_name
from akmboot.results.folder import MANIFEST
from akmboot.results.info import FORMAT_VERSION
from akmboot.results.labels import for_spreadsheets
from akmboot.results.wording import (
    ESTIMATE_TITLES,
    MOMENT_TITLES,
    cluster_title,
    group_titles,
    key_columns,
    relation_terms,
)

_MOST_GROUPS = 50
_INTERVALS = {"se": "Standard error", "ci_low": "Interval, from", "ci_high": "Interval, to"}

Value = str | int | float | None


@dataclass(frozen=True)
class Comparison:
    columns: list[str]
    panels: dict[str, dict[str, list[Value]]]
    """By panel and row."""
    titles: dict[str, str]
    """For the rows that are moments."""

    def as_csv(self) -> str:
        rows = [
            [panel, name, *(None if value is None else str(value) for value in values)]
            for panel, lines in self.panels.items()
            for name, values in lines.items()
        ]
        table = pl.DataFrame([["panel", "row", *self.columns], *rows], orient="row", infer_schema_length=None)
        return for_spreadsheets(table).write_csv(include_header=False)

    def as_text(self, digits: int) -> dict[str, list[list[str]]]:
        """For each panel's title, its rows as they are printed."""

        def shown(value: Value) -> str:
            if isinstance(value, float):
                return f"{value:z.{digits}f}"
            return f"{value:,}" if isinstance(value, int) else value or ""

        return {
            (ESTIMATE_TITLES | _INTERVALS).get(panel, panel.capitalize()): [
                [self.titles.get(name, name.capitalize()), *map(shown, values)] for name, values in lines.items()
            ]
            for panel, lines in self.panels.items()
        }


def _titles(folder: Path, config: Any, relation: str | None, grouping: str | None) -> dict[str, str]:
    """Returns the titles of a table's moments, or raises a ConfigError if the run has no such table."""
    if relation is None:
        groupings, titles, place = config["groups"], MOMENT_TITLES, "groups"
    elif declared := (relations := config.get("relations", {})).get(relation):
        table = relation_table(relation, section(Relation)(declared, relation), {})
        groupings, place = declared["by"], f"relations.{relation}.by"
        titles = {name: table.moments[name].title for name in table.reported}
    else:
        remedy = suggest(relation, relations, "Add it to relations, and run again.")
        raise ConfigError(f"The run in {folder} has no relation '{relation}'.", remedy)
    if grouping is not None and grouping not in groupings:
        remedy = suggest(grouping, groupings, f"Add it to {place}, and run again.")
        raise ConfigError(
            f"The run in {folder} has no grouping '{grouping}'{f' for {relation}' * bool(relation)}.", remedy
        )
    return titles


def _read(
    folder: Path, relation: str | None, grouping: str | None
) -> tuple[dict[str, Value], dict[str, str], pl.DataFrame]:
    """Returns a run's settings, and one of its tables with its moments' titles."""
    try:
        info: Any = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if info["format_version"] > FORMAT_VERSION:
            raise DataError(f"{folder} was written by a later akmboot.", "Upgrade akmboot.")
        config = info["config"]
        titles = _titles(folder, config, relation, grouping)
        settings = {
            "estimator": config["errors"]["estimator"],
            "cluster": cluster_title(info),
            "selection": config["sample"]["selection"],
            "draws": info["diagnostics"]["draws"] or "exact",
            "seconds": round(sum(stage["seconds"] for stage in info["stages"].values())),
        }
        if relation is not None:
            variables = mapping_of(read_variable)(config["variables"], "variables")
            settings |= relation_terms(section(Relation)(config["relations"][relation], relation), variables)
        if inference := config.get("inference"):
            settings["level"] = f"{100 * inference['level']:g}%"
        file = folder / f"{table_name(relation, grouping)}.parquet"
        return settings, titles, pl.read_parquet(file, glob=False, hive_partitioning=False)
    except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError):
        raise DataError(f"{folder} does not hold a finished run.", "Give the output.dir of `akmboot run`.") from None


def _labels(folders: Sequence[str], given: Sequence[str]) -> Sequence[str]:
    if given and len(given) != len(folders):
        raise ConfigError(f"There are {len(given)} labels for {len(folders)} runs.", "Give --label once for each.")
    names = [Path(os.path.abspath(folder)).name for folder in folders]  # noqa: PTH100  (keeps a link's own name)
    return given or (names if len(set(names)) == len(names) else folders)


def compare_runs(
    folders: Sequence[str],
    labels: Sequence[str],
    moments: Sequence[str],
    grouping: str | None,
    relation: str | None = None,
) -> Comparison:
    titles, settings, tables, moment_titles = [], [], [], dict[str, str]()
    for folder, label in zip(folders, _labels(folders, labels), strict=True):
        own, its_titles, table = _read(Path(folder), relation, grouping)
        moment_titles |= its_titles
        parts = table.partition_by(key_columns(table), maintain_order=True) if grouping else [table]
        if not 0 < len(parts) <= _MOST_GROUPS:
            raise ConfigError(f"{folder} has {len(parts):,} such groups.", f"Choose one with 1 to {_MOST_GROUPS}.")
        for part in parts:
            titles.append(f"{label}: {group_titles(part)[0]}" if grouping else label)
            settings.append(own)
            tables.append({row["moment"]: row for row in part.iter_rows(named=True)})
    known = [name for table in tables for name in table]
    for name in (name for name in moments if name not in known):
        raise ConfigError(f"No run has the moment '{name}'.", suggest(name, known, "Check the runs' moments."))

    shown = moments or (known if relation else [*USUAL_MOMENTS][:5])

    def panel(column: str) -> dict[str, list[Value]]:
        return {name: [table.get(name, {}).get(column) for table in tables] for name in shown}

    panels = {estimate: panel(estimate) for estimate in ESTIMATE_TITLES}
    for column in _INTERVALS:
        if given := {name: row for name, row in panel(column).items() if any(each is not None for each in row)}:
            panels[column] = given
    panels["sample"] = {name: [next(iter(table.values()), {}).get(name) for table in tables] for name in COUNT_COLUMNS}
    panels["settings"] = {name: [own.get(name) for own in settings] for each in settings for name in each}
    return Comparison(titles, panels, moment_titles)
