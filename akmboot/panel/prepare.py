"""The stage's entry point: read, derive, filter, and set aside rows with missing values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from akmboot.config.schema import Config
from akmboot.errors import ConfigError, DataError
from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import Flags, Floats
from akmboot.panel.census import Census, take_census
from akmboot.panel.columns import Columns
from akmboot.panel.encode import Codes, cleaned, encode, numbers
from akmboot.panel.read import read_table


@dataclass(frozen=True)
class Panel:
    """Every row that was read. Later stages use those marked `usable`."""

    frame: pl.DataFrame
    """The columns of the controls and the groupings."""
    worker: Codes
    firm: Codes
    cluster: Codes | None
    """Set where the cluster is given by columns."""
    outcome: Floats
    weight: Floats | None
    usable: Flags
    steps: tuple[Census, ...]
    fingerprint: dict[str, Any]

    def keeping(self, step: str, usable: Flags) -> "Panel":
        """The panel after one more step of the sample table."""
        census = take_census(step, self.worker, self.firm, self.outcome, usable)
        return replace(self, usable=usable, steps=(*self.steps, census))


def _apply_where(panel: Panel, condition: pl.Series) -> Panel:
    if condition.dtype != pl.Boolean:
        raise ConfigError("data.where does not give true or false.", "Write a condition, such as age >= 20.")
    panel = panel.keeping("where", condition.fill_null(False).to_numpy(writable=True))
    if panel.steps[-1].rows == 0:
        raise DataError("No row meets data.where.", "Check the condition against the data's values and units.")
    return panel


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
            counts.append(f"{name}: {missing:,}")
    if not counts:
        return replace(panel, steps=(*panel.steps, replace(panel.steps[-1], step="missing")))
    before, panel = panel.steps[-1].rows, panel.keeping("missing", usable)
    if panel.steps[-1].rows == 0:
        raise DataError(
            f"Every row has a missing or infinite value ({', '.join(counts)}).",
            "Check these columns, and any logarithm of a value that is zero or negative.",
        )
    runtime.warn(
        f"Rows dropped for a missing or infinite value: {before - panel.steps[-1].rows:,} ({', '.join(counts)})."
    )
    return panel


def load_panel(config: Config, in_memory: Any, runtime: Runtime) -> Panel:
    data, columns = config.data, Columns.of(config)
    table = read_table(columns, data, in_memory)
    frame = table.frame
    for name, formula in columns.derive.items():
        frame = frame.with_columns(formula.evaluate(frame).alias(name))

    later = {*config.controls.label_columns, *config.controls.number_columns}.union(*config.groups.values())
    panel = Panel(
        frame=pl.DataFrame([frame[name].rechunk() for name in sorted(later)]),
        worker=encode([frame[name] for name in data.worker]),
        firm=encode([frame[name] for name in data.firm]),
        cluster=encode([frame[name] for name in config.cluster_columns]) if config.cluster_columns else None,
        outcome=numbers(frame[data.outcome]),
        weight=numbers(frame[data.weight]) if data.weight else None,
        usable=np.ones(frame.height, np.bool_),
        steps=(),
        fingerprint={**table.fingerprint, "rows": frame.height},
    )
    panel = panel.keeping("read", panel.usable)
    if columns.where:
        panel = _apply_where(panel, columns.where.evaluate(frame))
    panel = _drop_missing(panel, frame, config, runtime)
    if panel.weight is not None and (bad := np.count_nonzero(panel.usable & (panel.weight <= 0))):
        raise DataError(
            f"The weight '{data.weight}' is zero or negative in {bad:,} rows.",
            f"Leave them out with data.where: {data.weight} > 0.",
        )
    return panel
