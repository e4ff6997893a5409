"""The stage's entry point: the corrected moments of the whole sample and of every grouping."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from akmboot.config.schema import Correction
from akmboot.correction.groups import build_grouping
from akmboot.correction.maps import moment_names, pairs_of_maps
from akmboot.correction.moments import FORMULAS, MAIN_MOMENTS, Moments, evaluate
from akmboot.correction.noise import Noise
from akmboot.correction.trace import Sums, source_for, sum_lanes, traces
from akmboot.covariance.estimate import Covariance
from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import Ints
from akmboot.model.cg import PRECISE
from akmboot.model.fit import Fit
from akmboot.sample.build import Sample

_MARGIN = 1.2


@dataclass(frozen=True)
class Groups:
    keys: pl.DataFrame
    counts: dict[str, Ints]
    moments: Moments


@dataclass(frozen=True)
class Corrected:
    whole: Groups
    by_grouping: dict[str, Groups]
    draws: int | None

    @property
    def largest_error(self) -> float:
        """The largest mc_se among the whole sample's main moments."""
        return float(np.nanmax(self.whole.moments.mc_se[0, [list(FORMULAS).index(name) for name in MAIN_MOMENTS]]))


def correct(
    sample: Sample,
    fit: Fit,
    covariance: Covariance,
    groups: Mapping[str, tuple[str, ...]],
    correction: Correction,
    runtime: Runtime,
) -> Corrected:
    noise = Noise.of(fit.model, covariance.terms)
    columns = [(), *groups.values()]
    each = Runtime.silent(max(runtime.threads // len(columns), 1))
    pairs = pairs_of_maps(sample, fit, noise)
    groupings = list(
        runtime.blocks(
            lambda index: build_grouping(columns[index], sample, fit.net_outcome, noise, pairs, each), len(columns)
        )
    )
    names, makers = moment_names(pairs), {one.name: one.table for pair in pairs for one in pair}
    pair_names = [(a.name, b.name) for a, b in pairs]
    pairs.clear()  # Their indexes are by row, and the draws need only the runs.
    source = source_for(correction, noise.unit)
    accuracy = PRECISE if correction.exact else fit.model.system.for_draws

    def one_block(index: int) -> list[Sums]:
        signs, sums = source.block(index), [grouping.new_sums() for grouping in groupings]
        for sign, loading in noise.parts:
            effects = noise.regress(loading, signs, accuracy)
            tables = {name: make(effects) for name, make in makers.items()}
            for grouping, block in zip(groupings, sums, strict=True):
                grouping.add_moments([(tables[a], tables[b]) for a, b in pair_names], sign, block)
            del effects, tables
        return [sum_lanes(grouping.by_lane(block)) for grouping, block in zip(groupings, sums, strict=True)]

    whole, *others = (
        Groups(grouping.keys, grouping.counts, evaluate(grouping, names, trace, covariance.covers_workers))
        for grouping, trace in zip(
            groupings, traces(runtime.blocks(one_block, source.n_blocks), source.draws), strict=True
        )
    )
    return Corrected(whole, dict(zip(groups, others, strict=True)), source.draws)


def more_draws(corrected: Corrected, correction: Correction, runtime: Runtime) -> Correction | None:
    """Settings for another round if `precision` is not yet met. The leverages' draws grow in step."""
    if correction.precision is None or corrected.draws is None or corrected.largest_error < correction.precision:
        return None
    if corrected.draws >= correction.max_draws:
        runtime.warn(
            f"correction.precision was not reached within correction.max_draws: mc_se is {corrected.largest_error:.2g} "
            f"after {corrected.draws:,} draws."
        )
        return None
    needed = _MARGIN * corrected.draws * min(corrected.largest_error / correction.precision, 1e6) ** 2
    draws = min(math.ceil(needed), correction.max_draws)
    return replace(
        correction, draws=draws, leverage_draws=math.ceil(correction.leverage_draws * draws / correction.draws)
    )
