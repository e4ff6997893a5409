"""What the checks share: weighted quantiles, and the question that they put to the disclosure rules."""

from collections.abc import Callable

import numpy as np

from akmboot.columns.encode import Codes
from akmboot.kernels.jit import Flags, Floats

Passes = Callable[[Codes, Flags], Flags] | None
"""Given each row's group and the rows that count, says whether each group may be shown. None lets all be shown."""


def quantile_edges(values: Floats, weight: Floats, count: int) -> Floats:
    """Returns the largest value of each of `count` classes of about equal weight, but for the last class."""
    order = np.argsort(values)
    below = np.cumsum(weight[order])
    # Without the allowance, rounding would decide where an edge falls exactly between two values.
    return np.asarray(values[order[np.searchsorted(below, below[-1] * (np.arange(1, count) / count - 1e-12))]])
