"""Numbers that stand for "missing", such as -99, in columns that the model computes with."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import as_floats
from akmboot.columns.spellings import numbers_in_labels
from akmboot.columns.table import Table, Traits
from akmboot.kernels.jit import Floats, Longs
from akmboot.panel.panel import Panel
from akmboot.panel.placeholders import UNKNOWN
from akmboot.runtime.threads import for_each

_REMEDY = "Leave out those rows with data.where, or list the code in data.missing, which applies to every column."
_LIKE_A_CODE = r"-?9+[6-9]?(\.9+)?|-[1-9]"
_FAR = 4
"""In interquartile ranges, the empty stretch beyond which a value is far from all others."""
_GLANCE, _FEW_LABELS = 20_000, 2


def _quartiles(values: Floats) -> Floats:
    """No one value counts for over a tenth, so that a frequent code cannot draw a quartile to itself."""
    distinct, counts = np.unique(values, return_counts=True)
    weights = np.minimum(counts, len(values) / min(len(distinct), 10)).cumsum()
    return np.array([distinct[np.searchsorted(weights, share * weights[-1])] for share in (0.25, 0.5, 0.75)])


def _far_rows(panel: Panel, table: Table, name: str, side: int, quartiles: Floats) -> tuple[Longs, Floats]:
    """Returns the usable rows that a long empty stretch parts from the rest, below it (−1) or above, and their values.

    The stretch must also be longer than the way to it from the median, as those in the tail of wages seldom are.
    """
    gap, median = _FAR * (quartiles[2] - quartiles[0]), side * quartiles[1]
    fence, parts = side * quartiles[1 + side] + gap, table.frame.parts[name]

    def of_part(index: int) -> tuple[Longs, Floats, float]:
        values = side * as_floats(parts[index])
        usable = panel.usable[index] & np.isfinite(values)
        rows = np.flatnonzero(usable & (values > fence))
        return (
            rows + table.frame.edges[index],
            values[rows],
            values.max(where=usable & (values <= fence), initial=median),
        )

    by_part = list(zip(*for_each(of_part, range(len(parts))), strict=True))
    rows, values = np.concatenate(by_part[0]), np.concatenate(by_part[1])
    steps = np.r_[max(by_part[2]), np.unique(values)]
    is_break = np.diff(steps) > np.maximum(gap, steps[:-1] - median)
    is_far = values >= steps[1:][is_break].min(initial=np.inf)
    return rows[is_far], side * values[is_far]


def doubt_far_values(
    panel: Panel, table: Table, name: str, handled: Collection[float], doubts: Doubts, *, is_outcome: bool
) -> None:
    """Stops at a value far from all others that looks like a code or, in the outcome, that several workers share.

    The config's formulas name the numbers that are `handled`, so the user knows of those.
    """
    parts = table.frame.parts[name]
    some = panel.glance(parts, _GLANCE).cast(pl.Float64).to_numpy()
    if not np.isfinite(some).any():
        return
    quartiles = _quartiles(some[np.isfinite(some)])
    gap = _FAR * (quartiles[2] - quartiles[0])
    ends = np.array(for_each(lambda part: (part.cast(pl.Float64).min(), part.cast(pl.Float64).max()), parts), float)
    for side, reaches in ((-1, ends < quartiles[0] - gap), (1, ends > quartiles[2] + gap)):
        if not gap or not reaches.any():
            continue
        rows, values = _far_rows(panel, table, name, side, quartiles)
        distinct = np.unique(values).tolist()
        codes = [
            value for value in distinct if re.fullmatch(_LIKE_A_CODE, f"{value:.7g}" if value % 1 else f"{value:.0f}")
        ]
        codes = [code for code in codes if is_outcome or code not in handled]
        if is_outcome and len(rows):
            pairs = pl.DataFrame({"value": values, "worker": panel.whole(panel.worker.parts)[rows]}).unique()
            codes += pairs.filter(pl.col("value").is_duplicated())["value"].to_list()
        if codes:
            first = table.traits.get(name, Traits()).place(table.locate(int(rows[np.isin(values, codes)][0])))
            doubts.stop(
                "missing_code",
                f"'{name}' has a value far {'below' if side < 0 else 'above'} all others that looks like a code for "
                f"missing, as -99 does. It is first in {first}.",
                _REMEDY,
            )


def doubt_labelled_numbers(
    panel: Panel, table: Table, name: str, labels: Mapping[Any, str], handled: Collection[float], doubts: Doubts
) -> None:
    """Stops if a usable row has a number that is labelled as unknown, or is negative and one of few with a label."""
    if len(labels) > _FEW_LABELS and numbers_in_labels(labels):
        doubts.stop(
            "value_labels",
            f"The column '{name}' is used as a number, but it holds codes whose value labels are the numbers.",
            "In Stata, make it with destring in place of encode.",
        )
    used = for_each(lambda usable, part: part.filter(usable).unique(), panel.usable, table.frame.parts[name])
    values = pl.concat(used).unique().drop_nulls().cast(pl.Float64)
    labelled = values.filter(values.is_in([float(code) for code in labels])).sort()
    are_few = len(labelled) < len(values) / 2
    for code in (code for code in labelled if code not in handled):
        cause = f"The column '{name}' is used as a number, and one of its values has the label '{labels[code]}'."
        if re.match(UNKNOWN, labels[code]) or (are_few and code < 0):
            return doubts.stop("missing_code", cause, _REMEDY)
    if are_few and len(labelled):
        doubts.note(f"The column '{name}' is used as a number, also where it has a label, as '{labels[labelled[0]]}'.")
    return None
