"""The stage's entry points: its checks before the fit, and its work on the earlier stages' results."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from akmboot.config.inference import Inference
from akmboot.config.schema import Config, Correction, JobErrors
from akmboot.correction.estimates import Corrected
from akmboot.covariance.estimate import Covariance, centered_outcome
from akmboot.covariance.leave_out import Leverages
from akmboot.errors import ConfigError, DataError
from akmboot.execution.runtime import Runtime
from akmboot.inference.cluster_means import ClusterMeans
from akmboot.inference.equality import equality_statistic, split_by_group
from akmboot.inference.intervals import Intervals, find_intervals
from akmboot.inference.projections import Covariates, project
from akmboot.model.columns import Draws
from akmboot.model.f_tests import FTest, compare_movers
from akmboot.model.fit import Fit
from akmboot.moments.maps import Maps
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes

Row = dict[str, Any]


@dataclass(frozen=True)
class Inferred:
    intervals: dict[str, Intervals]
    """By the name of the table."""
    projections: list[Row]
    tests: list[Row]
    diagnostics: dict[str, Any]


def check_inference(sample: Sample, config: Config) -> None:
    """Before the fit, so that a mistake costs no time."""
    if (options := config.inference) is None:
        return
    if sample.unit not in ("observation", "match"):
        remedy = "Change errors.cluster."
        if isinstance(config.errors, JobErrors):
            remedy = "This model's identifiers split a job into several. Run it without inference, or by observation."
        raise ConfigError("inference needs clusters that are single rows or matches.", remedy)
    if options.variances == "split_sample" and (np.diff(sample.worker_start) != 2).any():
        raise DataError(
            "inference.variances: split_sample is for panels in which each worker has two rows.",
            "Keep two periods with data.where, or use smoothed.",
        )
    for name, projection in options.projections.items():
        Covariates(name, projection, sample)
    for column in options.equal_firm_effects:
        split_by_group(sample, column)


def _projections(maps: Maps, fit: Fit, covariance: Covariance, options: Inference) -> list[Row]:
    rows = []
    for name, projection in options.projections.items():
        covariates = Covariates(name, projection, maps.sample)
        coefficients, variances = project(covariates, maps.effect(projection.effect), fit, covariance.terms)
        found = Intervals.normal(coefficients, variances, options.level)
        for place, term in enumerate(covariates.terms):
            values = {"coefficient": coefficients[place]} | {title: each[place] for title, each in vars(found).items()}
            values["p_value"] = 2 * NormalDist().cdf(-abs(coefficients[place] / found.se[place]))
            rows.append(
                {"projection": name, "effect": projection.effect, "term": term, **values, "rows": covariates.rows}
            )
    return rows


def _tests(
    sample: Sample, fit: Fit, pooling: FTest | None, config: Config, options: Inference, draws: Draws, runtime: Runtime
) -> list[Row]:
    rows = []
    for column in options.equal_firm_effects:
        split = split_by_group(sample, column)
        statistic = equality_statistic(split, fit.net_outcome(sample), config, draws, runtime)
        rows.append(
            {"test": "equal_firm_effects", "by": column, "statistic": statistic, "restrictions": split.restrictions}
        )
        rows[-1] |= {"p_value": NormalDist().cdf(-statistic)}
    if options.f_tests:
        found = {"pooled_firms": pooling, "movers_and_stayers": compare_movers(sample, fit, config.controls, runtime)}
        rows += [{"test": name, **vars(test)} for name, test in found.items() if test]
    return rows


def infer(
    sample: Sample,
    fit: Fit,
    pooling: FTest | None,
    leverages: Leverages | None,
    covariance: Covariance,
    corrected: Corrected,
    config: Config,
    correction: Correction,
    runtime: Runtime,
) -> Inferred:
    """Returns the standard errors, intervals, projections and tests that `config.inference` asks for."""
    options = config.inference
    assert options is not None and leverages is not None
    draws = Draws(None if correction.exact else options.draws, correction.seed)

    def compute() -> Inferred:
        clusters = ClusterMeans.of(
            sample,
            fit,
            leverages,
            sample.own_rows(centered_outcome(sample, fit.net_outcomes, config.errors.center, sample.unit)),
        )
        intervals, diagnostics = find_intervals(sample, fit, clusters, corrected, config, draws, runtime)
        del clusters
        tests = _tests(sample, fit, pooling, config, options, draws, runtime)
        return Inferred(
            intervals, _projections(Maps(sample, config, fit), fit, covariance, options), tests, diagnostics
        )

    settings = options, config.groups, config.controls, config.errors, config.correction, correction, sample.rule
    return runtime.kept(
        "inference", (sample.content, fit, pooling, leverages, covariance, corrected, settings), compute
    )


def memory_for_inference(size: Sizes, sample: Sample, config: Config) -> Need:
    """Returns the bytes of the clusters' means and the draws for the intervals, or of the largest projection."""
    if (options := config.inference) is None:
        return Need(0)
    stayer_rows = int(sample.cells.sizes[size.active_cells :].sum())
    units = size.rows if sample.unit == "observation" else size.active_cells + stayer_rows
    needed = units * 100 + size.cells * 100 + size.threads * (sample.cells.n_workers * 200 + units * 16) + size.solves
    if config.groups and options.groups:
        needed += units * 48 + sum(
            runs * 16 + groups * 3000 * size.threads for groups, runs in map(size.groupings.__getitem__, config.groups)
        )
    columns = max((len(each.numeric) + len(each.categorical) for each in options.projections.values()), default=0)
    return Need(size.rows * 24 + max(needed, size.rows * (60 + 40 * columns)))
