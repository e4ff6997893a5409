"""Each moment's difference or ratio between two groups or two models, whose noise comes from the same draws."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from akmboot.columns.encode import as_written, label_of
from akmboot.correction.estimates import Estimates
from akmboot.errors import DataError
from akmboot.inference.delta import Intervals, Moved, TableDraws, intervals_of, p_values
from akmboot.inference.methods import are_large
from akmboot.inference.population import Regressions, sum_in_population
from akmboot.kernels.jit import Flags, Floats
from akmboot.sample.groups import find_groups, key_labels
from akmboot.sample.sample import Sample
from akmboot.sample.union import Union
from akmboot.spec.groups import Key, Split
from akmboot.spec.inference import Difference
from akmboot.spec.tables import MomentTable, Tables

_MOST_LISTED = 12


class Side(NamedTuple):
    model: str | None
    """It is None for a group of the subject that has the difference."""
    table: str
    group: int
    label: str


Sides = tuple[Side, Side]


@dataclass(frozen=True)
class Differences:
    """Holds the first side's moments less the second's, or over them."""

    sides: Sides
    moments: tuple[str, ...]
    plugin: Floats
    corrected: Floats
    mc_se: Floats
    intervals: Intervals
    p_value: Floats
    is_ratio: bool
    weights: Floats
    """By side and moment, the derivatives."""
    total_se: Floats
    """It is NaN for all moments but slopes."""

    def without(self, where: Flags) -> "Differences":
        """Returns it without standard errors for these moments."""
        blank = np.where(where, np.nan, 0.0)
        intervals = Intervals(*(values + blank for values in vars(self.intervals).values()))
        return replace(self, intervals=intervals, p_value=self.p_value + blank, total_se=self.total_se + blank)


def _is_meant(given: str, value: Any, label: str | None, key: Key) -> bool:
    """Says whether the config's text stands for this value. A bin goes by its label alone."""
    if value is None:
        return given in ("missing", ".")
    if given == label or (isinstance(key, Split) and key.bins):
        return given == label
    with suppress(ValueError):
        return float(given) == value or given == label_of(value)
    return given == label_of(value)


def _find_group(
    key: str, given: tuple[str, ...], table: MomentTable, sample: Sample, has_rows: Flags | None
) -> tuple[int, str]:
    """Returns the place and the title of the group of a table that the config names."""
    keys = table.keys
    labels, titles, found = [key_labels(sample.origin, own) for own in keys], dict[int, str](), []
    for group, values in enumerate(as_written(find_groups(sample, keys).keys).iter_rows()):
        if has_rows is None or has_rows[group]:
            own = [names.get(value) for names, value in zip(labels, values, strict=True)]
            titles[group] = ", ".join(
                name or label_of("missing" if value is None else value) for name, value in zip(own, values, strict=True)
            )
            found += [group] * all(map(_is_meant, given, values, own, keys))
    if len(found) != 1:
        is_open = sample.origin.confidential.isdisjoint(own for own in keys if isinstance(own, str))
        is_open &= sample.origin.protected is None
        listed = "; ".join([*titles.values()][:_MOST_LISTED]) + "; ..." * (len(titles) > _MOST_LISTED)
        raise DataError(
            f"{key} names '{', '.join(given)}', and {len(found) or 'no'} groups of {table.grouping} have that "
            "value or label.",
            f"The groups are: {listed}." if is_open and titles else "Name one by its values.",
        )
    return found[0], titles[found[0]]


class Searched(NamedTuple):
    """Holds a subject's tables with its rows, and for each table of a relation the groups in which it has rows."""

    tables: Tables
    sample: Sample
    has_rows: Mapping[str, Flags]


def find_sides(key: str, difference: Difference, subject: Searched, models: Mapping[str, Searched]) -> Sides:
    """Runs before the fit, so that a mistake costs no time."""

    def group_of(rows: Searched, group: tuple[str, ...], part: str) -> tuple[int, str]:
        return _find_group(
            f"{key}.{part}", group, rows.tables[difference.table], rows.sample, rows.has_rows.get(difference.table)
        )

    def side(given: tuple[str, ...]) -> Side:
        if not difference.models:
            return Side(None, difference.table, *group_of(subject, given, "between"))
        (model,) = given
        if difference.group is not None:
            group, title = group_of(models[model], difference.group, "group")
            return Side(model, difference.table, group, f"{model}: {title}")
        return Side(model, difference.table, 0, model)

    first, second = map(side, difference.between)
    if first == second:
        raise DataError(f"{key}.between names the group {first.label} twice.", "Name two groups.")
    return first, second


def estimate_difference(
    sides: Sides, estimates: Sequence[Estimates], draws: Sequence[TableDraws | None], is_ratio: bool, level: float
) -> Differences:
    """Returns it for the moments that both sides have. Without draws, or for a small group, it has no intervals."""
    moments = tuple(name for name in estimates[0].names if name in estimates[1].names)
    places = [table.places(moments) for table in estimates]
    plugin, corrected, mc_se = (
        np.array(
            [getattr(table, name)[side.group, own] for table, side, own in zip(estimates, sides, places, strict=True)]
        )
        for name in ("plugin", "corrected", "mc_se")
    )
    intervals, p_value = Intervals.none(plugin[0].shape), np.full_like(plugin[0], np.nan)
    by_side = [
        [moved.picked(np.s_[:, own]) for moved in table.moved([side.group])]
        for table, side, own in zip(draws, sides, places, strict=True)
        if table and are_large(table.table, table.estimates)[side.group]
    ]
    if len(by_side) == len(sides):  # A side with one rule for stayers has the same value under both.
        by_rule = [_beyond_equality(Moved.joined([rules[place] for rules in by_side]), is_ratio) for place in (0, -1)]
        intervals, p_value = intervals_of(by_rule, level), p_values(by_rule)
        intervals = Intervals(intervals.se, intervals.ci_low + is_ratio, intervals.ci_high + is_ratio)
    value, weights = _compared(corrected, is_ratio)
    no_total, mc_se = np.full_like(value, np.nan), np.hypot(*(weights * mc_se))
    return Differences(
        sides, moments, _compared(plugin, is_ratio)[0], value, mc_se, intervals, p_value, is_ratio, weights, no_total
    )


def _compared(values: Floats, is_ratio: bool) -> tuple[Floats, Floats]:
    """Takes values by side and moment. Returns their differences or ratios, and the derivatives of those."""
    first, second = values
    if not is_ratio:
        return first - second, np.array([np.ones_like(first), -np.ones_like(first)])
    inverse = 1 / np.where(second == 0, np.nan, second)
    return first * inverse, np.array([inverse, -first * inverse**2])


def _beyond_equality(sides: Moved, is_ratio: bool) -> Moved:
    """Returns the difference, or the ratio less one, by the delta method."""
    value, weights = _compared(sides.value, is_ratio)
    return sides.scaled(weights).summed(np.ones(2))._replace(value=value - is_ratio).within_resolution()


def with_total_errors(
    found: Differences, sides: Sequence[Regressions], union: Union | None, level: float
) -> Differences:
    """Returns it with the slopes' total standard errors, which their intervals and p-values then take."""
    slopes, total_se = sides[0].wanted.table.slopes, found.total_se.copy()
    total_se[slopes] = sum_in_population(sides, found.weights[:, slopes], union, found.intervals.se[slopes])
    known = np.where(np.isinf(total_se), np.nan, total_se)
    intervals = found.intervals.widened(known, level)
    from_equality = Intervals(known, intervals.ci_low - found.is_ratio, intervals.ci_high - found.is_ratio)
    p_value = np.where(np.isnan(known), found.p_value, from_equality.p_value(level))
    return replace(found, intervals=intervals, p_value=p_value, total_se=total_se)
