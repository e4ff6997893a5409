"""V̂ as Σ b₊b₊′ − Σ b₋b₋′: all that later stages know of the errors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.segments import elementwise, spread, sum_by
from akmboot.runtime.parts import Store
from akmboot.runtime.threads import map_in_order

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Factors:
    """V̂_cc = scale × ½ (left right′ + right left′) in each cluster, for errors that are not scaled by √weight."""

    left: Sequence[Floats]
    right: Sequence[Floats]
    """Both are by shard and row."""
    scale: float = 1.0


@dataclass(frozen=True)
class Terms:
    """X is constant within a cell, so a term enters X′V̂X only through its weighted sum over each cell's rows."""

    term: Ints
    """For each loading, its term, most often numbered by its first loading. A term's loadings take one random sign."""
    plus: Floats
    minus: Floats
    start: Ints = field(default_factory=lambda: np.empty(0, np.int32))
    """Where each cell's loadings start. It is empty if each cell has one, as it does in a model on its own."""

    @property
    def n_terms(self) -> int:
        """A number above those of all of its terms."""
        return max(len(self.term), int(self.term.max(initial=-1)) + 1)

    def variances(self) -> Floats:
        """Returns that of each loading's error."""
        return elementwise(lambda plus, minus: plus**2 - minus**2, self.plus, self.minus)

    def errors_in(self, by_cell: Floats, n_terms: int) -> tuple[Floats, Floats]:
        """Returns the error that each term of V₊, and of V₋, causes in a sum of the cells with these weights."""
        by_loading = spread(by_cell, self.start) if len(self.start) else by_cell
        return sum_by(self.term, self.plus * by_loading, n_terms), sum_by(self.term, self.minus * by_loading, n_terms)

    def first_cells(self, count: int) -> "Terms":
        end = self.start[count] if len(self.start) else count
        return Terms(self.term[:end], self.plus[:end], self.minus[:end], self.start[: count + 1])


def balanced(cluster: Ints, first: int, whole: Floats, plus: Floats, minus: Floats) -> Terms:
    """Returns the terms of the cells from `first` on, from their weights and the sums A and B that it overwrites."""
    used, term = cluster[cluster >= 0], np.empty(len(cluster), np.int32)
    low, count = (int(used.min()), int(np.ptp(used)) + 1) if len(used) else (0, 0)
    _balance(cluster, low, first, whole, plus, minus, term, np.full(count, -1, np.int32), np.zeros((count, 2)))
    return Terms(term, plus, minus)


def signed_terms(
    factors: Factors,
    shards: Sequence[tuple[slice, Ints, Floats]],
    cluster: Ints,
    store: Store,
    *,
    within_shards: bool,
) -> Terms:
    """`cluster` is by cell, with −1 where each of the cell's rows is a cluster of its own. `shards` has for each its
    places among the cells, where those cells' rows start, and the rows' weights. Clusters that lie `within_shards`
    are numbered in the cells' order.

    With A and B the sums of the two factors by cell, b± = ½ √(‖A‖‖B‖) (A/‖A‖ ± B/‖B‖): AZ Proposition 6, whose
    printed ratio is upside down. Rows of one cell that are clusters of their own merge into one term.
    """

    def of_shard(index: int) -> tuple[slice, list[NDArray[Any]]]:
        """Returns the cells' terms; or their weights and sums, if the clusters reach beyond the shard."""
        (own, row_start, weight), left = shards[index], factors.left[index]
        right = left if factors.right is factors.left else factors.right[index]
        sums = [np.empty(len(row_start) - 1) for _ in range(3)]
        _sum_cells(left, right, weight, row_start, cluster[own], *sums)
        return own, list(vars(balanced(cluster[own], own.start, *sums)).values())[:3] if within_shards else sums

    joined: list[Any] = [np.empty(len(cluster), kind) for kind in (np.int32 if within_shards else float, float, float)]
    for own, parts in map_in_order(of_shard, range(len(shards)), on=store.workers):
        for whole, part in zip(joined, parts, strict=True):
            whole[own] = part
    terms = Terms(*joined) if within_shards else balanced(cluster, 0, *joined)
    for part in (terms.plus, terms.minus) if factors.scale != 1 else ():
        part *= np.sqrt(factors.scale)
    return terms


@kernel
def _sum_cells(
    left: Floats,
    right: Floats,
    weight: Floats,
    row_start: Ints,
    cluster: Ints,
    whole: Floats,
    plus: Floats,
    minus: Floats,
) -> None:
    """Finishes the cells whose rows are clusters of their own, and leaves A and B in the others."""
    for cell in range(len(cluster)):
        a, b, variance, held = 0.0, 0.0, 0.0, 0.0
        for row in range(np.uint32(row_start[cell]), np.uint32(row_start[cell + 1])):
            a += weight[row] * left[row]
            b += weight[row] * right[row]
            variance += weight[row] ** 2 * left[row] * right[row]
            held += weight[row]
        if cluster[cell] < 0:
            a, b = np.sqrt(max(variance, 0.0)), np.sqrt(max(-variance, 0.0))
        whole[cell], plus[cell], minus[cell] = held, a, b


@kernel
def _balance(
    cluster: Ints,
    low: int,
    before: int,
    whole: Floats,
    plus: Floats,
    minus: Floats,
    term: Ints,
    first: Ints,
    norms: Floats,
) -> None:
    """Takes the cells from `before` on, whose smallest cluster is `low`."""
    for cell in range(len(cluster)):
        c, term[cell] = cluster[cell] - low, before + cell
        if c >= 0:
            term[cell] = first[c] = before + cell if first[c] < 0 else first[c]
            norms[c, 0] += plus[cell] ** 2 / whole[cell]
            norms[c, 1] += minus[cell] ** 2 / whole[cell]
    for cell in range(len(cluster)):
        c = cluster[cell] - low
        if c >= 0:
            if norms[c, 0] > 0.0 and norms[c, 1] > 0.0:
                balance = np.sqrt(np.sqrt(norms[c, 1]) / np.sqrt(norms[c, 0]))
                a, b = 0.5 * plus[cell] * balance, 0.5 * minus[cell] / balance
                # In a cluster of one cell, a and b are of one size, and one of the two terms is only rounding.
                least = _ROUNDING * abs(a)
                plus[cell], minus[cell] = (a + b) * (abs(a + b) > least), (a - b) * (abs(a - b) > least)
            else:
                plus[cell], minus[cell] = 0.0, 0.0
