"""The rows of data that identify each of the controls' coefficients."""

from collections.abc import Iterator, Sequence

import numpy as np

from akmboot.columns.encode import Codes, combine
from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import Basis, Passes, RowSets
from akmboot.disclosure.contrasts import (
    absorbing_effects,
    changes_within,
    compared_rows,
    heaviest_rows,
    links_between,
    values_of,
)
from akmboot.kernels.jit import Longs
from akmboot.model.fit import control_weights
from akmboot.sample.sample import Sample
from akmboot.spec.design import Polynomial

_MOST_WEIGHED = 200
"""With more columns, a pass over the rows for each would take longer than the run."""


def _of_categorical(sample: Sample, levels: Codes) -> Iterator[tuple[RowSets, Longs]]:
    """Yields sets with the ones that each column rests on. A coefficient compares its level with the first."""
    own = np.arange(1, levels.count)
    yield RowSets.by(sample, levels), np.stack([own, np.zeros_like(own)])
    for unit in absorbing_effects(sample):
        for links, side in links_between(sample, levels, unit):
            sides = np.stack([side[1:], np.full(len(own), side[0])]).astype(np.int64)
            yield links, np.where(side[1:] != side[0], sides, -1)


def _of_polynomial(sample: Sample, levels: Codes, term: Polynomial) -> Iterator[tuple[RowSets, Longs]]:
    values, level = values_of(sample, [term.column]), np.repeat(np.arange(levels.count), len(term.powers))[None]
    for sets in compared_rows(sample, levels, values, np.ones(sample.n_rows, np.bool_), len(term.powers)):
        yield sets, level
    for unit in absorbing_effects(sample):
        yield RowSets.by(sample, levels, changes_within(unit, combine(levels, values).codes)), level


def control_bases(model: Estimated) -> Iterator[Basis]:
    """Yields the bases of a table with a line for each of the controls' columns."""
    sample, design, fit, first = model.sample, model.spec.design, model.fit, 0
    n_columns = len(fit.names)
    # Collinear columns are measured against each other. If they are too many to weigh, they stand or fall together.
    are_mixed = n_columns > _MOST_WEIGHED and fit.rank < n_columns
    for block in design.controls:
        levels, term = values_of(sample, block.by), block.polynomial
        for sets, of_column in _of_polynomial(sample, levels, term) if term else _of_categorical(sample, levels):
            after = n_columns - first - of_column.shape[1]
            yield Basis(sets, np.pad(of_column, [(0, 0), (first, after)], constant_values=-1))
            if are_mixed:
                is_unused = ~np.isin(sets.group.codes if sets.group else np.arange(sets.bundle.count), of_column)
                yield Basis(sets._replace(group=Codes(is_unused.astype(np.int32), 2)), np.zeros(n_columns, np.int64))
        first += levels.count * len(term.powers) if term else levels.count - 1
    every_column = np.ones(n_columns, np.bool_)
    for column, weights in control_weights(sample, design, fit, every_column) if 0 < n_columns <= _MOST_WEIGHED else ():
        for sets in heaviest_rows(sample, weights**2):
            yield Basis(sets, np.where(np.arange(n_columns) == column, 0, -1))


def rows_of_hidden_controls(model: Estimated, term: Sequence[str], passes: Passes) -> RowSets:
    """Returns the rows that the index of one term, or of all controls, would give away. The set is empty if it is safe.

    The index still has the suppressed coefficients in it. Those of several rare levels hide each other if their rows
    pass together.
    """
    sample, design = model.sample, model.spec.design
    blocks = (design.only_controls(term) if term else design).controls
    is_open = np.isin(model.fit.terms, [block.name for block in blocks])
    for basis in control_bases(model):
        group, of_column = basis.sets.bundle.codes, np.atleast_2d(basis.of_line)
        if basis.sets.group is not None:
            group = np.where(group >= 0, basis.sets.group.codes[group], -1)
        fails = np.append(~passes(basis.sets), False)
        fails &= np.isin(np.arange(len(fails)), of_column[:, is_open])
        if fails.any() and not passes(together := RowSets.one(sample, fails[group])).all():
            return together
        is_open &= ~fails[of_column].any(axis=0)
    return RowSets.one(sample, np.zeros(sample.n_rows, np.bool_))
