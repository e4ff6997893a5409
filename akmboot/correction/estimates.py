"""The corrected tables, from the plug-in values and the biases that the draws give."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from akmboot.correction.trace import Trace
from akmboot.kernels.jit import Floats, Ints, Longs
from akmboot.moments.evaluate import differentiate, evaluate
from akmboot.moments.registry import MAIN_MOMENTS, MomentTable, Pair
from akmboot.moments.relations import Grouped

_DERIVATIVES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Estimates:
    """Holds one table. Its values are by group and moment, with NaN where a moment does not exist."""

    keys: pl.DataFrame
    counts: dict[str, Ints | Longs]
    names: tuple[str, ...]
    plugin: Floats
    corrected: Floats
    mc_se: Floats

    def places(self, names: Iterable[str]) -> list[int]:
        return list(map(self.names.index, names))


@dataclass(frozen=True)
class Corrected:
    tables: dict[str, Estimates]
    draws: int | None

    @property
    def whole(self) -> Estimates:
        return self.tables["decomposition"]

    @property
    def largest_error(self) -> float:
        """The largest mc_se among the whole sample's main moments."""
        return float(np.nanmax(self.whole.mc_se[0, self.whole.places(MAIN_MOMENTS)]))


def _simulation_errors(table: MomentTable, grouped: Grouped, bias: dict[Pair, Floats], trace: Trace) -> Floats:
    """Returns mc_se by group and moment, by the delta method. It takes the groups a part at a time, to save memory."""
    step, variances = _DERIVATIVES_AT_ONCE // (len(table.reported) * len(bias)) + 1, []
    for part in (slice(first, first + step) for first in range(0, len(trace.value), step)):
        plugin, own = ({pair: values[part] for pair, values in each.items()} for each in (grouped.plugin, bias))
        gradient = differentiate(table, plugin, own, grouped.simulated)
        variances.append(((gradient @ trace.covariance[part]) * gradient).sum(axis=2))
    return np.asarray(np.sqrt(np.maximum(np.vstack(variances), 0.0)))


def take_bias(table: MomentTable, grouped: Grouped, trace: Trace | None, uncovered: Sequence[str]) -> Estimates:
    """Takes the bias from the pairs, and works out the other moments from them.

    V̂ says nothing about the noise in the worker effects of the `uncovered` models.
    """
    simulated = zip(grouped.simulated, trace.value.T if trace else (), strict=True)
    bias = {pair: value + grouped.folded_bias.get(pair, 0.0) for pair, value in simulated}
    plugin, corrected = evaluate(table, grouped.plugin, {}), evaluate(table, grouped.plugin, bias)
    corrected[np.isnan(plugin)] = np.nan  # Collinear regressors stay so, whatever rounding the draws add.
    if uncovered:
        corrected[:, [table.rests_on(name, "worker", uncovered) for name in table.reported]] = np.nan
    mc_se = np.where(np.isnan(corrected), np.nan, _simulation_errors(table, grouped, bias, trace) if trace else 0.0)
    return Estimates(grouped.keys, grouped.counts, table.reported, plugin, corrected, mc_se)
