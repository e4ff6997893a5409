"""The sampling variance of leave-out quadratic forms y′Cy.

For errors v with coefficients β = S⁻X′v, Cv = X S⁻(Aβ + ½ X′Dv) − ½ D(v − Xβ) − ½ Dv: one more solve for each form.
tr(CΩCΩ) is the mean of (Cv)′Ω(Cv) over draws of v from Ω.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from akmboot.inference.cluster_means import ClusterMeans
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, kernel
from akmboot.kernels.lanes import LANES, Block, like, store, wide
from akmboot.kernels.segments import spread
from akmboot.moments.forms import Forms
from akmboot.runtime.work import Work, add_arrays
from akmboot.solver.cg import Accuracy
from akmboot.solver.design import CellDesign, ErrorBlock, signed_loading
from akmboot.solver.regression import Coefficients, Regression, fitted_cell
from akmboot.solver.signs import Draws, Signs, SignSource, Stream

_NOT_KEPT = np.empty(0)


class Form(Protocol):
    """Stands for the matrix A of a quadratic form β′Aβ."""

    def add_product(self, x: Coefficients, out: Coefficients) -> None:
        """Adds Ax to `out`."""


@dataclass(frozen=True)
class Mixture:
    """Is a weighted sum of the matrices of the whole sample's moments."""

    forms: Forms
    weights: Floats
    """By moment, or by moment and lane."""

    def add_product(self, x: Coefficients, out: Coefficients) -> None:
        by_lane = np.broadcast_to(self.weights.reshape(len(self.weights), -1), (len(self.weights), LANES))
        self.forms.add_product(lanes.as_block(by_lane), x, out)


class Quadratic(NamedTuple):
    form: Form
    sensitivity: Floats
    """x′S⁻AS⁻x by cell."""


@dataclass(frozen=True)
class Setting:
    """What the variances of all forms share."""

    regression: Regression
    clusters: ClusterMeans
    variance: Floats
    """Ω: of each cluster's mean error. Split-sample estimates can be negative."""
    draws: Draws
    is_rough: bool = False
    """Where no direction is weak, the trace needs a third of the draws, and Cy no more digits than a draw."""

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """Two arrays by cluster: Dᵢᵢ over x′S⁻AS⁻x; and the weight in (Cv)′Ω(Cv), as Cv is held here as a mean."""
        return self.clusters.weight * self.clusters.inverse, self.clusters.weight**2 * self.variance

    def squares(
        self,
        quadratics: Sequence[Quadratic],
        values: tuple[Floats, Floats],
        signs: Signs,
        accuracy: Accuracy,
        keep: Floats = _NOT_KEPT,
    ) -> Iterator[float]:
        """Yields (Cv)′Ω(Cv), summed over the lanes, for each form. `values` are the loadings of v and of v centred."""
        regression, clusters, (inverse, cost) = self.regression, self.clusters, self._factors
        plain, centered = (ErrorBlock(each, signs, start=clusters.start) for each in values)
        beta = regression.regress(plain._replace(loading=clusters.weight * values[0]), accuracy)
        half = 0.5 * clusters.weight * inverse * values[1]
        for form, sensitivity in quadratics:
            loading = spread(sensitivity, clusters.start)
            loading *= half
            form.add_product(beta, z := regression.score(plain._replace(loading=loading), accuracy.dtype))
            z, sums = regression.solve(z, accuracy.tolerance), lanes.empty(1)
            _weigh(regression.design, plain, centered, inverse, cost, sensitivity, beta, z, keep, sums)
            del z, loading
            yield float(sums.sum())

    def gradient(self, quadratic: Quadratic) -> Floats:
        """Returns Cy by cluster, over the root of the cluster's weight."""
        clusters, out = self.clusters, np.empty(len(self.clusters.weight))
        values = clusters.outcome, clusters.centered
        next(self.squares([quadratic], values, Signs.all_ones(len(out)), self.for_data, out))
        return out

    @property
    def for_data(self) -> Accuracy:
        accuracy = self.draws.accuracy(self.regression.system)
        return accuracy if self.is_rough else Accuracy(np.float64, min(accuracy.tolerance, 1e-6))


@dataclass(frozen=True)
class _Squares:
    setting: Setting
    quadratics: list[Quadratic]
    source: SignSource

    @cached_property
    def _parts(self) -> list[tuple[float, Floats]]:
        parts = ((sign, np.sqrt(np.maximum(sign * self.setting.variance, 0.0))) for sign in (1.0, -1.0))
        return [(sign, loading) for sign, loading in parts if loading.any()]

    def __call__(self, index: int) -> tuple[Floats]:
        """Returns each form's (Cy)′Ω(Cy), which the first block gives, and its sum for the trace, from the others."""
        setting, clusters, out = self.setting, self.setting.clusters, np.zeros((2, len(self.quadratics)))
        if index == 0:
            data = (clusters.outcome, clusters.centered), Signs.all_ones(len(clusters.weight)), setting.for_data
            out[0] = np.array(list(setting.squares(self.quadratics, *data))) / LANES
            return (out,)
        columns, draws, system = self.source.block(index - 1), setting.draws, setting.regression.system
        accuracy = draws.rough(system) if setting.is_rough else draws.accuracy(system)
        for sign, loading in self._parts:
            out[1] += sign * np.array(list(setting.squares(self.quadratics, (loading, loading), columns, accuracy)))
        return (out,)


def sampling_variances(setting: Setting, quadratics: list[Quadratic], work: Work) -> Floats:
    """4 (Cy)′Ω(Cy) − 2 tr(CΩCΩ), and at least 2 tr(CΩCΩ), which it would be with no true effects at all."""
    count, seed = setting.draws
    draws = Draws(count * 3 // 10, seed) if count and setting.is_rough else setting.draws
    source = draws.source(len(setting.clusters.weight), Stream.TRACES)
    task = _Squares(setting, quadratics, source.uncounted())
    ((squares, trace),) = work.total("variance_traces", task, 1 + source.n_blocks, add_arrays)
    trace = trace / (source.draws or 1)
    return np.asarray(2 * trace + 4 * np.maximum(squares - trace, 0.0))


@kernel
def _weigh(
    design: CellDesign,
    plain: ErrorBlock,
    centered: ErrorBlock,
    inverse: Floats,
    cost: Floats,
    sensitivity: Floats,
    beta: Coefficients,
    z: Coefficients,
    keep: Floats,
    sums: Block,
) -> None:
    """Also keeps the first lane of Cv, if `keep` has room."""
    amount = wide(0.0)
    for worker in range(len(design.start) - 1):
        for cell in range(design.start[worker], design.start[worker + 1]):
            fitted, through = fitted_cell(design, worker, cell, beta), fitted_cell(design, worker, cell, z)
            part = like(z, 0.0)
            for cluster in range(plain.start[cell], plain.start[cell + 1]):
                both = signed_loading(plain, cluster, z) - fitted + signed_loading(centered, cluster, z)
                value = through - (0.5 * sensitivity[cell] * inverse[cluster]) * both
                part += (cost[cluster] * value) * value
                if len(keep):
                    store(sums, 0, value)
                    keep[cluster] = sums[0, 0]
            amount += part
    store(sums, 0, amount)
