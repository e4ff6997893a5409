"""Regressions of the estimated effects on covariates, with standard errors for the effects' estimation error.

A coefficient is linear in the effects, v′β̂, so it is unbiased, and its variance is v′S⁻X′V̂XS⁻v.
"""

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.columns.encode import Codes, encode, numbers
from akmboot.covariance.terms import Terms
from akmboot.errors import DataError
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.lanes import LANES
from akmboot.kernels.segments import count_up, spread, sum_by
from akmboot.model.controls import level_names
from akmboot.model.fit import Fit
from akmboot.moments.maps import LinearMap
from akmboot.sample.sample import Sample
from akmboot.solver.cg import PRECISE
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


def project(covariates: Covariates, effect: LinearMap, fit: Fit, terms: Terms) -> tuple[Floats, Floats]:
    """Returns the coefficients and their variances. The constant is left out, as the effects have no natural zero."""
    regression, inverse, variances = fit.regression, np.linalg.inv(covariates.cross)[:, 1:], []
    shape = len(covariates.weight), regression.size
    sums = sparse.csr_array((covariates.weight, effect.place, count_up(shape[0] + 1)), shape).T @ covariates.matrix
    for first in range(0, inverse.shape[1], LANES):
        some = inverse[:, first : first + LANES]
        z = regression.solve(lanes.as_block(sums @ some), PRECISE.tolerance)
        for along in map(regression.fitted, z.T[: some.shape[1]]):
            along = spread(along, terms.start) if len(terms.start) else along
            plus, minus = (sum_by(terms.term, part * along, terms.n_terms) for part in (terms.plus, terms.minus))
            variances.append(plus @ plus - minus @ minus)
    return fit.effects() @ sums @ inverse, np.array(variances)
