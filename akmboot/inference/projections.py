"""Regressions of the estimated effects on covariates.

A coefficient is linear in the effects, v′β̂, so it is unbiased, and the variance of its noise is v′S⁻X′V̂XS⁻v.
`population.py` says what its total standard error adds.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.columns.encode import Codes, combine, encode, numbers
from akmboot.columns.frame import even_edges
from akmboot.covariance.estimate import Estimated
from akmboot.covariance.terms import Terms
from akmboot.errors import DataError
from akmboot.inference.population import jackknife_scale, total_errors
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.lanes import LANES, Block, blocks_for
from akmboot.kernels.segments import count_up, spread, sum_by, take
from akmboot.model.controls import level_names
from akmboot.model.fit import Fit
from akmboot.model.noise import ControlErrors
from akmboot.moments.maps import LinearMap
from akmboot.sample.sample import Sample
from akmboot.solver.cg import PRECISE
from akmboot.solver.design import ErrorBlock
from akmboot.solver.signs import Draws, RandomSigns, Stream
from akmboot.spec.inference import Projection

MAX_TERMS = 200
_COLLINEAR = 1e-10


def complete_rows(projection: Projection, sample: Sample) -> Flags:
    finite = (np.isfinite(numbers(sample.frame[column])) for column in projection.numeric)
    coded = (encode([sample.frame[column]]).codes >= 0 for column in projection.categorical)
    return np.asarray(np.logical_and.reduce([*finite, *coded]))


def levels_among(column: pl.Series, rows: Flags) -> Codes:
    """Returns the codes of the values that a column has in these rows. Other rows get none."""
    return encode([column if rows.all() else column.set(pl.Series(~rows), None)])


_LARGE_LEVERAGE, _NEARLY_ALL = 0.3, 0.95


class Covariates:
    """A projection's regressors, checked before the fit. Rows with a missing one get no weight."""

    def __init__(self, name: str, projection: Projection, sample: Sample) -> None:
        key, frame, n_rows = f"inference.projections.{name}", sample.frame, sample.n_rows
        values = [numbers(frame[column]) for column in projection.numeric]
        known = complete_rows(projection, sample)
        if not known.any():
            raise DataError(f"In {key}, every row has a missing value.", "Check its columns.")
        self.rows, self.weight = int(known.sum()), sample.all_rows.weight * known
        self.terms, blocks = list(projection.numeric), [sparse.csr_array(np.ones((n_rows, 1)))]
        blocks += [sparse.csr_array(np.where(known, each - each[known].mean(), 0.0)[:, None]) for each in values]
        for column in (frame[column] for column in projection.categorical):
            levels = levels_among(column, known)
            self.terms += level_names([column.gather(levels.examples()[1 : MAX_TERMS + 2])])
            dummies = sparse.csr_array((known * 1.0, np.maximum(levels.codes, 0), count_up(n_rows + 1)))
            blocks.append(dummies[:, 1:])
        if not 0 < len(self.terms) <= MAX_TERMS:
            raise DataError(f"{key} must have 1 to {MAX_TERMS} terms.", "Choose columns with fewer levels, or more.")
        self.matrix = sparse.hstack(blocks, format="csr")
        self.cross = (self.matrix.T @ (self.matrix * self.weight[:, None])).toarray()
        lengths = np.sqrt(np.diag(self.cross))
        if not lengths.all() or np.linalg.eigvalsh(self.cross / np.outer(lengths, lengths))[0] < _COLLINEAR:
            raise DataError(f"The columns of {key} are collinear, or one is constant.", "Remove one.")


class Projected(NamedTuple):
    """Holds values by term. The constant is left out, as the effects have no natural zero."""

    coefficients: Floats
    se: Floats
    total_se: Floats


def _noise_variances(functions: Iterator[Floats], fit: Fit, terms: Terms) -> Floats:
    """Returns the variance under V̂ of linear functions of the coefficients, which come a block of columns at a time."""
    regression, variances = fit.regression, []
    for some in functions:
        z = regression.solve(lanes.as_block(some), PRECISE.tolerance)
        for along in map(regression.fitted, z.T[: some.shape[1]]):
            along = spread(along, terms.start) if len(terms.start) else along
            plus, minus = (sum_by(terms.term, part * along, terms.n_terms) for part in (terms.plus, terms.minus))
            variances.append(plus @ plus - minus @ minus)
    return np.array(variances)


def _summing(codes: Codes, weight: Floats) -> sparse.csr_array:
    """Returns the matrix that takes weighted sums over the items with each code."""
    return sparse.csr_array((weight, codes.codes, count_up(len(weight) + 1)), (len(weight), codes.count)).T.tocsr()


def _sandwiches(
    covariates: Covariates, effect: LinearMap, clusters: Codes, residual: Floats, noise: Sequence[Block]
) -> tuple[Floats, Floats]:
    """Returns each term's variance if the clusters are drawn, and the part of it that is each cluster's own noise.

    `noise` has the coefficients' errors from V₊ and from V₋. The variance is infinite if one or two clusters alone
    make a coefficient, as with a level of one firm: their residuals then say nothing of other firms.
    """
    assert effect.place is not None
    inverse, x, weight = np.linalg.inv(covariates.cross), covariates.matrix, covariates.weight
    leverage = np.concatenate(
        [(some * (some @ inverse)).sum(axis=1) for some in (x[a:b] for a, b in pairwise(even_edges(len(weight))))]
    )
    scale = jackknife_scale(sum_by(clusters.codes, weight * leverage, clusters.count))

    def variances(scores: sparse.csr_array) -> Floats:
        return np.asarray(np.einsum("ij,ij->j", inverse, (scores.T @ scores) @ inverse)[1:])

    sandwich = variances(_summing(clusters, weight * residual * take(scale, clusters.codes)) @ x)
    pairs = combine(clusters, Codes(effect.place, int(effect.place.max()) + 1))
    by_pair, pair_weight = _summing(pairs, weight) @ x, sum_by(pairs.codes, weight, pairs.count)
    owner, place = (take(codes, pairs.examples()) for codes in (clusters.codes, effect.place))
    own_noise = np.zeros(len(sandwich))
    for sign, block in zip((1, -1), noise, strict=True):
        for errors in block[place].T.astype(np.float64):
            errors -= np.average(errors, weights=pair_weight)
            own_noise += sign * variances(_summing(Codes(owner, clusters.count), errors * take(scale, owner)) @ by_pair)
    sums, large = _summing(clusters, weight) @ x, np.flatnonzero(scale > jackknife_scale(np.array(_LARGE_LEVERAGE)))
    two_largest = np.sort((sums[large] @ inverse[:, 1:]) ** 2, axis=0)[-2:].sum(axis=0)
    return np.where(two_largest > _NEARLY_ALL * variances(sums), np.inf, sandwich), own_noise / LANES


def project(
    covariates: Covariates,
    effect: LinearMap,
    clusters: Codes,
    model: Estimated,
    controls: ControlErrors | None,
    draws: Draws,
) -> Projected:
    """Regresses the effect on the covariates. `clusters` are by row, and `draws` are those of the controls' noise."""
    fit, terms, inverse = model.fit, model.covariance.terms, np.linalg.inv(covariates.cross)
    regression, shape = fit.regression, (len(covariates.weight), fit.regression.size)
    sums = sparse.csr_array((covariates.weight, effect.place, count_up(shape[0] + 1)), shape).T @ covariates.matrix
    functions = (sums @ inverse[:, first : first + LANES] for first in range(1, len(inverse), LANES))
    variances = _noise_variances(functions, fit, terms)
    if controls is not None:
        blocks = range(blocks_for(draws.number or 0))
        errors = np.hstack([inverse[1:] @ (sums.T @ controls.draw(draws.seed, index)) for index in blocks])
        variances += np.mean(errors**2, axis=1)
    coefficients, se = fit.effects() @ sums @ inverse, np.sqrt(np.where(variances > 0, variances, np.nan))
    signs = RandomSigns(terms.n_terms, 0, draws.seed, Stream.POPULATION).block(0)
    noise = [
        regression.regress(ErrorBlock(part, signs, terms.term, terms.start), regression.system.for_draws)
        for part in (terms.plus, terms.minus)
    ]
    residual = effect.fitted - covariates.matrix @ coefficients
    sandwich, own_noise = _sandwiches(covariates, effect, clusters, residual, noise)
    # The estimate of the noise's variance can be negative, and the sandwich is then all that there is.
    total_se = np.where(np.isnan(se), np.sqrt(sandwich), total_errors(sandwich, own_noise, se))
    return Projected(coefficients[1:], se, total_se)
