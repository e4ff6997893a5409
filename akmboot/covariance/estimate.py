"""The stage's entry point: V̂ for the fitted model."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from akmboot.config.schema import Errors
from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.estimators import Residuals, estimate_factors
from akmboot.covariance.leave_out import Leverages
from akmboot.covariance.residuals import leave_out_residuals
from akmboot.covariance.terms import Terms, signed_terms
from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import segment_sums, segment_totals, spread, subtract_from
from akmboot.model.design import demean
from akmboot.model.fit import Fit
from akmboot.sample.build import Sample


@dataclass(frozen=True)
class Covariance:
    terms: Terms
    covers_workers: bool
    """False if V̂ says nothing about the noise in the worker effects."""
    diagnostics: dict[str, Any]


def centered_outcome(sample: Sample, outcome: Floats, center: str, unit: str) -> tuple[Floats, float]:
    """Returns ỹ as values less a constant, which saves a copy of the outcome under the default centring."""
    if unit == "worker":
        demean(sample.worker_start, sample.weight, centered := outcome.copy())
        return centered, 0.0
    if center == "none":
        return outcome, 0.0
    if center == "kss" and unit == "match":
        cells = sample.cells
        start = cells.row_start[np.r_[cells.opens_match, True]]
        root = np.sqrt(segment_totals(start, sample.weight))
        shift = spread(np.mean(segment_sums(start, sample.weight, outcome) / root) / root, start)
        return subtract_from(outcome, shift), 0.0
    return outcome, float(np.einsum("i,i", sample.weight, outcome) / sample.weight.sum())


def estimate_covariance(
    sample: Sample, fit: Fit, leverages: Leverages | None, errors: Errors, runtime: Runtime
) -> Covariance:
    """Returns V̂, the estimated covariance of the errors, as the signed terms from which the bootstrap draws."""
    depends_on = sample.with_columns(()).content, sample.unit, fit, leverages, errors
    return runtime.kept("covariance", depends_on, lambda: _estimate(sample, fit, leverages, errors, runtime))


def _estimate(sample: Sample, fit: Fit, leverages: Leverages | None, errors: Errors, runtime: Runtime) -> Covariance:
    clusters = find_clusters(sample, errors, runtime)
    diagnostics: dict[str, Any] = {"cluster": clusters.unit, "clusters": clusters.count}
    diagnostics |= {"fallback_share": clusters.fallback, "leverages": leverages and leverages.diagnostics}
    outcome = sample.outcome if fit.regression.joint else fit.net_outcome
    residuals = Residuals(
        sample.weight,
        fit.degrees_of_freedom,
        clusters.count,
        residual=lambda: fit.residual(sample),
        centered_outcome=lambda: centered_outcome(sample, outcome, errors.center, clusters.unit),
        leave_out_residual=lambda: leave_out_residuals(sample, fit, cast(Leverages, leverages), runtime),
    )
    factors = estimate_factors(errors.estimator, residuals)
    covers_workers = not (errors.needs.leverages and clusters.unit == "worker")
    if not covers_workers:
        runtime.warn(
            "A worker's effect cannot be estimated without the worker, so errors.cluster: worker corrects var_firm "
            "and other moments without the worker effects only. The corrected values that involve them are empty."
        )
    terms = signed_terms(factors, sample.cells.row_start, sample.weight, clusters.of_cell)
    return Covariance(terms, covers_workers, diagnostics)
