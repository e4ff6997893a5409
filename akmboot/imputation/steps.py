"""The steps of the Gibbs sampler that pass over workers, firms and jobs.

Net of its controls, a wage is θ + ψ + m + ε, for the worker, the firm, the match and the row. All four are normal.
θ has the mean μ: a part from the worker's covariates, plus the mean over the worker's rows of κ, which says how able a
firm's workers are. κ is linear in ψ, plus a normal error. So sorting is allowed for, and stayers inform ψ through it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.imputation.normal import normal, normal_above
from akmboot.kernels.jit import Floats, Ints, inline, kernel


class Jobs(NamedTuple):
    """Holds what stays the same. A job is a worker's rows at one employer."""

    start: Ints
    """Where each worker's jobs start."""
    firm: Ints
    size: Ints
    share: NDArray[np.float32]
    """Of its worker's rows."""
    first_censored: Ints
    """Where each job's censored rows start."""
    by_firm: Ints
    worker_by_firm: Ints
    firm_start: Ints
    """These three list the jobs and their workers firm by firm."""


class Wages(NamedTuple):
    """Holds the outcomes net of the controls."""

    known: Floats
    """By job, the sum over the rows that are not censored."""
    bound: Floats
    value: Floats
    """These two are by censored row."""
    mean: Floats
    """By job, over all rows."""


class Effects(NamedTuple):
    firm: Floats
    staff: Floats
    """ψ and κ."""
    from_covariates: Floats
    expected: Floats
    score: Floats
    gain: Floats
    """These four are by worker. `expected` is μ. With p a job's precision and e its mean less ψ and μ, `score` is Σ pe.
    `gain` is θ's variance given the wages and ψ, so that its mean is then μ + gain × score."""


class Variances(NamedTuple):
    worker: float
    firm: float
    staff: float
    """These three are about their means."""
    match: float
    row: float


N_REGRESSORS = 4


@kernel
def summarize(jobs: Jobs, wages: Wages, effects: Effects, first: int, end: int, products: Floats) -> Floats:
    """Updates the jobs' means, and returns the sums from which the variances follow.

    `products` gets the cross-products of a constant, the covariates' part, the worker's mean ψ and κ, and the mean wage
    less ψ. The five sums are:

    - the squares within jobs, less those of the uncensored rows;
    - the squares between a worker's jobs, and what each unit of σ²(ε) adds to them;
    - what each unit of σ²(m), and of σ²(ε), adds to the squares of the workers' means.
    """
    within, between, in_between, of_match, of_row, values = 0.0, 0.0, 0.0, 0.0, 0.0, np.ones(N_REGRESSORS + 1)
    for worker in range(first, end):
        psi, kappa, mean, total, squares, inverse_sizes = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for job in range(np.uint32(jobs.start[worker]), np.uint32(jobs.start[worker + 1])):
            amount, firm, share = wages.known[job], np.uint32(jobs.firm[job]), np.float64(jobs.share[job])
            for row in range(np.uint32(jobs.first_censored[job]), np.uint32(jobs.first_censored[job + np.uint32(1)])):
                amount, within = amount + wages.value[row], within + wages.value[row] ** 2
            inverse_size = 1.0 / jobs.size[job]
            wages.mean[job] = amount * inverse_size
            own = wages.mean[job] - effects.firm[firm]
            within -= amount * wages.mean[job]
            psi, kappa, mean = psi + share * effects.firm[firm], kappa + share * effects.staff[firm], mean + share * own
            total, squares, inverse_sizes = total + own, squares + own * own, inverse_sizes + inverse_size
            of_match, of_row = of_match + share * share, of_row + share * share * inverse_size
        per_job = 1.0 / (jobs.start[worker + 1] - jobs.start[worker])
        between, in_between = between + squares - total * total * per_job, in_between + (1.0 - per_job) * inverse_sizes
        values[1], values[2], values[3], values[4] = effects.from_covariates[worker], psi, kappa, mean
        for i in range(N_REGRESSORS + 1):
            for j in range(N_REGRESSORS + 1):
                products[i, j] += values[i] * values[j]
    return np.array([within, between, in_between, of_match, of_row])


@inline
def _precision(variances: Variances, size: int) -> float:
    """Returns that of a job's mean, given θ and ψ."""
    return size / (size * variances.match + variances.row)


@kernel
def condition_workers(jobs: Jobs, wages: Wages, effects: Effects, variances: Variances, first: int, end: int) -> None:
    """Finds each worker's μ, score and gain."""
    for worker in range(first, end):
        expected, amount, precision = effects.from_covariates[worker], 0.0, 0.0
        for job in range(np.uint32(jobs.start[worker]), np.uint32(jobs.start[worker + 1])):
            firm, own = np.uint32(jobs.firm[job]), _precision(variances, jobs.size[job])
            expected += jobs.share[job] * effects.staff[firm]
            amount, precision = amount + own * (wages.mean[job] - effects.firm[firm]), precision + own
        effects.expected[worker], effects.score[worker] = expected, amount - precision * expected
        effects.gain[worker] = variances.worker / (1.0 + variances.worker * precision)


@kernel
def draw_firms(
    jobs: Jobs, wages: Wages, effects: Effects, variances: Variances, means: Floats, slope: float, key: np.uint64
) -> None:
    """Draws ψ and κ of one firm after another, with θ and m integrated out.

    `means` has by firm the mean of ψ, and that of κ less `slope` times ψ.
    """
    per_worker, per_staff = 1.0 / variances.worker, 1.0 / variances.staff
    for firm in range(len(effects.firm)):
        psi, places = effects.firm[firm], range(np.uint32(jobs.firm_start[firm]), np.uint32(jobs.firm_start[firm + 1]))
        off = (effects.staff[firm] - slope * psi - means[firm, 1]) * per_staff
        # The precision matrix of the two changes, and its product with their means. Both start from the prior.
        of_psi, of_both, of_kappa = 1.0 / variances.firm + slope * slope * per_staff, -slope * per_staff, per_staff
        for_psi, for_kappa = (means[firm, 0] - psi) / variances.firm + slope * off, -off
        for place in places:
            job, worker = np.uint32(jobs.by_firm[place]), np.uint32(jobs.worker_by_firm[place])
            own, gain, score = _precision(variances, jobs.size[job]), effects.gain[worker], effects.score[worker]
            passed = jobs.share[job] * gain * per_worker
            of_psi, of_both = of_psi + own * (1.0 - gain * own), of_both + own * passed
            of_kappa += jobs.share[job] * passed * (1.0 / gain - per_worker)
            for_psi += own * (wages.mean[job] - psi - effects.expected[worker] - gain * score)
            for_kappa += passed * score
        net = of_kappa - of_both * of_both / of_psi
        kappa_change = (for_kappa - of_both * for_psi / of_psi) / net + normal(key, 2 * firm) / np.sqrt(net)
        psi_change = (for_psi - of_both * kappa_change) / of_psi + normal(key, 2 * firm + 1) / np.sqrt(of_psi)
        effects.firm[firm] += psi_change
        effects.staff[firm] += kappa_change
        for place in places:
            job, worker = np.uint32(jobs.by_firm[place]), np.uint32(jobs.worker_by_firm[place])
            change = jobs.share[job] * kappa_change
            effects.expected[worker] += change
            effects.score[worker] -= _precision(variances, jobs.size[job]) * psi_change
            effects.score[worker] -= (1.0 / effects.gain[worker] - per_worker) * change


@inline
def _shift_together(wages: Wages, first: int, end: int, now: float, deviation: float, key: np.uint64) -> float:
    """Draws a normal effect of mean zero again, with the censored rows that move with it. Returns its change.

    If it has no other rows, only their bounds hold it. Drawn in turn with them, it would move by tiny steps.
    """
    room = np.inf
    for row in range(first, end):
        room = min(room, wages.value[row] - wages.bound[row])
    change = normal_above(now - room, 0.0, deviation, key, first) - now
    for row in range(first, end):
        wages.value[row] += change
    return change


@kernel
def draw_workers(
    jobs: Jobs,
    wages: Wages,
    effects: Effects,
    variances: Variances,
    workers: Ints,
    keys: tuple[np.uint64, ...],
    fitted: Floats,
) -> None:
    """Draws these workers' θ, their m and their censored wages. If it has room, `fitted` gets θ + ψ + m by job."""
    of_worker, of_match, of_row = np.sqrt(variances.worker), np.sqrt(variances.match), np.sqrt(variances.row)
    for worker in workers:
        gain, is_always_censored = effects.gain[worker], True
        own = gain * effects.score[worker] + np.sqrt(gain) * normal(keys[0], worker)
        for job in range(jobs.start[worker], jobs.start[worker + 1]):
            first, end = jobs.first_censored[job], jobs.first_censored[job + 1]
            level = effects.expected[worker] + own + effects.firm[jobs.firm[job]]
            kept = variances.match * _precision(variances, jobs.size[job])
            match = kept * (wages.mean[job] - level) + of_match * np.sqrt(1.0 - kept) * normal(keys[1], job)
            for row in range(first, end):
                wages.value[row] = normal_above(wages.bound[row], level + match, of_row, keys[2], row)
            is_always_censored &= end - first == jobs.size[job]
            if end - first == jobs.size[job] and of_match > 0.0:
                match += _shift_together(wages, first, end, match, of_match, keys[3])
            if len(fitted):
                fitted[job] = level + match
        if is_always_censored:
            first, end = jobs.first_censored[jobs.start[worker]], jobs.first_censored[jobs.start[worker + 1]]
            change = _shift_together(wages, first, end, own, of_worker, keys[4])
            for job in range(jobs.start[worker], jobs.start[worker + 1] if len(fitted) else 0):
                fitted[job] += change
