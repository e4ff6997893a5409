"""The run, step by step."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import polars as pl
from threadpoolctl import threadpool_limits

from akmboot.budget import check_memory
from akmboot.config.compute import Compute
from akmboot.config.rules import ignored_keys
from akmboot.config.schema import Config, Correction
from akmboot.correction.correct import Corrected, correct, more_draws
from akmboot.correction.cost import announce_exact_cost
from akmboot.covariance.estimate import Covariance, estimate_covariance
from akmboot.covariance.leave_out import Leverages
from akmboot.covariance.residuals import estimate_leverages
from akmboot.execution.checkpoints import Checkpoints
from akmboot.execution.cluster import connected
from akmboot.execution.parts import Store
from akmboot.execution.runtime import Runtime
from akmboot.execution.scratch import Scratch
from akmboot.inference.infer import check_inference, infer
from akmboot.kernels.jit import reporting_compiles
from akmboot.model.f_tests import check_pooling
from akmboot.model.fit import Fit, fit_model, solving_directly
from akmboot.moments.coverage import find_rows
from akmboot.panel.prepare import load_panel
from akmboot.results.disclosure import clear
from akmboot.results.effects import effect_tables
from akmboot.results.folder import check_folder
from akmboot.results.gradients import find_covariates
from akmboot.results.info import describe_run, diagnose
from akmboot.results.lock import holding
from akmboot.results.publish import Outlook, Result, load_plotting, make_exhibits, possible_files, publish
from akmboot.results.tables import make_tables, sample_table
from akmboot.sample.build import select_sample
from akmboot.sample.sample import Sample

_STORED_SHARE = 0.25
"""How much of the grant the rows may take before they go to the scratch folder. The rest is for the matches."""


@contextmanager
def working_in(folders: Mapping[Path, list[str]], runtime: Runtime) -> Iterator[None]:
    """`folders` have the names of the files that may be written to them."""
    with ExitStack() as stack:
        # The threads are spent on blocks of draws. One BLAS thread also keeps every sum in the same order.
        stack.enter_context(threadpool_limits(1, "blas"))
        stack.enter_context(reporting_compiles(runtime.display.note))
        for folder, names in folders.items():
            stack.enter_context(holding(folder, runtime.display.note))
            check_folder(folder, names)
        yield


@contextmanager
def equipped(compute: Compute, runtime: Runtime) -> Iterator[None]:
    """Gives the runtime its checkpoints and its Dask workers."""
    with ExitStack() as stack:
        if compute.checkpoint is not None:
            only_aim = not runtime.reaches("results")
            runtime.checkpoints = Checkpoints(Path(compute.checkpoint), runtime.display.warning, required=only_aim)
        if compute.scheduler is not None and runtime.reaches("covariance" if compute.scratch is None else "sample"):
            runtime.workers = stack.enter_context(connected(compute, runtime.display))
        yield


def open_store(compute: Compute, runtime: Runtime) -> Store:
    return Store() if compute.scratch is None else Store(Scratch(Path(compute.scratch)), _STORED_SHARE * runtime.memory)


@contextmanager
def storing(compute: Compute, runtime: Runtime) -> Iterator[None]:
    """Gives the runtime its store for the rows. Dask's workers get to read those that are in the scratch folder."""
    store = runtime.store = open_store(compute, runtime)
    with ExitStack() as stack:
        if store.scratch and runtime.workers:
            stack.enter_context(store.scratch.named())
            store.workers = runtime.workers
        yield


def _prepare(config: Config, data: Any, runtime: Runtime) -> tuple[Sample, Outlook]:
    for warning in ignored_keys(config):
        runtime.warn(warning)
    with runtime.stage("read"):
        read = [load_panel(config, data, runtime)]
    with runtime.stage("sample"):
        sample = select_sample(read.pop(), config, runtime, numbered=config.output.effects is not None)
        check_inference(sample, config)
        memory = check_memory(sample, config, runtime)
        cleared = clear(sample, find_rows(sample, config, runtime), config, runtime)
        return sample, Outlook(memory, cleared, find_covariates(sample, config, cleared))


def check_pipeline(config: Config, runtime: Runtime) -> tuple[pl.DataFrame, int]:
    with working_in(possible_files(config), runtime), storing(config.compute, runtime):
        sample, outlook = _prepare(config, None, runtime)
    return sample_table(sample, config), outlook.memory


def run_pipeline(config: Config, data: Any, runtime: Runtime) -> Result:
    """Raises Stopped if `runtime.until` is an earlier stage than the last."""
    with (
        working_in(possible_files(config), runtime),
        equipped(config.compute, runtime),
        storing(config.compute, runtime),
    ):
        return _run(config, data, runtime)


def correct_fit(
    sample: Sample, fit: Fit, config: Config, runtime: Runtime
) -> tuple[Leverages | None, Covariance, Corrected, Correction]:
    """Returns the last round's results and settings. It has more draws than the config if `precision` needed them."""
    if config.correction.exact and runtime.reaches("covariance"):
        fit = solving_directly(fit)
        announce_exact_cost(fit.regression, config, runtime)
    wanted: Correction | None = config.correction
    while wanted is not None:
        correction = wanted
        with runtime.stage("covariance"):
            leverages = estimate_leverages(sample, fit.regression, config.errors, correction, runtime)
            covariance = estimate_covariance(sample, fit, leverages, config.errors, runtime)
            leverages = leverages if config.inference else None  # They are large.
        with runtime.stage("correction"):
            corrected = correct(sample, fit, covariance, config, correction, runtime)
        wanted = more_draws(corrected, correction, runtime)
    return leverages, covariance, corrected, correction


def _run(config: Config, data: Any, runtime: Runtime) -> Result:
    sample, outlook = runtime.both(lambda: _prepare(config, data, runtime), lambda: load_plotting(config))[0]
    with runtime.stage("fit"):
        fit = fit_model(sample, config.controls, runtime)
        pooling = check_pooling(sample, fit, config, runtime)

    leverages, covariance, corrected, correction = correct_fit(sample, fit, config, runtime)
    inferred = None
    if config.inference:
        with runtime.stage("inference"):
            inferred = infer(sample, fit, pooling, leverages, covariance, corrected, config, correction, runtime)

    with runtime.stage("results"):
        tables = make_tables(sample, fit, corrected, inferred, outlook.cleared, config, runtime)
        exhibits = make_exhibits(tables, outlook.covariates, config, runtime)
        effects = effect_tables(sample, fit, config, correction, runtime) if config.output.effects else {}
    if (scratch := runtime.store.scratch) and scratch.written:
        runtime.display.note(f"In all, {scratch.written / 1e9:,.2f} GB of rows went to {scratch.folder}")
    diagnostics = {
        "draws": corrected.draws,
        **diagnose(sample, fit, covariance, pooling, config.disclosure),
        "inference": inferred and inferred.diagnostics,
        "expected_memory_mb": round(outlook.memory / 1e6),
        "suppressed": outlook.cleared.suppressed,
    }
    return publish(exhibits, effects, describe_run(config, sample, diagnostics, runtime), config)
