"""The test that two groups of workers have the same firm effects, up to a constant (KSS appendix, section 2.5).

With P for firm effects by group and P₀ for common ones, B = (P − P₀) / r for r restrictions. Its leave-out estimate
has mean zero under the null and a positive one otherwise, and is close to normal when r is large.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes, encode
from akmboot.covariance.residuals import estimate_leverages
from akmboot.errors import DataError
from akmboot.inference.cluster_means import ClusterMeans
from akmboot.inference.smoothing import smoothed_variances
from akmboot.inference.variance import Quadratic, Setting, sampling_variances
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import count_up, segment_totals, spread
from akmboot.model.fit import fit_model
from akmboot.runtime.work import Work, add_arrays
from akmboot.sample.cells import make_cells
from akmboot.sample.sample import Sample
from akmboot.sample.select import select
from akmboot.solver.cg import Accuracy
from akmboot.solver.design import ErrorBlock, two_way
from akmboot.solver.laplacian import Laplacian, build_laplacian
from akmboot.solver.regression import Coefficients, Regression
from akmboot.solver.signs import Draws, SignSource, Stream
from akmboot.spec.schema import Config, Controls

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


def split_by_group(sample: Sample, column: str) -> GroupsApart:
    """One shared firm stays merged. That restricts nothing, and makes one connected set of the two."""
    group, worker = encode([sample.frame[column]]), Codes(sample.row_worker(), sample.cells.n_workers)
    key, first = f"inference.equal_firm_effects names '{column}', which", sample.worker_start
    if group.count != 2 or not np.array_equal(spread(group.codes[first[:-1]], first), group.codes):
        raise DataError(f"{key} must have two values, and one for each worker.", "Derive such a column.")
    firm, n_firms = sample.row_firm(), sample.cells.n_firms
    kept, present = np.zeros(sample.n_rows, np.bool_), np.zeros((2, n_firms), np.bool_)
    for value in (0, 1):
        cells, rows = make_cells(worker, Codes(firm, n_firms), None, usable=group.codes == value)
        chosen = select(cells, sample.rule, drop_stayers=True).kept
        kept[rows], present[value, cells.firm[chosen]] = spread(chosen, cells.row_start), True
    if len(shared := np.flatnonzero(present.all(axis=0))) < 2:
        raise DataError(
            f"{key} leaves fewer than two firms in the leave-out sets of both groups.", "Use larger groups."
        )
    own_firm = np.where((group.codes == 1) & (firm != shared[0]), firm + np.int32(n_firms), firm)
    apart, rows = sample.with_columns(()).with_firms(Codes(own_firm, 2 * n_firms), kept)
    common = np.empty(apart.cells.n_firms, np.int32)
    common[apart.row_firm()] = firm[rows]
    renumbered = np.unique(common, return_inverse=True)[1].astype(np.int32)
    return GroupsApart(apart, rows, renumbered, len(shared) - 1)


@dataclass(frozen=True)
class _Restrictions:
    merge: sparse.csr_array
    """It maps the common effects to those by group."""
    free: Laplacian
    restricted: Laplacian
    count: int

    def _times_free(self, psi: Block) -> Block:
        self.free.multiply(lanes.as_block(psi), product := lanes.empty(len(psi)))
        return product

    def scores(self, x: Coefficients) -> Block:
        """Returns Z′Z times the gap between ψ and the common effects that fit best."""
        psi = x[: self.free.size]
        common = self.restricted.solve(lanes.as_block(self.merge.T @ self._times_free(psi)), _TOLERANCE)
        return self._times_free(psi - self.merge @ common)

    def add_product(self, x: Coefficients, out: Coefficients) -> None:
        out[: self.free.size] += self.scores(x) / self.count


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


def equality_statistic(split: GroupsApart, outcome: Floats, config: Config, draws: Draws, work: Work) -> float:
    """The statistic, which is standard normal under the null. `outcome` is net of the controls, for all rows."""
    sample, quiet = replace(split.sample, outcomes=split.sample.frame.kept(outcome[split.rows])), work.muted()
    fit = fit_model(sample, Controls(), quiet)
    leverages = estimate_leverages(sample, fit.regression, config.errors, config.correction, quiet)
    assert leverages is not None
    regression, design = fit.regression, fit.regression.design
    centered = sample.outcome - np.average(sample.outcome, weights=sample.weight)
    clusters = ClusterMeans.of(sample, fit, leverages, centered)
    merged = two_way(design.start, design.weight, split.common[design.codes.ravel()], int(split.common.max()) + 1)
    merge = sparse.csr_array((np.ones(len(split.common)), split.common, count_up(len(split.common) + 1)))
    form = _Restrictions(merge, regression.firms, build_laplacian(merged, design.n_workers), split.restrictions)

    source = draws.source(design.n_cells, Stream.EQUALITY)
    variance = segment_totals(clusters.start, clusters.weight**2 * clusters.leave_out_variance())
    sums, squares = work.total(
        "equality", _ProjectGap(regression, form, source.uncounted(), variance), source.n_blocks, add_arrays
    )
    sensitivity = sums / (source.draws or 1)
    bias = variance @ sensitivity
    simulation = max(squares[0] / source.draws - bias**2, 0.0) / (source.draws - 1) if source.draws else 0.0
    plugin = fit.firm_effect @ form.scores(fit.firm_effect[:, None] * np.ones(lanes.LANES))[:, 0] / form.count
    setting = Setting(regression, clusters, smoothed_variances(clusters, design.n_cells, sensitivity), draws)
    (sampling,) = sampling_variances(setting, [Quadratic(form, sensitivity)], work)
    if split.restrictions < _FEW_RESTRICTIONS:
        work.messages.warn(
            f"A test of equal firm effects has only {split.restrictions} restrictions, so its p-value is rough."
        )
    return float((plugin - bias) / np.sqrt(sampling + simulation)) if sampling > 0 else np.nan
