"""A run's results as data frames."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from akmboot.comparison.estimate import Compared
from akmboot.correction.estimates import Corrected, Estimates
from akmboot.covariance.estimate import Estimated
from akmboot.inference.delta import Intervals
from akmboot.inference.differences import Side
from akmboot.inference.infer import Inferred
from akmboot.kernels.jit import Flags
from akmboot.model.fit import Fit
from akmboot.panel.panel import Origin
from akmboot.results.disclosure import Cleared, rounded, rows_pass
from akmboot.results.labels import control_labels, named, projection_labels
from akmboot.results.names import marked_name
from akmboot.results.stayers import find_bounds, leaves_bounds, stayer_tables
from akmboot.results.wording import bounds_in
from akmboot.runtime.messages import Messages
from akmboot.sample.groups import key_labels
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import BOUND_COLUMN, COUNT_COLUMNS, INTERVAL_COLUMNS, MODEL_COLUMN, TOTAL_COLUMN, Disclosure
from akmboot.spec.groups import Split
from akmboot.spec.inference import Inference
from akmboot.spec.labels import Labels
from akmboot.spec.pairs import Pair
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable
from akmboot.spec.variables import Variable

_INFLATED = 1.25
_PROJECTION_COLUMNS = {
    **dict.fromkeys(("projection", "effect", "term"), str),
    **dict.fromkeys(("coefficient", *INTERVAL_COLUMNS, "p_value"), float),
    "rows": int,
    TOTAL_COLUMN: float,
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
    inference: Inference | None,
    has_slopes: bool,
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
    last = [] if bounds is None else [bounds]
    if inference:
        intervals = (inferred and inferred.intervals.get(name)) or Intervals.none(blank.shape)
        total_se = (inferred.total_se if inferred else {}).get(name, np.full_like(blank, np.nan))
        values |= vars(intervals.widened(total_se, inference.level))
        last += [pl.Series(TOTAL_COLUMN, (total_se + blank).ravel(), nan_to_null=True)] * has_slopes
    return pl.DataFrame(
        [
            *(column.gather(group).alias(marked_name(column.name)) for column in keys),
            pl.Series("moment", estimates.names).gather(moment),
            *(pl.Series(title, (value + blank)[shown].ravel(), nan_to_null=True) for title, value in values.items()),
            *(pl.Series(title, estimates.counts[title][group], pl.Int64) for title in COUNT_COLUMNS),
            *(column.gather(group * n_moments + moment) for column in last),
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
    table: MomentTable, estimates: Estimates, shown: Flags, fits: Mapping[str | None, Fit], messages: Messages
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
        is_corrected = ~np.isnan(corrected[:, [isinstance(table.moments[name], Pair) for name in table.reported]]).any(
            1
        )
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
        found = fits[variable.model].normalization if variable.effects else None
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


def _controls_table(model: Estimated, labels: Labels, cleared: Cleared) -> pl.DataFrame:
    fit, titles = model.fit, control_labels(model.sample, model.spec.design, labels)
    coefficients = pl.Series("coefficient", fit.coefficients, nan_to_null=True)
    table = pl.DataFrame([pl.Series("term", fit.names, pl.String), coefficients, pl.Series("label", titles, pl.String)])
    return table if cleared.controls is None else table.filter(cleared.controls)


def sample_table(sample: Sample, rules: Disclosure) -> pl.DataFrame:
    types = {"outcome_mean": pl.Float64, "outcome_var": pl.Float64}
    return rounded(pl.DataFrame([asdict(step) for step in sample.steps], schema_overrides=types), rules)


def _inference_tables(inferred: Inferred, sample: Sample, subject: Subject) -> dict[str, pl.DataFrame]:
    """Returns those of the projections and the tests that have any rows."""
    given = {"projections": (inferred.projections, _PROJECTION_COLUMNS), "tests": (inferred.tests, _TEST_COLUMNS)}
    tables = {name: pl.DataFrame(rows, schema).fill_nan(None) for name, (rows, schema) in given.items() if rows}
    if subject.inference and "projections" in tables:
        labels = (projection_labels(sample, own, subject.labels) for own in subject.inference.projections.values())
        tables["projections"] = tables["projections"].insert_column(-1, pl.Series("label", list(chain(*labels))))
    return {name: rounded(table, subject.disclosure) for name, table in tables.items()}


def differences_table(
    subject: Subject, inferred: Inferred | None, shown: Mapping[str | None, tuple[Mapping[str, pl.DataFrame], Cleared]]
) -> dict[str, pl.DataFrame]:
    """Returns the table by its name, if the subject has differences. `shown` has every subject's tables of moments."""

    def lines_of(side: Side, moments: Sequence[str]) -> pl.DataFrame:
        tables, cleared = shown[side.model or subject.name]
        is_shown = cleared.groups.get(side.table)
        before = side.group if is_shown is None else int(np.count_nonzero(is_shown[: side.group]))
        count = tables[side.table]["moment"].n_unique()
        lines = tables[side.table].slice(before * count, count)
        return lines[[lines["moment"].to_list().index(name) for name in moments]]

    parts, estimated = [], inferred.differences if inferred else {}
    for name in subject.differences:
        found = estimated[name]
        first, second = (lines_of(side, found.moments) for side in found.sides)
        blank = np.where(first["plugin"].is_null() | second["plugin"].is_null(), np.nan, 0.0)
        values = {title: getattr(found, title) for title in ("plugin", "corrected", "mc_se")}
        values |= vars(found.intervals) | {"p_value": found.p_value}
        columns: dict[str, Any] = {"difference": name, "first": found.sides[0].label, "second": found.sides[1].label}
        columns |= {"moment": first["moment"], **{title: own + blank for title, own in values.items()}}
        if bounds := [marks.is_not_null() for marks in map(bounds_in, (first, second)) if marks is not None]:
            columns[BOUND_COLUMN] = pl.Series([None, "either"]).gather(np.any(bounds, axis=0).astype(int))
        parts.append(pl.DataFrame(columns).fill_nan(None))
    return {"differences": rounded(pl.concat(parts, how="diagonal"), subject.disclosure)} if parts else {}


def gaps_table(lines: list[dict[str, Any]], rules: Disclosure, messages: Messages) -> dict[str, pl.DataFrame]:
    """Returns the table by its name, if it has any lines."""
    if not lines:
        return {}
    if (table := pl.DataFrame(lines).fill_nan(None))["se"].has_nulls():
        messages.warn(
            "In gaps, some parts have no standard error, as its estimated square is negative. Movers are few."
        )
    return {"gaps": rounded(table, rules)}


def comparisons_table(
    compared: Mapping[str, Compared | None], sample: Sample, subject: Subject, messages: Messages
) -> dict[str, pl.DataFrame]:
    """An estimator that does not apply to this model, or whose rows may not be shown, gets empty values."""
    moments, rows, parts = subject.tables.decomposition.headline, sample.all_rows, []
    for name, found in compared.items():
        values, counts = np.full(len(moments), np.nan), dict.fromkeys(COUNT_COLUMNS[:3])
        if found and not rows_pass(sample, found.rows, subject.disclosure):
            messages.warn(f"In comparisons, {name} is empty. Its rows fail the disclosure rules. Use a larger sample.")
        elif found:
            distinct = (
                np.count_nonzero(np.bincount(codes[found.rows])) for codes in (rows.row_worker(), rows.row_firm())
            )
            values, counts = found.values, dict(zip(counts, map(int, (found.rows.sum(), *distinct)), strict=True))
            if np.isnan(values).any():
                messages.warn(f"In comparisons, {name} has empty values, because what it finds fits no AKM model.")
        columns = {"estimator": name, "moment": moments, "estimate": values, **counts}
        parts.append(pl.DataFrame(columns, schema_overrides=dict.fromkeys(counts, pl.Int64)).fill_nan(None))
    return {"comparisons": rounded(pl.concat(parts), subject.disclosure)} if parts else {}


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
    model: Estimated,
    subject: Subject,
    whole: Estimates,
    inferred: Inferred | None,
    cleared: Cleared,
    messages: Messages,
) -> dict[str, pl.DataFrame]:
    """Returns the tables that only a model has, by file name."""
    sample, rules = model.sample, subject.disclosure
    _warn_of_inflated(whole, sample, model.spec.weight is not None, messages)
    return {
        "sample": sample_table(sample, rules),
        "controls": rounded(_controls_table(model, subject.labels, cleared), rules),
        **stayer_tables(model, subject, whole, messages),
        **(_inference_tables(inferred, sample, subject) if inferred else {}),
    }


def moments_tables(
    subject: Subject,
    origin: Origin,
    models: Mapping[str, Estimated],
    corrected: Corrected,
    inferred: Inferred | None,
    cleared: Cleared,
    messages: Messages,
) -> dict[str, pl.DataFrame]:
    """Returns a subject's tables of moments, by file name."""
    # The variables of a model's own tables name no model.
    of_variables: dict[str | None, Estimated] = {None: models[subject.name]} if subject.name else {**models}  # type: ignore[dict-item]
    tables, fits = {}, {name: model.fit for name, model in of_variables.items()}
    lacking = [name for name, model in of_variables.items() if leaves_bounds(model)]
    for declared in subject.tables:
        name, estimates = declared.name, corrected.tables[declared.name]
        labels = (key_labels(origin, key) for key in declared.keys)
        keys = [named(key, names) if names else key for key, names in zip(estimates.keys, labels, strict=True)]
        for key, column in zip(declared.keys, keys, strict=True):
            if isinstance(key, Split) and key.bins and column.drop_nulls().n_unique() == 1 and not declared.declared_as:
                messages.warn(
                    f"In groups.{declared.grouping}, all rows fall in one bin of {key.name}. Check the edges' units."
                )
        bounds = find_bounds(declared, estimates, lacking)
        table = _moments_table(
            estimates, inferred, keys, bounds, name, cleared, subject.inference, bool(declared.regress)
        )
        _warn_of_impossible(name, table, messages)
        if declared.declared_as:
            _doubt_relation(declared, estimates, cleared.groups[name], fits, messages)
        tables[name] = rounded(table, subject.disclosure)
    return tables
