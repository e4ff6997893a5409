"""A grouping of the rows: its counts, its plug-in moments, and its sums over a block of noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from akmboot.correction.maps import Lookup, Pair
from akmboot.correction.noise import Noise
from akmboot.execution.runtime import Runtime
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, inline, kernel
from akmboot.kernels.lanes import AHEAD, LANES, Block, like, load, prefetch, store, wide
from akmboot.kernels.segments import count_up, offsets
from akmboot.panel.encode import cleaned, encode
from akmboot.sample.build import Sample

_STRETCH = 128
"""How many runs are added in the draws' own precision before the sums move to float64."""


class Runs(NamedTuple):
    """Each group's rows, with neighbours merged where they look up the same entries of both tables."""

    start: Ints
    weight: Floats
    first_index: Ints
    second_index: Ints


@dataclass(frozen=True)
class Grouping:
    keys: pl.DataFrame
    """The columns' values for each group, sorted. The whole sample has no columns."""
    counts: dict[str, Ints]
    scale: Floats
    """Turns a weighted sum of centred products into a moment; 0 for a group of one row."""
    var_y: Floats
    plugin: Floats
    """By group and moment."""
    folded_bias: Floats
    """The bias of var_worker from the folded stayers' own errors."""
    runs: list[Runs]

    def new_sums(self) -> Block:
        return lanes.zeros(self.plugin.size)

    def add_moments(self, tables: list[tuple[Block, Block]], sign: float, sums: Block) -> None:
        """Add every group's moments in each lane, for the two tables of each pair."""
        for place, (runs, (first, second)) in enumerate(zip(self.runs, tables, strict=True)):
            _add_moments(runs, first, second, sign * self.scale, 3 * place, self.plugin.shape[1], sums)

    def by_lane(self, sums: Block) -> Floats:
        return sums.reshape(*self.plugin.shape, LANES)


def _centred_products(group: Ints, n_groups: int, weight: Floats, a: Lookup, b: Lookup) -> Floats:
    """Σ w a², Σ w b² and Σ w ab around each group's means."""
    sums = np.zeros((n_groups, 8))
    _products(group, weight, a, b, sums)
    whole, first, second = sums[:, 0:1], sums[:, [3, 4, 3]], sums[:, [3, 4, 4]]
    return sums[:, 5:] - first * second / whole


def _runs(group: Ints, n_groups: int, weight: Floats, first: Ints, second: Ints) -> Runs:
    sizes = np.zeros(n_groups, np.int32)
    _count_runs(group, first, second, np.full((n_groups, 2), -1, np.int32), sizes)
    start = offsets(sizes)
    runs = Runs(start, np.zeros(start[-1]), np.empty(start[-1], np.int32), np.empty(start[-1], np.int32))
    _fill_runs(group, weight, first, second, start[:-1] - np.int32(1), runs)
    return runs


def build_grouping(
    columns: tuple[str, ...], sample: Sample, outcome: Floats, noise: Noise, pairs: list[Pair], runtime: Runtime
) -> Grouping:
    if columns:
        codes = encode([sample.frame[name] for name in columns], missing_last=True)
        group, n_groups, examples = codes.codes, codes.count, codes.examples()
        keys = pl.DataFrame([cleaned(sample.frame[name].gather(examples)) for name in columns])
    else:
        group, n_groups, keys = np.zeros(sample.n_rows, np.int32), 1, pl.DataFrame()

    weight = sample.weight
    counts, sums = np.zeros((n_groups, 3), np.int32), np.zeros((n_groups, 4))

    def plan_draws() -> list[Runs]:
        _tally(sample.worker_start, group, weight, sample.layout.n_movers, noise.own_variance, counts, sums)
        return [_runs(group, n_groups, weight, a.index, b.index) for a, b in pairs]

    y = Lookup(count_up(0), outcome)
    lookups = [(y, y), *((a.fitted, b.fitted) for a, b in pairs)]
    runs, products = runtime.both(
        plan_draws, lambda: [_centred_products(group, n_groups, weight, *pair) for pair in lookups]
    )
    rows, whole, firms = counts[:, 0], sums[:, 0], np.zeros(n_groups, np.int32)
    scale = np.where(rows > 1, rows / np.maximum(rows - 1, 1) / whole, 0.0)
    _count_distinct(runs[0].start, runs[0].second_index, np.full(sample.cells.n_firms, -1, np.int32), firms)
    return Grouping(
        keys,
        counts={"rows": rows, "workers": counts[:, 1], "firms": firms, "movers": counts[:, 2]},
        scale=scale,
        var_y=scale * products[0][:, 0],
        plugin=scale[:, None] * np.hstack(products[1:]),
        folded_bias=np.where(counts[:, 1] > 1, scale * (sums[:, 1] - sums[:, 2] / whole), 0.0),
        runs=runs,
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


@inline
def _look_up(lookup: Lookup, row: int) -> float:
    return float(lookup.table[lookup.place[row] if len(lookup.place) else row])


@kernel
def _products(group: Ints, weight: Floats, first: Lookup, second: Lookup, sums: Floats) -> None:
    """Measured from each group's first row, which avoids cancellation and makes a constant's variance exactly 0."""
    for row in range(len(group)):
        g, a, b = group[row], _look_up(first, row), _look_up(second, row)
        if sums[g, 0] == 0.0:
            sums[g, 1], sums[g, 2] = a, b
        w, a, b = weight[row], a - sums[g, 1], b - sums[g, 2]
        sums[g, 0] += w
        sums[g, 3] += w * a
        sums[g, 4] += w * b
        sums[g, 5] += w * a * a
        sums[g, 6] += w * b * b
        sums[g, 7] += w * a * b


@kernel
def _count_runs(group: Ints, first: Ints, second: Ints, last: Ints, sizes: Ints) -> None:
    for row in range(len(group)):
        g = group[row]
        sizes[g] += (last[g, 0] != first[row]) | (last[g, 1] != second[row])
        last[g, 0], last[g, 1] = first[row], second[row]


@kernel
def _fill_runs(group: Ints, weight: Floats, first: Ints, second: Ints, current: Ints, runs: Runs) -> None:
    for row in range(len(group)):
        g = group[row]
        run = current[g]
        run += (run < runs.start[g]) | (runs.first_index[run] != first[row]) | (runs.second_index[run] != second[row])
        current[g], runs.first_index[run], runs.second_index[run] = run, first[row], second[row]
        runs.weight[run] += weight[row]


@kernel
def _count_distinct(start: Ints, values: Ints, last_seen: Ints, out: Ints) -> None:
    for g in range(len(out)):
        for run in range(start[g], start[g + 1]):
            out[g] += last_seen[values[run]] != g
            last_seen[values[run]] = g


@kernel
def _add_moments(runs: Runs, first: Block, second: Block, scale: Floats, place: int, stride: int, sums: Block) -> None:
    last = np.uint64(len(runs.weight) - 1)
    for g in range(len(scale)):
        begin = runs.start[g]
        origin_a, origin_b = load(first, runs.first_index[begin]), load(second, runs.second_index[begin])
        whole, sum_a, sum_b, aa, bb, ab = 0.0, wide(0.0), wide(0.0), wide(0.0), wide(0.0), wide(0.0)
        for stretch in range(begin, runs.start[g + 1], _STRETCH):
            part_a = part_b = part_aa = part_bb = part_ab = like(first, 0.0)
            for run in range(np.uint64(stretch), np.uint64(min(stretch + _STRETCH, runs.start[g + 1]))):
                coming = min(run + AHEAD, last)
                prefetch(first, runs.first_index[coming])
                prefetch(second, runs.second_index[coming])
                a, b = load(first, runs.first_index[run]) - origin_a, load(second, runs.second_index[run]) - origin_b
                weighted_a, weighted_b = runs.weight[run] * a, runs.weight[run] * b
                whole += runs.weight[run]
                part_a += weighted_a
                part_b += weighted_b
                part_aa += weighted_a * a
                part_bb += weighted_b * b
                part_ab += weighted_a * b
            sum_a, sum_b, aa, bb, ab = sum_a + part_a, sum_b + part_b, aa + part_aa, bb + part_bb, ab + part_ab
        row, mean_a, mean_b = g * stride + place, sum_a * (1.0 / whole), sum_b * (1.0 / whole)
        store(sums, row, load(sums, row) + scale[g] * (aa - sum_a * mean_a))
        store(sums, row + 1, load(sums, row + 1) + scale[g] * (bb - sum_b * mean_b))
        store(sums, row + 2, load(sums, row + 2) + scale[g] * (ab - sum_a * mean_b))
