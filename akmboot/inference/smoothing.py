"""Ω from the leave-out variances, averaged over clusters that play a like part in the regression.

A mean of hundreds shares almost no noise with any one entry of Cy.
"""

from collections.abc import Sequence

import numpy as np

from akmboot.inference.cluster_means import ClusterMeans
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import renumber, sort_by_key, spread, sum_by, take

_LEAST_IN_BIN, _MOST_CUTS, _GLANCE = 200, 12, 20_000


def _refine(bins: Ints, count: int, feature: Floats, cuts: int) -> tuple[Ints, int]:
    """Cuts each bin at quantiles of the feature, and leaves no part much smaller than _LEAST_IN_BIN."""
    order, start = sort_by_key(bins, count)
    finer = bins * np.int32(cuts)
    for number in range(count):
        members = order[start[number] : start[number + 1]]
        values, parts = take(feature, members), min(cuts, len(members) // _LEAST_IN_BIN)
        glance = np.sort(values[:: len(values) // _GLANCE + 1])
        edges = np.unique(glance[np.arange(1, parts) * len(glance) // max(parts, 1)])
        # Ties can leave almost nothing between two edges.
        below = np.diff(np.searchsorted(glance, edges), prepend=0)
        edges = edges[below * len(values) >= _LEAST_IN_BIN / 2 * len(glance)]
        finer[members] += np.searchsorted(edges, values, "right").astype(np.int32)
    return renumber(finer, count * cuts, in_place=True)


def _binned(features: Sequence[Floats]) -> tuple[Ints, int]:
    bins, count = np.zeros(len(features[0]), np.int32), 1
    # Values that differ by rounding alone must not be told apart.
    varied = [each for each in (feature.astype(np.float32).astype(np.float64) for feature in features) if np.ptp(each)]
    for place, feature in enumerate(varied):
        cuts = int(np.ceil((len(bins) / count / _LEAST_IN_BIN) ** (1 / (len(varied) - place))))
        bins, count = _refine(bins, count, feature, min(max(cuts, 1), _MOST_CUTS))
    return bins, count


def smoothed_variances(clusters: ClusterMeans, n_mover_cells: int, sensitivity: Floats) -> Floats:
    """Movers and stayers apart, in bins of weight, leverage and, for movers, `sensitivity`: Bᵢᵢ of var_firm by cell."""
    scaled, split = clusters.weight * clusters.leave_out_variance(), clusters.start[n_mover_cells]
    of_movers = spread(sensitivity[:n_mover_cells], clusters.start[: n_mover_cells + 1])
    for part, more in ((slice(split), [of_movers]), (slice(split, None), [])):
        if len(own := scaled[part]):
            bins, count = _binned([clusters.weight[part], clusters.inverse[part], *more])
            own[:] = take(np.maximum(sum_by(bins, own, count) / np.bincount(bins), 0.0), bins)
    return scaled / clusters.weight
