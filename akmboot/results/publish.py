"""The stage's entry points: the files that a run may write, their content, and the result for Python callers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import polars as pl

from akmboot.config.schema import Config
from akmboot.execution.runtime import Runtime
from akmboot.moments.registry import moment_tables, table_name
from akmboot.results.disclosure import Cleared
from akmboot.results.effects import EFFECT_TABLES, NORMALIZATION
from akmboot.results.folder import Content, write_folders
from akmboot.results.gradients import Covariates, gradient_table, select_points
from akmboot.results.labels import for_spreadsheets
from akmboot.results.report import write_report

REPORT = "report.html"
_PLOTTING = ("akmboot.results.figures", "matplotlib.backends.backend_agg", "matplotlib.backends.backend_pdf")
TABLE, PICTURE = ("parquet", "csv"), ("pdf", "png")


@dataclass(frozen=True)
class Result:
    """What `akmboot.run` returns. Each frame is the result file of the same name, and `info` is run.json."""

    decomposition: pl.DataFrame
    groups: dict[str, pl.DataFrame]
    sample: pl.DataFrame
    controls: pl.DataFrame
    info: dict[str, Any]
    gradients: pl.DataFrame | None = None
    projections: pl.DataFrame | None = None
    tests: pl.DataFrame | None = None
    relations: dict[str, pl.DataFrame] = field(default_factory=dict)
    relation_groups: dict[str, dict[str, pl.DataFrame]] = field(default_factory=dict)
    """By the relation's name, and then by the grouping's."""


@dataclass(frozen=True)
class Outlook:
    """What is settled before the fit, so that a mistake costs no time."""

    memory: int
    cleared: Cleared
    covariates: Covariates


@dataclass(frozen=True)
class Exhibits:
    tables: dict[str, pl.DataFrame]
    pictures: dict[str, tuple[str, dict[str, bytes]]]
    """Each figure's caption, and its files by ending."""


def with_endings(names: Iterable[str], endings: tuple[str, ...]) -> list[str]:
    return [f"{name}.{ending}" for name in names for ending in endings]


def possible_files(config: Config) -> dict[Path, list[str]]:
    """By folder. Which figures there are depends on the data."""
    tables = [*moment_tables(config), "sample", "controls"]
    tables += ["gradients"] * bool(config.gradients) + ["projections", "tests"] * bool(config.inference)
    files = with_endings(tables, TABLE)
    if config.report:
        figures = [f"figure_{kind}_{name}" for name in config.groups for kind in ("by", "profile", "shares")]
        figures += ["figure_decomposition", *(f"figure_gradient_{name}" for name in config.gradients)]
        files += [*with_endings(figures, TABLE + PICTURE), REPORT]
    folders = (config.output.dir, files), (config.output.effects, with_endings(EFFECT_TABLES, TABLE))
    return {Path(folder): names for folder, names in folders if folder is not None}


def load_plotting(config: Config) -> None:
    """Takes a second or two, which is best spent while the sample is selected on one thread."""
    for name in _PLOTTING if config.report and config.output.dir else ():
        import_module(name)


def make_exhibits(
    tables: dict[str, pl.DataFrame], covariates: Covariates, config: Config, runtime: Runtime
) -> Exhibits:
    """Adds the gradients and the figures to the tables."""
    points = {
        name: select_points(gradient, tables[gradient.table], covariates) for name, gradient in config.gradients.items()
    }
    tables = tables | ({"gradients": gradient_table(points, config, runtime)} if points else {})
    if config.report is None or config.output.dir is None:
        return Exhibits(tables, {})
    from akmboot.results.figures import choose_figures  # Matplotlib is slow to import.
    from akmboot.results.plots import render

    figures = choose_figures(tables, points, config, runtime)
    pictures = {figure.name: (figure.caption, render(figure.draw, figure.table)) for figure in figures}
    return Exhibits(tables | {figure.name: figure.table for figure in figures}, pictures)


def table_files(tables: Mapping[str, pl.DataFrame], *, escape: bool) -> dict[str, Content]:
    files: dict[str, Content] = {}
    for name, table in tables.items():
        files |= {f"{name}.parquet": table, f"{name}.csv": for_spreadsheets(table, escape=escape)}
    return files


def publish(exhibits: Exhibits, effects: Mapping[str, pl.DataFrame], info: dict[str, Any], config: Config) -> Result:
    tables, outputs = exhibits.tables, {}
    if config.output.effects is not None:
        files = table_files(effects, escape=False)  # Identifiers must join back to the input.
        outputs[Path(config.output.effects)] = files, info | {"normalization": NORMALIZATION, "files": list(files)}
    if config.output.dir is not None:
        files = table_files(tables, escape=True)
        for name, (_, by_ending) in exhibits.pictures.items():
            files |= {f"{name}.{ending}": content for ending, content in by_ending.items()}
        if config.report:
            pictures = [(name, caption, by_ending["png"]) for name, (caption, by_ending) in exhibits.pictures.items()]
            files[REPORT] = write_report(tables, pictures, info, config)
        info["files"] = list(files)
        outputs[Path(config.output.dir)] = files, info
    write_folders(outputs)
    groups = {name: tables[f"by_{name}"] for name in config.groups}
    return Result(
        tables["decomposition"],
        groups,
        tables["sample"],
        tables["controls"],
        info,
        gradients=tables.get("gradients"),
        projections=tables.get("projections"),
        tests=tables.get("tests"),
        relations={name: tables[table_name(name, None)] for name in config.relations},
        relation_groups={
            name: {grouping: tables[table_name(name, grouping)] for grouping in relation.by}
            for name, relation in config.relations.items()
        },
    )
