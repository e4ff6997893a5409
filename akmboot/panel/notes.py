"""What a reader of the results should know about input that can be used as it is."""

import polars as pl

from akmboot.kernels.jit import Flags
from akmboot.panel.census import Census
from akmboot.runtime.messages import Messages
from akmboot.spec.analysis import Disclosure

LARGEST_LOG_WAGE, _LARGEST_LOG_VARIANCE = 30.0, 9.0
_CEILING_DIGITS = 2


def note_unknown(key: str, rules: Disclosure, is_unknown: Flags, messages: Messages) -> None:
    if count := int(is_unknown.sum()):
        messages.note(
            f"Rows that do not meet {key} because a value is missing: {rules.rounded(count):,}. Stata takes a missing "
            "value to be larger than any number. Say what you mean with missing(x) or !missing(x)."
        )


def note_outcome(name: str, census: Census, messages: Messages) -> None:
    if (census.outcome_mean or 0) > LARGEST_LOG_WAGE or (census.outcome_var or 0) > _LARGEST_LOG_VARIANCE:
        messages.note(
            f"The outcome '{name}' is too large or too spread out for a log wage. If it is a wage in levels, its "
            f"logarithm is data.derive: {{log_wage: ln({name})}}."
        )


def doubt_ceilings(name: str, outcome: pl.Series, period: pl.Series | None, messages: Messages) -> None:
    """Warns if many of a period's outcomes pile up near its top, as top-coded wages do. It takes some of the rows."""
    rows = pl.DataFrame({"value": outcome.cast(pl.Float64), "period": period}).filter(pl.col("value").is_finite())
    levels = rows.group_by("period", pl.col("value").round(_CEILING_DIGITS)).len().sort("value", descending=True)
    count, share = pl.col("len"), pl.col("len") / pl.sum("len").over("period")
    above = count.cum_sum().over("period") - count
    # An outcome with few values has piles everywhere. A few rows can lie above a ceiling, from bonuses or mistakes.
    is_ceiling = (pl.len().over("period") > 30) & (count >= 20) & (share >= 0.01) & (above < count / 2)
    if shares := levels.select(share.filter(is_ceiling)).to_series().to_list():
        where = f" in {len(shares):,} of the periods" * (period is not None)
        messages.warn(
            f"Up to {max(shares):.0%} of the values of '{name}' sit at one ceiling{where}, as top-coded wages do. That "
            "compresses the effects of high earners and of their firms, and the correction does not undo it. Impute "
            "those wages first: see the manual's page on preparing the data."
        )


def note_selection(before: Census, after: Census, messages: Messages) -> None:
    rows, firms = 1 - after.rows / before.rows, 1 - after.firms / before.firms
    if max(rows, firms) >= 0.5:
        messages.note(
            f"Selection removed {rows:.0%} of the rows and {firms:.0%} of the firms. "
            "The results describe only the part that movers connect well; the sample table shows how it differs."
        )
