"""The sampling variance of every group's moments, from one set of draws.

For an outer draw v from Ω, T = 2 y′Cv and Q = v′Cv have the second moments 4 (Cy)′Ω(Cy) and 2 tr(CΩCΩ). Each is a
form in the coefficients of y and v, less a sum Σ Bᵢᵢ τᵢ: the bootstrap's kind of trace, which one inner draw estimates
for all groups at once. Two independent inner draws give two copies, whose product is free of their noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from akmboot.execution.runtime import Runtime, add_arrays
from akmboot.inference.variance import Setting
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, kernel
from akmboot.kernels.lanes import Words, choose, like, positive_root, store
from akmboot.model.columns import RandomSigns, Stream
from akmboot.model.design import Design, ErrorBlock, scatter, signed_loading
from akmboot.model.regression import Coefficients, fitted_cell
from akmboot.moments.forms import Forms

LEAST_FIRMS, LEAST_MOVERS = 10, 20
"""Smaller groups get no interval. docs/inference.md has the coverage that was measured."""


class _Products(NamedTuple):
    """By cluster, τ = (with_residual + with_own × v) × v's residual + with_draw × v."""

    with_residual: Floats
    with_own: Floats
    with_draw: Floats


@dataclass(frozen=True)
class _Perturb:
    setting: Setting
    fitted: Floats
    groupings: list[Forms]

    @cached_property
    def _loadings(self) -> tuple[Floats, Floats, _Products, _Products]:
        clusters, root = self.setting.clusters, np.sqrt(self.setting.variance)
        factor, none = clusters.weight**2 * clusters.inverse, np.zeros(len(root))
        linear = _Products(factor * clusters.centered, none, factor * clusters.residual)
        return root, clusters.weight * root, linear, _Products(none, factor, none)

    def _forms(self, effects: Coefficients) -> list[Floats]:
        return [grouping.moments(effects) for grouping in self.groupings]

    def _trace(self, errors: ErrorBlock, beta: Coefficients, products: _Products, signs: Words) -> list[Floats]:
        regression, parts = self.setting.regression, []
        for sign in (1.0, -1.0):
            _inner_draw(
                regression.design, errors, beta, products, sign, signs, scores := lanes.zeros(len(beta), beta.dtype)
            )
            parts.append(self._forms(regression.solve(scores, regression.system.for_draws.tolerance)))
        return list(map(np.subtract, *parts))

    def __call__(self, index: int) -> tuple[Floats, ...]:
        """For each grouping, the sums of T T′ and of Q Q′, by group, moment and moment."""
        regression, start, seed = self.setting.regression, self.setting.clusters.start, self.setting.draws.seed
        root, weighted, *products = self._loadings
        errors = ErrorBlock(root, RandomSigns(len(root), 0, seed, Stream.OUTER).block(index), start=start)
        beta = regression.regress(errors._replace(loading=weighted), regression.system.for_draws)
        fitted = self.fitted.astype(beta.dtype)[:, None]
        above, below = (
            self._forms(shift(beta, fitted, out=lanes.empty(len(beta), beta.dtype))) for shift in (np.add, np.subtract)
        )
        plugins = [(one - other) / 2 for one, other in zip(above, below, strict=True)], self._forms(beta)
        inner, sums = RandomSigns(regression.design.n_cells, 0, seed, Stream.INNER), []
        for plugin, own in zip(plugins, products, strict=True):
            first, second = (
                map(
                    np.subtract,
                    plugin,
                    self._trace(errors, beta, own, inner.block(2 * index + copy).words),
                )
                for copy in range(2)
            )
            sums.append([one @ other.mT for one, other in zip(first, second, strict=True)])
        return tuple(np.stack(pair) for pair in zip(*sums, strict=True))


def group_products(
    setting: Setting, fitted: Floats, groupings: list[Forms], count: int, runtime: Runtime
) -> list[Floats]:
    """For each grouping, 4 (Cy)′Ω(Cy) and 2 tr(CΩCΩ) by group and pair of main moments. Ω must not be negative."""
    signs = RandomSigns(0, count, 0, Stream.OUTER)
    sums = runtime.total("group_variances", _Perturb(setting, fitted, groupings), signs.n_blocks, add_arrays)
    return [each / signs.draws for each in sums]


@kernel
def _inner_draw(
    design: Design,
    errors: ErrorBlock,
    beta: Coefficients,
    products: _Products,
    sign: float,
    signs: Words,
    out: Coefficients,
) -> None:
    """X′ times a random sign for each cell, times the root of the part of its τ that has this `sign`."""
    for worker in range(len(design.start) - 1):
        own = like(beta, 0.0)
        for cell in range(design.start[worker], design.start[worker + 1]):
            fitted, amount = fitted_cell(design, worker, cell, beta), like(beta, 0.0)
            for cluster in range(errors.start[cell], errors.start[cell + 1]):
                value = signed_loading(errors, cluster, beta)
                amount += (products.with_residual[cluster] + products.with_own[cluster] * value) * (value - fitted)
                amount += products.with_draw[cluster] * value
            loading = positive_root(sign * amount) * choose(signs[cell], like(beta, 1.0), like(beta, -1.0))
            scatter(design, cell, loading, out)
            own += loading
        store(out, design.size + worker, own)
