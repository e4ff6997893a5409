"""One replication: a simulated panel, and each specification's estimates beside the truth in its own sample."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from akmboot.comparison.borovickova_shimer import borovickova_shimer
from akmboot.comparison.traces import kss_projection, mackinnon_smith
from akmboot.config.schema import Config
from akmboot.config.simulation import TRUTH, Simulation, Specification
from akmboot.covariance.estimate import estimate_covariance
from akmboot.covariance.residuals import estimate_leverages
from akmboot.errors import AkmbootError
from akmboot.execution.runtime import Runtime
from akmboot.inference.infer import check_inference, infer
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import ones
from akmboot.model.f_tests import check_pooling
from akmboot.model.fit import Fit, fit_model
from akmboot.moments.coverage import find_rows
from akmboot.moments.evaluate import evaluate
from akmboot.moments.maps import LinearMap, Maps
from akmboot.moments.registry import EFFECTS, MAIN_PAIRS, MomentTable, main_table, moment_tables
from akmboot.moments.relations import arrange_tables
from akmboot.panel.prepare import load_panel
from akmboot.pipeline import correct_fit
from akmboot.sample.build import select_sample
from akmboot.sample.sample import Sample
from akmboot.simulation.chunks import Seeds
from akmboot.simulation.own_graph import OwnGraph
from akmboot.simulation.simulate import simulate

_TRACES = {"kss_projection": kss_projection, "mackinnon_smith": mackinnon_smith}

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


def studied_tables(config: Config) -> dict[str, MomentTable]:
    """Returns the tables that a study compares with the truth: those of the main moments, and the relations."""
    tables = moment_tables(config).items()
    return {name: table if table.declared_as else main_table(table.grouping) for name, table in tables}


def _bootstrap(sample: Sample, fit: Fit, config: Config, runtime: Runtime) -> tuple[Values, list[dict[str, Any]]]:
    find_rows(sample, config, runtime)  # For its errors and warnings.
    leverages, covariance, corrected, correction = correct_fit(sample, fit, config, runtime)
    values: Values = {}
    for name, table in studied_tables(config).items():
        places = (found := corrected.tables[name]).places(table.reported)
        values[name] = {"plugin": found.plugin[:, places], "corrected": found.corrected[:, places]}
    if config.inference is None:
        return values, []
    check_inference(sample, config)
    pooling = check_pooling(sample, fit, config, runtime) if config.inference.f_tests else None
    reported = replace(config, inference=replace(config.inference, projections={}))
    inferred = infer(sample, fit, pooling, leverages, covariance, corrected, reported, correction, runtime)
    values |= {name: values[name] | vars(intervals) for name, intervals in inferred.intervals.items()}
    shares = inferred.diagnostics["eigenvalue_share"].values()
    values["decomposition"]["eigenvalue_share"] = np.array([[*shares, np.nan]])
    return values, inferred.tests


def _compare(sample: Sample, fit: Fit, config: Config, comparison: str, runtime: Runtime) -> tuple[Values, Floats]:
    """Returns another estimator's values, and by row 1 where they describe it and NaN elsewhere."""
    maps, described = Maps(sample, config, fit), ones(sample.n_rows)
    if comparison == "borovickova_shimer":
        main, rows = borovickova_shimer(sample, fit.net_outcome(sample))
        described = np.where(rows, 1.0, np.nan)
        maps = _Given(sample, config, values={name: maps.effect(name).fitted * described for name in EFFECTS.of})
    whole = arrange_tables([table := main_table()], maps, runtime)[table.name]
    if comparison in _TRACES:
        leverages = estimate_leverages(sample, fit.regression, config.errors, config.correction, runtime)
        terms = estimate_covariance(sample, fit, leverages, config.errors, runtime).terms
        main = np.hstack(list(whole.plugin.values())) - _TRACES[comparison](whole, fit, terms, config, runtime)
    pairs = {"plugin": whole.plugin, "corrected": dict(zip(MAIN_PAIRS, main[:, None], strict=True))}
    return {table.name: {name: evaluate(table, values, {}) for name, values in pairs.items()}}, described


def _measure(frame: pl.DataFrame, config: Config, comparison: str | None, runtime: Runtime) -> Replication:
    start = time.perf_counter()
    sample = select_sample(load_panel(config, frame, runtime), config, runtime)
    fit, tests, described = fit_model(sample, config.controls, runtime), list[dict[str, Any]](), ones(sample.n_rows)
    if comparison is None or comparison == "absolute_block":
        errors = replace(config.errors, estimator=comparison or config.errors.estimator)
        found, tests = _bootstrap(sample, fit, replace(config, errors=errors), runtime)
    else:
        found, described = _compare(sample, fit, config, comparison, runtime)
    seconds, tables = time.perf_counter() - start, {}
    truth = dict(zip(EFFECTS.of, frame[list(TRUTH)].to_numpy().T[:, sample.input_row] * described, strict=True))
    declared = [table for table in studied_tables(config).values() if table.name in found]
    grouped = arrange_tables(declared, _Given(sample, config, values=truth), runtime)
    for table, true in zip(declared, grouped.values(), strict=True):
        values = {"truth": evaluate(table, true.plugin, {}), **found[table.name]}
        # A design has no true coefficients for the controls that a specification chooses.
        values["truth"][:, [table.rests_on(name, "controls") for name in table.reported]] = np.nan
        group, moment = np.divmod(np.arange(values["truth"].size), len(table.reported))
        columns = [pl.Series(title, each.ravel(), nan_to_null=True) for title, each in values.items()]
        columns[3:3] = (pl.Series(title, count[group], pl.Int64) for title, count in true.counts.items())
        labels = *(key.gather(group) for key in true.keys), pl.Series("moment", table.reported).gather(moment)
        tables[table.name] = pl.DataFrame([*labels, *columns]).filter(true.counts["rows"][group] > 0)
    tables["decomposition"] = tables["decomposition"].with_columns(seconds=seconds)
    return Replication(tables, tests, runtime.warnings)


@dataclass(frozen=True)
class Replicate:
    """Replication 0 has the panel that `akmboot simulate` writes."""

    simulation: Simulation
    redraw: str
    specifications: dict[str, Specification]
    own: OwnGraph | None
    outcome: str
    threads: int = field(default=1, compare=False)

    def __call__(self, index: int) -> Replication:
        seeds = Seeds(self.simulation.seed, index, self.redraw)
        frame = pl.concat(simulate(self.simulation, seeds, self.own, self.outcome))
        tables: dict[str, list[pl.DataFrame]] = {}
        tests, warnings = [], []
        for name, specification in self.specifications.items():
            config, runtime = specification.config, Runtime.silent(self.threads)
            config = replace(config, correction=replace(config.correction, seed=config.correction.seed + index))
            try:
                measured = _measure(frame, config, specification.comparison, runtime)
            except AkmbootError as error:  # To go on without it would select the replications.
                raise error.within(f"Replication {index}, specification {name}") from None
            for grouping, table in measured.tables.items():
                tables.setdefault(grouping, []).append(table.select(pl.lit(name).alias("specification"), pl.all()))
            warnings += [f"{name}: {warning}" for warning in measured.warnings]
            tests += [{"specification": name, **test} for test in measured.tests]
        return Replication(
            {grouping: pl.concat(each, how="diagonal") for grouping, each in tables.items()}, tests, warnings
        )
