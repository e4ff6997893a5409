"""What a stayer's errors in two models share, which is in the covariance between the two worker effects.

ĉ is linear in ỹ and in the residuals. So with one from each model, it estimates the covariance between an error of the
first model and one of the second in another row of the job. That needs both models to have the same rows.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from akmboot.columns.frame import split
from akmboot.covariance.clusters import find_clusters
from akmboot.covariance.estimate import Estimated, job_values
from akmboot.covariance.stayers import JobValues, estimate_shared, own_variances, signed_roots, with_stayers_terms
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import count_up, put, spread, take
from akmboot.runtime.messages import Messages
from akmboot.sample.union import Union
from akmboot.solver.design import CellDesign

TwoModels = tuple[str, str]
"""Their names, in sorted order."""


class StayersLinks(NamedTuple):
    """Names the pairs of models in which some job is that of a worker who cannot be left out."""

    with_rule: list[TwoModels]
    without_rule: list[TwoModels]
    """Nothing shows the bias in a covariance between their worker effects."""


def _rows_that_fall_back(name: str, model: Estimated, union: Union) -> Flags:
    """Says for each row of the union whether the model has it, and cannot leave out its worker's job."""
    clusters, cells = find_clusters(model.sample, model.spec.errors, Messages.silent()), model.sample.cells
    falls_back = clusters.of_cell < 0 if clusters.is_whole is None else spread(clusters.is_whole, cells.cell_start)
    rows = np.zeros(union.sample.n_rows, np.bool_)
    rows[union.places[name]] = spread(falls_back, cells.row_start) & bool(clusters.fallback)
    return rows


def find_stayers_links(models: Mapping[str, Estimated], union: Union | None) -> StayersLinks:
    links = StayersLinks([], [])
    names = sorted(name for name, model in models.items() if model.spec.errors.like_movers)
    if union is None or len(names) < 2:
        return links
    cells, falls_back = union.sample.cells, {name: _rows_that_fall_back(name, models[name], union) for name in names}
    job = spread(cells.match, cells.row_start)

    def has_jobs_of(one: str, other: str) -> bool:
        (is_alone := np.zeros(len(cells.firm), np.bool_))[job[falls_back[one]]] = True
        return bool(is_alone[union.jobs(other)].any())

    for one, other in combinations(names, 2):
        if has_jobs_of(one, other) or has_jobs_of(other, one):
            are_shown = all((own := models[name].covariance.stayers) and own.like_movers for name in (one, other))
            has_same_rows = np.array_equal(union.rows_of(one), union.rows_of(other))
            has_rule = are_shown and has_same_rows and np.array_equal(falls_back[one], falls_back[other])
            (links.with_rule if has_rule else links.without_rule).append((one, other))
    return links


def rows_in(other: str, one: str, union: Union) -> Ints:
    """Returns for each row of one model its place in the other's sample, which has the same rows."""
    (place := np.empty(union.sample.n_rows, np.int32))[union.places[other]] = count_up(len(union.places[other]))
    return take(place, union.places[one])


def _shared_between(first: Estimated, second: Estimated, place: Ints) -> Floats:
    """Returns for each of the first model's stayers what V̂ lacks in the block between the two models."""

    def values_of(model: Estimated) -> JobValues:
        assert model.covariance.factors is not None
        return job_values(model.sample, model.fit, model.covariance.factors, model.spec.errors.center)

    sample, design = first.sample, first.fit.regression.design
    one, period = values_of(first), first.spec.period if first.spec.follows_lags else None
    in_first_order = (take(second.sample.all_rows.own_rows(values), place) for values in values_of(second))
    other = JobValues._make(split(values, sample.frame.edges) for values in in_first_order)
    by_side = []
    for values in (other._replace(centered=one.centered), one._replace(centered=other.centered)):
        estimated = estimate_shared(sample, design, values, period)
        assert estimated is not None
        are_by_row = sample.fallback == second.sample.fallback == "rows"
        by_side.append(estimated[1] + (0.0 if are_by_row else own_variances(sample, values, sample.layout.n_movers)))
    return np.asarray(np.mean(by_side, axis=0))


def with_stayers(
    terms: dict[str, Terms],
    models: Mapping[str, Estimated],
    designs: Mapping[str, CellDesign],
    sizes: Mapping[str, float],
    union: Union,
    pairs: list[TwoModels],
) -> dict[str, Terms]:
    """Returns the linked models' terms with what stayers' errors share, within each model and between these pairs.

    `sizes` has the typical size of each model's errors.
    """
    terms = dict(terms)

    def unused_numbers(count: int) -> Ints:
        return count_up(count) + np.int32(max(own.n_terms for own in terms.values()))

    def are_drawn(name: str) -> bool:
        """Stayers are folded, and not drawn, unless some variable mixes the model's workers."""
        return designs[name].n_workers == models[name].sample.cells.n_workers

    def add(name: str, plus: Floats, minus: Floats, number: Ints) -> None:
        terms[name] = with_stayers_terms(terms[name], designs[name], plus, minus, number)

    for name, model in models.items():
        if (added := model.covariance.added) is not None and are_drawn(name):
            add(name, *signed_roots(added), unused_numbers(len(added)))
    for one, other in (pair for pair in pairs if all(map(are_drawn, pair))):
        # With the loadings (a, b) in V₊ and (a, −b) in V₋, a term is 2ab between the models and nothing within them.
        first, second, place = models[one], models[other], rows_in(other, one, union)
        shared, ratio = _shared_between(first, second, place), (sizes[one] / sizes[other]) ** 0.5
        root, number = np.sqrt(np.abs(shared) / 2), unused_numbers(len(shared))
        first_rows = first.sample.all_rows.worker_start[first.sample.layout.n_movers : -1]
        stayer = take(second.sample.all_rows.row_worker(), take(place, first_rows)) - second.sample.layout.n_movers
        add(one, root * ratio, root * ratio, number)
        loading = put(np.sign(shared) * root / ratio, stayer)
        add(other, loading, -loading, put(number, stayer))
    return terms
