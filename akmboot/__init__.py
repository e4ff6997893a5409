"""AKM wage decompositions without limited mobility bias.

The model is outcome = θ(worker) + ψ(firm) + Wγ + ε. A variance or covariance of the estimated effects is a
quadratic form β̂′Aβ̂, biased by tr(A S⁻ X′VX S⁻), where S = X′X and V is the covariance of ε. akmboot estimates V,
then the trace, by the Rademacher bootstrap of Azkarate-Askasua and Zerecero (2024), "AZ" in this code.
"KSS" is Kline, Saggio and Sølvsten (2020). docs/explanation/method.md ties the symbols to the names used here.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from akmboot.errors import AkmbootError, ConfigError, DataError, NumericalError
from akmboot.version import __version__ as __version__

if TYPE_CHECKING:
    from akmboot.api import run
    from akmboot.exhibits.result import Result
    from akmboot.linear_model.correct import correct_linear_model

__all__ = ["AkmbootError", "ConfigError", "DataError", "NumericalError", "Result", "correct_linear_model", "run"]

# Imported on first use, so that the command line starts at once and can set polars' threads before it loads.
_HOMES = {
    "run": "akmboot.api",
    "Result": "akmboot.exhibits.result",
    "correct_linear_model": "akmboot.linear_model.correct",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'akmboot' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
