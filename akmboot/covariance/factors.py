"""The two factors of V̂ that an estimator names, for any linear regression."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from akmboot.covariance.terms import Factors
from akmboot.errors import DataError
from akmboot.kernels.jit import Floats
from akmboot.runtime.parts import Computed
from akmboot.runtime.threads import for_each
from akmboot.spec.estimator import Estimator, Factor, FitSizes


@dataclass(frozen=True)
class Residuals:
    """Gives what an estimator may use, by shard and row and not scaled by √weight. It is computed on demand."""

    weight: Sequence[Floats]
    n_rows: int
    degrees_of_freedom: int
    n_clusters: int
    residual: Sequence[Floats]
    centered_outcome: Callable[[], Sequence[Floats]]
    leave_out_residual: Callable[[], Sequence[Floats]]

    def factor(self, factor: Factor) -> Sequence[Floats]:
        match factor:
            case Factor.RESIDUAL:
                return self.residual
            case Factor.CENTERED_OUTCOME:
                return self.centered_outcome()
            case Factor.LEAVE_OUT_RESIDUAL:
                return self.leave_out_residual()
            case Factor.ABSOLUTE_RESIDUAL:
                return Computed(np.abs, self.residual)
            case Factor.CONSTANT:
                return Computed(lambda weight: weight**-0.5, self.weight)

    def squares(self) -> float:
        by_shard = for_each(
            lambda weight, residual: np.einsum("i,i,i", weight, residual, residual), self.weight, self.residual
        )
        return float(sum(by_shard))


def estimate_factors(estimator: Estimator, fit: Residuals) -> Factors:
    if fit.degrees_of_freedom <= 0:
        raise DataError(
            "The model has as many parameters as rows, so nothing is left to estimate the errors from.",
            "Use more rows or fewer controls.",
        )
    scale = estimator.scale(FitSizes(fit.n_rows, fit.degrees_of_freedom, fit.n_clusters, fit.squares))
    left = fit.factor(estimator.left)
    return Factors(left, left if estimator.right == estimator.left else fit.factor(estimator.right), scale)
