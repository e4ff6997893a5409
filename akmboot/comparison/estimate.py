"""The entry point: another estimator's values of the effects' moments, on a model that is fitted."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from akmboot.comparison.borovickova_shimer import as_akm, type_moments_of
from akmboot.comparison.classes import between_classes, class_effects, within_classes
from akmboot.comparison.jobs import Jobs, jobs_before_selection, jobs_in_sample
from akmboot.comparison.traces import kss_projection, mackinnon_smith
from akmboot.covariance.estimate import Estimated
from akmboot.errors import ConfigError, DataError
from akmboot.kernels.jit import Flags, Floats, Longs
from akmboot.kernels.segments import take
from akmboot.moments.evaluate import evaluate
from akmboot.moments.maps import Maps
from akmboot.moments.relations import arrange_tables
from akmboot.panel.panel import Panel
from akmboot.runtime.threads import both
from akmboot.runtime.work import Work
from akmboot.spec.classes import ALL_ROWS, BY_CLASSES
from akmboot.spec.clusters import JobErrors
from akmboot.spec.correction import Correction
from akmboot.spec.tables import headline_table

TRACES = {"kss_projection": kss_projection, "mackinnon_smith": mackinnon_smith}


OF_CLASSES = ("var_y", "var_firm", "cov_worker_firm", "share_firm", "share_sorting")
"""The moments that the estimators by classes give."""


class Compared(NamedTuple):
    values: Floats
    """The effects' variances, covariances and correlations, with NaN for any that does not exist."""
    rows: Flags
    """Those of the sample that they describe."""


def _check_jobs(model: Estimated) -> None:
    if model.spec.splits_jobs or (isinstance(model.spec.errors, JobErrors) and model.sample.unit == "cluster"):
        raise ConfigError(
            "It needs each job to be one match, and this model has other identifiers than data.worker and data.firm.",
            "Read it from a model that has those.",
        )


def _by_types(model: Estimated) -> Compared:
    _check_jobs(model)
    rows = model.sample.all_rows
    types, described = type_moments_of(rows, model.fit.net_outcome(rows))
    correlation = types[2] / np.sqrt(types[0] * types[1]) if types[:2].min() > 0 else np.nan
    return Compared(np.append(as_akm(types), correlation), described)


def compare_estimator(name: str, model: Estimated, correction: Correction, work: Work) -> Compared:
    if name not in TRACES:
        return _by_types(model)
    sample, table = model.sample, headline_table(model.sample.effects)
    whole = arrange_tables([table], Maps(sample, model.spec, model.fit), work.messages)[table.name]
    biases = TRACES[name](whole, model.fit, model.covariance.terms, correction, work)
    (values,) = evaluate(table, whole.plugin, dict(zip(whole.simulated, biases, strict=True)))
    if not model.covariance.covers_workers:
        values[[table.rests_on(moment, "worker") for moment in table.reported]] = np.nan
    return Compared(values, np.ones(sample.n_rows, np.bool_))


class Estimate(NamedTuple):
    """Holds one estimator's lines of the table."""

    values: dict[str, float]
    """By moment, with NaN for any that does not exist."""
    input_row: Longs | None = None
    """The rows that it describes, and those that identify it. They are known only if the sample's rows are numbered."""
    identifying: Longs | None = None
    counts: tuple[int, int, int] | None = None
    """The rows, workers and firms. It is None if the estimator does not apply."""


def _on_the_fit(name: str, model: Estimated, correction: Correction, work: Work) -> Estimate:
    (values, described), sample = compare_estimator(name, model, correction, work), model.sample
    units = (codes[described] for codes in (sample.all_rows.row_worker(), sample.all_rows.row_firm()))
    workers, firms = (int(np.count_nonzero(np.bincount(codes))) for codes in units)
    rows = None if sample.input_rows is None else sample.input_row[described]
    by_moment = dict(zip(headline_table(sample.effects).reported, values, strict=True))
    return Estimate(by_moment, rows, rows, (int(described.sum()), workers, firms))


def _by_classes(name: str, jobs: Jobs, effects: Floats) -> Estimate:
    moments, n_rows = np.array(between_classes(jobs, effects)), len(jobs.job)
    if name == "cre":
        moments += within_classes(jobs, effects)
    var_firm, covariance = moments * n_rows / (n_rows - 1)
    values = jobs.variance, var_firm, covariance, var_firm / jobs.variance, 2 * covariance / jobs.variance
    counts = n_rows, len(jobs.start) - 1, int(np.count_nonzero(np.bincount(jobs.firm)))
    movers = None if jobs.input_row is None else jobs.input_row[take(jobs.is_movers, jobs.job)]
    return Estimate(dict(zip(OF_CLASSES, values, strict=True)), jobs.input_row, movers, counts)


def compare_estimators(
    names: Sequence[str], model: Estimated, unselected: Panel | None, correction: Correction, work: Work
) -> dict[str, Estimate]:
    """Returns each estimator's values, which are empty with a warning if it does not apply to this model.

    Those by classes come twice: for the estimation sample, and for the `unselected` rows.
    """

    def attempt(name: str, moments: Sequence[str], estimate: Callable[[], Estimate]) -> Estimate:
        try:
            return estimate()
        except (ConfigError, DataError) as error:
            work.messages.warn(f"In comparisons, {name} is empty. {error}")
            return Estimate(dict.fromkeys(moments, np.nan))

    def with_classes(ending: str) -> dict[str, Estimate]:
        @cache
        def grouped() -> tuple[Jobs, Floats]:
            _check_jobs(model)
            if ending and model.spec.top_coding:
                raise ConfigError("Top-coded wages are imputed in the estimation sample only.", "Read the other lines.")
            jobs = jobs_before_selection(model, unselected) if ending and unselected else jobs_in_sample(model)
            return jobs, class_effects(jobs)

        def of_name(name: str) -> Estimate:
            return attempt(name + ending, OF_CLASSES, lambda: _by_classes(name, *grouped()))

        return {name + ending: of_name(name) for name in names if name in BY_CLASSES}

    headline, compared = headline_table(model.sample.effects).reported, {}
    for name in (name for name in names if name not in BY_CLASSES):
        compared[name] = attempt(name, headline, partial(_on_the_fit, name, model, correction, work))
    in_sample, before = both(partial(with_classes, ""), partial(with_classes, ALL_ROWS))
    return compared | in_sample | before
