"""A cheap lower bound on the whole sample's sampling variances, beside which the simulation error must be small."""

from collections.abc import Sequence

import numpy as np

from akmboot.correction.draws import Drawn
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block, load, store, wide
from akmboot.moments.layout import BlockLayout
from akmboot.moments.relations import Grouped
from akmboot.runtime.threads import for_each
from akmboot.solver.cg import dot
from akmboot.solver.design import CellDesign, cells_of
from akmboot.solver.regression import Coefficients, fitted_cell


def sampling_variances(
    drawn: Sequence[Drawn], layout: BlockLayout, tables: Sequence[Grouped | None], is_single: Flags
) -> list[Floats]:
    """Returns about the least that the sampling variance of each table's simulated pairs can be.

    That is half of 4 β̂′A S⁻X′V̂XS⁻ Aβ̂, which counts the square of the noise in β̂ twice. It takes one solve for each
    pair, and leaves out the folded stayers' own errors. The `tables` are the layout's, with None for one by group.
    """
    wanted = [(place, pair) for place, table in enumerate(tables) if table for pair in table.simulated]
    variances = list[float]()
    for first in range(0, len(wanted), LANES):
        block, coefficients = layout.empty(drawn[0].accuracy.dtype)
        block.fill(0)
        chosen = wanted[first : first + LANES]
        for place, (table, (of_table, stretch)) in enumerate(zip(tables, layout.tables_in(block), strict=True)):
            is_own = np.array([own == place for own, _ in chosen])
            if table and is_own.any():
                weights = lanes.as_block(table.first_order([pair for _, pair in chosen]).T * is_own)
                for forms in of_table:
                    own_weights, weights = np.split(weights, [forms.runs.fitted.shape[1] * len(forms.runs.variables)])
                    forms.add_gradient(own_weights, stretch)
        layout.fold_entries(block)
        for model, scores in zip(drawn, coefficients, strict=True):
            model.regression.solve(scores, model.accuracy.rough().tolerance)
        variances += list(_variances(drawn, coefficients, is_single)[: len(chosen)] / 2)
    ends = np.cumsum([len(table.simulated) if table else 0 for table in tables])
    return np.split(np.array(variances), ends[:-1])


def _variances(drawn: Sequence[Drawn], coefficients: Sequence[Coefficients], is_single: Flags) -> Floats:
    """Returns β′X′V̂Xβ by lane. A term with several loadings has a row of `held`, in which they are added up."""
    n_held = len(is_single) - int(np.count_nonzero(is_single))
    row = np.cumsum(~is_single, dtype=np.int32) - np.int32(1) if n_held else np.empty(0, np.int32)

    def of_part(part: str) -> Floats:
        held, squares = lanes.zeros(n_held, coefficients[0].dtype), lanes.zeros(1)
        for (regression, terms, *_), beta in zip(drawn, coefficients, strict=True):
            loadings = terms.term, getattr(terms, part), terms.start
            _add_squares(regression.design, beta, *loadings, is_single, row, held, squares)
        return np.asarray(squares[0] + dot(held, held))

    return np.asarray(np.subtract(*for_each(of_part, ("plus", "minus"))))


@kernel
def _add_squares(
    design: CellDesign,
    beta: Coefficients,
    term: Ints,
    loading: Floats,
    start: Ints,
    is_single: Flags,
    row: Ints,
    held: Block,
    out: Block,
) -> None:
    squares = wide(0.0)
    for worker in range(len(design.start) - 1):
        for cell in cells_of(design, worker):
            fitted = wide(fitted_cell(design, worker, cell, beta))
            for place in (
                range(start[cell], start[cell + 1]) if len(start) else range(np.int32(cell), np.int32(cell + 1))
            ):
                value = loading[place] * fitted
                if is_single[term[place]]:
                    squares += value * value
                else:
                    store(held, row[term[place]], load(held, row[term[place]]) + value)
    store(out, 0, load(out, 0) + squares)
