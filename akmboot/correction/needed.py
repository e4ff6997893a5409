"""How many draws a run needs, as its first draws show. That depends on the data and the seed alone."""

import math

import numpy as np

from akmboot.kernels.jit import Floats
from akmboot.spec.correction import USUAL_DRAWS

_SHARE_OF_SAMPLING_ERROR = 0.19
"""The aim is a fifth, at which the simulation adds 2% to the total error. The rest is for the leverages' noise."""
_MARGIN, _MOST_DRAWS = 1.05, 1_000


def draws_needed(per_draw: Floats, usual: Floats, sampling: Floats) -> int:
    """Takes by group and pair the variance of one draw, and that of a plain one without paired signs or a twin.

    A pair with a positive `sampling` variance needs an mc_se of a fifth of its sampling error. For any other, the
    median group's must be no larger than with the papers' number of plain draws.
    """
    needed = [0.0]
    for own, plain, variance in zip(per_draw.T, usual.T, sampling, strict=True):
        if variance > 0:
            needed.append(min(own[0] / (_SHARE_OF_SAMPLING_ERROR**2 * variance), _MOST_DRAWS))
        elif (is_noisy := plain > 0).any():
            needed.append(USUAL_DRAWS * min(_MARGIN * np.median(own[is_noisy]) / np.median(plain[is_noisy]), 1.0))
    return math.ceil(max(needed))
