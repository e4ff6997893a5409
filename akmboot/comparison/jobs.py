"""Each job's mean wage net of the controls, in the estimation sample and in all rows before the selection."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes, as_floats, numbers
from akmboot.covariance.estimate import Estimated
from akmboot.kernels.jit import Flags, Floats, Ints, Longs
from akmboot.kernels.segments import (
    count_up,
    offsets,
    owners,
    put,
    segment_sums,
    segment_totals,
    spread,
    subtract_from,
    sum_by,
    take,
)
from akmboot.panel.panel import Panel
from akmboot.sample.cells import make_cells
from akmboot.sample.groups import find_groups
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.classes import CLASS_COLUMN
from akmboot.spec.subject import Subject


class Jobs(NamedTuple):
    """Holds values by job, in the order of the workers."""

    start: Ints
    """Where each worker's jobs start."""
    firm: Ints
    firm_class: Ints
    """Counted from 0."""
    weight: Floats
    wage: Floats
    variance: float
    """That of the wage over the rows."""
    input_row: Longs | None
    job: Ints
    """These two are by row. The first is known only if the sample's rows are numbered."""

    @property
    def is_movers(self) -> Flags:
        counts = np.diff(self.start)
        return np.repeat(counts > 1, counts)


def _index_of_controls(model: Estimated, rows: pl.DataFrame) -> Floats:
    """Returns the fitted index for rows outside the sample. It is NaN at a level that the sample does not have."""
    index, coefficients = np.zeros(rows.height), np.nan_to_num(model.fit.coefficients)
    for block in model.spec.design.controls:
        level, n_levels = np.zeros(rows.height), 1
        if block.by:
            known = find_groups(model.sample, block.by).keys
            numbered, n_levels = known.with_row_index(CLASS_COLUMN), known.height
            own = rows[list(block.by)].cast(known.schema)
            level = numbers(own.join(numbered, on=block.by, how="left", maintain_order="left")[CLASS_COLUMN])
        index[np.isnan(level)], places = np.nan, np.nan_to_num(level).astype(np.int64)
        if term := block.polynomial:
            own_coefficients, coefficients = np.split(coefficients, [n_levels * len(term.powers)])
            base = numbers(rows[term.column]) - (term.flat_at or 0.0)
            index += np.sum(own_coefficients.reshape(n_levels, -1)[places] * base[:, None] ** term.powers, axis=1)
        else:
            own_coefficients, coefficients = np.split(coefficients, [n_levels - 1])
            index += np.append(0.0, own_coefficients)[places]
    return index


class _Spells(NamedTuple):
    """Holds runs of rows of one worker at one firm. A job can have several."""

    worker: Ints
    firm: Ints
    firm_class: Ints
    weight: Floats
    wage: Floats
    n_rows: Ints
    squares: Floats
    """The weighted sum of the squared distances of its rows' wages from their mean, as one total."""


def _spells_in_sample(model: Estimated) -> tuple[_Spells, Ints]:
    """Also returns each spell's first row. Firms that were pooled count one by one."""
    sample, rows = model.sample, model.sample.all_rows
    start, firm = rows.match_start, sample.layout.by_employer.firm[sample.cells.opens_match]
    worker = sample.cells.worker[sample.cells.opens_match]
    if sample.unpooled_firm is not None:
        start, worker, firm = (
            count_up(sample.n_rows + 1),
            rows.row_worker(),
            sample.unpooled_firm.whole(sample.n_rows).codes,
        )
    weight, net = segment_totals(start, rows.weight), model.fit.net_outcome(rows)
    wage = segment_sums(start, rows.weight, net) / weight
    within = subtract_from(net, spread(wage, start))
    squares = np.einsum("i,i,i", rows.weight, within, within)[None]
    classes = take(sample.frame[CLASS_COLUMN].to_numpy(), start[:-1])
    return _Spells(worker, firm, classes, weight, wage, np.diff(start), squares), start[:-1]


def _jobs_of(spells: _Spells, input_row: Longs | None) -> Jobs:
    worker, firm, classes, weight, wage, n_rows, squares = spells
    cells, order = make_cells(Codes(worker, int(worker.max()) + 1), Codes(firm, int(firm.max()) + 1), None)
    job, n_jobs = put(owners(cells.row_start), order), len(cells.firm)
    totals, wage = sum_by(job, weight, n_jobs), wage - np.average(wage, weights=weight)
    variance = ((weighted := weight * wage) @ wage + squares.sum()) / totals.sum() / (1 - 1 / n_rows.sum())
    of_job = take(classes, take(order, cells.row_start[:-1])).astype(np.int32) - np.int32(1)
    mean_wage, of_row = sum_by(job, weighted, n_jobs) / totals, spread(job, offsets(n_rows))
    return Jobs(cells.cell_start, cells.firm, of_job, totals, mean_wage, float(variance), input_row, of_row)


def jobs_in_sample(model: Estimated) -> Jobs:
    sample = model.sample
    return _jobs_of(_spells_in_sample(model)[0], None if sample.input_rows is None else sample.input_row)


def jobs_before_selection(model: Estimated, panel: Panel) -> Jobs:
    """The rows that the selection dropped take the controls' coefficients from the sample."""
    (in_sample, first_rows), input_row = _spells_in_sample(model), model.sample.input_row
    is_dropped = panel.whole(panel.usable).copy()
    is_dropped[input_row] = False
    rows = np.flatnonzero(is_dropped)

    def of_rows(parts: Sequence[pl.Series]) -> pl.Series:
        return pl.concat(parts, rechunk=False).gather(rows)

    names = dict.fromkeys((*model.spec.design.control_columns, CLASS_COLUMN))
    columns = pl.DataFrame([of_rows(panel.frame.parts[name]) for name in names])
    wage = as_floats(of_rows(panel.outcome)) - _index_of_controls(model, columns)
    has_wage = ~np.isnan(wage)
    rows, classes, wage = rows[has_wage], columns[CLASS_COLUMN].to_numpy()[has_wage], wage[has_wage]
    weight = np.ones(len(rows)) if panel.weight is None else as_floats(of_rows(panel.weight))
    worker, firm = (panel.whole(codes.parts) for codes in (panel.worker, panel.firm))
    dropped = _Spells(worker[rows], firm[rows], classes, weight, wage, np.ones(len(rows), np.int32), np.zeros(1))
    in_sample = in_sample._replace(worker=worker[input_row[first_rows]], firm=firm[input_row[first_rows]])
    both = _Spells._make(np.r_[pair] for pair in zip(in_sample, dropped, strict=True))
    return _jobs_of(both, np.concatenate([input_row, rows]))


def memory_for_comparisons(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the rows while they are summed by job, and of the sums by firm and class."""
    if not (subject.compares_classes and subject.classes):
        return Need(0)
    return Need(sample.steps[0].rows * 110 + size.cells * 100 + size.firms * 24 * subject.classes.count)
