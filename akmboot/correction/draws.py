"""One block of the bootstrap: errors from V̂, regressed on each model's X, and the quadratic forms of the result."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from akmboot.correction.leverage_noise import LeverageNoise
from akmboot.correction.trace import Sums, sum_lanes
from akmboot.covariance.terms import Terms
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats
from akmboot.kernels.lanes import Block
from akmboot.moments.forms import Forms, apply_entries
from akmboot.runtime.work import add_arrays
from akmboot.solver.cg import Accuracy
from akmboot.solver.design import ErrorBlock
from akmboot.solver.regression import Regression
from akmboot.solver.signs import SignSource


def _moments(tables: list[list[Forms]], block: Block, sign: float) -> list[Floats]:
    """Fills in the block's entries, and returns each table's forms by group, pair and lane."""
    if tables:
        apply_entries(tables[0][0].entries, block)
    by_relation = ([forms.moments(block, sign) for forms in table] for table in tables)
    return [np.hstack(own) if len(own) > 1 else own[0] for own in by_relation]


def _n_entries(tables: list[list[Forms]]) -> int:
    return int(tables[0][0].entries.shape[0]) if tables else 0


@dataclass(frozen=True)
class Drawn:
    """Holds one model's part of a block: its coefficients, and then the entries that its own tables look up."""

    regression: Regression
    """That of the workers who are drawn."""
    terms: Terms
    accuracy: Accuracy
    tables: list[list[Forms]]

    @property
    def size(self) -> int:
        return self.regression.size + _n_entries(self.tables)


@dataclass(frozen=True)
class RegressNoise:
    """V₊ and V₋ of a block are separate parts, which spread more evenly over the threads than whole blocks."""

    models: list[Drawn]
    sources: Sequence[SignSource | LeverageNoise]
    """The columns of V₊, and of V₋ unless it is zero. Random columns serve both."""
    across: list[list[Forms]]
    """The tables that look up the coefficients of any of the models."""

    def __call__(self, index: int) -> list[Floats]:
        number, part = divmod(index, len(self.sources))
        signs, sign, found, first = self.sources[part].block(number), (1.0, -1.0)[part], [], 0
        size = sum(model.size for model in self.models) + _n_entries(self.across)
        block = lanes.empty(size, self.models[0].accuracy.dtype)
        for model in self.models:
            terms, own = model.terms, block[first : (first := first + model.size)]
            errors = ErrorBlock((terms.plus, terms.minus)[part], signs, terms.term, terms.start)
            found += _moments(model.tables, model.regression.regress(errors, model.accuracy, own), sign)
        return found + _moments(self.across, block, sign)


def add_block(totals: list[Sums] | None, *parts: list[Floats]) -> list[Sums]:
    block = [sum_lanes(reduce(operator.iadd, own)) for own in zip(*parts, strict=True)]
    return block if totals is None else list(map(add_arrays, totals, block))
