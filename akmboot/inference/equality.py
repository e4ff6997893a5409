"""The test that two groups of workers have the same firm effects, up to a constant (KSS appendix, section 2.5).

With P for firm effects by group and P₀ for common ones, B = (P − P₀) / r for r restrictions. Its leave-out estimate
has mean zero under the null and a positive one otherwise, and is close to normal when r is large.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes, encode, order_by
from akmboot.covariance.residuals import estimate_leverages
from akmboot.errors import DataError
from akmboot.inference.cluster_means import ClusterMeans
from akmboot.inference.smoothing import smoothed_variances
from akmboot.inference.variance import Quadratic, Setting, sampling_variances
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import count_up, put, renumber, segment_totals, spread, sum_by, take
from akmboot.model.effects import build_solvers, effects_design
from akmboot.model.fit import fit_aside
from akmboot.runtime.work import Work, add_arrays
from akmboot.sample.cells import make_cells
from akmboot.sample.estimable import select_estimable
from akmboot.sample.sample import Sample
from akmboot.sample.select import select
from akmboot.solver.cg import Accuracy, System
from akmboot.solver.design import ErrorBlock
from akmboot.solver.regression import Coefficients, Regression
from akmboot.solver.signs import Draws, SignSource, Stream
from akmboot.spec.clusters import Errors
from akmboot.spec.correction import Correction

_FEW_RESTRICTIONS = 30
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class GroupsApart:
    """The movers of each group's own leave-out set, with a firm for each group."""

    sample: Sample
    rows: Ints
    """Their places in the whole sample."""
    common: Ints
    """For each of those firms, the firm that it is under the null."""
    restrictions: int


def _one_cell_for_each_match(worker: Codes, firm: Codes, further: Sequence[Codes]) -> Flags:
    """Says which rows have the levels that most rows of their match have. Each match is then one observation."""
    cells, rows = make_cells(worker, firm, None, further=further)
    is_largest = np.zeros(len(cells.firm), np.bool_)
    is_largest[order_by(cells.match, -cells.sizes)[cells.opens_match]] = True
    return put(spread(is_largest, cells.row_start), rows)


def split_by_group(sample: Sample, column: str) -> GroupsApart:
    """Returns the two groups' movers as one sample. Any further effects are the same for both.

    One shared firm stays merged. That restricts nothing, and makes one connected set of the two.
    """
    rows, n_firms = sample.all_rows, sample.cells.n_firms
    group, worker = encode([sample.frame[column]]), Codes(rows.row_worker(), sample.cells.n_workers)
    key, first, firm = f"inference.equal_firm_effects names '{column}', which", rows.worker_start, rows.row_firm()
    if group.count != 2 or not np.array_equal(spread(group.codes[first[:-1]], first), group.codes):
        raise DataError(f"{key} must have two values, and one for each worker.", "Derive such a column.")
    too_few = DataError(
        f"{key} leaves fewer than two firms in the leave-out sets of both groups.", "Use larger groups."
    )
    further = list(map(Codes, map(rows.row_level, sample.further), sample.cells.n_levels))
    usable = np.ones(sample.n_rows, np.bool_)
    if further and sample.unit == "match":
        usable = _one_cell_for_each_match(worker, Codes(firm, n_firms), further)
    kept, rows_at_firm = np.zeros(sample.n_rows, np.bool_), np.zeros((2, n_firms))
    for value in (0, 1):
        cells, places = make_cells(worker, Codes(firm, n_firms), None, usable=usable & (group.codes == value))
        chosen = select(cells, sample.rule, drop_stayers=True).kept
        kept[places], rows_at_firm[value] = (
            spread(chosen, cells.row_start),
            sum_by(cells.firm, cells.sizes * chosen, n_firms),
        )
    if np.count_nonzero(rows_at_firm.all(axis=0)) < 2:
        raise too_few
    merged = np.argmax(rows_at_firm.min(axis=0))
    own_firm = Codes(np.where((group.codes == 1) & (firm != merged), firm + np.int32(n_firms), firm), 2 * n_firms)
    if further:
        cells, places = make_cells(worker, own_firm, None, usable=kept, further=further)
        kept[places] = spread(select_estimable(cells, sample.rule, drop_stayers=True)[0].kept, cells.row_start)
    if (restrictions := len(np.unique(own_firm.codes[kept])) - len(np.unique(firm[kept]))) < 1:
        raise too_few
    apart, places = sample.with_columns(()).with_firms(own_firm, kept, further)
    common = np.empty(apart.cells.n_firms, np.int32)
    common[apart.all_rows.row_firm()] = firm[places]
    return GroupsApart(apart, places, renumber(common, n_firms)[0], restrictions)


@dataclass(frozen=True)
class _Restrictions:
    merge: sparse.csr_array
    """It maps the columns with common firm effects to those with effects by group."""
    free: Regression
    restricted: System
    count: int

    @classmethod
    def of(cls, split: GroupsApart, free: Regression) -> "_Restrictions":
        layout, cells, n_common = split.sample.layout, split.sample.cells, int(split.common.max()) + 1
        merged = replace(cells, firm=take(split.common, cells.firm), n_firms=n_common)
        design = effects_design(merged, free.design.weight)
        restricted = build_solvers(design, replace(layout, cells=merged), is_arranged=False)[1]
        columns = np.r_[split.common, count_up(design.size)[n_common:]]
        merge = sparse.csr_array((np.ones(len(columns)), columns, count_up(len(columns) + 1)))
        return cls(merge, free, restricted, split.restrictions)

    def _times_free(self, x: Block) -> Block:
        self.free.multiply(lanes.as_block(x), product := lanes.empty(len(x)))
        return product

    def scores(self, x: Coefficients) -> Block:
        """Returns Z′Z times the gap between the effects and those with common firms that fit best."""
        effects = x[: self.free.design.size]
        common = self.restricted.solve(lanes.as_block(self.merge.T @ self._times_free(effects)), _TOLERANCE)
        return self._times_free(effects - self.merge @ common)

    def add_product(self, x: Coefficients, out: Coefficients) -> None:
        out[: self.free.design.size] += self.scores(x) / self.count


@dataclass(frozen=True)
class _ProjectGap:
    """P − P₀ is a projection, so its diagonal is the mean square of its products with the columns."""

    regression: Regression
    form: _Restrictions
    source: SignSource
    variance: Floats
    """V̂ by cell."""

    def __call__(self, index: int) -> tuple[Floats, Floats]:
        """Returns B's diagonal, and the sum of squares of the columns' traces of BV̂."""
        regression, signs = self.regression, self.source.block(index)
        beta = regression.regress(
            ErrorBlock(np.sqrt(regression.design.weight), signs), Accuracy(np.float64, _TOLERANCE)
        )
        self.form.add_product(beta, scores := lanes.zeros(len(beta)))
        gap = regression.solve(scores, _TOLERANCE)
        squares = np.column_stack(list(map(regression.fitted, gap.T))) ** 2 * self.form.count
        return squares.sum(axis=1), np.square(self.variance @ squares).sum(keepdims=True)


def equality_statistic(
    split: GroupsApart, outcome: Floats, errors: Errors, correction: Correction, draws: Draws, work: Work
) -> float:
    """Returns the statistic, which is standard normal under the null. `outcome` is each row's, net of controls."""
    sample = replace(split.sample, outcomes=split.sample.frame.kept(outcome[split.rows]))
    fit, rows = fit_aside(sample, ()), sample.all_rows
    leverages = estimate_leverages(sample, fit.regression, errors, correction, work.muted())
    assert leverages is not None
    regression, design = fit.regression, fit.regression.design
    clusters = ClusterMeans.of(sample, fit, leverages, rows.outcome - np.average(rows.outcome, weights=rows.weight))
    form = _Restrictions.of(split, regression)

    source = draws.source(design.n_cells, Stream.EQUALITY)
    variance = segment_totals(clusters.start, clusters.weight**2 * clusters.leave_out_variance())
    sums, squares = work.total(
        "equality", _ProjectGap(regression, form, source.uncounted(), variance), source.n_blocks, add_arrays
    )
    sensitivity = sums / (source.draws or 1)
    bias = variance @ sensitivity
    simulation = max(squares[0] / source.draws - bias**2, 0.0) / (source.draws - 1) if source.draws else 0.0
    plugin = fit.column_effect @ form.scores(fit.column_effect[:, None] * np.ones(lanes.LANES))[:, 0] / form.count
    setting = Setting(regression, clusters, smoothed_variances(clusters, design.n_cells, sensitivity), draws)
    (sampling,) = sampling_variances(setting, [Quadratic(form, sensitivity)], work)
    if split.restrictions < _FEW_RESTRICTIONS:
        work.messages.warn(
            f"A test of equal firm effects has only {split.restrictions} restrictions, so its p-value is rough."
        )
    return float((plugin - bias) / np.sqrt(sampling + simulation)) if sampling > 0 else np.nan
