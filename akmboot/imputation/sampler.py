"""Censored wages drawn under the model itself, by a Gibbs sampler whose parameters are estimated anew in each sweep.

`steps.py` has the model. Effects with many levels besides the workers' and the employers' are normal too. The
controls, and effects with few levels, are fitted by least squares now and then.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from akmboot.imputation import steps
from akmboot.imputation.censored import Censored
from akmboot.imputation.covariates import Covariates
from akmboot.imputation.normal import random_keys
from akmboot.imputation.steps import N_REGRESSORS, Effects, Jobs, Variances, Wages
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import (
    by_segments,
    count_up,
    offsets,
    owners,
    places_of,
    segment_totals,
    sort_by_key,
    spread,
    subtract_from,
    sum_by,
    take,
)
from akmboot.model.controls import build_regressors
from akmboot.runtime.threads import for_each, in_stretches
from akmboot.sample.sample import Sample
from akmboot.solver.border import MAX_DENSE_LEVELS
from akmboot.solver.design import CellDesign, predict
from akmboot.spec.design import DesignBlock

_LEAST_SWEEPS, _MOST_SWEEPS, _FREE_ROW_SWEEPS = 20, 100, 10_000_000
_SWEEPS_PER_CENSORED_SHARE, _IMPUTATIONS_IN_A_BURN_IN = 100, 4
_SMALLEST_VARIANCE = 1e-4


def _find_jobs(sample: Sample, censored: Censored) -> tuple[Jobs, Ints]:
    """Also returns where each shard's jobs start."""
    cells = sample.layout.by_employer
    first_cells = places_of(np.r_[cells.opens_match, True])
    start = np.searchsorted(first_cells, cells.cell_start).astype(np.int32)
    size = np.add.reduceat(cells.sizes, first_cells[:-1])
    share = (size / spread(np.add.reduceat(size, start[:-1]), start)).astype(np.float32)
    first_job, firm = start[sample.first_worker], take(cells.firm, first_cells[:-1])

    def count_censored(rows: Ints, ends: tuple[int, int]) -> Ints:
        job = take(owners(offsets(size[slice(*ends)])), rows)
        return np.bincount(job, minlength=ends[1] - ends[0]).astype(np.int32)

    first_censored = offsets(np.concatenate(for_each(count_censored, censored.rows, list(pairwise(first_job)))))
    by_firm, firm_start = sort_by_key(firm, int(firm.max()) + 1)
    size = size.astype(np.int32)
    return Jobs(start, firm, size, share, first_censored, by_firm, take(owners(start), by_firm), firm_start), first_job


def _fit(regressors: Floats, values: Floats) -> tuple[Floats, float]:
    """Returns the coefficients and the residuals' variance."""
    coefficients = np.asarray(np.linalg.lstsq(regressors.T @ regressors, regressors.T @ values)[0], float)
    residual = values - regressors @ coefficients
    return coefficients, float(residual @ residual) / max(len(values) - len(coefficients), 1)


class _Sampler:
    def __init__(self, sample: Sample, censored: Censored, controls: Sequence[DesignBlock], seed: int) -> None:
        self._sample, self._censored, self._seed = sample, censored, seed
        self._jobs, first_job = _find_jobs(sample, censored)
        self._jobs_of_shards = [slice(*ends) for ends in pairwise(first_job)]
        self._design = design = build_regressors(sample, controls).design
        sets = [slice(*ends) for ends in pairwise(sample.cells.column_start)]
        # Where an employer has several firm effects, ψ is the employer's, and those are the departures from it.
        self._random_sets = {
            place: own
            for place, own in enumerate(sets)
            if (own.stop - own.start > MAX_DENSE_LEVELS if place else sample.layout.employer is not None)
        }
        is_control = count_up(design.size) >= sets[0].stop
        for own in self._random_sets.values():
            is_control[own] = False
        self._covariates = Covariates(design, places_of(is_control), sample.cells.n_workers)
        self._of_controls, self._of_levels = np.zeros(design.size), np.zeros(design.size)
        self._of_controls[sets[0]] = self._centre = sample.mean(lambda shard: shard.outcome)
        self._spread = sample.mean(lambda shard: (shard.outcome - self._centre) ** 2)

        jobs, n_jobs, n_firms = self._jobs, len(self._jobs.firm), len(self._jobs.firm_start) - 1
        self._wages = Wages(np.empty(n_jobs), censored.bound.copy(), censored.bound.copy(), np.empty(n_jobs))
        self._effects = Effects(*np.zeros((2, n_firms)), *np.zeros((4, sample.cells.n_workers)))
        self._known_squares, self._fitted = 0.0, np.empty(n_jobs * bool(self._random_sets))
        has_censored = np.diff(take(jobs.first_censored, jobs.start)) > 0
        self._drawn_workers = places_of(has_censored | bool(self._random_sets))
        firm_size = sum_by(jobs.firm, jobs.size, n_firms)
        self._of_firms = np.column_stack([np.ones(n_firms), np.log(firm_size) - np.log(firm_size).mean()])
        self._take_out_index()
        if n_firms > 1:  # A start: a firm's mean wage is partly its own effect, and partly its workers'.
            means = sum_by(jobs.firm, self._job_totals(), n_firms) / (firm_size + 10)
            self._effects.firm[:], self._effects.staff[:] = 0.6 * means, 0.4 * means

    def _job_totals(self) -> Floats:
        return self._wages.known + segment_totals(self._jobs.first_censored, self._wages.value)

    def outcomes(self) -> Floats:
        """Returns the present draws."""
        return self._censored.bound + np.maximum(self._wages.value - self._wages.bound, 0.0)

    def _by_shard(self, work: Callable[[int, CellDesign, Floats, Ints], Floats]) -> list[Floats]:
        """Returns work(shard, its design, its completed outcomes, where its jobs' rows start)."""
        censored, values = self._censored, self._censored.by_shard(self.outcomes())

        def of_shard(shard: int) -> Floats:
            (completed := self._sample.outcomes[shard].copy())[censored.rows[shard]] = values[shard]
            job_start = offsets(self._jobs.size[self._jobs_of_shards[shard]])
            return work(shard, self._design.shards[shard], completed, job_start)

        return for_each(of_shard, range(len(values)))

    def _take_out_index(self) -> None:
        """Measures the wages net of the controls and the further effects again. The outcomes themselves stay."""
        wages, coefficients, parts = self._wages, self._of_controls + self._of_levels, self._censored.by_shard

        def of_shard(shard: int, design: CellDesign, completed: Floats, job_start: Ints) -> Floats:
            net, rows = subtract_from(completed, predict(design, coefficients)), self._censored.rows[shard]
            value, bound = parts(wages.value)[shard], parts(wages.bound)[shard]
            bound += net[rows] - value
            value[:], net[rows] = net[rows], 0.0
            wages.known[self._jobs_of_shards[shard]] = segment_totals(job_start, net)
            return np.asarray(net @ net)

        self._known_squares = float(sum(self._by_shard(of_shard)))

    def _fit_controls(self) -> None:
        """Fits the controls' coefficients given ψ, and then the covariates' part of θ given κ too."""
        covariates, effects, first_worker = self._covariates, self._effects, self._sample.first_worker

        def less_firms(shard: int, design: CellDesign, completed: Floats, job_start: Ints) -> Floats:
            rows = covariates.rows[shard]
            firm = self._jobs.firm[self._jobs_of_shards[shard]][np.searchsorted(job_start, rows, "right") - 1]
            levels = predict(design, self._of_levels)[rows] if self._random_sets else 0.0
            return np.stack([completed[rows] - levels - effects.firm[firm], effects.staff[firm]])

        net, staff = np.hstack(self._by_shard(less_firms))
        within, index = covariates.within_workers(net)
        within[: self._sample.cells.n_firms] = self._centre - index.mean()
        between = covariates.between_workers(net - index - staff)
        self._of_controls = within

        def of_workers(design: CellDesign, first: int) -> None:
            means = segment_totals(design.start, predict(design, between)) / np.diff(design.start)
            effects.from_covariates[first : first + len(means)] = means

        for_each(of_workers, self._design.shards, first_worker[:-1].tolist())
        effects.from_covariates[:] -= effects.from_covariates.mean()
        self._take_out_index()

    def _draw_levels(self, variances: Variances, sweep: int, random: np.random.Generator) -> None:
        """Draws each effect with many levels, given all else."""
        for place, columns in self._random_sets.items():

            def sums(shard: int, design: CellDesign, completed: Floats, job_start: Ints, place: int = place) -> Floats:
                completed -= predict(design, self._of_controls + self._of_levels)
                completed -= spread(self._fitted[self._jobs_of_shards[shard]], job_start)
                level = np.ascontiguousarray(design.codes[:, place])
                return np.stack([sum_by(level, completed, design.size), np.bincount(level, minlength=design.size)])

            (total, size), now = np.sum(self._by_shard(sums), axis=0)[:, columns], self._of_levels[columns]
            precision = size / variances.row + 1 / max(now.var(), self._floor(sweep))
            now[:] = (total + size * now) / variances.row / precision + random.normal(size=len(now)) / precision**0.5
        self._take_out_index()

    def _floor(self, sweep: int) -> float:
        """Returns the least that a variance may be. One that starts near zero would take long to grow."""
        return self._spread * max(_SMALLEST_VARIANCE, 0.1 * 0.5**sweep)

    def _estimate(self, sweep: int, random: np.random.Generator) -> tuple[Variances, Floats, float]:
        """Estimates the parameters from the completed wages and the firms' draws, and rescales μ's parts to fit.

        Returns the variances, and the firms' means and slope as `draw_firms` takes them.
        """
        jobs, effects, n_workers = self._jobs, self._effects, len(self._effects.gain)

        def of_workers(first: int, end: int) -> tuple[Floats, Floats]:
            products = np.zeros((N_REGRESSORS + 1, N_REGRESSORS + 1))
            return steps.summarize(jobs, self._wages, effects, first, end, products), products

        sums, products = (np.sum(own, axis=0) for own in zip(*by_segments(of_workers, jobs.start), strict=True))
        within, between, in_between, of_match, of_row = sums
        n_within, n_between = self._sample.n_rows - len(jobs.firm), len(jobs.firm) - n_workers

        def uncertain(variance: float, freedom: int) -> float:
            """The workers who are always censored rest on it, so its own noise must reach them."""
            return max(float(variance * freedom / random.chisquare(freedom)), _SMALLEST_VARIANCE * self._spread)

        row = uncertain(
            (within + self._known_squares) / n_within if n_within else between / in_between, n_within or n_between
        )
        match = max((between - row * in_between) / n_between, 0.0) if n_within and n_between else 0.0
        constant, of_covariates, of_psi, of_kappa = slopes = np.linalg.lstsq(
            products[:-1, :-1], products[-1, :-1], 1e-12
        )[0]
        squares = products[-1, -1] - slopes @ products[-1, :-1]
        worker = uncertain((squares - match * of_match - row * of_row) / n_workers, n_workers)
        constant += random.normal() * (worker / n_workers) ** 0.5
        effects.from_covariates[:] *= of_covariates
        effects.from_covariates[:] += constant
        effects.staff[:] = of_psi * effects.firm + of_kappa * effects.staff

        by_size, firm = _fit(self._of_firms, effects.firm)
        leaning, staff = _fit(np.column_stack([self._of_firms, effects.firm]), effects.staff)
        variances = Variances(worker, max(firm, self._floor(sweep)), max(staff, self._floor(sweep)), match, row)
        return variances, self._of_firms @ np.column_stack([by_size, leaning[:-1]]), float(leaning[-1])

    def sweep(self, sweep: int) -> None:
        jobs, wages, effects = self._jobs, self._wages, self._effects
        random, (of_firms, *keys) = np.random.default_rng([self._seed, sweep]), random_keys(self._seed, sweep, count=6)
        if math.isqrt(sweep) ** 2 == sweep and sweep != 1:  # They settle soon, so ever less often.
            self._fit_controls()
        variances, means, slope = self._estimate(sweep, random)
        by_segments(lambda first, end: steps.condition_workers(jobs, wages, effects, variances, first, end), jobs.start)
        if len(effects.firm) > 1:
            steps.draw_firms(jobs, wages, effects, variances, means, slope, of_firms)

        def of_workers(first: int, end: int) -> None:
            workers = self._drawn_workers[first:end]
            steps.draw_workers(jobs, wages, effects, variances, workers, tuple(keys), self._fitted)

        in_stretches(of_workers, len(self._drawn_workers), cost=10)
        if self._random_sets:
            self._draw_levels(variances, sweep, random)


def draw_under_model(
    sample: Sample,
    censored: Censored,
    controls: Sequence[DesignBlock],
    seed: int,
    n_imputations: int,
    advanced: Callable[[int, int], None],
) -> Iterator[Floats]:
    """Yields imputations of the censored rows. The more are censored, the longer the sampler runs first."""
    sampler, share = _Sampler(sample, censored, controls, seed), len(censored.bound) / sample.n_rows
    affordable = min(_FREE_ROW_SWEEPS // sample.n_rows, _MOST_SWEEPS)
    burn_in = max(_LEAST_SWEEPS + round(_SWEEPS_PER_CENSORED_SHARE * share), affordable)
    apart = burn_in // _IMPUTATIONS_IN_A_BURN_IN
    for done in range(1, (total := burn_in + apart * (n_imputations - 1)) + 1):
        sampler.sweep(done - 1)
        advanced(done, total)
        if done >= burn_in and (done - burn_in) % apart == 0:
            yield sampler.outcomes()
