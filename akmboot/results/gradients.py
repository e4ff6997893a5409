"""Regressions of a group moment on market size, as in AZ's Table 3.

A small market's corrected correlation has a noisy denominator, which inflates it and so tilts the slope. The markets
are therefore cut into bins of the regressor, and each one's correlation is expanded to first order around its bin's
mean variances and covariance. That is linear in the market's own corrected moments, which are unbiased.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.columns.encode import Codes, encode
from akmboot.errors import DataError
from akmboot.inference.delta import Moved, intervals_of
from akmboot.inference.least_squares import LeastSquares
from akmboot.inference.population import jackknife_scale
from akmboot.kernels.jit import Flags, Floats, Longs
from akmboot.kernels.segments import count_up
from akmboot.moments.evaluate import differentiate, evaluate
from akmboot.results.wording import bounds_in
from akmboot.runtime.messages import Messages
from akmboot.sample.groups import group_values
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import BOUND_COLUMN, COUNT_COLUMNS, SIZES, Gradient
from akmboot.spec.pairs import Pair
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable

ESTIMATES = ("plugin", "corrected")
_STATISTICS = ("slope", "se", "p_value", "robust_se", "intercept")
_WITH_INFERENCE = ("noise_se", "ci_low", "ci_high", "total_se")

Covariates = Mapping[tuple[str, str, bool], Floats]
"""By table, by column and by whether that is categorical: a value for each group."""
Noise = Mapping[str, list[Moved]]
"""By gradient and rule for stayers, the moments that it is made from in each group."""
_POOLS, _SPANNED = 5, 1e-7


class Expansion(NamedTuple):
    """Gives each group's point as a constant plus a weighted sum of the group's own moments."""

    constant: Floats
    loadings: Floats

    def at(self, moments: Floats) -> Floats:
        return np.asarray(self.constant + np.sum(self.loadings * moments, axis=1))


@dataclass(frozen=True)
class Points:
    """The groups in one regression, the same for both estimates."""

    against: str
    x: Floats
    y: dict[str, Floats]
    """These two are net of any controls, with their means added back."""
    weight: Floats
    leverage: Floats
    """Each group's, in the regression on the constant and the controls."""
    freedom: int
    """The number of groups less that of the coefficients."""
    dropped: dict[str, int]
    kept: Longs
    """Their places among all groups."""
    of_corrected: Expansion
    is_biased: bool = False
    """Whether stayers make the corrected value of any of them a bound."""

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.weight))

    @property
    def in_slope(self) -> Floats:
        """What each group's value is multiplied by in the slope."""
        centred = self.x - self.mean(self.x)
        return np.asarray(self.weight * centred / (self.weight @ centred**2))


def find_covariates(sample: Sample, subject: Subject) -> Covariates:
    covariates = {}
    for key, gradient in subject.gradients.items():
        columns = (
            *((name, False) for name in gradient.columns),
            *((name, True) for name in gradient.controls.categorical),
        )
        for name, as_codes in columns:
            keys = subject.tables.groups[gradient.grouping]
            values = group_values(sample, gradient.grouping, keys, name, as_codes=as_codes)
            if name == gradient.weight and not as_codes and (values < 0).any():
                raise DataError(f"gradients.{key}.weight is negative in some groups.", "Choose another column.")
            covariates[gradient.table, name, as_codes] = values
    return covariates


def _net_of_controls(
    columns: Sequence[Floats], weight: Floats, numeric: Sequence[Floats], categorical: Sequence[Floats]
) -> tuple[list[Floats], Floats, int]:
    """Returns each column's residuals on the controls, plus its mean; and that regression's leverages and rank."""
    if not (len(weight) and (numeric or categorical)):
        return list(columns), weight / weight.sum(), 1
    blocks = [sparse.csr_array((values - values.mean())[:, None]) for values in numeric]
    regression = LeastSquares(blocks, weight, [encode([pl.Series(codes)]) for codes in categorical])
    net = [regression.residuals(values) for values in columns]
    # What only rounding leaves of a regressor would give a slope of any size.
    net = [own * (np.ptp(own) > _SPANNED * np.ptp(values)) for own, values in zip(net, columns, strict=True)]
    net = [own + np.average(values, weights=weight) for own, values in zip(net, columns, strict=True)]
    return net, regression.leverages(Codes(count_up(len(weight)), len(weight)))[0], regression.rank


def _bins(x: Floats, count: int) -> Longs:
    """Returns each group's bin, among about equally filled ones. Groups with the same x share a bin."""
    below = np.searchsorted(np.sort(x), x)
    return np.unique(below * count // max(len(x), 1), return_inverse=True)[1]


def _expansion(gradient: Gradient, declared: MomentTable, x: Floats, moments: Floats) -> Expansion:
    """Takes each group's regressor and its inputs. A bin whose mean moments give no ratio gets NaN."""
    if not gradient.is_pooled:
        return Expansion(np.zeros(len(x)), np.ones((len(x), 1)))
    place = _bins(x, _POOLS)
    means = np.column_stack([np.bincount(place, values) / np.bincount(place) for values in moments.T])
    pairs = [cast(Pair, declared.moments[name]) for name in declared.inputs_of(gradient)]
    ratio, at_means = replace(declared, reported=(gradient.moment,)), dict(zip(pairs, means.T, strict=True))
    slopes = differentiate(ratio, at_means, {}, pairs)[:, 0]
    constant = evaluate(ratio, at_means, {})[:, 0] - np.sum(slopes * means, axis=1)
    return Expansion(constant[place], slopes[place])


def select_points(
    gradient: Gradient, declared: MomentTable, table: pl.DataFrame, shown: Longs, covariates: Covariates
) -> list[Points]:
    """Returns the groups of each of a gradient's regressions. It reads the published table, which has these groups."""
    lines = [table.filter(moment=name) for name in declared.inputs_of(gradient)]
    moments = {name: np.column_stack([own[name].to_numpy() for own in lines]) for name in ESTIMATES}
    groups, bounds = lines[0], [marks for marks in map(bounds_in, lines) if marks is not None]
    limit = gradient.correlation_within if gradient.moment.startswith("corr_") else None

    def column(name: str) -> Floats:
        return groups[SIZES[name]].log().to_numpy() if name in SIZES else covariates[gradient.table, name, False][shown]

    if gradient.weight in COUNT_COLUMNS:
        weight = groups[gradient.weight].cast(pl.Float64).to_numpy()
    else:
        weight = column(gradient.weight) if gradient.weight else np.ones(len(shown))
    categorical = [covariates[gradient.table, name, True][shown] for name in gradient.controls.categorical]

    def points_against(against: str) -> Points:
        x, numeric = column(against), [column(name) for name in gradient.controls.numeric if name != against]
        kept, dropped = np.ones(len(x), np.bool_), dict[str, int]()

        def keep(reason: str, passes: Flags) -> None:
            key = f"dropped_{reason}"
            dropped[key] = dropped.get(key, 0) + int(np.count_nonzero(kept & ~passes))
            kept[~passes] = False

        def expand() -> dict[str, Expansion]:
            return {name: _expansion(gradient, declared, x[kept], own[kept]) for name, own in moments.items()}

        keep("workers", groups["workers"].to_numpy() > gradient.workers_above)
        keep("firms", groups["firms"].to_numpy() > gradient.firms_above)
        keep("missing", np.isfinite(x + (moments["plugin"] + moments["corrected"]).sum(axis=1)))
        keep("missing", np.isfinite(sum((*numeric, *categorical), weight)) & (weight > 0))
        keep("correlation", np.abs(moments["corrected"][:, 0]) <= (limit or np.inf))
        expansions = expand()
        while not (has_ratio := np.isfinite(sum(own.constant for own in expansions.values()))).all():
            passes = kept.copy()
            passes[kept] = has_ratio
            keep("missing", passes)
            expansions = expand()
        columns = [x[kept], *(expansion.at(moments[name][kept]) for name, expansion in expansions.items())]
        controls = ([values[kept] for values in some] for some in (numeric, categorical))
        (net_x, *net_y), leverage, rank = _net_of_controls(columns, weight[kept], *controls)
        y, freedom = dict(zip(expansions, net_y, strict=True)), len(net_x) - rank - 1
        is_biased = any(marks.filter(kept).count() for marks in bounds)
        return Points(
            against, net_x, y, weight[kept], leverage, freedom, dropped, shown[kept], expansions["corrected"], is_biased
        )

    return list(map(points_against, gradient.against))


def regress(points: Points, y: Floats) -> dict[str, float | None]:
    """Weighted least squares with a constant. `se` is the classical standard error, and `robust_se` is HC1."""
    from scipy.special import stdtr  # Slow to import, and needed only here.

    x, weight, freedom = points.x, points.weight, points.freedom
    if freedom < 1 or np.ptp(x) == 0:
        return dict.fromkeys(_STATISTICS)
    slope = float(points.in_slope @ (y - points.mean(y)))
    intercept = points.mean(y) - slope * points.mean(x)
    residual = y - intercept - slope * x
    se = float(np.sqrt(weight @ residual**2 / freedom * np.sum(points.in_slope**2 / weight)))
    robust = float(np.sqrt(points.in_slope**2 @ residual**2 * len(x) / freedom))
    p_value = 2 * stdtr(freedom, -abs(slope / se)) if se > 0 else None
    return dict(zip(_STATISTICS, (slope, se, p_value, robust, intercept), strict=True))


def _allow_for_noise(points: Points, by_rule: list[Moved], level: float) -> dict[str, float]:
    """Returns the corrected slope's standard errors, interval and p-value, given that groups share their noise.

    The jackknife over the groups has their true differences and each one's own noise in it, and lacks the covariances.
    """
    weights = points.in_slope
    groups = [own.picked(points.kept).combined(*points.of_corrected) for own in by_rule]
    slopes = [own.summed(weights) for own in groups]
    noise, covariances = intervals_of(slopes, level), slopes[0].product() - weights**2 @ groups[0].product()
    x, y = (values - points.mean(values) for values in (points.x, points.y["corrected"]))
    influence = weights * (y - (weights @ y) * x) * jackknife_scale(points.leverage + weights * x)
    total_se = np.sqrt(np.maximum(influence @ influence + covariances, noise.se**2))
    total = replace(noise.widened(total_se, level), se=total_se)
    values = noise.se, total.ci_low, total.ci_high, total_se, total.p_value(level)[0]
    return dict(zip((*_WITH_INFERENCE, "p_value"), map(float, values), strict=True))


def gradient_table(
    points: Mapping[str, list[Points]], noise: Noise, subject: Subject, messages: Messages
) -> pl.DataFrame:
    rows: list[dict[str, Any]] = []
    for name, gradient in subject.gradients.items():
        names = {"gradient": name, "grouping": gradient.grouping, "moment": gradient.moment}
        relation = {"relation": gradient.relation} if any(each.relation for each in subject.gradients.values()) else {}
        for some in points[name]:
            for estimate, y in some.y.items():
                fitted = regress(some, y)
                rows.append({**names, "against": some.against, "estimate": estimate, **fitted})
                rows[-1] |= {"groups": len(y), **some.dropped, **relation}
                rows[-1] |= dict.fromkeys(_WITH_INFERENCE if subject.inference else ())
            if subject.inference and name in noise and rows[-1]["slope"] is not None:
                rows[-1] |= _allow_for_noise(some, noise[name], subject.inference.level)
            rows[-1] |= {BOUND_COLUMN: "either"} if some.is_biased else {}
            if rows[-1]["slope"] is None:
                messages.warn(
                    f"gradients.{name} has no slope on {some.against}: {len(some.x):,} groups pass its filters, "
                    "and it needs more than it has coefficients, and a regressor that varies given the controls."
                )
    floats = dict.fromkeys(_STATISTICS + _WITH_INFERENCE * bool(subject.inference), pl.Float64)
    return pl.DataFrame(rows, schema_overrides=floats, infer_schema_length=None).fill_nan(None)


def bin_points(points: Points, count: int) -> pl.DataFrame:
    """Returns the means in bins of about equally many groups."""
    place = _bins(points.x, count)
    sizes, shares = np.bincount(place), points.weight / np.bincount(place, points.weight)[place]
    means = {name: np.bincount(place, shares * values) for name, values in {"x": points.x, **points.y}.items()}
    return pl.DataFrame({"against": points.against, **means, "groups": sizes})
