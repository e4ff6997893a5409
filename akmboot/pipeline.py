"""The run, step by step."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import polars as pl
from threadpoolctl import threadpool_limits

from akmboot.budget import check_memory
from akmboot.config.rules import ignored_keys
from akmboot.config.schema import Config, Correction
from akmboot.correction.correct import correct, more_draws
from akmboot.correction.cost import announce_exact_cost
from akmboot.covariance.estimate import estimate_covariance
from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import on_first_compile
from akmboot.model.fit import fit_model
from akmboot.model.pooling import check_pooling
from akmboot.panel.prepare import load_panel
from akmboot.results.folder import check_folder, file_names, write_folder
from akmboot.results.info import describe_run
from akmboot.results.lock import holding
from akmboot.results.tables import Result, make_tables, sample_table, table_names
from akmboot.sample.build import Sample, select_sample

_COMPILING = "Compiling kernels. This happens on first use only, and takes up to a minute."


@contextmanager
def _working(config: Config, runtime: Runtime) -> Iterator[None]:
    with ExitStack() as stack:
        # The threads are spent on blocks of draws. One BLAS thread also keeps every sum in the same order.
        stack.enter_context(threadpool_limits(1, "blas"))
        stack.enter_context(on_first_compile(lambda: runtime.display.note(_COMPILING)))
        if config.output.dir is not None:
            stack.enter_context(holding(Path(config.output.dir)))
            check_folder(Path(config.output.dir), table_names(list(config.groups)))
        for warning in ignored_keys(config):
            runtime.warn(warning)
        yield


def _prepare(config: Config, data: Any, runtime: Runtime) -> tuple[Sample, int]:
    """The estimation sample, and the memory that the run needs."""
    with runtime.stage("read"):
        panel = load_panel(config, data, runtime)
    with runtime.stage("sample"):
        sample = select_sample(panel, config, runtime)
        del panel
        return sample, check_memory(sample, config, runtime)


def check_pipeline(config: Config, runtime: Runtime) -> tuple[pl.DataFrame, int]:
    with _working(config, runtime):
        sample, memory = _prepare(config, None, runtime)
    return sample_table(sample), memory


def run_pipeline(config: Config, data: Any, runtime: Runtime) -> Result:
    with _working(config, runtime):
        return _run(config, data, runtime)


def _run(config: Config, data: Any, runtime: Runtime) -> Result:
    folder, names = config.output.dir, table_names(list(config.groups))
    sample, memory = _prepare(config, data, runtime)
    with runtime.stage("fit"):
        fit = fit_model(sample, config.controls, runtime)
        pooling = check_pooling(sample, fit, config.controls, runtime)

    announce_exact_cost(fit.model, config, runtime)
    correction: Correction | None = config.correction
    while correction is not None:
        with runtime.stage("covariance"):
            covariance = estimate_covariance(sample, fit, config.errors, correction, runtime)
        with runtime.stage("correction"):
            corrected = correct(sample, fit, covariance, config.groups, correction, runtime)
        correction = more_draws(corrected, correction, runtime)

    tables = make_tables(sample, fit, corrected, runtime)
    diagnostics = {
        "draws": corrected.draws,
        "degrees_of_freedom": fit.degrees_of_freedom,
        "solver": fit.model.firms.describe(),
        "errors": covariance.diagnostics,
        "expected_memory_mb": round(memory / 1e6),
        "pooling_test": pooling and asdict(pooling),
    }
    info = describe_run(config, sample.rule, sample.origin.fingerprint, diagnostics, runtime)
    if folder is not None:
        info["files"] = file_names(names)
        write_folder(Path(folder), dict(zip(names, tables, strict=True)), info)
    decomposition, steps, controls, *by_grouping = tables
    return Result(decomposition, dict(zip(config.groups, by_grouping, strict=True)), steps, controls, info)
