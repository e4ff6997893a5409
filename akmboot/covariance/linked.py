"""V̂ for the errors of several models together, which are correlated within a cluster.

Between two models it is ½ (ỹᴬuᴮ′ + uᴬỹᴮ′). With all models' ỹ stacked, and their u too, that is again one pair of
factors for each cluster, so it has one balance and takes one sign. Crossing each model's own b₊ and b₋ is biased.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np

from akmboot.columns.encode import Codes, combine
from akmboot.columns.frame import check_length
from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.estimate import Covariance
from akmboot.covariance.leave_out import Leverages
from akmboot.covariance.terms import Terms, balanced
from akmboot.errors import DataError
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import (
    count_up,
    owners,
    places_of,
    renumber,
    segment_sums,
    sort_by_key,
    sum_by,
    take,
    take_segments,
)
from akmboot.model.fit import Fit
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import for_each
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.sample.union import Union
from akmboot.spec.families import links
from akmboot.spec.schema import Config


@dataclass(frozen=True)
class Estimated:
    """Holds one model as far as it is estimated before the draws."""

    config: Config
    sample: Sample
    fit: Fit
    covariance: Covariance
    leverages: Leverages | None = None
    """They are kept only for inference."""


@dataclass(frozen=True)
class LinkedTerms:
    of_model: dict[str, Terms]
    n_terms: int
    independent: frozenset[tuple[str, ...]] = frozenset()
    """The pairs of models, each in sorted order, that have no term in common."""


class _Sums(NamedTuple):
    """Holds the two factors' sums over some of a model's rows, with the cell and the cluster of each."""

    cell: Ints
    cluster: Ints
    weight: Floats
    """What the squares of the sums are divided by in the balance."""
    left: Floats
    right: Floats


class _Rows(NamedTuple):
    """Holds a model's rows that are clusters of their own, with the two factors times the weight."""

    place: Ints
    """In the union."""
    cell: Ints
    left: Floats
    right: Floats


def check_linked(union: Union, names: Sequence[str], key: str) -> None:
    """Stops before the fit if the covariance between these models' errors is not defined."""
    (first, *others), errors = names, union.config.errors_of(names[0])
    for name in others:
        if errors.estimator == "homoscedastic" and not np.array_equal(union.rows_of(first), union.rows_of(name)):
            raise DataError(
                f"{key} links the models {first} and {name}, whose samples differ, and errors.estimator "
                "homoscedastic needs the same rows in both.",
                "Choose another estimator, or keep the same rows with data.where.",
            )


def _cell_sums(factor: Sequence[Floats], shard: Sample) -> Floats:
    return segment_sums(shard.cells.row_start, shard.weight, shard.own_rows(factor))


def _refined(joint: Codes, cell: Ints) -> Codes:
    """Returns a code for each pair of the two. Models on the same rows have the same cells, which spares the search."""
    if joint.determines(cell):
        return joint
    return combine(joint, Codes(cell, int(cell.max()) + 1))


def _parts(name: str, model: Estimated, n_cells: int, union: Union) -> tuple[_Sums, _Rows, float]:
    """Returns the model's clusters and single rows among its first cells, and the typical size of its errors."""
    sample, factors = model.sample, model.covariance.factors
    assert factors is not None
    is_whole = find_clusters(sample, model.config.errors, Messages.silent()).of_cell[:n_cells] >= 0
    whole, root = places_of(is_whole), factors.scale**0.5
    rows, row_start = take_segments(sample.cells.row_start, split := places_of(~is_whole))
    weight, sums, by_row = model.fit.regression.design.weight[:n_cells], [], []
    for factor in (factors.left, factors.right):
        sums.append(root * sample.by_shard(partial(_cell_sums, factor))[:n_cells])
        by_row.append(root * take(sample.own_rows(factor), rows) if len(rows) else np.empty(0))
        by_row[-1] *= 1.0 if sample.weights is None or not len(rows) else take(sample.weight, rows)
    size = float(np.mean(np.abs(sums[0] * sums[1]) / weight)) ** 0.5 or 1.0
    declared = union.config.errors_of(name).cluster
    cluster = take(union.clusters(name, sample, declared), whole) if len(whole) else whole
    clusters = _Sums(whole, cluster, size**2 * take(weight, whole), *(take(each, whole) for each in sums))
    return clusters, _Rows(take(union.places[name], rows), np.repeat(split, np.diff(row_start)), *by_row), size


def _residual_correlations(models: Mapping[str, Estimated], union: Union) -> Floats:
    """Returns them for models on the same rows."""
    scaled = np.zeros((len(models), union.sample.n_rows))
    for own, (name, model) in zip(scaled, models.items(), strict=True):
        own[union.places[name]] = model.fit.residual(model.sample) * np.sqrt(model.sample.weight)
    lengths = np.sqrt(np.diag(products := scaled @ scaled.T))
    return np.asarray(products / np.maximum(np.outer(lengths, lengths), 1e-300))


def _merged(rows: Sequence[_Rows], sizes: Sequence[float], scale: Floats, first: int, n_rows: int) -> list[list[_Sums]]:
    """Returns, by model, sums that stand for the single rows. Their clusters are numbered from `first`.

    Rows that share their cell in every model merge. Their V̂ is then a small matrix C over the models, whose entries
    are multiplied by `scale`. Each column of its lower triangle is a pair of factors: a unit vector, and that column.
    """
    if not any(len(own.place) for own in rows):
        return [[] for _ in rows]
    number = np.full(n_rows, -1, np.int32)
    for own in rows:
        number[own.place] = own.place
    number, count = renumber(number, n_rows, in_place=True)

    def filled(own: _Rows, values: Any) -> Any:
        (out := np.zeros(count, values.dtype))[take(number, own.place)] = values
        return out

    cells = for_each(lambda own: filled(own, own.cell + np.int32(1)), rows)
    factors = for_each(lambda own: (filled(own, own.left), filled(own, own.right)), rows)
    joint = reduce(_refined, cells, Codes(np.zeros(count, np.int32), 1))
    check_length(first + len(rows) * joint.count, "terms in the errors of linked models", "Link fewer models.")
    examples, found = joint.examples(), [list[_Sums]() for _ in rows]
    cells = [take(own, examples) - np.int32(1) for own in cells]
    for b, (cell, (left, right)) in enumerate(zip(cells, factors, strict=True)):
        for a in range(b + 1):
            both = places_of((cells[a] >= 0) & (cell >= 0))
            product = left * right if a == b else factors[a][0] * right + factors[a][1] * left
            entry = take(sum_by(joint.codes, product, joint.count), both) * (scale[a, b] / sizes[a])
            cluster, unit = both + np.int32(first + a * joint.count), np.full(len(both), sizes[a] * (a == b))
            found[b].append(_Sums(take(cell, both), cluster, np.full(len(both), sizes[b] ** 2), unit, entry))
    return found


def _shared(model: Estimated, n_cells: int, others: Sequence[_Sums]) -> list[_Sums]:
    """Returns what `like_movers` adds: a cluster for each stayer, numbered after all those of `others`."""
    if not (model.config.errors.like_movers and (stayers := model.covariance.stayers)):
        return []
    first = 1 + max(int(own.cluster.max(initial=-1)) for own in others)
    design, n_movers = model.fit.regression.design, model.sample.layout.n_movers
    cell = count_up(n_cells)[design.start[n_movers] :]
    weight, cluster = take(design.weight, cell), take(owners(design.start), cell) + np.int32(first - n_movers)
    return [_Sums(cell, cluster, weight, weight, stayers.shared * weight)]


def link_terms(models: Mapping[str, Estimated], n_cells: Mapping[str, int], union: Union | None) -> LinkedTerms:
    """Returns the terms of V̂ for the first `n_cells` of each model. A term has one number in all of them."""
    if len(models) == 1 or union is None:
        ((name, model),) = models.items()
        terms = model.covariance.terms.first_cells(n_cells[name])
        return LinkedTerms({name: terms}, len(terms.term))
    parts = for_each(lambda name: _parts(name, models[name], n_cells[name], union), list(models))
    clusters, rows, sizes = zip(*parts, strict=True)
    is_homoscedastic = next(iter(models.values())).config.errors.estimator == "homoscedastic"
    scale = _residual_correlations(models, union) if is_homoscedastic else np.ones((len(models),) * 2)
    first = 1 + max(int(own.cluster.max(initial=-1)) for own in clusters)
    by_model, starts, single = list[_Sums](), [], _merged(rows, sizes, scale, first, union.sample.n_rows)
    for name, whole, merged in zip(models, clusters, single, strict=True):
        shared = _shared(models[name], n_cells[name], (*clusters, *chain(*single), *by_model))
        own = _Sums(*map(np.concatenate, zip(whole, *merged, *shared, strict=True)))
        order, start = sort_by_key(own.cell, n_cells[name])
        by_model.append(_Sums(*(take(values, order) for values in own)))
        starts.append(start[:0] if (np.diff(start) == 1).all() else start)
    sums = _Sums(*map(np.concatenate, zip(*by_model, strict=True)))
    terms = balanced(sums.cluster, 0, sums.weight, sums.left, sums.right)
    edges = np.cumsum([len(own.cell) for own in by_model])
    split = (np.split(values, edges[:-1]) for values in (terms.term, terms.plus, terms.minus))
    found = dict(zip(models, map(Terms, *split, starts), strict=True))

    def are_independent(one: str, other: str) -> bool:
        (used := np.zeros(edges[-1], np.bool_))[found[one].term] = True
        return not take(used, found[other].term).any()

    independent = frozenset(pair for pair in combinations(sorted(models), 2) if are_independent(*pair))
    return LinkedTerms(found, int(edges[-1]), independent)


def memory_for_links(size: Sizes, sample: Sample, config: Config) -> Need:
    """Returns the bytes of the linked models' factors and terms. The sizes are those of the rows of all models."""
    linked = {name for names in links(config).values() for name in names}
    share = sum(1.0 if config.models[name].where is None else 0.5 for name in linked)
    return Need(share * size.rows * 50, kept=share * size.cells * 30, kept_stored=share * size.rows * 16)
