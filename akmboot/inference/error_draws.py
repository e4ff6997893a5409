"""Errors v like the true ones, for one model or several: each cluster has one sign, and each piece a size.

Where a cluster is one piece of one model, that size is its smoothed standard deviation. Otherwise it comes from the
cluster's own residuals, which carry the correlation between its pieces: they are balanced between e and u, and so are
about M_cc^(−½) e. With further effects, drawn controls or firm × year effects, the
sizes of jobs and of single rows are then smoothed too, or borrowed from a like cluster.
Smoothed sizes are scaled to each group's residuals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from akmboot.columns.encode import Codes, order_by
from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.estimate import Estimated
from akmboot.covariance.leave_out import Leverages
from akmboot.covariance.linked_stayers import find_stayers_links, rows_in
from akmboot.covariance.residuals import estimate_leverages
from akmboot.covariance.stayers import Stayers, weights_in_shared
from akmboot.covariance.terms import balanced
from akmboot.inference.cluster_means import ClusterMeans, find_pieces, has_simple_clusters
from akmboot.inference.smoothing import borrowed_sizes, scaled_by_group, smoothed_sizes
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.lanes import blocks_for
from akmboot.kernels.segments import count_up, owners, put, renumber, sort_by_key, spread, sum_by, take
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.sample.groups import find_groups
from akmboot.sample.union import Union
from akmboot.solver.design import ErrorBlock
from akmboot.solver.regression import Regression
from akmboot.solver.signs import RandomSigns, Signs, Stream
from akmboot.spec.clusters import Cluster
from akmboot.spec.correction import Correction
from akmboot.spec.plan import InferenceJob
from akmboot.spec.tables import Tables

_MOST_INFLATION = 100.0


@dataclass(frozen=True)
class ModelErrors:
    regression: Regression
    pieces: ClusterMeans
    cluster: Ints
    shock: Ints
    """Which sign of v it takes. That is its cluster's, unless another model has larger clusters."""
    size: Floats
    """These three are by piece."""
    is_smoothed: bool
    """Whether the sizes are means over like clusters. If not, each is its own piece's residual."""
    leverages: Leverages | None
    """They are set if a cluster can have several pieces."""
    stayers: Stayers | None
    """It is set if their errors are taken to share something, or may do so."""
    in_shared: Floats
    """The weight in ĉ of each mover's cell."""
    n_movers: int

    @cached_property
    def _loading(self) -> Floats:
        return self.pieces.weight * self.size

    def drawn(self, signs: Signs) -> ErrorBlock:
        """Returns v, given a sign for each cluster."""
        return ErrorBlock(self._loading, signs, self.shock, self.pieces.start)


class SharedLink(NamedTuple):
    """Stands for two models on the same rows, between which stayers' errors share a ĉ too."""

    first: int
    second: int
    piece: Ints
    """For each of the movers' pieces in the first model, the second's piece with the same first row."""


@dataclass(frozen=True)
class ErrorDraws:
    models: list[ModelErrors]
    partner: Ints
    """For each cluster, the next one of the same worker, in a circle."""
    balance: NDArray[np.float32]
    """For each cluster, two factors that bring ỹ and v to the size of u, if they multiply these and divide that.
    They are 0 for a cluster of one piece, which needs none, and it is empty if all are such."""
    seed: int
    links: list[SharedLink]
    n_blocks: int = field(default=0, compare=False)
    """More blocks extend the same series, so their number is no part of its fingerprint."""

    def signs(self, stream: Stream, index: int) -> Signs:
        return RandomSigns(len(self.partner), 0, self.seed, stream).block(index)


class TooWide(Exception):
    """Two models' clusters, joined wherever they share a row, hold several workers and several firms."""


def _row_ranks(models: Mapping[str, Estimated], union: Union) -> Ints:
    """Returns a number for each row of the union that follows its cell and its values, and not the input's order."""
    keys: list[NDArray[Any]] = [owners(union.sample.cells.row_start)]
    for name, model in models.items():
        rows = model.sample.all_rows
        for values in (model.fit.net_outcome(rows), rows.weight):
            keys.append(np.full(union.sample.n_rows, np.inf))
            keys[-1][union.places[name]] = values
    return put(count_up(union.sample.n_rows), order_by(*keys))


def clusters_of_one(model: Estimated, pieces: ClusterMeans) -> tuple[Ints, Ints]:
    """Returns each piece's cluster and worker. Clusters of one row come first."""
    sample, places = model.sample, count_up(len(pieces.weight))
    worker = spread(sample.cells.worker, pieces.start)
    if has_simple_clusters(sample, model.spec.design):
        return places, worker
    cluster = spread(find_clusters(sample, model.spec.errors, Messages.silent()).of_cell, pieces.start)
    return np.where(cluster < 0, places, cluster + np.int32(len(places))), worker


def _clusters_of_several(
    models: Mapping[str, Estimated], all_pieces: Sequence[ClusterMeans], row_rank: Ints, union: Union
) -> list[tuple[Ints, Ints]]:
    """Returns the same for each model, with numbers that mean the same in all models with that kind of cluster."""
    by_model, row_worker, first, end = [], union.sample.all_rows.row_worker(), dict[Cluster, int](), len(row_rank)
    kinds = {name: model.spec.panel_errors.cluster for name, model in models.items()}
    numbers = {name: union.clusters(name, model.sample, model.spec) for name, model in models.items()}
    for kind in dict.fromkeys(kinds.values()):
        first[kind] = end
        end += 1 + max(int(numbers[name].max()) for name in models if kinds[name] == kind)
    for (name, model), pieces in zip(models.items(), all_pieces, strict=True):
        is_single = find_clusters(model.sample, model.spec.errors, Messages.silent()).of_cell < 0
        rows, whole = take(union.places[name], pieces.first_row), spread(numbers[name], pieces.start)
        cluster = np.where(spread(is_single, pieces.start), take(row_rank, rows), whole + np.int32(first[kinds[name]]))
        by_model.append((cluster, take(row_worker, rows)))
    return by_model


def _balanced_sizes(pieces: ClusterMeans, cluster: Ints) -> Floats:
    weight = pieces.weight
    return balanced(cluster, 0, weight, weight * pieces.residual, weight * pieces.left_out).plus / weight


def _smooths_residuals(model: Estimated) -> bool:
    sample = model.sample
    is_wider = bool(sample.further) or model.spec.design.draws_controls or sample.layout.employer is not None
    return is_wider and (sample.unit == "observation" or sample.is_by_job)


def _sizes(
    model: Estimated, pieces: ClusterMeans, cluster: Ints, tables: Tables, *, variance: Floats | None, is_alone: bool
) -> Floats:
    """Returns each piece's size. It takes the model's own tables, and the pieces' smoothed variances, if any."""
    own, sample = _balanced_sizes(pieces, cluster), model.sample
    if variance is not None:
        smoothed = np.sqrt(variance)
    elif _smooths_residuals(model):
        # Across models, a cluster keeps its own pattern, which carries the correlation between them.
        smooth = borrowed_sizes if is_alone and sample.is_by_job else smoothed_sizes
        smoothed = smooth(pieces, cluster, own, sample.cells.cell_start[sample.layout.n_movers])
    else:
        return own
    if not tables.groups:
        return smoothed
    groupings = (find_groups(sample, keys).of(sample.all_rows) for keys in tables.groups.values())
    return scaled_by_group(smoothed, own, pieces.weight, pieces.of_rows(sample.cells.row_start), groupings)


def _common_errors(
    models: Mapping[str, Estimated], all_pieces: Sequence[ClusterMeans], clusters: Sequence[Ints], union: Union
) -> tuple[list[Ints], list[Floats]]:
    """Returns `shock` and `size` for unlike models, so that one row has about one error in all of them.

    Clusters that share a row take one sign. Models with the same effects have nearly the same residuals, and then
    inflate them by the same factor, which is that of the larger cluster.
    """
    from scipy.sparse.csgraph import connected_components  # Slow to import, and seldom needed.

    n_rows, rows = union.sample.n_rows, np.concatenate([union.places[name] for name in models])
    sizes, of_rows, inflation = list(map(_balanced_sizes, all_pieces, clusters)), [], np.zeros(n_rows)
    for (name, model), pieces, cluster, size in zip(models.items(), all_pieces, clusters, sizes, strict=True):
        of_rows.append(take(cluster, pieces.of_rows(model.sample.cells.row_start)))
        inflated, plain = (np.bincount(cluster, pieces.weight * values**2) for values in (size, pieces.residual))
        factor = np.sqrt(
            np.divide(inflated, plain, out=np.ones(len(plain)), where=plain > 0).clip(1.0, _MOST_INFLATION)
        )
        inflation[union.places[name]] = np.maximum(inflation[union.places[name]], factor[of_rows[-1]])
    cluster_of_row = np.concatenate(of_rows)
    n_clusters = int(cluster_of_row.max()) + 1
    links = sparse.coo_array((np.ones(len(rows)), (cluster_of_row, rows + n_clusters)), (n_clusters + n_rows,) * 2)
    component = connected_components(links, directed=False)[1][:n_clusters].astype(np.int32)
    shock, n_shocks = renumber(component, int(component.max()) + 1)
    by_row, everyone = Codes(take(shock, cluster_of_row), n_shocks), union.sample.all_rows
    if not any(by_row.determines(take(owner, rows)) for owner in (everyone.row_worker(), everyone.row_firm())):
        raise TooWide
    first, *others = (model.spec for model in models.values())
    if all(
        (other.design.effects, other.sample.pool_firms_below) == (first.design.effects, first.sample.pool_firms_below)
        for other in others
    ):
        places = (take(union.places[name], pieces.first_row) for name, pieces in zip(models, all_pieces, strict=True))
        sizes = [pieces.residual * inflation[place] for pieces, place in zip(all_pieces, places, strict=True)]
    return [take(shock, cluster) for cluster in clusters], sizes


def _for_draws(model: Estimated, correction: Correction, work: Work) -> Leverages | None:
    if has_simple_clusters(model.sample, model.spec.design):
        return None
    if not correction.exact:
        return model.leverages
    simulated = replace(correction, method="bootstrap")  # The exact method has kept no M_cc⁻¹.
    return estimate_leverages(model.sample, model.fit.regression, model.spec.errors, simulated, work)


def _partners(worker: Ints) -> Ints:
    """Returns for each cluster the next one of the same worker, in a circle."""
    order, start = sort_by_key(worker, int(worker.max()) + 1)
    following, owner = count_up(len(worker)) + np.int32(1), owners(start)
    is_last = following == take(start[1:], owner)
    return put(take(order, np.where(is_last, take(start, owner), following)), order)


def _balance(models: Sequence[ModelErrors], count: int) -> NDArray[np.float32]:
    """Returns `ErrorDraws.balance` for so many clusters."""
    if count == sum(len(model.cluster) for model in models):
        return np.empty((0, 2), np.float32)
    balance = np.zeros((count, 2), np.float32)
    has_several = np.bincount(np.concatenate([model.cluster for model in models])) > 1
    squares = np.zeros((4, count))
    for model in models:
        pieces, size = model.pieces, model.size
        scale = pieces.weight**2 / (np.mean((pieces.weight * size) ** 2) or 1.0)  # Outcomes may have any units.
        inflation = np.nan_to_num(pieces.inverse, posinf=1.0).clip(1.0, _MOST_INFLATION)
        parts = size**2 * inflation, pieces.left_out**2, pieces.centered**2 + size**2, size**2
        squares += [sum_by(model.cluster, scale * part, count) for part in parts]
    ratios = np.divide(squares[:2], squares[2:], out=np.ones((2, count)), where=squares.all(axis=0))
    balance[has_several] = ratios.T[has_several] ** 0.25
    return balance


def _shared_links(models: Mapping[str, Estimated], errors: Sequence[ModelErrors], union: Union) -> list[SharedLink]:
    links, names = [], list(models)
    for one, other in find_stayers_links(models, union).with_rule:
        first, second = errors[names.index(one)], errors[names.index(other)]
        first_rows = first.pieces.first_row[: first.pieces.start[len(first.in_shared)]]
        of_rows = second.pieces.of_rows(models[other].sample.cells.row_start)
        piece = take(of_rows, take(rows_in(other, one, union), first_rows))
        links.append(SharedLink(names.index(one), names.index(other), piece))
    return links


class Smoothed(NamedTuple):
    """Holds what is known already of a model whose errors are drawn on their own."""

    pieces: ClusterMeans
    variance: Floats | None
    """By piece, if each is a cluster of the two-way model."""


def prepare_errors(
    job: InferenceJob, models: Mapping[str, Estimated], known: Smoothed | Union, correction: Correction, work: Work
) -> ErrorDraws:
    """Returns the errors of a job's models. It takes the one model's pieces, or else the rows of all models."""
    drawn = {name: models[name] for name in job.drawn}
    if isinstance(known, Union):
        row_rank = _row_ranks(drawn, known)
        all_pieces = [find_pieces(model, take(row_rank, known.places[name])) for name, model in drawn.items()]
        numbered = _clusters_of_several(drawn, all_pieces, row_rank, known)
    else:
        all_pieces, numbered = [known.pieces], [clusters_of_one(model, known.pieces) for model in drawn.values()]
    joined, workers = map(np.concatenate, zip(*numbered, strict=True))
    numbers, count = renumber(joined, int(joined.max()) + 1)
    clusters = shocks = np.split(numbers, np.cumsum([len(pieces.weight) for pieces in all_pieces])[:-1])
    variance = known.variance if isinstance(known, Smoothed) else None
    if isinstance(known, Union) and job.are_unlike:
        shocks, sizes = _common_errors(drawn, all_pieces, clusters, known)
    else:
        size_of = partial(_sizes, variance=variance, is_alone=len(drawn) == 1)
        sizes = list(map(size_of, drawn.values(), all_pieces, clusters, job.drawn.values()))
    errors = []
    for model, pieces, cluster, shock, size in zip(drawn.values(), all_pieces, clusters, shocks, sizes, strict=True):
        stayers = model.covariance.stayers
        if stayers and not (stayers.like_movers or stayers.is_bound):
            stayers = None
        in_shared = weights_in_shared(model.sample, model.fit.regression.design, stayers) if stayers else np.empty(0)
        leverages, n_movers = _for_draws(model, correction, work), model.sample.layout.n_movers
        is_smoothed = variance is not None or (_smooths_residuals(model) and not job.are_unlike)
        by_piece = pieces, cluster, shock, size
        errors.append(
            ModelErrors(model.fit.regression, *by_piece, is_smoothed, leverages, stayers, in_shared, n_movers)
        )
    links = _shared_links(drawn, errors, known) if isinstance(known, Union) and job.tables.relations else []
    (worker := np.empty(count, np.int32))[numbers] = workers
    draws = job.options.draws * (4 if count < len(numbers) else 2)  # Clusters of several pieces make each noisier.
    return ErrorDraws(errors, _partners(worker), _balance(errors, count), correction.seed, links, blocks_for(draws))
