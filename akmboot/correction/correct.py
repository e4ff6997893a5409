"""The stage's entry point: the corrected moments of the whole sample and of every grouping."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from akmboot.correction.draws import Drawn, RegressNoise, add_block
from akmboot.correction.estimates import Corrected, Estimates, take_bias
from akmboot.correction.leverage_noise import LeverageNoise, draw_leverage_noise
from akmboot.correction.trace import Trace, source_for
from akmboot.covariance.estimate import Estimated
from akmboot.covariance.linked import LinkedTerms, link_terms
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import segment_totals
from akmboot.moments.across import MapsAcross
from akmboot.moments.layout import lay_out
from akmboot.moments.maps import Maps
from akmboot.moments.relations import Grouped
from akmboot.moments.shard_sums import Folding
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import map_in_order
from akmboot.runtime.work import Work
from akmboot.sample.union import Union
from akmboot.solver.cg import PRECISE
from akmboot.solver.regression import Regression
from akmboot.solver.signs import SignSource
from akmboot.spec.correction import Correction
from akmboot.spec.pairs import Pair
from akmboot.spec.plan import Family
from akmboot.spec.tables import MomentTable, Tables, variables_of
from akmboot.spec.variables import models_of

_MARGIN = 1.2


def correct(
    families: Sequence[Family], models: Mapping[str, Estimated], union: Union | None, correction: Correction, work: Work
) -> dict[str | None, Corrected]:
    """Returns every moment of every group, before and after its bias is taken away (AZ Algorithm 1).

    The bias of β̂′Aβ̂ is tr(A S⁻X′V̂XS⁻): the mean of the same form when errors drawn from V̂ take the outcome's place.
    The tables are by model, and under None are those of the relations across the models.
    """
    tables: dict[str | None, dict[str, Estimates]] = {name: {} for name in (*models, None)}
    for family in families:
        rows = union if family.across.relations else None
        narrowed = {name: _narrowed(models[name], its, rows is not None) for name, its in family.models.items()}
        inputs = [(model.sample.content, model.fit, model.covariance) for model in narrowed.values()]
        # Any model's rows can be looked up, but only this family's effects. Alike models share their checkpoint.
        declared = (family, rows.content) if rows else list(family.models.values())
        depends_on = inputs, declared, correction.method, correction.draws, correction.seed
        with work.messages.about(family.label):
            compute = partial(_correct, family, dict(models) | narrowed, rows, correction, work)
            by_subject, n_draws = work.kept("correction", depends_on, compute)
        for name, corrected in zip((*family.models, None), by_subject, strict=True):
            tables[name] |= corrected
    return {name: Corrected(estimates, n_draws) for name, estimates in tables.items()}


def _narrowed(model: Estimated, tables: Tables, has_relations: bool) -> Estimated:
    """Returns the model with only the columns that the moments use, so that no other voids their checkpoint."""
    of_model = (*model.spec.design.control_columns, model.spec.period or "") if has_relations else ()
    return replace(model, sample=model.sample.with_columns([*tables.columns, *of_model]))


def _own_variances(regression: Regression, terms: Terms) -> Floats:
    """Returns the variance of θ that each stayer's own errors cause, unless they move anything else too."""
    design, end = regression.design, regression.active.n_cells
    are_alone = np.array_equal(terms.term[end:], np.arange(end, design.n_cells, dtype=np.int32))
    start = design.start[regression.n_active if are_alone else design.n_workers :]
    return segment_totals(start, terms.plus**2 - terms.minus**2) / segment_totals(start, design.weight) ** 2


def _drawn_workers(name: str, model: Estimated, family: Family) -> tuple[Regression, Folding]:
    """Returns the regression on the workers who must be drawn. To draw the folded ones too changes no other moment."""
    drawn, own_variance = model.fit.regression, _own_variances(model.fit.regression, model.covariance.terms)
    variables = [*variables_of(family.models[name]).values()]
    variables += (variable for variable in variables_of(family.across).values() if variable.model == name)
    if not any(variable.mixes_workers for variable in variables):
        drawn = drawn.first_workers(drawn.design.n_workers - len(own_variance))
    return drawn, Folding.of(own_variance, drawn.size, model.sample.cells)


def _sources(terms: LinkedTerms, correction: Correction) -> list[SignSource]:
    parts = [[(own.term, getattr(own, side)) for own in terms.of_model.values()] for side in ("plus", "minus")]
    has_minus = any(loading.any() for _, loading in parts[1])
    return [source_for(correction, terms.n_terms, part) for part in parts[: 1 + has_minus]]


def _correct(
    family: Family, models: Mapping[str, Estimated], union: Union | None, correction: Correction, work: Work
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

    sources = _sources(terms, correction)
    source = max(sources, key=lambda each: each.n_blocks)
    task = RegressNoise(drawn, [each.uncounted() for each in sources], layout)
    totals = iter(work.total("bootstrap", task, max(source.n_blocks, 1), add_block, len(sources)))
    noise = draw_leverage_noise(members, terms, correction.seed)
    noise_by_table = _forms_of_noise(task, noise)

    def trace_of(table: MomentTable, groups: Grouped, model: str) -> Trace:
        trace = Trace.of(next(totals), source.draws)
        if noise:
            by_lane = next(noise_by_table)
            for place, pair in enumerate(groups.simulated):
                if model in noise.of_shared and pair in groups.per_shared:
                    by_lane[:, place] += np.outer(groups.per_shared[pair], noise.of_shared[model])
            trace = trace.with_noise(by_lane)
        return trace.only(_has_bias(table, groups, terms))

    def finish(subject: str | None) -> dict[str, Estimates]:
        names, estimates = list(members) if subject is None else [subject], {}
        uncovered = [name for name in names if not members[name].covariance.covers_workers]
        for table in tables[subject]:
            groups = grouped[subject, table.name]
            trace = trace_of(table, groups, names[0]) if groups.forms else None
            unknown = _without_rule(table, terms, work.messages)
            estimates[table.name] = take_bias(table, groups, trace, uncovered, unknown)
        return estimates

    return list(map(finish, tables)), source.draws


def _forms_of_noise(task: RegressNoise, noise: LeverageNoise | None) -> Iterator[Floats]:
    """Yields each table's forms of the leverages' noise, by group, pair and lane."""
    if noise:
        models = [own._replace(terms=terms) for own, terms in zip(task.models, noise.terms, strict=True)]
        yield from map(np.add, *map_in_order(replace(task, models=models, sources=[noise, noise]), range(2)))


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


def more_draws(models: Iterable[Corrected], correction: Correction, messages: Messages) -> Correction | None:
    """Settings for another round if `precision` is not yet met. The leverages' draws grow in step."""
    corrected = max(models, key=lambda each: each.largest_error if correction.precision else 0.0)
    if correction.precision is None or corrected.draws is None or corrected.largest_error < correction.precision:
        return None
    if corrected.draws >= correction.max_draws:
        messages.warn(
            f"correction.precision was not reached within correction.max_draws: mc_se is {corrected.largest_error:.2g} "
            f"after {corrected.draws:,} draws."
        )
        return None
    needed = _MARGIN * corrected.draws * min(corrected.largest_error / correction.precision, 1e6) ** 2
    draws = min(math.ceil(needed), correction.max_draws)
    return replace(
        correction, draws=draws, leverage_draws=math.ceil(correction.leverage_draws * draws / correction.draws)
    )
