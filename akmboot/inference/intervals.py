"""Standard errors and intervals of the three main moments and the correlation."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from akmboot.config.inference import Inference
from akmboot.config.schema import Config
from akmboot.correction.estimates import Corrected, Estimates
from akmboot.correction.sensitivity import own_sensitivities
from akmboot.execution.runtime import Runtime
from akmboot.inference import groups
from akmboot.inference.cluster_means import ClusterMeans
from akmboot.inference.smoothing import smoothed_variances
from akmboot.inference.split_sample import split_sample_variances
from akmboot.inference.variance import Mixture, Quadratic, Setting, sampling_variances
from akmboot.inference.weak import WEAK, robust_interval, top_directions
from akmboot.kernels.jit import Floats
from akmboot.model.columns import Draws
from akmboot.model.fit import Fit
from akmboot.moments.evaluate import differentiate
from akmboot.moments.forms import Forms
from akmboot.moments.maps import Maps
from akmboot.moments.registry import HEADLINE_MOMENTS, MAIN_MOMENTS, MAIN_PAIRS, main_table
from akmboot.moments.relations import arrange_tables
from akmboot.sample.sample import Sample

_FEW = 0.05


@dataclass(frozen=True)
class Intervals:
    """By group and moment; NaN where there is none."""

    se: Floats
    ci_low: Floats
    ci_high: Floats

    @classmethod
    def normal(cls, estimate: Floats, variance: Floats, level: float) -> "Intervals":
        se = np.sqrt(np.where((variance > 0) & np.isfinite(estimate), variance, np.nan))
        reach = NormalDist().inv_cdf((1 + level) / 2) * se
        return cls(se, estimate - reach, estimate + reach)


def _headline(estimates: Estimates) -> tuple[Floats, Floats, Floats]:
    """Returns the corrected values and mc_se by group and moment, and each one's gradient in the three main ones."""
    places = estimates.places(HEADLINE_MOMENTS)
    values = estimates.corrected[:, places]
    gradient = differentiate(main_table(), dict(zip(MAIN_PAIRS, values.T, strict=False)), {}, MAIN_PAIRS)
    return values, estimates.mc_se[:, places], gradient


def _whole(
    setting: Setting, sensitivities: Floats, forms: Forms, whole: Estimates, level: float, runtime: Runtime
) -> tuple[Intervals, dict[str, float]]:
    values, mc_se, gradient = _headline(whole)
    quadratics = [Quadratic(Mixture(forms, weights), weights @ sensitivities) for weights in gradient[0]]
    intervals = Intervals.normal(values, sampling_variances(setting, quadratics, runtime) + mc_se**2, level)
    directions = top_directions(setting.regression, forms, setting.draws, runtime)
    for place, direction in enumerate(directions):
        if direction.share > WEAK:
            found = robust_interval(
                setting, quadratics[place], direction, values[0, place], mc_se[0, place], level, runtime
            )
            intervals.ci_low[0, place], intervals.ci_high[0, place] = found
            intervals.ci_low[0, 3] = intervals.ci_high[0, 3] = np.nan
    return intervals, {name: direction.share for name, direction in zip(MAIN_MOMENTS, directions, strict=True)}


def _of_groups(estimates: Estimates, products: Floats | None, level: float) -> Intervals:
    values, mc_se, gradient = _headline(estimates)
    if products is None:
        return Intervals.normal(values, np.zeros_like(values), level)
    linear, trace = np.einsum("gki,pgij,gkj->pgk", gradient, products, gradient)
    trace = np.maximum(trace, 0.0)
    large = (estimates.counts["firms"] >= groups.LEAST_FIRMS) & (estimates.counts["movers"] >= groups.LEAST_MOVERS)
    return Intervals.normal(values, large[:, None] * (np.maximum(linear - trace, trace) + mc_se**2), level)


def find_intervals(
    sample: Sample,
    fit: Fit,
    clusters: ClusterMeans,
    corrected: Corrected,
    config: Config,
    draws: Draws,
    runtime: Runtime,
) -> tuple[dict[str, Intervals], dict[str, Any]]:
    """Returns the intervals of the decomposition and of each grouping, by the table's name; and diagnostics."""
    options = config.inference or Inference()
    regression, maps, tables = fit.regression, Maps(sample, config, fit), list(map(main_table, config.groups))
    (forms,) = arrange_tables([main_table()], maps, runtime)["decomposition"].forms
    sensitivities = own_sensitivities(regression, forms, draws, runtime)
    variance = smoothed_variances(clusters, regression.active.n_cells, sensitivities[1])
    setting = smooth = Setting(regression, clusters, variance, draws)
    if (share := np.mean(variance[: clusters.start[regression.active.n_cells]] == 0)) > _FEW:
        runtime.warn(
            f"The smoothed error variance is not positive for {share:.0%} of the movers' clusters, so the standard "
            "errors are unreliable. The sample is too small for them, or the outcome has almost no noise."
        )
    if sample.unit == "match" and len(clusters.weight) > regression.design.n_cells:
        runtime.note(
            "If errors are correlated within matches, stayers leave a bias in var_worker and the correlation that "
            "their intervals do not allow for. sample.stayers: drop avoids it."
        )
    if options.variances == "split_sample":
        setting = replace(smooth, variance=split_sample_variances(clusters, regression, runtime))
    whole, shares = _whole(setting, sensitivities, forms, corrected.whole, options.level, runtime)
    del sensitivities, forms
    if weak := [name for name, share in shares.items() if share > WEAK]:
        runtime.warn(
            f"Weak identification: the top eigenvalue's share is up to {max(shares.values()):.2f}, so a bottleneck "
            f"in the graph of moves makes normal intervals unreliable. {', '.join(weak)}: the interval allows for "
            "one weak direction, and is not the estimate ± a multiple of se. The correlation and groups get none. "
            "One thinly linked firm can be the cause: try sample.selection: two_workers, or sample.pool_firms_below."
        )
    products: list[Floats | None] = [None] * len(tables)
    if config.groups and options.groups and not weak:
        grouped = arrange_tables(tables, maps, runtime, dtype=regression.system.for_draws.dtype).values()
        products[:] = groups.group_products(
            smooth, fit.effects(), [each.forms[0] for each in grouped], options.draws, runtime
        )
        runtime.note(f"Groups with under {groups.LEAST_FIRMS} firms or {groups.LEAST_MOVERS} movers get no interval.")
    found = {"decomposition": whole}
    for table, own in zip(tables, products, strict=True):
        found[table.name] = _of_groups(corrected.tables[table.name], own, options.level)
    return found, {"eigenvalue_share": shares, "weakly_identified": weak}
