"""Standard errors by simulation: one set of draws for any tables of one model or of several."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from akmboot.covariance.estimate import Estimated
from akmboot.covariance.stayers import Stayers, rules_that_count
from akmboot.inference.delta import Intervals, Moved, TableDraws, normal_intervals
from akmboot.inference.error_draws import ErrorDraws
from akmboot.inference.methods import Wanted, are_large
from akmboot.inference.other_noise import add_controls_noise, along_weak_directions
from akmboot.inference.perturb import Changes, Perturb, TablePairs, join_blocks
from akmboot.inference.population import Regressions, slopes_in_population
from akmboot.inference.weak import Direction
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import sum_by
from akmboot.model.noise import ControlErrors
from akmboot.moments.across import MapsAcross
from akmboot.moments.layout import TableKey, lay_out
from akmboot.moments.maps import Maps
from akmboot.moments.relations import Grouped
from akmboot.moments.shard_sums import Folding
from akmboot.runtime.threads import map_in_order
from akmboot.runtime.work import Work
from akmboot.sample.union import Union
from akmboot.solver.signs import RandomSigns, Stream
from akmboot.spec.decomposition import VARIABLES
from akmboot.spec.pairs import Pair
from akmboot.spec.plan import InferenceJob
from akmboot.spec.tables import variables_of


def _table_pairs(wanted: Wanted, grouped: Grouped) -> TablePairs:
    pairs = wanted.table.distinct_pairs
    of_squares = np.array([[pair == own for own in grouped.simulated] for pair in pairs], float)
    of_means = np.array([[pair == own for own in grouped.means] for pair in pairs], float)
    return TablePairs(wanted.groups, of_squares, grouped.first_order(pairs), of_means)


def _shares_of_levels(model: Estimated, first: int) -> Iterator[tuple[int, Floats]]:
    """Yields where each effect starts in a block, given where its model does, and its levels' shares of the weight."""
    rows = model.sample.all_rows
    for name in model.sample.effects:
        places = model.fit.regression.effects[name]
        weight = sum_by(rows.row_level(name), rows.weight, places.stop - places.start)
        yield first + places.start, weight / weight.sum()


def _append(blocks: list[Any] | None, block: Any) -> list[Any]:
    return [*(blocks or ()), block]


def _draws_of(
    wanted: Wanted,
    changes: Changes,
    along_weak: Floats,
    stayers: Mapping[str, Stayers],
    of_shared: Mapping[tuple[str, ...], Floats],
) -> TableDraws:
    """Takes the drawn models' stayers, and for each two models that have a ĉ its two changes by draw."""
    table, pairs = wanted.table, wanted.table.distinct_pairs
    models = [tuple(name or wanted.model or "" for name in table.models_of_workers(pair)) for pair in pairs]
    # A model's own table goes by its own rules.
    ruling = [stayers.get(wanted.model)] if wanted.model else list(stayers.values())
    biased = [stayers.get(names[0]) if len(set(names)) == 1 else None for names in models]
    rules = [rule._replace(more=rule.more[: len(pairs)]) for rule in rules_that_count([*biased, *ruling])]
    no_change = np.zeros((2, changes.forward.shape[2]))
    moves = np.array([of_shared.get(names, no_change) for names in models])

    def biased_as(place: int, pair: Pair) -> list[int]:
        if models[place] not in of_shared:
            return []
        return (
            [place] if biased[place] else [pairs.index(Pair.of(pair.relation, name, name)) for name in pair.variables]
        )

    sides = list(starmap(biased_as, enumerate(pairs)))
    return TableDraws(table, wanted.estimates, wanted.groups, changes, rules, sides, moves, along_weak)


@dataclass(frozen=True)
class Simulated:
    """Is the way to a standard error for any moment of any group."""

    draws: dict[TableKey, TableDraws]
    """Of the tables that have any noise."""
    total_se: dict[TableKey, Floats]
    """For the tables with slopes, by group and moment, with NaN for the other moments."""
    of_slopes: dict[TableKey, tuple[Wanted, Maps, Block]] = field(default_factory=dict)
    """For those tables, the maps of their variables, and some errors in the coefficients that these look up."""

    @classmethod
    def draw(
        cls,
        wanted: Sequence[Wanted],
        errors: ErrorDraws,
        job: InferenceJob,
        models: Mapping[str, Estimated],
        union: Union | None,
        directions: Mapping[str, Sequence[Direction]],
        controls: Mapping[str, ControlErrors | None],
        work: Work,
    ) -> "Simulated":
        """Takes for each drawn model its weak directions, and the source of its controls' noise."""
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
            return cls({}, {})
        variables = variables_of(each.table for each in noisy).values()
        draws_per_shared = any("worker" in each.effects and each != VARIABLES["worker"] for each in variables)
        first = {name: start for name, (start, _) in zip(job.drawn, layout.coefficients, strict=True)}
        with_means = job.drawn if any(each.table.means for each in noisy) else ()
        shares = [own for name in with_means for own in _shares_of_levels(models[name], first[name])]
        to_pairs = [_table_pairs(each, grouped[each.key]) for each in noisy]
        task = Perturb(errors, layout, to_pairs, draws_per_shared, shares)
        changes, moves = join_blocks(work.total("perturbations", task, errors.n_blocks, _append))
        sources, has_sums = [controls[name] for name in job.drawn], bool(job.options.differences or job.gradients)
        add_controls_noise(changes, [each.table for each in noisy], task, sources, has_sums=has_sums)
        along_weak = along_weak_directions(task, [directions[name] for name in job.drawn])
        signs = RandomSigns(len(moves) * errors.n_blocks, 0, errors.seed, Stream.WITHIN).block(0).dense()
        names = list(job.drawn)
        stayers = {name: model.stayers for name, model in zip(names, errors.models, strict=True) if model.stayers}
        pairs = [*zip(names, names, strict=True), *((names[link.first], names[link.second]) for link in errors.links)]
        of_shared: dict[tuple[str, ...], Floats] = {}
        for (one, other), move, sign in zip(pairs, moves, signs.reshape(len(moves), -1), strict=True):
            if one in stayers:  # The differences between a job's rows are not drawn, and add their own noise to ĉ.
                variance = (stayers[one].within_variance * stayers[other].within_variance) ** 0.5 / (1 + (one != other))
                of_shared[one, other] = move + variance**0.5 * sign
        draws = {
            each.key: _draws_of(each, its_changes, its_weak, stayers, of_shared)
            for each, its_changes, its_weak in zip(noisy, changes, along_weak, strict=True)
        }
        simulated = cls(draws, {})
        if with_slopes := [each for each in noisy if each.table.regress]:
            block, parts = layout.empty(dtype)
            for model, part in zip(errors.models, parts, strict=True):
                model.regression.regress(
                    model.drawn(errors.signs(Stream.OUTER, 0)), model.regression.system.for_draws, part
                )
            of_model = {name: (maps[name], part) for name, part in zip(names, parts, strict=True)}
            for each in with_slopes:
                builder, drawn = (across(first), block) if across and each.model is None else of_model[each.model or ""]
                simulated.of_slopes[each.key] = each, builder, drawn
                if each.model == job.model:
                    noise_se = simulated.by_rule(each, job.options.level)[0].se
                    simulated.total_se[each.key] = slopes_in_population(Regressions(each, builder, drawn), noise_se)
        return simulated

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
