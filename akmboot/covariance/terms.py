"""V̂ as Σ b₊b₊′ − Σ b₋b₋′: all that later stages know of the errors."""

from dataclasses import dataclass

import numpy as np

from akmboot.kernels.jit import Floats, Ints, kernel

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Factors:
    """V̂_cc = scale × ½ (left right′ + right left′) in each cluster, for errors that are not scaled by √weight."""

    left: Floats
    right: Floats
    scale: float = 1.0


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
    terms = Terms(np.empty(n_cells, np.int32), np.empty(n_cells), np.empty(n_cells))
    first, norms = np.full(n_clusters, -1, np.int32), np.zeros((n_clusters, 2))
    _split(factors.left, factors.right, row_start, weight, cluster, first, norms, terms.term, terms.plus, terms.minus)
    for part in (terms.plus, terms.minus):
        part *= np.sqrt(factors.scale)
    return terms


@kernel
def _split(
    left: Floats,
    right: Floats,
    row_start: Ints,
    weight: Floats,
    cluster: Ints,
    first: Ints,
    norms: Floats,
    term: Ints,
    plus: Floats,
    minus: Floats,
) -> None:
    for cell in range(len(cluster)):
        a, b, variance, whole = 0.0, 0.0, 0.0, 0.0
        for row in range(row_start[cell], row_start[cell + 1]):
            a += weight[row] * left[row]
            b += weight[row] * right[row]
            variance += weight[row] ** 2 * left[row] * right[row]
            whole += weight[row]
        c = cluster[cell]
        if c < 0:
            term[cell], plus[cell], minus[cell] = cell, np.sqrt(max(variance, 0.0)), np.sqrt(max(-variance, 0.0))
        else:
            if first[c] < 0:
                first[c] = cell
            term[cell], plus[cell], minus[cell] = first[c], a, b
            norms[c, 0] += a * a / whole
            norms[c, 1] += b * b / whole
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
