"""Gives a control for the period the common trend, where each employer has a firm effect for each span of time.

Those effects span the control, so the data do not say which of the two has the trend. Left with the firm effects,
general wage growth would count as variance between firms. The trend is the periods' part in a weighted regression of
the firm effects on the employers and the periods, so firms that enter or leave do not bend it.
"""

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Levels, find_levels
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import count_up
from akmboot.model.controls import Regressors, Term
from akmboot.runtime.threads import fetched
from akmboot.sample.sample import Sample
from akmboot.spec.design import Design


def _control_for_period(design: Design, regressors: Regressors) -> Term | None:
    """Returns a categorical that has the period among its columns, or else a polynomial in the period."""
    for block, term in zip(design.controls, regressors.terms, strict=True):
        is_trend = block.polynomial and block.polynomial.column == design.period and not block.by
        if is_trend or (block.polynomial is None and design.period in block.by):
            return term
    return None


def _find_spans(regressors: Regressors, periods: Levels, n_firms: int) -> tuple[Ints, Ints]:
    """Returns the span of time of each firm effect and of each period. Periods that share an effect are in one span."""
    from scipy.sparse.csgraph import connected_components  # Slow to import, and seldom needed.

    size = n_firms + periods.n_levels
    links = sparse.csr_array((size, size), dtype=np.bool_)
    for rows, period in zip(fetched(regressors.design.shards), fetched(periods.parts), strict=True):
        links += sparse.coo_array((np.ones(len(period), np.bool_), (rows.codes[:, 0], period + n_firms)), (size, size))
    span = connected_components(links, directed=False)[1].astype(np.int32)
    return span[:n_firms], span[n_firms:]


def _common_part(effect: Floats, weight: Floats, employer: Ints, period: Ints, basis: Floats) -> Floats:
    """Returns the coefficients on these functions of the period, in a regression of the effects within employers."""
    of_period, of_employer = (
        sparse.csr_array((weight**0.5, codes, count_up(len(codes) + 1))) for codes in (period, employer)
    )
    both = (of_period.T @ of_employer) / np.bincount(employer, weight)
    within = (of_period.T @ of_period - both @ (of_employer.T @ of_period)).toarray()
    sums = np.bincount(period, weight * effect) - both @ np.bincount(employer, weight * effect)
    # Powers of a year are nearly collinear, so the regression takes an orthonormal basis of them.
    centred = basis - basis.mean(axis=0)
    lengths = np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    axes, sizes, turns = np.linalg.svd(centred / lengths, full_matrices=False)
    axes, back = axes[:, sizes > 1e-12], turns[sizes > 1e-12].T / sizes[sizes > 1e-12] / lengths[:, None]
    return np.asarray(back @ np.linalg.lstsq(axes.T @ within @ axes, axes.T @ sums, rcond=1e-10)[0])


def take_common_trend(
    sample: Sample, design: Design, regressors: Regressors, coefficients: Floats, firm_weight: Floats
) -> str | None:
    """Moves the trend in the coefficients from the firms to a control, if there is one, and returns its name."""
    term, employer = _control_for_period(design, regressors), sample.layout.employer
    if design.period is None or term is None or employer is None or not term.columns:
        return None
    periods = find_levels([sample.frame.parts[design.period]], sample.n_rows, sample.frame.store)
    of_firm, of_period = _find_spans(regressors, periods, len(employer))
    n_spans, first_value = int(of_period.max()) + 1, regressors.level_start[-1]
    if n_spans < (periods.n_levels if term.polynomial else 2):  # The data then tell the control from the effects.
        return None
    # The last place is for the level that has no column.
    of_column = np.zeros(regressors.design.size + 1, np.int32)
    basis = np.zeros((n_spans, len(term.columns))) if term.polynomial else np.eye(n_spans)
    for rows, period in zip(fetched(regressors.design.shards), fetched(periods.parts), strict=True):
        span = of_period[period]
        if term.polynomial:
            basis[span] = rows.values[:, term.columns.start - first_value : term.columns.stop - first_value]
        else:
            of_column[rows.codes[:, 1 + len(sample.further) + regressors.terms.index(term)]] = span
    common = _common_part(coefficients[: len(employer)], firm_weight, employer, of_firm, basis)
    coefficients[: len(employer)] -= (basis @ common)[of_firm]
    coefficients[term.columns] += common if term.polynomial else common[of_column[term.columns]] - common[of_column[-1]]
    return term.name
