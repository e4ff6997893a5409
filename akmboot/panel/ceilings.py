"""Outcomes that pile up at a ceiling, as top-coded wages do."""

import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.panel.panel import Panel
from akmboot.runtime.parts import Parts

_DIGITS, _NEIGHBOURS = 2, 5
_GLANCE = 100_000


def doubt_ceilings(panel: Panel, name: str, period: Parts[pl.Series] | None, doubts: Doubts) -> None:
    """Stops if many of a period's outcomes pile up near its top. It looks at some of the rows."""
    outcome = panel.glance(panel.outcome, _GLANCE).cast(pl.Float64)
    rows = pl.DataFrame({"value": outcome, "period": None if period is None else panel.glance(period, _GLANCE)})
    rows = rows.filter(pl.col("value").is_finite())
    levels = rows.group_by("period", pl.col("value").round(_DIGITS)).len().sort("value", descending=True)
    count, share = pl.col("len"), pl.col("len") / pl.sum("len").over("period")
    above = count.cum_sum().over("period") - count
    just_below = count.rolling_min(_NEIGHBOURS).shift(-_NEIGHBOURS).over("period")
    # An outcome with few values has piles everywhere, and a rank is as dense at its top as below it.
    is_pile = (pl.len().over("period") > 30) & (count >= 20) & (share >= 0.01) & (count > 2 * just_below)
    is_at_top = above < count / 2  # A few rows can lie above a ceiling, from bonuses or mistakes.
    if shares := levels.select(share.filter(is_pile & is_at_top)).to_series().to_list():
        where = f" in {len(shares):,} of the periods" * (period is not None)
        doubts.stop(
            "top_coded",
            f"Up to {max(shares):.0%} of the values of '{name}' sit at one ceiling{where}, as top-coded wages do. That "
            "makes the effects' variances too small, and the correction does not undo it.",
            "Impute those wages first: see the manual's page on preparing the data.",
        )
