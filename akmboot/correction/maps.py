"""The linear maps from the effects to the rows, and the sets of them that each choice of `moments` needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from akmboot.config.analysis import Key
from akmboot.config.schema import Config
from akmboot.correction.coworkers import CoworkerForms
from akmboot.correction.forms import Forms, Lookup, by_row
from akmboot.correction.groups import Grouping, build_grouping
from akmboot.correction.noise import Effects, Noise
from akmboot.correction.pairs import LinearMap, Pair
from akmboot.execution.runtime import Runtime
from akmboot.kernels import lanes
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.lanes import Block
from akmboot.kernels.segments import count_up, spread, sum_by
from akmboot.model.design import fitted_values, sum_over_workers
from akmboot.model.fit import Fit
from akmboot.sample.build import Sample
from akmboot.sample.coworkers import find_coworkers
from akmboot.sample.groups import find_groups


@dataclass(frozen=True)
class _WorkerEffects:
    def __call__(self, effects: Effects) -> Block:
        return effects.worker


@dataclass(frozen=True)
class _FirmEffects:
    def __call__(self, effects: Effects) -> Block:
        return effects.coefficients


@dataclass(frozen=True)
class _ControlIndex:
    n_firms: int

    def __call__(self, effects: Effects) -> Block:
        controls = lanes.as_block(effects.coefficients)
        controls[: self.n_firms] = 0.0
        return fitted_values(effects.design, controls)


@dataclass(frozen=True)
class _FirmMeans:
    firm: Ints
    share: Floats
    """Both by cell."""
    n_firms: int

    def __call__(self, effects: Effects) -> Block:
        out = lanes.zeros(self.n_firms, effects.worker.dtype)
        return sum_over_workers(effects.design.start, self.firm, self.share, effects.every_worker, out)


def _worker(sample: Sample, fit: Fit, noise: Noise, firm: Ints) -> LinearMap:
    worker, n_simulated = sample.row_worker(), noise.design.n_workers
    folded = sample.worker_start[n_simulated]
    index = firm + np.int32(n_simulated)
    index[:folded] = worker[:folded]
    return LinearMap("worker", Lookup(worker, fit.worker_effect), (index, _WorkerEffects()))


def _firm(fit: Fit, firm: Ints) -> LinearMap:
    return LinearMap("firm", Lookup(firm, fit.firm_effect), (firm, _FirmEffects()))


def _controls(sample: Sample, fit: Fit) -> LinearMap:
    """The index Wγ. It has noise under `joint` only, where each row is a cell."""
    noise = (count_up(sample.n_rows), _ControlIndex(fit.model.n_firms)) if fit.model.joint else None
    return LinearMap("controls", by_row(sample.outcome - fit.net_outcome), noise)


def _firm_mean(sample: Sample, fit: Fit, firm: Ints) -> LinearMap:
    """The mean θ in the row's firm."""
    cells, weight = sample.cells, fit.model.design.weight
    share = weight / sum_by(cells.firm, weight, cells.n_firms)[cells.firm]
    means = sum_by(cells.firm, share * spread(fit.worker_effect, cells.cell_start), cells.n_firms)
    return LinearMap("worker_firm_mean", Lookup(firm, means), (firm, _FirmMeans(cells.firm, share, cells.n_firms)))


def choose_forms(sample: Sample, fit: Fit, noise: Noise, config: Config) -> list[Forms]:
    """Worker and firm come first, and forms that are not simulated last."""
    row_firm, weight = sample.row_firm(), sample.weight
    worker, firm = _worker(sample, fit, noise, row_firm), _firm(fit, row_firm)
    totals = LinearMap("y", by_row(fit.net_outcome)), LinearMap("outcome", by_row(sample.outcome))
    forms: list[Forms] = [Pair(worker, firm, weight), Pair(*totals, weight)]
    if fit.model.joint or "var_controls" in config.moment_names:
        controls = _controls(sample, fit)
        forms += [Pair(worker, controls, weight), Pair(firm, controls, weight)]
    if "between_firm" in config.moments:
        forms.append(Pair(mean := _firm_mean(sample, fit, row_firm), mean, weight))
    if "coworker" in config.moments:
        forms.append(CoworkerForms.of(find_coworkers(sample, config.data.period), worker.fitted, firm.fitted))
    return sorted(forms, key=lambda some: not some.is_simulated)


def unfolded_grouping(sample: Sample, fit: Fit, keys: Sequence[Key], runtime: Runtime) -> Grouping:
    """The three main moments alone, for blocks that hold every worker's θ."""
    noise, firm = Noise.unfolded(fit.model, count_up(0)), sample.row_firm()
    pair = Pair(_worker(sample, fit, noise, firm), _firm(fit, firm), sample.weight)
    return build_grouping(find_groups(sample, keys), sample, noise, [pair], runtime)
