"""Standard errors of the controls' coefficients under the run's clusters.

A coefficient is c′y, for weights c that are orthogonal to the effects. Its variance is estimated by the sum over the
clusters of (c′e)(c′u). The residuals e alone would give too little, as the effects take up much of a mover's errors,
and the leave-out residuals u too much. For clusters of one row this is HC2.
"""

from collections import Counter

import numpy as np

from akmboot.columns.encode import Codes
from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.estimate import Estimated
from akmboot.inference.cluster_means import ClusterMeans
from akmboot.inference.population import LEAST_CLUSTERS
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import count_up, spread, sum_by, take
from akmboot.model.fit import control_weights
from akmboot.runtime.messages import Messages

MOST_COLUMNS = 500
"""Each column takes a pass over the rows, so a term with more gets no standard errors."""


def _clusters_and_left_out(model: Estimated, pieces: ClusterMeans, residual: Floats) -> tuple[Codes, Floats]:
    """Returns each row's cluster and u.

    A worker who lies in one cluster is that cluster here, and needs no u: the worker's own effect is not in c′y.
    """
    cells, found = model.sample.cells, find_clusters(model.sample, model.spec.errors, Messages.silent())
    added = take(pieces.left_out - pieces.residual, pieces.of_rows(cells.row_start))
    if found.unit == "observation":
        return Codes(count_up(len(residual)), len(residual)), residual + added
    first_free, falls_back = found.of_cell.max() + np.int32(1), found.of_cell < 0
    cluster = spread(np.where(falls_back, cells.worker + first_free, found.of_cell), cells.row_start)
    return Codes(cluster, int(first_free) + cells.n_workers), residual + added * spread(~falls_back, cells.row_start)


def control_variances(model: Estimated, pieces: ClusterMeans, messages: Messages) -> Floats:
    """Returns a variance for each of the controls' columns, or NaN where it gets none."""
    fit, sample, variances = model.fit, model.sample, np.full(len(model.fit.names), np.nan)
    sizes = Counter(fit.terms)
    if large := [term for term, size in sizes.items() if size > MOST_COLUMNS]:
        messages.note(f"With over {MOST_COLUMNS} levels, these controls get no standard errors: {'; '.join(large)}.")
    if fit.trend:
        messages.note(f"The control {fit.trend} has no standard errors, as its coefficients are a normalization.")
    wanted = np.array([term not in large and term != fit.trend for term in fit.terms], np.bool_)
    if not (fit.rank and wanted.any()):
        return variances
    residual, n_rare = fit.residual(sample.all_rows), 0
    clusters, left_out = _clusters_and_left_out(model, pieces, residual)
    for column, weights in control_weights(sample, model.spec.design, fit, wanted):
        shares, *scores = (
            sum_by(clusters.codes, weights * own, clusters.count) for own in (weights, residual, left_out)
        )
        if shares.sum() ** 2 >= LEAST_CLUSTERS * (shares @ shares):
            variances[column] = scores[0] @ scores[1]
        else:
            n_rare += 1
    if n_rare:
        messages.note(f"In controls, {n_rare:,} coefficients rest on too few clusters for a standard error.")
    return variances
