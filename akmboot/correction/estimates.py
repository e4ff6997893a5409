"""The corrected tables, from the plug-in values and the biases that the draws give."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.correction.trace import Trace
from akmboot.covariance.stayers import StayersRule
from akmboot.kernels.jit import Floats, Ints, Longs
from akmboot.moments.evaluate import differentiate, evaluate
from akmboot.moments.relations import Grouped
from akmboot.spec.pairs import Pair
from akmboot.spec.tables import MomentTable

_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Estimates:
    """Holds one table. Its values are by group and moment, with NaN where a moment does not exist."""

    keys: pl.DataFrame
    counts: dict[str, Ints | Longs]
    names: tuple[str, ...]
    plugin: Floats
    corrected: Floats
    mc_se: Floats
    of_pairs: "PairValues"

    def places(self, names: Iterable[str]) -> list[int]:
        return list(map(self.names.index, names))


class PairValues(NamedTuple):
    """Holds what a table's moments are worked out from, by group and each of its `distinct_pairs`."""

    plugin: Floats
    bias: Floats
    per_shared: Floats
    """As in `Grouped`, and 0 for other pairs."""

    def of_groups(self, groups: Any) -> "PairValues":
        return PairValues(*(values[groups] for values in self))

    def with_bias(self, more: Floats) -> "PairValues":
        return self._replace(bias=self.bias + more)

    def under(self, rule: StayersRule) -> "PairValues":
        """Returns them under a rule for the stayers of the one model that they are of."""
        return self.with_bias(rule.more * self.per_shared)

    def _by_pair(self, table: MomentTable) -> Iterator[dict[Pair, Floats]]:
        return (dict(zip(table.distinct_pairs, values.T, strict=True)) for values in (self.plugin, self.bias))

    def corrected(self, table: MomentTable) -> Floats:
        """Returns the table's moments, by group."""
        return evaluate(table, *self._by_pair(table))

    def gradient(self, table: MomentTable, pairs: Sequence[Pair] | None = None) -> Floats:
        """Returns the derivatives of the corrected moments by group, moment and pair: the one delta method."""
        plugin, bias = self._by_pair(table)
        return differentiate(table, plugin, bias, table.distinct_pairs if pairs is None else pairs)

    def parts(self, size: int) -> Iterator[slice]:
        """Yields so few groups at a time that `size` numbers for each take little memory."""
        step = _NUMBERS_AT_ONCE // size + 1
        return (slice(first, first + step) for first in range(0, len(self.plugin), step))


@dataclass(frozen=True)
class Corrected:
    tables: dict[str, Estimates]
    draws: int | None

    @property
    def whole(self) -> Estimates:
        return self.tables["decomposition"]

    @property
    def largest_error(self) -> float:
        """The largest mc_se among the variances and covariances of the whole sample's effects."""
        names = self.whole.names[1 : self.whole.names.index("var_residual")]
        main = [name for name in names if not name.startswith("corr_")]
        return float(np.nanmax(self.whole.mc_se[0, self.whole.places(main)]))


def _simulation_errors(table: MomentTable, values: PairValues, simulated: Sequence[Pair], trace: Trace) -> Floats:
    """Returns mc_se by group and moment."""
    variances = []
    for part in values.parts(len(table.reported) * len(simulated)):
        gradient = values.of_groups(part).gradient(table, simulated)
        variances.append(((gradient @ trace.covariance[part]) * gradient).sum(axis=2))
    return np.asarray(np.sqrt(np.maximum(np.vstack(variances), 0.0)))


def take_bias(
    table: MomentTable, grouped: Grouped, trace: Trace | None, uncovered: Sequence[str], unknown: Sequence[Pair]
) -> Estimates:
    """Takes the bias from the pairs, and works out the other moments from them.

    V̂ says nothing about the noise in the worker effects of the `uncovered` models, nor about the `unknown` pairs.
    """
    simulated = zip(grouped.simulated, trace.value.T if trace else (), strict=True)
    bias = {pair: value + grouped.folded_bias.get(pair, 0.0) for pair, value in simulated}
    none, by_pair = np.zeros(len(grouped.counts["rows"])), (grouped.plugin, bias, grouped.per_shared)
    bias |= dict.fromkeys(unknown, none + np.nan)
    values = PairValues(*(np.column_stack([own.get(pair, none) for pair in table.distinct_pairs]) for own in by_pair))
    plugin, corrected = evaluate(table, grouped.plugin, {}), values.corrected(table)
    corrected[np.isnan(plugin)] = np.nan  # Collinear regressors stay so, whatever rounding the draws add.
    if uncovered:
        lacks_bias = [table.rests_on(name, "worker", uncovered) and name not in table.means for name in table.reported]
        corrected[:, lacks_bias] = np.nan
    mc_se = _simulation_errors(table, values, grouped.simulated, trace) if trace else 0.0
    mc_se = np.where(np.isnan(corrected), np.nan, mc_se)
    return Estimates(grouped.keys, grouped.counts, table.reported, plugin, corrected, mc_se, values)
