"""The projection that moves any solution along X's null vectors until the controls' index has the smallest variance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from akmboot.kernels.jit import Floats
from akmboot.kernels.lanes import Block

_RIDGE = 1e-12
"""Two sets of levels can be the same in the index. This share on the diagonal then picks one of equal solutions."""


@dataclass(frozen=True)
class LeastVariance:
    """Is P = I − N (N′CN)⁻ N′C, for the null vectors N and the covariance C of the controls' columns.

    Most null vectors are sparse sets of levels. The others are made orthogonal to those, and orthonormal, under C.
    """

    sets: sparse.csr_array
    set_products: sparse.csr_array
    """W′W times the sets, for controls that are not centred."""
    means: Floats
    """The controls' weighted sums over the root of the total weight, so that C is W′W less their outer product."""
    others: Floats
    other_products: Floats
    """C times the others."""

    @cached_property
    def _factor(self) -> Any:
        """Factors N′CN for the sets. A border for the constant keeps it sparse."""
        from scipy.sparse.linalg import splu  # Slow to import, and seldom needed.

        squares, set_means = self.sets.T @ self.set_products, sparse.csr_array((self.sets.T @ self.means)[:, None])
        squares = squares + sparse.diags_array(_RIDGE * squares.diagonal())
        return splu(sparse.block_array([[squares, set_means], [set_means.T, np.ones((1, 1))]], format="csc"))

    def _solve_sets(self, sums: Floats) -> Floats:
        return np.asarray(self._factor.solve(np.vstack([sums, np.zeros(sums.shape[1])]))[:-1])

    def move(self, x: Block) -> None:
        """Replaces coefficients by P times them."""
        if self.sets.shape[1]:
            sums = self.set_products.T @ x - np.outer(self.sets.T @ self.means, self.means @ x)
            x -= self.sets @ self._solve_sets(sums)
        x -= self.others @ (self.other_products.T @ x)

    def move_scores(self, scores: Block) -> None:
        """Replaces a right-hand side by P′ times it. That changes only those which no outcome could give."""
        scores -= self.other_products @ (self.others.T @ scores)
        if self.sets.shape[1]:
            shares = self._solve_sets(self.sets.T @ scores)
            scores -= self.set_products @ shares - np.outer(self.means, (self.sets.T @ self.means) @ shares)
