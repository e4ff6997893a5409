"""The stage's entry point: read, derive, filter, and set aside rows with missing values."""

from collections.abc import Sequence
from dataclasses import replace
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
from akmboot.panel.damage import doubt_columns, doubt_levels, doubt_rows
from akmboot.panel.labels import doubt_label_names, with_value_labels
from akmboot.panel.panel import COUNTED, Origin, Panel, Panels
from akmboot.panel.placeholders import Suspects, find_suspects
from akmboot.panel.spells import doubt_overlaps, split_spells
from akmboot.panel.steps import (
    add_row_formulas,
    apply_where,
    drop_workers,
    keep_complete_rows,
    keep_main_jobs,
    keep_model_rows,
    rows_meeting,
)
from akmboot.read.read import file_digests, read_table
from akmboot.read.wanted import Columns
from akmboot.runtime.memory import Memory
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Computed
from akmboot.runtime.work import Work
from akmboot.spec.schema import Config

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


def load_panels(config: Config, in_memory: Any, work: Work, memory: Memory) -> Panels:
    """Reads and prepares the data once, and returns each model's view of them."""
    columns = Columns.of(config)
    for key, name in columns.from_outcome.items():
        work.messages.warn(
            f"{key} uses '{name}', which is the outcome or has a source in common with it. The correction takes such a "
            "column to be independent of the outcome's errors. If it is not, the corrected moments are still biased."
        )
    doubt_label_names(config, columns, work.messages)
    return with_value_labels(_load_or_reuse(config, columns, in_memory, work, memory), config, work.messages)


def _load_or_reuse(config: Config, columns: Columns, in_memory: Any, work: Work, memory: Memory) -> Panels:
    later = {name: Columns.of(own).later if config.models else columns.later for name, own in config.by_model.items()}
    if in_memory is not None or work.checkpoints is None:
        return _load(config, columns, later, in_memory, work.messages, memory)
    before = file_digests(config.data)

    def load() -> Panels:
        panels = _load(config, columns, later, None, work.messages, memory)
        files = next(iter(panels.of_model.values())).origin.fingerprint["files"]
        if [file["sha256"] for file in files] != [file["sha256"] for file in before]:
            raise DataError("The data changed while they were being read.", "Run again once they are written.")
        return panels

    models = [config, *config.by_model.values()]
    roles = [(own.data, own.controls.label_columns, own.controls.number_columns, own.cluster_columns) for own in models]
    uses = list(columns.source), columns.later, later, columns.labels, columns.numbers, columns.confidential
    formulas = [(declared, formula.key) for declared, formula in columns.by_row.items()]
    conditions = {name: model.where for name, model in config.models.items()}, config.joins_models
    is_counted = bool(config.models) and config.disclosure.suppresses
    checked = config.disclosure.round_counts, is_counted, bool(config.checks and config.checks.event_study)
    return work.kept("read", (before, roles, uses, columns.written_back, formulas, conditions, checked), load)


def load_panel(config: Config, in_memory: Any, work: Work, memory: Memory) -> Panel:
    """Returns the first model's."""
    return load_panels(config, in_memory, work, memory).of_model[config.model_names[0]]


def _load(
    config: Config, columns: Columns, later: dict[str, list[str]], in_memory: Any, messages: Messages, memory: Memory
) -> Panels:
    """`later` has the columns that each model's later stages use."""
    data = config.data
    table, spell_start = read_table(columns, data, in_memory, memory, messages), None
    if data.spells:
        table, spell_start = split_spells(table, columns, config, messages)
    doubts = Doubts(data.accept, messages.note)
    table = _derive(replace(table, identifying=frozenset(data.identifier_columns) - {*data.derive}), columns, doubts)
    doubt_columns(table, config, columns, {*columns.later}.union(*later.values()), doubts)
    frame, value_labels = table.frame, dict(table.value_labels)
    for name in sorted(columns.labels.intersection(table.periods)):
        value_labels[name] = period_labels(table.periods[name], frame.distinct(name)) | value_labels.get(name, {})
    models = [config, *config.by_model.values()]
    identifiers = [names for own in models for names in (*own.data.identifiers.values(), own.cluster_columns) if names]
    codes, suspects = {}, {}
    for names in dict.fromkeys(identifiers):
        codes[names], suspects[names] = _identify(table, names, doubts)
    if not data.firm:  # To the later stages, all rows of the one-way model are at one firm.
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
    every_row = frame.store.keep(Computed(lambda rows: np.ones(rows, np.bool_), frame.lengths))

    def as_read(own: Config, names: Sequence[str]) -> Panel:
        links = (
            codes[own.data.worker],
            codes[own.data.firm],
            codes[own.cluster_columns] if own.cluster_columns else None,
        )
        weight, some = frame.parts[data.weight] if data.weight else None, frame.only(names)
        for role in ("worker", "firm") if config.disclosure.suppresses else ():
            if getattr(own.data, role) != getattr(data, role):
                counted = Computed(
                    lambda part, name=COUNTED[role]: pl.Series(name, part + 1), codes[getattr(data, role)].parts
                )
                some.parts[COUNTED[role]] = frame.store.keep(counted)
        further = {name: codes[names] for name, names in own.data.effects.items()}
        return Panel(some, *links, frame.parts[own.data.outcome], weight, every_row, (), origin, further)

    stages = [as_read(config, columns.later).keeping("read", every_row)]
    if columns.where:
        stages.append(apply_where(stages[-1], rows_meeting(columns.where, table, config, messages)))
    before_main_job = stages[-1]
    if data.spells:
        doubt_overlaps(stages[-1], frame, config, messages)
    if data.main_job:
        stages.append(keep_main_jobs(stages[-1], frame, config, columns, messages))
    if columns.drop_workers_where:
        stages.append(drop_workers(stages[-1], table, columns.drop_workers_where, config, messages))
    prepared, found = add_row_formulas(stages[-1], table, config, columns, messages), {}
    for name, own in config.by_model.items():
        panel = as_read(own, later[name]) if config.models else prepared
        if (own.data.worker, own.data.firm, own.data.outcome) == (data.worker, data.firm, data.outcome):
            panel = replace(panel, usable=prepared.usable, steps=prepared.steps)
        for stage in stages[len(panel.steps) :]:  # The same steps, with the model's own identifiers and outcome.
            panel = panel.keeping(stage.steps[-1].step, stage.usable)
        with messages.about(config.label_of(name)):
            if name in columns.model_where:
                panel = keep_model_rows(panel, table, columns.model_where[name], config, messages)
            found[name] = keep_complete_rows(panel, frame, own, messages)
            doubt_rows(found[name], before_main_job, table, suspects, own, columns, doubts)
    return Panels(found, prepared if config.joins_models else None)
