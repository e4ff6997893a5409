"""Regressing the errors' terms on X, a block of columns at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import segment_totals
from akmboot.model.cg import Accuracy
from akmboot.model.columns import Columns
from akmboot.model.design import Design, ErrorBlock, score, worker_effects
from akmboot.model.fit import Model


@dataclass(frozen=True)
class Effects:
    """A block of estimates from pure noise."""

    coefficients: Block
    """ψ, and under `joint` then γ."""
    worker: Block
    """θ of each simulated worker; then, for each firm, the part of θ that its folded stayers share: −ψ."""
    design: Design
    errors: ErrorBlock | None
    _tables: dict[tuple[Any, ...], tuple[Any, Block]] = field(default_factory=dict)

    @cached_property
    def every_worker(self) -> Block:
        """θ with the folded stayers' own errors, for a `Noise` that draws them."""
        assert self.errors is not None
        return worker_effects(self.design, self.errors, self.coefficients)

    def table(self, make: Callable[["Effects"], Block]) -> Block:
        """Returns make(self), which is computed once for all the groupings that share the map `make`.

        Copies of a map that went to a Dask worker still share its arrays, so it is known by where they lie in memory.
        """
        parts = (part.__array_interface__ if isinstance(part, np.ndarray) else part for part in vars(make).values())
        if (key := (type(make), *map(repr, parts))) not in self._tables:
            self._tables[key] = make, make(self)  # Held, so that no other array can take the place of its own.
        return self._tables[key][1]


@dataclass(frozen=True)
class Noise:
    """Stayers whose errors move only their own θ are *folded*: left out of the draws, and done in closed form."""

    model: Model
    design: Design
    """Of the simulated workers, who come first."""
    unit: Ints
    parts: tuple[tuple[float, Floats], ...]
    """The sign and the loadings of V₊ and of V₋, unless it is zero."""
    own_variance: Floats
    """For each folded stayer, the variance of θ that comes from their own errors."""

    @classmethod
    def of(cls, model: Model, terms: Terms, every_worker: bool) -> "Noise":
        """Moments that mix workers need signs for `every_worker`. That changes no other moment's draws."""
        whole, end = model.design, model.active.n_cells
        alone = np.array_equal(terms.unit[end:], np.arange(end, whole.n_cells))
        design = model.active if alone else whole
        end, start = design.n_cells, whole.start[design.n_workers :]
        variance = segment_totals(start, terms.plus**2 - terms.minus**2) / segment_totals(start, whole.weight) ** 2
        end = whole.n_cells if every_worker else end
        parts = ((1.0, terms.plus[:end]), (-1.0, terms.minus[:end]))[: 1 + bool(terms.minus[:end].any())]
        return cls(model, design, terms.unit[:end], parts, variance)

    @classmethod
    def unfolded(cls, model: Model, unit: Ints) -> "Noise":
        """With every worker simulated, for callers who bring their own loadings."""
        return cls(model, model.design, unit, (), np.empty(0))

    def regress(self, loading: Floats, columns: Columns, accuracy: Accuracy) -> Effects:
        n_firms = self.model.n_firms
        errors = ErrorBlock(loading, self.unit, columns)
        coefficients = self.model.system.solve(score(self.design, errors, accuracy.dtype), accuracy.tolerance)
        worker = worker_effects(self.design, errors, coefficients, spare_rows=n_firms)
        np.negative(coefficients[:n_firms], out=worker[-n_firms:])
        return Effects(coefficients, worker, self.model.design, errors)
