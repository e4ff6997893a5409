"""Weighted least squares on sparse columns and absorbed fixed effects, for regressions of estimates on covariates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints, Longs, kernel
from akmboot.kernels.segments import count_up, sum_by, take

MAX_COLUMNS = 10_000
MOST_DUMMIES = 1_000
"""The largest absorbed set is taken out by its means if it has more levels than this. Others enter as dummies."""
_COLLINEAR, _ROUNDING = 1e-10, 1e-12
_AT_ONCE, _SOME_TERMS = 256, 16


def dummies(levels: Codes, values: Floats) -> sparse.csr_array:
    """Returns a column for each level, with each row's value in its own. A row without a level has none."""
    entries = np.where(levels.codes >= 0, values, 0.0), np.maximum(levels.codes, 0), count_up(len(values) + 1)
    return sparse.csr_array(entries, (len(values), levels.count))


def summing(codes: Codes, weight: Floats) -> sparse.csr_array:
    """Returns the matrix that takes weighted sums over the items with each code."""
    return dummies(codes, weight).T.tocsr()


def _independent(cross: Floats, least: Floats) -> Flags:
    """Says of which columns the earlier ones leave more than the `least` share, by Cholesky's steps.

    It takes the cross products of the columns at unit length.
    """
    factor = np.zeros_like(cross)
    for first in range(0, len(cross), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        left = cross[first:, some] - factor[first:, :first] @ factor[some, :first].T
        for step, place in enumerate(range(len(cross))[some]):
            column = left[step:, step] - factor[place:, first:place] @ factor[place, first:place]
            if column[0] > least[place]:
                factor[place:, place] = column / np.sqrt(column[0])
    return np.asarray(np.diag(factor) > 0)


class LeastSquares:
    """Regresses on a constant, some absorbed sets of dummies, and blocks of columns. Rows of no weight do not count.

    A column that earlier blocks span is dropped, and within a block the first columns go first. So beside its main
    effects, an interaction loses its base levels. x̃ stands for the columns that are left, less any absorbed means.
    """

    def __init__(
        self,
        blocks: Sequence[sparse.csr_array],
        weight: Floats,
        absorbed: Sequence[Codes] = (),
        ranks: Sequence[int] = (),
    ) -> None:
        """Blocks of a lower one of the `ranks` count as earlier."""
        self.weight, self._absorbed = weight, sorted(absorbed, key=lambda levels: levels.count)
        as_dummies = list(self._absorbed)
        self._demeaned = as_dummies.pop() if as_dummies and as_dummies[-1].count > MOST_DUMMIES else None
        constant = Codes(np.zeros(len(weight), np.int32), 1)
        unreported = [dummies(levels, np.ones(len(weight))) for levels in (constant, *as_dummies)]
        edges = np.cumsum([0, *(block.shape[1] for block in (*unreported, *blocks))])
        if edges[-1] > MAX_COLUMNS:
            raise DataError(
                f"There are {edges[-1]:,} terms, and at most {MAX_COLUMNS:,} are allowed.",
                "Choose columns with fewer levels. The largest set under absorb may have any number.",
            )
        self._x = sparse.hstack([*unreported, *blocks], format="csr")
        cross = (self._x.T @ (self._x * weight[:, None])).toarray()
        lengths = np.sqrt(np.diag(cross))
        self._means, self._level_weight = sparse.csr_array((0, edges[-1])), np.zeros(0)
        if self._demeaned is not None:
            by_level = summing(self._demeaned, weight)
            self._level_weight, sums = by_level.sum(axis=1), by_level @ self._x
            self._means = (sums * _one_over(self._level_weight)[:, None]).tocsr()
            cross -= (sums.T @ self._means).toarray()
        in_turn = np.argsort([-1] * len(unreported) + list(ranks or [0] * len(blocks)), kind="stable")
        order = np.concatenate([np.arange(edges[block], edges[block + 1])[::-1] for block in in_turn])
        is_kept = np.empty(len(order), np.bool_)
        # A rare level that is a difference of large ones has their rounding in it.
        least = _COLLINEAR + _ROUNDING * weight.sum() * _one_over((self._x != 0).T @ weight)
        scaled = cross * _one_over(lengths) * _one_over(lengths)[:, None]
        is_kept[order] = _independent(scaled[np.ix_(order, order)], least[order])
        self._x, self._means, self._cross = (
            self._x[:, is_kept],
            self._means[:, is_kept],
            cross[np.ix_(is_kept, is_kept)],
        )
        self.is_kept = np.split(is_kept, edges[1:-1])[len(unreported) :]
        """For each block, which of its columns have a coefficient."""
        self.rank = int(is_kept.sum() + np.count_nonzero(self._level_weight))
        self._n_unreported = int(is_kept[: edges[len(unreported)]].sum())

    @cached_property
    def _inverse(self) -> Floats:
        lengths = np.sqrt(np.diag(self._cross))
        scale = np.outer(lengths, lengths)
        return np.asarray(np.linalg.inv(self._cross / scale) / scale)

    @property
    def to_coefficients(self) -> Floats:
        """The matrix that turns the weighted sums of x̃ times a variable into the coefficients of the blocks."""
        return self._inverse[:, self._n_unreported :]

    def sums(self, codes: Codes, weight: Floats) -> sparse.csr_array:
        """Returns by code the sums of x̃ with these weights."""
        by_code = summing(codes, weight)
        if self._demeaned is None:
            return by_code @ self._x
        return by_code @ self._x - (by_code @ dummies(self._demeaned, np.ones(len(weight)))) @ self._means

    def index(self, coefficients: Floats) -> Floats:
        """Returns x̃ times these, by row."""
        return self._less_means(self._x @ coefficients)

    def _less_means(self, values: Floats) -> Floats:
        if self._demeaned is None:
            return values
        level = np.maximum(self._demeaned.codes, 0)
        means = sum_by(level, self.weight * values, self._demeaned.count) * _one_over(self._level_weight)
        return np.asarray(values - take(means, level))

    def residuals(self, values: Floats) -> Floats:
        within = self._less_means(values)
        return np.asarray(within - self.index(self._inverse @ (self._x.T @ (self.weight * within))))

    def leverages(self, clusters: Codes) -> tuple[Floats, sparse.csr_array]:
        """Returns how much of a cluster's shock the fit takes up; and each cluster's sums of x̃.

        That is the leverage of the cluster's mean, plus that of its variation within. An absorbed level
        within one cluster takes all of the mean without any harm, so its rows do not count in that.
        """
        weight = self.weight
        for levels in self._absorbed:
            is_shared = np.diff(_without_zeros(summing(levels, weight) @ dummies(clusters, weight)).indptr) > 1
            weight = weight * take(is_shared, np.maximum(levels.codes, 0))
        sums, taken = self.sums(clusters, weight), np.zeros(clusters.count)
        _add_squares(sums.indptr.astype(np.int64), sums.indices.astype(np.int32), sums.data, self._inverse, taken)
        if self._demeaned is not None:
            in_level = summing(clusters, weight) @ dummies(self._demeaned, np.ones(len(weight)))
            taken += in_level.power(2) @ _one_over(self._level_weight)
        return taken * _one_over(sum_by(clusters.codes, weight, clusters.count)) + self._within(clusters), sums

    def _within(self, clusters: Codes) -> Floats:
        """Returns each cluster's share of a term's variation that lies within it, over the number of terms.

        A shock that varies within a cluster does so along one term at most, and each is as likely as any other.
        """
        if not self.to_coefficients.size:
            return np.zeros(clusters.count)
        totals, shares = sum_by(clusters.codes, self.weight, clusters.count), []
        for of_term in self.to_coefficients.T[:: -(-self.to_coefficients.shape[1] // _SOME_TERMS)]:
            values = self.index(of_term)
            sums, squares = (sum_by(clusters.codes, self.weight * own, clusters.count) for own in (values, values**2))
            shares.append((squares - sums**2 * _one_over(totals)) / squares.sum())
        return np.asarray(np.mean(shares, axis=0) / self.to_coefficients.shape[1])


def _without_zeros(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.eliminate_zeros()
    return matrix


def _one_over(values: Floats) -> Floats:
    """Returns 1 / values, with 0 for a zero."""
    return np.asarray(1 / np.where(values > 0, values, np.inf))


@kernel
def _add_squares(start: Longs, column: Ints, value: Floats, matrix: Floats, out: Floats) -> None:
    """Adds s′ matrix s for each row s of a sparse matrix."""
    for row in range(len(out)):
        for first in range(start[row], start[row + 1]):
            for second in range(start[row], start[row + 1]):
                out[row] += value[first] * value[second] * matrix[column[first], column[second]]
