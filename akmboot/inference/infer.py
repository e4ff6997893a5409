"""The stage's entry points: its work on the earlier stages' results, for one model and across several."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from akmboot.correction.estimates import Corrected, Estimates
from akmboot.correction.sensitivity import own_sensitivities
from akmboot.covariance.linked import Estimated
from akmboot.inference.cluster_means import ClusterMeans, has_simple_clusters
from akmboot.inference.delta import Intervals, Moved
from akmboot.inference.differences import Differences, Sides, estimate_difference
from akmboot.inference.effects import OwnEffects, estimate_effects
from akmboot.inference.equality import equality_statistic, split_by_group
from akmboot.inference.error_draws import Family, find_pieces
from akmboot.inference.f_tests import FTest, compare_movers
from akmboot.inference.projections import Covariates, project
from akmboot.inference.smoothing import smoothed_variances
from akmboot.inference.split_sample import split_sample_variances
from akmboot.inference.tables import (
    LEAST_FIRMS,
    LEAST_MOVERS,
    Key,
    Wanted,
    are_large,
    draw_tables,
    groups_for,
    moment_by_group,
    table_intervals,
)
from akmboot.inference.variance import Setting
from akmboot.inference.weak import doubt_directions, top_directions
from akmboot.inference.whole import has_other_noise, rest_on_main, whole_intervals
from akmboot.kernels.jit import Floats
from akmboot.model.fit import Fit
from akmboot.moments.maps import Maps
from akmboot.moments.relations import arrange_tables
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.sample.union import Union
from akmboot.solver.signs import Draws
from akmboot.spec.families import families_for_inference
from akmboot.spec.inference import Inference
from akmboot.spec.schema import ONLY_MODEL, Config, Correction
from akmboot.spec.tables import MomentTable, columns_used, main_table, moment_tables, own_tables

_FEW, _FEW_ROWS = 0.05, 0.02

Row = dict[str, Any]


@dataclass(frozen=True)
class Inferred:
    """Holds the findings for one model, or for what is across models."""

    intervals: dict[str, Intervals] = field(default_factory=dict)
    """By the name of the table, and then by group and moment."""
    differences: dict[str, Differences] = field(default_factory=dict)
    gradients: dict[str, list[Moved]] = field(default_factory=dict)
    """For each gradient, its moment in every group."""
    effects: dict[str, OwnEffects] = field(default_factory=dict)
    projections: list[Row] = field(default_factory=list)
    tests: list[Row] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)


def _projections(model: Estimated, options: Inference, messages: Messages) -> list[Row]:
    rows, fit, covariance, maps = [], model.fit, model.covariance, Maps(model.sample, model.config, model.fit)
    for name, projection in options.projections.items():
        covariates = Covariates(name, projection, maps.sample)
        coefficients, variances = project(covariates, maps.effect(projection.effect), fit, covariance.terms)
        if projection.effect == "worker" and (_falls_back(model) or not covariance.covers_workers):
            messages.warn(f"inference.projections.{name} has no standard errors: these clusters give none for workers.")
            variances[:] = np.nan
        found = Intervals.normal(coefficients, variances, options.level)
        for place, term in enumerate(covariates.terms):
            values = {"coefficient": coefficients[place]} | {title: each[place] for title, each in vars(found).items()}
            values["p_value"] = 2 * NormalDist().cdf(-abs(coefficients[place] / found.se[place]))
            rows.append(
                {"projection": name, "effect": projection.effect, "term": term, **values, "rows": covariates.rows}
            )
    return rows


def _tests(
    sample: Sample, fit: Fit, pooling: FTest | None, config: Config, options: Inference, draws: Draws, work: Work
) -> list[Row]:
    rows = []
    for column in options.equal_firm_effects:
        split = split_by_group(sample, column)
        statistic = equality_statistic(split, fit.net_outcome(sample), config, draws, work)
        rows.append(
            {"test": "equal_firm_effects", "by": column, "statistic": statistic, "restrictions": split.restrictions}
        )
        rows[-1] |= {"p_value": NormalDist().cdf(-statistic)}
    if options.f_tests:
        found = {"pooled_firms": pooling, "movers_and_stayers": compare_movers(sample, fit, config.controls)}
        rows += [{"test": name, **vars(test)} for name, test in found.items() if test]
    return rows


def _whole_sample(
    model: Estimated, pieces: ClusterMeans, whole: Estimates, draws: Draws, work: Work
) -> tuple[Intervals | None, Floats | None, dict[str, Any]]:
    """Returns `whole_intervals` and the smoothed variances, if each cluster is one piece; and the diagnostics."""
    regression, maps = model.fit.regression, Maps(model.sample, model.config, model.fit)
    options = model.config.inference or Inference()
    if not model.config.data.firm:  # Each worker is a direction of their own.
        return None, None, {"eigenvalue_share": {}, "weakly_identified": []}
    (forms,) = arrange_tables([main_table()], maps, work.messages)["decomposition"].forms
    directions = top_directions(regression, forms, draws)
    diagnostics = doubt_directions(
        directions, is_simple := has_simple_clusters(model.sample), model.sample.effects[2:], work.messages
    )
    if not is_simple:
        return None, None, diagnostics
    sensitivities = own_sensitivities(regression, forms, draws, work)
    variance = smoothed_variances(pieces, regression.active.n_cells, sensitivities[1])
    share = np.mean(variance[: pieces.start[regression.active.n_cells]] == 0)
    if share == 1:
        work.messages.warn(
            "The standard errors are left empty, as the smoothed error variance is positive for none of the movers' "
            "clusters. The sample is too small for them, or the outcome has almost no noise."
        )
    elif share > _FEW:
        work.messages.warn(
            f"The smoothed error variance is not positive for {share:.0%} of the movers' clusters, so the standard "
            "errors are unreliable. The sample is too small for them, or the outcome has almost no noise."
        )
    own = split_sample_variances(pieces, regression) if options.variances == "split_sample" else variance
    table, setting = own_tables(model.config)["decomposition"], Setting(regression, pieces, own, draws)
    found = whole_intervals(model, table, whole, setting, forms, sensitivities, directions, options.level, work)
    return found, variance, diagnostics


def _falls_back(model: Estimated) -> bool:
    """Says whether more than a few rows fall back under clusters of columns, for which there is no rule like ĉ."""
    shares = model.covariance.diagnostics["fallback_share"]
    return model.sample.unit == "cluster" and max(filter(None, shares.values()), default=0.0) > _FEW_ROWS


def _crosses_stayers(table: MomentTable, models: Mapping[str, Estimated]) -> bool:
    """Says whether a relation has the worker effects of several models whose stayers fall back."""
    variables = (table.variables[name] for name in table.relation.of)
    names = {each.model for each in variables if each.model and "worker" in each.effects}
    return sum(models[name].covariance.stayers is not None for name in names) > 1


def _from_draws(
    family: Family,
    tables: Sequence[MomentTable],
    estimates: Mapping[Key, Estimates],
    sides: Mapping[str, Sides],
    is_weak: bool,
    work: Work,
) -> Inferred:
    """Returns the intervals of these tables of the family's config, and its differences and gradients."""
    config, name, found = family.config, None if family.union else ONLY_MODEL, Inferred()
    options, biased = (
        config.inference or Inference(),
        [each for each in family.names if _falls_back(family.models[each])],
    )
    tables = [table for table in tables if table.grouping is None or (options.groups and not is_weak)]
    groups = {(name, table.name): groups_for(table, estimates[name, table.name], config) for table in tables}
    keys = {side: (side.model or name, side.table) for both in sides.values() for side in both}
    for side, key in () if is_weak else keys.items():
        groups[key] = np.union1d(groups.get(key, []), [side.group]).astype(np.int32)

    def wanted(model: str | None, table: MomentTable) -> Wanted:
        """A moment that is left without a value gets no interval."""
        own, is_biased = estimates[model, table.name], model in biased or (model is None and biased)
        blank = [np.nan if is_biased and table.rests_on(each, "worker", biased) else 0.0 for each in table.reported]
        return Wanted(model, table, replace(own, corrected=own.corrected + blank), groups[model, table.name])

    declared = moment_tables(config)
    drawn = draw_tables([wanted(key[0], declared[key[1]]) for key, own in groups.items() if len(own)], family, work)
    for table in (table for table in tables if (name, table.name) in drawn):
        intervals = table_intervals(own := drawn[name, table.name], options.level)
        if table.grouping is None and _crosses_stayers(table, family.models):
            work.messages.warn(
                f"In {table.name}, covariances between two models' worker effects keep what a stayer's errors in both "
                "models share. Under neither rule do their intervals allow for that. sample.stayers: drop avoids it."
            )
        found.intervals[table.name] = intervals.without_ends() if is_weak else intervals
        for title, gradient in config.own_gradients.items():
            if gradient.table == table.name:
                found.gradients[title] = moment_by_group(own, gradient.moment)
    if not all(are_large(table, estimates[name, table.name]).all() for table in tables):
        work.messages.note(
            f"Groups and relations with under {LEAST_FIRMS} firms or {LEAST_MOVERS} movers get no interval."
        )
    for title, both in sides.items():
        by_side, draws = (
            [estimates[keys[side]] for side in both],
            [None if is_weak else drawn.get(keys[side]) for side in both],
        )
        found.differences[title] = estimate_difference(both, by_side, draws, options.level)
        if np.isnan(found.differences[title].intervals.se).all():
            few = f"it needs effects in it, and {LEAST_FIRMS} firms and {LEAST_MOVERS} movers on each side"
            work.messages.warn(
                f"inference.differences.{title} has no standard errors, as {'a direction is weak' if is_weak else few}."
            )
    return found


def _intervals(
    model: Estimated,
    corrected: Corrected,
    sides: Mapping[str, Sides],
    draws: Draws,
    correction: Correction,
    work: Work,
) -> Inferred:
    """Returns one model's intervals, differences, gradients and single effects."""
    config, pieces, (decomposition, *tables) = model.config, find_pieces(model), own_tables(model.config).values()
    whole, variance, diagnostics = _whole_sample(model, pieces, corrected.whole, draws, work)
    if whole is None or has_other_noise(decomposition):
        tables.insert(0, decomposition)
    if _falls_back(model):
        work.messages.warn(
            "Under these clusters, moments with the worker effects in them get no interval. Rows that fall back to "
            "clusters of one row leave a bias in those moments, which no interval can allow for."
        )
    family = Family(config, {ONLY_MODEL: model}, [ONLY_MODEL], None, correction, work, (pieces, variance))
    estimates: dict[Key, Estimates] = {(ONLY_MODEL, name): own for name, own in corrected.tables.items()}
    found = _from_draws(family, tables, estimates, sides, bool(diagnostics["weakly_identified"]), work)
    if variance is not None and not variance[: pieces.start[model.fit.regression.active.n_cells]].any():
        differences = {title: difference.without_intervals() for title, difference in found.differences.items()}
        return Inferred(differences=differences, diagnostics=diagnostics)
    if whole is not None:
        own = found.intervals.setdefault(decomposition.name, Intervals.none(corrected.whole.corrected.shape))
        own.put((0, rest_on_main(decomposition)), whole)
    effects = (
        estimate_effects(model, family.errors, corrected.whole, work)
        if config.needs_effects and config.data.is_two_way
        else {}
    )
    return replace(found, effects=effects, diagnostics=diagnostics)


def _content(model: Estimated) -> tuple[Any, ...]:
    return model.sample.content, model.sample.rule, model.fit, model.covariance, model.leverages


def _settings(config: Config, correction: Correction) -> tuple[Any, ...]:
    """Returns all of the config that can change the stage's results."""
    declared = config.groups, config.moments, config.variables, config.relations, columns_used(config), config.gradients
    own = config.inference, config.controls, config.errors, config.correction, config.needs_effects
    return declared, own, correction


def infer(
    model: Estimated,
    pooling: FTest | None,
    corrected: Corrected,
    sides: Mapping[str, Sides],
    correction: Correction,
    work: Work,
) -> Inferred:
    """Returns the standard errors, intervals, differences, projections and tests that the model's config asks for."""
    sample, fit, config, options = model.sample, model.fit, model.config, model.config.inference or Inference()
    draws = Draws(None if correction.exact else options.draws, correction.seed)

    def compute() -> Inferred:
        found = _intervals(model, corrected, sides, draws, correction, work)
        projections = _projections(model, options, work.messages)
        return replace(found, projections=projections, tests=_tests(sample, fit, pooling, config, options, draws, work))

    depends_on = _content(model), pooling, corrected, dict(sides), _settings(config, correction)
    return work.kept("inference", depends_on, compute)


def infer_across(
    models: Mapping[str, Estimated],
    union: Union,
    corrected: Mapping[str, Corrected],
    across: Corrected,
    weak: Collection[str],
    sides: Mapping[str, Sides],
    correction: Correction,
    work: Work,
) -> Inferred:
    """Returns the intervals of the relations of a config with `models`, and the differences that no one model has.

    `weak` names the models with a weak direction.
    """
    config, found, by_model = union.config, Inferred(), [*corrected.items(), (None, across)]
    estimates = {(model, name): own for model, each in by_model for name, own in each.tables.items()}
    for names, tables in families_for_inference(config):
        family, places = (
            Family(config, models, names, union, correction, work),
            {*names, *(each.name for each in tables)},
        )
        own = {name: both for name, both in sides.items() if (both[0].model or both[0].table) in places}
        is_weak, inputs = not set(names).isdisjoint(weak), [(_content(models[name]), corrected[name]) for name in names]
        depends_on = inputs, names, union.content, across, own, is_weak, _settings(config, correction)
        its = work.kept("inference", depends_on, partial(_from_draws, family, tables, estimates, own, is_weak, work))
        found.intervals.update(its.intervals)
        found.differences.update(its.differences)
        found.gradients.update(its.gradients)
    return found
