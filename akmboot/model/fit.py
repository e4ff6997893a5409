"""The stage's entry point: least squares on all terms at once."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, starmap

import numpy as np

from akmboot.errors import DataError, NumericalError
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, kernel
from akmboot.kernels.segments import read_only, segment_totals, spread, subtract_from, take
from akmboot.model.controls import Regressors, build_regressors
from akmboot.model.doubts import doubt_dropped, doubt_noise, doubt_normalization
from akmboot.model.effects import build_solvers, column_weights, effects_design
from akmboot.model.noise import ControlErrors, ControlNoise, measure_noise
from akmboot.model.normalization import FreeDirections, Normalization, find_free_directions, spanned_terms
from akmboot.model.trend import take_common_trend
from akmboot.runtime.parts import Computed, Parts, Stored
from akmboot.runtime.threads import for_each
from akmboot.runtime.work import Work
from akmboot.sample.groups import find_groups
from akmboot.sample.sample import Sample
from akmboot.sample.shard import Shard
from akmboot.sample.sizes import Need, Sizes
from akmboot.solver.border import MAX_DENSE_LEVELS, BorderedSystem, build_border, count_iterated
from akmboot.solver.cg import PRECISE, System
from akmboot.solver.design import CellDesign, cells_of, demean, predict
from akmboot.solver.inverse import invert
from akmboot.solver.laplacian import Laplacian
from akmboot.solver.levels import Nesting, build_levels
from akmboot.solver.passes import RowDesign
from akmboot.solver.regression import Regression
from akmboot.spec.design import Design, DesignBlock
from akmboot.spec.subject import Subject

MAX_NUMERIC_COLUMNS = 2_000
_WELL_CONDITIONED = 1e-4
_ORTHOGONAL = 1e-6


@dataclass(frozen=True)
class Fit:
    regression: Regression
    worker_effect: Floats
    column_effect: Floats
    """By firm, and then by level of each further effect. Each effect's weighted mean over the rows is zero."""
    names: list[str]
    terms: list[str]
    coefficients: Floats
    """These three are for each of the controls' columns. The coefficient is NaN where the column is dropped."""
    rank: int
    """How many of those columns the effects and the other columns do not span."""
    normalization: Normalization | None
    """None if the data say how to split the fit between the controls and the effects."""
    net_outcomes: Parts[Floats]
    """outcome − Wγ̂, by shard and row."""
    degrees_of_freedom: int
    """n − k."""
    trend: str | None = None
    """The control that takes the trend which firm effects that change over time have in common."""
    noise: ControlNoise | None = None
    """What the noise in the controls' coefficients does to the effects, if there are any."""

    @property
    def firm_effect(self) -> Floats:
        return self.effect("firm")

    @property
    def mean_worker_effect(self) -> float:
        """The weighted mean over the rows, which is also that of the outcome net of the controls."""
        design = self.regression.design
        return float(np.average(self.worker_effect, weights=segment_totals(design.start, design.weight)))

    def effect(self, name: str) -> Floats:
        """Returns a named effect by worker, firm or level."""
        return self.worker_effect if name == "worker" else self.column_effect[self.regression.effects[name]]

    def for_workers(self) -> "Fit":
        """Returns it without the names of the controls' levels, which may be identifiers."""
        return replace(self, names=[], normalization=None)

    def effects(self) -> Floats:
        """Returns β̂, in the order of a block of coefficients."""
        controls = np.nan_to_num(self.coefficients) if self.regression.draws_controls else np.empty(0)
        return np.concatenate([self.column_effect, controls, self.worker_effect])

    def explained_outcomes(self, sample: Sample) -> Parts[Floats]:
        """Returns by shard the y of `regression`: the outcome less the blocks that are partialled out."""
        return sample.outcomes if self.regression.draws_controls else self.net_outcomes

    def net_outcome(self, shard: Shard) -> Floats:
        return shard.own_rows(self.net_outcomes)

    def residual(self, shard: Shard) -> Floats:
        """Returns it by row. It is not kept, because it is needed briefly and is as large as the outcome."""
        cells = shard.cells
        fitted = spread(self.worker_effect[shard.own_workers], cells.cell_start)
        for column in cells.columns().T:
            fitted += take(self.column_effect, np.ascontiguousarray(column))
        return subtract_from(self.net_outcome(shard), spread(fitted, cells.row_start))

    def residual_squares(self, sample: Sample) -> float:
        return float(sum(sample.map(lambda shard: shard.weight @ self.residual(shard) ** 2)))


def _solve(
    effects: System, regressors: Regressors, sample: Sample
) -> tuple[BorderedSystem, Floats, Flags, list[Nesting]]:
    """Returns the whole system, the coefficients with collinear columns dropped in order, and the columns kept."""
    design, level_start, outcome = regressors.design, regressors.level_start, sample.outcomes
    n_iterated = count_iterated(level_start, effects.size)
    levels, nestings = (
        build_levels(effects, design.whole, level_start, n_iterated, sample.layout.n_linking)
        if n_iterated
        else (None, [])
    )
    system, coefficients = build_border(levels or effects, design, outcome, regressors.rounding)
    if system.smallest_pivot < _WELL_CONDITIONED:
        for _ in range(2):
            rest = design.project(Computed(lambda own, y: y - predict(own, coefficients), design.shards, outcome))
            coefficients[:] += system.solve(lanes.as_block(rest[:, None]), PRECISE.tolerance)[:, 0]
    kept = np.concatenate([np.ones(effects.size, np.bool_), *([levels.kept] if levels else []), system.kept])
    return system, coefficients, kept, nestings


def _worker_effects(design: RowDesign, coefficients: Floats, sample: Sample, weight: Floats) -> tuple[Floats, float]:
    """Returns θ and the residuals' sum of squares.

    It also checks the fit: the solver's own residual comes from a recursion, and can drift from the truth.
    """
    n_effects = 1 + len(sample.further)

    def add(own: CellDesign, outcome: Floats, out: Floats) -> tuple[Floats, Floats]:
        effects, squares = np.empty(own.n_workers), np.zeros(2)
        _fit_workers(own, n_effects, read_only(outcome), predict(own, coefficients), effects, squares, out)
        return effects, squares

    scores, by_shard = design.in_sums((design.size,), add, sample.outcomes)
    effects, squares = zip(*by_shard, strict=True)
    of_outcome, of_residuals = np.sum(squares, axis=0)
    if not np.sum(scores[: len(weight)] ** 2 / weight) <= _ORTHOGONAL**2 * of_outcome < np.inf:
        raise NumericalError(
            "The fit does not satisfy its normal equations, so there are no results.",
            "Look for extreme values in the outcome, the weight or the controls, and rescale or remove them.",
        )
    return np.concatenate(effects), float(of_residuals)


def _net_outcomes(design: RowDesign, coefficients: Floats, sample: Sample, spends_outcome: bool) -> Parts[Floats]:
    def of_shard(rows: CellDesign, outcome: Stored[Floats]) -> Floats:
        net = subtract_from(outcome.get(), predict(rows, coefficients))
        if spends_outcome:
            outcome.discard()
        return net

    return sample.frame.store.keep(Computed(of_shard, design.shards, sample.outcomes.stored))


def fit_model(sample: Sample, design: Design, work: Work, *, spends_outcome: bool = False) -> Fit:
    """Returns the weighted least-squares fit of the outcome on all blocks, and the solver for those that are drawn.

    If it `spends_outcome`, the outcome net of the controls may take the place of the sample's own in memory.
    """
    sample = sample.with_columns(design.control_columns)
    depends_on = (
        sample.content,
        sample.clustering,
        design,
        sample.origin.confidential.intersection(design.label_columns),
    )
    return work.kept(
        "fit", depends_on, lambda: _fit(sample, design, work, spends_outcome and not design.draws_controls)
    )


def fit_aside(sample: Sample, controls: Iterable[DesignBlock]) -> Fit:
    """Returns a fit of the sample's effects with other controls, of which only the residuals and the rank count."""
    effects = (DesignBlock(name, (), is_effect=True, is_drawn=True) for name in sample.effects)
    partialled_out = (replace(block, is_drawn=False) for block in controls)
    return fit_model(sample, Design((*effects, *partialled_out), normalization="order"), Work.aside())


def solving_directly(fit: Fit) -> Fit:
    """Returns the fit with a solver that is ready for very many solves: by a dense inverse, if the firms are few."""
    regression, system = fit.regression, fit.regression.system
    if not isinstance(system.base if isinstance(system, BorderedSystem) else system, Laplacian):
        return fit
    firms = replace(regression.firms, inverse=invert(regression.firms.core_graph))
    system = replace(system, base=firms) if isinstance(system, BorderedSystem) else firms
    return replace(fit, regression=replace(regression, system=system))


def _fit(sample: Sample, design: Design, work: Work, spends_outcome: bool) -> Fit:
    cells, layout, messages = sample.cells, sample.layout, work.messages
    by_cell, n_columns = effects_design(cells, sample.cell_weight()), cells.column_start[-1]
    graph = by_cell, layout.n_linking, layout.community
    firms, effects, iterations = work.shared("solver", graph, lambda: build_solvers(by_cell, layout))
    regressors = build_regressors(sample, design.controls)
    by_row, weight = regressors.design, column_weights(by_cell)
    places = dict(zip(("firm", *sample.further), starmap(slice, pairwise(cells.column_start)), strict=True))
    system, coefficients, kept, nestings = _solve(effects, regressors, sample)
    free = find_free_directions(regressors, system, nestings, kept, spanned_terms(regressors, kept, effects))
    normalization = free.describe(design.normalization, places, weight)
    if is_moved := normalization is not None and normalization.rule == "least_variance":
        coefficients = np.ascontiguousarray(free.least_variance(coefficients[:, None])[:, 0])
    trend = None
    if design.normalization == "least_variance" and layout.employer is not None:
        trend = take_common_trend(sample, design, regressors, coefficients, weight[places["firm"]])
    if trend:
        messages.note(f"The control {trend} takes the trend that all employers share, and the firm effects the rest.")
    elif layout.employer is not None and design.period in design.effects["firm"] and design.treatment:
        messages.note(f"No control takes the trend over {design.period}, so var_firm includes general wage growth.")
    is_dropped, rank = (~kept & (coefficients == 0))[n_columns:], int(kept[n_columns:].sum())
    doubt_dropped(regressors, is_dropped, messages)
    if normalization:
        doubt_normalization(normalization, design, messages)

    column_effect, control_coefficients = coefficients[:n_columns], coefficients[n_columns:]
    for columns in places.values():
        column_effect[columns] -= weight[columns] @ column_effect[columns] / weight[columns].sum()
    worker_effect, residual_squares = _worker_effects(by_row, coefficients, sample, weight)
    net_outcomes = sample.outcomes
    if not is_dropped.all():
        net_outcomes = _net_outcomes(by_row, np.r_[np.zeros(n_columns), control_coefficients], sample, spends_outcome)

    terms = [term.name for term in regressors.terms for _ in term.columns]
    further = {name: (places[name].start, places[name].stop) for name in sample.further}
    regression = Regression(by_cell, effects, layout.n_active, firms, [], further, iterations)
    if design.draws_controls and rank:  # Each row is then a cell, and every worker bears on the controls.
        regression = replace(
            regression,
            design=by_row.whole._replace(weight=by_cell.weight),
            system=system,
            n_active=cells.n_workers,
            controls=terms,
            normalization=free.as_projection() if is_moved else None,
        )
    fit = Fit(
        regression,
        worker_effect,
        column_effect,
        regressors.names,
        terms,
        np.where(is_dropped, np.nan, control_coefficients),
        rank,
        normalization,
        net_outcomes,
        degrees_of_freedom=sample.n_rows - (cells.n_workers + n_columns - len(places) + rank),
        trend=trend,
    )
    if not (rank and design.treatment):
        return fit
    errors = ControlErrors(
        sample, regressors, effects, system, _normalizing(free, is_moved), Computed(fit.residual, sample.shards)
    )
    by_effect = {name: (own, column_effect[own], weight[own]) for name, own in places.items() if name in sample.effects}
    by_effect["worker"] = slice(0), worker_effect, segment_totals(by_cell.start, by_cell.weight)
    error_variance = residual_squares / by_row.weight * sample.n_rows / max(fit.degrees_of_freedom, 1)
    noise = measure_noise(errors, by_effect, error_variance, rank)
    doubt_noise(noise, design, messages)
    return replace(fit, noise=noise)


def _normalizing(free: FreeDirections, is_moved: bool) -> Callable[[Floats], Floats]:
    return free.least_variance if is_moved else np.asarray


def control_errors(sample: Sample, design: Design, fit: Fit) -> ControlErrors | None:
    """Returns the source of the controls' noise for standard errors, if they need one. The fit has not kept it."""
    if not (design.adds_controls_noise and fit.rank):
        return None
    regressors, effects = build_regressors(sample, design.controls), fit.regression.system
    system, _, kept, nestings = _solve(effects, regressors, sample)
    free = find_free_directions(regressors, system, nestings, kept, spanned_terms(regressors, kept, effects))
    is_moved = fit.normalization is not None and fit.normalization.rule == "least_variance"
    residual = Computed(fit.residual, sample.shards)
    return ControlErrors(sample, regressors, effects, system, _normalizing(free, is_moved), residual)


def control_weights(sample: Sample, design: Design, fit: Fit, wanted: Flags) -> Iterator[tuple[int, Floats]]:
    """Yields each of the controls' `wanted` columns that has a coefficient, with each row's weight in that coefficient.

    By the theorem of Frisch and Waugh, the weights are the column's residuals on all other regressors. A coefficient
    that was normalized is a combination of several, and has the same combination of their weights.
    """
    regressors = build_regressors(sample, design.controls)
    effects = build_solvers(effects_design(sample.cells, sample.cell_weight()), sample.layout)[1]
    system, _, kept, nestings = _solve(effects, regressors, sample)
    free = find_free_directions(regressors, system, nestings, kept, spanned_terms(regressors, kept, effects))
    projection = free.as_projection() if fit.normalization and fit.normalization.rule == "least_variance" else None
    columns = effects.size + np.flatnonzero(wanted & ~np.isnan(fit.coefficients))
    for first in range(0, len(columns), lanes.LANES):
        some, units = columns[first : first + lanes.LANES], lanes.zeros(len(kept))
        units[some, np.arange(len(some))] = 1.0
        if projection:
            projection.move_scores(units)
        for column, solved in zip(some, system.solve(units, PRECISE.tolerance).T, strict=False):
            weights = for_each(partial(_row_weights, np.ascontiguousarray(solved)), regressors.design.shards)
            yield int(column) - effects.size, np.concatenate(weights)


def _row_weights(coefficients: Floats, rows: CellDesign) -> Floats:
    demean(rows.start, rows.weight, fitted := predict(rows, coefficients))
    return rows.weight * fitted


def memory_for_fit(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the design by row, the border and the solver; and of the `Fit` that stays."""
    controls, values, levels = subject.model.design.controls, 0, 0
    for block in controls:
        count = find_groups(sample, block.by).count
        values += count * len(block.polynomial.powers) if block.polynomial else 0
        levels += 0 if block.polynomial else count
    if values > MAX_NUMERIC_COLUMNS:
        raise DataError(
            f"The controls have {values:,} numeric columns, and at most {MAX_NUMERIC_COLUMNS:,} are allowed.",
            "Give the polynomials a coarser `by`.",
        )
    further = sample.cells.n_levels
    design = 4 + 4 * (len(further) + sum(block.polynomial is None for block in controls)) + 8 * values
    whole = size.rows * (design + 55) if levels > MAX_DENSE_LEVELS else 0
    border = size.firms * 24 * (values + (levels if levels <= MAX_DENSE_LEVELS else 0))
    kept = (
        size.cells * (14 + 8 * len(further))
        + size.active_cells * (50 + 150 * len(further))
        + size.rows * (design + 8) * subject.model.design.draws_controls
    )
    working = kept + whole + border + max(size.solves + size.firms * 700, size.active_cells * 60)
    net = size.rows * 8 * bool(controls)
    return Need(working, size.rows * design + net, kept, net)


@kernel
def _fit_workers(
    design: CellDesign, n_effects: int, outcome: Floats, fitted: Floats, effects: Floats, squares: Floats, out: Floats
) -> None:
    """Gives each worker's mean of what is not `fitted`. Adds the residuals' scores for the other effects to `out`."""
    of_outcome, of_residuals = 0.0, 0.0
    for worker in range(len(effects)):
        origin, mean, whole = outcome[design.start[worker]] - fitted[design.start[worker]], 0.0, 0.0
        for row in cells_of(design, worker):
            mean += design.weight[row] * (outcome[row] - fitted[row] - origin)
            whole += design.weight[row]
        mean /= whole
        effects[worker] = origin + mean
        for row in cells_of(design, worker):
            residual, weight = outcome[row] - fitted[row] - origin - mean, design.weight[row]
            of_outcome, of_residuals = of_outcome + weight * outcome[row] ** 2, of_residuals + weight * residual**2
            for effect in range(n_effects):
                out[np.uint32(design.codes[row, effect])] += weight * residual
    squares[0], squares[1] = of_outcome, of_residuals
