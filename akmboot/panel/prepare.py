"""The stage's entry point: read, derive, filter, and set aside rows with missing values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import StoredCodes, find_levels
from akmboot.columns.frame import Frame
from akmboot.columns.periods import period_labels
from akmboot.columns.table import Table
from akmboot.errors import DataError
from akmboot.formulas.formula import Formula
from akmboot.kernels.jit import Flags, Ints
from akmboot.panel.ceilings import check_censored, doubt_ceilings, mark_censored
from akmboot.panel.damage import doubt_columns, doubt_levels, doubt_rows
from akmboot.panel.join import join_files, open_joins
from akmboot.panel.labels import doubt_label_names, with_value_labels
from akmboot.panel.panel import Origin, Panel, Panels
from akmboot.panel.placeholders import Suspects, find_suspects
from akmboot.panel.spells import doubt_overlaps, split_spells
from akmboot.panel.steps import (
    apply_where,
    drop_workers,
    keep_complete_rows,
    keep_main_jobs,
    keep_model_rows,
    row_formulas,
    rows_meeting,
)
from akmboot.read.read import file_digests, read_table
from akmboot.read.wanted import Columns, needed_later
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Computed, Parts
from akmboot.runtime.threads import fetched
from akmboot.runtime.work import Work
from akmboot.spec.model import Model
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject

_BYTES_FOR_A_HASHED_VALUE = 170


def _identify(table: Table, names: tuple[str, ...], doubts: Doubts) -> tuple[StoredCodes, Suspects]:
    frame = table.frame
    levels = find_levels([frame.parts[name] for name in names], frame.height, frame.store)
    doubt_levels(values := levels.values(), doubts)
    return levels.stored(frame.store), find_suspects(values, table.value_labels)


def _derive(table: Table, columns: Columns, doubts: Doubts) -> Table:
    for name, formula in columns.derive.items():
        table = formula.add_to(table, name, doubts)
    # Derived text that must be a number is read as a formula would read it, in the notation of its file.
    for name in sorted(columns.numbers.intersection(columns.derive)):
        if table.traits[name].notation or table.traits[name].is_joined:
            quoted = name.replace('"', '""')
            table = Formula.parse("The config", f'+"{quoted}"').add_to(table, name, doubts)
    return table


def _memory_for_reading(frame: Frame, codes: dict[tuple[str, ...], StoredCodes]) -> tuple[int, int]:
    """Returns `Origin.working` and `stored`. Text has an index beside its letters, and is numbered by a hash table."""
    texts = {name for name in frame.columns if frame.dtype(name) == pl.String}
    hashed = [own.count for names, own in codes.items() if texts.intersection(names)]
    stored = frame.size + frame.height * (1 + 8 * len(codes) + 16 * len(texts))
    return _BYTES_FOR_A_HASHED_VALUE * max(hashed, default=0), stored


def load_panels(plan: Plan, in_memory: Any, work: Work, memory: Memory) -> Panels:
    """Reads and prepares the data once, and returns each model's view of them."""
    columns, messages = Columns.of(plan), work.messages
    messages.count_step = plan.config.disclosure.step_in_messages
    for key, name in columns.from_outcome.items():
        messages.warn(
            f"{key} uses '{name}', which is the outcome or has a source in common with it. The correction takes such a "
            "column to be independent of the outcome's errors. If it is not, the corrected moments are still biased."
        )
    doubt_label_names(plan, columns, messages)
    if in_memory is not None or work.checkpoints is None:
        panels = _load(plan, columns, in_memory, memory, messages)
    else:
        digests = file_digests(plan.config.data)
        load = partial(_load_unchanged, digests, plan, columns, memory, messages)
        panels = work.kept("read", (digests, _what_is_read(plan, columns)), load)
    return with_value_labels(panels, plan.config, messages)


def _what_is_read(plan: Plan, columns: Columns) -> tuple[Any, ...]:
    """Returns all of the plan that can change the prepared rows."""

    def of_subject(subject: Subject) -> tuple[Any, ...]:
        model, design = subject.model, subject.model.design
        roles = model.outcome, model.weight, design.effects, design.label_columns, design.number_columns
        columns = model.cluster_columns, model.employer, _kept_columns(subject)
        return subject.label, model.where, roles, columns, subject.orders_periods

    rules, subjects = plan.config.disclosure, [plan.across, *plan.models.values()]
    uses = list(columns.source), columns.labels, columns.numbers, columns.confidential, columns.written_back
    formulas = [(declared, formula.key) for declared, formula in columns.by_row.items()]
    return (
        plan.config.data,
        list(map(of_subject, subjects)),
        uses,
        formulas,
        rules.suppresses,
        plan.needs_union,
        rules.step_in_messages,
    )


def _load_unchanged(
    digests: Sequence[dict[str, Any]], plan: Plan, columns: Columns, memory: Memory, messages: Messages
) -> Panels:
    """Reads the files, which must still have these digests, as the checkpoint will be filed under those."""
    panels = _load(plan, columns, None, memory, messages)
    read = next(iter(panels.of_model.values())).origin.fingerprint
    files = [file for own in (read, *read.get("joins", [])) for file in own["files"]]
    if [file["sha256"] for file in files] != [file["sha256"] for file in digests]:
        raise DataError("The data changed while they were being read.", "Run again once they are written.")
    return panels


def _kept_columns(subject: Subject) -> list[str]:
    """Returns the columns of a subject's rows: those of the input, and those that its relations' formulas make."""
    made = (formula.column for uses in subject.uses.values() for formula in uses.formulas)
    return [*needed_later(subject), *made]


def _protected(table: Table, columns: tuple[str, ...], codes: StoredCodes, messages: Messages) -> StoredCodes:
    """Returns the workers or the employers that the disclosure rules count, given the columns that identify them.

    One of several columns may be a time, which would make one employer count as many.
    So the column with the most values counts.
    """
    if len(columns) < 2:
        return codes
    frame = table.frame
    levels = {name: find_levels([frame.parts[name]], frame.height, frame.store) for name in columns}
    chosen = max(columns, key=lambda name: levels[name].n_levels)
    messages.note(f"The disclosure rules count the values of {chosen}, and not of {' x '.join(columns)}.")
    return levels[chosen].stored(frame.store)


@dataclass(frozen=True)
class _Coded:
    """Holds the table with its derived columns, and the codes of all identifiers and clusters."""

    table: Table
    codes: dict[tuple[str, ...], StoredCodes]
    suspects: dict[tuple[str, ...], Suspects]
    origin: Origin
    every_row: Parts[Flags]

    def panel(self, model: Model, frame: Frame) -> Panel:
        """Returns all rows as this model sees them, with these columns for its later stages."""
        codes, parts = self.codes, self.table.frame.parts
        return Panel(
            frame,
            codes[model.worker],
            codes[model.firm],
            codes[model.cluster_columns] if model.cluster_columns else None,
            parts[model.outcome],
            parts[model.weight] if model.weight else None,
            self.every_row,
            (),
            self.origin,
            {name: codes[by] for name, by in model.design.further.items()},
            self._employers(model) if model.employer else None,
        )

    def _employers(self, model: Model) -> Ints:
        """Returns each firm's employer, and then −1 for the rows without a firm."""
        firm, employer = self.codes[model.firm], self.codes[model.employer]
        of_firm = np.empty(firm.count + 1, np.int32)
        for firms, employers in zip(fetched(firm.parts), fetched(employer.parts), strict=True):
            of_firm[firms] = employers
        of_firm[-1] = -1
        return of_firm


def _read_and_code(plan: Plan, columns: Columns, in_memory: Any, memory: Memory, messages: Messages) -> _Coded:
    data, doubts = plan.config.data, Doubts(plan.config.data.accept, messages.note)
    joins, of_panel = open_joins(data.join, columns, messages)
    table, spell_start = read_table(of_panel, data, in_memory, memory, messages), None
    if data.spells:
        table, spell_start = split_spells(table, columns, plan.config, messages)
    for joined in joins:
        table = join_files(table, joined, columns, doubts, memory, messages)
    table = _derive(replace(table, identifying=frozenset(data.identifier_columns) - {*data.derive}), columns, doubts)
    doubt_columns(table, plan, columns, doubts)
    if columns.top_coded:
        table = mark_censored(table, columns.top_coded, doubts)
    frame, value_labels = table.frame, dict(table.value_labels)
    for name in sorted(columns.labels.intersection(table.periods)):
        value_labels[name] = period_labels(table.periods[name], frame.distinct(name)) | value_labels.get(name, {})
    models = [plan.panel, *(subject.model for subject in plan.models.values())]
    identifiers = [by for model in models for by in (*model.design.effects.values(), model.cluster_columns) if by]
    identifiers += (model.employer for model in models if model.employer)
    # An employer's firm effects get neighbouring codes, so that the rows of a job stay together.
    in_order = {model.firm: tuple(dict.fromkeys(model.employer + model.firm)) for model in models if model.employer}
    codes, suspects = {}, {}
    for names in dict.fromkeys(identifiers):
        codes[names], suspects[names] = _identify(table, in_order.get(names, names), doubts)
    if not all(model.firm for model in models):  # The kernels take the one-way model's rows to be at one firm.
        codes[()] = StoredCodes(frame.store.keep(Computed(lambda rows: np.zeros(rows, np.int32), frame.lengths)), 1)
    origin = Origin(
        table.fingerprint,
        value_labels,
        columns.confidential,
        *_memory_for_reading(frame, codes),
        spell_start,
        table.labels,
        table.periods,
        table.empty_rows,
        table.padded,
    )
    if plan.config.disclosure.suppresses:
        worker, firm = (_protected(table, by, codes[by], messages) for by in (plan.panel.worker, plan.panel.firm))
        origin = replace(origin, protected=(worker, firm))
    every_row = frame.store.keep(Computed(lambda rows: np.ones(rows, np.bool_), frame.lengths))
    return _Coded(table, codes, suspects, origin, every_row)


def _load(plan: Plan, columns: Columns, in_memory: Any, memory: Memory, messages: Messages) -> Panels:
    config, data = plan.config, plan.config.data
    coded = _read_and_code(plan, columns, in_memory, memory, messages)
    table, frame = coded.table, coded.table.frame
    stages = [coded.panel(plan.panel, frame.only(columns.later)).keeping("read", coded.every_row)]
    if columns.where:
        stages.append(apply_where(stages[-1], rows_meeting(columns.where, table, config, messages)))
    before_main_job = stages[-1]
    if data.spells:
        doubt_overlaps(stages[-1], frame, config, messages)
    if data.main_job:
        stages.append(keep_main_jobs(stages[-1], frame, plan, columns, messages))
    if columns.drop_workers_where:
        stages.append(drop_workers(stages[-1], table, columns.drop_workers_where, config, messages))
    prepared = stages[-1]
    available = replace(frame, parts=frame.parts | row_formulas(prepared, table, plan, columns, messages).parts)

    def after_common_steps(subject: Subject) -> Panel:
        model = subject.model
        panel = coded.panel(model, available.only(_kept_columns(subject)))
        if (model.worker, model.firm, model.outcome) == (plan.panel.worker, plan.panel.firm, plan.panel.outcome):
            return replace(panel, usable=prepared.usable, steps=prepared.steps)
        for stage in stages:  # The same steps are counted with the model's own identifiers and outcome.
            panel = panel.keeping(stage.steps[-1].step, stage.usable)
        return panel

    of_model, doubts = {}, Doubts(data.accept, messages.note)
    for name, subject in plan.models.items():
        panel = after_common_steps(subject)
        with messages.about(subject.label):
            if name in columns.model_where:
                panel = keep_model_rows(panel, table, columns.model_where[name], config, messages)
            of_model[name] = panel = keep_complete_rows(panel, frame, subject.model, config, messages)
            doubt_rows(panel, before_main_job, table, coded.suspects, subject.model, data, columns, doubts)
            check_censored(panel, frame, subject.model, columns, doubts, messages)
            if doubt_ceilings(panel, frame, subject.model, columns, doubts):
                of_model[name] = replace(panel, origin=replace(panel.origin, is_censored=True))
    return Panels(of_model, after_common_steps(plan.across) if plan.needs_union else None)
