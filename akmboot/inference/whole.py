"""Intervals of the whole sample's moments that rest on the three main ones alone, where each cluster is one piece.

Here B's diagonal is known, so Cy is computed and not drawn. That gives standard errors with almost no simulation error,
and intervals that allow for a weak direction.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from akmboot.correction.estimates import Estimates, PairValues
from akmboot.covariance.linked import Estimated
from akmboot.covariance.stayers import weights_in_shared
from akmboot.inference.delta import Intervals
from akmboot.inference.variance import Mixture, Quadratic, Setting, sampling_variances
from akmboot.inference.weak import WEAK, Direction, robust_interval
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.lanes import LANES
from akmboot.kernels.segments import segment_sums, segment_totals, take
from akmboot.moments.forms import Forms
from akmboot.runtime.work import Work
from akmboot.spec.decomposition import MAIN_PAIRS
from akmboot.spec.pairs import Pair
from akmboot.spec.tables import MomentTable


class _Line(NamedTuple):
    """Stands for a sum of the main moments less a multiple of ĉ. Moments on one line share its work."""

    weights: tuple[float, ...]
    per_shared: float


def _noisy_pairs(table: MomentTable) -> list[set[Pair]]:
    """Returns for each moment its pairs with a worker or a firm effect in them."""

    def is_noisy(pair: Pair) -> bool:
        return any(table.variables[name].effects - {"controls"} for name in pair.variables)

    return [set(filter(is_noisy, table.pairs([name]))) for name in table.reported]


def rest_on_main(table: MomentTable) -> Flags:
    """Says for each moment whether it has noise, and all of that is the three main moments'."""
    return np.array([bool(pairs) and pairs <= {*MAIN_PAIRS} for pairs in _noisy_pairs(table)])


def has_other_noise(table: MomentTable) -> bool:
    return any(pairs - {*MAIN_PAIRS} for pairs in _noisy_pairs(table))


def _rules(model: Estimated, values: PairValues) -> list[tuple[PairValues, bool]]:
    """Returns the pairs under each rule for stayers that counts, and whether it is `like_movers`."""
    if not ((stayers := model.covariance.stayers) and stayers.is_known):
        return [(values, False)]
    if model.config.errors.like_movers:
        return [(values, True)]
    return [(values, False), (values.with_bias(stayers.shared * values.per_shared), True)]


def _shock_products(model: Estimated, setting: Setting, forms: Forms) -> Floats:
    """Returns the covariances of the main moments from an error of variance ĉ that each stayer's rows share."""
    if not ((stayers := model.covariance.stayers) and stayers.shared > 0):
        return np.zeros((3, 3))
    regression, fitted = model.fit.regression, model.fit.effects()
    fitted[regression.effects["worker"]] -= model.fit.worker_effect.mean()  # This saves digits.
    (block := lanes.empty(len(fitted), dtype := regression.system.for_draws.dtype))[:] = fitted[:, None]
    Mixture(forms, np.eye(3, LANES)).add_product(block, product := lanes.zeros(len(block), dtype))
    slopes = 2 * product[regression.design.size + regression.n_active :, :3].astype(np.float64)
    products, pieces = slopes.T @ slopes, setting.clusters
    # The fitted worker effects have the stayers' own errors in them, which var_worker's variance would count twice.
    start = take(pieces.start, regression.design.start[regression.n_active :])
    own = (
        4 * segment_sums(start, pieces.weight**2, setting.variance)
        + 2 * stayers.shared * segment_totals(start, pieces.weight) ** 2
    )
    products[0, 0] -= min(own.sum() * forms.scale[0] ** 2, products[0, 0])
    return np.asarray(stayers.shared * products)


def whole_intervals(
    model: Estimated,
    table: MomentTable,
    estimates: Estimates,
    setting: Setting,
    forms: Forms,
    sensitivities: Floats,
    directions: Sequence[Direction],
    level: float,
    work: Work,
) -> Intervals:
    """Returns them for the moments that `rest_on_main`. `sensitivities` is B's diagonal for each main moment."""
    chosen, main = rest_on_main(table), list(map(table.distinct_pairs.index, MAIN_PAIRS))
    is_weak, stayers = [direction.share > WEAK for direction in directions], model.covariance.stayers
    rules, scales, lines = _rules(model, estimates.of_pairs), [], list[list[_Line]]()
    for values, like_movers in rules:
        gradient = values.gradient(table, MAIN_PAIRS)[0, chosen]
        scales.append(gradient[np.arange(len(gradient)), np.abs(gradient).argmax(axis=1)])
        weights = np.round(gradient / np.where(scales[-1], scales[-1], 1.0)[:, None], 14)
        lines.append([_Line(tuple(own), like_movers * float(own @ values.per_shared[0, main])) for own in weights])

    def quadratic(line: _Line) -> Quadratic:
        sensitivity = np.array(line.weights) @ sensitivities
        if line.per_shared:  # ĉ is a weighted sum of the movers' ỹu, as the bias is.
            share = weights_in_shared(model.sample)
            sensitivity[: len(share)] += line.per_shared * share / model.fit.regression.active.weight**2
        return Quadratic(Mixture(forms, np.array(line.weights)), sensitivity)

    distinct = list(dict.fromkeys(line for own in lines for line in own))
    found = sampling_variances(replace(setting, is_rough=not any(is_weak)), list(map(quadratic, distinct)), work)
    sampling, shocks, by_rule = dict(zip(distinct, found, strict=True)), _shock_products(model, setting, forms), []
    robust: dict[tuple[_Line, bool], Floats] = {}
    for (values, like_movers), own_scales, own_lines in zip(rules, scales, lines, strict=True):
        value, further = values.corrected(table)[0, chosen], estimates.mc_se[0, chosen] ** 2
        if like_movers and stayers:
            weights, slopes = map(np.array, zip(*own_lines, strict=True))
            further += own_scales**2 * (
                ((weights @ shocks) * weights).sum(axis=1).clip(0) + slopes**2 * stayers.within_variance
            )
        own = Intervals.normal(value, own_scales**2 * [sampling[line] for line in own_lines] + further, level)
        for place, (line, scale) in enumerate(zip(own_lines, own_scales, strict=True)):
            first, *others = np.flatnonzero(line.weights).tolist() if scale else (0, 0)
            if others and any(is_weak):
                own.ci_low[place] = own.ci_high[place] = np.nan
            elif is_weak[first]:
                if (key := (line, like_movers)) not in robust:
                    estimate, extra = (values.plugin - values.bias)[0, main[first]], further[place] ** 0.5 / abs(scale)
                    ends = robust_interval(setting, quadratic(line), directions[first], estimate, extra, level, work)
                    robust[key] = np.array(ends) - estimate
                own.ci_low[place], own.ci_high[place] = np.sort(value[place] + scale * robust[key])
        by_rule.append(own)
    return Intervals.spanning(by_rule)
