"""Mean residuals by decile of the worker effect and of the firm effect (Card, Heining and Kline 2013).

If the effects add up, every mean is zero. If good workers gain more from good firms, two opposite corners are positive.
"""

import numpy as np
import polars as pl

from akmboot.checks.quantiles import Passes, quantile_edges
from akmboot.columns.encode import Codes
from akmboot.covariance.estimate import Estimated
from akmboot.kernels.segments import segment_sums, segment_totals, spread, sum_by, take
from akmboot.runtime.messages import Messages

DECILES = 10


def mean_residuals(model: Estimated, passes: Passes, messages: Messages) -> dict[str, pl.DataFrame]:
    """Returns a line for each pair of deciles. The standard errors are clustered by match."""
    sample, fit, cells = model.sample, model.fit, model.sample.cells
    weight, n_pairs = sample.cell_weight(), DECILES**2
    weights = segment_totals(cells.cell_start, weight), sum_by(cells.firm, weight, cells.n_firms)
    worker, firm = (
        quantile_edges(effect, own, DECILES).searchsorted(effect).astype(np.int32)
        for effect, own in zip((fit.worker_effect, fit.firm_effect), weights, strict=True)
    )
    pair = spread(worker * np.int32(DECILES), cells.cell_start) + take(firm, cells.firm)
    # A stayer's residuals add up to zero, so only the movers' matches have any to give.
    moving = slice(cells.cell_start[sample.layout.n_movers])
    by_cell = sample.by_cell(lambda shard: segment_sums(shard.cells.row_start, shard.weight, fit.residual(shard)))
    sums, of_match = np.bincount(cells.match[moving], by_cell[moving]), pair[moving][cells.opens_match[moving]]
    rows, matches = sum_by(pair, cells.sizes, n_pairs), np.bincount(of_match, minlength=n_pairs)
    total, shown = np.where(rows > 0, sum_by(pair, weight, n_pairs), np.nan), rows > 0
    if passes:
        groups, place = Codes(spread(pair, cells.row_start), n_pairs), np.arange(sample.n_rows)
        shown = passes(groups, place >= 0) & passes(groups, place < cells.row_start[moving.stop])
        if hidden := np.count_nonzero((rows > 0) & ~shown):
            messages.note(f"The disclosure rules leave {hidden} pairs of deciles out of the mean residuals.")
    worker_decile, firm_decile = np.divmod(np.arange(n_pairs), DECILES)
    columns = {
        "worker_decile": worker_decile + 1,
        "firm_decile": firm_decile + 1,
        "residual": sum_by(of_match, sums, n_pairs) / total,
        "se": np.where(matches > 1, np.sqrt(sum_by(of_match, sums**2, n_pairs)) / total, np.nan),
        "rows": rows.astype(np.int64),
        "matches": matches,
    }
    return {"check_residuals": pl.DataFrame(columns).filter(shown).fill_nan(None)}
