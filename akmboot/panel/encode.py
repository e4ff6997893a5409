"""Columns of any type as dense integer codes, and as floats."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from akmboot.errors import DataError
from akmboot.execution.runtime import in_stretches
from akmboot.kernels.jit import Floats, Ints, kernel
from akmboot.kernels.segments import count_up, renumber, take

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

    def stretch(begin: int, end: int) -> None:
        for first in range(begin, end, _SLICE):
            part = column.slice(first, min(_SLICE, end - first))
            out[first : first + len(part)] = convert(part).to_numpy()

    in_stretches(stretch, len(column))
    return out


def cleaned(column: pl.Series) -> pl.Series:
    """The column with every kind of missing value as null."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise DataError(f"The column '{column.name}' has type {column.dtype}.", "Use numbers, text or dates.")
    if column.dtype.is_float() and not (finite := column.is_finite()).all():
        return pl.select(pl.when(finite).then(column)).to_series()
    return column


def label_of(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def numbers(column: pl.Series) -> Floats:
    """A column that passed `require_numbers` as float64, with NaN where it is missing."""
    return _to_array(column, np.float64, lambda part: part.cast(pl.Float64))


def _sorting(levels: pl.Series) -> pl.Series:
    """The order of the levels: as numbers if all are numbers, otherwise by code point. Null comes first."""
    if levels.dtype == pl.String:
        for kind in (pl.Int64, pl.Float64):
            if levels.head(2).cast(kind, strict=False).null_count() > levels.null_count():
                continue
            if (values := cleaned(levels.cast(kind, strict=False))).null_count() == levels.null_count():
                return (
                    pl.DataFrame({"value": values, "text": levels}).select(pl.arg_sort_by("value", "text")).to_series()
                )
    return levels.arg_sort()


def _by_first_appearance(column: pl.Series) -> Codes:
    """Values are told apart by 128 bits of hash, several times as fast as by comparing text.

    Among a billion different values, the chance that two share both hashes is below 10⁻²⁰.
    """
    codes, slots = np.empty(len(column), np.int32), 2 * cast(int, column.hash().approx_n_unique()) + 1000
    while True:
        table, count = np.zeros((slots, 3), np.uint64), 0
        for first in range(0, len(column), _SLICE):
            hashes = np.stack([column.slice(first, _SLICE).hash(seed).to_numpy() for seed in (1, 2)], axis=1)
            count = _number_hashes(hashes, table, count, codes[first:])
        if count < slots - 1:
            return Codes(codes, count)
        slots *= 2


def _encode_column(column: pl.Series) -> Codes:
    column = cleaned(column)
    if column.null_count() == len(column):
        return Codes(np.full(len(column), -1, np.int32), 0)
    if isinstance(column.dtype, pl.Categorical | pl.Enum):  # An Enum has an order of its own.
        column = column.cast(pl.String) if column.dtype == pl.Categorical else column.to_physical()
    elif column.dtype in (pl.Boolean, pl.Date):
        column = column.cast(pl.Int8 if column.dtype == pl.Boolean else pl.Int32)
    if column.dtype.is_integer():
        low, high = int(column.min()), int(column.max())  # type: ignore[arg-type]
        if _is_compact(high - low, len(column)):
            origin = pl.Series([low], dtype=pl.Int32 if max(-low, high) < 2**30 else column.dtype)
            shifted = _to_array(column, np.int32, lambda part: (part.cast(origin.dtype) - origin).fill_null(-1))
            return Codes(*renumber(shifted, high - low + 1, in_place=True))
    found, nulls = _by_first_appearance(column), int(column.has_nulls())
    rank = np.empty(found.count, np.int32)
    rank[_sorting(column.gather(found.examples())).to_numpy()] = count_up(found.count) - nulls
    return Codes(take(rank, found.codes), found.count - nulls)


def _is_compact(span: int, n_rows: int) -> bool:
    """Whether a table with an entry for each possible value is cheaper than hashing."""
    return span < min(4 * n_rows + 1000, 2**31 - 1)


def combine(first: Codes, second: Codes) -> Codes:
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
        result = part if result is None else combine(result, part)
    assert result is not None
    return result


@kernel
def _last_rows(codes: Ints, rows: Ints) -> None:
    for row in range(len(codes)):
        rows[codes[row]] = row


@kernel
def _number_hashes(hashes: NDArray[np.uint64], table: NDArray[np.uint64], count: int, codes: Ints) -> int:
    """An open-addressing table of both hashes and the code plus one. Gives up when one free slot is left."""
    for row in range(len(hashes)):
        if count == len(table) - 1:
            break
        first, second = hashes[row, 0], hashes[row, 1]
        slot = np.int64(first % np.uint64(len(table)))
        while table[slot, 2] > 0 and (table[slot, 0] != first or table[slot, 1] != second):
            slot = slot + 1 if slot + 1 < len(table) else np.int64(0)
        if table[slot, 2] == 0:
            count += 1
            table[slot, 0], table[slot, 1], table[slot, 2] = first, second, count
        codes[row] = np.int64(table[slot, 2]) - 1
    return count
