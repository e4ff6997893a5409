"""The estimators of V̂. Each is a formula in the residuals of any linear regression."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from akmboot.covariance.terms import Factors
from akmboot.errors import DataError
from akmboot.kernels.jit import Floats


@dataclass(frozen=True)
class Residuals:
    """What an estimator may use, by row and not scaled by √weight. Large parts are computed on demand."""

    weight: Floats
    degrees_of_freedom: int
    n_clusters: int
    residual: Callable[[], Floats]
    """e."""
    centered_outcome: Callable[[], tuple[Floats, float]]
    """ỹ, as values less a constant."""
    leave_out_residual: Callable[[], Floats]
    """u = M_cc⁻¹ e, each cluster's prediction error when it is left out."""

    @property
    def inflation(self) -> float:
        """n / (n − k)."""
        return len(self.weight) / self.degrees_of_freedom


def _homoscedastic(fit: Residuals) -> Factors:
    residual = fit.residual()
    variance = np.einsum("i,i,i", fit.weight, residual, residual) / fit.degrees_of_freedom
    spread = fit.weight**-0.5
    return Factors(spread, spread, float(variance))


def _squared_residuals(fit: Residuals, scale: float) -> Factors:
    residual = fit.residual()
    return Factors(residual, residual, scale)


def _wild_block(fit: Residuals) -> Factors:
    if fit.n_clusters < 2:
        raise DataError("errors.cluster puts all rows in one cluster.", "Choose a finer one.")
    return _squared_residuals(fit, fit.inflation * fit.n_clusters / (fit.n_clusters - 1))


def _absolute_block(fit: Residuals) -> Factors:
    """Algorithm 2 of AZ's 2022 appendix as it is printed, which gives each cluster's sign to |e| and not to e."""
    signed = _wild_block(fit)
    return Factors(np.abs(signed.left), np.abs(signed.right), signed.scale)


def _leave_out(fit: Residuals) -> Factors:
    residual, (outcome, centre) = fit.leave_out_residual(), fit.centered_outcome()
    return Factors(outcome, residual, left_centre=centre)


_ESTIMATORS: dict[str, Callable[[Residuals], Factors]] = {
    "homoscedastic": _homoscedastic,
    "hc0": lambda fit: _squared_residuals(fit, 1.0),
    "hc1": lambda fit: _squared_residuals(fit, fit.inflation),
    "hc2": lambda fit: Factors(right=fit.leave_out_residual(), left=fit.residual()),
    "wild_block": _wild_block,
    "absolute_block": _absolute_block,
    "leave_out": _leave_out,
}


def estimate_factors(estimator: str, fit: Residuals) -> Factors:
    if fit.degrees_of_freedom <= 0:
        raise DataError(
            "The model has as many parameters as rows, so nothing is left to estimate the errors from.",
            "Use more rows or fewer controls.",
        )
    return _ESTIMATORS[estimator](fit)
