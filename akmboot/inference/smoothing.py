"""Ω from the leave-out variances, averaged over clusters that play a like part in the regression.

A mean of hundreds shares almost no noise with any one entry of Cy.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from akmboot.columns.encode import Codes
from akmboot.inference.cluster_means import ClusterMeans
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import count_up, elementwise, ones, renumber, sort_by_key, spread, sum_by, take

_LEAST_IN_BIN, _MOST_CUTS, _GLANCE = 200, 12, 20_000
_PRIOR_PIECES = 10
FEW_ZEROS = 0.05
"""The share of movers' clusters whose smoothed variance may be zero."""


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


def _bin_means(values: Floats, features: Sequence[Floats]) -> Floats:
    bins, count = _binned(features)
    return take(sum_by(bins, values, count) / np.bincount(bins), bins)


def _squares(pieces: ClusterMeans, cluster: Ints, size: Floats, n_mover_cells: int) -> tuple[Floats, Floats]:
    """Returns by piece its cluster's sum of squares, and the mean of that among like clusters.

    Movers and stayers are apart, in bins of weight and leverage. `cluster` is by piece.
    """
    cluster, count = renumber(cluster, int(cluster.max()) + 1)
    weight, squares = (sum_by(cluster, pieces.weight * own, count) for own in (1.0, size**2))
    inverse = sum_by(cluster, pieces.weight * np.nan_to_num(pieces.inverse, posinf=1.0), count) / weight
    moves, smoothed = np.bincount(cluster[: pieces.start[n_mover_cells]], minlength=count) > 0, np.empty(count)
    for part in (part for part in (moves, ~moves) if part.any()):
        smoothed[part] = _bin_means(squares[part], [weight[part], inverse[part]])
    return take(squares, cluster), take(smoothed, cluster)


def _rescaled(size: Floats, squares: Floats, wanted: Floats) -> Floats:
    return np.asarray(size * np.sqrt(wanted / np.where(squares > 0, squares, np.inf)))


def smoothed_sizes(pieces: ClusterMeans, cluster: Ints, size: Floats, n_mover_cells: int) -> Floats:
    """Returns the pieces' sizes, with each cluster's scaled to the mean square of like clusters."""
    return _rescaled(size, *_squares(pieces, cluster, size, n_mover_cells))


def borrowed_sizes(pieces: ClusterMeans, cluster: Ints, size: Floats, n_mover_cells: int) -> Floats:
    """Gives each cluster the sizes of a distant one with as many pieces, scaled so that like clusters keep their mean.

    Smoothing would not do for several pieces. A cluster's own pattern over them has its coworkers' errors in it, as Cy
    has. And to give all clusters one sum of squares takes variance from the job's mean, and adds it to the rest.
    """
    is_stayers = count_up(len(cluster)) >= pieces.start[n_mover_cells]
    kind = 2 * take(np.bincount(cluster), cluster) + is_stayers
    order, start = sort_by_key(*renumber(kind.astype(np.int32), int(kind.max()) + 1))
    root, borrowed = np.sqrt(pieces.weight), np.empty(len(size))
    for members in (order[first:end] for first, end in pairwise(start)):
        in_clusters = members[np.argsort(cluster[members], kind="stable")].reshape(-1, kind[members[0]] // 2)
        lender = np.roll(in_clusters, len(in_clusters) // 2, axis=0)
        borrowed[in_clusters] = size[lender] * root[lender] / root[in_clusters]
    return _rescaled(borrowed, *(_squares(pieces, cluster, each, n_mover_cells)[1] for each in (borrowed, size)))


def smoothed_variances(clusters: ClusterMeans, n_mover_cells: int, sensitivity: Floats) -> Floats:
    """Movers and stayers apart, in bins of weight, leverage and, for movers, `sensitivity`: Bᵢᵢ of var_firm by cell.

    Where wages vary far more than errors do, even a bin's mean ỹu can be negative. If more than a few are, all bins
    take eu. That has little noise, and is biased only as far as linked clusters' variances differ.
    """
    split = clusters.start[n_mover_cells]
    of_movers = spread(sensitivity[:n_mover_cells], clusters.start[: n_mover_cells + 1])

    def smoothed(variances: Floats) -> Floats:
        scaled = clusters.weight * variances
        for part, more in ((slice(split), [of_movers]), (slice(split, None), [])):
            if len(own := scaled[part]):
                own[:] = np.maximum(_bin_means(own, [clusters.weight[part], clusters.inverse[part], *more]), 0.0)
        return scaled / clusters.weight

    unbiased = smoothed(clusters.leave_out_variance())
    return unbiased if np.mean(unbiased[:split] == 0) <= FEW_ZEROS else smoothed(clusters.residual * clusters.left_out)


def error_components(pieces: ClusterMeans, cluster: Ints, n_mover_cells: int, is_whole: Flags) -> tuple[Floats, Floats]:
    """Returns by piece the variance of its own error, and that of a shock which it shares with its cluster.

    Both come from the products of e and u. The shock's variance is one for all clusters of several pieces. Where a
    piece's cluster `is_whole` worker, the residuals sum to zero, so those have an estimate of their own. It is
    negative, and restores the own variances.
    """
    n_others = take(np.bincount(cluster), cluster) - 1
    others = take(sum_by(cluster, pieces.left_out, int(cluster.max()) + 1), cluster) - pieces.left_out
    shared = np.zeros(len(cluster))
    for kind, least in ((is_whole, -np.inf), (~is_whole, 0.0)):
        if (chosen := kind & (n_others > 0)).any():
            shared[chosen] = max(np.mean((pieces.residual * others)[chosen] / n_others[chosen]), least)
    scaled, split = pieces.weight * (pieces.residual * pieces.left_out - shared), pieces.start[n_mover_cells]
    inverse = np.nan_to_num(pieces.inverse, posinf=1.0)
    for part in (slice(split), slice(split, None)):
        if len(scaled[part]):
            scaled[part] = np.maximum(_bin_means(scaled[part], [pieces.weight[part], inverse[part]]), 0.0)
    return scaled / pieces.weight, np.maximum(shared, 0.0)


def scaled_by_group(smoothed: Floats, own: Floats, weight: Floats, piece: Ints, groupings: Iterable[Codes]) -> Floats:
    """Returns the pieces' smoothed sizes, scaled so that in each group they are as large as the pieces' `own` sizes.

    Each piece's own size would do that too, but it shares its noise with Cy, which inflates a standard error.
    `piece` and the groups are by row. A small group's scale is drawn toward 1.
    """
    n_rows, squares = sum_by(piece, ones(len(piece)), len(weight)), smoothed**2

    def by_row(of_piece: Floats) -> Floats:
        return take(elementwise(lambda size, whole, count: whole * size / count, of_piece, weight, n_rows), piece)

    observed = by_row(own**2)
    total, prior = observed.sum(), _PRIOR_PIECES * observed.sum() / len(smoothed)
    for groups in groupings:
        of_expected = sum_by(groups.codes, by_row(squares), groups.count)
        of_expected *= total / of_expected.sum()
        ratio = (sum_by(groups.codes, observed, groups.count) + prior) / (of_expected + prior)
        squares *= sum_by(piece, take(ratio, groups.codes), len(squares))
        squares /= n_rows
    return np.asarray(np.sqrt(squares, out=squares))
