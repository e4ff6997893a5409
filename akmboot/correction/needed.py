"""How many draws a run needs, as its first draws show. That depends on the data and the seed alone."""

import math

import numpy as np

from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats
from akmboot.spec.correction import USUAL_DRAWS

_SHARE_OF_SAMPLING_ERROR = 0.19
"""The aim is a fifth, at which the simulation adds 2% to the total error. The rest is for the leverages' noise."""
_MARGIN, _MOST_DRAWS = 1.05, 1_000


def true_share(terms: Terms) -> float:
    """Returns the variance that the true errors give a form, as a share of what plain draws from V₊ and V₋ give it."""
    plus, minus = float(terms.plus @ terms.plus), float(terms.minus @ terms.minus)
    return max(plus - minus, 0.0) ** 2 / (plus**2 + minus**2 or 1.0)


def draws_for_whole_sample(per_draw: Floats, sampling: Floats) -> int:
    """Returns the number at which each pair's mc_se is a fifth of its sampling error. It takes their variances."""
    allowed = np.maximum(_SHARE_OF_SAMPLING_ERROR**2 * sampling, per_draw / _MOST_DRAWS)
    return math.ceil(np.max(per_draw[per_draw > 0] / allowed[per_draw > 0], initial=0.0))


def draws_for_groups(per_draw: Floats, plain: Floats) -> int:
    """Returns the number at which the median group is as precise as with the papers' number of plain draws.

    It takes by group and pair the variance of one draw, and that of one without paired signs or a twin.
    """
    ratios = [
        np.median(own[is_noisy]) / np.median(usual[is_noisy])
        for own, usual in zip(per_draw.T, plain.T, strict=True)
        if (is_noisy := usual > 0).any()
    ]
    return math.ceil(USUAL_DRAWS * min(_MARGIN * max(ratios, default=0.0), 1.0))
