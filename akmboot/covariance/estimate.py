"""The stage's entry point: V̂ for the fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.factors import Residuals, estimate_factors
from akmboot.covariance.leave_out import MAX_BLOCK, Leverages
from akmboot.covariance.residuals import leave_out_residuals, within_workers
from akmboot.covariance.stayers import (
    JobValues,
    Stayers,
    add_to_stayers,
    estimate_stayers,
    has_stayers_rule,
    own_variances,
)
from akmboot.covariance.terms import Factors, Terms, signed_terms
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import segment_sums, segment_totals, spread, subtract_from
from akmboot.model.fit import Fit
from akmboot.runtime.parts import Computed
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.sample.sizes import Need, Sizes
from akmboot.solver.inverse import MAX_NODES
from akmboot.spec.clusters import Errors
from akmboot.spec.correction import Correction
from akmboot.spec.model import Model
from akmboot.spec.subject import Subject


@dataclass(frozen=True)
class Covariance:
    terms: Terms
    covers_workers: bool
    """False if V̂ says nothing about the noise in the worker effects."""
    keeps_bias: bool
    """Whether many workers fall back with no rule for what all of their errors share, which stays in their effects."""
    diagnostics: dict[str, Any]
    stayers: Stayers | None
    """It is set if jobs are left out and the sample has stayers."""
    leverage_error: Floats
    """As `Leverages.relative_errors` gives it. It is empty if no leverage was simulated."""
    factors: Factors | None
    """They are stored only if they were asked for."""
    added: Floats | None
    """Likewise: for each of the last workers, what V̂ has in every entry of their block besides the factors."""


@dataclass(frozen=True)
class Estimated:
    """Holds one model as far as it is estimated before the draws."""

    spec: Model
    sample: Sample
    fit: Fit
    covariance: Covariance
    leverages: Leverages | None = None
    """They are kept only for inference."""


def centered_outcome(
    sample: Sample, outcomes: Sequence[Floats], center: str, unit: str, is_whole: Flags | None = None
) -> Sequence[Floats]:
    """Returns ỹ by shard, like the outcomes. A worker who `is_whole` is left out whole, and has their own mean."""

    def matches(shard: Shard) -> tuple[Ints, Floats]:
        """Returns where their rows start, and the roots of their weights."""
        start = shard.match_start
        return start, np.sqrt(segment_totals(start, shard.weight))

    def scaled_sums(shard: Shard) -> Floats:
        start, root = matches(shard)
        return np.array([np.sum(segment_sums(start, shard.weight, shard.own_rows(outcomes)) / root), len(root)])

    def as_in_kss(shard: Shard, outcome: Floats) -> Floats:
        start, root = matches(shard)
        return subtract_from(outcome, spread(mean / root, start))

    def from_the_mean(shard: Shard, outcome: Floats) -> Floats:
        assert is_whole is not None
        return within_workers(shard, outcome - mean, is_whole[shard.own_workers])

    if center == "kss" and unit == "match":
        mean = np.divide(*np.asarray(sum(sample.map(scaled_sums))))
        return Computed(as_in_kss, sample.shards, outcomes)
    mean = 0.0 if center == "none" else sample.mean(lambda shard: shard.own_rows(outcomes))
    if is_whole is None:
        return Computed(lambda outcome: outcome - mean, outcomes)
    return Computed(from_the_mean, sample.shards, outcomes)


def job_values(sample: Sample, fit: Fit, factors: Factors, center: str) -> JobValues:
    """Returns what a model gives for ĉ."""
    residual, left_out = Computed(fit.residual, sample.shards), factors.right
    if sample.fallback == "worker":
        centered = centered_outcome(sample, fit.explained_outcomes(sample), center, sample.unit)
        return JobValues(centered, left_out, left_out, left_out)
    # Within a match u differs from e by a constant, unless a further effect changes. Then only u is free of its fit.
    return JobValues(factors.left, left_out, left_out if sample.further else residual, residual)


def estimate_covariance(
    sample: Sample, fit: Fit, leverages: Leverages | None, model: Model, work: Work, *, keep: bool = False
) -> Covariance:
    """Returns V̂, the estimated covariance of the errors, as the signed terms from which the bootstrap draws.

    To `keep` its factors costs memory. They are needed to link it to another model's, and for some standard errors.
    """
    errors, period = model.errors, model.period if model.follows_lags else None
    sample = sample.with_columns([period or ""])
    depends_on = sample.content, sample.clustering, fit, leverages, errors, keep
    return work.kept("covariance", depends_on, lambda: _estimate(sample, fit, leverages, errors, period, keep, work))


def _estimate(
    sample: Sample, fit: Fit, leverages: Leverages | None, errors: Errors, period: str | None, keep: bool, work: Work
) -> Covariance:
    clusters = find_clusters(sample, errors, work.messages)
    diagnostics: dict[str, Any] = {"cluster": clusters.unit, "clusters": clusters.count}
    diagnostics |= {"fallback": sample.fallback, "fallback_share": clusters.fallback}
    diagnostics["leverages"] = leverages and leverages.diagnostics
    outcome, design = fit.explained_outcomes(sample), fit.regression.design
    residuals = Residuals(
        Computed(lambda shard: shard.weight, sample.shards),
        sample.n_rows,
        fit.degrees_of_freedom,
        clusters.count,
        residual=Computed(fit.residual, sample.shards),
        centered_outcome=lambda: centered_outcome(sample, outcome, errors.center, clusters.unit, clusters.is_whole),
        leave_out_residual=lambda: leave_out_residuals(sample, fit, cast(Leverages, leverages), work),
    )
    factors = estimate_factors(errors.kind, residuals)
    if keep:
        left = sample.frame.store.keep(factors.left)
        factors = Factors(
            left, left if factors.right is factors.left else left.store.keep(factors.right), factors.scale
        )
    covers_workers = not (errors.kind.leaves_out and clusters.unit == "worker")
    if not covers_workers:
        work.messages.warn(
            "A worker's effect cannot be estimated without the worker, so errors.cluster: worker corrects var_firm "
            "and other moments without the worker effects only. The corrected values that involve them are empty."
        )
    shards = Computed(lambda shard: (shard.own_cells, shard.cells.row_start, shard.weight), sample.shards)
    terms = signed_terms(
        factors, shards, clusters.of_cell, sample.frame.store, within_shards=clusters.unit != "cluster"
    )
    stayers, added = None, None
    if has_stayers_rule(sample, errors):
        values = job_values(sample, fit, factors, errors.center)
        stayers, added = estimate_stayers(sample, design, values, residuals.residual, errors, period)
    elif sample.fallback == "worker" and clusters.is_whole is not None:
        added = own_variances(sample, job_values(sample, fit, factors, errors.center), first_worker=0)
        added *= clusters.is_whole
    return Covariance(
        add_to_stayers(terms, design, added),
        covers_workers,
        clusters.keeps_bias,
        diagnostics,
        stayers,
        leverages.relative_errors() if leverages else np.empty(0),
        factors if keep else None,
        added if keep else None,
    )


def memory_for_covariance(size: Sizes, sample: Sample, subject: Subject, correction: Correction) -> Need:
    """Returns the bytes of the leverages' sums and the residuals by cell; and of the terms that stay."""
    needed = size.cells * 35 + correction.exact * 32 * min(size.firms, MAX_NODES) ** 2
    if subject.model.errors.kind.leaves_out:
        cluster = sample.cells.cluster_of(sample.unit)[: size.active_cells]
        cells = np.bincount(cluster + 1)[1:]
        blocks = float(np.sum(cells * (cells + 1.0), where=(cells > 1) & (cells <= MAX_BLOCK)))
        needed += int((size.threads + 2) * (size.active_cells * 20 + blocks * 4) + blocks * 8 + size.solves)
    return Need(
        needed,
        kept=size.cells * 20
        + size.active_cells * 8
        + bool(subject.inference) * (size.cells * 12 + size.active_cells * 32),
    )
