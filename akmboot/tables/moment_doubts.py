"""Warnings about the values in a table of moments. They speak only of the groups that are shown."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from akmboot.correction.estimates import Estimates
from akmboot.covariance.estimate import Estimated
from akmboot.kernels.jit import Longs
from akmboot.model.fit import Fit
from akmboot.runtime.messages import Messages
from akmboot.spec.groups import Split
from akmboot.spec.pairs import Pair
from akmboot.spec.tables import MomentTable
from akmboot.spec.variables import Variable

_INFLATED = 1.25


def doubt_bins(table: MomentTable, columns: Sequence[pl.Series], messages: Messages) -> None:
    for key, column in zip(table.keys, columns, strict=True):
        if isinstance(key, Split) and key.bins and column.drop_nulls().n_unique() == 1 and not table.declared_as:
            messages.warn(
                f"In groups.{table.grouping}, all rows fall in one bin of {key.name}. Check the edges' units."
            )


def doubt_impossible(name: str, estimates: Estimates, shown: Longs, messages: Messages) -> None:
    values, moments = estimates.corrected[shown], np.array(estimates.names)
    negative = np.count_nonzero(values[:, np.char.startswith(moments, "var_")] < -1e-12)
    beyond = np.count_nonzero(np.abs(values[:, np.char.startswith(moments, "corr_")]) > 1 + 1e-9)
    found = {"variances are below 0": negative, "correlations are beyond 1 or -1": beyond}
    if said := " and ".join(f"{count:,} of the corrected {what}" for what, count in found.items() if count):
        messages.warn(
            f"In {name}, {said}. "
            "They are reported as they are: an unbiased estimate can leave the range where movers are few."
        )


def doubt_relation(
    table: MomentTable, estimates: Estimates, shown: Longs, fits: Mapping[str | None, Fit], messages: Messages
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


def doubt_inflated(whole: Estimates, model: Estimated, messages: Messages) -> None:
    """Parts exceed the outcome's variance only by offsetting each other, which points to a fault in the model."""
    sample = model.sample
    variance = sample.steps[-1].outcome_var or 0.0
    if not model.spec.has_counted_variance:
        mean = sample.mean(lambda shard: shard.outcome)
        variance = sample.mean(lambda shard: (shard.outcome - mean) ** 2)
    values = dict(zip(whole.names, np.where(np.isnan(whole.corrected), whole.plugin, whole.corrected)[0], strict=True))
    ratios = {name: values[name] / variance for name in ("var_y", *(f"var_{name}" for name in sample.effects))}
    if inflated := [f"{name} is {ratio:,.1f} times" for name, ratio in ratios.items() if ratio > _INFLATED]:
        messages.warn(
            f"CHECK THE MODEL BEFORE USING THESE RESULTS: {' and '.join(inflated)} the outcome's own variance. "
            "Usually a control is collinear, or nearly so, with the effects, as age is with years; or movers are few."
        )
