"""What the exact method will cost, before it starts."""

import math
import time

from akmboot.config.schema import Config
from akmboot.execution.runtime import Runtime
from akmboot.kernels.lanes import blocks_for
from akmboot.model.cg import PRECISE
from akmboot.model.design import white_noise
from akmboot.model.regression import Regression

LARGE = 20_000
"""Active cells."""
_UNITS = ((86_400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))


def announce_exact_cost(regression: Regression, config: Config, runtime: Runtime) -> None:
    """From the time of one block of solves. The leverages, V₊ and V₋ each take about a column for each cell."""
    n_cells = regression.active.n_cells
    if not config.correction.exact or n_cells < LARGE or not runtime.reaches("covariance"):
        return
    parts = 1 + config.errors.needs.leverages + (config.errors.estimator == "leave_out")
    threads = (runtime.workers and sum(runtime.workers.seen.values())) or runtime.threads
    start = time.perf_counter()
    regression.system.solve(white_noise(regression.active), PRECISE.tolerance)
    seconds = (time.perf_counter() - start) * parts * blocks_for(n_cells) / threads
    size, unit = next((unit for unit in _UNITS if seconds >= 2 * unit[0]), _UNITS[-1])
    runtime.display.warning(
        f"correction.method: exact needs about {parts * n_cells:,} solves, which will take roughly "
        f"{math.ceil(seconds / size):,} {unit}. Use the bootstrap to be done sooner."
    )
