"""One block of the bootstrap: errors from V̂, regressed on each model's X, and the quadratic forms of the result."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from akmboot.correction.leverage_noise import LeverageNoise
from akmboot.correction.pairing import PairedSigns
from akmboot.correction.trace import sum_lanes
from akmboot.correction.twin import Twin
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats
from akmboot.moments.forms import apply_entries
from akmboot.moments.layout import BlockLayout
from akmboot.runtime.work import add_arrays
from akmboot.solver.cg import Accuracy
from akmboot.solver.design import ErrorBlock
from akmboot.solver.regression import Regression
from akmboot.solver.signs import SignSource


class Drawn(NamedTuple):
    """Holds what one model needs for a draw."""

    regression: Regression
    """That of the workers who are drawn."""
    terms: Terms
    accuracy: Accuracy
    twin: Twin | None = None


class Part(NamedTuple):
    """Holds one table's results for V₊ or V₋ of a block."""

    forms: Floats
    """By group, pair and lane."""
    plain_variance: Floats
    """By group and pair, the variance over the lanes before any twin was subtracted."""


TableSums = tuple[Floats, Floats, Floats]
"""The two `Sums`, and the sum of the parts' `plain_variance`."""


@dataclass(frozen=True)
class RegressNoise:
    """V₊ and V₋ of a block are separate parts, which spread more evenly over the threads than whole blocks."""

    models: list[Drawn]
    sources: Sequence[SignSource | PairedSigns | LeverageNoise]
    """The columns of V₊, and of V₋ unless it is zero."""
    layout: BlockLayout

    def __call__(self, index: int) -> list[Part]:
        number, part = divmod(index, len(self.sources))
        signs, sign = self.sources[part].block(number), (1.0, -1.0)[part]
        (block, coefficients), local = self.layout.empty(self.models[0].accuracy.dtype), []
        for (regression, terms, accuracy, twin), out in zip(self.models, coefficients, strict=True):
            regression.score_eliminated(
                ErrorBlock((terms.plus, terms.minus)[part], signs, terms.term, terms.start), out
            )
            local.append(twin.local.solve(out) if twin else None)
            regression.solve_eliminated(out, accuracy.tolerance)
        by_table = []
        for table, stretch in self.layout.tables_in(block):
            by_relation = [forms.moments(stretch, sign) for forms in table]
            by_table.append(np.hstack(by_relation) if len(by_relation) > 1 else by_relation[0])
        parts = [Part(forms, forms.var(axis=2, ddof=1)) for forms in by_table]
        for model, (first, end), effects in zip(self.models, self.layout.coefficients, local, strict=True):
            if model.twin and effects is not None:
                model.regression.exchange(block[first:end], effects)
                entries = model.twin.relations[0].forms.entries
                model.twin.subtract(apply_entries(entries, block[first : first + sum(entries.shape)]), sign, by_table)
        return parts


def add_block(totals: list[TableSums] | None, *parts: list[Part]) -> list[TableSums]:
    summed = ([reduce(operator.iadd, own) for own in zip(*table, strict=True)] for table in zip(*parts, strict=True))
    block = [(*sum_lanes(forms), plain_variance) for forms, plain_variance in summed]
    return block if totals is None else list(map(add_arrays, totals, block))
