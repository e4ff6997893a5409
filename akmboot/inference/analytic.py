"""Intervals of the whole sample's moments that rest on the three main ones alone, where each cluster is one piece.

Here B's diagonal is known, so Cy is computed and not drawn. That gives standard errors with almost no simulation error,
and intervals that allow for a weak direction.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from akmboot.correction.estimates import PairValues
from akmboot.covariance.estimate import Estimated
from akmboot.covariance.stayers import StayersRule, rules_that_count, weights_in_shared
from akmboot.inference.delta import Intervals
from akmboot.inference.methods import Wanted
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


def has_other_noise(table: MomentTable) -> bool:
    return any(pairs - {*MAIN_PAIRS} for pairs in _noisy_pairs(table))


def _rest_on_main(table: MomentTable) -> Flags:
    """Says for each moment whether it has noise, and all of that is the three main moments'."""
    return np.array([bool(pairs) and pairs <= {*MAIN_PAIRS} for pairs in _noisy_pairs(table)])


def _lines(table: MomentTable, chosen: Flags, values: PairValues, rule: StayersRule) -> tuple[Floats, list[_Line]]:
    """Returns each chosen moment's derivative as a scale times a line, whose largest weight is 1."""
    gradient = values.gradient(table, MAIN_PAIRS)[0, chosen]
    scale = gradient[np.arange(len(gradient)), np.abs(gradient).argmax(axis=1)]
    weights = np.round(gradient / np.where(scale, scale, 1.0)[:, None], 14)
    per_shared = values.per_shared[0, list(map(table.distinct_pairs.index, MAIN_PAIRS))]
    return scale, [_Line(tuple(line), rule.shares * float(line @ per_shared)) for line in weights]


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


@dataclass(frozen=True)
class Analytic:
    """Is the way to a standard error for the whole sample's moments that rest on the three main ones alone."""

    model: Estimated
    setting: Setting
    forms: Forms
    sensitivities: Floats
    """B's diagonal for each main moment."""
    directions: Sequence[Direction]
    work: Work

    def covers(self, wanted: Wanted) -> Flags:
        table = wanted.table
        return _rest_on_main(table) & (table.grouping is None and table.declared_as is None)

    def _quadratic(self, line: _Line) -> Quadratic:
        sensitivity = np.array(line.weights) @ self.sensitivities
        if line.per_shared:  # ĉ is a weighted sum of the movers' ỹu, as the bias is.
            share = weights_in_shared(self.model.sample)
            sensitivity[: len(share)] += line.per_shared * share / self.model.fit.regression.active.weight**2
        return Quadratic(Mixture(self.forms, np.array(line.weights)), sensitivity)

    def by_rule(self, wanted: Wanted, level: float) -> list[Intervals]:
        table, estimates, stayers = wanted.table, wanted.estimates, self.model.covariance.stayers
        chosen, main = _rest_on_main(table), list(map(table.distinct_pairs.index, MAIN_PAIRS))
        is_weak, rules = [direction.share > WEAK for direction in self.directions], rules_that_count(stayers)
        pairs = [estimates.of_pairs.under(rule) for rule in rules]
        scales, lines = zip(
            *(_lines(table, chosen, values, rule) for values, rule in zip(pairs, rules, strict=True)), strict=True
        )
        distinct = list(dict.fromkeys(chain(*lines)))
        setting = replace(self.setting, is_rough=not any(is_weak))
        sampling = dict(
            zip(distinct, sampling_variances(setting, list(map(self._quadratic, distinct)), self.work), strict=True)
        )
        shocks, by_rule = _shock_products(self.model, self.setting, self.forms), []
        for rule, values, scale, of_moments in zip(rules, pairs, scales, lines, strict=True):
            value, further = values.corrected(table)[0, chosen], estimates.mc_se[0, chosen] ** 2
            if rule.shares and stayers:
                weights, slopes = map(np.array, zip(*of_moments, strict=True))
                from_shocks = ((weights @ shocks) * weights).sum(axis=1).clip(0)
                further += scale**2 * (from_shocks + slopes**2 * stayers.within_variance)
            intervals = Intervals.normal(value, scale**2 * [sampling[line] for line in of_moments] + further, level)
            if any(is_weak):
                reach = self._weak_reach(of_moments, scale, (values.plugin - values.bias)[0, main], further, level)
                for place, ends in reach.items():
                    intervals.ci_low[place], intervals.ci_high[place] = np.sort(value[place] + scale[place] * ends)
            by_rule.append(Intervals.none(estimates.corrected.shape))
            by_rule[-1].put((0, chosen), intervals)
        return by_rule

    def _weak_reach(
        self, lines: Sequence[_Line], scales: Floats, main: Floats, further: Floats, level: float
    ) -> dict[int, Floats]:
        """Returns how far the ends lie from the estimate, before their scale, for the moments that are not normal.

        A multiple of one weak main moment gets that one's robust interval, and a mixture of several gets none.
        `main` has the three corrected moments, and `further` each moment's variance from other than the sampling.
        """
        reach, robust = {}, dict[_Line, Floats]()
        for place, (line, scale) in enumerate(zip(lines, scales, strict=True)):
            first, *others = np.flatnonzero(line.weights).tolist() if scale else (0, 0)
            if others:
                reach[place] = np.full(2, np.nan)
            elif (direction := self.directions[first]).share > WEAK:
                if line not in robust:
                    extra, quadratic = further[place] ** 0.5 / abs(scale), self._quadratic(line)
                    ends = robust_interval(self.setting, quadratic, direction, main[first], extra, level, self.work)
                    robust[line] = np.array(ends) - main[first]
                reach[place] = robust[line]
        return reach
