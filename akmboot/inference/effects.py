"""Each worker's, firm's and level's own effect: its standard error, and its empirical Bayes estimate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from akmboot.columns.encode import Codes
from akmboot.correction.estimates import Estimates
from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.estimate import Estimated
from akmboot.inference.covariates import complete_rows, find_terms
from akmboot.inference.error_draws import Smoothed, clusters_of_one
from akmboot.inference.least_squares import LeastSquares, summing
from akmboot.inference.smoothing import error_components
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.lanes import LANES, Block, blocks_for
from akmboot.kernels.segments import count_up, segment_sums, segment_totals, spread, sum_by, take
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work, add_arrays
from akmboot.sample.fallback import in_one_cluster
from akmboot.solver.cg import Preconditioned, as_operator, conjugate_gradients, dot
from akmboot.solver.design import ErrorBlock
from akmboot.solver.regression import Regression
from akmboot.solver.signs import RandomSigns, Signs, Stream
from akmboot.spec.inference import Inference, Regressors

_TOLERANCE = 1e-7


@dataclass(frozen=True)
class OwnEffects:
    """Holds values by worker, firm or level, with NaN where there are none."""

    se: Floats
    shrunk: Floats


@dataclass(frozen=True)
class _SquareNoise:
    regression: Regression
    loading: Floats
    term: Ints
    start: Ints
    """These three are those of an `ErrorBlock`."""
    signs: RandomSigns
    column_means: Floats
    """The weighted mean of each of the design's columns."""

    def __call__(self, index: int) -> tuple[Floats, Floats]:
        """Returns the sums over the lanes of each coefficient's squared error, and of each column's part of β′Z′Zβ."""
        regression, size = self.regression, self.regression.design.size
        errors = ErrorBlock(self.loading, self.signs.block(index), self.term, self.start)
        beta = regression.regress(errors, regression.system.for_draws)
        columns = lanes.as_block(beta[:size])
        for name, rows in regression.effects.items():  # The workers carry every other block's mean.
            if name != "worker":
                level = (self.column_means[rows] @ columns[rows]).astype(beta.dtype)
                beta[rows] -= level
                beta[regression.effects["worker"]] += level
        regression.multiply(columns, product := lanes.empty(size))
        return np.einsum("il,il->i", beta, beta).astype(np.float64), np.einsum("il,il->i", columns, product)


def _noise_task(model: Estimated, smoothed: Smoothed, seed: int) -> _SquareNoise:
    """Each piece gets an error of its own, and one that it shares with its cluster.

    Their variances are smoothed, or a standard error would rest on that one effect's few residuals.
    """
    (pieces, variance), sample, regression = smoothed, model.sample, model.fit.regression
    term, start, design = count_up(len(pieces.weight)), pieces.start, regression.design
    if variance is None:
        cluster, n_mover_cells = clusters_of_one(model, pieces)[0], sample.cells.cell_start[sample.layout.n_movers]
        is_whole = find_clusters(sample, model.spec.errors, Messages.silent()).is_whole
        is_whole = np.zeros(sample.cells.n_workers, np.bool_) if is_whole is None else is_whole
        components = error_components(pieces, cluster, n_mover_cells, spread(is_whole, take(start, design.start)))
        loading = (pieces.weight[:, None] * np.sqrt(np.column_stack(components))).ravel()
        term, start = np.column_stack([term, cluster + np.int32(len(term))]).ravel(), np.int32(2) * start
    else:
        loading = pieces.weight * np.sqrt(variance)
    sums = regression.score(ErrorBlock(design.weight, Signs.all_ones(design.n_cells)), np.float64)[: design.size, 0]
    signs = RandomSigns(int(term.max()) + 1, 0, seed, Stream.OUTER)
    return _SquareNoise(regression, loading, term, start, signs, sums / design.weight.sum())


def joint_posterior(regression: Regression, estimate: Floats, ridge: Floats, degree: Floats) -> Floats:
    """Returns the x that solves (Z′Z + ridge) x = Z′Z × estimate, with zeros in the columns whose ridge is infinite.

    `degree` is about the diagonal of Z′Z.
    """
    is_free = np.isfinite(ridge)[:, None]
    ridge = np.where(is_free, ridge[:, None], 1.0)

    def multiply(x: Block, out: Block) -> Floats:
        regression.multiply(x, out)
        out += ridge * x
        out *= is_free
        return dot(x, out)

    regression.multiply(lanes.as_block(estimate[:, None]), rhs := lanes.empty(len(estimate)))
    rhs *= is_free
    jacobi = as_operator(lambda block: block / (degree[:, None] + ridge))
    return np.array(conjugate_gradients(Preconditioned(multiply, jacobi, rhs), _TOLERANCE)[0][:, 0])


class Prior(NamedTuple):
    """Holds the normal distribution from which an effect's levels are taken to be drawn."""

    mean: Floats
    """By worker, firm or level."""
    variance: float


def _prior(model: Estimated, effect: str, variance: float, regressors: Regressors | None) -> Prior:
    """Takes the effect's corrected variance, of which the prior has what the regressors leave.

    The means are fitted to the estimates on each level's own means of the regressors. Each level counts once, or the
    large firms would decide where the small ones are drawn to. One that lacks a regressor gets the others' mean.
    """
    rows, estimate = model.sample.all_rows, model.fit.effect(effect)
    levels = Codes(rows.row_level(effect), len(estimate))
    weight = sum_by(levels.codes, rows.weight, levels.count)
    if regressors is None:
        return Prior(np.full(levels.count, np.average(estimate, weights=weight)), variance)
    known = complete_rows(regressors, model.sample)
    by_level = summing(levels, rows.weight * known)
    has_them = (totals := by_level.sum(axis=1)) > 0
    to_means = by_level * (1 / np.where(has_them, totals, np.inf))[:, None]
    blocks = [(to_means @ term.columns(model.sample)).tocsr() for term in find_terms(regressors, model.sample, known)]
    fitted = estimate - LeastSquares(blocks, has_them * 1.0).residuals(estimate)
    mean = np.where(has_them, fitted, estimate[has_them].mean())
    both = np.cov(estimate, mean, aweights=weight, ddof=0)
    return Prior(mean, variance - 2 * both[0, 1] + both[1, 1])


def _shrunk(
    model: Estimated, priors: Mapping[str, Prior], energy: Floats, worker_variance: Floats
) -> dict[str, Floats]:
    """Returns the posterior means. `energy` is the errors' β′Z′Zβ by column.

    The errors of the effects other than the workers' have about the covariance σ²(Z′Z)⁻, so their joint posterior mean
    is a ridge regression. A worker's mean outcome is then taken net of those, and drawn toward the prior's.
    """
    fit, regression, design = model.fit, model.fit.regression, model.fit.regression.design
    weight, worker_weight, columns = (
        design.weight,
        segment_totals(design.start, design.weight),
        model.sample.cells.columns().T.copy(),
    )
    others = {name: regression.effects[name] for name in priors if name != "worker"}
    ridge, estimate = np.full(design.size, np.inf), np.zeros(design.size)
    estimate[: len(fit.column_effect)], expected = fit.column_effect, np.zeros(design.size)
    for name, rows in others.items():
        expected[rows] = priors[name].mean
        if priors[name].variance > 0:
            ridge[rows] = energy[rows].sum() / (rows.stop - rows.start - 1) / priors[name].variance
    room = weight * (1 - weight / spread(worker_weight, design.start))
    degree = np.asarray(sum(sum_by(column, room, design.size) for column in columns))
    posterior = expected.copy()
    if np.isfinite(ridge).any():
        posterior += joint_posterior(regression, estimate - expected, ridge, degree)
    column_weight, shrunk = np.asarray(sum(sum_by(column, weight, design.size) for column in columns)), {}
    for name, rows in others.items():
        posterior[rows] -= np.average(posterior[rows], weights=column_weight[rows])
        shrunk[name] = posterior[rows] if priors[name].variance > 0 else np.full(rows.stop - rows.start, np.nan)
    given_up = np.asarray(sum(take(estimate - posterior, column) for column in columns))
    net = fit.worker_effect + segment_sums(design.start, weight, given_up) / worker_weight
    mean, prior = priors["worker"]
    shrunk["worker"] = mean + (net - mean) * prior / (prior + worker_variance) if prior > 0 else net * np.nan
    return shrunk


def _workers_without_se(model: Estimated, messages: Messages) -> Flags:
    """Says for each worker whether the clusters leave the noise in the worker's effect unknown, and warns of it."""
    sample, cells, stayers = model.sample, model.sample.cells, model.covariance.stayers
    lacks = np.full(cells.n_workers, not model.covariance.covers_workers)
    if stayers and stayers.is_bound:
        lacks[sample.layout.n_movers :] = True
        messages.warn(
            "In output.effects, se is empty for stayers, as the movers do not show how much a job's errors share. "
            "If you take them to share nothing, set errors.cluster: observation."
        )
    elif sample.unit == "cluster" and not stayers:
        lacks |= in_one_cluster(cells, cells.cluster) & (~cells.is_mover | (sample.fallback != "matches"))
    if lacks.any() and not stayers:
        messages.warn(
            "In output.effects, se is empty for workers who lie wholly in one cluster, as nothing shows how much "
            "their errors share."
        )
    return lacks


def estimate_effects(
    model: Estimated, smoothed: Smoothed, whole: Estimates, options: Inference, seed: int, work: Work
) -> dict[str, OwnEffects]:
    """Returns them by the effect's name. The priors' variances come from the whole sample's corrected ones."""
    sample, regression, stayers = model.sample, model.fit.regression, model.covariance.stayers
    n_blocks = blocks_for(2 * options.draws)
    sums = work.total("effects", _noise_task(model, smoothed, seed), n_blocks, add_arrays)
    variance, energy = (values / (LANES * n_blocks) for values in sums)
    of_workers = variance[regression.effects["worker"]]
    if stayers and not stayers.is_bound:  # What a stayer's errors share goes wholly into the effect, under either rule.
        of_workers[sample.layout.n_movers :] += max(stayers.shared, 0.0)
    corrected = dict(zip(whole.names, whole.corrected[0], strict=True))
    priors = {name: _prior(model, name, corrected[f"var_{name}"], options.priors.get(name)) for name in sample.effects}
    shrunk = _shrunk(model, priors, energy, of_workers)
    if any(prior.variance <= 0 for prior in priors.values()):
        work.messages.warn(
            "In output.effects, shrunk is empty where it needs a corrected variance that is not positive."
        )
    of_workers[_workers_without_se(model, work.messages)] = np.nan
    return {name: OwnEffects(np.sqrt(variance[regression.effects[name]]), shrunk[name]) for name in sample.effects}
