"""The run, step by step."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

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
from akmboot.results.tables import Result, make_tables, table_names
from akmboot.sample.build import select_sample

_COMPILING = "Compiling kernels. This happens on first use only, and takes up to a minute."


def run_pipeline(config: Config, data: Any, runtime: Runtime) -> Result:
    # The threads are spent on blocks of draws. One BLAS thread also keeps every sum in the same order.
    with threadpool_limits(1, "blas"), on_first_compile(lambda: runtime.display.note(_COMPILING)):
        return _run(config, data, runtime)


def _run(config: Config, data: Any, runtime: Runtime) -> Result:
    folder, names = config.output.dir, table_names(list(config.groups))
    if folder is not None:
        check_folder(Path(folder), names)
    for warning in ignored_keys(config):
        runtime.warn(warning)

    with runtime.stage("read"):
        panel = load_panel(config, data, runtime)
    with runtime.stage("sample"):
        sample, fingerprint = select_sample(panel, config), panel.fingerprint
        del panel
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
        "pooling_test": pooling and asdict(pooling),
    }
    info = describe_run(config, sample.rule, fingerprint, diagnostics, runtime)
    if folder is not None:
        info["files"] = file_names(names)
        write_folder(Path(folder), dict(zip(names, tables, strict=True)), info)
    decomposition, steps, controls, *by_grouping = tables
    return Result(decomposition, dict(zip(config.groups, by_grouping, strict=True)), steps, controls, info)
