"""The stage's entry point: read, derive, filter, and set aside rows with missing values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.config.schema import Config
from akmboot.errors import DataError
from akmboot.execution.parts import Computed, Parts, Stored
from akmboot.execution.runtime import Runtime
from akmboot.execution.threads import for_each
from akmboot.kernels.jit import Flags, Ints, Longs
from akmboot.panel.census import Census, take_census
from akmboot.panel.columns import Columns
from akmboot.panel.doubts import (
    doubt_identifier,
    doubt_labelled_numbers,
    doubt_lone_point,
    doubt_precisions,
    doubt_spellings,
    doubt_unknown,
)
from akmboot.panel.encode import Codes, StoredCodes, as_floats, cleaned, combine, encode, find_levels, numbers
from akmboot.panel.formulas import by_part
from akmboot.panel.formulas.formula import Formula
from akmboot.panel.frame import Frame, joined
from akmboot.panel.jobs import count_repeats, main_jobs
from akmboot.panel.lookups import look_up_with
from akmboot.panel.notation import require_numbers
from akmboot.panel.periods import period_labels
from akmboot.panel.read import file_digests, read_table
from akmboot.panel.table import Table

_TEXT = (pl.String, pl.Categorical)
_BYTES_FOR_A_HASHED_VALUE = 170


@dataclass(frozen=True)
class Origin:
    """What results and messages need to know of the input."""

    fingerprint: dict[str, Any]
    value_labels: dict[str, dict[Any, str]]
    confidential: frozenset[str]
    """The columns whose values no message may show."""
    working: int = 0
    stored: int = 0
    """These two are the bytes at the peak of reading: those that must be in memory, and those that are in parts."""


@dataclass(frozen=True)
class Panel:
    """Holds every row that was read, in the input's order and in parts. Later stages use those marked `usable`."""

    frame: Frame
    """The columns that later stages use."""
    worker: StoredCodes
    firm: StoredCodes
    cluster: StoredCodes | None
    """Set where the cluster is given by columns."""
    outcome: Parts[pl.Series]
    weight: Parts[pl.Series] | None
    """These two are the columns as they were read, which `as_floats` converts."""
    usable: Parts[Flags]
    steps: tuple[Census, ...]
    origin: Origin

    def census(self, steps: Sequence[str], keep: Callable[[int, Ints, Ints], Sequence[Flags]]) -> list[Census]:
        """Counts what these steps leave. keep(part, workers, firms) gives the rows that each keeps of a part."""
        return take_census(steps, self.worker, self.firm, Computed(as_floats, self.outcome), keep)

    def keeping(self, step: str, usable: Parts[Flags]) -> "Panel":
        """Returns the panel after one more step of the sample table."""
        return replace(self, usable=usable, steps=(*self.steps, *self.census([step], lambda part, *_: [usable[part]])))

    def whole(self, parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return joined(parts, self.frame.height)


@dataclass(frozen=True)
class Panels:
    of_model: dict[str, Panel]
    prepared: Panel | None
    """The rows before any model has dropped its own, if relations or gaps will need those of several models."""


def _rows_meeting(condition: Formula, table: Table, config: Config, runtime: Runtime) -> Flags:
    verdict = by_part.judge(condition, table, runtime.warn)
    doubt_unknown(condition.key, config.disclosure, verdict.only_in_stata, runtime)
    return verdict.holds


def _apply_where(panel: Panel, condition: Flags, runtime: Runtime) -> Panel:
    if condition.all():
        runtime.warn("data.where keeps every row. Check the condition against the data's values and units.")
    panel = panel.keeping("where", panel.frame.kept(condition))
    if panel.steps[-1].rows == 0:
        raise DataError("No row meets data.where.", "Check the condition against the data's values and units.")
    return panel


def _slots(panel: Panel, period: pl.Series) -> Codes:
    """A code for each worker and period."""
    return combine(panel.worker.whole(len(period)), encode([period]))


def _keep_main_jobs(panel: Panel, frame: Frame, config: Config, columns: Columns, runtime: Runtime) -> Panel:
    data, controls = config.data, config.controls
    assert data.period and data.main_job
    slot, drop = _slots(panel, frame[data.period]), columns.drop_workers_where
    # The groupings' columns come last, so that adding a grouping changes no other result.
    deciding = [data.outcome, *filter(None, [data.weight]), *controls.number_columns, *controls.label_columns]
    deciding += [*config.cluster_columns, *(drop.columns if drop else ()), *panel.frame.columns]
    deciding += (name for formula in columns.by_row.values() for name in formula.columns)
    others, usable = [frame[name] for name in dict.fromkeys(deciding)], panel.whole(panel.usable)
    keep = main_jobs(slot, numbers(frame[data.main_job]), panel.firm.whole(frame.height), others, usable)
    anonymous = usable & (panel.whole(panel.worker.parts) < 0)  # They are counted as missing later.
    if not (keep | anonymous).any():
        raise DataError("No row has a period, so data.main_job keeps none.", f"Check the column '{data.period}'.")
    if undated := np.count_nonzero(usable & ~anonymous & (slot.codes < 0)):
        runtime.warn(f"Rows dropped by data.main_job for a missing period: {config.disclosure.rounded(undated):,}.")
    return panel.keeping("main_job", frame.kept(keep | anonymous))


def _doubt_aggregates(formula: Formula, config: Config, runtime: Runtime) -> None:
    for call in formula.overall_aggregates:
        runtime.warn(
            f"In {formula.key}, {call} is over all workers together. For each worker's own, add "
            f"over (partition by {', '.join(config.data.worker)}); to keep it as it is, add over ()."
        )


def _drop_workers(panel: Panel, table: Table, formula: Formula, config: Config, runtime: Runtime) -> Panel:
    """The condition sees only the rows that are left, so a window function compares main jobs."""
    _doubt_aggregates(formula, config, runtime)
    usable, worker = panel.whole(panel.usable), panel.whole(panel.worker.parts)
    rows = np.flatnonzero(usable)
    meeting = rows[_rows_meeting(formula, table.part(rows, formula.columns), config, runtime)]
    dropped = np.zeros(panel.worker.count + 1, np.bool_)
    dropped[worker[meeting]] = True
    dropped[-1] = False  # Rows with no worker are nobody's history.
    if not dropped.any():
        runtime.warn(
            "data.drop_workers_where drops no worker. Check the condition against the data's values and units."
        )
    panel = panel.keeping("drop_workers_where", panel.frame.kept(usable & ~dropped[worker]))
    if panel.steps[-1].rows == 0:
        raise DataError("data.drop_workers_where drops every worker.", "Check the condition against the data's units.")
    return panel


def _add_row_formulas(panel: Panel, table: Table, config: Config, columns: Columns, runtime: Runtime) -> Panel:
    """Adds a column for each `where` and `at` of the relations. Like `drop_workers_where`, they see the rows left.

    A condition is null where a missing value leaves it unknown and Stata would count the row in.
    """
    if not columns.by_row:
        return panel
    rows, found = np.flatnonzero(usable := panel.whole(panel.usable)), []
    for declared, formula in columns.by_row.items():
        _doubt_aggregates(formula, config, runtime)
        part = table.part(rows, list(dict.fromkeys([*formula.columns, *filter(None, [declared.replaces])])))
        if declared.replaces is None:
            verdict = formula.judge(part, runtime.warn)
            values = pl.Series(verdict.holds).scatter(np.flatnonzero(verdict.only_in_stata), None)
            if verdict.holds.all():
                runtime.warn(f"{formula.key} keeps every row. Check the condition against the data's values and units.")
        else:
            values = look_up_with(formula, columns.origins(formula), declared.replaces, part, runtime)
        for name in sorted(columns.origins(formula) - columns.identifiers):
            if declared.replaces in columns.identifiers and table.frame.dtype(name) == pl.Float32:
                doubt_identifier(table.frame.parts[name], runtime)
        # The rows that are not usable get a neighbour's value, which nothing reads.
        found.append(values.gather(np.maximum(np.cumsum(usable) - 1, 0)).alias(declared.column))
    return replace(panel, frame=panel.frame.with_columns(*found))


def _drop_missing(panel: Panel, frame: Frame, config: Config, runtime: Runtime) -> Panel:
    data, controls = config.data, config.controls
    numeric = (data.outcome, *filter(None, [data.weight]), *controls.number_columns)
    names = list(dict.fromkeys((*data.worker, *data.firm, *numeric, *controls.label_columns, *config.cluster_columns)))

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
    counts = [f"{name}: {config.disclosure.rounded(count):,}" for name, count in missing.items() if count]
    if not counts:
        return replace(panel, steps=(*panel.steps, replace(panel.steps[-1], step="missing")))
    before, panel = panel.steps[-1].rows, panel.keeping("missing", Parts(kept, frame.store))
    if panel.steps[-1].rows == 0:
        raise DataError(
            f"Every row has a missing or infinite value ({', '.join(counts)}).",
            "Check these columns, and any logarithm of a value that is zero or negative.",
        )
    dropped = config.disclosure.rounded(before - panel.steps[-1].rows)
    runtime.warn(f"Rows dropped for a missing or infinite value: {dropped:,} ({', '.join(counts)}).")
    return panel


def _check_weights(panel: Panel, name: str | None) -> None:
    if panel.weight is None:
        return
    weights = Computed(as_floats, panel.weight)
    if bad := sum(for_each(lambda usable, weight: np.count_nonzero(usable & (weight <= 0)), panel.usable, weights)):
        raise DataError(
            f"The weight '{name}' is zero or negative in {bad:,} rows.", f"Leave them out with data.where: {name} > 0."
        )


def _identify(frame: Frame, names: tuple[str, ...], runtime: Runtime) -> StoredCodes:
    levels = find_levels([frame.parts[name] for name in names], frame.height, frame.store)
    if any(frame.dtype(name) in _TEXT for name in names):
        for values in (values for values in levels.values() if values.dtype in _TEXT):
            doubt_spellings(values, runtime)
    return levels.stored(frame.store)


def _doubt_columns(table: Table, config: Config, columns: Columns, later: set[str], runtime: Runtime) -> None:
    frame, models = table.frame, (config, *config.by_model.values())
    for name in sorted({name for own in models for name in (*own.data.worker, *own.data.firm)} & columns.derive.keys()):
        doubt_identifier(frame.parts[name], runtime)
    for name in sorted(columns.numbers):
        require_numbers(frame[name] if frame.dtype(name) == pl.String else frame.parts[name][0], table.locate)
        if name in table.value_labels and frame.dtype(name).is_numeric():
            doubt_labelled_numbers(frame.distinct(name), table.value_labels[name], runtime)
    for name in sorted(columns.labels.intersection(later) - columns.identifiers):
        if frame.dtype(name) in _TEXT:
            doubt_spellings(values := frame.distinct(name), runtime)
            doubt_lone_point(values, runtime)
        elif frame.dtype(name) == pl.Float64:
            doubt_precisions(frame.distinct(name), runtime)


def _memory_for_reading(frame: Frame, codes: dict[tuple[str, ...], StoredCodes]) -> tuple[int, int]:
    """Returns `Origin.working` and `stored`. Text has an index beside its letters, and is numbered by a hash table."""
    texts = {name for name in frame.columns if frame.dtype(name) == pl.String}
    hashed = [own.count for names, own in codes.items() if texts.intersection(names)]
    stored = frame.size + frame.height * (1 + 8 * len(codes) + 16 * len(texts))
    return _BYTES_FOR_A_HASHED_VALUE * max(hashed, default=0), stored


def load_panels(config: Config, in_memory: Any, runtime: Runtime) -> Panels:
    """Reads and prepares the data once, and returns each model's view of them."""
    columns = Columns.of(config)
    for key, name in columns.from_outcome.items():
        runtime.warn(
            f"{key} uses '{name}', which is the outcome or has a source in common with it. The correction takes such a "
            "column to be independent of the outcome's errors. If it is not, the corrected moments are still biased."
        )
    later = {name: Columns.of(own).later if config.models else columns.later for name, own in config.by_model.items()}
    if in_memory is not None or runtime.checkpoints is None:
        return _load(config, columns, later, in_memory, runtime)
    before = file_digests(config.data)

    def load() -> Panels:
        panels = _load(config, columns, later, None, runtime)
        files = next(iter(panels.of_model.values())).origin.fingerprint["files"]
        if [file["sha256"] for file in files] != [file["sha256"] for file in before]:
            raise DataError("The data changed while they were being read.", "Run again once they are written.")
        return panels

    models = [config, *config.by_model.values()]
    roles = [(own.data, own.controls.label_columns, own.controls.number_columns, own.cluster_columns) for own in models]
    uses = list(columns.source), columns.later, later, columns.labels, columns.numbers, columns.confidential
    formulas = [(declared, formula.key) for declared, formula in columns.by_row.items()]
    conditions = {name: model.where for name, model in config.models.items()}, bool(config.relations or config.gaps)
    return runtime.kept("read", (before, roles, uses, formulas, conditions, config.disclosure.round_counts), load)


def load_panel(config: Config, in_memory: Any, runtime: Runtime) -> Panel:
    """Returns the first model's."""
    return load_panels(config, in_memory, runtime).of_model[config.model_names[0]]


def _keep_model_rows(panel: Panel, table: Table, formula: Formula, config: Config, runtime: Runtime) -> Panel:
    """Like `drop_workers_where`, a model's condition sees only the rows that are left."""
    _doubt_aggregates(formula, config, runtime)
    if panel.steps[-1].rows == panel.frame.height:
        kept = _rows_meeting(formula, table, config, runtime)
    else:
        kept = panel.whole(panel.usable).copy()
        kept[kept] = _rows_meeting(formula, table.part(np.flatnonzero(kept), formula.columns), config, runtime)
    before, panel = panel.steps[-1].rows, panel.keeping("model", panel.frame.kept(kept))
    if panel.steps[-1].rows == before:
        runtime.warn(f"{formula.key} keeps every row. Check the condition against the data's values and units.")
    if panel.steps[-1].rows == 0:
        raise DataError(f"No row meets {formula.key}.", "Check the condition against the data's values and units.")
    return panel


def _keep_complete_rows(panel: Panel, frame: Frame, config: Config, runtime: Runtime) -> Panel:
    data, panel = config.data, _drop_missing(panel, frame, config, runtime)
    _check_weights(panel, data.weight)
    if (
        data.period
        and not data.main_job
        and (repeats := count_repeats(_slots(panel, frame[data.period]), panel.whole(panel.usable)))
    ):
        runtime.warn(
            f"Worker-periods with more than one row: {config.disclosure.rounded(repeats):,}. "
            "All are kept; data.main_job would keep one of each."
        )
    return panel


def _load(config: Config, columns: Columns, later: dict[str, list[str]], in_memory: Any, runtime: Runtime) -> Panels:
    """`later` has the columns that each model's later stages use."""
    data = config.data
    table = read_table(columns, data, in_memory, runtime)
    for name, formula in columns.derive.items():
        table = by_part.add_to(formula, table, name, runtime.warn)
    _doubt_columns(table, config, columns, {*columns.later}.union(*later.values()), runtime)
    frame, value_labels = table.frame, dict(table.value_labels)
    for name in sorted(columns.labels.intersection(table.periods)):
        value_labels[name] = period_labels(table.periods[name], frame.distinct(name)) | value_labels.get(name, {})
    models = [config, *config.by_model.values()]
    identifiers = [names for own in models for names in (own.data.worker, own.data.firm, own.cluster_columns) if names]
    codes = {names: _identify(frame, names, runtime) for names in dict.fromkeys(identifiers)}
    origin = Origin(table.fingerprint, value_labels, columns.confidential, *_memory_for_reading(frame, codes))
    every_row = frame.store.keep(Computed(lambda rows: np.ones(rows, np.bool_), frame.lengths))

    def as_read(own: Config, names: Sequence[str]) -> Panel:
        links = codes[own.data.worker], codes[own.data.firm], codes.get(own.cluster_columns)
        weight, some = frame.parts[data.weight] if data.weight else None, frame.only(names)
        return Panel(some, *links, frame.parts[own.data.outcome], weight, every_row, (), origin)

    stages = [as_read(config, columns.later).keeping("read", every_row)]
    if columns.where:
        stages.append(_apply_where(stages[-1], _rows_meeting(columns.where, table, config, runtime), runtime))
    if data.main_job:
        stages.append(_keep_main_jobs(stages[-1], frame, config, columns, runtime))
    if columns.drop_workers_where:
        stages.append(_drop_workers(stages[-1], table, columns.drop_workers_where, config, runtime))
    prepared, found = _add_row_formulas(stages[-1], table, config, columns, runtime), {}
    for name, own in config.by_model.items():
        panel = as_read(own, later[name]) if config.models else prepared
        if (own.data.worker, own.data.firm, own.data.outcome) == (data.worker, data.firm, data.outcome):
            panel = replace(panel, usable=prepared.usable, steps=prepared.steps)
        for stage in stages[len(panel.steps) :]:  # The same steps, with the model's own identifiers and outcome.
            panel = panel.keeping(stage.steps[-1].step, stage.usable)
        with runtime.in_model(config.label_of(name)):
            if name in columns.model_where:
                panel = _keep_model_rows(panel, table, columns.model_where[name], config, runtime)
            found[name] = _keep_complete_rows(panel, frame, own, runtime)
    return Panels(found, prepared if config.models and (config.relations or config.gaps) else None)
