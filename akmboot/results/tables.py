"""A run's results as data frames."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from akmboot.config.schema import COUNT_COLUMNS
from akmboot.correction.correct import Corrected, Groups
from akmboot.correction.moments import FORMULAS
from akmboot.execution.runtime import Runtime
from akmboot.model.fit import Fit
from akmboot.results.labels import named
from akmboot.sample.build import Sample


@dataclass(frozen=True)
class Result:
    """What `akmboot.run` returns. Each frame is the result file of the same name, and `info` is run.json."""

    decomposition: pl.DataFrame
    groups: dict[str, pl.DataFrame]
    sample: pl.DataFrame
    controls: pl.DataFrame
    info: dict[str, Any]


def _moments_table(groups: Groups, value_labels: Mapping[str, Mapping[Any, str]]) -> pl.DataFrame:
    moments = groups.moments
    n_groups, n_moments = moments.plugin.shape
    group = np.repeat(np.arange(n_groups), n_moments)
    keys = [named(key, value_labels[key.name]) if key.name in value_labels else key for key in groups.keys]
    values = {
        "plugin": moments.plugin,
        "bias": moments.plugin - moments.corrected,
        "corrected": moments.corrected,
        "mc_se": moments.mc_se,
    }
    return pl.DataFrame(
        [
            *(column.gather(group) for column in keys),
            pl.Series("moment", list(FORMULAS)).gather(np.tile(np.arange(n_moments), n_groups)),
            # Adding zero turns −0.0 into 0.0.
            *(pl.Series(name, value.ravel() + 0.0, nan_to_null=True) for name, value in values.items()),
            *(pl.Series(name, groups.counts[name][group], pl.Int64) for name in COUNT_COLUMNS),
        ]
    )


def _warn_of_impossible(name: str, table: pl.DataFrame, runtime: Runtime) -> None:
    moment, value = pl.col("moment"), pl.col("corrected")
    negative, beyond = table.select(
        negative=(moment.str.starts_with("var_") & (value < -1e-12)).sum(),
        beyond=(moment.str.starts_with("corr_") & (value.abs() > 1 + 1e-9)).sum(),
    ).row(0)
    if negative or beyond:
        runtime.warn(
            f"In {name}, corrected variances below 0: {negative:,}; correlations beyond 1 or -1: {beyond:,}. "
            "They are reported as they are: an unbiased estimate can leave the range where movers are few."
        )


def table_names(groupings: list[str]) -> list[str]:
    return ["decomposition", "sample", "controls", *(f"by_{name}" for name in groupings)]


def sample_table(sample: Sample) -> pl.DataFrame:
    types = {"outcome_mean": pl.Float64, "outcome_var": pl.Float64}
    return pl.DataFrame([asdict(step) for step in sample.steps], schema_overrides=types)


def make_tables(sample: Sample, fit: Fit, corrected: Corrected, runtime: Runtime) -> list[pl.DataFrame]:
    """In the order of `table_names`."""
    tables = [
        _moments_table(corrected.whole, {}),
        sample_table(sample),
        pl.DataFrame(
            {
                "term": pl.Series(fit.terms, dtype=pl.String),
                "coefficient": np.where(fit.kept, fit.coefficients, np.nan),
            },
            nan_to_null=True,
        ),
        *(_moments_table(groups, sample.origin.value_labels) for groups in corrected.by_grouping.values()),
    ]
    for name, table in zip(table_names(list(corrected.by_grouping)), tables, strict=True):
        if "corrected" in table.columns:
            _warn_of_impossible(name, table, runtime)
    return tables
