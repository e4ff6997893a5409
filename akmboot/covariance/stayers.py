"""What the errors of one job share: the covariance c between two of its rows.

A stayer's job cannot be left out, so V̂ misses c in every entry of that stayer's block. Movers' jobs are left out whole,
and reveal it. With shares pᵢ of a job's weight and bars for means under them,

    ĉ_m = ỹ̄ū − Σ pᵢ² ỹᵢ (eᵢ − ē) / (1 − pᵢ).

The first part estimates the variance of the job's mean error, and the second what its rows' *own* variances add.
ĉ is a weighted mean of ĉ_m. With periods, `lags.py` then allows for stayers' rows lying further apart than movers'.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from akmboot.covariance.lags import Fading, Steps, find_steps, sum_by_lag
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.segments import (
    by_segments,
    count_up,
    counts_up,
    elementwise,
    offsets,
    owners,
    places_of,
    segment_totals,
    sort_by_key,
    spread,
    take,
)
from akmboot.runtime.threads import in_stretches, map_in_order
from akmboot.sample.order import Layout
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.solver.design import CellDesign
from akmboot.spec.clusters import Errors

LENGTHS = (2, 3, 4, 5, 6, 8, 11, 16, 31)
"""Where the classes of a job's number of rows start."""
LEAST_MATCHES = 20
"""With fewer jobs of two rows or more, ĉ is mostly noise, and so is its standard error."""
_LEAST_SHARE = 0.2
"""The weights under which θ cancels are better unless they leave less than this share of those jobs."""


class StayersRule(NamedTuple):
    """Says what an assumption about stayers makes of a run's results."""

    shares: bool
    """Whether it takes a stayer's errors to share anything."""
    more: Any
    """How much more than V̂ it takes them to share. A pair's bias is then higher by this times its `per_shared`."""


@dataclass(frozen=True)
class Stayers:
    """Holds what the data say of c."""

    shared: float
    """The stayers' mean ĉ; or the most that it can be, if that `is_bound`."""
    within_variance: float
    """The part of its variance that no draw of the jobs' mean errors shows."""
    is_bound: bool = True
    """Whether too few of the movers' jobs have two rows to show c."""
    like_movers: bool = False
    """Whether V̂ has ĉ in it."""
    lasting: float | None = None
    """The part of ĉ that does not fade, which only movers show. It needs periods."""
    own: float = 0.0
    """If stayers are left out whole, the mean of what their rows' own variances add to that of their mean error."""
    by_length: Floats | None = None
    """For each class of LENGTHS and then for all: the movers' ĉ, its standard error, and the number of their jobs."""

    def rule(self, shared: float) -> StayersRule:
        """Returns the rule under which stayers' errors share so much."""
        return StayersRule(shared != 0, shared - self.like_movers * self.shared)

    @property
    def shock(self) -> float:
        """The variance of the error that all of a stayer's rows have, and no residual shows."""
        return max(self.shared + self.own, 0.0)


def rules_that_count(models: Sequence[Stayers | None]) -> list[StayersRule]:
    """Returns the rule in use, which gives `se`; and then, for a bound, the other end that its interval must reach.

    `more` has a value for each of these models' stayers.
    """
    known = [stayers for stayers in models if stayers]
    in_use = StayersRule(any(stayers.like_movers or stayers.own for stayers in known), np.zeros(len(models)))
    if not any(stayers.is_bound for stayers in known):
        return [in_use]
    return [in_use, StayersRule(True, np.array([own.shared if own and own.is_bound else 0.0 for own in models]))]


def has_stayers_rule(sample: Sample, errors: Errors) -> bool:
    """Says whether jobs are left out, and the sample has stayers, for whom movers' jobs can then stand in."""
    is_by_job = errors.kind.is_unbiased and sample.is_by_job and (sample.unit == "match" or errors.like_movers)
    return is_by_job and sample.layout.n_movers < sample.cells.n_workers


def _movers_jobs(layout: Layout) -> tuple[Ints, Ints]:
    """Returns where the cells of each of the movers' jobs start, and where each mover's jobs start."""
    cells = layout.of_workers(0, layout.n_movers).by_employer
    if (opens := cells.opens_match).all():
        return count_up(len(opens) + 1), cells.cell_start
    return places_of(np.r_[opens, True]), take(offsets(opens), cells.cell_start)


def _job_weights(start: Ints, by_worker: Ints, sizes: Ints, cell_weight: Floats, has_periods: bool) -> Floats:
    """Returns the weight of each of the movers' jobs in ĉ. They are all zero if too few jobs have two rows.

    A job of T rows counts T (T − 1) times. With periods, one that has the weight W of its worker's W̄ counts
    W (1 − W / W̄) times instead, if all of that worker's jobs have two rows. θ then cancels from ĉ, or nearly so.
    """
    given, weights = (start, sizes, cell_weight), np.empty(len(start) - 1)

    def weigh(by_share: bool) -> int:
        return sum(
            by_segments(lambda low, high: _weigh(by_worker[low : high + 1], *given, by_share, weights), by_worker)
        )

    if (count := weigh(False)) < LEAST_MATCHES:
        return np.zeros(len(weights))
    if has_periods and weigh(True) < max(LEAST_MATCHES, _LEAST_SHARE * count):
        weigh(False)
    weights /= weights.sum()
    return weights


def weights_in_shared(sample: Sample, design: CellDesign, stayers: Stayers) -> Floats:
    """Returns the weight of each mover's cell in ĉ. The cells of a job share its weight by their rows."""
    start, by_worker = _movers_jobs(sample.layout)
    sizes = sample.cells.sizes[: start[-1]]
    of_job = _job_weights(start, by_worker, sizes, design.weight, stayers.lasting is not None)
    if len(of_job) == len(sizes):
        return of_job
    return np.asarray(sizes * spread(of_job / np.add.reduceat(sizes, start[:-1]), start))


class JobValues(NamedTuple):
    """Holds by shard and row all that ĉ is made from. The first may be of another outcome than the other two."""

    centered: Sequence[Floats]
    """ỹ, measured from the whole sample's mean."""
    left_out: Sequence[Floats]
    """u."""
    within: Sequence[Floats]
    """Residuals that differ between two rows of a mover's job as their errors do."""
    within_stayers: Sequence[Floats]
    """The same for a stayer's."""


def _job_parts(start: Ints, weight: Floats, centered: Floats, left_out: Floats, within: Floats) -> Floats:
    """Returns by job ỹ̄ū, the second part of ĉ_m, and Σ pᵢ². The last two are 0 for a job of one row."""
    parts = np.empty((3, len(start) - 1))
    _sum_jobs(start, weight, centered, left_out, within, parts)
    return parts


def _stayers_start(shard: Shard) -> Ints:
    return shard.worker_start[shard.layout.n_movers :]


def _with_stayers(sample: Sample) -> range:
    first = np.searchsorted(sample.first_worker, sample.layout.n_movers, "right") - 1
    return range(int(first), len(sample.first_worker) - 1)


def _with_movers(sample: Sample) -> range:
    return range(int(np.searchsorted(sample.first_worker, sample.layout.n_movers)))


def _own_parts(sample: Sample, values: JobValues, first_worker: int) -> Floats:
    """Returns the second part of ĉ_m and Σ pᵢ² for all rows of each worker from this one on."""

    def of_shard(index: int) -> Floats:
        shard, within = sample.shards[index], values.within_stayers[index]
        start = shard.worker_start[np.clip(first_worker - shard.before.workers, 0, shard.cells.n_workers) :]
        return _job_parts(start, shard.weight, values.centered[index], within, within)[1:]

    return np.hstack(list(map_in_order(of_shard, range(len(sample.shards)), on=sample.frame.store.workers)))


def _most_shared(sample: Sample, values: JobValues, residual: Sequence[Floats], stayer_weight: Floats) -> Stayers:
    """Returns the most that c can be: the variance of movers' errors, less what shows of it within stayers' jobs."""

    def of_shard(index: int) -> Floats:
        shard = sample.shards[index]
        rows = slice(_stayers_start(shard)[0])
        weight = shard.weight[rows]
        return np.array([weight @ (residual[index] * values.left_out[index])[rows], weight.sum(), len(weight)])

    amount, weight, rows = np.sum(list(map_in_order(of_shard, _with_movers(sample), on=sample.frame.store.workers)), 0)
    own, squares = _own_parts(sample, values, sample.layout.n_movers) @ stayer_weight
    variances = np.array([amount / weight, own / squares if squares else 0.0])
    freedom = rows - sample.layout.n_movers - sample.cells.n_firms, sample.n_rows - rows - len(stayer_weight)
    noise = 2 * np.sum(variances**2 / np.maximum(freedom, 1))  # As for normal errors.
    return Stayers(max(float(variances[0] - variances[1]), 0.0), float(noise))


def _find_fading(sample: Sample, values: JobValues, steps: Sequence[Steps]) -> Fading:
    def of_shard(index: int) -> Floats:
        start = _stayers_start(sample.shards[index])
        return sum_by_lag(start, steps[index], values.centered[index], values.within_stayers[index])

    return Fading.of(np.sum(list(map_in_order(of_shard, _with_stayers(sample), on=sample.frame.store.workers)), 0))


def _ratio(sums: Floats) -> tuple[Floats, Floats]:
    """Returns ΣA / ΣW and Σ(A − that × W)², from sums as `_add_by_worker` gives them."""
    weight, amount, weight_squared, both, amount_squared = sums.T[:5]
    with np.errstate(all="ignore"):
        ratio = amount / weight
    return ratio, np.maximum(amount_squared - 2 * ratio * both + ratio**2 * weight_squared, 0.0)


def _of_movers(
    sample: Sample, values: JobValues, weights: Floats, first_job: Ints, fading: Fading | None, steps: Sequence[Steps]
) -> tuple[Floats, float, float]:
    """Returns `Stayers.by_length` and `within_variance`, and the mean δ of the movers' jobs under these weights.

    `first_job` says where each shard's jobs start among them.
    """

    def of_shard(index: int) -> tuple[Floats, float]:
        shard, weight = sample.shards[index], weights[first_job[index] : first_job[index + 1]]
        cell_start, by_worker = _movers_jobs(shard.layout)
        start = take(shard.cells.row_start, cell_start)
        by_row = values.centered[index], values.left_out[index], values.within[index]
        product, own, squares = _job_parts(start, shard.weight, *by_row)
        sums, shared = np.zeros((len(LENGTHS) + 2, 6)), product - own
        _add_by_worker(by_worker, np.diff(start), np.array(LENGTHS), weight, shared, own, squares, sums)
        return sums, float(weight @ fading.of_jobs(start, steps[index], shard.weight)) if fading else 0.0

    by_shard = map_in_order(of_shard, _with_movers(sample), on=sample.frame.store.workers)
    sums, faded = (np.sum(parts, axis=0) for parts in zip(*by_shard, strict=True))
    (shared, squares), jobs = _ratio(sums), sums[:-1, 5]
    se = np.sqrt(squares[:-1]) / np.where(jobs >= LEAST_MATCHES, sums[:-1, 0], np.nan)
    return np.column_stack([shared[:-1], se, jobs]), float(squares[-1]), float(faded)


def estimate_shared(
    sample: Sample, design: CellDesign, values: JobValues, period: str | None
) -> tuple[Stayers, Floats] | None:
    """Returns what the data say of c, and each stayer's ĉ; or None if the movers do not show it."""
    start, by_worker = _movers_jobs(sample.layout)
    weights = _job_weights(start, by_worker, sample.cells.sizes, design.weight, period is not None)
    first_job = by_worker[np.minimum(sample.first_worker, sample.layout.n_movers)]
    del start, by_worker
    if not weights.any():
        return None
    steps = find_steps(sample, period) if period else []
    fading = _find_fading(sample, values, steps) if period else None
    by_length, within_variance, faded = _of_movers(sample, values, weights, first_job, fading, steps)
    at_lag_one, n_movers = by_length[-1, 0] + faded, sample.layout.n_movers
    found = Stayers(at_lag_one, within_variance, is_bound=False, by_length=by_length)
    if fading is None:
        return found, np.full(design.n_workers - n_movers, at_lag_one)

    def of_stayers(index: int) -> Floats:
        shard = sample.shards[index]
        return np.asarray(at_lag_one - fading.of_jobs(_stayers_start(shard), steps[index], shard.weight))

    by_stayer = np.concatenate(list(map_in_order(of_stayers, _with_stayers(sample), on=sample.frame.store.workers)))
    whole = design.weight.sum()
    in_var_worker = elementwise(
        lambda own: own * (1 - own / whole), segment_totals(design.start[n_movers:], design.weight)
    )
    mean = float(by_stayer @ in_var_worker / in_var_worker.sum())
    return replace(found, shared=mean, lasting=at_lag_one - fading.in_all), by_stayer


def estimate_stayers(
    sample: Sample,
    design: CellDesign,
    values: JobValues,
    residual: Sequence[Floats],
    errors: Errors,
    period: str | None,
) -> tuple[Stayers, Floats | None]:
    """Returns what the data say of c, and by stayer what the rule in use adds to each entry of their block of V̂."""
    weight, added = partial(segment_totals, design.start[sample.layout.n_movers :], design.weight), None
    if estimated := estimate_shared(sample, design, values, period):
        stayers = replace(estimated[0], like_movers=errors.like_movers)
        added = estimated[1] if errors.like_movers else None
    else:
        stayers = _most_shared(sample, values, residual, weight())
    if sample.fallback != "worker":
        return stayers, added
    own = own_variances(sample, values, sample.layout.n_movers)
    return replace(stayers, own=float(np.average(own, weights=weight()))), own if added is None else own + added


def own_variances(sample: Sample, values: JobValues, first_worker: int) -> Floats:
    """Returns for each worker from this one on the variance of their mean error, if their errors were independent.

    V̂ has it already where rows are left out one by one, and lacks it where the worker is left out whole.
    """
    return np.asarray(_own_parts(sample, values, first_worker)[0])


def add_to_stayers(terms: Terms, design: CellDesign, added: Floats | None) -> Terms:
    """Returns one model's terms with so much added to every entry of each stayer's block. It may overwrite them."""
    if added is None:
        return terms
    first = design.start[-1 - len(added)]
    if design.n_cells - first > len(added) or not counts_up(terms.term[first:], first, design.n_cells):
        return with_stayers_terms(terms, design, *signed_roots(added), count_up(len(added)) + np.int32(len(terms.term)))
    by_cell = added, design.weight[first:], terms.plus[first:], terms.minus[first:]
    in_stretches(lambda low, high: _take_in(*(own[low:high] for own in by_cell)), len(added))
    return terms


def signed_roots(variance: Floats) -> tuple[Floats, Floats]:
    """Returns the loadings in V₊ and in V₋ of errors with these variances."""
    return np.sqrt(np.maximum(variance, 0.0)), np.sqrt(np.maximum(-variance, 0.0))


def with_stayers_terms(terms: Terms, design: CellDesign, plus: Floats, minus: Floats, number: Ints) -> Terms:
    """Returns the terms with one more for each stayer, which has this number and these loadings on all their rows."""
    first, start = design.start[-1 - len(number)], design.start[-1 - len(number) :]
    stayer, weight = owners(start - first), design.weight[first : design.n_cells]
    old_cell = owners(terms.start) if len(terms.start) else count_up(design.n_cells)
    order, new_start = sort_by_key(np.r_[old_cell, count_up(design.n_cells)[first:]], design.n_cells)
    term = np.r_[terms.term, take(number, stayer)]
    plus, minus = np.r_[terms.plus, take(plus, stayer) * weight], np.r_[terms.minus, take(minus, stayer) * weight]
    return Terms(take(term, order), take(plus, order), take(minus, order), new_start)


@kernel
def _take_in(added: Floats, weight: Floats, plus: Floats, minus: Floats) -> None:
    """Each of these stayers is one cell, whose term takes in what is added."""
    for cell in range(len(added)):
        variance = plus[cell] ** 2 - minus[cell] ** 2 + added[cell] * weight[cell] ** 2
        plus[cell], minus[cell] = np.sqrt(max(variance, 0.0)), np.sqrt(max(-variance, 0.0))


@kernel
def _weigh(by_worker: Ints, start: Ints, sizes: Ints, weight: Floats, by_share: bool, out: Floats) -> int:
    """Gives the jobs either kind of weight in ĉ, and returns how many have any."""
    count = 0
    for worker in range(len(by_worker) - 1):
        jobs, whole, are_long = range(by_worker[worker], by_worker[worker + 1]), 0.0, True
        for job in jobs:
            rows, held = 0.0, 0.0
            for cell in range(start[job], start[job + 1]):
                rows, held = rows + sizes[cell], held + weight[cell]
            out[job], whole, are_long = held if by_share else rows * (rows - 1.0), whole + held, are_long & (rows > 1.0)
        for job in jobs:
            if by_share:
                out[job] *= are_long * (1.0 - out[job] / whole)
            count += out[job] > 0.0
    return count


@kernel
def _sum_jobs(start: Ints, weight: Floats, centered: Floats, left_out: Floats, within: Floats, out: Floats) -> None:
    for job in range(len(start) - 1):
        rows = range(np.uint32(start[job]), np.uint32(start[job + 1]))
        whole, y, u, e, squares, own = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for row in rows:
            whole += weight[row]
            y += weight[row] * centered[row]
            u += weight[row] * left_out[row]
            e += weight[row] * within[row]
        for row in rows:
            share = weight[row] / whole
            if share < 1.0:  # Rounding can give one row all the weight.
                squares += share * share
                own += share * share * centered[row] * (within[row] - e / whole) / (1.0 - share)
        out[0, job], out[1, job], out[2, job] = y * u / whole**2, own, squares


@kernel
def _add_by_worker(
    start: Ints, rows: Ints, lengths: Ints, weight: Floats, shared: Floats, own: Floats, squares: Floats, sums: Floats
) -> None:
    """Adds up the jobs that `start` there for each worker: by class of length, for all, and for the second part alone.

    With W a worker's sum of the jobs' weights and A that of weight × ĉ_m, a line has the sums of W, A, W², WA and A²,
    and its number of jobs. The last has weight × Σpᵢ² for W, and weight × the second part of ĉ_m for A.
    """
    held = np.zeros((len(sums), 2))
    for worker in range(len(start) - 1):
        for job in range(start[worker], start[worker + 1]):
            if rows[job] < 2:
                continue
            pairs, place = rows[job] * (rows[job] - 1.0), 0
            while place + 1 < len(lengths) and lengths[place + 1] <= rows[job]:
                place += 1
            for line, a, b in (
                (place, pairs, pairs * shared[job]),
                (len(lengths), weight[job], weight[job] * shared[job]),
                (len(lengths) + 1, weight[job] * squares[job], weight[job] * own[job]),
            ):
                held[line, 0] += a
                held[line, 1] += b
                sums[line, 5] += 1.0
        for line in range(len(held)):
            a, b = held[line, 0], held[line, 1]
            if a > 0.0:
                for at, value in enumerate((a, b, a * a, a * b, b * b)):
                    sums[line, at] += value
                held[line, 0], held[line, 1] = 0.0, 0.0
