"""The test that two groups of workers have the same firm effects, up to a constant (KSS appendix, section 2.5).

With P for firm effects by group and P₀ for common ones, B = (P − P₀) / r for r restrictions. Its leave-out estimate
has mean zero under the null and a positive one otherwise, and is close to normal when r is large.
"""

from dataclasses import dataclass, replace

import numpy as np

from akmboot.config.schema import Config, Controls
from akmboot.covariance.estimate import estimate_covariance
from akmboot.errors import DataError
from akmboot.execution.runtime import Runtime, add_arrays
from akmboot.inference.algebra import Stacked
from akmboot.inference.smoothing import smoothed_variances
from akmboot.inference.units import Units
from akmboot.inference.variance import Quadratic, Setting, sampling_variances
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import count_up, segment_totals, spread
from akmboot.model.columns import Draws, Source, Stream
from akmboot.model.design import ErrorBlock, fitted_values, score, sum_over_workers, two_way, worker_effects
from akmboot.model.fit import Model, fit_model
from akmboot.model.laplacian import Laplacian, build_laplacian
from akmboot.panel.encode import Codes, encode
from akmboot.sample.build import Sample
from akmboot.sample.cells import make_cells
from akmboot.sample.order import arrange
from akmboot.sample.select import select

_FEW_RESTRICTIONS = 30
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Split:
    """The movers of each group's own leave-out set, with a firm for each group."""

    sample: Sample
    rows: Ints
    """Their places in the whole sample."""
    common: Ints
    """For each of those firms, the firm that it is under the null."""
    restrictions: int


def split_by_group(sample: Sample, column: str) -> Split:
    """One shared firm stays merged. That restricts nothing, and makes one connected set of the two."""
    group, worker = encode([sample.frame[column]]), Codes(sample.row_worker(), sample.cells.n_workers)
    key, first = f"inference.equal_firm_effects names '{column}', which", sample.worker_start
    if group.count != 2 or not np.array_equal(spread(group.codes[first[:-1]], first), group.codes):
        raise DataError(f"{key} must have two values, and one for each worker.", "Derive such a column.")
    firm, n_firms = sample.row_firm(), sample.cells.n_firms
    kept, present = np.zeros(sample.n_rows, np.bool_), np.zeros((2, n_firms), np.bool_)
    for value in (0, 1):
        cells = make_cells(worker, Codes(firm, n_firms), None, sample.weight, group.codes == value)
        chosen = select(cells, sample.rule, drop_stayers=True).kept
        kept[cells.rows], present[value, cells.firm[chosen]] = spread(chosen, cells.row_start), True
    if len(shared := np.flatnonzero(present.all(axis=0))) < 2:
        raise DataError(
            f"{key} leaves fewer than two firms in the leave-out sets of both groups.", "Use larger groups."
        )
    own_firm = np.where((group.codes == 1) & (firm != shared[0]), firm + np.int32(n_firms), firm)
    cells = make_cells(worker, Codes(own_firm, 2 * n_firms), None, sample.weight, kept)
    apart = sample.with_columns(()).rearranged(layout := arrange(cells, count_up(len(cells.firm))))
    common = np.empty(layout.cells.n_firms, np.int32)
    common[apart.row_firm()] = firm[layout.cells.rows]
    return Split(apart, layout.cells.rows, np.unique(common, return_inverse=True)[1].astype(np.int32), len(shared) - 1)


@dataclass(frozen=True)
class _Restrictions:
    common: Ints
    restricted: Laplacian
    count: int

    def gap(self, model: Model, psi: Block) -> Block:
        """ψ less the common effects that fit best."""
        psi, product = lanes.as_block(psi), lanes.empty(len(psi))
        model.firms.multiply(psi, product)
        each = count_up(len(psi) + 1), self.common, np.ones(len(psi))
        merged = sum_over_workers(*each, product, lanes.zeros(self.restricted.size))
        return psi - self.restricted.solve(merged, _TOLERANCE)[self.common]

    def add_product(self, model: Model, x: Stacked, out: Stacked) -> None:
        model.firms.multiply(self.gap(model, x.firm), product := lanes.empty(len(x.firm)))
        out.firm[:] += product / self.count


@dataclass(frozen=True)
class _ProjectGap:
    """P − P₀ is a projection, so its diagonal is the mean square of its products with the columns."""

    model: Model
    form: _Restrictions
    source: Source
    variance: Floats
    """V̂ by cell."""

    def __call__(self, index: int) -> tuple[Floats, Floats]:
        """B's diagonal, and the sum of squares of the columns' traces of BV̂."""
        design = self.model.design
        errors = ErrorBlock(np.sqrt(design.weight), count_up(design.n_cells), self.source.block(index))
        gap = self.form.gap(self.model, self.model.system.solve(score(design, errors, np.float64), _TOLERANCE))
        minus_means = worker_effects(design, errors._replace(loading=np.zeros(design.n_cells)), gap)
        squares = (
            fitted_values(design, gap) + np.repeat(minus_means, np.diff(design.start), axis=0)
        ) ** 2 / self.form.count
        return squares.sum(axis=1), np.square(self.variance @ squares).sum(keepdims=True)


def equality_statistic(split: Split, outcome: Floats, config: Config, draws: Draws, runtime: Runtime) -> float:
    """The statistic, which is standard normal under the null. `outcome` is net of the controls, for all rows."""
    sample, quiet = replace(split.sample, outcome=outcome[split.rows]), runtime.muted()
    fit = fit_model(sample, Controls(), quiet)
    covariance = estimate_covariance(
        sample, fit, replace(config.errors, center="mean"), config.correction, quiet, keep_leverages=True
    )
    assert covariance.leverages is not None
    model, design = fit.model, fit.model.design
    units = Units.of(
        sample, fit, covariance.leverages, sample.outcome - np.average(sample.outcome, weights=sample.weight)
    )
    merged = two_way(design.start, design.weight, split.common[design.codes.ravel()], int(split.common.max()) + 1)
    form = _Restrictions(split.common, build_laplacian(merged, design.n_workers), split.restrictions)

    source, variance = (
        draws.source(design.n_cells, Stream.EQUALITY),
        segment_totals(units.start, units.weight**2 * units.leave_out_variance()),
    )
    sums, squares = runtime.total(
        "equality", _ProjectGap(model, form, source.uncounted(), variance), source.n_blocks, add_arrays
    )
    sensitivity = sums / (source.draws or 1)
    bias = variance @ sensitivity
    simulation = max(squares[0] / source.draws - bias**2, 0.0) / (source.draws - 1) if source.draws else 0.0
    effects, product = (
        Stacked(lanes.empty(0), lanes.as_block(fit.firm_effect[:, None])),
        Stacked(lanes.empty(0), lanes.zeros(model.n_firms)),
    )
    form.add_product(model, effects, product)
    setting = Setting(model, units, smoothed_variances(units, design.n_cells, sensitivity), draws)
    (sampling,) = sampling_variances(setting, [Quadratic(form, sensitivity)], runtime)
    if split.restrictions < _FEW_RESTRICTIONS:
        runtime.warn(
            f"A test of equal firm effects has only {split.restrictions} restrictions, so its p-value is rough."
        )
    return (
        float((fit.firm_effect @ product.firm[:, 0] - bias) / np.sqrt(sampling + simulation))
        if sampling > 0
        else np.nan
    )
