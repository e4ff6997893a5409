"""The stage's entry point: least squares on all terms at once."""

from dataclasses import dataclass, replace

import numpy as np

from akmboot.config.schema import Controls
from akmboot.errors import NumericalError
from akmboot.execution.runtime import Runtime
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.segments import segment_totals, spread, subtract_from, sum_by, take
from akmboot.model.border import BorderedSystem, build_border
from akmboot.model.cg import PRECISE
from akmboot.model.controls import Regressors, build_regressors
from akmboot.model.design import Design, demean, predict, project, two_way
from akmboot.model.doubts import doubt_dropped, doubt_near_collinearity, doubt_normalization
from akmboot.model.inverse import invert
from akmboot.model.laplacian import Laplacian, build_laplacian
from akmboot.model.levels import Nesting, build_levels
from akmboot.model.normalization import Normalization, find_free_directions, spanned_terms
from akmboot.model.regression import Regression
from akmboot.sample.build import Sample

MAX_DENSE_LEVELS = 256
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
    net_outcome: Floats
    """outcome − Wγ̂, by row."""

    @property
    def degrees_of_freedom(self) -> int:
        """n − k."""
        n_parameters = len(self.worker_effect) + len(self.firm_effect) - 1 + self.rank
        return len(self.net_outcome) - n_parameters

    def effects(self) -> Floats:
        """Returns β̂, in the order of a block of coefficients."""
        controls = np.nan_to_num(self.coefficients) if self.regression.joint else np.empty(0)
        return np.concatenate([self.firm_effect, controls, self.worker_effect])

    def residual(self, sample: Sample) -> Floats:
        """By row. It is not kept, because it is needed briefly and is as large as the outcome."""
        cells = sample.cells
        fitted = spread(self.worker_effect, cells.cell_start)
        fitted += take(self.firm_effect, cells.firm)
        return subtract_from(self.net_outcome, spread(fitted, cells.row_start))


def _solve(
    firms: Laplacian, regressors: Regressors, sample: Sample, runtime: Runtime
) -> tuple[BorderedSystem, Floats, Flags, list[Nesting]]:
    """Returns the whole system, the coefficients with collinear columns dropped in order, and the columns kept."""
    design, level_start, outcome = regressors.design, regressors.level_start, sample.outcome
    room = min(MAX_DENSE_LEVELS, _MAX_DENSE_ENTRIES // firms.size)
    # Columns enter in order, so the categoricals before a large one are iterated with it.
    n_iterated = next(term for term, first in enumerate(level_start) if level_start[-1] - first <= room)
    levels, nestings = (
        build_levels(firms, regressors, n_iterated, sample.layout.n_movers, runtime) if n_iterated else (None, [])
    )
    system, coefficients = build_border(levels or firms, regressors, project(design, outcome, runtime.threads), runtime)
    if system.smallest_pivot < _WELL_CONDITIONED:
        for _ in range(2):
            rest = lanes.as_block(project(design, outcome - predict(design, coefficients))[:, None])
            coefficients += system.solve(rest, PRECISE.tolerance)[:, 0]
    kept = np.concatenate([np.ones(firms.size, np.bool_), *([levels.kept] if levels else []), system.kept])
    return system, coefficients, kept, nestings


def _check(design: Design, residual: Floats, outcome: Floats, firm_weight: Floats, threads: int) -> None:
    """The solver's own residual is computed by recursion, and can drift from the truth."""
    unexplained = np.sum(project(design, residual, threads)[: len(firm_weight)] ** 2 / firm_weight)
    if not unexplained <= _ORTHOGONAL**2 * np.einsum("i,i,i", design.weight, outcome, outcome) < np.inf:
        raise NumericalError(
            "The fit does not satisfy its normal equations, so there are no results.",
            "Look for extreme values in the outcome, the weight or the controls, and rescale or remove them.",
        )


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
    by_cell = two_way(cells.cell_start, segment_totals(cells.row_start, sample.weight), cells.firm, cells.n_firms)
    firms, regressors = runtime.both(
        lambda: build_laplacian(by_cell, layout.n_movers, layout.community), lambda: build_regressors(sample, controls)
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
    residual, net_outcome = subtract_from(sample.outcome, predict(design, coefficients)), sample.outcome
    worker_effect = demean(design.start, design.weight, residual)
    _check(design, residual, sample.outcome, firm_weight, runtime.threads)
    if not is_dropped.all():
        net_outcome = predict(design, np.r_[np.zeros(cells.n_firms), control_coefficients], out=residual)
        subtract_from(sample.outcome, net_outcome)

    terms = [term.name for term in regressors.terms for _ in term.columns]
    if controls.joint and rank:
        regression = Regression(design._replace(weight=by_cell.weight), system, cells.n_workers, firms, terms)
    else:
        regression = Regression(by_cell, firms, layout.n_movers, firms, [])
    reported = np.where(is_dropped, np.nan, control_coefficients)
    return Fit(
        regression, worker_effect, firm_effect, regressors.names, terms, reported, rank, normalization, net_outcome
    )
