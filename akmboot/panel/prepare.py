"""The stage's entry point: read, derive, filter, and set aside rows with missing values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from akmboot.config.schema import Config
from akmboot.errors import DataError
from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import Flags, Floats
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
from akmboot.panel.encode import Codes, cleaned, combine, encode, numbers
from akmboot.panel.formulas.formula import Formula
from akmboot.panel.jobs import count_repeats, main_jobs
from akmboot.panel.lookups import look_up_with
from akmboot.panel.notation import require_numbers
from akmboot.panel.periods import period_labels
from akmboot.panel.read import file_digests, read_table
from akmboot.panel.table import Table

_TEXT = (pl.String, pl.Categorical)


@dataclass(frozen=True)
class Origin:
    """What results and messages need to know of the input."""

    fingerprint: dict[str, Any]
    value_labels: dict[str, dict[Any, str]]
    confidential: frozenset[str]
    """The columns whose values no message may show."""
    size: int
    """The bytes of the columns that were read and derived."""


@dataclass(frozen=True)
class Panel:
    """Every row that was read. Later stages use those marked `usable`."""

    frame: pl.DataFrame
    """The columns that later stages use."""
    worker: Codes
    firm: Codes
    cluster: Codes | None
    """Set where the cluster is given by columns."""
    outcome: Floats
    weight: Floats | None
    usable: Flags
    steps: tuple[Census, ...]
    origin: Origin

    def keeping(self, step: str, usable: Flags) -> "Panel":
        """The panel after one more step of the sample table."""
        census = take_census(step, self.worker, self.firm, self.outcome, usable)
        return replace(self, usable=usable, steps=(*self.steps, census))


def _rows_meeting(condition: Formula, table: Table, config: Config, runtime: Runtime) -> Flags:
    verdict = condition.judge(table, runtime.warn)
    doubt_unknown(condition.key, config.disclosure, verdict.only_in_stata, runtime)
    return verdict.holds


def _apply_where(panel: Panel, condition: Flags, runtime: Runtime) -> Panel:
    if condition.all():
        runtime.warn("data.where keeps every row. Check the condition against the data's values and units.")
    panel = panel.keeping("where", condition)
    if panel.steps[-1].rows == 0:
        raise DataError("No row meets data.where.", "Check the condition against the data's values and units.")
    return panel


def _slots(panel: Panel, period: pl.Series) -> Codes:
    """A code for each worker and period."""
    return combine(Codes(panel.worker.codes.copy(), panel.worker.count), encode([period]))


def _keep_main_jobs(panel: Panel, frame: pl.DataFrame, config: Config, columns: Columns, runtime: Runtime) -> Panel:
    data, controls = config.data, config.controls
    assert data.period and data.main_job
    slot, drop = _slots(panel, frame[data.period]), columns.drop_workers_where
    # The groupings' columns come last, so that adding a grouping changes no other result.
    deciding = [data.outcome, *filter(None, [data.weight]), *controls.number_columns, *controls.label_columns]
    deciding += [*config.cluster_columns, *(drop.columns if drop else ()), *panel.frame.columns]
    deciding += (name for formula in columns.by_row.values() for name in formula.columns)
    others = [frame[name] for name in dict.fromkeys(deciding)]
    keep = main_jobs(slot, numbers(frame[data.main_job]), panel.firm, others, panel.usable)
    anonymous = panel.usable & (panel.worker.codes < 0)  # They are counted as missing later.
    if not (keep | anonymous).any():
        raise DataError("No row has a period, so data.main_job keeps none.", f"Check the column '{data.period}'.")
    if undated := np.count_nonzero(panel.usable & ~anonymous & (slot.codes < 0)):
        runtime.warn(f"Rows dropped by data.main_job for a missing period: {config.disclosure.rounded(undated):,}.")
    return panel.keeping("main_job", keep | anonymous)


def _doubt_aggregates(formula: Formula, config: Config, runtime: Runtime) -> None:
    for call in formula.overall_aggregates:
        runtime.warn(
            f"In {formula.key}, {call} is over all workers together. For each worker's own, add "
            f"over (partition by {', '.join(config.data.worker)}); to keep it as it is, add over ()."
        )


def _drop_workers(panel: Panel, table: Table, formula: Formula, config: Config, runtime: Runtime) -> Panel:
    """The condition sees only the rows that are left, so a window function compares main jobs."""
    _doubt_aggregates(formula, config, runtime)
    rows = np.flatnonzero(panel.usable)
    meeting = rows[_rows_meeting(formula, table.part(rows, formula.columns), config, runtime)]
    dropped = np.zeros(panel.worker.count + 1, np.bool_)
    dropped[panel.worker.codes[meeting]] = True
    dropped[-1] = False  # Rows with no worker are nobody's history.
    if not dropped.any():
        runtime.warn(
            "data.drop_workers_where drops no worker. Check the condition against the data's values and units."
        )
    panel = panel.keeping("drop_workers_where", panel.usable & ~dropped[panel.worker.codes])
    if panel.steps[-1].rows == 0:
        raise DataError("data.drop_workers_where drops every worker.", "Check the condition against the data's units.")
    return panel


def _add_row_formulas(panel: Panel, table: Table, config: Config, columns: Columns, runtime: Runtime) -> Panel:
    """Adds a column for each `where` and `at` of the relations. Like `drop_workers_where`, they see the rows left.

    A condition is null where a missing value leaves it unknown and Stata would count the row in.
    """
    if not columns.by_row:
        return panel
    rows, found = np.flatnonzero(panel.usable), []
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
            if declared.replaces in columns.identifiers and table.frame[name].dtype == pl.Float32:
                doubt_identifier([table.frame[name]], runtime)
        # The rows that are not usable get a neighbour's value, which nothing reads.
        found.append(values.gather(np.maximum(np.cumsum(panel.usable) - 1, 0)).alias(declared.column))
    return replace(panel, frame=pl.DataFrame([*panel.frame, *found]))


def _drop_missing(panel: Panel, frame: pl.DataFrame, config: Config, runtime: Runtime) -> Panel:
    data, controls = config.data, config.controls
    numeric = (data.outcome, *filter(None, [data.weight]), *controls.number_columns)
    usable, counts = panel.usable, []
    for name in dict.fromkeys((*data.worker, *data.firm, *numeric, *controls.label_columns, *config.cluster_columns)):
        column = frame[name]
        if name in numeric and not column.dtype.is_numeric():
            column = pl.Series(numbers(column))
        if not (column := cleaned(column)).has_nulls():
            continue
        present = column.is_not_null().to_numpy()
        if missing := np.count_nonzero(panel.usable & ~present):
            usable = usable & present
            counts.append(f"{name}: {config.disclosure.rounded(missing):,}")
    if not counts:
        return replace(panel, steps=(*panel.steps, replace(panel.steps[-1], step="missing")))
    before, panel = panel.steps[-1].rows, panel.keeping("missing", usable)
    if panel.steps[-1].rows == 0:
        raise DataError(
            f"Every row has a missing or infinite value ({', '.join(counts)}).",
            "Check these columns, and any logarithm of a value that is zero or negative.",
        )
    dropped = config.disclosure.rounded(before - panel.steps[-1].rows)
    runtime.warn(f"Rows dropped for a missing or infinite value: {dropped:,} ({', '.join(counts)}).")
    return panel


def _check_weights(panel: Panel, name: str | None) -> None:
    if panel.weight is not None and (bad := np.count_nonzero(panel.usable & (panel.weight <= 0))):
        raise DataError(
            f"The weight '{name}' is zero or negative in {bad:,} rows.", f"Leave them out with data.where: {name} > 0."
        )


def _identify(frame: pl.DataFrame, identifiers: list[tuple[str, ...]], runtime: Runtime) -> list[Codes]:
    columns = [[frame[name] for name in names] for names in identifiers]
    found = list(Runtime.silent(runtime.threads).blocks(lambda index: encode(columns[index]), len(columns)))
    for own, codes in zip(columns, found, strict=True):
        for column in (column for column in own if column.dtype in _TEXT):
            doubt_spellings(column, codes, runtime)
    return found


def load_panel(config: Config, in_memory: Any, runtime: Runtime) -> Panel:
    columns = Columns.of(config)
    for key, name in columns.from_outcome.items():
        runtime.warn(
            f"{key} uses '{name}', which is the outcome or has a source in common with it. The correction takes such a "
            "column to be independent of the outcome's errors. If it is not, the corrected moments are still biased."
        )
    if in_memory is not None or runtime.checkpoints is None:
        return _load(config, columns, in_memory, runtime)
    before = file_digests(config.data)

    def load() -> Panel:
        panel = _load(config, columns, None, runtime)
        if [file["sha256"] for file in panel.origin.fingerprint["files"]] != [file["sha256"] for file in before]:
            raise DataError("The data changed while they were being read.", "Run again once they are written.")
        return panel

    roles = config.controls.label_columns, config.controls.number_columns, config.cluster_columns
    uses = list(columns.source), columns.later, columns.labels, columns.numbers, columns.confidential
    formulas = [(declared, formula.key) for declared, formula in columns.by_row.items()]
    return runtime.kept("read", (before, config.data, roles, uses, formulas, config.disclosure.round_counts), load)


def _load(config: Config, columns: Columns, in_memory: Any, runtime: Runtime) -> Panel:
    data = config.data
    table = read_table(columns, data, in_memory, runtime)
    for name, formula in columns.derive.items():
        table = formula.add_to(table, name, runtime.warn)
    frame = table.frame
    for name in sorted({*data.worker, *data.firm}.intersection(columns.derive)):
        doubt_identifier([frame[name]], runtime)
    for name in sorted(columns.numbers):
        require_numbers(frame[name], table.locate)
        if name in table.value_labels and frame[name].dtype.is_numeric():
            doubt_labelled_numbers(frame[name], table.value_labels[name], runtime)

    for name in sorted(columns.labels.intersection(columns.later) - columns.identifiers):
        if frame[name].dtype in _TEXT:
            _identify(frame, [(name,)], runtime)
            doubt_lone_point(frame[name], runtime)
        elif frame[name].dtype == pl.Float64:
            doubt_precisions(frame[name], runtime)
    worker, firm, *cluster = _identify(
        frame, [data.worker, data.firm, *filter(None, [config.cluster_columns])], runtime
    )
    value_labels = dict(table.value_labels)
    for name in sorted(columns.labels.intersection(table.periods)):
        value_labels[name] = period_labels(table.periods[name], frame[name]) | value_labels.get(name, {})
    panel = Panel(
        frame=pl.DataFrame([frame[name].rechunk() for name in columns.later]),
        worker=worker,
        firm=firm,
        cluster=cluster[0] if cluster else None,
        outcome=numbers(frame[data.outcome]),
        weight=numbers(frame[data.weight]) if data.weight else None,
        usable=np.ones(frame.height, np.bool_),
        steps=(),
        origin=Origin(table.fingerprint, value_labels, columns.confidential, int(frame.estimated_size())),
    )
    panel = panel.keeping("read", panel.usable)
    if columns.where:
        panel = _apply_where(panel, _rows_meeting(columns.where, table, config, runtime), runtime)
    if data.main_job:
        panel = _keep_main_jobs(panel, frame, config, columns, runtime)
    if columns.drop_workers_where:
        panel = _drop_workers(panel, table, columns.drop_workers_where, config, runtime)
    panel = _drop_missing(_add_row_formulas(panel, table, config, columns, runtime), frame, config, runtime)
    _check_weights(panel, data.weight)
    if (
        data.period
        and not data.main_job
        and (repeats := count_repeats(_slots(panel, frame[data.period]), panel.usable))
    ):
        runtime.warn(
            f"Worker-periods with more than one row: {config.disclosure.rounded(repeats):,}. "
            "All are kept; data.main_job would keep one of each."
        )
    return panel
