"""The stage's entry point: least squares on all terms at once."""

from dataclasses import dataclass, replace

import numpy as np

from akmboot.config.schema import Config, Controls
from akmboot.errors import DataError, NumericalError
from akmboot.execution.parts import Computed, Parts
from akmboot.execution.runtime import Runtime
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.segments import spread, subtract_from, sum_by, take
from akmboot.model.border import BorderedSystem, build_border
from akmboot.model.cg import PRECISE
from akmboot.model.controls import Regressors, build_regressors
from akmboot.model.design import Design, add_projection, demean, predict, two_way
from akmboot.model.doubts import doubt_dropped, doubt_near_collinearity, doubt_normalization
from akmboot.model.inverse import invert
from akmboot.model.laplacian import Laplacian, build_laplacian
from akmboot.model.levels import Nesting, build_levels
from akmboot.model.normalization import Normalization, find_free_directions, spanned_terms
from akmboot.model.passes import RowDesign
from akmboot.model.regression import Regression
from akmboot.sample.groups import find_groups
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes

MAX_DENSE_LEVELS, MAX_NUMERIC_COLUMNS = 256, 2_000
_MAX_DENSE_ENTRIES = 50_000_000
_WELL_CONDITIONED = 1e-4
_ORTHOGONAL = 1e-6


@dataclass(frozen=True)
class Fit:
    regression: Regression
    worker_effect: Floats
    firm_effect: Floats
    """Its weighted mean over the rows is zero."""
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

    def for_workers(self) -> "Fit":
        """Returns it without the names of the controls' levels, which may be identifiers."""
        return replace(self, names=[], normalization=None)

    def effects(self) -> Floats:
        """Returns β̂, in the order of a block of coefficients."""
        controls = np.nan_to_num(self.coefficients) if self.regression.joint else np.empty(0)
        return np.concatenate([self.firm_effect, controls, self.worker_effect])

    def net_outcome(self, sample: Sample) -> Floats:
        """Returns it for the rows of the whole sample, or of one shard."""
        return sample.own_rows(self.net_outcomes)

    def residual(self, sample: Sample) -> Floats:
        """Likewise. It is not kept, because it is needed briefly and is as large as the outcome."""
        cells = sample.cells
        fitted = spread(self.worker_effect[sample.own_workers], cells.cell_start)
        fitted += take(self.firm_effect, cells.firm)
        return subtract_from(self.net_outcome(sample), spread(fitted, cells.row_start))

    def residual_squares(self, sample: Sample) -> float:
        return float(sample.total(lambda shard: shard.weight @ self.residual(shard) ** 2))


def _solve(
    firms: Laplacian, regressors: Regressors, sample: Sample, runtime: Runtime
) -> tuple[BorderedSystem, Floats, Flags, list[Nesting]]:
    """Returns the whole system, the coefficients with collinear columns dropped in order, and the columns kept."""
    design, level_start, outcome = regressors.design, regressors.level_start, sample.outcomes
    room = min(MAX_DENSE_LEVELS, _MAX_DENSE_ENTRIES // firms.size)
    # Columns enter in order, so the categoricals before a large one are iterated with it.
    n_iterated = next(term for term, first in enumerate(level_start) if level_start[-1] - first <= room)
    levels, nestings = (
        build_levels(firms, regressors, n_iterated, sample.layout.n_movers, runtime) if n_iterated else (None, [])
    )
    system, coefficients = build_border(levels or firms, regressors, design.project(outcome), runtime)
    if system.smallest_pivot < _WELL_CONDITIONED:
        for _ in range(2):
            rest = design.project(Computed(lambda own, y: y - predict(own, coefficients), design.shards, outcome))
            coefficients[:] += system.solve(lanes.as_block(rest[:, None]), PRECISE.tolerance)[:, 0]
    kept = np.concatenate([np.ones(firms.size, np.bool_), *([levels.kept] if levels else []), system.kept])
    return system, coefficients, kept, nestings


def _worker_effects(design: RowDesign, coefficients: Floats, sample: Sample, firm_weight: Floats) -> Floats:
    """Returns θ, and checks the fit: the solver's own residual comes from a recursion, and can drift from the truth."""

    def add(own: Design, outcome: Floats, out: Floats) -> tuple[Floats, float]:
        residual = subtract_from(outcome, predict(own, coefficients))
        effects = demean(own.start, own.weight, residual)
        add_projection(own, residual, out)
        return effects, np.einsum("i,i,i", own.weight, outcome, outcome)

    scores, by_shard = design.in_sums((design.size,), add, sample.outcomes)
    effects, squares = zip(*by_shard, strict=True)
    if not np.sum(scores[: len(firm_weight)] ** 2 / firm_weight) <= _ORTHOGONAL**2 * sum(squares) < np.inf:
        raise NumericalError(
            "The fit does not satisfy its normal equations, so there are no results.",
            "Look for extreme values in the outcome, the weight or the controls, and rescale or remove them.",
        )
    return np.concatenate(effects)


def fit_model(sample: Sample, controls: Controls, runtime: Runtime) -> Fit:
    """Returns the weighted least-squares fit of outcome = θ(worker) + ψ(firm) + Wγ + ε, and the solver behind it."""
    sample = sample.with_columns(controls.columns)
    depends_on = sample.content, controls, sample.origin.confidential.intersection(controls.label_columns)
    return runtime.kept("fit", depends_on, lambda: _fit(sample, controls, runtime))


def solving_directly(fit: Fit) -> Fit:
    """Returns the fit with a solver that is ready for very many solves: by a dense inverse, if the firms are few."""
    regression, system = fit.regression, fit.regression.system
    if not isinstance(system.base if isinstance(system, BorderedSystem) else system, Laplacian):
        return fit
    firms = replace(regression.firms, inverse=invert(regression.firms.core_graph))
    system = replace(system, base=firms) if isinstance(system, BorderedSystem) else firms
    return replace(fit, regression=replace(regression, system=system))


def _fit(sample: Sample, controls: Controls, runtime: Runtime) -> Fit:
    cells, layout = sample.cells, sample.layout
    by_cell = two_way(cells.cell_start, sample.cell_weight(), cells.firm, cells.n_firms)
    graph = by_cell, layout.n_movers, layout.community
    firms, regressors = runtime.both(
        lambda: runtime.shared("solver", graph, lambda: build_laplacian(*graph)),
        lambda: build_regressors(sample, controls),
    )
    design, firm_weight = regressors.design, sum_by(cells.firm, by_cell.weight, cells.n_firms)
    system, coefficients, kept, nestings = _solve(firms, regressors, sample, runtime)
    spanned = spanned_terms(regressors, kept, firms, runtime)
    free = find_free_directions(regressors, system, nestings, kept, spanned, runtime)
    # Under `joint` every draw would have to be moved along the free directions too.
    rule = "order" if controls.joint else controls.normalization
    if (normalization := free.describe(rule, firm_weight)) and rule == "least_variance":
        coefficients = np.ascontiguousarray(free.least_variance(coefficients[:, None])[:, 0])
    is_dropped, rank = (~kept & (coefficients == 0))[cells.n_firms :], int(kept[cells.n_firms :].sum())
    doubt_dropped(regressors, is_dropped, runtime)
    if normalization:
        doubt_normalization(normalization, controls, runtime)
    doubt_near_collinearity(regressors, system, free, rule, runtime)

    firm_effect, control_coefficients = coefficients[: cells.n_firms], coefficients[cells.n_firms :]
    firm_effect -= firm_weight @ firm_effect / firm_weight.sum()
    worker_effect, net_outcomes = _worker_effects(design, coefficients, sample, firm_weight), sample.outcomes
    if not is_dropped.all():
        only_controls = np.r_[np.zeros(cells.n_firms), control_coefficients]
        net = Computed(lambda own, y: subtract_from(y, predict(own, only_controls)), design.shards, sample.outcomes)
        net_outcomes = sample.frame.store.keep(net)

    terms = [term.name for term in regressors.terms for _ in term.columns]
    if controls.joint and rank:
        regression = Regression(design.whole._replace(weight=by_cell.weight), system, cells.n_workers, firms, terms)
    else:
        regression = Regression(by_cell, firms, layout.n_movers, firms, [])
    reported = np.where(is_dropped, np.nan, control_coefficients)
    freedom, names = sample.n_rows - (cells.n_workers + cells.n_firms - 1 + rank), regressors.names
    return Fit(
        regression, worker_effect, firm_effect, names, terms, reported, rank, normalization, net_outcomes, freedom
    )


def memory_for_fit(size: Sizes, sample: Sample, config: Config) -> Need:
    """Returns the bytes of the design by row, the border and the solver; and of the `Fit` that stays."""
    controls = config.controls
    values = sum(find_groups(sample, term.by).count * len(term.powers) for term in controls.polynomials)
    levels = sum(find_groups(sample, term).count for term in controls.categorical)
    if values > MAX_NUMERIC_COLUMNS:
        raise DataError(
            f"The controls have {values:,} numeric columns, and at most {MAX_NUMERIC_COLUMNS:,} are allowed.",
            "Give the polynomials a coarser `by`.",
        )
    design = 4 + 4 * len(controls.categorical) + 8 * values
    whole = size.rows * (design + 55) if levels > MAX_DENSE_LEVELS else 0
    border = size.firms * 24 * (values + (levels if levels <= MAX_DENSE_LEVELS else 0))
    kept = size.cells * 14 + size.active_cells * 50 + size.rows * (design + 8) * controls.joint
    working = kept + whole + border + max(size.solves + size.firms * 700, size.active_cells * 60)
    net = size.rows * 8 * bool(controls.columns)
    return Need(working, size.rows * design + net, kept, net)
