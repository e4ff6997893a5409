"""The stage's entry point: the corrected moments of the whole sample and of every grouping."""

import math
import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import polars as pl

from akmboot.config.analysis import key_name
from akmboot.config.schema import Config, Correction
from akmboot.correction.groups import GroupSums, build_grouping
from akmboot.correction.maps import choose_forms
from akmboot.correction.moments import MAIN_MOMENTS, Moments, evaluate
from akmboot.correction.noise import Noise
from akmboot.correction.trace import Sums, Trace, source_for, sum_lanes
from akmboot.covariance.estimate import Covariance
from akmboot.execution.runtime import Runtime, add_arrays
from akmboot.kernels.jit import Floats, Ints
from akmboot.model.cg import PRECISE, Accuracy
from akmboot.model.columns import Source
from akmboot.model.fit import Fit
from akmboot.sample.build import Sample
from akmboot.sample.groups import find_groups

_MARGIN = 1.2


@dataclass(frozen=True)
class Estimates:
    keys: pl.DataFrame
    counts: dict[str, Ints]
    moments: Moments


@dataclass(frozen=True)
class Corrected:
    whole: Estimates
    by_grouping: dict[str, Estimates]
    draws: int | None

    @property
    def largest_error(self) -> float:
        """The largest mc_se among the whole sample's main moments."""
        return float(
            np.nanmax(self.whole.moments.mc_se[0, [self.whole.moments.names.index(name) for name in MAIN_MOMENTS]])
        )


@dataclass(frozen=True)
class _RegressNoise:
    """V₊ and V₋ of a block are separate parts, which spread more evenly over the threads than whole blocks."""

    noise: Noise
    source: Source
    accuracy: Accuracy
    groupings: list[GroupSums]

    def __call__(self, index: int) -> list[Floats]:
        block, part = divmod(index, len(self.noise.parts))
        sign, loading = self.noise.parts[part]
        effects = self.noise.regress(loading, self.source.block(block), self.accuracy)
        return [grouping.moments(effects, sign) for grouping in self.groupings]


def _add_block(totals: list[Sums] | None, *parts: list[Floats]) -> list[Sums]:
    block = [sum_lanes(reduce(operator.iadd, own)) for own in zip(*parts, strict=True)]
    return block if totals is None else list(map(add_arrays, totals, block))


def correct(
    sample: Sample, fit: Fit, covariance: Covariance, config: Config, correction: Correction, runtime: Runtime
) -> Corrected:
    period = [config.data.period] if config.data.period and "coworker" in config.moments else []
    sample = sample.with_columns([*period, *(key_name(key) for keys in config.groups.values() for key in keys)])
    settings = config.groups, config.moments, period, correction.method, correction.draws, correction.seed
    depends_on = sample.content, fit, covariance.terms, covariance.covers_workers, settings
    return runtime.kept(
        "correction", depends_on, lambda: _correct(sample, fit, covariance, config, correction, runtime)
    )


def _correct(
    sample: Sample, fit: Fit, covariance: Covariance, config: Config, correction: Correction, runtime: Runtime
) -> Corrected:
    noise = Noise.of(fit.model, covariance.terms, every_worker=bool({"coworker", "between_firm"} & {*config.moments}))
    keys = [(), *config.groups.values()]
    each = Runtime.silent(runtime.threads)
    forms = choose_forms(sample, fit, noise, config)
    groupings = list(
        runtime.blocks(
            lambda index: build_grouping(find_groups(sample, keys[index]), sample, noise, forms, each), len(keys)
        )
    )
    forms.clear()  # Their indexes are by row, and the draws need only the plans.
    source, accuracy = source_for(correction, noise.unit), PRECISE if correction.exact else fit.model.system.for_draws
    task = _RegressNoise(noise, source.uncounted(), accuracy, [grouping.sums for grouping in groupings])
    totals = runtime.total("bootstrap", task, source.n_blocks, _add_block, parts=len(noise.parts))
    traces = [Trace.of(sums, source.draws) for sums in totals]
    whole, *others = (
        Estimates(
            grouping.keys, grouping.counts, evaluate(grouping, config.moment_names, trace, covariance.covers_workers)
        )
        for grouping, trace in zip(groupings, traces, strict=True)
    )
    return Corrected(whole, dict(zip(config.groups, others, strict=True)), source.draws)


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
