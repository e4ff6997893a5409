"""The sampling variance of every group's moments, from one set of draws.

For an outer draw v from Ω, T = 2 y′Cv and Q = v′Cv have the second moments 4 (Cy)′Ω(Cy) and 2 tr(CΩCΩ). Each is a
form in the coefficients of y and v, less a sum Σ Bᵢᵢ τᵢ: the bootstrap's kind of trace, which one inner draw estimates
for all groups at once. Two independent inner draws give two copies, whose product is free of their noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from akmboot.correction.groups import GroupSums
from akmboot.correction.noise import Effects
from akmboot.execution.runtime import Runtime, add_arrays
from akmboot.inference.algebra import Stacked, UnitValues, solve, sum_up, unit_value
from akmboot.inference.variance import Setting
from akmboot.kernels.jit import Floats, kernel
from akmboot.kernels.lanes import Block, Words, choose, like, load, positive_root, store
from akmboot.model.columns import RandomSigns, Stream
from akmboot.model.design import Design

LEAST_FIRMS, LEAST_MOVERS = 10, 20
"""Smaller groups get no interval. docs/inference.md has the coverage that was measured."""


class _Products(NamedTuple):
    """By unit, τ = (with_residual + with_own × v) × v's residual + with_draw × v."""

    with_residual: Floats
    with_own: Floats
    with_draw: Floats


@dataclass(frozen=True)
class _Perturb:
    setting: Setting
    fitted: tuple[Floats, Floats]
    groupings: list[GroupSums]

    @cached_property
    def _loadings(self) -> tuple[Floats, Floats, _Products, _Products]:
        units, root = self.setting.units, np.sqrt(self.setting.variance)
        factor, none = units.weight**2 * units.inverse, np.zeros(len(root))
        linear = _Products(factor * units.centered, none, factor * units.residual)
        return root, units.weight * root, linear, _Products(none, factor, none)

    def _forms(self, effects: Stacked) -> list[Floats]:
        block = Effects(effects.firm, effects.worker, self.setting.model.design, None)
        return [grouping.moments(block, 1.0) for grouping in self.groupings]

    def _trace(self, errors: UnitValues, beta: Stacked, products: _Products, signs: Words) -> list[Floats]:
        model, parts = self.setting.model, []
        for sign in (1.0, -1.0):
            _inner_draw(model.design, errors, beta, products, sign, signs, rhs := Stacked.zeros(model, beta.firm.dtype))
            parts.append(self._forms(solve(model, rhs, model.system.for_draws.tolerance)))
        return list(map(np.subtract, *parts))

    def _shifted(self, beta: Stacked, sign: float) -> Stacked:
        out = beta.copy()
        for part, fitted in zip(out, self.fitted, strict=True):
            part += (sign * fitted).astype(part.dtype)[:, None]
        return out

    def __call__(self, index: int) -> tuple[Floats, ...]:
        """For each grouping, the sums of T T′ and of Q Q′, by group, moment and moment."""
        model, start, seed = self.setting.model, self.setting.units.start, self.setting.draws.seed
        root, weighted, *products = self._loadings
        columns, (dtype, tolerance) = RandomSigns(len(root), 0, seed, Stream.OUTER).block(index), model.system.for_draws
        beta = solve(model, sum_up(model, UnitValues(start, weighted, columns), dtype), tolerance)
        above, below = (self._forms(self._shifted(beta, sign)) for sign in (1.0, -1.0))
        plugins = [(one - other) / 2 for one, other in zip(above, below, strict=True)], self._forms(beta)
        inner, sums = RandomSigns(model.design.n_cells, 0, seed, Stream.INNER), []
        for plugin, own in zip(plugins, products, strict=True):
            first, second = (
                map(
                    np.subtract,
                    plugin,
                    self._trace(UnitValues(start, root, columns), beta, own, inner.block(2 * index + copy).words),
                )
                for copy in range(2)
            )
            sums.append([one @ other.mT for one, other in zip(first, second, strict=True)])
        return tuple(np.stack(pair) for pair in zip(*sums, strict=True))


def group_products(
    setting: Setting, fitted: tuple[Floats, Floats], groupings: list[GroupSums], count: int, runtime: Runtime
) -> list[Floats]:
    """For each grouping, 4 (Cy)′Ω(Cy) and 2 tr(CΩCΩ) by group and pair of main moments. Ω must not be negative."""
    signs = RandomSigns(0, count, 0, Stream.OUTER)
    sums = runtime.total("group_variances", _Perturb(setting, fitted, groupings), signs.n_blocks, add_arrays)
    return [each / signs.draws for each in sums]


@kernel
def _inner_draw(
    design: Design, errors: UnitValues, beta: Stacked, products: _Products, sign: float, signs: Words, out: Stacked
) -> None:
    """X′ times a random sign for each cell, times the root of the part of its τ that has this `sign`."""
    precision: Block = beta.firm
    for worker in range(len(design.start) - 1):
        own = like(precision, 0.0)
        for cell in range(design.start[worker], design.start[worker + 1]):
            firm, amount = design.codes[cell, 0], like(precision, 0.0)
            fitted = load(beta.worker, worker) + load(beta.firm, firm)
            for unit in range(errors.start[cell], errors.start[cell + 1]):
                value = unit_value(errors, unit, precision)
                amount += (products.with_residual[unit] + products.with_own[unit] * value) * (value - fitted)
                amount += products.with_draw[unit] * value
            loading = positive_root(sign * amount) * choose(signs[cell], like(precision, 1.0), like(precision, -1.0))
            store(out.firm, firm, load(out.firm, firm) + loading)
            own += loading
        store(out.worker, worker, own)
