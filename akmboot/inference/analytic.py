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
from akmboot.inference.delta import WEAK, Intervals, is_skewed
from akmboot.inference.methods import Wanted
from akmboot.inference.other_noise import blocks_for_controls, parts_of_net_outcome
from akmboot.inference.variance import Mixture, Quadratic, Setting, sampling_variances
from akmboot.inference.weak import Direction, robust_interval
from akmboot.kernels import lanes
from akmboot.kernels.jit import Flags, Floats
from akmboot.kernels.lanes import LANES, blocks_for
from akmboot.kernels.segments import segment_sums, segment_totals, spread, take
from akmboot.model.noise import ControlErrors
from akmboot.moments.forms import Forms
from akmboot.runtime.threads import for_each
from akmboot.runtime.work import Work
from akmboot.spec.decomposition import MAIN_PAIRS
from akmboot.spec.pairs import Pair
from akmboot.spec.tables import MomentTable

_TINY = 1e-300


class _Line(NamedTuple):
    """Stands for a sum of the main moments less a multiple of ĉ. Moments on one line share its work."""

    weights: tuple[float, ...]
    per_shared: float


def _noisy_pairs(table: MomentTable) -> list[set[Pair]]:
    """Returns for each moment its pairs with a worker or a firm effect in them."""

    def is_noisy(pair: Pair) -> bool:
        return any(table.variables[name].effects - {"controls"} for name in pair.variables)

    return [set(filter(is_noisy, table.pairs([name]))) for name in table.reported]


def has_noise(table: MomentTable) -> Flags:
    return np.array(list(map(bool, _noisy_pairs(table))))


def _times_main_forms(model: Estimated, forms: Forms, coefficients: Floats) -> Floats:
    """Returns Aβ by coefficient and main moment."""
    dtype = model.fit.regression.system.for_draws.dtype
    (block := lanes.empty(len(coefficients), dtype))[:] = coefficients[:, None]
    Mixture(forms, np.eye(3, LANES)).add_product(block, product := lanes.zeros(len(block), dtype))
    return product[:, :3].copy()


def _main_slopes(model: Estimated, forms: Forms) -> Floats:
    """Returns 2Aβ̂ by coefficient and main moment, which is how much an error in a coefficient adds to the moment."""
    regression, fitted = model.fit.regression, model.fit.effects()
    fitted[regression.effects["worker"]] -= model.fit.worker_effect.mean()  # This saves digits.
    return 2 * _times_main_forms(model, forms, fitted)


def _lines(table: MomentTable, chosen: Flags, values: PairValues, rule: StayersRule) -> tuple[Floats, list[_Line]]:
    """Returns each chosen moment's derivative as a scale times a line, whose largest weight is 1."""
    gradient = values.gradient(table, MAIN_PAIRS)[0, chosen]
    scale = gradient[np.arange(len(gradient)), np.abs(gradient).argmax(axis=1)]
    weights = np.round(gradient / np.where(scale, scale, 1.0)[:, None], 14)
    per_shared = values.per_shared[0, list(map(table.distinct_pairs.index, MAIN_PAIRS))]
    return scale, [_Line(tuple(line), rule.shares * float(line @ per_shared)) for line in weights]


def _shock_products(model: Estimated, setting: Setting, forms: Forms, slopes: Floats) -> Floats:
    """Returns the covariances of the main moments from an error of variance ĉ that each stayer's rows share."""
    if not ((stayers := model.covariance.stayers) and stayers.shock > 0):
        return np.zeros((3, 3))
    regression = model.fit.regression
    slopes = slopes[regression.design.size + regression.n_active :].astype(np.float64)
    products, pieces = slopes.T @ slopes, setting.clusters
    # The fitted worker effects have the stayers' own errors in them, which var_worker's variance would count twice.
    start = take(pieces.start, regression.design.start[regression.n_active :])
    own = (
        4 * segment_sums(start, pieces.weight**2, setting.variance)
        + 2 * stayers.shock * segment_totals(start, pieces.weight) ** 2
    )
    products[0, 0] -= min(own.sum() * forms.scale[0] ** 2, products[0, 0])
    return np.asarray(stayers.shock * products)


@dataclass(frozen=True)
class Analytic:
    """Is the way to a standard error for the whole sample's moments that rest on the three main ones alone."""

    model: Estimated
    setting: Setting
    forms: Forms
    sensitivities: Floats
    """B's diagonal for each main moment."""
    directions: Sequence[Direction]
    controls: ControlErrors | None
    n_draws: int
    """Of the controls' noise."""
    work: Work

    def covers(self, wanted: Wanted) -> Flags:
        table = wanted.table
        rest_on_main = np.array([bool(pairs) and pairs <= {*MAIN_PAIRS} for pairs in _noisy_pairs(table)])
        return np.asarray(rest_on_main & (table.grouping is None and table.declared_as is None))

    def _from_controls(self, table: MomentTable, slopes: Floats, sampling: Floats) -> Floats:
        """Returns by pair and draw the changes that the noise in the controls' coefficients makes.

        It takes `_main_slopes`, and the main moments' variances from the errors themselves.
        """
        if (controls := self.controls) is None:
            return np.zeros((len(table.distinct_pairs), 1))

        def of_block(index: int) -> Floats:
            return np.asarray(slopes.T @ controls.draw(self.setting.draws.seed, index, slopes.dtype), np.float64)

        first = of_block(0)
        count = blocks_for_controls(np.mean(first**2, axis=1), sampling, blocks_for(self.n_draws))
        changes = np.hstack([first, *for_each(of_block, range(1, count))])
        return np.asarray(parts_of_net_outcome(table)[:, list(map(table.distinct_pairs.index, MAIN_PAIRS))] @ changes)

    def _quadratic(self, line: _Line) -> Quadratic:
        sensitivity = np.array(line.weights) @ self.sensitivities
        if line.per_shared and (stayers := self.model.covariance.stayers):
            # ĉ is a weighted sum of the movers' ỹu, as the bias is.
            share = weights_in_shared(self.model.sample, self.model.fit.regression.design, stayers)
            sensitivity[: len(share)] += line.per_shared * share / self.model.fit.regression.active.weight**2
        return Quadratic(Mixture(self.forms, np.array(line.weights)), sensitivity)

    def by_rule(self, wanted: Wanted, level: float) -> list[Intervals]:
        table, estimates, stayers = wanted.table, wanted.estimates, self.model.covariance.stayers
        chosen, main = self.covers(wanted), list(map(table.distinct_pairs.index, MAIN_PAIRS))
        is_weak, rules = [direction.share > WEAK for direction in self.directions], rules_that_count([stayers])
        pairs = [estimates.of_pairs.under(rule) for rule in rules]
        scales, lines = zip(
            *(_lines(table, chosen, values, rule) for values, rule in zip(pairs, rules, strict=True)), strict=True
        )
        distinct = list(dict.fromkeys(chain(*lines)))
        setting = replace(self.setting, is_rough=not any(is_weak))
        sampling = dict(
            zip(distinct, sampling_variances(setting, list(map(self._quadratic, distinct)), self.work), strict=True)
        )
        main_slopes, by_rule = _main_slopes(self.model, self.forms), []
        shocks = _shock_products(self.model, self.setting, self.forms, main_slopes)
        alone = {line.weights: variance for line, variance in sampling.items()}
        of_main = np.array([alone.get(tuple(weights), _TINY) for weights in np.eye(3)])
        from_controls = self._from_controls(table, main_slopes, of_main)
        for rule, values, scale, of_moments in zip(rules, pairs, scales, lines, strict=True):
            value = np.where(np.isnan(estimates.corrected), np.nan, values.corrected(table))[0, chosen]
            further = estimates.mc_se[0, chosen] ** 2
            further += np.mean((values.gradient(table)[0, chosen] @ from_controls) ** 2, axis=1)
            if rule.shares and stayers:
                weights, slopes = map(np.array, zip(*of_moments, strict=True))
                from_shocks = ((weights @ shocks) * weights).sum(axis=1).clip(0)
                further += scale**2 * (from_shocks + slopes**2 * stayers.within_variance)
            intervals = Intervals.normal(value, scale**2 * [sampling[line] for line in of_moments] + further, level)
            if any(is_weak):
                is_mixture = np.array([np.count_nonzero(line.weights) > 1 for line in of_moments])
                along_weak = values.gradient(table, MAIN_PAIRS)[0, chosen] @ self._along_directions()
                intervals = intervals.without_ends(is_mixture & is_skewed(along_weak, intervals.se))
                reach = self._weak_reach(of_moments, scale, (values.plugin - values.bias)[0, main], further, level)
                for place, ends in reach.items():
                    intervals.ci_low[place], intervals.ci_high[place] = np.sort(value[place] + scale[place] * ends)
            by_rule.append(Intervals.none(estimates.corrected.shape))
            by_rule[-1].put((0, chosen), intervals)
        return by_rule

    def _along_directions(self) -> Floats:
        """Returns by main moment and direction what an error of one standard deviation along it adds by its square."""
        regression, pieces, squares = self.setting.regression, self.setting.clusters, []
        for direction in self.directions:
            loading = pieces.weight * spread(regression.fitted(direction.effects), pieces.start)
            variance = loading**2 @ self.setting.variance
            squares.append(variance * direction.effects @ _times_main_forms(self.model, self.forms, direction.effects))
        return np.column_stack(squares)

    def _weak_reach(
        self, lines: Sequence[_Line], scales: Floats, main: Floats, further: Floats, level: float
    ) -> dict[int, Floats]:
        """Returns how far the ends lie from the estimate, before their scale, for the moments that are not normal.

        A multiple of one weak main moment gets that one's robust interval.
        `main` has the three corrected moments, and `further` each moment's variance from other than the sampling.
        """
        reach, robust = {}, dict[_Line, Floats]()
        for place, (line, scale) in enumerate(zip(lines, scales, strict=True)):
            first, is_alone = int(np.argmax(line.weights)), np.count_nonzero(line.weights) == 1
            if is_alone and (direction := self.directions[first]).share > WEAK:
                if line not in robust:
                    extra, quadratic = further[place] ** 0.5 / abs(scale), self._quadratic(line)
                    ends = robust_interval(self.setting, quadratic, direction, main[first], extra, level, self.work)
                    robust[line] = np.array(ends) - main[first]
                reach[place] = robust[line]
        return reach
