"""The F-tests of Andrews et al. (2008): that pooled firms share one effect, and that movers are like stayers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes
from akmboot.kernels.segments import count_up
from akmboot.model.fit import Fit, fit_aside
from akmboot.runtime.work import Work
from akmboot.sample.graph import Backbone, Moves
from akmboot.sample.groups import key_column
from akmboot.sample.sample import Sample
from akmboot.spec.design import Design, DesignBlock
from akmboot.spec.groups import Split


@dataclass(frozen=True)
class FTest:
    """The classical test, which assumes independent errors of equal variance. None where there is nothing to test."""

    statistic: float | None
    restrictions: int
    degrees_of_freedom: int
    p_value: float | None


def _unpooled(sample: Sample, firm: Codes) -> Sample:
    """Returns the same rows with their own firms, and without any further effects.

    These need not be connected. Each connected set has a free constant, so merging one firm from each restricts
    nothing, and gives one connected set with the same fitted values and the right number of parameters.
    """
    component = Backbone(
        Moves(sample.all_rows.row_worker(), firm.codes, sample.cells.n_workers, firm.count)
    ).components()
    anchors = np.unique(component, return_index=True)[1]
    merged = count_up(firm.count)
    merged[anchors] = anchors[0]
    return sample.with_firms(Codes(merged[firm.codes], firm.count))[0]


def check_pooling(sample: Sample, pooled: Fit, design: Design, work: Work) -> FTest | None:
    """Tests whether the firms that were pooled share one effect, if any were."""
    if (firm := sample.unpooled_firm) is None:
        return None
    sample = sample.with_columns(design.control_columns)

    def compute() -> FTest:
        # Without the pool, some levels of a further effect may not be identified. As controls, those are dropped.
        with_levels, levels = sample.with_levels_as_columns()
        return _f_test(sample, pooled, _unpooled(with_levels, firm.whole(sample.n_rows)), (*levels, *design.controls))

    return work.kept("pooling", (sample.content, firm, design), compute)


def _f_test(sample: Sample, restricted: Fit, free_sample: Sample, controls: Iterable[DesignBlock]) -> FTest:
    from scipy.special import fdtrc  # Slow to import, and needed only here.

    free = fit_aside(free_sample, controls)
    restrictions, freedom = restricted.degrees_of_freedom - free.degrees_of_freedom, free.degrees_of_freedom
    squares, free_squares = restricted.residual_squares(sample), free.residual_squares(free_sample)
    if restrictions <= 0 or freedom <= 0 or free_squares <= 0:
        return FTest(None, restrictions, freedom, None)
    statistic = max(squares - free_squares, 0.0) / restrictions / (free_squares / freedom)
    return FTest(statistic, restrictions, freedom, float(fdtrc(restrictions, freedom, statistic)))


def compare_movers(sample: Sample, fit: Fit, design: Design) -> FTest:
    """Tests whether the controls have the same coefficients for movers and stayers. Only movers bear on the firms."""
    sample = sample.with_columns(design.control_columns)
    mover = pl.concat(key_column(sample, Split(from_sample="mover"))).alias(f"mover of {design.control_columns}")
    apart = (replace(block, by=(*block.by, mover.name)) for block in design.controls)
    return _f_test(sample, fit, replace(sample, frame=sample.frame.with_columns(mover)), apart)
