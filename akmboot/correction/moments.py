"""The reported moments, as formulas in the variances and covariances of the maps."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.correction.groups import Grouping
from akmboot.correction.trace import Trace
from akmboot.kernels.jit import Floats

Values = NDArray[Any]
"""One for each group. Formulas must accept complex values, which is how they are differentiated."""
Formula = Callable[[Mapping[str, Values]], Values]

MAIN_MOMENTS = ("var_worker", "var_firm", "cov_worker_firm")
HEADLINE_MOMENTS = (*MAIN_MOMENTS, "corr_worker_firm")
_WITHOUT_WORKERS = ("var_y", "var_firm", "var_outcome", "var_controls", "cov_firm_controls")
_STEP = 1e-100


def _correlation(covariance: str, a: str, b: str) -> Formula:
    return lambda m: np.where((m[a].real > 0) & (m[b].real > 0), m[covariance] / np.sqrt(m[a] * m[b]), np.nan)


def _residual(m: Mapping[str, Values]) -> Values:
    return m["var_y"] - m["var_worker"] - m["var_firm"] - 2 * m["cov_worker_firm"]  # type: ignore[no-any-return]


# The parts of the outcome's variance, and how often each counts.
_PARTS = {
    "worker": ("var_worker", 1),
    "firm": ("var_firm", 1),
    "sorting": ("cov_worker_firm", 2),
    "controls": ("var_controls", 1),
    "worker_controls": ("cov_worker_controls", 2),
    "firm_controls": ("cov_firm_controls", 2),
}


def _share(part: str, total: str) -> Formula:
    name, times = _PARTS[part]
    return lambda m: times * m[name] / m[total]


# Any other moment is one of the forms themselves.
FORMULAS: dict[str, Formula] = {
    "corr_worker_firm": _correlation("cov_worker_firm", "var_worker", "var_firm"),
    "corr_worker_coworker": _correlation("cov_worker_coworker", "var_worker_with_coworker", "var_coworker"),
    "var_residual": _residual,
    **{f"share_{part}": _share(part, "var_y") for part in ("worker", "firm", "sorting")},
    "share_residual": lambda m: _residual(m) / m["var_y"],
    **{f"outcome_share_{part}": _share(part, "var_outcome") for part in _PARTS},
    "outcome_share_residual": lambda m: 1 - sum(times * m[name] for name, times in _PARTS.values()) / m["var_outcome"],
}


@dataclass(frozen=True)
class Moments:
    """By group and name; NaN where a moment does not exist."""

    names: Sequence[str]
    plugin: Floats
    corrected: Floats
    mc_se: Floats


def evaluate(grouping: Grouping, reported: Sequence[str], trace: Trace, covers_workers: bool) -> Moments:
    """Plug-in and corrected values, and the latter's simulation error by the delta method."""
    place = {name: grouping.names.index(name) for name in grouping.names}
    simulated = {name: column for name, column in place.items() if column < grouping.sums.n_simulated}

    def formulas(bias: Values, known: Container[str] = place) -> Values:
        base = {name: grouping.plugin[:, column] for name, column in place.items()}
        base |= {name: base[name] - bias[:, column] for name, column in simulated.items()}
        if "var_controls" in simulated:  # var_y is var_outcome, which has no bias, less the parts with controls.
            parts = (part for name, part in _PARTS.items() if "controls" in name)
            base["var_y"] = base["var_y"] + sum(times * bias[:, place[name]] for name, times in parts)
        base |= {name: base[name] * np.nan for name in base if name not in known}
        with np.errstate(all="ignore"):
            values = np.stack([FORMULAS[name](base) if name in FORMULAS else base[name] for name in reported], axis=1)
        return np.where(np.isfinite(values), values, np.nan)

    bias = trace.value.copy()
    bias[:, place["var_worker"]] += grouping.folded_bias
    corrected = formulas(bias, place if covers_workers else _WITHOUT_WORKERS)
    steps = 1j * _STEP * np.eye(grouping.sums.n_simulated)
    gradient = np.stack([formulas(bias + step).imag / _STEP for step in steps], axis=2)
    variance = ((gradient @ trace.covariance) * gradient).sum(axis=2)
    mc_se = np.where(np.isnan(corrected), np.nan, np.sqrt(np.maximum(variance, 0.0)))
    return Moments(reported, formulas(np.zeros_like(bias)), corrected, mc_se)
