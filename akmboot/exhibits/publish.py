"""The stage's entry points: the files that a run may write, their content, and the result for Python callers."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from akmboot.errors import ConfigError
from akmboot.exhibits.compare import DIGITS, columns_of, compare_models
from akmboot.exhibits.latex import booktabs, floating_table
from akmboot.exhibits.paper import paper_table
from akmboot.exhibits.report import write_report
from akmboot.exhibits.result import Result
from akmboot.panel.panel import Origin
from akmboot.results.effects import FURTHER, NORMALIZATION, effect_table
from akmboot.results.files import effect_files, result_files
from akmboot.results.folder import write_folders
from akmboot.results.gradients import Covariates, Noise, gradient_table, select_points
from akmboot.results.names import with_public_names
from akmboot.results.stayers import STAYER_TABLES
from akmboot.results.tables import stacked_by_name
from akmboot.runtime.messages import Messages
from akmboot.spec.config import Config
from akmboot.spec.groups import table_name
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject
from akmboot.spec.tables import Tables

if TYPE_CHECKING:
    from akmboot.exhibits.plots import Figure

REPORT = "report.html"
_PLOTTING = (
    "akmboot.exhibits.figures",
    "akmboot.exhibits.check_figures",
    "matplotlib.backends.backend_pdf",
)
TABLE, PICTURE = ("parquet", "csv"), ("pdf", "png")
_OPTIONAL = ("gradients", "projections", "tests", "gaps", "comparisons", "differences", *STAYER_TABLES)
_LAYOUTS, _MOST_COLUMNS, _MOST_IN_A_PAPER = ("csv", "tex"), 12, 10


@dataclass(frozen=True)
class Exhibits:
    tables: dict[str, pl.DataFrame]
    pictures: dict[str, tuple[str, dict[str, bytes]]]
    """Each figure's caption, and its files by ending."""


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
    config, of_moments = plan.config, list(plan.all_tables.by_name)
    tables = [*of_moments, "sample", "controls"]
    tables += ["gradients"] * bool(config.gradients) + ["projections", "tests"] * bool(config.inference)
    tables += ["gaps"] * bool(config.gaps) + ["comparisons"] * bool(config.comparisons)
    tables += ["differences"] * bool(config.inference and config.inference.differences)
    tables += STAYER_TABLES * any(subject.model.errors.kind.is_unbiased for subject in plan.models.values())
    checks, endings = config.checks.tables if config.checks else [], TABLE + ("dta",) * config.output.stata
    files = with_endings(tables + checks, endings) + with_endings(
        map(_side_by_side, _model_groupings(config)), _LAYOUTS
    )
    figures = [f"figure_{name}" for name in checks]
    if config.report:
        figures += [f"figure_{kind}_{name}" for name in config.groups for kind in ("by", "profile", "shares")]
        figures += ["figure_decomposition", *(f"figure_gradient_{name}" for name in config.gradients)]
    figures += [f"{figure}_{name}" for name in config.models for figure in figures]
    if len({name.casefold() for name in figures}) < len(figures):
        raise ConfigError("Two of the models' figures would share a file.", "Rename a model or a grouping.")
    files += [*with_endings(figures, TABLE + PICTURE), *map(_for_a_paper, of_moments)]
    files += [REPORT] * bool(config.report)
    folders = (
        (config.output.dir, files),
        (
            config.output.effects,
            with_endings([*map(effect_table, plan.all_tables.decomposition.effects), "rows"], endings),
        ),
    )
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


def make_exhibits(
    tables: dict[str, pl.DataFrame],
    covariates: Covariates,
    noise: Noise,
    subject: Subject,
    config: Config,
    messages: Messages,
) -> Exhibits:
    """Adds a subject's gradients and figures to its tables."""
    points = {
        name: select_points(own, subject.tables[own.table], tables[own.table], covariates)
        for name, own in subject.gradients.items()
    }
    tables = tables | ({"gradients": gradient_table(points, noise, subject, messages)} if points else {})
    if not (config.report or config.checks) or config.output.dir is None:
        return Exhibits(tables, {})
    from akmboot.exhibits.check_figures import check_figures  # Matplotlib is slow to import.
    from akmboot.exhibits.figures import choose_figures

    figures = choose_figures(tables, points, config.report, subject, messages) if config.report else []
    return _with_figures(Exhibits(tables, {}), figures + check_figures(tables, subject))


def _with_figures(exhibits: Exhibits, figures: Sequence["Figure"]) -> Exhibits:
    from akmboot.exhibits.plots import render

    pictures = {figure.name: (figure.caption, render(figure.draw, figure.table)) for figure in figures}
    return Exhibits(exhibits.tables | {figure.name: figure.table for figure in figures}, pictures | exhibits.pictures)


def _joined(by_subject: Mapping[str | None, Exhibits], plan: Plan) -> Exhibits:
    """Stacks the subjects' tables. The figures of a named model stay apart, with its name at the end of their own."""
    tables: dict[str | None, dict[str, pl.DataFrame]] = {}
    pictures: dict[str, tuple[str, dict[str, bytes]]] = {}
    for subject in plan.subjects:
        own, model = by_subject[subject.name], subject.label
        names = {name: f"{name}_{model}" if model else name for name in own.pictures}
        tables[model] = {names.get(name, name): table for name, table in own.tables.items()}
        lead = f"{subject.labels.models.get(model, f'Model {model}')}. " if model else ""
        more = {names[name]: (lead + caption, files) for name, (caption, files) in own.pictures.items()}
        pictures = pictures | more if model else more | pictures
    exhibits = Exhibits(stacked_by_name(tables), pictures)
    if not (plan.first.label and pictures and plan.config.report):
        return exhibits
    from akmboot.exhibits.figures import models_figure

    return _with_figures(exhibits, [models_figure(exhibits.tables["decomposition"], plan)])


def _side_by_side_files(
    tables: Mapping[str, pl.DataFrame], info: Mapping[str, Any], config: Config
) -> dict[str, bytes]:
    """Returns the tables with a column for each model, and with one for each model and group where those are few."""
    files: dict[str, bytes] = {}
    for grouping in _model_groupings(config):
        n_columns = tables[table_name(None, grouping)].filter(moment="var_y").height
        if grouping is None or 0 < n_columns <= _MOST_COLUMNS:
            laid_out, name = compare_models(info, tables, grouping), _side_by_side(grouping)
            latex = booktabs(laid_out.columns, laid_out.as_text(DIGITS))
            files |= {f"{name}.csv": laid_out.as_csv().encode(), f"{name}.tex": latex.encode()}
    return files


def _paper_files(tables: Mapping[str, pl.DataFrame], info: Mapping[str, Any], declared: Tables) -> dict[str, bytes]:
    """Returns the table for a paper of each table of moments whose models and groups fit across a page."""
    files = {}
    for name, own in declared.by_name.items():
        if 0 < tables[name].filter(moment=own.reported[0]).height <= _MOST_IN_A_PAPER:
            laid_out = paper_table(
                columns_of("", info, tables, own.declared_as, own.grouping), own.declared_as, own.grouping
            )
            files[_for_a_paper(name)] = floating_table(laid_out).encode()
    return files


def publish(
    by_subject: Mapping[str | None, Exhibits],
    effects: Mapping[str | None, Mapping[str, pl.DataFrame]],
    info: dict[str, Any],
    origin: Origin,
    plan: Plan,
) -> Result:
    """Writes the folders that the config names. Exhibits are by their subject's name, and effects by its label."""
    config, exhibits, of_all, outputs = plan.config, _joined(by_subject, plan), stacked_by_name(effects), {}
    if config.output.effects is not None:
        files = effect_files(of_all, origin, plan)
        rule = NORMALIZATION + FURTHER * bool(plan.all_tables.decomposition.further)
        outputs[Path(config.output.effects)] = files, info | {"normalization": rule, "files": list(files)}
    if config.output.dir is not None:
        files = result_files(exhibits.tables, origin, plan)
        files |= _side_by_side_files(exhibits.tables, info, config) | _paper_files(
            exhibits.tables, info, plan.all_tables
        )
        for name, (_, by_ending) in exhibits.pictures.items():
            files |= {f"{name}.{ending}": content for ending, content in by_ending.items()}
        if config.report:
            pictures = [(name, caption, by_ending["png"]) for name, (caption, by_ending) in exhibits.pictures.items()]
            unstacked = {name: own.tables for name, own in by_subject.items()}
            files[REPORT] = write_report(exhibits.tables, unstacked, pictures, info, plan)
        info["files"] = list(files)
        outputs[Path(config.output.dir)] = files, info
    write_folders(outputs)
    tables, of_all = (
        {name: with_public_names(table) for name, table in some.items()} for some in (exhibits.tables, of_all)
    )
    groups = {name: tables[f"by_{name}"] for name in config.groups}
    return Result(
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
        **{name: tables.get(name) for name in _OPTIONAL},
    )
