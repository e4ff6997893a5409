"""Least squares on a dense or sparse X, and its hat matrix for `leave_out`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from akmboot.covariance.leave_out import SINGULAR, Needed
from akmboot.covariance.projection import N_SUMS, SignSums, SmallClusters, Sums, record_block, record_cell
from akmboot.errors import DataError
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, Longs, kernel
from akmboot.kernels.lanes import LANES, Block, load
from akmboot.runtime.threads import map_in_order
from akmboot.runtime.work import Work, add_arrays
from akmboot.solver.cg import PRECISE, Accuracy, Preconditioned, as_operator, conjugate_gradients
from akmboot.solver.signs import RandomSigns, Stream, UnitVectors
from akmboot.spec.correction import USUAL_DRAWS

MAX_FACTORED = 2000
"""A sparse X with more columns is solved by iteration."""
_COLLINEAR = 1e-12
_LOST = 1e-4


@dataclass(frozen=True)
class LeastSquares:
    """Rows are scaled by √weight, and columns to length 1."""

    x: Any
    root: Floats
    column_scale: Floats
    factor: Floats | None
    """Cholesky's of X′X."""
    for_draws: Accuracy = PRECISE

    @classmethod
    def of(cls, x: Any, weight: Floats) -> "LeastSquares":
        collinear = DataError("The columns of x are collinear.", "Drop one level of each set of dummies but one.")
        x = sparse.diags_array(np.sqrt(weight)) @ x
        lengths = np.sqrt((x * x).sum(axis=0))
        if not lengths.all():
            raise collinear
        x, factor = x @ sparse.diags_array(1 / lengths), None
        if not sparse.issparse(x) or x.shape[1] <= MAX_FACTORED:
            try:
                factor = linalg.cholesky((x.T @ x).toarray() if sparse.issparse(x) else x.T @ x)
            except linalg.LinAlgError:
                raise collinear from None
        fit = cls(x, np.sqrt(weight), 1 / lengths, factor)
        if fit._loses_coefficients(1.0) if factor is None else np.diag(factor).min() ** 2 < _COLLINEAR:
            raise collinear
        return fit

    def coefficients(self, weighted_errors: Block) -> Block:
        """β̂ in the units of the original X, for columns that hold weight × outcome."""
        return self.column_scale[:, None] * self._solve(self.x.T @ (weighted_errors / self.root[:, None]))

    def project_signs(
        self, blocks: SmallClusters, draws: int, seed: int, accuracy: Accuracy, needed: Needed
    ) -> SignSums:
        signs = RandomSigns(len(self.root), USUAL_DRAWS if needed else draws, seed, Stream.LEVERAGES)

        def one_block(index: int) -> Sums:
            noise = signs.block(index).dense()
            part = np.ascontiguousarray(self.x @ self._solve(self.x.T @ noise))
            rest, by_cell, by_block = noise - part, np.empty((len(noise), N_SUMS)), np.empty(blocks.storage[-1])
            _record(part, rest, part[blocks.cells], rest[blocks.cells], blocks.start, blocks.storage, by_cell, by_block)
            return by_cell, by_block

        sums: Sums = Work.aside().total("leverages", one_block, signs.n_blocks, add_arrays)
        return SignSums(signs.draws, *sums, np.ones(len(self.root), np.float32), np.empty(0, np.float32))

    def leverages(self, cells: Ints, room: Floats) -> Floats:
        source = UnitVectors(len(self.root), cells)

        def one_block(index: int) -> Floats:
            rows = self.x[source.members(index)]
            rows = (rows.toarray() if sparse.issparse(rows) else rows).T
            return (rows * self._solve(lanes.as_block(rows))[:, : rows.shape[1]]).sum(axis=0)  # type: ignore[no-any-return]

        leverage = np.concatenate(list(map_in_order(one_block, range(source.n_blocks))))
        if leverage.max() > 1 - SINGULAR:
            raise _unidentified()
        return leverage

    def shift_without(self, cluster: Ints, chosen: Ints, error: Floats, accuracy: Accuracy) -> Floats:
        source = UnitVectors(int(cluster.max()) + 1, chosen)

        def one_block(index: int) -> Floats:
            removed = source.block(index).dense()[cluster]
            if self._loses_coefficients(1 - removed):
                raise _unidentified()
            coefficients = self._solve_on(1 - removed, self.x.T @ (removed * (self.root * error)[:, None]))
            return (removed * (self.x @ coefficients)).sum(axis=1) / self.root  # type: ignore[no-any-return]

        return sum(map_in_order(one_block, range(source.n_blocks)), np.zeros(len(error)))

    def _solve(self, rhs: Block) -> Block:
        return self._solve_on(1.0, rhs) if self.factor is None else self._approximate(rhs)

    def _approximate(self, rhs: Block) -> Block:
        return rhs if self.factor is None else linalg.cho_solve((self.factor, False), rhs)

    def _solve_on(self, kept: Block | float, rhs: Block) -> Block:
        """With only the rows that are `kept` in each lane."""
        multiply = as_operator(lambda x: self.x.T @ (kept * (self.x @ x)))
        return conjugate_gradients(
            Preconditioned(multiply, as_operator(self._approximate), lanes.as_block(rhs)), PRECISE.tolerance
        )[0]

    def _loses_coefficients(self, kept: Block | float) -> bool:
        """Whether a regression on these rows fails to recover random coefficients from their own fitted values."""
        truth = np.random.default_rng(0).normal(size=(self.x.shape[1], LANES))
        return bool(np.abs(truth - self._solve_on(kept, self.x.T @ (kept * (self.x @ truth)))).max() > _LOST)


def _unidentified() -> DataError:
    return DataError(
        "A coefficient rests on a single row or cluster, so that one cannot be left out.",
        "Drop such columns of x with their rows, or use an estimator that leaves nothing out, such as wild_block.",
    )


@kernel
def _record(
    part: Block,
    rest: Block,
    block_part: Block,
    block_rest: Block,
    start: Ints,
    storage: Longs,
    by_cell: NDArray[Any],
    by_block: NDArray[Any],
) -> None:
    for row in range(len(part)):
        record_cell(load(part, row), load(rest, row), by_cell, row)
    for block in range(len(start) - 1):
        first = start[block]
        record_block(block_part[first:], block_rest[first:], start[block + 1] - first, by_block, storage[block])
