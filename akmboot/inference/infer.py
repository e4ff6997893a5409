"""The stage's entry points: its checks before the fit, and its work on the earlier stages' results."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from statistics import NormalDist
from typing import Any

import numpy as np

from akmboot.config.inference import Inference
from akmboot.config.schema import ONLY_MODEL, Config, Correction
from akmboot.correction.estimates import Corrected, Estimates
from akmboot.correction.sensitivity import own_sensitivities
from akmboot.covariance.estimate import Covariance
from akmboot.covariance.leave_out import Leverages
from akmboot.covariance.linked import Estimated
from akmboot.errors import ConfigError, DataError
from akmboot.execution.runtime import Runtime
from akmboot.inference.cluster_means import ClusterMeans, has_simple_clusters
from akmboot.inference.delta import Intervals, Moved, TableDraws
from akmboot.inference.differences import Differences, Side, Sides, estimate_difference
from akmboot.inference.effects import OwnEffects, estimate_effects
from akmboot.inference.equality import equality_statistic, split_by_group
from akmboot.inference.error_draws import ErrorDraws, find_pieces, prepare_errors
from akmboot.inference.projections import Covariates, project
from akmboot.inference.smoothing import smoothed_variances
from akmboot.inference.split_sample import split_sample_variances
from akmboot.inference.tables import (
    LEAST_FIRMS,
    LEAST_MOVERS,
    Wanted,
    draw_tables,
    groups_for,
    moment_by_group,
    table_intervals,
)
from akmboot.inference.variance import Setting
from akmboot.inference.weak import WEAK, Direction, top_directions
from akmboot.inference.whole import has_other_noise, rest_on_main, whole_intervals
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import take
from akmboot.model.columns import Draws
from akmboot.model.f_tests import FTest, compare_movers
from akmboot.model.fit import Fit
from akmboot.moments.families import families_for_inference
from akmboot.moments.maps import Maps
from akmboot.moments.registry import MAIN_MOMENTS, MomentTable, columns_used, main_table, moment_tables, own_tables
from akmboot.moments.relations import arrange_tables
from akmboot.panel.encode import Codes
from akmboot.sample.sample import Sample
from akmboot.sample.union import Union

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


def check_inference(sample: Sample, config: Config) -> None:
    """Runs before the fit, so that a mistake costs no time."""
    if (options := config.inference) is None:
        return
    _check_clusters(sample, options)
    if options.variances == "split_sample" and (np.diff(sample.worker_start) != 2).any():
        raise DataError(
            "inference.variances: split_sample is for panels in which each worker has two rows.",
            "Keep two periods with data.where, or use smoothed.",
        )
    for name, projection in options.projections.items():
        Covariates(name, projection, sample)
    for column in options.equal_firm_effects:
        split_by_group(sample, column)


def _check_clusters(sample: Sample, options: Inference) -> None:
    """Refuses the kinds of cluster for which intervals were not found to cover."""
    cells = sample.cells
    if sample.unit == "cluster":
        examples = take(Codes(cells.cluster, int(cells.cluster.max()) + 1).examples(), cells.cluster)
        if not any(np.array_equal(take(codes, examples), codes) for codes in (cells.worker, cells.firm)):
            raise ConfigError(
                "inference needs each cluster to lie within one worker, or each within one firm. Intervals are not "
                "reliable for clusters that hold several of both.",
                "Change errors.cluster, or remove inference.",
            )
    if not has_simple_clusters(sample) and (options.equal_firm_effects or options.variances == "split_sample"):
        raise ConfigError(
            "inference.equal_firm_effects and split_sample need clusters that are single rows or matches.",
            "Change errors.cluster, or remove that key.",
        )


def _projections(maps: Maps, fit: Fit, covariance: Covariance, options: Inference) -> list[Row]:
    rows = []
    for name, projection in options.projections.items():
        covariates = Covariates(name, projection, maps.sample)
        coefficients, variances = project(covariates, maps.effect(projection.effect), fit, covariance.terms)
        found = Intervals.normal(coefficients, variances, options.level)
        for place, term in enumerate(covariates.terms):
            values = {"coefficient": coefficients[place]} | {title: each[place] for title, each in vars(found).items()}
            values["p_value"] = 2 * NormalDist().cdf(-abs(coefficients[place] / found.se[place]))
            rows.append(
                {"projection": name, "effect": projection.effect, "term": term, **values, "rows": covariates.rows}
            )
    return rows


def _tests(
    sample: Sample, fit: Fit, pooling: FTest | None, config: Config, options: Inference, draws: Draws, runtime: Runtime
) -> list[Row]:
    rows = []
    for column in options.equal_firm_effects:
        split = split_by_group(sample, column)
        statistic = equality_statistic(split, fit.net_outcome(sample), config, draws, runtime)
        rows.append(
            {"test": "equal_firm_effects", "by": column, "statistic": statistic, "restrictions": split.restrictions}
        )
        rows[-1] |= {"p_value": NormalDist().cdf(-statistic)}
    if options.f_tests:
        found = {"pooled_firms": pooling, "movers_and_stayers": compare_movers(sample, fit, config.controls, runtime)}
        rows += [{"test": name, **vars(test)} for name, test in found.items() if test]
    return rows


def _doubt_directions(directions: Sequence[Direction], is_simple: bool, runtime: Runtime) -> dict[str, Any]:
    """Warns of weak directions, and returns the diagnostics."""
    by_name = dict(zip(MAIN_MOMENTS, directions, strict=True))
    shares = {name: direction.share for name, direction in by_name.items()}
    if unsettled := [name for name, direction in by_name.items() if not direction.has_converged]:
        runtime.warn(
            f"The search for the top eigenvalue of {', '.join(unsettled)} stopped without converging, as it does if "
            "several directions are about equally weak. Its share may be too low, and the intervals too short."
        )
    if weak := [name for name, share in shares.items() if share > WEAK]:
        robust = (
            f"{', '.join(weak)}: the interval allows for one weak direction, and is not the estimate ± a multiple of "
            "se. Only the three main moments and their shares get one, and no group does."
        )
        runtime.warn(
            f"Weak identification: the top eigenvalue's share is up to {max(shares.values()):.2f}, so a bottleneck "
            f"in the graph of moves makes normal intervals unreliable. {robust if is_simple else 'None is given.'} "
            "One thinly linked firm can be the cause: try sample.selection: two_workers, or sample.pool_firms_below."
        )
    return {"eigenvalue_share": shares, "weakly_identified": weak, "unconverged": unsettled}


def _whole_sample(
    model: Estimated, pieces: ClusterMeans, whole: Estimates, options: Inference, draws: Draws, runtime: Runtime
) -> tuple[Intervals | None, Floats | None, dict[str, Any]]:
    """Returns `whole_intervals` and the smoothed variances, if each cluster is one piece; and the diagnostics."""
    regression, maps = model.fit.regression, Maps(model.sample, model.config, model.fit)
    (forms,) = arrange_tables([main_table()], maps, runtime)["decomposition"].forms
    directions = top_directions(regression, forms, draws, runtime)
    diagnostics = _doubt_directions(directions, is_simple := has_simple_clusters(model.sample), runtime)
    if not is_simple:
        return None, None, diagnostics
    sensitivities = own_sensitivities(regression, forms, draws, runtime)
    variance = smoothed_variances(pieces, regression.active.n_cells, sensitivities[1])
    if (share := np.mean(variance[: pieces.start[regression.active.n_cells]] == 0)) > _FEW:
        runtime.warn(
            f"The smoothed error variance is not positive for {share:.0%} of the movers' clusters, so the standard "
            "errors are unreliable. The sample is too small for them, or the outcome has almost no noise."
        )
    own = split_sample_variances(pieces, regression, runtime) if options.variances == "split_sample" else variance
    table, setting = own_tables(model.config)["decomposition"], Setting(regression, pieces, own, draws)
    found = whole_intervals(model, table, whole, setting, forms, sensitivities, directions, options.level, runtime)
    return found, variance, diagnostics


def _from_draws(
    name: str | None,
    tables: Sequence[MomentTable],
    estimates: Mapping[tuple[str | None, str], Estimates],
    sides: Mapping[str, Sides],
    config: Config,
    is_weak: bool,
    biased: Collection[str],
    draw: Callable[[list[Wanted]], dict[tuple[str | None, str], TableDraws]],
    runtime: Runtime,
) -> Inferred:
    """Returns the intervals of these tables of one model, or of all; and the differences and gradients in them.

    Moments with the worker effects of a `biased` model get none.
    """
    options, found = config.inference or Inference(), Inferred()

    def key_of(side: Side) -> tuple[str | None, str]:
        return side.model or name, side.table

    tables = [table for table in tables if table.grouping is None or (options.groups and not is_weak)]
    groups = {(name, table.name): groups_for(table, estimates[name, table.name], config) for table in tables}
    for side in (side for own in sides.values() for side in own):
        groups[key_of(side)] = np.union1d(groups.get(key_of(side), []), [side.group]).astype(np.int32)

    def wanted(model: str | None, table: MomentTable) -> Wanted:
        own, is_biased = estimates[model, table.name], model in biased or (model is None and biased)
        blank = [np.nan if is_biased and table.rests_on(each, "worker", biased) else 0.0 for each in table.reported]
        return Wanted(model, table, replace(own, corrected=own.corrected + blank), groups[model, table.name])

    drawn = draw([wanted(key[0], moment_tables(config)[key[1]]) for key, own in groups.items() if len(own)])
    for table in (table for table in tables if (name, table.name) in drawn):
        intervals = table_intervals(own := drawn[name, table.name], options.level)
        found.intervals[table.name] = intervals.without_ends() if is_weak else intervals
        for title, gradient in config.own_gradients.items():
            if gradient.table == table.name:
                found.gradients[title] = moment_by_group(own, gradient.moment)
    if any(table.name != "decomposition" for table in tables):
        runtime.note(f"Groups and relations with under {LEAST_FIRMS} firms or {LEAST_MOVERS} movers get no interval.")
    for title, both in sides.items():
        its = [drawn[key_of(side)] for side in both if key_of(side) in drawn]
        found.differences[title] = estimate_difference(
            both, lambda side: estimates[key_of(side)], its, options.level, is_weak
        )
    return found


def _falls_back(model: Estimated) -> bool:
    """Says whether more than a few rows fall back under clusters of columns, for which there is no rule like ĉ."""
    shares = model.covariance.diagnostics["fallback_share"]
    return model.sample.unit == "cluster" and max(filter(None, shares.values()), default=0.0) > _FEW_ROWS


def _content(model: Estimated) -> tuple[Any, ...]:
    return model.sample.content, model.sample.rule, model.fit, model.covariance


def _settings(config: Config, correction: Correction) -> tuple[Any, ...]:
    """Returns all of the config that can change the stage's results."""
    declared = config.groups, config.moments, config.variables, config.relations, columns_used(config), config.gradients
    own = config.inference, config.controls, config.errors, config.correction, config.output.effects is not None
    return declared, own, correction


def infer(
    model: Estimated,
    leverages: Leverages,
    pooling: FTest | None,
    corrected: Corrected,
    sides: Mapping[str, Sides],
    correction: Correction,
    runtime: Runtime,
) -> Inferred:
    """Returns the standard errors, intervals, differences, projections and tests that the model's config asks for."""
    sample, fit, config = model.sample, model.fit, model.config
    options = config.inference or Inference()
    draws, count = Draws(None if correction.exact else options.draws, correction.seed), options.draws

    def compute() -> Inferred:
        pieces, (decomposition, *tables) = find_pieces(model, leverages), own_tables(config).values()
        whole, variance, diagnostics = _whole_sample(model, pieces, corrected.whole, options, draws, runtime)
        if whole is None or has_other_noise(decomposition):
            tables.insert(0, decomposition)

        @cache
        def errors() -> ErrorDraws:
            return prepare_errors({ONLY_MODEL: (model, leverages, pieces)}, variance, None, correction, runtime)

        def draw(wanted: list[Wanted]) -> dict[tuple[str | None, str], TableDraws]:
            return (
                draw_tables(wanted, errors(), [ONLY_MODEL], {ONLY_MODEL: model}, None, count, runtime) if wanted else {}
            )

        estimates: dict[tuple[str | None, str], Estimates] = {
            (ONLY_MODEL, name): own for name, own in corrected.tables.items()
        }
        is_weak, biased = bool(diagnostics["weakly_identified"]), [ONLY_MODEL] * _falls_back(model)
        if biased:
            runtime.warn(
                "Under these clusters, moments with the worker effects in them get no interval. Rows that fall back to "
                "clusters of one row leave a bias in those moments, which no interval can allow for."
            )
        found = _from_draws(ONLY_MODEL, tables, estimates, sides, config, is_weak, biased, draw, runtime)
        if whole is not None:
            own = found.intervals.setdefault(decomposition.name, Intervals.none(corrected.whole.corrected.shape))
            own.put((0, rest_on_main(decomposition)), whole)
        effects = estimate_effects(model, errors(), corrected.whole, count, runtime) if config.output.effects else {}
        return replace(found, effects=effects, diagnostics=diagnostics)

    def with_tests() -> Inferred:
        found, tests = compute(), _tests(sample, fit, pooling, config, options, draws, runtime)
        return replace(
            found, tests=tests, projections=_projections(Maps(sample, config, fit), fit, model.covariance, options)
        )

    depends_on = _content(model), pooling, leverages, corrected, dict(sides), _settings(config, correction)
    return runtime.kept("inference", depends_on, with_tests)


def infer_across(
    models: Mapping[str, Estimated],
    leverages: Mapping[str, Leverages],
    union: Union,
    corrected: Mapping[str | None, Corrected],
    weak: Collection[str],
    sides: Mapping[str, Sides],
    correction: Correction,
    runtime: Runtime,
) -> Inferred:
    """Returns the intervals of the relations of a config with `models`, and the differences that no one model has.

    `corrected` has the relations under None. `weak` names the models with a weak direction.
    """
    config, found = union.config, Inferred()
    estimates = {(model, name): own for model, each in corrected.items() for name, own in each.tables.items()}

    def of_family(names: list[str], tables: list[MomentTable]) -> Inferred:
        def draw(wanted: list[Wanted]) -> dict[tuple[str | None, str], TableDraws]:
            family = {
                name: (models[name], leverages[name], find_pieces(models[name], leverages[name])) for name in names
            }
            errors, count = (
                prepare_errors(family, None, union, correction, runtime),
                (config.inference or Inference()).draws,
            )
            return draw_tables(wanted, errors, names, models, union, count, runtime)

        places = {*names, *(table.name for table in tables)}
        own = {name: both for name, both in sides.items() if (both[0].model or both[0].table) in places}
        is_weak, biased = not set(names).isdisjoint(weak), [name for name in names if _falls_back(models[name])]
        return _from_draws(None, tables, estimates, own, config, is_weak, biased, draw, runtime)

    for names, tables in families_for_inference(config):
        inputs = [(_content(models[name]), leverages[name], corrected[name], name in weak) for name in names]
        depends_on = inputs, names, union.content, corrected[None], dict(sides), _settings(config, correction)
        own = runtime.kept("inference", depends_on, partial(of_family, names, tables))
        for field_name in ("intervals", "differences", "gradients"):
            getattr(found, field_name).update(getattr(own, field_name))
    return found
