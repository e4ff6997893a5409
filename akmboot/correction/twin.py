"""The local twin: a second value of each draw's forms that has much of their noise, and whose mean is known.

In the twin a firm's effect is t, its own movers' mean error, and a worker's is what that leaves of their mean error.
Subtracting the twin's forms and adding back their mean changes no expectation. It removes most of a small group's
simulation error. The whole sample's comes from far-reaching errors, which the twin lacks, so only groups get one.

The twin's forms are not centred, since the mean of the centring has no closed form. They count 1 − H times, for H the
Herfindahl index of the group's firms or workers, which is the best weight if those are alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akmboot.covariance.terms import Terms
from akmboot.kernels.jit import Floats, inline, kernel
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import in_shares, segment_totals
from akmboot.moments.forms import Forms, Runs
from akmboot.moments.relations import Grouped
from akmboot.solver.design import CellDesign, cells_of
from akmboot.solver.local import LocalFit, LocalProducts
from akmboot.solver.regression import Regression
from akmboot.spec.decomposition import VARIABLES
from akmboot.spec.tables import MomentTable

_ROUNDING = 1e-9


class TwinForms(NamedTuple):
    """Holds the twin of one relation of the worker and the firm effect."""

    table: int
    """Its place among the tables that have forms."""
    pairs: slice
    """Its places among that table's."""
    forms: Forms
    mean: Floats
    """By group and pair."""


class Twin(NamedTuple):
    local: LocalFit
    relations: list[TwinForms]

    def subtract(self, stretch: Block, sign: float, by_table: Sequence[Floats]) -> None:
        """Takes the twin's noise from one part's forms. The model's `stretch` of the block must hold the twin."""
        for table, pairs, forms, mean in self.relations:
            by_table[table][:, pairs] -= forms.moments(stretch, sign, centred=False)
            if sign > 0:
                by_table[table][:, pairs] += mean[:, :, None]


def _of_both_effects(table: MomentTable, grouped: Grouped) -> list[tuple[slice, Forms, int]]:
    """Returns the forms whose noisy variables are the two effects, with their pairs' places and the worker effect's."""
    found = []
    for forms, pairs in zip(grouped.forms, grouped.places, strict=True):
        count = len(forms.runs.variables)
        variables = [table.variables[min(pair.variables)] for pair in grouped.simulated[pairs][:count]]
        if count == 2 and all(VARIABLES[name] in variables for name in ("worker", "firm")):
            found.append((pairs, forms, variables.index(VARIABLES["worker"])))
    return found


def find_twin(regression: Regression, terms: Terms, tables: Sequence[tuple[int, MomentTable, Grouped]]) -> Twin | None:
    """Returns the twin of one model's tables by group, which come with their places. Its terms must be independent."""
    wanted = [
        (place, *own) for place, table, groups in tables if table.grouping for own in _of_both_effects(table, groups)
    ]
    if (
        not wanted
        or regression.further
        or regression.draws_controls
        or not (local := LocalFit.of(regression.design, 1))
    ):
        return None
    design, variance = regression.design, terms.variances()
    variance = segment_totals(terms.start, variance) if len(terms.start) else variance
    products, by_firm = local.products(variance), np.zeros(design.size)
    by_firm[design.codes[:, 0]] = products.own

    def twin_of(table: int, pairs: slice, forms: Forms, worker: int) -> TwinForms:
        sums, given = np.zeros((len(forms.scale), 4)), (design, variance, local.inverse, products, by_firm)

        def of_groups(first: int, end: int) -> None:
            _expect(forms.runs, worker, *given, first, end, np.zeros(design.size), sums)

        in_shares(of_groups, forms.runs.start)
        scale = forms.scale * np.where(sums[:, 3] > _ROUNDING, sums[:, 3], 0.0)
        return TwinForms(table, pairs, forms._replace(scale=scale), scale[:, None] * sums[:, [worker, 1 - worker, 2]])

    return Twin(local, [twin_of(*own) for own in wanted])


@kernel
def _expect(
    runs: Runs,
    of_worker: int,
    design: CellDesign,
    variance: Floats,
    inverse: Floats,
    products: LocalProducts,
    by_firm: Floats,
    first: int,
    end: int,
    held: Floats,
    out: Floats,
) -> None:
    """Gives these groups the weighted sums of E θ², E t² and E θt in the twin, and 1 − H.

    θ is m − x̄′t, for a worker whose mean error is m. A folded stayer has no m.
    """
    for group in range(first, end):
        whole, of_workers, of_firms, last, workers_weight = 0.0, 0.0, 0.0, -1, 0.0
        for run in range(runs.start[group], runs.start[group + 1]):
            weight, firm = np.float64(runs.weight[run]), runs.place[run, 1 - of_worker]
            worker, square, product = runs.place[run, of_worker] - design.size, by_firm[firm], -by_firm[firm]
            if worker < len(design.start) - 1:
                square, product = _of_worker(design, variance, inverse, products, worker, firm)
                workers_weight *= worker == last
                of_workers += weight * (2.0 * workers_weight + weight)
                last, workers_weight = worker, workers_weight + weight
            out[group, 0] += weight * square
            out[group, 1] += weight * by_firm[firm]
            out[group, 2] += weight * product
            whole += weight
            of_firms += weight * (2.0 * held[firm] + weight)
            held[firm] += weight
        for run in range(runs.start[group], runs.start[group + 1]):
            held[runs.place[run, 1 - of_worker]] = 0.0
        out[group, 3] = 1.0 - max(of_workers, of_firms) / whole**2 if whole > 0.0 else 0.0


@inline
def _of_worker(
    design: CellDesign, variance: Floats, inverse: Floats, products: LocalProducts, worker: int, firm: int
) -> tuple[float, float]:
    """Returns E θ², and E θt at one of the worker's firms."""
    whole, summed = 0.0, 0.0
    for cell in cells_of(design, worker):
        whole += design.weight[cell]
        summed += variance[cell]
    square, with_own, with_mean = summed / whole**2, 0.0, 0.0
    for cell in cells_of(design, worker):
        share = design.weight[cell] / whole
        with_score = (variance[cell] - share * summed) / whole  # The covariance of m with the cell's part of Z′v.
        square += share * products.with_mean[cell] - 2.0 * with_score * products.overlap[cell]
        if design.codes[cell, 0] == firm:
            with_own, with_mean = with_own + with_score * inverse[firm], products.with_mean[cell]
    return square, with_own - with_mean
