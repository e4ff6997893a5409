"""A pair of linear maps a, b from the effects to the rows. It gives the moments var_a, var_b and cov_a_b."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from akmboot.correction.forms import STRETCH, Lookup, Plugin, Target, plug_in
from akmboot.correction.noise import Effects
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import AHEAD, Block, like, load, prefetch, store, wide
from akmboot.kernels.segments import offsets

Table = Callable[[Effects], Block]
"""A record of a class of its own, not a closure, so that it can be fingerprinted and sent to a worker."""


@dataclass(frozen=True)
class LinearMap:
    """Each row looks its value up in a table: one for the fitted effects, and one for each block of noise."""

    name: str
    fitted: Lookup
    noise: tuple[Ints, Table] | None = None
    """Each row's place in the table, and how to make it. None for a map that counts as free of noise."""


class Runs(NamedTuple):
    """Each group's rows, with neighbours merged where they look up the same entries of both tables."""

    start: Ints
    weight: Floats
    first_index: Ints
    second_index: Ints


@dataclass(frozen=True)
class PairPlan:
    runs: Runs
    first: Table
    second: Table

    def write(self, effects: Effects, scale: Floats, target: Target) -> None:
        _write_moments(self.runs, effects.table(self.first), effects.table(self.second), scale, target)


@dataclass(frozen=True)
class Pair:
    a: LinearMap
    b: LinearMap
    weight: Floats

    @property
    def names(self) -> list[str]:
        return [f"var_{self.a.name}", f"var_{self.b.name}", f"cov_{self.a.name}_{self.b.name}"]

    @property
    def is_simulated(self) -> bool:
        return self.a.noise is not None and self.b.noise is not None

    def plugin(self, group: Ints, n_groups: int) -> Plugin:
        return plug_in(group, n_groups, self.weight, self.a.fitted, self.b.fitted)

    def plan(self, group: Ints, n_groups: int) -> PairPlan:
        assert self.a.noise and self.b.noise
        (first, first_table), (second, second_table) = self.a.noise, self.b.noise
        sizes = np.zeros(n_groups, np.int32)
        _count_runs(group, first, second, np.full((n_groups, 2), -1, np.int32), sizes)
        start = offsets(sizes)
        runs = Runs(start, np.zeros(start[-1]), np.empty(start[-1], np.int32), np.empty(start[-1], np.int32))
        _fill_runs(group, self.weight, first, second, start[:-1] - np.int32(1), runs)
        return PairPlan(runs, first_table, second_table)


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
def _write_moments(runs: Runs, first: Block, second: Block, scale: Floats, target: Target) -> None:
    last, sums = np.uint64(len(runs.weight) - 1), target.sums
    for g in range(len(scale)):
        begin = runs.start[g]
        origin_a, origin_b = load(first, runs.first_index[begin]), load(second, runs.second_index[begin])
        whole, sum_a, sum_b, aa, bb, ab = 0.0, wide(0.0), wide(0.0), wide(0.0), wide(0.0), wide(0.0)
        for stretch in range(begin, runs.start[g + 1], STRETCH):
            part_a = part_b = part_aa = part_bb = part_ab = like(first, 0.0)
            for run in range(np.uint64(stretch), np.uint64(min(stretch + STRETCH, runs.start[g + 1]))):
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
        row, mean_a, mean_b = g * target.stride + target.place, sum_a * (1.0 / whole), sum_b * (1.0 / whole)
        store(sums, row, scale[g] * (aa - sum_a * mean_a))
        store(sums, row + 1, scale[g] * (bb - sum_b * mean_b))
        store(sums, row + 2, scale[g] * (ab - sum_a * mean_b))
