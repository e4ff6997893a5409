"""How well worker and firm effects fit, beside a model with an effect for each match (Card, Heining and Kline 2013)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from akmboot.correction.estimates import Estimates
from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import Basis, Draft, Passes, RowSets
from akmboot.kernels.segments import count_up, spread, sum_by
from akmboot.model.fit import fit_aside
from akmboot.runtime.messages import Messages
from akmboot.sample.cells import Cells
from akmboot.sample.order import Layout
from akmboot.sample.sample import Sample
from akmboot.spec.design import EFFECT_NAMES

_LEAST_FREEDOM = 0.05
"""With fewer degrees of freedom for each row, match effects fit nearly everything and say nothing."""


def _by_match(sample: Sample) -> Sample:
    """Returns the same rows with each match as a worker of one and the same firm, so that it has its own effect."""
    cells, match = sample.cells, sample.layout.by_employer.match
    count = int(match[-1]) + 1
    sizes, zeros = sum_by(match, cells.sizes, count).astype(np.int32), np.zeros(count, np.int32)
    first = np.append(match[cells.cell_start[sample.first_worker[:-1]]], np.int32(count))
    layout = Layout(Cells(sizes, count_up(count + 1), zeros, zeros, 1), 0, zeros[:1])
    return replace(sample, layout=layout, first_worker=first, effects=EFFECT_NAMES)


def _fit_of_matches(model: Estimated, messages: Messages) -> tuple[float, int]:
    """Returns the residuals' sum of squares and degrees of freedom. The sum is NaN if it would say nothing."""
    # The matches may span levels of a further effect. As controls, those are dropped.
    sample, levels = model.sample.with_levels_as_columns()
    matched, n = _by_match(sample), sample.n_rows
    fit = fit_aside(matched, (*levels, *model.spec.design.controls))
    if fit.degrees_of_freedom < _LEAST_FREEDOM * n:
        messages.warn("In check_fit, the line for match effects is empty, as too few matches have more than one row.")
        return np.nan, fit.degrees_of_freedom
    return fit.residual_squares(matched), fit.degrees_of_freedom


def compare_fits(model: Estimated, whole: Estimates, messages: Messages) -> dict[str, Draft]:
    """Returns a line for the model, and with firms one for match effects. Weights are scaled as Stata's analytic ones.

    The corrected R² is 1 − var_residual / var(outcome). Like the correction, it counts match effects as errors.
    """
    sample, n, has_firms = model.sample, model.sample.n_rows, model.spec.design.has_firms
    fits = {
        "worker_and_firm" if has_firms else "worker": (model.fit.residual_squares(sample), model.fit.degrees_of_freedom)
    }
    if has_firms:
        fits["match"] = _fit_of_matches(model, messages)
    squares, freedom = map(np.array, zip(*fits.values(), strict=True))
    squares *= n / sample.cell_weight().sum()
    mean = sample.mean(lambda shard: shard.outcome)
    variance = sample.mean(lambda shard: (shard.outcome - mean) ** 2) * n / (n - 1)
    mean_square = squares / np.where(freedom > 0, freedom, np.nan)
    corrected_r2 = 1 - whole.corrected[0, whole.names.index("var_residual")] / variance
    columns = {
        "effects": list(fits),
        "r2": 1 - squares / (n - 1) / variance,
        "adjusted_r2": 1 - mean_square / variance,
        "corrected_r2": [np.nan if name == "match" else corrected_r2 for name in fits],
        "rmse": np.sqrt(mean_square),
        "rows": n,
        "degrees_of_freedom": freedom,
    }

    def behind(_: Passes) -> Iterator[Basis]:
        """The match effects leave residuals in matches of several rows, and fit better only the movers' rows."""
        yield Basis(RowSets.one(sample))
        if has_firms:
            matches, moves = (
                _by_match(sample).cells,
                np.arange(n) < sample.all_rows.worker_start[sample.layout.n_movers],
            )
            for rows in (spread(matches.sizes > 1, matches.row_start), moves):
                yield Basis(RowSets.one(sample, rows), np.array([-1, 0]), ("r2", "adjusted_r2", "rmse"))

    return {"check_fit": Draft(pl.DataFrame(columns).cast({"rows": pl.Int64}).fill_nan(None), behind)}
