"""The entry point of `akmboot montecarlo`. Each replication is a block of work, resumed and spread like any other."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from akmboot.errors import ConfigError
from akmboot.exhibits.plots import render
from akmboot.exhibits.publish import PICTURE, TABLE, with_endings
from akmboot.pipeline import equipped, working_in
from akmboot.results.files import table_files
from akmboot.results.folder import write_folders
from akmboot.results.info import config_as_written, describe
from akmboot.results.layout import Table, as_in_file
from akmboot.runtime.runtime import Runtime
from akmboot.simulation.calibrate import calibrated
from akmboot.simulation.densities import draw_densities, error_densities
from akmboot.simulation.own_graph import load_own_graph
from akmboot.simulation.replication import Replicate, studied_tables
from akmboot.simulation.summary import Totals, add_replication, summarize
from akmboot.spec.analysis import COUNT_COLUMNS, MODEL_COLUMN, Disclosure
from akmboot.spec.groups import table_name
from akmboot.spec.resolve import make_plan
from akmboot.spec.simulation import REPORTED, SHARED, Experiment
from akmboot.spec.tables import MomentTable
from akmboot.tables.kind import Column
from akmboot.tables.release import rounded, without_unused_levels

_FIGURE = "figure_errors"


def _tables(totals: Totals, names: list[str], declared: dict[str, MomentTable]) -> dict[str, pl.DataFrame]:
    moments = {name: table.reported for name, table in declared.items()}
    moments["differences"] = tuple(dict.fromkeys(name for own in moments.values() for name in own))
    tables = {
        "summary" if name == "decomposition" else name: summarize(sums, names, moments[name])
        for name, sums in totals.sums.items()
    }
    times = totals.whole.group_by("specification").agg(pl.median("seconds"))
    tables["summary"] = tables["summary"].join(times, on="specification", maintain_order="left")
    if totals.tests:
        tables["tests"] = pl.DataFrame(totals.tests, infer_schema_length=None).fill_nan(None)
    return tables | {"replications": totals.whole, _FIGURE: error_densities(totals.whole)}


def _released(table: pl.DataFrame, rules: Disclosure) -> pl.DataFrame:
    """Rounds a table. Each replication has already suppressed its own lines."""
    counts = (*COUNT_COLUMNS, "restrictions", "degrees_of_freedom")
    columns = {name: Column("", is_count=name in counts) for name in table.columns}
    return rounded(without_unused_levels(table) if rules.suppresses else table, columns, rules)


def as_printed(summary: pl.DataFrame, relation: str | None) -> Table:
    wanted = (
        "specification",
        MODEL_COLUMN,
        "estimate",
        "moment",
        "truth",
        "bias",
        "bias_se",
        "mse",
        "mse_se",
        "coverage",
    )
    shown = summary[[name for name in wanted if name in summary.columns]]
    return as_in_file(shown, f"Relation {relation}" if relation else "", tiny=("mse", "mse_se"))


def _resolved(experiment: Experiment) -> dict[str, Any]:
    """A config that gives the same study."""
    parts = {name: asdict(getattr(experiment, name)) for name in ("simulation", "montecarlo", "compute", "output")}
    parts["montecarlo"]["truth"] = "given"  # By now `simulation` has every value.
    for name, specification in experiment.specifications.items():
        keys = config_as_written(specification.config)
        parts["montecarlo"]["specifications"][name] = {part: keys[part] for part in SHARED} | {
            "comparison": specification.comparison
        }
        parts |= {part: keys[part] for part in REPORTED}
    source = experiment.source
    return parts | ({"data": asdict(source.data), "disclosure": asdict(source.disclosure)} if source else {})


def _with_truth(experiment: Experiment, runtime: Runtime) -> Experiment:
    """Returns the study with its true moments settled, and says where they come from."""
    if experiment.unused:
        runtime.messages.note(f"These keys are for akmboot run alone: {', '.join(experiment.unused)}.")
    if experiment.montecarlo.truth == "corrected":
        return calibrated(experiment, runtime)
    if experiment.source and experiment.montecarlo.truth is None and "effects" not in experiment.given:
        runtime.messages.warn(
            "The true moments are simulation's defaults. For your own, set montecarlo.truth: corrected."
        )
    return experiment


def run_montecarlo(experiment: Experiment, runtime: Runtime) -> dict[str | None, pl.DataFrame]:
    """Writes the result folder. Returns the whole sample's summary, and that of each relation under its name."""
    study, specifications, folder = experiment.montecarlo, experiment.specifications, Path(experiment.output.dir or "")
    if experiment.source and experiment.compute.scheduler:
        raise ConfigError(
            "A graph of your own has identifiers, which are never sent to workers.", "Remove compute.scheduler."
        )
    plans = {name: make_plan(specification.config) for name, specification in specifications.items()}
    plan = next(iter(plans.values()))
    declared = studied_tables(plan.all_tables, study.moments)
    names = with_endings(["summary", "replications", "tests", "differences", *list(declared)[1:]], TABLE)
    names += with_endings([_FIGURE], TABLE + PICTURE)
    data = experiment.source.data if experiment.source else None
    with working_in({folder: names}, data, runtime), equipped(experiment.compute, runtime):
        for name, specification in specifications.items():
            for warning in plans[name].warnings:
                runtime.messages.warn(f"{name}: {warning}")
            if (inference := specification.config.inference) and inference.projections:
                runtime.messages.warn(
                    f"{name}: inference.projections is ignored, because montecarlo has no table for them."
                )
        experiment = _with_truth(experiment, runtime)
        own, threads_each = load_own_graph(experiment, runtime), max(runtime.threads // study.replications, 1)
        task = Replicate(
            experiment.simulation, study.redraw, specifications, own, experiment.outcome, study.moments, threads_each
        )
        with runtime.stage("replications"):
            totals = runtime.work.total("replications", task, study.replications, add_replication)
        for warning in totals.warnings:
            runtime.messages.warn(f"In the first replication of {warning}")
        with runtime.stage("results"):
            tables = _tables(totals, list(specifications), declared)
            tables = {name: _released(table, plan.config.disclosure) for name, table in tables.items()}
            files = table_files(tables)
            if tables[_FIGURE].height:
                draw = partial(draw_densities, own=plan.first.tables.decomposition)
                files |= {f"{_FIGURE}.{end}": content for end, content in render(draw, tables[_FIGURE]).items()}
            else:
                runtime.messages.note(f"There is no {_FIGURE}, which needs three replications whose errors differ.")
        info = describe(_resolved(experiment), {"command": "montecarlo"}, runtime) | {"files": list(files)}
        write_folders({folder: (files, info)})
    relations = {table.declared_as: table_name(table.declared_as, None) for table in declared.values()}
    return {relation: tables[name] for relation, name in (relations | {None: "summary"}).items() if name in tables}
