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
from akmboot.results.stayers import STAYER_TABLES
from akmboot.results.tables import stacked_by_name
from akmboot.runtime.messages import Messages
from akmboot.spec.schema import Config
from akmboot.spec.tables import moment_tables, table_name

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


def possible_files(config: Config) -> dict[Path, list[str]]:
    """By folder. Which figures there are depends on the data."""
    tables = [*moment_tables(config), "sample", "controls"]
    tables += ["gradients"] * bool(config.gradients) + ["projections", "tests"] * bool(config.inference)
    tables += ["gaps"] * bool(config.gaps) + ["comparisons"] * bool(config.comparisons)
    tables += ["differences"] * bool(config.inference and config.inference.differences)
    tables += STAYER_TABLES * any(own.errors.estimator == "leave_out" for own in config.by_model.values())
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
    files += [*with_endings(figures, TABLE + PICTURE), *map(_for_a_paper, moment_tables(config))]
    files += [REPORT] * bool(config.report)
    folders = (
        (config.output.dir, files),
        (config.output.effects, with_endings([*map(effect_table, config.effect_names), "rows"], endings)),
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
    tables: dict[str, pl.DataFrame], covariates: Covariates, noise: Noise, config: Config, messages: Messages
) -> Exhibits:
    """Adds the gradients and the figures to the tables."""
    points = {name: select_points(own, tables[own.table], covariates) for name, own in config.own_gradients.items()}
    tables = tables | ({"gradients": gradient_table(points, noise, config, messages)} if points else {})
    if not (config.report or config.checks) or config.output.dir is None:
        return Exhibits(tables, {})
    from akmboot.exhibits.check_figures import check_figures  # Matplotlib is slow to import.
    from akmboot.exhibits.figures import choose_figures

    figures = choose_figures(tables, points, config, messages) if config.report else []
    return _with_figures(Exhibits(tables, {}), figures + check_figures(tables, config))


def _with_figures(exhibits: Exhibits, figures: Sequence["Figure"]) -> Exhibits:
    from akmboot.exhibits.plots import render

    pictures = {figure.name: (figure.caption, render(figure.draw, figure.table)) for figure in figures}
    return Exhibits(exhibits.tables | {figure.name: figure.table for figure in figures}, pictures | exhibits.pictures)


def _joined(by_model: Mapping[str, Exhibits], across: Exhibits | None, config: Config) -> Exhibits:
    """Stacks the models' tables. Their figures stay apart, with the model's name at the end of their own."""
    if not config.models:
        return next(iter(by_model.values()))
    tables: dict[str | None, dict[str, pl.DataFrame]] = {}
    pictures: dict[str, tuple[str, dict[str, bytes]]] = {}
    for model, own in by_model.items():
        names = {name: f"{name}_{model}" for name in own.pictures}
        tables[model] = {names.get(name, name): table for name, table in own.tables.items()}
        label = config.labels.models.get(model, f"Model {model}")
        pictures |= {names[name]: (f"{label}. {text}", files) for name, (text, files) in own.pictures.items()}
    across = across or Exhibits({}, {})
    exhibits = Exhibits(stacked_by_name(tables | {None: across.tables}), across.pictures | pictures)
    if not (pictures and config.report):
        return exhibits
    from akmboot.exhibits.figures import models_figure

    return _with_figures(exhibits, [models_figure(exhibits.tables["decomposition"], config)])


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


def _paper_files(tables: Mapping[str, pl.DataFrame], info: Mapping[str, Any], config: Config) -> dict[str, bytes]:
    """Returns the table for a paper of each table of moments whose models and groups fit across a page."""
    files = {}
    for name, own in moment_tables(config).items():
        if 0 < tables[name].filter(moment=own.reported[0]).height <= _MOST_IN_A_PAPER:
            laid_out = paper_table(
                columns_of("", info, tables, own.declared_as, own.grouping), own.declared_as, own.grouping
            )
            files[_for_a_paper(name)] = floating_table(laid_out).encode()
    return files


def publish(
    by_model: Mapping[str, Exhibits],
    across: Exhibits | None,
    effects: Mapping[str, Mapping[str, pl.DataFrame]],
    info: dict[str, Any],
    origin: Origin,
    config: Config,
) -> Result:
    """Writes the folders that the config names. `across` has the tables of relations and gaps between `models`."""
    exhibits, outputs = _joined(by_model, across, config), {}
    tables = exhibits.tables
    of_all = stacked_by_name({config.label_of(name): own for name, own in effects.items()})
    if config.output.effects is not None:
        files = effect_files(of_all, origin, config)
        rule = NORMALIZATION + FURTHER * bool(config.effect_names[2:])
        outputs[Path(config.output.effects)] = files, info | {"normalization": rule, "files": list(files)}
    if config.output.dir is not None:
        files = result_files(tables, origin, config)
        files |= _side_by_side_files(tables, info, config) | _paper_files(tables, info, config)
        for name, (_, by_ending) in exhibits.pictures.items():
            files |= {f"{name}.{ending}": content for ending, content in by_ending.items()}
        if config.report:
            pictures = [(name, caption, by_ending["png"]) for name, (caption, by_ending) in exhibits.pictures.items()]
            files[REPORT] = write_report(
                tables, {name: own.tables for name, own in by_model.items()}, pictures, info, config
            )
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
        relations={name: tables[table_name(name, None)] for name in config.relations},
        relation_groups={
            name: {grouping: tables[table_name(name, grouping)] for grouping in relation.by}
            for name, relation in config.relations.items()
        },
        checks={name.removeprefix("check_"): table for name, table in tables.items() if name.startswith("check_")},
        effects=of_all or None,
        **{name: tables.get(name) for name in _OPTIONAL},
    )
