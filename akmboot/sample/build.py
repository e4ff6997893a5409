"""The stage's entry point: pool, select and arrange."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import count_up, places_of, renumber, sum_by, take
from akmboot.panel.census import Census
from akmboot.panel.notes import note_outcome, note_selection
from akmboot.panel.panel import Panel
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Computed, Parts
from akmboot.runtime.threads import for_each
from akmboot.runtime.work import Work
from akmboot.sample.cells import Cells
from akmboot.sample.estimable import select_estimable
from akmboot.sample.nesting import doubt_estimable
from akmboot.sample.order import Layout, arrange
from akmboot.sample.sample import Sample
from akmboot.sample.select import Careers, select, select_workers
from akmboot.sample.shards import Dealer, by_row, find_cells
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.rules import selection_rule
from akmboot.spec.schema import Config

_LARGEST_OUTCOME, _SINGLE_ROWS = 1e15, 0.95


def _pooled_firms(cells: Cells, minimum: int) -> Ints:
    """Returns each firm's new code, and then −1. Those with too few movers become one, under their smallest code."""
    small = np.flatnonzero((cells.movers_per_firm < minimum) & (np.bincount(cells.firm, minlength=cells.n_firms) > 0))
    merged = np.append(count_up(cells.n_firms), np.int32(-1))
    merged[small] = small[:1]
    return merged


def _pooled(panel: Panel, merged: Ints | None) -> Panel:
    if merged is None:
        return panel
    parts = panel.frame.store.keep(Computed(partial(take, merged), panel.firm.parts))
    return replace(panel, firm=replace(panel.firm, parts=parts))


def _cluster_unit(cells: Cells, config: Config, is_linked: bool) -> str:
    """Columns that split the rows just as a keyword does mean that keyword.

    But a cluster of one row may have other rows in a model that this one `is_linked` to, so it must keep its number.
    """
    if isinstance(config.cluster, str):
        return config.cluster
    cluster, n_clusters = renumber(cells.cluster, int(cells.cluster.max()) + 1)
    if n_clusters == cells.sizes.sum():
        return "cluster" if is_linked else "observation"
    is_match = n_clusters == np.count_nonzero(cells.opens_match) and config.data.firm
    if is_match and (
        n_clusters == len(cluster) or np.array_equal(np.diff(cluster, prepend=-1) != 0, cells.opens_match)
    ):
        return "match"
    by_worker = np.array_equal(cluster, cluster[cells.cell_start[:-1]][cells.worker])
    return "worker" if by_worker and n_clusters == cells.n_workers else "cluster"


def _no_sample(cells: Cells, connected: Flags, rule: str, config: Config) -> DataError:
    if not cells.is_mover.any():
        pooled = "" if config.sample.pool_firms_below is None else ", and lower sample.pool_firms_below"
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


def _doubt_matches(sample: Sample, config: Config, messages: Messages) -> None:
    """Warns if a job is split into a match for each period, also where one column joins the firm and the period."""
    if config.cluster != "match":
        return
    cells, data = sample.cells, config.data
    # Of two periods, movers alone have one row in each match anyway.
    is_long = config.sample.stayers == "keep" or sample.n_rows > 2 * cells.n_workers
    if data.period in data.firm or (is_long and np.count_nonzero(cells.opens_match) > _SINGLE_ROWS * sample.n_rows):
        cause = "data.firm includes the period" if data.period in data.firm else "Nearly every match has one row"
        messages.warn(
            f"{cause}, so errors.cluster: match leaves out single rows, and shocks that last through a job stay in "
            "the bias. If the firm's identifier changes with the period, leave out whole jobs: keep the employer "
            "in data.firm and add models: {varying: {firm: [firm_id, year]}}, or set errors.cluster to the worker's "
            "column and the employer's, as in [worker_id, firm_id]."
        )


def _check_outcome(outcomes: Parts[Floats], name: str) -> None:
    ends = np.array(for_each(lambda own: (own.min(), own.max()), outcomes))
    low, high = ends.min(), ends.max()
    if low == high:
        raise DataError(f"The outcome '{name}' is constant in the sample.", "Check data.outcome.")
    if max(high, -low) > _LARGEST_OUTCOME:
        raise DataError(
            f"The outcome '{name}' is too large to compute with.", "Look for codes of missing values, or rescale it."
        )


@dataclass(frozen=True)
class _Choice:
    """The costly part of the stage. It does not depend on the outcome, or on the columns that later stages use."""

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
    """With further effects, it can drop any cell. This is 1 in the rows that are estimable, and 2 if they are kept."""
    doubt: str | None
    """Why the estimable rows are few, if they are."""


def _choose(panel: Panel, config: Config, is_linked: bool) -> _Choice:
    (cells, workers), pooled = find_cells(panel, by_cluster=True), None
    if config.sample.pool_firms_below is not None:
        panel = _pooled(panel, pooled := _pooled_firms(cells, config.sample.pool_firms_below))
        cells, workers = find_cells(panel, by_cluster=True)
    unit = _cluster_unit(cells, config, is_linked)
    if unit == "observation" and panel.cluster is not None:
        cells, workers = find_cells(panel, by_cluster=False)

    rule, passed, doubt = selection_rule(config, unit), None, None
    if panel.further:
        selection, estimable = select_estimable(cells, rule, config.sample.stayers == "drop")
        passed = by_row(panel, cells, workers, estimable.astype(np.int8) + selection.kept, unit != "observation")
        doubt = doubt_estimable(cells, selection, estimable, rule, config.data)
    elif config.data.firm:
        selection = select(cells, rule, config.sample.stayers == "drop")
    else:
        selection = select_workers(cells, rule)
    chosen = places_of(selection.kept)
    kept = sum_by(cells.firm, selection.kept, cells.n_firms) > 0
    if config.data.firm and np.count_nonzero(kept) < 2:
        raise _no_sample(cells, selection.connected, rule, config)
    if rule == "cluster" and Careers.of(cells, cells.cluster, selection.kept).in_one_cluster.all():
        raise DataError(
            "errors.cluster swallows the graph: every worker lies wholly in one cluster, so none can be left out.",
            "Choose clusters that split workers' careers, such as [worker, occupation], or errors.cluster: worker.",
        )
    (layout, order), number = arrange(cells, chosen), np.full(panel.worker.count, -1, np.int32)
    first_cells = take(order, layout.cells.cell_start[:-1])
    number[take(workers, take(cells.worker, first_cells))] = count_up(len(first_cells))
    return _Choice(layout, unit, rule, pooled, number, selection.connected, kept, passed, doubt)


def _last_steps(panel: Panel, choice: _Choice) -> list[Census]:
    steps = ["pool", "connected", *["estimable"] * bool(choice.passed), "selection"][choice.pooled_firm is None :]
    is_selected = choice.number >= 0

    def keep(part: int, worker: Ints, firm: Ints) -> list[Flags]:
        usable = panel.usable[part]
        if choice.passed is None:
            last = [usable & take(choice.kept, firm) & take(is_selected, worker)]
        else:
            last = [choice.passed[part] > step for step in range(2)]
        return [usable, usable & take(choice.connected, firm), *last][-len(steps) :]

    return panel.census(steps, keep)


def select_sample(
    panel: Panel, config: Config, work: Work, *, numbered: bool = True, is_linked: bool = False
) -> Sample:
    """Returns the largest set of rows in which the effects stay identified without any one cluster of the errors.

    If they are `numbered`, its rows remember their places in the input. A caller who does not hold on to the panel
    saves its memory.
    """
    links = panel.identifiers, bool(config.data.firm), panel.cluster, panel.usable
    depends_on = links, config.sample, config.cluster, config.errors.needs, is_linked and bool(config.cluster_columns)
    choose = partial(work.kept, "sample", depends_on, partial(_choose, panel, config, is_linked))
    choice = work.shared("selection", depends_on, choose)
    unpooled = None if choice.pooled_firm is None else panel.firm
    panel, layout = _pooled(panel, choice.pooled_firm), choice.layout
    steps, origin = (*panel.steps, *_last_steps(panel, choice)), panel.origin
    if choice.passed is not None:
        panel = replace(panel, usable=panel.frame.store.keep(Computed(lambda own: own > 1, choice.passed)))
    dealer = Dealer(panel, unpooled, by_cluster=choice.unit != "observation", numbered=numbered)
    del panel, links, depends_on, choose, unpooled
    # Under `joint` the rows of a match differ in X, so each is a cell.
    by_content = config.controls.columns if config.controls.joint else None
    rows = dealer.deal(layout.cells, choice.number, choice.kept, by_content)
    layout = replace(layout, cells=layout.cells.one_for_each_row()) if config.controls.joint else layout
    sample = Sample(
        **vars(rows),
        layout=layout,
        unit=choice.unit,
        rule=choice.rule,
        steps=steps,
        origin=origin,
        effects=tuple(config.data.identifiers),
    )
    _check_outcome(sample.outcomes, config.data.outcome)
    note_outcome(config.data.outcome, steps[-1], work.messages)
    if choice.doubt:
        work.messages.warn(choice.doubt)
    elif config.data.firm:
        note_selection(steps[-3 - bool(choice.passed)], steps[-1], work.messages)
    _doubt_matches(sample, config, work.messages)
    return sample


def memory_for_sample(size: Sizes, sample: Sample, config: Config) -> Need:
    """Returns the bytes of the cells and of the rows while they are dealt; and of the `Sample` that stays."""
    rows = sample.frame.size + sum(each.size for each in (sample.outcomes, sample.weights, sample.input_rows) if each)
    dealt = max(rows * 2 + size.rows * 8, sample.steps[0].rows * (21 + rows / size.rows))
    further = len(config.data.effects)
    return Need(size.cells * (40 + 120 * bool(further) + 20 * further), dealt, size.cells * (16 + 4 * further), rows)
