"""What the exact method will cost, before it starts."""

import math
import time

import numpy as np

from akmboot.kernels.segments import count_up
from akmboot.runtime.threads import available_threads
from akmboot.runtime.work import Work
from akmboot.solver.cg import PRECISE
from akmboot.solver.design import ErrorBlock
from akmboot.solver.regression import Regression
from akmboot.solver.signs import UnitVectors
from akmboot.spec.clusters import Errors

LARGE = 20_000
"""Active cells."""
_UNITS = ((86_400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))


def announce_exact_cost(regression: Regression, errors: Errors, work: Work) -> None:
    """Warns of a long wait, judged by one block. The leverages and V̂ each take about a column for each cell."""
    if (n_cells := regression.active.n_cells) < LARGE:
        return
    parts = 1 + errors.kind.leaves_out
    threads = (work.workers and sum(work.workers.seen.values())) or available_threads()
    active, cells = regression.first_workers(regression.n_active), UnitVectors(n_cells, count_up(n_cells))
    block = ErrorBlock(np.sqrt(active.design.weight), cells.block(cells.n_blocks // 2))
    active.regress(block, PRECISE)  # The first call may have to compile.
    start = time.perf_counter()
    active.regress(block, PRECISE)
    seconds = (time.perf_counter() - start) * parts * cells.n_blocks / threads
    size, unit = next((unit for unit in _UNITS if seconds >= 2 * unit[0]), _UNITS[-1])
    work.messages.display.warning(
        f"correction.method: exact needs about {parts * n_cells:,} solves, which will take roughly "
        f"{math.ceil(seconds / size):,} {unit}. Use the bootstrap to be done sooner."
    )
