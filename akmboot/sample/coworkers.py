"""Who works with whom. A *team* is the rows of one firm in one period."""

from typing import NamedTuple

import numpy as np

from akmboot.kernels.jit import Flags, Floats, Ints, kernel
from akmboot.panel.encode import Codes, combine, encode
from akmboot.sample.build import Sample


class Teams(NamedTuple):
    worker_start: Ints
    team: Ints
    """By row. Rows without a period share a last team, in which nobody has a coworker."""
    weight: Floats
    own_weight: Floats
    """By row, the weight of all its worker's rows in the team."""
    team_weight: Floats
    firm: Ints
    is_shared: Flags
    """By team, like the two before: whether it has more than one worker."""


def find_coworkers(sample: Sample, period: str | None) -> Teams:
    assert period is not None
    teams = combine(Codes(sample.row_firm(), sample.cells.n_firms), encode([sample.frame[period]]))
    firm = np.r_[sample.row_firm()[teams.examples()], np.int32(0)]
    team, size = np.where(teams.codes < 0, np.int32(teams.count), teams.codes), teams.count + 1
    own, total, workers = np.empty(sample.n_rows), np.zeros(size), np.zeros(size, np.int32)
    _weigh(sample.worker_start, team, sample.weight, np.zeros(size), own, total, workers)
    workers[-1] = 0
    own = sample.weight if np.array_equal(own, sample.weight) else own  # The usual case, which spares memory.
    return Teams(sample.worker_start, team, sample.weight, own, total, firm, workers > 1)


@kernel
def _weigh(start: Ints, team: Ints, weight: Floats, held: Floats, own: Floats, total: Floats, workers: Ints) -> None:
    for worker in range(len(start) - 1):
        rows = range(start[worker], start[worker + 1])
        for row in rows:
            workers[team[row]] += held[team[row]] == 0.0
            held[team[row]] += weight[row]
            total[team[row]] += weight[row]
        for row in rows:
            own[row] = held[team[row]]
        for row in rows:
            held[team[row]] = 0.0
