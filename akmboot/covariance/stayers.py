"""What the errors of one job share: the covariance c between two of its rows.

A stayer's rows are left out one by one, so V̂ misses c in every entry of that stayer's block. Movers' matches are left
out whole, and reveal it. With shares pᵢ of a match's weight and bars for means under them,
ĉ_m = ỹ̄ū − Σ pᵢ² ỹᵢ (eᵢ − ē) / (1 − pᵢ). ĉ is the mean of ĉ_m, in which a match of T rows has the weight T (T − 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from akmboot.covariance.terms import Factors, Terms
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.kernels.segments import count_up, owners, sort_by_key, sum_by, take
from akmboot.runtime.threads import map_in_order
from akmboot.sample.sample import Sample
from akmboot.solver.design import CellDesign
from akmboot.spec.clusters import Errors
from akmboot.spec.refusals import LIKE_MOVERS

LENGTHS = (2, 3, 4, 5, 6, 8, 11, 16, 31)
"""Where the classes of a match's number of rows start."""
LEAST_MATCHES = 20
"""With fewer, ĉ is mostly noise, and so is its standard error."""


class StayersRule(NamedTuple):
    """Says what one of the two rules makes of a run's results."""

    shares: bool
    """Whether it takes a stayer's errors to share ĉ, which is `like_movers`."""
    more: Any
    """How much more than V̂ it takes them to share. A pair's bias is then higher by this times its `per_shared`."""


@dataclass(frozen=True)
class Stayers:
    """Holds what movers' matches say of c. Its values are NaN where no such match has two rows."""

    shared: float
    """ĉ."""
    se: float
    """Its standard error, if the estimates of different workers are taken as independent."""
    within_variance: float
    """The part of its variance that comes from the differences between a match's rows."""
    by_length: Floats
    """For each class of LENGTHS: ĉ, its standard error, and the number of movers' matches."""

    like_movers: bool
    """Whether V̂ has ĉ in it."""

    def rule(self, like_movers: bool) -> StayersRule:
        return StayersRule(like_movers, (like_movers - self.like_movers) * self.shared if self.is_known else 0.0)

    @property
    def leaves_bounds(self) -> bool:
        """Whether stayers leave a bias of which the movers say nothing, or too little."""
        return not (self.is_reliable or self.like_movers)

    @property
    def is_known(self) -> bool:
        return not np.isnan(self.shared)

    @property
    def is_reliable(self) -> bool:
        return bool(self.by_length[:, 2].sum() >= LEAST_MATCHES)


def rules_that_count(stayers: Stayers | None) -> list[StayersRule]:
    """Returns the rule in use, which gives `se`, and then any other that an interval must span."""
    if stayers is None or not stayers.is_known:
        return [StayersRule(False, 0.0)]
    return [stayers.rule(True)] if stayers.like_movers else [stayers.rule(False), stayers.rule(True)]


def stayers_fall_back(sample: Sample, errors: Errors) -> bool:
    """Says whether matches are left out, and the sample has stayers, whose matches cannot be."""
    is_by_match = errors.kind.is_unbiased and sample.unit == "match"
    return is_by_match and sample.layout.n_movers < sample.cells.n_workers


def check_stayers(sample: Sample, errors: Errors) -> None:
    """Stops before the fit if `like_movers` cannot be applied to this sample."""
    if not errors.like_movers:
        return
    if sample.unit != "match":
        raise LIKE_MOVERS.error()
    cells, end = sample.cells, sample.cells.cell_start[sample.layout.n_movers]
    if stayers_fall_back(sample, errors) and cells.sizes[:end].sum() == np.count_nonzero(cells.opens_match[:end]):
        raise DataError(
            "errors.stayers: like_movers learns what a job's errors share from the movers' matches, and none of those "
            "has two rows.",
            "Use more periods, set sample.stayers: drop, or remove errors.stayers and take var_worker as a bound.",
        )


def weights_in_shared(sample: Sample) -> Floats:
    """Returns the weight of each mover's cell in ĉ. They add up to 1, and a match's cells share its weight by rows."""
    cells = sample.cells.of_workers(0, sample.layout.n_movers)
    pairs = cells.sizes * (take(sum_by(match := cells.match, cells.sizes, len(match)), match) - 1)
    return np.asarray(pairs / pairs.sum())


def estimate_stayers(sample: Sample, factors: Factors, residual: Sequence[Floats], like_movers: bool) -> Stayers:
    """Returns ĉ from ỹ and u, which are the two factors, and from e. All three are by shard and row."""

    def of_shard(index: int) -> tuple[Floats, Floats]:
        shard, by_class, within = sample.shards[index], np.zeros((len(LENGTHS) + 1, 6)), np.zeros(5)
        cells, by_row = shard.cells, (shard.weight, factors.left[index], factors.right[index], residual[index])
        workers, held = cells.cell_start[: shard.layout.n_movers + 1], np.zeros((len(by_class), 2))
        _add_matches(workers, cells.opens_match, cells.row_start, *by_row, np.array(LENGTHS), held, by_class, within)
        return by_class, within

    with_movers = range(int(np.searchsorted(sample.first_worker, sample.layout.n_movers)))
    by_class, within = map(sum, zip(*map_in_order(of_shard, with_movers, on=sample.frame.store.workers), strict=True))
    weight, amount, weight_squared, both, amount_squared, matches = np.asarray(by_class).T
    share, size, share_squared, product, size_squared = np.asarray(within)
    with np.errstate(all="ignore"):
        shared, variance = amount / weight, size / share
        se = np.sqrt(np.maximum(amount_squared - 2 * shared * both + shared**2 * weight_squared, 0.0)) / weight
        unexplained = (size_squared - 2 * variance * product + variance**2 * share_squared) / weight[-1] ** 2
    by_length = np.column_stack([shared, np.where(matches >= LEAST_MATCHES, se, np.nan), matches])
    return Stayers(
        float(shared[-1]), float(by_length[-1, 1]), float(np.maximum(unexplained, 0.0)), by_length[:-1], like_movers
    )


def add_shared(
    terms: Terms, design: CellDesign, n_movers: int, stayers: Stayers | None, n_terms: int, *, is_linked: bool = False
) -> Terms:
    """Returns the terms with ĉ added to every entry of each stayer's block of V̂, if the rule in use is `like_movers`.

    Any new terms are numbered from `n_terms`. It may overwrite the old ones, unless other models share them.
    """
    if stayers is None or not stayers.like_movers:
        return terms
    shared, first, start = stayers.shared, design.start[n_movers], design.start[n_movers:]
    n_stayers, weight = len(start) - 1, design.weight[first : design.n_cells]
    if len(weight) == n_stayers and not is_linked:  # A stayer is one cell, whose one term takes it in.
        variance = terms.plus[first:] ** 2 - terms.minus[first:] ** 2 + shared * weight**2
        terms.plus[first:], terms.minus[first:] = (np.sqrt(np.maximum(sign * variance, 0.0)) for sign in (1, -1))
        return terms
    # Each of a stayer's cells gets one more loading, and those make up one term.
    old_cell = owners(terms.start) if len(terms.start) else count_up(design.n_cells)
    order, new_start = sort_by_key(np.r_[old_cell, count_up(design.n_cells)[first:]], design.n_cells)
    term = np.r_[terms.term, owners(start - first) + np.int32(n_terms)]
    plus = np.r_[terms.plus, max(shared, 0.0) ** 0.5 * weight]
    minus = np.r_[terms.minus, max(-shared, 0.0) ** 0.5 * weight]
    return Terms(take(term, order), take(plus, order), take(minus, order), new_start)


@kernel
def _add_matches(
    workers: Ints,
    opens: Flags,
    row_start: Ints,
    weight: Floats,
    centered: Floats,
    left_out: Floats,
    residual: Floats,
    lengths: Ints,
    held: Floats,
    by_class: Floats,
    within: Floats,
) -> None:
    """Adds up the matches of the workers whose cells start there, by class of length and, last, for all lengths.

    With W a worker's sum of the matches' weights and A that of weight × ĉ_m, a class has the sums of W, A, W², WA and
    A², and its number of matches. `within` has the same five for weight × Σpᵢ² and weight × the second part of ĉ_m.
    """
    for worker in range(len(workers) - 1):
        cell = workers[worker]
        while cell < workers[worker + 1]:
            first, cell = row_start[cell], cell + 1
            while cell < workers[worker + 1] and not opens[cell]:
                cell += 1
            rows, length = range(np.uint32(first), np.uint32(row_start[cell])), row_start[cell] - first
            if length < 2:
                continue
            whole, y, u, e, squares, own = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            for row in rows:
                whole += weight[row]
                y += weight[row] * centered[row]
                u += weight[row] * left_out[row]
                e += weight[row] * residual[row]
            for row in rows:
                share = weight[row] / whole
                squares += share * share
                if share < 1.0:  # Rounding can give one row all the weight.
                    own += share * share * centered[row] * (residual[row] - e / whole) / (1.0 - share)
            pairs, place = length * (length - 1.0), 0
            while place + 1 < len(lengths) and lengths[place + 1] <= length:
                place += 1
            for kind in (place, len(lengths)):
                held[kind, 0] += pairs
                held[kind, 1] += pairs * (y * u / whole**2 - own)
                by_class[kind, 5] += 1.0
            a, b = pairs * squares, pairs * own
            for at, value in enumerate((a, b, a * a, a * b, b * b)):
                within[at] += value
        for kind in range(len(held)):
            a, b = held[kind, 0], held[kind, 1]
            if a > 0.0:
                for at, value in enumerate((a, b, a * a, a * b, b * b)):
                    by_class[kind, at] += value
                held[kind, 0], held[kind, 1] = 0.0, 0.0
