"""V̂ for the errors of several models together, which are correlated within a cluster.

Between two models it is ½ (ỹᴬuᴮ′ + uᴬỹᴮ′). With all models' ỹ stacked, and their u too, that is again one pair of
factors for each cluster, so it has one balance and takes one sign. Crossing each model's own b₊ and b₋ is biased.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from akmboot.columns.encode import Codes, combine
from akmboot.columns.frame import check_length
from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.estimate import Estimated
from akmboot.covariance.linked_stayers import find_stayers_links, with_stayers
from akmboot.covariance.terms import Terms, balanced
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import (
    places_of,
    renumber,
    segment_sums,
    sort_by_key,
    spread,
    sum_by,
    take,
    take_segments,
)
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import for_each
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.sample.sizes import Need, Sizes
from akmboot.sample.union import Union
from akmboot.solver.design import CellDesign
from akmboot.spec.clusters import Errors
from akmboot.spec.estimator import Factor
from akmboot.spec.plan import Plan
from akmboot.spec.refusals import UNLIKE_ROWS


@dataclass(frozen=True)
class LinkedTerms:
    of_model: dict[str, Terms]
    n_terms: int
    independent: frozenset[tuple[str, ...]] = frozenset()
    """The pairs of models, each in sorted order, that have no term in common."""
    without_rule: frozenset[tuple[str, ...]] = frozenset()
    """Those for which V̂ lacks what a stayer's errors in both share."""


class _Sums(NamedTuple):
    """Holds the two factors' sums over some of a model's rows, with the cell and the cluster of each."""

    cell: Ints
    cluster: Ints
    weight: Floats
    """What the squares of the sums are divided by in the balance."""
    left: Floats
    right: Floats

    def where(self, is_kept: Flags) -> "_Sums":
        return _Sums._make(values[is_kept] for values in self)


class _Rows(NamedTuple):
    """Holds a model's rows that are clusters of their own, with the two factors times the weight."""

    place: Ints
    """In the union."""
    cell: Ints
    left: Floats
    right: Floats


def check_linked(union: Union, names: Sequence[str], errors: Errors, key: str) -> None:
    """Stops before the fit if the covariance between these models' errors is not defined."""
    first, *others = names
    for name in others if errors.kind.left is Factor.CONSTANT else ():
        if not np.array_equal(union.rows_of(first), union.rows_of(name)):
            raise UNLIKE_ROWS.error(kind=DataError).within(f"{key} links the models {first} and {name}")


def _cell_sums(factor: Sequence[Floats], shard: Shard) -> Floats:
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
    is_whole = find_clusters(sample, model.spec.errors, Messages.silent()).of_cell[:n_cells] >= 0
    whole, root = places_of(is_whole), factors.scale**0.5
    rows, row_start = take_segments(sample.cells.row_start, split := places_of(~is_whole))
    weight, sums, by_row = model.fit.regression.design.weight[:n_cells], [], []
    for factor in (factors.left, factors.right):
        sums.append(root * sample.by_cell(partial(_cell_sums, factor))[:n_cells])
        by_row.append(root * take(sample.all_rows.own_rows(factor), rows) if len(rows) else np.empty(0))
        by_row[-1] *= 1.0 if sample.weights is None or not len(rows) else take(sample.all_rows.weight, rows)
    size = float(np.mean(np.abs(sums[0] * sums[1]) / weight)) ** 0.5 or 1.0
    cluster = take(union.clusters(name, sample, model.spec), whole) if len(whole) else whole
    clusters = _Sums(whole, cluster, size**2 * take(weight, whole), *(take(each, whole) for each in sums))
    return clusters, _Rows(take(union.places[name], rows), np.repeat(split, np.diff(row_start)), *by_row), size


def _residual_correlations(models: Mapping[str, Estimated], union: Union) -> Floats:
    """Returns them for models on the same rows."""
    scaled = np.zeros((len(models), union.sample.n_rows))
    for own, (name, model) in zip(scaled, models.items(), strict=True):
        own[union.places[name]] = model.fit.residual(model.sample.all_rows) * np.sqrt(model.sample.all_rows.weight)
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


def _spanning_jobs(name: str, model: Estimated, clusters: _Sums, union: Union) -> Flags:
    """Says for each of the panel's jobs whether the model has it in one match with another, at the pooled firms."""
    spans = np.zeros(len(union.sample.cells.firm), np.bool_)
    if model.sample.unpooled_firm is not None and model.spec.errors.cluster == "match":
        job, match_start = union.jobs(name), model.sample.all_rows.match_start
        has_several = np.minimum.reduceat(job, match_start[:-1]) != np.maximum.reduceat(job, match_start[:-1])
        rows = take_segments(model.sample.cells.row_start, clusters.cell)[0]
        spans[job[rows[spread(has_several, match_start)[rows]]]] = True
    return spans


def _by_job(name: str, model: Estimated, clusters: _Sums, size: float, jobs: Flags, union: Union) -> _Sums:
    """Returns the two factors in each row of these jobs that is in a cluster, with the job as its cluster."""
    rows, start = take_segments(model.sample.cells.row_start, clusters.cell)
    job, factors, all_rows = take(union.jobs(name), rows), model.covariance.factors, model.sample.all_rows
    assert factors is not None
    cell, rows, job = (values[jobs[job]] for values in (spread(clusters.cell, start), rows, job))
    weight = all_rows.weight[rows]
    left, right = (
        factors.scale**0.5 * weight * all_rows.own_rows(factor)[rows] for factor in (factors.left, factors.right)
    )
    return _Sums(cell, job, size**2 * weight, left, right)


def _unpool(
    models: Mapping[str, Estimated], sums: dict[str, list[_Sums]], sizes: Sequence[float], union: Union
) -> None:
    """Mends the sums where a match at the pooled firms is several jobs, which another model may have apart.

    Such a match keeps its own V̂ in a cluster that no other model has. Between two models only the errors of one job
    are correlated, and their V̂ is two terms, which each have one factor from either model.
    """
    clusters = {name: parts[0] for name, parts in sums.items()}
    spans = {name: _spanning_jobs(name, model, clusters[name], union) for name, model in models.items()}
    n_jobs, size = len(union.sample.cells.firm), dict(zip(models, sizes, strict=True))
    first = 1 + max(int(part.cluster.max(initial=-1)) for parts in sums.values() for part in parts)

    def renumbered(*parts: _Sums) -> list[_Sums]:
        """Gives these sums' jobs numbers that no other cluster has."""
        nonlocal first
        numbers, count = renumber(np.concatenate([part.cluster for part in parts]), n_jobs)
        check_length(first + count, "terms in the errors of linked models", "Link fewer models.")
        by_part = np.split(numbers + np.int32(first), np.cumsum([len(part.cell) for part in parts])[:-1])
        first += count
        return [part._replace(cluster=cluster) for part, cluster in zip(parts, by_part, strict=True)]

    for name, own in clusters.items():
        if spans[name].any():
            is_apart = spans[name][own.cluster]
            sums[name][0] = own.where(~is_apart)
            sums[name] += renumbered(own.where(is_apart))
    for pair in combinations(models, 2):
        if (jobs := spans[pair[0]] | spans[pair[1]]).any():
            by_job = {name: _by_job(name, models[name], clusters[name], size[name], jobs, union) for name in pair}
            for one, other in (pair, pair[::-1]):
                only_left = by_job[one]._replace(right=np.zeros(len(by_job[one].cell)))
                only_right = by_job[other]._replace(left=np.zeros(len(by_job[other].cell)))
                for name, part in zip((one, other), renumbered(only_left, only_right), strict=True):
                    sums[name].append(part)


def link_terms(models: Mapping[str, Estimated], designs: Mapping[str, CellDesign], union: Union | None) -> LinkedTerms:
    """Returns the terms of V̂ for the first cells of each model, which its design has. A term has one number in all."""
    if len(models) == 1 or union is None:  # A model on its own has its terms already.
        ((name, model),) = models.items()
        terms = model.covariance.terms.first_cells(designs[name].n_cells)
        return LinkedTerms({name: terms}, terms.n_terms)
    parts = for_each(lambda name: _parts(name, models[name], designs[name].n_cells, union), list(models))
    clusters, rows, sizes = zip(*parts, strict=True)
    is_homoscedastic = next(iter(models.values())).spec.errors.kind.left is Factor.CONSTANT
    scale = _residual_correlations(models, union) if is_homoscedastic else np.ones((len(models),) * 2)
    first = 1 + max(int(own.cluster.max(initial=-1)) for own in clusters)
    single = _merged(rows, sizes, scale, first, union.sample.n_rows)
    sums = {name: [whole, *merged] for name, whole, merged in zip(models, clusters, single, strict=True)}
    _unpool(models, sums, sizes, union)
    by_model, starts = list[_Sums](), []
    for name in models:
        joined = _Sums(*map(np.concatenate, zip(*sums.pop(name), strict=True)))
        order, start = sort_by_key(joined.cell, designs[name].n_cells)
        by_model.append(_Sums(*(take(values, order) for values in joined)))
        starts.append(start[:0] if (np.diff(start) == 1).all() else start)
    stacked = _Sums(*map(np.concatenate, zip(*by_model, strict=True)))
    terms = balanced(stacked.cluster, 0, stacked.weight, stacked.left, stacked.right)
    edges = np.cumsum([len(own.cell) for own in by_model])
    split = (np.split(values, edges[:-1]) for values in (terms.term, terms.plus, terms.minus))
    of_model, links = dict(zip(models, map(Terms, *split, starts), strict=True)), find_stayers_links(models, union)
    of_model = with_stayers(of_model, models, designs, dict(zip(models, sizes, strict=True)), union, links.with_rule)
    n_terms = max(int(edges[-1]), *(own.n_terms for own in of_model.values()))

    def are_independent(one: str, other: str) -> bool:
        (used := np.zeros(n_terms, np.bool_))[of_model[one].term] = True
        return not take(used, of_model[other].term).any()

    independent = frozenset(pair for pair in combinations(sorted(models), 2) if are_independent(*pair))
    return LinkedTerms(of_model, n_terms, independent, frozenset(links.without_rule))


def memory_for_links(size: Sizes, sample: Sample, plan: Plan) -> Need:
    """Returns the bytes of the linked models' factors and terms. The sizes are those of the rows of all models."""
    share = sum(1.0 if plan.models[name].model.where is None else 0.5 for name in plan.linked)
    # Under like_movers a stayer who is drawn has two more terms: one within the model, and one between models.
    has_workers = any(table.models_of_workers(pair) for table in plan.across.tables for pair in table.distinct_pairs)
    like_movers = any(plan.models[name].model.errors.like_movers for name in plan.linked)
    of_stayers = 120 * (size.cells - size.active_cells) * (has_workers and like_movers)
    return Need(share * size.rows * 50, kept=share * (size.cells * 30 + of_stayers), kept_stored=share * size.rows * 16)
