"""Standard errors and intervals of the three main moments and the correlation."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from akmboot.config.inference import Inference
from akmboot.config.schema import Config
from akmboot.correction.correct import Corrected, Estimates
from akmboot.correction.maps import unfolded_grouping
from akmboot.correction.moments import HEADLINE_MOMENTS, MAIN_MOMENTS
from akmboot.correction.sensitivity import moment_scale, own_sensitivities
from akmboot.execution.runtime import Runtime
from akmboot.inference import groups
from akmboot.inference.algebra import Mixture
from akmboot.inference.smoothing import smoothed_variances
from akmboot.inference.split_sample import split_sample_variances
from akmboot.inference.units import Units
from akmboot.inference.variance import Quadratic, Setting, sampling_variances
from akmboot.inference.weak import WEAK, robust_interval, top_directions
from akmboot.kernels.jit import Floats
from akmboot.model.columns import Draws
from akmboot.model.fit import Fit
from akmboot.sample.build import Sample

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
    """Corrected values and mc_se by group and moment, and each moment's gradient in the three main ones."""
    moments = estimates.moments
    places = [moments.names.index(name) for name in HEADLINE_MOMENTS]
    worker, firm, _, correlation = (values := moments.corrected[:, places]).T
    gradient = np.zeros((len(values), 4, 3))
    with np.errstate(all="ignore"):
        delta = np.stack([-correlation / worker / 2, -correlation / firm / 2, (worker * firm) ** -0.5], axis=1)
    gradient[:, :3], gradient[:, 3] = np.eye(3), np.where(np.isfinite(correlation)[:, None], delta, 0.0)
    return values, moments.mc_se[:, places], gradient


def _whole(
    setting: Setting, sensitivities: Floats, scale: float, whole: Estimates, level: float, runtime: Runtime
) -> tuple[Intervals, dict[str, float]]:
    values, mc_se, gradient = _headline(whole)
    quadratics = [Quadratic(Mixture.of(weights, scale), sensitivities @ weights) for weights in gradient[0]]
    intervals = Intervals.normal(values, sampling_variances(setting, quadratics, runtime) + mc_se**2, level)
    directions = top_directions(setting.model, scale, setting.draws, runtime)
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
    units: Units,
    corrected: Corrected,
    config: Config,
    options: Inference,
    draws: Draws,
    runtime: Runtime,
) -> tuple[dict[str, Intervals], dict[str, Any]]:
    """By grouping, with no name for the whole sample; and diagnostics."""
    model = fit.model
    sensitivities = own_sensitivities(model, sample.n_rows, draws, runtime)
    setting = smooth = Setting(
        model, units, smoothed_variances(units, model.active.n_cells, sensitivities[:, 1]), draws
    )
    if (share := np.mean(smooth.variance[: units.start[model.active.n_cells]] == 0)) > _FEW:
        runtime.warn(
            f"The smoothed error variance is not positive for {share:.0%} of the movers' clusters, so the standard "
            "errors are unreliable. The sample is too small for them, or the outcome has almost no noise."
        )
    if sample.unit == "match" and len(units.weight) > model.design.n_cells:
        runtime.note(
            "If errors are correlated within matches, stayers leave a bias in var_worker and the correlation that "
            "their intervals do not allow for. sample.stayers: drop avoids it."
        )
    if options.variances == "split_sample":
        setting = replace(smooth, variance=split_sample_variances(units, model, runtime))
    whole, shares = _whole(
        setting, sensitivities, moment_scale(model, sample.n_rows), corrected.whole, options.level, runtime
    )
    del sensitivities
    if weak := [name for name, share in shares.items() if share > WEAK]:
        runtime.warn(
            f"Weak identification: the top eigenvalue's share is up to {max(shares.values()):.2f}, so a bottleneck "
            f"in the graph of moves makes normal intervals unreliable. {', '.join(weak)}: the interval allows for "
            "one weak direction, and is not the estimate ± a multiple of se. The correlation and groups get none. "
            "One thinly linked firm can be the cause: try sample.selection: two_workers, or sample.pool_firms_below."
        )
    products: dict[str, Floats] = {}
    if config.groups and options.groups and not weak:
        sums = [unfolded_grouping(sample, fit, keys, runtime).sums for keys in config.groups.values()]
        found = groups.group_products(smooth, (fit.worker_effect, fit.firm_effect), sums, options.draws, runtime)
        products = dict(zip(config.groups, found, strict=True))
        runtime.note(f"Groups with under {groups.LEAST_FIRMS} firms or {groups.LEAST_MOVERS} movers get no interval.")
    by_grouping = {
        name: _of_groups(each, products.get(name), options.level) for name, each in corrected.by_grouping.items()
    }
    return {"": whole, **by_grouping}, {"eigenvalue_share": shares, "weakly_identified": weak}
