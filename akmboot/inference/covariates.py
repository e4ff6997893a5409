"""The right-hand side of a regression of effects on columns of the data, checked before the fit."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from akmboot.columns.encode import Codes, encode, numbers
from akmboot.errors import DataError
from akmboot.inference.least_squares import LeastSquares, dummies
from akmboot.kernels.jit import Flags, Floats
from akmboot.model.controls import level_names, power_name
from akmboot.sample.sample import Sample
from akmboot.spec.design import DesignBlock
from akmboot.spec.inference import Projection, Regressors


def complete_rows(regressors: Regressors, sample: Sample) -> Flags:
    """Says which rows have every column of a regression, and meet any condition of it."""
    frame = sample.frame
    uses = (replace(regressors, cluster=()) if isinstance(regressors, Projection) else regressors).uses
    finite = (np.isfinite(numbers(frame[column])) for column in uses.numbers)
    coded = (encode([frame[column]]).codes >= 0 for column in uses.labels)
    meeting = (frame[formula.column].fill_null(False).to_numpy() for formula in uses.formulas)
    return np.asarray(np.logical_and.reduce([*finite, *coded, *meeting]))


def levels_among(by: Sequence[str], sample: Sample, rows: Flags) -> Codes:
    """Returns the codes of the values that some columns have in these rows. Other rows get none."""
    if not by:
        return Codes(rows.astype(np.int32) - np.int32(1), 1)
    columns = (sample.frame[name] for name in by)
    return encode([column if rows.all() else column.set(pl.Series(~rows), None) for column in columns])


class Term(NamedTuple):
    """Holds one block of a regression with the levels that its rows have."""

    block: DesignBlock
    levels: Codes
    values: list[pl.Series]
    """Each of the block's columns `by`, with a value for each level."""

    @property
    def names(self) -> list[str]:
        """Those of its columns. A categorical omits its smallest level."""
        levels = level_names(self.values) if self.values else [""]
        if (polynomial := self.block.polynomial) is None:
            return levels[1:]
        powers = [power_name(polynomial.column, polynomial.flat_at, power) for power in polynomial.powers]
        return [",".join(filter(None, parts)) for parts in product(levels, powers)]

    def columns(self, sample: Sample) -> sparse.csr_array:
        known = self.levels.codes >= 0
        if (polynomial := self.block.polynomial) is None:
            return dummies(self.levels, np.ones(len(known)))[:, 1:]
        base = numbers(sample.frame[polynomial.column]) - (polynomial.flat_at or 0.0)
        by_power = []
        for power in polynomial.powers:
            values = base**power
            # The constant takes the mean, which saves the digits of a column that is far from zero.
            by_power.append(dummies(self.levels, values if self.block.by else values - values[known].mean()))
        by_level = np.arange(len(by_power) * self.levels.count).reshape(len(by_power), -1).T.ravel()
        return sparse.hstack(by_power, format="csr")[:, by_level]


def find_terms(regressors: Regressors, sample: Sample, known: Flags) -> list[Term]:
    terms = []
    for block in regressors.blocks:
        levels = levels_among(block.by, sample, known)
        terms.append(Term(block, levels, [sample.frame[name].gather(levels.examples()) for name in block.by]))
    return terms


def _weight(projection: Projection, sample: Sample, known: Flags) -> Floats:
    weight = numbers(sample.frame[projection.weight]) if projection.weight else sample.all_rows.weight
    if (weight[known] <= 0).any():
        raise DataError(
            f"The weight '{projection.weight}' is zero or negative in some rows.",
            f"Leave them out with where: {projection.weight} > 0.",
        )
    return np.where(known, weight, 0.0)


class Covariates:
    """Holds a projection's regressors. Rows that it leaves out get no weight."""

    def __init__(self, name: str, projection: Projection, sample: Sample) -> None:
        try:
            self._build(projection, sample)
        except DataError as error:
            raise error.within(f"inference.projections.{name}") from None

    def _build(self, projection: Projection, sample: Sample) -> None:
        self.known = known = complete_rows(projection, sample)
        if not known.any():
            raise DataError("Every row has a missing value, or fails the condition.", "Check its columns.")
        self.terms, weight = find_terms(projection, sample, known), _weight(projection, sample, known)
        absorbed = [levels_among(by, sample, known) for by in projection.absorb]
        effect = sample.all_rows.row_level(projection.effect)[known]
        if any(Codes(levels.codes[known], levels.count).determines(effect) for levels in absorbed):
            raise DataError(f"absorb leaves nothing of the {projection.effect} effects.", "Absorb coarser columns.")
        # Dummies go before numbers, and main effects before their interactions.
        ranks = [len(term.block.by) + 100 * bool(term.block.polynomial) for term in self.terms]
        self.regression = LeastSquares([term.columns(sample) for term in self.terms], weight, absorbed, ranks)
        self.is_kept = np.concatenate(self.regression.is_kept)
        """Whether each of the terms' columns has a coefficient."""
        for term, is_kept in zip(self.terms, self.regression.is_kept, strict=True):
            is_interaction = len(term.block.by) + bool(term.block.polynomial) > 1
            if not (is_kept.all() or is_interaction or (absorbed and term.block.by)) or not is_kept.any():
                raise DataError(
                    f"{term.block.name} is constant, or is collinear with the other columns.", "Remove one of them."
                )

    @property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]
