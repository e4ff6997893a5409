"""Finds the clusters that cannot be left out because a level of a drawn control rests on them alone.

A control may be collinear with the effects, which the normalization settles. So, unlike a further effect, it need not
be identified at all. But the rank of X must not fall without any one cluster.
"""

import numpy as np

from akmboot.columns.encode import Codes
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import places_of, take
from akmboot.sample.cells import Cells
from akmboot.sample.estimable import are_singular, units_to_test
from akmboot.solver.rank import ZERO, RankTest


def _is_constant_by(owner: Ints, values: Floats) -> bool:
    some_cell = Codes(owner, int(owner.max()) + 1).examples()
    return bool(np.abs(values - take(take(values, some_cell), owner)).max() < ZERO)


def _are_safe(cells: Cells, n_further: int, unit: Ints, count: int) -> bool:
    """Says whether the changes of level within matches, as from year to year, settle the question. That is quick.

    Whatever those changes leave unidentified without some units, the worker or the firm effects must span.
    """
    of_effects, of_controls = np.hsplit(cells.columns(), [1 + n_further])
    opens = np.r_[True, (cells.worker[1:] != cells.worker[:-1]) | (of_effects[1:] != of_effects[:-1]).any(axis=1), True]
    test = RankTest(places_of(opens), of_controls + np.int32(1))
    for null_vector in test.null_without_some(unit, count).T.copy():
        index = np.asarray(sum(take(null_vector, column) for column in test.columns.T.copy()))
        if not (_is_constant_by(cells.worker, index) or _is_constant_by(cells.firm, index)):
            return False
    return True


def rest_on_one_unit(cells: Cells, n_further: int, left_out: str) -> Flags:
    """Says which cells to delete. Their levels are those of so many further effects, and then the controls'.

    The effects alone must stay identified without any one unit of the kind that is `left_out`.
    """
    cluster = cells.cluster_of(left_out)
    _, tested, count = units_to_test(cells, cluster, left_out)
    if _are_safe(cells, n_further, tested, count):
        return np.zeros(len(cluster), np.bool_)
    test = RankTest(cells.cell_start, cells.columns() + np.int32(1))
    return are_singular(cells, cluster, left_out, test, test.probe(0)[1])
