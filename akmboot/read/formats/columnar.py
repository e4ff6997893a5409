"""Parquet and Arrow (Feather) files, and Arrow's types in general."""

import json
import os
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any, ClassVar, cast

import polars as pl

from akmboot.columns import frame as frames
from akmboot.columns.periods import PER_YEAR, Period, period_number
from akmboot.errors import DataError
from akmboot.read.formats.source import Source

_PANDAS_PERIODS: dict[str, Period] = {"Y-DEC": "y", "A-DEC": "y", "Q-DEC": "q", "M": "m"}
_ARROW_FILE_MARKS = (b"ARROW1", b"FEA1")

# Otherwise polars refuses a whole file if one column has a zone such as +05:30. `_local_time` applies those.
os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")


def _frequency(kind: pl.DataType) -> str | None:
    """Returns the frequency of pandas' periods, or None for any other type."""
    if isinstance(kind, pl.BaseExtension) and kind.ext_name() == "pandas.period":
        return str(json.loads(kind.ext_metadata() or "{}").get("freq"))
    return None


def period_of(kind: pl.DataType) -> Period | None:
    return _PANDAS_PERIODS.get(_frequency(kind) or "")


def _local_time(times: pl.Series, zone: str) -> pl.Series:
    """Returns times with a zone as the local clock shows them, so that each falls on its local day."""
    offset = re.fullmatch(r"([-+])(\d\d):?(\d\d)", zone)
    if offset is None:
        return times.dt.replace_time_zone(None)
    ahead = timedelta(hours=int(offset[1] + offset[2]), minutes=int(offset[1] + offset[3]))
    return times.to_physical().cast(pl.Datetime(cast(pl.Datetime, times.dtype).time_unit)) + ahead


def plain(column: pl.Series) -> pl.Series:
    """Returns times without a zone, and an extension type, such as R's labelled numbers, as the values it stores."""
    if isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone:
        return _local_time(column, column.dtype.time_zone)
    if not isinstance(column.dtype, pl.BaseExtension):
        return column
    stored, frequency = column.ext.storage(), _frequency(column.dtype)
    if period := period_of(column.dtype):  # pandas counts from the first of 1970.
        numbers: pl.Series = period_number(period, 1970 + stored // PER_YEAR[period], stored % PER_YEAR[period] + 1)
        return numbers
    if frequency not in (None, "D"):
        raise DataError(
            f"The column '{column.name}' holds pandas periods of frequency {frequency}.",
            "Use calendar years, quarters, months or days, or convert it with .dt.to_timestamp().",
        )
    return stored.cast(pl.Date) if frequency else stored


def _is_ordered(kind: Any) -> bool:
    return bool(getattr(kind, "ordered", False))


def from_arrow(table: Any) -> pl.DataFrame:
    """Returns an Arrow table as a frame, in which ordered categories of text keep their order as an Enum."""
    frame = pl.DataFrame(table)
    for name, column in zip(frame.columns, table.columns, strict=True):
        if _is_ordered(column.type) and frame[name].dtype == pl.Categorical:
            levels = (column.combine_chunks() if hasattr(column, "chunks") else column).dictionary.to_pylist()
            frame = frame.with_columns(frame[name].cast(pl.String).cast(pl.Enum(levels)))
    return frame


class _Columnar(Source):
    """Polars reads the columns, apart from those that only pyarrow reads right."""

    kind: ClassVar[str]

    @abstractmethod
    def _scan(self) -> pl.LazyFrame: ...

    @abstractmethod
    def _delicate(self, names: list[str]) -> Any:
        """Returns an Arrow table of those among these columns that polars would alter."""

    def _open(self, wanted: Sequence[str]) -> None:
        with self._whole(self.kind):
            self._schema = self._scan().collect_schema()
            self.names = self._schema.names()
            self.rows = self._scan().select(pl.len()).collect().item()

    def read(self, places: list[int], limit: int | None = None) -> Iterator[pl.DataFrame]:
        names = [self.names[place] for place in places]
        with self._whole(self.kind):
            doubtful = [name for name in names if self._schema[name] in (pl.Categorical, pl.Datetime("ns"))]
            found = from_arrow(self._delicate(doubtful))[:limit].to_dict() if doubtful else {}
            others = [place for place in places if self.names[place] not in found]
            batches = self._scan().select(pl.nth(others or places)).slice(0, limit)
            first = 0
            for batch in batches.collect_batches(chunk_size=frames.PART_ROWS) if self.rows else [batches.collect()]:
                piece = batch.to_dict() | {name: whole.slice(first, batch.height) for name, whole in found.items()}
                yield pl.DataFrame([plain(piece[name]) for name in names])
                first += batch.height
            if first != min(self.rows, limit or self.rows):
                raise ValueError("Rows are missing.")

    def period(self, place: int) -> Period | None:
        return period_of(self._schema[self.names[place]])


class Parquet(_Columnar):
    kind = "Parquet"

    def _scan(self) -> pl.LazyFrame:
        return pl.scan_parquet(self.path, glob=False, hive_partitioning=False)

    def _delicate(self, names: list[str]) -> Any:
        from pyarrow import parquet, timestamp  # Slow to import, and most files do without it.

        # Spark's INT96 times reach the year 9999, which nanoseconds cannot hold.
        with parquet.ParquetFile(self.path, coerce_int96_timestamp_unit="us") as file:
            types = {name: file.schema_arrow.field(name).type for name in names}
            return file.read([name for name, kind in types.items() if _is_ordered(kind) or kind == timestamp("us")])


class Arrow(_Columnar):
    """Arrow's file format, which is Feather version 2, or its stream format, which can only be read whole."""

    kind = "Arrow (Feather version 2)"

    @cached_property
    def _stream(self) -> Any:
        """The Arrow table of a file in the stream format, and otherwise None."""
        with self.path.open("rb") as file:
            if file.read(6).startswith(_ARROW_FILE_MARKS):
                return None
            from pyarrow import ipc

            file.seek(0)
            return ipc.open_stream(file).read_all()

    def _scan(self) -> pl.LazyFrame:
        if self._stream is not None:
            return pl.LazyFrame(self._stream)
        return pl.scan_ipc(self.path, glob=False, hive_partitioning=False)

    def _delicate(self, names: list[str]) -> Any:
        from pyarrow import feather

        return feather.read_table(self.path, columns=names) if self._stream is None else self._stream.select(names)
