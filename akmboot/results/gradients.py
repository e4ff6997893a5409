"""Regressions of a group moment on market size, as in AZ's Table 3."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from akmboot.inference.delta import Moved, intervals_of
from akmboot.kernels.jit import Flags, Floats
from akmboot.results.disclosure import Cleared, rounded
from akmboot.results.wording import bounds_in
from akmboot.runtime.messages import Messages
from akmboot.sample.groups import group_values
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import BOUND_COLUMN, SIZES, Gradient
from akmboot.spec.subject import Subject

ESTIMATES = ("plugin", "corrected")
_STATISTICS = ("slope", "se", "p_value", "robust_se", "intercept")
_WITH_INFERENCE = ("noise_se", "ci_low", "ci_high", "total_se")

Covariates = Mapping[tuple[str, str], Floats]
"""By table and column, a value for each group that is shown."""
Noise = Mapping[str, list[Moved]]
"""By gradient and rule for stayers, its moment in each group that is shown."""


@dataclass(frozen=True)
class Points:
    """The groups in one regression, the same for both estimates."""

    against: str
    x: Floats
    y: dict[str, Floats]
    dropped: dict[str, int]
    kept: Flags
    """For each group that is shown, whether it is one of them."""
    is_biased: bool = False
    """Whether stayers make the corrected value of any of them a bound."""


def find_covariates(sample: Sample, subject: Subject, cleared: Cleared) -> Covariates:
    wanted = {(each.table, each.grouping, name) for each in subject.gradients.values() for name in each.columns}
    return {
        (table, name): group_values(sample, grouping, subject.tables.groups[grouping], name)[
            cleared.groups.get(table, slice(None))
        ]
        for table, grouping, name in sorted(wanted)
    }


def shown_noise(of_all_groups: Noise, subject: Subject, cleared: Cleared) -> Noise:
    shown = {name: cleared.groups.get(subject.gradients[name].table, slice(None)) for name in of_all_groups}
    return {name: [own.picked(shown[name]) for own in by_rule] for name, by_rule in of_all_groups.items()}


def select_points(gradient: Gradient, table: pl.DataFrame, covariates: Covariates) -> list[Points]:
    groups = table.filter(pl.col("moment") == gradient.moment)
    y, found = {name: groups[name].to_numpy() for name in ESTIMATES}, []
    limit = gradient.correlation_within if gradient.moment.startswith("corr_") else np.inf
    for against in gradient.against:
        x = groups[SIZES[against]].log().to_numpy() if against in SIZES else covariates[gradient.table, against]
        filters = {
            "workers": groups["workers"].to_numpy() > gradient.workers_above,
            "firms": groups["firms"].to_numpy() > gradient.firms_above,
            "missing": np.isfinite(x + y["plugin"] + y["corrected"]),
            "correlation": np.abs(y["corrected"]) <= limit,
        }
        kept, dropped = np.ones(len(x), np.bool_), {}
        for name, passes in filters.items():
            dropped[f"dropped_{name}"] = int(np.count_nonzero(kept & ~passes))
            kept &= passes
        is_biased = (marks := bounds_in(groups)) is not None and marks.filter(kept).count() > 0
        found.append(Points(against, x[kept], {name: own[kept] for name, own in y.items()}, dropped, kept, is_biased))
    return found


def regress(x: Floats, y: Floats) -> dict[str, float | None]:
    """Least squares with a constant. `se` is the classical standard error, and `robust_se` is HC1."""
    from scipy.special import stdtr  # Slow to import, and needed only here.

    if (freedom := len(x) - 2) < 1 or np.ptp(x) == 0:
        return dict.fromkeys(_STATISTICS)
    centred = x - x.mean()
    squares = centred @ centred
    slope = centred @ (y - y.mean()) / squares
    residual = y - y.mean() - slope * centred
    se = np.sqrt(residual @ residual / freedom / squares)
    robust = np.sqrt(centred**2 @ residual**2 * len(x) / freedom) / squares
    p_value = 2 * stdtr(freedom, -abs(slope / se)) if se > 0 else None
    return dict(zip(_STATISTICS, (slope, se, p_value, robust, y.mean() - slope * x.mean()), strict=True))


def _allow_for_noise(points: Points, by_rule: list[Moved], robust_se: float, level: float) -> dict[str, float]:
    """Returns the corrected slope's standard errors and interval, given that the groups' estimates share their noise.

    `robust_se` has the groups' true differences and each one's own noise in it, and lacks the covariances.
    """
    centred, groups = points.x - points.x.mean(), [own.picked(points.kept) for own in by_rule]
    slopes = [own.summed(weights := centred / (centred @ centred)) for own in groups]
    found, covariances = intervals_of(slopes, level), slopes[0].product() - weights**2 @ groups[0].product()
    total = np.sqrt(np.maximum(robust_se**2 + covariances, found.se**2))
    return dict(zip(_WITH_INFERENCE, map(float, (*vars(found).values(), total)), strict=True))


def gradient_table(
    points: Mapping[str, list[Points]], noise: Noise, subject: Subject, messages: Messages
) -> pl.DataFrame:
    rows: list[dict[str, Any]] = []
    for name, gradient in subject.gradients.items():
        names = {"gradient": name, "grouping": gradient.grouping, "moment": gradient.moment}
        relation = {"relation": gradient.relation} if any(each.relation for each in subject.gradients.values()) else {}
        for some in points[name]:
            for estimate, y in some.y.items():
                fitted = regress(some.x, y)
                rows.append({**names, "against": some.against, "estimate": estimate, **fitted})
                rows[-1] |= {"groups": len(y), **some.dropped, **relation}
                rows[-1] |= dict.fromkeys(_WITH_INFERENCE if subject.inference else ())
            if subject.inference and name in noise and (robust := rows[-1]["robust_se"]) is not None:
                rows[-1] |= _allow_for_noise(some, noise[name], robust, subject.inference.level)
            rows[-1] |= {BOUND_COLUMN: "either"} if some.is_biased else {}
            if rows[-1]["slope"] is None:
                messages.warn(
                    f"gradients.{name} has no slope on {some.against}: {len(some.x):,} groups pass its filters, "
                    "and it needs three that are not all alike."
                )
    floats = dict.fromkeys(_STATISTICS + _WITH_INFERENCE * bool(subject.inference), pl.Float64)
    table = pl.DataFrame(rows, schema_overrides=floats, infer_schema_length=None).fill_nan(None)
    return rounded(table, subject.disclosure)


def bin_points(points: Points, count: int) -> pl.DataFrame:
    """Means in bins of about equally many groups. Groups with the same x share a bin."""
    below = np.searchsorted(np.sort(points.x), points.x)
    _, place, sizes = np.unique(below * count // len(below), return_inverse=True, return_counts=True)
    means = {name: np.bincount(place, values) / sizes for name, values in {"x": points.x, **points.y}.items()}
    return pl.DataFrame({"against": points.against, **means, "groups": sizes})
