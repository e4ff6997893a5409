"""The estimators of V̂. Each is a formula in the residuals of any linear regression."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from akmboot.covariance.terms import Factors
from akmboot.errors import DataError
from akmboot.kernels.jit import Floats
from akmboot.runtime.parts import Computed
from akmboot.runtime.threads import for_each


@dataclass(frozen=True)
class Residuals:
    """Gives what an estimator may use, by shard and row and not scaled by √weight. It is computed on demand."""

    weight: Sequence[Floats]
    n_rows: int
    degrees_of_freedom: int
    n_clusters: int
    residual: Sequence[Floats]
    """e."""
    centered_outcome: Callable[[], Sequence[Floats]]
    """ỹ."""
    leave_out_residual: Callable[[], Sequence[Floats]]
    """u = M_cc⁻¹ e, each cluster's prediction error when it is left out."""

    @property
    def inflation(self) -> float:
        """n / (n − k)."""
        return self.n_rows / self.degrees_of_freedom


def _homoscedastic(fit: Residuals) -> Factors:
    squares = sum(for_each(lambda weight, own: np.einsum("i,i,i", weight, own, own), fit.weight, fit.residual))
    spread = Computed(lambda weight: weight**-0.5, fit.weight)
    return Factors(spread, spread, float(squares / fit.degrees_of_freedom))


def _squared_residuals(fit: Residuals, scale: float) -> Factors:
    return Factors(fit.residual, fit.residual, scale)


def _wild_block(fit: Residuals) -> Factors:
    if fit.n_clusters < 2:
        raise DataError("errors.cluster puts all rows in one cluster.", "Choose a finer one.")
    return _squared_residuals(fit, fit.inflation * fit.n_clusters / (fit.n_clusters - 1))


def _absolute_block(fit: Residuals) -> Factors:
    """Algorithm 2 of AZ's 2022 appendix as it is printed, which gives each cluster's sign to |e| and not to e."""
    size = Computed(np.abs, fit.residual)
    return Factors(size, size, _wild_block(fit).scale)


_ESTIMATORS: dict[str, Callable[[Residuals], Factors]] = {
    "homoscedastic": _homoscedastic,
    "hc0": lambda fit: _squared_residuals(fit, 1.0),
    "hc1": lambda fit: _squared_residuals(fit, fit.inflation),
    "hc2": lambda fit: Factors(right=fit.leave_out_residual(), left=fit.residual),
    "wild_block": _wild_block,
    "absolute_block": _absolute_block,
    "leave_out": lambda fit: Factors(fit.centered_outcome(), fit.leave_out_residual()),
}


def estimate_factors(estimator: str, fit: Residuals) -> Factors:
    if fit.degrees_of_freedom <= 0:
        raise DataError(
            "The model has as many parameters as rows, so nothing is left to estimate the errors from.",
            "Use more rows or fewer controls.",
        )
    return _ESTIMATORS[estimator](fit)
