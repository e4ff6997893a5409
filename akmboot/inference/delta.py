"""From the changes in a table's pairs to standard errors and intervals, for its moments and for any sum of them.

Where ĉ is known, a number has a value under each rule for stayers. The rule in use comes first and gives `se`. Under
the default the interval spans those of both.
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

    def without_ends(self) -> "Intervals":
        return Intervals(self.se, *(np.full_like(self.se, np.nan) for _ in range(2)))


class Moved(NamedTuple):
    """Holds some numbers under one rule for stayers, with their changes in each draw."""

    value: Floats
    mc_se: Floats
    changes: NDArray[Any]
    """Its last two axes are the draws, and before them the forward change, the backward one and v′Bv."""

    @classmethod
    def joined(cls, parts: Sequence["Moved"]) -> "Moved":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def picked(self, places: Any) -> "Moved":
        return Moved(*(values[places] for values in self))

    def summed(self, weights: Floats) -> "Moved":
        """Returns the weighted sum along the first axis. Its mc_se takes the parts' own to be independent."""
        mc_se = np.sqrt(weights**2 @ self.mc_se**2)
        return Moved(np.asarray(weights @ self.value), np.asarray(mc_se), np.tensordot(weights, self.changes, 1))

    def combined(self, constant: Floats, loadings: Floats) -> "Moved":
        """Returns for each group a constant plus a weighted sum of its moments, which are along the second axis."""
        value = constant + np.sum(loadings * self.value, axis=1)
        mc_se = np.linalg.norm(loadings * self.mc_se, axis=1)
        return Moved(value, mc_se, np.einsum("gm,gm...->g...", loadings, self.changes))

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


def normal_intervals(moved: Moved, level: float) -> Intervals:
    variance = moved.variance()  # It is zero for a moment without noise, such as var_y.
    return Intervals.normal(moved.value, variance + (variance > 0) * moved.mc_se**2, level)


def intervals_of(by_rule: Sequence[Moved], level: float) -> Intervals:
    return Intervals.spanning([normal_intervals(moved, level) for moved in by_rule])


def p_values(by_rule: Sequence[Moved]) -> Floats:
    """Returns one less the level at which each interval just reaches zero."""
    ratios = np.array([moved.value / intervals_of([moved], 0.5).se for moved in by_rule])
    nearest = np.abs(ratios).min(axis=0) * (ratios[0] * ratios[-1] > 0)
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
    has_stayers: Flags
    """For each pair, whether it has the worker effects of one model on both sides, whose stayers then bias it."""
    of_shared: Floats
    """The two changes in that model's ĉ, by pair and draw."""

    def moved(self, groups: Any) -> list[Moved]:
        """Returns the moments of these groups under each rule that counts, by group and moment."""
        table, values, by_rule = self.table, self.estimates.of_pairs.of_groups(groups), []
        by_pair = Changes(*(changes[np.searchsorted(self.groups, groups)] for changes in self.changes))
        for rule in self.rules:
            pairs, changes = values, np.stack(by_pair[:3], axis=2)
            if rule.shares:
                drawn = by_pair.per_shared.mean(axis=2, dtype=float)
                slope = np.where(values.per_shared != 0, values.per_shared, drawn) * self.has_stayers
                product, square = by_pair.shock_product, by_pair.shock_square
                changes += np.stack([product + square, product - square, square], axis=2)
                changes[:, :, :2] -= slope[:, :, None, None] * self.of_shared
                pairs = values.with_bias(slope * rule.more)
            value = np.where(np.isnan(self.estimates.corrected[groups]), np.nan, pairs.corrected(table))
            flat = pairs.gradient(table).astype(np.float32) @ changes.reshape(*changes.shape[:2], -1)
            by_rule.append(Moved(value, self.estimates.mc_se[groups], flat.reshape(*value.shape, *changes.shape[2:])))
        return by_rule

    def in_parts(self, groups: Ints) -> list[Ints]:
        """Splits the groups so that `moved` takes little memory."""
        size = len(self.table.reported) * max(3 * self.changes.forward.shape[2], len(self.table.distinct_pairs))
        return [groups[part] for part in self.estimates.of_pairs.of_groups(groups).parts(size)]
