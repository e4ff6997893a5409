"""The two regressions of the sampler: of wages on the controls within workers, and of workers on their means.

Both use a part of a large sample. Their noise only reaches the censored rows, so that is precise enough.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import count_up, offsets, spread
from akmboot.runtime.threads import for_each
from akmboot.solver.design import CellDesign
from akmboot.solver.passes import RowDesign

_WORKERS, _WORKERS_FOR_A_COLUMN = 40_000, 100
_ROUNDING, _TOLERANCE, _MOST_ITERATIONS = 1e-10, 1e-9, 2000


class _Normal(NamedTuple):
    """Holds normal equations with a ridge, so that collinear columns and rare levels do no harm."""

    matrix: sparse.csr_array

    def solve(self, scores: Floats) -> Floats:
        from scipy.sparse.linalg import cg  # Slow to import.

        scaling = sparse.diags_array(1 / self.matrix.diagonal())
        return np.asarray(cg(self.matrix, scores, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=scaling)[0])


class Covariates:
    def __init__(self, design: RowDesign, columns: Ints, n_workers: int) -> None:
        """Takes the design's columns that count as controls."""
        step = max(n_workers // max(_WORKERS, _WORKERS_FOR_A_COLUMN * len(columns)), 1)

        def of_shard(rows: CellDesign) -> tuple[sparse.csr_array, Ints, Ints]:
            some, places = rows.of_workers(count_up(rows.n_workers)[::step].copy())
            return some.matrix(columns)[:, columns], places, np.diff(some.start)

        matrices, self.rows, counts = zip(*for_each(of_shard, design.shards), strict=True)
        """By shard, the places of the rows that are used."""
        self._columns, self._size, self._x = columns, design.size, sparse.vstack(matrices, "csr")
        sizes = np.concatenate(counts)
        self._start = offsets(sizes)
        self._averaging = sparse.csr_array((spread(1 / sizes, self._start), count_up(self._start[-1]), self._start))
        means, total = self._averaging @ self._x, self._x.T @ self._x
        is_dummy = columns < design.size - design.n_values
        ridge = np.where(is_dummy, 1.0, _ROUNDING * total.diagonal() + 1e-300)
        self._within = _Normal(total - means.T @ (means * sizes[:, None]) + sparse.diags_array(ridge))
        self._means = sparse.hstack([means, np.ones((len(sizes), 1))], "csr")
        self._between = _Normal(self._means.T @ self._means + sparse.diags_array(np.r_[ridge, 0.0]))

    def _in_design(self, coefficients: Floats) -> Floats:
        (full := np.zeros(self._size))[self._columns] = coefficients[: len(self._columns)]
        return full

    def within_workers(self, values: Floats) -> tuple[Floats, Floats]:
        """Takes values in the `rows` of all shards. Returns the design's coefficients, and their index there."""
        deviations = values - spread(self._averaging @ values, self._start)
        coefficients = self._within.solve(self._x.T @ deviations) if len(self._columns) else np.empty(0)
        return self._in_design(coefficients), self._x @ coefficients

    def between_workers(self, values: Floats) -> Floats:
        """Returns the coefficients for the workers' means of such values. The constant is left out."""
        means = self._averaging @ values
        return self._in_design(self._between.solve(self._means.T @ (means - means.mean())))
