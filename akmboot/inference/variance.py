"""The sampling variance of leave-out quadratic forms y′Cy.

For errors v with coefficients β = S⁻X′v, Cv = X S⁻(Aβ + ½ X′Dv) − ½ D(v − Xβ) − ½ Dv: one more solve for each form.
tr(CΩCΩ) is the mean of (Cv)′Ω(Cv) over draws of v from Ω.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from akmboot.execution.runtime import Runtime, add_arrays
from akmboot.inference.algebra import Form, Stacked, UnitValues, same_in_every_lane, solve, sum_up, unit_value
from akmboot.inference.units import Units
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, kernel
from akmboot.kernels.lanes import LANES, Block, like, load, store, wide
from akmboot.model.cg import Accuracy
from akmboot.model.columns import Columns, Draws, Source, Stream
from akmboot.model.design import Design
from akmboot.model.fit import Model

_NOT_KEPT = np.empty(0)


class Quadratic(NamedTuple):
    form: Form
    sensitivity: Floats
    """x′S⁻AS⁻x by cell."""


@dataclass(frozen=True)
class Setting:
    """What the variances of all forms share."""

    model: Model
    units: Units
    variance: Floats
    """Ω: of each unit's mean error. Split-sample estimates can be negative."""
    draws: Draws

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """D over the sensitivity, and what turns Cv, as it is computed here, into its part of (Cv)′Ω(Cv)."""
        return self.units.weight * self.units.inverse, self.units.weight**2 * self.variance

    def squares(
        self,
        quadratics: Sequence[Quadratic],
        values: tuple[Floats, Floats],
        columns: Columns,
        accuracy: Accuracy,
        keep: Floats = _NOT_KEPT,
    ) -> Iterator[float]:
        """(Cv)′Ω(Cv) summed over the lanes, for each form. `values` are the loadings of v and of its centred twin."""
        model, start, weight, (inverse, cost) = self.model, self.units.start, self.units.weight, self._factors
        plain, centered = (UnitValues(start, each, columns) for each in values)
        beta = solve(
            model, sum_up(model, UnitValues(start, weight * values[0], columns), accuracy.dtype), accuracy.tolerance
        )
        half = UnitValues(start, 0.5 * weight * inverse * values[1], columns)
        for form, sensitivity in quadratics:
            rhs, sums = sum_up(model, half, accuracy.dtype, sensitivity), lanes.empty(1)
            form.add_product(model, beta, rhs)
            z = solve(model, rhs, accuracy.tolerance)
            _weigh(model.design, plain, centered, inverse, cost, sensitivity, beta, z, keep, sums)
            del rhs, z
            yield float(sums.sum())

    def gradient(self, quadratic: Quadratic) -> Floats:
        """Cy by unit, over the root of the unit's weight."""
        units, out = self.units, np.empty(len(self.units.weight))
        next(
            self.squares([quadratic], (units.outcome, units.centered), same_in_every_lane(len(out)), self.for_data, out)
        )
        return out

    @property
    def for_data(self) -> Accuracy:
        return Accuracy(np.float64, min(self.draws.accuracy(self.model.system).tolerance, 1e-6))


@dataclass(frozen=True)
class _Trace:
    setting: Setting
    quadratics: list[Quadratic]
    source: Source

    @cached_property
    def _parts(self) -> list[tuple[float, Floats]]:
        parts = ((sign, np.sqrt(np.maximum(sign * self.setting.variance, 0.0))) for sign in (1.0, -1.0))
        return [(sign, loading) for sign, loading in parts if loading.any()]

    def __call__(self, index: int) -> tuple[Floats]:
        setting, columns, out = self.setting, self.source.block(index), np.zeros(len(self.quadratics))
        accuracy = setting.draws.accuracy(setting.model.system)
        for sign, loading in self._parts:
            out += sign * np.array(list(setting.squares(self.quadratics, (loading, loading), columns, accuracy)))
        return (out,)


def sampling_variances(setting: Setting, quadratics: list[Quadratic], runtime: Runtime) -> Floats:
    """4 (Cy)′Ω(Cy) − 2 tr(CΩCΩ), and at least 2 tr(CΩCΩ), which it would be with no true effects at all."""
    units = setting.units
    source = setting.draws.source(len(units.weight), Stream.TRACES)
    (trace,) = runtime.total(
        "variance_traces", _Trace(setting, quadratics, source.uncounted()), source.n_blocks, add_arrays
    )
    trace /= source.draws or 1
    data = (units.outcome, units.centered), same_in_every_lane(len(units.weight)), setting.for_data
    squares = np.array(list(setting.squares(quadratics, *data))) / LANES
    return np.asarray(2 * trace + 4 * np.maximum(squares - trace, 0.0))


@kernel
def _weigh(
    design: Design,
    plain: UnitValues,
    centered: UnitValues,
    inverse: Floats,
    cost: Floats,
    sensitivity: Floats,
    beta: Stacked,
    z: Stacked,
    keep: Floats,
    sums: Block,
) -> None:
    """Also keeps the first lane of Cv, if `keep` has room."""
    amount = wide(0.0)
    for worker in range(len(design.start) - 1):
        for cell in range(design.start[worker], design.start[worker + 1]):
            firm = design.codes[cell, 0]
            fitted, through = (
                load(beta.worker, worker) + load(beta.firm, firm),
                load(z.worker, worker) + load(z.firm, firm),
            )
            part = like(z.firm, 0.0)
            for unit in range(plain.start[cell], plain.start[cell + 1]):
                both = unit_value(plain, unit, z.firm) - fitted + unit_value(centered, unit, z.firm)
                value = through - (0.5 * sensitivity[cell] * inverse[unit]) * both
                part += (cost[unit] * value) * value
                if len(keep):
                    store(sums, 0, value)
                    keep[unit] = sums[0, 0]
            amount += part
    store(sums, 0, amount)
