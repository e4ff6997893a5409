"""The moments of the coworker effect (Lopes de Melo 2018): the mean θ of the others in a row's firm and period.

It differs from row to row, so a table of it for a block of noise would be as large as rows × draws. It is computed on
the way instead, as the team's sum of θ less the worker's own part.
"""

from dataclasses import dataclass

import numpy as np

from akmboot.correction.forms import STRETCH, Lookup, Plugin, Target, by_row, plug_in
from akmboot.correction.noise import Effects
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.lanes import AHEAD, Block, like, load, prefetch, store, wide
from akmboot.kernels.segments import sort_by_key, sum_by, take
from akmboot.model.design import sum_over_workers
from akmboot.sample.coworkers import Teams


@dataclass(frozen=True)
class _TeamSums:
    teams: Teams
    is_weighted: bool

    def __call__(self, effects: Effects) -> Block:
        # In float32, taking a heavy worker's part away would leave nothing of a light coworker's.
        teams, dtype = self.teams, np.float64 if self.is_weighted else effects.worker.dtype
        out = lanes.zeros(len(teams.firm), dtype)
        return sum_over_workers(teams.worker_start, teams.team, teams.weight, effects.every_worker, out)


@dataclass(frozen=True)
class _Plan:
    team_sums: _TeamSums
    rows: Ints
    """Those with a coworker, by group."""
    start: Ints
    worker: Ints
    team: Ints
    """Both in the order of `rows`."""

    def write(self, effects: Effects, scale: Floats, target: Target) -> None:
        tables = effects.every_worker, effects.table(self.team_sums), effects.coefficients
        _write_moments(self.start, self.rows, self.worker, self.team, self.team_sums.teams, *tables, scale, target)


@dataclass(frozen=True)
class CoworkerForms:
    team_sums: _TeamSums
    weight: Floats
    """By row; 0 without a coworker."""
    worker: Lookup
    coworker: Lookup
    firm: Lookup
    is_simulated: bool = True

    @classmethod
    def of(cls, teams: Teams, worker: Lookup, firm: Lookup) -> "CoworkerForms":
        theta, shared = take(worker.table, worker.place), take(teams.is_shared, teams.team)
        others = take(sum_by(teams.team, teams.weight * theta, len(teams.firm)), teams.team) - teams.own_weight * theta
        np.divide(others, take(teams.team_weight, teams.team) - teams.own_weight, out=others, where=shared)
        sums = _TeamSums(teams, bool(np.ptp(teams.weight)))
        return cls(sums, teams.weight * shared, worker, by_row(others), firm)

    @property
    def names(self) -> list[str]:
        return ["var_worker_with_coworker", "var_coworker", "cov_worker_coworker", "cov_coworker_firm"]

    def plugin(self, group: Ints, n_groups: int) -> Plugin:
        first, second = (
            plug_in(group, n_groups, self.weight, *pair)
            for pair in ((self.worker, self.coworker), (self.coworker, self.firm))
        )
        return Plugin(np.c_[first.values, second.values[:, 2]], first.scale)

    def plan(self, group: Ints, n_groups: int) -> _Plan:
        rows, start = sort_by_key(np.where(self.weight > 0, group, np.int32(-1)), n_groups)
        return _Plan(self.team_sums, rows, start, take(self.worker.place, rows), take(self.team_sums.teams.team, rows))


@kernel
def _write_moments(
    start: Ints,
    rows: Ints,
    worker: Ints,
    team: Ints,
    teams: Teams,
    theta: Block,
    team_sums: Block,
    psi: Block,
    scale: Floats,
    target: Target,
) -> None:
    """a is θ, c the coworker effect and f is ψ. Only c changes within a match, so the rest is added once for each."""
    last, sums = np.uint64(len(rows) - 1), target.sums
    for g in range(len(scale)):
        item, end = np.uint64(start[g]), np.uint64(start[g + 1])
        if item == end:
            continue
        origin_a, origin_f = load(theta, worker[item]), load(psi, teams.firm[team[item]])
        whole = 0.0
        sum_a = sum_c = sum_f = aa = cc = ac = cf = wide(0.0)
        while item < end:
            stop = min(item + np.uint64(STRETCH), end)
            part_a = part_c = part_f = part_aa = part_cc = part_ac = part_cf = like(team_sums, 0.0)
            while item < stop:
                who, firm = worker[item], teams.firm[np.uint32(team[item])]
                own, weight, weighted_c = like(team_sums, load(theta, who)), 0.0, like(team_sums, 0.0)
                while item < stop and worker[item] == who and teams.firm[np.uint32(team[item])] == firm:
                    coming, row, here = min(item + AHEAD, last), np.uint32(rows[item]), np.uint32(team[item])
                    prefetch(theta, worker[coming])
                    prefetch(team_sums, team[coming])
                    w, held = teams.weight[row], teams.own_weight[row]
                    c = (load(team_sums, here) - held * own) * (1.0 / (teams.team_weight[here] - held))
                    weight, weighted_c, part_cc = weight + w, weighted_c + w * c, part_cc + w * c * c
                    item += np.uint64(1)
                a, f = own - origin_a, like(team_sums, load(psi, firm) - origin_f)
                whole += weight
                part_a, part_c, part_f = part_a + weight * a, part_c + weighted_c, part_f + weight * f
                part_aa, part_ac, part_cf = part_aa + weight * a * a, part_ac + weighted_c * a, part_cf + weighted_c * f
            sum_a, sum_c, sum_f = sum_a + part_a, sum_c + part_c, sum_f + part_f
            aa, cc, ac, cf = aa + part_aa, cc + part_cc, ac + part_ac, cf + part_cf
        place, mean_a, mean_c = g * target.stride + target.place, sum_a * (1.0 / whole), sum_c * (1.0 / whole)
        store(sums, place, scale[g] * (aa - sum_a * mean_a))
        store(sums, place + 1, scale[g] * (cc - sum_c * mean_c))
        store(sums, place + 2, scale[g] * (ac - sum_a * mean_c))
        store(sums, place + 3, scale[g] * (cf - sum_f * mean_c))
