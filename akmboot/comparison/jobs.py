"""Each job's mean wage net of the controls, in the estimation sample and in all rows before the selection."""

from typing import NamedTuple

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes, as_floats, combine, numbers
from akmboot.covariance.estimate import Estimated
from akmboot.kernels.jit import Flags, Floats, Ints, Longs
from akmboot.kernels.segments import offsets, ones, sum_by, take
from akmboot.panel.panel import Panel
from akmboot.runtime.parts import Computed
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


def _jobs_of(worker: Ints, firm: Ints, classes: Ints, wage: Floats, weight: Floats, input_row: Longs | None) -> Jobs:
    """Takes values by row."""
    job = combine(Codes(worker, int(worker.max()) + 1), Codes(firm, int(firm.max()) + 1))
    first, totals = job.examples(), sum_by(job.codes, weight, job.count)
    wage = wage - weight @ wage / totals.sum()
    variance = (weighted := weight * wage) @ wage / totals.sum() * len(wage) / (len(wage) - 1)
    counts, mean_wage = np.bincount(take(worker, first)), sum_by(job.codes, weighted, job.count) / totals
    of_job = take(firm, first), take(classes, first).astype(np.int32) - np.int32(1), totals, mean_wage
    return Jobs(offsets(counts[counts > 0]), *of_job, float(variance), input_row, job.codes)


def jobs_in_sample(model: Estimated) -> Jobs:
    """Firms that were pooled count one by one."""
    sample, rows = model.sample, model.sample.all_rows
    firm = rows.row_employer() if sample.unpooled_firm is None else sample.unpooled_firm.whole(sample.n_rows).codes
    classes = sample.frame[CLASS_COLUMN].to_numpy()
    input_row = None if sample.input_rows is None else sample.input_row
    return _jobs_of(rows.row_worker(), firm, classes, model.fit.net_outcome(rows), rows.weight, input_row)


def jobs_before_selection(model: Estimated, panel: Panel) -> Jobs:
    """The rows that the selection dropped take the controls' coefficients from the sample."""
    sample, usable = model.sample, panel.whole(panel.usable).copy()
    in_sample = sample.input_row
    usable[in_sample] = False
    dropped, wage = np.flatnonzero(usable), np.full(len(usable), np.nan)
    columns = dict.fromkeys((*model.spec.design.control_columns, CLASS_COLUMN))
    index = _index_of_controls(model, pl.DataFrame([panel.frame[name].gather(dropped) for name in columns]))
    wage[dropped] = panel.whole(Computed(as_floats, panel.outcome))[dropped] - index
    wage[in_sample] = model.fit.net_outcome(sample.all_rows)
    rows = np.flatnonzero(~np.isnan(wage))
    weight = ones(len(rows)) if panel.weight is None else panel.whole(Computed(as_floats, panel.weight))[rows]
    worker, firm = (panel.whole(codes.parts)[rows] for codes in (panel.worker, panel.firm))
    return _jobs_of(worker, firm, panel.frame[CLASS_COLUMN].to_numpy()[rows], wage[rows], weight, rows)


def memory_for_comparisons(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the rows while they are summed by job, and of the sums by firm and class."""
    if not (subject.compares_classes and subject.classes):
        return Need(0)
    return Need(sample.steps[0].rows * 110 + size.cells * 100 + size.firms * 24 * subject.classes.count)
