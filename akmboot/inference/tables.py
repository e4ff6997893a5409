"""One set of draws for any tables of one model or of several, and the intervals that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from akmboot.correction.estimates import Estimates
from akmboot.inference.delta import Intervals, Moved, TableDraws, intervals_of
from akmboot.inference.error_draws import Family
from akmboot.inference.perturb import Perturb, Stretch, TableForms, join_blocks
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import count_up, places_of
from akmboot.moments.across import MapsAcross
from akmboot.moments.maps import Maps
from akmboot.moments.relations import Grouped, arrange_tables
from akmboot.moments.shard_sums import Folding
from akmboot.runtime.threads import for_each
from akmboot.runtime.work import Work
from akmboot.solver.signs import RandomSigns, Stream
from akmboot.spec.pairs import Pair
from akmboot.spec.schema import Config
from akmboot.spec.tables import MomentTable

LEAST_FIRMS, LEAST_MOVERS = 10, 20
"""Smaller groups get no interval. docs/explanation/coverage.md has the coverage that was measured."""
Key = tuple[str | None, str]
"""A model, or None for the rows of all models; and the name of one of its tables."""


@dataclass(frozen=True)
class Wanted:
    """Names a table and the groups to draw for."""

    model: str | None
    """None stands for the rows of all models."""
    table: MomentTable
    estimates: Estimates
    groups: Ints


def are_large(table: MomentTable, estimates: Estimates) -> Flags:
    """Says for each group whether it is large enough for an interval."""
    firms, movers = estimates.counts["firms"], estimates.counts["movers"]
    is_large = (
        estimates.counts["workers"] >= LEAST_MOVERS
        if table.is_one_way
        else (firms >= LEAST_FIRMS) & (movers >= LEAST_MOVERS)
    )
    return np.asarray(is_large | (table.name == "decomposition"))


def _table_forms(wanted: Wanted, grouped: Grouped) -> TableForms:
    def matrix(columns: Sequence[Pair]) -> Floats:
        return np.array([[pair == column for column in columns] for pair in wanted.table.distinct_pairs], float)

    twice = [2 / len(pair.variables) for pair in grouped.with_fitted]
    return TableForms(grouped.forms, wanted.groups, matrix(grouped.simulated), matrix(grouped.with_fitted) * twice)


def _model_of(pair: Pair, wanted: Wanted) -> str | None:
    """Returns the model whose worker effects are on both sides of the pair, if there is one."""
    variables = [wanted.table.variables[name] for name in pair.variables]
    names = {(each.model or wanted.model) if "worker" in each.effects else None for each in variables}
    return names.pop() if len(names) == 1 else None


def _append(blocks: list[Any] | None, block: Any) -> list[Any]:
    return [*(blocks or ()), block]


def draw_tables(wanted: Sequence[Wanted], family: Family, work: Work) -> dict[Key, TableDraws]:
    """Returns the draws of the tables that have any noise."""
    if not wanted:
        return {}
    errors, drawn, models, union = family.errors, family.names, family.models, family.union
    maps = {name: Maps(own.sample, own.config, own.fit) for name, own in models.items()}
    dtype = np.result_type(*(own.regression.system.for_draws.dtype for own in errors.models)).type
    firsts, end, stretches, noisy = dict[str, int](), 0, [], list[Wanted]()
    for name in (*drawn, None):
        own = [each for each in wanted if each.model == name]
        if name is not None:
            firsts[name], first, builder, folding = end, end, maps[name], None
            end += models[name].fit.regression.size
        elif union is not None:
            first, builder = 0, MapsAcross.of(union, maps, firsts)
            folding = Folding.of(np.empty(0), end, union.sample.cells)
        if not own:
            continue
        arranged = arrange_tables(
            [each.table for each in own], builder, work.messages, folding, dtype, with_fitted=True
        )
        if own := [each for each in own if arranged[each.table.name].forms]:
            forms = [_table_forms(each, arranged[each.table.name]) for each in own]
            stretches.append(Stretch(first, entries := forms[0].forms[0].entries, forms))
            end, noisy = end + entries.shape[0], noisy + own
    if not noisy:
        return {}
    task = Perturb(errors, list(firsts.values()), stretches, end)
    changes, of_shared = join_blocks(work.total("perturbations", task, errors.n_blocks, _append))
    shared = {name: (np.nan, np.zeros_like(of_shared[0])) for name in (None, *drawn)}
    signs = RandomSigns(len(drawn) * errors.n_blocks, 0, errors.seed, Stream.WITHIN).block(0).dense()
    for name, model, own_changes, sign in zip(
        drawn, errors.models, of_shared, signs.reshape(len(drawn), -1), strict=True
    ):
        if model.stayers:  # The differences between a match's rows are not drawn, and add their own noise to ĉ.
            shared[name] = model.stayers.shared, own_changes + model.stayers.within_variance**0.5 * sign
    like_movers, found = models[drawn[0]].config.errors.like_movers, {}
    for each, its in zip(noisy, changes, strict=True):
        by_pair = (shared[_model_of(pair, each)] for pair in each.table.distinct_pairs)
        values, moves = map(np.array, zip(*by_pair, strict=True))
        own_draws = TableDraws(each.table, each.estimates, each.groups, its, values, moves, like_movers)
        found[each.model, each.table.name] = own_draws
    return found


def table_intervals(draws: TableDraws, level: float) -> Intervals:
    """Returns them by group and moment."""
    found, large = Intervals.none(draws.estimates.corrected.shape), are_large(draws.table, draws.estimates)
    parts = draws.in_parts(draws.groups[large[draws.groups]])
    for part, own in zip(parts, for_each(lambda part: intervals_of(draws.moved(part), level), parts), strict=True):
        found.put(part, own)
    return found


def moment_by_group(draws: TableDraws, moment: str) -> list[Moved]:
    """Returns one moment of all groups under each rule."""
    place = np.s_[:, draws.table.reported.index(moment)]
    parts = [
        [Moved(*map(np.copy, own.picked(place))) for own in draws.moved(part)] for part in draws.in_parts(draws.groups)
    ]
    return list(map(Moved.joined, zip(*parts, strict=True)))


def groups_for(table: MomentTable, estimates: Estimates, config: Config) -> Ints:
    """Returns the groups that get an interval, or all if a gradient sums over them."""
    if any(gradient.table == table.name for gradient in config.own_gradients.values()):
        return count_up(len(estimates.corrected))
    return places_of(are_large(table, estimates))
