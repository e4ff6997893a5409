"""The AKM model's leave-out residuals by row: the workers' part of M in closed form, and the rest from `leave_out`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from akmboot.config.schema import Correction
from akmboot.covariance.clusters import Clusters
from akmboot.covariance.hat import TwoWayHat
from akmboot.covariance.leave_out import NEVER_OUT, ROW_BY_ROW, Plan, inverse_of_m, leave_out
from akmboot.covariance.projection import Blocks, estimate_slack
from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import count_up, segment_sums, segment_totals, spread
from akmboot.model.columns import RandomSigns, Stream
from akmboot.model.design import Design, demean
from akmboot.model.fit import Fit, Model
from akmboot.sample.build import Sample


@dataclass(frozen=True)
class Leverages:
    """By cell, what `inverse_of_m` needs."""

    by_row: Flags
    """Whether each of the cell's rows is left out on its own."""
    room: Floats
    slack: Floats


def _room(design: Design) -> Floats:
    """Q's diagonal."""
    room: Floats = 1.0 - design.weight / spread(segment_totals(design.start, design.weight), design.start)
    return room


def _plan(sample: Sample, model: Model, clusters: Clusters) -> Plan:
    design, n_active, cluster = model.design, model.active.n_cells, clusters.of_cell
    if clusters.unit == "worker":
        # M_cc is singular along the worker's constant. Keeping one cell in gives a generalized inverse.
        cluster = cluster.copy()
        cluster[design.start[1:] - 1] = NEVER_OUT
    share, row_start = np.ones(n_active), sample.cells.row_start[: n_active + 1]
    if (by_row := cluster[:n_active] == ROW_BY_ROW).any():
        heaviest = np.maximum.reduceat(sample.weight[: row_start[-1]], row_start[:-1])
        share[by_row] = (heaviest / design.weight[:n_active])[by_row]

    def refit_workers(values: Floats) -> Floats:
        out = np.zeros(len(values))
        _refit_workers(design.start, design.weight, cluster, values, np.zeros((cluster.max() + 2, 2)), out)
        return out

    return Plan(cluster, design.weight, _room(design), share, refit_workers)


def row_leverages(sample: Sample, model: Model, correction: Correction, runtime: Runtime) -> Floats:
    """P's diagonal, whatever the estimator of the errors."""
    hat, room, n_active = TwoWayHat(model, runtime), _room(model.design), model.active.n_cells
    by_cell = 1.0 - room
    if correction.exact:
        by_cell[:n_active] += replace(hat, checks=False).leverages(count_up(n_active), room)
    else:
        signs = RandomSigns(n_active, correction.leverage_draws, correction.seed, Stream.LEVERAGES)
        slack = estimate_slack(hat.project_signs(Blocks(count_up(0), count_up(1)), signs, hat.for_draws))[:, 0]
        by_cell[:n_active] += room[:n_active] * (1.0 - np.nan_to_num(slack))
    leverage: Floats = sample.weight * spread(np.minimum(by_cell, 1.0) / model.design.weight, sample.cells.row_start)
    return leverage


def leave_out_residuals(
    sample: Sample, fit: Fit, clusters: Clusters, correction: Correction, runtime: Runtime
) -> tuple[Floats, Leverages, dict[str, Any]]:
    """u by row, what it took, and diagnostics.

    M leaves the differences between a cell's rows alone, so only its mean changes.
    """
    plan, row_start = _plan(sample, fit.model, clusters), sample.cells.row_start
    mean = segment_sums(row_start, sample.weight, fit.residual(sample)) / plan.weight
    left_out = leave_out(plan, TwoWayHat(fit.model, runtime), mean, correction)
    residual, by_cell = fit.residual(sample), (plan.weight, plan.cluster, plan.room, left_out.slack)
    _leave_rows_out(row_start, sample.weight, residual, *by_cell, left_out.error - mean)
    if clusters.unit == "worker":
        demean(sample.worker_start, sample.weight, residual)
    return residual, Leverages(plan.cluster == ROW_BY_ROW, plan.room, left_out.slack), left_out.diagnostics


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


@kernel
def _leave_rows_out(
    row_start: Ints,
    weight: Floats,
    residual: Floats,
    cell_weight: Floats,
    cluster: Ints,
    room: Floats,
    slack: Floats,
    shift: Floats,
) -> None:
    for cell in range(len(cluster)):
        for row in range(row_start[cell], row_start[cell + 1]):
            if cluster[cell] == ROW_BY_ROW:
                residual[row] *= inverse_of_m(weight[row] / cell_weight[cell], room[cell], slack, cell)
            else:
                residual[row] += shift[cell]
