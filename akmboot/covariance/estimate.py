"""The stage's entry point: V̂ for the fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.factors import Residuals, estimate_factors
from akmboot.covariance.leave_out import MAX_BLOCK, Leverages
from akmboot.covariance.residuals import leave_out_residuals
from akmboot.covariance.stayers import Stayers, add_shared, estimate_stayers, stayers_fall_back
from akmboot.covariance.terms import Factors, Terms, signed_terms
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import segment_sums, segment_totals, spread, subtract_from
from akmboot.model.fit import Fit
from akmboot.runtime.parts import Computed
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.sample.sizes import Need, Sizes
from akmboot.solver.design import demean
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
    diagnostics: dict[str, Any]
    stayers: Stayers | None
    """It is set if matches are left out and the sample has stayers."""
    leverage_error: Floats
    """As `Leverages.relative_errors` gives it. It is empty if no leverage was simulated."""
    factors: Factors | None
    """They are stored only if they were asked for."""


@dataclass(frozen=True)
class Estimated:
    """Holds one model as far as it is estimated before the draws."""

    spec: Model
    sample: Sample
    fit: Fit
    covariance: Covariance
    leverages: Leverages | None = None
    """They are kept only for inference."""


def centered_outcome(sample: Sample, outcomes: Sequence[Floats], center: str, unit: str) -> Sequence[Floats]:
    """Returns ỹ by shard, like the outcomes."""

    def within_workers(shard: Shard, outcome: Floats) -> Floats:
        demean(shard.worker_start, shard.weight, centered := outcome.copy())
        return centered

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

    if unit == "worker":
        return Computed(within_workers, sample.shards, outcomes)
    if center == "kss" and unit == "match":
        mean = np.divide(*np.asarray(sum(sample.map(scaled_sums))))
        return Computed(as_in_kss, sample.shards, outcomes)
    mean = 0.0 if center == "none" else sample.mean(lambda shard: shard.own_rows(outcomes))
    return Computed(lambda outcome: outcome - mean, outcomes)


def estimate_covariance(
    sample: Sample, fit: Fit, leverages: Leverages | None, errors: Errors, work: Work, *, keep: bool = False
) -> Covariance:
    """Returns V̂, the estimated covariance of the errors, as the signed terms from which the bootstrap draws.

    To `keep` its factors costs memory. They are needed to link it to another model's, and for some standard errors.
    """
    depends_on = sample.with_columns(()).content, sample.unit, fit, leverages, errors, keep
    return work.kept("covariance", depends_on, lambda: _estimate(sample, fit, leverages, errors, keep, work))


def _estimate(
    sample: Sample, fit: Fit, leverages: Leverages | None, errors: Errors, keep: bool, work: Work
) -> Covariance:
    clusters = find_clusters(sample, errors, work.messages)
    diagnostics: dict[str, Any] = {"cluster": clusters.unit, "clusters": clusters.count}
    diagnostics |= {"fallback_share": clusters.fallback, "leverages": leverages and leverages.diagnostics}
    outcome = fit.explained_outcomes(sample)
    residuals = Residuals(
        Computed(lambda shard: shard.weight, sample.shards),
        sample.n_rows,
        fit.degrees_of_freedom,
        clusters.count,
        residual=Computed(fit.residual, sample.shards),
        centered_outcome=lambda: centered_outcome(sample, outcome, errors.center, clusters.unit),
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
    # Within a match u differs from e by a constant, unless a further effect changes. Then only u is free of its fit.
    within = factors.right if sample.further else residuals.residual
    stayers = (
        estimate_stayers(sample, factors, within, errors.like_movers) if stayers_fall_back(sample, errors) else None
    )
    terms = add_shared(terms, fit.regression.design, sample.layout.n_movers, stayers, len(terms.term))
    leverage_error = leverages.relative_errors() if leverages else np.empty(0)
    return Covariance(terms, covers_workers, diagnostics, stayers, leverage_error, factors if keep else None)


def memory_for_covariance(size: Sizes, sample: Sample, subject: Subject, correction: Correction) -> Need:
    """Returns the bytes of the leverages' sums and the residuals by cell; and of the terms that stay."""
    needed = size.cells * 35 + correction.exact * 32 * min(size.firms, MAX_NODES) ** 2
    if subject.model.errors.kind.leaves_out:
        cluster = sample.cells.cluster_of(sample.unit)[: size.active_cells]
        cells = np.bincount(cluster + 1)[1:]
        blocks = float(np.sum(cells * (cells + 1.0), where=(cells > 1) & (cells <= MAX_BLOCK)))
        means = size.active_workers * 128 * size.threads if blocks else 0
        needed += int((size.threads + 2) * (size.active_cells * 20 + blocks * 4) + means + size.solves)
    return Need(
        needed,
        kept=size.cells * 20
        + size.active_cells * 8
        + bool(subject.inference) * (size.cells * 12 + size.active_cells * 32),
    )
