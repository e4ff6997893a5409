"""The steps that decide which rows are usable. Each that can drop any adds a line to the sample table."""

from dataclasses import replace

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import Codes, as_floats, cleaned, combine, encode, numbers
from akmboot.columns.frame import Frame
from akmboot.columns.spellings import doubt_digits
from akmboot.columns.table import Table
from akmboot.errors import DataError
from akmboot.formulas.formula import Formula
from akmboot.kernels.jit import Flags, Longs
from akmboot.panel.jobs import count_repeats, main_jobs
from akmboot.panel.lookups import look_up_with
from akmboot.panel.notes import note_unknown
from akmboot.panel.panel import Panel
from akmboot.read.wanted import Columns
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Computed, Parts, Stored
from akmboot.runtime.threads import for_each
from akmboot.spec.config import Config
from akmboot.spec.model import Model
from akmboot.spec.plan import Plan


def rows_meeting(condition: Formula, table: Table, config: Config, messages: Messages) -> Flags:
    verdict = condition.judge(table, Doubts(config.data.accept, messages.note))
    note_unknown(condition.key, verdict.is_unknown, messages)
    if verdict.holds.all():
        messages.note(f"Every row meets {condition.key}.")
    return verdict.holds


def apply_where(panel: Panel, condition: Flags) -> Panel:
    panel = panel.keeping("where", panel.frame.kept(condition))
    if panel.steps[-1].rows == 0:
        raise DataError("No row meets data.where.", "Check the condition against the data's values and units.")
    return panel


def _workers_and_periods(panel: Panel, period: pl.Series) -> tuple[Codes, Codes]:
    return panel.worker.whole(len(period)), encode([period])


def _model_columns(model: Model) -> list[str]:
    """Returns the columns that bear on a model's fit, but for its workers' and firms'."""
    design = model.design
    further = (name for names in design.further.values() for name in names)
    numbers = model.outcome, *filter(None, [model.weight]), *design.number_columns
    return [*numbers, *design.label_columns, *further, *model.cluster_columns]


def keep_main_jobs(panel: Panel, frame: Frame, plan: Plan, columns: Columns, messages: Messages) -> Panel:
    data = plan.config.data
    assert data.period and data.main_job
    slot, drop = combine(*_workers_and_periods(panel, frame[data.period])), columns.drop_workers_where
    # Ties are broken by these columns. The groupings' come last, so that adding a grouping changes no other result.
    deciding = [*_model_columns(plan.panel), *(drop.columns if drop else ())]
    deciding += (name for subject in plan.models.values() for name in _model_columns(subject.model))
    deciding += panel.frame.columns
    deciding += (name for formula in columns.by_row.values() for name in formula.columns)
    others, usable = [frame[name] for name in dict.fromkeys(deciding)], panel.whole(panel.usable)
    keep = main_jobs(slot, numbers(frame[data.main_job]), panel.firm.whole(frame.height), others, usable)
    anonymous = usable & (panel.whole(panel.worker.parts) < 0)  # They are counted as missing later.
    if not (keep | anonymous).any():
        raise DataError("No row has a period, so data.main_job keeps none.", f"Check the column '{data.period}'.")
    if undated := np.count_nonzero(usable & ~anonymous & (slot.codes < 0)):
        messages.note(f"Rows dropped by data.main_job for a missing period: {messages.count(undated)}.")
    return panel.keeping("main_job", frame.kept(keep | anonymous))


def _note_aggregates(formula: Formula, config: Config, messages: Messages) -> None:
    for call in formula.overall_aggregates:
        messages.note(
            f"In {formula.key}, {call} is over all workers together. For each worker's own, add "
            f"over (partition by {', '.join(config.data.worker)}); to keep it as it is, add over ()."
        )


def drop_workers(panel: Panel, table: Table, formula: Formula, config: Config, messages: Messages) -> Panel:
    """The condition sees only the rows that are left, so a window function compares main jobs."""
    _note_aggregates(formula, config, messages)
    usable, worker = panel.whole(panel.usable), panel.whole(panel.worker.parts)
    rows = np.flatnonzero(usable)
    meeting = rows[rows_meeting(formula, table.part(rows, formula.columns), config, messages)]
    dropped = np.zeros(panel.worker.count + 1, np.bool_)
    dropped[worker[meeting]] = True
    dropped[-1] = False  # Rows with no worker are nobody's history.
    if not dropped.any():
        messages.note("data.drop_workers_where drops no worker.")
    panel = panel.keeping("drop_workers_where", panel.frame.kept(usable & ~dropped[worker]))
    if panel.steps[-1].rows == 0:
        raise DataError("data.drop_workers_where drops every worker.", "Check the condition against the data's units.")
    return panel


def row_formulas(panel: Panel, table: Table, plan: Plan, columns: Columns, messages: Messages) -> Frame:
    """Returns a column for each `where` and `at` of the relations. Like `drop_workers_where`, they see the rows left.

    A condition is null where a missing value leaves it unknown.
    """
    config, empty = plan.config, panel.frame.only(())
    if not columns.by_row:
        return empty
    further = {by for subject in plan.models.values() for by in subject.model.design.further.values()}
    rows, found = np.flatnonzero(usable := panel.whole(panel.usable)), []
    doubts = Doubts(config.data.accept, messages.note)
    for declared, formula in columns.by_row.items():
        origins = columns.origins(formula.columns)
        _note_aggregates(formula, config, messages)
        part = table.part(rows, list(dict.fromkeys([*formula.columns, *filter(None, [declared.replaces])])))
        if declared.replaces is None:
            verdict = formula.judge(part, doubts)
            values = pl.Series(verdict.holds).scatter(np.flatnonzero(verdict.is_unknown), None)
            if verdict.holds.all():
                messages.note(f"Every row meets {formula.key}.")
        else:
            is_further = (declared.replaces,) in further
            values = look_up_with(formula, origins, declared.replaces, is_further, part, doubts)
        for name in sorted(origins - columns.identifiers):
            if declared.replaces in columns.identifiers and table.frame.dtype(name) == pl.Float32:
                doubt_digits(table.frame.parts[name], doubts)
        # The rows that are not usable get a neighbour's value, which nothing reads.
        found.append(values.gather(np.maximum(np.cumsum(usable) - 1, 0)).alias(declared.column))
    return empty.with_columns(*found)


def _periods(panel: Panel, frame: Frame, period: str) -> set[object]:
    """Returns those of the usable rows."""
    by_part = for_each(lambda usable, own: cleaned(own).filter(usable).unique(), panel.usable, frame.parts[period])
    return {*pl.concat(by_part).drop_nulls()}


def _drop_missing(panel: Panel, frame: Frame, model: Model, messages: Messages) -> Panel:
    design = model.design
    numeric = (model.outcome, *filter(None, [model.weight]), *design.number_columns)
    names = list(dict.fromkeys((*design.identifier_columns, *numeric, *design.label_columns, *model.cluster_columns)))

    def complete(usable: Flags, *columns: pl.Series) -> tuple[Stored[Flags], Longs]:
        """Returns a part's usable rows that have all values, and how many of them lack each."""
        kept, lacking = usable, np.zeros(len(names), np.int64)
        for place, column in enumerate(columns):
            if column.name in numeric and not column.dtype.is_numeric():
                column = pl.Series(numbers(column))
            if (column := cleaned(column)).has_nulls():
                present = column.is_not_null().to_numpy()
                kept, lacking[place] = kept & present, np.count_nonzero(usable & ~present)
        return frame.store.put(kept), lacking

    kept, lacking = zip(*for_each(complete, panel.usable, *(frame.parts[name] for name in names)), strict=True)
    missing = dict(zip(names, np.sum(lacking, axis=0).tolist(), strict=True))
    counts = [f"{name}: {messages.count(count)}" for name, count in missing.items() if count]
    if not counts:
        return replace(panel, steps=(*panel.steps, replace(panel.steps[-1], step="missing")))
    all_rows, before, panel = panel, panel.steps[-1].rows, panel.keeping("missing", Parts(kept, frame.store))
    if panel.steps[-1].rows == 0:
        raise DataError(
            f"Every row has a missing or infinite value ({', '.join(counts)}).",
            "Check these columns, and any logarithm of a value that is zero or negative.",
        )
    dropped = messages.count(before - panel.steps[-1].rows)
    further = [
        name
        for names in design.further.values()
        for name in names
        if missing[name] and name not in (*model.worker, *model.firm)
    ]
    hint = f" To make that a level of its own, derive a column like coalesce({further[0]}, -1)." if further else ""
    messages.note(f"Rows dropped for a missing or infinite value: {dropped} ({', '.join(counts)}).{hint}")
    if model.period and (lost := _periods(all_rows, frame, model.period) - _periods(panel, frame, model.period)):
        messages.warn(
            f"That drops every row of {len(lost)} of the periods. Check those columns, or the joins, in each."
        )
    return panel


def _check_weights(panel: Panel, name: str | None) -> None:
    if panel.weight is None:
        return
    weights = Computed(as_floats, panel.weight)
    if bad := sum(for_each(lambda usable, weight: np.count_nonzero(usable & (weight <= 0)), panel.usable, weights)):
        raise DataError(
            f"The weight '{name}' is zero or negative in {bad:,} rows.", f"Leave them out with data.where: {name} > 0."
        )


def keep_model_rows(panel: Panel, table: Table, formula: Formula, config: Config, messages: Messages) -> Panel:
    """Like `drop_workers_where`, a model's condition sees only the rows that are left."""
    _note_aggregates(formula, config, messages)
    if panel.steps[-1].rows == panel.frame.height:
        kept = rows_meeting(formula, table, config, messages)
    else:
        kept = panel.whole(panel.usable).copy()
        kept[kept] = rows_meeting(formula, table.part(np.flatnonzero(kept), formula.columns), config, messages)
    panel = panel.keeping("model", panel.frame.kept(kept))
    if panel.steps[-1].rows == 0:
        raise DataError(f"No row meets {formula.key}.", "Check the condition against the data's values and units.")
    return panel


def keep_complete_rows(panel: Panel, frame: Frame, model: Model, config: Config, messages: Messages) -> Panel:
    data, panel = config.data, _drop_missing(panel, frame, model, messages)
    _check_weights(panel, model.weight)
    if (
        data.period
        and not data.main_job
        and (repeats := count_repeats(*_workers_and_periods(panel, frame[data.period]), panel.whole(panel.usable)))
    ):
        messages.note(
            f"Worker-periods with more than one row: {messages.count(repeats)}. "
            "All are kept; data.main_job would keep one of each."
        )
    return panel
