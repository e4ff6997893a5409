"""Columns of any type as dense integer codes, and as floats."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from akmboot.columns.frame import check_length, even_edges, joined, split
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints, inline, kernel
from akmboot.kernels.segments import count_up, places_of, read_only, take
from akmboot.runtime.parts import Computed, Parts, Store
from akmboot.runtime.threads import for_each, map_in_order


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

    def determines(self, values: Ints) -> bool:
        """Says whether rows with the same code have the same value."""
        return np.array_equal(take(take(values, self.examples()), self.codes), values)


@dataclass(frozen=True)
class StoredCodes:
    """Holds such codes for rows that are in parts."""

    parts: Parts[Ints]
    count: int

    def whole(self, rows: int) -> Codes:
        return Codes(joined(self.parts, rows), self.count)


class Levels(NamedTuple):
    """Gives such codes for each part of some columns when it is asked, and the values that they stand for."""

    parts: Sequence[Ints]
    n_levels: int
    values: Callable[[], list[pl.Series]]
    """Returns each column's value for each code."""

    def stored(self, store: Store) -> StoredCodes:
        return StoredCodes(store.keep(self.parts), self.n_levels)

    def whole(self, rows: int) -> Codes:
        return Codes(joined(self.parts, rows), self.n_levels)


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


def as_written(table: pl.DataFrame) -> pl.DataFrame:
    """Returns the table with its single-precision numbers as their shortest decimals, so that 0.1 stays 0.1."""
    return table.with_columns(pl.col(pl.Float32).cast(pl.String).cast(pl.Float64))


def as_floats(part: pl.Series) -> Floats:
    """Returns a part of a numeric column as a read-only array, which shares the part's memory where it can."""
    return read_only(part.cast(pl.Float64).to_numpy())


def numbers(column: pl.Series) -> Floats:
    """Returns a column that passed `require_numbers` as float64, with NaN where it is missing. It is a copy."""
    # A part at a time, because polars is slow to hand the memory of large temporaries back.
    parts = split(column, even_edges(len(column)))
    return joined(Computed(lambda part: part.cast(pl.Float64).to_numpy(writable=True), parts), len(column))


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


def _is_compact(span: int, n_rows: int) -> bool:
    """Whether a table with an entry for each possible value is cheaper than hashing."""
    return span < min(4 * n_rows + 1000, 2**31 - 1)


def _looked_up(keys: Sequence[Ints], code: Ints) -> Sequence[Ints]:
    """The last entry of `code` is for the key −1."""
    return Computed(lambda own: take(code, own), keys)


def _by_table(keys: Sequence[Ints], span: int, values_of: Callable[[NDArray[Any]], list[pl.Series]]) -> Levels:
    """Numbers the keys that occur. They are below `span`, or −1."""
    occurs = np.zeros(span + 1, np.bool_)
    for_each(lambda own: _mark(own, occurs), keys)
    code = np.cumsum(occurs, dtype=np.int32)
    code -= 1
    code[-1], count = -1, int(np.count_nonzero(occurs[:-1]))
    parts = keys if count == span else _looked_up(keys, code)
    return Levels(parts, count, lambda: values_of(count_up(span) if count == span else places_of(occurs[:-1])))


def _by_hash(parts: Sequence[pl.Series], store: Store) -> tuple[Sequence[Ints], pl.Series]:
    """Returns the codes and the sorted values. Values are told apart by 128 bits of hash, which is much faster than
    comparing text. Among a billion different values, the chance that two share both hashes is below 10⁻²⁰.
    """

    def hashed(part: pl.Series) -> tuple[pl.Series, NDArray[np.uint64]]:
        return part, np.stack([part.hash(seed).to_numpy() for seed in (1, 2)], axis=1)

    table, count, by_appearance, found = np.zeros((0, 3), np.uint64), 0, [], []
    for part, hashes in map_in_order(hashed, parts):
        codes, first_rows, before, done = np.empty(len(part), np.int32), np.empty(len(part), np.int32), count, 0
        while done < len(part):
            if 2 * count >= len(table):
                check_length(count, "different values in one column", "Use a coarser column.")
                _rehash(table, table := np.zeros((max(5 * count, 1024), 3), np.uint64))
            done, count = _number_hashes(hashes, done, table, count, codes, first_rows[count - before :])
        by_appearance.append(store.put(codes))
        found.append(part.gather(first_rows[: count - before]))
    del table
    values = pl.concat(found, rechunk=True)
    order, nulls, rank = _sorting(values), values.null_count(), np.empty(count, np.int32)
    rank[order.to_numpy()] = count_up(count) - nulls
    return _looked_up(Parts(tuple(by_appearance), store), rank), values.gather(order[nulls:])


def _plain_values(part: pl.Series) -> pl.Series:
    """Returns the values as integers, if their type is stored as such in their order."""
    if isinstance(part.dtype, pl.Categorical | pl.Enum):  # An Enum has an order of its own.
        return part.cast(pl.String) if part.dtype == pl.Categorical else part.to_physical()
    if part.dtype in (pl.Boolean, pl.Date, pl.Null):
        return part.cast(pl.Int32 if part.dtype == pl.Date else pl.Int8)
    return cleaned(part)


def _less(part: pl.Series, origin: pl.Series) -> Ints:
    """Returns the integers' distances from the smallest, with −1 for a missing one."""
    if part.has_nulls() or origin.dtype != pl.Int32 or part.dtype in (pl.Int128, pl.UInt128):
        return (part.cast(origin.dtype) - origin).cast(pl.Int32).fill_null(-1).to_numpy(writable=True)
    return np.subtract(part.to_numpy(), origin[0], dtype=np.int32, casting="unsafe")  # type: ignore[no-any-return]


def _levels_of_column(given: Sequence[pl.Series], rows: int, store: Store) -> Levels:
    model, parts = given[0].clear(), Computed(_plain_values, given)

    def as_given(values: pl.Series) -> list[pl.Series]:
        values = model.dtype.categories.gather(values) if isinstance(model.dtype, pl.Enum) else values
        return [values.cast(model.dtype).alias(model.name) if len(values) else model]

    if (kind := _plain_values(model).dtype).is_integer():
        ends = [end for own in for_each(lambda part: (part.min(), part.max()), parts) for end in own if end is not None]
        low, high = min(ends, default=0), max(ends, default=0)
        if _is_compact(high - low, rows):
            origin = pl.Series([low], dtype=pl.Int32 if max(-low, high) < 2**30 else kind)
            keys = Computed(lambda part: _less(part, origin), parts)
            return _by_table(keys, high - low + 1, lambda own: as_given(origin + pl.Series(own, dtype=origin.dtype)))
    codes, values = _by_hash(parts, store)
    return Levels(codes, len(values), lambda: as_given(values))


def _with_missing_last(levels: Levels, parts: Sequence[pl.Series]) -> Levels:
    if not any(for_each(lambda part: cleaned(part).has_nulls(), parts)):
        return levels
    codes = _looked_up(levels.parts, count_up(levels.n_levels + 1))
    return Levels(codes, levels.n_levels + 1, lambda: [key.clone().extend_constant(None, 1) for key in levels.values()])


def _paired(first: Levels, second: Levels, rows: int, store: Store) -> Levels:
    """Returns a code for each pair of codes that occurs."""
    span = first.n_levels * second.n_levels

    def key(one: Ints, other: Ints) -> NDArray[Any]:
        _pair(one, other, second.n_levels, out := np.empty(len(one), np.int32 if _is_compact(span, rows) else np.int64))
        return out

    def values_of(keys: NDArray[Any]) -> list[pl.Series]:
        places = np.divmod(keys, max(second.n_levels, 1))
        return [key.gather(own) for levels, own in zip((first, second), places, strict=True) for key in levels.values()]

    keys = Computed(key, first.parts, second.parts)
    if _is_compact(span, rows):
        return _by_table(keys, span, values_of)
    codes, values = _by_hash(Computed(lambda own: pl.Series(own).scatter(np.flatnonzero(own < 0), None), keys), store)
    return Levels(codes, len(values), lambda: values_of(values.to_numpy()))


def find_levels(
    columns: Sequence[Sequence[pl.Series]], rows: int, store: Store, *, missing_last: bool = False
) -> Levels:
    """Returns a code for each combination of the values of some columns, which are given in parts.

    With `missing_last`, a missing value is one more value.
    """
    result = None
    for parts in columns:
        own = _levels_of_column(parts, rows, store)
        own = _with_missing_last(own, parts) if missing_last else own
        result = own if result is None else _paired(result, own, rows, store)
    assert result is not None
    return result


def encode(columns: Sequence[pl.Series], *, missing_last: bool = False) -> Codes:
    """Does the same for whole columns."""
    edges = even_edges(rows := len(columns[0]))
    return find_levels([split(column, edges) for column in columns], rows, Store(), missing_last=missing_last).whole(
        rows
    )


def order_by(*keys: NDArray[Any]) -> Ints:
    """Returns the order that sorts by the first key, then by the second, and so on. Ties stay as they are."""
    table = pl.DataFrame({str(place): key for place, key in enumerate(keys)})
    return (
        table.select(pl.arg_sort_by(table.columns, maintain_order=True))
        .to_series()
        .cast(pl.Int32)
        .to_numpy(writable=True)
    )


def combine(first: Codes, second: Codes) -> Codes:
    """Returns a code for each pair of codes that occurs."""
    edges = even_edges(rows := len(first.codes))
    one, other = (Levels(split(codes.codes, edges), codes.count, list) for codes in (first, second))
    return _paired(one, other, rows, Store()).whole(rows)


@kernel
def _mark(keys: Ints, occurs: Flags) -> None:
    """Threads may do this at once. Each writes only where it must, so that they can share the cache's lines."""
    for key in keys:
        if key >= 0 and not occurs[np.uint32(key)]:
            occurs[np.uint32(key)] = True


@kernel
def _pair(first: Ints, second: Ints, count: int, out: NDArray[Any]) -> None:
    for row in range(len(out)):
        out[row] = -1 if (first[row] | second[row]) < 0 else first[row] * count + second[row]


@kernel
def _last_rows(codes: Ints, rows: Ints) -> None:
    for row in range(len(codes)):
        rows[codes[row]] = row


@inline
def _slot(table: NDArray[np.uint64], first: Any, second: Any) -> Any:
    """Returns the place of two hashes in an open-addressing table, which holds them and their code plus one."""
    slot = np.int64(first % np.uint64(len(table)))
    while table[slot, 2] > 0 and (table[slot, 0] != first or table[slot, 1] != second):
        slot = slot + 1 if slot + 1 < len(table) else np.int64(0)
    return slot


@kernel
def _rehash(old: NDArray[np.uint64], table: NDArray[np.uint64]) -> None:
    for entry in range(len(old)):
        if old[entry, 2] > 0:
            slot = _slot(table, old[entry, 0], old[entry, 1])
            table[slot, 0], table[slot, 1], table[slot, 2] = old[entry, 0], old[entry, 1], old[entry, 2]


@kernel
def _number_hashes(
    hashes: NDArray[np.uint64], begin: int, table: NDArray[np.uint64], count: int, codes: Ints, first_rows: Ints
) -> tuple[int, int]:
    """Goes on from the row `begin` until the table is half full. Returns the rows done and the codes given."""
    before = count
    for row in range(begin, len(hashes)):
        if 2 * count >= len(table):
            return row, count
        slot = _slot(table, hashes[row, 0], hashes[row, 1])
        if table[slot, 2] == 0:
            first_rows[count - before] = row
            count += 1
            table[slot, 0], table[slot, 1], table[slot, 2] = hashes[row, 0], hashes[row, 1], count
        codes[row] = np.int64(table[slot, 2]) - 1
    return len(hashes), count
