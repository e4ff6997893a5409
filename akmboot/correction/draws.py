"""One block of the bootstrap: errors from V̂, regressed on each model's X, and the quadratic forms of the result."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from akmboot.correction.leverage_noise import LeverageNoise
from akmboot.correction.trace import Sums, sum_lanes
from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats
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


@dataclass(frozen=True)
class RegressNoise:
    """V₊ and V₋ of a block are separate parts, which spread more evenly over the threads than whole blocks."""

    models: list[Drawn]
    sources: Sequence[SignSource | LeverageNoise]
    """The columns of V₊, and of V₋ unless it is zero. Random columns serve both."""
    layout: BlockLayout

    def __call__(self, index: int) -> list[Floats]:
        """Returns each table's forms by group, pair and lane."""
        number, part = divmod(index, len(self.sources))
        signs, sign = self.sources[part].block(number), (1.0, -1.0)[part]
        block, coefficients = self.layout.empty(self.models[0].accuracy.dtype)
        for (regression, terms, accuracy), out in zip(self.models, coefficients, strict=True):
            errors = ErrorBlock((terms.plus, terms.minus)[part], signs, terms.term, terms.start)
            regression.regress(errors, accuracy, out)
        by_table = []
        for table, stretch in self.layout.tables_in(block):
            by_relation = [forms.moments(stretch, sign) for forms in table]
            by_table.append(np.hstack(by_relation) if len(by_relation) > 1 else by_relation[0])
        return by_table


def add_block(totals: list[Sums] | None, *parts: list[Floats]) -> list[Sums]:
    block = [sum_lanes(reduce(operator.iadd, own)) for own in zip(*parts, strict=True)]
    return block if totals is None else list(map(add_arrays, totals, block))
