"""The reported moments and their derivatives, from the values of the pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from akmboot.kernels.jit import Floats
from akmboot.spec.pairs import Pair
from akmboot.spec.tables import MomentTable

_STEP = 1e-100


def evaluate(table: MomentTable, plugin: Mapping[Pair, Floats], bias: Mapping[Pair, Any]) -> Floats:
    """Returns the reported moments by group, net of the pairs' `bias`, with NaN where one does not exist."""
    known: dict[str, Any] = {}

    def value(name: str) -> Any:
        if name in known:
            return known[name]
        if isinstance(moment := table.moments[name], Pair):
            return plugin[moment] - bias.get(moment, 0.0)
        known[name] = moment.function(*map(value, moment.inputs), *(bias.get(each, 0.0) for each in moment.biases))
        return known[name]

    with np.errstate(all="ignore"):
        values = np.stack(list(map(value, table.reported)), axis=1)
    known.clear()  # The function refers to itself, so only the garbage collector would free these.
    return np.where(np.isfinite(values), values, np.nan)


def differentiate(
    table: MomentTable, plugin: Mapping[Pair, Floats], bias: Mapping[Pair, Any], pairs: Sequence[Pair]
) -> Floats:
    """Returns the derivatives by group, reported moment and pair, and 0 where a moment does not exist.

    A tiny imaginary step gives each to full precision (Squire and Trapp 1998).
    """
    stepped = (evaluate(table, plugin, {**bias, pair: bias.get(pair, 0.0) - 1j * _STEP}) for pair in pairs)
    return np.stack([values.imag / _STEP for values in stepped], axis=2)
