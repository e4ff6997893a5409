"""Reading the columns that the config uses from a polars, pandas or Arrow table."""

import hashlib
from typing import Any, NamedTuple

import polars as pl

from akmboot.columns.frame import Frame
from akmboot.columns.table import Table
from akmboot.errors import DataError
from akmboot.read.formats.columnar import from_arrow, period_of, plain
from akmboot.read.tidy import tidied
from akmboot.read.wanted import Columns, folded, renamed
from akmboot.runtime.memory import Memory
from akmboot.spec.files import FileOptions


def _from_pandas(columns: Columns, table: Any, options: FileOptions) -> pl.DataFrame:
    """Returns the columns that the config uses. The named levels of the index count as columns."""
    import pyarrow as pa  # Slow to import, and most runs do without it.

    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    places = columns.find(renamed(list(map(str, [*table.columns, *levels])), options.rename), "the table")
    width, arrays = len(table.columns), []
    for name, at in places.items():
        values = table.iloc[:, at] if at < width else table.index.get_level_values(levels[at - width])
        try:
            arrays.append(pa.array(values, from_pandas=True))
        except (TypeError, ValueError):
            raise DataError(
                f"Column '{name}' of the pandas table mixes types.",
                "Give it one type. If only some of its values have labels, use read_stata(convert_categoricals=False).",
            ) from None
    return from_arrow(pa.table(arrays, names=list(places)))


class WithLabels(NamedTuple):
    """Holds rows in memory with the value labels of the file that they came from."""

    frame: pl.DataFrame
    value_labels: dict[str, dict[Any, str]]


def from_memory(columns: Columns, table: Any, options: FileOptions, memory: Memory) -> Table:
    table, value_labels = table if isinstance(table, WithLabels) else (table, {})
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        places = columns.find(names := renamed(table.collect_schema().names(), options.rename), "the table")
        frame = table.lazy().select(pl.nth(place).alias(name) for name, place in places.items()).collect()
    elif hasattr(table, "iloc") and hasattr(table, "columns"):
        frame, names = _from_pandas(columns, table, options), renamed(list(map(str, table.columns)), options.rename)
    elif hasattr(table, "column_names"):
        places = columns.find(names := renamed(table.column_names, options.rename), "the table")
        frame = from_arrow(table.select(list(places.values())).rename_columns(list(places)))
    else:
        raise DataError(f"data is a {type(table).__name__}.", "Pass a polars, pandas or Arrow table.")
    periods = {column.name: period for column in frame if (period := period_of(column.dtype))}
    frame = pl.DataFrame([plain(column) for column in frame])
    hashes = frame.with_columns(pl.col(pl.Categorical).cast(pl.String)).hash_rows().to_numpy()
    fingerprint = {"table": {"sha256_of_row_hashes": hashlib.sha256(hashes.tobytes()).hexdigest()}}
    given = Table(
        Frame.of(frame, memory.store),
        lambda row: f"row {row + 1:,} of the table",
        fingerprint,
        dict(value_labels),
        periods=periods,
        header=frozenset(map(folded, names)),
    )
    return tidied(given, (), columns, options)
