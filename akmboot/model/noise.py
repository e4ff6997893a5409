"""The noise in the controls' coefficients, and what it does to the effects.

An error Δγ in the coefficients moves the effects by Δβ, which is minus the regression of the index WΔγ on the effects.
That raises an effect's variance by E var(Δβ), and adds 2 cov(β̂, Δβ) to its error. Both are measured by a wild
bootstrap: each worker's residuals, or each cluster's, take one random sign.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block, like, load, store
from akmboot.kernels.segments import spread
from akmboot.model.controls import Regressors
from akmboot.runtime.parts import Computed
from akmboot.runtime.threads import for_each, in_stretches
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.solver.border import BorderedSystem
from akmboot.solver.cg import System
from akmboot.solver.design import CellDesign, ErrorBlock, cells_of, mean_fitted, score_within
from akmboot.solver.regression import Coefficients
from akmboot.solver.signs import RandomSigns, Stream

_TOLERANCE, _ROUNDING = 1e-5, 1e-12
_BIAS_IN_ERRORS = 0.25
"""A bias of this many standard errors takes a 95% interval's coverage down by under one point."""
_SWAMPED_SHARE, _SWAMPING_ERRORS = 0.1, 3.0
_NAMED_SHARE = 0.1


def _sign_of_rows(shard: Shard, *, has_clusters: bool) -> Ints:
    if has_clusters:
        return spread(shard.cells.cluster, shard.cells.row_start)
    return shard.row_worker() + np.int32(shard.before.workers)


@dataclass(frozen=True)
class ControlErrors:
    """Draws Δβ, which is what the fit with the controls has in it beyond the fit without them."""

    sample: Sample
    regressors: Regressors
    effects: System
    system: BorderedSystem
    """These two solve without the controls and with them."""
    normalize: Callable[[Floats], Floats]
    residual: Sequence[Floats]
    """By shard and row."""

    @property
    def _has_clusters(self) -> bool:
        return self.sample.unit == "cluster" and not self.sample.is_by_job

    @property
    def _n_signs(self) -> int:
        return int(self.sample.cells.cluster.max()) + 1 if self._has_clusters else self.sample.cells.n_workers

    def _beyond_effects(self, scores: Block) -> Block:
        """Returns the solution with the controls, less that without them."""
        base, n_effects = self.system.base, self.effects.size
        if base is self.effects:  # The effects' own solution cancels.
            return self.system.complete(scores, 0.0)
        solved = self.system.solve(lanes.as_block(scores), _TOLERANCE)
        solved[:n_effects] -= self.effects.solve(lanes.as_block(scores[:n_effects]), _TOLERANCE)
        return solved

    def columns(self, seed: int, index: int) -> Block:
        """Returns a block of errors in the effects other than the workers', and then in the controls' coefficients."""
        design, signs = self.regressors.design, RandomSigns(self._n_signs, 0, seed, Stream.CONTROLS).block(index)

        def add(own: CellDesign, residual: Floats, sign: Ints, out: Block) -> None:
            score_within(own, ErrorBlock(own.weight * residual, signs, sign), own.n_workers, out)

        sign_of_rows = Computed(partial(_sign_of_rows, has_clusters=self._has_clusters), self.sample.shards)
        scores = design.in_sums((design.size, LANES), add, self.residual, sign_of_rows)
        return np.ascontiguousarray(self.normalize(self._beyond_effects(scores[0])))

    def draw(self, seed: int, index: int, dtype: Any = np.float64) -> Coefficients:
        """Returns a block of Δβ, for a regression that has the effects alone."""
        columns, n_effects = self.columns(seed, index), self.effects.size
        errors = lanes.empty(n_effects + self.sample.cells.n_workers, dtype)
        errors[:n_effects] = columns[:n_effects]

        def of_workers(design: CellDesign, shard: Shard) -> None:
            _set_workers(design, columns, errors[n_effects:][shard.own_workers])

        for_each(of_workers, self.regressors.design.shards, self.sample.shards)
        return errors


@kernel
def _set_workers(design: CellDesign, columns: Block, out: Block) -> None:
    for worker in range(len(design.start) - 1):
        store(out, worker, -1.0 * mean_fitted(design, worker, columns))


@dataclass(frozen=True)
class ControlNoise:
    """Says what the noise does to the whole sample's variances of the effects."""

    matters: bool
    """Whether it biases one of them by enough to show beside its standard error."""
    swamped: list[str]
    """The effects whose variance it leaves all but unidentified."""
    terms: list[str]
    """If there are any, the controls whose parts of the index are noisiest."""


def _moments(values: Floats, weight: Floats) -> Floats:
    """Returns by column the total weight, and the weighted sums of the values and of their squares."""

    def sums(first: int, end: int) -> Floats:
        own, some = weight[first:end], values[first:end]
        return np.array([np.full(values.shape[1], own.sum()), own @ some, own @ some**2])

    return np.asarray(sum(in_stretches(sums, len(weight))))


@kernel
def _add_moments_of_workers(design: CellDesign, columns: Block, out: Block) -> None:
    """Adds `_moments` of the workers' errors, up to their sign, without a block that has a row for each worker."""
    for worker in range(len(design.start) - 1):
        weight, error = 0.0, mean_fitted(design, worker, columns)
        for cell in cells_of(design, worker):
            weight += design.weight[cell]
        store(out, 0, load(out, 0) + like(out, weight))
        store(out, 1, load(out, 1) + weight * error)
        store(out, 2, load(out, 2) + weight * error * error)


def _variance(moments: Any) -> Floats:
    return np.asarray(moments[2] / moments[0] - (moments[1] / moments[0]) ** 2)


def _noisiest_terms(regressors: Regressors, columns: Block) -> list[str]:
    """Returns the controls that have a large part in these errors, with those that are numbers first."""
    sizes = []
    for term in regressors.terms:
        own = lanes.zeros(len(columns))
        own[term.columns] = columns[term.columns]
        sizes.append(np.sum(own * regressors.design.about_the_mean(own)))
    large = [term for term, size in zip(regressors.terms, sizes, strict=True) if size >= _NAMED_SHARE * max(sizes)]
    return list(dict.fromkeys(term.name for term in sorted(large, key=lambda term: term.polynomial is None)))


def measure_noise(
    errors: ControlErrors, effects: dict[str, tuple[slice, Floats, Floats]], error_variance: float, rank: int
) -> ControlNoise:
    """Takes for each effect its places among the columns, its fitted values and their weights.

    The signs do not depend on the run's seed, so that no seed changes how the controls are treated.
    """
    columns, design = errors.columns(0, 0), errors.regressors.design

    def of_workers(own: CellDesign) -> Floats:
        _add_moments_of_workers(own, columns, moments := lanes.zeros(3))
        return moments

    if error_variance <= _ROUNDING * np.var(effects["worker"][1]):  # The fit is perfect.
        return ControlNoise(False, [], [])
    matters, swamped = False, []
    for name, (places, fitted, weight) in effects.items():
        by_lane = _variance(design.total(of_workers) if name == "worker" else _moments(columns[places], weight))
        variance = float(_variance(_moments((fitted - fitted.mean())[:, None], weight))[0])
        least_se = 2 * np.sqrt(variance * error_variance / design.n_rows)  # That of effects which are plain means.
        # A level that one worker has alone leaves no residual to draw from, so the count of columns is looked at too.
        in_residuals = error_variance * rank / design.n_rows * (name == "worker")
        matters |= bool(by_lane.mean() > _BIAS_IN_ERRORS * least_se or in_residuals > least_se)
        if by_lane.std() > max(_SWAMPED_SHARE * variance, _SWAMPING_ERRORS * least_se):
            swamped.append(name)
    return ControlNoise(matters, swamped, _noisiest_terms(errors.regressors, columns) if swamped else [])
