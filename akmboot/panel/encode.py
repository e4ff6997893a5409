"""Columns of any type as dense integer codes, and as floats."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from akmboot.errors import DataError
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.segments import count_up, renumber

_SLICE = 1 << 18


@dataclass(frozen=True)
class Codes:
    """For each row a number below `count`, in the sorted order of the values; −1 where a value is missing."""

    codes: Ints
    count: int

    def examples(self) -> Ints:
        """A row that has each code."""
        rows = np.zeros(self.count + 1, np.int32)
        _last_rows(self.codes, rows)
        return rows[:-1]


def _to_array(column: pl.Series, dtype: DTypeLike, convert: Callable[[pl.Series], pl.Series]) -> NDArray[Any]:
    """A slice at a time, because polars is slow to hand the memory of large temporaries back."""
    out = np.empty(len(column), dtype)
    for first in range(0, len(column), _SLICE):
        out[first : first + _SLICE] = convert(column.slice(first, _SLICE)).to_numpy()
    return out


def cleaned(column: pl.Series) -> pl.Series:
    """The column with every kind of missing value as null."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise DataError(f"The column '{column.name}' has type {column.dtype}.", "Use numbers, text or dates.")
    if column.dtype.is_float() and not (finite := column.is_finite()).all():
        return pl.select(pl.when(finite).then(column)).to_series()
    return column


def unread_rows(column: pl.Series) -> pl.Series:
    """The rows, counted from 1, that hold something other than a number."""
    return (column.cast(pl.Float64, strict=False).is_null() & column.is_not_null()).arg_true() + 1


def numbers(column: pl.Series) -> Floats:
    """The column as float64, with NaN where it is missing."""
    if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.String, pl.Null)):
        raise DataError(f"The column '{column.name}' has type {column.dtype}.", "It must hold numbers.")
    if column.dtype == pl.String and len(unread := unread_rows(column)):
        raise DataError(
            f"The column '{column.name}' is not a number in {len(unread):,} rows, first in data row {unread[0]:,}.",
            "Write numbers with a decimal point and no thousands separator, and leave missing values empty.",
        )
    return _to_array(column, np.float64, lambda part: part.cast(pl.Float64))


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
    elif column.dtype in (pl.Boolean, pl.Date):
        column = column.cast(pl.Int8 if column.dtype == pl.Boolean else pl.Int32)
    if column.dtype.is_integer():
        low, high = int(column.min()), int(column.max())  # type: ignore[arg-type]
        if _is_compact(high - low, len(column)):
            origin = pl.Series([low], dtype=pl.Int32 if max(-low, high) < 2**30 else column.dtype)
            shifted = _to_array(column, np.int32, lambda part: (part.cast(origin.dtype) - origin).fill_null(-1))
            return Codes(*renumber(shifted, high - low + 1, in_place=True))
    levels = _sorted_levels(column.unique().drop_nulls())
    codes = column.replace_strict(levels, pl.Series(count_up(len(levels))), default=-1, return_dtype=pl.Int32)
    return Codes(codes.to_numpy(writable=True), len(levels))


def _is_compact(span: int, n_rows: int) -> bool:
    """Whether a table with an entry for each possible value is cheaper than hashing."""
    return span < min(4 * n_rows + 1000, 2**31 - 1)


def _combine(first: Codes, second: Codes) -> Codes:
    """A code for each pair of codes that occurs. Overwrites `first`."""
    span, missing = first.count * second.count, np.flatnonzero((first.codes < 0) | (second.codes < 0))
    compact = _is_compact(span, len(first.codes))
    key = first.codes if compact else first.codes.astype(np.int64)
    key *= second.count
    key += second.codes
    if not compact:
        return _encode_column(pl.Series(key).scatter(missing, None))
    key[missing] = -1
    return Codes(*renumber(first.codes, span, in_place=True))


def encode(columns: Sequence[pl.Series], *, missing_last: bool = False) -> Codes:
    """A code for each combination of the columns' values. With `missing_last`, a missing value is one more value."""
    result = None
    for column in columns:
        part = _encode_column(column)
        if missing_last and part.codes.min() < 0:
            part = Codes(np.where(part.codes < 0, np.int32(part.count), part.codes), part.count + 1)
        result = part if result is None else _combine(result, part)
    assert result is not None
    return result


@kernel
def _last_rows(codes: Ints, rows: Ints) -> None:
    for row in range(len(codes)):
        rows[codes[row]] = row
