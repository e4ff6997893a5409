"""The estimators of the errors' covariance that `errors.estimator` can name."""

from dataclasses import replace

from akmboot.errors import DataError
from akmboot.spec.estimator import Estimator, Factor, FitSizes


def _inflation(fit: FitSizes) -> float:
    """Returns n / (n − k)."""
    return fit.rows / fit.degrees_of_freedom


def _cluster_inflation(fit: FitSizes) -> float:
    if fit.clusters < 2:
        raise DataError("errors.cluster puts all rows in one cluster.", "Choose a finer one.")
    return _inflation(fit) * fit.clusters / (fit.clusters - 1)


def _heteroscedastic(title: str, right: Factor) -> Estimator:
    return Estimator(title, f"the {title} estimator for independent, heteroscedastic errors", Factor.RESIDUAL, right)


_LEAVE_OUT = Estimator(
    "leave-out",
    "the leave-out estimator of Kline, Saggio and Sølvsten (2020)",
    Factor.CENTERED_OUTCOME,
    Factor.LEAVE_OUT_RESIDUAL,
    is_clustered=True,
)
_HOMOSCEDASTIC = Estimator(
    "homoscedastic",
    "independent errors of equal variance, as in Andrews, Gill, Schank and Upward (2008)",
    Factor.CONSTANT,
    Factor.CONSTANT,
    scale=lambda fit: fit.residual_squares() / fit.degrees_of_freedom,
)
_WILD_BLOCK = Estimator(
    "wild block",
    "the wild block estimator",
    Factor.RESIDUAL,
    Factor.RESIDUAL,
    is_clustered=True,
    scale=_cluster_inflation,
)

ESTIMATORS = {
    "leave_out": _LEAVE_OUT,
    "homoscedastic": _HOMOSCEDASTIC,
    "hc0": _heteroscedastic("HC0", Factor.RESIDUAL),
    "hc1": replace(_heteroscedastic("HC1", Factor.RESIDUAL), scale=_inflation),
    "hc2": _heteroscedastic("HC2", Factor.LEAVE_OUT_RESIDUAL),
    "wild_block": _WILD_BLOCK,
}

# Algorithm 2 of AZ's 2022 appendix as it is printed, which gives each cluster's sign to |e| and not to e.
_FOR_MONTE_CARLO = {
    "absolute_block": replace(_WILD_BLOCK, left=Factor.ABSOLUTE_RESIDUAL, right=Factor.ABSOLUTE_RESIDUAL)
}


def estimator_named(name: str) -> Estimator:
    return (ESTIMATORS | _FOR_MONTE_CARLO)[name]
