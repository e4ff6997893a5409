"""Chooses a model's rows: it pools, selects and arranges the cells. None of this depends on the outcome."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from akmboot.columns.encode import find_levels
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Ints
from akmboot.kernels.segments import count_up, places_of, renumber, sum_by, take
from akmboot.panel.panel import Panel
from akmboot.runtime.parts import Computed, Parts
from akmboot.sample.cells import Cells
from akmboot.sample.estimable import select_estimable
from akmboot.sample.fallback import select_with_fallback, with_fallback
from akmboot.sample.nesting import doubt_estimable
from akmboot.sample.order import Layout, arrange
from akmboot.sample.rare_levels import rest_on_one_unit
from akmboot.sample.select import Careers, Selection, select, select_workers
from akmboot.sample.shards import by_row, find_cells
from akmboot.spec.refusals import WEAK_SELECTION
from akmboot.spec.selection import SelectionRules


def _pooled_firms(cells: Cells, minimum: int) -> Ints:
    """Returns each firm's new code, and then −1. Those with too few movers become one, under their smallest code."""
    small = np.flatnonzero((cells.movers_per_firm < minimum) & (np.bincount(cells.firm, minlength=cells.n_firms) > 0))
    merged = np.append(count_up(cells.n_firms), np.int32(-1))
    merged[small] = small[:1]
    return merged


def with_pooled_firms(panel: Panel, merged: Ints | None) -> Panel:
    if merged is None:
        return panel
    parts = panel.frame.store.keep(Computed(partial(take, merged), panel.firm.parts))
    return replace(panel, firm=replace(panel.firm, parts=parts), employer=None)  # The pool has no one employer.


def _cluster_unit(cells: Cells, rules: SelectionRules, is_linked: bool) -> str:
    """Columns that split the rows just as a keyword does mean that keyword.

    But a cluster of one row may have other rows in a model that this one `is_linked` to, so it must keep its number.
    """
    if isinstance(rules.cluster, str):
        return rules.cluster
    cluster, n_clusters = renumber(cells.cluster, int(cells.cluster.max()) + 1)
    if n_clusters == cells.sizes.sum():
        return "cluster" if is_linked else "observation"
    is_match = n_clusters == np.count_nonzero(cells.opens_match) and rules.has_firms
    if is_match and (
        n_clusters == len(cluster) or np.array_equal(np.diff(cluster, prepend=-1) != 0, cells.opens_match)
    ):
        return "match"
    by_worker = np.array_equal(cluster, cluster[cells.cell_start[:-1]][cells.worker])
    return "worker" if by_worker and n_clusters == cells.n_workers else "cluster"


def _no_sample(cells: Cells, connected: Flags, rule: str, rules: SelectionRules) -> DataError:
    if not cells.is_mover.any():
        pooled = "" if rules.options.pool_firms_below is None else ", and lower sample.pool_firms_below"
        return DataError(
            "No worker is seen at two firms, so worker and firm effects cannot be told apart.",
            f"Check data.worker and data.firm: each must keep its value from one period to the next{pooled}.",
        )
    remedy = "Use a longer panel, or errors.estimator: homoscedastic, which needs a connected set only."
    if rule == "cluster":
        some_cluster = np.zeros(cells.n_firms, np.int32)
        some_cluster[cells.firm] = cells.cluster
        remedy = f"Choose a finer errors.cluster. Failing that: {remedy[0].lower()}{remedy[1:]}"
        if np.array_equal(some_cluster[cells.firm], cells.cluster):
            return DataError(
                "errors.cluster swallows the graph: every firm lies wholly in one cluster, "
                "so its effect is lost when that cluster is left out.",
                "Choose clusters that split each firm, such as [firm, year], or errors.estimator: wild_block.",
            )
    unit = "two workers" if rule == "two_workers" else f"one {rule}"
    if (cells.is_mover[cells.worker] & ~connected[cells.firm]).any():
        return DataError(
            f"The largest connected set has no leave-out set: no two of its firms stay connected without any {unit}. "
            "The smaller connected sets are not searched.",
            f"To use one of those, keep its firms with data.where. Failing that: {remedy[0].lower()}{remedy[1:]}",
        )
    return DataError(
        f"Selection finds no leave-out set: in the graph's largest part, no two firms stay connected without "
        f"any {unit}.",
        remedy,
    )


@dataclass(frozen=True)
class Choice:
    """Holds the result of the costly part of the stage, which models on the same rows share."""

    layout: Layout
    unit: str
    rule: str
    pooled_firm: Ints | None
    number: Ints
    """For each of the panel's workers, their number in the layout, or −1."""
    connected: Flags
    kept: Flags
    """These two are for the panel's firms. In the two-way model, selection drops only whole workers and whole firms."""
    passed: Parts[NDArray[np.int8]] | None
    """In other models it can drop any cell. This is 1 in the rows that are estimable, and 2 if they are also kept."""
    doubt: str | None
    """Why the estimable rows are few, if they are."""
    drops_rare_levels: bool
    """Whether any rows went because a level of a drawn control rests on them alone."""


def _select_effects(cells: Cells, rule: str, rules: SelectionRules) -> tuple[Selection, Flags]:
    """Returns the cells that keep all effects identified under the rule, and those in which they are estimable at all.

    Two effects are a graph, and one needs only a count. More take a test of rank.
    """
    drops_stayers = rules.options.stayers == "drop"
    if not rules.has_firms and rule == "worker":
        raise DataError(
            "errors.cluster puts all rows of each worker in one cluster, so none can be left out.",
            "Name columns that split each worker's rows, such as [teacher, year].",
        )

    def select_once(tested: Cells) -> tuple[Selection, Flags]:
        if rules.further:
            return select_estimable(tested, rule, drops_stayers, falls_back=rules.has_firms)
        selection = select(tested, rule, drops_stayers) if rules.has_firms else select_workers(tested, rule)
        return selection, selection.kept

    return select_with_fallback(cells, rules.fallback_of(rule), select_once)


def _without_rare_levels(
    panel: Panel, cells: Cells, flags: tuple[Flags, Flags], unit: str, rules: SelectionRules
) -> Parts[NDArray[np.int8]] | None:
    """Returns `Choice.passed` once no level of a drawn control rests on one cluster, or None if none does.

    `flags` say for each cell whether it is estimable, and whether the effects' selection keeps it.
    """
    frame, by_cluster, n_further = panel.frame, unit != "observation", len(rules.further)
    levels = {
        f"control {by}": find_levels([frame.parts[name] for name in by], frame.height, frame.store).stored(frame.store)
        for by in rules.drawn_levels
    }
    panel = replace(panel, further=panel.further | levels)
    split, workers = find_cells(panel, by_cluster)
    # The cells are split by the controls' levels, and stay in their order.
    first_rows = np.cumsum(split.sizes, dtype=np.int64) - split.sizes
    unsplit = np.cumsum(cells.sizes, dtype=np.int64).searchsorted(first_rows, "right")
    estimable, kept = (by_cell[unsplit] for by_cell in flags)
    n_kept = np.count_nonzero(kept)
    while kept.any():
        tested = with_fallback(split.some(kept), rules.fallback_of(unit))
        if not (failing := rest_on_one_unit(tested, n_further, rules.left_out(unit) or unit)).any():
            break
        kept[kept.copy()] = ~failing
        if kept.any():
            left = split.some(kept)
            kept[kept.copy()] = _select_effects(left.with_levels(left.further[:n_further]), rules.rule(unit), rules)[
                0
            ].kept
    if not kept.any():
        raise DataError(
            "No rows are left once every level of the controls must stay identified without any one cluster.",
            "Merge their rare levels, or set controls.treatment: residualize.",
        )
    if np.count_nonzero(kept) == n_kept:
        return None
    return by_row(panel, split, workers, estimable.astype(np.int8) + kept, by_cluster)


def with_passed_rows(panel: Panel, passed: Parts[NDArray[np.int8]]) -> Panel:
    return replace(panel, usable=panel.frame.store.keep(Computed(lambda stage: stage > 1, passed)))


def choose_rows(panel: Panel, rules: SelectionRules, is_linked: bool) -> Choice:
    """`is_linked` says whether the model's errors will be drawn together with another's."""
    (cells, workers), pooled = find_cells(panel, by_cluster=True), None
    if rules.options.pool_firms_below is not None:
        pooled = _pooled_firms(cells, rules.options.pool_firms_below)
        panel = with_pooled_firms(panel, pooled)
        cells, workers = find_cells(panel, by_cluster=True)
    unit = _cluster_unit(cells, rules, is_linked)
    by_cluster, rule = unit != "observation", rules.rule(unit)
    if not by_cluster and panel.cluster is not None:
        cells, workers = find_cells(panel, by_cluster=False)
    if rule not in rules.allowed(unit):
        raise WEAK_SELECTION.error(f"Remove sample.selection, or set it to {' or '.join(rules.allowed(unit))}.")

    selection, estimable = _select_effects(cells, rule, rules)
    is_kept, passed, doubt = selection.kept, None, None
    if rules.further:
        passed = by_row(panel, cells, workers, estimable.astype(np.int8) + is_kept, by_cluster)
        doubt = doubt_estimable(cells, selection, estimable, rule, rules)
    kept_firms = sum_by(cells.firm, is_kept, cells.n_firms) > 0
    if rules.has_firms and np.count_nonzero(kept_firms) < 2:
        raise _no_sample(cells, selection.connected, rule, rules)
    if rule == "cluster" and Careers.of(cells, cells.cluster, is_kept).in_one_cluster.all():
        raise DataError(
            "errors.cluster swallows the graph: every worker lies wholly in one cluster, so none can be left out.",
            "Choose clusters that split workers' careers, such as [worker, occupation], or errors.cluster: worker.",
        )
    narrowed = _without_rare_levels(panel, cells, (estimable, is_kept), unit, rules) if rules.drawn_levels else None
    if narrowed is not None:
        cells, workers = find_cells(with_passed_rows(panel, narrowed), by_cluster)
        is_kept, passed = np.ones(len(cells.firm), np.bool_), narrowed

    layout, order = arrange(cells, places_of(is_kept), panel.employer)
    first_cells, number = take(order, layout.cells.cell_start[:-1]), np.full(panel.worker.count, -1, np.int32)
    number[take(workers, take(cells.worker, first_cells))] = count_up(len(first_cells))
    return Choice(
        layout, unit, rule, pooled, number, selection.connected, kept_firms, passed, doubt, narrowed is not None
    )
