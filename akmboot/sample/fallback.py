"""What is left out in place of a cluster of columns that holds all of a worker's rows.

The worker's effect would be lost with such a cluster. Under `errors.stayers: independent` the worker's rows are left
out one by one (AZ section 5.2), which takes their errors to be independent. Otherwise:

- A mover's matches are left out, so a coarser cluster than the default never gives a finer one.
- Where an employer has a firm effect for each year, stayers carry the changes in those. Such a worker is left out
  whole, with outcomes measured from their own mean (KSS appendix 2.3.1). That allows for any correlation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from akmboot.columns.encode import Codes
from akmboot.kernels.jit import Flags, Ints
from akmboot.kernels.segments import renumber, spread
from akmboot.sample.cells import Cells
from akmboot.sample.select import Careers, Selection
from akmboot.spec.clusters import Fallback


def in_one_cluster(cells: Cells, cluster: Ints) -> Flags:
    """Says for each worker whether one of these clusters, which are by cell, has all of the worker's rows."""
    return Careers.of(cells, cluster, np.ones(len(cluster), np.bool_)).in_one_cluster


def with_fallback(cells: Cells, fallback: Fallback) -> Cells:
    """Returns the cells with the clusters that the effects must stay identified without.

    To leave out a whole worker is to leave out all cells but the last, which then only fixes the worker's effect.
    """
    if fallback == "rows":
        return cells
    is_alone = spread(in_one_cluster(cells, cells.cluster), cells.cell_start)
    if fallback == "matches":
        is_alone &= spread(cells.is_mover, cells.cell_start)
        opens = cells.opens_match
    else:
        opens = np.zeros(len(is_alone), np.bool_)
        opens[cells.cell_start[:-1]] = opens[cells.cell_start[1:] - 1] = True
    own = np.cumsum(opens & is_alone, dtype=np.int32) + cells.cluster.max(initial=0)
    return replace(cells, cluster=np.where(is_alone, own, cells.cluster))


def _are_same(first: Ints, second: Ints) -> bool:
    """Says whether two sets of clusters split the cells alike."""
    one, other = (Codes(*renumber(cluster, int(cluster.max()) + 1)) for cluster in (first, second))
    return one.count == other.count and one.determines(other.codes)


def select_with_fallback(
    cells: Cells, fallback: Fallback, select: Callable[[Cells], tuple[Selection, Flags]]
) -> tuple[Selection, Flags]:
    """Repeats a selection until no more workers come to lie in one cluster by it. Its further flags are the first's."""
    tested = with_fallback(cells, fallback)
    first, estimable = select(tested)
    kept, passed = first.kept.copy(), first.kept
    while fallback != "rows" and kept.any():
        before, tested = tested.cluster[passed], with_fallback(cells.some(kept), fallback)
        if _are_same(before, tested.cluster):
            break
        passed = select(tested)[0].kept
        kept[kept.copy()] = passed
    return Selection(first.connected, kept), estimable
