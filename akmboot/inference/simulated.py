"""Standard errors by simulation: one set of draws for any tables of one model or of several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from akmboot.covariance.estimate import Estimated
from akmboot.covariance.stayers import Stayers, StayersRule, rules_that_count
from akmboot.inference.delta import Intervals, Moved, TableDraws, normal_intervals
from akmboot.inference.error_draws import ErrorDraws
from akmboot.inference.methods import Wanted, are_large
from akmboot.inference.perturb import Changes, Perturb, TablePairs, join_blocks
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.moments.across import MapsAcross
from akmboot.moments.layout import TableKey, lay_out
from akmboot.moments.maps import Maps
from akmboot.moments.relations import Grouped
from akmboot.moments.shard_sums import Folding
from akmboot.runtime.threads import map_in_order
from akmboot.runtime.work import Work
from akmboot.sample.union import Union
from akmboot.solver.signs import RandomSigns, Stream
from akmboot.spec.pairs import Pair
from akmboot.spec.plan import InferenceJob


def _table_pairs(wanted: Wanted, grouped: Grouped) -> TablePairs:
    def matrix(columns: Sequence[Pair]) -> Floats:
        return np.array([[pair == column for column in columns] for pair in wanted.table.distinct_pairs], float)

    twice = [2 / len(pair.variables) for pair in grouped.with_fitted]
    return TablePairs(wanted.groups, matrix(grouped.simulated), matrix(grouped.with_fitted) * twice)


def _model_of(pair: Pair, wanted: Wanted) -> str | None:
    """Returns the model whose worker effects are on both sides of the pair, if there is one."""
    variables = [wanted.table.variables[name] for name in pair.variables]
    names = {(each.model or wanted.model) if "worker" in each.effects else None for each in variables}
    return names.pop() if len(names) == 1 else None


def _append(blocks: list[Any] | None, block: Any) -> list[Any]:
    return [*(blocks or ()), block]


def _draws_of(
    wanted: Wanted, changes: Changes, stayers: Mapping[str, Stayers], of_shared: Mapping[str, Floats]
) -> TableDraws:
    """Takes the stayers of each drawn model whose ĉ is known, and the two changes in each model's ĉ by draw."""
    models = [_model_of(pair, wanted) for pair in wanted.table.distinct_pairs]
    biased = [stayers.get(name or "") for name in models]
    # A model's own table goes by its own rules. The models of a relation all have the same.
    ruling = stayers.get(wanted.model) if wanted.model else next(iter(stayers.values()), None)
    rules = [
        StayersRule(rule.shares, np.array([own.rule(rule.shares).more if own else 0.0 for own in biased]))
        for rule in rules_that_count(ruling)
    ]
    none = np.zeros_like(next(iter(of_shared.values())))
    moves = np.array([of_shared.get(name or "", none) for name in models])
    has_stayers = np.array([own is not None for own in biased])
    return TableDraws(wanted.table, wanted.estimates, wanted.groups, changes, rules, has_stayers, moves)


@dataclass(frozen=True)
class Simulated:
    """Is the way to a standard error for any moment of any group."""

    draws: dict[TableKey, TableDraws]
    """Of the tables that have any noise."""

    @classmethod
    def draw(
        cls,
        wanted: Sequence[Wanted],
        errors: ErrorDraws,
        job: InferenceJob,
        models: Mapping[str, Estimated],
        union: Union | None,
        work: Work,
    ) -> "Simulated":
        maps = {name: Maps(model.sample, model.spec, model.fit) for name, model in models.items()}
        dtype = np.result_type(*(model.regression.system.for_draws.dtype for model in errors.models)).type
        tables = {name: [each.table for each in wanted if each.model == name] for name in (*job.drawn, None)}
        foldings = {
            name: Folding.of(np.empty(0), models[name].fit.regression.size, models[name].sample.cells)
            for name in job.drawn
        }
        across = partial(MapsAcross.of, union, job.tables.model, maps) if union else None
        layout, grouped = lay_out(tables, maps, foldings, across, dtype, work.messages, with_fitted=True)
        by_key = {each.key: each for each in wanted}
        if not (noisy := [by_key[key] for key, groups in grouped.items() if groups.forms]):
            return cls({})
        task = Perturb(errors, layout, [_table_pairs(each, grouped[each.key]) for each in noisy])
        changes, moves = join_blocks(work.total("perturbations", task, errors.n_blocks, _append))
        signs = RandomSigns(len(moves) * errors.n_blocks, 0, errors.seed, Stream.WITHIN).block(0).dense()
        stayers, of_shared = {}, {}
        for name, model, move, sign in zip(job.drawn, errors.models, moves, signs.reshape(len(moves), -1), strict=True):
            of_shared[name] = move
            if model.stayers:  # The differences between a match's rows are not drawn, and add their own noise to ĉ.
                stayers[name], of_shared[name] = model.stayers, move + model.stayers.within_variance**0.5 * sign
        return cls(
            {each.key: _draws_of(each, its, stayers, of_shared) for each, its in zip(noisy, changes, strict=True)}
        )

    def covers(self, wanted: Wanted) -> Flags:
        return np.full(len(wanted.table.reported), wanted.key in self.draws)

    def by_rule(self, wanted: Wanted, level: float) -> list[Intervals]:
        draws = self.draws[wanted.key]
        by_rule = [Intervals.none(draws.estimates.corrected.shape) for _ in draws.rules]
        parts = draws.in_parts(draws.groups[are_large(draws.table, draws.estimates)[draws.groups]])

        def of_groups(groups: Ints) -> list[Intervals]:
            return [normal_intervals(moved, level) for moved in draws.moved(groups)]

        for groups, of_part in zip(parts, map_in_order(of_groups, parts), strict=True):
            for intervals, values in zip(by_rule, of_part, strict=True):
                intervals.put(groups, values)
        return by_rule


def moments_by_group(draws: TableDraws, moments: Sequence[str]) -> list[Moved]:
    """Returns these moments of all groups under each rule, by group and moment."""
    places = np.s_[:, draws.estimates.places(moments)]
    parts = [[own.picked(places) for own in draws.moved(part)] for part in draws.in_parts(draws.groups)]
    return list(map(Moved.joined, zip(*parts, strict=True)))
