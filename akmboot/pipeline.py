"""The run, step by step."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import polars as pl
from threadpoolctl import threadpool_limits

from akmboot.checks.run import Drafts, run_checks
from akmboot.correction.correct import correct, more_draws
from akmboot.correction.cost import announce_exact_cost
from akmboot.correction.estimates import Estimates
from akmboot.covariance.estimate import Estimated, estimate_covariance
from akmboot.covariance.residuals import estimate_leverages, row_leverages
from akmboot.disclosure.suppress import suppress
from akmboot.exhibits.publish import Finished, load_plotting, make_exhibits, possible_files, publish
from akmboot.imputation.impute import Imputations, impute
from akmboot.inference.cluster_means import has_simple_clusters
from akmboot.inference.f_tests import FTest, check_pooling
from akmboot.inference.infer import Findings, Inferred, infer
from akmboot.kernels.jit import reporting_compiles
from akmboot.last_use import ends_with_draws, ends_with_fit
from akmboot.model.fit import Fit, fit_model, solving_directly
from akmboot.read.search import input_paths
from akmboot.results.effects import effect_tables
from akmboot.results.folder import are_effects, check_folder
from akmboot.results.info import describe_run, diagnose, note_pooling
from akmboot.results.lock import holding
from akmboot.runtime.checkpoints import Checkpoints
from akmboot.runtime.cluster import connected
from akmboot.runtime.parts import Store
from akmboot.runtime.runtime import Runtime
from akmboot.runtime.scratch import Scratch
from akmboot.runtime.threads import both, granting
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.spec.compute import Compute
from akmboot.spec.correction import Correction
from akmboot.spec.data import Data
from akmboot.spec.plan import InferenceJob, Plan
from akmboot.spec.resolve import make_plan
from akmboot.spec.subject import Subject
from akmboot.study import Study, prepare_study
from akmboot.tables.kind import Evidence
from akmboot.tables.reimputed import Reimputed
from akmboot.tables.release import Frames, finished, release, release_diagnostics, stacked, units_of
from akmboot.tables.sample import Steps, draft_steps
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
            inputs = input_paths(data.file_sets) if data else []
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


def _prepare(plan: Plan, data: Any, runtime: Runtime, numbered: bool = False) -> Study:
    for warning in plan.warnings:
        runtime.messages.warn(warning)
    return prepare_study(plan, data, runtime, numbered=numbered)


def _impute(study: Study, runtime: Runtime) -> Study:
    """Returns the study with a first draw of each censored outcome in place."""

    def of_model(name: str, subject: Subject) -> Imputations | None:
        return impute(study.rows[name].sample, subject.model, study.plan.n_imputations, runtime.work)

    if not (study.plan.config.data.top_coded and runtime.reaches("fit")):
        return study
    with runtime.stage("imputation"):
        imputations = {name: drawn for name, drawn in for_models(study, of_model, runtime).items() if drawn}
        return replace(study, imputations=imputations).completed(0)


def check_pipeline(plan: Plan, runtime: Runtime) -> tuple[pl.DataFrame, int]:
    """Returns the sample table, and the bytes that a run will need."""
    with working_in(possible_files(plan), plan.config.data, runtime), storing(plan.config.compute, runtime):
        study = _prepare(plan, None, runtime)
        drafts = {
            (subject.label, "sample"): draft_steps(study.rows[name].sample) for name, subject in plan.models.items()
        }
        verdicts = suppress(drafts, units_of(study.rows[plan.first.name].sample, plan.config.disclosure))
    tables = {key[0]: finished(drafts[key], verdicts[key], Steps(), plan.config.disclosure).frame for key in drafts}
    return stacked(tables), study.memory


def run_pipeline(plan: Plan, data: Any, runtime: Runtime) -> Finished:
    """Raises Stopped if `runtime.until` is an earlier stage than the last."""
    config = plan.config
    folders, files = possible_files(plan), config.data if data is None else None
    with working_in(folders, files, runtime), equipped(config.compute, runtime), storing(config.compute, runtime):
        study, fits = both(lambda: fit_study(plan, data, runtime, is_last=True), lambda: load_plotting(config))[0]
        found, inferred = estimate(study, fits, runtime, is_last=True)
        others = _other_imputations(study, runtime)
        return _publish(study, found, inferred, _check(study, found, runtime), others, runtime)


def for_models(study: Study, work: Callable[[str, Subject], T], runtime: Runtime) -> dict[str, T]:
    """Returns work(name, subject) for each model. Its messages name the model."""
    results = {}
    for name, subject in study.plan.models.items():
        with runtime.messages.about(subject.label):
            results[name] = work(name, subject)
    return results


def _fit_models(study: Study, runtime: Runtime, is_last: bool) -> dict[str, Fit]:
    def fit(name: str, subject: Subject) -> Fit:
        model = subject.model
        spends = is_last and ends_with_fit(study.plan, subject)
        found = fit_model(study.rows[name].sample, model.design, runtime.work, spends_outcome=spends)
        if _needs_drawn_controls(subject, found):
            runtime.messages.note(
                "The noise in the controls' coefficients would bias the effects' variances, so the run corrects it "
                "too, as under controls.treatment: joint. That takes several times the time and the memory."
            )
        return found

    with runtime.stage("fit"):
        return for_models(study, fit, runtime)


def _needs_drawn_controls(subject: Subject, fit: Fit) -> bool:
    return subject.model.design.adds_controls_noise and fit.noise is not None and fit.noise.matters


def fit_study(
    plan: Plan, data: Any, runtime: Runtime, *, numbered: bool = False, is_last: bool = False
) -> tuple[Study, dict[str, Fit]]:
    """Reads the data, and selects and fits each model.

    Where the controls turn out so noisy that they must be drawn, it starts again, since their levels bear on selection.
    If the run `is_last` to use these rows, it may discard them as it goes.
    """
    study = _impute(_prepare(plan, data, runtime, numbered), runtime)
    fits = _fit_models(study, runtime, is_last)
    if noisy := [name for name, subject in plan.models.items() if _needs_drawn_controls(subject, fits[name])]:
        del study, fits
        study = _impute(_prepare(make_plan(plan.config, noisy), data, runtime, numbered), runtime)
        fits = _fit_models(study, runtime, is_last)
    return study, fits


def estimate_errors(
    study: Study, fits: Mapping[str, Fit], correction: Correction, runtime: Runtime
) -> dict[str, Estimated]:
    """Returns each model with its V̂, and with its leverages if inference will need them."""

    def of_model(name: str, subject: Subject) -> Estimated:
        model, sample, fit = subject.model, study.rows[name].sample, fits[name]
        leverages = estimate_leverages(sample, fit.regression, model.errors, correction, runtime.work)
        has_intervals = subject.inference is not None and not subject.without_intervals
        keep = name in study.plan.linked or (has_intervals and not has_simple_clusters(sample, model.design))
        covariance = estimate_covariance(sample, fit, leverages, model, runtime.work, keep=keep)
        return Estimated(model, sample, fit, covariance, leverages if has_intervals else None)

    return for_models(study, of_model, runtime)


def estimate(
    study: Study,
    fits: Mapping[str, Fit],
    runtime: Runtime,
    *,
    is_last: bool = False,
    jobs: Sequence[InferenceJob] | None = None,
) -> tuple[Findings, dict[str | None, Inferred]]:
    """Corrects each model's moments and the relations between them, and does the plan's inference or these `jobs`."""
    plan, work = study.plan, runtime.work

    def test_pooling(name: str, subject: Subject) -> FTest | None:
        return check_pooling(study.rows[name].sample, fits[name], subject.model.design, work)

    with granting(runtime.threads), runtime.messages.gathered():
        pooling = for_models(study, test_pooling, runtime)
    if plan.config.correction.exact and runtime.reaches("covariance"):
        fits = {name: solving_directly(fit) for name, fit in fits.items()}
        for name, subject in plan.models.items():
            announce_exact_cost(fits[name].regression, subject.model.errors, work)
    wanted: Correction | None = plan.config.correction
    while wanted is not None:
        correction = wanted
        with runtime.stage("covariance"):
            models = estimate_errors(study, fits, correction, runtime)
        with runtime.stage("correction"):
            corrected = correct(
                plan.families, models, study.union, correction, work, spends_wages=is_last and ends_with_draws(plan)
            )
        wanted = more_draws(models, corrected, correction, runtime.messages)
    found = Findings(models, study.union, pooling, corrected, study.sides, correction)
    if not (jobs := plan.inference_jobs if jobs is None else jobs):
        return found, {}
    with runtime.stage("inference"):
        return found, infer(jobs, {subject.name: subject.label for subject in plan.subjects}, found, work)


def _evidence(
    study: Study, found: Findings, inferred: Mapping[str | None, Inferred], checks: Mapping[str, Drafts], work: Work
) -> list[Evidence]:
    def evidence_on(subject: Subject) -> Evidence:
        rows, its, own_checks = study.rows[subject.name], inferred.get(subject.name), checks.get(subject.name or "", {})
        unselected = study.unselected.get(subject.name or "")
        return Evidence(
            subject, study.plan, rows.sample, unselected, found, its, own_checks, study.gaps, rows.covariates, work
        )

    return list(map(evidence_on, study.plan.subjects))


def _other_imputations(study: Study, runtime: Runtime) -> list[Reimputed]:
    """Estimates everything again under each further imputation, with the same draws for the bias."""

    def under(place: int) -> Reimputed:
        quiet, completed = Runtime.silent(runtime.threads), study.completed(place)
        found, inferred = estimate(completed, _fit_models(completed, quiet, is_last=False), quiet, jobs=jobs)
        runtime.messages.display.advanced(place, study.plan.n_imputations - 1)
        return Reimputed.of(_evidence(completed, found, inferred, {}, quiet.work))

    if not (study.imputations and study.plan.n_imputations > 1 and runtime.reaches("results")):
        return []
    jobs = [job.for_estimates() for job in study.plan.inference_jobs]
    jobs *= any(job.makes_estimates for job in jobs)
    with runtime.stage("imputations"):
        return list(map(under, range(1, study.plan.n_imputations)))


def _check(study: Study, found: Findings, runtime: Runtime) -> dict[str, Drafts]:
    """Returns each model's tables of checks."""

    def rerun(plan: Plan, table: pl.DataFrame) -> tuple[Sample, dict[str, Estimates]]:
        quiet = Runtime.silent(runtime.threads)
        again = estimate(*fit_study(plan, table, quiet), quiet)[0]
        ((name, model),) = again.models.items()
        return model.sample, again.corrected[name].tables

    def of_model(name: str, subject: Subject) -> Drafts:
        if subject.checks is None:
            return {}
        model, whole = found.models[name], found.corrected[name].whole
        return run_checks(model, subject, whole, found.correction, rerun, runtime.work)

    if study.plan.config.checks is None or not runtime.reaches("results"):
        return {}
    with runtime.stage("checks"):
        return for_models(study, of_model, runtime)


def _publish(
    study: Study,
    found: Findings,
    inferred: Mapping[str | None, Inferred],
    checks: Mapping[str, Drafts],
    others: Sequence[Reimputed],
    runtime: Runtime,
) -> Finished:
    plan, messages = study.plan, runtime.messages

    def effects_of(name: str, _: Subject) -> Frames:
        model = found.models[name]
        leverage = row_leverages(model.sample, model.fit.regression, found.correction, runtime.work)
        return effect_tables(model, inferred.get(name), leverage, [other.effects[name] for other in others])

    def describe(name: str, subject: Subject) -> dict[str, Any]:
        model = found.models[name]
        shown = release_diagnostics(
            diagnose(model, found.pooling[name], inferred.get(name)), model.sample, subject.disclosure
        )
        note_pooling(shown["pooling_test"], messages)
        return shown | {"draws": found.corrected[name].draws, "suppressed": released.suppressed[name]}

    with runtime.stage("results"):
        subjects = _evidence(study, found, inferred, checks, runtime.work)
        released = release(subjects, others)
        exhibits = make_exhibits(subjects, released)
        effects = for_models(study, effects_of, runtime) if plan.first.needs_effects else {}
        diagnostics = for_models(study, describe, runtime)
    if (scratch := runtime.memory.store.scratch) and scratch.written:
        messages.display.note(f"In all, {scratch.written / 1e9:,.2f} GB of rows went to {scratch.folder}")
    of_the_run = {
        "draws": found.corrected[None].draws,
        "expected_memory_mb": round(study.memory / 1e6),
        "suppressed": released.suppressed.get(None, {}),
    }
    samples = {name: model.sample for name, model in found.models.items()}
    read = exhibits.tables["sample"].filter(step="read")["rows"]
    rows_read = None if read.has_nulls() else read[0]
    info = describe_run(plan, samples, diagnostics, of_the_run, rows_read, runtime)
    by_label = {plan.models[name].label: frames for name, frames in effects.items()}
    return publish(exhibits, by_label, info, study.rows[plan.first.name].sample.origin, plan)
