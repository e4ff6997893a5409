"""One replication: a simulated panel, and each specification's estimates beside the truth in its own sample."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from akmboot.comparison.estimate import compare_estimator
from akmboot.correction.estimates import Corrected
from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import Draft, Follows, Passes
from akmboot.disclosure.suppress import DraftKey, suppress
from akmboot.errors import AkmbootError
from akmboot.inference.delta import Intervals
from akmboot.inference.differences import Side
from akmboot.inference.infer import Inferred
from akmboot.kernels.jit import Floats
from akmboot.moments.across import MapsAcross
from akmboot.moments.evaluate import evaluate
from akmboot.moments.maps import LinearMap, Maps
from akmboot.moments.relations import arrange_tables
from akmboot.pipeline import estimate, estimate_errors, fit_study
from akmboot.read.in_memory import WithLabels
from akmboot.results.names import marked_name
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.runtime.threads import granting
from akmboot.runtime.work import Work
from akmboot.simulation.chunks import Seeds
from akmboot.simulation.own_graph import OwnGraph
from akmboot.simulation.simulate import simulate
from akmboot.spec.analysis import COUNT_COLUMNS, MODEL_COLUMN
from akmboot.spec.config import Config
from akmboot.spec.correction import Correction
from akmboot.spec.data import DOUBTS
from akmboot.spec.pairs import Pair
from akmboot.spec.resolve import make_plan
from akmboot.spec.simulation import Simulation, Specification, truth_column
from akmboot.spec.tables import MomentTable, Tables, headline_table
from akmboot.study import Study
from akmboot.tables.moment_rows import MomentRows
from akmboot.tables.release import stacked_by_name, units_of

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
        return LinearMap(self.values[name][self.rows.before.rows :][: self.rows.n_rows])


def studied_tables(declared: Tables, more: Sequence[str]) -> dict[str, MomentTable]:
    """Returns the tables that a study compares with the truth: the relations, and the main moments with `more`."""
    wanted = dict.fromkeys([*declared.decomposition.headline, *more])
    return {
        table.name: table
        if table.declared_as
        else replace(table, reported=tuple(name for name in wanted if name in table.reported))
        for table in declared
    }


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


def _compare(model: Estimated, comparison: str, correction: Correction, work: Work) -> tuple[Values, Floats]:
    """Returns another estimator's values, and by row 1 where they describe it and NaN elsewhere."""
    compared, maps = compare_estimator(comparison, model, correction, work), Maps(model.sample, model.spec, model.fit)
    described, table = np.where(compared.rows, 1.0, np.nan), headline_table(model.sample.effects)
    fitted = {name: maps.effect(name).fitted * described for name in model.sample.effects}
    whole = arrange_tables([table], _Given(model.sample, model.spec, values=fitted), work.messages)[table.name]
    pairs = {
        pair: compared.values[place, None]
        for place, pair in enumerate(map(table.moments.get, table.reported))
        if isinstance(pair, Pair)
    }
    return {
        table.name: {"plugin": evaluate(table, whole.plugin, {}), "corrected": evaluate(table, pairs, {})}
    }, described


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
        labels = (
            *(key.gather(group).alias(marked_name(key.name)) for key in true.keys),
            pl.Series("moment", table.reported).gather(moment),
        )
        tables[table.name] = pl.DataFrame([*labels, *columns])
    return tables


def _differences(
    inferred: Inferred, subject: str | None, tables: Mapping[str | None, Mapping[str, pl.DataFrame]]
) -> pl.DataFrame:
    """Returns the differences beside their truth, with the counts of the first side. `tables` are by subject."""

    def lines_of(side: Side) -> pl.DataFrame:
        table = tables[side.model or subject][side.table]
        count = table["moment"].n_unique()
        return table.slice(side.group * count, count)

    parts = []
    for name, difference in inferred.differences.items():
        first, second = map(lines_of, difference.sides)
        both = first.join(second["moment", "truth"], on="moment", suffix="_second", maintain_order="left")
        values = {"plugin": difference.plugin, "corrected": difference.corrected, **vars(difference.intervals)}
        columns = {title: own[list(map(difference.moments.index, both["moment"]))] for title, own in values.items()}
        truth = both["truth"] / both["truth_second"] if difference.is_ratio else both["truth"] - both["truth_second"]
        parts.append(
            pl.DataFrame({"difference": name, "moment": both["moment"], "truth": truth, **columns}).hstack(
                both[COUNT_COLUMNS]
            )
        )
    return pl.concat(parts).fill_nan(None)


def _by_identifier(truth: _Given) -> _Given:
    """Returns the mean true effect of each worker, firm and level, which is what other models' rows look up."""
    rows, means = truth.rows, {}
    for name in truth.sample.effects:
        codes = rows.row_level(name)
        means[name] = (np.bincount(codes, rows.weight * truth.values[name]) / np.bincount(codes, rows.weight))[codes]
    return replace(truth, values=means)


def _truth(model: Estimated, frame: pl.DataFrame, is_second: bool, described: Any) -> _Given:
    """Returns the true effects of a model's rows, of the first outcome or the second."""
    rows, values = model.sample.input_row, {}
    for effect in model.sample.effects:
        column = frame.get_column(truth_column(effect) + ("_2" if is_second else ""), default=None)
        # An effect that the design does not have is truly zero.
        values[effect] = (np.zeros(len(rows)) if column is None else column.to_numpy()[rows]) * described
    sample = replace(model.sample, outcomes=model.fit.net_outcomes)  # var_y counts as observed.
    return _Given(sample, model.spec, values=values)


def _suppressed(
    tables: Mapping[str | None, dict[str, pl.DataFrame]],
    studied: Mapping[str | None, Mapping[str, MomentTable]],
    study: Study,
    models: Mapping[str, Estimated],
    inferred: Mapping[str | None, Inferred],
) -> dict[str | None, dict[str, pl.DataFrame]]:
    """Applies the disclosure rules to each subject's tables, as a user's graph has real groups, counts and columns."""

    def of_differences(key: str | None, _: Passes) -> Iterator[Follows]:
        frame = tables[key]["differences"]
        for name, difference in inferred[key].differences.items():
            for side in difference.sides:
                moments = studied[side.model or key][side.table].reported
                places = [
                    side.group * len(moments) + moments.index(moment) if own == name else -1
                    for own, moment in frame["difference", "moment"].rows()
                ]
                yield Follows(side.model or key, side.table, np.array(places))

    drafts: dict[DraftKey, Draft] = {}
    for subject in study.plan.subjects:
        key, rows = subject.name, MomentRows(subject, models, study.union)
        for name, frame in tables.get(key, {}).items():
            if name == "differences":
                drafts[key, name] = Draft(frame, partial(of_differences, key))
            else:
                groups = np.arange(frame.height // len(studied[key][name].reported))
                drafts[key, name] = Draft(frame, partial(rows.behind, studied[key][name], groups))
    verdicts = suppress(drafts, units_of(next(iter(models.values())).sample, study.plan.config.disclosure))
    return {key: {name: verdicts[key, name].frame() for name in own} for key, own in tables.items()}


def _measure(
    panel: WithLabels, config: Config, comparison: str | None, more: Sequence[str], runtime: Runtime
) -> Replication:
    start, messages = time.perf_counter(), runtime.messages
    config = replace(config, data=replace(config.data, accept=DOUBTS))  # Simulated rows are as they are meant.
    if config.inference:
        config = replace(config, inference=replace(config.inference, projections={}, priors={}))
    if comparison == "absolute_block":
        config, comparison = replace(config, errors=replace(config.errors, estimator=comparison)), None
    study, fits = fit_study(make_plan(config), panel, runtime, numbered=True)
    subjects = {subject.name: subject for subject in study.plan.subjects}
    studied = {name: studied_tables(subject.tables, () if comparison else more) for name, subject in subjects.items()}
    inferred: dict[str | None, Inferred] = {}
    values: dict[str | None, Values] = {}
    described: dict[str, Floats] = {}
    if comparison is None:
        found, inferred = estimate(study, fits, runtime)
        models, values = (
            found.models,
            {name: _values(found.corrected[name], inferred.get(name), studied[name]) for name in subjects},
        )
    else:
        with granting(runtime.threads):
            models = estimate_errors(study, fits, config.correction, runtime)
            for name, model in models.items():
                values[name], described[name] = _compare(model, comparison, config.correction, runtime.work)
    seconds = time.perf_counter() - start

    truths = {
        name: _truth(model, panel.frame, model.spec.outcome != config.data.outcome, described.get(name, 1.0))
        for name, model in models.items()
    }
    maps: dict[str | None, Maps] = {**truths}  # type: ignore[dict-item]
    if study.union:
        maps[None] = MapsAcross.of(
            study.union, study.plan.panel, {name: _by_identifier(truth) for name, truth in truths.items()}
        )
    beside = {name: _beside_truth(own, maps[name], studied[name], messages) for name, own in values.items() if own}
    for key in (key for key in inferred if inferred[key].differences):
        beside.setdefault(key, {})["differences"] = _differences(inferred[key], key, beside)
    beside = _suppressed(beside, studied, study, models, inferred)
    by_label, tests = {}, list[dict[str, Any]]()
    for key, subject in subjects.items():
        by_label[subject.label] = {
            title: table for title, table in beside.get(key, {}).items() if title in (*subject.published, "differences")
        }
        if its := inferred.get(key):
            tests += [({MODEL_COLUMN: subject.label} if subject.label else {}) | test for test in its.tests]
    tables = {name: table.filter(pl.col("rows") > 0) for name, table in stacked_by_name(by_label).items()}
    tables["decomposition"] = tables["decomposition"].with_columns(seconds=seconds)
    return Replication(tables, tests, messages.warnings)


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
