"""The difference in each moment between two groups or two models, whose noise comes from the same draws."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from akmboot.columns.encode import as_written, label_of
from akmboot.correction.estimates import Estimates
from akmboot.errors import DataError
from akmboot.inference.delta import Intervals, Moved, TableDraws, intervals_of, p_values
from akmboot.inference.tables import are_large
from akmboot.kernels.jit import Flags, Floats
from akmboot.sample.groups import find_groups, key_labels
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import Key, Split
from akmboot.spec.inference import Difference
from akmboot.spec.schema import Config

_MOST_LISTED = 12
_SIGNS = np.array([1.0, -1.0])


class Side(NamedTuple):
    model: str | None
    """It is None for a group, which is in a table of the config that names the difference."""
    table: str
    group: int
    label: str


Sides = tuple[Side, Side]


@dataclass(frozen=True)
class Differences:
    """Holds the first side's moments less the second's."""

    sides: Sides
    moments: tuple[str, ...]
    plugin: Floats
    corrected: Floats
    mc_se: Floats
    intervals: Intervals
    p_value: Floats

    def without_intervals(self) -> "Differences":
        return replace(self, intervals=Intervals.none(self.p_value.shape), p_value=np.full_like(self.p_value, np.nan))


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
    key: str, given: tuple[str, ...], difference: Difference, sample: Sample, config: Config, shown: Any
) -> Side:
    keys = config.groups[difference.grouping or ""]
    labels, titles, found = [key_labels(sample.origin, own) for own in keys], dict[int, str](), []
    for group, values in enumerate(as_written(find_groups(sample, keys).keys).iter_rows()):
        if shown is None or shown[group]:
            own = [names.get(value) for names, value in zip(labels, values, strict=True)]
            titles[group] = ", ".join(
                name or label_of("missing" if value is None else value) for name, value in zip(own, values, strict=True)
            )
            found += [group] * all(map(_is_meant, given, values, own, keys))
    if len(found) != 1:
        is_open = sample.origin.confidential.isdisjoint(own for own in keys if isinstance(own, str))
        listed = "; ".join([*titles.values()][:_MOST_LISTED]) + "; ..." * (len(titles) > _MOST_LISTED)
        raise DataError(
            f"{key}.between names '{', '.join(given)}', and {len(found) or 'no'} groups of {difference.grouping} that "
            "may be shown have that value or label.",
            f"The groups are: {listed}." if is_open and titles else "Name one by its values.",
        )
    return Side(None, difference.table, found[0], titles[found[0]])


def find_sides(sample: Sample, config: Config, shown: Mapping[str, Flags]) -> dict[str, Sides]:
    """Runs before the fit, so that a mistake costs no time. `shown` says by table which groups may be shown."""
    found = {}
    for name, difference in config.own_differences.items():
        key = f"inference.differences.{name}"
        first, second = (
            _find_group(key, given, difference, sample, config, shown.get(difference.table))
            if difference.grouping
            else Side(given[0], difference.table, 0, given[0])
            for given in difference.between
        )
        if first == second:
            raise DataError(f"{key}.between names the group {first.label} twice.", "Name two groups.")
        found[name] = first, second
    return found


def estimate_difference(
    sides: Sides, estimates: Sequence[Estimates], draws: Sequence[TableDraws | None], level: float
) -> Differences:
    """Takes each side's table and draws. If one has no draws or is a small group, there are no standard errors."""
    plugin, corrected, mc_se = (
        np.array([getattr(own, name)[side.group] for own, side in zip(estimates, sides, strict=True)])
        for name in ("plugin", "corrected", "mc_se")
    )
    intervals, p_value = Intervals.none(plugin[0].shape), np.full_like(plugin[0], np.nan)
    pairs = zip(draws, sides, strict=True)
    by_side = [
        own.moved([side.group]) for own, side in pairs if own and are_large(own.table, own.estimates)[side.group]
    ]
    if len(by_side) == len(sides):
        by_rule = [Moved.joined(own).summed(_SIGNS) for own in zip(*by_side, strict=True)]
        intervals, p_value = intervals_of(by_rule, level), p_values(by_rule)
    return Differences(
        sides, estimates[0].names, _SIGNS @ plugin, _SIGNS @ corrected, np.hypot(*mc_se), intervals, p_value
    )
