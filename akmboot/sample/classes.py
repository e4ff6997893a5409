"""Classes of firms with like wage distributions, after Bonhomme, Lamadon and Manresa (2019).

A firm is described by the shares of its wages that lie at or below the deciles of all wages. k-means then groups these
points, with each firm weighted by its rows.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from akmboot.columns.encode import as_floats, find_levels
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import elementwise, ones, renumber, sum_by, take
from akmboot.panel.panel import Panel
from akmboot.runtime.parts import Computed
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.classes import CLASS_COLUMN, Classes
from akmboot.spec.subject import Subject

_DECILES = np.arange(1, 10) / 10
_POINTS, _STARTS, _MOST_STEPS = 4_000, 12, 100
_SETTLED = 1e-4
"""The steps end when they move no more than this share of the rows to another class."""


def weighted_kmeans(points: Floats, weight: Floats, count: int, seed: int) -> Ints:
    """Returns each point's class. There are fewer than `count` if the points are too much alike.

    SciPy's k-means takes no weights, so it gets the points in proportion to theirs. The best of its solutions is then
    refined with the weights themselves.
    """
    from scipy.cluster.vq import kmeans2, vq  # Slow to import, and seldom needed.

    drawn = points[np.searchsorted(np.cumsum(weight), weight.sum() * (np.arange(_POINTS) + 0.5) / _POINTS)]
    count, random = min(count, len(np.unique(drawn, axis=0))), np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        solutions = [kmeans2(drawn, count, 20, minit="++", seed=random)[0] for _ in range(_STARTS)]
    best = min(solutions, key=lambda centres: float(np.sum(vq(drawn, centres)[1] ** 2)))
    classes, weighted = vq(points, best)[0], np.ascontiguousarray(points.T * weight)
    for _ in range(_MOST_STEPS):
        before, count = renumber(classes, count)
        sums = np.column_stack([sum_by(before, values, count) for values in weighted])
        classes = vq(points, sums / sum_by(before, weight, count)[:, None], check_finite=False)[0]
        if weight[classes != before].sum() <= _SETTLED * weight.sum():
            break
    return renumber(classes, count)[0]


def _classes_of_firms(firm: Ints, wage: Floats, n_firms: int, options: Classes) -> Ints:
    """Takes each row's firm and wage. Returns classes from 1 on in the order of their mean wages, or 0 without rows."""
    edges, n_bins = np.quantile(wage, _DECILES, method="inverted_cdf"), len(_DECILES) + 1
    places = elementwise(lambda firms, wages: firms * np.int64(n_bins) + edges.searchsorted(wages), firm, wage)
    counts = np.bincount(places, minlength=n_firms * n_bins)
    below = counts.reshape(n_firms, n_bins).cumsum(axis=1)
    has_rows = below[:, -1] > 0
    size = below[has_rows, -1].astype(np.float64)
    found = weighted_kmeans(below[has_rows, :-1] / size[:, None], size, options.count, options.seed)
    mean_wage = np.bincount(found, sum_by(firm, wage, n_firms)[has_rows]) / np.bincount(found, size)
    classes = np.zeros(n_firms, np.int32)
    classes[has_rows] = 1 + np.argsort(np.argsort(mean_wage))[found]
    return classes


def with_classes(panel: Panel, period: str | None, options: Classes) -> Panel:
    """Returns the panel with a column for the class of each row's employer. Wages are net of their period's mean."""
    frame, wage = panel.frame, panel.whole(Computed(as_floats, panel.outcome))
    employers: Sequence[Ints] = panel.firm.parts
    if (of_firm := panel.employer) is not None:
        employers = Computed(lambda firms: of_firm[firms], employers)
    firm = panel.whole(employers)
    usable = panel.whole(panel.usable) & (firm >= 0) & np.isfinite(wage)
    firm, wage = firm[usable], wage[usable]
    if period:
        levels = find_levels([frame.parts[period]], frame.height, frame.store, missing_last=True).whole(frame.height)
        time = levels.codes[usable]
        sums, counts = (sum_by(time, values, levels.count) for values in (wage, ones(len(wage))))
        wage -= take(sums / np.maximum(counts, 1), time)
    classes = np.append(_classes_of_firms(firm, wage, panel.firm.count, options), 0).astype(np.int8)
    column = frame.store.keep(Computed(lambda own: pl.Series(CLASS_COLUMN, classes[own]), employers))
    return replace(panel, frame=replace(frame, parts=frame.parts | {CLASS_COLUMN: column}))


def memory_for_classes(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the wages and firms of all rows; and of those rows, if an estimator needs them later."""
    if subject.classes is None:
        return Need(0)
    rows = sample.steps[0].rows
    return Need(rows * 50 + size.firms * 400, kept=sample.origin.stored * subject.compares_classes)
