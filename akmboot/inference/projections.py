"""Regressions of the estimated effects on covariates.

A coefficient is linear in the effects, v′β̂, so it is unbiased, and the variance of its noise is v′S⁻X′V̂XS⁻v.
`population.py` says what its total standard error adds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes, combine
from akmboot.covariance.estimate import Estimated
from akmboot.inference.least_squares import LeastSquares, summing
from akmboot.inference.population import jackknife_scale, total_errors
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats
from akmboot.kernels.lanes import LANES, Block, blocks_for
from akmboot.kernels.segments import sum_by, take
from akmboot.model.noise import ControlErrors
from akmboot.moments.maps import LinearMap
from akmboot.runtime.threads import for_each
from akmboot.solver.cg import PRECISE
from akmboot.solver.design import ErrorBlock
from akmboot.solver.signs import Draws, RandomSigns, Stream

_LARGE_LEVERAGE, _NEARLY_ALL = 0.3, 0.95


class Projected(NamedTuple):
    """Holds values by term. The constant is left out, as the effects have no natural zero."""

    coefficients: Floats
    se: Floats
    total_se: Floats


def _in_blocks(matrix: Floats) -> list[Floats]:
    return [matrix[:, first : first + LANES] for first in range(0, matrix.shape[1], LANES)]


def _noise_variances(functions: Floats, model: Estimated) -> list[float]:
    """Returns the variance under V̂ of up to a block of linear functions of the coefficients."""
    regression, terms, variances = model.fit.regression, model.covariance.terms, []
    solved = regression.solve(lanes.as_block(functions), PRECISE.tolerance)
    for along in map(regression.fitted, solved.T[: functions.shape[1]]):
        plus, minus = terms.errors_in(along, terms.n_terms)
        variances.append(float(plus @ plus - minus @ minus))
    return variances


def _sandwiches(
    second_stage: LeastSquares, effect: LinearMap, clusters: Codes, noise: Sequence[Block]
) -> tuple[Floats, Floats]:
    """Returns each term's variance if the clusters are drawn, and the part of it that is each cluster's own noise.

    `noise` has the coefficients' errors from V₊ and from V₋. The variance is infinite if one or two clusters alone
    make a coefficient, as with a level of one firm: their residuals then say nothing of other firms.
    """
    assert effect.place is not None
    weight, blocks = second_stage.weight, _in_blocks(second_stage.to_coefficients)
    leverage, sums = second_stage.leverages(clusters)
    scale = jackknife_scale(leverage)

    def products(scores: sparse.csr_array) -> sparse.csr_array:
        return (scores.T @ scores).tocsr()

    def variances(middle: sparse.csr_array) -> Floats:
        return np.concatenate(for_each(lambda some: np.einsum("ij,ij->j", some, middle @ some), blocks))

    residual = second_stage.residuals(effect.fitted)
    sandwich = variances(products(second_stage.sums(clusters, weight * residual * take(scale, clusters.codes))))
    pairs = combine(clusters, Codes(effect.place, int(effect.place.max()) + 1))
    by_pair, pair_weight = second_stage.sums(pairs, weight), sum_by(pairs.codes, weight, pairs.count)
    owner, place = (take(codes, pairs.examples()) for codes in (clusters.codes, effect.place))
    own_noise = sparse.csr_array((by_pair.shape[1],) * 2)
    for sign, block in zip((1, -1), noise, strict=True):
        for errors in block[place].T.astype(np.float64):
            errors -= np.average(errors, weights=pair_weight)
            own_noise += sign * products(summing(Codes(owner, clusters.count), errors * take(scale, owner)) @ by_pair)
    large = sums[np.flatnonzero(leverage > _LARGE_LEVERAGE)]
    two_largest = np.concatenate([np.sort((large @ some) ** 2, axis=0)[-2:].sum(axis=0) for some in blocks])
    rests_on_few = two_largest > _NEARLY_ALL * variances(products(sums))
    return np.where(rests_on_few, np.inf, sandwich), variances(own_noise) / LANES


def project(
    second_stage: LeastSquares,
    effect: LinearMap,
    clusters: Codes,
    model: Estimated,
    controls: ControlErrors | None,
    draws: Draws,
) -> Projected:
    """Regresses the effect on the covariates. `clusters` are by row, and `draws` are those of the controls' noise."""
    assert effect.place is not None
    regression, terms, to_coefficients = model.fit.regression, model.covariance.terms, second_stage.to_coefficients
    sums = second_stage.sums(Codes(effect.place, regression.size), second_stage.weight)
    variances = np.concatenate(for_each(lambda some: _noise_variances(sums @ some, model), _in_blocks(to_coefficients)))
    if controls is not None:
        blocks = range(blocks_for(draws.number or 0))
        errors = np.hstack([to_coefficients.T @ (sums.T @ controls.draw(draws.seed, index)) for index in blocks])
        variances += np.mean(errors**2, axis=1)
    se = np.sqrt(np.where(variances > 0, variances, np.nan))
    signs = RandomSigns(terms.n_terms, 0, draws.seed, Stream.POPULATION).block(0)
    noise = [
        regression.regress(ErrorBlock(part, signs, terms.term, terms.start), regression.system.for_draws)
        for part in (terms.plus, terms.minus)
    ]
    sandwich, own_noise = _sandwiches(second_stage, effect, clusters, noise)
    # The estimate of the noise's variance can be negative, and the sandwich is then all that there is.
    total_se = np.where(np.isnan(se), np.sqrt(sandwich), total_errors(sandwich - own_noise, se))
    return Projected(model.fit.effects() @ sums @ to_coefficients, se, total_se)
