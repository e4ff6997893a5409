"""The files of `output.effects`, which hold identifiers."""

import numpy as np
import polars as pl

from akmboot.config.schema import Config, Correction
from akmboot.covariance.residuals import row_leverages
from akmboot.execution.runtime import Runtime
from akmboot.kernels.segments import take
from akmboot.model.fit import Fit
from akmboot.panel.encode import encode
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes

EFFECT_TABLES = ("workers", "firms", "rows")
NORMALIZATION = (
    "The firm effects have a weighted mean of zero over the rows of the estimation sample, and the worker effects "
    "carry the constant. outcome = worker_effect + firm_effect + controls + residual. No effect is corrected or shrunk."
)


def _one_for_each(rows: pl.DataFrame, identifier: tuple[str, ...], effect: str) -> pl.DataFrame:
    codes = encode([rows[name] for name in identifier])
    return rows[[*identifier, effect]][codes.examples()].with_columns(rows=np.bincount(codes.codes))


def effect_tables(
    sample: Sample, fit: Fit, config: Config, correction: Correction, runtime: Runtime
) -> dict[str, pl.DataFrame]:
    data = config.data
    names = dict.fromkeys((*data.worker, *data.firm, *filter(None, [data.period])))
    rows = sample.frame.whole(names).with_columns(
        input_row=sample.input_row + np.int64(1),
        outcome=sample.outcome,
        worker_effect=take(fit.worker_effect, sample.row_worker()),
        firm_effect=take(fit.firm_effect, sample.row_firm()),
        controls=sample.outcome - fit.net_outcome(sample),
        residual=fit.residual(sample),
        leverage=row_leverages(sample, fit.regression, correction, runtime),
    )
    tables = _one_for_each(rows, data.worker, "worker_effect"), _one_for_each(rows, data.firm, "firm_effect")
    return dict(zip(EFFECT_TABLES, (*tables, rows.sort("input_row")), strict=True))


def memory_for_effects(size: Sizes, sample: Sample, config: Config) -> Need:
    """Returns the bytes of the table of rows, before and after it is sorted."""
    return Need(size.rows * 146 + 2 * sample.frame.size if config.output.effects else 0)
