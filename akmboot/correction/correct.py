"""The stage's entry point: the corrected moments of the whole sample and of every grouping."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from akmboot.correction.draws import Drawn, RegressNoise, add_block
from akmboot.correction.estimates import Corrected, Estimates, take_bias
from akmboot.correction.leverage_noise import LeverageNoise, draw_leverage_noise
from akmboot.correction.trace import Trace, source_for
from akmboot.covariance.linked import Estimated, LinkedTerms, link_terms
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import segment_totals
from akmboot.moments.across import MapsAcross
from akmboot.moments.forms import Forms
from akmboot.moments.maps import Maps
from akmboot.moments.relations import Grouped, arrange_tables
from akmboot.moments.shard_sums import Folding
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import map_in_order
from akmboot.runtime.work import Work
from akmboot.sample.union import Union
from akmboot.solver.cg import PRECISE
from akmboot.solver.regression import Regression
from akmboot.solver.signs import SignSource
from akmboot.spec.analysis import key_name
from akmboot.spec.families import families
from akmboot.spec.schema import Config, Correction
from akmboot.spec.tables import MomentTable, columns_used, own_tables, variables_of
from akmboot.spec.variables import models_of

_MARGIN = 1.2


def correct(
    models: Mapping[str, Estimated], union: Union | None, config: Config, correction: Correction, work: Work
) -> tuple[dict[str, Corrected], Corrected]:
    """Returns every moment of every group, before and after its bias is taken away (AZ Algorithm 1).

    The bias of β̂′Aβ̂ is tr(A S⁻X′V̂XS⁻): the mean of the same form when errors drawn from V̂ take the outcome's place.
    Each model has its own tables. The second result has those of the relations, if the config has `models`.
    """
    by_model, across = dict[str, Corrected](), dict[str, Estimates]()
    for names, tables in families(config):
        family, rows = {name: _narrowed(models[name], bool(tables)) for name in names}, union if tables else None
        inputs: list[Any] = [
            (own.sample.content, own.fit, own.covariance, _declared(own.config)) for own in family.values()
        ]
        if rows is not None:  # Any model's rows and columns can be looked up, but only this family's effects.
            inputs.append((rows.content, _declared(config), [table.name for table in tables], names))
        depends_on = inputs, correction.method, correction.draws, correction.seed
        with work.messages.about(None if tables else config.label_of(names[0])):
            compute = partial(_correct, family, tables, rows, models, correction, work)
            own, shared = work.kept("correction", depends_on, compute)
        by_model |= zip(names, own, strict=True)
        across |= shared
    return {name: by_model[name] for name in models}, Corrected(across, own[0].draws)


def _declared(config: Config) -> tuple[Any, ...]:
    return config.groups, config.moments, config.variables, config.relations, columns_used(config)


def _narrowed(model: Estimated, has_relations: bool) -> Estimated:
    """Returns the model with only the columns that the moments use, so that no other voids their checkpoint."""
    config = model.config
    names = [name for uses in columns_used(config).values() for name in uses.columns]
    names += [key_name(key) for keys in config.groups.values() for key in keys]
    return replace(model, sample=model.sample.with_columns([*names, *config.controls.columns * has_relations]))


def _own_variances(regression: Regression, terms: Terms) -> Floats:
    """Returns the variance of θ that each stayer's own errors cause, unless they move anything else too."""
    design, end = regression.design, regression.active.n_cells
    are_alone = np.array_equal(terms.term[end:], np.arange(end, design.n_cells, dtype=np.int32))
    start = design.start[regression.n_active if are_alone else design.n_workers :]
    return segment_totals(start, terms.plus**2 - terms.minus**2) / segment_totals(start, design.weight) ** 2


def _drawn_workers(name: str, model: Estimated, across: Sequence[MomentTable]) -> tuple[Regression, Folding]:
    """Returns the regression on the workers who must be drawn. To draw the folded ones too changes no other moment."""
    drawn, own_variance = model.fit.regression, _own_variances(model.fit.regression, model.covariance.terms)
    variables = [*variables_of(own_tables(model.config).values()).values()]
    variables += (each for each in variables_of(across).values() if each.model == name)
    if not any(variable.mixes_workers for variable in variables):
        drawn = drawn.first_workers(drawn.design.n_workers - len(own_variance))
    return drawn, Folding.of(own_variance, drawn.size, model.sample.cells)


def _sources(terms: LinkedTerms, correction: Correction) -> list[SignSource]:
    parts = [[(own.term, getattr(own, side)) for own in terms.of_model.values()] for side in ("plus", "minus")]
    has_minus = any(loading.any() for _, loading in parts[1])
    return [source_for(correction, terms.n_terms, part) for part in parts[: 1 + has_minus]]


def _forms(grouped: Mapping[str, Grouped]) -> list[list[Forms]]:
    return [each.forms for each in grouped.values() if each.forms]  # Observed columns alone need no draws.


def _correct(
    family: Mapping[str, Estimated],
    across: Sequence[MomentTable],
    union: Union | None,
    models: Mapping[str, Estimated],
    correction: Correction,
    work: Work,
) -> tuple[list[Corrected], dict[str, Estimates]]:
    """Draws the errors of a family of models together. Returns each one's tables, and those `across` them."""
    regressions = {name: _drawn_workers(name, model, across) for name, model in family.items()}
    terms = link_terms(family, {name: own.design.n_cells for name, (own, _) in regressions.items()}, union)
    accuracies = [PRECISE if correction.exact else own.system.for_draws for own, _ in regressions.values()]
    dtype = np.result_type(*(each.dtype for each in accuracies)).type
    maps = {name: Maps(model.sample, model.config, model.fit) for name, model in (dict(models) | dict(family)).items()}
    declared, grouped, drawn = [], [], list[Drawn]()
    for (name, (regression, folding)), accuracy in zip(regressions.items(), accuracies, strict=True):
        declared.append(list(own_tables(family[name].config).values()))
        grouped.append(arrange_tables(declared[-1], maps[name], work.messages, folding, dtype))
        drawn.append(Drawn(regression, terms.of_model[name], accuracy._replace(dtype=dtype), _forms(grouped[-1])))
    edges, shared = [0, *accumulate(own.size for own in drawn)], {}
    if union is not None:
        of_all = MapsAcross.of(union, maps, dict(zip(family, edges, strict=False)))
        shared = arrange_tables(
            across, of_all, work.messages, Folding.of(np.empty(0), edges[-1], union.sample.cells), dtype
        )
    sources = _sources(terms, correction)
    source = max(sources, key=lambda each: each.n_blocks)
    task = RegressNoise(drawn, [each.uncounted() for each in sources], _forms(shared))
    totals = iter(work.total("bootstrap", task, max(source.n_blocks, 1), add_block, len(sources)))
    noise = draw_leverage_noise(family, terms, correction.seed)
    noise_by_table = _forms_of_noise(task, noise)

    def trace_of(table: MomentTable, own: Grouped, model: str) -> Trace:
        trace = Trace.of(next(totals), source.draws)
        if noise:
            by_lane = next(noise_by_table)
            for place, pair in enumerate(own.simulated):
                if model in noise.of_shared and pair in own.per_shared:
                    by_lane[:, place] += np.outer(own.per_shared[pair], noise.of_shared[model])
            trace = trace.with_noise(by_lane)
        return trace.only(_has_bias(table, own, terms))

    def finish(
        tables: Sequence[MomentTable], arranged: Mapping[str, Grouped], names: list[str]
    ) -> dict[str, Estimates]:
        uncovered, found = [name for name in names if not family[name].covariance.covers_workers], {}
        for table, own in zip(tables, arranged.values(), strict=True):
            found[table.name] = take_bias(table, own, trace_of(table, own, names[0]) if own.forms else None, uncovered)
        return found

    by_model = map(finish, declared, grouped, ([name] for name in family))
    return [Corrected(tables, source.draws) for tables in by_model], finish(across, shared, list(family))


def _forms_of_noise(task: RegressNoise, noise: LeverageNoise | None) -> Iterator[Floats]:
    """Yields each table's forms of the leverages' noise, by group, pair and lane."""
    if noise:
        models = [replace(own, terms=terms) for own, terms in zip(task.models, noise.terms, strict=True)]
        yield from map(np.add, *map_in_order(replace(task, models=models, sources=[noise, noise]), range(2)))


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
