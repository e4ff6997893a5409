"""The stage's entry point: the standard errors, intervals, differences, projections and tests of each job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from akmboot.correction.estimates import Corrected, Estimates
from akmboot.correction.sensitivity import own_sensitivities
from akmboot.covariance.estimate import Estimated
from akmboot.inference.analytic import Analytic, has_noise
from akmboot.inference.cluster_means import find_pieces, has_simple_clusters
from akmboot.inference.controls import control_variances
from akmboot.inference.delta import Intervals, Moved
from akmboot.inference.differences import Differences, Sides, estimate_difference, with_total_errors
from akmboot.inference.effects import OwnEffects, estimate_effects
from akmboot.inference.error_draws import Smoothed, TooWide, prepare_errors
from akmboot.inference.f_tests import FTest
from akmboot.inference.lines import Row, lines_of_projections, lines_of_tests
from akmboot.inference.methods import (
    LEAST_FIRMS,
    LEAST_MOVERS,
    StandardErrors,
    Wanted,
    are_large,
    table_intervals,
)
from akmboot.inference.population import TOO_FEW_CLUSTERS, Regressions
from akmboot.inference.simulated import Simulated, moments_by_group
from akmboot.inference.smoothing import FEW_ZEROS, smoothed_variances
from akmboot.inference.split_sample import split_sample_variances
from akmboot.inference.variance import Setting
from akmboot.inference.weak import Direction, doubt_directions, top_directions
from akmboot.kernels.jit import Floats
from akmboot.kernels.segments import places_of
from akmboot.model.fit import control_errors
from akmboot.model.noise import ControlErrors
from akmboot.moments.layout import TableKey
from akmboot.moments.maps import Maps
from akmboot.moments.relations import arrange_tables
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import both
from akmboot.runtime.work import Work
from akmboot.sample.union import Union
from akmboot.solver.signs import Draws
from akmboot.spec.correction import Correction
from akmboot.spec.plan import InferenceJob
from akmboot.spec.tables import MomentTable, headline_table


@dataclass(frozen=True)
class Inferred:
    """Holds the findings for one model, or for what is across models."""

    intervals: dict[str, Intervals] = field(default_factory=dict)
    """By the name of the table, and then by group and moment."""
    total_se: dict[str, Floats] = field(default_factory=dict)
    """Likewise for the tables with slopes. Their intervals here are still those of the noise alone."""
    differences: dict[str, Differences] = field(default_factory=dict)
    gradients: dict[str, list[Moved]] = field(default_factory=dict)
    """For each gradient, its moment in every group."""
    effects: dict[str, OwnEffects] = field(default_factory=dict)
    control_variances: Floats | None = None
    """By column of the controls."""
    projections: list[Row] = field(default_factory=list)
    tests: list[Row] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    has_intervals: bool = True
    """It is false for a model that can have none, and so leaves none to whatever has its effects."""
    directions: Sequence[Direction] = ()
    """The direction that weighs most in each main moment, if any of them is weak or was not found."""


@dataclass(frozen=True)
class Findings:
    """Holds the earlier stages' results. Each mapping is by the model's name, with None for what is across them."""

    models: Mapping[str, Estimated]
    union: Union | None
    pooling: Mapping[str, FTest | None]
    corrected: Mapping[str | None, Corrected]
    sides: Mapping[str | None, Mapping[str, Sides]]
    correction: Correction
    """The last round's settings. It has more draws than the config if `precision` needed them."""

    def estimates(self, key: TableKey) -> Estimates:
        return self.corrected[key[0]].tables[key[1]]


class _Examined(NamedTuple):
    """Holds what a look at one model's whole sample gives."""

    diagnostics: dict[str, Any]
    smoothed: Smoothed | None = None
    """It is None if the model can have no intervals."""
    analytic: Analytic | None = None
    directions: Sequence[Direction] = ()
    """As in `Inferred`."""


def _has_error_variance(variance: Floats, messages: Messages) -> bool:
    """Says whether all but a few of the smoothed variances of the movers' clusters are positive, and warns if not."""
    if (share := np.mean(variance == 0)) > FEW_ZEROS:
        messages.warn(
            f"The moments get no standard errors, as the residuals are zero in {share:.0%} of the movers' clusters. "
            "Check that the outcome is not made from the effects."
        )
    return bool(share <= FEW_ZEROS)


def _examine(
    model: Estimated, job: InferenceJob, controls: ControlErrors | None, draws: Draws, work: Work
) -> _Examined:
    """Looks for weak directions, and prepares the analytic standard errors where each cluster is one piece."""
    diagnostics: dict[str, Any] = {"eigenvalue_share": {}, "weakly_identified": []}
    if job.without_intervals:
        return _Examined(diagnostics)
    regression, design = model.fit.regression, model.spec.design
    if not design.has_firms:  # Each worker is a direction of their own.
        return _Examined(diagnostics, Smoothed(find_pieces(model), None))
    maps, is_simple = Maps(model.sample, model.spec, model.fit), has_simple_clusters(model.sample, design)
    (forms,) = arrange_tables([headline_table()], maps, work.messages)["decomposition"].forms
    directions, pieces = both(partial(top_directions, regression, forms, draws), partial(find_pieces, model))
    diagnostics = doubt_directions(directions, is_simple, model.sample.further, work.messages)
    doubted = directions if diagnostics["weakly_identified"] or diagnostics["unconverged"] else ()
    if not is_simple:
        return _Examined(diagnostics, Smoothed(pieces, None), None, doubted)
    sensitivities, n_mover_cells = own_sensitivities(regression, forms, draws, work), regression.active.n_cells
    smoothed = variance = smoothed_variances(pieces, n_mover_cells, sensitivities[1])
    if not _has_error_variance(smoothed[: pieces.start[n_mover_cells]], work.messages):
        return _Examined(diagnostics)
    if job.options.variances == "split_sample":
        variance = split_sample_variances(pieces, regression)
    setting = Setting(regression, pieces, variance, draws)
    analytic = Analytic(model, setting, forms, sensitivities, directions, controls, job.options.draws, work)
    return _Examined(diagnostics, Smoothed(pieces, smoothed), analytic, doubted)


def _wanted(job: InferenceJob, found: Findings) -> dict[TableKey, Wanted]:
    """Returns a job's tables with the groups to draw for: those that get an interval, and the sides of differences."""
    tables = {(job.model, table.name): table for table in job.tables}
    tables = {key: table for key, table in tables.items() if table.grouping is None or job.options.groups}
    summed_over = {gradient.table for gradient in job.gradients.values()}
    groups = {
        key: places_of(are_large(table, found.estimates(key)) | (table.name in summed_over))
        for key, table in tables.items()
    }
    for name in job.options.differences:
        for side in found.sides[job.model][name]:
            key = side.model or job.model, side.table
            tables[key] = (job.drawn[side.model] if side.model else job.tables)[side.table]
            groups[key] = np.union1d(groups.get(key, []), [side.group]).astype(np.int32)
    wanted = {}
    for key, table in tables.items():
        estimates, models = (
            found.estimates(key),
            {name: found.models[name] for name in job.drawn if key[0] in (None, name)},
        )
        blank = np.where([_gets_no_interval(table, name, models) for name in table.reported], np.nan, 0.0)
        wanted[key] = Wanted(key[0], table, replace(estimates, corrected=estimates.corrected + blank), groups[key])
    return wanted


def _gets_no_interval(table: MomentTable, moment: str, models: Mapping[str, Estimated]) -> bool:
    """Says whether a moment has a bias, or noise of the controls' own index, that no draw of these models shows."""
    covariances = {name: model.covariance for name, model in models.items()}
    biased = [name for name, own in covariances.items() if own.keeps_bias or not own.covers_workers]
    not_drawn = [name for name, model in models.items() if model.spec.design.adds_controls_noise]
    if not_drawn and (moment in ("var_y", "mean_y") or table.rests_on(moment, "controls", not_drawn)):
        return True
    return bool(biased) and table.rests_on(moment, "worker", biased)


def _differences(
    job: InferenceJob, found: Findings, simulated: Simulated, why_not: str, messages: Messages
) -> dict[str, Differences]:
    """`why_not` is the reason for which any of them may lack standard errors."""
    differences = {}
    for name in job.options.differences:
        sides = found.sides[job.model][name]
        keys = [(side.model or job.model, side.table) for side in sides]
        estimates, draws = list(map(found.estimates, keys)), list(map(simulated.draws.get, keys))
        difference = estimate_difference(
            sides, estimates, draws, job.options.differences[name].ratio, job.options.level
        )
        if np.isfinite(difference.intervals.se).any() and draws[0] and draws[0].table.regress:
            of_sides = [
                Regressions(*simulated.of_slopes[key], side.group) for key, side in zip(keys, sides, strict=True)
            ]
            difference = with_total_errors(
                difference, of_sides, found.union if sides[0].model else None, job.options.level
            )
            if np.isinf(difference.total_se).any():
                messages.warn(
                    f"In inference.differences.{name}, a slope gets no standard error where {TOO_FEW_CLUSTERS}"
                )
                difference = difference.without(np.isinf(difference.total_se))
        differences[name] = difference
        if np.isnan(differences[name].intervals.se).all():
            messages.warn(f"inference.differences.{name} has no standard errors, as {why_not}.")
    return differences


class _Noise(NamedTuple):
    """Holds what is known of the noise of a job's models. The mappings are by model."""

    known: Smoothed | Union
    analytic: Analytic | None
    directions: Mapping[str, Sequence[Direction]]
    controls: Mapping[str, ControlErrors | None]


def _simulate(
    job: InferenceJob, found: Findings, wanted: Mapping[TableKey, Wanted], noise: _Noise, work: Work
) -> tuple[Simulated, str]:
    """Returns the draws for all that the analytic way does not cover, and why a difference may have none."""
    differences = (found.sides[job.model][name] for name in job.options.differences)
    sides = {(side.model or job.model, side.table) for pair in differences for side in pair}

    def needs_draws(table: Wanted) -> bool:
        is_served = noise.analytic is not None and (noise.analytic.covers(table) >= has_noise(table.table)).all()
        return len(table.groups) > 0 and (table.key in sides or not is_served)

    why_not = f"it needs effects in it, and {LEAST_FIRMS} firms and {LEAST_MOVERS} movers on each side"
    if not (drawn := list(filter(needs_draws, wanted.values()))):
        return Simulated({}, {}), why_not
    try:
        errors = prepare_errors(job, found.models, noise.known, found.correction, work)
    except TooWide:
        why_not = "the two models' clusters, joined where they overlap, hold several workers and several firms"
        return Simulated({}, {}), why_not
    union = noise.known if isinstance(noise.known, Union) else None
    return Simulated.draw(drawn, errors, job, found.models, union, noise.directions, noise.controls, work), why_not


def _intervals(job: InferenceJob, found: Findings, noise: _Noise, work: Work) -> Inferred:
    """Returns the intervals of a job's tables, and its differences and gradients."""
    messages, wanted = work.messages, _wanted(job, found)
    simulated, why_not = _simulate(job, found, wanted, noise, work)
    methods: list[StandardErrors] = [*filter(None, [noise.analytic]), simulated]
    is_unsettled = not all(direction.has_converged for own in noise.directions.values() for direction in own)
    inferred = Inferred()
    shown = [
        table
        for (model, _), table in wanted.items()
        if model == job.model and (table.table.grouping is None or job.options.groups)
    ]
    for table in shown:
        intervals = table_intervals(methods, table, job.options.level)
        if (total_se := simulated.total_se.get(table.key)) is not None:
            if np.isfinite(intervals.se[has_few := np.isinf(total_se)]).any():
                messages.warn(f"In {table.table.name}, a slope gets no standard error where {TOO_FEW_CLUSTERS}")
                intervals.put(has_few, Intervals.none(()))
            inferred.total_se[table.table.name] = np.where(has_few, np.nan, total_se)
        inferred.intervals[table.table.name] = intervals.without_ends(np.array(is_unsettled))
    if not all(are_large(table.table, table.estimates).all() for table in shown):
        messages.note(f"Groups and relations with under {LEAST_FIRMS} firms or {LEAST_MOVERS} movers get no interval.")
    if is_unsettled:
        simulated, why_not = Simulated({}, {}), "the search for a bottleneck did not converge"
    for name, gradient in job.gradients.items():
        if job.options.groups and (draws := simulated.draws.get((job.model, gradient.table))):
            inferred.gradients[name] = moments_by_group(draws, draws.table.inputs_of(gradient))
    return replace(inferred, differences=_differences(job, found, simulated, why_not, messages))


def _for_model(job: InferenceJob, name: str, found: Findings, work: Work) -> Inferred:
    model, options, correction, messages = found.models[name], job.options, found.correction, work.messages
    draws = Draws(None if correction.exact else options.draws, correction.seed)
    controls = control_errors(model.sample, model.spec.design, model.fit)
    diagnostics, smoothed, analytic, directions = _examine(model, job, controls, draws, work)
    if smoothed is None:
        differences = _differences(job, found, Simulated({}, {}), "the model has no intervals", messages)
        inferred = Inferred(differences=differences, has_intervals=False)
    else:
        if model.covariance.keeps_bias:
            messages.warn(
                "Under these clusters, moments with the worker effects in them get no interval. What the errors of a "
                "worker in one cluster share stays in those moments, which no interval can allow for."
            )
        if controls and any(table.rests_on(moment, "controls") for table in job.tables for moment in table.reported):
            messages.note("Moments of the controls' own index get an interval only under controls.treatment: joint.")
        inferred = _intervals(job, found, _Noise(smoothed, analytic, {name: directions}, {name: controls}), work)
        if not job.is_for_estimates:
            inferred = replace(inferred, control_variances=control_variances(model, smoothed.pieces, messages))
        if job.needs_effects:
            whole = found.corrected[name].whole
            inferred.effects.update(estimate_effects(model, smoothed, whole, options, correction.seed, work))
    return replace(
        inferred,
        projections=lines_of_projections(model, options, controls, correction.seed, messages),
        tests=lines_of_tests(model, found.pooling[name], options, correction, draws, work),
        diagnostics=diagnostics,
        directions=directions,
    )


def _across_models(job: InferenceJob, found: Findings, by_model: Mapping[str | None, Inferred], work: Work) -> Inferred:
    assert found.union is not None
    if lacking := [name for name in job.drawn if not by_model[name].has_intervals]:
        why_not = f"the model {lacking[0]} has no intervals"
        for name in job.tables.relations:
            work.messages.warn(f"relations.{name} has no standard errors, as {why_not}.")
        return Inferred(differences=_differences(job, found, Simulated({}, {}), why_not, work.messages))
    models = {name: found.models[name] for name in job.drawn}
    controls = {name: control_errors(model.sample, model.spec.design, model.fit) for name, model in models.items()}
    directions = {name: by_model[name].directions for name in models}
    return _intervals(job, found, _Noise(found.union, None, directions, controls), work)


def infer(
    jobs: Sequence[InferenceJob], labels: Mapping[str | None, str | None], found: Findings, work: Work
) -> dict[str | None, Inferred]:
    """Returns the findings by model, and under None those across the models. `labels` name them in messages."""
    inferred: dict[str | None, Inferred] = {}
    for job in jobs:
        inputs: list[Any] = [{name: found.sides[job.model][name] for name in job.options.differences}]
        for name, model in ((name, found.models[name]) for name in job.drawn):
            inputs += (
                model.sample.content,
                model.sample.rule,
                model.sample.clustering,
                model.fit,
                model.covariance,
                model.leverages,
            )
            inputs += model.spec.design.adds_controls_noise, found.pooling[name], found.corrected[name]
        if job.model is not None:
            compute = partial(_for_model, job, job.model, found, work)
        else:
            compute = partial(_across_models, job, found, inferred, work)
            inputs += found.union and found.union.content, found.corrected[None]
            inputs += ((inferred[name].has_intervals, inferred[name].directions) for name in job.drawn)
        with work.messages.about(labels[job.model]):
            findings = work.kept("inference", (job.key, inputs, found.correction), compute)
        if (so_far := inferred.setdefault(job.model, findings)) is not findings:
            so_far.intervals.update(findings.intervals)
            so_far.total_se.update(findings.total_se)
            so_far.differences.update(findings.differences)
            so_far.gradients.update(findings.gradients)
    return inferred
