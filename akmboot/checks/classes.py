"""Movers' mean wages by worker group and firm class, after Bonhomme, Lamadon and Manresa (2019).

If the effects add up, every group gains the same from a higher class. A job's group comes from the worker's other
jobs, or the job's own error would decide it.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from akmboot.checks.quantiles import quantile_edges
from akmboot.columns.encode import Codes
from akmboot.comparison.classes import class_effects
from akmboot.comparison.jobs import jobs_in_sample
from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import WAGES, Basis, Draft, Passes, Rank, RowSets
from akmboot.kernels.segments import segment_sums, segment_totals, spread, take

WORKER_GROUPS = 5


def wages_by_class(model: Estimated) -> dict[str, Draft]:
    """Returns a line for each group and class. The standard errors take the jobs to be independent."""
    jobs = jobs_in_sample(model)
    moves, net = jobs.is_movers, jobs.wage - class_effects(jobs)
    weight, wage = jobs.weight[moves], jobs.wage[moves]
    elsewhere = spread(segment_sums(jobs.start, jobs.weight, net), jobs.start) - jobs.weight * net
    elsewhere = elsewhere[moves] / (spread(segment_totals(jobs.start, jobs.weight), jobs.start)[moves] - weight)
    n_classes = int(jobs.firm_class.max()) + 1
    cell = np.full(len(moves), -1, np.int32)
    cell[moves] = quantile_edges(elsewhere, weight, WORKER_GROUPS).searchsorted(elsewhere) * n_classes
    cell[moves] += jobs.firm_class[moves]
    listed, line, matches = np.unique(cell[moves], return_inverse=True, return_counts=True)
    total = np.bincount(line, weight)
    mean = np.bincount(line, weight * wage) / total
    se = np.sqrt(np.bincount(line, (weight * (wage - mean[line])) ** 2)) / total
    of_row = Codes(take(cell, jobs.job), WORKER_GROUPS * n_classes)
    columns = {
        "worker_group": listed // n_classes + 1,
        "firm_class": listed % n_classes + 1,
        "outcome": mean,
        "se": np.where(matches > 1, se, np.nan),
        "rows": np.bincount(of_row.codes + 1)[listed + 1],
        "matches": matches,
    }

    def behind(_: Passes) -> Iterator[Basis]:
        yield Basis(RowSets.by(model.sample, of_row), listed.astype(np.int64), pool=WAGES, rank=Rank.DETAIL)

    return {"check_classes": Draft(pl.DataFrame(columns).fill_nan(None), behind)}
