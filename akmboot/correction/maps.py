"""Linear maps from the effects to the rows. A pair of maps a, b gives the moments var_a, var_b and cov_a_b."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from akmboot.correction.noise import Effects, Noise
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import count_up
from akmboot.model.design import fitted_values
from akmboot.model.fit import Fit
from akmboot.sample.build import Sample


class Lookup(NamedTuple):
    place: Ints
    """Empty if the table is by row."""
    table: Floats


@dataclass(frozen=True)
class LinearMap:
    """Each row looks its value up in a table: one for the fitted effects, and one for each block of noise."""

    name: str
    fitted: Lookup
    index: Ints
    table: Callable[[Effects], Block]


Pair = tuple[LinearMap, LinearMap]


def _firm(sample: Sample, fit: Fit) -> LinearMap:
    firm = sample.row_firm()
    return LinearMap("firm", Lookup(firm, fit.firm_effect), firm, lambda effects: effects.coefficients)


def _worker(sample: Sample, fit: Fit, noise: Noise, firm: Ints) -> LinearMap:
    worker, n_simulated = sample.row_worker(), noise.design.n_workers
    folded = sample.worker_start[n_simulated]
    index = firm + np.int32(n_simulated)
    index[:folded] = worker[:folded]
    return LinearMap("worker", Lookup(worker, fit.worker_effect), index, lambda effects: effects.worker)


def _controls(sample: Sample, fit: Fit) -> LinearMap:
    """The index Wγ under `joint`, where each row is a cell."""

    def table(effects: Effects) -> Block:
        controls = lanes.as_block(effects.coefficients)
        controls[: fit.model.n_firms] = 0.0
        return fitted_values(fit.model.design, controls)

    rows = count_up(sample.n_rows)
    return LinearMap("controls", Lookup(rows, sample.outcome - fit.net_outcome), rows, table)


def pairs_of_maps(sample: Sample, fit: Fit, noise: Noise) -> list[Pair]:
    """The first pair is always worker and firm."""
    firm = _firm(sample, fit)
    worker = _worker(sample, fit, noise, firm.index)
    pairs = [(worker, firm)]
    if fit.model.joint:
        controls = _controls(sample, fit)
        pairs += [(worker, controls), (firm, controls)]
    return pairs


def moment_names(pairs: list[Pair]) -> list[str]:
    """Three for each pair, so a variance can come twice."""
    return [name for a, b in pairs for name in (f"var_{a.name}", f"var_{b.name}", f"cov_{a.name}_{b.name}")]
