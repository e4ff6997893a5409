"""A cheap lower bound on the whole sample's sampling variances, beside which the simulation error must be small."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.estimate import Estimated
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.runtime.threads import for_each
from akmboot.solver.design import CellDesign, cells_of, predict
from akmboot.spec.pairs import Pair


def sampling_variances(model: Estimated, own_variance: Floats, pairs: Sequence[Pair]) -> Floats:
    """Returns about the least that the sampling variance can be, for up to 16 of the whole sample's pairs of effects.

    That is half of 4 β̂′A S⁻X′V̂XS⁻ Aβ̂, which takes one solve, and counts the square of the noise in β̂ twice.
    The last workers are folded, and have their `own_variance` of θ in place of terms.
    """
    regression, fit, terms = model.fit.regression, model.fit, model.covariance.terms
    design, names = regression.design, ("firm", *regression.further, "worker")
    effects = design, np.ascontiguousarray(fit.column_effect), fit.worker_effect, tuple(range(len(names) - 1))
    sums = np.zeros((len(names), 2, design.size))
    mean, whole = _mean_effect(design, fit.worker_effect)
    for_each(lambda place: _add_gradients(*effects, mean, place, sums[place]), range(len(names)))

    def score(of_fitted: int, of_error: int) -> Floats:
        """Returns that of the covariance between one fitted effect and the errors in another."""
        if of_error == len(names) - 1:
            return np.asarray(-sums[of_fitted, 1])
        own, columns = np.zeros(design.size), regression.effects[names[of_error]]
        own[columns] = sums[of_fitted, 0, columns]
        return own

    places = [(names.index(min(pair.variables)), names.index(max(pair.variables))) for pair in pairs]
    accuracy = regression.system.for_draws.rough()
    scores = lanes.as_block(np.column_stack([score(a, b) + score(b, a) for a, b in places]), accuracy.dtype)
    if regression.normalization:
        regression.normalization.move_scores(scores)
    solved = regression.system.solve(scores, accuracy.tolerance)
    drawn = design.first_workers(design.n_workers - len(own_variance))
    terms = terms.first_cells(drawn.n_cells)

    def variance(lane: int) -> float:
        a, b = places[lane]
        with_workers = np.bincount([a, b], [b == len(names) - 1, a == len(names) - 1], len(names)).astype(np.float64)
        by_term, by_column = np.zeros((terms.n_terms, 2), np.float32), solved[:, lane].astype(np.float64) / whole
        within = predict(drawn, by_column)
        loadings = terms.term, terms.plus, terms.minus, terms.start
        return _variance(*effects, mean, with_workers / whole, within, *loadings, own_variance, by_term) / 2

    return np.array(for_each(variance, range(len(pairs))))


@kernel
def _mean_effect(design: CellDesign, of_worker: Floats) -> tuple[float, float]:
    """Returns the mean worker effect and the whole weight. The other effects' means are zero."""
    amount, whole = 0.0, 0.0
    for worker in range(len(of_worker)):
        for cell in cells_of(design, worker):
            amount, whole = amount + design.weight[cell] * of_worker[worker], whole + design.weight[cell]
    return amount / whole, whole


@kernel
def _add_gradients(
    design: CellDesign,
    of_column: Floats,
    of_worker: Floats,
    sets: tuple[int, ...],
    mean: float,
    effect: int,
    out: Floats,
) -> None:
    """Gives X′ times a fitted effect, and times each worker's mean of it. The workers' own comes after the `sets`."""
    for worker in range(len(of_worker)):
        amount, whole = 0.0, 0.0
        for cell in cells_of(design, worker):
            value = of_column[design.codes[cell, effect]] if effect < len(sets) else of_worker[worker] - mean
            amount, whole = amount + design.weight[cell] * value, whole + design.weight[cell]
            for each in range(len(sets)):
                out[0, np.uint32(design.codes[cell, each])] += design.weight[cell] * value
        for cell in cells_of(design, worker):
            part, n_values = design.weight[cell] * amount / whole, design.values.shape[1]
            for column in design.codes[cell]:
                out[1, max(column, 0)] += part * (column >= 0)
            for term in range(n_values):
                out[1, design.size - n_values + term] += part * design.values[cell, term]


@kernel
def _variance(
    design: CellDesign,
    of_column: Floats,
    of_worker: Floats,
    sets: tuple[int, ...],
    mean: float,
    with_workers: Floats,
    within: Floats,
    term: Ints,
    plus: Floats,
    minus: Floats,
    start: Ints,
    own_variance: Floats,
    by_term: NDArray[np.float32],
) -> float:
    """An error counts by its cell's `within` less the worker's mean of that, and through the worker's own effect.

    `with_workers` says how much the latter counts for each unit of the worker's mean of each fitted effect.
    """
    n_drawn, variance = len(of_worker) - len(own_variance), 0.0
    for worker in range(len(of_worker)):
        amount, whole, mean_within = 0.0, 0.0, 0.0
        for cell in cells_of(design, worker):
            value = with_workers[len(sets)] * (of_worker[worker] - mean)
            for each in range(len(sets)):
                value += with_workers[each] * of_column[np.uint32(design.codes[cell, each])]
            amount, whole = amount + design.weight[cell] * value, whole + design.weight[cell]
            mean_within += design.weight[cell] * within[cell] if worker < n_drawn else 0.0
        if worker >= n_drawn:
            variance += own_variance[worker - n_drawn] * amount**2
            continue
        for cell in range(design.start[worker], design.start[worker + 1]):
            influence = within[cell] + (amount - mean_within) / whole
            for loading in range(start[cell], start[cell + 1]) if len(start) else range(cell, cell + 1):
                by_term[term[loading], 0] += plus[loading] * influence
                by_term[term[loading], 1] += minus[loading] * influence
    for own in range(len(by_term)):
        variance += np.float64(by_term[own, 0]) ** 2 - np.float64(by_term[own, 1]) ** 2
    return variance
