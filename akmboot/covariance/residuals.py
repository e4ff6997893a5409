"""The AKM model's leave-out residuals by row: the workers' part of M in closed form, and the rest from `leave_out`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.hat import EffectsHat
from akmboot.covariance.leave_out import (
    NEVER_OUT,
    ROW_BY_ROW,
    Hat,
    Leverages,
    Omissions,
    draws_needed,
    find_leverages,
    leave_out,
)
from akmboot.covariance.projection import SmallClusters, estimate_slack
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import by_segments, count_up, segment_sums, spread, subtract_from
from akmboot.model.fit import Fit
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Computed
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.solver.design import CellDesign, demean
from akmboot.solver.regression import Regression
from akmboot.spec.clusters import Errors
from akmboot.spec.correction import FIRST_DRAWS, Correction


def _room(design: CellDesign) -> Floats:
    """Q's diagonal."""
    room = np.empty(design.n_cells)
    by_segments(lambda first, end: _find_room(design.start[first : end + 1], design.weight, room), design.start)
    return room


def _omissions(sample: Sample, regression: Regression, errors: Errors) -> Omissions:
    clusters = find_clusters(sample, errors, Messages.silent())
    design, n_active, cluster = regression.design, regression.active.n_cells, clusters.of_cell
    if clusters.is_whole is not None:
        # M_cc is singular along the worker's constant. Keeping one cell in gives a generalized inverse.
        cluster = cluster.copy()
        cluster[design.start[1:][clusters.is_whole] - 1] = NEVER_OUT
    share = np.ones(n_active)
    if (by_row := cluster[:n_active] == ROW_BY_ROW).any():
        heaviest = sample.by_cell(lambda own: np.maximum.reduceat(own.weight, own.cells.row_start[:-1]))[:n_active]
        share[by_row] = (heaviest / design.weight[:n_active])[by_row]
    return Omissions(cluster, design.weight, _room(design), share)


def estimate_leverages(
    sample: Sample, regression: Regression, errors: Errors, correction: Correction, work: Work
) -> Leverages | None:
    """Returns the leverages of the errors' clusters, which serve every outcome; or None if the estimator needs none."""
    if not errors.kind.leaves_out:
        return None
    draws = correction.method, correction.leverage_draws, correction.seed
    depends_on = sample.layout, sample.weights, sample.clustering, regression, errors.kind.is_clustered, draws

    def compute() -> Leverages:
        return find_leverages(_omissions(sample, regression, errors), EffectsHat(regression, work), correction)

    return work.shared("leverages", depends_on, lambda: work.kept("leverages", depends_on, compute))


def row_leverages(sample: Sample, regression: Regression, correction: Correction, work: Work) -> Floats:
    """P's diagonal, whatever the estimator of the errors."""
    hat, room, n_active = EffectsHat(regression, work), _room(regression.design), regression.active.n_cells
    by_cell = 1.0 - room
    if correction.exact:
        by_cell[:n_active] += replace(hat, checks=False).leverages(count_up(n_active), room)
    else:
        no_blocks = SmallClusters(count_up(0), count_up(1))
        every_cell = partial(draws_needed, np.ones(n_active, np.bool_), no_blocks, regression.design.weight)
        draws, needed = (correction.leverage_draws, None) if correction.leverage_draws else (FIRST_DRAWS, every_cell)
        slack = estimate_slack(hat.project_signs(no_blocks, draws, correction.seed, hat.for_draws, needed))[:, 0]
        by_cell[:n_active] += room[:n_active] * (1.0 - np.nan_to_num(slack))
    return np.asarray(
        sample.all_rows.weight * spread(np.minimum(by_cell, 1) / regression.design.weight, sample.cells.row_start)
    )


def leave_out_cells(leverages: Leverages, hat: Hat | None, start: Ints, residual: Floats) -> Floats:
    """Returns `leave_out` for the AKM model. `start` says where each worker's cells start."""
    omitted = leverages.omitted

    def refit_workers(values: Floats) -> Floats:
        out = np.zeros(len(values))

        def of_workers(first: int, end: int) -> None:
            held = np.zeros((omitted.cluster[start[first] : start[end]].max(initial=0) + 1, 2))
            _refit_workers(start[first : end + 1], omitted.weight, omitted.cluster, values, held, out)

        by_segments(of_workers, start)
        return out

    return leave_out(leverages, hat, residual, refit_workers)


def within_workers(shard: Shard, values: Floats, chosen: Flags) -> Floats:
    """Returns values by row, with those of the chosen workers measured from the worker's mean."""
    demean(start := shard.worker_start, shard.weight, deviations := values.copy())
    return deviations if chosen.all() else np.where(spread(chosen, start), deviations, values)


def leave_out_residuals(sample: Sample, fit: Fit, leverages: Leverages, work: Work) -> Sequence[Floats]:
    """Returns u by shard and row. M leaves the differences between a cell's rows alone, and changes only its mean."""
    omitted, hat = leverages.omitted, EffectsHat(fit.regression, work)
    mean = sample.by_cell(lambda own: segment_sums(own.cells.row_start, own.weight, fit.residual(own)))
    mean /= omitted.weight
    shift = subtract_from(leave_out_cells(leverages, hat, sample.cells.cell_start, mean), mean)

    def of_shard(shard: Shard) -> Floats:
        residual, row_start, cluster = fit.residual(shard), shard.cells.row_start, omitted.cluster[shard.own_cells]
        if (by_row := cluster == ROW_BY_ROW).any():
            leverages.divided_by_m(row_start, shard.weight, residual, by_row, shard.own_cells)
        if not by_row.all():
            residual += spread(np.where(by_row, 0.0, shift[shard.own_cells]), row_start)
        is_whole = cluster[shard.cells.cell_start[1:] - 1] == NEVER_OUT
        return within_workers(shard, residual, is_whole) if is_whole.any() else residual

    return Computed(of_shard, sample.shards)


@kernel
def _find_room(start: Ints, weight: Floats, out: Floats) -> None:
    for worker in range(len(start) - 1):
        whole = 0.0
        for cell in range(np.uint32(start[worker]), np.uint32(start[worker + 1])):
            whole += weight[cell]
        for cell in range(np.uint32(start[worker]), np.uint32(start[worker + 1])):
            out[cell] = 1.0 - weight[cell] / whole


@kernel
def _refit_workers(start: Ints, weight: Floats, cluster: Ints, values: Floats, held: Floats, out: Floats) -> None:
    """Prediction errors of residuals that sum to zero by worker, if each worker's mean comes from other clusters."""
    for worker in range(len(start) - 1):
        first, end, whole = start[worker], start[worker + 1], 0.0
        for cell in range(first, end):
            whole += weight[cell]
            if cluster[cell] >= 0:
                held[cluster[cell], 0] += weight[cell]
                held[cluster[cell], 1] += weight[cell] * values[cell]
        for cell in range(first, end):
            if cluster[cell] >= 0:
                out[cell] = values[cell] + held[cluster[cell], 1] / (whole - held[cluster[cell], 0])
        for cell in range(first, end):
            if cluster[cell] >= 0:
                held[cluster[cell], 0], held[cluster[cell], 1] = 0.0, 0.0
