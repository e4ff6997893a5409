"""From the changes in a table's pairs to standard errors and intervals, for its moments and for any sum of them.

Where movers do not show ĉ, a number has a value under two rules for stayers: that their errors share nothing, which
gives the estimate and `se`, and that they share all that they can. Its interval spans those of both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from akmboot.correction.estimates import Estimates
from akmboot.covariance.stayers import StayersRule
from akmboot.inference.perturb import Changes
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.spec.tables import MomentTable

WEAK = 0.1
"""A direction is weak if it has over this share of a variance."""


@dataclass(frozen=True)
class Intervals:
    """Holds three arrays of one shape, with NaN where there is no value."""

    se: Floats
    ci_low: Floats
    ci_high: Floats

    @classmethod
    def normal(cls, estimate: Floats, variance: Floats, level: float) -> "Intervals":
        se = np.sqrt(np.where((variance > 0) & np.isfinite(estimate), variance, np.nan))
        reach = NormalDist().inv_cdf((1 + level) / 2) * se
        return cls(se, estimate - reach, estimate + reach)

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Intervals":
        return cls(*(np.full(shape, np.nan) for _ in range(3)))

    @classmethod
    def spanning(cls, by_rule: Sequence["Intervals"]) -> "Intervals":
        """A number that does not exist under one of the rules gets no interval."""
        first, last = by_rule[0], by_rule[-1]
        return cls(first.se, np.minimum(first.ci_low, last.ci_low), np.maximum(first.ci_high, last.ci_high))

    def put(self, places: Any, other: "Intervals") -> None:
        for own, values in zip(vars(self).values(), vars(other).values(), strict=True):
            own[places] = values

    def picked(self, places: Any) -> "Intervals":
        return Intervals(self.se[places], self.ci_low[places], self.ci_high[places])

    def without_ends(self, where: Flags) -> "Intervals":
        return Intervals(self.se, *(np.where(where, np.nan, end) for end in (self.ci_low, self.ci_high)))

    def widened(self, total_se: Floats, level: float) -> "Intervals":
        """Returns them with the ends that a larger standard error gives, where there is one."""
        more = np.nan_to_num(NormalDist().inv_cdf((1 + level) / 2) * (total_se - self.se))
        return Intervals(self.se, self.ci_low - more, self.ci_high + more)

    def p_value(self, level: float) -> Floats:
        """Returns one less the level at which each interval just reaches zero, if its ends move in step with se."""
        reach = NormalDist().inv_cdf((1 + level) / 2)
        nearest = np.maximum(np.maximum(self.ci_low, -self.ci_high) / self.se + reach, 0.0)
        return np.array([np.nan if np.isnan(each) else 2 * NormalDist().cdf(-each) for each in nearest.flat])


class Moved(NamedTuple):
    """Holds some numbers under one rule for stayers, with their changes in each draw."""

    value: Floats
    mc_se: Floats
    changes: NDArray[Any]
    """Its last two axes are the draws, and before them the forward change, the backward one and v′Bv."""
    along_weak: Floats
    """Its last axis has for each weak direction what an error of one standard deviation along it adds by its square."""

    @classmethod
    def joined(cls, parts: Sequence["Moved"]) -> "Moved":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def picked(self, places: Any) -> "Moved":
        return Moved(*(values[places] for values in self))

    def scaled(self, factors: Floats) -> "Moved":
        """Returns each number times its own factor."""
        changes, along_weak = self.changes * factors[..., None, None], self.along_weak * factors[..., None]
        return Moved(self.value * factors, self.mc_se * np.abs(factors), changes, along_weak)

    def summed(self, weights: Floats) -> "Moved":
        """Returns the weighted sum along the first axis. Its mc_se takes the parts' own to be independent."""
        mc_se = np.sqrt(weights**2 @ self.mc_se**2)
        changes, along_weak = (np.tensordot(weights, values, 1) for values in (self.changes, self.along_weak))
        return Moved(np.asarray(weights @ self.value), np.asarray(mc_se), changes, along_weak)

    def combined(self, constant: Floats, loadings: Floats) -> "Moved":
        """Returns for each group a constant plus a weighted sum of its moments, which are along the second axis."""
        value = constant + np.sum(loadings * self.value, axis=1)
        mc_se = np.linalg.norm(loadings * self.mc_se, axis=1)
        changes, along_weak = (np.einsum("gm,gm...->g...", loadings, own) for own in (self.changes, self.along_weak))
        return Moved(value, mc_se, changes, along_weak)

    def product(self, first: int = 0, second: int = 1) -> Floats:
        """Returns the covariance of two of the changes. That of the first two is unbiased for the variance."""
        one, other = (self.changes[..., place, :] for place in (first, second))
        centred = one - one.mean(axis=-1, keepdims=True), other - other.mean(axis=-1, keepdims=True)
        return np.asarray(np.einsum("...d,...d", *centred, dtype=float) / (one.shape[-1] - 1))

    def variance(self) -> Floats:
        """It is at least that of v′Bv, which is about what it would be with no true effects at all."""
        return np.asarray(np.maximum(self.product(), self.product(2, 2)))

    def within_resolution(self) -> "Moved":
        """Returns it with a variance of at least that variance's own simulation error. The rest joins `mc_se`.

        Two models can differ by so little that the draws cannot tell the variance of their difference from zero.
        """
        resolution = np.sqrt(self.product(0, 0) * self.product(1, 1) / self.changes.shape[-1])
        unresolved = np.maximum(resolution - self.variance(), 0.0)
        return self._replace(mc_se=np.sqrt(self.mc_se**2 + unresolved))


def is_skewed(along_weak: Floats, se: Floats) -> Flags:
    """Says whether the square of one weak direction's error has over a tenth of an estimate's variance.

    Up to that share, a normal interval covers at least 93% whatever the true effects are. Beyond it, as little as 80%.
    """
    return np.asarray(2 * np.max(along_weak**2, axis=-1, initial=0.0) > WEAK * se**2)


def normal_intervals(moved: Moved, level: float) -> Intervals:
    variance = moved.variance()  # It is zero for a moment without noise, such as var_y.
    intervals = Intervals.normal(moved.value, variance + (variance > 0) * moved.mc_se**2, level)
    return intervals.without_ends(is_skewed(moved.along_weak, intervals.se))


def intervals_of(by_rule: Sequence[Moved], level: float) -> Intervals:
    return Intervals.spanning([normal_intervals(moved, level) for moved in by_rule])


def p_values(by_rule: Sequence[Moved]) -> Floats:
    """Returns one less the level at which each interval just reaches zero."""
    ratios = np.array([moved.value / intervals_of([moved], 0.5).se for moved in by_rule])
    nearest = np.abs(ratios).min(axis=0) * (ratios[0] * ratios[-1] > 0)
    nearest[np.isnan(intervals_of(by_rule, 0.5).ci_low)] = np.nan
    return np.array([np.nan if np.isnan(each) else 2 * NormalDist().cdf(-each) for each in nearest])


@dataclass(frozen=True)
class TableDraws:
    table: MomentTable
    estimates: Estimates
    groups: Ints
    """Those that were drawn, in order."""
    changes: Changes
    rules: list[StayersRule]
    """Those that count, with `more` for each pair."""
    biased_as: list[list[int]]
    """For each pair with a ĉ in its bias, the pairs whose least `per_shared` it has. Within a model that is itself.
    Between two models they are its two variances."""
    of_shared: Floats
    """The two changes in that ĉ, by pair and draw."""
    along_weak: Floats
    """By group, pair and direction, as in `Moved`."""

    def moved(self, groups: Any) -> list[Moved]:
        """Returns the moments of these groups under each rule that counts, by group and moment."""
        table, values, by_rule = self.table, self.estimates.of_pairs.of_groups(groups), []
        places = np.searchsorted(self.groups, groups)
        by_pair = Changes(*(changes[places] for changes in self.changes))
        for rule in self.rules:
            pairs, changes = values, np.stack(by_pair[:3], axis=2)
            if rule.shares:
                drawn = by_pair.per_shared.mean(axis=2, dtype=float)
                known, slope = np.where(values.per_shared != 0, values.per_shared, drawn), np.zeros_like(drawn)
                for place, alike in enumerate(self.biased_as):
                    slope[:, place] = known[:, alike].min(axis=1) if alike else 0.0
                if (product := by_pair.shock_product).size:
                    square = by_pair.shock_square
                    changes += np.stack([product + square, product - square, square], axis=2)
                changes[:, :, :2] -= slope[:, :, None, None] * self.of_shared
                pairs = values.with_bias(slope * rule.more)
            value = np.where(np.isnan(self.estimates.corrected[groups]), np.nan, pairs.corrected(table))
            gradient = pairs.gradient(table)
            flat = gradient.astype(np.float32) @ changes.reshape(*changes.shape[:2], -1)
            by_draw = flat.reshape(*value.shape, *changes.shape[2:])
            by_rule.append(Moved(value, self.estimates.mc_se[groups], by_draw, gradient @ self.along_weak[places]))
        return by_rule

    def in_parts(self, groups: Ints) -> list[Ints]:
        """Splits the groups so that `moved` takes little memory."""
        size = len(self.table.reported) * max(3 * self.changes.forward.shape[2], len(self.table.distinct_pairs))
        return [groups[part] for part in self.estimates.of_pairs.of_groups(groups).parts(size)]
