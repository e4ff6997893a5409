"""From replications to bias and MSE, by running sums, so that thousands of groups need no more memory than one run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from akmboot.simulation.replication import Replication
from akmboot.spec.analysis import COUNT_COLUMNS

ESTIMATES = ("plugin", "corrected")
_SUMS = ("replications", "truth", "bias", "mse", "mse_se")
"""They hold the count, Σ truth, and the sums of the error's first, second and fourth powers."""
_INTERVAL_SUMS = ("intervals", "coverage", "mean_se")


@dataclass(frozen=True)
class Totals:
    sums: dict[str, pl.DataFrame]
    """By the table's name."""
    whole: pl.DataFrame
    """Every replication's values for the whole sample."""
    tests: list[dict[str, Any]]
    warnings: list[str]
    """Those of the first replication."""


def _labels(table: pl.DataFrame) -> list[str]:
    return table.columns[: table.columns.index("moment") + 1]


def _terms(table: pl.DataFrame) -> pl.DataFrame:
    def of(estimate: str) -> pl.DataFrame:
        error = pl.col(estimate) - pl.col("truth")
        known = error.is_not_null()
        terms = [known.cast(pl.Int64), pl.when(known).then("truth"), error, error**2, error**4]
        counts = (pl.when(known).then(name).otherwise(0) for name in COUNT_COLUMNS)
        if "se" in table.columns:
            given = known & pl.col("ci_low").is_not_null() & (estimate == "corrected")
            covers = given & pl.col("truth").is_between("ci_low", "ci_high")
            terms += [given.cast(pl.Int64), covers.cast(pl.Float64), pl.when(given).then("se")]
        named = (term.fill_null(0).alias(name) for name, term in zip(_SUMS + _INTERVAL_SUMS, terms, strict=False))
        return table.select(pl.selectors.by_name(_labels(table)), pl.lit(estimate).alias("estimate"), *named, *counts)

    return pl.concat(map(of, ESTIMATES))


def add_replication(totals: Totals | None, replication: Replication) -> Totals:
    sums = {name: _terms(table) for name, table in replication.tables.items()}
    number = 0 if totals is None else totals.whole["replication"][-1] + 1
    whole = replication.tables["decomposition"].select(pl.lit(number, pl.Int64).alias("replication"), pl.all())
    tests = [{"replication": number, **test} for test in replication.tests]
    if totals is None:
        return Totals(sums, whole, tests, replication.warnings)
    # Each sum has two terms, so it does not depend on how polars orders them.
    sums = {
        name: pl.concat([totals.sums[name], table]).group_by(pl.selectors.by_name(*_labels(table), "estimate")).sum()
        for name, table in sums.items()
    }
    return Totals(sums, pl.concat([totals.whole, whole], rechunk=True), totals.tests + tests, totals.warnings)


def summarize(sums: pl.DataFrame, specifications: Sequence[str], moments: Sequence[str]) -> pl.DataFrame:
    """Errors are against each replication's own truth. A group counts in the replications in which it has a value."""
    count, keys = pl.col("replications"), _labels(sums)[1:-1]
    truth, bias, mse, fourth = (pl.when(count > 0).then(pl.col(name) / count) for name in _SUMS[1:])

    def standard_error(mean_square: pl.Expr, mean: pl.Expr) -> pl.Expr:
        return pl.when(count > 1).then(((mean_square - mean**2).clip(0) / (count - 1)).sqrt())

    def in_order(name: str, values: Sequence[str]) -> pl.Expr:
        return pl.col(name).cast(pl.Enum(values))

    given = pl.col("intervals")
    means = {name: pl.when(given > 0).then(pl.col(name) / given) for name in _INTERVAL_SUMS[1:]}
    order = in_order("specification", specifications), *map(pl.selectors.by_name, keys), in_order("estimate", ESTIMATES)
    return sums.sort(*order, in_order("moment", moments), nulls_last=True).select(
        pl.selectors.by_name("specification", *keys, "estimate", "moment"),
        truth=truth,
        bias=bias,
        bias_se=standard_error(mse, bias),
        sd=standard_error(mse, bias) * count.sqrt(),
        mse=mse,
        mse_se=standard_error(fourth, mse),
        replications=count,
        **{name: pl.when(count > 0).then(pl.col(name) / count) for name in COUNT_COLUMNS},
        **({"intervals": given, **means} if "intervals" in sums.columns else {}),
    )
