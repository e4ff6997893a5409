"""Finished runs side by side, as in AZ's Tables 2 and 4."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from akmboot.errors import ConfigError, DataError, suggest
from akmboot.results.folder import MANIFEST
from akmboot.results.info import FORMAT_VERSION, infos_by_model
from akmboot.results.labels import for_spreadsheets
from akmboot.results.names import with_marked_names
from akmboot.results.wording import (
    COMPARISON_TITLES,
    ESTIMATE_TITLES,
    RULE_TITLES,
    SHARED_MOMENT,
    SHARED_TITLE,
    cluster_title,
    decomposition_in,
    group_labels,
    group_titles,
    key_columns,
    labels_in,
    marked,
    model_terms,
    of_model,
    relation_terms,
    spans_both_rules,
    stayers_rule,
)
from akmboot.spec.analysis import BOUND_COLUMN, COUNT_COLUMNS, TOTAL_COLUMN
from akmboot.spec.groups import key_name, read_grouping, table_name
from akmboot.spec.labels import Labels
from akmboot.spec.pairs import Relation
from akmboot.spec.tables import relation_table
from akmboot.spec.values import section

_MOST_GROUPS = 50
_FURTHER = {"se": "Standard error", TOTAL_COLUMN: "Total standard error"}
_FURTHER |= {"ci_low": "Interval, from", "ci_high": "Interval, to", **COMPARISON_TITLES}
_FURTHER |= {BOUND_COLUMN: "Kind of bound, as stayers' errors may share a part", **RULE_TITLES}
_OF_THE_WHOLE = ("comparisons", "stayers")
_UNLESS_NAMED = {"stayers' errors": "independent", "controls' noise": "not corrected"}
"""These settings get a row only where some column has another value."""
DIGITS = 4

Value = str | int | float | None


class Column(NamedTuple):
    """Holds one run's, model's or group's estimates."""

    title: str
    """It is made of names, for the layout in panels."""
    settings: dict[str, Value]
    rows: dict[str, dict[str, Any]]
    """The table's line for each moment."""
    infos: Mapping[str, Mapping[str, Any]]
    """What run.json would hold if its model were the only one, by the model's label. A relation can have several."""
    run: str
    model: str
    group: str
    """These three are labels, for a paper. Each may be empty."""

    @property
    def info(self) -> Mapping[str, Any]:
        return next(iter(self.infos.values()))

    @property
    def label(self) -> str:
        return ": ".join(filter(None, [self.run, self.model, self.group]))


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

        def line(panel: str, name: str) -> list[str]:
            texts, bounds = map(shown, self.panels[panel][name]), self.panels.get(BOUND_COLUMN, {}).get(name)
            texts = map(marked, texts, map(shown, bounds)) if bounds and panel == "corrected" else texts
            return [self.titles.get(name, name.capitalize()), *texts]

        return {
            (ESTIMATE_TITLES | _FURTHER).get(panel, panel.capitalize()): [line(panel, name) for name in lines]
            for panel, lines in self.panels.items()
        }


def _titles(folder: Path, config: Any, relation: str | None, grouping: str | None) -> dict[str, str]:
    """Returns the titles of a relation's moments, or raises a ConfigError if the run has no such table."""
    if relation is None:
        groupings, titles, place = config["groups"], {}, "groups"
    elif declared := (relations := config.get("relations", {})).get(relation):
        table = relation_table(relation, section(Relation)(declared, relation), {}, {})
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


def _settings(info: Mapping[str, Any], relation: str | None) -> dict[str, Value]:
    """Returns what a column says of its run or its model, from run.json."""
    config, errors = info["config"], info["config"]["errors"]
    settings: dict[str, Value] = {
        "estimator": errors["estimator"],
        "cluster": cluster_title(info),
        "selection": config["sample"]["selection"],
        "draws": info["diagnostics"]["draws"] or "exact",
    }
    if (rule := stayers_rule(info)) != "independent":
        settings["stayers' errors"] = rule
    if info["diagnostics"].get("controls_drawn"):
        settings["controls' noise"] = "corrected"
    if "models" not in info:
        settings["seconds"] = round(sum(stage["seconds"] for stage in info["stages"].values()))
    if relation is not None:
        settings |= relation_terms(config, relation, Labels())
    if inference := config.get("inference"):
        settings["level"] = f"{100 * inference['level']:g}%"
        if spans_both_rules(info):
            settings["intervals span"] = "both rules"
    return settings


def _differences(infos: Mapping[str | None, Mapping[str, Any]]) -> dict[str | None, dict[str, Value]]:
    """Returns for each model the further keys in which it differs from any other."""
    terms = {name: {} if name is None else model_terms(own) for name, own in infos.items()}
    differing = [key for key in next(iter(terms.values())) if len({own[key] for own in terms.values()}) > 1]
    # The counts follow the identifiers, so those of several columns are shown even if all models have them.
    joint = (key for own in terms.values() for key in own if key.endswith("identifier") and " x " in own[key])
    differing = list(dict.fromkeys([*differing, *joint]))
    return {name: {key: own[key] for key in differing} for name, own in terms.items()}


def columns_of(
    label: str, info: Mapping[str, Any], tables: Mapping[str, pl.DataFrame], relation: str | None, grouping: str | None
) -> list[Column]:
    """Returns a run's columns: one for each of its models and groups. A relation is of all models together."""
    infos, table, columns = infos_by_model(info), tables[table_name(relation, grouping)], []
    labels, used = labels_in(info), dict[str, Mapping[str, Any]]()
    if relation is not None:
        config, first = info["config"], next(iter(infos))
        named = [config["variables"].get(name, {}) for name in config["relations"][relation]["of"]]
        models = [own.get("model") or first for own in named if "column" not in own] or [first]
        used = {labels.models.get(name or "", name or ""): infos[name] for name in models}
        infos = {None: infos[named[0].get("model") or first]}
    for model, differences in _differences(infos).items():
        own, settings = of_model(table, model), _settings(infos[model], relation) | differences
        parts = own.partition_by(key_columns(own), maintain_order=True) if grouping else [own]
        if len(parts) > _MOST_GROUPS or (not table.height and grouping):
            raise ConfigError(f"{label} has {len(parts):,} such groups.", f"Choose one with 1 to {_MOST_GROUPS}.")
        further = {
            name: of_model(tables[name], model)
            for name in _OF_THE_WHOLE
            if name in tables and not relation and not grouping
        }
        other_rules = [rule for rule in RULE_TITLES if rule != stayers_rule(infos[model])]
        for part in parts:
            lines = part.iter_rows(named=True)
            rows = {row["moment"]: row for row in lines}
            for other in further.get("comparisons", pl.DataFrame()).iter_rows(named=True):
                rows[other["moment"]][other["estimator"]] = other["estimate"]
            for other in further.get("stayers", pl.DataFrame()).iter_rows(named=True):
                rules = ["like_movers", "fading_only"] if other["moment"] == SHARED_MOMENT else other_rules
                rows.setdefault(other["moment"], {}).update({rule: other[rule] for rule in rules if rule in other})
            title = ": ".join(filter(None, [label, model, grouping and group_titles(part)[0]]))
            group = (
                group_labels(part, read_grouping(info["config"]["groups"][grouping], ""), labels)[0] if grouping else ""
            )
            shown = labels.models.get(model or "", model or "")
            columns.append(Column(title, settings, rows, used or {shown: infos[model]}, label, shown, group))
    return columns


def _read(folder: Path, label: str, relation: str | None, grouping: str | None) -> tuple[list[Column], dict[str, str]]:
    """Returns a run's columns, and its moments' titles."""
    try:
        info: Any = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if info["format_version"] > FORMAT_VERSION:
            raise DataError(f"{folder} was written by a later akmboot.", "Upgrade akmboot.")
        titles = _titles(folder, info["config"], relation, grouping)
        names = [
            table_name(relation, grouping),
            *(name for name in _OF_THE_WHOLE if f"{name}.parquet" in info["files"]),
        ]
        tables = {
            name: pl.read_parquet(folder / f"{name}.parquet", glob=False, hive_partitioning=False) for name in names
        }
        keys = read_grouping(info["config"]["groups"][grouping], "") if grouping else ()
        tables[names[0]] = with_marked_names(tables[names[0]], list(map(key_name, keys)))
        return columns_of(label, info, tables, relation, grouping), titles
    except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError):
        raise DataError(f"{folder} does not hold a finished run.", "Give the output.dir of `akmboot run`.") from None


def _labels(folders: Sequence[str], given: Sequence[str]) -> Sequence[str]:
    if given and len(given) != len(folders):
        raise ConfigError(f"There are {len(given)} labels for {len(folders)} runs.", "Give --label once for each.")
    names = [Path(os.path.abspath(folder)).name for folder in folders]  # noqa: PTH100  (keeps a link's own name)
    return given or (names if len(set(names)) == len(names) else folders)


def read_runs(
    folders: Sequence[str], labels: Sequence[str], moments: Sequence[str], grouping: str | None, relation: str | None
) -> tuple[list[Column], dict[str, str]]:
    """Returns the columns of these result folders, and their moments' titles. A lone folder's name is no label."""
    columns, titles = list[Column](), dict[str, str]()
    for folder, label in zip(folders, _labels(folders, labels), strict=True):
        own, its_titles = _read(Path(folder), label, relation, grouping)
        columns, titles = columns + own, titles | its_titles
    known = [name for column in columns for name in column.rows]
    for name in (name for name in moments if name not in known):
        raise ConfigError(f"No run has the moment '{name}'.", suggest(name, known, "Check the runs' moments."))
    return columns if labels or folders[1:] else [column._replace(run="") for column in columns], titles


def compare_models(info: Mapping[str, Any], tables: Mapping[str, pl.DataFrame], grouping: str | None) -> Comparison:
    """Sets the models of one run side by side, from its run.json and its tables."""
    return in_panels(columns_of("", info, tables, None, grouping), (), {})


def in_panels(columns: Sequence[Column], asked: Sequence[str], moment_titles: dict[str, str]) -> Comparison:
    """By default it shows var_y, the effects' moments, and all that depend on the rule for stayers.

    `moment_titles` are those of a relation, and empty for the decomposition.
    """
    own = decomposition_in((column.info for column in columns), with_labels=False)
    settings, tables = [column.settings for column in columns], [column.rows for column in columns]

    def panel(column: str) -> dict[str, list[Value]]:
        shown = asked or ([SHARED_MOMENT, *dict(own.listed)] if column in RULE_TITLES else ["var_y", *own.headline])
        return {name: [table.get(name, {}).get(column) for table in tables] for name in shown}

    panels = {estimate: panel(estimate) for estimate in ESTIMATE_TITLES}
    for column in _FURTHER:
        if given := {name: row for name, row in panel(column).items() if any(each is not None for each in row)}:
            panels[column] = given
    panels["sample"] = {name: [next(iter(table.values()), {}).get(name) for table in tables] for name in COUNT_COLUMNS}
    panels["settings"] = {
        name: [own.get(name, _UNLESS_NAMED.get(name)) for own in settings] for each in settings for name in each
    }
    return Comparison([column.title for column in columns], panels, moment_titles or own.titles | SHARED_TITLE)
