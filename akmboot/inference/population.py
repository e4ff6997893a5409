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
from akmboot.sample.union import Union
from akmboot.spec.pairs import Pair
from akmboot.spec.tables import MomentTable
from akmboot.spec.variables import Variable, effect_of

_DRAWS = 8
"""The own parts are a sum over many clusters, so few draws give them."""
_MOST_LEVERAGE = 0.9
LEAST_CLUSTERS = 10
"""With so many, the jackknife's normal interval covers 93% at best. With fewer, a slope gets no total error."""
TOO_FEW_CLUSTERS = f"it has under {LEAST_CLUSTERS} clusters. Name finer ones in its key cluster."


def jackknife_scale(leverage: Floats) -> Floats:
    """Returns what makes a cluster's residual about its leave-out one. Firms' sizes are too unequal to do without."""
    return np.asarray(1 / (1 - np.minimum(leverage, _MOST_LEVERAGE)))


def total_errors(sandwich_less_own_noise: Floats, noise_se: Floats) -> Floats:
    """Returns the total standard errors. They are at least those of the noise."""
    return np.asarray(np.sqrt(np.maximum(sandwich_less_own_noise, 0.0) + noise_se**2))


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


def _shared_clusters(table: MomentTable, noisy: Sequence[str], model: str, union: Union) -> list[Ints]:
    """Returns the clusters of a model's rows likewise, with numbers that mean the same in every model."""
    rows = union.sample.all_rows

    def by_columns(columns: Sequence[str]) -> Ints:
        return encode([rows.frame[name] for name in columns], missing_last=True).codes

    def of_variable(variable: Variable) -> Ints:
        if variable.mean_by:
            return by_columns(variable.mean_by)
        if variable.effects in ({"worker"}, {"firm"}):
            return rows.row_worker() if "worker" in variable.effects else rows.row_employer()
        return union.identifiers[model].get(effect_of(variable) or "", union.row_numbers).codes

    by_row = [by_columns(table.cluster)] if table.cluster else [of_variable(table.variables[name]) for name in noisy]
    return [take(codes, union.places[model]) for codes in by_row]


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


class _Units(NamedTuple):
    """Holds the clusters of each group."""

    of_row: Codes
    group: Ints
    cluster: Ints
    share: Floats
    scale: Floats
    """These four are by unit."""


class Regressions:
    """Holds a relation's regression in each group, or in the `only` one. `drawn` has errors in the coefficients."""

    def __init__(self, wanted: Wanted, maps: Maps, drawn: Block, only: int | None = None) -> None:
        table, self._maps, self._drawn = wanted.table, maps, drawn
        assert table.regress is not None
        self.wanted, names = wanted, [*(name for name in table.relation.of if name != table.regress), table.regress]
        self._variables = {name: table.variables[name].linear_map(maps) for name in names}
        kept, groups = (
            rows_of(table.relation, self._variables, maps),
            find_groups(maps.sample, table.keys).of(maps.rows),
        )
        weighted = weighted_rows(table.relation, kept, groups, maps)[0]
        places = places_of(kept if only is None else kept & (groups.codes == only))
        group = Codes(take(groups.codes, places), groups.count)
        self._rows = _Rows(places, group, weighted.weight[places] / take(weighted.totals(weighted.weight), group.codes))

        plugin, corrected = _matrices(wanted, names)
        self._inverse = np.linalg.inv(corrected[:, :-1, :-1])
        self._slopes = np.einsum("gij,gj->ig", self._inverse, corrected[:, :-1, -1])
        self._x, self._residual = self._regressors_and_residual(own.fitted for own in self._variables.values())
        plugin_inverse, self._leverage = np.linalg.inv(plugin[:, :-1, :-1]), np.ones(len(places))
        for a, b in np.ndindex(len(self._x), len(self._x)):
            self._leverage += self._x[a] * self._x[b] * plugin_inverse[group.codes, a, b]

    def _regressors_and_residual(self, by_variable: Iterator[Floats | None]) -> tuple[Floats, Floats]:
        *regressors, outcome = map(self._rows.centred, by_variable)
        slopes = self._slopes[:, self._rows.group.codes]
        return np.array(regressors), outcome - np.einsum("ir,ir->r", regressors, slopes)

    def clusterings(self, union: Union | None = None) -> list[Ints]:
        """Returns its rows' clusters in each of the ways that count. With a `union`, they hold across the models."""
        table, maps = self.wanted.table, self._maps
        noisy = [name for name, own in self._variables.items() if own.place is not None]
        if union is not None and self.wanted.model is not None:
            by_row = _shared_clusters(table, noisy, self.wanted.model, union)
        elif table.cluster:
            by_row = [named_clusters(table.cluster, maps).codes]
        else:
            by_row = [own_clusters(table.variables[name], self._variables[name], maps).codes for name in noisy]
        return [take(codes, self._rows.places) for codes in by_row]

    def units(self, clusters: Codes) -> _Units:
        rows, unit = self._rows, combine(self._rows.group, clusters)
        share, leverage = (sum_by(unit.codes, own, unit.count) for own in (rows.share, rows.share * self._leverage))
        group, cluster = (take(codes.codes, unit.examples()) for codes in (rows.group, clusters))
        return _Units(unit, group, cluster, share, jackknife_scale(leverage))

    def scores(self) -> Iterator[tuple[float, Floats]]:
        """Yields scores by regressor and row, with factors. So weighted, their sandwiches leave out the own noise."""
        yield 1.0, self._x * self._residual
        for column in self._drawn.T[:_DRAWS]:
            x_noise, noise = self._regressors_and_residual(own.applied(column) for own in self._variables.values())
            yield -1 / _DRAWS, self._x * noise + x_noise * self._residual
            # As in the noise's variance, the product of two errors counts once, and not twice as at the estimates.
            yield 1 / _DRAWS, x_noise * noise

    def influence(self, units: _Units, scores: Floats) -> Floats:
        """Returns by slope and unit how much the slope moves with it."""
        sums = np.array([sum_by(units.of_row.codes, self._rows.share * own, units.of_row.count) for own in scores])
        totals = np.array([np.bincount(units.group, own, self._rows.group.count) for own in sums])
        return np.asarray(
            np.einsum(
                "uij,ju->iu", self._inverse[units.group], (sums - units.share * totals[:, units.group]) * units.scale
            )
        )


def slopes_in_population(regressions: Regressions, noise_se: Floats) -> Floats:
    """Returns a relation's `total_se` by group and moment. It is infinite where a group has too few clusters."""
    ways = _multiway(list(map(_codes, regressions.clusterings())))
    units, n_groups = [(sign, regressions.units(clusters)) for sign, clusters in ways], len(noise_se)
    columns = regressions.wanted.table.slopes
    variance = np.zeros(noise_se[:, columns].shape)
    for factor, scores in regressions.scores():
        for sign, unit in units:
            squares = regressions.influence(unit, scores) ** 2
            variance += factor * sign * np.array([np.bincount(unit.group, own, n_groups) for own in squares]).T
    total = np.full(noise_se.shape, np.nan)
    total[:, columns] = total_errors(variance, noise_se[:, columns])
    for _, unit in units:
        total[np.bincount(unit.group, minlength=n_groups) < LEAST_CLUSTERS, columns] = np.inf
    return total


def sum_in_population(sides: Sequence[Regressions], weights: Floats, union: Union | None, noise_se: Floats) -> Floats:
    """Returns the same for a sum of two groups' slopes, with `weights` by side and slope.

    A firm or a worker that is on both sides moves both slopes, so its two influences are added before they are squared.
    """
    by_side = [side.clusterings(union) for side in sides]
    ways = list(_multiway([_codes(np.concatenate(own)) for own in zip(*by_side, strict=False)]))
    variance, end = np.zeros(len(noise_se)), len(by_side[0][0])
    units = [
        [
            side.units(Codes(own, clusters.count))
            for side, own in zip(sides, np.split(clusters.codes, [end]), strict=True)
        ]
        for _, clusters in ways
    ]
    if any(len(unit.cluster) < LEAST_CLUSTERS for both in units for unit in both):
        return np.full(len(noise_se), np.inf)
    for draws in zip(*(side.scores() for side in sides), strict=True):
        for (sign, clusters), both in zip(ways, units, strict=True):
            influence = np.zeros((len(noise_se), clusters.count))
            for side, unit, weight, (_, scores) in zip(sides, both, weights, draws, strict=True):
                influence[:, unit.cluster] += weight[:, None] * side.influence(unit, scores)
            variance += draws[0][0] * sign * np.sum(influence**2, axis=1)
    return total_errors(variance, noise_se)
