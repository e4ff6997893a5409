"""The imputation's noise in every table: each kind's estimates under further imputations widen its intervals."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import polars as pl

from akmboot.inference.imputed import imputation_variance
from akmboot.kernels.jit import Floats
from akmboot.spec.analysis import TOTAL_COLUMN
from akmboot.tables.kind import Estimate, Evidence
from akmboot.tables.registry import KINDS


class Reimputed(NamedTuple):
    """Holds what a run keeps of its results under one further imputation."""

    tables: dict[tuple[str | None, str], pl.Series]
    """By subject and table, the column of estimates before disclosure."""
    effects: dict[str, dict[str, Floats]]
    """By model, the effects by their names, if the run gives them out."""

    @classmethod
    def of(cls, subjects: Iterable[Evidence]) -> "Reimputed":
        found = cls({}, {})
        for evidence in subjects:
            name, model = evidence.subject.name, evidence.model
            for kind in (kind for kind in KINDS if kind.estimate):
                assert kind.estimate is not None
                drafts = kind.drafts(evidence).items()
                found.tables.update({(name, table): draft.frame[kind.estimate.column] for table, draft in drafts})
            if name and model and evidence.subject.needs_effects:
                found.effects[name] = {effect: model.fit.effect(effect) for effect in model.sample.effects}
        return found


def widened(table: pl.DataFrame, declared: Estimate, others: Sequence[pl.Series], level: float) -> pl.DataFrame:
    """Returns a table with the imputation's noise in its standard errors, intervals and p-values.

    That noise is known from few imputations, so the intervals take Student's t with Rubin's degrees of freedom.
    """
    from scipy.special import ndtri, stdtr, stdtrit  # Slow to import.

    def values(name: str) -> Floats:
        return table[name].cast(pl.Float64).to_numpy()

    errors = [name for name in declared.errors if name in table.columns]
    if not (others and errors):
        return table
    estimate = values(declared.column)
    added = imputation_variance([estimate, *(own.cast(pl.Float64).to_numpy() for own in others)])
    changed = {name: np.sqrt(values(name) ** 2 + added) for name in errors}
    if "ci_low" in table.columns:
        before = table.select(pl.coalesce(name for name in (TOTAL_COLUMN, *errors) if name in errors)).to_series()
        se = before.cast(pl.Float64).to_numpy()
        total = np.sqrt(se**2 + added)
        freedom = len(others) * (total**2 / np.maximum(added, 1e-6 * total**2)) ** 2
        reach = NormalDist().inv_cdf((1 + level) / 2)
        more = stdtrit(freedom, (1 + level) / 2) * total - reach * se
        changed |= {"ci_low": values("ci_low") - more, "ci_high": values("ci_high") + more}
        if "p_value" in table.columns:
            distance = np.where(values("p_value") > 0, -ndtri(values("p_value") / 2) * se, np.abs(estimate))
            changed["p_value"] = np.where(np.isnan(values("p_value")), np.nan, 2 * stdtr(freedom, -distance / total))
    return table.with_columns(pl.Series(name, own, nan_to_null=True) for name, own in changed.items())
