"""One replication: a simulated panel, and each specification's estimates beside the truth in its own sample."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from akmboot.comparison.estimate import compare_estimator
from akmboot.correction.estimates import Corrected
from akmboot.covariance.linked import Estimated
from akmboot.errors import AkmbootError
from akmboot.inference.delta import Intervals
from akmboot.inference.infer import Inferred
from akmboot.kernels.jit import Floats
from akmboot.moments.across import MapsAcross
from akmboot.moments.evaluate import evaluate
from akmboot.moments.maps import LinearMap, Maps
from akmboot.moments.relations import arrange_tables
from akmboot.pipeline import estimate, estimate_errors, fit_models, for_models
from akmboot.read.read import WithLabels
from akmboot.results.tables import stacked_by_name
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.runtime.work import Work
from akmboot.simulation.chunks import Seeds
from akmboot.simulation.own_graph import OwnGraph
from akmboot.simulation.simulate import simulate
from akmboot.spec.analysis import COUNT_COLUMNS, MODEL_COLUMN
from akmboot.spec.decomposition import EFFECTS, MAIN_PAIRS, decomposition_of
from akmboot.spec.schema import DOUBTS, Config
from akmboot.spec.simulation import Simulation, Specification, truth_column
from akmboot.spec.tables import MomentTable, main_table, moment_tables
from akmboot.study import prepare_study

Values = dict[str, dict[str, Floats]]
"""By table and column, then by group and moment."""


@dataclass(frozen=True)
class Replication:
    tables: dict[str, pl.DataFrame]
    """By the table's name: truth and estimates for each specification, group and moment."""
    tests: list[dict[str, Any]]
    warnings: list[str]


@dataclass(frozen=True)
class _Given(Maps):
    """Takes the effects as given by row, and as free of noise."""

    values: dict[str, Floats] = field(default_factory=dict)

    def effect(self, name: str) -> LinearMap:
        return LinearMap(self.values[name][self.sample.before.rows :][: self.sample.n_rows])


def studied_tables(config: Config, more: Sequence[str]) -> dict[str, MomentTable]:
    """Returns the tables that a study compares with the truth: the relations, and the main moments with `more`."""
    tables = moment_tables(config)
    wanted = dict.fromkeys([*decomposition_of(config).headline, *more])
    reported = tuple(name for name in wanted if name in tables["decomposition"].reported)
    return {name: table if table.declared_as else replace(table, reported=reported) for name, table in tables.items()}


def _values(corrected: Corrected, inferred: Inferred | None, studied: Mapping[str, MomentTable]) -> Values:
    values: Values = {}
    for name, found in corrected.tables.items():
        columns = {"plugin": found.plugin, "corrected": found.corrected}
        if inferred is not None:
            columns |= vars(inferred.intervals.get(name) or Intervals.none(found.plugin.shape))
        values[name] = {title: own[:, found.places(studied[name].reported)] for title, own in columns.items()}
    if inferred and inferred.diagnostics:
        shares = inferred.diagnostics["eigenvalue_share"]
        values["decomposition"]["eigenvalue_share"] = np.array(
            [[shares.get(name, np.nan) for name in studied["decomposition"].reported]]
        )
    return values


def _compare(model: Estimated, comparison: str, work: Work) -> tuple[Values, Floats]:
    """Returns another estimator's values, and by row 1 where they describe it and NaN elsewhere."""
    found, maps = compare_estimator(comparison, model, work), Maps(model.sample, model.config, model.fit)
    described = np.where(found.rows, 1.0, np.nan)
    maps = _Given(
        model.sample, model.config, values={name: maps.effect(name).fitted * described for name in EFFECTS.of}
    )
    whole = arrange_tables([table := main_table()], maps, work.messages)[table.name]
    pairs = {"plugin": whole.plugin, "corrected": dict(zip(MAIN_PAIRS, found.values[:3, None], strict=True))}
    return {table.name: {name: evaluate(table, values, {}) for name, values in pairs.items()}}, described


def _beside_truth(
    found: Values, truth: Maps, studied: Mapping[str, MomentTable], messages: Messages
) -> dict[str, pl.DataFrame]:
    """Returns the tables with a line for each group and moment, also for the groups in which they have no rows."""
    declared, tables = [table for table in studied.values() if table.name in found], {}
    for table, true in zip(declared, arrange_tables(declared, truth, messages).values(), strict=True):
        values = {"truth": evaluate(table, true.plugin, {}), **found[table.name]}
        # A design has no true coefficients for the controls that a specification chooses.
        values["truth"][:, [table.rests_on(name, "controls") for name in table.reported]] = np.nan
        group, moment = np.divmod(np.arange(values["truth"].size), len(table.reported))
        columns = [pl.Series(title, each.ravel(), nan_to_null=True) for title, each in values.items()]
        columns[3:3] = (pl.Series(title, count[group], pl.Int64) for title, count in true.counts.items())
        labels = *(key.gather(group) for key in true.keys), pl.Series("moment", table.reported).gather(moment)
        tables[table.name] = pl.DataFrame([*labels, *columns])
    return tables


def _differences(
    inferred: Inferred,
    label: str | None,
    tables: Mapping[str | None, Mapping[str, pl.DataFrame]],
) -> pl.DataFrame:
    """Returns the differences beside their truth, with the counts of the first side."""
    parts = []
    for name, found in inferred.differences.items():
        moments = tables[found.sides[0].model or label][found.sides[0].table]["moment"].unique(maintain_order=True)
        first, second = (
            tables[side.model or label][side.table].slice(side.group * len(moments), len(moments))
            for side in found.sides
        )
        values = {"plugin": found.plugin, "corrected": found.corrected, **vars(found.intervals)}
        columns = {title: own[list(map(found.moments.index, moments))] for title, own in values.items()}
        truth = first["truth"] - second["truth"]
        parts.append(
            pl.DataFrame({"difference": name, "moment": moments, "truth": truth, **columns}).hstack(
                first[COUNT_COLUMNS]
            )
        )
    return pl.concat(parts).fill_nan(None)


def _by_identifier(truth: _Given) -> _Given:
    """Returns the mean true effect of each worker, firm and level, which is what other models' rows look up."""
    sample, means = truth.sample, {}
    for name, codes in zip(sample.effects, map(sample.row_level, sample.effects), strict=True):
        means[name] = (np.bincount(codes, sample.weight * truth.values[name]) / np.bincount(codes, sample.weight))[
            codes
        ]
    return replace(truth, values=means)


def _measure(
    panel: WithLabels, config: Config, comparison: str | None, more: Sequence[str], runtime: Runtime
) -> Replication:
    start, frame = time.perf_counter(), panel.frame
    config = replace(config, data=replace(config.data, accept=DOUBTS))  # Simulated rows are as they are meant.
    if config.inference:
        config = replace(config, inference=replace(config.inference, projections={}))
    if comparison == "absolute_block":
        config, comparison = replace(config, errors=replace(config.errors, estimator=comparison)), None
    study, across, tests = prepare_study(config, panel, runtime, numbered=True), {}, list[dict[str, Any]]()
    studied, inferred = studied_tables(config, () if comparison else more), dict[str | None, Inferred]()
    of_model = {name: studied_tables(own, () if comparison else more) for name, own in config.by_model.items()}
    if comparison is None:
        models, inferred = (found := estimate(study, runtime)).models, found.inferred
        own: dict[str, tuple[Values, Any]] = {
            name: (_values(each, inferred.get(name), of_model[name]), 1.0) for name, each in found.corrected.items()
        }
        across = _values(found.across, inferred.get(None), studied)
        for name, each in inferred.items():
            tests += [({MODEL_COLUMN: name} if config.models else {}) | test for test in each.tests]
    else:
        models = estimate_errors(study, fit_models(study, runtime), config.correction, runtime)
        own = for_models(study, lambda name, _: _compare(models[name], comparison, runtime.work), runtime)
    seconds, truths, by_model = time.perf_counter() - start, {}, {}
    for name, subject in study.models.items():
        ending = "" if subject.config.data.outcome == config.data.outcome else "_2"
        columns = {
            effect: frame.get_column(truth_column(effect) + ending, default=None) for effect in subject.sample.effects
        }
        rows = subject.sample.input_row  # An effect that the design does not have is truly zero.
        true = {
            effect: (np.zeros(len(rows)) if its is None else its.to_numpy()[rows]) * own[name][1]
            for effect, its in columns.items()
        }
        sample = replace(subject.sample, outcomes=models[name].fit.net_outcomes)  # var_y counts as observed.
        truths[name] = _Given(sample, subject.config, values=true)
        by_model[subject.label] = _beside_truth(own[name][0], truths[name], of_model[name], runtime.messages)
    if study.union and across:
        of_all = MapsAcross.of(study.union, {name: _by_identifier(truth) for name, truth in truths.items()})
        by_model[None] = _beside_truth(across, of_all, studied, runtime.messages)
    for name, each in inferred.items():
        if each.differences:
            label = name and config.label_of(name)
            by_model.setdefault(label, {})["differences"] = _differences(each, label, by_model)
    tables = {name: table.filter(pl.col("rows") > 0) for name, table in stacked_by_name(by_model).items()}
    tables["decomposition"] = tables["decomposition"].with_columns(seconds=seconds)
    return Replication(tables, tests, runtime.messages.warnings)


@dataclass(frozen=True)
class Replicate:
    """Replication 0 has the panel that `akmboot simulate` writes."""

    simulation: Simulation
    redraw: str
    specifications: dict[str, Specification]
    own: OwnGraph | None
    outcome: str
    moments: tuple[str, ...]
    threads: int = field(default=1, compare=False)

    def __call__(self, index: int) -> Replication:
        seeds = Seeds(self.simulation.seed, index, self.redraw)
        frame = pl.concat(simulate(self.simulation, seeds, self.own, self.outcome))
        panel = WithLabels(frame, self.own.value_labels if self.own else {})
        tables: dict[str, list[pl.DataFrame]] = {}
        tests, warnings = [], []
        for name, specification in self.specifications.items():
            config, runtime = specification.config, Runtime.silent(self.threads)
            config = replace(config, correction=replace(config.correction, seed=config.correction.seed + index))
            try:
                measured = _measure(panel, config, specification.comparison, self.moments, runtime)
            except AkmbootError as error:  # To go on without it would select the replications.
                raise error.within(f"Replication {index}, specification {name}") from None
            for grouping, table in measured.tables.items():
                tables.setdefault(grouping, []).append(table.select(pl.lit(name).alias("specification"), pl.all()))
            warnings += [f"{name}: {warning}" for warning in measured.warnings]
            tests += [{"specification": name, **test} for test in measured.tests]
        return Replication(
            {grouping: pl.concat(each, how="diagonal") for grouping, each in tables.items()}, tests, warnings
        )
