"""The grouped and the correlated random effects of Bonhomme et al. (2023), from sums by job and by firm.

Write a firm's effect as μ + u, where μ is its class's. The grouped model has μ alone. The other adds the variance of u
and its covariance with the worker effects, in which the firms of a class are taken to be drawn independently.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmboot.comparison.jobs import Jobs
from akmboot.errors import DataError
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.segments import renumber, segment_sums, segment_totals, spread, sum_by, take

_SINGULAR = 1e-9


class FirmMoments(NamedTuple):
    var_firm: float
    cov_worker_firm: float


def class_effects(jobs: Jobs) -> Floats:
    """Returns μ by job: least squares with an effect for each worker and each class. Its mean is zero."""
    classes, count = renumber(jobs.firm_class, int(jobs.firm_class.max()) + 1)
    of_worker = segment_totals(jobs.start, jobs.weight)
    within = jobs.wage - spread(segment_sums(jobs.start, jobs.weight, jobs.wage) / of_worker, jobs.start)
    shares = sparse.csr_array((jobs.weight / np.sqrt(spread(of_worker, jobs.start)), classes, jobs.start))
    of_class = sum_by(classes, jobs.weight, count)
    cross = (np.diag(of_class) - (shares.T @ shares).toarray())[1:, 1:]
    if count < 2 or np.linalg.eigvalsh(cross / np.sqrt(np.outer(of_class, of_class))[1:, 1:])[0] < _SINGULAR:
        raise DataError("Movers do not link all classes of firms.", "Lower classes.count.")
    effects = np.append(0.0, np.linalg.solve(cross, sum_by(classes, jobs.weight * within, count)[1:]))
    return take(effects - np.average(effects, weights=of_class), classes)


def between_classes(jobs: Jobs, effects: Floats) -> FirmMoments:
    """The residuals are orthogonal to the classes, so the wage less μ stands for the worker effect."""
    share = jobs.weight / jobs.weight.sum()
    return FirmMoments(float(share @ effects**2), float(share @ (effects * (jobs.wage - effects))))


def _mean_in_classes(classes: Ints, weight: Floats, values: Floats, counts: Floats) -> float:
    """Returns the weighted mean of values / counts. Where a count is zero, the mean of the class stands in."""
    n_classes, is_known = int(classes.max()) + 1, counts > _SINGULAR
    known = np.where(is_known, weight, 0.0)
    totals, shown = (sum_by(classes, own, n_classes) for own in (weight, known))
    if (totals[shown == 0] > 0).any():
        raise DataError(
            "In some class, no firm has two movers whose other firms lie in different classes.", "Lower classes.count."
        )
    sums = sum_by(classes, known * values / np.where(is_known, counts, 1.0), n_classes)
    return float(totals @ (sums / np.where(shown > 0, shown, 1.0)) / totals.sum())


def within_classes(jobs: Jobs, effects: Floats) -> FirmMoments:
    """A mover's *change* at a firm is the wage there less that in another job, both net of μ: u less the other's u.

    Two movers at one firm share the first u alone, if their other firms lie in different classes. So the mean product
    of their changes is u². The product of one's change with any other worker's wage there is u² + uθ. Each firm's mean
    product gets the firm's weight, as the moments are over rows.
    """
    n_firms, n_classes = int(jobs.firm.max()) + 1, int(jobs.firm_class.max()) + 1
    net, change = jobs.wage - effects, np.zeros(len(jobs.wage))
    by_class, alone = np.zeros((2, n_firms, n_classes)), np.zeros((2, n_firms))
    _add_changes(jobs.start, jobs.firm, jobs.firm_class, net, change, by_class, alone)
    (changes, movers), squares = by_class.sum(axis=2), np.einsum("sfc,sfc->sf", by_class, by_class)
    products, pairs = np.array([changes, movers]) ** 2 - squares - alone
    of_firm = np.zeros(n_firms, np.int32)
    of_firm[jobs.firm] = jobs.firm_class
    variance = _mean_in_classes(of_firm, sum_by(jobs.firm, jobs.weight, n_firms), products, pairs)

    sums, totals = (sum_by(jobs.firm_class, jobs.weight * own, n_classes) for own in (net, 1.0))
    centred = net - take(sums / np.where(totals > 0, totals, 1.0), jobs.firm_class)
    of_others, n_others = take(changes, jobs.firm) - change, take(movers, jobs.firm) - jobs.is_movers
    with_wages = _mean_in_classes(jobs.firm_class, jobs.weight, centred * of_others, n_others)
    return FirmMoments(variance, with_wages - variance)


@kernel
def _add_changes(
    start: Ints, firm: Ints, firm_class: Ints, net: Floats, change: Floats, by_class: Floats, alone: Floats
) -> None:
    """Gives each mover's job its mean change from the worker's other jobs, each of which has an equal share.

    `by_class` gets the sums of these changes and of the shares, by firm and by the other job's class. `alone` gets
    their products across classes within one job, which are not of two movers.
    """
    n_classes = by_class.shape[2]
    totals, counts = np.zeros(n_classes), np.zeros(n_classes)
    for worker in range(len(start) - 1):
        n_others = start[worker + 1] - start[worker] - 1
        if n_others == 0:
            continue
        totals[:], counts[:] = 0.0, 0.0
        for job in range(start[worker], start[worker + 1]):
            totals[firm_class[job]] += net[job]
            counts[firm_class[job]] += 1.0
        for job in range(start[worker], start[worker + 1]):
            for other in range(n_classes):
                part = (counts[other] * net[job] - totals[other]) / n_others
                share = (counts[other] - (other == firm_class[job])) / n_others
                by_class[0, firm[job], other] += part
                by_class[1, firm[job], other] += share
                change[job] += part
                alone[0, firm[job]] -= part * part
                alone[1, firm[job]] -= share * share
            alone[0, firm[job]] += change[job] ** 2
            alone[1, firm[job]] += 1.0
