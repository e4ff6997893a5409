"""What the imputation of censored outcomes adds to an estimate's error."""

from collections.abc import Sequence

import numpy as np

from akmboot.kernels.jit import Floats


def imputation_variance(estimates: Sequence[Floats]) -> Floats:
    """Takes the same estimates under several imputations, of which the first is the one that is reported.

    Their variance counts twice: the true wages differ from the imputations' mean as much as that first one does. This
    is Rubin's (1987) rule for a single imputation.
    """
    stacked = np.array(estimates, float)
    stacked = np.where(np.isnan(stacked), stacked[0], stacked)  # A ratio can fail to exist under one of them.
    return np.asarray(2 * stacked.var(axis=0, ddof=1))
