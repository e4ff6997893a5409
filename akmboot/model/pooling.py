"""The F-test that the pooled firms share one effect (Andrews et al. 2008)."""

from dataclasses import dataclass, replace

import numpy as np

from akmboot.config.schema import Controls
from akmboot.execution.runtime import Runtime
from akmboot.kernels.segments import count_up
from akmboot.model.fit import Fit, fit_model
from akmboot.panel.encode import Codes
from akmboot.sample.build import Sample
from akmboot.sample.cells import make_cells
from akmboot.sample.graph import Backbone, Moves
from akmboot.sample.order import arrange


@dataclass(frozen=True)
class FTest:
    """The classical test, which assumes independent errors of equal variance. None where there is nothing to test."""

    statistic: float | None
    restrictions: int
    degrees_of_freedom: int
    p_value: float | None


def _unpooled(sample: Sample, firm: Codes) -> Sample:
    """The same rows with their own firms.

    These need not be connected. Each connected set has a free constant, so merging one firm from each restricts
    nothing, and gives one connected set with the same fitted values and the right number of parameters.
    """
    worker, every_row = Codes(sample.row_worker(), sample.cells.n_workers), np.ones(sample.n_rows, np.bool_)
    component = Backbone(Moves(worker.codes, firm.codes, worker.count, firm.count)).components()
    anchors = np.unique(component, return_index=True)[1]
    merged = count_up(firm.count)
    merged[anchors] = anchors[0]
    cells = make_cells(worker, Codes(merged[firm.codes], firm.count), None, None, every_row)
    return sample.rearranged(arrange(cells, count_up(len(cells.firm))))


def check_pooling(sample: Sample, pooled: Fit, controls: Controls, runtime: Runtime) -> FTest | None:
    if (firm := sample.unpooled_firm) is None:
        return None
    sample = sample.with_columns(controls.columns)
    depends_on = sample.content, firm, controls
    return runtime.kept("pooling", depends_on, lambda: _test(sample, firm, pooled, controls, runtime))


def _test(sample: Sample, firm: Codes, pooled: Fit, controls: Controls, runtime: Runtime) -> FTest:
    from scipy.special import fdtrc  # Slow to import, and needed only here.

    free_sample = _unpooled(sample, firm)
    free = fit_model(free_sample, replace(controls, treatment="residualize"), Runtime.silent(runtime.threads))
    restrictions, freedom = pooled.degrees_of_freedom - free.degrees_of_freedom, free.degrees_of_freedom
    pooled_squares, free_squares = (
        float(sample.weight @ pooled.residual(sample) ** 2),
        float(free_sample.weight @ free.residual(free_sample) ** 2),
    )
    if restrictions <= 0 or freedom <= 0 or free_squares <= 0:
        return FTest(None, restrictions, freedom, None)
    statistic = max(pooled_squares - free_squares, 0.0) / restrictions / (free_squares / freedom)
    p_value = float(fdtrc(restrictions, freedom, statistic))
    runtime.note(f"Test of the pooling: F({restrictions}, {freedom}) = {statistic:.3f}, p = {p_value:.3g}.")
    return FTest(statistic, restrictions, freedom, p_value)
