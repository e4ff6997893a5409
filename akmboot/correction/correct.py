"""The stage's entry point: the corrected moments of the whole sample and of every grouping."""

import math
import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import polars as pl

from akmboot.config.schema import Config, Correction
from akmboot.correction.groups import build_grouping
from akmboot.correction.maps import choose_forms
from akmboot.correction.moments import MAIN_MOMENTS, Moments, evaluate
from akmboot.correction.noise import Noise
from akmboot.correction.trace import source_for, sum_lanes, traces
from akmboot.covariance.estimate import Covariance
from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import Floats, Ints
from akmboot.model.cg import PRECISE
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


def correct(
    sample: Sample, fit: Fit, covariance: Covariance, config: Config, correction: Correction, runtime: Runtime
) -> Corrected:
    noise = Noise.of(fit.model, covariance.terms, every_worker=bool({"coworker", "between_firm"} & {*config.moments}))
    keys = [(), *config.groups.values()]
    each = Runtime.silent(max(runtime.threads // len(keys), 1))
    forms = choose_forms(sample, fit, noise, config)
    groupings = list(
        runtime.blocks(
            lambda index: build_grouping(find_groups(sample, keys[index]), sample, noise, forms, each), len(keys)
        )
    )
    forms.clear()  # Their indexes are by row, and the draws need only the plans.
    source, n_parts = source_for(correction, noise.unit), len(noise.parts)
    accuracy = PRECISE if correction.exact else fit.model.system.for_draws

    def one_part(index: int) -> list[Floats]:
        """V₊ and V₋ are separate jobs, which spread more evenly over the threads than whole blocks."""
        sign, loading = noise.parts[index % n_parts]
        effects = noise.regress(loading, source.block(index // n_parts), accuracy)
        return [grouping.moments(effects, sign) for grouping in groupings]

    parts = runtime.blocks(one_part, source.n_blocks * n_parts)
    blocks = (
        [sum_lanes(reduce(operator.iadd, own)) for own in zip(*block, strict=True)]
        for block in zip(*[parts] * n_parts, strict=True)
    )
    whole, *others = (
        Estimates(
            grouping.keys, grouping.counts, evaluate(grouping, config.moment_names, trace, covariance.covers_workers)
        )
        for grouping, trace in zip(groupings, traces(blocks, source.draws), strict=True)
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
