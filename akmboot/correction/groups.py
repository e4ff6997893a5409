"""A grouping of the rows: its counts, its plug-in moments, and its sums over a block of noise."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import polars as pl

from akmboot.correction.forms import Forms, Plan, Target
from akmboot.correction.noise import Effects, Noise
from akmboot.correction.pairs import PairPlan
from akmboot.execution.runtime import Runtime
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import LANES, Block
from akmboot.sample.build import Sample
from akmboot.sample.groups import Groups


@dataclass(frozen=True)
class GroupSums:
    """All that the draws need of a grouping. It has none of the groups' labels, which may be identifiers."""

    n_groups: int
    n_simulated: int
    plans: list[tuple[Plan, Floats, int]]
    """Each with its scale and its first place among the names."""

    def moments(self, effects: Effects, sign: float) -> Floats:
        """By group, simulated name and lane."""
        sums: Block = lanes.zeros(self.n_groups * self.n_simulated)
        for plan, scale, place in self.plans:
            plan.write(effects, sign * scale, Target(sums, place, self.n_simulated))
        return sums.reshape(-1, self.n_simulated, LANES)


@dataclass(frozen=True)
class Grouping:
    keys: pl.DataFrame
    counts: dict[str, Ints]
    names: list[str]
    """Those that are simulated come first. A variance can come twice."""
    plugin: Floats
    """By group and name."""
    folded_bias: Floats
    """The bias of var_worker from the folded stayers' own errors."""
    sums: GroupSums


def build_grouping(groups: Groups, sample: Sample, noise: Noise, forms: list[Forms], runtime: Runtime) -> Grouping:
    """`forms` start with the pair of worker and firm, and end with those that are not simulated."""
    group, n_groups = groups.codes.codes, groups.codes.count
    counts, sums = np.zeros((n_groups, 3), np.int32), np.zeros((n_groups, 4))

    def plan_draws() -> list[Plan]:
        _tally(sample.worker_start, group, sample.weight, sample.layout.n_movers, noise.own_variance, counts, sums)
        return [some.plan(group, n_groups) for some in forms if some.is_simulated]

    plans, plugins = runtime.both(plan_draws, lambda: [some.plugin(group, n_groups) for some in forms])
    main = cast(PairPlan, plans[0])
    firms, last_seen = np.zeros(n_groups, np.int32), np.full(sample.cells.n_firms, -1, np.int32)
    _count_distinct(main.runs.start, main.runs.second_index, last_seen, firms)
    places = np.cumsum([0, *(len(some.names) for some in forms)]).tolist()
    placed = [(plan, plugin.scale, place) for plan, plugin, place in zip(plans, plugins, places, strict=False)]
    return Grouping(
        groups.keys,
        counts={"rows": counts[:, 0], "workers": counts[:, 1], "firms": firms, "movers": counts[:, 2]},
        names=[name for some in forms for name in some.names],
        plugin=np.hstack([plugin.values for plugin in plugins]),
        folded_bias=np.where(counts[:, 1] > 1, plugins[0].scale * (sums[:, 1] - sums[:, 2] / sums[:, 0]), 0.0),
        sums=GroupSums(n_groups, places[len(plans)], placed),
    )


@kernel
def _tally(
    start: Ints, group: Ints, weight: Floats, n_movers: int, own_variance: Floats, counts: Ints, sums: Floats
) -> None:
    """Counts rows, workers and movers. Sums workers' weights w, and wv and w²v with v a folded stayer's variance."""
    first_folded = len(start) - 1 - len(own_variance)
    for worker in range(len(start) - 1):
        for row in range(start[worker], start[worker + 1]):
            counts[group[row], 0] += 1
            sums[group[row], 3] += weight[row]
        variance = own_variance[worker - first_folded] if worker >= first_folded else 0.0
        for row in range(start[worker], start[worker + 1]):
            g = group[row]
            held, sums[g, 3] = sums[g, 3], 0.0
            if held > 0.0:
                counts[g, 1] += 1
                counts[g, 2] += worker < n_movers
                sums[g, 0] += held
                sums[g, 1] += held * variance
                sums[g, 2] += held * held * variance


@kernel
def _count_distinct(start: Ints, values: Ints, last_seen: Ints, out: Ints) -> None:
    for g in range(len(out)):
        for run in range(start[g], start[g + 1]):
            out[g] += last_seen[values[run]] != g
            last_seen[values[run]] = g
