"""The stage's entry points: the files that a run may write, their content, and the result for Python callers."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import polars as pl

from akmboot.errors import ConfigError
from akmboot.exhibits.latex import bare_tabular, for_a_paper
from akmboot.exhibits.report import Picture, write_report
from akmboot.exhibits.result import Result
from akmboot.panel.panel import Origin
from akmboot.results.cases import cases_of
from akmboot.results.effects import FURTHER, NORMALIZATION, effect_table
from akmboot.results.files import effect_files, result_files
from akmboot.results.folder import write_folders
from akmboot.results.layout import Table
from akmboot.results.names import with_public_names
from akmboot.results.record import Record
from akmboot.spec.config import Config
from akmboot.spec.groups import table_name
from akmboot.spec.plan import Plan
from akmboot.tables.gradients import points_of
from akmboot.tables.kind import USUAL_COLUMNS, Evidence
from akmboot.tables.moments import count_cases
from akmboot.tables.registry import KINDS
from akmboot.tables.release import Frames, Release, stacked_by_name, without_unused_levels
from akmboot.tables.side_by_side import in_panels

if TYPE_CHECKING:
    from akmboot.exhibits.plots import Figure

REPORT = "report.html"
_PLOTTING = (
    "akmboot.exhibits.figures",
    "akmboot.exhibits.check_figures",
    "matplotlib.backends.backend_pdf",
)
TABLE, PICTURE = ("parquet", "csv"), ("pdf", "png")
_OPTIONAL = ("gradients", "projections", "tests", "gaps", "comparisons", "differences", "stayers", "stayers_by_length")
_LAYOUTS, _MOST_COLUMNS = ("csv", "tex"), 12


class Exhibits(NamedTuple):
    tables: Frames
    """With the models stacked, and with each figure's numbers."""
    titles: dict[str, dict[str, str]]
    """For each table that is not a figure's, those of its columns."""
    pictures: list[Picture]


class Finished(NamedTuple):
    result: Result
    record: Record


def with_endings(names: Iterable[str], endings: tuple[str, ...]) -> list[str]:
    return [f"{name}.{ending}" for name in names for ending in endings]


def _model_groupings(config: Config) -> list[str | None]:
    return [None, *config.groups] if config.models else []


def _side_by_side(grouping: str | None) -> str:
    return "models" if grouping is None else f"models_by_{grouping}"


def _for_a_paper(table: str) -> str:
    return f"paper_{table}.tex"


def possible_files(plan: Plan) -> dict[Path, list[str]]:
    """By folder. Which figures there are depends on the data."""
    config = plan.config
    endings = TABLE + ("dta",) * config.output.stata
    files = with_endings((name for kind in KINDS for name in kind.names(plan)), endings)
    files += (_for_a_paper(name) for kind in KINDS for name in kind.paper_names(plan))
    files += with_endings(map(_side_by_side, _model_groupings(config)), _LAYOUTS)
    figures = [f"figure_{name}" for name in config.checks.tables] if config.checks else []
    if config.report:
        figures += [f"figure_{kind}_{name}" for name in config.groups for kind in ("by", "profile", "shares")]
        figures += [f"figure_means_{table.name}" for table in plan.all_tables if table.grouping and table.means]
        figures += ["figure_decomposition", *(f"figure_gradient_{name}" for name in config.gradients)]
    figures += [f"{figure}_{name}" for name in config.models for figure in figures]
    if len({name.casefold() for name in figures}) < len(figures):
        raise ConfigError("Two of the models' figures would share a file.", "Rename a model or a grouping.")
    files += [*with_endings(figures, TABLE + PICTURE), *[REPORT] * bool(config.report)]
    of_effects = with_endings([*map(effect_table, plan.all_tables.decomposition.effects), "rows"], endings)
    folders = (config.output.dir, files), (config.output.effects, of_effects)
    return {Path(folder): names for folder, names in folders if folder is not None}


def load_plotting(config: Config) -> None:
    """Takes a second or two, which is best spent while the sample is selected on one thread."""
    if not ((config.report or config.checks) and config.output.dir):
        return
    usual = sys.getswitchinterval()
    sys.setswitchinterval(usual / 20)  # Otherwise the other thread waits long for each of its turns in Python.
    try:
        for name in _PLOTTING:
            import_module(name)
    finally:
        sys.setswitchinterval(usual)


def _figures(evidence: Evidence, released: Release) -> list["Figure"]:
    """Returns a subject's figures. Those of a named model have its name at the end of their own."""
    from akmboot.exhibits.check_figures import check_figures  # Matplotlib is slow to import.
    from akmboot.exhibits.figures import choose_figures

    subject, tables = evidence.subject, released.tables[evidence.subject.name]
    with evidence.messages.about(subject.label):
        points = points_of(evidence, released.shown)
        figures = choose_figures(tables, points, evidence.plan.config, subject, evidence.messages)
    figures += check_figures(tables, subject)
    if subject.label is None:
        return figures
    lead = subject.labels.models.get(subject.label, f"Model {subject.label}")
    return [replace(own, name=f"{own.name}_{subject.label}", caption=f"{lead}. {own.caption}") for own in figures]


def make_exhibits(subjects: Sequence[Evidence], released: Release) -> Exhibits:
    """Stacks the subjects' released tables, and draws the figures from them."""
    plan, by_label, figures = subjects[0].plan, {}, list["Figure"]()
    draws = (plan.config.report or plan.config.checks) and plan.config.output.dir is not None
    for evidence in subjects:
        own = _figures(evidence, released) if draws else []
        by_label[evidence.subject.label] = released.tables[evidence.subject.name] | {
            each.name: each.table for each in own
        }
        figures = figures + own if evidence.subject.label else own + figures
    tables, pictures = stacked_by_name(by_label), []
    if draws:
        from akmboot.exhibits.figures import models_figure
        from akmboot.exhibits.plots import render

        if plan.first.label and plan.config.report:
            figures.insert(0, models_figure(tables["decomposition"], plan))
            tables[figures[0].name] = figures[0].table
        pictures = [Picture(own.name, own.caption, render(own.draw, own.table)) for own in figures]
    if plan.config.disclosure.suppresses:
        tables = {name: without_unused_levels(table) for name, table in tables.items()}
    titles = {
        name: {column: declared.title for column, declared in (USUAL_COLUMNS | dict(kind.columns)).items()}
        for name, kind in released.kinds.items()
    }
    return Exhibits(tables, titles, pictures)


def _laid_out_files(run: Record) -> dict[str, bytes]:
    """Returns the tables for a paper; and those with a column for each model, and for each group where they are few."""
    by_name: dict[str, list[Table]] = {}
    for table in (table for kind in KINDS for table in kind.paper(run)):
        by_name.setdefault(table.name, []).append(table)
    files = {_for_a_paper(name): for_a_paper(tables) for name, tables in by_name.items()}
    for grouping in _model_groupings(run.config):
        if grouping is None or 0 < count_cases(run, table_name(None, grouping)) <= _MOST_COLUMNS:
            panels, name = in_panels(cases_of(run, None, grouping)), _side_by_side(grouping)
            files |= {f"{name}.csv": panels.as_csv(), f"{name}.tex": bare_tabular(panels.table())}
    return {name: text.encode() for name, text in files.items()}


def publish(
    exhibits: Exhibits,
    effects: Mapping[str | None, Mapping[str, pl.DataFrame]],
    info: dict[str, Any],
    origin: Origin,
    plan: Plan,
) -> Finished:
    """Writes the folders that the config names. The effects are by their model's label."""
    config, of_all, outputs, run = plan.config, stacked_by_name(effects), {}, Record.of(info, exhibits.tables)
    if config.output.effects is not None:
        files = effect_files(of_all, origin, plan)
        rule = NORMALIZATION + FURTHER * bool(plan.all_tables.decomposition.further)
        outputs[Path(config.output.effects)] = files, info | {"normalization": rule, "files": list(files)}
    if config.output.dir is not None:
        files = result_files(exhibits.tables, exhibits.titles, origin, plan) | _laid_out_files(run)
        for picture in exhibits.pictures:
            files |= {f"{picture.name}.{ending}": content for ending, content in picture.files.items()}
        if config.report:
            files[REPORT] = write_report(run, exhibits.pictures)
        info["files"] = list(files)
        outputs[Path(config.output.dir)] = files, info
    write_folders(outputs)
    tables, of_all = (
        {name: with_public_names(table) for name, table in some.items()} for some in (exhibits.tables, of_all)
    )
    groups = {name: tables[f"by_{name}"] for name in config.groups}
    result = Result(
        tables["decomposition"],
        groups,
        tables["sample"],
        tables["controls"],
        info,
        relations={name: tables[table_name(name, None)] for name in config.relations},
        relation_groups={
            name: {grouping: tables[table_name(name, grouping)] for grouping in relation.by}
            for name, relation in config.relations.items()
        },
        checks={name.removeprefix("check_"): table for name, table in tables.items() if name.startswith("check_")},
        effects=of_all or None,
        tables=tables,
        **{name: tables.get(name) for name in _OPTIONAL},
    )
    return Finished(result, run)
