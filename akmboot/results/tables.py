"""A run's results as data frames."""

from collections.abc import Mapping
from dataclasses import asdict
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from akmboot.comparison.estimate import compare_estimator
from akmboot.correction.estimates import Corrected, Estimates
from akmboot.covariance.linked import Estimated
from akmboot.errors import ConfigError, DataError
from akmboot.inference.differences import Side
from akmboot.inference.infer import Inferred
from akmboot.kernels.jit import Flags
from akmboot.model.fit import Fit
from akmboot.results.disclosure import Cleared, rounded, rows_pass
from akmboot.results.labels import control_labels, named, projection_labels
from akmboot.results.stayers import find_bounds, lacks_shared, stayer_tables
from akmboot.results.wording import bounds_in
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.sample.groups import key_labels
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import BOUND_COLUMN, COUNT_COLUMNS, INTERVAL_COLUMNS, MODEL_COLUMN, Split, free_name
from akmboot.spec.decomposition import HEADLINE_MOMENTS
from akmboot.spec.schema import ONLY_MODEL, Config
from akmboot.spec.tables import MomentTable, own_tables
from akmboot.spec.variables import Variable

_INFLATED = 1.25
_PROJECTION_COLUMNS = {
    **dict.fromkeys(("projection", "effect", "term"), str),
    **dict.fromkeys(("coefficient", *INTERVAL_COLUMNS, "p_value"), float),
    "rows": int,
}
_TEST_COLUMNS = {
    "test": str,
    "by": str,
    "statistic": float,
    "restrictions": int,
    "degrees_of_freedom": int,
    "p_value": float,
}


def _moments_table(
    estimates: Estimates,
    inferred: Inferred | None,
    keys: list[pl.Series],
    bounds: pl.Series | None,
    name: str,
    cleared: Cleared,
    config: Config,
) -> pl.DataFrame:
    n_groups, n_moments = estimates.plugin.shape
    shown = np.flatnonzero(cleared.groups.get(name, np.ones(n_groups)))
    group, moment = np.repeat(shown, n_moments), np.tile(np.arange(n_moments), len(shown))
    # Adding it also turns −0.0 into 0.0.
    blank = np.where(cleared.moments.get(name, np.ones((n_groups, n_moments), np.bool_)), 0.0, np.nan)
    values = {
        "plugin": estimates.plugin,
        "bias": estimates.plugin - estimates.corrected,
        "corrected": estimates.corrected,
        "mc_se": estimates.mc_se,
    }
    for title in INTERVAL_COLUMNS if config.inference else ():
        own = inferred.intervals.get(name) if inferred else None
        values[title] = getattr(own, title) if own else np.full_like(blank, np.nan)
    marks = [] if bounds is None else [bounds.alias(free_name(bounds.name, [column.name for column in keys]))]
    return pl.DataFrame(
        [
            *(column.gather(group) for column in keys),
            pl.Series("moment", estimates.names).gather(moment),
            *(pl.Series(title, (value + blank)[shown].ravel(), nan_to_null=True) for title, value in values.items()),
            *(pl.Series(title, estimates.counts[title][group], pl.Int64) for title in COUNT_COLUMNS),
            *(column.gather(group * n_moments + moment) for column in marks),
        ]
    )


def _warn_of_impossible(name: str, table: pl.DataFrame, messages: Messages) -> None:
    moment, value = pl.col("moment"), pl.col("corrected")
    negative, beyond = table.select(
        negative=(moment.str.starts_with("var_") & (value < -1e-12)).sum(),
        beyond=(moment.str.starts_with("corr_") & (value.abs() > 1 + 1e-9)).sum(),
    ).row(0)
    if negative or beyond:
        messages.warn(
            f"In {name}, corrected variances below 0: {negative:,}; correlations beyond 1 or -1: {beyond:,}. "
            "They are reported as they are: an unbiased estimate can leave the range where movers are few."
        )


def _doubt_relation(
    table: MomentTable, estimates: Estimates, shown: Flags, fits: Mapping[str, Fit], messages: Messages
) -> None:
    """Gives the reason for a relation's empty values, and names the variables that rest on a normalization."""
    plugin, corrected = estimates.plugin[shown], estimates.corrected[shown]
    is_single = np.isnan(plugin[:, 0])
    if count := np.count_nonzero(is_single):
        messages.warn(
            f"In {table.name}, groups with empty moments as they have one row, or one value of per: {count:,}."
        )
    if "r2" in table.reported:
        slope = table.reported.index("r2") - 1
        is_collinear = np.isnan(plugin[:, slope]) & ~is_single
        is_corrected = ~np.isnan(corrected[:, : len(table.relation.of)]).any(axis=1)
        is_indefinite = np.isnan(corrected[:, slope]) & is_corrected & ~is_collinear
        reasons = {
            "no slopes, because a regressor is constant or collinear with the others": is_collinear,
            "no corrected slopes, because the regressors' corrected covariance matrix is not positive definite, as "
            "happens where noise swamps an effect": is_indefinite,
        }
        for reason in (reason for reason, groups in reasons.items() if groups.any()):
            where = f"{np.count_nonzero(reasons[reason]):,} groups with " if table.grouping else ""
            messages.warn(f"{table.name} has {where}{reason}.")

    def is_moved(variable: Variable) -> bool:
        found = fits[variable.model or next(iter(fits))].normalization
        return bool(found and variable.effects & {"controls", *found.moved})

    if table.grouping is None and (names := [name for name in table.relation.of if is_moved(table.variables[name])]):
        listed = ", ".join(name.removeprefix("variables.") for name in names)
        messages.warn(f"In relations.{table.declared_as}, the moments of {listed} rest on controls.normalization.")


def _warn_of_inflated(whole: Estimates, sample: Sample, is_weighted: bool, messages: Messages) -> None:
    """Parts exceed the outcome's variance only by offsetting each other, which points to a fault in the model."""
    variance = sample.steps[-1].outcome_var or 0.0
    if is_weighted:
        mean = sample.mean(lambda shard: shard.outcome)
        variance = sample.mean(lambda shard: (shard.outcome - mean) ** 2)
    values = dict(zip(whole.names, np.where(np.isnan(whole.corrected), whole.plugin, whole.corrected)[0], strict=True))
    ratios = {name: values[name] / variance for name in ("var_y", *(f"var_{name}" for name in sample.effects))}
    if inflated := [f"{name} is {ratio:,.1f} times" for name, ratio in ratios.items() if ratio > _INFLATED]:
        messages.warn(
            f"CHECK THE MODEL BEFORE USING THESE RESULTS: {' and '.join(inflated)} the outcome's own variance. "
            "Usually a control is collinear, or nearly so, with the effects, as age is with years; or movers are few."
        )


def _controls_table(model: Estimated, cleared: Cleared) -> pl.DataFrame:
    fit, labels = model.fit, control_labels(model.sample, model.config.controls, model.config.labels)
    coefficients = pl.Series("coefficient", fit.coefficients, nan_to_null=True)
    table = pl.DataFrame([pl.Series("term", fit.names, pl.String), coefficients, pl.Series("label", labels, pl.String)])
    return table if cleared.controls is None else table.filter(cleared.controls)


def sample_table(sample: Sample, config: Config) -> pl.DataFrame:
    types = {"outcome_mean": pl.Float64, "outcome_var": pl.Float64}
    return rounded(pl.DataFrame([asdict(step) for step in sample.steps], schema_overrides=types), config.disclosure)


def _inference_tables(inferred: Inferred, sample: Sample, config: Config) -> dict[str, pl.DataFrame]:
    """Returns those of the projections and the tests that have any rows."""
    given = {"projections": (inferred.projections, _PROJECTION_COLUMNS), "tests": (inferred.tests, _TEST_COLUMNS)}
    tables = {name: pl.DataFrame(rows, schema).fill_nan(None) for name, (rows, schema) in given.items() if rows}
    if config.inference and "projections" in tables:
        labels = (projection_labels(sample, own, config.labels) for own in config.inference.projections.values())
        tables["projections"] = tables["projections"].with_columns(label=pl.Series(list(chain(*labels))))
    return {name: rounded(table, config.disclosure) for name, table in tables.items()}


def differences_table(
    inferred: Inferred | None, shown: Mapping[str | None, tuple[Mapping[str, pl.DataFrame], Cleared]], config: Config
) -> dict[str, pl.DataFrame]:
    """Returns the table by its name, if there are differences. `shown` has the tables of each `model` of a `Side`."""

    def lines_of(side: Side, count: int) -> pl.DataFrame:
        tables, cleared = shown[side.model]
        before = (
            np.count_nonzero(cleared.groups[side.table][: side.group]) if side.table in cleared.groups else side.group
        )
        return tables[side.table].slice(int(before) * count, count)

    parts, estimated = [], inferred.differences if inferred else {}
    for name in config.own_differences:
        found = estimated[name]
        first, second = (lines_of(side, len(found.moments)) for side in found.sides)
        blank = np.where(first["plugin"].is_null() | second["plugin"].is_null(), np.nan, 0.0)
        values = {title: getattr(found, title) for title in ("plugin", "corrected", "mc_se")}
        values |= vars(found.intervals) | {"p_value": found.p_value}
        columns: dict[str, Any] = {"difference": name, "first": found.sides[0].label, "second": found.sides[1].label}
        columns |= {"moment": first["moment"], **{title: own + blank for title, own in values.items()}}
        if bounds := [marks.is_not_null() for marks in map(bounds_in, (first, second)) if marks is not None]:
            columns[BOUND_COLUMN] = pl.Series([None, "either"]).gather(np.any(bounds, axis=0).astype(int))
        parts.append(pl.DataFrame(columns).fill_nan(None))
    return {"differences": rounded(pl.concat(parts, how="diagonal"), config.disclosure)} if parts else {}


def gaps_table(lines: list[dict[str, Any]], config: Config, messages: Messages) -> dict[str, pl.DataFrame]:
    """Returns the table by its name, if it has any lines."""
    if not lines:
        return {}
    if (table := pl.DataFrame(lines).fill_nan(None))["se"].has_nulls():
        messages.warn(
            "In gaps, some parts have no standard error, as its estimated square is negative. Movers are few."
        )
    return {"gaps": rounded(table, config.disclosure)}


def _comparisons_table(model: Estimated, work: Work) -> pl.DataFrame:
    """An estimator that does not apply to this model, or whose rows may not be shown, gets empty values."""
    sample, rules, parts = model.sample, model.config.disclosure, []
    for name in model.config.comparisons:
        values, counts = np.full(len(HEADLINE_MOMENTS), np.nan), dict.fromkeys(COUNT_COLUMNS[:3])
        try:
            found = compare_estimator(name, model, work)
            if not rows_pass(sample, found.rows, rules):
                raise DataError("Its rows fail the disclosure rules.", "Use a larger sample.")
        except (ConfigError, DataError) as error:
            work.messages.warn(f"In comparisons, {name} is empty. {error}")
        else:
            distinct = (
                np.count_nonzero(np.bincount(codes[found.rows])) for codes in (sample.row_worker(), sample.row_firm())
            )
            values, counts = found.values, dict(zip(counts, map(int, (found.rows.sum(), *distinct)), strict=True))
            if np.isnan(values).any():
                work.messages.warn(f"In comparisons, {name} has empty values, because what it finds fits no AKM model.")
        columns = {"estimator": name, "moment": HEADLINE_MOMENTS, "estimate": values, **counts}
        parts.append(pl.DataFrame(columns, schema_overrides=dict.fromkeys(counts, pl.Int64)).fill_nan(None))
    return rounded(pl.concat(parts), rules)


def stacked(tables: Mapping[str | None, pl.DataFrame]) -> pl.DataFrame:
    """Returns the tables of several models as one, with the first column `model`. None stands for no model."""
    if set(tables) == {None}:
        return tables[None]
    labelled = (own.select(pl.lit(name, pl.String).alias(MODEL_COLUMN), pl.all()) for name, own in tables.items())
    return pl.concat(labelled, how="diagonal_relaxed")


def stacked_by_name(by_model: Mapping[str | None, Mapping[str, pl.DataFrame]]) -> dict[str, pl.DataFrame]:
    names = dict.fromkeys(name for tables in by_model.values() for name in tables)
    return {name: stacked({model: own[name] for model, own in by_model.items() if name in own}) for name in names}


def model_tables(
    model: Estimated, corrected: Corrected, inferred: Inferred | None, cleared: Cleared, work: Work
) -> dict[str, pl.DataFrame]:
    """Returns one model's tables, by file name."""
    sample, config = model.sample, model.config
    _warn_of_inflated(corrected.whole, sample, config.data.weight is not None, work.messages)
    tables = {
        "sample": sample_table(sample, config),
        "controls": rounded(_controls_table(model, cleared), config.disclosure),
        **moments_tables(sample, {ONLY_MODEL: model}, corrected, inferred, cleared, config, work.messages),
        **stayer_tables(model, corrected.whole, work.messages),
    }
    if inferred:
        tables |= differences_table(inferred, {None: (tables, cleared)}, config)
        tables |= _inference_tables(inferred, sample, config)
    return tables | ({"comparisons": _comparisons_table(model, work)} if config.comparisons else {})


def moments_tables(
    sample: Sample,
    models: Mapping[str, Estimated],
    corrected: Corrected,
    inferred: Inferred | None,
    cleared: Cleared,
    config: Config,
    messages: Messages,
) -> dict[str, pl.DataFrame]:
    """Returns the config's own tables of moments, by file name."""
    tables, fits = {}, {name: own.fit for name, own in models.items()}
    lacking = [config.label_of(name) for name, own in models.items() if lacks_shared(own)]
    for name, declared in own_tables(config).items():
        estimates, splits = corrected.tables[name], declared.keys(config)
        labels = (key_labels(sample.origin, key) for key in splits)
        keys = [named(key, names) if names else key for key, names in zip(estimates.keys, labels, strict=True)]
        for key, column in zip(splits, keys, strict=True):
            if isinstance(key, Split) and key.bins and column.drop_nulls().n_unique() == 1 and not declared.declared_as:
                messages.warn(
                    f"In groups.{declared.grouping}, all rows fall in one bin of {key.name}. Check the edges' units."
                )
        table = _moments_table(
            estimates, inferred, keys, find_bounds(declared, estimates, lacking), name, cleared, config
        )
        _warn_of_impossible(name, table, messages)
        if declared.declared_as:
            _doubt_relation(declared, estimates, cleared.groups[name], fits, messages)
        tables[name] = rounded(table, config.disclosure, len(keys))
    return tables
