"""B's diagonal: how much each cell's error variance adds to the bias of a moment (KSS Algorithm 3).

With A = A₁′A₂, a cell's entry of B = X S⁻ A S⁻ X′ is the mean over columns r of (x′S⁻A₁′r)(x′S⁻A₂′r). The bootstrap
never needs it. The standard errors do.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels.jit import Floats
from akmboot.moments.forms import Forms, pairs_of
from akmboot.runtime.buffers import allocate
from akmboot.runtime.work import Work, add_arrays
from akmboot.solver.cg import Accuracy
from akmboot.solver.regression import Regression
from akmboot.solver.signs import Draws, SignSource, Stream


@dataclass(frozen=True)
class _Project:
    regression: Regression
    forms: Forms
    source: SignSource
    accuracy: Accuracy

    def __call__(self, index: int) -> tuple[NDArray[Any]]:
        regression, variables, (dtype, tolerance) = self.regression, self.forms.runs.variables, self.accuracy
        signs = self.source.block(index)
        pairs = pairs_of([regression.solve(self.forms.transposed(i, signs, dtype), tolerance) for i in variables])
        out = allocate((len(pairs), regression.design.n_cells), dtype)
        for pair, products in zip(pairs, out, strict=True):
            regression.fitted_products(*pair, products)
        return (out,)


def own_sensitivities(regression: Regression, forms: Forms, draws: Draws, work: Work) -> Floats:
    """Returns x′S⁻AS⁻x for each of the whole sample's forms, by pair and cell."""
    source = draws.source(len(forms.runs.weight), Stream.SENSITIVITIES)
    task = _Project(regression, forms, source.uncounted(), draws.rough(regression.system))
    (sums,) = work.total("sensitivities", task, source.n_blocks, add_arrays)
    return np.asarray(np.asarray(sums, np.float64) * (forms.scale[0] / (source.draws or 1)))
