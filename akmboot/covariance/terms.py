"""V̂ as Σ b₊b₊′ − Σ b₋b₋′: all that later stages know of the errors."""

from dataclasses import dataclass

import numpy as np

from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.segments import by_segments

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Factors:
    """V̂_cc = scale × ½ (left right′ + right left′) in each cluster, for errors that are not scaled by √weight."""

    left: Floats
    right: Floats
    scale: float = 1.0
    left_centre: float = 0.0
    """It is yet to be subtracted from `left`."""


@dataclass(frozen=True)
class Terms:
    """X is constant within a cell, so a term enters X′V̂X only through its weighted sum over each cell's rows."""

    term: Ints
    """For each cell, the first cell of its term. The cells of one term take the same random sign."""
    plus: Floats
    minus: Floats


def signed_terms(factors: Factors, row_start: Ints, weight: Floats, cluster: Ints) -> Terms:
    """`cluster` is by cell, with −1 where each of the cell's rows is a cluster of its own.

    With A and B the sums of the two factors by cell, b± = ½ √(‖A‖‖B‖) (A/‖A‖ ± B/‖B‖): AZ Proposition 6, whose
    printed ratio is upside down. Rows of one cell that are clusters of their own merge into one term.
    """
    n_cells, n_clusters = len(cluster), int(cluster.max()) + 1
    terms, whole = Terms(np.empty(n_cells, np.int32), np.empty(n_cells), np.empty(n_cells)), np.empty(n_cells)
    by_row = factors.left, factors.left_centre, factors.right, weight, row_start
    by_cell = cluster, whole, terms.plus, terms.minus
    by_segments(lambda low, high: _sum_cells(*by_row, low, high, *by_cell), row_start)
    _balance(*by_cell, terms.term, np.full(n_clusters, -1, np.int32), np.zeros((n_clusters, 2)))
    for part in (terms.plus, terms.minus):
        part *= np.sqrt(factors.scale)
    return terms


@kernel
def _sum_cells(
    left: Floats,
    centre: float,
    right: Floats,
    weight: Floats,
    row_start: Ints,
    low: int,
    high: int,
    cluster: Ints,
    whole: Floats,
    plus: Floats,
    minus: Floats,
) -> None:
    """Finishes the cells whose rows are clusters of their own, and leaves A and B in the others."""
    for cell in range(low, high):
        a, b, variance, held = 0.0, 0.0, 0.0, 0.0
        for row in range(np.uint32(row_start[cell]), np.uint32(row_start[cell + 1])):
            a += weight[row] * (left[row] - centre)
            b += weight[row] * right[row]
            variance += weight[row] ** 2 * (left[row] - centre) * right[row]
            held += weight[row]
        if cluster[cell] < 0:
            a, b = np.sqrt(max(variance, 0.0)), np.sqrt(max(-variance, 0.0))
        whole[cell], plus[cell], minus[cell] = held, a, b


@kernel
def _balance(cluster: Ints, whole: Floats, plus: Floats, minus: Floats, term: Ints, first: Ints, norms: Floats) -> None:
    for cell in range(len(cluster)):
        c, term[cell] = cluster[cell], cell
        if c >= 0:
            term[cell] = first[c] = cell if first[c] < 0 else first[c]
            norms[c, 0] += plus[cell] ** 2 / whole[cell]
            norms[c, 1] += minus[cell] ** 2 / whole[cell]
    for cell in range(len(cluster)):
        c = cluster[cell]
        if c >= 0:
            if norms[c, 0] > 0.0 and norms[c, 1] > 0.0:
                balance = np.sqrt(np.sqrt(norms[c, 1]) / np.sqrt(norms[c, 0]))
                a, b = 0.5 * plus[cell] * balance, 0.5 * minus[cell] / balance
                # In a cluster of one cell, a and b are of one size, and one of the two terms is only rounding.
                least = _ROUNDING * abs(a)
                plus[cell], minus[cell] = (a + b) * (abs(a + b) > least), (a - b) * (abs(a - b) > least)
            else:
                plus[cell], minus[cell] = 0.0, 0.0
