"""The selection for a model with further effects, which no rule on a graph gives. It repeats three steps:

1. Drop workers with one row.
2. Keep the largest class of rows whose firms, and whose levels of each further effect, have equal entries in a generic
   null vector of X. If there were several classes, start again.
3. Delete at once the rows of every cluster whose M_cc is singular.

Most firms and levels form a *core* that stays identified without any one worker. A null vector is constant on it, with
or without a cluster, so its columns count as known. The solves are then on the few cells that are left.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from akmboot.columns.encode import Codes, combine
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import (
    count_up,
    places_of,
    renumber,
    spread,
    sum_by,
    take,
)
from akmboot.runtime.threads import both
from akmboot.sample.cells import Cells
from akmboot.sample.graph import Backbone, Moves
from akmboot.sample.select import Careers, Selection
from akmboot.solver.rank import ZERO, RankTest

_NULL_LANES = 3
"""One null vector alone would join some classes by chance."""
_FEW_COLUMNS, _SEED_SHARE = 2000, 0.125
"""A design with few columns needs no core. Otherwise the search starts from this share of its busiest columns."""


@dataclass(frozen=True)
class Estimable:
    """Holds two flags for each cell."""

    identified: Flags
    """Whether it is left when the effects are first identified, before any cluster is deleted."""
    kept: Flags


def _alike(values: Floats) -> Codes:
    """Returns a code for each run of values that differ by the solver's error alone."""
    order, codes = np.argsort(values), np.empty(len(values), np.int32)
    codes[order] = np.cumsum(np.diff(values[order], prepend=values[order[0]]) > ZERO)
    return Codes(codes, int(codes[order[-1]]) + 1)


@dataclass(frozen=True)
class _Core:
    known: Flags
    """For each column: the firms', and then each further effect's."""
    rows: int
    """Those of the workers who have no other column."""


def _largest_class(cells: Cells, columns: Ints, keep: Flags, null: Floats, core: _Core) -> tuple[Flags, bool]:
    """Returns the cells of the class with most firms, then most rows, then the first firm; and if it has the core.

    `columns` are those of the cells that are kept.
    """
    label = reduce(combine, map(_alike, null.T))
    places = places_of(keep)
    own = np.vstack([columns, np.zeros_like(columns, shape=(1, columns.shape[1]))])  # The last is the core.
    classes = reduce(combine, (Codes(take(label.codes, each.copy()), label.count) for each in own.T))
    if classes.count == 1:
        return keep, True
    of_cell, of_core, known = classes.codes[:-1], classes.codes[-1], np.flatnonzero(core.known[: cells.n_firms])
    pairs = np.r_[of_cell.astype(np.int64) * cells.n_firms + cells.firm[places], int(of_core) * cells.n_firms + known]
    of_pair, firm = np.divmod(np.unique(pairs), cells.n_firms)
    firms, rows = np.bincount(of_pair, minlength=classes.count), sum_by(of_cell, cells.sizes[places], classes.count)
    rows[of_core] += core.rows
    first = np.append(firm, 0)[np.searchsorted(of_pair, np.arange(classes.count))]
    # Classes can share their first firm, and then the first level of each further effect decides.
    ties = np.full((cells.levels.shape[1], classes.count), np.iinfo(np.int32).max, np.int32)
    for least, level in zip(ties, cells.levels[places].T, strict=True):
        np.minimum.at(least, of_cell, level)
    best, chosen = np.lexsort((*ties[::-1], first, -rows, -firms))[0], np.zeros(len(keep), np.bool_)
    chosen[places] = of_cell == best
    return chosen, best == of_core or not len(known)


def units_to_test(cells: Cells, cluster: Ints, rule: str) -> tuple[Ints, Ints, int]:
    """Returns each cell's unit, the same with −1 for cells that a test of rank keeps in, and the number of units.

    The rows of a worker who lies wholly in one cluster are left out one by one.
    """
    unit = cluster
    if rule != "worker":
        in_one = Careers.of(cells, cluster, np.ones(len(unit), np.bool_)).in_one_cluster
        alone = np.where(cells.sizes == 1, count_up(len(unit)) + cluster.max() + np.int32(1), np.int32(-1))
        unit = np.where((unit < 0) | spread(in_one, cells.cell_start), alone, unit)
    unit, count = renumber(unit, int(unit.max(initial=0)) + 1)
    tested = unit.copy()
    if rule == "worker":  # The worker's own effect is always lost, so one cell stays in.
        tested[cells.cell_start[1:] - 1] = -1
    return unit, tested, count


def are_singular(cells: Cells, cluster: Ints, rule: str, test: RankTest, residuals: Floats) -> Flags:
    """Says for each cell whether the M_cc of its unit is singular."""
    unit, tested, count = units_to_test(cells, cluster, rule)
    return take(np.append(test.singular_units(tested, count, residuals), False), unit)


class _Rule(NamedTuple):
    unit: str
    """What may be left out, or "connected" for nothing."""
    drops_stayers: bool = False
    falls_back: bool = True
    """Whether a worker who lies wholly in one cluster of columns stays, with the rows as clusters."""
    by_worker: bool = False
    """Whether step 2 drops whole workers, as the seed of a core needs."""


def _drop_workers(cells: Cells, cluster: Ints, keep: Flags, rule: _Rule) -> None:
    """Takes step 1 in place."""
    careers = Careers.of(cells, cluster, keep)
    if rule.drops_stayers:
        keep &= take(careers.is_mover, cells.worker)
    elif rule.unit == "cluster" and not rule.falls_back:
        keep &= take(~careers.in_one_cluster, cells.worker)
    elif rule.unit != "connected":
        keep &= take(~careers.has_one_row, cells.worker)


def _any_by_worker(cells: Cells, flags: Any) -> Flags:
    return sum_by(cells.worker, flags, cells.n_workers) > 0


def _grow(cells: Cells, known: Flags) -> None:
    """Adds each column to the core that two workers identify, each of whom has no other column outside of it."""
    while cells.n_workers:
        start, columns = cells.cell_start[:-1], cells.columns()
        unknown = np.where(known[columns], -1, columns)
        last = np.maximum.reduceat(unknown.max(axis=1), start)
        is_last = unknown == spread(last, cells.cell_start)[:, None]
        has_others = _any_by_worker(cells, ((unknown >= 0) & ~is_last).any(axis=1))
        identifies = (last >= 0) & ~has_others & _any_by_worker(cells, ~is_last.any(axis=1))
        new = np.bincount(last[identifies], minlength=len(known)) > 1
        known |= new
        if np.count_nonzero(new) * 200 < np.count_nonzero(known):
            return
        cells = cells.some_workers((last >= 0) & (has_others | ~new[last]))[0]


def _find_core(cells: Cells, keep: Flags) -> Flags:
    """Returns columns that stay identified without any one worker, by workers who have no other columns."""
    known = np.zeros(cells.n_firms + sum(cells.n_levels), np.bool_)
    cells = cells.some(keep)
    cells = cells.some_workers(np.diff(cells.cell_start) > 1)[0]
    uses = np.bincount((columns := cells.columns()).ravel(), minlength=len(known))
    if (count := np.count_nonzero(uses)) < _FEW_COLUMNS:
        return known
    is_light = np.ones(len(known), np.bool_)
    is_light[np.argsort(-uses, kind="stable")[: int(count * _SEED_SHARE)]] = False
    seed = cells.some_workers(~_any_by_worker(cells, is_light[columns].any(axis=1)))[0]
    known[
        seed.columns()[_repeat_steps(seed, np.ones(len(seed.firm), np.bool_), _Rule("worker", by_worker=True)).kept]
    ] = True
    if known.any():
        _grow(cells, known)
    return known


def _repeat_steps(whole: Cells, kept: Flags, rule: _Rule) -> Estimable:
    """Overwrites `kept`."""
    if not kept.any():
        return Estimable(kept, kept)
    clusters = whole.cluster_of("observation" if rule.unit == "connected" else rule.unit)
    _drop_workers(whole, clusters, kept, rule)
    # A cluster that holds several workers can be deleted for one's sake, so then nobody's rows are safe.
    is_safe = rule.unit != "cluster" or Codes(whole.cluster, int(whole.cluster.max()) + 1).determines(whole.worker)
    known = _find_core(whole, kept) if is_safe else np.zeros(whole.n_firms + sum(whole.n_levels), np.bool_)
    cells, places = whole.some_workers(_any_by_worker(whole, kept & np.any(~known[whole.columns()], axis=1)))
    keep, cluster, identified = kept[places], take(clusters, places), None
    core = _Core(known, int(whole.sizes @ kept.astype(np.int64) - cells.sizes @ keep.astype(np.int64)))
    columns = np.where(known[own := cells.columns()], np.int32(0), own + np.int32(1))
    while keep.any():
        _drop_workers(cells, cluster, keep, rule)
        if not keep.any():
            break
        left = cells.some(keep)
        null, residuals = (test := RankTest(left.cell_start, columns[keep])).probe(_NULL_LANES)
        chosen, has_core = _largest_class(cells, test.columns, keep, null, core)
        if rule.by_worker:
            chosen = chosen & ~take(_any_by_worker(cells, keep & ~chosen), cells.worker)
        if not has_core:
            kept[:], kept[places] = False, chosen
            rest = _repeat_steps(whole, kept, rule)
            return Estimable(rest.identified if identified is None else identified, rest.kept)
        if not np.array_equal(chosen, keep):
            keep = chosen
            continue
        if identified is None:
            (identified := kept.copy())[places] = keep
        if (
            rule.unit == "connected"
            or not (failing := are_singular(left, cluster[keep], rule.unit, test, residuals)).any()
        ):
            break
        keep[keep.copy()] = ~failing
    kept[places] = keep
    return Estimable(kept if identified is None else identified, kept)


def select_estimable(
    cells: Cells, rule: str, drop_stayers: bool, *, falls_back: bool = True
) -> tuple[Selection, Flags]:
    """Returns the cells in which all effects are identified without any one unit of the rule; and those of step 2.

    The connected set is the one that holds these.
    """
    edges = places_of(spread(cells.is_mover, cells.cell_start))
    moves = Moves(take(cells.worker, edges), take(cells.firm, edges), cells.n_workers, cells.n_firms)
    found, component = both(
        lambda: _repeat_steps(cells, np.ones(len(cells.firm), np.bool_), _Rule(rule, drop_stayers, falls_back)),
        lambda: Backbone(moves).components(),
    )
    return Selection(component == component[cells.firm[np.argmax(found.identified)]], found.kept), found.identified
