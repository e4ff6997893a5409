"""Columns of any type as dense integer codes, and as floats."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import count_up, renumber


@dataclass(frozen=True)
class Codes:
    """For each row a number below `count`, in the sorted order of the values; −1 where a value is missing."""

    codes: Ints
    count: int

    def examples(self) -> Ints:
        """A row that has each code."""
        rows = np.zeros(self.count + 1, np.int32)
        rows[self.codes] = count_up(len(self.codes))
        return rows[:-1]


def cleaned(column: pl.Series) -> pl.Series:
    """The column with every kind of missing value as null."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise DataError(f"The column '{column.name}' has type {column.dtype}.", "Use numbers, text or dates.")
    if column.dtype.is_float() and not (finite := column.is_finite()).all():
        return pl.select(pl.when(finite).then(column)).to_series()
    return column


def is_present(column: pl.Series) -> Flags:
    return cleaned(column).is_not_null().to_numpy()


def unread_rows(column: pl.Series) -> pl.Series:
    """The rows, counted from 1, that hold something other than a number."""
    return (column.cast(pl.Float64, strict=False).is_null() & column.is_not_null()).arg_true() + 1


def numbers(column: pl.Series) -> Floats:
    """The column as float64, with NaN where it is missing."""
    if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.String, pl.Null)):
        raise DataError(f"The column '{column.name}' has type {column.dtype}.", "It must hold numbers.")
    values = column.cast(pl.Float64, strict=False)
    if values.null_count() > column.null_count():
        unread = unread_rows(column)
        raise DataError(
            f"The column '{column.name}' is not a number in {len(unread):,} rows, first in data row {unread[0]:,}.",
            "Write numbers with a decimal point and no thousands separator, and leave missing values empty.",
        )
    return values.to_numpy()


def _sorted_levels(levels: pl.Series) -> pl.Series:
    """As numbers if all are numbers, otherwise by code point."""
    if levels.dtype == pl.String:
        for kind in (pl.Int64, pl.Float64):
            if levels.head(1).cast(kind, strict=False).has_nulls():
                continue
            if not (values := cleaned(levels.cast(kind, strict=False))).has_nulls():
                return pl.DataFrame({"value": values, "text": levels}).sort("value", "text")["text"]
    return levels.sort()


def _encode_column(column: pl.Series) -> Codes:
    column = cleaned(column)
    if column.null_count() == len(column):
        return Codes(np.full(len(column), -1, np.int32), 0)
    if isinstance(column.dtype, pl.Categorical | pl.Enum):
        column = column.cast(pl.String)
    elif column.dtype in (pl.Boolean, pl.Int8, pl.Int16, pl.UInt8, pl.UInt16, pl.Date):
        column = column.cast(pl.Int32)
    if column.dtype.is_integer():
        low, high = int(column.min()), int(column.max())  # type: ignore[arg-type]
        if high - low < min(4 * len(column) + 1000, 2**31 - 1):
            shifted = (column - pl.Series([low], dtype=column.dtype)).cast(pl.Int32).fill_null(-1)
            return Codes(*renumber(_read_only(shifted), high - low + 1))
    levels = _sorted_levels(column.unique().drop_nulls())
    codes = column.replace_strict(levels, pl.Series(count_up(len(levels))), default=-1, return_dtype=pl.Int32)
    return Codes(codes.to_numpy(writable=True), len(levels))


def _read_only(column: pl.Series) -> Ints:
    """Polars hands out some arrays writable and some not, and numba would compile a kernel for each."""
    values = column.to_numpy()
    values.flags.writeable = False
    return values


def combine(first: Codes, second: Codes) -> Codes:
    """A code for each pair of codes that occurs."""
    key = first.codes.astype(np.int64) * second.count + second.codes
    missing = (first.codes < 0) | (second.codes < 0)
    return _encode_column(pl.Series(key).scatter(np.flatnonzero(missing), None))


def encode(columns: Sequence[pl.Series], *, missing_last: bool = False) -> Codes:
    """A code for each combination of the columns' values. With `missing_last`, a missing value is one more value."""
    result = None
    for column in columns:
        part = _encode_column(column)
        if missing_last and part.codes.min() < 0:
            part = Codes(np.where(part.codes < 0, np.int32(part.count), part.codes), part.count + 1)
        result = part if result is None else combine(result, part)
    assert result is not None
    return result
