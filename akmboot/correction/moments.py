"""The reported moments, as formulas in the variances and covariances of the maps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.correction.groups import Grouping
from akmboot.correction.trace import Trace
from akmboot.kernels.jit import Floats

Values = NDArray[Any]
"""One for each group. Formulas must accept complex values, which is how they are differentiated."""

MAIN_MOMENTS = ("var_worker", "var_firm", "cov_worker_firm")
_STEP = 1e-100


def _correlation(covariance: Values, first: Values, second: Values) -> Values:
    return np.where((first.real > 0) & (second.real > 0), covariance / np.sqrt(first * second), np.nan)


def _residual(m: Mapping[str, Values]) -> Values:
    return m["var_y"] - m["var_worker"] - m["var_firm"] - 2 * m["cov_worker_firm"]  # type: ignore[no-any-return]


FORMULAS: dict[str, Callable[[Mapping[str, Values]], Values]] = {
    "var_y": lambda m: m["var_y"],
    "var_worker": lambda m: m["var_worker"],
    "var_firm": lambda m: m["var_firm"],
    "cov_worker_firm": lambda m: m["cov_worker_firm"],
    "corr_worker_firm": lambda m: _correlation(m["cov_worker_firm"], m["var_worker"], m["var_firm"]),
    "var_residual": _residual,
    "share_worker": lambda m: m["var_worker"] / m["var_y"],
    "share_firm": lambda m: m["var_firm"] / m["var_y"],
    "share_sorting": lambda m: 2 * m["cov_worker_firm"] / m["var_y"],
    "share_residual": lambda m: _residual(m) / m["var_y"],
}

# Under `joint`, var_y = var_outcome − these terms, and var_outcome has no bias.
_CONTROLS_IN_OUTCOME = {"var_controls": 1, "cov_worker_controls": 2, "cov_firm_controls": 2}


@dataclass(frozen=True)
class Moments:
    """By group and formula; NaN where a moment does not exist."""

    plugin: Floats
    corrected: Floats
    mc_se: Floats


def evaluate(grouping: Grouping, names: list[str], trace: Trace, covers_workers: bool) -> Moments:
    """Plug-in and corrected values, and the latter's simulation error by the delta method."""
    place = {name: names.index(name) for name in names}

    def formulas(bias: Values, unknown: tuple[str, ...] = ()) -> Values:
        base = {name: grouping.plugin[:, column] - bias[:, column] for name, column in place.items()}
        base |= {name: base[name] * np.nan for name in unknown}
        base["var_y"] = grouping.var_y + sum(
            times * bias[:, place[name]] for name, times in _CONTROLS_IN_OUTCOME.items() if name in place
        )
        with np.errstate(all="ignore"):
            values = np.stack([formula(base) for formula in FORMULAS.values()], axis=1)
        return np.where(np.isfinite(values) & (grouping.counts["rows"] > 1)[:, None], values, np.nan)

    bias = trace.value.copy()
    bias[:, place["var_worker"]] += grouping.folded_bias
    corrected = formulas(bias, () if covers_workers else ("var_worker", "cov_worker_firm"))
    gradient = np.stack([formulas(bias + 1j * _STEP * step).imag / _STEP for step in np.eye(len(names))], axis=2)
    variance = ((gradient @ trace.covariance) * gradient).sum(axis=2)
    mc_se = np.where(np.isnan(corrected), np.nan, np.sqrt(np.maximum(variance, 0.0)))
    return Moments(formulas(np.zeros_like(bias)), corrected, mc_se)
