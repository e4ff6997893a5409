"""Normal draws inside kernels. Each is a function of a key and a counter, so no thread or order changes it.

They invert the distribution function, so a rounding error in a bound moves a draw by no more than that.
"""

import math

import numpy as np

from akmboot.kernels.jit import Floats, inline, kernel

_GOLDEN, _MIX_1, _MIX_2 = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
# The coefficients of Acklam's rational approximations, which are right to nine digits.
_CENTRE = (
    (
        -39.69683028665376,
        220.9460984245205,
        -275.9285104469687,
        138.3577518672690,
        -30.66479806614716,
        2.506628277459239,
    ),
    (-54.47609879822406, 161.5858368580409, -155.6989798598866, 66.80131188771972, -13.28068155288572, 1.0),
)
_TAIL = (
    (
        -0.007784894002430293,
        -0.3223964580411365,
        -2.400758277161838,
        -2.549732539343734,
        4.374664141464968,
        2.938163982698783,
    ),
    (0.0, 0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0),
)
_IN_TAIL, _FARTHEST = 0.02425, 30.0


def random_keys(seed: int, *place: int, count: int) -> tuple[np.uint64, ...]:
    """Returns keys for so many independent series of draws."""
    return tuple(np.random.SeedSequence([seed, *place]).generate_state(count, np.uint64))


@inline
def _uniform(key: np.uint64, counter: int) -> float:
    """Is SplitMix64 (Steele, Lea and Flood 2014). It is never 0 or 1."""
    bits = key + np.uint64(counter) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return (float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12))) + 0.5) * 2.0**-52


@inline
def _ratio(coefficients: tuple[tuple[float, ...], ...], x: float) -> float:
    above, below = 0.0, 0.0
    for place in range(6):
        above, below = above * x + coefficients[0][place], below * x + coefficients[1][place]
    return above / below


@inline
def _quantile(chance: float) -> float:
    if _IN_TAIL < chance < 1.0 - _IN_TAIL:
        return (chance - 0.5) * _ratio(_CENTRE, (chance - 0.5) ** 2)
    lower = _ratio(_TAIL, math.sqrt(-2.0 * math.log(min(chance, 1.0 - chance))))
    return lower if chance < 0.5 else -lower


@inline
def normal(key: np.uint64, counter: int) -> float:
    return _quantile(_uniform(key, counter))


@inline
def normal_above(least: float, mean: float, deviation: float, key: np.uint64, counter: int) -> float:
    """Returns a draw from a normal distribution, given that it is at least so much."""
    bound = min((least - mean) / deviation, _FARTHEST)
    draw = -_quantile(0.5 * math.erfc(bound / math.sqrt(2.0)) * _uniform(key, counter))
    return max(mean + deviation * draw, least)


@kernel
def draw_above(least: Floats, mean: Floats, deviation: Floats, key: np.uint64, out: Floats) -> None:
    for row in range(len(out)):
        out[row] = normal_above(least[row], mean[row], deviation[row], key, row)
