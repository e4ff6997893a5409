"""The firms that pay no premium, found as by Card, Cardoso and Kline (2016).

Each group's firm effects are fitted as a + b × max(0, x − kink), by least squares with one kink for both groups.
"""

import numpy as np

from akmboot.kernels.jit import Floats

_LEAST_ON_A_SIDE, _LEAST_CANDIDATES = 0.02, 100


def _candidates(x: Floats, weight: Floats) -> Floats:
    """Returns round numbers, so that the kink is no firm's own value. `x` is sorted."""
    low, high = x[np.searchsorted(np.cumsum(weight) / weight.sum(), [_LEAST_ON_A_SIDE, 1 - _LEAST_ON_A_SIDE])]
    if low == high:
        return np.empty(0)
    decimals = -int(np.floor(np.log10((high - low) / _LEAST_CANDIDATES)))
    return np.round(np.arange(np.ceil(low * 10.0**decimals), high * 10.0**decimals) / 10.0**decimals, decimals)


def find_kink(x: Floats, effects: Floats, weight: Floats) -> float:
    """Takes each firm's value and weight, and its effect for each group. Returns NaN if the best kink is at an end."""
    order = np.argsort(x)
    x, effects, share = x[order], effects[:, order], weight[order] / weight.sum()
    if len(kinks := _candidates(x, share)) < 3:
        return np.nan
    origin, first_above = share @ x, np.searchsorted(x, kinks, "right")
    x, at, effects = x - origin, kinks - origin, effects - (effects @ share)[:, None]

    def above(values: Floats) -> Floats:
        """Returns for each kink the weighted sum over the firms above it."""
        return np.asarray(np.append(np.cumsum((share * values)[::-1])[::-1], 0.0)[first_above])

    count, linear = above(np.ones_like(x)), above(x)
    variance = above(x**2) - 2 * at * linear + at**2 * count - (linear - at * count) ** 2
    explained = sum((above(x * own) - at * above(own)) ** 2 for own in effects) / variance
    best = int(np.argmax(explained))
    return float(kinks[best]) if 0 < best < len(kinks) - 1 else np.nan
