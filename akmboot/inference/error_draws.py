"""Errors v like the true ones, for one model or several: each cluster has one sign, and each piece a size.

Where a cluster is one piece of one model, that size is its smoothed standard deviation. Otherwise it comes from the
cluster's own residuals, which carry the correlation between its pieces: they are balanced between e and u, and so are
about M_cc^(−½) e. With further effects, the sizes of matches and of single rows are then smoothed too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.estimate import centered_outcome
from akmboot.covariance.leave_out import Leverages
from akmboot.covariance.linked import Estimated
from akmboot.covariance.residuals import estimate_leverages
from akmboot.covariance.stayers import Stayers, weights_in_shared
from akmboot.covariance.terms import balanced
from akmboot.inference.cluster_means import ClusterMeans, fitted_by_piece, has_simple_clusters
from akmboot.inference.smoothing import smoothed_sizes
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.lanes import blocks_for
from akmboot.kernels.segments import count_up, owners, renumber, sort_by_key, spread, sum_by, take
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.sample.union import Union
from akmboot.solver.design import ErrorBlock
from akmboot.solver.regression import Regression
from akmboot.solver.signs import RandomSigns, Signs, Stream
from akmboot.spec.inference import Inference
from akmboot.spec.schema import Config, Correction

_MOST_INFLATION = 100.0


@dataclass(frozen=True)
class ModelErrors:
    regression: Regression
    pieces: ClusterMeans
    cluster: Ints
    size: Floats
    """These two are by piece."""
    leverages: Leverages | None
    """They are set if a cluster can have several pieces."""
    stayers: Stayers | None
    """It is set if ĉ is known."""
    in_shared: Floats
    """The weight in ĉ of each mover's cell."""
    n_movers: int

    def drawn(self, signs: Signs) -> ErrorBlock:
        """Returns v, given a sign for each cluster."""
        return ErrorBlock(self.pieces.weight * self.size, signs, self.cluster, self.pieces.start)


@dataclass(frozen=True)
class ErrorDraws:
    models: list[ModelErrors]
    partner: Ints
    """For each cluster, the next one of the same worker, in a circle."""
    balance: NDArray[np.float32]
    """For each cluster, two factors that bring ỹ and v to the size of u, if they multiply these and divide that.
    They are 0 for a cluster of one piece, which needs none."""
    seed: int
    n_blocks: int = field(default=0, compare=False)
    """More blocks extend the same series, so their number is no part of its fingerprint."""

    def signs(self, stream: Stream, index: int) -> Signs:
        return RandomSigns(len(self.partner), 0, self.seed, stream).block(index)


def find_pieces(model: Estimated) -> ClusterMeans:
    assert model.leverages is not None
    sample, factors = model.sample, model.covariance.factors
    centered = centered_outcome(sample, model.fit.net_outcomes, model.config.errors.center, sample.unit)
    left_out = None if has_simple_clusters(sample) or factors is None else sample.own_rows(factors.right)
    return ClusterMeans.of(sample, model.fit, model.leverages, sample.own_rows(centered), left_out)


def _clusters(name: str, model: Estimated, pieces: ClusterMeans, union: Union | None) -> tuple[Ints, Ints]:
    """Returns each piece's cluster and worker. With a union, the numbers mean the same in every model.

    Clusters of one row are numbered by their rows, and the others follow all rows.
    """
    sample, rows = model.sample, pieces.first_row
    if union is None and has_simple_clusters(sample):
        return count_up(len(rows)), spread(sample.cells.worker, pieces.start)
    of_cell = find_clusters(sample, model.config.errors, Messages.silent()).of_cell
    if union is not None:
        of_cell = np.where(of_cell < 0, of_cell, union.clusters(name, sample, union.config.errors_of(name).cluster))
        sample, rows = union.sample, take(union.places[name], rows)
    cluster = spread(of_cell, pieces.start)
    return np.where(cluster < 0, rows, cluster + np.int32(sample.n_rows)), take(sample.row_worker(), rows)


def _residual_sizes(model: Estimated, pieces: ClusterMeans, cluster: Ints) -> Floats:
    weight, residual = pieces.weight, pieces.outcome - fitted_by_piece(model.fit, pieces.start)
    size, sample = balanced(cluster, 0, weight, weight * residual, weight * pieces.left_out).plus / weight, model.sample
    if sample.cells.n_levels and sample.unit in ("observation", "match"):
        return smoothed_sizes(pieces, cluster, size, sample.cells.cell_start[sample.layout.n_movers])
    return np.asarray(size)


def _for_draws(model: Estimated, correction: Correction, work: Work) -> Leverages | None:
    if has_simple_clusters(model.sample):
        return None
    if not correction.exact:
        return model.leverages
    simulated = replace(correction, method="bootstrap")  # The exact method has kept no M_cc⁻¹.
    return estimate_leverages(model.sample, model.fit.regression, model.config.errors, simulated, work)


@dataclass(frozen=True)
class Family:
    """Names the models whose errors are drawn together. Those are prepared only if something asks for them."""

    config: Config
    models: Mapping[str, Estimated]
    """All of the config's, as a variable can look up any model's rows."""
    names: Sequence[str]
    union: Union | None
    correction: Correction
    work: Work
    alone: tuple[ClusterMeans, Floats | None] | None = None
    """For a model on its own, its pieces; and their smoothed variances, if it has those."""

    @cached_property
    def errors(self) -> ErrorDraws:
        return _prepare(self)


def _prepare(family: Family) -> ErrorDraws:
    models, (known, variance) = [family.models[name] for name in family.names], family.alone or (None, None)
    all_pieces = [known or find_pieces(model) for model in models]
    found = [_clusters(*own, family.union) for own in zip(family.names, models, all_pieces, strict=True)]
    numbers, count = renumber(joined := np.concatenate([own for own, _ in found]), int(joined.max()) + 1)
    clusters = np.split(numbers, np.cumsum([len(own) for own, _ in found])[:-1])
    worker, errors = np.empty(count, np.int32), []
    for cluster, (_, own_worker) in zip(clusters, found, strict=True):
        worker[cluster] = own_worker
    squares, is_alone = np.zeros((4, count * (count < len(numbers)))), np.bincount(numbers) == 1
    for model, pieces, cluster in zip(models, all_pieces, clusters, strict=True):
        size = _residual_sizes(model, pieces, cluster) if variance is None else np.sqrt(variance)
        stayers = stayers if (stayers := model.covariance.stayers) and stayers.is_known else None
        in_shared = weights_in_shared(model.sample) if stayers else np.empty(0)
        small = _for_draws(model, family.correction, family.work)
        errors.append(
            ModelErrors(
                model.fit.regression, pieces, cluster, size, small, stayers, in_shared, model.sample.layout.n_movers
            )
        )
        if squares.size:
            scale = pieces.weight**2 / (np.mean((pieces.weight * size) ** 2) or 1.0)  # Outcomes may have any units.
            inflation = np.nan_to_num(pieces.inverse, posinf=1.0).clip(1.0, _MOST_INFLATION)
            parts = size**2 * inflation, pieces.left_out**2, pieces.centered**2 + size**2, size**2
            squares += [sum_by(cluster, scale * part, count) for part in parts]
    order, start = sort_by_key(worker, int(worker.max()) + 1)
    following, partner = count_up(count) + np.int32(1), np.empty(count, np.int32)
    is_last = following == take(start[1:], owners(start))
    partner[order] = take(order, np.where(is_last, take(start, owners(start)), following))
    balance = np.zeros((count, 2), np.float32)
    if squares.size:
        ratios = np.divide(squares[:2], squares[2:], out=np.ones((2, count)), where=squares.all(axis=0))
        balance[~is_alone] = ratios.T[~is_alone] ** 0.25
    # Clusters of several pieces make each draw noisier.
    draws = (family.config.inference or Inference()).draws * (4 if squares.size else 2)
    return ErrorDraws(errors, partner, balance, family.correction.seed, blocks_for(draws))
