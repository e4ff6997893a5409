"""Standard errors of regressions on effects that also allow for the draw of firms and workers.

The noise in wages alone gives a standard error for this sample's slope, which a column of pure chance has too. The
sandwich with a cluster for each firm or worker has that chance in it, and each cluster's own part of the noise. It
lacks the covariances between the clusters' noise, which are the noise's whole variance less those own parts.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from akmboot.columns.encode import Codes, combine, encode
from akmboot.inference.methods import Wanted
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import places_of, renumber, sum_by, take
from akmboot.moments.maps import LinearMap, Maps
from akmboot.moments.shard_sums import rows_of, weighted_rows
from akmboot.sample.groups import find_groups
from akmboot.spec.pairs import Pair
from akmboot.spec.variables import Variable

_DRAWS = 8
"""The own parts are a sum over many clusters, so few draws give them."""
_MOST_LEVERAGE = 0.9
LEAST_CLUSTERS = 10
"""With so many, the jackknife's normal interval covers 93% at best. With fewer, a slope gets no total error."""
TOO_FEW_CLUSTERS = f"it has under {LEAST_CLUSTERS} clusters. Name finer ones in its key cluster."


def jackknife_scale(leverage: Floats) -> Floats:
    """Returns what makes a cluster's residual about its leave-out one. Firms' sizes are too unequal to do without."""
    return np.asarray(1 / (1 - np.minimum(leverage, _MOST_LEVERAGE)))


def total_errors(sandwich: Floats, own_noise: Floats, noise_se: Floats) -> Floats:
    """Returns the total standard errors from the two variances. They are at least those of the noise."""
    return np.asarray(np.sqrt(np.maximum(sandwich - own_noise, 0.0) + noise_se**2))


def _codes(values: Ints) -> Codes:
    return Codes(*renumber(values, int(values.max()) + 1))


def named_clusters(columns: Sequence[str], maps: Maps) -> Codes:
    return encode([maps.rows.frame[name] for name in columns], missing_last=True)


def own_clusters(variable: Variable, values: LinearMap, maps: Maps) -> Codes:
    """Returns by row the identifier of an effect: the columns that it is a mean by, or else its own."""
    if variable.mean_by:
        return named_clusters(variable.mean_by, maps)
    if variable.effects in ({"worker"}, {"firm"}):
        return _codes(maps.rows.row_worker() if "worker" in variable.effects else maps.rows.row_employer())
    assert values.place is not None
    return _codes(values.place)


def _multiway(clusterings: Sequence[Codes]) -> Iterator[tuple[int, Codes]]:
    """Yields the signs and the clusters whose sandwiches add up to that of Cameron, Gelbach and Miller (2011)."""
    coarsest = list[Codes]()
    for clusters in sorted(clusterings, key=lambda each: each.count):
        if not any(clusters.determines(other.codes) for other in coarsest):
            coarsest.append(clusters)
    for count in range(1, len(coarsest) + 1):
        for some in combinations(coarsest, count):
            yield (-1) ** (count + 1), reduce(combine, some)


class _Rows(NamedTuple):
    """Holds the rows of one regression in each group."""

    places: Ints
    group: Codes
    share: Floats
    """Of the group's weight."""

    def centred(self, by_row: Floats | None) -> Floats:
        if by_row is None:
            return np.zeros(len(self.places))
        values = take(np.ascontiguousarray(by_row), self.places)
        return np.asarray(
            values - take(sum_by(self.group.codes, self.share * values, self.group.count), self.group.codes)
        )


def _matrices(wanted: Wanted, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Returns by group the plug-in and the corrected covariance matrix of these variables, or I if it has no slopes."""
    table, values = wanted.table, wanted.estimates.of_pairs
    places = [[table.distinct_pairs.index(Pair.of(table.relation, a, b)) for b in names] for a in names]
    has_slopes = np.isfinite(wanted.estimates.corrected[:, table.reported.index("r2") - 1])[:, None, None]
    plugin, corrected = values.plugin[:, places], (values.plugin - values.bias)[:, places]
    return np.where(has_slopes, plugin, np.eye(len(names))), np.where(has_slopes, corrected, np.eye(len(names)))


def slopes_in_population(wanted: Wanted, maps: Maps, drawn: Block, noise_se: Floats) -> Floats:
    """Returns a relation's `total_se` by group and moment. It is infinite where a group has too few clusters.

    `drawn` has errors in the coefficients of `maps`.
    """
    table = wanted.table
    assert table.regress is not None
    names = [*(name for name in table.relation.of if name != table.regress), table.regress]
    variables = {name: table.variables[name].linear_map(maps) for name in names}
    kept, groups = rows_of(table.relation, variables, maps), find_groups(maps.sample, table.keys).of(maps.rows)
    places, weighted = places_of(kept), weighted_rows(table.relation, kept, groups, maps)[0]
    group = Codes(take(groups.codes, places), groups.count)
    rows = _Rows(places, group, weighted.weight[places] / take(weighted.totals(weighted.weight), group.codes))

    plugin, corrected = _matrices(wanted, names)
    inverse = np.linalg.inv(corrected[:, :-1, :-1])
    slopes = np.einsum("gij,gj->ig", inverse, corrected[:, :-1, -1])

    def regressors_and_residual(by_variable: Iterator[Floats | None]) -> tuple[Floats, Floats]:
        *regressors, outcome = map(rows.centred, by_variable)
        return np.array(regressors), outcome - sum(
            own * slope[group.codes] for own, slope in zip(regressors, slopes, strict=True)
        )

    x, residual = regressors_and_residual(variables[name].fitted for name in names)
    plugin_inverse, leverage = np.linalg.inv(plugin[:, :-1, :-1]), np.ones(len(places))
    for a, b in np.ndindex(len(x), len(x)):
        leverage += x[a] * x[b] * plugin_inverse[group.codes, a, b]
    clusterings = (
        [named_clusters(table.cluster, maps)]
        if table.cluster
        else [
            own_clusters(table.variables[name], own, maps) for name, own in variables.items() if own.place is not None
        ]
    )
    units = [
        (sign, combine(group, own)) for sign, own in _multiway([_codes(take(own.codes, places)) for own in clusterings])
    ]

    def sandwich(scores: Floats) -> Floats:
        """Returns by group and slope the variance that these scores by regressor and row give."""
        variance = np.zeros(slopes.T.shape)
        for (sign, unit), (owner, share, scale) in zip(units, of_units, strict=True):
            sums = np.array([sum_by(unit.codes, rows.share * own, unit.count) for own in scores])
            sums -= share * np.array([np.bincount(owner, own, group.count) for own in sums])[:, owner]
            influence = np.einsum("uij,ju->iu", inverse[owner], sums * scale)
            variance += sign * np.array([np.bincount(owner, own**2, group.count) for own in influence]).T
        return variance

    of_units = [
        (
            take(group.codes, unit.examples()),
            sum_by(unit.codes, rows.share, unit.count),
            jackknife_scale(sum_by(unit.codes, rows.share * leverage, unit.count)),
        )
        for _, unit in units
    ]
    own_noise = np.zeros(slopes.T.shape)
    for column in drawn.T[:_DRAWS]:
        x_noise, residual_noise = regressors_and_residual(variables[name].applied(column) for name in names)
        # As in the noise's variance, the product of two errors counts once, and not twice as it does at the estimates.
        own_noise += (sandwich(x * residual_noise + x_noise * residual) - sandwich(x_noise * residual_noise)) / _DRAWS
    total, columns = np.full(noise_se.shape, np.nan), slice(-1 - len(x), -1)
    total[:, columns] = total_errors(sandwich(x * residual), own_noise, noise_se[:, columns])
    for owner, _, _ in of_units:
        total[np.bincount(owner, minlength=group.count) < LEAST_CLUSTERS, columns] = np.inf
    return total
