"""The run, step by step."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeVar

import polars as pl
from threadpoolctl import threadpool_limits

from akmboot.checks.run import Tables, run_checks
from akmboot.correction.correct import correct, more_draws
from akmboot.correction.cost import announce_exact_cost
from akmboot.correction.estimates import Corrected, Estimates
from akmboot.covariance.estimate import estimate_covariance
from akmboot.covariance.linked import Estimated
from akmboot.covariance.residuals import estimate_leverages
from akmboot.exhibits.publish import Exhibits, load_plotting, make_exhibits, possible_files, publish
from akmboot.exhibits.result import Result
from akmboot.inference.cluster_means import has_simple_clusters
from akmboot.inference.f_tests import FTest, check_pooling
from akmboot.inference.gaps import estimate_gaps
from akmboot.inference.infer import Inferred, infer, infer_across
from akmboot.kernels.jit import reporting_compiles
from akmboot.model.fit import Fit, fit_model, solving_directly
from akmboot.read.search import find_files
from akmboot.results.disclosure import rounded, rule_for
from akmboot.results.effects import effect_tables
from akmboot.results.folder import are_effects, check_folder
from akmboot.results.gradients import shown_noise
from akmboot.results.info import describe_run, diagnose
from akmboot.results.lock import holding
from akmboot.results.tables import differences_table, gaps_table, model_tables, moments_tables, sample_table, stacked
from akmboot.runtime.checkpoints import Checkpoints
from akmboot.runtime.cluster import connected
from akmboot.runtime.parts import Store
from akmboot.runtime.runtime import Runtime
from akmboot.runtime.scratch import Scratch
from akmboot.runtime.threads import both, granting
from akmboot.sample.sample import Sample
from akmboot.spec.compute import Compute
from akmboot.spec.rules import ignored_keys
from akmboot.spec.schema import ONLY_MODEL, Config, Correction, Data
from akmboot.study import Study, Subject, prepare_study
from akmboot.worker import warm_up

T = TypeVar("T")

_STORED_SHARE = 0.25
"""How much of the grant the rows may take before they go to the scratch folder. The rest is for the matches."""


@contextmanager
def working_in(folders: Mapping[Path, list[str]], data: Data | None, runtime: Runtime) -> Iterator[None]:
    """`folders` have the names of the files that may be written to them. No file of `data` may be among those."""
    with ExitStack() as stack:
        # The threads are spent on blocks of draws. One BLAS thread also keeps every sum in the same order.
        stack.enter_context(threadpool_limits(1, "blas"))
        stack.enter_context(granting(runtime.threads))
        stack.enter_context(reporting_compiles(runtime.messages.display.note))
        for folder, names in folders.items():
            stack.enter_context(holding(folder, is_private=are_effects(names)))
            inputs = find_files(data.path, data.format) if data and data.path else []
            check_folder(folder, names, inputs, runtime.messages.display.warning)
        yield


@contextmanager
def equipped(compute: Compute, runtime: Runtime) -> Iterator[None]:
    """Gives the runtime its checkpoints and its Dask workers."""
    with ExitStack() as stack:
        if compute.checkpoint is not None:
            only_aim = not runtime.reaches("results")
            runtime.work.checkpoints = Checkpoints(
                Path(compute.checkpoint), runtime.messages.display.warning, required=only_aim
            )
        if compute.scheduler is not None and runtime.reaches("covariance" if compute.scratch is None else "sample"):
            scheduler = compute.scheduler if isinstance(compute.scheduler, str) else asdict(compute.scheduler)
            runtime.work.workers = stack.enter_context(
                connected(scheduler, compute.wait_minutes, warm_up, runtime.messages.display)
            )
        yield


def open_store(compute: Compute, runtime: Runtime) -> Store:
    return (
        Store()
        if compute.scratch is None
        else Store(Scratch(Path(compute.scratch)), _STORED_SHARE * runtime.memory.granted)
    )


@contextmanager
def storing(compute: Compute, runtime: Runtime) -> Iterator[None]:
    """Gives the runtime its store for the rows. Dask's workers get to read those that are in the scratch folder."""
    store = runtime.memory.store = open_store(compute, runtime)
    with ExitStack() as stack:
        if isinstance(store.scratch, Scratch) and runtime.work.workers:
            stack.enter_context(store.scratch.named())
            store.workers = runtime.work.workers
        yield


def _prepare(config: Config, data: Any, runtime: Runtime) -> Study:
    for warning in ignored_keys(config):
        runtime.messages.warn(warning)
    return prepare_study(config, data, runtime)


def check_pipeline(config: Config, runtime: Runtime) -> tuple[pl.DataFrame, int]:
    with working_in(possible_files(config), config.data, runtime), storing(config.compute, runtime):
        study = _prepare(config, None, runtime)
    return stacked({own.label: sample_table(own.sample, config) for own in study.models.values()}), study.memory


def run_pipeline(config: Config, data: Any, runtime: Runtime) -> Result:
    """Raises Stopped if `runtime.until` is an earlier stage than the last."""
    folders, compute = possible_files(config), config.compute
    files = config.data if data is None else None
    with working_in(folders, files, runtime), equipped(compute, runtime), storing(compute, runtime):
        study = both(lambda: _prepare(config, data, runtime), lambda: load_plotting(config))[0]
        found = estimate(study, runtime)
        return _publish(study, found, _check(study, found, runtime), runtime)


@dataclass(frozen=True)
class Findings:
    """Holds all estimates. Each mapping is by the model's name."""

    models: dict[str, Estimated]
    pooling: dict[str, FTest | None]
    corrected: dict[str, Corrected]
    across: Corrected
    """The tables of the relations, if the config has `models`."""
    inferred: dict[str | None, Inferred]
    """None stands for what is across models."""
    correction: Correction
    """The last round's settings. It has more draws than the config if `precision` needed them."""


def for_models(study: Study, work: Callable[[str, Subject], T], runtime: Runtime) -> dict[str, T]:
    """Returns work(name, subject) for each model. Its messages name the model."""
    found = {}
    for name, subject in study.models.items():
        with runtime.messages.about(subject.label):
            found[name] = work(name, subject)
    return found


def fit_models(study: Study, runtime: Runtime) -> dict[str, Fit]:
    return for_models(study, lambda _, own: fit_model(own.sample, own.config.controls, runtime.work), runtime)


def estimate_errors(
    study: Study, fits: Mapping[str, Fit], correction: Correction, runtime: Runtime
) -> dict[str, Estimated]:
    """Returns each model with its V̂, and with its leverages if inference will need them."""

    def of_model(name: str, own: Subject) -> Estimated:
        sample, fit, errors = own.sample, fits[name], own.config.errors
        leverages = estimate_leverages(sample, fit.regression, errors, correction, runtime.work)
        keep = name in study.linked or (own.config.inference is not None and not has_simple_clusters(sample))
        covariance = estimate_covariance(sample, fit, leverages, errors, runtime.work, keep=keep)
        return Estimated(own.config, sample, fit, covariance, leverages if own.config.inference else None)

    return for_models(study, of_model, runtime)


def estimate(study: Study, runtime: Runtime) -> Findings:
    """Fits each model, and corrects the moments of each and the relations between them."""
    config = study.config
    with runtime.stage("fit"):
        fits = fit_models(study, runtime)
        pooling = for_models(
            study, lambda name, own: check_pooling(own.sample, fits[name], own.config, runtime.work), runtime
        )
    if config.correction.exact and runtime.reaches("covariance"):
        fits = {name: solving_directly(fit) for name, fit in fits.items()}
        for name, subject in study.models.items():
            announce_exact_cost(fits[name].regression, subject.config, runtime.work)
    wanted: Correction | None = config.correction
    while wanted is not None:
        correction = wanted
        with runtime.stage("covariance"):
            models = estimate_errors(study, fits, correction, runtime)
        with runtime.stage("correction"):
            corrected, across = correct(models, study.union, config, correction, runtime.work)
        wanted = more_draws(corrected.values(), correction, runtime.messages)
    found = Findings(models, pooling, corrected, across, {}, correction)
    if config.inference:
        with runtime.stage("inference"):
            found.inferred.update(_infer(study, found, runtime))
    return found


def _infer(study: Study, found: Findings, runtime: Runtime) -> Iterator[tuple[str | None, Inferred]]:
    models, corrected, correction = found.models, found.corrected, found.correction

    def of_model(name: str, own: Subject) -> Inferred:
        return infer(models[name], found.pooling[name], corrected[name], own.sides, correction, runtime.work)

    yield from (by_model := for_models(study, of_model, runtime)).items()
    if study.union and study.across:
        weak, sides = (
            [name for name, own in by_model.items() if own.diagnostics["weakly_identified"]],
            study.across.sides,
        )
        yield None, infer_across(models, study.union, corrected, found.across, weak, sides, correction, runtime.work)


def _check(study: Study, found: Findings, runtime: Runtime) -> dict[str, Tables]:
    """Returns each model's tables of checks."""

    def rerun(config: Config, table: pl.DataFrame) -> tuple[Sample, dict[str, Estimates]]:
        quiet = Runtime.silent(runtime.threads)
        again = estimate(prepare_study(config, table, quiet), quiet)
        return again.models[ONLY_MODEL].sample, again.corrected[ONLY_MODEL].tables

    def of_model(name: str, own: Subject) -> Tables:
        model, whole, passes = found.models[name], found.corrected[name].whole, rule_for(own.sample, own.config)
        return run_checks(model, whole, found.correction, rerun, passes, runtime.work)

    if study.config.checks is None or not runtime.reaches("results"):
        return {}
    with runtime.stage("checks"):
        return for_models(study, of_model, runtime)


def _publish(study: Study, found: Findings, checks: Mapping[str, Tables], runtime: Runtime) -> Result:
    config = study.config

    def exhibits_of(tables: dict[str, pl.DataFrame], own: Subject, inferred: Inferred | None) -> Exhibits:
        noise = shown_noise(inferred.gradients if inferred else {}, own.config, own.cleared)
        return make_exhibits(tables, own.covariates, noise, own.config, runtime.messages)

    def exhibit(name: str, own: Subject) -> Exhibits:
        inferred = found.inferred.get(name)
        tables = model_tables(found.models[name], found.corrected[name], inferred, own.cleared, runtime.work)
        tables |= {title: rounded(table, config.disclosure) for title, table in checks.get(name, {}).items()}
        return exhibits_of(tables, own, inferred)

    def describe(name: str, own: Subject) -> dict[str, Any]:
        inferred = found.inferred.get(name)
        return diagnose(
            found.models[name], found.pooling[name], found.across.draws, inferred, study.memory, own.cleared
        )

    def effects_of(name: str, own: Subject) -> dict[str, pl.DataFrame]:
        return effect_tables(found.models[name], found.inferred.get(name), found.correction, runtime.work)

    with runtime.stage("results"):
        exhibits, shared = for_models(study, exhibit, runtime), None
        if (across := study.across) and study.union:
            inferred = found.inferred.get(None)
            shown = {own.label: (exhibits[name].tables, own.cleared) for name, own in study.models.items()}
            tables = moments_tables(
                across.sample, found.models, found.across, inferred, across.cleared, config, runtime.messages
            )
            tables |= differences_table(inferred, shown | {None: (tables, across.cleared)}, config)
            tables |= gaps_table(estimate_gaps(study.gaps, found.models, study.union, config), config, runtime.messages)
            shared = exhibits_of(tables, across, inferred)
        effects = for_models(study, effects_of, runtime) if config.needs_effects else {}
    if (scratch := runtime.memory.store.scratch) and scratch.written:
        runtime.messages.display.note(f"In all, {scratch.written / 1e9:,.2f} GB of rows went to {scratch.folder}")
    suppressed = study.across.cleared.suppressed if study.across else {}
    info = describe_run(config, found.models, for_models(study, describe, runtime), suppressed, runtime)
    return publish(exhibits, shared, effects, info, next(iter(study.models.values())).sample.origin, config)
