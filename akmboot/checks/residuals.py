"""Mean residuals by decile of the worker effect and of the firm effect (Card, Heining and Kline 2013).

If the effects add up, every mean is zero. If good workers gain more from good firms, two opposite corners are positive.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from akmboot.checks.quantiles import quantile_edges
from akmboot.columns.encode import Codes
from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import Basis, Draft, Passes, Rank, RowSets
from akmboot.kernels.segments import segment_sums, segment_totals, spread, sum_by, take

DECILES = 10


def mean_residuals(model: Estimated) -> dict[str, Draft]:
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
    total = np.where(rows > 0, sum_by(pair, weight, n_pairs), np.nan)
    worker_decile, firm_decile = np.divmod(np.arange(n_pairs), DECILES)
    columns = {
        "worker_decile": worker_decile + 1,
        "firm_decile": firm_decile + 1,
        "residual": sum_by(of_match, sums, n_pairs) / total,
        "se": np.where(matches > 1, np.sqrt(sum_by(of_match, sums**2, n_pairs)) / total, np.nan),
        "rows": rows.astype(np.int64),
        "matches": matches,
    }

    def behind(_: Passes) -> Iterator[Basis]:
        """The movers' residuals add up to zero in each decile of either effect, so a reader knows those totals."""
        of_row, lines = spread(pair, cells.row_start), np.flatnonzero(rows)
        moves = np.arange(sample.n_rows) < cells.row_start[moving.stop]
        yield Basis(RowSets.by(sample, Codes(of_row, n_pairs)), lines)
        for decile in np.divmod(of_row, DECILES):
            yield Basis(RowSets.by(sample, Codes(decile, DECILES), moves), -1, pool="residuals", rank=Rank.KNOWN)
        yield Basis(RowSets.by(sample, Codes(of_row, n_pairs), moves), lines, pool="residuals")

    return {"check_residuals": Draft(pl.DataFrame(columns).filter(rows > 0).fill_nan(None), behind)}
