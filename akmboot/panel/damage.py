"""The search of the prepared rows for what would make the numbers wrong. Each finding stops the run."""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.notation import require_numbers
from akmboot.columns.order import doubt_period_order
from akmboot.columns.spellings import doubt_digits, doubt_precisions, doubt_spellings
from akmboot.columns.table import Table
from akmboot.panel.missing_codes import doubt_far_values, doubt_labelled_numbers
from akmboot.panel.panel import Panel
from akmboot.panel.placeholders import Suspects, doubt_placeholders
from akmboot.panel.seams import doubt_seams
from akmboot.read.wanted import Columns
from akmboot.spec.data import DOUBTS, Data
from akmboot.spec.model import Model
from akmboot.spec.plan import Plan

_UNORDERED_TEXT = (pl.String, pl.Categorical)


def doubt_levels(levels: Sequence[pl.Series], doubts: Doubts) -> None:
    """Takes the values of the columns of an identifier or of a level, with few repeats."""
    for values in levels:
        if values.dtype in _UNORDERED_TEXT:
            doubt_spellings(values, doubts)
        elif values.dtype == pl.Float64:
            doubt_precisions(values, doubts)


def doubt_columns(table: Table, plan: Plan, columns: Columns, doubts: Doubts) -> None:
    """Examines whole columns."""
    frame, period = table.frame, plan.panel.period
    models = plan.panel, *(subject.model for subject in plan.models.values())
    identifying = {name for model in models for name in model.design.identifier_columns}
    clusters = {name for model in models for name in model.cluster_columns}
    for name in sorted(identifying & columns.derive.keys() | clusters):
        doubt_digits(frame.parts[name], doubts)
    for name in sorted(columns.numbers):
        require_numbers(frame[name] if frame.dtype(name) == pl.String else frame.parts[name][0], table.locate)
    for name in sorted(columns.labels.intersection([*columns.later, period]) - identifying - clusters):
        if frame.dtype(name) in (*_UNORDERED_TEXT, pl.Float64):
            doubt_levels([values := frame.distinct(name)], doubts)
            if values.dtype != pl.Float64 and (values.cast(pl.String) == ".").any():
                doubts.note(
                    f"The column '{name}' is a lone point in some rows, which counts as one of its values. If that is "
                    "Stata's missing value as text, list it in data.missing."
                )
    is_ordered = any(subject.orders_periods for subject in plan.models.values())
    if period and is_ordered and frame.dtype(period) in _UNORDERED_TEXT:
        periods = frame.distinct(period).drop_nulls().cast(pl.String)
        if periods.cast(pl.Float64, strict=False).has_nulls():  # Numbers in text are sorted as numbers.
            doubt_period_order(periods, doubts)


def doubt_rows(
    panel: Panel,
    before_main_job: Panel,
    table: Table,
    suspects: Mapping[tuple[str, ...], Suspects],
    model: Model,
    data: Data,
    columns: Columns,
    doubts: Doubts,
) -> None:
    """Examines the rows that one model is going to use, so that leaving out the bad ones is a remedy."""
    frame, design = table.frame, model.design
    if {*DOUBTS} <= {*data.accept}:
        return
    period = frame.parts[data.period] if data.period else None
    for role, names, codes in (("worker", model.worker, panel.worker), ("firm", model.firm, panel.firm)):
        if names:
            counted, used = before_main_job.usable, panel.usable
            doubt_placeholders(role, suspects[names], codes, counted=counted, used=used, period=period, doubts=doubts)
    made = [role for role, names in design.effects.items() if len(columns.origins(names)) > 1]
    doubt_seams(panel, period, table.file_starts, made, doubts)
    handled = {float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", " ".join(data.derive.values()))}
    computed_with = columns.origins([model.outcome, *filter(None, [model.weight]), *design.number_columns])
    for name in sorted(computed_with - {*design.identifier_columns, *data.spell_columns} | {model.outcome}):
        is_outcome = name == model.outcome
        if name in table.value_labels and frame.dtype(name).is_numeric():
            doubt_labelled_numbers(panel, table, name, table.value_labels[name], handled, doubts)
        if is_outcome or (frame.dtype(name).is_numeric() and name not in columns.derive):
            doubt_far_values(panel, table, name, handled, doubts, is_outcome=is_outcome)
