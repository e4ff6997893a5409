"""The stage's entry point: the corrected moments of the whole sample and of every grouping."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from akmboot.correction.bootstrap import NoisyTable, draw_traces
from akmboot.correction.draws import Drawn, RegressNoise
from akmboot.correction.estimates import Corrected, Estimates, take_bias
from akmboot.correction.leverage_noise import LeverageNoise, draw_leverage_noise
from akmboot.covariance.estimate import Estimated
from akmboot.covariance.linked import LinkedTerms, link_terms
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import counts_up, elementwise, segment_totals
from akmboot.moments.across import MapsAcross
from akmboot.moments.layout import BlockLayout, lay_out
from akmboot.moments.maps import Maps
from akmboot.moments.relations import Grouped
from akmboot.moments.shard_sums import Folding
from akmboot.runtime.buffers import recycling
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import map_in_order
from akmboot.runtime.work import Work
from akmboot.sample.union import Union
from akmboot.solver.cg import PRECISE
from akmboot.solver.regression import Regression
from akmboot.spec.correction import Correction
from akmboot.spec.pairs import Pair
from akmboot.spec.plan import Family
from akmboot.spec.tables import MomentTable, Tables, variables_of
from akmboot.spec.variables import Variable, models_of

_MARGIN = 1.2


def correct(
    families: Sequence[Family],
    models: Mapping[str, Estimated],
    union: Union | None,
    correction: Correction,
    work: Work,
    *,
    spends_wages: bool = False,
) -> dict[str | None, Corrected]:
    """Returns every moment of every group, before and after its bias is taken away (AZ Algorithm 1).

    The bias of β̂′Aβ̂ is tr(A S⁻X′V̂XS⁻): the mean of the same form when errors drawn from V̂ take the outcome's place.
    The tables are by model, and under None are those of the relations across the models, with the most
    draws that any family took. If it `spends_wages`, it discards those by row once it has their sums.
    """
    tables: dict[str | None, dict[str, Estimates]] = {name: {} for name in (*models, None)}
    draws: dict[str | None, int | None] = {}
    for family in families:
        rows = union if family.across.relations else None
        narrowed = {name: _narrowed(models[name], its, rows is not None) for name, its in family.models.items()}
        inputs = [(model.sample.content, model.fit, model.covariance) for model in narrowed.values()]
        # Any model's rows can be looked up, but only this family's effects. Alike models share their checkpoint.
        declared = (family, rows.content) if rows else list(family.models.values())
        depends_on = inputs, declared, correction.method, correction.draws, correction.finds_its_draws, correction.seed
        with work.messages.about(family.label):
            compute = partial(_correct, family, dict(models) | narrowed, rows, correction, work, spends_wages)
            by_subject, n_draws = work.kept("correction", depends_on, compute)
        for name, corrected in zip((*family.models, None), by_subject, strict=True):
            tables[name] |= corrected
            draws[name] = n_draws and max(n_draws, draws.get(name) or 0)
    return {name: Corrected(estimates, draws[name]) for name, estimates in tables.items()}


def _narrowed(model: Estimated, tables: Tables, has_relations: bool) -> Estimated:
    """Returns the model with only the columns that the moments use, so that no other voids their checkpoint."""
    of_model = (*model.spec.design.control_columns, model.spec.period or "") if has_relations else ()
    return replace(model, sample=model.sample.with_columns([*tables.columns, *of_model]))


def _own_variances(regression: Regression, terms: Terms) -> Floats:
    """Returns the variance of θ that each stayer's own errors cause, unless they move anything else too."""
    design, end = regression.design, regression.active.n_cells
    if not counts_up(terms.term[end:], end, design.n_cells):
        return np.empty(0)
    start, of_stayers = design.start[regression.n_active :] - np.int32(end), slice(end, None)
    variances = Terms(terms.term[of_stayers], terms.plus[of_stayers], terms.minus[of_stayers]).variances()
    weight = design.weight[of_stayers]
    if len(weight) >= len(start):  # Some have several cells.
        variances, weight = segment_totals(start, variances), segment_totals(start, weight)
    return elementwise(lambda variance, whole: variance / whole**2, variances, weight)


def _drawn_workers(name: str, model: Estimated, family: Family) -> tuple[Regression, Folding]:
    """Returns the regression on the workers who must be drawn. To draw the folded ones too changes no other moment."""
    drawn, own_variance = model.fit.regression, _own_variances(model.fit.regression, model.covariance.terms)
    variables = [*variables_of(family.models[name]).values()]
    variables += (variable for variable in variables_of(family.across).values() if variable.model == name)
    if not any(variable.mixes_workers for variable in variables):
        drawn = drawn.first_workers(drawn.design.n_workers - len(own_variance))
    return drawn, Folding.of(own_variance, drawn.size, model.sample.cells)


def _correct(
    family: Family,
    models: Mapping[str, Estimated],
    union: Union | None,
    correction: Correction,
    work: Work,
    spends_wages: bool,
) -> tuple[list[dict[str, Estimates]], int | None]:
    """Draws a family's errors together. Returns each model's tables and then those across them, and the draws."""
    members = {name: models[name] for name in family.models}
    regressions, foldings = {}, {}
    for name, model in members.items():
        regressions[name], foldings[name] = _drawn_workers(name, model, family)
    terms = link_terms(members, {name: regression.design for name, regression in regressions.items()}, union)
    accuracies = [PRECISE if correction.exact else regression.system.for_draws for regression in regressions.values()]
    dtype = np.result_type(*(accuracy.dtype for accuracy in accuracies)).type
    drawn = [
        Drawn(regressions[name], terms.of_model[name], accuracy._replace(dtype=dtype))
        for name, accuracy in zip(members, accuracies, strict=True)
    ]
    maps = {name: Maps(model.sample, model.spec, model.fit) for name, model in models.items()}
    tables: dict[str | None, list[MomentTable]] = {name: list(declared) for name, declared in family.models.items()}
    tables[None] = list(family.across)
    across = partial(MapsAcross.of, union, family.across.model, maps) if union else None
    layout, grouped = lay_out(tables, maps, foldings, across, dtype, work.messages)
    for model in members.values() if spends_wages else ():
        model.fit.net_outcomes.discard()
        model.sample.outcomes.discard()

    def uncovered(subject: str | None) -> list[str]:
        return [name for name in members if subject in (None, name) and not members[name].covariance.covers_workers]

    noisy = {
        (subject, table.name): NoisyTable(
            place, table, groups, _has_bias(table, groups, terms), _is_shown(table, groups, uncovered(subject))
        )
        for place, (subject, declared) in enumerate(tables.items())
        for table in declared
        if (groups := grouped[subject, table.name]).forms
    }
    with recycling({}):
        of_draws, n_draws = draw_traces(drawn, layout, list(noisy.values()), terms.n_terms, correction, work)
        noise = draw_leverage_noise(members, terms, correction.seed)
        of_noise = _forms_of_noise(drawn, layout, noise) if noise else []
    traces = dict(zip(noisy, of_draws, strict=True))
    if noise:
        for (key, each), by_lane in zip(noisy.items(), of_noise, strict=True):
            of_shared = noise.of_shared.get(key[0] or next(iter(members)))
            for place, pair in enumerate(each.groups.simulated):
                if of_shared is not None and pair in each.groups.per_shared:
                    by_lane[:, place] += np.outer(each.groups.per_shared[pair], of_shared)
            traces[key] = traces[key].with_noise(by_lane).only(each.has_bias)

    def finish(subject: str | None) -> dict[str, Estimates]:
        estimates = {}
        for table in tables[subject]:
            key, unknown = (subject, table.name), _without_rule(table, terms, work.messages)
            estimates[table.name] = take_bias(table, grouped[key], traces.get(key), uncovered(subject), unknown)
        return estimates

    return list(map(finish, tables)), n_draws


def _forms_of_noise(drawn: Sequence[Drawn], layout: BlockLayout, noise: LeverageNoise) -> list[Floats]:
    """Returns each table's forms of the leverages' noise, by group, pair and lane."""
    models = [
        own._replace(terms=terms, accuracy=own.accuracy.rough()) for own, terms in zip(drawn, noise.terms, strict=True)
    ]
    plus, minus = map_in_order(RegressNoise(models, [noise, noise], layout), range(2))
    return [first.forms + second.forms for first, second in zip(plus, minus, strict=True)]


def _without_rule(table: MomentTable, terms: LinkedTerms, messages: Messages) -> list[Pair]:
    """Returns the covariances between two models' worker effects whose bias nothing shows, and says so."""
    unknown = [pair for pair in table.distinct_pairs if table.models_of_workers(pair) in terms.without_rule]
    if unknown:
        messages.warn(
            f"In relations.{table.declared_as}, covariances between two models' worker effects are empty, and so is "
            "what rests on them. The models share stayers' jobs, and nothing shows how much the errors of such a job "
            "share between them. Set sample.stayers: drop, or errors.stayers: independent if you take those errors to "
            "be so. Two outcomes over more than two periods can instead be given the same rows, with a data.where "
            "such as !missing(first, second)."
        )
    return unknown


def _has_bias(table: MomentTable, grouped: Grouped, terms: LinkedTerms) -> list[bool]:
    """Says for each simulated pair whether its errors can be correlated. If not, its draws are only noise."""
    models = (models_of(table.variables[name] for name in pair.variables) for pair in grouped.simulated)
    return [tuple(sorted(names)) not in terms.independent for names in models]


def _is_shown(table: MomentTable, grouped: Grouped, uncovered: Sequence[str]) -> list[bool]:
    """Says for each simulated pair whether it is free of the worker effects of the models that have no V̂ for them."""

    def is_covered(variable: Variable) -> bool:
        return not (uncovered and "worker" in variable.effects and variable.model in (None, *uncovered))

    return [all(is_covered(table.variables[name]) for name in pair.variables) for pair in grouped.simulated]


def more_draws(
    models: Mapping[str, Estimated],
    corrected: Mapping[str | None, Corrected],
    correction: Correction,
    messages: Messages,
) -> Correction | None:
    """Returns the settings for another round if `precision` is not yet met. The leverages' draws grow in step."""
    if correction.precision is None:
        return None
    name = max(models, key=lambda each: corrected[each].largest_error)
    taken, error = corrected[name].draws, corrected[name].largest_error
    if taken is None or error < correction.precision:
        return None
    if taken >= correction.max_draws:
        messages.warn(
            f"correction.precision was not reached within correction.max_draws: mc_se is {error:.2g} "
            f"after {taken:,} draws."
        )
        return None
    needed = _MARGIN * taken * min(error / correction.precision, 1e6) ** 2
    draws = min(math.ceil(needed), correction.max_draws)
    for_leverages = (models[name].covariance.diagnostics["leverages"] or {}).get("draws") or taken
    return replace(correction, draws=draws, leverage_draws=math.ceil(for_leverages * draws / taken))
