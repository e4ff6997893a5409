"""Weighted quantiles, which the checks share."""

import numpy as np

from akmboot.kernels.jit import Floats


def quantile_edges(values: Floats, weight: Floats, count: int) -> Floats:
    """Returns the largest value of each of `count` classes of about equal weight, but for the last class."""
    order = np.argsort(values)
    below = np.cumsum(weight[order])
    # Without the allowance, rounding would decide where an edge falls exactly between two values.
    return np.asarray(values[order[np.searchsorted(below, below[-1] * (np.arange(1, count) / count - 1e-12))]])
