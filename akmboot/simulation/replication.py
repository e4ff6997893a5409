"""One replication: a simulated panel, and each specification's estimates beside the truth in its own sample."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from akmboot.comparison.borovickova_shimer import borovickova_shimer
from akmboot.comparison.traces import kss_projection, mackinnon_smith
from akmboot.config.analysis import COUNT_COLUMNS
from akmboot.config.schema import Config
from akmboot.config.simulation import TRUTH, Simulation, Specification
from akmboot.correction.forms import by_row, plug_in
from akmboot.correction.moments import FORMULAS, HEADLINE_MOMENTS, MAIN_MOMENTS
from akmboot.covariance.estimate import estimate_covariance
from akmboot.errors import AkmbootError
from akmboot.execution.runtime import Runtime
from akmboot.inference.infer import Inferred, check_inference, infer
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.segments import take
from akmboot.model.f_tests import check_pooling
from akmboot.model.fit import Fit, fit_model
from akmboot.panel.prepare import load_panel
from akmboot.pipeline import correct_fit
from akmboot.sample.build import Sample, select_sample
from akmboot.sample.groups import Groups, find_groups
from akmboot.simulation.chunks import Seeds
from akmboot.simulation.own_graph import OwnGraph
from akmboot.simulation.simulate import simulate

_TRACES = {"kss_projection": kss_projection, "mackinnon_smith": mackinnon_smith}


@dataclass(frozen=True)
class Outcome:
    tables: dict[str, pl.DataFrame]
    """By grouping, with no name for the whole sample: truth and estimates for each specification, group and moment."""
    tests: list[dict[str, Any]]
    warnings: list[str]


def _with_correlation(main: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.column_stack([main, FORMULAS["corr_worker_firm"](dict(zip(MAIN_MOMENTS, main.T, strict=True)))])


def _moments(groups: Groups, weight: Floats, worker: Floats, firm: Floats) -> Floats:
    return plug_in(groups.codes.codes, groups.codes.count, weight, by_row(worker), by_row(firm)).values


@dataclass(frozen=True)
class _Found:
    values: dict[str, dict[str, Floats]]
    """By grouping and column, then by group and moment."""
    rows: Flags | None = None
    """Those that the values describe, unless that is all."""
    inferred: Inferred | None = None


def _bootstrap(sample: Sample, fit: Fit, config: Config, runtime: Runtime) -> _Found:
    covariance, corrected, correction = correct_fit(sample, fit, config, runtime)
    places = [corrected.whole.moments.names.index(name) for name in HEADLINE_MOMENTS]
    values: dict[str, dict[str, Any]] = {
        name: {column: getattr(each.moments, column)[:, places] for column in ("plugin", "corrected")}
        | {
            column: np.repeat(count[:, None], len(places), axis=1).astype(np.int64)
            for column, count in each.counts.items()
        }
        for name, each in {"": corrected.whole, **corrected.by_grouping}.items()
    }
    if config.inference is None:
        return _Found(values)
    check_inference(sample, config)
    pooling = check_pooling(sample, fit, config, runtime) if config.inference.f_tests else None
    reported = replace(config, inference=replace(config.inference, projections={}))
    inferred = infer(sample, fit, pooling, covariance, corrected, reported, correction, runtime)
    values = {name: columns | vars(inferred.intervals[name]) for name, columns in values.items()}
    values[""]["eigenvalue_share"] = np.array([[*inferred.diagnostics["eigenvalue_share"].values(), np.nan]])
    return _Found(values, None, inferred)


def _estimate(sample: Sample, fit: Fit, config: Config, comparison: str | None, runtime: Runtime) -> _Found:
    if comparison in (None, "absolute_block"):
        errors = replace(config.errors, estimator=comparison or config.errors.estimator)
        return _bootstrap(sample, fit, replace(config, errors=errors), runtime)
    rows, weight = None, sample.weight
    if comparison == "borovickova_shimer":
        main, rows = borovickova_shimer(sample, fit.net_outcome)
        weight = weight * rows
    fitted = take(fit.worker_effect, sample.row_worker()), take(fit.firm_effect, sample.row_firm())
    plugin = _moments(find_groups(sample, ()), weight, *fitted)
    if comparison in _TRACES:
        terms = estimate_covariance(sample, fit, config.errors, config.correction, runtime).terms
        main = plugin[0] - _TRACES[comparison](sample, fit, terms, config, runtime)
    counts = {name: np.full((1, len(HEADLINE_MOMENTS)), count) for name, count in _counts(sample, rows).items()}
    return _Found(
        {"": {"plugin": _with_correlation(plugin), "corrected": _with_correlation(main[None]), **counts}}, rows
    )


def _counts(sample: Sample, rows: Flags | None) -> dict[str, Any]:
    if rows is None:
        return {name: getattr(sample.steps[-1], name) for name in COUNT_COLUMNS}
    workers, firms = (len(np.unique(unit[rows])) for unit in (sample.row_worker(), sample.row_firm()))
    return {"rows": int(rows.sum()), "workers": workers, "firms": firms, "movers": workers}


def _measure(frame: pl.DataFrame, config: Config, comparison: str | None, runtime: Runtime) -> Outcome:
    start = time.perf_counter()
    sample = select_sample(load_panel(config, frame, runtime), config, runtime)
    found = _estimate(sample, fit_model(sample, config.controls, runtime), config, comparison, runtime)
    rows, seconds = found.rows, time.perf_counter() - start
    truth = [frame[name].to_numpy()[sample.cells.rows] for name in TRUTH]
    tables = {}
    for name, columns in found.values.items():
        groups = find_groups(sample, config.groups.get(name, ()))
        true = _with_correlation(_moments(groups, sample.weight if rows is None else sample.weight * rows, *truth))
        group, moment = np.divmod(np.arange(true.size), len(HEADLINE_MOMENTS))
        values = (
            pl.Series(title, each.ravel(), nan_to_null=True) for title, each in {"truth": true, **columns}.items()
        )
        labels = *(key.gather(group) for key in groups.keys), pl.Series("moment", HEADLINE_MOMENTS).gather(moment)
        tables[name] = pl.DataFrame([*labels, *values])
    tables[""] = tables[""].with_columns(seconds=seconds)
    return Outcome(tables, found.inferred.tests if found.inferred else [], runtime.warnings)


@dataclass(frozen=True)
class Replicate:
    """Replication 0 has the panel that `akmboot simulate` writes."""

    simulation: Simulation
    redraw: str
    specifications: dict[str, Specification]
    own: OwnGraph | None
    outcome: str
    threads: int = field(default=1, compare=False)

    def __call__(self, index: int) -> Outcome:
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
        return Outcome(
            {grouping: pl.concat(each, how="diagonal") for grouping, each in tables.items()}, tests, warnings
        )
